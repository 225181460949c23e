"""The replay guard: whether a recording repeats one that was used before.

A person's beats all look alike, but the small change from each beat to the next (noise, breathing,
muscle) belongs to one moment. A sketch holds, for each pair of successive kept beats, the time
between them and a coarse picture of that change. Equal times nominate a replay, and equal pictures
confirm it, so a steady or paced heart, whose times always agree, does not collide with itself.
"""

from collections.abc import Sequence

import numpy as np

from authcore import Signal
from authcore_ecg.features import TIMES, kept_beats
from authcore_ecg.waves import Floats, unit

_VERSION = b"\x01"
_MAX_BEATS = 20_000
_TICK_S = 1e-4
_TOLERANCE_TICKS = 25
_PAIRS_AT_ONCE = 64

# The mean correlation that a run of this many successive pairs must reach.
_NEEDED = {2: 0.9, 3: 0.8, 4: 0.72, 6: 0.62}


def _picture_basis() -> Floats:
    """Waves of 4 to 30 Hz outside the QRS complex, where a tiny misalignment is no large change."""
    inside = (np.abs(TIMES - 0.005) > 0.06) & (TIMES > -0.27) & (TIMES < 0.41)
    parts = []
    for side in (inside & (TIMES < 0), inside & (TIMES > 0)):
        count = side.sum()
        orders = np.arange(2, round(0.3 * count) + 1)
        part = np.zeros((len(TIMES), len(orders)))
        phase = np.pi * (np.arange(count) + 0.5) / count
        # Slow changes are the largest, and would otherwise be all that a correlation sees.
        part[side] = np.cos(np.outer(phase, orders)) * np.sin(phase)[:, None] ** 0.5
        parts.append(part * orders / count**1.5)
    return np.hstack(parts)


_BASIS = _picture_basis()
_PAIR = np.dtype([("ticks", "<u2"), ("picture", "i1", _BASIS.shape[1])])


def sketch(signal: Signal) -> bytes:
    """A version byte, then one record for each pair of successive kept beats."""
    beats, times = kept_beats(signal, _MAX_BEATS)
    pairs = np.zeros(max(len(beats) - 1, 0), _PAIR)
    pairs["ticks"] = np.minimum(np.rint(np.diff(times) / _TICK_S), 2**16 - 1)
    pairs["picture"] = np.rint(127 * unit(np.diff(beats @ _BASIS, axis=0)))
    return _VERSION + pairs.tobytes()


def is_replay(probe: bytes, history: Sequence[bytes]) -> bool:
    """Whether some run of the probe's pairs repeats a run in one sketch of `history`."""
    # A blank record between sketches keeps a run from crossing from one into the next.
    blank = bytes(_PAIR.itemsize)
    past = np.frombuffer(blank.join(filter(None, map(_records, history))), _PAIR)
    pairs = np.frombuffer(_records(probe), _PAIR)
    return any(
        _repeats(pairs[start : start + _PAIRS_AT_ONCE + max(_NEEDED) - 1], past)
        for start in range(0, len(pairs), _PAIRS_AT_ONCE)
    )


def _records(sketch: bytes) -> bytes:
    known = sketch[:1] == _VERSION and len(sketch) % _PAIR.itemsize == 1
    return sketch[1:] if known else b""


def _repeats(pairs: np.ndarray, past: np.ndarray) -> bool:
    if min(len(pairs), len(past)) < min(_NEEDED):
        return False
    ticks, past_ticks = pairs["ticks"].astype(np.int32), past["ticks"].astype(np.int32)
    close = np.abs(ticks[:, None] - past_ticks) <= _TOLERANCE_TICKS
    here, there = np.divmod(np.flatnonzero(close[:-1, :-1] & close[1:, 1:]), len(past) - 1)
    total = np.zeros(len(here))
    for length in range(1, max(_NEEDED) + 1):
        alive = (here < len(pairs)) & (there < len(past))
        alive[alive] = close[here[alive], there[alive]]
        here, there, total = here[alive], there[alive], total[alive]
        if not len(here):
            return False
        pictures = pairs["picture"][here].astype(np.float32)
        total += np.einsum("ij,ij->i", pictures, past["picture"][there]) / 127**2
        if np.abs(total).max() >= length * _NEEDED.get(length, np.inf):
            return True
        here, there = here + 1, there + 1
    return False
