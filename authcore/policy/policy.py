"""What it takes to get in: the settings of the store and of a device's file, as one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, get_args

import msgspec

from authcore.errors import NotFound
from authcore.options import suggest
from authcore.policy.groups import Group, Holiday, Lockdown, is_among
from authcore.policy.person import normalize_name

Positive = Annotated[int, msgspec.Meta(ge=1)]
MIN_FMR, MAX_FMR = 1e-6, 0.1
NIST_FMR = 1e-4
Place = Literal["live-kiosk", "kiosk", "any"]
"""Where an attempt is made: at a kiosk with a live sensor, at any kiosk, or anywhere."""
_PLACES = get_args(Place)


@dataclass(frozen=True)
class PolicySettings:
    """`[policy]`. A `step_up_fmr` of 0 is off. Unset, `learn` is on only for a new site."""

    fmr: Annotated[float, msgspec.Meta(ge=MIN_FMR, le=MAX_FMR)] = 0.001
    factors: tuple[Literal["badge", "pin"], ...] = ()
    replay_guard: bool = True
    retries_per_5_min: Positive = 20
    identify_misses_per_5_min: Positive = 10
    doors_open_for: Place = "live-kiosk"
    learn: bool | None = None
    step_up_fmr: Annotated[float, msgspec.Meta(ge=0, le=MAX_FMR)] = 0.0
    nist: bool = False

    def opens_for(self, place: Place | None) -> bool:
        """Whether decisions that are made there reach the outputs."""
        return place is not None and _PLACES.index(place) <= _PLACES.index(self.doors_open_for)


_STRICTER: dict[str, Callable[[Any, Any], Any]] = {
    "fmr": min,
    "factors": lambda one, other: tuple(sorted({*one, *other})),
    "replay_guard": max,
    "retries_per_5_min": min,
    "identify_misses_per_5_min": min,
    "doors_open_for": lambda one, other: min(one, other, key=_PLACES.index),
    "learn": min,
    "step_up_fmr": min,
    "nist": max,
}


@dataclass(frozen=True)
class SiteRules:
    """What the store holds for all of a site's doors.

    `policy` has only the settings that `policy set` was given. `new_site` is false for a site
    that was made by release 1.0, whose people did not consent to learning.
    """

    policy: dict[str, Any] = field(default_factory=dict)
    new_site: bool = False
    groups: tuple[Group, ...] = ()
    holidays: tuple[Holiday, ...] = ()
    lockdown: Lockdown = field(default_factory=Lockdown)

    def groups_of(self, names: Sequence[str]) -> list[Group]:
        """Those of these groups that exist."""
        return [group for group in self.groups if is_among(group.name, names)]

    def group(self, name: str) -> Group:
        """The group of that name, which must exist."""
        if found := self.groups_of([normalize_name(name)]):
            return found[0]
        known = [group.name for group in self.groups]
        hint = suggest(name, known) if known else "make it with `authcore groups add`."
        raise NotFound(f"There is no group called {name}; {hint}")

    def spelt(self, names: Iterable[str]) -> tuple[str, ...]:
        """These groups' names as they are stored, each once."""
        return tuple(dict.fromkeys(self.group(name).name for name in names))

    def in_force(self, own: Mapping[str, Any]) -> PolicySettings:
        """With the settings that a device's file gives. Where both give one, the stricter wins."""
        both = {
            name: _STRICTER[name](own[name], self.policy[name]) for name in own.keys() & self.policy
        }
        merged = {"learn": self.new_site, **self.policy, **own, **both}
        policy = msgspec.convert(merged, PolicySettings)
        if not policy.nist:
            return policy
        factors = _STRICTER["factors"](policy.factors, ["badge"])
        fmr = min(policy.fmr, NIST_FMR)
        return dataclasses.replace(policy, fmr=fmr, factors=factors, step_up_fmr=0.0)


def shown(value: object) -> str:
    """A setting's value, much as a site file has it."""
    if isinstance(value, list | tuple):
        return "+".join(value) or "none"
    return "unset" if value is None else str(value).lower()
