"""`doctor`."""

from __future__ import annotations

import contextlib
import dataclasses

import click

from authcore.admin.findings import Finding, by_urgency
from authcore.cli.context import (
    json_option,
    open_engine,
    sensor_option,
    signal_options,
)
from authcore.cli.display import progress, report, table
from authcore.errors import AuthcoreError


@click.command()
@sensor_option
@click.option("--no-sensor", is_flag=True, help="Leave the sensor alone, as when a kiosk has it.")
@click.option("--trust-clock", is_flag=True, help="Accept a clock that is behind the audit.")
@click.option("--forget-kiosk", metavar="DOOR", help="Free that door for another computer.")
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
    """Say what needs doing, most urgent first. Exits 5 on a problem."""
    engine = open_engine(profile)
    checks = engine.doctor
    if trust_clock:
        checks.trust_clock()
    if forget_kiosk:
        checks.forget_kiosk(forget_kiosk)
    with progress("Checking the sensor"):
        findings = checks.installation()
        if not (sensor or engine.site.sensor):
            findings += checks.sensor(None)
        elif not no_sensor:
            findings += checks.sensor(lambda: engine.sensor(sensor, rate=rate, channel=channel))
    with contextlib.suppress(AuthcoreError):  # Any passphrase is asked for before the bar shows.
        engine.connect()
    with progress("Checking the store"):
        findings += checks.store()
    return report_findings(by_urgency(findings), as_json)


def report_findings(findings: list[Finding], as_json: bool) -> int:
    """Print them, and give the exit code."""
    healthy = all(finding.status != "problem" for finding in findings)
    rows = ((f.status.replace("problem", "PROBLEM"), f.check, f.detail) for f in findings)
    result = {"healthy": healthy, "findings": [dataclasses.asdict(finding) for finding in findings]}
    report(as_json, result, table((), rows))
    return 0 if healthy else AuthcoreError.exit_code
