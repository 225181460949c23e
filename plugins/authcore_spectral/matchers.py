"""The EEG and EMG matchers, and the trained models that they share."""

import functools
import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from authcore import Features, InputError, Signal, read_weights
from authcore_spectral.features import FloatArray, eeg_tables, emg_tables

# Turning or flipping the band must make a match this much better before it is believed.
_TURN_PENALTY = 0.15
_IDENTICAL = 1e-4
Seconds = Annotated[float, Meta(ge=2, le=60)]
# An embedding is a header, and then the model's vector padded with zeros.
_MONTAGE, _TURNS, _OFFSET, _SCALE, _HEADER = slice(0, 4), 4, 5, 6, 7
NO_MATCH = -1000.0


@dataclass(frozen=True, eq=False)
class SpectralModel:
    """Whitening by the within-person covariance, and a common scale for the scores.

    Each table is whitened along its rows and its columns (`rows`, `columns`), which few people
    suffice to learn. Then the whole vector is shrunk along the directions that still vary
    (`directions`, by `shrink`). A model without `columns` serves any montage.

    Vectors are brought to unit length, but none is divided by more than `radius`. Otherwise all
    the recordings of a device unlike the training data would point one way, and match.

    With `turns`, the channels form a ring of that many, and its best placement counts. `cohort`
    holds training vectors: resembling everybody counts against a match. `shift` and `scale` bring
    the impostor scores of every model into line, so that one calibration serves all.
    """

    rows: Mapping[str, FloatArray]
    columns: Mapping[str, FloatArray]
    centre: FloatArray
    directions: FloatArray
    shrink: FloatArray
    cohort: FloatArray
    radius: float = 1.0
    turns: int = 1
    shift: float = 0.0
    scale: float = 1.0

    def whiten(self, features: Features) -> FloatArray:
        """The tables as one vector, in which a person varies alike in every direction."""
        if not self.columns:
            table = self.rows["channel"] @ features["channel"]
            return np.asarray(table.ravel() / np.sqrt(table.size))
        tables = [
            self.rows[name] @ features[name] @ self.columns[name] for name in sorted(self.rows)
        ]
        vector = np.concatenate([table.ravel() for table in tables]) - self.centre
        return np.asarray(vector - (self.directions @ vector * self.shrink) @ self.directions)

    def project(self, features: Features) -> FloatArray:
        """The vector that is compared."""
        vector = self.whiten(features)
        length = float(np.linalg.norm(vector)) if self.columns else self.radius
        return vector / min(length or self.radius, self.radius)

    def commonness(self, vector: FloatArray) -> float:
        """The median similarity to the cohort."""
        if not self.cohort.size:
            return 0.0
        return float(np.median(similarities(vector, self.cohort, self.turns).max(axis=1)))


@functools.cache
def _placements(turns: int) -> tuple[FloatArray, FloatArray]:
    """A matrix for each way that a ring of channels can sit, and the penalty for each.

    The ring may be turned by whole or half electrodes, and may be put on either end first.
    """
    if turns == 1:
        return np.ones((1, 1, 1)), np.zeros(1)
    shifts = np.arange(2 * turns) / 2
    phases = np.exp(-2j * np.pi * shifts[:, None, None] * np.fft.rfftfreq(turns))
    matrices = np.fft.irfft(np.fft.rfft(np.eye(turns)) * phases, turns)
    penalties = _TURN_PENALTY * np.minimum(np.minimum(shifts, turns - shifts), 1)
    flipped = np.full(len(shifts), _TURN_PENALTY)
    return np.concatenate([matrices, matrices[:, ::-1]]), np.concatenate([penalties, flipped])


def turned(vector: NDArray[Any], turns: int) -> NDArray[Any]:
    """One row for each way that a ring of `turns` channels can sit, starting with no turn."""
    matrices = _placements(turns)[0]
    rows = (vector.reshape(-1, turns) @ matrices).reshape(len(matrices), -1)
    # Half a turn loses the finest detail, and a shorter vector would be nearer to everybody.
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows * (np.linalg.norm(vector) / np.where(lengths, lengths, 1)))


def similarities(probe: NDArray[Any], references: NDArray[Any], turns: int) -> FloatArray:
    """−ln(distance² / 2), shaped (references, placements). It is near 0 for unrelated vectors."""
    lengths = np.einsum("ij,ij->i", references, references)[:, None] + probe @ probe
    half_squares = lengths / 2 - references @ turned(probe, turns).T
    return np.asarray(-np.log(np.maximum(half_squares, _IDENTICAL)) - _placements(turns)[1])


def load_models(arrays: Mapping[str, NDArray[Any]]) -> dict[str, SpectralModel]:
    """The models in a weights file, whose arrays are named model/field or model/field/table."""
    fields: dict[str, dict[str, Any]] = {}
    for key, array in arrays.items():
        name, field, *table = key.split("/")
        model = fields.setdefault(name, {"rows": {}, "columns": {}})
        value = array.astype(np.float64)
        if table:
            model[field][table[0]] = value
        else:
            model[field] = value if value.ndim else value.item()
    return {name: SpectralModel(**{**f, "turns": int(f["turns"])}) for name, f in fields.items()}


def model_name(features: Features) -> str:
    """The name of the model for exactly this montage."""
    return "montage-" + bytes(features["montage"].astype(np.uint8)).hex()


def fallback_name(channels: int) -> str:
    """The name of the model for any montage of about that many channels."""
    return f"any-{min(1 << (channels.bit_length() - 1), 4)}"


def _montage(description: str) -> NDArray[np.uint8]:
    return np.frombuffer(hashlib.sha256(description.encode()).digest()[:8], dtype=np.uint8)


class SpectralMatcher:
    """Scores are about standard deviations above the impostors' mean.

    A subclass's `extract` gives the tables, and a "montage" that names the channels they came from.
    """

    weights_file: ClassVar[str]
    length: ClassVar[int]
    table_rows: ClassVar[int]
    weights: Path | None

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
        alike = similarities(probe[_HEADER:], references[:, _HEADER:], int(probe[_TURNS]))
        scores = probe[_SCALE] * (alike.max(axis=1) - probe[_OFFSET] - references[:, _OFFSET])
        same_montage = (references[:, _MONTAGE] == probe[_MONTAGE]).all(axis=1)
        return np.where(same_montage, np.maximum(scores, NO_MATCH), NO_MATCH)

    def combine(self, embeddings: NDArray[Any]) -> NDArray[Any]:
        """The mean of those made with the last one's montage, each turned to fit the last."""
        last, turns = embeddings[-1], int(embeddings[-1, _TURNS])
        rows = embeddings[(embeddings[:, _MONTAGE] == last[_MONTAGE]).all(axis=1)]
        vectors = rows[:, _HEADER:].astype(float)
        for vector in vectors:
            best = similarities(vector, last[None, _HEADER:], turns).argmax()
            vector[:] = turned(vector, turns)[best]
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
