"""Playing each person's sessions in order, while their reference learns as it would at a door."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from authcore.evaluation.embedding import EmbeddedManifest
from authcore.evaluation.manifest import Row
from authcore.evaluation.site import Limits, ManifestSite, Outcomes, id_of
from authcore.recognition import learning
from authcore.recognition.calibration import Calibration
from authcore.recognition.learning import LearnedDay
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import Scorer
from authcore.recognition.stopping import StoppingRule

_DAY_S = 86400.0


def play_sessions(
    embedded: EmbeddedManifest, recognizer: Recognizer, calibration: Calibration, fmr: float
) -> tuple[ManifestSite, dict[Row, Outcomes]]:
    """The site as it ends up, and each genuine attempt, with its scores above the threshold.

    The site measures itself again after everyone has had one more session.
    """
    people = {
        rows[0].person: _LearningPerson(embedded, rows, fmr)
        for rows in embedded.manifest.references
        if embedded.templates(rows)
    }
    sessions: dict[str, dict[str, list[Row]]] = {person: {} for person in people}
    for probe in embedded.manifest.probes:
        sessions.get(probe.person, {}).setdefault(probe.session, []).append(probe)

    def site() -> ManifestSite:
        learned = {name: each.days for name, each in people.items()}
        return ManifestSite(embedded, recognizer, calibration, learned)

    attempts: dict[Row, Outcomes] = {}
    rounds = itertools.zip_longest(*(_in_order(list(own.values())) for own in sessions.values()))
    for number, visits in enumerate(rounds):
        scorer = site().scorer
        for probe in itertools.chain(*filter(None, visits)):
            now = number * _DAY_S if probe.time is None else probe.time
            if scorer and (attempt := people[probe.person].attempt(probe, scorer, now)):
                attempts[probe] = attempt
    return site(), attempts


def _in_order(sessions: list[list[Row]]) -> list[list[Row]]:
    """By date if they all have one, and else as the manifest lists them."""
    if any(rows[0].time is None for rows in sessions):
        return sessions
    return sorted(sessions, key=lambda rows: rows[0].time or 0)


class _LearningPerson:
    def __init__(self, embedded: EmbeddedManifest, rows: Sequence[Row], fmr: float) -> None:
        self._embedded, self._fmr = embedded, fmr
        templates = embedded.templates(rows)
        self._supervised = [template.embedding for template in templates]
        self._notes = templates[-1].notes
        self.days: list[LearnedDay] = []

    def attempt(self, probe: Row, scorer: Scorer, now: float) -> Outcomes | None:
        recognizer, fmr, by_notes = scorer.recognizer, self._fmr, self._embedded.looks[probe]
        if not (looks := by_notes.get(None) or by_notes[self._notes]).embeddings:
            return None
        self.days = learning.kept(self.days, now)
        reference = learning.reference(recognizer, self._supervised, self.days)[None]
        ids, threshold = [id_of(probe.person)], scorer.threshold(fmr)
        scores = np.array([scorer.scores(look, reference, ids) for look in looks.embeddings])
        attempt = Limits.of(scorer, fmr).outcomes(scores, looks)
        look = int((scores >= threshold).argmax())
        new = looks.embeddings[look]
        if (
            attempt.best[0] >= threshold
            and all(day.time // _DAY_S != now // _DAY_S for day in self.days)
            and learning.should_learn(
                scorer,
                StoppingRule.of(scorer, fmr),
                self._supervised,
                new,
                float(scores[look, 0]),
                by_pin=False,
            )
        ):
            self.days = learning.kept([*self.days, LearnedDay(now, new)], now)
        return Outcomes(attempt.best - threshold, attempt.unstopped - threshold, attempt.seconds)
