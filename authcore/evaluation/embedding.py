"""A manifest's recordings, enrolled as `enroll` does and looked at as `verify` does."""

import contextlib
import itertools
import json
import multiprocessing
import os
import signal
import sys
import threading
from collections import UserDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, cast

from authcore.errors import PluginError, Refused, Retry
from authcore.evaluation.manifest import Manifest, Row
from authcore.recognition.calibration import Calibration
from authcore.recognition.looks import Recording, observe
from authcore.recognition.one_heart import enrollment_samples
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.signal import Signal

Progress = Callable[[int, int], None]
Item = TypeVar("Item")
Result = TypeVar("Result")
_WORTH_A_WORKER = 8
_inherited: list[Callable[[Any], Any]] = []


@dataclass(frozen=True, eq=False)
class EnrolledRecording:
    """Its embedding, what each look at it would have given, and the steps' notes as JSON."""

    embedding: Embedding
    truncated: Sequence[Embedding]
    notes: str


@dataclass(eq=False)
class ProbeLooks:
    """A probe's usable looks, with their lengths and ends. The last of all ended at `last_s`."""

    embeddings: list[Embedding]
    lengths: list[float]
    ends: list[float]
    last_s: float


@dataclass(frozen=True, eq=False)
class EmbeddedManifest:
    """All the signal processing of an evaluation. A row that could not be enrolled is missing.

    A probe has its looks under None, or else, if a step consults the claimed person's notes, under
    each of those.
    """

    manifest: Manifest
    recognizer: Recognizer
    enrolled: Mapping[Row, EnrolledRecording]
    looks: Mapping[Row, Mapping[str | None, ProbeLooks]]


def embed_manifest(
    manifest: Manifest,
    recognizer: Recognizer,
    read: Callable[[Path], Signal],
    calibration: Calibration | None,
    seconds: float | None = None,
    progress: Progress = lambda *_: None,
) -> EmbeddedManifest:
    """Work through every recording. `progress` is told how many are done, and of how many."""
    done, total = itertools.count(1), len(manifest.enrollments) + len(manifest.probes)

    def over(rows: Sequence[Row], work: Callable[[Signal], Result]) -> Iterator[tuple[Row, Result]]:
        for pair in on_every_core(lambda row: (row, work(read(row.path))), rows):
            progress(next(done), total)
            yield pair

    def enroll(signal: Signal) -> EnrolledRecording | None:
        try:
            (sample,) = enrollment_samples(recognizer, [signal], calibration, others_enrolled=True)
            truncated = recognizer.truncated_probe_embeddings(sample.features)
        except (Retry, Refused):
            return None
        return EnrolledRecording(sample.embedding, truncated, json.dumps(dict(sample.signal.notes)))

    enrolled = {row: found for row, found in over(manifest.enrollments, enroll) if found}
    notes = {each.notes for each in enrolled.values()}
    if all(json.loads(each).get("suspected_fault") for each in notes):
        enrolled = {}  # Nobody could be the first to enroll, and so vouch for the sensor.

    def look_at(signal: Signal) -> dict[str | None, ProbeLooks]:
        blank = _Unread()
        shared = _looks(recognizer, signal, seconds, blank)
        if not (blank.consulted and notes):
            return {None: shared}
        return {each: _looks(recognizer, signal, seconds, json.loads(each)) for each in notes}

    looks = dict(over(manifest.probes, look_at))
    return EmbeddedManifest(manifest, recognizer, enrolled, looks)


def _looks(
    recognizer: Recognizer, signal: Signal, seconds: float | None, prior: Mapping[str, Any]
) -> ProbeLooks:
    found = ProbeLooks([], [], [], 0.0)
    with contextlib.suppress(Refused):  # A step's refusal ends the attempt, as at a door.
        for look in observe(recognizer, Recording(signal), seconds, prior):
            found.last_s = look.end
            if look.sample:
                found.embeddings.append(look.sample.embedding)
                found.lengths.append(look.end - look.start)
                found.ends.append(look.end)
    return found


class _Unread(UserDict[str, Any]):
    """An empty prior that notices being consulted."""

    def __init__(self) -> None:
        self.consulted = False

    @property
    def data(self) -> dict[str, Any]:  # type: ignore[override]
        self.consulted = True
        return {}


def on_every_core(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map`, in order. The first item is done here, so that libraries are loaded only once."""
    # Only a fork needs neither plugins that can be pickled, nor a guard in the caller's script.
    can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    workers = min(len(os.sched_getaffinity(0)), len(items) // _WORTH_A_WORKER) if can_fork else 1
    if workers < 2:
        yield from map(work, items)
        return
    yield work(items[0])
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _start, (work,))
    try:
        yield from pool.map(_work, items[1:], chunksize=4)
    except BrokenExecutor:
        raise PluginError(
            "A process died while it scored; check that memory is free, and the profile's plugins."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start(work: Callable[[Any], Any]) -> None:
    _inherited[:] = [work]
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent stops the pool.
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    cast(multiprocessing.Process, multiprocessing.parent_process()).join()
    os._exit(1)


def _work(item: Any) -> Any:
    return _inherited[0](item)
