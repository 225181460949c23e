"""The ways in which a signal meets the limits of its amplifier or converter."""

from __future__ import annotations

import numpy as np

from authcore_artifacts.levels import in_blocks
from authcore_artifacts.runs import BoolArray, FloatArray, IntArray, at_least, merged, runs_of
from authcore_artifacts.smoothing import middle

_NONE = np.empty((0, 2), dtype=np.intp)
# How near a rail is on it, as a share of the signal's range: without noise on the rail, and with.
_EXACT, _NOISY = 0.001, 0.04
_MIN_SAMPLES = 3
_CUT_PEAK_S = 0.016
_SHOULDER_S, _SHOULDER_SHARE = 0.012, 0.08
_HUM_BLOCK_S = 0.5
_HUM_CYCLE_S = 0.02
_HUM_SWINGS = 5
_STILL_BLOCK_S = 0.05
_BLOCKS_PER_BEAT = 30


class Rails:
    """One channel, with its lowest and highest value taken for its rails."""

    def __init__(self, samples: FloatArray, rate_hz: float) -> None:
        self._samples, self._rate_hz = samples, rate_hz
        self._low, self._high = samples.min(), samples.max()
        self._range = self._high - self._low
        self._at = self._within(_EXACT)
        self._stays = [
            at_least(runs_of(at), _MIN_SAMPLES) if np.count_nonzero(at) >= _MIN_SAMPLES else _NONE
            for at in self._at
        ]

    def _within(self, share: float) -> tuple[BoolArray, BoolArray]:
        near = share * self._range
        return self._samples <= self._low + near, self._samples >= self._high - near

    def stays(self, length: float) -> IntArray:
        """Where the signal stays on a rail for `length` samples or more.

        An extreme at which it spends most of its time, in short stays, is the resting level of a
        coarsely digitized signal, and no rail.
        """
        found = [_NONE]
        for at, stays in zip(self._at, self._stays, strict=True):
            runs = at_least(stays, length)
            if not (len(runs) > 1 and 2 * np.count_nonzero(at) > len(at)):
                found.append(runs)
        return np.concatenate(found)

    def cut_peaks(self) -> int:
        """How many steep peaks have their tops cut off, at the rail that cuts off more."""
        reach, counts = max(round(_SHOULDER_S * self._rate_hz), 1), [0]
        for rail, stays in zip((self._low, self._high), self._stays, strict=True):
            # Hum breaks a stay into one for each of its cycles.
            runs = merged(stays, _HUM_CYCLE_S * self._rate_hz)
            if len(runs := at_least(runs, _CUT_PEAK_S * self._rate_hz)):
                shoulders = self._samples.take(runs + np.array([-reach, reach - 1]), mode="clip")
                steep = np.abs(shoulders - rail) > _SHOULDER_SHARE * self._range
                counts.append(int(steep.all(axis=1).sum()))
        return max(counts)

    def swings(self) -> IntArray:
        """Where it swings into a rail faster than any heart beats, as open leads' hum does."""
        size = round(_HUM_BLOCK_S * self._rate_hz)
        if not 2 * _HUM_SWINGS < size <= len(self._samples):
            return _NONE
        low, high = (in_blocks(at, size).mean(axis=1) for at in self._within(_NOISY))
        if max(low.max(), high.max()) < 0.08:
            return _NONE
        exact = np.maximum(*(in_blocks(at, size).mean(axis=1) for at in self._at))
        railed = (exact > 0.08) | ((np.minimum(low, high) > 0.04) & (low + high > 0.35))
        if not railed.any():
            return _NONE
        upper = in_blocks(self._samples > self._low + self._range / 2, size)
        fast = (upper[:, 1:] != upper[:, :-1]).sum(axis=1) >= 2 * _HUM_SWINGS
        runs = runs_of(railed & fast) * size
        runs[runs == len(fast) * size] = len(self._samples)
        return runs

    def noisy_stays(self, length: float) -> IntArray:
        """Where it jumps far from its usual level, and lies still but for the converter's noise.

        Such a rail need not be the extreme: a converter may wrap around beyond it.
        """
        size = max(round(_STILL_BLOCK_S * self._rate_hz), _MIN_SAMPLES)
        blocks = in_blocks(self._samples, size)
        if len(blocks) < 2 * _BLOCKS_PER_BEAT:
            return _NONE
        swing = middle(np.ptp(in_blocks(self._samples, size * _BLOCKS_PER_BEAT), axis=1))
        if not 0 < 2 * swing < self._range:
            return _NONE
        tops, bottoms = blocks.max(axis=1), blocks.min(axis=1)
        usual, near = middle(tops + bottoms) / 2, _NOISY * min(self._range, 5 * swing)
        found = [_NONE]
        for outer, inner in ((tops - usual, bottoms - usual), (usual - bottoms, usual - tops)):
            rail = inner.max()
            if rail < swing:
                continue
            runs = runs_of((inner > rail - near) & (outer < rail + near))
            runs = at_least(runs, max(length / size, _MIN_SAMPLES))
            # Drift also ends at an extreme, but gets there slowly.
            around = inner.take(runs[:, :1] - np.arange(1, 9), mode="clip")
            beyond = inner.take(runs[:, 1:] + np.arange(8), mode="clip")
            sudden = np.minimum(around, beyond).min(axis=1, initial=rail) < rail - swing
            for start, end in runs[sudden].tolist():
                # A noisy rail may be noisier than the signal, but it has no beats.
                still = (outer - inner)[start:end].mean() < 0.6 * middle(tops - bottoms)
                if still or end - start >= _BLOCKS_PER_BEAT:
                    found.append(np.array([[start, end]]))
        return np.concatenate(found) * size
