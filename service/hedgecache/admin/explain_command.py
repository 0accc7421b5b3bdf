"""`hedgecache explain`: whom to ask, and how to print the answer."""

import asyncio
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hedgecache.admin.client import Unreachable, call
from hedgecache.admin.explaining import ExplainRequest, explain
from hedgecache.errors import UserError
from hedgecache.settings.rules import Site
from hedgecache.settings.schema import AdminSettings, RouteSettings, Settings
from hedgecache.settings.sources import flag_name, load

_HEADINGS = (
    "settings site rule request key cache learnt origin lifetime response decision cure flags"
)


class _Origins(RouteSettings):
    sites: tuple[Site, ...] = ()


def explanation(
    url: str, headers: list[str], admin: str | None, flags: Mapping[str, Any], config: Path | None
) -> str:
    try:
        asked = ExplainRequest(url=url, headers=headers)
    except ValidationError as error:
        raise UserError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
    given = {name for name, value in flags.items() if value not in (None, [])}
    if not given - AdminSettings.model_fields.keys():
        try:
            facts = call(load(AdminSettings, flags, config), admin, "/explain", asked.model_dump())
            return _lines(facts | {"settings": ["the running node's"]})
        except Unreachable as error:
            if admin or not _names_origin(flags, config):
                advice = "give its --admin URL, or --origin or --config to do without one"
                raise UserError(f"no node answers at {error}: {advice}") from None
    facts = asyncio.run(explain(asked, load(Settings, flags, config)))
    return _lines(facts | {"settings": ["those given here, not a running node's"]})


def _names_origin(flags: Mapping[str, Any], config: Path | None) -> bool:
    settings = load(_Origins, flags, config)
    return bool(settings.origin or settings.sites)


def _lines(facts: dict[str, Any]) -> str:
    named = re.findall(r"`(\w+)`", " ".join(facts.get("cure", ())))
    if known := [flag_name(name) for name in named if name in Settings.model_fields]:
        facts["flags"] = [", ".join(known)]
    return "\n".join(
        f"{'' if number else heading.title():10}{_harmless(line)}"
        for heading in _HEADINGS.split()
        for number, line in enumerate(facts.get(heading, ()))
    )


def _harmless(line: str) -> str:
    """An origin's headers must not steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
