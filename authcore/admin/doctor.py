"""What is wrong with this installation, before someone at a door finds out."""

from __future__ import annotations

import contextlib
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from authcore.access.context import SiteContext
from authcore.access.ledger import Ledger
from authcore.access.outputs import configured_outputs
from authcore.access.scoring import uncalibrated
from authcore.admin.audit_log import AuditLog
from authcore.admin.device_findings import check_installation, check_sensor
from authcore.admin.door_findings import kiosk_findings, lockdown_findings, policy_findings
from authcore.admin.findings import Finding, age, guarded, named
from authcore.admin.people import PeopleAdmin, PersonStatus
from authcore.admin.store_findings import own_copy_findings, store_findings
from authcore.admin.threshold_findings import threshold_findings
from authcore.errors import AuthcoreError, Forbidden, InputError, NoStore, StoreError
from authcore.policy.policy import Policy
from authcore.policy.refusals import CLOCK
from authcore.policy.schedule import CLOCK_SLACK_S
from authcore.store import audit, people
from authcore.store.kinds import KIOSK_STATUSES, LAST_BACKUP, LOCKOUTS
from authcore.store.offline.outbox import COPIES
from authcore.text import counted

if TYPE_CHECKING:
    from authcore.recognition.profile import Profile
    from authcore.sensing.choice import ChosenSensor

STALE_BACKUP_S = 7 * 86400
LOW_DISK_BYTES = 200 * 2**20


@dataclass(frozen=True)
class Doctor:
    """A check that fails gives a finding, and not an error. Only `store` needs the store."""

    _context: SiteContext
    _profile: Profile
    _ledger: Callable[[], Ledger]

    def installation(self) -> list[Finding]:
        """Plugins, optional libraries, outputs' settings and what is plugged in."""
        site, registry = self._context.site, self._context.registry
        return list(guarded("outputs", lambda: check_installation(site, registry)))

    def sensor(self, choose: Callable[[], ChosenSensor] | None) -> list[Finding]:
        """Read a sensor for a few seconds: its measured rate, and the quality of what it sends."""
        if choose is None:
            detail = f"none is set; pass --sensor, or see [sensor] in {self._context.site.path}"
            return [Finding("sensor", "note", detail)]
        return list(guarded("sensor", lambda: check_sensor(choose(), self._profile)))

    def store(self) -> list[Finding]:
        """The store, its threshold, policy, disk, clock, backup, kiosks, audit and people."""
        findings = list(guarded("store", self._check_store))
        with contextlib.suppress(StoreError):  # Why nothing opens has been said.
            findings += own_copy_findings(self._context)
        return findings

    def obstacle(self) -> AuthcoreError | None:
        """What keeps this device from deciding at all, if anything does."""
        path = self._context.site.path
        configured_outputs(self._context.site, self._context.registry)
        with self._context.door_store.transaction("read") as tx:
            if self._ledger().scoring.current(tx) is None:
                return uncalibrated(self._profile)
        missing = f"{path} is missing, so this device decides nothing; put it back, and restart."
        return InputError(missing) if self._context.site.lacks_file else None

    def clock_problem(self) -> str | None:
        """Why the time cannot be trusted, if it cannot."""
        with self._context.door_store.transaction("read") as tx:
            return None if self._context.moment(tx).trusted else CLOCK.reason

    def trust_clock(self) -> None:
        """Accept the clock as it now is, after it or another had been set forward by mistake."""
        self._context.require("rules")
        context = self._context
        with context.store.transaction("exclusive") as tx:
            moment = context.moment(tx)
            context.log(tx, "clock", f"trusted, {age(moment.behind_s)} behind the audit")
            for id, lockout in LOCKOUTS.all(tx).items():  # Unlike a person's, none can be unlocked.
                if max(lockout.throttled, default=0) > moment.now + CLOCK_SLACK_S:
                    LOCKOUTS.delete(tx, id)
            audit.forget_times_after(tx, context.clock())

    def forget_kiosk(self, door: str) -> None:
        """Stop expecting a kiosk that was taken out of service."""
        self._context.require("rules")
        with self._context.store.transaction("exclusive") as tx:
            ids = [id for id, status in KIOSK_STATUSES.all(tx).items() if status.door == door]
            copies = [id for id, report in COPIES.all(tx).items() if report.door == door]
            if not (ids or copies):
                raise InputError(f"No kiosk is known at {door}; `authcore doctor` lists them.")
            for id in ids:
                KIOSK_STATUSES.delete(tx, id)
            for id in copies:
                COPIES.delete(tx, id)
            self._context.log(tx, "forget", f"kiosk at {door}")

    def _check_store(self) -> Iterator[Finding]:
        context, site = self._context, self._context.site
        try:
            context.require("read")
            everyone = PeopleAdmin(context).everyone()
        except Forbidden as error:
            yield Finding("store", "note", f"it opens, but was not checked. {error}")
            yield from (
                Finding("clock", "problem", p) for p in filter(None, [self.clock_problem()])
            )
            return
        except NoStore as error:  # Before `init`, that is how it should be.
            yield Finding("store", "problem" if site.path.exists() else "note", str(error))
            return
        name = context.store.database.name
        yield Finding("store", "ok", f"{name}, {len(everyone)} enrolled or awaiting")
        if not site.path.exists():
            detail = f"{site.path} is missing, so this device decides nothing; put it back"
            yield Finding("files", "problem", detail)
        with context.store.transaction("read") as tx:
            rules, moment = context.rules(tx), context.moment(tx)
            backed_up, statuses = LAST_BACKUP.get(tx, b""), KIOSK_STATUSES.all(tx)
            typed_slots = any(slot.kind != "file" for slot in tx.keys.ring.slots)
        policy, now = rules.in_force(site.own_policy), moment.now
        yield from guarded(
            "threshold", lambda: threshold_findings(self._ledger().scoring.report(), self._profile)
        )
        yield from policy_findings(site, rules, statuses)
        if not typed_slots:
            detail = "there is no recovery key; make one in the console, or with `key add-recovery`"
            yield Finding("key", "note", detail)
        yield _disk(context)
        if not moment.trusted:
            detail = (
                f"it is {age(moment.behind_s)} behind the audit, so whoever has hours or an expiry "
                "is refused; correct it or, if it is right, run `doctor --trust-clock`"
            )
            yield Finding("clock", "problem", detail)
        first = min((status.person.created for status in everyone), default=now)
        yield _backup(backed_up, first, now)
        yield from lockdown_findings(rules)
        yield from kiosk_findings(statuses, now)
        yield from store_findings(context)
        report = AuditLog(context).verify()
        yield from (Finding("audit", "problem", problem) for problem in report.problems)
        if not report.problems:
            entries = counted(report.entries, "entry", "entries")
            yield Finding("audit", "ok", f"{entries}, chain intact")
        yield from guarded("people", self._damaged)
        yield from _people(everyone, policy)

    def _damaged(self) -> Iterator[Finding]:
        if ids := self._ledger().gallery.current().damaged:
            with self._context.store.transaction("read") as tx:
                names = sorted(a.person.name for id in ids if (a := people.by_id(tx, id)))
            detail = f"the enrolment of {named(names)} is damaged; enrol them again with --replace"
            yield Finding("people", "problem", detail)


def _people(everyone: list[PersonStatus], policy: Policy) -> Iterator[Finding]:
    advice = {
        "near": "rejections are rising for {}, by near misses; add a day to their enrolment",
        "far": "the latest tries for {} were far from a match; someone else may have that badge",
    }
    for trouble, text in advice.items():
        if names := [each.person.name for each in everyone if each.lockout.trouble == trouble]:
            yield Finding("people", "note", text.format(named(names)))
    enrolled = [each.person for each in everyone if each.person.templates]
    for factor in dict.fromkeys(policy.required_factors):
        if lacking := [person.name for person in enrolled if getattr(person, factor) is None]:
            detail = (
                f"{named(lacking)} cannot get in without a {factor.replace('pin', 'PIN')}; "
                f"use `people set --{factor}`"
            )
            yield Finding("people", "note", detail)


def _disk(context: SiteContext) -> Finding:
    file = context.store.database.file
    free = shutil.disk_usage(file.parent if file else context.site.state_folder).free
    if free < LOW_DISK_BYTES:
        return Finding("disk", "problem", f"only {free >> 20} MB are free; free some space")
    return Finding("disk", "ok", f"{free / 2**30:.1f} GB free")


def _backup(backed_up: float | None, first_person: float, now: float) -> Finding:
    stale = now - (backed_up or first_person) > STALE_BACKUP_S
    latest = f"the latest is {age(now - backed_up)} old" if backed_up else "there is none"
    if stale or not backed_up:
        return Finding(
            "backup",
            "problem" if stale else "note",
            f"{latest}; make one in the console, or with `authcore backup FILE`",
        )
    return Finding("backup", "ok", latest)
