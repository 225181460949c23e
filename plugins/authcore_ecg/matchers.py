"""Three matchers over one stored format, so that a template outlives the model that made it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from authcore import Features, Signal
from authcore_ecg import anatomy, models, replay, shape, takeover
from authcore_ecg import features as stored
from authcore_ecg.waves import Floats, unit


class _BeatMatcher:
    def extract(self, signal: Signal) -> Features:
        return stored.extract(signal)

    def shorten(self, features: Features, seconds: float) -> Features:
        return stored.shorten(features, seconds)

    def split(self, signal: Signal) -> list[Features]:
        return takeover.split(signal)

    def sketch(self, signal: Signal) -> bytes:
        return replay.sketch(signal)

    def is_replay(self, sketch: bytes, history: Sequence[bytes]) -> bool:
        return replay.is_replay(sketch, history)


@dataclass(frozen=True)
class EcgCorrelation(_BeatMatcher):
    """Correlate mean heartbeats. It needs no training, and is the least accurate."""

    def embed(self, features: Features) -> Floats:
        return np.asarray(shape.outline(shape.of(features)[0])[0])

    def combine(self, embeddings: Floats) -> Floats:
        return unit(embeddings.mean(axis=0))

    def compare(self, probe: Floats, references: Floats) -> Floats:
        return references @ probe


@dataclass(frozen=True)
class _TrainedMatcher(_BeatMatcher):
    weights: Path | None = None

    scoring_revision: ClassVar[int] = 2
    shipped: ClassVar[str]
    has_networks: ClassVar[bool]

    def __post_init__(self) -> None:
        if self.weights:
            _ = self._model  # A bad file is refused when the profile is read, not at the door.

    @functools.cached_property
    def _model(self) -> models.Model:
        if self.weights:
            return models.load(self.weights, networks=self.has_networks)
        return models.shipped(self.shipped, networks=self.has_networks)

    @property
    def weights_digest(self) -> str:
        return self._model.digest

    def embed(self, features: Features) -> Floats:
        return self._model.embedding(
            self._model.directions(anatomy.describe(*shape.of(features)))[0]
        )

    def combine(self, embeddings: Floats) -> Floats:
        return self._model.embedding(unit(self.directions(embeddings).mean(axis=0)))

    def compare(self, probe: Floats, references: Floats) -> Floats:
        return models.compare(probe, references)

    def directions(self, embeddings: Floats) -> Floats:
        return unit(embeddings[:, :-1])


@dataclass(frozen=True)
class EcgLinear(_TrainedMatcher):
    """Compare heartbeats along trained linear discriminants. `weights` names a file of your own."""

    shipped: ClassVar[str] = "linear.npz"
    has_networks: ClassVar[bool] = False


@dataclass(frozen=True)
class EcgEmbedding(_TrainedMatcher):
    """Compare heartbeats by small networks and linear discriminants. `weights` names your own."""

    shipped: ClassVar[str] = "embedding.npz"
    has_networks: ClassVar[bool] = True
