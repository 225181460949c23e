"""Stretches where the electrodes or the amplifier gave no signal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from authcore import Findings, Retry, Signal, Span
from authcore_artifacts.rails import Rails
from authcore_artifacts.runs import (
    FloatArray,
    IntArray,
    at_least,
    mask_of,
    merged,
    runs_of,
    spans_of,
    widened,
)

Seconds = Annotated[float, Meta(gt=0, le=3600)]

# Filters leave rounding error on a constant; a 24-bit converter's step is far above this.
_ROUNDING = 1e-11
_COARSE_STEPS = 32


def flat_runs(samples: FloatArray, length: float) -> IntArray:
    """Where the value stays the same for `length` samples or more.

    A signal that spans only a few steps of its converter may rest on one for a whole heartbeat,
    so there it takes twice as long.
    """
    steps = np.abs(samples[1:] - samples[:-1])
    still = steps <= _ROUNDING * np.abs(samples).max()
    runs = runs_of(still)
    runs[:, 1] += 1
    runs = at_least(runs, min(length, len(samples)))
    if len(runs) and not still.all() and 2 < np.ptp(samples) / steps[~still].min() < _COARSE_STEPS:
        return at_least(runs, 2 * length)
    return runs


@dataclass(frozen=True)
class Contact:
    """Leave out flat and clipped stretches. It belongs first, before any filter blurs them.

    A coarse converter holds one value between beats, and a high gain clips each R peak; the
    default lengths are above both. Such peaks are only counted, in the note "contact", for a later
    step to judge. `pad_s` is for the amplifier to settle. One dead channel among live ones leaves
    nothing out.
    """

    flat_s: Seconds = 1.0
    clipped_s: Seconds = 0.15
    pad_s: Annotated[float, Meta(ge=0, le=60)] = 0.1

    def __call__(self, signal: Signal) -> list[Span] | Findings:
        rate, count = signal.rate_hz, signal.samples.shape[1]
        flat, rails, length = [], [], self.clipped_s * rate
        for row in signal.samples:
            still = flat_runs(row, self.flat_s * rate)
            if not len(at_least(still, count)):
                flat.append(still)
                rails.append(Rails(row, rate))
        if not flat:
            whole = Span(0, signal.seconds, "flat")
            raise Retry(
                "no contact",
                "the signal is flat; touch the electrodes and check the leads",
                signal=signal.replace(rejected=(*signal.rejected, whole)),
            )
        clipped = [each.stays(length) for each in rails]
        # Among several channels, one over a strong muscle may well reach its rails like this.
        if len(rails) == 1:
            clipped += [at_least(rails[0].swings(), length), rails[0].noisy_stays(length)]
        spans = self._spans(signal, flat, clipped)
        if (cut := min(each.cut_peaks() for each in rails)) > 1:
            return Findings(spans, {"contact": {"clipped_peaks": cut}})
        return spans

    def _spans(self, signal: Signal, flat: list[IntArray], clipped: list[IntArray]) -> list[Span]:
        if not any(len(runs) for runs in flat + clipped):
            return []
        rate, count = signal.rate_hz, signal.samples.shape[1]
        spans = []
        free = signal.usable
        for reason, found in (("flat", flat), ("clipped", clipped)):
            fresh = runs_of(mask_of(merged(np.concatenate(found)), count) & free)
            runs = widened(fresh, round(self.pad_s * rate), count)
            spans += spans_of(runs, rate, reason)
            free &= ~mask_of(runs, count)
        return spans
