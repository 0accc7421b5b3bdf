"""What the manual says that the settings mean, written anew so that no slip is shared."""

from fnmatch import fnmatchcase
from types import SimpleNamespace

from tests.matrix.formats import cookies, edited, is_login
from tests.support.wire import Message

PUBLIC, MOVED = "public-", "moved-"
"""How the names begin that are rewritten, and redirected."""
ARM = {"X-Arm": "b"}
"""What the origin gets under the rules that `method` or `query` choose."""


def matches(name, patterns):
    return any(fnmatchcase(name, pattern) for pattern in patterns)


class Terms(SimpleNamespace):
    """The settings that hold for one case."""

    def cookie_role(self, name):
        for role in ("bypass", "key", "forward"):
            if matches(name, getattr(self, f"{role}_cookies")):
                return role
        if self.keep_cookies is not None:
            return "credential" if name in self.keep_cookies else "ignore"
        if matches(name, self.ignore_cookies):
            return "ignore"
        if not self.bypass_other_cookies:
            return "credential"
        return "reads only" if self.reuse_with_cookies else "bypass"

    def bypasses(self, request):
        """It stores nothing, and reaches the origin as it came, if at all."""
        return self.shuns(request) or "reads only" in map(self.cookie_role, cookies(request))

    def shuns(self, request):
        """Nor is it given anything that is stored."""
        return (
            self.bypass
            or request.method not in ("GET", "HEAD")
            or is_login(request)
            or any(matches(name, self.bypass_headers) for name in self.own_headers(request))
            or any(matches(_name(each), self.bypass_params) for each in _parameters(request))
            or "bypass" in map(self.cookie_role, cookies(request))
        )

    def own_headers(self, request):
        """The names of those that no edit takes from it."""
        taken = [*self.remove_request_headers, *map(str.lower, self.set_request_headers)]
        return {name.lower() for name, _ in request.headers if not matches(name.lower(), taken)}

    def forces(self, request):
        """Whether `private` and `no-store` count for nothing."""
        secrets = self.own_headers(request) & {"authorization", "x-api-key"}
        roles = set(map(self.cookie_role, cookies(request)))
        return bool(self.force_cache) and not secrets and roles <= {"key", "forward", "ignore"}

    def url(self, request):
        """What a purge or an unsafe request names."""
        dropped = [*self.drop_params, *["beta"] * bool(self.query)]
        kept = [p for p in _parameters(request) if not matches(_name(p), dropped)]
        kept = [p for p in kept if self.keep_params is None or _name(p) in self.keep_params]
        return request.get("host"), "&".join(sorted(kept, key=_name) if self.sort_params else kept)

    def edited(self, request):
        """With the edits that every request gets, also one that goes past the cache."""
        own = self.own_headers(request)
        gone = {name: None for name, _ in request.headers if name.lower() not in own}
        chosen = request.method in (self.method or ()) or (
            self.query and any(matches(each, [self.query]) for each in _parameters(request))
        )
        request = edited(request, gone | self.set_request_headers | (ARM if chosen else {}))
        if self.hooks and (role := request.get("x-role")):
            request = edited(request, {"X-Rank": role.upper()})
        return Message(request.line.replace("/" + PUBLIC, "/"), request.headers)

    def shaped(self, request):
        """What the origin is to be asked."""
        sent = self.edited(request)
        if self.bypasses(request) or request.get("authorization"):
            return sent
        jar = [f"{n}={v}" for n, v in cookies(request).items() if self.cookie_role(n) != "ignore"]
        target = "?".join(filter(None, (sent.target.partition("?")[0], self.url(request)[1])))
        sent = Message(f"{sent.method} {target} HTTP/1.1", sent.headers)
        return edited(sent, {"Cookie": "; ".join(jar) or None})

    def status_lifetime(self, status):
        return self.status_ttl.get(str(status), self.status_ttl.get(f"{status // 100}xx"))


def _parameters(request):
    return [each for each in request.target.partition("?")[2].split("&") if each]


def _name(parameter):
    return parameter.partition("=")[0]
