"""What the scripted origin says: a pure function of a page's habits, its edition and a request."""

import random
from dataclasses import dataclass
from email.utils import formatdate, parsedate_to_datetime
from functools import lru_cache
from hashlib import sha1

from tests.matrix.dimensions import TERMS
from tests.matrix.formats import CONDITIONS, accepts, cookies, encode, opaque_tags, spans
from tests.support.wire import Message

TYPES = {"html": "text/html", "txt": "text/plain", "bin": "application/octet-stream"}


@dataclass(frozen=True)
class Edition:
    number: int
    status: int = 200

    @property
    def modified(self):
        return 1_600_000_000 + 1000 * self.number


@dataclass
class Page:
    folder: str
    size: int
    growth: int
    type: str
    terms: str
    missing: str | None = None
    ranges: str = "honest"
    """Or `none`; `capped` at `cap` bytes; `strict`, which refuses a suffix longer than the file;
    `untagged` or `retagged`, whose 206s have no ETag, or another."""
    cap: int = 0
    validators: str = "tag and date"
    coding: str | None = None
    always_coded: bool = False
    chunked: bool = False
    reads: str | None = None
    says_vary: bool = False
    variants: str | None = None
    sets_cookie: bool = False
    template: str | None = None
    """As Symfony's, it is rendered in full unless the request offers ESI."""
    gate: str | int | None = None

    @property
    def path(self):
        return f"{self.folder}{self.terms}.{self.type}"

    def size_of(self, edition):
        return self.size + self.growth * (edition.number % 2)


@lru_cache(64)
def content(name, size, binary):
    """Any misplaced byte shows, and text still shrinks."""
    noise = random.Random(name).randbytes
    return noise(size) if binary else noise(size // 2 + 1).hex().encode()[:size]


def signature(request):
    signed = [request.method, request.target, *map(request.get, (*CONDITIONS, "Accept-Encoding"))]
    return "Signature " + sha1(repr(signed).encode()).hexdigest()


def response(status, headers, body=b""):
    return Message(f"HTTP/1.1 {status} X", [(n, v) for n, v in headers.items() if v], body)


def answer(page, edition, request):
    """With its body, also for a HEAD."""
    path = request.target.partition("?")[0]
    if path != page.path:
        return _fragment(path.removeprefix(page.folder), request)
    if request.method not in ("GET", "HEAD") and not request.body:  # with one, it is a question
        return response(200, TERMS["no-store"], b"done")
    if edition.status != 200:
        terms = TERMS[page.missing if edition.status == 404 else "no-store"]
        return response(edition.status, terms | {"Surrogate-Key": page.folder}, b"not now")
    headers, body = _whole(page, edition, request)
    if _unmodified(request, headers):
        return response(304, headers | {"Content-Type": None, "Content-Encoding": None})
    if request.method == "GET" and page.ranges != "none" and _wants_part(request, headers):
        return _part(page, request, headers, body)
    return response(200, headers, body)


def _input(page, request):
    match page.reads:
        case None | "Surrogate-Capability":
            return None
        case "Host":
            return request.get("x-forwarded-host") or request.get("host")
        case "X-Forwarded-Port":
            return request.get(page.reads) or "80"
        case name if name.startswith("cookie "):
            return cookies(request).get(name.removeprefix("cookie "))
    return request.get(page.reads)


def _whole(page, edition, request):
    variant, size, kind = _input(page, request), page.size_of(edition), page.type
    if variant and page.variants == "smaller":
        size //= 50
    if variant and page.variants == "of another type":
        kind = "txt" if kind == "bin" else "bin"
    asked = (
        [word in request.target for word in ("preview", "a=1")],
        *map(request.get, ("x-arm", "x-rank")),
    )
    name = repr((page.size, edition.number, variant, asked, bytes(request.body)))
    body, tag = content(name, size, kind == "bin"), sha1(name.encode()).hexdigest()[:12]
    headers = TERMS[page.terms] | {"Content-Type": TYPES[kind], "Surrogate-Key": page.folder}
    validators, vary = page.validators, []
    if page.template and request.get("surrogate-capability"):
        body = _around(body, [_include(page, name) for name in _fragments(page)])
        headers["Surrogate-Control"] = page.template != "unannounced" and 'content="ESI/1.0"'
    elif page.template:
        body = _around(body, [_fragment(name, request).body for name in _fragments(page)])
        headers |= TERMS["private"] if page.template == "personal" else {}
        validators = "none"
    if page.says_vary:
        vary.append("Cookie" if page.reads.startswith("cookie ") else page.reads)
    if page.coding and not page.always_coded:
        vary.append("Accept-Encoding")
    if page.coding and (page.always_coded or accepts(request, page.coding)):
        body, tag = encode(body, page.coding), f"{tag}-{page.coding}"
        headers["Content-Encoding"] = page.coding
    return headers | {
        "ETag": "tag" in validators and f'{"W/" * ("weak" in validators)}"{tag}"',
        "Last-Modified": "date" in validators and formatdate(edition.modified, usegmt=True),
        "Vary": ", ".join(vary),
        "X-Frame-Options": "SAMEORIGIN",
        "X-Powered-By": "a script",
        "Accept-Ranges": page.ranges != "none" and "bytes",
        "Set-Cookie": page.sets_cookie and f"visit={request.get('x-visit')}",
    }, body


def _fragments(page):
    return ["o'neill", "mine"] if page.template == "personal" else ["o'neill"]


def _include(page, name):
    return f'<esi:include src="{page.folder}{name.replace(chr(39), "&#x27;")}"/>'.encode()


def _around(body, pieces):
    return body[: len(body) // 2] + b"".join(pieces) + body[len(body) // 2 :]


def _fragment(name, request):
    if name == "mine":
        return response(200, TERMS["private"], f"[{cookies(request).get('session')}]".encode())
    if name in ("o'neill", "o%27neill"):
        return response(200, TERMS["public"], b"[for all]")
    return response(404, TERMS["no-store"])


def _unmodified(request, headers):
    if tags := request.get("if-none-match"):
        return bool(opaque_tags(tags) & opaque_tags(headers["ETag"]))
    since, modified = request.get("if-modified-since"), headers["Last-Modified"]
    return since and modified and parsedate_to_datetime(modified) <= parsedate_to_datetime(since)


def _wants_part(request, headers):
    held = request.get("if-range")
    same = held in (None, headers["ETag"], headers["Last-Modified"])
    return request.get("range") and same and not (held or "").startswith("W/")


def _part(page, request, headers, body):
    wanted, suffix = spans(request, len(body)), request.get("range").partition("=-")[2]
    if not wanted or (page.ranges == "strict" and suffix.isdigit() and int(suffix) > len(body)):
        return response(416, {"Content-Range": f"bytes */{len(body)}"})
    if len(wanted) > 1 and (page.ranges != "honest" or "Content-Encoding" in headers):
        return response(200, headers, body)
    if page.ranges == "capped":
        wanted = [(start, min(stop, start + page.cap)) for start, stop in wanted]
    if page.ranges in ("untagged", "retagged") and headers["ETag"]:
        headers["ETag"] = page.ranges == "retagged" and headers["ETag"][:-1] + '-part"'
    cut = [(f"bytes {start}-{stop - 1}/{len(body)}", body[start:stop]) for start, stop in wanted]
    if len(cut) == 1:
        return response(206, headers | {"Content-Range": cut[0][0]}, cut[0][1])
    each = (
        f"\r\n--divider\r\nContent-Type: {headers['Content-Type']}\r\nContent-Range: %b\r\n\r\n%b"
    )
    body = b"".join(each.encode() % (span.encode(), data) for span, data in cut)
    headers["Content-Type"] = "multipart/byteranges; boundary=divider"
    return response(206, headers, body + b"\r\n--divider--\r\n")
