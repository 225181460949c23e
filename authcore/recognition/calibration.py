"""From a false-match rate to a threshold, by way of impostor scores."""

from __future__ import annotations

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from authcore.errors import InputError
from authcore.recognition.profile import Profile, config_folder

MIN_COMPARISONS = 20
# With no false match in n comparisons, the rate is under 3/n with 95% confidence.
RULE_OF_THREE = 3
_STEPS_PER_DECADE = 10
_GENUINE_QUANTILES = (np.arange(50) + 0.5) / 50


def deviate(rate: float) -> float:
    """How many standard deviations above the mean a share `rate` of a normal variable lies."""
    return -NormalDist().inv_cdf(min(rate, 0.999))


def just_above(score: float) -> float:
    """A threshold that `score` does not pass, even after rounding to float32."""
    return float(score + 1e-6 * max(1, abs(score)))


class Calibration(msgspec.Struct, frozen=True, omit_defaults=True):
    """The thresholds of one profile, named by its `digest`, at falling false-match `rates`.

    Below the last measured rate the scores are taken to fall off as a normal tail does, by `slope`
    for each standard deviate. No threshold is lower than that of `floor`. `options` are those that
    were in effect. An `inherited` one was not measured with today's scores, and errs strict.

    `doubt` is how many deviates stricter a site must be until it has measured its own sensor.
    `genuine` holds evenly spaced quantiles of people's scores against themselves on other days.
    """

    digest: str
    source: str
    people: int
    comparisons: int
    rates: tuple[float, ...]
    thresholds: tuple[float, ...]
    slope: float
    floor: Calibration | None = None
    options: dict[str, Any] = {}
    inherited: bool = False
    doubt: float = 0.0
    genuine: tuple[float, ...] = ()

    @classmethod
    def fit(
        cls,
        impostor_scores: ArrayLike,
        *,
        profile: Profile,
        source: str,
        people: int,
        genuine: ArrayLike = (),
        doubt: float = 0.0,
    ) -> Calibration:
        """Fit to each impostor attempt's best score over all looks.

        An attempt that was never compared (NaN) is left out, which can only raise a threshold.
        """
        scores = np.asarray(impostor_scores, dtype=np.float64).ravel()
        scores = np.sort(scores[np.isfinite(scores)])[::-1]
        count = len(scores)
        if count < MIN_COMPARISONS:
            raise InputError(
                f"A calibration needs at least {MIN_COMPARISONS} comparisons between different "
                f"people, and {source} gives {count}; add more people or recordings."
            )
        lowest = RULE_OF_THREE / count
        steps = range(1, math.floor(-math.log10(lowest) * _STEPS_PER_DECADE) + 1)
        rates = sorted(
            {10 ** (-step / _STEPS_PER_DECADE) for step in steps} | {lowest}, reverse=True
        )
        thresholds = np.array([just_above(scores[int(rate * count + 1e-9)]) for rate in rates])
        tail = min(len(rates), 2 * _STEPS_PER_DECADE)
        slope = np.polyfit([deviate(rate) for rate in rates[-tail:]], thresholds[-tail:], 1)[0]
        fitted = cls(
            "", source, people, count, tuple(rates), tuple(thresholds.tolist()), float(slope)
        )
        own = np.asarray(genuine, dtype=np.float64).ravel()
        if len(own := own[np.isfinite(own)]):
            own = np.quantile(own, _GENUINE_QUANTILES)
        fitted = msgspec.structs.replace(fitted, doubt=doubt, genuine=tuple(own.tolist()))
        return fitted.made_for(profile)

    def made_for(self, profile: Profile) -> Calibration:
        """These thresholds, as those of `profile`."""
        return msgspec.structs.replace(self, digest=profile.digest, options=profile.options)

    def fits(self, profile: Profile) -> bool:
        """Whether `profile` still scores as it did. A plugin may have gained options since."""
        now = profile.options
        unchanged = all(now.get(name, value) == value for name, value in self.options.items())
        return self.digest == profile.digest and unchanged

    def raised(self, deviates: float) -> Calibration:
        """This calibration, with every threshold higher by that many standard deviates."""
        return msgspec.structs.replace(
            self,
            thresholds=tuple(each + deviates * self.slope for each in self.thresholds),
            floor=self.floor and self.floor.raised(deviates),
        )

    def threshold(self, fmr: float) -> float:
        """The score that a share `fmr` of impostor attempts reach."""
        if self.extrapolates(fmr):
            own = self.thresholds[-1] + self.slope * (deviate(fmr) - deviate(self.rates[-1]))
        else:
            own = float(np.interp(-math.log(fmr), -np.log(self.rates), self.thresholds))
        return max(own, self.floor.threshold(fmr)) if self.floor else own

    def no_looser_than(self, other: Calibration) -> Calibration:
        """This calibration, but for the rates at which `other` is stricter."""
        return msgspec.structs.replace(self, floor=other)

    def barring_only(self, score: float, fmr: float) -> Calibration:
        """This calibration, extrapolated to `fmr` no further than it takes to bar `score`."""
        if not self.extrapolates(fmr):
            return self
        rise = just_above(score) - self.thresholds[-1]
        slope = rise / (deviate(fmr) - deviate(self.rates[-1]))
        return msgspec.structs.replace(self, slope=min(self.slope, slope))

    def extrapolates(self, fmr: float) -> bool:
        """Whether `fmr` is smaller than these comparisons can show."""
        return fmr < self.rates[-1] * (1 - 1e-9)

    def to_json(self) -> bytes:
        """The form in which a calibration is shipped and stored."""
        return msgspec.json.format(msgspec.json.encode(self), indent=1) + b"\n"

    @classmethod
    def from_json(cls, data: bytes) -> Calibration:
        """The reverse of `to_json`."""
        return msgspec.json.decode(data, type=cls)


def comparisons_needed(fmr: float) -> int:
    """How many impostor comparisons it takes to measure `fmr`."""
    return math.ceil(RULE_OF_THREE / fmr)


def per_comparison(fmr: float, people: int) -> float:
    """The rate for each of `people` comparisons that keeps a whole search at `fmr`."""
    return -math.expm1(math.log1p(-fmr) / max(people, 1))


def shipped_calibrations() -> Iterator[Calibration]:
    """Every calibration that ships with authcore."""
    for path in sorted(config_folder().glob("*.calibration.json")):
        yield Calibration.from_json(path.read_bytes())


def builtin_calibration(profile: Profile) -> Calibration | None:
    """The shipped calibration that was made for exactly this profile, under any file name."""
    return next((each for each in shipped_calibrations() if each.fits(profile)), None)
