"""What needs doing at this installation, before someone at a door finds out."""

import collections
import contextlib
import os
import shutil
import stat
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from authcore.access.context import SiteContext
from authcore.access.kiosks import this_device
from authcore.access.outputs import Alerts, configured_outputs
from authcore.access.scoring import ThresholdReport, uncalibrated
from authcore.access.subject import Station
from authcore.admin.area import AdminArea
from authcore.admin.audit import AuditLog
from authcore.admin.doors import status_of
from authcore.admin.findings import Finding, age, guarded, named
from authcore.admin.people import PeopleAdmin, PersonStatus
from authcore.admin.store import own_copy_findings, store_findings
from authcore.errors import AuthcoreError, Forbidden, InputError, NoStore, StoreError
from authcore.policy.groups import Lockdown, is_among
from authcore.policy.person import Person
from authcore.policy.policy import DEFAULT_STEP_UP_FMR, Policy, SiteRules, ignored_warning
from authcore.policy.refusals import CLOCK
from authcore.policy.schedule import CLOCK_SLACK_S
from authcore.recognition.inspection import inspect
from authcore.recognition.looks import kind_of
from authcore.recognition.profile import Profile
from authcore.sensing.choice import ChosenSensor, discover_sensors
from authcore.store import audit, kinds, people
from authcore.text import counted

_MOST_LISTED = 200
STALE_BACKUP_S = 7 * 86400
LOW_DISK_BYTES = 200 * 2**20
SENSOR_CHECK_S = 5.0
_MANY_REJECTIONS = 0.5
_REJECTIONS = {
    "near": "rejections are rising, by near misses; add a day with `enroll --add`",
    "far": "the latest tries were unlike their enrolment; if it was them, add a day with "
    "`enroll --add`, and if not, replace their badge and PIN",
    None: "",
}
_NO_SITE_FILE = "is missing or empty, so this device decides nothing; put it back"


@dataclass
class Doctor(AdminArea):
    """A check that fails gives a finding, and not an error. Only `store` needs the store."""

    _profile: Profile
    _station: Callable[[], Station]
    _alerts: Alerts

    def installation(self) -> list[Finding]:
        """Plugins, outputs' settings, undelivered alerts and what is plugged in."""
        findings = guarded("outputs", lambda: _installation(self._context))
        return [*findings, *_alerts(self._alerts)]

    def sensor(self, choose: Callable[[], ChosenSensor] | None) -> list[Finding]:
        """Read a sensor for a few seconds: its measured rate, and the quality of what it sends."""
        if choose is None:
            return [Finding("sensor", "note", "none is set; run `authcore doors setup --sensor`")]
        return list(guarded("sensor", lambda: _sensor(choose(), self._profile)))

    def store(self) -> list[Finding]:
        """The store, its threshold, policy, disk, clock, backup, kiosks, audit and people."""
        findings = list(guarded("store", self._check_store))
        with contextlib.suppress(StoreError):  # Why nothing opens has been said.
            findings += own_copy_findings(self._context)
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

    def clock_problem(self) -> str | None:
        """Why the time cannot be trusted, if it cannot."""
        with self._context.door_store.transaction("read") as tx:
            return None if self._context.moment(tx).trusted else CLOCK.reason

    def trust_clock(self) -> None:
        """Accept the clock as it now is, after it or another had been set forward by mistake."""
        context = self._context
        with self._changing("rules") as tx:
            moment = context.moment(tx)
            context.log(tx, "clock", f"trusted, {age(moment.behind_s)} behind the audit")
            for id, lockout in kinds.LOCKOUTS.all(
                tx
            ).items():  # Unlike a person's, none can be unlocked.
                if max(lockout.throttled, default=0) > moment.now + CLOCK_SLACK_S:
                    kinds.LOCKOUTS.delete(tx, id)
            audit.forget_times_after(tx, context.clock())

    def forget_kiosk(self, door: str) -> None:
        """Stop expecting a door's kiosk, and let another computer take its place."""
        with self._changing("rules") as tx:
            rules = self._context.rules(tx)
            known = rules.kiosk_of(door) is not None
            for kind in (kinds.KIOSK_STATUSES, kinds.COPIES):
                for id, record in kind.all(tx).items():
                    if is_among(record.door, [door]):
                        known = kind.delete(tx, id)
            if not known:
                raise InputError(f"No kiosk is known at {door}; `authcore doors` lists them.")
            tx.rules = rules.without_kiosk(door)
            self._context.log(tx, "forget", f"kiosk at {door}")

    def _check_store(self) -> Iterator[Finding]:
        context, site = self._context, self._context.site
        try:
            context.require("read")
            everyone = PeopleAdmin(context).everyone()
        except Forbidden as error:
            yield Finding("store", "note", f"it opens, but was not checked. {error}")
            if self.clock_problem():
                yield Finding("clock", "problem", CLOCK.reason)
            return
        except NoStore as error:  # Before `init`, that is how it should be.
            yield Finding("store", "problem" if site.path.exists() else "note", str(error))
            return
        name = context.store.database.name
        yield Finding("store", "ok", f"{name}, {len(everyone)} enrolled or awaiting")
        if site.lacks_file:
            yield Finding("files", "problem", f"{site.path} {_NO_SITE_FILE}")
        with context.store.transaction("read") as tx:
            rules, moment = context.rules(tx), context.moment(tx)
            backed_up, kiosks = (
                kinds.LAST_BACKUP.get(tx, b""),
                list(kinds.KIOSK_STATUSES.all(tx).values()),
            )
            typed_slots = any(slot.kind != "file" for slot in tx.keys.ring.slots)
            renamed = rules.kiosk_conflict(this_device(context, tx), opens_at_kiosk=False)
        policy = rules.in_force(site.own_policy)
        if renamed:
            yield Finding("kiosk", "problem", renamed.reason)
        yield from _doors(context, rules, kiosks)
        yield from _people(everyone, policy)
        yield from _policy(rules, policy)
        if not typed_slots:
            yield Finding("key", "note", "there is no recovery key; run `key add-recovery`")
        yield _disk(context)
        if not moment.trusted:
            detail = (
                f"it is {age(moment.behind_s)} behind the audit, so whoever has hours or an expiry "
                "is refused; correct it or, if it is right, run `doctor --trust-clock`"
            )
            yield Finding("clock", "problem", detail)
        first = min((status.person.created for status in everyone), default=moment.now)
        yield _backup(backed_up, first, moment.now)
        yield from guarded(
            "threshold", lambda: _threshold(self._station().scoring.report(), self._profile, policy)
        )
        yield from store_findings(context)
        report = AuditLog(context).verify()
        yield from (Finding("audit", "problem", problem) for problem in report.problems)
        if not report.problems:
            entries = counted(report.entries, "entry", "entries")
            yield Finding("audit", "ok", f"{entries}, chain intact")
        yield from guarded("people", self._damaged)

    def _damaged(self) -> Iterator[Finding]:
        ids = self._station().gallery.current().damaged
        with self._reading("read") as tx:
            names = sorted(a.person.name for a in filter(None, (people.by_id(tx, i) for i in ids)))
        if names:
            detail = f"the enrolment of {named(names)} is damaged; enrol them again with --replace"
            yield Finding("people", "problem", detail)


def _doors(
    context: SiteContext, rules: SiteRules, kiosks: list[kinds.KioskStatus]
) -> Iterator[Finding]:
    """The lockdown, each kiosk's state, and site files that try to loosen the policy."""
    if rules.lockdown != Lockdown():
        yield Finding("doors", "note", f"locked down: {rules.lockdown}; `doors lift` ends that")
    for kiosk in sorted(kiosks, key=lambda each: each.door):
        status = status_of(context, kiosk, rules.lockdown)
        problem = status.problem
        if status.state == "silent":
            problem = f"silent for {age(context.clock() - kiosk.time)}; check it"
        detail = f"{kiosk.door}: {problem or 'running'}"
        yield Finding("kiosk", "problem" if problem else "ok", detail)
        if kiosk.undelivered_alerts and kiosk.door != context.site.door.door:
            waiting = counted(kiosk.undelivered_alerts, "alert")
            detail = f"{kiosk.door}: {waiting} not delivered yet; run `authcore doctor` there"
            yield Finding("alerts", "problem", detail)
    files = {kiosk.door: kiosk.policy or {} for kiosk in kiosks}
    files[context.site.door.door] = context.site.own_policy
    for door, own in files.items():
        ignored = rules.ignored(own)
        if ignored:
            yield Finding("policy", "problem", ignored_warning(f"{door}'s site file", ignored))


def _people(everyone: list[PersonStatus], policy: Policy) -> Iterator[Finding]:
    """Who lacks a badge or a PIN, and who keeps being turned away."""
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
    could_fall_back = not (policy.nist or "pin" in policy.required_factors)
    if could_fall_back and not rules.pin_fallback and "step_up_fmr" not in rules.policy:
        detail = "the PIN fallback is off, so a near miss turns people away; turn it on"
        yield _advised(detail, f"--step-up-fmr {DEFAULT_STEP_UP_FMR}")
    if not rules.new_site and "learn" not in rules.policy:
        yield _advised("learning is off; once people have consented to it, turn it on", "--learn")
    if policy.factors == ():
        detail = "a heartbeat alone opens a door, and can be copied; ask for a badge or PIN too"
        yield _advised(detail, "--unset factors")
    if not rules.timezone:
        yield _advised("the site has no time zone; store one", "--timezone ZONE")
    if policy.step_up_fmr:
        impostor = f"an impostor with badge and PIN passes {policy.step_up_fmr * 100:g}% of tries"
        yield Finding("policy", "ok", f"the PIN fallback is on: {impostor}")


def _advised(detail: str, flags: str) -> Finding:
    return Finding("policy", "note", f"{detail} with `authcore policy set {flags}`")


def _disk(context: SiteContext) -> Finding:
    file = context.store.database.file
    free = shutil.disk_usage(file.parent if file else context.site.state_folder).free
    if free < LOW_DISK_BYTES:
        return Finding("disk", "problem", f"only {free >> 20} MB are free; free some space")
    return Finding("disk", "ok", f"{free / 2**30:.1f} GB free")


def _backup(backed_up: float | None, first_person: float, now: float) -> Finding:
    latest = f"the latest is {age(now - backed_up)} old" if backed_up else "there is none"
    advice = f"{latest}; make one in the console, or with `authcore backup FILE`"
    if now - (backed_up or first_person) > STALE_BACKUP_S:
        return Finding("backup", "problem", advice)
    return Finding("backup", "ok", latest) if backed_up else Finding("backup", "note", advice)


def _installation(context: SiteContext) -> Iterator[Finding]:
    """Plugins, outputs' settings, who may read the key, and what is plugged in."""
    site, registry = context.site, context.registry
    own_sensor = str(site.sensor.get("use")).partition(":")[0]
    devices, errors = discover_sensors(registry)
    if devices:
        yield Finding("plugged in", "ok", ", ".join(devices))
    if own_sensor in errors:
        yield Finding("plugged in", "note", f"{own_sensor}: {errors[own_sensor]}")
    installed = {plugin.name for plugin in registry.plugins}
    for name in sorted(set(site.allowed_plugins) - installed):
        yield Finding("plugins", "problem", f"{name} is allowed but not installed; install it.")
    for plugin in registry.plugins:
        if plugin.error:
            yield Finding("plugins", "problem", f"{plugin.name} failed to load: {plugin.error}")
    dangers = (
        (site.key_file, stat.S_IRWXO, "use the key in"),
        (site.path, stat.S_IWOTH, "change the policy in"),
    )
    for path, bits, danger in dangers:
        with contextlib.suppress(OSError):
            if os.name == "posix" and path.stat().st_mode & bits:
                detail = f"every user of this machine can {danger} {path}; run: chmod o= {path}"
                yield Finding("files", "problem", detail)
    outputs = configured_outputs(site, registry)
    if outputs:
        yield Finding("outputs", "ok", ", ".join(step.name for step, _ in outputs))


def _alerts(alerts: Alerts) -> Iterator[Finding]:
    """This device's alerts that no output has taken, after one more try."""
    alerts.retry()
    waiting = alerts.undelivered()
    if waiting:
        folder = next(iter(waiting)).parent
        each = [f"{w.alert.kind} at {w.alert.time[:19]}" for w in waiting.values()]
        detail = (
            f"{counted(len(each), 'alert')} not delivered yet: {named(each)}; mend the output "
            f"(`authcore audit list` says how), or delete the files alert-* in {folder}"
        )
        yield Finding("alerts", "problem", detail)


def _sensor(sensor: ChosenSensor, profile: Profile) -> Iterator[Finding]:
    with sensor.capture() as capture:
        signal = capture.until(SENSOR_CHECK_S)
        kind, measured = kind_of(capture), capture.measured_rate_hz
        rate = f"measured {measured:.1f} Hz" if measured else f"{signal.rate_hz:g} Hz"
        yield Finding("sensor", "ok", f"{sensor.step.name} ({kind}), {rate}")
        yield from (Finding("sensor", "note", warning) for warning in capture.warnings)
    inspection = inspect(signal, profile)
    if inspection.retry:
        unfit = inspection.retry.unfit_sensor
        yield Finding("quality", "problem" if unfit else "note", str(inspection.retry))
    else:
        epochs = inspection.result.epochs
        kept = f", {epochs.kept.sum()} of {len(epochs.reasons)} kept" if epochs else ""
        yield Finding("quality", "ok", f"usable {profile.modality}{kept}")


def _threshold(
    report: ThresholdReport | None, profile: Profile, policy: Policy
) -> Iterator[Finding]:
    """The threshold's evidence and cost. A profile without a calibration has no report."""
    if report is None:
        yield Finding("threshold", "problem", str(uncalibrated(profile)))
        return
    calibration, asked = report.calibration, f"FMR {report.fmr * 100:g}%"
    detail = f"{report.threshold:.3f} for {asked}, calibrated on {calibration.source}"
    yield Finding("threshold", "ok", detail)
    if calibration.inherited:
        detail = (
            "scores have changed since this profile was calibrated, so its threshold was refitted "
            "on the strict side; `authcore calibrate MANIFEST` measures it afresh"
        )
        yield Finding("threshold", "note", detail)
    if report.calibrated_others:
        detail = "the site's own calibration is for another profile; run `authcore calibrate`"
        yield Finding("threshold", "note", detail)
    yield _evidence(report, asked)
    fnmr = report.expected_fnmr
    if fnmr is not None:
        detail = (
            f"the heartbeat alone misses roughly {fnmr:.0%} of attempts on other days for someone "
            "enrolled once, and fewer with each day that is added or learned"
        )
        is_costly = fnmr >= _MANY_REJECTIONS and not policy.step_up_fmr
        yield Finding("rejections", "note" if is_costly else "ok", detail)
    if report.alike:
        pairs = named([f"{one} and {other}" for one, other in report.alike])
        detail = f"most easily mistaken for each other: {pairs}; check that each pair is two people"
        yield Finding("look-alikes", "note", detail)


def _evidence(report: ThresholdReport, asked: str) -> Finding:
    measured = counted(report.people, "person", "people")
    if report.evidence_fmr <= report.fmr:
        return Finding("evidence", "ok", f"measured on {measured} here, enough to show {asked}")
    if report.evidence_fmr < 1:
        lowest = float(f"{report.evidence_fmr * 100:.2g}")
        shown = f"with {measured}, this site can confirm an FMR only down to {lowest:g}%"
    else:
        shown = f"with {measured}, this site is too small to measure how often strangers pass"
    rest = (
        "keeps a safety margin"
        if report.calibration.unknown_sensor_margin
        else "rests on its calibration"
    )
    detail = f"{shown}, so the threshold for {asked} {rest}"
    return Finding("evidence", "ok", detail)
