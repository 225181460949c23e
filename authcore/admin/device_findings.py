"""What `doctor` says of this device alone: its plugins, files, outputs and sensor."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import stat
from collections.abc import Iterator

from authcore.access.outputs import configured_outputs
from authcore.admin.findings import Finding
from authcore.policy.settings import Site
from authcore.recognition.inspection import inspect
from authcore.recognition.profile import Profile
from authcore.registry import Registry
from authcore.sensing.choice import ChosenSensor
from authcore.sensing.discovery import discover_sensors

SENSOR_CHECK_S = 5.0
_EXTRAS = {
    "wfdb": "wfdb", "xdf": "pyxdf", "serial": "serial", "lsl": "pylsl", "brainflow": "brainflow",
    "postgresql": "psycopg", "osdp": "osdp", "mqtt": "paho", "gpio": "gpiozero",
    "polar": "bleak", "matlab": "h5py", "service": "fastapi",
}  # fmt: skip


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
        unfit = inspection.retry.unfit_sensor
        yield Finding("quality", "problem" if unfit else "note", str(inspection.retry))
    else:
        epochs = inspection.result.epochs
        kept = f", {epochs.kept.sum()} of {len(epochs.reasons)} kept" if epochs else ""
        yield Finding("quality", "ok", f"usable {profile.modality}{kept}")
