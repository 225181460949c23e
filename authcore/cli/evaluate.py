"""`evaluate` and `calibrate`."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from authcore.cli import display, options
from authcore.cli.context import confirmed, open_engine, refuse_to_overwrite
from authcore.cli.display import percent, progress, report, table, warn
from authcore.engine import Engine
from authcore.errors import InputError, NoStore, StoreError
from authcore.evaluation.evaluating import CONFIDENCE, run, scores_csv
from authcore.evaluation.manifest import Manifest
from authcore.evaluation.trials import DoorRules
from authcore.files import writing_for_user
from authcore.policy.policy import MAX_FMR, MIN_FMR, Policy
from authcore.recognition.calibration import Calibration, in_force
from authcore.text import counted

if TYPE_CHECKING:
    from authcore.admin.recalibration import Proposal

Figures = dict[str, Any]
_KINDS = {"same session": "same_session", "other sessions": "cross_session"}
_MOST_PEOPLE = 5


@click.command()
@click.argument("manifest", type=options.PATH)
@click.option(
    "--enroll-sessions",
    type=click.IntRange(1),
    metavar="N",
    help="Enrol each person's first N sessions, and try the later ones.",
)
@click.option("--all-pairs", is_flag=True, help="Try every recording against every other.")
@click.option("--learn", is_flag=True, help="Play the sessions in order, and learn as a door does.")
@click.option("--step-up", is_flag=True, help="Play a kiosk where everyone has a badge and a PIN.")
@click.option("--scores", type=options.PATH, metavar="CSV", help="Write every trial's score.")
@click.option("--plot", type=options.PATH, metavar="PNG", help="Draw the DET curve and scores.")
@options.number_option(
    "--fmr", "RATE", "Such as 0.0001. Default: the site's.", type=click.FloatRange(MIN_FMR, MAX_FMR)
)
@options.signal_options_with_profiles
@options.seconds_option
@display.json_option
def evaluate(
    manifest: Path,
    enroll_sessions: int | None,
    all_pairs: bool,
    learn: bool,
    step_up: bool,
    scores: Path | None,
    plot: Path | None,
    fmr: float | None,
    profile: tuple[str, ...],
    rate: float | None,
    channel: str | None,
    seconds: float | None,
) -> None:
    """Measure error rates on MANIFEST, a CSV of path,person,session. Needs no store.

    Each person's first row is enrolled, or else the rows whose role is enroll. Together they are
    one site, and every other row is tried against all of them.
    """
    names = list(dict.fromkeys(profile))
    engines = [open_engine(name) for name in names] or [open_engine()]
    labels = [engine.profile.name for engine in engines]
    rows = Manifest.read(manifest, enroll_sessions=enroll_sessions, all_pairs=all_pairs)
    refuse_to_overwrite([manifest, *(r.path for r in rows.enrollments + rows.probes)], scores, plot)
    results = []
    for engine in engines:
        calibration, policy = _in_force(engine)
        step_up_fmr = policy.step_up_fmr or DoorRules.step_up_fmr
        rules = DoorRules(fmr or policy.fmr, step_up_fmr, step_up, learn)
        read = functools.partial(engine.read, rate=rate, channel=channel)
        with progress(f"Scoring with {engine.profile.name}") as update:
            results.append(run(rows, engine.profile, read, calibration, rules, seconds, update))
        if calibration is None:
            warn(f"{engine.profile.path} has no calibration; one is fitted to these trials.")
        warn(*filter(None, [engine.profile.notice]))
    labels = labels if len(set(labels)) == len(labels) else names
    trials = [(label, result.trials) for label, result in zip(labels, results, strict=True)]
    if scores:
        with writing_for_user(scores) as file:
            file.write(scores_csv(trials))
    if plot:
        from authcore.evaluation.plot import draw

        display.save_figure(draw(trials, str(manifest)), plot)
    figures = [r.to_json() | {"profile": label} for label, r in zip(labels, results, strict=True)]
    if learn and any(row.time is None for row in rows.probes):
        warn("The sessions are not dates such as 2030-01-31, so they were played in file order.")
    if len(figures) > 1:
        report(figures, _side_by_side(figures))
    else:
        report(figures[0], "\n\n".join([_side_by_side(figures), *_breakdowns(figures[0])]))


def _in_force(engine: Engine) -> tuple[Calibration | None, Policy]:
    try:
        return engine.calibration.in_force(), engine.policy.in_force()
    except StoreError as error:
        if not isinstance(error, NoStore):
            warn(f"The site's own calibration, if it has one, is not used. {error}")
        return in_force(engine.profile), engine.site.policy


@click.command()
@click.argument("manifest", required=False, type=options.PATH)
@click.option("--reset", is_flag=True, help="Go back to the calibration that ships.")
@options.yes_option
@options.signal_options
@display.json_option
def calibrate(
    manifest: Path | None,
    reset: bool,
    yes: bool,
    profile: str | None,
    rate: float | None,
    channel: str | None,
) -> None:
    """Fit the threshold to MANIFEST or, without one, to the people in the store.

    A site raises its threshold by itself, so this is for an edited profile, or to lower it. That
    takes enough data, and your confirmation.
    """
    if reset and manifest:
        raise InputError("--reset uses no manifest; pass one or the other.")
    engine = open_engine(profile)
    admin = engine.calibration
    engine.connect()
    with progress("Scoring") as update:
        if manifest:
            read = functools.partial(engine.read, rate=rate, channel=channel)
            proposal = admin.from_recordings(Manifest.read(manifest), read, update)
        else:
            proposal = admin.shipped() if reset else admin.from_store(update)
    new, fmr = proposal.new, proposal.fmr
    if proposal.risk or proposal.before is None:
        proposal.check_reachable(new)
    if proposal.shortfall:
        warn(f"{proposal.shortfall} The fitted threshold is a guess.")
    if proposal.risk and not yes:
        yes = confirmed(f"Move the threshold {proposal.before:.3f} to {proposal.proposed:.3f}?")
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
    if display.wants_json() and proposal.refused:
        warn(result)
    report(
        figures,
        f"{new.comparisons:,} comparisons among {counted(new.people, 'person', 'people')} put the "
        f"threshold for FMR {percent(fmr)} at {proposal.proposed:.3f}.\n{result}",
    )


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
    return f"{table(header, rows)}\n{note}"


def _lines(figures: Figures) -> Iterator[tuple[str, object]]:
    yield "people", figures["people"]
    yield "threshold", f"{figures['threshold']:.3f}"
    yield "unusable probes", f"{figures['failure_to_acquire']:.1%}"
    yield "unusable enrolments", f"{figures['failure_to_enrol']:.1%}"
    yield "impostor trials", f"{figures['impostor_trials']:,}"
    yield f"  FMR, {percent(figures['target_fmr'])} asked", _with_interval(figures, "fmr", 3)
    yield (
        f"  with the PIN, {percent(figures['step_up_fmr'])} asked",
        f"{figures['fmr_step_up']:.1%}",
    )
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
        yield table(("since enrolment", "trials", "FNMR", "with PIN"), rows)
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
        yield table(("most errors", "turned away", "strangers passed", "passed as others"), worst)


def _with_interval(kind: Figures, name: str, digits: int = 1) -> str:
    low, high = (f"{100 * end:.{digits}f}" for end in kind[f"{name}_ci"])
    return f"{kind[name]:.{digits}%} ({low} to {high})"


def _seconds(seconds: float | None) -> str | None:
    return None if seconds is None else f"{seconds:.1f} s"
