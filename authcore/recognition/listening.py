"""The early decision: look at the signal so far, and stop as soon as the evidence suffices."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from authcore.errors import Retry
from authcore.recognition.looks import Look, OnLook, Source, observe
from authcore.recognition.recognizer import Recognizer, Sample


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
    for seen in observe(recognizer, source, limit, prior):
        heard.seconds, value, retry = seen.end, None, seen.retry
        heard.retry = retry or heard.retry
        if sample := seen.sample:
            if not heard.usable:
                charge()
                heard.usable = True
            if (value := score(sample)) is not None:
                heard.best = value if heard.best is None else max(heard.best, value)
                heard.match = sample if value >= heard.threshold else None
        if on_look:
            on_look(Look(seen.end, heard.threshold, value, retry))
        if heard.match:
            return
