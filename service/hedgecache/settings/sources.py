"""Reading settings from flags, variables and the TOML file, with errors that name their source."""

import codecs
import difflib
import inspect
import os
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_origin

import typer
from pydantic import BaseModel, ValidationError

from hedgecache.errors import UserError
from hedgecache.settings.presets import preset_name, preset_values
from hedgecache.settings.resolving import ADDED_TO, complete
from hedgecache.settings.rules import RouteSettings, Site
from hedgecache.settings.schema import PresetRule, Rule, Settings
from hedgecache.settings.vetting import faults

_PREFIX = "HEDGECACHE_"
_MAX_FILE = 2**20
_TABLES: dict[str, type[BaseModel]] = {"rules": Rule, "sites": Site}
_BUDGETS = {"max_size", "max_objects"}

Layer = tuple[Mapping[str, Any], Callable[[str], str]]
"""Values, and how to say where one came from."""
M = TypeVar("M", bound=BaseModel)
Command = TypeVar("Command", bound=Callable[..., None])


def flag_name(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def with_flags(model: type[BaseModel], *only: str) -> Callable[[Command], Command]:
    """Give a Typer command that takes `**flags` one option for each of the model's settings."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        parameters = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        for name, field in model.model_fields.items():
            if field.description is None or (only and name not in only):
                continue
            flag = flag_name(name)
            kind: Any = list[str] if get_origin(field.annotation) is tuple else str
            if field.annotation is bool:
                kind, flag = bool, f"{flag}/--no-{flag[2:]}"
            shown = f" Default: {field.default}." if field.default else ""
            option = typer.Option(
                flag, help=field.description + shown, metavar=field.title, show_default=False
            )
            parameters.append(
                inspect.Parameter(
                    name,
                    inspect.Parameter.KEYWORD_ONLY,
                    default=None,
                    annotation=Annotated[kind | None, option],
                )
            )
        command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return command

    return decorate


def load(model: type[M], flags: Mapping[str, Any], config: Path | None = None) -> M:
    """Build `Settings`, or a model with some of its fields, from all the sources."""
    if config is None and (named := os.environ.get(_PREFIX + "CONFIG")):
        config = Path(named)
    layers: list[Layer] = [
        (_read_file(config) if config else {}, lambda name: f"{config}: {name}"),
        (_read_variables(), lambda name: _PREFIX + name.upper()),
        ({name: value for name, value in flags.items() if value not in (None, [])}, flag_name),
    ]
    preset = _read_preset(layers)
    layers.insert(0, (preset, lambda name: f"the preset's {name}"))
    values: dict[str, Any] = {}
    sources: dict[str, str] = {}
    for layer, describe in layers:
        if _BUDGETS & layer.keys():  # a budget of either kind overrides one from further down
            values = {name: value for name, value in values.items() if name not in _BUDGETS}
        for name, value in layer.items():
            if name in model.model_fields or name not in Settings.model_fields:
                values[name], sources[name] = value, describe(name)
    own = {
        name: v
        for layer, _ in layers[1:]
        for name, v in layer.items()
        if name in RouteSettings.model_fields
    }
    for name in ADDED_TO & values.keys() & preset.keys():
        given = [values[name]] if isinstance(values[name], str) else values[name]
        if isinstance(given, list):
            values[name] = given + [item for item in preset[name] if item not in given]
    if isinstance(rules := values.get("rules"), list):
        presets = preset.get("rules", [])
        values["rules"] = [PresetRule(**rule) if rule in presets else rule for rule in rules]
    try:
        settings = model(**values)
        if sites := getattr(settings, "sites", ()):
            top = RouteSettings(**own)
            settings = settings.model_copy(update={"sites": tuple(complete(s, top) for s in sites)})
    except ValidationError as error:
        raise UserError(_explain(error, sources)) from None
    if isinstance(settings, Settings) and (fault := next(faults(settings.resolved()), None)):
        raise UserError(f"{config}: {fault}" if config else fault)
    return settings


def _read_preset(layers: list[Layer]) -> dict[str, Any]:
    for layer, describe in reversed(layers):
        if "preset" in layer:
            try:
                return preset_values(preset_name(layer["preset"]))
            except ValueError as error:
                raise UserError(f"{describe('preset')}: {error}") from None
    return {}


def _explain(error: ValidationError, sources: dict[str, str]) -> str:
    first = error.errors()[0]
    path = first["loc"]
    message = first["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if not path:
        return message
    where, known = sources.get(str(path[0]), str(path[0])), Settings.model_fields
    rest, heading = list(path), ""
    while rest[0] in _TABLES and rest[0] in known:
        heading += f".{rest[0]}" if heading else str(rest[0])
        if len(rest) < 3:
            return f"{where}: should be tables, each headed [[{heading}]]"
        known = _TABLES[str(rest[0])].model_fields
        where, rest = f"{where}[{int(rest[1]) + 1}].{rest[2]}", rest[2:]
    if first["type"] == "missing":
        return f"{where}: is missing"
    if first["type"] == "extra_forbidden":
        if rest[0] in Rule.model_fields:
            return f"{where}: may stand only in a rule"
        if rest[0] in Settings.model_fields:
            return f"{where}: may stand only at the top level, before any [[table]]"
        return f"{where}: unknown key{_suggest(str(path[-1]), known)}"
    if first["type"] != "value_error" and path[0] not in ("redis", "admin_token"):
        message += f", not {first['input']!r}"
    return f"{where}: {message}"


def _suggest(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), n=1)
    return f" (did you mean {close[0]}?)" if close else ""


def _read_variables() -> dict[str, str]:
    # Unknown variables are left alone: Kubernetes sets HEDGECACHE_PORT for a service of that name.
    found = {name.upper(): value for name, value in os.environ.items() if value}
    return {
        name: found[_PREFIX + name.upper()]
        for name in Settings.model_fields
        if _PREFIX + name.upper() in found
    }


def _read_file(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_FILE + 1)
        if len(data) > _MAX_FILE:
            raise UserError(f"{path}: a settings file may be at most 1 MiB")
        text = data.decode(_encoding(data)).lstrip("\ufeff")
        table = _plain_keys(tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n")), path)
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}: line {line} is not UTF-8: save the file as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UserError(f"{path}: not valid TOML: {error}") from None
    return table


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith(codecs.BOM_UTF16_LE) or data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data.startswith((codecs.BOM_UTF16_BE, b"\0")) else "utf-8"


def _plain_keys(table: dict[str, Any], path: Path) -> dict[str, Any]:
    """`Max-Size` is `max_size`."""
    plain: dict[str, Any] = {}
    for key, value in table.items():
        name = key.lower().replace("-", "_")
        if name in plain:
            raise UserError(f"{path}: {name} is given twice")
        if name in _TABLES and isinstance(value, list):
            value = [_plain_keys(each, path) if isinstance(each, dict) else each for each in value]
        plain[name] = value
    return plain
