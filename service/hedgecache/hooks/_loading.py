"""From a file's bytes to its hooks, or to an error that names the line."""

import inspect
import linecache
import sys
import traceback
from collections.abc import Callable
from difflib import get_close_matches
from importlib.util import decode_source
from types import ModuleType
from typing import Any, NamedTuple

from hedgecache.errors import UserError

_MODULE = "hedgecache_hooks"
_TAKES = {
    "on_request": ("request",),
    "on_fetch": ("request", "response"),
    "on_deliver": ("request", "response"),
}


class Hook(NamedTuple):
    name: str
    function: Callable[..., Any]
    awaited: bool


class Hooks(NamedTuple):
    on_request: Hook | None = None
    on_fetch: Hook | None = None
    on_deliver: Hook | None = None


def load(source: bytes, path: str) -> Hooks:
    module, old = ModuleType(_MODULE), sys.modules.get(_MODULE)
    module.__file__, sys.modules[_MODULE] = path, module  # where dataclasses look for it
    try:
        _execute(source, path, module)
        hooks = hooks_of(module)
    except UserError:
        sys.modules[_MODULE] = old or module
        raise
    # Tracebacks quote the code that runs, whatever the file has become.
    linecache.cache[path] = len(source), None, decode_source(source).splitlines(True), path
    return hooks


def _execute(source: bytes, path: str, module: ModuleType) -> None:
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except BaseException as error:
        frames, said = traceback.walk_tb(error.__traceback__), str(error)
        lines = [line for frame, line in frames if frame.f_code.co_filename == path]
        if isinstance(error, SyntaxError) and not lines:
            lines, said = [error.lineno or 1], error.msg
        place = f"{path}, line {lines[-1]}" if lines else path
        raise UserError(f"{place}: {type(error).__name__}: {said}") from error


def hooks_of(module: ModuleType) -> Hooks:
    found, names = {}, ", ".join(_TAKES)
    for name, value in vars(module).items():
        if name in _TAKES:
            found[name] = _hook(module, name, value)
        elif inspect.isfunction(value) and value.__module__ == module.__name__ and _is_near(name):
            raise UserError(
                f"{_place(module, value)}: {name} is not one of {names}."
                " If it is no hook, start its name with _"
            )
    if not found:
        raise UserError(f"{_place(module, None)}: it defines none of {names}")
    return Hooks(**found)


def _is_near(name: str) -> bool:
    like = name[0] in "oO" and get_close_matches(name.lower(), _TAKES, cutoff=0.85)
    return bool(like) or name.startswith("on_")


def _hook(module: ModuleType, name: str, function: Any) -> Hook:
    shape = f"{_place(module, function)}: {name} must be a function of ({', '.join(_TAKES[name])})"
    try:
        inspect.signature(function, follow_wrapped=False).bind(*_TAKES[name])
    except (TypeError, ValueError):
        raise UserError(shape) from None
    forms = function, inspect.unwrap(function), function.__call__
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise UserError(f"{shape} that does not yield")
    return Hook(name, function, any(map(inspect.iscoroutinefunction, forms)))


def _place(module: ModuleType, function: Any) -> str:
    code = getattr(inspect.unwrap(function), "__code__", None)
    if code is None:
        return getattr(module, "__file__", None) or module.__name__
    return f"{code.co_filename}, line {code.co_firstlineno}"
