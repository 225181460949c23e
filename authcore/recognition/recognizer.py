"""From a signal to scores: the one path that decisions and evaluation share."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from authcore.errors import InputError, PluginError, Retry
from authcore.hookspecs import Features
from authcore.recognition import pipeline
from authcore.recognition.calibration import Calibration
from authcore.recognition.profile import Profile
from authcore.registry import blamed_on
from authcore.signal import Signal

Embedding = NDArray[np.float32]


class Source(Protocol):
    """A signal that may still be growing."""

    def until(self, seconds: float) -> Signal:
        """Wait for the first `seconds` of signal. Less comes back only if the source has ended."""

    def so_far(self) -> Signal:
        """All the signal that there is, without waiting."""


@dataclass(frozen=True)
class Recording:
    """A file, as a sensor that has already finished."""

    signal: Signal

    def until(self, seconds: float) -> Signal:
        return self.signal.crop(0, seconds)

    def so_far(self) -> Signal:
        return self.signal


@dataclass(frozen=True)
class Sample:
    """A usable stretch of signal: as the last step left it, as stored, and as compared."""

    signal: Signal
    features: Features
    embedding: Embedding


class Recognizer:
    """A profile's steps and matcher, with everything that the matcher returns checked."""

    def __init__(self, profile: Profile) -> None:
        if profile.matcher is None:
            raise InputError(
                f"{profile.path} has no matcher, so it can only inspect; add a [matcher] table."
            )
        self.profile = profile
        self._name = profile.matcher.name
        self._matcher = profile.matcher.plugin

    def looks(self, source: Source, limit: float | None = None) -> Iterator[Signal]:
        """The signal so far at each look. Where it ends early, its end stands for the next look."""
        seen = -1.0
        for look in self.profile.looks_s:
            signal = source.until(look if limit is None else min(look, limit))
            if signal.seconds > seen:
                yield signal
            seen = signal.seconds
            if look - seen > 1 / signal.rate_hz:
                return

    def sample(self, signal: Signal, prior: Mapping[str, Any] | None = None) -> Sample:
        """Run the steps and the matcher. Raises `Retry` if the signal is unusable."""
        if prior is not None:
            signal = signal.replace(prior=prior)
        processed = pipeline.run(signal, self.profile.steps)
        features = self.extract(processed)
        return Sample(processed, features, self.embed(features))

    def enrolment(self, signal: Signal, calibration: Calibration | None) -> Sample:
        """A sample of the whole recording, which must be long enough and agree with itself."""
        sample = self.sample(signal)
        needed = self.profile.enrolment.min_seconds
        if signal.seconds < needed:
            raise Retry("too short", f"enrolment needs at least {needed:g} s")
        middle = signal.seconds / 2
        try:
            halves = [self.sample(signal.crop(at, at + middle)).embedding for at in (0, middle)]
        except Retry:
            return sample  # Half of it is unusable and was left out, so nothing can disagree.
        if not self.consistent(halves, calibration):
            raise Retry("inconsistent", "the two halves do not look like one person; record again")
        return sample

    def consistent(self, embeddings: Sequence[Embedding], calibration: Calibration | None) -> bool:
        """Whether each resembles the others together. Without a calibration there is no telling."""
        if calibration is None or len(embeddings) < 2:
            return True
        threshold = calibration.threshold(self.profile.enrolment.consistency_fmr)
        others = itertools.combinations(embeddings, len(embeddings) - 1)
        return all(
            self.compare(one, self.combine(rest)[None])[0] >= threshold
            for one, rest in zip(reversed(embeddings), others, strict=True)
        )

    def extract(self, processed: Signal) -> Features:
        """The arrays that a template stores."""
        with blamed_on(self._name), np.errstate(all="ignore"):
            found = self._matcher.extract(processed)
            features = {str(name): np.asarray(array) for name, array in found.items()}
            sound = all(a.dtype.kind in "biuf" and np.isfinite(a).all() for a in features.values())
        self._require(sound and bool(features), "features that are not finite numbers")
        return features

    def embed(self, features: Features) -> Embedding:
        """The vector that is compared."""
        return self._vector("embed", features)

    def combine(self, embeddings: Sequence[Embedding]) -> Embedding:
        """One reference for a person, so that more templates give an impostor no more chances."""
        if len(embeddings) == 1:
            return embeddings[0]
        self._require(len({len(e) for e in embeddings}) == 1, "embeddings of different lengths")
        if hasattr(self._matcher, "combine"):
            return self._vector("combine", np.stack(embeddings))
        return np.asarray(np.mean(embeddings, axis=0), dtype=np.float32)

    def compare(self, probe: Embedding, references: Embedding) -> NDArray[np.floating[Any]]:
        """One score for each row of `references`."""
        with blamed_on(self._name), np.errstate(all="ignore"):
            scores = np.asarray(self._matcher.compare(probe, references))
            if scores.dtype.kind != "f":
                scores = scores.astype(np.float64)
        self._require(scores.shape == (len(references),), "the wrong number of scores")
        self._require(bool(np.isfinite(scores).all()), "a score that is NaN or infinite")
        return scores

    def stand_ins(self, features: Features) -> list[Embedding]:
        """What each look at a stored sample would have given, as far as the matcher can tell."""
        if not hasattr(self._matcher, "shorten"):
            return [self.embed(features)]
        with blamed_on(self._name):
            return [self.embed(self._matcher.shorten(features, s)) for s in self.profile.looks_s]

    @property
    def guards_replay(self) -> bool:
        """Whether the matcher can tell a recording that it has seen before."""
        return hasattr(self._matcher, "sketch") and hasattr(self._matcher, "is_replay")

    def sketch(self, recording: Signal) -> bytes:
        """The fingerprint of one recording, as it came in."""
        with blamed_on(self._name), np.errstate(all="ignore"):
            sketch = self._matcher.sketch(pipeline.bridge_gaps(recording))
        self._require(isinstance(sketch, bytes), "a sketch that is not bytes")
        return bytes(sketch)

    def is_replay(self, sketch: bytes, history: Sequence[bytes]) -> bool:
        """Whether `sketch` repeats a recording in `history`."""
        with blamed_on(self._name), np.errstate(all="ignore"):
            return bool(self._matcher.is_replay(sketch, history))

    def _vector(self, method: str, argument: object) -> Embedding:
        with blamed_on(self._name), np.errstate(all="ignore"):
            vector = np.array(getattr(self._matcher, method)(argument), dtype=np.float32)
        sound = vector.ndim == 1 and vector.size > 0 and bool(np.isfinite(vector).all())
        self._require(sound, "an embedding that is not one vector of finite numbers")
        vector.flags.writeable = False
        return vector

    def _require(self, condition: bool, returned: str) -> None:
        if not condition:
            raise PluginError(
                f"The matcher {self._name} returned {returned}; report this to its author."
            )
