"""`evaluate` and `calibrate`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from authcore.cli.context import (
    PATH,
    confirmed,
    json_option,
    number_option,
    open_engine,
    refuse_to_overwrite,
    seconds_option,
    signal_options,
    signal_options_with_profiles,
    yes_option,
)
from authcore.cli.display import percent, progress, report, save_figure, warn
from authcore.cli.error_rates import describe, side_by_side
from authcore.errors import InputError, NoStore, StoreError
from authcore.evaluation.evaluating import Evaluation, Experiment
from authcore.evaluation.manifest import Manifest
from authcore.evaluation.scores import scores_csv
from authcore.files import writing_for_user
from authcore.policy.policy import MAX_FMR, MIN_FMR
from authcore.recognition.calibration import in_force
from authcore.text import counted

if TYPE_CHECKING:
    from authcore.admin.recalibration import Proposal
    from authcore.engine import Engine


@click.command()
@click.argument("manifest", type=PATH)
@click.option(
    "--enroll-sessions",
    type=click.IntRange(1),
    metavar="N",
    help="Enrol each person's first N sessions, and try the later ones.",
)
@click.option("--all-pairs", is_flag=True, help="Try every recording against every other.")
@click.option("--learn", is_flag=True, help="Play the sessions in order, and learn as a door does.")
@click.option("--step-up", is_flag=True, help="Play a kiosk where everyone has a badge and a PIN.")
@click.option("--scores", type=PATH, metavar="CSV", help="Write every trial's score.")
@click.option("--plot", type=PATH, metavar="PNG", help="Draw the DET curve and the scores.")
@number_option(
    "--fmr", "RATE", "Such as 0.0001. Default: the site's.", type=click.FloatRange(MIN_FMR, MAX_FMR)
)
@signal_options_with_profiles
@seconds_option
@json_option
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
    as_json: bool,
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
    experiment = Experiment(rows, engines[0].registry, rate, channel, seconds, learn, step_up)
    results = [_evaluation(experiment, engine, fmr) for engine in engines]
    labels = labels if len(set(labels)) == len(labels) else names
    trials = [(label, result.trials) for label, result in zip(labels, results, strict=True)]
    if scores:
        with writing_for_user(scores) as file:
            file.write(scores_csv(trials))
    if plot:
        from authcore.evaluation.plot import draw

        save_figure(draw(trials, str(manifest)), plot)
    figures = [r.to_json() | {"profile": label} for label, r in zip(labels, results, strict=True)]
    if len(figures) == 1:
        report(as_json, figures[0], describe(figures[0]))
    else:
        report(as_json, figures, side_by_side(figures))


def _evaluation(experiment: Experiment, engine: Engine, fmr: float | None) -> Evaluation:
    profile = engine.profile
    try:
        calibration, policy = engine.calibration.in_force(), engine.policy.in_force()
    except StoreError as error:
        if not isinstance(error, NoStore):
            warn(f"The site's own calibration, if it has one, is not used. {error}")
        calibration, policy = in_force(profile), engine.site.policy
    with progress(f"Scoring with {profile.name}") as update:
        result = experiment.run(profile, calibration, fmr or policy.fmr, policy.step_up_fmr, update)
    if calibration is None:
        warn(
            f"{profile.path} has no calibration, so the threshold for FMR "
            f"{percent(result.target_fmr)} is fitted to these same trials, which flatters it."
        )
    warn(*filter(None, [profile.notice]))
    return result


@click.command()
@click.argument("manifest", required=False, type=PATH)
@click.option("--reset", is_flag=True, help="Go back to the calibration that ships.")
@yes_option
@signal_options
@json_option
def calibrate(
    manifest: Path | None,
    reset: bool,
    yes: bool,
    profile: str | None,
    rate: float | None,
    channel: str | None,
    as_json: bool,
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
            experiment = Experiment(Manifest.read(manifest), engine.registry, rate, channel)
            proposal = admin.from_recordings(experiment.embedded(engine.profile, None, update))
        else:
            proposal = admin.shipped() if reset else admin.from_store(update)
    new, fmr = proposal.new, proposal.fmr
    if proposal.needs_confirming and not proposal.loosens:
        proposal.check_reachable(new)
    if proposal.too_small:
        warn(f"The data is too small for {proposal.data_needed}. The fitted threshold is a guess.")
    if proposal.needs_confirming and not yes:
        yes = confirmed(
            f"Move the threshold from {proposal.before:.3f} to {proposal.proposed:.3f}?"
        )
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
    if as_json and proposal.refused:
        warn(result)
    report(
        as_json,
        figures,
        f"{new.comparisons:,} comparisons among {counted(new.people, 'person', 'people')} put the "
        f"threshold for FMR {percent(fmr)} at {proposal.proposed:.3f}.\n{result}",
    )


def _result(proposal: Proposal, threshold: float, yes: bool) -> str:
    stays, before = f"it stays at {threshold:.3f}", proposal.before
    if proposal.refused:
        return f"Too little data never lowers the threshold, so {stays}; add more people."
    if proposal.needs_confirming and not yes:
        risk = "would loosen it" if proposal.loosens else "is a guess that could shut everyone out"
        return f"That {risk}, so {stays}; confirm with --yes to move it."
    result = f"A score of {threshold:.3f} or higher is now a match"
    result += "." if before is None else f"; it was {before:.3f}."
    if threshold < proposal.proposed - 1e-3:
        return f"{result} That rejects every impostor in the data; pass --yes for the fitted one."
    if threshold > proposal.proposed + 1e-3:
        return (
            f"{result} That is above the fitted one, because the matcher's built-in calibration or "
            "the scores among the people enrolled here call for more."
        )
    return result
