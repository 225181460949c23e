"""Steps that leave out poor contact, spikes (MSDW) and rest or bursts (TTD), and `tune-ttd`."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import click

import authcore

_PATH = click.Path(path_type=Path)


@authcore.hookimpl
def authcore_rejectors() -> Mapping[str, Callable[..., Any]]:
    from authcore_artifacts.contact import Contact, Touch
    from authcore_artifacts.msdw import Msdw
    from authcore_artifacts.ttd import Ttd

    return {"contact": Contact, "msdw": Msdw, "touch": Touch, "ttd": Ttd}


@authcore.hookimpl
def authcore_commands() -> Mapping[str, Any]:
    return {"tune-ttd": tune_ttd}


@click.command("tune-ttd")
@click.argument("labels", type=_PATH)
@click.option("--profile", default="emg", show_default=True, help="A profile with a ttd step.")
@click.option("--out", type=_PATH, help="Write a tuned copy here, and leave the profile as it is.")
@click.option("--rest", type=_PATH, help="A recording at rest, whose maximum becomes zeta.")
@click.option(
    "--margin",
    type=click.FloatRange(0, 60),
    default=0.0,
    metavar="SECONDS",
    help="Ignore this long on either side of each labelled edge, for reaction time.",
)
@click.option("--rate", type=float, metavar="HZ", help="The rate of files that state none.")
@click.option("--channel", metavar="NAME|INDEX", help="Use only this channel.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def tune_ttd(
    labels: Path,
    profile: str,
    out: Path | None,
    rest: Path | None,
    margin: float,
    rate: float | None,
    channel: str | None,
    as_json: bool,
) -> None:
    """Fit TTD's wide window to recordings with labelled events.

    LABELS is a CSV with the columns path, onset_s and duration_s: one row for each event, with
    paths relative to it. The r1 and m1 whose detection rate most exceeds their false-alarm rate
    go into the profile, unless that is built in.
    """
    from authcore_artifacts import tuning

    loaded = authcore.load_profile(profile)
    ttd, target = loaded.steps[tuning.ttd_index(loaded)].plugin, tuning.target_of(loaded, out)
    read = partial(tuning.before_ttd, loaded, rate, channel)
    if rest:
        ttd = tuning.with_zeta_of(read(rest), ttd)
    points = tuning.roc(ttd, labels, read, margin)
    best = max(points, key=tuning.RocPoint.youden_index)
    if target:
        tuning.write_profile(loaded, ttd, best, target)
    if as_json:
        path = str(target) if target else None
        roc = [vars(point) for point in points]
        click.echo(json.dumps({"best": vars(best), "roc": roc, "path": path}))
        return
    click.echo("The ROC, by shares of time:\n  m1    r1  detected  false alarms")
    for point in points:
        mark = "  best" if point == best else ""
        click.echo(f"{point}{mark}")
    if target:
        click.echo(f"\nWrote m1 = {best.m1} and r1 = {best.r1} to {target}.")
        if loaded.matcher:
            click.echo("Run `authcore calibrate` with that profile before it decides.")
    else:
        click.echo(f"\n{profile} is built in; pass --out FILE to write a tuned copy.")
