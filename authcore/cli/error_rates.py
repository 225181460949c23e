"""The figures of `evaluate`, in words and tables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from authcore.cli.display import percent, table
from authcore.evaluation.rates import CONFIDENCE

Figures = dict[str, Any]

_KINDS = {"same session": "same_session", "other sessions": "cross_session"}
_COLUMNS = ("trials", "EER", "FNMR", "with PIN", "rank-1", "accept", "hold")
_MOST_PEOPLE = 5


def describe(figures: Figures) -> str:
    """One profile's."""
    rows = [(label, *_cells(figures[kind])) for label, kind in _KINDS.items()]
    summary = (
        f"{table(('', *_COLUMNS), rows)}\n"
        f"FMR {_with_interval(figures, 'fmr', 3)} in {figures['impostor_trials']:,} impostor "
        f"trials; {percent(figures['target_fmr'])} was asked for. With the PIN too, "
        f"{_share(figures['fmr_step_up'])} get in.\n"
        f"A score of {figures['threshold']:.3f} or higher is a match. The median impostor is done "
        f"after {_seconds(figures['impostor_median_seconds']) or 'no usable look'}.\n"
        f"Unusable, and counted as rejections: {figures['failure_to_acquire']:.1%} of probes, "
        f"{figures['failure_to_enrol']:.1%} of enrolments."
    )
    return "\n\n".join([summary, *_breakdowns(figures), _legend(figures)])


def side_by_side(profiles: Sequence[Figures]) -> str:
    """Several profiles', one to a column."""
    rows: list[Sequence[object]] = [
        ("threshold", *(f"{each['threshold']:.3f}" for each in profiles)),
        (
            f"FMR, {percent(profiles[0]['target_fmr'])} asked",
            *(_with_interval(each, "fmr", 3) for each in profiles),
        ),
        ("median reject", *(_seconds(each["impostor_median_seconds"]) for each in profiles)),
        ("unusable probes", *(_share(each["failure_to_acquire"]) for each in profiles)),
        ("unusable enrolments", *(_share(each["failure_to_enrol"]) for each in profiles)),
    ]
    for label, kind in _KINDS.items():
        if profiles[0][kind]["trials"]:
            names = [f"{label}: {_COLUMNS[0]}", *(f"  {column}" for column in _COLUMNS[1:])]
            rows += zip(names, *(_cells(each[kind]) for each in profiles), strict=True)
    header = ("", *(each["profile"] for each in profiles))
    return f"{table(header, rows)}\n\n{_legend(profiles[0])}"


def _breakdowns(figures: Figures) -> Iterator[str]:
    if len(spans := figures["by_time"]) > 1:
        rows = [
            (s["within"], s["trials"], _share(s["fnmr"]), _share(s["fnmr_step_up"])) for s in spans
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


def _legend(figures: Figures) -> str:
    return (
        f"In brackets: {CONFIDENCE:.0%} intervals, from resampling {figures['people']} people.\n"
        f"With PIN: the FNMR at a step_up_fmr of {percent(figures['step_up_fmr'])}.\n"
        "Accept: the median time of an accept. Hold: the mean time of all genuine attempts."
    )


def _cells(kind: Figures) -> tuple[object, ...]:
    return (
        kind["trials"],
        _with_interval(kind, "eer"),
        _with_interval(kind, "fnmr"),
        _share(kind["fnmr_step_up"]),
        _share(kind["rank1"]),
        _seconds(kind["median_seconds"]),
        _seconds(kind["mean_seconds"]),
    )


def _with_interval(kind: Figures, name: str, digits: int = 1) -> str | None:
    if kind[name] is None:
        return None
    low, high = (f"{100 * end:.{digits}f}" for end in kind[f"{name}_ci"])
    return f"{kind[name]:.{digits}%} ({low} to {high})"


def _share(rate: float | None) -> str | None:
    return None if rate is None else f"{rate:.1%}"


def _seconds(seconds: float | None) -> str | None:
    return None if seconds is None else f"{seconds:.1f} s"
