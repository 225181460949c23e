"""Which calibration is in force, also for a profile that was calibrated under release 1.0.

That release named a calibration by every option, defaults too. `config/release-1.0.json` holds the
defaults, weights and thresholds that it shipped, from which that name can be made again.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import msgspec

from authcore.recognition.calibration import Calibration, builtin_calibration
from authcore.recognition.profile import (
    Profile,
    Step,
    builtin_profiles,
    config_folder,
    digest_of,
    load_profile,
)

_FMR = 1e-3
# About half the rate, for steps and looks that the thresholds were not measured with.
_MARGIN_DEVIATES = 0.2


class _EarlierPlugin(msgspec.Struct):
    defaults: dict[str, Any]
    weights: str = ""


class _EarlierCalibration(msgspec.Struct):
    """One that shipped: its threshold at `_FMR`, and the built-in profile that it was for."""

    profile: str
    matcher: str
    digest: str
    threshold: float
    slope: float


class _Release(msgspec.Struct):
    plugins: dict[str, _EarlierPlugin]
    shipped: list[_EarlierCalibration]


@functools.cache
def _release() -> _Release:
    return msgspec.json.decode((config_folder() / "release-1.0.json").read_bytes(), type=_Release)


def in_force(
    profile: Profile, stored: Callable[[str], Calibration | None] = lambda _: None
) -> Calibration | None:
    """The site's own calibration, which `stored` finds by digest, or else the one that ships."""
    if (own := stored(profile.digest)) and own.fits(profile):
        return own
    shipped, digest = builtin_calibration(profile), earlier_digest(profile)
    if digest and (earlier := stored(digest)):
        return _inherited(profile, earlier, shipped) or shipped
    if not shipped and any(each.digest == digest for each in _release().shipped):
        return _inherited(profile, None, None)  # A copy of a profile that was built in.
    return shipped


def earlier_digest(profile: Profile) -> str | None:
    """The name that release 1.0 gave this profile, or None if it could not have run it."""
    if profile.path in builtin_profiles().values() and builtin_calibration(profile):
        return next((s.digest for s in _release().shipped if s.profile == profile.name), None)
    return _digest_as_written(profile)


def _digest_as_written(profile: Profile) -> str | None:
    *steps, matcher = identities = [_earlier_identity(part) for part in profile.parts] or [None]
    if None in identities or profile.matcher is None:
        return None
    model = f"{profile.matcher.name}:{digest_of(matcher)}"
    return digest_of([profile.modality, profile.looks_s, steps, model])


def _earlier_identity(part: Step) -> list[Any] | None:
    if (earlier := _release().plugins.get(part.name)) is None:
        # What a third party's revision changed, only measuring can tell.
        return None if part.revision else [part.name, part.options(), part.weights]
    chosen = {*part.options(defaults=False), *part.written}
    if chosen - earlier.defaults.keys():
        return None
    options = {name: value for name, value in part.options().items() if name in chosen}
    return [part.name, earlier.defaults | options, earlier.weights]


def _unchanged(part: Step) -> bool:
    if (identity := _earlier_identity(part)) is None or part.revision:
        return False
    now = part.options()
    return identity == [part.name, {name: now.get(name) for name in identity[1]}, part.weights]


def _inherited(
    profile: Profile, earlier: Calibration | None, shipped: Calibration | None
) -> Calibration | None:
    """`earlier` itself if no score has changed, and otherwise a strict guess at today's scores."""
    if profile.matcher is None:
        return None
    then = next((s for s in _release().shipped if s.matcher == profile.matcher.name), None)
    # A built-in profile is known by its name, and its steps and looks may be others by now.
    same_steps = earlier_digest(profile) == _digest_as_written(profile)
    if earlier and same_steps and all(map(_unchanged, profile.parts)):
        return earlier.made_for(profile)
    if earlier and _unchanged(profile.matcher):
        base, excess = earlier, 0.0
    elif then and (today := shipped or shipped_for_matcher(profile)):
        # A site that had found its sensor harder than the shipped one stays that much stricter.
        excess = (earlier.threshold(_FMR) - then.threshold) / then.slope if earlier else 0.0
        base = today
    else:
        return None
    guess = base.raised(max(excess, 0) + _MARGIN_DEVIATES).made_for(profile)
    return msgspec.structs.replace(guess, inherited=True)


def shipped_for_matcher(profile: Profile) -> Calibration | None:
    """The calibration that ships for this profile's matcher, behind the built-in steps."""
    matcher = profile.matcher
    if not (
        matcher and matcher.name in _release().plugins and profile.modality in builtin_profiles()
    ):
        return None
    usual = Step(matcher.name, matcher.kind, type(matcher.plugin)())
    if usual.weights != matcher.weights:
        return None
    return builtin_calibration(dataclasses.replace(load_profile(profile.modality), matcher=usual))
