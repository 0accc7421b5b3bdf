"""Presets: settings files in the package, which are read below all that the user gives."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import Any

_FOLDER = files(__package__)
PRESETS = sorted(f.name[:-5] for f in _FOLDER.iterdir() if f.name.endswith(".toml"))


def preset_name(text: object) -> str:
    name = str(text).strip().lower()
    if name not in PRESETS:
        raise ValueError(f"{text!r} is no preset: choose from {', '.join(PRESETS)}")
    return name


@cache
def preset_text(name: str) -> str:
    return (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")


@cache
def _parsed(name: str) -> dict[str, Any]:
    return tomllib.loads(preset_text(name))


def preset_values(name: str) -> dict[str, Any]:
    """A preset that names another adds to it: its lists and rules go before the other's."""
    own = dict(_parsed(name))
    values = preset_values(own.pop("preset")) if "preset" in own else {}
    for key, value in own.items():
        values[key] = value + values.get(key, []) if isinstance(value, list) else value
    return values


def preset_experts(name: str) -> tuple[str, ...]:
    return tuple(preset_values(name)["experts"].split(","))
