"""The example in docs/architecture.md works when it is pasted into a copy of the package."""

import re
import shutil
from pathlib import Path

import hedgecache
from tests.support.origin import FRESH, echo, reply

TEXT = (Path(__file__).parents[1] / "docs/architecture.md").read_text()


def test_the_feature_that_it_adds_works_on_both_paths(start, origin, tmp_path):
    proxy = shutil.copytree(Path(hedgecache.__file__).parent, tmp_path / "hedgecache") / "proxy"
    (proxy / "privacy.py").write_text(re.search(r"```python\n(.*?)```", TEXT, re.S)[1])
    chains = (proxy / "chains.py").read_text()
    for anchor, line in re.findall(
        r"^ (.*\n)\+(.*\n)", re.search(r"```diff\n(.*?)```", TEXT, re.S)[1], re.M
    ):
        assert chains.count(anchor) == 1, anchor
        chains = chains.replace(anchor, anchor + line)
    (proxy / "chains.py").write_text(chains)

    node, page = start(env={"PYTHONPATH": str(tmp_path)}), origin.page(echo("referer"))
    for signal in (None, 1) * 3:
        response = node.get(page, {"Referer": "/secret", "Sec-GPC": signal})
        assert (response.body, response.get("tk")) == (b"None", signal and "N")
    reporting = origin.page(reply(headers=FRESH | {"Report-To": "{}"}))
    assert (node.get(reporting).cache["detail"], len(page.requests)) == ("private", 1)
