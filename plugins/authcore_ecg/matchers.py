"""Three matchers over one stored format, so that a template outlives the model that made it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from authcore import Features, Signal
from authcore_ecg import features as stored
from authcore_ecg import models, replay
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
        return stored.shape(features)

    def combine(self, embeddings: Floats) -> Floats:
        return unit(embeddings.mean(axis=0))

    def compare(self, probe: Floats, references: Floats) -> Floats:
        return references @ probe


class _TrainedMatcher(_BeatMatcher):
    _WEIGHTS: ClassVar[str]

    @property
    def _model(self) -> models.Model:
        return models.load(self._WEIGHTS)

    @property
    def weights_digest(self) -> str:
        return self._model.digest

    def combine(self, embeddings: Floats) -> Floats:
        return models.combine(embeddings, self._model.arrays["cohort"])

    def compare(self, probe: Floats, references: Floats) -> Floats:
        return models.compare(probe, references)


@dataclass(frozen=True)
class EcgLinear(_TrainedMatcher):
    """Compare heartbeats along trained linear discriminants."""

    _WEIGHTS = "linear"

    def embed(self, features: Features) -> Floats:
        arrays = self._model.arrays
        return models.with_crowding(models.linear(stored.shape(features), arrays), arrays["cohort"])
