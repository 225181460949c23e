"""`record`: saving a capture as EDF+."""

from __future__ import annotations

import os
from pathlib import Path
from typing import IO

import click
import edfio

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
from authcore.errors import InputError, SensorError
from authcore.files import writing_for_user
from authcore.recognition.looks import warnings_of
from authcore.recognition.pipeline import bridge_gaps
from authcore.sensing.choice import choose_sensor
from authcore.signal import Signal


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


def write_edf(signal: Signal, file: IO[bytes], *, simulated: bool) -> None:
    """EDF has no missing value, so a gap is bridged, and annotated "BAD" as MNE marks one."""
    count = signal.samples.shape[1]
    if count < 2:
        raise SensorError("The sensor gave no samples; check it with `authcore doctor`.")
    signal = bridge_gaps(signal)
    # Whole records only: the longest, up to a second, that leaves no sample over.
    per_record = max(n for n in range(1, max(round(signal.rate_hz), 1) + 1) if count % n == 0)
    duration = round(per_record / signal.rate_hz, 6)
    notes = [
        edfio.EdfAnnotation(s.start, s.end - s.start, f"BAD {s.reason}") for s in signal.rejected
    ]
    if simulated:
        notes.append(edfio.EdfAnnotation(0, None, "simulated"))
    # edfio wants the rate and the record's duration to agree exactly, and the header holds only
    # eight characters of the duration.
    channels = [
        edfio.EdfSignal(
            samples.copy(),
            per_record / duration,
            label=_ascii(name, 16),
            physical_dimension=_ascii(signal.unit, 8),
        )
        for name, samples in zip(signal.channels, signal.samples, strict=True)
    ]
    file.write(edfio.Edf(channels, data_record_duration=duration, annotations=notes).to_bytes())


def _ascii(text: str, length: int) -> str:
    return text.replace("µ", "u").encode("ascii", "replace").decode()[:length]
