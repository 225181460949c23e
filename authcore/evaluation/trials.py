"""Every probe of a manifest against everyone enrolled."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from authcore.errors import Retry
from authcore.evaluation.manifest import Manifest
from authcore.recognition.calibration import Calibration
from authcore.recognition.looks import Recording, observe
from authcore.recognition.one_heart import enrolment_samples
from authcore.recognition.profile import Profile
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore.signal import BoolArray, FloatArray, Signal


@dataclass(frozen=True)
class Trials:
    """`scores` is shaped (probes, looks, people), and NaN where nothing was compared."""

    manifest: Manifest
    scores: FloatArray
    look_seconds: FloatArray
    enrolled: BoolArray
    acquired: BoolArray

    @property
    def best(self) -> FloatArray:
        """Each trial's best score over all looks, shaped (probes, people)."""
        return np.asarray(np.fmax.reduce(self.scores, axis=1))

    @property
    def owners(self) -> np.ndarray[Any, np.dtype[np.intp]]:
        """For each probe, the column of its own person."""
        columns = {row.person: column for column, row in enumerate(self.manifest.enrolments)}
        return np.array([columns[row.person] for row in self.manifest.probes], dtype=np.intp)

    @property
    def genuine(self) -> BoolArray:
        """Which trials compare a person with themselves, shaped (probes, people)."""
        return np.asarray(self.owners[:, None] == np.arange(len(self.enrolled)))

    @property
    def cross_session(self) -> BoolArray:
        """Which probes are from another session than their person's enrolment."""
        enrolments, probes = self.manifest.enrolments, self.manifest.probes
        pairs = zip(probes, self.owners, strict=True)
        return np.array([probe.session != enrolments[owner].session for probe, owner in pairs])

    def seconds_to_accept(self, threshold: float) -> FloatArray:
        """For each probe, how much signal it took to match its own person. NaN if it never did."""
        passed = self.scores[np.arange(len(self.scores)), :, self.owners] >= threshold
        return np.asarray(np.fmin.reduce(np.where(passed, self.look_seconds, np.nan), axis=1))

    def calibration(self, profile: Profile) -> Calibration:
        """A calibration from the impostor trials."""
        source, people = self.manifest.path.name, int(self.enrolled.sum())
        return Calibration.fit(
            self.best[~self.genuine], profile=profile, source=source, people=people
        )


class _Unread(Mapping[str, Any]):
    """An empty prior that notices being consulted."""

    consulted = False

    def __getitem__(self, key: str) -> Any:
        self.consulted = True
        raise KeyError(key)

    def __iter__(self) -> Iterator[str]:
        self.consulted = True
        return iter(())

    def __len__(self) -> int:
        self.consulted = True
        return 0


def run_trials(
    manifest: Manifest,
    recognizer: Recognizer,
    read: Callable[[Path], Signal],
    calibration: Calibration | None,
    *,
    seconds: float | None = None,
    advance: Callable[[], None] = lambda: None,
) -> Trials:
    """Enrol as `enroll` does, and score each look as `verify` does. `advance` counts the files."""
    references: dict[int, Embedding] = {}
    priors: list[Mapping[str, Any]] = []
    for column, row in enumerate(manifest.enrolments):
        try:
            (sample,) = enrolment_samples(recognizer, [read(row.path)], calibration)
        except Retry:
            pass
        else:
            references[column] = sample.embedding
            priors.append(json.loads(json.dumps(dict(sample.signal.notes))))
        advance()
    people, columns = len(manifest.enrolments), list(references)
    matrix = np.stack(list(references.values())) if references else None
    shape = len(manifest.probes), len(recognizer.profile.looks_s)
    scores, look_seconds = np.full((*shape, people), np.nan), np.full(shape, np.nan)
    acquired = np.zeros(len(manifest.probes), dtype=bool)
    for probe, row in enumerate(manifest.probes):
        for rows, look, end, embedding in _embeddings(recognizer, read(row.path), seconds, priors):
            look_seconds[probe, look], acquired[probe] = end, True
            if matrix is not None:
                scores[probe, look, columns[rows]] = recognizer.compare(embedding, matrix[rows])
        advance()
    return Trials(manifest, scores, look_seconds, np.isin(np.arange(people), columns), acquired)


def _embeddings(
    recognizer: Recognizer, signal: Signal, limit: float | None, priors: list[Mapping[str, Any]]
) -> Iterator[tuple[slice, int, float, Embedding]]:
    """Each look's embedding for everyone or, if a step consults the prior, for each person."""

    def embedded(
        rows: slice, prior: Mapping[str, Any]
    ) -> list[tuple[slice, int, float, Embedding]]:
        seen = observe(recognizer, Recording(signal), limit, prior)
        usable = [(look.end, look.sample.embedding) for look in seen if look.sample]
        return [(rows, number, *look) for number, look in enumerate(usable)]

    blank = _Unread()
    shared = embedded(slice(None), blank)
    if not blank.consulted:
        yield from shared
        return
    for row, prior in enumerate(priors):
        yield from embedded(slice(row, row + 1), prior)
