"""The ECG matchers. A template stores beats, so it outlives the weights that it was made with."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import scipy

from authcore import Features, InputError, Retry, Signal, read_weights
from authcore_ecg import features, quality, replay, takeover
from authcore_ecg.waves import AFTER_S, Floats, detrend, unit

FOLDER = Path(__file__).parent
_LINEAR = frozenset({"mean", "projection", "cohort"})
_NETWORK = _LINEAR | {"first", "first_bias", "inner", "inner_bias", "outer", "last"}


def forward(weights: Mapping[str, Floats], rows: Floats) -> Floats:
    """A unit vector for each row of `features.describe`: a projection, then any network."""
    hidden = (rows - weights["mean"]).astype(np.float32) @ weights["projection"]
    if "first" not in weights:
        return unit(hidden)
    hidden = hidden @ weights["first"] + weights["first_bias"]
    blocks = zip(weights["inner"], weights["inner_bias"], weights["outer"], strict=True)
    for inner, bias, outer in blocks:
        activation = hidden @ inner + bias
        hidden = hidden + (activation * scipy.special.expit(activation)) @ outer
    return unit(hidden @ weights["last"])


class _BeatMatcher:
    leads: ClassVar[int] = 1
    scoring_revision: ClassVar[int] = 3

    def extract(self, signal: Signal) -> Features:
        return features.extract(signal, self.leads)

    def shorten(self, stored: Features, seconds: float) -> Features:
        times = stored["times"]
        count = max(quality.MIN_BEATS, int((times <= times[0] + seconds - 2 * AFTER_S).sum()))
        return {name: array[:count] for name, array in stored.items()}

    def combine(self, embeddings: Floats) -> Floats:
        return unit(embeddings.mean(axis=0))

    def compare(self, probe: Floats, references: Floats) -> Floats:
        return references @ probe

    def split(self, signal: Signal) -> list[Features]:
        return takeover.split(signal, self.leads)

    def sketch(self, signal: Signal) -> bytes:
        return replay.fingerprint(signal, self.leads)

    def is_replay(self, fingerprint: bytes, history: Sequence[bytes]) -> bool:
        return replay.is_replay(fingerprint, history)

    def mean_beat(self, stored: Features) -> tuple[Floats, Floats]:
        """The mean beat and the usual interval, each as one row. `Retry` if the leads differ."""
        beats = stored.get("beats" if self.leads == 1 else "lead_beats")
        if beats is None:
            raise Retry("other leads", "enrol again with this profile")
        mean = features.mean_beat(beats.reshape(len(beats), self.leads, -1))
        return mean[None], np.median(stored["intervals"], keepdims=True)


@dataclass(frozen=True)
class EcgCorrelation(_BeatMatcher):
    """Correlate mean heartbeats. It needs no training, and is the least accurate."""

    def embed(self, stored: Features) -> Floats:
        rested = features.at_rest(*self.mean_beat(stored))
        return unit(detrend(rested[0, 0, features.OUTLINE]))


@dataclass(frozen=True)
class EcgEmbedding(_BeatMatcher):
    """Compare heartbeats in one lead by a small network. `weights` names a file of your own."""

    weights: Path | None = None

    file_name: ClassVar[str] = "embedding.npz"
    array_names: ClassVar[frozenset[str]] = _NETWORK

    def __post_init__(self) -> None:
        if self.weights:
            _ = self._loaded  # A bad file is refused when the profile is read, not at the door.

    @functools.cached_property
    def _loaded(self) -> tuple[Mapping[str, Floats], str]:
        path = self.weights or FOLDER / self.file_name
        arrays, digest = read_weights(path)
        try:
            (trial,) = forward(arrays, np.ones((1, features.COLUMNS[self.leads])))
            fits = trial.any() and arrays["cohort"].shape[1:] == trial.shape
        except (KeyError, ValueError, TypeError):
            fits = False
        if not fits or arrays.keys() != self.array_names:
            raise InputError(
                f"{path} holds another matcher's weights, or another version's; name the "
                f"{self.file_name} that this version's training writes, or remove `weights`."
            )
        return arrays, digest[:16]

    @property
    def weights_digest(self) -> str:
        return self._loaded[1]

    @functools.cached_property
    def cohort_embeddings(self) -> Floats:
        return unit(self._loaded[0]["cohort"])

    def embed(self, stored: Features) -> Floats:
        return np.asarray(forward(self._loaded[0], features.describe(*self.mean_beat(stored)))[0])


class EcgLinear(EcgEmbedding):
    """Compare heartbeats along trained linear discriminants. `weights` names a file of your own."""

    file_name = "linear.npz"
    array_names = _LINEAR


class EcgTwoLead(EcgEmbedding):
    """Compare heartbeats in leads I and II by a small network. `weights` names your own."""

    leads = 2
    file_name = "two_lead.npz"
