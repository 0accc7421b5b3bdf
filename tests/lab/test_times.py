"""The same moments, as each server and spreadsheet writes them."""

import json
import struct
from datetime import UTC, datetime, timedelta, timezone

import pytest

from hedgecache.errors import UserError
from hedgecache.lab.traces import Trace
from hedgecache.lab.traces.journal import Journal

# They cross midnight, and a year's end.
START, GAPS = datetime(2025, 12, 31, 23, 58, 50, tzinfo=UTC), [0, 5, 69, 71, 3700, 50_000]
MOMENTS = [START + timedelta(seconds=gap) for gap in GAPS]
GET = '"GET /x HTTP/1.1"'
ISO = "%Y-%m-%dT%H:%M:%S.250Z"
CLF = f"::1 - - [%d/%b/%Y:%H:%M:%S %z] {GET} 200 5"
ROUTER = 'at=info method=GET path="/x" status=200 bytes=5'


def written(pattern, header="", moments=MOMENTS):
    lines = [m.strftime(pattern.replace("%s", str(int(m.timestamp())))) for m in moments]
    return "\n".join([header, *lines])


def read(*paths, **hints):
    journal = Journal()
    count = len(list(Trace(*paths, journal=journal, **hints)))
    assert count == len(journal.times)
    return journal


def gaps(journal):
    return pytest.approx([time - journal.times[0] for time in journal.times], abs=1e-3)


def as_json(fields):
    return '{"method":"GET","url":"/x","status":200,"size":5,' + fields + "}"


LOGS = {
    "CLF": written(CLF),
    "Envoy": written(f'[{ISO}] {GET} 200 - 0 5 3 - "-" "a" "id" "a.io" "-"'),
    "ALB": written(f'h2 {ISO} lb 10.0.0.1:5 - -1 -1 -1 200 - 7 5 {GET} "c"'),
    "S3": written(f"f00 b [%d/%b/%Y:%H:%M:%S +0000] ::1 - 1D REST.GET.OBJECT x {GET} 200 - 5"),
    "HAProxy": written(
        f"::1:5 [%d/%b/%Y:%H:%M:%S.125] f b/s 0/0/1/2/3 200 5 - - ---- 1/1/0/0/0 0/0 {GET}"
    ),
    "Squid": written("%s.125 7 ::1 TCP_MISS/200 5 GET http://a.io/x - DIRECT/::1 text/html"),
    "Squid, whole seconds": written("%s 7 ::1 TCP_MISS/200 5 GET http://a.io/x - NONE/- -"),
    "Fastly": written('10.0.0.1 "-" "-" %a, %d %b %Y %H:%M:%S GMT GET /x 200'),
    "IIS": written("10.0.0.1, -, %m/%d/%y, %H:%M:%S, W3SVC1, S, ::1, 4, 7, 5, 200, 0, GET, /x, -,"),
    "W3C": written("%Y-%m-%d %H:%M:%S /x 200 15", "#Fields: date time cs-uri sc-status time-taken"),
    "W3C, no date": written("%H:%M:%S /x 200", "#Fields: time cs-uri sc-status"),
    "CloudFront": written("%Y-%m-%d\t%H:%M:%S\tLHR\t5\t::1\tGET\ta.io\t/x\t200\t-\t-\t-"),
    "Caddy": written(as_json('"ts":%s.123456')),
    "ours": written(as_json('"time":"%Y-%m-%dT%H:%M:%S.250+00:00","duration":0.1')),
    "Cloudflare": written(as_json('"EdgeStartTimestamp":%s000000000')),
    "Traefik": written(as_json('"StartUTC":"%Y-%m-%dT%H:%M:%S.123456789Z"')),
    "a duration called time": written(as_json('"time":0.%S,"timestamp":%s000')),
    "LTSV": written("time:[%d/%b/%Y:%H:%M:%S +0000]\treq:GET /x HTTP/1.1\tstatus:200"),
    "Heroku": written(f"{ISO} heroku[router]: {ROUTER}"),
    "syslog": written(f"%b %d %H:%M:%S web app[7]: {ROUTER}"),
    "Docker": written(json.dumps({"log": ROUTER + "\n", "stream": "stdout", "time": ISO})),
    "two columns": written("%d.%m.%Y;%H:%M:%S;a", "Date;Time;Key"),
    "a day's number": "\n".join(["day,time,key", *(f"1,{gap},a" for gap in GAPS)]),
    "a date, and a duration": written(as_json('"time":0.%S,"date":"%Y-%m-%d %H:%M:%S"')),
    "oracleGeneral": b"".join(struct.pack("<IQIq", gap, 7, 5, -1) for gap in GAPS),
    "vscsi": b"".join(struct.pack("<IIIHHQQ", 1, 5, 1, 42, 0x100, 7, g * 10**6) for g in GAPS),
}


@pytest.mark.parametrize("name", LOGS)
def test_every_format_gives_its_times(save, name):
    assert gaps(read(save(LOGS[name]))) == GAPS


@pytest.mark.parametrize(
    "pattern",
    [
        *("%s", "%s.5", "%s,5", "%s000", "%s000000", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%SZ", "%c"),
        *("%Y/%m/%d %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d/%m/%Y %H:%M:%S", "%d-%b-%y %H:%M:%S"),
        *("%B %d, %Y %H:%M:%S", "%Y-%m-%d %H:%M:%S UTC", "%Y-%m-%d %H:%M:%S,250 +0000 UTC"),
    ],
)
def test_a_table_may_spell_its_times_in_any_usual_way(save, pattern):
    assert gaps(read(save(written(pattern + "\ta", "time\tkey")))) == GAPS


@pytest.mark.parametrize("pattern", [CLF, as_json('"time":"%Y-%m-%dT%H:%M:%S%z"')])
def test_a_change_of_zone_is_no_gap(save, pattern):
    zones = [timezone(timedelta(minutes=offset)) for offset in (0, 60, -210, 330, 120, -480)]
    journal = read(save(written(pattern, moments=map(datetime.astimezone, MOMENTS, zones))))
    assert (list(journal.times), journal.notes) == ([m.timestamp() for m in MOMENTS], [])


@pytest.mark.parametrize(
    ("pattern", "given"),
    [
        ("%s.250 /x", "$msec $uri"),
        (f"{ISO}|/x", "$time_iso8601|$uri"),
        ("%d/%b/%Y:%H:%M:%S %z /x", "$time_local $uri"),
        ("[%d/%b/%Y:%H:%M:%S %z] /x", "%t %U"),
        ("%s000 /x", "%{msec}t %U"),
        ("%Y-%m-%d %H:%M:%S /x", "%{%Y-%m-%d %H:%M:%S}t %U"),
        ("%Y-%m-%d %H:%M:%S /x", "%{%F}t %{%T}t %U"),
    ],
)
def test_a_log_format_gives_its_times(save, pattern, given):
    assert gaps(read(save(written(pattern)), log_format=given)) == GAPS


@pytest.mark.parametrize(
    ("times", "gap", "note"),
    [
        (["01/02/2026 10:00:00", "02/02/2026 10:00:00"], 86400, "The day was taken"),
        (["01/02/2026 10:00:00", "01/03/2026 10:00:00"], 86400, "The month was taken"),
        (["23:59:59", "00:00:01"], 2, "midnight"),
        (["00:00:01", "23:59:59"], -2, "midnight"),
        (["2026-01-02 10:00", "2026-01-02 10:01"], 60, "no seconds"),
        (["0", "900", "1,500", "86,400"], 86400, "thousands"),
        (["0", "1.500", "86.250", "2.500", "1.500,25"], 1500.25, ""),
        (["46035.25", "46035.5"], 0.25, "spreadsheet"),
        (["10", *["20"] * 9, "soon"], 10, "1 of 11 requests have no time that can be read"),
    ],
)
def test_what_had_to_be_guessed_is_said(save, times, gap, note):
    journal = read(save("key;time\n" + "".join(f"a;{time}\n" for time in times)))
    assert journal.times[-1] - journal.times[0] == gap
    assert note in " ".join(journal.notes)


@pytest.mark.parametrize(
    "time", ["", ",", ",soon", ",2026-01-02", ",-5", ",1.6E+09", ",nan", ",25:00"]
)
def test_an_unreadable_time_costs_no_request_and_allows_no_forecast(save, time):
    journal = read(save("key,time\n" + f"a{time}\n" * 3))
    assert (len(journal.times), journal.timed) == (3, False)


def test_a_duration_is_no_time_and_a_protocol_no_version(save):
    rows = [f"GET,/x,{time},HTTP/1.{time % 2}" for time in (12, 3, 40, 7, 22, 5)]
    journal = read(save("\n".join(["method,url,time,version", *rows])))
    assert (journal.timed, any(journal.versions)) == (False, False)


@pytest.mark.parametrize(
    ("row", "columns"),
    [
        ("{time};{key}", "time,key"),
        ("17000000{time:02};{key}", "time,key"),
        ("2026-01-02 10:00:{time:02};{key}", "time,key"),
        ("{key};{size}", "key,size"),
        ("{time} {key} {size}", "time,key,size"),
        ("{key},{size},17000000{time:02}", "key,size,time"),
        ("{scattered};{key}", None),
    ],
)
def test_the_columns_suggested_for_a_bare_table_are_right_or_absent(save, row, columns):
    rows = [
        row.format(time=time, key=key, size=100 * key, scattered=time * 7 % 11)
        for time, key in enumerate([3, 1, 3, 2, 1, 3, 2, 3])
    ]
    with pytest.raises(UserError, match="--columns") as caught:
        read(save("\n".join(rows)))
    assert (str(caught.value).partition("perhaps --columns ")[2] or None) == columns
