"""The score file, in the columns that bob.bio.base reads."""

from __future__ import annotations

import csv
import io

from authcore.evaluation.trials import Trials


def scores_csv(trials: Trials, threshold: float) -> bytes:
    """One row for each trial. `score` is `nan` where the probe or the enrolment failed."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(("bio_ref_subject_id", "probe_subject_id", "probe_key", "score", "accepted"))
    for probe, scores in zip(trials.manifest.probes, trials.best.tolist(), strict=True):
        for enrolled, score in zip(trials.manifest.enrolments, scores, strict=True):
            writer.writerow(
                (enrolled.person, probe.person, probe.key, score, int(score >= threshold))
            )
    return text.getvalue().encode()
