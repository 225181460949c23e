"""`doctor`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import click

from authcore.admin import doctor as checks
from authcore.admin.doctor import Finding
from authcore.cli.context import (
    json_option,
    open_context,
    sensor_option,
    signal_options,
    site_and_profile,
)
from authcore.cli.display import progress, report, table
from authcore.errors import AuthcoreError
from authcore.sensing.choice import choose_sensor
from authcore.store.store import NoStore


@click.command()
@sensor_option
@click.option("--no-sensor", is_flag=True, help="Leave the sensor alone, as when a kiosk has it.")
@click.option("--trust-clock", is_flag=True, help="Accept a clock that is behind the audit.")
@click.option("--forget-kiosk", metavar="DOOR", help="Stop expecting the kiosk at that door.")
@signal_options
@json_option
def doctor(
    sensor: str | None,
    no_sensor: bool,
    trust_clock: bool,
    forget_kiosk: str | None,
    profile: str | None,
    rate: float | None,
    channel: str | None,
    as_json: bool,
) -> int:
    """Say what is plugged in, what is missing, and what needs care. Exits 5 on a problem."""
    site, registry, loaded = site_and_profile(profile)
    if trust_clock:
        checks.trust_clock(open_context())
    if forget_kiosk:
        checks.forget_kiosk(open_context(), forget_kiosk)

    def of_sensor() -> Iterator[Finding]:
        if not (sensor or site.sensor):
            yield Finding(
                "sensor", "note", f"none is set; pass --sensor, or see [sensor] in {site.path}"
            )
        elif not no_sensor:
            modality = loaded.modality
            chosen = choose_sensor(
                site, registry, sensor, rate=rate, channel=channel, modality=modality
            )
            yield from checks.check_sensor(chosen, loaded)

    def of_store() -> Iterator[Finding]:
        try:
            context = open_context()
        except NoStore as error:  # Before `init`, that is how it should be.
            yield Finding("store", "problem" if site.path.exists() else "note", str(error))
        else:
            with progress("Checking the store"):
                yield from checks.check_store(context, loaded)

    with progress("Checking the sensor"):
        findings = [
            *checks.guarded("outputs", lambda: checks.check_installation(site, registry)),
            *checks.guarded("sensor", of_sensor),
        ]
    findings += checks.guarded("store", of_store)
    healthy = all(finding.status != "problem" for finding in findings)
    rows = ((f.status.replace("problem", "PROBLEM"), f.check, f.detail) for f in findings)
    result = {"healthy": healthy, "findings": [dataclasses.asdict(finding) for finding in findings]}
    report(as_json, result, table((), rows))
    return 0 if healthy else AuthcoreError.exit_code
