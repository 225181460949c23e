"""Calibrations, which turn a false-match rate into a threshold, and which one is in force."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from authcore.errors import InputError
from authcore.recognition.profile import CONFIG_FOLDER, Profile
from authcore.signal import FloatArray

MIN_COMPARISONS = 20
# With no false match in n comparisons, the rate is under 3/n with 95% confidence.
RULE_OF_THREE = 3
_STEPS_PER_DECADE = 10
_GENUINE_QUANTILES = (np.arange(50) + 0.5) / 50
_DEVIATES = np.linspace(-1, 40, 821)
_INHERITED_MARGIN = 0.2  # In deviates: about half the rate.
USUAL_FMR = 1e-3


def deviate(rate: float) -> float:
    """How many standard deviations above the mean a share `rate` of a normal variable lies."""
    return -NormalDist().inv_cdf(min(rate, 0.999))


def just_above(score: float) -> float:
    """A threshold that `score` does not pass, even after rounding to float32."""
    return float(score + 1e-6 * max(1, abs(score)))


class Calibration(msgspec.Struct, frozen=True, omit_defaults=True):
    """One profile's `thresholds` at falling false-match `rates`. It is stored: rename no field.

    Attributes:
        digest, options, model: Those of the profile that it was made for.
        slope: How thresholds rise for each standard deviate below the last measured rate.
        floor: A calibration that no threshold falls below. A site's evidence does not move it.
        inherited: Whether it was carried over from an outdated one, on the strict side.
        unknown_sensor_margin: How many deviates stricter a site starts, at `USUAL_FMR`.
        genuine: Evenly spaced quantiles of people's scores against themselves on other days.
        also_fits: The digests of profiles that only lack a look, which cannot raise a rate.
        possible_models: Set by a store's migration: the models that it may have been made for.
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
    unknown_sensor_margin: float = 0.0
    genuine: tuple[float, ...] = ()
    model: str = ""
    also_fits: tuple[str, ...] = ()
    possible_models: tuple[str, ...] = ()

    @classmethod
    def fit(
        cls,
        impostor_scores: ArrayLike,
        *,
        profile: Profile,
        source: str,
        people: int,
        genuine: ArrayLike = (),
    ) -> Calibration:
        """Fit to each impostor attempt's best score over all looks.

        An attempt that was never compared (NaN) is left out, which can only raise a threshold.
        Raises `InputError` if fewer than `MIN_COMPARISONS` remain.
        """
        scores = np.sort(np.extract(np.isfinite(impostor_scores), impostor_scores))[::-1]
        count = len(scores)
        if count < MIN_COMPARISONS:
            need = f"A calibration needs at least {MIN_COMPARISONS} comparisons between people"
            raise InputError(f"{need}, and {source} gives {count}; add more people or recordings.")
        lowest = RULE_OF_THREE / count
        steps = range(1, math.floor(-math.log10(lowest) * _STEPS_PER_DECADE) + 1)
        rates = sorted({10 ** (-step / _STEPS_PER_DECADE) for step in steps} | {lowest})[::-1]
        thresholds = [just_above(scores[int(rate * count + 1e-9)]) for rate in rates]
        tail = slice(-2 * _STEPS_PER_DECADE, None)
        slope = float(np.polyfit([deviate(rate) for rate in rates[tail]], thresholds[tail], 1)[0])
        own = np.extract(np.isfinite(genuine), genuine)
        quantiles = tuple(np.quantile(own, _GENUINE_QUANTILES).tolist()) if len(own) else ()
        fitted = cls("", source, people, count, tuple(rates), tuple(thresholds), slope)
        return msgspec.structs.replace(fitted, genuine=quantiles).made_for(profile)

    def made_for(self, profile: Profile) -> Calibration:
        identity = {"digest": profile.digest, "options": profile.options, "model": profile.model}
        return msgspec.structs.replace(self, **identity, also_fits=(), possible_models=())

    def fits(self, profile: Profile) -> bool:
        """Whether `profile` still scores as it did. A plugin may have gained options since."""
        return profile.digest in (self.digest, *self.also_fits) and _same_options(self, profile)

    def threshold(self, fmr: float, shift: float = 0.0) -> float:
        """The score that a share `fmr` of impostors reach, if they score `shift` deviates more."""
        own = float(self.scores_at(deviate(fmr) + shift))
        return max(own, self.floor.threshold(fmr)) if self.floor else own

    def scores_at(self, deviates: FloatArray | float) -> FloatArray:
        """The scores that are as rare among impostors as so many standard deviates are."""
        measured = [deviate(rate) for rate in self.rates]
        beyond = self.slope * np.maximum(deviates - measured[-1], 0)
        return np.asarray(np.interp(deviates, measured, self.thresholds) + beyond)

    def deviates_of(self, scores: ArrayLike) -> FloatArray:
        """The inverse of `scores_at`."""
        return np.asarray(np.interp(np.asarray(scores), self.scores_at(_DEVIATES), _DEVIATES))

    def raised(self, deviates: float) -> Calibration:
        """This calibration, stricter at every rate by that many standard deviates."""
        thresholds = tuple(self.threshold(rate, deviates) for rate in self.rates)
        return msgspec.structs.replace(self, thresholds=thresholds)

    def no_looser_than(self, other: Calibration) -> Calibration:
        """This calibration, but for the rates at which `other` is stricter."""
        floor = self.floor.no_looser_than(other) if self.floor else other
        return msgspec.structs.replace(self, floor=floor)

    def extrapolates(self, fmr: float) -> bool:
        """Whether `fmr` is smaller than these comparisons can show."""
        return fmr < self.rates[-1] * (1 - 1e-9)

    def to_json(self) -> bytes:
        """The form in which a calibration is shipped."""
        return msgspec.json.format(msgspec.json.encode(self), indent=1) + b"\n"


def per_comparison(fmr: float, people: int) -> float:
    """The rate for each of `people` comparisons that keeps a whole search at `fmr`."""
    return -math.expm1(math.log1p(-fmr) / max(people, 1))


@functools.cache
def shipped_calibrations() -> tuple[Calibration, ...]:
    paths = sorted(CONFIG_FOLDER.glob("*.calibration.json"))
    return tuple(msgspec.json.decode(path.read_bytes(), type=Calibration) for path in paths)


def builtin_calibration(profile: Profile) -> Calibration | None:
    """The shipped calibration that was made for exactly this profile, under any file name."""
    return next((each for each in shipped_calibrations() if each.fits(profile)), None)


def shipped_for_matcher(profile: Profile) -> Calibration | None:
    """The calibration that ships for this profile's matcher and weights, after the usual steps."""
    return next((each for each in shipped_calibrations() if each.model == profile.model), None)


def in_force(profile: Profile, stored: Iterable[Calibration] = ()) -> Calibration | None:
    """The calibration by which `profile` decides at a site that has `stored` these, if any.

    It is the site's own, or else the one that ships. If an upgrade has outdated the site's own,
    that is kept as a floor, under a stricter copy of the one that ships for the matcher.
    """
    outdated, shipped = [], shipped_for_matcher(profile)
    for calibration in stored:
        if calibration.fits(profile):
            return calibration
        if _may_be_for(calibration, profile):
            outdated.append(calibration)
    # A threshold that hardly any genuine score reaches was probably another matcher's.
    reach = np.quantile(shipped.genuine, 0.9) if shipped and shipped.genuine else math.inf
    floors = [each for each in outdated if each.model or each.threshold(USUAL_FMR) < reach]
    builtin = builtin_calibration(profile)
    if not outdated or (builtin and not floors):
        return builtin
    floors = floors or [min(outdated, key=lambda each: each.threshold(USUAL_FMR))]
    # Where the matcher is unchanged, the site's own thresholds are nearer the mark.
    base = next((each for each in floors if each.model == profile.model), shipped or floors[0])
    inherited = functools.reduce(Calibration.no_looser_than, floors, base.raised(_INHERITED_MARGIN))
    return msgspec.structs.replace(inherited.made_for(profile), inherited=True)


def _may_be_for(calibration: Calibration, profile: Profile) -> bool:
    """Whether it may have been made for this profile, by all that it has on record."""
    if calibration.model == profile.model and not calibration.possible_models:
        return False  # No upgrade has come between, so the profile was edited.
    if not _same_options(calibration, profile):
        return False
    if calibration.options and _parts(calibration.options) != _parts(profile.options):
        return False
    if shipped_for_matcher(profile) is None:
        # Only an unchanged matcher still scores on the scale of the stored thresholds.
        return profile.model in calibration.possible_models
    return calibration.model.partition(":")[0] in ("", profile.model.partition(":")[0])


def _same_options(calibration: Calibration, profile: Profile) -> bool:
    return all(profile.options.get(name, old) == old for name, old in calibration.options.items())


def _parts(options: Iterable[str]) -> set[str]:
    """The numbered steps and matcher that these options belong to."""
    return {name.rpartition(".")[0] for name in options}
