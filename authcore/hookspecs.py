"""The whole plugin contract: every hook, and the protocol of what each returns.

A plugin is a module named in the entry-point group `authcore`. Each hook that it implements, with
`@authcore.hookimpl`, returns factories by name. A factory is a frozen dataclass whose fields are
its options; they are checked against their annotations when a profile or site file loads, and
`__post_init__` may raise `ValueError` for anything more. The first line of its docstring is shown
by `plugins list`. The fields of a step and a matcher are part of a profile's digest, so changing
one calls for a new calibration.

Each kind of plugin has a protocol, which the protocols of its optional parts follow. A plugin has
a part by having its members, and inherits from nothing.

Import heavy libraries inside the function that needs them: the module is imported on every run.
"""

# mypy: disable-error-code="empty-body"

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeAlias, TypeGuard, TypeVar

import pluggy

if TYPE_CHECKING:
    import click
    from numpy.typing import ArrayLike, NDArray

    from authcore.decision import Alert, Decision
    from authcore.signal import Signal, Span

hookspec = pluggy.HookspecMarker("authcore")
hookimpl = pluggy.HookimplMarker("authcore")

Features: TypeAlias = "Mapping[str, NDArray[Any]]"
"""Named numeric arrays. They are what a template stores."""
P = TypeVar("P")


def has_part(plugin: object, part: Callable[..., P]) -> TypeGuard[P]:
    """Whether `plugin` has every member of the protocol `part`.

    From Python 3.12, `isinstance` misses what a wrapper passes on by `__getattr__`, which would
    silently turn off such a matcher's replay guard.
    """
    members = [*vars(part), *part.__annotations__]
    return all(hasattr(plugin, name) for name in members if not name.startswith("_"))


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
    """A step that finds spans to leave out. The engine drops the epochs that they overlap.

    It may raise `Retry`, or `Refused` for a signal that must not be accepted, such as one that
    fails a liveness check. A refusal ends the attempt, and is audited and counted as a failure.
    """

    def __call__(self, signal: Signal) -> Sequence[Span] | Findings: ...


class OnlyRefuses(Protocol):
    """A rejector that raises `Refused` or `Retry`, or else returns nothing.

    It cannot change a score, so adding it to a profile keeps that profile's threshold.
    """

    only_refuses: ClassVar[bool]


class HasRevision(Protocol):
    """A step or matcher whose author raises `scoring_revision` whenever new code changes scores.

    A threshold holds only for the scores that it was fitted to, so profiles that use the plugin
    then need calibrating again, as they do when a default changes. A new option whose default does
    what the plugin did before needs neither.
    """

    scoring_revision: ClassVar[int]


class HasWeights(Protocol):
    """A step or matcher with trained weights.

    To let a profile name other weights, add an option `weights: Path | None`, and read that file
    with `authcore.read_weights`.
    """

    @property
    def weights_digest(self) -> str:
        """When it changes, stored features are embedded again, and old calibrations lapse."""


class Matcher(Protocol):
    """Turns a signal into something that can be stored and compared."""

    def extract(self, signal: Signal) -> Features:
        """What to store, from the signal after the last step. May raise `Retry`."""

    def embed(self, features: Features) -> NDArray[Any]:
        """One vector of a fixed length. The engine keeps it as float32."""

    def compare(self, probe: NDArray[Any], references: NDArray[Any]) -> NDArray[Any]:
        """One score for each row of `references`. Higher is more alike."""


class Combines(Protocol):
    """A matcher with its own way to make one reference of several. The default is their mean."""

    def combine(self, embeddings: NDArray[Any]) -> NDArray[Any]:
        """One embedding from the rows of a person's embeddings."""


class HasCohort(Protocol):
    """A matcher whose embeddings are compared by cosine, and normalized against a cohort.

    Its `compare` then only ranks the candidates of a search. See docs/thresholds.md.
    """

    @property
    def cohort_embeddings(self) -> NDArray[Any]:
        """Unit rows, for a few hundred or more people who will never be enrolled."""


class Shortens(Protocol):
    """A matcher that lets `calibrate` use stored features in place of recordings."""

    def shorten(self, features: Features, seconds: float) -> Features:
        """What a probe of that length would have given."""


class Splits(Protocol):
    """A matcher that can find where a second person took over an enrolment.

    An enrolment is turned down unless its parts match. The default parts are its two halves.
    """

    def split(self, signal: Signal) -> Sequence[Features]:
        """The two sides of an abrupt change in a processed recording, or none."""


class GuardsReplay(Protocol):
    """A matcher that can recognize a recording that it has seen before."""

    def sketch(self, signal: Signal) -> bytes:
        """A fingerprint of the recording before any step, so it outlasts a change of profile."""

    def is_replay(self, sketch: bytes, history: Sequence[bytes]) -> bool:
        """Whether it repeats one in `history`, which may also hold other matchers' fingerprints."""


@dataclass(frozen=True)
class ReadRequest:
    """A file to read, with what the user said about it.

    `rate_hz` is from `--rate`, and overrides the file's own. `channel` is from `--channel`; if the
    reader returns several channels regardless, the engine picks it. `modality` is the profile's,
    such as "ecg", for choosing among the channels of a file that holds several kinds.
    `channels` lists all that are wanted, by `--channel` or by the profile. `channel` is None where
    those are several, and then the reader returns all that the file has, unless it is a
    `Multichannel`.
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


class Multichannel(Protocol):
    """A reader or sensor that picks several channels itself, as by `authcore.select_channels`.

    It gives exactly those, in order. A reader finds them in `request.channels`, and a sensor in its
    `channel` field, as "I,II".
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

    Three fields are filled in by the engine, if the sensor has them: `rate_hz` with `--rate`,
    `modality` with the profile's, and `channel` with `--channel`. Without a `channel` field, the
    engine picks channels from the chunks by their names, as for a file.
    """

    def stream(self) -> Iterator[Chunk]:
        """Connect, then yield a chunk at least twice a second, an empty one if nothing came.

        Raise `SensorError` on a failure, and release the device in a `finally` or `with` block.
        Returning ends the recording, which for a live sensor is a failure.
        """


class Live(Protocol):
    """A sensor that measures a person now, and delivers samples as they are taken.

    By default, only such a sensor opens a door. Like those below, the member may be a property.
    """

    live: bool


class Simulated(Protocol):
    """A sensor that is labelled as simulated wherever it is used, and is never live."""

    simulated: bool


class Worn(Protocol):
    """A sensor on the body, whose signal does not show that the wearer means to be let in."""

    worn: bool


class SlowToConnect(Protocol):
    """A sensor that says how long its first sample may take. The default is 5 s."""

    connect_s: float


class MayFallSilent(Protocol):
    """A sensor that says how long it may then go without a sample. The default is 3 s."""

    silence_s: float


class Discovers(Protocol):
    """A sensor class that can list its devices, for `doctor` and the console."""

    @staticmethod
    def discover() -> Iterable[str]:
        """The ARG of each device in reach.

        It connects to none, prints nothing, and returns within seconds: at once where there is
        nothing to search with.
        """


class Output(Protocol):
    """Acts on a decision, for example by opening a door."""

    def connect(self) -> AbstractContextManager[Callable[[Decision], None]]:
        """Hold the device or connection, and give a function that acts on one decision.

        The engine enters this once, calls the function on the output's own thread, and reconnects
        after the function has raised. `Refused` is the exception: it says that this one decision
        cannot be acted on, and that the connection is sound. Leaving the context
        must leave the door locked.
        """


class Checks(Protocol):
    """The function that an output's `connect` gives, if it can test its connection."""

    def check(self) -> None:
        """Raise if a decision would not get through now. The kiosk and `doctor` show why.

        A kiosk calls it every two seconds between decisions, and reconnects after any error but
        `Refused`.
        """


class SendsAlerts(Protocol):
    """An output that can tell people of an alert."""

    def send_alert(self, alert: Alert) -> None:
        """Must never open a door. It runs on its own thread, even while not connected."""


@hookspec
def authcore_preprocessors() -> Mapping[str, Callable[..., Preprocessor]]:
    """Steps for a profile's `[[steps]]` that turn a Signal into a Signal."""


@hookspec
def authcore_rejectors() -> Mapping[str, Callable[..., Rejector]]:
    """Steps for a profile's `[[steps]]` that find spans to leave out."""


@hookspec
def authcore_matchers() -> Mapping[str, Callable[..., Matcher]]:
    """Matchers for a profile's `[matcher]`."""


@hookspec
def authcore_readers() -> Mapping[str, Callable[..., Reader]]:
    """File readers. They take no options."""


@hookspec
def authcore_sensors() -> Mapping[str, Callable[..., Sensor]]:
    """Sensors for `--sensor` and the site file's `[sensor]`."""


@hookspec
def authcore_outputs() -> Mapping[str, Callable[..., Output]]:
    """Outputs for the site file's `[[outputs]]`."""


@hookspec
def authcore_commands() -> Mapping[str, click.Command]:
    """Subcommands of `authcore`. One may raise any `AuthcoreError` to exit with its code."""
