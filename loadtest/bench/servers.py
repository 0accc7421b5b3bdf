"""The contenders, each pinned to one core, and the origin on the other."""

import argparse
import os
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import trustme

from tests.support.node import Node
from tests.support.redis_server import free_port
from tests.support.waiting import eventually
from tests.support.wire import Client

CORE, OTHER_CORE = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))
SIZES = {"tiny": 64, "4k": 4 * 2**10, "100k": 100 * 2**10, "5m": 5 * 2**20}

_NGINX = """
daemon off; worker_processes 1; worker_rlimit_nofile 16384; pid {folder}/pid; error_log stderr crit;
events {{ worker_connections 8192; }}
http {{
  access_log off; sendfile on; keepalive_requests 1000000000;
  client_body_temp_path {folder}/t; proxy_temp_path {folder}/t; fastcgi_temp_path {folder}/t;
  uwsgi_temp_path {folder}/t; scgi_temp_path {folder}/t;
  {http}
}}
"""
_ORIGIN = """
  server {{
    listen 127.0.0.1:{port} backlog=4096; root {folder}; open_file_cache max=10;
    default_type application/octet-stream;
    location = /status {{ stub_status; }}
    location ^~ /pass/ {{ add_header Cache-Control no-store; try_files /4k =404; }}
    location ^~ /page/ {{
      default_type text/html; gzip on; gzip_vary on; gzip_proxied any; gzip_comp_level 6;
      add_header Cache-Control max-age=86400; try_files /page =404;
    }}
    location ~ ^/(\\w+)/ {{ add_header Cache-Control max-age=86400; try_files /$1 =404; }}
  }}
"""
# nginx looks at max_size only when its cache manager wakes, which may be every 10 s. Expired
# entries in a second zone, removed one at a time, wake it every 20 ms. `/tick` fills that zone.
_PROXY = """
  proxy_cache_path {folder}/cache keys_zone=cache:16m max_size={size} inactive=1d
    use_temp_path=off manager_files=100000 manager_sleep=10ms;
  proxy_cache_path {folder}/ticks keys_zone=ticks:16m inactive=1s
    use_temp_path=off manager_files=1 manager_sleep=20ms;
  upstream origin {{ server {origin}; keepalive 256; keepalive_requests 1000000000; }}
  server {{
    listen 127.0.0.1:{port} backlog=4096 {tls}; open_file_cache {open_files};
    proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffer_size 16k;
    proxy_buffers 8 16k; add_header X-Cache-Status $upstream_cache_status;
    location / {{ proxy_pass http://origin; proxy_cache cache; proxy_cache_lock on; }}
    location /film/ {{
      proxy_pass http://origin; proxy_cache cache; slice 1m; proxy_cache_key $uri$slice_range;
      proxy_set_header Connection ""; proxy_set_header Range $slice_range;
    }}
    location /pass/ {{ proxy_pass http://origin; }}
    location /tick {{
      proxy_pass http://origin; proxy_cache ticks; proxy_cache_valid any 1m;
      proxy_ignore_headers Cache-Control;
    }}
  }}
"""
# Without these lines it would pass every request that has a cookie, and compress nothing.
_VCL = """
vcl 4.1;
backend origin {{ .host = "127.0.0.1"; .port = "{port}"; }}
sub vcl_recv {{
  if (req.http.Cookie) {{
    set req.http.Cookie = regsuball(req.http.Cookie, "(^|; *)(_ga[^=]*|_fbp)=[^;]*", "");
    if (req.http.Cookie == "") {{ unset req.http.Cookie; }}
  }}
}}
sub vcl_backend_response {{
  if (beresp.http.Content-Type ~ "^text/") {{ set beresp.do_gzip = true; }}
}}
"""


def find(program: str) -> str | None:
    return shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin")


@dataclass
class Server:
    port: int
    process: psutil.Process
    folder: Path | None = None

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def cpu_seconds(self) -> float:
        """Of all its processes, which for hedgecache include Redis."""
        total = 0.0
        for process in (self.process, *self.process.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                total += sum(process.cpu_times()[:2])
        return total

    def requests_served(self) -> int:
        """For the origin."""
        with Client(self.port) as client:
            return int(client.get("/status").body.splitlines()[2].split()[2])


@contextmanager
def _folder() -> Iterator[Path]:
    """In memory where possible, so that nginx's cache is no slower than the others'."""
    shared_memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="bench-", dir=shared_memory) as name:
        os.chmod(name, 0o755)
        yield Path(name)


@contextmanager
def _running(command: list[str], core: int, port: int, folder: Path) -> Iterator[Server]:
    def listens() -> bool:
        assert process.poll() is None, (folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with (folder / "log").open("w") as log:
        process = subprocess.Popen(["taskset", "-c", str(core), *command], stdout=log, stderr=log)
    try:
        eventually(listens)
        yield Server(port, psutil.Process(process.pid), folder)
    finally:
        process.terminate()
        process.wait()


@contextmanager
def run_nginx(template: str, core: int, **values: object) -> Iterator[Server]:
    with _folder() as folder:
        port, config = free_port(), folder / "nginx.conf"
        http = template.format(folder=folder, port=port, **values)
        config.write_text(_NGINX.format(folder=folder, http=http))
        command = [str(find("nginx")), "-e", "stderr", "-c", str(config)]
        with _running(command, core, port, folder) as server:
            yield server


@contextmanager
def origin() -> Iterator[Server]:
    """nginx serving files, since the synthetic origin would be the bottleneck."""
    with run_nginx(_ORIGIN, OTHER_CORE) as server:
        assert server.folder
        for name, size in SIZES.items():
            (server.folder / name).write_bytes(os.urandom(size))
        (server.folder / "page").write_bytes(Path(argparse.__file__).read_bytes()[: 30 * 2**10])
        yield server


@contextmanager
def certificate() -> Iterator[Path]:
    with _folder() as folder:
        pem = trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem
        pem.write_to_path(folder / "site.pem")
        yield folder / "site.pem"


@contextmanager
def nginx(
    origin_port: int, size: int, open_files: str = "max=2000", tls_cert: Path | None = None
) -> Iterator[Server]:
    values = {"origin": f"127.0.0.1:{origin_port}", "size": size, "open_files": open_files}
    files = f"ssl_certificate {tls_cert}; ssl_certificate_key {tls_cert}"
    values["tls"] = f"ssl http2; ssl_protocols TLSv1.3; {files}" if tls_cert else ""
    with run_nginx(_PROXY, CORE, **values) as server:
        yield server


@contextmanager
def varnish(origin_port: int, size: int, *parameters: str) -> Iterator[Server]:
    # Not in shared memory, which is often mounted noexec: Varnish loads compiled code from here.
    with tempfile.TemporaryDirectory(prefix="bench-") as name:
        port, folder = free_port(), Path(name)
        (vcl := folder / "site.vcl").write_text(_VCL.format(port=origin_port))
        command = [
            *(str(find("varnishd")), "-F", "-j", "none", "-n", str(folder / "work"), "-T", "none"),
            *("-a", f"127.0.0.1:{port}", "-f", str(vcl), "-s", f"malloc,{size}"),
            *("-p", "thread_pools=1", "-p", "thread_pool_min=1100", "-p", "listen_depth=4096"),
            *("-p", "nuke_limit=100000"),  # or it cuts large bodies short when the cache is full
            *[word for parameter in parameters for word in ("-p", parameter)],
        ]
        with _running(command, CORE, port, folder) as server:
            yield server


@contextmanager
def hedgecache(origin_port: int, size: int | None, **settings: object) -> Iterator[Server]:
    pinned = ("taskset", "-c", str(CORE))
    with Node(f"http://127.0.0.1:{origin_port}", prefix=pinned, max_size=size, **settings) as node:
        supervisor, workers = psutil.Process(node.process.pid), node.workers()
        for process in supervisor.children(recursive=True):
            if process not in workers:  # the embedded server
                for thread in process.threads():
                    os.sched_setaffinity(thread.id, {OTHER_CORE})
        yield Server(node.port, supervisor)
