"""The replay guard: whether a recording repeats one that was used before.

A person's beats all look alike, but the small change from each beat to the next (noise, breathing,
muscle) belongs to one moment. A fingerprint holds, for each pair of successive beats, the
time between them and a coarse picture of that change. Equal times nominate a replay, and equal
pictures confirm it, so a steady or paced heart, whose times always agree, does not collide with
itself. A replay at another speed has times that are all in one ratio, and its pictures are
stretched back by that ratio before they are compared.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from authcore import Signal
from authcore_ecg.qrs import find_qrs, qrs_envelope
from authcore_ecg.quality import MIN_BEATS, SHORTEST_S
from authcore_ecg.waves import TIMES, Floats, Indices, band_pass, detrend, read_at, unit, vertex

Pairs = NDArray[np.void]

# Stored histories depend on the records' form: a change must go on reading this one.
_VERSION = b"\x01"
_RATE_HZ = 100.0
_TIMES = TIMES[::2]
# How much signal a beat needs before and after it.
_CLEAR_S = (0.25, 0.38)
_SAME_KIND = 0.7
_TICK_S = 1e-4
_TOLERANCE_TICKS = 25
_PAIRS_AT_ONCE = 64
_PAST_AT_ONCE = 16_000
_MOST_SAMPLED = 1000

_SHORTEST_RUN, _LONGEST_RUN = 2, 6
# For each length of run: the mean correlation that it must reach, and how much of the way to 1 it
# must go from what its pictures reach elsewhere in the history.
_NEEDED = np.array([[0.8], [0.68], [0.62], [0.57], [0.54]])
_LEAD = np.array([[0.45], [0.3], [0.15], [0.05], [0.0]])
_WORTH_FOLLOWING = 0.4
_SPEED_STEP = 0.01
_SPEEDS = 1 + _SPEED_STEP * np.arange(-6, 7)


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
# For each speed, the matrix that turns a picture into that of the beats at their own pace.
_RESAMPLING = np.sinc((_TIMES / _SPEEDS[:, None, None] - _TIMES[:, None]) * _RATE_HZ)
_STRETCHES = (np.linalg.pinv(_BASIS) @ _RESAMPLING @ _BASIS).astype(np.float32)
_PAIR = np.dtype([("ticks", "<u2"), ("picture", "i1", _BASIS.shape[1])])
# A blank record keeps a run from crossing it.
_BLANK = bytes(_PAIR.itemsize)


def fingerprint(signal: Signal, leads: int) -> bytes:
    """A version byte, then the records of each of the first `leads` of a raw recording.

    Each lead has its own, so that a replay of either is caught.
    """
    ecg = band_pass(signal.samples[:leads], signal.rate_hz, low_hz=0.7, high_hz=35.0)
    ecg = read_at(ecg, np.arange(0, ecg.shape[1], signal.rate_hz / _RATE_HZ))
    return _VERSION + _BLANK.join(_lead_records(lead) for lead in ecg)


def _lead_records(ecg: Floats) -> bytes:
    """One record for each pair of successive beats.

    Each is timed by its own QRS and none is judged, so what surrounds a replay has little effect.
    """
    envelope = qrs_envelope(ecg, _RATE_HZ)
    at = find_qrs(envelope, _RATE_HZ)

    def records(at: Indices, *, same_kind: bool) -> Pairs:
        if len(at) < 2:
            return np.zeros(0, _PAIR)
        peaks = at - 1 + vertex(envelope.take(at[:, None] + (-1, 0, 1), mode="clip"))
        beats = read_at(ecg, (peaks[:, None] + _TIMES * _RATE_HZ).ravel()).reshape(len(at), -1)
        first, second = np.arange(len(at) - 1), np.arange(1, len(at))
        if same_kind:
            first, second = _same_kind(beats)
        pairs = np.zeros(len(first), _PAIR)
        ticks = (peaks[second] - peaks[first]) / _RATE_HZ / _TICK_S
        pairs["ticks"] = np.minimum(np.rint(ticks), 2**16 - 1)
        pairs["picture"] = np.rint(127 * unit((beats[second] - beats[first]) @ _BASIS))
        return pairs

    clear = (at > _CLEAR_S[0] * _RATE_HZ) & (at < len(ecg) - _CLEAR_S[1] * _RATE_HZ)
    found = records(at[clear], same_kind=True)
    if len(found) >= _SHORTEST_RUN or (len(ecg) < SHORTEST_S * _RATE_HZ and len(at) < MIN_BEATS):
        return found.tobytes()
    # Too thin to match even itself, yet it might be accepted. Any beats, or any moments, serve.
    if len(at) < MIN_BEATS:
        at = np.arange(1, MIN_BEATS + 1) * len(ecg) // (MIN_BEATS + 1)
    return found.tobytes() + _BLANK + records(at, same_kind=False).tobytes()


def _same_kind(beats: Floats) -> tuple[Indices, Indices]:
    """Beats, and the next of the same kind: the change to an ectopic beat is the same each time."""
    shapes = unit(detrend(beats))
    later = np.arange(len(beats))[:, None] + (1, 2, 3)
    likeness = np.vecdot(shapes[:, None], shapes.take(later, axis=0, mode="clip"))
    alike = (likeness > _SAME_KIND) & (later < len(beats))
    first = alike.any(axis=1).nonzero()[0]
    return first, first + 1 + alike[first].argmax(axis=1)


def is_replay(probe: bytes, history: Sequence[bytes]) -> bool:
    """Whether some run of the probe's pairs repeats a run in one fingerprint of `history`."""
    past, pairs = _records(history), _records([probe])
    return (len(pairs) >= _SHORTEST_RUN and probe in history) or any(
        _repeats(some, others)
        for others in _overlapping(past, _PAST_AT_ONCE)
        for some in _overlapping(pairs, _PAIRS_AT_ONCE)
    )


def _records(history: Sequence[bytes]) -> Pairs:
    known = [one[1:] for one in history if one[:1] == _VERSION and len(one) % len(_BLANK) == 1]
    return np.frombuffer(_BLANK.join(known), _PAIR)


def _overlapping(pairs: Pairs, size: int) -> list[Pairs]:
    return [pairs[at : at + size + _LONGEST_RUN - 1] for at in range(0, len(pairs) - 1, size)]


def _repeats(pairs: Pairs, past: Pairs) -> bool:
    ticks, past_ticks = _ticks(pairs), _ticks(past)
    own, other, speeds = _nominated(ticks, past_ticks)
    if not len(own):
        return False
    sampled = past["picture"][:: len(past) // _MOST_SAMPLED + 1]
    whitening = _whitening(np.vstack([pairs["picture"], sampled]))
    pictures = unit(pairs["picture"] @ _STRETCHES @ whitening)
    past_pictures = unit(past["picture"] @ whitening)
    speed = np.rint((speeds - _SPEEDS[0]) / _SPEED_STEP).astype(np.intp)
    used, column = np.unique(other, return_inverse=True)
    first = (pictures @ past_pictures[used].T)[speed, own, column]
    chosen, steps = np.abs(first) > _WORTH_FOLLOWING, np.arange(_LONGEST_RUN)[:, None]
    own, other = own[chosen] + steps, other[chosen] + steps
    agree = np.abs(ticks[own] * speeds[chosen] - past_ticks[other]) <= _TOLERANCE_TICKS
    own, other = np.minimum(own, len(pairs) - 1), np.minimum(other, len(past) - 1)
    stretched = pictures[speed[chosen], own]
    # A copy may be upside down.
    runs = np.abs(_running_mean(np.vecdot(stretched, past_pictures[other])))
    alike = (runs >= _NEEDED) & np.logical_and.accumulate(agree)[1:]
    for start in np.flatnonzero(alike.any(axis=0)):
        # Around ectopic beats the same change recurs, at other times too. A copy has the same time.
        elsewhere = np.abs(past_ticks[other[:, start], None] - past["ticks"]) > _TOLERANCE_TICKS
        likeness = np.abs(stretched[:, start] @ past_pictures.T) * elsewhere
        usual = _running_mean(likeness.max(axis=1, keepdims=True))
        if (alike[:, [start]] & (runs[:, [start]] >= usual + _LEAD * (1 - usual))).any():
            return True
    return False


def _running_mean(rows: Floats) -> Floats:
    """The mean of the first two rows, of the first three, and so on."""
    return np.asarray(rows.cumsum(axis=0)[1:] / np.arange(2, len(rows) + 1)[:, None])


def _ticks(pairs: Pairs) -> Floats:
    """The times, with NaN, which agrees with nothing, for a blank and for a run's reach beyond."""
    ticks = np.full(len(pairs) + _LONGEST_RUN, np.nan, np.float32)
    ticks[: len(pairs)] = pairs["ticks"]
    ticks[ticks == 0] = np.nan
    return ticks


def _nominated(ticks: Floats, past: Floats) -> tuple[Indices, Indices, Floats]:
    """Where two successive times agree with two past ones at some speed, and that speed."""
    ticks = ticks[: 1 - _LONGEST_RUN]
    spans, past_spans = ticks[:-1] + ticks[1:], past[:-1] + past[1:]
    apart = np.abs((ticks[:-1] / spans)[:, None] * past_spans - past[:-1])
    own, other = np.divmod(np.flatnonzero(apart <= _TOLERANCE_TICKS), len(past_spans))
    speeds = past_spans[other] / spans[own]
    near = np.abs(speeds - 1) < _SPEEDS[-1] - 1
    own, other, speeds = own[near], other[near], speeds[near]
    errors = np.maximum(abs(ticks[own] - past[other]), abs(ticks[own + 1] - past[other + 1]))
    speeds[errors <= _TOLERANCE_TICKS] = 1
    return own, other, speeds


def _whitening(stored: NDArray[np.int8]) -> Floats:
    """Weights that play down the changes which this person shows all the time, as in breathing."""
    pictures = stored.astype(np.float32) / 127
    scatter = pictures.T @ pictures
    scatter += np.eye(len(scatter), dtype=np.float32) * (2.5 + 0.001 * len(pictures))
    return np.linalg.inv(np.linalg.cholesky(scatter)).T
