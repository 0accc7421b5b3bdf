"""Filling a rule's gaps from its site or the top level, and a site's from its preset."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, Protocol

from hedgecache.semantics.matching import Conditions
from hedgecache.settings.presets import preset_values
from hedgecache.settings.rules import PresetRule, RouteSettings, Rule, Site
from hedgecache.settings.values import LEAST_SLICE, listed

ADDED_TO = {
    *("rules", "bypass_cookies", "bypass_headers", "bypass_params", "key_headers"),
    "forward_cookies",
}
"""What keeps users apart, or on their server. Naming one more cookie must not drop the preset's."""
_EDITS = {f"set_{side}_headers": f"remove_{side}_headers" for side in ("request", "response")}


class Group(Protocol):
    """A site, or the top level."""

    @property
    def preset(self) -> str | None: ...
    @property
    def rules(self) -> tuple[Rule, ...]: ...


class Resolved(NamedTuple):
    rule: Rule
    site: int
    """From 1, or 0 for the top level."""
    group: Group
    stack: tuple[int, ...]
    """What it is made of: indexes into the group's rules, of which the last one wins."""
    stars: Mapping[str, tuple[str, ...]]
    """For `redirect` and `rewrite`, the paths of the rule that gave it, which `$1` refers to."""

    @property
    def key(self) -> str:
        """Where it stands in the file."""
        rule = [f"rules[{self.stack[0] + 1}]"] if self.stack else []
        return ".".join([f"sites[{self.site}]"] * bool(self.site) + rule)


def resolve(group: Group, site: int, largest: int) -> list[Resolved]:
    presets = [index for index, rule in enumerate(group.rules) if isinstance(rule, PresetRule)]
    stacks: list[tuple[int, ...]] = []
    for index, rule in enumerate(group.rules):
        if "path" not in rule.model_fields_set:
            stacks += [(index, preset) for preset in presets]
        stacks.append((index,))
    base = vars(Rule()) | {name: getattr(group, name) for name in RouteSettings.model_fields}
    if isinstance(group, Site):
        base |= {name: getattr(group, name) for name in ("bypass", "force_ttl", "esi")}
        base["host"] = group.hosts
    resolved = []
    for stack in [*stacks, ()]:
        values, stars = base, dict.fromkeys(("redirect", "rewrite"), listed("*"))
        for rule in (group.rules[index] for index in stack):
            values = overlay(values, given := given_by(rule))
            stars |= {name: listed(rule.path) for name in stars if name in given}
        size = min(values["slice_size"], largest)  # each slice is an object
        values = values | {"slice_size": size if size >= LEAST_SLICE else 0}
        resolved.append(Resolved(Rule.model_construct(**values), site, group, stack, stars))
    return resolved


def complete(site: Site, top: RouteSettings) -> Site:
    """`top` has what the operator said at the top level, without its preset."""
    preset = preset_values(site.preset) if site.preset else {}
    taken = given_by(
        RouteSettings(**{n: preset[n] for n in preset if n in RouteSettings.model_fields})
    )
    values = overlay(overlay(taken, given_by(top)), given_by(site))
    for name in ADDED_TO & taken.keys():
        values[name] = tuple(dict.fromkeys(values[name] + taken[name]))
    values["rules"] = (*site.rules, *[PresetRule(**rule) for rule in preset.get("rules", ())])
    return site.model_copy(update=values)


def conditions_of(rule: Rule) -> Conditions:
    return Conditions(listed(rule.path), listed(rule.method), listed(rule.query))


def given_by(model: RouteSettings) -> dict[str, Any]:
    return {name: getattr(model, name) for name in model.model_fields_set}


def overlay(below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    """Edits and tables add up, so that a rule which sets one header does not lose the site's."""
    values = {**below, **above}
    for sets, removes in _EDITS.items():
        gone = [*above.get(removes, ()), *[name.lower() for name, _ in above.get(sets, ())]]
        kept = [
            h for h in below.get(sets, ()) if not any(fnmatchcase(h[0].lower(), g) for g in gone)
        ]
        values[sets] = (*kept, *above.get(sets, ()))
        values[removes] = (*below.get(removes, ()), *above.get(removes, ()))
    values["status_ttl"] = (
        *dict((*below.get("status_ttl", ()), *above.get("status_ttl", ()))).items(),
    )
    return values
