"""What `doctor` says of the threshold: its evidence, its cost, and who looks like whom."""

from __future__ import annotations

from collections.abc import Iterator

from authcore.access.scoring import ThresholdReport, uncalibrated
from authcore.admin.findings import Finding, named
from authcore.recognition.profile import Profile
from authcore.text import counted

_MANY_REJECTIONS = 0.5


def threshold_findings(report: ThresholdReport | None, profile: Profile) -> Iterator[Finding]:
    """From a site's report, of which a profile without a calibration has none."""
    if report is None:
        yield Finding("threshold", "problem", str(uncalibrated(profile)))
        return
    calibration, asked = report.calibration, f"FMR {report.fmr * 100:g}%"
    detail = f"{report.threshold:.3f} for {asked}, calibrated on {calibration.source}"
    yield Finding("threshold", "ok", detail)
    if calibration.inherited:
        detail = (
            "scores have changed since this profile was calibrated, so its threshold was refitted "
            "on the strict side; `authcore calibrate MANIFEST` measures it afresh"
        )
        yield Finding("threshold", "note", detail)
    if report.calibrated_others:
        detail = "the site's own calibration is for another profile; run `authcore calibrate`"
        yield Finding("threshold", "note", detail)
    yield _evidence(report, asked)
    if (fnmr := report.expected_fnmr) is not None:
        detail = (
            f"expect roughly {fnmr:.0%} of attempts on other days to be turned away after one "
            "enrolment; `enroll --add`, `learn` and `step_up_fmr` each lower that"
        )
        yield Finding("rejections", "note" if fnmr >= _MANY_REJECTIONS else "ok", detail)
    if pairs := [f"{one} and {other}" for one, other in report.alike]:
        detail = (
            f"most easily mistaken for each other: {named(pairs)}; check that each pair is two "
            "people, and ask for a badge or PIN"
        )
        yield Finding("look-alikes", "note", detail)


def _evidence(report: ThresholdReport, asked: str) -> Finding:
    measured = counted(report.people, "person", "people")
    if report.evidence_fmr <= report.fmr:
        return Finding("evidence", "ok", f"measured on {measured} here, enough to show {asked}")
    if report.evidence_fmr < 1:
        lowest = float(f"{report.evidence_fmr * 100:.2g}")
        shown = f"with {measured}, this site can confirm an FMR only down to {lowest:g}%"
    else:
        shown = f"with {measured}, this site is too small to measure how often strangers pass"
    rest = "keeps a safety margin" if report.calibration.doubt else "rests on its calibration"
    detail = f"{shown}, so the threshold for {asked} {rest}"
    return Finding("evidence", "note", detail)
