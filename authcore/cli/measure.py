"""Measuring signals and error rates: `inspect`, `record`, `evaluate` and `calibrate`."""

import collections
import functools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import click
import edfio
import numpy as np

from authcore.cli import inputs, outputs
from authcore.cli.inputs import PATH, JsonCommand, given, open_engine, positive, reading
from authcore.cli.outputs import progress, report, table, warn
from authcore.engine import Engine
from authcore.errors import InputError, NoStore, SensorError, StoreError
from authcore.evaluation.evaluating import CONFIDENCE, Evaluation, run, scores_csv
from authcore.evaluation.manifest import Manifest
from authcore.evaluation.trials import DoorRules
from authcore.files import writing_for_user
from authcore.recognition import inspection
from authcore.recognition.calibration import in_force
from authcore.recognition.looks import warnings_of
from authcore.recognition.pipeline import bridge_gaps
from authcore.signal import Signal
from authcore.text import counted, csv_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from authcore.admin.recalibration import Proposal

Figures = dict[str, Any]
_KINDS = {"same session": "same_session", "other sessions": "cross_session"}
_MOST_PEOPLE = 5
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
            from authcore.cli.plots import draw_inspection

            _save_figure(draw_inspection(found, str(file)), plot)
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


def _save_figure(figure: "Figure", path: Path) -> None:
    """Write a plot as PNG, or as SVG or PDF if the name ends so."""
    kind = path.suffix.lower()[1:]
    with writing_for_user(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A file's name, in another script.
        figure.savefig(file, format=kind if kind in ("svg", "pdf") else "png", dpi=110)


@click.command(cls=JsonCommand)
@click.argument("manifest", type=PATH)
@click.option("--enroll-sessions", type=click.IntRange(1), metavar="N", help="Enrol N sessions.")
@click.option("--all-pairs", is_flag=True, help="Try every recording against every other.")
@click.option("--learn", is_flag=True, help="Play the sessions in order, and learn as a door does.")
@click.option("--step-up", is_flag=True, help="Play a kiosk where everyone has a badge and a PIN.")
@click.option("--scores", type=PATH, metavar="CSV", help="Write every trial's score.")
@click.option("--plot", type=PATH, metavar="PNG", help="Draw the DET curve and scores.")
@click.option("--fmr", type=positive, metavar="RATE", help="Such as 0.0001. Default: the site's.")
@click.option("--profile", "names", multiple=True, help="Repeat it to compare.", **inputs.PROFILE)
@inputs.reading_options
@inputs.seconds_option
def evaluate(
    manifest: Path, names: list[str], scores: Path | None, plot: Path | None, **how: Any
) -> None:
    """Measure error rates on MANIFEST, a CSV of path,person,session. Needs no store.

    Each person's first row is enrolled, or else the rows whose role is enroll. Together they are
    one site, and every other row is tried against all of them.
    """
    names = list(dict.fromkeys(names))
    engines = [open_engine(name) for name in names] or [open_engine()]
    labels = [engine.profile.name for engine in engines]
    pairing = {name: how.pop(name) for name in ("enroll_sessions", "all_pairs")}
    rows = Manifest.read(manifest, **pairing)
    recordings = [row.path for row in rows.enrollments + rows.probes]
    outputs.refuse_to_overwrite([manifest, *recordings], scores, plot)
    results = [_evaluation(engine, rows, **how) for engine in engines]
    labels = labels if len(set(labels)) == len(labels) else names
    trials = [(label, result.trials) for label, result in zip(labels, results, strict=True)]
    if scores:
        with writing_for_user(scores) as file:
            file.write(scores_csv(trials))
    if plot:
        from authcore.cli.plots import draw_evaluation

        _save_figure(draw_evaluation(trials, str(manifest)), plot)
    figures = [r.to_json() | {"profile": label} for label, r in zip(labels, results, strict=True)]
    if how["learn"] and any(row.time is None for row in rows.probes):
        warn("The sessions are not dates such as 2030-01-31, so they were played in file order.")
    if len(figures) > 1:
        report(figures, _side_by_side(figures))
    else:
        report(figures[0], "\n\n".join([_side_by_side(figures), *_breakdowns(figures[0])]))


def _evaluation(engine: Engine, rows: Manifest, fmr: float | None, **how: Any) -> Evaluation:
    profile = engine.profile
    try:
        calibration, policy = engine.calibration.in_force(), engine.policy.in_force()
    except StoreError as error:
        if not isinstance(error, NoStore):
            warn(f"The site's own calibration, if it has one, is not used. {error}")
        calibration, policy = in_force(profile), engine.site.policy
    if calibration is None:
        warn(f"{profile.path} has no calibration; one is fitted to these trials.")
    warn(*filter(None, [profile.notice]))
    step_up_fmr = policy.step_up_fmr or DoorRules.step_up_fmr
    rules = DoorRules(fmr or policy.fmr, step_up_fmr, how["step_up"], how["learn"])
    read = functools.partial(engine.read, **reading())
    with progress(f"Scoring with {profile.name}") as update:
        return run(rows, profile, read, calibration, rules, how["seconds"], update)


@click.command(cls=JsonCommand)
@click.argument("manifest", required=False, type=PATH)
@click.option("--reset", is_flag=True, help="Go back to the calibration that ships.")
@inputs.yes_option
@inputs.file_options
def calibrate(manifest: Path | None, reset: bool, yes: bool) -> None:
    """Fit the threshold to MANIFEST or, without one, to the people in the store.

    A site raises its threshold by itself, so this is for an edited profile, or to lower it. That
    takes enough data, and your confirmation.
    """
    if reset and manifest:
        raise InputError("--reset uses no manifest; pass one or the other.")
    engine = open_engine().connect()
    admin = engine.calibration
    with progress("Scoring") as update:
        if manifest:
            read = functools.partial(engine.read, **reading())
            proposal = admin.from_recordings(Manifest.read(manifest), read, update)
        else:
            proposal = admin.shipped() if reset else admin.from_store(update)
    new, fmr = proposal.new, proposal.fmr
    if proposal.risk or proposal.before is None:
        proposal.check_reachable(new)
    if proposal.shortfall:
        warn(f"{proposal.shortfall} The fitted threshold is a guess.")
    if proposal.risk and not yes:
        change = f"from {proposal.before:.3f} to {proposal.proposed:.3f}"
        yes = inputs.confirmed(f"Move the threshold {change}?")
    threshold = admin.apply(proposal, confirmed=yes)
    figures = {
        "target_fmr": fmr,
        "threshold": threshold,
        "fitted_threshold": proposal.proposed,
        "previous_threshold": proposal.before,
        "people": new.people,
        "comparisons": new.comparisons,
        "extrapolated": new.extrapolates(fmr),
    }
    result = _result(proposal, threshold, yes)
    if given("json") and proposal.refused:
        warn(result)
    data = f"{new.comparisons:,} comparisons among {counted(new.people, 'person', 'people')}"
    fitted = f"put the threshold for FMR {100 * fmr:g}% at {proposal.proposed:.3f}"
    report(figures, f"{data} {fitted}.\n{result}")


def _result(proposal: "Proposal", threshold: float, yes: bool) -> str:
    stays, before = f"it stays at {threshold:.3f}", proposal.before
    if proposal.refused:
        return f"Too little data never lowers the threshold, so {stays}; add more people."
    if proposal.risk and not yes:
        return f"That {proposal.risk}, so {stays}; confirm with --yes to move it."
    result = f"A score of {threshold:.3f} or higher is now a match"
    result += "." if before is None else f"; it was {before:.3f}."
    if threshold < proposal.proposed - 1e-3:
        return f"{result} That rejects every impostor in the data; pass --yes for the fitted one."
    if threshold > proposal.proposed + 1e-3:
        return f"{result} The enrolled people's scores, or the built-in calibration, raised it."
    return result


def _side_by_side(profiles: Sequence[Figures]) -> str:
    columns = [list(_lines(figures)) for figures in profiles]
    rows = [(line[0][0], *(value for _, value in line)) for line in zip(*columns, strict=True)]
    header = ("", *(figures["profile"] for figures in profiles))
    note = f"In brackets: {CONFIDENCE:.0%} intervals. Unusable recordings count as rejections."
    return f"{table([header, *rows])}\n{note}"


def _lines(figures: Figures) -> Iterator[tuple[str, object]]:
    yield "people", figures["people"]
    yield "threshold", f"{figures['threshold']:.3f}"
    yield "unusable probes", f"{figures['failure_to_acquire']:.1%}"
    yield "unusable enrolments", f"{figures['failure_to_enrol']:.1%}"
    yield "impostor trials", f"{figures['impostor_trials']:,}"
    yield f"  FMR, {100 * figures['target_fmr']:g}% asked", _with_interval(figures, "fmr", 3)
    yield f"  with the PIN, {100 * figures['step_up_fmr']:g}%", f"{figures['fmr_step_up']:.1%}"
    yield "  median hold", _seconds(figures["impostor_median_seconds"])
    for label, name in _KINDS.items():
        kind = figures[name]
        if kind["trials"]:
            yield f"{label}: trials", f"{kind['trials']:,}"
            yield "  EER", _with_interval(kind, "eer")
            yield "  FNMR", _with_interval(kind, "fnmr")
            yield "  FNMR with the PIN", f"{kind['fnmr_step_up']:.1%}"
            yield "  rank-1", f"{kind['rank1']:.1%}"
            yield "  median accept", _seconds(kind["median_seconds"])
            yield "  mean hold", _seconds(kind["mean_seconds"])


def _breakdowns(figures: Figures) -> Iterator[str]:
    spans = figures["by_time"]
    if len(spans) > 1:
        rows = [
            (s["within"], s["trials"], f"{s['fnmr']:.1%}", f"{s['fnmr_step_up']:.1%}")
            for s in spans
        ]
        yield table([("since enrolment", "trials", "FNMR", "with PIN"), *rows])
    elif not spans and figures["cross_session"]["trials"]:
        yield "For errors by time since enrolment, write sessions as dates such as 2030-01-31."
    errors = ("false_non_matches", "false_matches", "matched_others")
    people = sorted(figures["by_person"], key=lambda each: -sum(each[kind] for kind in errors))
    worst = [
        (p["person"], f"{p[errors[0]]} of {p['trials']}", p[errors[1]], p[errors[2]])
        for p in people[:_MOST_PEOPLE]
        if any(p[kind] for kind in errors)
    ]
    if worst:
        yield table(
            [("most errors", "turned away", "impostors passed", "passed as others"), *worst]
        )


def _with_interval(kind: Figures, name: str, digits: int = 1) -> str:
    low, high = (f"{100 * end:.{digits}f}" for end in kind[f"{name}_ci"])
    return f"{kind[name]:.{digits}%} ({low} to {high})"


def _seconds(seconds: float | None) -> str | None:
    return None if seconds is None else f"{seconds:.1f} s"
