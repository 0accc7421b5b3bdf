"""The formats, as data: the templates of line formats, and the names of each role's field."""

import re

_COMMON = '[$time] "$request" $status $body_bytes_sent'
_ENVOY = '$_[$time_iso8601] "$request" $response_code $flags '
_ENVOY_END = (
    '$bytes_received $bytes_sent $duration $service_time "$_for" "$_agent" "$_id" "$authority"'
)
_ELB = (
    "$time_iso8601 $elb $client $backend $time1 $time2 $time3 $elb_status_code $backend_status "
    '$received_bytes $sent_bytes "$request"'
)
_MANAGER = '$status - $method $scheme $host "$request_uri" [Client $client] [Length $bytes_sent]'
_S3 = "$owner $bucket [$time] $client $requester $_id $operation $_key "
_HAPROXY = (
    "$_[$time] $frontend $backend $timers $status $bytes_read $cookie1 $cookie2 $state "
    "$connections $queues "
)
_COMBINED = f'$remote_addr - $user {_COMMON} "$_referer" "$_agent"'
_VHOST = "Common Log Format with a virtual host"

# In the language of `--log-format`. A line may go on after its template ends, `$_` is any text,
# and the first template that fits is taken. template.py knows what some variables look like.
LINES = (
    (_VHOST, f"$vhost:$server_port $remote_addr $ident $user {_COMMON}"),
    (_VHOST, f"$http_host:$server_port $remote_addr - $user {_COMMON}"),
    (_VHOST, f"$vhost $remote_addr - $_{_COMMON}"),
    (_VHOST, f"$vhost $server_port $remote_addr - $user {_COMMON}"),
    (_VHOST, f"$domain $ip $_{_COMMON}"),
    (_VHOST, f"$domain - $ip - $user {_COMMON}"),
    (_VHOST, f"$domain: $ip - $user {_COMMON}"),
    (_VHOST, f"[$domain] $ip - $user {_COMMON}"),
    (_VHOST, f'"$domain" $ip - $user {_COMMON}'),
    (_VHOST, f"$remote_addr $domain $user {_COMMON}"),
    (_VHOST, f"$remote_addr $domain - $user {_COMMON}"),
    (_VHOST, f"$remote_addr - $user $domain {_COMMON}"),
    (_VHOST, '$remote_addr - $user [$time] $domain "$request" $status $body_bytes_sent'),
    (_VHOST, '$remote_addr - $user [$time] "$domain" "$request" $status $body_bytes_sent'),
    ("Common Log Format", f"$remote_addr - $user {_COMMON}"),
    ("nginx", '$remote_addr - $user [$time] $status "$request" $body_bytes_sent'),
    ("Envoy", _ENVOY + _ENVOY_END),
    ("Envoy (Istio)", _ENVOY + '$_"$failure" ' + _ENVOY_END),
    ("AWS ALB", "$type " + _ELB),
    ("AWS ELB", _ELB),
    ("AWS S3", _S3 + '"$request" $status $error $bytes_sent'),
    ("AWS S3", _S3 + "$request $status $error $bytes_sent"),  # its own operations have a bare -
    ("HAProxy", _HAPROXY + '$_"$request"'),
    ("Fastly", "$ip $time_formatted GMT $method $url $status"),
    (
        "IIS",
        "$ip, $user, $date, $clock, $site, $server, $address, $elapsed, $bytes_received, "
        "$bytes_sent, $status, $win32_status, $method, $uri, $args,",
    ),
    ("Squid", "$msec $elapsed $client $result/$status $bytes $method $url"),
    ("Nginx Proxy Manager", "[$time] $cache $upstream " + _MANAGER),
    ("Nginx Proxy Manager", "[$time] " + _MANAGER),
    ("Nginx Proxy Manager", '[$time] $vhost $ip $seconds "$request" $status $body_bytes_sent'),
)
# Places where people add the host. A client can forge what else goes there, so these are taken
# only if they fit most of a file's lines.
ADDED_HOSTS = (
    (_VHOST, _COMBINED + ' "$domain"'),
    (_VHOST, _COMBINED + " $domain"),
    (_VHOST, _COMBINED + ' "$_for" "$domain"'),
    (_VHOST, _COMBINED + ' "$_for" $domain'),
    (_VHOST, _COMBINED + "$_ host=$domain"),
    (_VHOST, _COMBINED + '$_ host="$domain"'),
    ("HAProxy", _HAPROXY + '{$domain} $_"$request"'),
    ("HAProxy", _HAPROXY + '{$domain|$_"$request"'),
)
# These fit lines of the formats above too, so they come last.
LAST_RESORTS = (
    ("Envoy", _ENVOY + "$bytes_received $bytes_sent $duration"),
    ("Common Log Format", '$_[$time_not_envoy] "$request" $status $body_bytes_sent'),
)

# For each role, the names that fill it, best first. Whole targets come before bare paths.
_URLS = (
    "request_uri request_url url full_url url.original url.full client_request_uri cs-uri "
    "original_request_uri_with_args target http_target http_url x-envoy-origin-path "
    "x-envoy-original-path request request_line req uri cs-uri-stem cs-uri-path request_path path "
    "url_path uri_path http_path http_uri req_url req_uri req_path client_request_path document_uri"
)
_KEYS = "key obj_id object_id object obj hashed_host_path_query hashed_path_query"
_NAMES = {
    "target": f"cache_key {_URLS} {_KEYS} item item_id file filename id",
    "key": f"key cache_key {_KEYS} hashed_host_and_path {_URLS} item item_id lbn file filename id",
    "size": "size obj_size object_size size_bytes body_bytes_sent response_body_size "
    "response_body_bytes edge_response_body_bytes bytes bytes_sent sc-bytes response_size "
    "response_bytes edge_response_bytes downstream_content_size sent_bytes body_bytes body_size "
    "resp_body_size resp_body_bytes resp_bytes bytes_out bytes_written network.bytes_written "
    "response.written response_length response_content_length "
    "response.headers.content-length sent_http_content_length value_size file_size bytes_read "
    "content_length length",
    "length": "sc-content-len",
    "query": "cs-uri-query query query_string args uri_query url_query request_query query_str",
    "method": "method request_method http_method cs-method client_request_method req_method "
    "verb http_verb",
    "status": "status status_code http_status sc-status edge_response_status downstream_status "
    "response_code response_status response_status_code http_status_code elb_status_code "
    "resp_status http_response_code http_code c-status response code",
    "host": "x-host-header http_host request_host client_request_host authority cs-host vhost "
    "virtual_host request.headers.host req_host host url.domain domain server_name "
    "server.address bucket",
    "outcome": "outcome",
    "time": "time timestamp time_iso8601 msec time_local ts edge_start_timestamp start_time "
    "start_utc start_local time_start datetime date_time time_utc timestamp_utc event_time "
    "request_timestamp request_date request_received_time time_received received_at logged_at "
    "created_at _time unix_time unix_timestamp epoch relative_unix clock_time time_generated "
    "timestamp_ms time_ms ts_ms timestamp_us time_us timestamp_ns time_ns time_s time_sec "
    "time_seconds seconds_since_start time_not_envoy time_formatted time_of_day clock when dt t",
    "date": "date day",
    "version": "version",
}

CLOUDFRONT = (
    "date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs(Referer) "
    "cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type x-edge-request-id x-host-header "
    "cs-protocol cs-bytes time-taken x-forwarded-for ssl-protocol ssl-cipher "
    "x-edge-response-result-type cs-protocol-version fle-status fle-encrypted-fields c-port "
    "time-to-first-byte x-edge-detailed-result-type sc-content-type sc-content-len"
)

REQUEST_LINES = ("request", "requestline", "req")
"""Plain names of a field that may start with the method."""

# A field that gives away who wrote a JSON log or a table.
WRITERS = {
    "response_state": "Fastly",
    "response_flags": "Envoy",
    "EdgeResponseStatus": "Cloudflare",
    "DownstreamStatus": "Traefik",
    "request.proto": "Caddy",
    "httpRequest.requestUrl": "Google Cloud",
    "x-edge-location": "CloudFront",
    "time_firstbyte": "Wikimedia",
    "next_access_vtime": "libCacheSim",
    "lbn": "libCacheSim",
}

# Objects that only group fields, and so are no part of a field's name.
_GROUPS = re.compile(
    r"(?<![^.])(http_?request|http|properties|jsonpayload|_source|@?fields|attributes|event|data"
    r"|nginx|access)\."
)


def plain(name: str) -> str:
    """A field's name without case or punctuation: `res.statusCode` is `responsestatuscode`."""
    name = _GROUPS.sub("", name.lower())
    name = re.sub(r"^resp?\.", "response", re.sub(r"^req\.", "request", name))
    return re.sub(r"[\W_]", "", name)


NAMES = {role: [plain(name) for name in names.split()] for role, names in _NAMES.items()}
"""`key` stands in for `target` in a trace, which has neither methods nor statuses."""
