"""The one loop of looks, which verifying, identifying, `evaluate` and calibration share."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from authcore.decision import SourceKind
from authcore.errors import Retry
from authcore.hookspecs import Live, Simulated, has_part
from authcore.recognition.recognizer import Recognizer, Sample
from authcore.signal import Signal

_LAST_MOMENT_S = 0.5
LATEST_START_S = 600.0
"""How far into a file its signal is sought. A sensor gets as long as the profile's last look."""


class Source(Protocol):
    """A signal that may still be growing. It may also be `Live`, `Simulated` or `HasWarnings`."""

    def until(self, seconds: float) -> Signal:
        """Wait for the first `seconds` of signal. Less comes back only if the source has ended."""

    def so_far(self) -> Signal:
        """All the signal that there is, without waiting."""


class HasWarnings(Protocol):
    """A source or signal with sentences for the user, such as that its rate was corrected."""

    warnings: Sequence[str]


@dataclass(frozen=True)
class Recording:
    """A file, as a sensor that has already finished."""

    signal: Signal

    def until(self, seconds: float) -> Signal:
        return self.signal.crop(0, seconds)

    def so_far(self) -> Signal:
        return self.signal


def kind_of(source: Source) -> SourceKind:
    """Where a signal comes from. A sensor that does not say that it is live is a replay."""
    if isinstance(source, Recording):
        return "file"
    if has_part(source, Simulated) and source.simulated:
        return "simulated"
    if has_part(source, Live) and source.live is True:
        return "live"
    return "replay"


def warnings_of(source: Source) -> list[str]:
    """What a person should know about where a signal came from."""
    warnings = ["The signal is simulated."] if kind_of(source) == "simulated" else []
    origin: object = source.signal if isinstance(source, Recording) else source
    if has_part(origin, HasWarnings):
        warnings += origin.warnings
    return warnings


@dataclass(frozen=True)
class Look:
    """One look's result, for a screen: a score, or why the signal is unusable so far."""

    seconds: float
    threshold: float
    score: float | None
    retry: Retry | None


OnLook = Callable[[Look], None]


@dataclass(frozen=True)
class Observation:
    """The signal from `start` to `end`, in seconds: its `sample`, or why it is unusable."""

    start: float
    end: float
    sample: Sample | None
    retry: Retry | None


def observe(
    recognizer: Recognizer,
    source: Source,
    limit: float | None = None,
    prior: Mapping[str, Any] | None = None,
) -> Iterator[Observation]:
    """Run the steps at each of the profile's looks, within the source's first `limit` seconds.

    Looks start where the signal does: until one is usable, each length is also tried from later
    starts, and those that fail pass unreported. So there are never more samples than the profile
    has looks. Where the source ends early, its end stands for the next look. A file's last look
    is longer by the gaps in it.
    """
    lengths = recognizer.profile.looks_s
    latest = LATEST_START_S if isinstance(source, Recording) else lengths[-1]
    ends_at, tried = limit or float("inf"), set()

    def tried_from(start: float, whole: Signal) -> Observation:
        try:
            sample = recognizer.sample(whole.crop(start, whole.seconds), prior)
        except Retry as retry:
            return Observation(start, whole.seconds, None, retry.with_traceback(None))
        return Observation(start, whole.seconds, sample, None)

    def look(start: float, length: float) -> Observation | None:
        nonlocal ends_at
        whole = source.until(min(start + length, ends_at))
        if start + length - whole.seconds > 1 / whole.rate_hz:
            ends_at = min(ends_at, whole.seconds)
        if (start, whole.seconds) in tried:
            return None
        tried.add((start, whole.seconds))
        return tried_from(start, whole)

    def lasts(start: float, length: float) -> bool:
        """Check the next window too, since among many windows of noise one passes by chance."""
        if start + length >= ends_at - _LAST_MOMENT_S:
            return True
        whole = source.until(min(start + 1.5 * length, ends_at))
        return tried_from(whole.seconds - length, whole).sample is not None

    miswired = 0
    for _, length, start in _windows(lengths, latest):
        if start and start + length / 2 >= ends_at:
            continue
        seen = look(start, length)
        # Stop searching at an unfit sensor too, or it would get more chances to pass.
        found = seen and (seen.sample or (seen.retry and seen.retry.unfit_sensor))
        if seen and seen.sample and start and not lasts(start, length):
            continue
        if seen and (found or not start):
            yield seen
            # One short look at a sound pair of leads may seem miswired, so it takes two in a row.
            miswired = miswired + 1 if seen.retry and seen.retry.miswired else 0
            if miswired == 2 and not isinstance(source, Recording):
                return
        if found:
            later = [longer for longer in lengths if longer > length]
            if later and isinstance(source, Recording):
                later[-1] += _missing_s(source.signal.crop(start, start + latest), later[-1])
            yield from filter(None, (look(start, longer) for longer in later))
            return


def _missing_s(signal: Signal, seconds: float) -> float:
    """How long the gaps are that interrupt the first `seconds` of recorded signal."""
    recorded = np.isfinite(signal.samples).all(axis=0)
    early = recorded.cumsum() < seconds * signal.rate_hz
    return int(np.count_nonzero(early & ~recorded)) / signal.rate_hz


@functools.cache
def _windows(lengths: tuple[float, ...], latest: float) -> list[tuple[float, float, float]]:
    """The end, length and start of half-overlapping windows of each length, as they complete."""
    windows = []
    for length in lengths:
        starts = np.arange(max(int(2 * latest / length) - 1, 1)) * length / 2
        windows += [(start + length, length, start) for start in starts.tolist()]
    return sorted(windows)
