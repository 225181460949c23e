"""What it takes to get in. The store holds the policy, and a device's file can only tighten it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args
from zoneinfo import ZoneInfo

import msgspec

from authcore.errors import NotFound
from authcore.options import suggest
from authcore.policy import refusals
from authcore.policy.groups import Group, Holiday, Lockdown, is_among
from authcore.policy.person import normalize_name

if TYPE_CHECKING:
    from authcore.policy.settings import DoorSettings

Positive = Annotated[int, msgspec.Meta(ge=1)]
MIN_FMR, MAX_FMR = 1e-6, 0.1
NIST_FMR = 1e-4
DEFAULT_STEP_UP_FMR = 0.05
Factor = Literal["badge", "pin"]
Place = Literal["live-kiosk", "kiosk", "any"]
"""Where an attempt is made: at a kiosk with a live sensor, at any kiosk, or anywhere."""
_PLACES = get_args(Place)


@dataclass(frozen=True)
class PolicySettings:
    """The settings that `policy set` and a site file's `[policy]` may give. None is unset."""

    fmr: Annotated[float, msgspec.Meta(ge=MIN_FMR, le=MAX_FMR)] = 0.001
    factors: tuple[Factor, ...] | None = None
    replay_guard: bool = True
    retries_per_5_min: Positive = 20
    identify_misses_per_5_min: Positive = 10
    doors_open_for: Place = "live-kiosk"
    learn: bool | None = None
    step_up_fmr: Annotated[float, msgspec.Meta(ge=0, le=MAX_FMR)] | None = None
    nist: bool = False


SETTINGS = tuple(each.name for each in dataclasses.fields(PolicySettings))


@dataclass(frozen=True)
class Policy(PolicySettings):
    """The policy in force at one device.

    With `factors` unset, a decision that can open a door needs the badge or the PIN. A
    `step_up_fmr` of 0 turns the PIN fallback off.
    """

    learn: bool = False
    step_up_fmr: float = 0.0
    step_up_is_default: bool = False

    def opens_for(self, place: Place | None) -> bool:
        """Whether decisions that are made there reach the outputs."""
        return place is not None and _PLACES.index(place) <= _PLACES.index(self.doors_open_for)

    @property
    def required_factors(self) -> tuple[Factor, ...]:
        """The factors that every attempt needs, whether or not it can open a door."""
        return self.factors or ()

    def needs_badge_or_pin(self, place: Place | None) -> bool:
        """Whether an attempt there needs one of the two, and either will do."""
        return self.factors is None and self.opens_for(place)


def _stricter_factors(one: Sequence[str] | None, other: Sequence[str] | None) -> Any:
    """Any named factor is stricter than "badge or PIN" (None), which is stricter than none."""
    named = tuple(sorted({*(one or ()), *(other or ())}))
    if not named and (one is None or other is None):
        return None
    return named


_STRICTER: dict[str, Callable[[Any, Any], Any]] = {
    "fmr": min,
    "factors": _stricter_factors,
    "replay_guard": max,
    "retries_per_5_min": min,
    "identify_misses_per_5_min": min,
    "doors_open_for": lambda one, other: min(one, other, key=_PLACES.index),
    "learn": min,
    "step_up_fmr": min,
    "nist": max,
}


@dataclass(frozen=True)
class KioskDevice:
    """The device that runs a door's kiosk. A door that was only added has no `device` yet.

    `folder` tells a device from a copy of its files. With `machine`, it also knows a device
    whose identity was deleted. A kiosk that has not run since an upgrade has neither.
    """

    door: str
    device: bytes | None = None
    folder: str | None = None
    machine: str | None = None

    def is_on(self, other: KioskDevice) -> bool:
        """Whether `other` is this same device, whichever door it names."""
        return self.device == other.device and self.folder in (None, other.folder)


@dataclass(frozen=True)
class SiteRules:
    """What the store holds for all of a site's doors.

    `policy` has only the settings that an operator gave. Two defaults depend on how the site
    began, since its people agreed to the terms of that day: `learn` is on at a `new_site`, and
    the PIN fallback is on where `pin_fallback` is. A site made today has both.
    """

    policy: dict[str, Any] = field(default_factory=dict)
    new_site: bool = False
    groups: tuple[Group, ...] = ()
    holidays: tuple[Holiday, ...] = ()
    lockdown: Lockdown = field(default_factory=Lockdown)
    pin_fallback: bool = False
    timezone: str | None = None
    kiosks: tuple[KioskDevice, ...] = ()

    @classmethod
    def for_new_site(cls, timezone: str | None) -> SiteRules:
        """The rules that `init` stores."""
        return cls(new_site=True, pin_fallback=True, timezone=timezone)

    def zone_at(self, door: DoorSettings) -> tzinfo | None:
        """The door's own time zone, or else the site's. None means the machine's."""
        name = door.timezone or self.timezone
        return ZoneInfo(name) if name else None

    def kiosk_of(self, door: str) -> KioskDevice | None:
        return next((each for each in self.kiosks if is_among(door, [each.door])), None)

    def with_kiosk(self, kiosk: KioskDevice) -> SiteRules:
        """With that device as its door's only kiosk."""
        return dataclasses.replace(self, kiosks=(*self.without_kiosk(kiosk.door).kiosks, kiosk))

    def without_kiosk(self, door: str) -> SiteRules:
        others = tuple(each for each in self.kiosks if not is_among(door, [each.door]))
        return dataclasses.replace(self, kiosks=others)

    def kiosk_conflict(self, here: KioskDevice, opens_at_kiosk: bool) -> refusals.Refusal | None:
        """Why a device may not decide as the door that its site file names, if it may not."""
        holder = self.kiosk_of(here.door)
        if holder and holder.is_on(here):
            return None
        for kiosk in self.kiosks:
            same_place = (kiosk.machine, kiosk.folder) == (here.machine, here.folder)
            # Clones share a place, so it does not count for a door that an admin has added.
            if kiosk.is_on(here) or (same_place and opens_at_kiosk and holder is None):
                return refusals.RENAMED_DOOR.of(kiosk.door, here.door)
        if opens_at_kiosk and holder and holder.device:
            return refusals.DOOR_TAKEN.of(holder.door)
        return None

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

    def in_force(self, own: Mapping[str, Any]) -> Policy:
        """The site's policy, tightened by the settings of a device's own file."""
        values = self._site_wide()
        for name, value in own.items():
            values[name] = _STRICTER[name](values[name], value)
        if values["nist"]:
            values["fmr"] = min(values["fmr"], NIST_FMR)
            values["factors"] = _stricter_factors(values["factors"], ["badge"])
            values["step_up_fmr"] = 0.0
        by_default = "step_up_fmr" not in self.policy
        if by_default and "pin" in (values["factors"] or ()):
            values["step_up_fmr"] = 0.0  # The PIN is spent already, so it would add nothing.
        return msgspec.convert({**values, "step_up_is_default": by_default}, Policy)

    def ignored(self, own: Mapping[str, Any]) -> dict[str, Any]:
        """Those of a device's own settings that are looser than the site's, and so do nothing."""
        site_wide, looser = self._site_wide(), {}
        for name, value in own.items():
            stricter = _STRICTER[name]
            both = stricter(value, site_wide[name])
            # Comparing a value with itself puts a list of factors in order.
            if both == stricter(site_wide[name], site_wide[name]) != stricter(value, value):
                looser[name] = value
        return looser

    def to_adopt(self, own: Mapping[str, Any]) -> dict[str, Any]:
        """The looser settings that a device's file decided in formats 1 and 2.

        There, a file decided whatever the store did not give. A migration stores these.
        """
        return {name: value for name, value in self.ignored(own).items() if name not in self.policy}

    def _site_wide(self) -> dict[str, Any]:
        step_up_fmr = DEFAULT_STEP_UP_FMR if self.pin_fallback else 0.0
        defaults = PolicySettings(learn=self.new_site, step_up_fmr=step_up_fmr)
        return {**vars(defaults), **self.policy}


def set_command(settings: Mapping[str, Any]) -> str:
    words = ["authcore policy set"]
    for name, value in settings.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif isinstance(value, list | tuple):
            words.append(f"--{flag} {','.join(value) or 'none'}")
        else:
            words.append(f"--{flag} {value}")
    return " ".join(words)


def ignored_warning(file: str, ignored: Mapping[str, Any]) -> str:
    settings = ", ".join(f"{name} = {shown(value)}" for name, value in ignored.items())
    return (
        f"{file} has {settings}, which is ignored: a site file can only tighten the policy. "
        f"Delete that, or loosen every door with `{set_command(ignored)}`."
    )


def shown(value: object) -> str:
    """A setting's value, much as a site file has it."""
    if isinstance(value, list | tuple):
        return "+".join(value) or "none"
    return "unset" if value is None else str(value).lower()
