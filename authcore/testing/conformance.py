"""The checks of the conformance kit, for every kind of plugin."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import itertools
import math
import random
import tempfile
import threading
import time
import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import click
import numpy as np
from click.testing import CliRunner

from authcore.decision import Decision
from authcore.errors import InputError, Refused, Retry, SensorError
from authcore.hookspecs import Discovers, Live, ReadRequest, Simulated
from authcore.options import build
from authcore.recognition import pipeline
from authcore.recognition.profile import EnrollmentRules, Profile, Step
from authcore.recognition.recognizer import Recognizer
from authcore.registry import Kind, Provided, blamed_on, check_kind
from authcore.sensing.assembler import BadChunk, Block, check_chunk
from authcore.sensing.capture import Capture, Closes, SensorTraits
from authcore.signal import Signal
from authcore.testing.examples import example_sets, odd_signals

T = TypeVar("T")
Checks: TypeAlias = Iterator[tuple[str, Callable[[], object]]]
"""Named checks. Each passes unless it raises, and is run before the next one is asked for."""
_WIND_DOWN_S = 2.0
_LOOKS_S = (3.0, 5.0)
_PATIENCE_S = 10.0
_CHUNKS = 5
_LONGEST_PAUSE_S = 1.5  # The contract says half a second; the rest is for a busy machine.
Results = list[tuple[str, str | None]]
_METHODS: Mapping[Kind, tuple[str, ...]] = {
    "preprocessor": ("__call__",),
    "rejector": ("__call__",),
    "matcher": ("extract", "embed", "compare"),
    "reader": ("__call__", "suffixes"),
    "sensor": ("stream",),
    "output": ("connect",),
}


class ContractError(Exception):
    """A plugin broke the contract."""


def require(condition: object, problem: str) -> None:
    """Fail the check unless `condition` holds."""
    if not condition:
        raise ContractError(problem)


def describe(error: BaseException) -> str:
    """A failure in one line, without the advice that is meant for a plugin's users."""
    if isinstance(error, ContractError):
        return str(error)
    error = error.__cause__ or error
    return f"{type(error).__name__}: {error}".removesuffix("; report this to its author.")


def declines(action: Callable[[], object], given: str) -> bool:
    """Whether `action` turns its input down in a proper way. A crash is a breach."""
    try:
        action()
    except (Retry, Refused, InputError):
        return True
    except Exception as error:
        raise ContractError(f"on {given}: {describe(error)}") from error
    return False


def snapshot(value: Any) -> Any:
    """A deep copy that compares by value, arrays bit for bit."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, value.tobytes()
    if dataclasses.is_dataclass(value):
        return [snapshot(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, Mapping):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [snapshot(item) for item in value]
    return value


def within(seconds: float, action: Callable[[], T]) -> T:
    """The result of `action`, run on a thread as the engine would, unless it takes too long."""
    results: list[T] = []
    errors: list[BaseException] = []

    def run() -> None:
        try:
            results.append(action())
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(seconds)
    if errors:
        raise errors[0]
    require(results, f"it blocked for more than {seconds:g} s")
    return results[0]


@contextlib.contextmanager
def leaving_nothing_open() -> Iterator[None]:
    """Fail if the block leaves a thread or a file behind. Use the plugin once before it."""
    threads, files = set(threading.enumerate()), _open_files()
    yield
    deadline = time.monotonic() + _WIND_DOWN_S
    while set(threading.enumerate()) - threads or _open_files() > files:
        left = "a file or socket open" if _open_files() > files else "a thread running"
        require(time.monotonic() < deadline, f"it left {left}; release it in a `finally` block")
        time.sleep(0.05)


def _open_files() -> int:
    return sum(1 for _ in Path("/dev/fd").iterdir()) if Path("/dev/fd").is_dir() else 0


def step_checks(step: Step, examples: Sequence[Signal]) -> Checks:
    """A step is held to the contract by the pipeline itself, so these run it through that."""
    yield from _signal_checks(step, partial(pipeline.apply, step), examples, [])


def matcher_checks(step: Step, examples: Sequence[Signal]) -> Checks:
    """`examples`, if given, start with two takes of one person and one of another."""
    profile = Profile(step.name, Path(), "", "", _LOOKS_S, (), step, EnrollmentRules())
    recognizer = Recognizer(profile)
    sets: list[Sequence[Signal]] = []

    def sample(signal: Signal) -> object:
        made = recognizer.sample(signal)
        return made.features, made.embedding

    yield from _signal_checks(step, sample, examples, sets)
    if sets:
        yield "embeds to one length", lambda: _one_length(recognizer, sets)
        yield "scores each row on its own", lambda: _scores_rows(recognizer, sets[0])
        yield "leaves features and embeddings alone", lambda: _keeps_arrays(recognizer, sets[0])
        yield "has sound optional methods", lambda: _optional_methods(recognizer, sets[0])


def _signal_checks(
    step: Step,
    run: Callable[[Signal], object],
    examples: Sequence[Signal],
    sets: list[Sequence[Signal]],
) -> Checks:
    """The checks on anything that takes a signal. `sets` is filled with those that it accepts."""

    def ordinary() -> None:
        given = [[pipeline.bridge_gaps(signal) for signal in examples]]
        accepted = [
            signals
            for signals in (given if examples else example_sets(step.plugin))
            if not any(declines(partial(run, signal), "an ordinary signal") for signal in signals)
        ]
        require(accepted, "it declined every example; pass your own to assert_conforms")
        sets.extend(accepted)

    def odd() -> None:
        for name, signal in odd_signals(sets[0][0]).items():
            declines(partial(run, signal), name)

    def unchanged() -> None:
        signal = sets[0][0].replace(notes={"check": [1]}, prior={"check": [1]})
        before = snapshot(signal)
        run(signal)
        require(snapshot(signal) == before, "it changed the signal that it was given")

    def repeatable(between: Sequence[Signal], problem: str) -> None:
        first = snapshot(run(sets[0][0]))
        for signal in between:
            declines(partial(run, signal), "the start of a signal")
        require(snapshot(run(sets[0][0])) == first, problem)

    yield "returns finite values of the right shape", ordinary
    if not sets:
        return
    yield "survives flat, short and missing signals", odd
    yield "leaves its input alone", unchanged
    yield "is deterministic", partial(repeatable, [], "the same signal gave two results")
    looks = [*sets[0][1:], *(sets[0][0].crop(0, seconds) for seconds in _LOOKS_S)]
    problem = "its result depends on the signals before, but the engine reruns it at each look"
    yield "keeps no state between chunks", partial(repeatable, looks, problem)


def _embeddings(recognizer: Recognizer, signals: Sequence[Signal]) -> list[np.ndarray]:
    return [recognizer.sample(signal).embedding for signal in signals]


def _one_length(recognizer: Recognizer, sets: Sequence[Sequence[Signal]]) -> None:
    for signals in sets:
        lengths = sorted({len(embedding) for embedding in _embeddings(recognizer, signals)})
        require(len(lengths) == 1, f"recordings of one kind gave embeddings of lengths {lengths}")


def _scores_rows(recognizer: Recognizer, signals: Sequence[Signal]) -> None:
    references = np.stack(_embeddings(recognizer, signals))
    together = recognizer.compare(references[0], references)
    apart = [recognizer.compare(references[0], row[None])[0] for row in references]
    tolerance = 1e-4 * float(np.abs(together).max())
    require(np.allclose(together, apart, atol=tolerance), "a score depends on who else is enrolled")
    require(
        len(together) < 3 or together[0] > together[2],
        "a recording scores no higher against itself than against another person",
    )


def _keeps_arrays(recognizer: Recognizer, signals: Sequence[Signal]) -> None:
    features = {name: array.copy() for name, array in recognizer.extract(signals[0]).items()}
    references = np.stack(_embeddings(recognizer, signals))
    probe = references[0].copy()
    before = snapshot([features, probe, references])
    for call in (
        partial(recognizer.embed, features),
        partial(recognizer.truncated_probe_embeddings, features),
        partial(recognizer.compare, probe, references),
    ):
        call()
        require(snapshot([features, probe, references]) == before, "it changed an array in place")


def _optional_methods(recognizer: Recognizer, signals: Sequence[Signal]) -> None:
    embeddings = _embeddings(recognizer, signals)
    derived = [
        recognizer.combine(embeddings[:2]),
        *recognizer.truncated_probe_embeddings(recognizer.extract(signals[0])),
    ]
    require(
        all(len(embedding) == len(embeddings[0]) for embedding in derived),
        "combine or shorten changes the length of the embedding",
    )
    if recognizer.guards_replay:
        sketch = recognizer.fingerprint(signals[0])
        require(not recognizer.is_replay(sketch, []), "a recording is a replay with no history")
        require(recognizer.is_replay(sketch, [sketch]), "a recording is no replay of itself")


def reader_checks(step: Step, examples: Sequence[Path]) -> Checks:
    """`examples` are good files. They are also cut short, to stand for damaged ones."""
    reader = step.plugin

    def read(path: Path, rate_hz: float | None = None) -> Signal:
        signal = reader(ReadRequest(path, rate_hz))
        if not isinstance(signal, Signal):
            raise ContractError(f"it returned {type(signal).__name__}, not a Signal")
        return signal

    def damaged() -> None:
        contents = {
            "random bytes": random.Random(0).randbytes(4096),
            "a file of zeros": bytes(4096),
            "one byte": b"1",
            "blank lines": b"\n\n",
            "words": b"not a recording\nat all\n",
            "NaN and infinity": b"nan\ninf\n",
        }
        for example in examples:
            whole = example.read_bytes()
            contents[f"half of {example.name}"] = whole[: len(whole) // 2]
        with tempfile.TemporaryDirectory() as folder:
            for suffix, (name, content) in itertools.product(reader.suffixes, contents.items()):
                path = Path(folder, "damaged" + suffix.replace("*", ".txt"))
                path.write_bytes(content)
                declines(partial(read, path), name)
                require(path.read_bytes() == content, "it changed the file")

    def good(path: Path) -> None:
        require(snapshot(read(path)) == snapshot(read(path)), "two readings differ")
        require(read(path, 123.0).rate_hz == 123.0, "it ignores request.rate_hz")

    def closes() -> None:
        with leaving_nothing_open():
            damaged()
            for example in examples:
                read(example)

    suffixes = reader.suffixes
    sound = isinstance(suffixes, tuple) and all(
        suffix == "*" or (suffix.startswith(".") and suffix == suffix.lower())
        for suffix in suffixes
    )
    problem = 'suffixes must be a tuple of lower-case endings, such as (".edf",)'
    yield "names its suffixes", partial(require, sound and suffixes, problem)
    if sound:
        yield "refuses damaged files with an InputError", damaged
        for example in examples:
            yield f"reads {example.name}", partial(good, example)
        yield "closes its files", closes


def sensor_checks(step: Step) -> Checks:
    """These connect to the device, three times."""
    sensor = step.plugin
    limit = SensorTraits.of(sensor).connect_s + _PATIENCE_S
    blocks: list[Block] = []

    def labels() -> None:
        live = isinstance(sensor, Live) and sensor.live
        simulated = isinstance(sensor, Simulated) and sensor.simulated
        require(isinstance(live, bool) and isinstance(simulated, bool), "they must be booleans")
        require(not (live and simulated), "a simulated sensor cannot be live")

    def boundaries() -> None:
        stamped = [block.timestamps for block in blocks if block.timestamps is not None]
        require(len(stamped) in (0, len(blocks)), "only some chunks have timestamps")
        for earlier, later in itertools.pairwise(stamped):
            require(later[0] > earlier[-1], "a chunk's timestamps overlap those before it")

    def closes() -> None:
        with leaving_nothing_open():
            within(limit, partial(_first_blocks, sensor, limit))

    def captures() -> None:
        with Capture(step) as capture:
            require(capture.until(1.0).seconds, "it ended with no samples")

    yield "says whether it is live or simulated", labels
    yield (
        "yields chunks of one shape and rate, twice a second",
        lambda: blocks.extend(within(limit, partial(_first_blocks, sensor, limit))),
    )
    if blocks:
        yield "continues across chunk boundaries", boundaries
        yield "releases the device, and connects again", closes
        yield "gives the engine a signal", captures


def _first_blocks(sensor: Any, limit: float) -> list[Block]:
    stream = sensor.stream()
    require(isinstance(stream, Closes), "stream must be a generator, so that it can be closed")
    blocks: list[Block] = []
    deadline, last = time.monotonic() + limit - _PATIENCE_S, math.inf
    try:
        for chunk in stream:
            now = time.monotonic()
            require(now - last < _LONGEST_PAUSE_S, f"it yielded nothing for {now - last:.1f} s")
            block = check_chunk(chunk, blocks[0] if blocks else None)
            if block.samples.size:
                blocks.append(block)
            if blocks:
                last = now
            if len(blocks) == _CHUNKS or now > deadline:
                break
    except BadChunk as problem:
        raise ContractError(f"it {problem}") from None
    finally:
        stream.close()
    require(blocks, "it delivered no samples")
    return blocks


def output_checks(step: Step) -> Checks:
    """These connect, but never pass on an accept: it might open a real door."""

    def session() -> None:
        with step.plugin.connect() as act:
            act(Decision("reject", "check", "no match", 0.1, 0.5, 3.0))
            act(Decision("retry", "check", "no contact"))
            act(Decision("refused", None, "unknown"))

    def closes() -> None:
        with leaving_nothing_open():
            within(_PATIENCE_S, session)

    yield "takes decisions that open nothing", partial(within, _PATIENCE_S, session)
    yield "releases the device, and connects again", closes


def command_checks(command: object) -> Checks:
    """The command is asked for its help, and is not run."""

    def has_help() -> None:
        if not isinstance(command, click.Command):
            raise ContractError(f"it is a {type(command).__name__}, not a click.Command")
        require(command.help, "it has no docstring for --help to show")
        require(CliRunner().invoke(command, ["--help"]).exit_code == 0, "--help fails")

    yield "is a Click command with help", has_help


def assert_conforms(plugin: object, kind: Kind, *, examples: Sequence[Any] = ()) -> None:
    """Raise `AssertionError`, naming every problem, unless `plugin` keeps the contract of `kind`.

    `plugin` is an instance with its options set. `examples` are Signals for a step or a matcher
    (two of one person, then one of another), in place of the kit's own, or a reader's files.
    A sensor or an output is connected to, but an output is never given an accept. An unknown
    `kind` is an `InputError`.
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
        return _run(command_checks(factory))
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
    if kind == "output":
        return _not_run(results, "it could work a door")
    if missing:
        return _not_run(results, f"it needs {' and '.join(missing)}")
    if kind == "sensor" and not options and _finds_no_device(provided):
        return _not_run(results, "it needs a device")
    with blamed_on(name):
        plugin = build(factory, options, name, from_text=True)
    return results + _run(_behaviour(Step(name, kind, plugin), ()))


def _not_run(results: Results, why: str) -> Results:
    return [(f"{check} (not run: {why})", problem) for check, problem in results]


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
            return step_checks(step, examples)
        case "matcher":
            return matcher_checks(step, examples)
        case "reader":
            return reader_checks(step, [Path(example) for example in examples])
        case "sensor":
            return sensor_checks(step)
        case "output":
            return output_checks(step)
        case "command":
            return command_checks(step.plugin)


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
