"""`enroll`."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import click

from authcore.cli.context import PATH, json_option, seconds_option, sensor_option, signal_options
from authcore.cli.display import report, warn
from authcore.cli.inputs import Inputs, refuse_file_as_name
from authcore.errors import InputError, Refused, Retry
from authcore.policy.consent import BY_OPERATOR
from authcore.policy.person import normalize_name
from authcore.policy.schedule import parse_duration, show_duration
from authcore.text import counted


@click.command()
@click.argument("person")
@click.argument("files", nargs=-1, type=PATH)
@click.option("--add", is_flag=True, help="Keep earlier templates, such as another day's.")
@click.option("--replace", is_flag=True, help="Drop earlier templates.")
@click.option("--override", is_flag=True, help="With --add: even if unlike their earlier days.")
@click.option("--at-kiosk", is_flag=True, help="Print a code with which they enrol at the kiosk.")
@click.option(
    "--valid", metavar="TIME", help="With --at-kiosk: for how long, such as 2d. Default: 15m."
)
@click.option("--consent", default=BY_OPERATOR, metavar="NOTE", help="How they consented.")
@sensor_option
@signal_options
@seconds_option
@json_option
def enroll(
    person: str,
    files: tuple[Path, ...],
    add: bool,
    replace: bool,
    override: bool,
    at_kiosk: bool,
    valid: str | None,
    consent: str,
    sensor: str | None,
    profile: str | None,
    rate: float | None,
    channel: str | None,
    seconds: float | None,
    as_json: bool,
) -> int:
    """Enrol PERSON from recordings or, with no file, from a sensor.

    Running this confirms that they have agreed, and records that with the time.
    """
    refuse_file_as_name(person, "enroll")
    name = normalize_name(person)
    if at_kiosk and (files or sensor):
        raise InputError("--at-kiosk uses the kiosk's own sensor; pass no file and no --sensor.")
    if at_kiosk and override:
        raise InputError("--override is for someone whom you see; it does not go with --at-kiosk.")
    if valid and not at_kiosk:
        raise InputError("--valid is how long a code works; pass --at-kiosk with it.")
    inputs = Inputs.open(profile, rate, channel, sensor)
    try:
        if at_kiosk:
            valid_s = parse_duration(valid or "15m")
            issued = inputs.engine.invitations.for_name(name, valid_s, add=add, replace=replace)
            warn(*issued.warnings)
            _show_code(name, issued[0].code, valid_s, as_json)
            return 0
        signals, source = inputs.take(files, seconds or inputs.engine.profile.enrolment.seconds)
        done = inputs.engine.enroll(
            name,
            *signals,
            sensor=source,
            add=add,
            replace=replace,
            seconds=seconds,
            consent=consent,
            override=override,
        )
    except (Retry, Refused) as error:
        outcome = "retry" if isinstance(error, Retry) else "refused"
        text = f"Not enrolled; try again ({error})." if outcome == "retry" else str(error)
        report(as_json, {"outcome": outcome, "person": name, "reason": str(error)}, text)
        return error.exit_code
    warn(*done.warnings)
    beats = (
        f", {counted(done.epochs, 'good beat')}" if done.epochs and done.modality == "ecg" else ""
    )
    report(
        as_json,
        {"outcome": "enrolled", "reason": None, **dataclasses.asdict(done)},
        f"Enrolled {name} from {done.seconds:.0f} s of {done.modality.upper()}{beats}; "
        f"they now have {counted(done.templates, 'template')}.",
    )
    return 0


def _show_code(name: str, code: str, valid_s: int, as_json: bool) -> None:
    report(
        as_json,
        {
            "outcome": "invited",
            "person": name,
            "reason": None,
            "code": code,
            "valid_s": valid_s,
        },
        f"Enrolment code for {name}: {code}\n"
        f"They type it at the kiosk. It works once, within {show_duration(valid_s)}.",
    )
