"""The `hedgecache` command. Each subcommand imports what it needs, so that all start quickly."""

import gc
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from hedgecache.errors import UserError
from hedgecache.lab.commands import commands as lab_commands
from hedgecache.settings.presets import PRESETS, preset_name, preset_text
from hedgecache.settings.schema import AdminSettings, Settings
from hedgecache.settings.sources import load, with_flags

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

Config = Annotated[Path | None, typer.Option(metavar="FILE", help="A TOML file of settings.")]
Admin = Annotated[
    str | None, typer.Option(metavar="URL", help="The admin listener, if not --admin-listen.")
]


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"hedgecache {version('hedgecache')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """A caching reverse proxy that hedges between eviction policies."""


@app.command()
@with_flags(Settings)
def serve(config: Config = None, **flags: Any) -> None:
    """Run the proxy. Each flag is also a HEDGECACHE_* variable, and a key of the TOML file."""
    settings = load(Settings, flags, config)
    gc.disable()  # starting makes little garbage, and each process enables it once it has started

    from hedgecache.node import supervisor

    supervisor.serve(settings, lambda: load(Settings, flags, config))


@app.command()
@with_flags(Settings, "origin", "preset", "hooks")
def check(
    file: Annotated[Path | None, typer.Argument(help="The TOML file.")] = None,
    config: Annotated[Path | None, typer.Option(hidden=True)] = None,
    **flags: Any,
) -> None:
    """Validate a settings file, together with any HEDGECACHE_* variables."""
    settings = load(Settings, flags, file or config)

    from hedgecache.node.supervisor import preflight
    from hedgecache.proxy.hooking.calling import with_hooks
    from hedgecache.settings.vetting import unreachable, warnings

    preflight(with_hooks(settings))
    resolved = settings.resolved()
    if lines := list(unreachable(resolved)):
        raise UserError("\n".join(lines))
    count = len(settings.rules) + sum(len(site.rules) for site in settings.sites)
    sites = len(settings.sites)
    named = f"{sites} site{'' if sites == 1 else 's'} and " if sites else ""
    print(f"valid, with {named}{count} rule{'' if count == 1 else 's'}")
    for line in warnings(resolved):
        print(line)


@app.command()
def preset(name: Annotated[str, typer.Argument(help=", ".join(PRESETS))]) -> None:
    """Print a preset. It is a settings file, to read or to start your own from."""
    try:
        print(preset_text(preset_name(name)), end="")
    except ValueError as error:
        raise UserError(str(error)) from None


@app.command()
@with_flags(AdminSettings)
def purge(
    url: Annotated[str | None, typer.Option(help="A URL, or a path on every host.")] = None,
    prefix: Annotated[str | None, typer.Option(help="The beginning of either.")] = None,
    tag: Annotated[str | None, typer.Option(help="A word of a header that holds tags.")] = None,
    everything: Annotated[bool, typer.Option("--all", help="Every entry.")] = False,
    soft: Annotated[bool, typer.Option("--soft", help="Mark as stale instead.")] = False,
    admin: Admin = None,
    config: Config = None,
    **flags: Any,
) -> None:
    """Remove entries from the cache, through any one node."""
    if sum(map(bool, (url, prefix, tag, everything))) != 1:
        raise UserError("give exactly one of --url, --prefix, --tag and --all")
    settings = load(AdminSettings, flags, config)

    from hedgecache.admin.client import request_purge

    body = {"url": url, "prefix": prefix, "tag": tag, "all": everything, "soft": soft}
    count = request_purge(settings, admin, body)
    print(f"purged {count} {'entry' if count == 1 else 'entries'}")


@app.command()
@with_flags(Settings)
def explain(
    url: Annotated[str, typer.Argument(help="As a visitor would ask for it.")],
    header: Annotated[
        list[str] | None,
        typer.Option("--header", "-H", metavar="'NAME: VALUE'", help="A header of the request."),
    ] = None,
    admin: Admin = None,
    config: Config = None,
    **flags: Any,
) -> None:
    """Say what happens to a GET of this URL, why, and what would change it.

    It asks the running node. With --origin, or if no node runs, it goes by the settings given here.
    """
    from hedgecache.admin.explain_command import explanation

    print(explanation(url, header or [], admin, flags, config))


@app.command()
@with_flags(AdminSettings)
def advise(admin: Admin = None, config: Config = None, **flags: Any) -> None:
    """Print a settings file that would spare the origin, from a running node's traffic.

    It has the node's settings, and each proposal with its evidence. Nothing is applied.
    """
    settings = load(AdminSettings, flags, config)

    from hedgecache.admin.client import request_advice

    print(request_advice(settings, admin), end="")


app.add_typer(lab_commands)


def main() -> None:
    try:
        app(prog_name="hedgecache")
    except UserError as error:
        sys.exit(f"hedgecache: {error}")
