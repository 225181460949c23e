"""`record`."""

from __future__ import annotations

import os
from pathlib import Path

import click

from authcore.cli.context import (
    PATH,
    json_option,
    number_option,
    sensor_option,
    shown_capture,
    signal_options,
    site_and_profile,
)
from authcore.cli.display import report, warn
from authcore.errors import InputError
from authcore.files import writing_for_user
from authcore.recognition.looks import warnings_of
from authcore.sensing.choice import choose_sensor
from authcore.sensing.edf_export import write_edf


@click.command()
@click.argument("file", type=PATH)
@number_option("--seconds", "N", "How long to record. Default: as long as an enrolment.")
@sensor_option
@signal_options
@json_option
def record(
    file: Path,
    seconds: float | None,
    sensor: str | None,
    profile: str | None,
    rate: float | None,
    channel: str | None,
    as_json: bool,
) -> None:
    """Save a capture from a sensor as the EDF file FILE. Nothing else keeps a raw signal."""
    if os.path.lexists(file):
        raise InputError(f"{file} exists already; choose another name.")
    if file.suffix.lower() != ".edf":
        raise InputError(f"A capture is saved as EDF; name it {file.with_suffix('.edf')}.")
    site, registry, loaded = site_and_profile(profile)
    chosen = choose_sensor(
        site,
        registry,
        sensor,
        rate=rate,
        channel=channel,
        modality=loaded.modality,
        channels=loaded.channels,
    )
    seconds = seconds or loaded.enrolment.seconds
    with writing_for_user(file, overwrite=False) as stream:
        with shown_capture(chosen, seconds) as capture:
            signal = capture.until(seconds)
        write_edf(signal, stream, simulated=capture.simulated)
    warn(*warnings_of(capture))
    report(
        as_json,
        {"path": str(file), "seconds": signal.seconds, "rate_hz": signal.rate_hz},
        f"Saved {signal.seconds:.1f} s at {signal.rate_hz:.5g} Hz to {file}. "
        "It is health data, and it is not encrypted.",
    )
