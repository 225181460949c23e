"""What `doctor` says of the threshold: its evidence, its cost, and who looks like whom."""

from __future__ import annotations

from collections.abc import Iterator

from authcore.access.scoring import ThresholdReport, uncalibrated
from authcore.admin.finding import Finding
from authcore.recognition.profile import Profile


def threshold_findings(report: ThresholdReport | None, profile: Profile) -> Iterator[Finding]:
    """From a site's report, of which a profile without a calibration has none."""
    if report is None:
        yield Finding("threshold", "problem", str(uncalibrated(profile)))
        return
