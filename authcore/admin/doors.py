"""The site's doors: how each is doing, locking them down, and releasing one."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from authcore.access.alerts import Alerts
from authcore.access.context import SiteContext, write_site_file
from authcore.access.kiosk_status import SILENT_S
from authcore.access.releases import WITHIN_S, slot_of
from authcore.access.silence import report_silence
from authcore.errors import AuthcoreError, InputError, NoStore, NotFound, PluginError, Refused
from authcore.options import build, suggest
from authcore.policy.groups import Lockdown, is_among
from authcore.policy.person import normalize_name
from authcore.policy.schedule import CLOCK_SLACK_S, show_time
from authcore.policy.settings import DoorSettings
from authcore.store import audit
from authcore.store.kinds import KIOSK_STATUSES, RELEASES, SITE_RULES, KioskStatus, Release
from authcore.store.sealing import new_id
from authcore.store.store import Transaction

_LOOK_EVERY_S = 0.1
_OUTPUT_S = 15.0


@dataclass(frozen=True)
class DoorStatus:
    """The fields of `doors --json`. `state` is its kiosk's, whether or not it is `locked_down`."""

    door: str
    state: Literal["running", "failing", "silent", "no kiosk"]
    locked_down: bool
    version: str | None = None
    last_seen: str | None = None
    problem: str | None = None


class DoorAdmin:
    """A door is known from when its kiosk has run, or something was audited there."""

    def __init__(self, context: SiteContext, alerts: Alerts) -> None:
        self._context, self._alerts = context, alerts

    def all(self) -> list[DoorStatus]:
        """Every kiosk, and every known door that has none, by name."""
        context = self._context
        context.require("read", "people")
        with context.store.transaction("read") as tx:
            lockdown, kiosks = context.rules(tx).lockdown, KIOSK_STATUSES.all(tx).values()
            names = _distinct([*known_doors(context, tx), *lockdown.doors])
        found = [self._status(kiosk, lockdown.covers(kiosk.door)) for kiosk in kiosks]
        unmanned = [name for name in names if not is_among(name, (k.door for k in kiosks))]
        found += [DoorStatus(name, "no kiosk", lockdown.covers(name)) for name in unmanned]
        return sorted(found, key=lambda status: (status.door.casefold(), status.last_seen or ""))

    def check(self) -> list[DoorStatus]:
        """The kiosks that are failing or silent. It raises the alert for one newly silent."""
        context = self._context
        context.require("read", "decide")  # A timer runs it, with a key alone.
        with context.store.transaction("read") as tx:
            lockdown, kiosks = context.rules(tx).lockdown, KIOSK_STATUSES.all(tx)
        found = {id: self._status(k, lockdown.covers(k.door)) for id, k in kiosks.items()}
        for id in (id for id, status in found.items() if status.state == "silent"):
            report_silence(context, self._alerts, id, kiosks[id])
        return sorted((s for s in found.values() if s.state != "running"), key=lambda s: s.door)

    def doubts(self, doors: Iterable[str]) -> list[str]:
        """A warning for each of these names that no known door has."""
        self._context.require("read", "people")
        with self._context.store.transaction("read") as tx:
            return unknown_doors(self._context, tx, doors)

    def out_of_reach(self, named: Sequence[str] = ()) -> list[str]:
        """A warning for each locked-down door that is silent, or is `named` and has no kiosk."""
        return [
            f"No kiosk has reported from {each.door} lately; check that the lockdown holds there."
            for each in self.all()
            if each.locked_down
            and (
                each.state == "silent" or (each.state == "no kiosk" and is_among(each.door, named))
            )
        ]

    def name_this_one(self, name: str) -> None:
        """Write this device's door into its site file, before the store is made."""
        context, name = self._context, normalize_name(name)
        if set(name) & set(",;"):
            raise InputError("Lists of doors are split at commas and semicolons; use neither.")
        build(DoorSettings, {"door": name}, "The door's name")
        with contextlib.suppress(NoStore):
            context.require("rules")
        if name != context.site.door.door:
            write_site_file(context.site)
            context.site = context.site.edit("site", "door", name)

    def is_locked_down(self) -> bool:
        """Whether this device's own door is."""
        with self._context.door_store.transaction("read") as tx:
            return self._context.rules(tx).lockdown.covers(self._context.site.door.door)

    def lock_down(self, doors: Iterable[str] | None, *, force: bool = False) -> Lockdown:
        """Let nobody through these doors or, with None, any. An unknown name takes `force`."""
        return self._set_lockdown(doors, locked=True, force=force)

    def lift(self, doors: Iterable[str] | None) -> Lockdown:
        """End the lockdown at these doors or, with None, at all."""
        return self._set_lockdown(doors, locked=False, force=False)

    def release(self, door: str, *, force: bool = False) -> str:
        """Have a door's kiosk open it once, now, and give the door's name. Or else raise.

        A door that is locked down takes `force`.
        """
        context = self._context
        context.require("rules")
        actor = context.actor.name if context.actor else None
        with context.store.transaction("exclusive") as tx:
            running = [kiosk.door for kiosk in KIOSK_STATUSES.all(tx).values()]
            door = _spelt(door, running, "No kiosk has run at")
            if context.rules(tx).lockdown.covers(door) and not force:
                raise Refused(f"{door} is locked down; lift that, or pass --force.")
            asked, slot = (
                Release(new_id(), context.clock(), context.via, actor, force),
                slot_of(tx, door),
            )
            earlier = RELEASES.get(tx, slot)
            if earlier and earlier.state == "asked" and abs(asked.time - earlier.time) < WITHIN_S:
                raise Refused(f"{door} is being released already.")
            RELEASES.put(tx, slot, asked)
            context.log(tx, "release", f"{door} asked for{', despite a lockdown' * force}")
        try:
            self._wait_for(slot, asked, "asked", WITHIN_S)
            self._wait_for(slot, asked, "taken", _OUTPUT_S)
        finally:
            ended = self._withdraw(slot, asked, door)
        if ended is None or ended.state == "taken":
            raise AuthcoreError(f"{door} may or may not have opened; see `authcore audit list`.")
        if ended.state == "asked":
            raise AuthcoreError(
                f"The kiosk at {door} did not answer in {WITHIN_S:g} s, so the door stays shut; "
                "check that it runs, and that its clock is right."
            )
        if ended.state == "failed":
            raise PluginError(f"{door} may not have opened. {ended.problem}")
        return door

    def _wait_for(self, slot: bytes, asked: Release, state: str, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            with self._context.store.transaction("read") as tx:
                found = RELEASES.get(tx, slot)
            if not (found and found.id == asked.id and found.state == state):
                return
            time.sleep(_LOOK_EVERY_S)

    def _withdraw(self, slot: bytes, asked: Release, door: str) -> Release | None:
        with self._context.store.transaction("exclusive") as tx:
            if (found := RELEASES.get(tx, slot)) is None or found.id != asked.id:
                return None
            RELEASES.delete(tx, slot)
            if found.state == "asked":
                self._context.log(tx, "release", f"{door} did not take it", outcome="error")
        return found

    def _set_lockdown(self, doors: Iterable[str] | None, *, locked: bool, force: bool) -> Lockdown:
        context = self._context
        context.require("rules")
        if doors is not None and not (doors := [doors] if isinstance(doors, str) else [*doors]):
            raise InputError("No door was named; name some, or pass None for all of them.")
        with context.store.transaction("exclusive") as tx:
            rules = context.rules(tx)
            old, known = rules.lockdown, [*known_doors(context, tx), *rules.lockdown.doors]
            new = Lockdown(everywhere=locked) if doors is None else old
            for typed in doors or ():
                # A slip of the finger must not leave the real door open.
                name = _spelt(
                    typed, [*known, *[normalize_name(typed)] * force], "No door is called"
                )
                new = new.with_door(name, locked)
            SITE_RULES.put(tx, b"", dataclasses.replace(rules, lockdown=new))
            changes = {"locked down": (str(old), str(new))}
            context.log(tx, "lockdown", "begun" if locked else "lifted", changes=changes)
        return new

    def _status(self, kiosk: KioskStatus, locked_down: bool) -> DoorStatus:
        quiet_s, problem = self._context.clock() - kiosk.time, kiosk.problem
        if quiet_s < -CLOCK_SLACK_S:
            problem = "Its clock is ahead of this one; correct that."
        return DoorStatus(
            kiosk.door,
            "silent" if quiet_s > SILENT_S else "failing" if problem else "running",
            locked_down,
            kiosk.version,
            show_time(kiosk.time, self._context.zone),
            problem,
        )


def known_doors(context: SiteContext, tx: Transaction) -> list[str]:
    """The names that devices give themselves, and not those in rules, which may be misspelt."""
    kiosks, chains = KIOSK_STATUSES.all(tx).values(), audit.CHAINS.all(tx).values()
    names = [*(kiosk.door for kiosk in kiosks), *(chain.door for chain in chains)]
    return _distinct([context.site.door.door, *filter(None, names)])


def unknown_doors(context: SiteContext, tx: Transaction, doors: Iterable[str]) -> list[str]:
    """A warning for each of these names that no known door has."""
    known = known_doors(context, tx)
    return [
        f"No door is called {name} yet. If that is a slip, {suggest(name, known)}"
        for name in _distinct(doors)
        if not is_among(name, known)
    ]


def _distinct(names: Iterable[str]) -> list[str]:
    first: dict[str, str] = {}
    for name in names:
        first.setdefault(name.casefold(), name)
    return list(first.values())


def _spelt(typed: str, known: list[str], missing: str) -> str:
    for name in known:
        if is_among(name, [typed, normalize_name(typed)]):
            return name
    raise NotFound(f"{missing} {typed}, so nothing was done; {suggest(typed, _distinct(known))}")
