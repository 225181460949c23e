"""What is wrong with this installation, before someone at a door finds out."""

from __future__ import annotations

import contextlib
import dataclasses
import importlib.util
import os
import shutil
import stat
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from authcore.access.attempt import LOCKOUTS
from authcore.access.context import CALIBRATIONS, SiteContext, uncalibrated
from authcore.access.outputs import configured_outputs
from authcore.admin.audit_log import AuditLog
from authcore.admin.backups import LAST_BACKUP
from authcore.admin.people import PeopleAdmin, PersonStatus
from authcore.errors import AuthcoreError, InputError
from authcore.kiosk.door import KIOSK_STATUSES, PULSE_S, KioskStatus
from authcore.recognition.inspection import inspect
from authcore.recognition.profile import Profile
from authcore.registry import Registry
from authcore.sensing.choice import ChosenSensor
from authcore.sensing.discovery import discover_sensors
from authcore.site.settings import Site
from authcore.text import counted

SILENT_S = 5 * PULSE_S
STALE_BACKUP_S = 7 * 86400
LOW_DISK_BYTES = 200 * 2**20
SENSOR_CHECK_S = 5.0
_CLOCK_SLACK_S = 120
_MOST_NAMED = 10
_EXTRAS = {
    "wfdb": "wfdb", "xdf": "pyxdf", "serial": "serial", "lsl": "pylsl", "brainflow": "brainflow",
    "postgresql": "psycopg", "osdp": "osdp", "mqtt": "paho", "gpio": "gpiozero",
    "polar": "bleak",
}  # fmt: skip


@dataclass(frozen=True)
class Finding:
    """One check's result. Only a "problem" makes `doctor` fail."""

    check: str
    status: Literal["ok", "note", "problem"]
    detail: str


def guarded(check: str, findings: Callable[[], Iterator[Finding]]) -> Iterator[Finding]:
    """Those findings, with an error that ends them turned into one more."""
    try:
        yield from findings()
    except AuthcoreError as error:
        yield Finding(check, "problem", str(error))


def check_installation(site: Site, registry: Registry) -> Iterator[Finding]:
    """Plugins, optional libraries, outputs' settings and what is plugged in."""
    absent = [extra for extra, module in _EXTRAS.items() if not importlib.util.find_spec(module)]
    if absent:
        yield Finding("extras", "note", f"not installed: {', '.join(absent)}")
    yield from (Finding("plugged in", "note", str(found)) for found in discover_sensors(registry))
    installed = {plugin.name for plugin in registry.plugins}
    for name in sorted(set(site.allowed_plugins) - installed):
        yield Finding("plugins", "problem", f"{name} is allowed but not installed; install it.")
    for plugin in registry.plugins:
        if plugin.error:
            yield Finding("plugins", "problem", f"{plugin.name} failed to load: {plugin.error}")
    yield from _exposed_files(site)
    if outputs := configured_outputs(site, registry):
        yield Finding("outputs", "ok", ", ".join(step.name for step, _ in outputs))


def _exposed_files(site: Site) -> Iterator[Finding]:
    dangers = (
        (site.key_file, stat.S_IRWXO, "use the key in"),
        (site.path, stat.S_IWOTH, "change the policy in"),
    )
    for path, bits, danger in dangers:
        with contextlib.suppress(OSError):
            if os.name == "posix" and path.stat().st_mode & bits:
                detail = f"every user of this machine can {danger} {path}; run: chmod o= {path}"
                yield Finding("files", "problem", detail)


def check_sensor(sensor: ChosenSensor, profile: Profile) -> Iterator[Finding]:
    """Read a sensor for a few seconds: its measured rate, and the quality of what it sends."""
    with sensor.capture() as capture:
        signal = capture.until(SENSOR_CHECK_S)
        kind = "live" if capture.live else "simulated" if capture.simulated else "not live"
        measured = capture.measured_rate_hz
        rate = f"measured {measured:.1f} Hz" if measured else f"{signal.rate_hz:g} Hz"
        yield Finding("sensor", "ok", f"{sensor.step.name} ({kind}), {rate}")
        yield from (Finding("sensor", "note", warning) for warning in capture.warnings)
    inspection = inspect(signal, profile)
    if inspection.retry:
        yield Finding("quality", "note", str(inspection.retry))
    else:
        epochs = inspection.result.epochs
        kept = f", {epochs.kept.sum()} of {len(epochs.reasons)} kept" if epochs else ""
        yield Finding("quality", "ok", f"usable {profile.modality}{kept}")


def check_store(context: SiteContext, profile: Profile) -> Iterator[Finding]:
    """The store, its threshold, disk, clock, backup, kiosks, audit and people."""
    everyone, now = PeopleAdmin(context).everyone(), context.clock()
    yield Finding(
        "store", "ok", f"{context.store.database.name}, {len(everyone)} enrolled or awaiting"
    )
    if not context.site.path.exists():
        detail = f"{context.site.path} is missing, so the default policy applies; put it back"
        yield Finding("files", "problem", detail)
    with context.store.transaction("read") as tx:
        calibration, calibrated = context.calibration(tx, profile), CALIBRATIONS.all(tx)
        backed_up, pulses = LAST_BACKUP.get(tx, b""), KIOSK_STATUSES.all(tx)
        typed_slots = any(slot.kind != "file" for slot in tx.keys.ring.slots)
    if calibration is None:
        yield Finding("threshold", "problem", str(uncalibrated(profile)))
    else:
        fmr = context.site.policy.fmr
        yield Finding("threshold", "ok", f"FMR {fmr * 100:g}%, calibrated on {calibration.source}")
    if calibrated and profile.digest.encode() not in calibrated:
        detail = (
            "the site's own calibration is for another profile or model; run `authcore calibrate`"
        )
        yield Finding("threshold", "note", detail)
    if not typed_slots:
        yield Finding(
            "key", "note", "there is no recovery key; print one with `authcore key add-recovery`"
        )
    yield _disk(context)
    if (behind := context.now() - now) > _CLOCK_SLACK_S:
        detail = f"it is {_age(behind)} behind the audit; correct it, or run `doctor --trust-clock`"
        yield Finding("clock", "problem", detail)
    yield _backup(
        backed_up, min((listing.person.created for listing in everyone), default=now), now
    )
    yield from (_kiosk(pulse, now) for pulse in pulses.values())
    report = AuditLog(context).verify()
    yield from (Finding("audit", "problem", problem) for problem in report.problems)
    if not report.problems:
        yield Finding("audit", "ok", f"{counted(report.entries, 'entry', 'entries')}, chain intact")
    yield from _people(everyone, context.site)


def _kiosk(pulse: KioskStatus, now: float) -> Finding:
    problem = pulse.problem
    if now - pulse.time > SILENT_S:
        problem = f"silent for {_age(now - pulse.time)}; check it"
    elif pulse.time - now > _CLOCK_SLACK_S:
        problem = f"its clock is {_age(pulse.time - now)} ahead of this one; correct that"
    return Finding("kiosk", "problem" if problem else "ok", f"{pulse.door}: {problem or 'running'}")


def _people(everyone: list[PersonStatus], site: Site) -> Iterator[Finding]:
    if rising := [each.person.name for each in everyone if each.lockout.rejections_rising]:
        detail = f"rejections are rising for {', '.join(rising)}; add a day with `enroll --add`"
        yield Finding("people", "note", detail)
    enrolled = [each.person for each in everyone if each.person.templates]
    for factor in dict.fromkeys(site.policy.factors):
        if lacking := [person.name for person in enrolled if getattr(person, factor) is None]:
            more = f" and {len(lacking) - _MOST_NAMED} more" if lacking[_MOST_NAMED:] else ""
            detail = (
                f"{', '.join(lacking[:_MOST_NAMED])}{more} cannot get in without a "
                f"{factor.replace('pin', 'PIN')}; use `people set --{factor}`"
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
    age = f"the latest is {_age(now - backed_up)} old" if backed_up else "there is none"
    if stale or not backed_up:
        return Finding(
            "backup", "problem" if stale else "note", f"{age}; run `authcore backup FILE`"
        )
    return Finding("backup", "ok", age)


def _age(seconds: float) -> str:
    if seconds < 2 * 3600:
        return f"{max(seconds, 0) / 60:.0f} min"
    return f"{seconds / 3600:.0f} h" if seconds < 2 * 86400 else f"{seconds / 86400:.0f} days"


def trust_clock(context: SiteContext) -> None:
    """Accept the clock as it now is, after it had been set forward by mistake."""
    head_file = context.store.head_file
    with context.store.transaction("exclusive") as tx:
        context.log(
            tx, "clock", f"trusted, {_age(context.now() - context.clock())} behind the audit"
        )
        for id, lockout in LOCKOUTS.all(tx).items():  # Unlike a person's, none can be unlocked.
            if max(lockout.throttled, default=0) > context.clock() + _CLOCK_SLACK_S:
                LOCKOUTS.delete(tx, id)
        tx.new_head = dataclasses.replace(tx.new_head or head_file.read(), time=context.clock())


def forget_kiosk(context: SiteContext, door: str) -> None:
    """Stop expecting a kiosk that was taken out of service."""
    with context.store.transaction("exclusive") as tx:
        devices = [device for device, pulse in KIOSK_STATUSES.all(tx).items() if pulse.door == door]
        if not devices:
            raise InputError(f"No kiosk is known at {door}; `authcore doctor` lists them.")
        for device in devices:
            KIOSK_STATUSES.delete(tx, device)
        context.log(tx, "forget", f"kiosk at {door}")
