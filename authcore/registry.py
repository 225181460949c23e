"""Finding plugins, and loading those that are built in or that the site file allows."""

import contextlib
import functools
import importlib.util
import re
import shlex
import shutil
import sys
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from importlib import metadata
from typing import Any, Literal, get_args

import pluggy

from authcore import hookspecs
from authcore.errors import AuthcoreError, InputError, PluginError
from authcore.options import suggest

DISTRIBUTION = "authcore-biometrics"

Kind = Literal["preprocessor", "rejector", "matcher", "reader", "sensor", "output", "command"]
KINDS: tuple[Kind, ...] = get_args(Kind)
STEP_KINDS: tuple[Kind, ...] = ("preprocessor", "rejector")


@dataclass
class Plugin:
    """An installed plugin. It is imported only if it is `enabled`."""

    name: str
    distribution: str
    version: str
    builtin: bool
    enabled: bool
    error: str | None = None


@dataclass(frozen=True)
class Provided:
    """One named factory, and the plugin that it came from."""

    kind: Kind
    name: str
    plugin: str
    factory: Any


@contextlib.contextmanager
def blamed_on(name: str) -> Iterator[None]:
    """Turn whatever a plugin's code raises into an error that names the plugin."""
    try:
        yield
    except AuthcoreError:
        raise
    except (Exception, SystemExit) as error:
        raise PluginError(
            f"The plugin {name} failed ({type(error).__name__}: {error}); "
            "check its options, or report this to its author."
        ) from error


def missing_extra(extra: str) -> InputError:
    """The error for a feature whose library is not installed, with the command that installs it.

    The command names the libraries and this Python, so it works however authcore was installed.
    """
    marker = re.compile(rf"""(; *| and )extra == ["']{re.escape(extra)}["']$""")
    needs = [marker.sub("", r) for r in metadata.requires(DISTRIBUTION) or () if marker.search(r)]
    installer = [sys.executable, "-m", "pip", "install"]
    if importlib.util.find_spec("pip") is None and shutil.which("uv"):
        installer = ["uv", "pip", "install", "--python", sys.executable]
    command = shlex.join([*installer, *(needs or [f".[{extra}]"])])
    return InputError(f"This needs the {extra} extra; install it with: {command}")


class Registry:
    """The factories of every enabled plugin. Each kind is collected when first asked for."""

    def __init__(self, allowed: Collection[str] = ()) -> None:
        self._manager = pluggy.PluginManager("authcore")
        self._manager.add_hookspecs(hookspecs)
        self._provided: dict[Kind, dict[str, Provided]] = {}
        self._enabled: dict[str, Plugin] = {}
        self.plugins: list[Plugin] = []
        for entry in sorted(metadata.entry_points(group="authcore"), key=lambda entry: entry.name):
            assert entry.dist
            about = entry.dist.metadata
            builtin = about["Name"] == DISTRIBUTION
            enabled = builtin or entry.name in allowed
            plugin = Plugin(entry.name, about["Name"], about["Version"], builtin, enabled)
            if plugin.enabled:
                self._load(plugin, entry)
            self.plugins.append(plugin)

    def _load(self, plugin: Plugin, entry: metadata.EntryPoint) -> None:
        twin = self._enabled.setdefault(plugin.name, plugin)
        if twin is not plugin:
            raise PluginError(
                f"{twin.distribution} and {plugin.distribution} both install a plugin named "
                f"{plugin.name}; uninstall one of them."
            )
        try:
            self._manager.register(entry.load(), plugin.name)
            self._manager.check_pending()
        except (Exception, SystemExit) as error:
            if self._manager.has_plugin(plugin.name):
                self._manager.unregister(name=plugin.name)
            plugin.error = f"{type(error).__name__}: {error}"

    def provided(self, kind: Kind) -> Mapping[str, Provided]:
        """Everything of one kind, by name."""
        if kind in self._provided:
            return self._provided[kind]
        found: dict[str, Provided] = {}
        # One hook at a time, so that a plugin whose hook raises takes no other down with it.
        for hook in vars(self._manager.hook)[f"authcore_{kind}s"].get_hookimpls():
            try:
                factories = dict(hook.function())
            except (Exception, SystemExit) as error:
                self._enabled[hook.plugin_name].error = f"{type(error).__name__}: {error}"
                continue
            for name, factory in factories.items():
                if name in found:
                    raise _clash(found[name], hook.plugin_name)
                found[name] = Provided(kind, name, hook.plugin_name, factory)
        self._provided[kind] = found
        return found

    def find(self, name: str, *kinds: Kind, where: str) -> Provided:
        """The factory called `name` among those kinds, or an error that names what there is."""
        matches = [self.provided(kind)[name] for kind in kinds if name in self.provided(kind)]
        if len(matches) > 1:
            raise _clash(matches[0], matches[1].plugin)
        if matches:
            return matches[0]
        missing = f"{where}: there is no {' or '.join(kinds)} named {name}"
        known = suggest(name, [known for kind in kinds for known in self.provided(kind)])
        for plugin in self.plugins:
            if plugin.error:
                failure = f"the plugin {plugin.name} failed to load ({plugin.error})"
                raise PluginError(f"{missing}, and {failure}; repair it, or {known}")
        disabled = " or ".join(plugin.name for plugin in self.plugins if not plugin.enabled)
        if disabled:
            known = f"if it is from {disabled}, run `authcore plugins enable NAME`, or else {known}"
        raise InputError(f"{missing}; {known}")


def _clash(first: Provided, second_plugin: str) -> PluginError:
    return PluginError(
        f"The plugins {first.plugin} and {second_plugin} both provide {first.name}; "
        "remove one from `allow` in the site file."
    )


@functools.cache
def builtin_registry() -> Registry:
    """The registry with no third-party plugin, for work that has no site file."""
    return Registry()
