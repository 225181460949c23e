"""The whole plugin contract: every hook, and the protocol of what each returns.

A plugin is a module named in the entry-point group `authcore`. Each hook that it implements, with
`@authcore.hookimpl`, returns factories by name. A factory is a frozen dataclass whose fields are
its options; they are checked against their annotations when a profile or site file loads, and
`__post_init__` may raise `ValueError` for anything more. The first line of its docstring is shown
by `plugins list`. The fields of a step and a matcher are part of a profile's digest, so changing
one calls for a new calibration.

A threshold holds only for the scores that it was fitted to. When you change the code of a step or
a matcher so that scores change, raise its `scoring_revision: ClassVar[int]` (0 if it has none).
Profiles that use it then need calibrating again, as they do when you change a default. A new option
whose default does what the plugin did before needs neither.

Import heavy libraries inside the function that needs them: the module is imported on every run.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeAlias, runtime_checkable

import pluggy

if TYPE_CHECKING:
    import click
    from numpy.typing import ArrayLike, NDArray

    from authcore.decision import Decision
    from authcore.signal import Signal, Span

hookspec = pluggy.HookspecMarker("authcore")
hookimpl = pluggy.HookimplMarker("authcore")

Features: TypeAlias = "Mapping[str, NDArray[Any]]"
"""Named numeric arrays. They are what a template stores."""


class Preprocessor(Protocol):
    """A step that changes the samples, or attaches events, epochs or notes.

    It is stateless, keeps the length in seconds and the rejected spans, and may raise `Retry`.
    """

    def __call__(self, signal: Signal) -> Signal: ...


@dataclass(frozen=True)
class Findings:
    """What a rejector returns in place of bare spans when it also has notes to keep."""

    spans: Sequence[Span]
    notes: Mapping[str, Any] = field(default_factory=dict)


class Rejector(Protocol):
    """A step that finds spans to leave out. The engine drops the epochs that they overlap."""

    def __call__(self, signal: Signal) -> Sequence[Span] | Findings: ...


class Matcher(Protocol):
    """Turns a signal into something that can be stored and compared.

    A matcher may also have any of these:

    `weights_digest: str`
        Names its trained weights. When it changes, stored features are embedded again, and a
        calibration made for the old weights no longer applies. To let a profile name other
        weights, add an option `weights: Path | None`, and read it with `authcore.read_weights`.
    `combine(embeddings) -> embedding`
        One reference from the rows of a person's embeddings. The default is their mean.
    `directions(embeddings) -> unit rows`
        Rows whose cosines are the likeness. With it, a site also measures distances against its
        own people, and discounts how they change between days. `compare` must then be on the
        scale of minus the logarithm of a distance.
    `shorten(features, seconds) -> features`
        What a probe of that length would have given, so that `calibrate` can use stored features.
    `split(signal) -> Sequence[features]`
        The two sides of an abrupt change in a processed recording, or none. An enrolment is turned
        down unless they match. Without it, the two halves of the recording are compared.
    `sketch(signal) -> bytes` and `is_replay(sketch, history: Sequence[bytes]) -> bool`
        The replay guard: a fingerprint of one recording, and whether it repeats an earlier one.
        It is given the recording before any step, so that a history outlasts a change of profile.
        The history may hold another matcher's sketches, which it passes over.
    """

    def extract(self, signal: Signal) -> Features:
        """What to store, from the signal after the last step. May raise `Retry`."""

    def embed(self, features: Features) -> NDArray[Any]:
        """One vector of a fixed length. The engine keeps it as float32."""

    def compare(self, probe: NDArray[Any], references: NDArray[Any]) -> NDArray[Any]:
        """One score for each row of `references`. Higher is more alike."""


@dataclass(frozen=True)
class ReadRequest:
    """A file to read, with what the user said about it.

    `rate_hz` is from `--rate`, and overrides the file's own. `channel` is from `--channel`; if the
    reader returns several channels regardless, the engine picks it. `modality` is the profile's,
    such as "ecg", for choosing among the channels of a file that holds several kinds.
    `channels` is set in place of `channel` for a `MultichannelReader` only.
    """

    path: Path
    rate_hz: float | None = None
    channel: str | int | None = None
    modality: str | None = None
    channels: tuple[str | int, ...] = ()


class Reader(Protocol):
    """Reads one file format, and raises `InputError` for a file that it cannot read."""

    suffixes: ClassVar[tuple[str, ...]]
    """Lower-case endings such as ".edf". "*" takes every file that no other reader claims."""

    def __call__(self, request: ReadRequest) -> Signal: ...


@runtime_checkable
class MultichannelReader(Protocol):
    """A reader that returns exactly `request.channels`, in order: see `authcore.select_channels`.

    Any other reader is asked for several channels one at a time, as `request.channel`.
    """

    multichannel: ClassVar[bool]


@dataclass(frozen=True, eq=False)
class Chunk:
    """The samples that a sensor has just delivered: 1-D, or (channels, samples). May be empty.

    `rate_hz` is the declared rate; the engine measures the real one. `timestamps` are one time in
    seconds for each sample, on the device's own clock. `lost` counts samples dropped just before
    this chunk. `lead_off` is true for each sample taken with an electrode off. NaN is a missing
    sample.
    """

    samples: ArrayLike
    rate_hz: float
    unit: str = ""
    channels: tuple[str, ...] = ()
    timestamps: ArrayLike | None = None
    lost: int = 0
    lead_off: ArrayLike | None = None


class Sensor(Protocol):
    """A source of chunks. `--sensor NAME:ARG` passes ARG to its first field.

    The engine runs `stream` on a thread of its own, and closes the generator afterwards. A command
    calls it once for each attempt. A kiosk calls a live sensor's at its start, reads it for days,
    and calls it again only after a failure; it calls any other sensor's for each visit. The engine
    owns flushing and timeouts.

    A sensor may also have any of these:

    `live = True`
        It measures a person now, and delivers samples as they are taken. By default only such a
        sensor opens a door.
    `simulated = True`
        It is labelled so wherever it is used, and is never live.
    `worn = True`
        It stays on the body, so its signal does not show that the wearer means to be let in.
    `connect_s: float`
        How long its first sample may take. The default is 5.
    `silence_s: float`
        How long it may then go without one, as while it reconnects by itself. The default is 3.
    a field `rate_hz`
        Is given `--rate`.
    a field `modality`
        Is given the profile's, such as "ecg".
    a field `channel`
        Is given `--channel`. Without the field, the engine picks that channel from the chunks.
        Without `--channel`, it picks by their names, as for a file.
    a static `discover() -> Iterable[str]`
        The ARG of each device in reach, for `doctor` and the console. It connects to none, prints
        nothing, and returns within seconds: at once where there is nothing to search with.
    """

    def stream(self) -> Iterator[Chunk]:
        """Connect, then yield a chunk at least twice a second, an empty one if nothing came.

        Raise `SensorError` on a failure, and release the device in a `finally` or `with` block.
        Returning ends the recording, which for a live sensor is a failure.
        """


class Output(Protocol):
    """Acts on a decision, for example by opening a door.

    One that can tell people may also have a method `send_alert(alert: Alert)`, which must never
    open a door. It is called on a thread of its own, whether or not the output is connected.
    """

    def connect(self) -> AbstractContextManager[Callable[[Decision], None]]:
        """Hold the device or connection, and give a function that acts on one decision.

        The engine enters this once, calls the function on the output's own thread, and reconnects
        after the function has raised. `Refused` is the exception: it says that this one decision
        cannot be acted on, and that the connection is sound. Leaving the context
        must leave the door locked.

        The function may have a method `check()`, which a kiosk calls every two seconds between
        decisions. It raises if a decision would not get through now, and the kiosk and `doctor`
        show why. As above, any error but `Refused` makes the engine reconnect.
        """


@hookspec
def authcore_preprocessors() -> Mapping[str, Callable[..., Preprocessor]]:
    """Steps for a profile's `[[steps]]` that turn a Signal into a Signal."""
    raise NotImplementedError


@hookspec
def authcore_rejectors() -> Mapping[str, Callable[..., Rejector]]:
    """Steps for a profile's `[[steps]]` that find spans to leave out."""
    raise NotImplementedError


@hookspec
def authcore_matchers() -> Mapping[str, Callable[..., Matcher]]:
    """Matchers for a profile's `[matcher]`."""
    raise NotImplementedError


@hookspec
def authcore_readers() -> Mapping[str, Callable[..., Reader]]:
    """File readers. They take no options."""
    raise NotImplementedError


@hookspec
def authcore_sensors() -> Mapping[str, Callable[..., Sensor]]:
    """Sensors for `--sensor` and the site file's `[sensor]`."""
    raise NotImplementedError


@hookspec
def authcore_outputs() -> Mapping[str, Callable[..., Output]]:
    """Outputs for the site file's `[[outputs]]`."""
    raise NotImplementedError


@hookspec
def authcore_commands() -> Mapping[str, click.Command]:
    """Subcommands of `authcore`. One may raise any `AuthcoreError` to exit with its code."""
    raise NotImplementedError
