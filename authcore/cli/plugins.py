"""`plugins`."""

import dataclasses
import tomllib
from pathlib import Path
from typing import Any

import click

from authcore.cli import authcore
from authcore.cli.inputs import JsonGroup, current_site
from authcore.cli.outputs import report, table
from authcore.errors import InputError, PluginError
from authcore.options import suggest
from authcore.registry import KINDS, STEP_KINDS, Kind, Plugin, Provided, Registry
from authcore.text import counted

plugins = JsonGroup(help="List, write, enable and check plugins.")


def _everything(registry: Registry) -> list[Provided]:
    return [provided for kind in KINDS for provided in registry.provided(kind).values()]


def _summary(provided: Provided) -> str:
    factory = provided.factory
    text = factory.help if isinstance(factory, click.Command) else factory.__doc__
    return (text or "").strip().partition("\n")[0]


def _state(plugin: Plugin) -> str:
    if plugin.error:
        return f"failed to load: {plugin.error}"
    if not plugin.enabled:
        return f"installed, not enabled; allow it with `authcore plugins enable {plugin.name}`"
    return "built in" if plugin.builtin else f"enabled, from {plugin.distribution} {plugin.version}"


@plugins.command("list")
def list_() -> None:
    """List the installed plugins, and what the enabled ones provide."""
    registry = Registry(current_site().allowed_plugins)
    everything, listed, rows = _everything(registry), [], []
    for plugin in registry.plugins:
        own = [p for p in everything if plugin.enabled and p.plugin == plugin.name]
        provides = [{"kind": p.kind, "name": p.name, "summary": _summary(p)} for p in own]
        listed.append({**dataclasses.asdict(plugin), "provides": provides})
        rows.append((plugin.name, "", f"({_state(plugin)})"))
        rows += [(f"  {p.name}", p.kind, _summary(p)) for p in own]
    report(listed, table(rows))


@plugins.command()
@click.argument("name")
@click.option("--kind", required=True, type=click.Choice(KINDS), help="What it provides.")
def new(name: str, kind: Kind) -> None:
    """Write an installable package, with a working example and tests, into the folder NAME."""
    from authcore.scaffold import write_package

    root = click.get_current_context().find_root()
    if kind == "command" and name in authcore.list_commands(root):
        raise InputError(f"authcore has a command named {name} already; choose another name.")
    folder = write_package(name, kind, Path())
    steps = [f"pip install -e ./{folder}", f"authcore plugins check {name}"]
    if not current_site().path.exists():
        steps.append("authcore init")
    steps.append(f"authcore plugins enable {name}")
    text = "\n  ".join([f"Wrote the {kind} plugin into {folder}; see its README. Next:", *steps])
    report({"name": name, "path": str(folder)}, text)


def _installed(registry: Registry, name: str) -> Plugin:
    """The plugin of that name, or from the distribution of that name, as loaded."""
    spelt = name.lower().replace("_", "-")
    for plugin in sorted(registry.plugins, key=lambda plugin: plugin.name != name):
        if spelt in (each.lower().replace("_", "-") for each in (plugin.name, plugin.distribution)):
            return plugin
    known = suggest(name, [plugin.name for plugin in registry.plugins])
    raise InputError(f"No plugin named {name} is installed; install it, or {known}")


def _provided_if_allowed(allowed: tuple[str, ...], name: str) -> list[Provided]:
    """What that plugin would provide if it were allowed too."""
    registry = Registry((*allowed, name))
    own = [provided for provided in _everything(registry) if provided.plugin == name]
    for provided in own:  # A name that clashes would stop every decision from now on.
        kinds = STEP_KINDS if provided.kind in STEP_KINDS else (provided.kind,)
        registry.find(provided.name, *kinds, where=name)
    error = _installed(registry, name).error
    if error:
        raise PluginError(f"The plugin {name} failed to load ({error}); repair or reinstall it.")
    return own


@plugins.command()
@click.argument("name")
def enable(name: str) -> None:
    """Allow an installed plugin to load. Its code can then change who gets in."""
    site = current_site()
    plugin = _installed(Registry(), name)
    own = _provided_if_allowed(site.allowed_plugins, plugin.name)
    if not plugin.builtin and plugin.name not in site.allowed_plugins:
        site.edit("plugins", "allow", [*site.allowed_plugins, plugin.name])
    provides = ", ".join(f"the {provided.kind} {provided.name}" for provided in own) or "nothing"
    report({"name": plugin.name}, f"Enabled {plugin.name}, which provides {provides}.")


@plugins.command()
@click.argument("name")
@click.option("--option", "options", multiple=True, metavar="KEY=VALUE", help="Check it with this.")
def check(name: str, options: tuple[str, ...]) -> int:
    """Run the conformance kit on a plugin or one of its parts. It is imported, enabled or not."""
    from authcore.testing import check_provided

    allowed = current_site().allowed_plugins
    registry = Registry(allowed)
    subjects = [provided for provided in _everything(registry) if provided.name == name]
    if not subjects or any(plugin.name == name for plugin in registry.plugins):
        subjects = _provided_if_allowed(allowed, _installed(registry, name).name)
    given = dict(map(_option, options))
    results = [
        {"kind": provided.kind, "name": provided.name, "check": title, "problem": problem}
        for provided in subjects
        for title, problem in check_provided(provided, given)
    ]
    failed = sum(result["problem"] is not None for result in results)
    verdicts = [f"FAILED: {each['problem']}" if each["problem"] else "ok" for each in results]
    rows = [(r["name"], r["check"], verdict) for r, verdict in zip(results, verdicts, strict=True)]
    report(results, f"{table(rows)}\n{counted(len(results), 'check')}, {failed} failed.")
    return PluginError.exit_code if failed else 0


def _option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--option {text} has no value; write it as KEY=VALUE.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value
