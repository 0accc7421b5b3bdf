import json
import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.origin import noise
from tests.support.waiting import eventually

pytestmark = pytest.mark.timeout(600)

TEXT = noise(10_000).hex()
LASTING = {"CacheControl": "public, max-age=600", "ContentType": "text/plain"}
SECRET = {"Bucket": "private", "Key": "a b+é.txt"}
IDENTITIES = [
    {"name": "anonymous", "actions": ["Read:public"]},
    {
        "name": "alice",
        "credentials": [{"accessKey": "alice", "secretKey": "password"}],
        "actions": ["Admin", "Read", "Write", "List"],
    },
]
PORTS = [f"{part}.port{kind}" for part in ("master", "volume", "filer") for kind in ("", ".grpc")]


@pytest.fixture(scope="module")
def site(bare_site):
    site, weed = bare_site, bare_site.installed / "s3/bin/weed"
    if not weed.exists():
        pytest.skip("SeaweedFS is not installed, which takes micromamba")
    site.put_behind(preset="api")
    (site.folder / "s3.json").write_text(json.dumps({"identities": IDENTITIES}))
    with ExitStack() as held:
        spare = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(7)]
        numbers = [each.getsockname()[1] for each in spare]
    ports = [f"-{name}={n}" for name, n in zip([*PORTS, "s3.port.grpc"], numbers, strict=True)]
    site.serve(
        *(weed, "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", *ports),
        *("-master.telemetry=false", "-master.peers=none", "-master.volumeSizeLimitMB=16"),
        *("-volume.max=32", "-volume.minFreeSpace=0", "-filer.localSocket=filer.sock"),
        *("-s3", f"-s3.port={site.port}", "-s3.port.iceberg=0", "-s3.config=s3.json"),
        "-s3.localSocket=s3.sock",
    )
    made = boto(
        site,
        *[("create_bucket", {"Bucket": name}) for name in ("private", "public")],
        ("put_object", SECRET | LASTING | {"Body": TEXT}),
    )
    assert [each["status"] for each in made] == [200] * 3
    yield site
    for number in numbers:  # no flag puts these elsewhere
        for left in Path("/tmp").glob(f"seaweedfs-*-grpc-{number}.sock"):
            left.unlink()


def boto(site, *calls, version="s3v4"):
    program = site.installed / "api/bin/python", site.sources / "api/s3_call.py"
    arguments = site.url, version, json.dumps(calls)
    return json.loads(site.run(*program, *arguments, AWS_EC2_METADATA_DISABLED="true"))


def test_signed_ranges_and_conditions_work_and_open_nothing_to_strangers(site):
    [whole] = boto(site, ("get_object", SECRET))
    asked = [
        {"Range": "bytes=10-19"},
        {"Range": "bytes=-5", "IfMatch": whole["etag"]},
        {"IfNoneMatch": whole["etag"]},
        {"IfMatch": '"other"'},
        {},
    ]
    answers = boto(site, *[("get_object", SECRET | each) for each in asked])
    assert [(answer["status"], answer["body"]) for answer in answers] == [
        *[(206, TEXT[10:20]), (206, TEXT[-5:]), (304, ""), (412, ""), (200, TEXT)]
    ]
    assert site.get("/private/a%20b%2B%C3%A9.txt").status == 403


def test_a_large_file_goes_up_and_comes_down_in_parts(site):
    (site.folder / "up").write_bytes(film := noise(9 * 2**20))
    where = {"Bucket": "private", "Key": "film"}
    up, down = where | {"Filename": "up"}, where | {"Filename": "down"}
    boto(site, ("upload_file", up), ("download_file", down))
    assert (site.folder / "down").read_bytes() == film


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_presigned_url_is_never_a_hit_and_ends_when_it_expires(site, version):
    where = {"Bucket": "private", "Key": version}
    sign = {"ClientMethod": "get_object", "Params": where}
    put = "put_object", where | LASTING | {"Body": "secret"}
    boto(site, put)
    signing = [("generate_presigned_url", sign | {"ExpiresIn": time}) for time in (600, 3)]
    long, short = (url.removeprefix(site.url) for url in boto(site, *signing, version=version))
    views = [site.get(long), site.get(long)]
    assert [(view.body, view.hit) for view in views] == [(b"secret", False)] * 2
    assert views[0].get("cache-control") == LASTING["CacheControl"]
    eventually(lambda: site.get(short).status == 403)
    assert site.get(f"/private/{version}").status == 403


def test_a_public_object_is_a_hit_until_it_is_replaced(site):
    for text in (TEXT, TEXT[::-1]):
        boto(site, ("put_object", {"Bucket": "public", "Key": "a", "Body": text} | LASTING))
        views = [site.get("/public/a"), site.get("/public/a", {"Range": "bytes=1-2"})]
        assert [view.body.decode() for view in views] == [text, text[1:3]]
        assert [view.hit for view in views] == [False, True]
