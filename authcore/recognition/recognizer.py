"""From a signal to scores: the one path that decisions and evaluation share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from authcore.errors import InputError, PluginError
from authcore.hookspecs import Features
from authcore.recognition import pipeline
from authcore.recognition.profile import Profile
from authcore.registry import blamed_on
from authcore.signal import Signal

Embedding = NDArray[np.float32]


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

    def sample(self, signal: Signal, prior: Mapping[str, Any] | None = None) -> Sample:
        """Run the steps and the matcher. Raises `Retry` if the signal is unusable."""
        if prior is not None:
            signal = signal.replace(prior=prior)
        processed = pipeline.run(self.profile.select(signal), self.profile.steps)
        features = self.extract(processed)
        return Sample(processed, features, self.embed(features))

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

    def truncated_probe_embeddings(self, features: Features) -> list[Embedding]:
        """What each look at a stored sample would have given, as far as the matcher can tell."""
        if not hasattr(self._matcher, "shorten"):
            return [self.embed(features)]
        with blamed_on(self._name):
            return [self.embed(self._matcher.shorten(features, s)) for s in self.profile.looks_s]

    @property
    def has_directions(self) -> bool:
        """Whether the matcher lets a site measure its scores against the site's own people."""
        return hasattr(self._matcher, "directions")

    def directions(self, embeddings: Embedding) -> Embedding:
        """A unit vector for each row, whose cosines are the likeness."""
        with blamed_on(self._name), np.errstate(all="ignore"):
            found = np.asarray(self._matcher.directions(embeddings), dtype=np.float32)
        sound = found.ndim == 2 and len(found) == len(embeddings) and np.isfinite(found).all()
        self._require(bool(sound), "directions that are not one row of finite numbers for each")
        return found

    def split(self, processed: Signal) -> list[Embedding] | None:
        """Each side of an abrupt change in a recording, or None if the matcher cannot tell."""
        if not hasattr(self._matcher, "split"):
            return None
        with blamed_on(self._name), np.errstate(all="ignore"):
            return [self.embed(features) for features in self._matcher.split(processed)]

    @property
    def guards_replay(self) -> bool:
        """Whether the matcher can tell a recording that it has seen before."""
        return hasattr(self._matcher, "sketch") and hasattr(self._matcher, "is_replay")

    def fingerprint(self, recording: Signal) -> bytes:
        """The fingerprint of one recording, as it came in."""
        with blamed_on(self._name), np.errstate(all="ignore"):
            sketch = self._matcher.sketch(pipeline.bridge_gaps(self.profile.select(recording).main))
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
