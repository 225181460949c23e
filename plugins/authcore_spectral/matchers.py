"""The EEG and EMG matchers: what they measure, and the trained models that compare it.

Features are tables with a row for each band or measure. "channel" has a column for each channel,
and serves any montage. The others describe pairs of channels, and need a model of that montage.
"""

import functools
import hashlib
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
import scipy
from msgspec import Meta
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from authcore import Features, InputError, Retry, Signal, read_weights

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
MAX_CHANNELS = 32
_MAX_FRAMES = 1200
_MIN_USABLE = 0.9
_RIDGE = 1e-3
_FLOOR = 1e-9
_EEG_FRAME_S = 1.0
_EEG_POWER_BINS = (*range(1, 15), 16, 18, 20, 23, 26, 30, 35, 40, 45)
_EEG_COHERENCY_BINS = (1, 3, 5, 7, 9, 11, 13, 16, 20, 25, 30, 37, 45)
# The log spectrum of white noise varies by about 1.5 / sqrt(frames).
_EEG_MIN_UNEVENNESS = 2.6
_EEG_MAX_RANGE = 2e5
_EEG_MIN_VARIATION = 0.3
_EMG_FRAME_S = 0.32
_EMG_POWER_BINS = (1, 6, 11, 16, 21, 26, 32)
_EMG_COHERENCY_BINS = (1, 12, 22, 32)
_EMG_NEIGHBOURS = ((0, 1), (1, 1), (1, 2))
_EMG_MIN_BAND_RATIO = 1.8
_EMG_MAX_LINE = 0.8
_EMG_MAX_SWING = 2.0
# Turning or flipping the band must make a match this much better before it is believed.
_TURN_PENALTY = 0.15
_IDENTICAL = 1e-4
Seconds = Annotated[float, Meta(ge=2, le=60)]
# An embedding is a header, and then the model's vector padded with zeros.
_MONTAGE, _TURNS, _OFFSET, _SCALE, _HEADER = slice(0, 4), 4, 5, 6, 7
NO_MATCH = -1000.0


def frame_spectra(
    signal: Signal, frame_s: float, top_hz: float, needed_s: float, advice: str
) -> ComplexArray:
    """Spectra shaped (frames, bins, channels) of half-overlapping Hann frames, at unit power.

    Frames that reach into a rejected span are left out. The scale is dropped so that no unit or
    gain matters.
    """
    size = round(frame_s * signal.rate_hz)
    if size // 2 < round(top_hz * frame_s):
        raise Retry("rate too low", f"record at {2 * top_hz:g} Hz or more")
    if signal.seconds < max(needed_s, frame_s):
        raise Retry("too short", f"record for longer than {needed_s:g} s")
    window = scipy.signal.windows.hann(size)
    usable = sliding_window_view(signal.usable, size)[:: size // 2] @ window / window.sum()
    kept = np.flatnonzero(usable >= _MIN_USABLE)[:_MAX_FRAMES]
    if len(kept) < max(2 * needed_s / frame_s - 1, 4):
        raise Retry("too little signal", advice)
    cuts = sliding_window_view(signal.samples[:MAX_CHANNELS], size, axis=1)[:, kept * (size // 2)]
    cuts = cuts - cuts.mean(axis=2, keepdims=True)
    scale = np.median(cuts.std(axis=2).max(axis=0))
    if scale <= _FLOOR * np.abs(signal.samples).max():
        raise Retry("no contact", "the signal is flat; check the electrodes")
    return np.asarray(scipy.fft.rfft(cuts / scale * window).transpose(1, 2, 0))


def power(spectra: ComplexArray) -> FloatArray:
    """The squared magnitude, kept above zero so that a dead channel has a logarithm."""
    return np.asarray(spectra.real**2 + spectra.imag**2 + _FLOOR)


def cross_spectra(spectra: ComplexArray, edges: Sequence[int]) -> ComplexArray:
    """One channels × channels matrix for each band between two `edges`, which count bins.

    A frame louder than the median counts only as much as the median, so no artifact can dominate.
    """
    matrices = []
    for low, high in itertools.pairwise(edges):
        band = spectra[:, low:high]
        powers = power(band).mean(axis=1)
        loudness = np.maximum((powers / np.median(powers, axis=0)).mean(axis=1), 1)
        rows = (band / np.sqrt(loudness)[:, None, None]).reshape(-1, band.shape[2])
        matrices.append(rows.T @ rows.conj() / len(rows) + _FLOOR * np.eye(band.shape[2]))
    return np.array(matrices)


def log_powers(matrices: ComplexArray) -> FloatArray:
    """The logarithm of each band's power in each channel, less their mean."""
    logs = np.log(np.diagonal(matrices, axis1=1, axis2=2).real)
    return np.asarray(logs - logs.mean())


def log_coherency(matrices: ComplexArray) -> ComplexArray:
    """The matrix logarithm of each band's coherency, in which straight distances make sense."""
    size = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2).real)
    values, vectors = np.linalg.eigh(matrices / size[:, None] / size[:, :, None])
    scaled = vectors * np.log(np.maximum(values, 0) + _RIDGE)[:, None]
    return np.asarray(scaled @ vectors.conj().swapaxes(1, 2))


def eeg_tables(signal: Signal, needed_s: float) -> dict[str, FloatArray]:
    """Band powers and coherency from 1 to 45 Hz."""
    top_hz = _EEG_POWER_BINS[-1] / _EEG_FRAME_S
    frames = frame_spectra(signal, _EEG_FRAME_S, top_hz, needed_s, "sit still and blink less")
    if not _resembles_eeg(frames):
        raise Retry("not an EEG", "it is only noise or a steady tone; check the electrodes")
    coherency = log_coherency(cross_spectra(frames, _EEG_COHERENCY_BINS))
    count = frames.shape[2]
    return {
        "channel": log_powers(cross_spectra(frames, _EEG_POWER_BINS)),
        "in_phase": coherency.real[:, *np.triu_indices(count)],
        "lagged": coherency.imag[:, *np.triu_indices(count, 1)],
    }


def _resembles_eeg(frames: ComplexArray) -> bool:
    """Whether any channel has a broad spectrum that is not level, and whose peak varies."""
    powers = power(frames[:, 1:])
    typical = np.median(powers, axis=0)
    rhythms = typical[2 : _EEG_POWER_BINS[-1] - 1]
    uneven = np.log(rhythms).std(axis=0) > _EEG_MIN_UNEVENNESS / np.sqrt(len(frames))
    strongest = powers[:, rhythms.argmax(axis=0) + 2, np.arange(powers.shape[2])]
    quartiles = np.quantile(strongest, [0.25, 0.5, 0.75], axis=0)
    varies = quartiles[2] - quartiles[0] > _EEG_MIN_VARIATION * quartiles[1]
    broad = typical.max(axis=0) < _EEG_MAX_RANGE * np.median(rhythms, axis=0)
    return bool((varies & broad & uneven).any())


def emg_tables(signal: Signal, needed_s: float) -> dict[str, FloatArray]:
    """For each channel, its spectrum and how steady it is; and what its neighbours share.

    Every table has a column centred on each channel, so turning or flipping an armband only
    reorders the columns.
    """
    top_hz = _EMG_POWER_BINS[-1] / _EMG_FRAME_S
    advice = "relax, clench for a few seconds, and repeat"
    frames = frame_spectra(signal, _EMG_FRAME_S, top_hz, needed_s, advice)
    frames = frames[:, : _EMG_POWER_BINS[-1] + 1]
    powers = power(frames)
    # How hard someone clenches changes from moment to moment, so each frame counts the same.
    levelled = frames / np.sqrt(powers.mean(axis=(1, 2), keepdims=True))
    effort = np.log(powers.mean(axis=1))
    # What a notch leaves of pure hum dies away over many orders of magnitude.
    if not _resembles_emg(levelled) or effort.std(axis=0).min() > _EMG_MAX_SWING:
        raise Retry("not an EMG", "it is only noise or a steady tone; check the electrodes")
    change = np.diff(effort, axis=0)
    waves = scipy.fft.irfft(frames, axis=1)
    squares = waves[:, waves.shape[1] // 4 : -waves.shape[1] // 4] ** 2 + 1e-12
    kurtosis = ((squares / squares.mean(axis=1, keepdims=True)) ** 2).mean(axis=(0, 1))
    steadiness = np.log([effort.std(axis=0) + 0.01, np.abs(change).mean(axis=0) + 0.01, kurtosis])
    bands = log_powers(cross_spectra(levelled, _EMG_POWER_BINS))

    coherency = log_coherency(cross_spectra(levelled, _EMG_COHERENCY_BINS)).real
    change /= np.linalg.norm(change, axis=0) + 1e-12
    shared = np.concatenate([coherency, [change.T @ change]])
    ring = np.arange(frames.shape[2])

    def pairs(behind: int, ahead: int) -> FloatArray:
        return np.asarray(shared[:, (ring - behind) % len(ring), (ring + ahead) % len(ring)])

    neighbours = [(pairs(near, far) + pairs(far, near)) / 2 for near, far in _EMG_NEIGHBOURS]
    return {"channel": np.vstack([bands, steadiness]), "neighbours": np.vstack(neighbours)}


def _resembles_emg(frames: ComplexArray) -> bool:
    """Whether the spectrum from 9 to 75 Hz is neither level nor a single line."""
    spectrum = power(frames).mean(axis=(0, 2))
    bands = [spectrum[low:high].mean() for low, high in ((3, 7), (7, 14), (21, 25))]
    line = np.sort(spectrum)[-4:].sum() / spectrum.sum()
    return bool(max(bands) > _EMG_MIN_BAND_RATIO * min(bands) and line < _EMG_MAX_LINE)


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
            raise InputError(f"{path} holds another matcher's weights; change `weights`.")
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
