"""Every probe of a manifest against everyone enrolled."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from authcore.errors import InputError
from authcore.evaluation.days import play_sessions
from authcore.evaluation.embedding import EmbeddedManifest
from authcore.evaluation.manifest import Manifest
from authcore.evaluation.site import Limits, ManifestSite
from authcore.recognition.calibration import Calibration, just_above
from authcore.recognition.profile import Profile
from authcore.recognition.recognizer import Recognizer
from authcore.signal import BoolArray, FloatArray


@dataclass(frozen=True, eq=False)
class Trials:
    """The `Outcomes` of all attempts, each shaped (probes, references)."""

    manifest: Manifest
    best: FloatArray
    unstopped: FloatArray
    seconds: FloatArray
    enrolled: BoolArray
    acquired: BoolArray
    threshold: float = np.inf
    step_up_threshold: float = np.inf

    @functools.cached_property
    def people(self) -> list[str]:
        """Everyone in the manifest, the enrolled first."""
        rows = (*self.manifest.enrollments, *self.manifest.probes)
        return list(dict.fromkeys(row.person for row in rows))

    @functools.cached_property
    def owners(self) -> tuple[Sequence[int], Sequence[int]]:
        """Where in `people` the person of each probe is, and that of each reference."""
        at, manifest = {name: place for place, name in enumerate(self.people)}, self.manifest
        return [at[r.person] for r in manifest.probes], [
            at[r[0].person] for r in manifest.references
        ]

    @functools.cached_property
    def impostor(self) -> BoolArray:
        """Which trials are between two people."""
        return np.asarray(np.not_equal.outer(*self.owners))

    @functools.cached_property
    def genuine(self) -> BoolArray:
        """Which trials compare a person with themselves, but no recording with itself."""
        genuine = ~self.impostor
        if self.manifest.all_pairs:
            np.fill_diagonal(genuine, False)
        return genuine

    @functools.cached_property
    def cross_session(self) -> BoolArray:
        """Which genuine trials have their probe from a session that the reference does not hold."""
        probes, references, cross = (
            self.manifest.probes,
            self.manifest.references,
            self.genuine.copy(),
        )
        for probe, column in np.argwhere(cross):
            cross[probe, column] = all(
                r.session != probes[probe].session for r in references[column]
            )
        return cross

    def calibration(self, profile: Profile) -> Calibration:
        """A calibration from these trials, which must have the matcher's own scores."""
        return Calibration.fit(
            self.unstopped[self.impostor],
            profile=profile,
            source=self.manifest.path.name,
            people=len(set(np.compress(self.enrolled, self.owners[1]).tolist())),
            genuine=self.unstopped[self.cross_session],
        )


def matcher_trials(embedded: EmbeddedManifest, recognizer: Recognizer) -> Trials:
    """With the matcher's own scores and no threshold, as calibration needs them."""
    return _trials(embedded, ManifestSite(embedded, recognizer, None), 1)


def site_trials(
    embedded: EmbeddedManifest,
    recognizer: Recognizer,
    calibration: Calibration | None,
    fmr: float,
    *,
    learn: bool = False,
) -> Trials:
    """As a site of the enrolled people would decide them.

    Without a calibration, one is fitted to these same trials. With `learn`, impostors meet the
    references as they end up, and a genuine score is moved by as much as the threshold has since.
    """
    measures = calibration is not None
    calibration = calibration or _fitted(matcher_trials(embedded, recognizer), recognizer.profile)
    if not learn:
        site = ManifestSite(embedded, recognizer, calibration, measures=measures)
        return _trials(embedded, site, fmr)
    site, attempts = play_sessions(embedded, recognizer, calibration, fmr)
    trials = _trials(embedded, site, fmr)
    for at in map(tuple, np.argwhere(trials.genuine)):
        if attempt := attempts.get(embedded.manifest.probes[at[0]]):
            trials.best[at] = attempt.best[0] + trials.threshold
            trials.unstopped[at] = attempt.unstopped[0] + trials.threshold
            trials.seconds[at] = attempt.seconds[0]
    return trials


def _fitted(trials: Trials, profile: Profile) -> Calibration:
    try:
        return trials.calibration(profile)
    except InputError:  # Too few trials for a fit: let no impostor pass, and stop nobody early.
        compared = np.isfinite(trials.best)
        top = just_above(max(trials.best[compared & trials.impostor], default=0.0))
        bottom = float(min(trials.best[compared], default=top)) - 1
        return Calibration("", "", 0, 0, (0.25, 0.2), (bottom, top), 0.0)


def _trials(embedded: EmbeddedManifest, site: ManifestSite, fmr: float) -> Trials:
    manifest, limits = embedded.manifest, Limits.of(site.scorer, fmr)
    by_person = sorted(manifest.probes, key=lambda probe: probe.person)
    attempts = {probe: site.attempts(probe, limits) for probe in by_person}
    each = [attempts[probe] for probe in manifest.probes]
    return Trials(
        manifest,
        np.array([outcome.best for outcome in each]),
        np.array([outcome.unstopped for outcome in each]),
        np.array([outcome.seconds for outcome in each]),
        np.array([bool(embedded.templates(rows)) for rows in manifest.references]),
        np.array([any(s.embeddings for s in embedded.looks[p].values()) for p in manifest.probes]),
        limits.threshold,
        limits.step_up,
    )
