"""The site's rules in the store: its policy, its groups and the holidays that close them."""

import dataclasses
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any

from authcore.access.context import account_of
from authcore.admin.area import AdminArea
from authcore.admin.doors import unknown_door_warnings
from authcore.admin.people import change_person
from authcore.errors import InputError, NotFound, Refused
from authcore.options import build, suggest
from authcore.policy.person import (
    NO_GROUP,
    NO_LIMIT,
    Names,
    checked_hours,
    is_among,
    normalize_name,
    normalize_note,
    parse_names,
)
from authcore.policy.policy import (
    SETTINGS,
    DoorSettings,
    Group,
    Holiday,
    Policy,
    PolicySettings,
    shown,
)
from authcore.policy.schedule import When, parse_time
from authcore.store import people
from authcore.store.people import Account
from authcore.store.store import Transaction
from authcore.text import counted


@dataclass(frozen=True)
class Choice:
    """One value of a setting, and what it costs. A `value` of None is the default."""

    value: Any
    label: str
    cost: str


@dataclass(frozen=True)
class Setting:
    """A setting's choices, and the label of the one that is `in_force` at this device."""

    title: str
    in_force: str
    choices: list[Choice]


_CHOICES: dict[str, tuple[str, list[tuple[Any, str, str]]]] = {
    "factors": ("What a door asks for", [
        (None, "Badge or PIN", "Everyone needs one of the two."),
        (("badge",), "Badge", "Someone who forgets their badge stays out."),
        (("pin",), "PIN", "Everyone types at each visit, and near misses are turned away."),
        (("badge", "pin"), "Badge and PIN", "The slowest, and near misses are turned away."),
        ((), "Heartbeat alone", "Anyone who can play a copy of a heartbeat gets in."),
    ]),
    "step_up_fmr": ("PIN after a near miss", [
        (None, "At kiosks, with the badge", "A thief with badge and PIN passes 1 try in 20."),
        (0.05, "Everywhere, 1 in 20", "The same, also without the badge, and for programs."),
        (0.01, "Everywhere, 1 in 100", "Fewer thieves pass, and more of your people stay out."),
        (0.0, "Off", "Many honest tries on a later day are turned away."),
    ]),
    "fmr": ("Impostors who pass", [
        (0.01, "1 in 100", "Fewer rejections, and ten times the impostors."),
        (None, "1 in 1,000", "Your people often need a second try, or their PIN."),
        (0.0001, "1 in 10,000", "Many more of your own people are turned away."),
    ]),
    "learn": ("Learn from visits", [
        (True, "On", "Heartbeats from visits are stored, so people must agree to that."),
        (False, "Off", "Rejections grow as the enrolment ages."),
    ]),
    "replay_guard": ("Refuse a used recording", [
        (None, "On", "Each file can be verified only once."),
        (False, "Off", "A stolen recording works again and again."),
    ]),
    "doors_open_for": ("What opens a door", [
        (None, "A live sensor at a kiosk", "Trials and programs open nothing."),
        ("kiosk", "Any sensor at a kiosk", "A simulated or replayed signal opens the door."),
        ("any", "Files and programs too", "Whoever can run verify can open the door."),
    ]),
    "nist": ("NIST SP 800-63B's rules", [
        (None, "Off", "The settings above apply as they are."),
        (True, "On", "A badge, 1 in 10,000 and no PIN fallback: many more rejections."),
    ]),
    "retries_per_5_min": ("Unusable signals in 5 minutes", [
        (5, "5 for each person", "Someone with dry hands soon has to wait."),
        (None, "20 for each person", "More tries at the sensor go uncounted as failures."),
    ]),
    "identify_misses_per_5_min": ("Failed searches in 5 minutes", [
        (3, "3 at each device", "A few misses hold up everyone's searches."),
        (None, "10 at each device", "A stranger gets more tries."),
    ]),
}  # fmt: skip


class PolicyAdmin(AdminArea):
    """What it takes to get in."""

    def in_force(self) -> Policy:
        """What this device applies: the store's policy, tightened by its own file."""
        with self._context.door_store.transaction("read") as tx:
            return self._context.policy(tx)

    def show(self) -> dict[str, Any]:
        """The settings `in_force`, those of the `store` and the `site_file`, and the `timezone`."""
        with self._reading() as tx:
            rules, own = self._context.rules(tx), self._context.site.own_policy
        policy = rules.in_force(own)
        in_force = {name: getattr(policy, name) for name in SETTINGS}
        in_force |= {"factors": policy.required_factors, "badge_or_pin": policy.factors is None}
        found = {"in_force": in_force, "store": rules.policy, "site_file": own}
        return {**found, "timezone": rules.timezone}

    def choices(self) -> dict[str, Setting]:
        """Each setting in plain words, by name. `set(**{name: choice.value})` applies a choice."""
        with self._reading() as tx:
            rules, policy = self._context.rules(tx), self._context.policy(tx)
        settings = {}
        for name, (title, rows) in _CHOICES.items():
            choices = [Choice(*row) for row in rows]
            value = getattr(policy, name)
            if name == "step_up_fmr" and not rules.pin_fallback:
                del choices[0]  # Here, the default is off.
            elif name == "step_up_fmr" and value and policy.step_up_is_default:
                value = None
            labels = {choice.value: choice.label for choice in choices}
            labels[getattr(PolicySettings(), name)] = labels.get(None, "")
            settings[name] = Setting(title, labels.get(value, shown(value)), choices)
        return settings

    def set(
        self, *, unset: Iterable[str] = (), timezone: str | None = None, **settings: Any
    ) -> Policy:
        """Store settings, and drop those that are None or named in `unset`.

        `timezone` is the site's, such as "Europe/Oslo". Gives the policy that is then in force.
        An unknown setting or a value out of range raises `InputError`.
        """
        unset = [*unset, *(name for name, value in settings.items() if value is None)]
        for name in unset:
            if name not in SETTINGS:
                raise InputError(f"The policy has no setting {name}; {suggest(name, SETTINGS)}")
        settings = {name: value for name, value in settings.items() if name not in unset}
        if isinstance(settings.get("factors"), str):
            words = re.findall(r"[^\s,+]+", settings["factors"].lower())
            settings["factors"] = [] if words == ["none"] else sorted(set(words))
        checked = build(PolicySettings, settings, "The policy", from_text=True)
        build(DoorSettings, {"timezone": timezone}, "The policy")
        if not (settings or unset or timezone):
            raise InputError("There is nothing to change; pass at least one setting.")
        with self._changing("rules") as tx:
            rules = self._context.rules(tx)
            stored = {name: value for name, value in rules.policy.items() if name not in unset}
            stored.update({name: getattr(checked, name) for name in settings})
            changes = {
                name: (_audited(rules.policy.get(name)), _audited(stored.get(name)))
                for name in (*settings, *unset)
            }
            if timezone:
                changes["timezone"] = (rules.timezone, timezone)
            self._save_rules(tx, policy=stored, timezone=timezone or rules.timezone)
            self._context.log(tx, "policy", "in the store", changes=changes)
            return self._context.policy(tx)


def _audited(value: object) -> object:
    """The audit would show no factors as it shows an unset value."""
    return "none" if value in ((), []) else value


@dataclass(frozen=True)
class GroupStatus:
    """A group, with the names of its members and any `warnings` about a change to it."""

    group: Group
    members: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        """The fields of `groups list --json`."""
        rules = {"doors": list(self.group.doors), "hours": self.group.hours or None}
        return vars(self.group) | rules | {"members": [*self.members], "warnings": [*self.warnings]}


class GroupAdmin(AdminArea):
    """Doors are a list, or text with commas."""

    def all(self) -> list[GroupStatus]:
        """Every group, by name."""
        with self._reading() as tx:
            accounts = list(people.everyone(tx))
            return [_status(group, accounts) for group in self._context.rules(tx).groups]

    def get(self, name: str) -> GroupStatus:
        """One group."""
        with self._reading() as tx:
            return _status(self._context.rules(tx).group(name), people.everyone(tx))

    def add(
        self, name: str, *, doors: Names = "", hours: str = "", on_holidays: bool = False
    ) -> GroupStatus:
        """Make a group with no members. Empty `doors` or `hours` set no limit."""
        with self._changing("rules") as tx:
            name = normalize_name(name)
            if is_among(name, [NO_GROUP, NO_LIMIT]) or set(name) & set(",;"):
                rule = f"is not {NO_GROUP} or {NO_LIMIT}, and has no comma or semicolon"
                raise InputError(f"A group's name {rule}; choose another.")
            if self._context.rules(tx).groups_of([name]):
                raise Refused(f"There is a group {name}; change it with `groups set`.")
            group = Group(name, parse_names(doors, "door"), checked_hours(hours), on_holidays)
            self._save(tx, None, group, f"{name} added")
            return GroupStatus(group, (), unknown_door_warnings(self._context, tx, group.doors))

    def set(
        self,
        name: str,
        *,
        doors: Names | None = None,
        hours: str | None = None,
        on_holidays: bool | None = None,
    ) -> GroupStatus:
        """Change what is not None. Empty `doors` or `hours` lift that limit."""
        with self._changing("rules") as tx:
            if (doors, hours, on_holidays) == (None, None, None):
                raise InputError("There is nothing to change; pass at least one option.")
            old = new = self._context.rules(tx).group(name)
            if doors is not None:
                new = dataclasses.replace(new, doors=parse_names(doors, "door"))
            if hours is not None:
                new = dataclasses.replace(new, hours=checked_hours(hours))
            if on_holidays is not None:
                new = dataclasses.replace(new, on_holidays=on_holidays)
            self._save(tx, old, new, f"{old.name} changed")
            warnings = unknown_door_warnings(self._context, tx, new.doors)
        return dataclasses.replace(self.get(name), warnings=warnings)

    def remove(self, name: str, *, force: bool = False) -> GroupStatus:
        """Delete a group. Without `force`, one that has members is `Refused`."""
        with self._changing("rules") as tx:
            status = _status(self._context.rules(tx).group(name), people.everyone(tx))
            name = status.group.name
            if status.members and not force:
                members = counted(len(status.members), "member")
                raise Refused(f"{name} has {members}; move them to another group, or pass --force.")
            self._take_out(tx, name, status.members)
            self._save(tx, status.group, None, f"{name} removed")
        return status

    def join(self, name: str, persons: Iterable[str]) -> GroupStatus:
        """Put people in a group. From then on, only their groups let them in."""
        with self._changing("people") as tx:
            name = self._context.rules(tx).group(name).name
            for person in persons:
                account = account_of(tx, person)
                groups = account.person.groups or ()
                if name not in groups:
                    change_person(self._context, tx, account, {"groups": (*groups, name)})
        return self.get(name)

    def leave(self, name: str, persons: Iterable[str]) -> GroupStatus:
        """Take people out of a group. Whoever is then in none has no access."""
        with self._changing("people") as tx:
            self._take_out(tx, self._context.rules(tx).group(name).name, persons)
        return self.get(name)

    def _take_out(self, tx: Transaction, name: str, persons: Iterable[str]) -> None:
        for person in dict.fromkeys(map(normalize_name, persons)):
            account = account_of(tx, person)
            groups = account.person.groups or ()
            if name not in groups:
                raise Refused(f"{person} is not in {name}, so nothing was changed.")
            others = tuple(group for group in groups if group != name)
            change_person(self._context, tx, account, {"groups": others})

    def _save(self, tx: Transaction, old: Group | None, new: Group | None, reason: str) -> None:
        groups = [group for group in self._context.rules(tx).groups if group != old]
        if new:
            groups = sorted([*groups, new], key=lambda group: group.name.casefold())
        self._save_rules(tx, groups=tuple(groups))
        before, after = (group.described() if group else {} for group in (old, new))
        pairs = {field: (before.get(field), after.get(field)) for field in before | after}
        changes = {field: pair for field, pair in pairs.items() if pair[0] != pair[1]}
        self._context.log(tx, "group", reason, changes=changes)


def _status(group: Group, accounts: Iterable[Account]) -> GroupStatus:
    members = (each.person.name for each in accounts if group.name in (each.person.groups or ()))
    return GroupStatus(group, tuple(sorted(members, key=str.casefold)))


@dataclass(frozen=True)
class HolidayStatus(Holiday):
    """A holiday, with any `warnings` about adding it."""

    warnings: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    def to_json(self) -> dict[str, Any]:
        """The fields of `holidays list --json`."""
        days = {"first": self.first.isoformat(), "last": self.last.isoformat()}
        return {**vars(self), **days, "warnings": list(self.warnings)}


class HolidayAdmin(AdminArea):
    """Days on which groups let nobody in. A day is a `date`, or text."""

    def all(self) -> list[HolidayStatus]:
        """Every holiday, by its first day."""
        with self._reading() as tx:
            return [HolidayStatus(**vars(each)) for each in self._context.rules(tx).holidays]

    def add(
        self, day: When, *, until: When | None = None, name: str = "", yearly: bool = False
    ) -> HolidayStatus:
        """Close that day, or the days from it `until` another. Two cannot begin on one day."""
        with self._changing("rules") as tx:
            first, last = _day(day), _day(str(until or "").strip() or day)
            if not 0 <= (last - first).days < 365:
                raise InputError(f"{last} is not within a year after {first}; correct a date.")
            holiday = Holiday(first, last, normalize_note(name, "The holiday's name"), yearly)
            if any(each.first == first for each in tx.rules.holidays):
                raise Refused(f"A holiday begins on {first} already; remove it to change it.")
            holidays = sorted([*tx.rules.holidays, holiday], key=lambda each: each.first)
            self._save_rules(tx, holidays=tuple(holidays))
            self._context.log(tx, "holiday", "added", changes={"holiday": (None, str(holiday))})
        with self._reading() as tx:
            persons = (account.person for account in people.everyone(tx))
            count = sum(person.groups is None and not person.disabled for person in persons)
        warning = f"It does not stop {counted(count, 'person', 'people')} in no group."
        return HolidayStatus(**vars(holiday), warnings=(warning,) if count else ())

    def remove(self, day: When) -> HolidayStatus:
        """Delete the holiday that begins on that day."""
        with self._changing("rules") as tx:
            holidays = {each.first: each for each in self._context.rules(tx).holidays}
            gone = holidays.pop(_day(day), None)
            if gone is None:
                raise NotFound(f"No holiday begins on {day}; `authcore holidays` lists them.")
            self._save_rules(tx, holidays=tuple(holidays.values()))
            self._context.log(tx, "holiday", "removed", changes={"holiday": (str(gone), None)})
        return HolidayStatus(**vars(gone))


def _day(day: When) -> date:
    if ":" in str(day):
        raise InputError(f"A holiday is whole days; write {day} as YYYY-MM-DD.")
    return datetime.fromtimestamp(parse_time(day, UTC), UTC).date()
