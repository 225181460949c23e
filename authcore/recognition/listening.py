"""The early decision: look at the signal so far, and stop as soon as the evidence suffices."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from authcore.errors import Retry
from authcore.recognition.recognizer import Recognizer, Sample, Source


@dataclass(frozen=True)
class Look:
    """One look's result, for a screen: a score, or why the signal is unusable so far."""

    seconds: float
    threshold: float
    score: float | None
    retry: Retry | None


OnLook = Callable[[Look], None]


@dataclass
class Heard:
    """What the looks came to. `match` is the sample that reached the threshold, if one did."""

    threshold: float
    seconds: float = 0.0
    best: float | None = None
    usable: bool = False
    retry: Retry | None = None
    match: Sample | None = None


def listen(
    heard: Heard,
    recognizer: Recognizer,
    source: Source,
    *,
    limit: float | None,
    prior: Mapping[str, Any] | None,
    charge: Callable[[], None],
    score: Callable[[Sample], float | None],
    on_look: OnLook | None,
) -> None:
    """Fill in `heard`. `charge` is called once, before the first `score`, and may refuse."""
    for signal in recognizer.looks(source, limit):
        heard.seconds = signal.seconds
        value = retry = None
        try:
            sample = recognizer.sample(signal, prior)
        except Retry as unusable:
            heard.retry = retry = unusable.with_traceback(None)
        else:
            if not heard.usable:
                charge()
                heard.usable = True
            if (value := score(sample)) is not None:
                heard.best = value if heard.best is None else max(heard.best, value)
                heard.match = sample if value >= heard.threshold else None
        if on_look:
            on_look(Look(signal.seconds, heard.threshold, value, retry))
        if heard.match:
            return
