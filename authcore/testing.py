"""The conformance kit, for a plugin's own tests. It needs no test framework."""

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
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

import click
import numpy as np
from click.testing import CliRunner

from authcore.channel_names import select_channels
from authcore.decision import Decision
from authcore.errors import AuthcoreError, InputError, Refused, Retry, SensorError
from authcore.hookspecs import Discovers, Live, ReadRequest, Simulated, has_part
from authcore.options import build, required_options, suggest
from authcore.recognition import pipeline
from authcore.recognition.profile import (
    EnrollmentRules,
    Profile,
    Step,
    builtin_profiles,
    load_profile,
)
from authcore.recognition.recognizer import Recognizer
from authcore.registry import KINDS, Kind, Provided, blamed_on
from authcore.sensing.assembler import Block, check_chunk
from authcore.sensing.capture import Capture
from authcore.signal import FloatArray, Signal, Span

__all__ = ["assert_conforms", "example_signal"]

_WIND_DOWN_S = 2.0
_LOOKS_S = (3.0, 5.0)
_TIMEOUT_S = 10.0
_CHUNKS = 5
_LONGEST_PAUSE_S = 1.5  # The contract says half a second; the rest is for a busy machine.
_METHODS: Mapping[Kind, tuple[str, ...]] = {
    "preprocessor": ("__call__",),
    "rejector": ("__call__",),
    "matcher": ("extract", "embed", "compare"),
    "reader": ("__call__", "suffixes"),
    "sensor": ("stream",),
    "output": ("connect",),
}
_DAMAGED_FILES = {
    "random bytes": random.Random(0).randbytes(4096),
    "a file of zeros": bytes(4096),
    "one byte": b"1",
    "blank lines": b"\n\n",
    "words": b"not a recording\nat all\n",
    "NaN and infinity": b"nan\ninf\n",
}
_RATE_HZ = 250.0
_MODALITIES = ("ecg", "eeg", "emg")
# P, Q, R, S and T: seconds from the R peak, height in mV, and width in seconds.
_BEAT = np.array(
    [
        (-0.16, 0.1, 0.02),
        (-0.026, -0.1, 0.008),
        (0, 1, 0.01),
        (0.03, -0.25, 0.01),
        (0.25, 0.3, 0.045),
    ]
)
_PULSE = np.array([(0.32, 1, 0.07), (0.56, 0.35, 0.09)])
_HEART_CHANNELS = ("I", "II", "PPG")


def example_signal(
    modality: str = "ecg",
    *,
    person: int = 0,
    take: int = 0,
    seconds: float = 12.0,
    channels: Sequence[str] = ("ECG",),
) -> Signal:
    """A synthetic signal at 250 Hz.

    Args:
        modality: "ecg", "eeg" or "emg".
        person: Takes of one person resemble each other.
        take: Which of that person's recordings.
        seconds: The length.
        channels: For an ECG, any of "ECG", "I", "II" and "PPG".

    Raises:
        InputError: There is no example of that modality or channel.
    """
    if modality not in _MODALITIES:
        raise InputError(f"There is no example of {modality}; choose from ecg, eeg and emg.")
    body, day = np.random.default_rng([person, 0]), np.random.default_rng([person, take + 1])
    times = np.arange(round(seconds * _RATE_HZ)) / _RATE_HZ
    if modality == "ecg":
        rows = select_channels(_HEART_CHANNELS, channels, source="The example")
        return Signal(_heart(times, body, day)[rows], _RATE_HZ, tuple(channels), "mV")
    if modality == "eeg":
        return Signal(_eeg(times, body, day), _RATE_HZ, ("Fp1", "Fp2", "O1", "O2"), "uV")
    return Signal(_emg(times, body, day), _RATE_HZ, unit="uV")


def _heart(times: FloatArray, body: np.random.Generator, day: np.random.Generator) -> FloatArray:
    """A row for each of `_HEART_CHANNELS`."""
    lead_i = _BEAT * (1 + body.uniform(-1, 1, _BEAT.shape) * (0.2, 0.6, 0.3))
    lead_ii = lead_i * (1 + body.uniform(-1, 1, _BEAT.shape) * (0.2, 0.8, 0.3))
    noise = day.normal(0, 0.01, len(times)) + 0.05 * np.sin(1.5 * times)
    intervals = day.normal(0.85, 0.03, round(len(times) / _RATE_HZ * 1.5) + 1)
    rows = np.vstack([noise, day.normal(0, 0.01, (2, len(times)))])
    for row, waves in zip(rows, (lead_i, lead_ii, _PULSE), strict=True):
        for peak, (centre, height, width) in itertools.product(np.cumsum(intervals) - 0.4, waves):
            row += height * np.exp(-0.5 * ((times - peak - centre) / width) ** 2)
    return rows


def _eeg(times: FloatArray, body: np.random.Generator, day: np.random.Generator) -> FloatArray:
    hertz = np.fft.rfftfreq(len(times), 1 / _RATE_HZ)
    alpha = body.uniform(0.2, 1.5, (4, 1)) * np.exp(-((hertz - body.uniform(8, 12)) ** 2))
    shape = alpha + (1 + hertz) ** -body.uniform(0.6, 1.1, (4, 1))
    return 80 * np.fft.irfft(np.fft.rfft(day.normal(size=(4, len(times)))) * shape, len(times))


def _emg(times: FloatArray, body: np.random.Generator, day: np.random.Generator) -> FloatArray:
    hertz = np.fft.rfftfreq(len(times), 1 / _RATE_HZ)
    shape = np.exp(-(((hertz - body.uniform(45, 75, (4, 1))) / 40) ** 2))
    muscles = np.fft.irfft(np.fft.rfft(day.laplace(size=(4, len(times)))) * shape, len(times))
    effort = (times % 4 > 1.5) * (1 + 0.3 * np.sin(5 * times))
    crosstalk = np.diag(body.uniform(20, 100, 4)) + body.uniform(0, 25, (4, 4))
    return np.asarray(crosstalk @ muscles * effort + day.normal(0, 2, muscles.shape))


def example_sets(plugin: object) -> Iterator[Sequence[Signal]]:
    """Sets of comparable signals: raw, then as each built-in profile would hand them to `plugin`.

    A set is two takes of one person, of different lengths, and one take of another.
    """

    def takes(modality: str, channels: Sequence[str] = ()) -> list[Signal]:
        example = partial(example_signal, modality, channels=channels or ("ECG",))
        return [example(), example(take=1, seconds=9), example(person=1)]

    yield from map(takes, _MODALITIES)
    profiles = [load_profile(name) for name in builtin_profiles()]
    profiles.append(dataclasses.replace(load_profile("ecg"), channels=("ECG", "PPG")))
    for profile in profiles:
        earlier = itertools.takewhile(lambda s: type(s.plugin) is not type(plugin), profile.steps)
        steps = list(earlier)
        with contextlib.suppress(AuthcoreError):  # It may find nothing in made-up signals.
            signals = takes(profile.modality, profile.channels)
            yield [pipeline.run(profile.select(signal), steps) for signal in signals]


def odd_signals(like: Signal) -> dict[str, Signal]:
    """What a faulty or unusual sensor makes of `like`. NaN is bridged, as in the engine."""
    samples, rate_hz = like.samples, like.rate_hz
    bare = Signal(samples, rate_hz, like.channels, like.unit)
    holed = samples.copy()
    holed[:, len(holed[0]) // 3 : len(holed[0]) // 2] = np.nan
    odd = {
        "a flat signal": bare.replace(samples=np.full_like(samples, 512)),
        "a signal of zeros": bare.replace(samples=np.zeros_like(samples)),
        "two samples": bare.replace(samples=samples[:, :2]),
        "half a second": bare.crop(0, 0.5),
        "a signal in volts": bare.replace(samples=samples * 1e-6),
        "converter counts": bare.replace(samples=np.round(samples * 1e4) + 2**23),
        "a low rate": bare.replace(samples=samples[:, ::5], rate_hz=rate_hz / 5),
        "three channels": Signal(np.tile(samples[0], (3, 1)), rate_hz),
        "a gap": bare.replace(samples=holed),
        "nothing but NaN": bare.replace(samples=np.full_like(samples, np.nan)),
        "no contact": like.replace(rejected=[Span(0, like.seconds, "no contact")]),
    }
    return {name: pipeline.bridge_gaps(signal) for name, signal in odd.items()}


class Report(list[tuple[str, str | None]]):
    """Each check's name, and its problem or None."""

    @contextlib.contextmanager
    def check(self, name: str) -> Iterator[None]:
        """Run the block as one check, which passes unless it raises."""
        try:
            yield
        except (Exception, SystemExit) as error:
            self.append((name, describe(error)))
        else:
            self.append((name, None))

    @property
    def last_failed(self) -> bool:
        return self[-1][1] is not None


def require(condition: object, problem: str) -> None:
    """Like `assert`, but also under `python -O`."""
    if not condition:
        raise AssertionError(problem)


def describe(error: BaseException) -> str:
    """A failure in one line, without the advice that is meant for a plugin's users."""
    if isinstance(error, AssertionError) and str(error):
        return str(error)
    error = error.__cause__ or error
    return f"{type(error).__name__}: {error}".removesuffix("; report this to its author.")


def declines(action: Callable[[], object], given: str) -> bool:
    """Whether `action` turns its input down in a proper way. A crash fails the check."""
    try:
        action()
    except (Retry, Refused, InputError):
        return True
    except Exception as error:
        raise AssertionError(f"on {given}: {describe(error)}") from error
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


def within(seconds: float, action: Callable[[], object]) -> None:
    """Run `action` on a thread, as the engine would, and fail if it takes too long."""
    # Unlike an executor's, a pool's thread does not hold up the program's exit.
    with ThreadPool(1) as pool:
        result = pool.apply_async(action)
        result.wait(seconds)
        require(result.ready(), f"it blocked for more than {seconds:g} s")
        result.get()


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


def _check_signals(
    report: Report, step: Step, run: Callable[[Signal], object], examples: Sequence[Signal]
) -> list[Sequence[Signal]]:
    """Check a step or a matcher, and return the sets of examples that it accepts."""
    sets: list[Sequence[Signal]] = []
    with report.check("returns finite values of the right shape"):
        given = [[pipeline.bridge_gaps(signal) for signal in examples]]
        for signals in given if examples else example_sets(step.plugin):
            if not any(declines(partial(run, signal), "an ordinary signal") for signal in signals):
                sets.append(signals)
        require(sets, "it declined every example; pass your own to assert_conforms")
    if report.last_failed:
        return []
    first, *others = sets[0]
    with report.check("survives flat, short and missing signals"):
        for name, signal in odd_signals(first).items():
            declines(partial(run, signal), name)
    with report.check("leaves its input alone"):
        signal = first.replace(notes={"check": [1]}, prior={"check": [1]})
        before = snapshot(signal)
        run(signal)
        require(snapshot(signal) == before, "it changed the signal that it was given")
    with report.check("is deterministic, and keeps no state"):
        before = snapshot(run(first))
        require(snapshot(run(first)) == before, "the same signal gave two results")
        for signal in [*others, *(first.crop(0, seconds) for seconds in _LOOKS_S)]:
            declines(partial(run, signal), "the start of a signal")
        problem = "its result depends on the signals before, but the engine reruns it at each look"
        require(snapshot(run(first)) == before, problem)
    return sets


def _check_matcher(report: Report, step: Step, examples: Sequence[Signal]) -> None:
    """`examples`, if given, start with two takes of one person and one of another."""
    profile = Profile(step.name, Path(), "", "", _LOOKS_S, (), step, EnrollmentRules())
    recognizer = Recognizer(profile)
    sets = _check_signals(report, step, recognizer.sample, examples)
    if not sets:
        return
    with report.check("embeds to one length"):
        for signals in sets:
            lengths = {len(recognizer.sample(signal).embedding) for signal in signals}
            require(len(lengths) == 1, f"one kind of signal gave embeddings of lengths {lengths}")
    if report.last_failed:
        return
    signal = sets[0][0]
    references = np.stack([recognizer.sample(each).embedding for each in sets[0]])
    with report.check("scores each row on its own"):
        together = recognizer.compare(references[0], references)
        apart = [recognizer.compare(references[0], row[None])[0] for row in references]
        same = np.allclose(together, apart, atol=1e-4 * float(np.abs(together).max()))
        require(same, "a score depends on who else is enrolled")
        best = len(together) < 3 or together[0] > together[2]
        require(best, "a recording scores no higher against itself than against another person")
    with report.check("leaves features and embeddings alone"):
        features = {name: array.copy() for name, array in recognizer.extract(signal).items()}
        probe = references[0].copy()
        before = snapshot([features, probe, references])
        recognizer.truncated_probe_embeddings(features)
        recognizer.compare(probe, references)
        require(snapshot([features, probe, references]) == before, "it changed one in place")
        recognizer.embed(features)
        require(snapshot([features, probe, references]) == before, "it changed features in place")
    with report.check("has sound optional methods"):
        shortened = recognizer.truncated_probe_embeddings(recognizer.extract(signal))
        derived = [recognizer.combine(list(references[:2])), *shortened]
        same = set(map(len, derived)) == {references.shape[1]}
        require(same, "combine or shorten changes the length of the embedding")
        if recognizer.guards_replay:
            own = recognizer.fingerprint(signal)
            require(not recognizer.is_replay(own, []), "a recording is a replay with no history")
            require(recognizer.is_replay(own, [own]), "a recording is no replay of itself")


def _check_reader(report: Report, reader: Any, examples: Sequence[Path]) -> None:
    """`examples` are good files. They are also cut short, to stand for damaged ones."""

    def read(path: Path, rate_hz: float | None = None) -> Signal:
        signal: Signal = reader(ReadRequest(path, rate_hz))
        require(isinstance(signal, Signal), f"it returned {type(signal).__name__}, not a Signal")
        return signal

    def read_damaged() -> None:
        contents = dict(_DAMAGED_FILES)
        for example in examples:
            whole = example.read_bytes()
            contents[f"half of {example.name}"] = whole[: len(whole) // 2]
        with tempfile.TemporaryDirectory() as folder:
            for suffix, (name, content) in itertools.product(reader.suffixes, contents.items()):
                path = Path(folder, "damaged" + suffix.replace("*", ".txt"))
                path.write_bytes(content)
                declines(partial(read, path), name)
                require(path.read_bytes() == content, "it changed the file")

    with report.check("names its suffixes"):
        problem = 'suffixes must be a tuple of lower-case endings, such as (".edf",)'
        require(isinstance(reader.suffixes, tuple) and reader.suffixes, problem)
        for suffix in reader.suffixes:
            require(suffix == "*" or (suffix.startswith(".") and suffix == suffix.lower()), problem)
    if report.last_failed:
        return
    with report.check("refuses damaged files with an InputError"):
        read_damaged()
    for path in examples:
        with report.check(f"reads {path.name}"):
            require(snapshot(read(path)) == snapshot(read(path)), "two readings differ")
            require(read(path, 123.0).rate_hz == 123.0, "it ignores request.rate_hz")
    with report.check("closes its files"), leaving_nothing_open():
        read_damaged()
        for path in examples:
            read(path)


def _check_sensor(report: Report, step: Step) -> None:
    """This connects to the device, three times."""
    sensor = step.plugin
    with report.check("says whether it is live or simulated"):
        live = has_part(sensor, Live) and sensor.live
        simulated = has_part(sensor, Simulated) and sensor.simulated
        require(isinstance(live, bool) and isinstance(simulated, bool), "they must be booleans")
        require(not (live and simulated), "a simulated sensor cannot be live")
    with report.check("yields consecutive chunks of one shape and rate, twice a second"):
        connect_s = Capture(step).connect_s
        connect = partial(within, connect_s + _TIMEOUT_S, partial(_check_stream, sensor, connect_s))
        connect()
    if report.last_failed:
        return
    with report.check("releases the device, and connects again"), leaving_nothing_open():
        connect()
    with report.check("gives the engine a signal"), Capture(step) as capture:
        require(capture.until(1.0).seconds, "it ended with no samples")


def _check_stream(sensor: Any, connect_s: float) -> None:
    stream = sensor.stream()
    require(isinstance(stream, Generator), "stream must be a generator, so that it can be closed")
    blocks: list[Block] = []
    deadline, last = time.monotonic() + connect_s, math.inf
    with contextlib.closing(stream):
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
    require(blocks, "it delivered no samples")
    stamped = [block.timestamps for block in blocks if block.timestamps is not None]
    require(len(stamped) in (0, len(blocks)), "only some chunks have timestamps")
    for earlier, later in itertools.pairwise(stamped):
        require(later[0] > earlier[-1], "a chunk's timestamps overlap those before it")


def _check_output(report: Report, output: Any) -> None:
    """This connects, but never passes on an accept: it might open a real door."""

    def session() -> None:
        with output.connect() as act:
            act(Decision("reject", "check", "no match", 0.1, 0.5, 3.0))
            act(Decision("retry", "check", "no contact"))
            act(Decision("refused", None, "unknown"))

    with report.check("takes decisions that open nothing"):
        within(_TIMEOUT_S, session)
    with report.check("releases the device, and connects again"), leaving_nothing_open():
        within(_TIMEOUT_S, session)


def _check_declaration(factory: Any, kind: Kind) -> Report:
    report = Report()
    if kind == "command":
        with report.check("is a Click command with help"):
            is_command = isinstance(factory, click.Command)
            require(is_command, f"it is a {type(factory).__name__}, not a click.Command")
            require(factory.help, "it has no docstring for --help to show")
            require(CliRunner().invoke(factory, ["--help"]).exit_code == 0, "--help fails")
        return report
    with report.check(f"is declared as a documented, frozen {kind}"):
        params = inspect.getattr_static(factory, "__dataclass_params__", None)
        require(params and params.frozen, "it must be a @dataclass(frozen=True) of its options")
        typing.get_type_hints(factory)
        # A dataclass with no docstring is given its signature as one.
        written = not (inspect.getdoc(factory) or "").startswith(f"{factory.__name__}(")
        require(written, "it has no docstring for `plugins list` to show")
        absent = [method for method in _METHODS[kind] if method not in dir(factory)]
        require(not absent, f"it has no {' or '.join(absent)}")
    return report


def _check_behaviour(report: Report, step: Step, examples: Sequence[Any]) -> None:
    match step.kind:
        case "preprocessor" | "rejector":  # The pipeline itself holds a step to its contract.
            _check_signals(report, step, partial(pipeline.apply, step), examples)
        case "matcher":
            _check_matcher(report, step, examples)
        case "reader":
            _check_reader(report, step.plugin, [Path(example) for example in examples])
        case "sensor":
            _check_sensor(report, step)
        case "output":
            _check_output(report, step.plugin)


def assert_conforms(plugin: object, kind: Kind, *, examples: Sequence[Any] = ()) -> None:
    """Raise `AssertionError`, naming every problem, unless `plugin` keeps the contract of `kind`.

    `plugin` is an instance with its options set. `examples` are Signals for a step or a matcher
    (two of one person, then one of another), in place of the kit's own, or a reader's files.
    A sensor or an output is connected to, but an output is never given an accept. An unknown
    `kind` is an `InputError`.
    """
    if kind not in KINDS:
        raise InputError(f"There is no kind of plugin named {kind}; {suggest(kind, KINDS)}")
    step = Step(type(plugin).__name__, kind, plugin)
    report = _check_declaration(plugin if kind == "command" else type(plugin), kind)
    if not report.last_failed:
        _check_behaviour(report, step, examples)
    problems = [f"- {name}: {problem}" for name, problem in report if problem]
    if problems:
        raise AssertionError("\n".join([f"{step.name} fails these checks:", *problems]))


def check_provided(provided: Provided, options: Mapping[str, Any]) -> Report:
    """Each check's name, and its problem or None. Options that do not fit are an `InputError`.

    An output is never connected to, and nor is a plugin that lacks a required option, or a
    live sensor that finds no device. Then only its declaration is checked, and the names of those
    checks say so.
    """
    name, kind, factory = provided.name, provided.kind, provided.factory
    report = _check_declaration(factory, kind)
    if kind == "command" or report.last_failed:
        return report
    why_not = _why_not_run(provided, options)
    if why_not:
        return Report((f"{check} (not run: {why_not})", problem) for check, problem in report)
    with blamed_on(name):
        plugin = build(factory, options, name, from_text=True)
    _check_behaviour(report, Step(name, kind, plugin), ())
    return report


def _why_not_run(provided: Provided, options: Mapping[str, Any]) -> str | None:
    factory: object = provided.factory
    missing = sorted(required_options(factory) - options.keys())
    if provided.kind == "output":
        return "it could work a door"
    if missing:
        return f"it needs {' and '.join(missing)}"
    live = has_part(factory, Live) and factory.live is True
    if options or not live or not has_part(factory, Discovers):
        return None
    # An error means that its library is not installed, or that its radio is off.
    with contextlib.suppress(InputError, SensorError), blamed_on(provided.name):
        if list(factory.discover()):
            return None
    return "it needs a device"
