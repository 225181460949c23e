"""The EEG and EMG matchers. They differ in what they measure, and share all that follows."""

from __future__ import annotations

import functools
import hashlib
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from authcore import Features, InputError, Signal, read_weights
from authcore_spectral.features import eeg_tables, emg_tables
from authcore_spectral.model import SpectralModel, load_models, similarities, similarity, turned

Seconds = Annotated[float, Meta(ge=2, le=60)]

# An embedding is a header, and then the model's vector padded with zeros.
_MONTAGE, _TURNS, _OFFSET, _SCALE, _HEADER = slice(0, 4), 4, 5, 6, 7
NO_MATCH = -1000.0


def model_name(features: Features) -> str:
    """The name of the model for exactly this montage."""
    return "montage-" + bytes(features["montage"].astype(np.uint8)).hex()


def fallback_name(channels: int) -> str:
    """The name of the model for any montage of about that many channels."""
    return f"any-{min(1 << (channels.bit_length() - 1), 4)}"


def _montage(description: str) -> NDArray[np.uint8]:
    return np.frombuffer(hashlib.sha256(description.encode()).digest()[:8], dtype=np.uint8)


class SpectralMatcher(ABC):
    """Scores are about standard deviations above the impostors' mean."""

    weights_file: ClassVar[str]
    length: ClassVar[int]
    table_rows: ClassVar[int]
    weights: Path | None

    @abstractmethod
    def extract(self, signal: Signal) -> Features:
        """The tables, and a "montage" that names the channels they came from."""

    def __post_init__(self) -> None:
        if self.weights:
            _ = self._trained  # A bad file is refused when the profile is read, not at the door.

    @functools.cached_property
    def _trained(self) -> tuple[dict[str, SpectralModel], str]:
        """The models by name, and the digest of their file."""
        path = self.weights or Path(__file__).with_name(self.weights_file)
        arrays, digest = read_weights(path)
        try:
            models = load_models(arrays)
            sizes = {len(models[fallback_name(n)].rows["channel"].T) for n in (1, 2, 4)}
        except (KeyError, TypeError, ValueError):
            sizes = set()
        if sizes != {self.table_rows}:
            raise InputError(
                f"{path} holds another matcher's weights; name a file like {self.weights_file}."
            )
        return models, digest

    @property
    def weights_digest(self) -> str:
        return self._trained[1]

    def embed(self, features: Features) -> NDArray[Any]:
        fallback = fallback_name(features["channel"].shape[1])
        models, _ = self._trained
        model = models.get(model_name(features)) or models[fallback]
        vector = model.project(features)
        embedding = np.zeros(_HEADER + self.length)
        # Sixteen bits at a time survive float32 exactly.
        embedding[_MONTAGE] = features["montage"].reshape(-1, 2) @ np.array([256, 1])
        offset = (model.shift + model.commonness(vector)) / 2
        embedding[_TURNS:_HEADER] = model.turns, offset, model.scale
        embedding[_HEADER : _HEADER + len(vector)] = vector
        return embedding

    def compare(self, probe: NDArray[Any], references: NDArray[Any]) -> NDArray[Any]:
        alike = similarity(probe[_HEADER:], references[:, _HEADER:], int(probe[_TURNS]))
        scores = probe[_SCALE] * (alike - probe[_OFFSET] - references[:, _OFFSET])
        same_montage = (references[:, _MONTAGE] == probe[_MONTAGE]).all(axis=1)
        return np.where(same_montage, np.maximum(scores, NO_MATCH), NO_MATCH)

    def combine(self, embeddings: NDArray[Any]) -> NDArray[Any]:
        """The mean of those made with the last one's montage, each turned to fit the last."""
        last, turns = embeddings[-1], int(embeddings[-1, _TURNS])
        rows = embeddings[(embeddings[:, _MONTAGE] == last[_MONTAGE]).all(axis=1)]
        vectors = np.array(
            [
                turned(vector, turns)[similarities(vector, last[None, _HEADER:], turns).argmax()]
                for vector in rows[:, _HEADER:]
            ]
        )
        mean = vectors.mean(axis=0)
        # Rescale the mean: it is shorter than its parts, and so would be nearer to everybody.
        mean *= np.linalg.norm(vectors, axis=1).mean() / (np.linalg.norm(mean) or 1)
        combined = np.concatenate([last[:_HEADER], mean])
        combined[_OFFSET] = rows[:, _OFFSET].mean()
        return combined


@dataclass(frozen=True)
class EegSpectrum(SpectralMatcher):
    """Compare EEG by band powers and coherency (experimental). It needs `min_s` of clean signal."""

    weights_file: ClassVar[str] = "eeg.npz"
    length: ClassVar[int] = 944
    table_rows: ClassVar[int] = 22

    min_s: Seconds = 5.0
    weights: Path | None = None

    def extract(self, signal: Signal) -> Features:
        signal = signal.main
        names = [re.sub(r"^eeg[\s_-]+", "", name.strip().casefold()) for name in signal.channels]
        order = np.argsort(names, kind="stable")
        ordered = Signal(signal.samples[order], signal.rate_hz, rejected=signal.rejected)
        return {**eeg_tables(ordered, self.min_s), "montage": _montage("\n".join(sorted(names)))}


@dataclass(frozen=True)
class EmgPattern(SpectralMatcher):
    """Compare EMG by the pattern of a contraction (experimental). It needs `min_s` of activity.

    Eight channels are taken for an armband, whose channels lie in a ring.
    """

    weights_file: ClassVar[str] = "emg.npz"
    length: ClassVar[int] = 288
    table_rows: ClassVar[int] = 9

    min_s: Seconds = 2.0
    weights: Path | None = None

    def extract(self, signal: Signal) -> Features:
        signal = signal.main
        return {**emg_tables(signal, self.min_s), "montage": _montage(str(len(signal.channels)))}
