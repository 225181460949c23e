"""`evaluate` and `calibrate`."""

from __future__ import annotations

import functools
import math
from pathlib import Path
from typing import Any

import click
import numpy as np

from authcore.admin.recalibration import Proposal, from_store
from authcore.cli.context import (
    PATH,
    confirmed,
    json_option,
    number_option,
    open_engine,
    refuse_to_overwrite,
    seconds_option,
    signal_options,
    site_and_profile,
    yes_option,
)
from authcore.cli.display import percent, progress, report, save_figure, table, warn
from authcore.errors import InputError, NoStore, StoreError
from authcore.evaluation.manifest import Manifest
from authcore.evaluation.rates import CONFIDENCE, summarize
from authcore.evaluation.scores import scores_csv
from authcore.evaluation.trials import Trials, run_trials
from authcore.files import writing_for_user
from authcore.reading import read_with
from authcore.recognition.calibration import Calibration, builtin_calibration, comparisons_needed
from authcore.recognition.profile import Profile
from authcore.recognition.recognizer import Recognizer
from authcore.registry import Registry
from authcore.site.policy import MAX_FMR, MIN_FMR
from authcore.text import counted


@click.command()
@click.argument("manifest", type=PATH)
@click.option("--scores", type=PATH, metavar="CSV", help="Write every trial's score.")
@click.option("--plot", type=PATH, metavar="PNG", help="Draw the DET curve and the scores.")
@number_option(
    "--fmr", "RATE", "Such as 0.0001. Default: the site's.", type=click.FloatRange(MIN_FMR, MAX_FMR)
)
@signal_options
@seconds_option
@json_option
def evaluate(
    manifest: Path,
    scores: Path | None,
    plot: Path | None,
    fmr: float | None,
    profile: str | None,
    rate: float | None,
    channel: str | None,
    seconds: float | None,
    as_json: bool,
) -> None:
    """Measure error rates on MANIFEST, a CSV of path,person,session. Needs no store.

    Each person's first row is enrolled, and every later row is tried against everyone.
    """
    refuse_to_overwrite([manifest], scores, plot)
    site, registry, loaded = site_and_profile(profile)
    fmr, calibration = fmr or site.policy.fmr, _calibration_in_force(loaded)
    trials = _trials(manifest, loaded, registry, calibration, rate, channel, seconds)
    threshold = calibration.threshold(fmr) if calibration else _fitted_to(trials, loaded, fmr)
    figures = {"target_fmr": fmr, "calibrated": bool(calibration), **summarize(trials, threshold)}
    if scores:
        with writing_for_user(scores) as file:
            file.write(scores_csv(trials, threshold))
    if plot:
        from authcore.evaluation.plot import draw

        save_figure(draw(trials, threshold, f"{manifest}, profile {loaded.name}"), plot)
    warn(*filter(None, [loaded.notice]))
    report(as_json, figures, _describe(figures))


def _calibration_in_force(profile: Profile) -> Calibration | None:
    try:
        context = open_engine().unlock()._context
        with context.store.transaction("read") as tx:
            return context.calibration(tx, profile)
    except StoreError as error:
        if not isinstance(error, NoStore):
            warn(f"The site's own calibration, if it has one, is not used. {error}")
        return builtin_calibration(profile)


def _fitted_to(trials: Trials, profile: Profile, fmr: float) -> float:
    warn(
        f"{profile.path} has no calibration, so the threshold for FMR {percent(fmr)} is fitted to "
        "these same trials, which flatters it."
    )
    try:
        return trials.calibration(profile).threshold(fmr)
    except InputError:  # Too few trials for a fit: let none of the impostors pass.
        impostor = trials.best[~trials.genuine]
        return math.nextafter(max(impostor[np.isfinite(impostor)], default=0.0), math.inf)


def _trials(
    path: Path,
    profile: Profile,
    registry: Registry,
    calibration: Calibration | None,
    rate: float | None,
    channel: str | None,
    seconds: float | None = None,
) -> Trials:
    recognizer, manifest = Recognizer(profile), Manifest.read(path)
    reader = functools.partial(
        read_with, registry, rate=rate, channel=channel, modality=profile.modality
    )
    with progress("Scoring", len(manifest.enrolments) + len(manifest.probes)) as advance:
        return run_trials(
            manifest, recognizer, reader, calibration, seconds=seconds, advance=advance
        )


def _describe(figures: dict[str, Any]) -> str:
    def shown(kind: dict[str, Any], name: str, digits: int = 1) -> str | None:
        if kind[name] is None:
            return None
        low, high = (f"{100 * end:.{digits}f}" for end in kind[f"{name}_ci"])
        return f"{kind[name]:.{digits}%} ({low} to {high})"

    def row(label: str, kind: dict[str, Any]) -> tuple[object, ...]:
        time = kind["median_seconds"]
        return (
            label,
            kind["trials"],
            shown(kind, "eer"),
            shown(kind, "fnmr"),
            time and f"{time:.1f} s",
        )

    rows = (
        row("same session", figures["same_session"]),
        row("other sessions", figures["cross_session"]),
    )
    return (
        f"{table(('', 'trials', 'EER', 'FNMR', 'median accept'), rows)}\n"
        f"FMR {shown(figures, 'fmr', 3)} in {figures['impostor_trials']:,} impostor trials; "
        f"{percent(figures['target_fmr'])} was asked for.\n"
        f"A score of {figures['threshold']:.3f} or higher is a match.\n"
        f"Unusable, and counted as rejections: {figures['failure_to_acquire']:.1%} of probes, "
        f"{figures['failure_to_enrol']:.1%} of enrolments.\n"
        f"In brackets: {CONFIDENCE:.0%} intervals, from resampling the {figures['people']} people."
    )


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

    A threshold goes down, or up on too little data, only if you confirm it.
    """
    if reset and manifest:
        raise InputError("--reset uses no manifest; pass one or the other.")
    _, registry, loaded = site_and_profile(profile)
    context, fitted, highest = open_engine().unlock()._context, None, math.inf
    if manifest:
        trials = _trials(manifest, loaded, registry, None, rate, channel)
        fitted = trials.calibration(loaded)
        highest = float(np.nanmax(trials.best[~trials.genuine]))
    elif not reset:
        with progress("Scoring") as update:
            fitted, highest = from_store(context, Recognizer(loaded), update)
    proposal = Proposal.of(context, loaded, fitted, highest)
    new, fmr = proposal.new, proposal.fmr
    before = proposal.current.threshold(fmr) if proposal.current else None
    if proposal.too_small:
        warn(
            f"The data is too small for FMR {percent(fmr)}: that takes {comparisons_needed(fmr):,} "
            f"comparisons, and it gives {new.comparisons:,}. The threshold is extrapolated."
        )
    doubtful = proposal.loosens or proposal.inconclusive
    if doubtful and not yes:
        yes = confirmed(f"Move the threshold from {before:.3f} to {new.threshold(fmr):.3f}?")
    threshold = proposal.apply(context, confirmed=yes).threshold(fmr)
    risk = "would loosen it" if proposal.loosens else "is a guess that could shut everyone out"
    figures = {
        "target_fmr": fmr,
        "threshold": threshold,
        "fitted_threshold": new.threshold(fmr),
        "previous_threshold": before,
        "people": new.people,
        "comparisons": new.comparisons,
        "extrapolated": proposal.too_small,
    }
    result = (
        f"That {risk}, so it stays at {threshold:.3f}; confirm with --yes to move it."
        if doubtful and not yes
        else f"A score of {threshold:.3f} or higher is now a match"
        + (f"; it was {before:.3f}." if before is not None else ".")
    )
    if not doubtful and threshold < new.threshold(fmr):
        result += " That bars every impostor in the data; confirm with --yes to go all the way."
    report(
        as_json,
        figures,
        f"{new.comparisons:,} comparisons among {counted(new.people, 'person', 'people')} put the "
        f"threshold for FMR {percent(fmr)} at {new.threshold(fmr):.3f}.\n{result}",
    )
