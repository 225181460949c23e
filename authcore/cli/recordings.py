"""`inspect` and `record`, which need no store."""

import collections
from pathlib import Path
from typing import IO

import click
import edfio
import numpy as np

from authcore.cli import inputs, outputs
from authcore.cli.inputs import PATH, JsonCommand, given, open_engine, reading
from authcore.cli.outputs import report, table, warn
from authcore.errors import InputError, SensorError
from authcore.files import writing_for_user
from authcore.recognition import inspection
from authcore.recognition.looks import warnings_of
from authcore.recognition.pipeline import bridge_gaps
from authcore.signal import Signal
from authcore.text import counted, csv_bytes

_LONGEST_S = 7200
_MOST_SAMPLES = 4_000_000


@click.command(cls=JsonCommand)
@click.argument("files", nargs=-1, required=True, type=PATH)
@click.option("--plot", type=PATH, metavar="PNG", help="Draw the signal after each step.")
@click.option("--out", type=PATH, metavar="CSV", help="Write the result, or its joined epochs.")
@inputs.file_options
@inputs.seconds_option
def inspect(files: list[Path], plot: Path | None, out: Path | None, seconds: float | None) -> int:
    """Show what each step does to a recording, and whether it is usable. Needs no store."""
    if (plot or out) and len(files) > 1:
        raise InputError("--plot and --out describe one recording; name only one file.")
    outputs.refuse_to_overwrite(files, plot, out)
    engine = open_engine(sign_in=False)
    profile, exit_code = engine.profile, 0
    for file in files:
        try:
            signal = engine.read(file, **reading())
        except InputError as error:
            warn(str(error))
            exit_code = error.exit_code
            continue
        signal = signal.crop(0, seconds) if seconds else _within_memory(file, signal)
        found = inspection.inspect(signal, profile)
        if out:
            _write_csv(found.result, out)
        if plot:
            from authcore.recognition.inspection_plot import draw

            outputs.save_figure(draw(found, str(file)), plot)
        report({"path": str(file), **found.to_json()}, _describe(file, found))
    return exit_code


def _within_memory(file: Path, signal: Signal) -> Signal:
    """Every stage is kept, at some 30 kB for each second, so a very long recording is cropped."""
    seconds = min(_LONGEST_S, _MOST_SAMPLES // len(signal.channels) / signal.rate_hz)
    if signal.seconds <= seconds:
        return signal
    warning = f"{file} is long, so its first {seconds:,.0f} s are inspected; see --seconds."
    return signal.crop(0, seconds).replace(warnings=(*signal.warnings, warning))


def _describe(file: Path, found: inspection.Inspection) -> str:
    first = found.stages[0][1]
    verdict = "Usable." if found.usable else f"Not usable ({found.retry})."
    before, rows = Signal(first.samples, first.rate_hz), []
    for name, after in found.stages:
        rows.append((f"  {name}", "; ".join(_changes(before, after)) or "nothing left out"))
        before = after
    heading = f"{file}: {first.seconds:.1f} s at {first.rate_hz:.6g} Hz"
    return f"{heading}, {', '.join(first.channels)}\n{table(rows)}\n{verdict}"


def _changes(before: Signal, after: Signal) -> list[str]:
    changes = []
    if after.rate_hz != before.rate_hz:
        changes.append(f"to {after.rate_hz:.6g} Hz")
    elif after.samples is not before.samples:
        changes.append("filtered")
    changes += [
        f"{len(at)} {name}" for name, at in after.events.items() if name not in before.events
    ]
    by_reason = collections.defaultdict(list)
    for span in after.rejected[len(before.rejected) :]:
        by_reason[span.reason].append(span.end - span.start)
    for reason, lengths in by_reason.items():
        spans = counted(len(lengths), "span")
        changes.append(f"left out {sum(lengths):.1f} s in {spans} ({reason})")
    if after.epochs and (not before.epochs or after.epochs.reasons != before.epochs.reasons):
        dropped = collections.Counter(filter(None, after.epochs.reasons))
        changes.append(f"kept {after.epochs.kept.sum()}")
        changes += [f"dropped {count} ({reason})" for reason, count in dropped.items()]
    return changes


def _write_csv(signal: Signal, path: Path) -> None:
    epochs = signal.epochs
    if epochs and epochs.kept.any():
        joined = np.hstack(list(epochs.samples[epochs.kept]))
        signal = Signal(joined, epochs.rate_hz, epochs.channels)
    header = csv_bytes([("time", *signal.channels)]).decode("utf-8-sig").replace("\r\n", "\n")
    times = np.arange(signal.samples.shape[1]) / signal.rate_hz
    with writing_for_user(path) as file:
        file.write(header.encode())
        np.savetxt(file, np.column_stack([times, signal.samples.T]), fmt="%.10g", delimiter=",")


@click.command(cls=JsonCommand)
@click.argument("file", type=PATH)
@inputs.seconds_option
@inputs.signal_options
def record(file: Path, seconds: float | None) -> None:
    """Save a capture from a sensor as the EDF file FILE. By default, as long as an enrolment."""
    if file.suffix.lower() != ".edf":
        raise InputError(f"A capture is saved as EDF; name it {file.with_suffix('.edf')}.")
    engine = open_engine(sign_in=False)
    chosen = engine.sensor(given("sensor"), **reading())
    seconds = seconds or engine.profile.enrolment.seconds
    with writing_for_user(file, overwrite=False) as stream:
        with outputs.shown_capture(chosen, seconds) as capture:
            signal = capture.until(seconds)
        _write_edf(signal, stream, simulated=capture.simulated)
    warn(*warnings_of(capture))
    text = f"Saved {signal.seconds:.1f} s to {file}. It is health data, and it is not encrypted."
    report({"path": str(file), "seconds": signal.seconds, "rate_hz": signal.rate_hz}, text)


def _write_edf(signal: Signal, file: IO[bytes], *, simulated: bool) -> None:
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
    rate_hz, unit = per_record / duration, _ascii(signal.unit, 8)
    channels = [
        edfio.EdfSignal(samples.copy(), rate_hz, label=_ascii(name, 16), physical_dimension=unit)
        for name, samples in zip(signal.channels, signal.samples, strict=True)
    ]
    file.write(edfio.Edf(channels, data_record_duration=duration, annotations=notes).to_bytes())


def _ascii(text: str, length: int) -> str:
    return text.replace("µ", "u").encode("ascii", "replace").decode()[:length]
