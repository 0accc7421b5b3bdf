import asyncio

import pytest

from hedgecache.semantics.purges import Scope
from hedgecache.store.aliases import alias_purges
from tests.store.shelf import key_of


@pytest.mark.parametrize(("builds", "queries"), [(150, 2), (2, 450)])
async def test_an_alias_is_found_among_more_than_one_step_can_visit(shelf, builds, queries):
    names = ["/a.json", "/b/c.json", "/c.json", "", *(f"/b.json?{n}" for n in range(queries))]
    keys = {key_of(f"/data/{build}{name}") for build in range(builds) for name in names}
    await asyncio.gather(*map(shelf.put, keys))
    for purge in alias_purges(b"/data/*{path}.json", Scope("url", b"/b"), False):
        await shelf.purge(purge)
    assert await shelf.keys() == {key for key in keys if b"/b.json" not in key}
