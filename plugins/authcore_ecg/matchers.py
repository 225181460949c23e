"""Three matchers over one stored format, so that a template outlives the model that made it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from authcore import Features, Signal
from authcore_ecg import anatomy, models, replay, shape
from authcore_ecg import features as stored
from authcore_ecg.waves import Floats, unit


class _BeatMatcher:
    def extract(self, signal: Signal) -> Features:
        return stored.extract(signal)

    def shorten(self, features: Features, seconds: float) -> Features:
        return stored.shorten(features, seconds)

    def sketch(self, signal: Signal) -> bytes:
        return replay.sketch(signal)

    def is_replay(self, sketch: bytes, history: Sequence[bytes]) -> bool:
        return replay.is_replay(sketch, history)


@dataclass(frozen=True)
class EcgCorrelation(_BeatMatcher):
    """Correlate mean heartbeats. It needs no training, and is the least accurate."""

    def embed(self, features: Features) -> Floats:
        return np.asarray(shape.outline(shape.of(features))[0])

    def combine(self, embeddings: Floats) -> Floats:
        return unit(embeddings.mean(axis=0))

    def compare(self, probe: Floats, references: Floats) -> Floats:
        return references @ probe


class _TrainedMatcher(_BeatMatcher, ABC):
    @abstractmethod
    def _load(self) -> models.Model: ...

    @property
    def weights_digest(self) -> str:
        return self._load().digest

    def embed(self, features: Features) -> Floats:
        model = self._load()
        return model.embedding(model.directions(anatomy.describe(shape.of(features)))[0])

    def combine(self, embeddings: Floats) -> Floats:
        return self._load().combine(embeddings)

    def compare(self, probe: Floats, references: Floats) -> Floats:
        return models.compare(probe, references)

    def directions(self, embeddings: Floats) -> Floats:
        return unit(embeddings[:, :-1])


@dataclass(frozen=True)
class EcgLinear(_TrainedMatcher):
    """Compare heartbeats along trained linear discriminants."""

    def _load(self) -> models.Model:
        return models.load("linear")


@dataclass(frozen=True)
class EcgEmbedding(_TrainedMatcher):
    """Compare heartbeats by three small networks and linear discriminants together."""

    def _load(self) -> models.Model:
        return models.load("embedding")
