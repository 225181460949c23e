"""The score file, in the columns that bob.bio.base reads."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence

from authcore.evaluation.trials import Trials
from authcore.text import inert

_COLUMNS = ("bio_ref_subject_id", "probe_subject_id", "probe_key", "score", "accepted")


def scores_csv(profiles: Sequence[tuple[str, Trials]]) -> bytes:
    """One row for each trial. `score` is `nan` where the probe or the enrolment failed.

    All pairs add the column `bio_ref_key`, and several profiles the column `profile`.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    keyed, named = profiles[0][1].manifest.all_pairs, len(profiles) > 1
    writer.writerow((*_COLUMNS, *["bio_ref_key"] * keyed, *["profile"] * named))
    for name, trials in profiles:
        references = [
            (inert(rows[0].person), [inert(rows[0].key)] * keyed + [inert(name)] * named)
            for rows in trials.manifest.references
        ]
        counted = (trials.genuine | trials.impostor).tolist()
        for probe, *row in zip(trials.manifest.probes, trials.best.tolist(), counted, strict=True):
            prober = inert(probe.person), inert(probe.key)
            writer.writerows(
                (claimed, *prober, score, int(score >= trials.threshold), *more)
                for (claimed, more), score, counts in zip(references, *row, strict=True)
                if counts
            )
    return text.getvalue().encode()
