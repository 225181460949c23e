"""The site's policy in the store, and its settings in plain words."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from authcore.admin.area import AdminArea
from authcore.errors import InputError
from authcore.options import build, suggest
from authcore.policy.policy import SETTINGS, Policy, PolicySettings, shown
from authcore.policy.settings import DoorSettings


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
