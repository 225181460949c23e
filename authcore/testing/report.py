"""Running the checks for a plugin of any kind."""

from __future__ import annotations

import dataclasses
import inspect
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from authcore.errors import InputError, SensorError
from authcore.hookspecs import Discovers, Live
from authcore.options import build
from authcore.recognition.profile import Step
from authcore.registry import Kind, Provided, blamed_on, check_kind
from authcore.testing import connections, processing
from authcore.testing.checks import Checks, describe, require

Results = list[tuple[str, str | None]]

_METHODS: Mapping[Kind, tuple[str, ...]] = {
    "preprocessor": ("__call__",),
    "rejector": ("__call__",),
    "matcher": ("extract", "embed", "compare"),
    "reader": ("__call__", "suffixes"),
    "sensor": ("stream",),
    "output": ("connect",),
}


def assert_conforms(plugin: object, kind: Kind, *, examples: Sequence[Any] = ()) -> None:
    """Raise `AssertionError`, naming every problem, unless `plugin` keeps the contract of `kind`.

    `plugin` is an instance with its options set. `examples` are Signals for a step or a matcher
    (two of one person, then one of another), in place of the kit's own, or a reader's files.
    A sensor or an output is connected to, but an output is never given an accept.
    """
    check_kind(kind)
    step = Step(type(plugin).__name__, kind, plugin)
    results = _run(_declaration(type(plugin), kind))
    if all(member in dir(plugin) for member in _METHODS.get(kind, ())):
        results += _run(_behaviour(step, examples))
    problems = [f"- {name}: {problem}" for name, problem in results if problem]
    if problems:
        raise AssertionError("\n".join([f"{step.name} fails these checks:", *problems]))


def check_provided(provided: Provided, options: Mapping[str, Any]) -> Results:
    """Each check's name, and its problem or None. Options that do not fit are an `InputError`.

    An output is never connected to, and nor is a plugin that lacks a required option, or a
    live sensor that finds no device. Then only its declaration is checked, and the names of those
    checks say so.
    """
    name, kind, factory = provided.name, provided.kind, provided.factory
    if kind == "command":
        return _run(connections.command_checks(factory))
    results = _run(_declaration(factory, kind))
    if any(problem for _, problem in results):
        return results
    missing = [
        field.name
        for field in dataclasses.fields(factory)
        if field.init
        and field.name not in options
        and field.default is field.default_factory is dataclasses.MISSING
    ]
    if kind == "sensor" and not (missing or options) and _finds_no_device(provided):
        missing = ["a device"]
    if kind == "output" or missing:
        why = "it could work a door" if kind == "output" else f"it needs {' and '.join(missing)}"
        return [(f"{check} (not run: {why})", problem) for check, problem in results]
    with blamed_on(name):
        plugin = build(factory, options, name, from_text=True)
    return results + _run(_behaviour(Step(name, kind, plugin), ()))


def _finds_no_device(sensor: Provided) -> bool:
    factory: object = sensor.factory
    if not (isinstance(factory, Live) and factory.live is True and isinstance(factory, Discovers)):
        return False
    try:
        with blamed_on(sensor.name):
            return not list(factory.discover())
    except (InputError, SensorError):  # Its library is not installed, or its radio is off.
        return True


def _declaration(factory: Any, kind: Kind) -> Checks:
    def declared() -> None:
        frozen = dataclasses.is_dataclass(factory) and factory.__dataclass_params__.frozen  # type: ignore[union-attr]
        require(frozen, "it must be a @dataclass(frozen=True), whose fields are its options")
        typing.get_type_hints(factory)
        # A dataclass with no docstring is given its signature as one.
        written = not (inspect.getdoc(factory) or "").startswith(f"{factory.__name__}(")
        require(written, "it has no docstring for `plugins list` to show")
        absent = [method for method in _METHODS[kind] if method not in dir(factory)]
        require(not absent, f"it has no {' or '.join(absent)}")

    if kind != "command":
        yield f"is declared as a documented, frozen {kind}", declared


def _behaviour(step: Step, examples: Sequence[Any]) -> Checks:
    match step.kind:
        case "preprocessor" | "rejector":
            return processing.step_checks(step, examples)
        case "matcher":
            return processing.matcher_checks(step, examples)
        case "reader":
            return connections.reader_checks(step, [Path(example) for example in examples])
        case "sensor":
            return connections.sensor_checks(step)
        case "output":
            return connections.output_checks(step)
        case "command":
            return connections.command_checks(step.plugin)


def _run(checks: Checks) -> Results:
    results: Results = []
    for name, check in checks:
        try:
            check()
        except (Exception, SystemExit) as error:
            results.append((name, describe(error)))
        else:
            results.append((name, None))
    return results
