"""`purge_aliases`: the other paths under which a page's content is stored."""

from collections.abc import Iterator

from hedgecache.semantics.purges import Scope
from hedgecache.semantics.spellings import spellings
from hedgecache.store.purge import Purge


def alias_purges(alias: bytes, scope: Scope, soft: bool) -> Iterator[Purge]:
    """They take an alias with any query, since routers add the parts of a path as parameters."""
    before, _, after = alias.partition(b"{path}")
    start, star, middle = before.partition(b"*")
    path, query, _ = scope.name.partition(b"?")
    if scope.kind == "prefix" and start.startswith(scope.name):
        return  # it covers its aliases
    for name in {name for form in spellings(path) for name in _names(form)}:
        ends = [name + after + b" ", name + after + b"?"]
        if scope.kind == "prefix" and not query and name.endswith(b"/") == path.endswith(b"/"):
            ends.append(name)
        for end in ends:
            if star and (middle + end).startswith(b"/"):
                yield Purge("prefix", start, scope.host, soft, middle + end)
            elif not star and end.endswith(b" "):
                yield Purge.url(start + end[:-1], scope.host, soft)
            elif not star:
                yield Purge("prefix", start + end, scope.host, soft)


def _names(path: bytes) -> set[bytes]:
    """As a file's name, `/a/` is `/a`. `/` is `/index`, so Next.js makes that `/index/index`."""
    names = {path, path.removesuffix(b"/")}
    indexes = {name for name in names if not name or (name + b"/").startswith(b"/index/")}
    return names | {b"/index" + name for name in indexes}
