"""What needs doing at this installation, before someone at a door finds out."""

import collections
import contextlib
import os
import shutil
import stat
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from authcore.access.kiosks import audit_release, door_refusal, this_device
from authcore.access.outputs import Alerts, Outputs, Routing, configured_outputs
from authcore.access.scoring import uncalibrated
from authcore.access.subject import Station
from authcore.admin.area import AdminArea, named
from authcore.admin.audit import AuditLog
from authcore.admin.doors import status_of
from authcore.admin.people import PeopleAdmin, PersonStatus
from authcore.errors import AuthcoreError, Forbidden, InputError, NoStore, Refused, StoreError
from authcore.policy.person import Person, is_among
from authcore.policy.policy import DEFAULT_STEP_UP_FMR, Lockdown, Policy, SiteRules, ignored_warning
from authcore.policy.schedule import CLOCK_SLACK_S, show_duration
from authcore.recognition.inspection import inspect
from authcore.recognition.looks import kind_of
from authcore.recognition.profile import Profile
from authcore.sensing.choice import ChosenSensor, discover_sensors
from authcore.store import audit, people, sqlite
from authcore.store.kinds import COPIES, KIOSK_STATUSES, LAST_BACKUP, LOCKOUTS
from authcore.store.manifest import RecordsLost
from authcore.store.store import Transaction
from authcore.text import counted

STALE_BACKUP_S = 7 * 86400
LOW_DISK_BYTES = 200 * 2**20
SENSOR_CHECK_S = 5.0
_TEST_PULSE_S = 3.0
_MOST_LISTED = 200
_MANY_REJECTIONS = 0.5
_REJECTIONS = {
    "near": "rejections are rising, by near misses; add a day with `enroll --add`",
    "far": "the latest tries were unlike their enrolment; if it was them, add a day with "
    "`enroll --add`, and if not, replace their badge and PIN",
    None: "",
}
_NO_SITE_FILE = "is missing or empty, so this device decides nothing; put it back"


@dataclass(frozen=True)
class Finding:
    """One check's result. A "note" is something to do, and a "problem" makes `doctor` fail."""

    check: str
    status: Literal["ok", "note", "problem"]
    detail: str


@dataclass
class Doctor(AdminArea):
    """A check that fails gives a finding, and not an error. Only `store` needs the store."""

    _profile: Profile
    _station: Callable[[], Station]
    _alerts: Alerts

    def installation(self) -> list[Finding]:
        """Plugins, outputs' settings, undelivered alerts and what is plugged in."""
        return [*_guarded("outputs", self._installation()), *self._undelivered_alerts()]

    def sensor(self, choose: Callable[[], ChosenSensor] | None) -> list[Finding]:
        """Read a sensor for a few seconds: its measured rate, and the quality of what it sends."""
        if choose is None:
            return [Finding("sensor", "note", "none is set; run `authcore doors setup --sensor`")]
        return list(_guarded("sensor", self._sensor(choose)))

    def outputs(self) -> list[Finding]:
        """Open the door once, which is audited as a release. A door that is shut is `Refused`."""
        context = self._context
        context.require("rules")
        outputs = context.site.outputs
        names = [str(table.get("use")) for table in outputs if "accept" in Routing.of(table).on]
        if not names:
            return [Finding("outputs", "note", "none is set, so no door opens")]
        with context.store.transaction("write") as tx:
            refusal = door_refusal(context, tx, context.rules(tx), opens_at_kiosk=True)
            if refusal:
                raise Refused(f"The door was not opened ({refusal.reason}).")
            operator = context.actor.name if context.actor else None
            decision = audit_release(context, tx, context.via, operator)
        with contextlib.closing(Outputs(context)) as connected:
            connected.connect()
            failures = connected.act(decision)
            if "gpio" in names and not failures:
                time.sleep(_TEST_PULSE_S)  # A relay locks again as it is disconnected.
        problems = [Finding("outputs", "problem", failure) for failure in failures]
        return problems or [Finding("outputs", "ok", f"{', '.join(names)}: opened the door once")]

    def store(self) -> list[Finding]:
        """The store, its threshold, policy, disk, clock, backup, kiosks, audit and people."""
        findings = list(_guarded("store", self._store()))
        with contextlib.suppress(StoreError):  # Why nothing opens has been said.
            findings += self._this_device()
        return findings

    def obstacle(self) -> AuthcoreError | None:
        """What keeps this device from deciding at all, if anything does."""
        configured_outputs(self._context.site, self._context.registry)
        with self._context.door_store.transaction("read") as tx:
            if self._station().scoring.current(tx) is None:
                return uncalibrated(self._profile)
        if self._context.site.lacks_file:
            return InputError(f"{self._context.site.path} {_NO_SITE_FILE}, and restart.")
        return None

    def trust_clock(self) -> None:
        """Accept the clock as it now is, after it or another had been set forward by mistake."""
        with self._changing("rules") as tx:
            moment = self._context.moment(tx)
            self._context.log(tx, "clock", f"trusted, {show_duration(moment.behind_s)} behind")
            # Unlike a person's lock, none of these can be lifted by `people unlock`.
            for id, lockout in LOCKOUTS.all(tx).items():
                if max(lockout.throttled, default=0) > moment.now + CLOCK_SLACK_S:
                    LOCKOUTS.delete(tx, id)
            audit.forget_times_after(tx, self._context.clock())

    def forget_kiosk(self, door: str) -> None:
        """Stop expecting a door's kiosk, and let another computer take its place."""
        with self._changing("rules") as tx:
            rules = self._context.rules(tx)
            known = rules.kiosk_of(door) is not None
            for kind in (KIOSK_STATUSES, COPIES):
                for id, record in kind.all(tx).items():
                    if is_among(record.door, [door]):
                        known = kind.delete(tx, id)
            if not known:
                raise InputError(f"No kiosk is known at {door}; `authcore doors` lists them.")
            tx.rules = rules.without_kiosk(door)
            self._context.log(tx, "forget", f"kiosk at {door}")

    def _installation(self) -> Iterator[Finding]:
        site, registry = self._context.site, self._context.registry
        own_sensor = str(site.sensor.get("use")).partition(":")[0]
        devices, errors = discover_sensors(registry)
        if devices:
            yield Finding("plugged in", "ok", ", ".join(devices))
        if own_sensor in errors:
            yield Finding("plugged in", "note", f"{own_sensor}: {errors[own_sensor]}")
        for name in sorted(set(site.allowed_plugins) - {each.name for each in registry.plugins}):
            yield Finding("plugins", "problem", f"{name} is allowed but not installed; install it.")
        for plugin in registry.plugins:
            if plugin.error:
                yield Finding("plugins", "problem", f"{plugin.name} failed to load: {plugin.error}")
        for path, bits in ((site.key_file, stat.S_IRWXO), (site.path, stat.S_IWOTH)):
            with contextlib.suppress(OSError):
                if os.name == "posix" and path.stat().st_mode & bits:
                    detail = f"{path} is open to every user of this machine; run: chmod o= {path}"
                    yield Finding("files", "problem", detail)
        outputs = configured_outputs(site, registry)
        if outputs:
            yield Finding("outputs", "ok", ", ".join(step.name for step, _ in outputs))

    def _undelivered_alerts(self) -> Iterator[Finding]:
        self._alerts.retry()
        waiting = self._alerts.undelivered()
        if waiting:
            alerts = [f"{each.alert.kind} at {each.alert.time[:19]}" for each in waiting.values()]
            remedy = f"mend the output, or delete {next(iter(waiting)).with_name('alert-*')}"
            yield Finding("alerts", "problem", f"not delivered yet: {named(alerts)}; {remedy}")

    def _sensor(self, choose: Callable[[], ChosenSensor]) -> Iterator[Finding]:
        sensor = choose()
        with sensor.capture() as capture:
            signal = capture.until(SENSOR_CHECK_S)
            measured = capture.measured_rate_hz
            rate = f"measured {measured:.1f} Hz" if measured else f"{signal.rate_hz:g} Hz"
            yield Finding("sensor", "ok", f"{sensor.step.name} ({kind_of(capture)}), {rate}")
            yield from (Finding("sensor", "note", warning) for warning in capture.warnings)
        inspection = inspect(signal, self._profile)
        retry = inspection.retry
        if retry:
            yield Finding("quality", "problem" if retry.unfit_sensor else "note", str(retry))
        else:
            yield Finding("quality", "ok", f"usable {self._profile.modality}")

    def _this_device(self) -> Iterator[Finding]:
        """The checks that need neither an operator nor the server."""
        context, site = self._context, self._context.site
        with context.door_store.transaction("read") as tx:
            losses, moment = tx.manifest.losses(), context.moment(tx)
        if losses:
            yield Finding("store", "problem", str(RecordsLost(losses)))
        if not moment.trusted:
            behind = f"it is {show_duration(moment.behind_s)} behind the audit"
            yield Finding("clock", "problem", f"{behind}; correct it, or pass --trust-clock")
        if context.copy is None:
            if site.offline_hours:
                yield Finding("copy", "note", "offline_hours does nothing on a SQLite store")
            return
        status = context.copy.local.state()
        if status.synced is None:
            yield Finding("copy", "problem", "no offline copy yet; run `authcore store sync`")
            return
        detail = f"this device: {self._copy_age(status.synced, site.offline_hours)}"
        detail += f", with {counted(context.copy.local.queued(), 'change')} queued"
        if tx.expired:
            yield Finding("copy", "problem", f"{detail}; its door is shut ({tx.expired.reason})")
        elif status.outage_since is not None:
            outage = f"the server has been out of reach for {self._age(status.outage_since)}"
            yield Finding("copy", "problem", f"{detail}; {outage}")
        else:
            yield Finding("copy", "ok", detail)
        for file in sorted(site.copy_file.parent.glob(f"{site.copy_file.name}.damaged-??????")):
            yield Finding("copy", "problem", f"{file} was set aside with its queue; delete it")

    def _store(self) -> Iterator[Finding]:
        context, site = self._context, self._context.site
        try:
            context.require("read")
            everyone = PeopleAdmin(context).everyone()
        except Forbidden as error:
            yield Finding("store", "note", f"it opens, but was not checked. {error}")
            return
        except NoStore as error:  # Before `init`, that is how it should be.
            yield Finding("store", "problem" if site.path.exists() else "note", str(error))
            return
        database = context.store.database
        yield Finding("store", "ok", f"{database.name}, {len(everyone)} enrolled or awaiting")
        if sqlite.HAS_WAL_RESET_BUG and sys.platform == "win32":
            yield Finding("store", "note", "SQLite can lose a commit here; use 3.51.3 or later")
        if site.lacks_file:
            yield Finding("files", "problem", f"{site.path} {_NO_SITE_FILE}")
        free = shutil.disk_usage(database.file or site.state_folder).free
        if free < LOW_DISK_BYTES:
            yield Finding("disk", "problem", f"only {free >> 20} MB are free; free some space")
        else:
            yield Finding("disk", "ok", f"{free / 2**30:.1f} GB free")
        with context.store.transaction("read") as tx:
            rules, policy = context.rules(tx), context.policy(tx)
            yield from self._doors(tx, rules)
            yield from self._backup(tx, everyone)
        yield from _people(everyone, policy)
        yield from _policy(rules, policy)
        yield from _guarded("threshold", self._threshold(policy))
        chain = AuditLog(context).verify()
        yield from (Finding("audit", "problem", problem) for problem in chain.problems)
        if not chain.problems:
            entries = counted(chain.entries, "entry", "entries")
            yield Finding("audit", "ok", f"{entries}, chain intact")
        ids = self._station().gallery.current().damaged
        with context.store.transaction("read") as tx:
            names = sorted(a.person.name for a in filter(None, (people.by_id(tx, i) for i in ids)))
        if names:
            detail = f"the enrolment of {named(names)} is damaged; enrol them again with --replace"
            yield Finding("people", "problem", detail)

    def _doors(self, tx: Transaction, rules: SiteRules) -> Iterator[Finding]:
        context, own_door = self._context, self._context.site.door.door
        here = this_device(context, tx)
        renamed = rules.kiosk_conflict(here, opens_at_kiosk=False)
        if renamed:
            yield Finding("kiosk", "problem", renamed.reason)
        if rules.lockdown != Lockdown():
            yield Finding("doors", "note", f"locked down: {rules.lockdown}; `doors lift` ends that")
        site_files = {own_door: context.site.own_policy}
        for kiosk in sorted(KIOSK_STATUSES.all(tx).values(), key=lambda each: each.door):
            door, status = kiosk.door, status_of(context, kiosk, rules.lockdown)
            site_files.setdefault(door, kiosk.policy or {})
            problem = status.problem
            if status.state == "silent":
                problem = f"silent for {self._age(kiosk.time)}; check it"
            detail = f"{door}: {problem or 'running'}"
            yield Finding("kiosk", "problem" if problem else "ok", detail)
            if kiosk.undelivered_alerts and door != own_door:
                yield Finding("alerts", "problem", f"{door}: not delivered yet; run `doctor` there")
        for door, own in site_files.items():
            ignored = rules.ignored(own)
            if ignored:
                yield Finding("policy", "problem", ignored_warning(f"{door}'s site file", ignored))
        copies = COPIES.all(tx)
        if context.copy:
            copies.pop(here.device or b"", None)
        for copy in sorted(copies.values(), key=lambda each: each.door):
            detail = f"{copy.door}: {self._copy_age(copy.time, copy.offline_hours)}"
            if context.clock() - copy.time < copy.offline_hours * 3600:
                yield Finding("copy", "ok", detail)
            else:
                yield Finding("copy", "problem", f"{detail}; run `authcore store sync` there")

    def _backup(self, tx: Transaction, everyone: list[PersonStatus]) -> Iterator[Finding]:
        if all(slot.kind == "file" for slot in tx.keys.ring.slots):
            yield Finding("key", "note", "there is no recovery key; run `key add-recovery`")
        backed_up, now = LAST_BACKUP.get(tx, b""), self._context.clock()
        first_person = min((each.person.created for each in everyone), default=now)
        latest = f"the latest is {self._age(backed_up)} old" if backed_up else "there is none"
        advice = f"{latest}; make one in the console, or with `authcore backup FILE`"
        if now - (backed_up or first_person) > STALE_BACKUP_S:
            yield Finding("backup", "problem", advice)
        elif backed_up:
            yield Finding("backup", "ok", latest)
        else:
            yield Finding("backup", "note", advice)

    def _threshold(self, policy: Policy) -> Iterator[Finding]:
        report = self._station().scoring.report()
        if report is None:
            raise uncalibrated(self._profile)
        calibration = report.calibration
        asked = f"{report.threshold:.3f} for FMR {report.fmr * 100:g}%"
        yield Finding("threshold", "ok", f"{asked}, calibrated on {calibration.source}")
        if calibration.inherited:
            detail = "it was refitted on the strict side when scores changed; run `calibrate`"
            yield Finding("threshold", "note", detail)
        if report.calibrated_others:
            detail = "the site's own calibration is for another profile; run `authcore calibrate`"
            yield Finding("threshold", "note", detail)
        lowest = "no FMR yet"
        if report.evidence_fmr < 1:
            lowest = f"an FMR down to {100 * report.evidence_fmr:.2g}%"
        measured = counted(report.people, "person", "people")
        yield Finding("evidence", "ok", f"with {measured}, this site can confirm {lowest}")
        fnmr = report.expected_fnmr
        if fnmr is not None:
            detail = f"the heartbeat alone misses roughly {fnmr:.0%} of tries on another day"
            is_costly = fnmr >= _MANY_REJECTIONS and not policy.step_up_fmr
            yield Finding("rejections", "note" if is_costly else "ok", detail)
        if report.alike:
            pairs = named([f"{one} and {other}" for one, other in report.alike])
            yield Finding("look-alikes", "note", f"{pairs}; check that each pair is two people")

    def _age(self, since: float) -> str:
        return show_duration(max(self._context.clock() - since, 0))

    def _copy_age(self, synced: float, offline_hours: float) -> str:
        return f"the offline copy is {self._age(synced)} old, of the {offline_hours:g} h allowed"


def _guarded(check: str, findings: Iterator[Finding]) -> Iterator[Finding]:
    """Those findings, with an error that ends them turned into one more."""
    try:
        yield from findings
    except AuthcoreError as error:
        yield Finding(check, "problem", str(error))


def _people(everyone: list[PersonStatus], policy: Policy) -> Iterator[Finding]:
    names = collections.defaultdict(list)
    for each in everyone:
        if each.person.templates and not each.person.disabled:
            names["credentials", _missing_credential(each.person, policy)].append(each.person.name)
            names["people", _REJECTIONS[each.lockout.trouble]].append(each.person.name)
    for check, advice in sorted(names):
        if advice:
            yield Finding(check, "note", f"{named(names[check, advice], _MOST_LISTED)}: {advice}")


def _missing_credential(person: Person, policy: Policy) -> str:
    if policy.factors is None and not (person.badge or person.pin):
        return "cannot open a door, with neither badge nor PIN; use `people set --badge` or `--pin`"
    if "badge" in policy.required_factors and not person.badge:
        return "cannot get in without a badge; use `people set --badge`"
    if "pin" in policy.required_factors and not person.pin:
        return "cannot get in without a PIN; use `people set --pin`"
    if policy.step_up_fmr and not person.pin:
        return "no PIN to fall back on after a near miss; use `people set --pin`"
    if policy.step_up_fmr and policy.step_up_is_default and not person.badge:
        return "no badge, which the fallback after a near miss needs; use `people set --badge`"
    return ""


def _policy(rules: SiteRules, policy: Policy) -> Iterator[Finding]:
    """What an upgraded site has yet to turn on, and what the site's choices cost."""

    def advice(detail: str, flags: str) -> Finding:
        return Finding("policy", "note", f"{detail}; run `authcore policy set {flags}`")

    could_fall_back = not (policy.nist or "pin" in policy.required_factors)
    if could_fall_back and not rules.pin_fallback and "step_up_fmr" not in rules.policy:
        yield advice("the PIN fallback is off", f"--step-up-fmr {DEFAULT_STEP_UP_FMR}")
    if not rules.new_site and "learn" not in rules.policy:
        yield advice("learning is off, and needs people's consent first", "--learn")
    if policy.factors == ():
        yield advice("a heartbeat alone opens a door, and can be copied", "--unset factors")
    if not rules.timezone:
        yield advice("the site has no time zone", "--timezone ZONE")
    if policy.step_up_fmr:
        impostor = f"an impostor with badge and PIN passes {policy.step_up_fmr * 100:g}% of tries"
        yield Finding("policy", "ok", f"the PIN fallback is on: {impostor}")
