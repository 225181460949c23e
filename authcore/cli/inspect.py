"""`inspect`."""

from __future__ import annotations

import collections
import csv
import io
from pathlib import Path

import click
import numpy as np

from authcore.cli.context import (
    PATH,
    json_option,
    refuse_to_overwrite,
    seconds_option,
    signal_options,
    site_and_profile,
)
from authcore.cli.display import report, save_figure, table, warn
from authcore.errors import InputError
from authcore.files import writing_for_user
from authcore.reading import read_with
from authcore.recognition import inspection
from authcore.recognition.inspection import Inspection
from authcore.signal import Signal
from authcore.text import counted, inert

_LONGEST_S = 7200
_MOST_SAMPLES = 4_000_000


@click.command()
@click.argument("files", nargs=-1, required=True, type=PATH)
@click.option("--plot", type=PATH, metavar="PNG", help="Draw the signal after each step.")
@click.option("--out", type=PATH, metavar="CSV", help="Write the result, or its joined epochs.")
@signal_options
@seconds_option
@json_option
def inspect(
    files: tuple[Path, ...],
    plot: Path | None,
    out: Path | None,
    profile: str | None,
    rate: float | None,
    channel: str | None,
    seconds: float | None,
    as_json: bool,
) -> int:
    """Show what each step does to a recording, and whether it is usable. Needs no store."""
    if (plot or out) and len(files) > 1:
        raise InputError("--plot and --out describe one recording; name only one file.")
    refuse_to_overwrite(files, plot, out)
    _, registry, loaded = site_and_profile(profile)
    exit_code = 0
    for file in files:
        try:
            signal = read_with(
                registry,
                file,
                rate=rate,
                channel=channel,
                modality=loaded.modality,
                channels=loaded.channels,
            )
        except InputError as error:
            warn(str(error))
            exit_code = error.exit_code
            continue
        signal = signal.crop(0, seconds) if seconds else _within_memory(file, signal)
        warn(*signal.warnings)
        found = inspection.inspect(signal, loaded)
        if out:
            _write_csv(found.result, out)
        if plot:
            from authcore.recognition.inspection_plot import draw

            save_figure(draw(found, str(file)), plot)
        report(as_json, {"path": str(file), **found.to_json()}, _describe(file, found))
    return exit_code


def _within_memory(file: Path, signal: Signal) -> Signal:
    """Every stage is kept, at some 30 kB for each second, so a very long recording is cropped."""
    seconds = min(_LONGEST_S, _MOST_SAMPLES // len(signal.channels) / signal.rate_hz)
    if signal.seconds <= seconds:
        return signal
    warning = (
        f"{file} lasts {signal.seconds:,.0f} s, of which the first {seconds:,.0f} s are inspected; "
        "pass --seconds for more."
    )
    return signal.crop(0, seconds).replace(warnings=(*signal.warnings, warning))


def _describe(file: Path, found: Inspection) -> str:
    first = found.stages[0][1]
    verdict = "Usable." if found.usable else f"Not usable ({found.retry})."
    before, rows = Signal(first.samples, first.rate_hz), []
    for name, after in found.stages:
        rows.append((f"  {name}", "; ".join(_changes(before, after)) or "nothing left out"))
        before = after
    heading = (
        f"{file}: {first.seconds:.1f} s at {first.rate_hz:.6g} Hz, {', '.join(first.channels)}"
    )
    return f"{heading}\n{table((), rows)}\n{verdict}"


def _changes(before: Signal, after: Signal) -> list[str]:
    changes = []
    if after.rate_hz != before.rate_hz:
        changes.append(f"to {after.rate_hz:.6g} Hz")
    elif after.samples is not before.samples:
        changes.append("filtered")
    changes += [
        f"{len(after.events[name])} {name}" for name in after.events if name not in before.events
    ]
    by_reason = collections.defaultdict(list)
    for span in after.rejected[len(before.rejected) :]:
        by_reason[span.reason].append(span.end - span.start)
    for reason, lengths in by_reason.items():
        changes.append(
            f"left out {sum(lengths):.1f} s in {counted(len(lengths), 'span')} ({reason})"
        )
    if after.epochs and (not before.epochs or after.epochs.reasons != before.epochs.reasons):
        dropped = collections.Counter(filter(None, after.epochs.reasons))
        changes.append(f"kept {after.epochs.kept.sum()}")
        changes += [f"dropped {count} ({reason})" for reason, count in dropped.items()]
    return changes


def _write_csv(signal: Signal, path: Path) -> None:
    epochs = signal.epochs
    if epochs and epochs.kept.any():
        signal = Signal(
            np.hstack(list(epochs.samples[epochs.kept])), epochs.rate_hz, epochs.channels
        )
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(("time", *map(inert, signal.channels)))
    times = np.arange(signal.samples.shape[1]) / signal.rate_hz
    with writing_for_user(path) as file:
        file.write(header.getvalue().encode())
        np.savetxt(file, np.column_stack([times, signal.samples.T]), fmt="%.10g", delimiter=",")
