"""What `doctor` says of this device: its plugins, files, outputs, alerts, sensor and threshold."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterator

from authcore.access.alerts import Alerts
from authcore.access.outputs import configured_outputs
from authcore.access.scoring import ThresholdReport, uncalibrated
from authcore.admin.findings import Finding, named
from authcore.policy.policy import Policy
from authcore.policy.settings import Site
from authcore.recognition.inspection import inspect
from authcore.recognition.profile import Profile
from authcore.registry import Registry
from authcore.sensing.choice import ChosenSensor
from authcore.sensing.discovery import discover_sensors
from authcore.text import counted

SENSOR_CHECK_S = 5.0
_MANY_REJECTIONS = 0.5


def check_installation(site: Site, registry: Registry) -> Iterator[Finding]:
    """Plugins, outputs' settings, who may read the key, and what is plugged in."""
    own_sensor = str(site.sensor.get("use")).partition(":")[0]
    for found in discover_sensors(registry):
        if found.devices:
            yield Finding("plugged in", "ok", str(found))
        elif found.error and (found.sensor == own_sensor or "pip install" not in found.error):
            yield Finding("plugged in", "note", str(found))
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


def check_alerts(alerts: Alerts) -> Iterator[Finding]:
    """This device's alerts that no output has taken, after one more try."""
    alerts.retry()
    waiting = alerts.undelivered()
    if waiting:
        each = [f"{w.alert.kind} at {w.alert.time[:19]}" for w in waiting.values()]
        detail = (
            f"{counted(len(each), 'alert')} not delivered yet: {named(each)}; mend the output "
            f"(`authcore audit list` says how it failed), or empty {next(iter(waiting)).parent}"
        )
        yield Finding("alerts", "problem", detail)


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
        unfit = inspection.retry.unfit_sensor
        yield Finding("quality", "problem" if unfit else "note", str(inspection.retry))
    else:
        epochs = inspection.result.epochs
        kept = f", {epochs.kept.sum()} of {len(epochs.reasons)} kept" if epochs else ""
        yield Finding("quality", "ok", f"usable {profile.modality}{kept}")


def check_threshold(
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
