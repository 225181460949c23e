"""Finding lost samples from timestamps that a computer, not the device, may have made."""

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]

_CATCH_UP_S = 0.6
_FEWEST_STEPS = 50
_REMEMBERED = 512


class LossFinder:
    """Tells a loss from a delay: only after a delay do the timestamps catch up again.

    So the samples after a jump are held back until it is clear which it was, or until the
    `last` have come.
    """

    def __init__(self, rate_hz: float, channels: int) -> None:
        self._rate_hz = rate_hz
        self._held = np.empty((channels, 0))
        self._times = np.empty(0)

    def feed(
        self, samples: FloatArray, times: FloatArray, last: bool = False
    ) -> list[tuple[int, FloatArray]]:
        """Unbroken runs of (channels, n) samples, each with the number that were lost before it."""
        held = np.concatenate([self._held, samples], axis=1)
        times = np.concatenate([self._times, times])
        first, end = len(times) - held.shape[1], len(times)
        losses = {first: 0}
        steps = np.diff(times)
        if len(steps) >= _FEWEST_STEPS:
            usual, long = np.quantile(steps, (0.5, 0.98))
            period = usual if 0.2 < usual * self._rate_hz < 5 else 1 / self._rate_hz
            limit = 1.75 * max(period, long)
            wait = max(1, round(_CATCH_UP_S * self._rate_hz))
            for after in (np.flatnonzero(steps > limit) + 1).tolist():
                if after < first:
                    continue
                later = times[after : after + wait]
                if len(later) < wait and not last:
                    end = after
                    break
                lasting = np.min(later - np.arange(len(later)) * period) - times[after - 1]
                if lasting > limit:
                    losses[after] = round(lasting / period) - 1
        self._held = held[:, end - first :]
        self._times = times[max(0, end - _REMEMBERED) :]
        runs = np.split(held[:, : end - first], [at - first for at in losses][1:], axis=1)
        return list(zip(losses.values(), runs, strict=True))
