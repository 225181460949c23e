"""Running a profile's steps, and holding each to its contract."""

import dataclasses
import importlib
import json
import math
from collections.abc import Iterator, Sequence

import numpy as np

from authcore.errors import PluginError, Retry
from authcore.hookspecs import Findings
from authcore.recognition.profile import Step
from authcore.registry import blamed_on
from authcore.signal import BoolArray, FloatArray, Signal, Span

INPUT = "input"
_MOST_OUTLIERS = 8
_OUTLIER_RANGES = 3


def load_libraries() -> None:
    """Import what the steps use. It takes a second, which is best spent while signal arrives."""
    for name in ("scipy.signal", "scipy.ndimage", "pywt"):
        importlib.import_module(name)


def stages(signal: Signal, steps: Sequence[Step]) -> Iterator[tuple[str, Signal]]:
    """The signal as it came in, with its gaps bridged, and then after each step."""
    signal = bridge_gaps(signal)
    yield INPUT, signal
    if signal.samples.shape[1] < 2:
        raise Retry("too short", "there are no samples")
    for step in steps:
        signal = apply(step, signal)
        yield step.name, signal


def run(signal: Signal, steps: Sequence[Step]) -> Signal:
    """The signal after the last step. Earlier stages are let go, to bound memory."""
    for _, processed in stages(signal, steps):
        signal = processed
    return signal


def bridge_gaps(signal: Signal) -> Signal:
    """Draw a line through missing and wild samples, so that filters can run, and leave them out."""
    signal = _bridged(signal, ~np.isfinite(signal.samples), "missing")
    wild = _outliers(signal.samples)
    wild[[name in signal.auxiliary for name in signal.channels]] = False
    return _attribute(_bridged(signal, wild, "wild sample"), INPUT)


def _bridged(signal: Signal, holes: BoolArray, reason: str) -> Signal:
    if not holes.any():
        return signal
    samples = np.where(holes, 0.0, signal.samples)
    for row, lost in zip(samples, holes, strict=True):
        if lost.any() and not lost.all():
            row[lost] = np.interp(np.flatnonzero(lost), np.flatnonzero(~lost), row[~lost])
    spans = Span.where(holes.any(axis=0) & signal.usable, signal.rate_hz, reason)
    return signal.replace(samples=samples, rejected=(*signal.rejected, *spans))


def _outliers(samples: FloatArray) -> BoolArray:
    """The few samples, as from a garbled line, that lie far beyond all the others.

    Every filter would ring with them, and every limit that follows the signal's range would fail.
    """
    count = samples.shape[1]
    if count < 20 * _MOST_OUTLIERS:
        return np.zeros(samples.shape, dtype=bool)
    few = _MOST_OUTLIERS + count // 50_000
    ordered = np.sort(samples)
    low, high = ordered[:, few, None], ordered[:, -1 - few, None]
    with np.errstate(over="ignore"):
        reach = np.where(high > low, _OUTLIER_RANGES * (high - low), np.inf)
        return np.asarray((samples < low - reach) | (samples > high + reach))


def apply(step: Step, signal: Signal) -> Signal:
    """One step's result. Raises its `Retry` or `Refused`, or `PluginError` if it misbehaves."""
    # Overflow and the like need no warning: what they produce is caught just below.
    with blamed_on(step.name), np.errstate(all="ignore"):
        try:
            result = step.plugin(signal)
        except Retry as retry:
            retry.signal = _attribute(retry.signal or signal, step.name)
            retry.step = step.name
            raise
        if step.only_refuses:
            problem = "says that it only refuses, but returned findings" if result else None
            result = signal
        else:
            result = _with_findings(signal, result) if step.kind == "rejector" else result
            problem = _contract_problem(signal, result)
        if problem:
            raise PluginError(f"The step {step.name} {problem}; report this to its author.")
        return _attribute(result, step.name)


def _with_findings(signal: Signal, found: Sequence[Span] | Findings) -> Signal:
    """The signal without a rejector's spans, and without the epochs that they overlap."""
    findings = found if isinstance(found, Findings) else Findings(found)
    spans, epochs = tuple(findings.spans), signal.epochs
    if epochs:
        reasons, ends = list(epochs.reasons), epochs.starts + epochs.seconds
        for span in spans:
            for index in np.flatnonzero((epochs.starts < span.end) & (ends > span.start)):
                reasons[index] = reasons[index] or span.reason
        epochs = dataclasses.replace(epochs, reasons=tuple(reasons))
    notes = {**signal.notes, **findings.notes}
    return signal.replace(rejected=signal.rejected + spans, notes=notes, epochs=epochs)


def _contract_problem(before: Signal, after: object) -> str | None:
    if not isinstance(after, Signal):
        return f"returned {type(after).__name__}, not a Signal"
    if abs(after.seconds - before.seconds) > 2 / min(after.rate_hz, before.rate_hz):
        return "changed the length of the recording"
    arrays = [after.samples, *after.events.values()]
    if after.epochs is not None:
        arrays += [after.epochs.samples, after.epochs.starts]
    if not all(np.isfinite(array).all() for array in arrays):
        return "returned NaN or infinity"
    if after.rejected[: len(before.rejected)] != before.rejected:
        return "lost the spans that were already left out (build its result with signal.replace)"
    for span in after.rejected[len(before.rejected) :]:
        if not (math.isfinite(span.end) and 0 <= span.start <= span.end):
            return f"returned a span from {span.start} to {span.end} s"
    if after.notes != before.notes:
        json.dumps(dict(after.notes), allow_nan=False)
    return None


def _attribute(signal: Signal, step: str) -> Signal:
    """Put the name of `step` on the spans that have none."""
    if all(span.step for span in signal.rejected):
        return signal
    spans = [Span(float(s.start), float(s.end), s.reason, s.step or step) for s in signal.rejected]
    return signal.replace(rejected=spans)
