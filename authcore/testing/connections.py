"""Checks for what connects authcore to the outside: readers, sensors, outputs and commands."""

from __future__ import annotations

import itertools
import math
import random
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.testing import CliRunner

from authcore.decision import Decision
from authcore.hookspecs import Live, ReadRequest, Simulated
from authcore.recognition.profile import Step
from authcore.sensing.buffer import BadChunk, Block, check_chunk
from authcore.sensing.capture import Capture, Closes, SensorTraits
from authcore.signal import Signal
from authcore.testing.checks import (
    Breach,
    Checks,
    declines,
    leaving_nothing_open,
    require,
    snapshot,
    within,
)

_PATIENCE_S = 10.0
_CHUNKS = 5
_LONGEST_PAUSE_S = 1.5  # The contract says half a second; the rest is for a busy machine.


def reader_checks(step: Step, examples: Sequence[Path]) -> Checks:
    """`examples` are good files. They are also cut short, to stand for damaged ones."""
    reader = step.plugin

    def read(path: Path, rate_hz: float | None = None) -> Signal:
        signal = reader(ReadRequest(path, rate_hz))
        if not isinstance(signal, Signal):
            raise Breach(f"it returned {type(signal).__name__}, not a Signal")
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
            block = check_chunk(chunk, blocks[0].layout if blocks else None)
            blocks += [block] if block.samples.size else []
            last = now if blocks else last
            if len(blocks) == _CHUNKS or now > deadline:
                break
    except BadChunk as problem:
        raise Breach(f"it {problem}") from None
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
            raise Breach(f"it is a {type(command).__name__}, not a click.Command")
        require(command.help, "it has no docstring for --help to show")
        require(CliRunner().invoke(command, ["--help"]).exit_code == 0, "--help fails")

    yield "is a Click command with help", has_help
