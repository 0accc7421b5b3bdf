"""Advice as a settings file: the node's present settings, without secrets, and the proposals."""

import json
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

from hedgecache.admin.advice import LISTS, Advice, Proposal
from hedgecache.proxy.advising.watching import site_name
from hedgecache.proxy.routing.router import Router
from hedgecache.semantics.names import is_sensitive
from hedgecache.settings.presets import preset_values
from hedgecache.settings.resolving import ADDED_TO, complete, given_by, overlay
from hedgecache.settings.rules import PresetRule, RouteSettings, Site
from hedgecache.settings.schema import Settings
from hedgecache.settings.units import Address
from hedgecache.store.locator import without_secrets

_WIDTH = 100
_TABLES = ("set_", "status_ttl")
_ADD_UP = (*_TABLES, "remove_")


def settings_file(advice: Advice, router: Router) -> str:
    settings, count = router.settings, len(advice.proposals)
    lines = _comment(
        f"From hedgecache advise: this node's settings, with {count or 'no'}"
        f" proposal{'s' * (count != 1)}. Nothing has been applied."
    )
    for title, notes in (("Refused", advice.refused), ("Still being gathered", advice.gathering)):
        if notes:
            lines += ["#", f"# {title}:", *(line for n in notes for line in _comment(n, "- "))]
    top, proposals = _of_top_level(settings), [p for p in advice.proposals if not p.site]
    lines += ["", *_group(settings, top, proposals, router, "rules")]
    # Sites inherit the top level's lists, so they must undo what is proposed for it alone.
    for each in proposals:
        if each.setting in LISTS.values() and not each.places:
            top[each.setting] = (each.value, *getattr(settings, each.setting))
    inherited = RouteSettings(**{n: top[n] for n in top if n in RouteSettings.model_fields})
    for site in settings.sites:
        proposals = [p for p in advice.proposals if p.site == site_name(site)]
        values = _of_site(site, inherited)
        lines += ["", "[[sites]]", *_group(site, values, proposals, router, "sites.rules")]
    return "\n".join(lines) + "\n"


def _of_top_level(settings: Settings) -> dict[str, Any]:
    """All that neither the preset nor the defaults say."""
    preset = preset_values(settings.preset) if settings.preset else {}
    base = Settings.model_validate(preset | {"origin": "http://unused", "rules": ()})
    usual, values = vars(base) | {"origin": ()}, {}
    for name in sorted(Settings.model_fields, key=lambda name: name not in ("preset", "origin")):
        if (value := getattr(settings, name)) != usual[name] and name not in ("rules", "sites"):
            values[name] = [v for v in value if v not in usual[name]] if name in ADDED_TO else value
    return values


def _of_site(site: Site, inherited: RouteSettings) -> dict[str, Any]:
    values: dict[str, Any] = {"hosts": site.hosts} | (
        {"preset": site.preset} if site.preset else {}
    )
    usual = vars(complete(Site(**values), inherited))
    for name, value in vars(site).items():
        declined = name == "learn_ttl" and name in site.model_fields_set
        if name != "rules" and (value != usual[name] or declined):
            values[name] = value[len(usual[name]) :] if name.startswith("remove_") else value
    return values


def _group(
    group: Settings | Site,
    values: dict[str, Any],
    proposals: list[Proposal],
    router: Router,
    table: str,
) -> Iterator[str]:
    everywhere = [proposal for proposal in proposals if not proposal.places]
    proposed = {proposal.setting for proposal in everywhere}
    yield from (_line(name, value) for name, value in values.items() if name not in proposed)
    for setting in LISTS.values():
        if added := [proposal for proposal in everywhere if proposal.setting == setting]:
            yield from ("", *_longer_list(setting, getattr(group, setting), added))
    for proposal in everywhere:
        if proposal.setting not in LISTS.values():
            yield from ("", *_comment(proposal.evidence), _line(proposal.setting, proposal.value))

    dropped = [*(p.value for p in everywhere if p.setting == "drop_params"), *group.drop_params]
    for host, path in sorted({place for proposal in proposals for place in proposal.places}):
        # It hides the rules that apply to its path now, so it repeats what they say.
        stack = router.match(host.encode(), path.encode())[0].resolved.stack
        given = reduce(overlay, (given_by(group.rules[i]) for i in stack), dict[str, Any]())
        own = given.pop("drop_params", dropped)
        said = {n: v for n, v in given.items() if v != () or not n.startswith(_ADD_UP)}
        yield from _rule(table, said | {"host": host, "path": path})
        added = [proposal for proposal in proposals if (host, path) in proposal.places]
        yield from _longer_list("drop_params", own, added)
    for rule in group.rules:
        if not isinstance(rule, PresetRule):
            yield from _rule(table, given_by(rule))


def _rule(table: str, values: dict[str, Any]) -> list[str]:
    names = sorted(values, key=lambda name: (name not in ("host", "path"), name))
    return ["", f"[[{table}]]", *(_line(name, values[name]) for name in names)]


def _longer_list(setting: str, present: Sequence[str], added: list[Proposal]) -> list[str]:
    lines = [f"{setting} = ["]
    for proposal in added:
        lines += [*_comment(proposal.evidence, indent="    "), f"    {_value(proposal.value)},"]
    if present:
        lines.append("    # As now. This list replaces any other, so it repeats them.")
        lines += _wrapped(present)
    return [*lines, "]"]


def _line(name: str, value: Any) -> str:
    if name == "admin_token" or (name == "redis" and without_secrets(value) != value):
        return f"# {name} is secret, and left out. Add it, or set HEDGECACHE_{name.upper()}."
    if name.startswith(_TABLES):
        hidden = [key for key, _ in value if name == "set_request_headers" and _is_secret(key)]
        cells = [f"{_value(k)} = {_value('LEFT OUT' if k in hidden else v)}" for k, v in value]
        note = f"# Fill in what may be secret: {', '.join(hidden)}.\n" * bool(hidden)
        return f"{note}{name} = {{{', '.join(cells)}}}"
    line = f"{name} = {_value(value)}"
    if len(line) > _WIDTH and isinstance(value, list | tuple):
        return "\n".join([f"{name} = [", *_wrapped(value), "]"])
    return line


def _is_secret(header: str) -> bool:
    return is_sensitive(header) or header.lower() == "cookie"


def _wrapped(items: Iterable[object]) -> list[str]:
    lines: list[str] = []
    for text in (f" {_value(item)}," for item in items):
        if not lines or len(lines[-1] + text) > _WIDTH:
            lines.append("   ")
        lines[-1] += text
    return lines


def _value(value: object) -> str:
    if isinstance(value, Path | Address):
        value = str(value.absolute() if isinstance(value, Path) else value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str, mark: str = "", indent: str = "") -> list[str]:
    first, later = f"{indent}# {mark}", f"{indent}# {' ' * len(mark)}"
    return textwrap.wrap(
        text, _WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )
