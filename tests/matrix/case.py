"""One seed's case: a page, what happens to it, and the visits that it gets."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import fields

from tests.matrix import endings, oracle, promises
from tests.matrix.dimensions import (
    CLIENT,
    EVENTS,
    FILE,
    HABITS,
    INPUTS,
    LONG_PAUSE,
    PURGES,
    RANGES,
    STATES,
    choose,
    draw,
)
from tests.matrix.formats import CONDITIONS, edited, is_login
from tests.matrix.history import History
from tests.matrix.pages import Edition, Page, signature
from tests.matrix.rig import rule_of
from tests.matrix.terms import PUBLIC, matches
from tests.matrix.visits import Browser, Visit
from tests.support.wire import Cut, Message

_REAL_HABITS = {
    "nginx": lambda kind: {} if kind == "bin" else {"coding": "gzip", "chunked": True},
    "flask": lambda kind: {"ranges": "strict"},
    "express": lambda kind: {"ranges": "strict"},
}


def draw_page(seed, terms):
    """Habits that no cache could serve under these settings are mended, as an operator would."""
    habits = draw(f"page {seed}", FILE)
    if terms.origin != "scripted":
        habits |= {"missing": "unsaid"} if "missing" in habits else {}
        return Page(f"/{seed}/", **habits, **_REAL_HABITS[terms.origin](habits["type"]))
    page = Page(f"/{seed}/", **habits, **draw(f"page {seed}", HABITS))
    if page.reads == "Surrogate-Capability":
        page.template = page.template or "shared"
    if page.template == "unannounced" and not terms.forces_esi:
        page.template = "shared"
    if page.template:
        page.type, page.variants = "html", page.variants and "smaller"
    if page.template or (terms.forces_esi and page.type == "html"):
        # Assembly needs the whole template, in a coding that we read, whatever was asked for.
        page.gate, page.always_coded = None, page.always_coded and page.coding in ("gzip", "br")
    if page.gate == "signature" and page.reads == "Authorization":
        page.reads = None
    if isinstance(page.gate, int):  # a range that turns out to be useless would use up the link
        page.ranges, page.missing = "none" if page.ranges == "none" else "honest", None
    page.says_vary = bool(page.reads) and (page.says_vary or not _kept_apart(page, terms))
    return page


def _kept_apart(page, terms):
    """Whether the manual promises each visitor their own page, even without `Vary`."""
    name = page.reads.lower()
    private = page.terms in ("private", "no-store")
    if (private and not terms.force_cache) or name.startswith(("host", "x-forw", "surrogate")):
        return True
    if private and name == "x-api-key":
        return True
    if name.startswith("cookie "):
        role = terms.cookie_role(name.split()[1])
        return role in ("bypass", "key") or (
            role == "credential" and (private or page.terms == "unsaid")
        )
    if name == "authorization" and page.terms not in ("public", "lenient"):
        return True
    return matches(name, [*terms.key_headers, *terms.bypass_headers])


class Case:
    def __init__(self, seed, rig, long_pause=0):
        """Some of its pauses last for `long_pause` seconds."""
        self.seed, self.rig, self.terms = seed, rig, rig.terms(seed)
        self.page, self.origin = draw_page(seed, self.terms), rig.origins[self.terms.origin]
        self.history, folder = History(self.page, self.terms), self.page.folder
        self.path = self.page.path.replace(folder, folder + PUBLIC * bool(self.terms.rewrite))
        self.visits, self.faults, self._story = [], {}, []
        self._browser, self._long_pause = Browser(rig.nodes), long_pause
        self._draws, self._direct = itertools.count(), {}

    @property
    def assembled(self):
        page, terms = self.page, self.terms
        return bool(terms.esi and page.template) or (terms.forces_esi and page.type == "html")

    @property
    def sliced(self):
        """Whether it may be."""
        size = min(self.terms.slice_size, self.terms.max_object_size)
        return 0 < size < self.page.size + self.page.growth + 200

    def play(self):
        try:
            with closing(self._browser):
                self._act()
        except (OSError, Cut) as error:
            self.fault(f"hung: a node no longer answers: {error!r}")
        else:
            self._judge()
        if "Traceback" in (logs := self.rig.new_logs()):
            self.fault(f"traceback: in this case or one beside it\n{logs}")
        return self

    def _act(self):
        self._publish(404 if self.page.missing else 200)
        getattr(self, self.choose(STATES))()
        for _ in range(self.choose([2, 4, 6])):
            getattr(self, self.choose(EVENTS))()
        if self.history.current.status != 200:
            self.edit()
        for ending in endings.ALL:
            ending(self)

    def _judge(self):
        heard = self.origin.heard(self.page)
        for visit in self.visits:
            its = [each for each in heard if each.visit == visit.number]
            for check in (oracle.could_come_from_the_origin, *promises.ALL):
                if why := check(self, visit, its):
                    self.fault(why, visit)

    def fault(self, why, visit=None):
        """The words before the colon are its kind."""
        self.faults.setdefault(why.partition(":")[0], f"#{visit.number} {why}" if visit else why)

    # States

    def cold(self):
        pass

    def hot(self):
        client = self.plain_client() | {"node": "hot"}
        self.visit(client)
        self.visit(client)

    def stale(self):
        self.visit(self.plain_client())
        self.expire()

    def partly_stored(self):
        self.visit(self.plain_client() | {"Range": self.choose(RANGES)})

    def stored_elsewhere(self):
        self.visit(self.plain_client() | {"node": "slow"})

    # Events

    def ask(self):
        self.visit(self.client())

    def leave(self):
        self.visit(self.client(), midway=lambda: True)

    def pause(self):
        client, long = self.client(), self.choose(LONG_PAUSE)
        events = [self.choose(["ask", "ask", "leave", "edit", "expire"]) for _ in range(2)]

        def meanwhile():
            self.visits[-1].paused = True
            self._story.append(f"#{self.visits[-1].number} pauses{' for long' if long else ''}")
            for event in events:
                getattr(self, event)()
            time.sleep(self._long_pause if long else 0)
            self._story.append("the pause ends")

        self.visit(client, meanwhile)

    def crowd(self):
        if not isinstance(self.page.gate, int):  # who would get a link's last use is open
            self._story.append("four at once")
            visits = [self._prepare(self.client()) for _ in range(4)]
            with ThreadPoolExecutor(4) as pool:
                list(pool.map(self._make, visits))

    def edit(self):
        self._publish(200)
        if how := self.choose(PURGES):
            self._purge(how)

    def fail(self):
        if self.terms.origin == "scripted":
            self._publish(503)
            self.ask()
            self._publish(200)

    def expire(self):
        self._purge("soft")

    # The means

    def choose(self, choices):
        return choose(f"{self.seed} {next(self._draws)}", choices)

    def client(self):
        reads = self.page.reads
        table = CLIENT | ({reads: [None, *INPUTS[reads]]} if reads else {})
        return draw(f"{self.seed} {next(self._draws)}", table)

    def plain_client(self):
        kept = ("node", "protocol", "Accept-Encoding", "cookie _ga", "more query", "X-Role")
        kept += (self.page.reads,)
        return {name: value for name, value in self.client().items() if name in kept}

    def request(self, client):
        headers = {"Host": "site.test"} | {n: v for n, v in client.items() if n[0].isupper() and v}
        jar = [f"{n.split()[1]}={v}" for n, v in client.items() if n.startswith("cookie ") and v]
        headers["Cookie"] = "; ".join(jar) or None
        if not headers.get("Range"):
            headers["If-Range"] = None
        query = "&".join(filter(None, (client.get("query"), client.get("more query"))))
        line = f"{client.get('method', 'GET')} {self.path}{'?' + query if query else ''} HTTP/1.1"
        request = edited(Message(line, []), headers)
        if conditions := {name: request.get(name) for name in CONDITIONS if request.get(name)}:
            known = self._known(request)
            request = edited(request, {n: v.format(**known) for n, v in conditions.items()})
        if self.page.gate == "signature":
            request = edited(request, {"Authorization": signature(self.terms.edited(request))})
        return request

    def visit(self, client, midway=None):
        return self._make(self._prepare(client), midway)

    def repeat(self, visit, node):
        return self._make(self._number(visit.request, node, visit.protocol))

    def direct(self, edition, request):
        """What the origin would say, had the request come to it with only the rule's edits."""
        dropped = [] if self.terms.trusted_proxies else ["X-Forwarded-Prefix", "X-Forwarded-Port"]
        request = edited(self.terms.shaped(request), dict.fromkeys(["X-Visit", *dropped]))
        key = edition, request.line, *sorted(request.headers)
        if key not in self._direct:
            self._direct[key] = self.origin.direct(self.page, edition, request)
        return self._direct[key]

    def _known(self, request):
        """What a client may have learnt of the page, to put in its ranges and conditions."""
        whole, size = edited(request, dict.fromkeys(CONDITIONS), "GET"), self.page.size
        known = {"half": size // 2, "most": size * 7 // 8, "beyond": size + 5000}
        seen = [v.response.get("etag") for v in self.visits if v.response]
        known["seen_tag"] = next(filter(None, reversed(seen)), '"unseen"')
        for prefix, editions in (("", self.history.all), ("old_", self.history.all[:-1])):
            said = self.direct(editions[-1], whole) if editions else Message("", [])
            known[prefix + "tag"] = said.get("etag") or '"other"'
            known[prefix + "date"] = said.get("last-modified") or "Sat, 01 Jan 2000 00:00:00 GMT"
        return known

    def _prepare(self, client):
        request = self.request(client)
        protocol = "HTTP/1.1" if is_login(request) else client["protocol"]
        return self._number(request, client["node"], protocol)

    def _number(self, request, node, protocol):
        number = len(self.visits) + 1
        visit = Visit(number, node, protocol, edited(request, {"X-Visit": str(number)}))
        self.visits.append(visit)
        self._story.append(visit)
        return visit

    def _make(self, visit, midway=None):
        first, lawful = self.history.current, self.history.lawful(visit.request)
        self._browser.make(visit, midway)
        visit.editions = lawful + self.history.all[first.number + 1 :]
        unsafe = visit.request.method not in ("GET", "HEAD")
        if unsafe and visit.response and visit.response.status == 200:
            self.history.purge(first, self.terms.url(visit.request))
        return visit

    def _publish(self, status):
        edition = Edition(len(self.history.all), status)
        self.origin.publish(self.page, edition)
        self.history.all.append(edition)
        self._story.append(f"the origin now has {edition}")

    def _purge(self, how):
        if how in ("POST", "DELETE"):
            query = self.choose([None, "utm_source=c"])
            self.visit(self.plain_client() | {"method": how, "query": query})
            return
        folder, tagged = self.page.folder, self.terms.origin == "scripted"
        by_prefix = (f"{folder}*", {}, "BAN")
        asked = {
            "url": (self.path + self.choose(["", "?b=2&z=3&a=1"]), {}, "PURGE"),
            "tag": ("/", {"Surrogate-Key": folder}, "PURGE") if tagged else by_prefix,
            "prefix": by_prefix,
            "soft": (f"{folder}*", {"Fastly-Soft-Purge": "1"}, "BAN"),
        }[how]
        said = self.rig.nodes[self.choose(["hot", "slow"])].get(*asked)
        self._story.append(f"purge {asked}")
        if said.status != 200:
            self.fault(f"purge: {said.status} {said.body}")
        named = Message(f"GET {asked[0]} HTTP/1.1", [("Host", "site.test")])
        url = self.terms.url(named) if how == "url" else None
        self.history.purge(self.history.current, url, soft=how == "soft")

    def report(self):
        habits = {each.name: getattr(self.page, each.name) for each in fields(self.page)[1:]}
        lines = [
            f"Seed {self.seed}. Replay it with: make matrix ARGS='--seed {self.seed} --cases 1'",
            *(f"FAULT {fault}" for fault in self.faults.values()),
            f"nodes {self.rig.drawn}",
            f"rule  {rule_of(self.seed)}",
            f"page  { ({name: value for name, value in habits.items() if value}) }",
        ]
        heard = self.origin.heard(self.page)
        for step in self._story:
            lines += _told(step, heard) if isinstance(step, Visit) else [f"-- {step}"]
        return "\n".join(lines)


def _told(visit, heard):
    def shown(message, *hidden):
        hidden = ("x-visit", "date", "via", "server", "connection", "surrogate-key", *hidden)
        headers = [f"{n}: {v}" for n, v in message.headers if n.lower() not in hidden]
        return " | ".join([message.line.removesuffix(" HTTP/1.1"), *headers])

    yield f"#{visit.number} to {visit.node} by {visit.protocol}: {shown(visit.request)}"
    for each in heard:
        if each.visit == visit.number:
            ours = ("host", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto")
            yield f"     origin {each.status}, {each.sent} bytes, for {shown(each.request, *ours)}"
    got = visit.response
    yield f"     {visit.end}" + (f", {len(got.body)} bytes: {shown(got)}" if got else "")
