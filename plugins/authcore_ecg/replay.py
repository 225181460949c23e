"""The replay guard: whether a recording repeats one that was used before.

A person's beats all look alike, but the small change from each beat to the next (noise, breathing,
muscle) belongs to one moment. A sketch holds, for each pair of successive beats, the time
between them and a coarse picture of that change. Equal times nominate a replay, and equal pictures
confirm it, so a steady or paced heart, whose times always agree, does not collide with itself.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from authcore import Signal
from authcore_ecg.ideal import beat_times
from authcore_ecg.peaks import find_qrs, qrs_envelope
from authcore_ecg.waves import Floats, Spectrum, cut, detrended, unit, vertex

Pairs = NDArray[np.void]

# Stored histories depend on the records' form: a change must go on reading this one.
_VERSION = b"\x01"
_RATE_HZ = 100.0
_TIMES = beat_times(_RATE_HZ)
_LOW_HZ, _HIGH_HZ = 0.7, 35.0
# How much signal a beat needs before and after it.
_CLEAR_S = (0.25, 0.38)
_SAME_KIND = 0.7
_TICK_S = 1e-4
_TOLERANCE_TICKS = 25
_PAIRS_AT_ONCE = 64
_PAST_AT_ONCE = 16_000
_MOST_SAMPLED = 1000

# The mean correlation that a run of this many successive pairs must reach.
_NEEDED = {2: 0.92, 3: 0.81, 4: 0.73, 5: 0.68, 6: 0.63}
# A long run of times that agree at one place only is good evidence already.
_LONG_RUN = 4
_RARE_DISCOUNT = 0.78


def _picture_basis() -> Floats:
    """Waves of 4 to 30 Hz outside the QRS complex, where a tiny misalignment is no large change."""
    inside = (np.abs(_TIMES - 0.005) > 0.06) & (_TIMES > -0.27) & (_TIMES < 0.41)
    parts = []
    for side in (inside & (_TIMES < 0), inside & (_TIMES > 0)):
        count = side.sum()
        orders = np.arange(2, round(0.6 * count) + 1)
        part = np.zeros((len(_TIMES), len(orders)))
        phase = np.pi * (np.arange(count) + 0.5) / count
        # Slow changes are the largest, and would otherwise be all that a correlation sees.
        part[side] = np.cos(np.outer(phase, orders)) * np.sin(phase)[:, None] ** 0.5
        parts.append(part * orders / count**1.5)
    return np.hstack(parts)


_BASIS = _picture_basis()
_PAIR = np.dtype([("ticks", "<u2"), ("picture", "i1", _BASIS.shape[1])])


def sketch(signal: Signal) -> bytes:
    """A version byte, then one record for each pair of successive beats of a raw recording.

    Each beat is timed by its own QRS complex, and none is judged, so that what surrounds a replayed
    part has little say in its records.
    """
    spectrum = Spectrum(signal.samples[0], signal.rate_hz).narrowed(_HIGH_HZ, _RATE_HZ)
    envelope = qrs_envelope(spectrum, _RATE_HZ)
    at = find_qrs(envelope, _RATE_HZ)
    at = at[(at > _CLEAR_S[0] * _RATE_HZ) & (at < len(envelope) - _CLEAR_S[1] * _RATE_HZ)]
    peaks = at - 1 + vertex(envelope[at[:, None] + (-1, 0, 1)])
    beats = cut(spectrum.band(_LOW_HZ, _RATE_HZ), peaks + _TIMES[0] * _RATE_HZ, len(_TIMES))
    first, second = _alike(beats)
    pairs = np.zeros(len(first), _PAIR)
    ticks = (peaks[second] - peaks[first]) / spectrum.rate_hz / _TICK_S
    pairs["ticks"] = np.minimum(np.rint(ticks), 2**16 - 1)
    pairs["picture"] = np.rint(127 * unit((beats[second] - beats[first]) @ _BASIS))
    return _VERSION + pairs.tobytes()


def _alike(beats: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Beats, and the next of the same kind: the change to an ectopic beat is the same each time."""
    shapes = unit(detrended(beats))
    later = np.arange(len(beats))[:, None] + (1, 2, 3)
    likeness = np.vecdot(shapes[:, None], shapes.take(later, axis=0, mode="clip"))
    alike = (likeness > _SAME_KIND) & (later < len(beats))
    first = alike.any(axis=1).nonzero()[0]
    return first, first + 1 + alike[first].argmax(axis=1)


def is_replay(probe: bytes, history: Sequence[bytes]) -> bool:
    """Whether some run of the probe's pairs repeats a run in one sketch of `history`."""
    past, pairs = _records(history), _records([probe])
    return any(
        _repeats(some, others)
        for others in _overlapping(past, _PAST_AT_ONCE)
        for some in _overlapping(pairs, _PAIRS_AT_ONCE)
    )


def _records(sketches: Sequence[bytes]) -> Pairs:
    """A blank record between sketches keeps a run from crossing from one into the next."""
    size = _PAIR.itemsize
    known = [one[1:] for one in sketches if one[:1] == _VERSION and len(one) % size == 1]
    return np.frombuffer(bytes(size).join(known), _PAIR)


def _overlapping(pairs: Pairs, size: int) -> list[Pairs]:
    return [pairs[at : at + size + max(_NEEDED) - 1] for at in range(0, len(pairs) - 1, size)]


def _repeats(pairs: Pairs, past: Pairs) -> bool:
    ticks, past_ticks = pairs["ticks"].astype(np.int32), past["ticks"].astype(np.int32)
    close = np.abs(ticks[:, None] - past_ticks) <= _TOLERANCE_TICKS
    nominated = (close[:-1, :-1] & close[1:, 1:]).any(axis=0)
    if not nominated.any():
        return False
    # Only the past pairs within a run's reach of a nomination need their pictures compared.
    near = np.convolve(nominated, np.ones(max(_NEEDED), dtype=bool))[: len(past)]
    own, others = pairs["picture"], past["picture"]
    whitening = _whitening(np.vstack([own, others[:: len(past) // _MOST_SAMPLED + 1]]))
    pictures, past_pictures = unit(own @ whitening), unit(others[near] @ whitening)
    correlations = np.where(close[:, near], pictures @ past_pictures.T, np.nan)
    steady = close.mean() > 0.25
    total = correlations
    for length in range(2, max(_NEEDED) + 1):
        total = total[:-1, :-1] + correlations[length - 1 :, length - 1 :]
        runs = np.abs(total[~np.isnan(total)])  # A copy may be upside down.
        if not len(runs):
            return False
        rare = length >= _LONG_RUN and len(runs) <= min(len(pairs) - length + 1, 6) and not steady
        if runs.max() >= length * _NEEDED[length] * (_RARE_DISCOUNT if rare else 1):
            return True
    return False


def _whitening(stored: NDArray[np.int8]) -> Floats:
    """Weights that play down the changes which this person shows all the time, as in breathing."""
    pictures = stored.astype(np.float32) / 127
    scatter = pictures.T @ pictures
    scatter += np.eye(len(scatter), dtype=np.float32) * (2.5 + 0.001 * len(pictures))
    return np.linalg.inv(np.linalg.cholesky(scatter)).T
