"""A site's rules: its policy, groups, holidays, lockdown, doors and operators' roles.

The rules are pure: the caller brings the person and the time.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import date, datetime, tzinfo
from typing import Annotated, Any, Literal, Self, get_args
from zoneinfo import ZoneInfo

import msgspec

from authcore.errors import NotFound
from authcore.options import suggest
from authcore.policy import refusals
from authcore.policy.person import Person, is_among, normalize_name
from authcore.policy.refusals import Refusal
from authcore.policy.schedule import Moment, within_hours
from authcore.text import printable

Positive = Annotated[int, msgspec.Meta(ge=1)]
MIN_FMR, MAX_FMR = 1e-6, 0.1
NIST_FMR = 1e-4
DEFAULT_STEP_UP_FMR = 0.05
Factor = Literal["badge", "pin"]
Place = Literal["live-kiosk", "kiosk", "any"]
"""Where an attempt is made: at a kiosk with a live sensor, at any kiosk, or anywhere."""
_PLACES = get_args(Place)

Role = Literal["admin", "enroller", "auditor", "verifier"]
Right = Literal["read", "people", "rules", "keys", "decide"]
ROLES: tuple[Role, ...] = get_args(Role)
RIGHTS: dict[Role, frozenset[Right]] = {
    "admin": frozenset(get_args(Right)),
    "enroller": frozenset({"people", "decide"}),  # An enrolment ends with a trial.
    "auditor": frozenset({"read"}),
    "verifier": frozenset({"decide"}),
}
"""What each kind of operator, or token, may do."""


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


SETTINGS = tuple(each.name for each in fields(PolicySettings))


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

    def missing_factor(self, place: Place | None, badge: bool, pin: str | None) -> Refusal | None:
        """What an attempt there needs beside the heartbeat and has not brought, if anything."""
        if "badge" in self.required_factors and not badge:
            return refusals.BADGE_NEEDED
        if "pin" in self.required_factors and pin is None:
            return refusals.PIN_NEEDED
        if self.needs_badge_or_pin(place) and not badge and pin is None:
            return refusals.BADGE_OR_PIN_NEEDED
        return None

    def fallback_fmr(self, place: Place | None, *, badge: bool) -> float:
        """The rate at which the right PIN makes up for a near miss in this attempt, or 0."""
        if self.step_up_is_default and not (badge and place in ("kiosk", "live-kiosk")):
            return 0.0
        return self.step_up_fmr

    @property
    def uses_pins(self) -> bool:
        """Whether a PIN can let anyone in, so that people should choose one when they enrol."""
        return self.factors is None or "pin" in self.factors or self.step_up_fmr > 0

    def looks_like_badge(self, typed: str) -> bool:
        """Whether a line at a kiosk is likelier a badge than a name, by the look of it alone."""
        digit_or_long_hex = re.search(r"\d|^[A-Fa-f:-]{6,}$", typed)
        return "badge" in self.required_factors or digit_or_long_hex is not None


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
class Group:
    """Where and when its members may pass. Empty `doors` or `hours` mean all, or any time."""

    name: str
    doors: tuple[str, ...] = ()
    hours: str = ""
    on_holidays: bool = False

    def described(self) -> dict[str, str]:
        return {
            "doors": ", ".join(self.doors) or "all",
            "hours": self.hours or "any time",
            "holidays": "open" if self.on_holidays else "closed",
        }


@dataclass(frozen=True)
class Holiday:
    """Whole days, on which only a group that is open `on_holidays` lets anyone in."""

    first: date
    last: date
    name: str = ""
    yearly: bool = False

    def covers(self, day: date) -> bool:
        if not self.yearly:
            return self.first <= day <= self.last
        first, last, it = ((each.month, each.day) for each in (self.first, self.last, day))
        return first <= it <= last if first <= last else it >= first or it <= last

    def __str__(self) -> str:
        days = f"{self.first} to {self.last}" if self.last > self.first else str(self.first)
        if self.yearly:
            days += ", every year"
        return f"{days} ({self.name})" if self.name else days


@dataclass(frozen=True)
class Lockdown:
    """It covers `doors` or, if it is `everywhere`, all doors but those."""

    everywhere: bool = False
    doors: tuple[str, ...] = ()

    def covers(self, door: str) -> bool:
        return self.everywhere != is_among(door, self.doors)

    def with_door(self, door: str, locked: bool) -> Self:
        """With that door locked down or not, and the others as they are."""
        others = tuple(each for each in self.doors if not is_among(each, [door]))
        return replace(self, doors=others if locked == self.everywhere else (*others, door))

    def __str__(self) -> str:
        doors = ", ".join(self.doors)
        if self.everywhere:
            return f"all doors but {doors}" if doors else "all doors"
        return doors or "no door"


@dataclass(frozen=True)
class DoorSettings:
    """`[site]`: this door. It needs a `timezone` only if that is not the site's."""

    door: Annotated[str, msgspec.Meta(min_length=1, max_length=64)] = "main"
    contact: str = "the site's operator"
    timezone: str | None = None
    profile: str = "ecg"
    console_lock_s: Annotated[float, msgspec.Meta(gt=0, le=86400)] = 300.0

    def __post_init__(self) -> None:
        if " ".join(printable(self.door).split()) != self.door:  # It would pass for another door.
            raise ValueError("door holds a control character or a stray space; remove it")
        try:
            if self.timezone:
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{self.timezone} is no time zone; use one like Europe/Oslo") from None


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

    def is_on(self, other: Self) -> bool:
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
    def for_new_site(cls, timezone: str | None) -> Self:
        return cls(new_site=True, pin_fallback=True, timezone=timezone)

    def zone_at(self, door: DoorSettings) -> tzinfo | None:
        """The door's own time zone, or else the site's. None means the machine's."""
        name = door.timezone or self.timezone
        return ZoneInfo(name) if name else None

    def kiosk_of(self, door: str) -> KioskDevice | None:
        return next((each for each in self.kiosks if is_among(door, [each.door])), None)

    def with_kiosk(self, kiosk: KioskDevice) -> Self:
        return replace(self, kiosks=(*self.without_kiosk(kiosk.door).kiosks, kiosk))

    def without_kiosk(self, door: str) -> Self:
        others = tuple(each for each in self.kiosks if not is_among(door, [each.door]))
        return replace(self, kiosks=others)

    def kiosk_conflict(self, here: KioskDevice, opens_at_kiosk: bool) -> Refusal | None:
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

    def no_entry(self, person: Person, door: DoorSettings, moment: Moment) -> Refusal | None:
        """Why this person may not pass this door now, if they may not.

        Their own limits always hold. If groups rule them, one of those must let them in as well.
        """
        if person.disabled:
            return refusals.DISABLED
        if person.doors and not is_among(door.door, person.doors):
            return refusals.WRONG_DOOR.of(door.door)
        dated = person.starts is not None or person.expires is not None
        if not moment.trusted and (person.hours or dated):
            return refusals.CLOCK
        if person.starts is not None and moment.now < person.starts:
            return refusals.NOT_STARTED
        if person.expires is not None and moment.now > person.expires:
            return refusals.EXPIRED
        local = datetime.fromtimestamp(moment.now, self.zone_at(door))
        if not within_hours(person.hours, local):
            return refusals.OUTSIDE_HOURS
        if person.groups is None:
            return None
        groups = self.groups_of(person.groups)
        if not groups:
            return refusals.NO_GROUP
        here = [group for group in groups if not group.doors or is_among(door.door, group.doors)]
        if not here:
            return refusals.WRONG_DOOR.of(door.door)
        closed = [self._closed(group, local, moment.trusted) for group in here]
        return closed[0] if all(closed) else None

    def _closed(self, group: Group, local: datetime, trusted: bool) -> Refusal | None:
        holidays = () if group.on_holidays else self.holidays
        if not trusted and (group.hours or holidays):
            return refusals.CLOCK
        if any(holiday.covers(local.date()) for holiday in holidays):
            return refusals.HOLIDAY
        if not within_hours(group.hours, local):
            return refusals.OUTSIDE_HOURS
        return None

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
        """For a migration: in formats 1 and 2, a file decided whatever the store did not give."""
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
