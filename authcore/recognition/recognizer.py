"""From a signal to scores: the one path that decisions and evaluation share."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from authcore.errors import InputError, PluginError
from authcore.hookspecs import (
    Combines,
    Features,
    GuardsReplay,
    HasCohort,
    Shortens,
    Splits,
    has_part,
)
from authcore.recognition import pipeline
from authcore.recognition.profile import Profile
from authcore.registry import blamed_on
from authcore.signal import FloatArray, Signal

Embedding = NDArray[np.float32]

NEAREST = 10
# For each estimate, the number of people at which the site's own counts for half.
_PEOPLE_FOR_MEAN = 5
_PEOPLE_FOR_WHITENING = 200
# Centring on a site lowers everyone's scores. Adding this back keeps one threshold for all sizes.
_CENTRING_OFFSET = 0.4
_LEAST_DISTANCE = 1e-3


@dataclass(frozen=True)
class Sample:
    """A usable stretch of signal: as the last step left it, as stored, and as compared."""

    signal: Signal
    features: Features
    embedding: Embedding


@dataclass(frozen=True, eq=False)
class Normalization:
    """The centre and whitening of one site, estimated from so many `people`."""

    people: int
    centre: Embedding
    whitening: Embedding


class Cohort:
    """The strangers that a matcher ships, to normalize scores. docs/thresholds.md has formulas."""

    def __init__(self, embeddings: Embedding) -> None:
        rows = unit(embeddings)
        self._mean = rows.mean(axis=0)
        self._directions = unit(rows - self._mean)
        self.without_site = Normalization(0, self._mean, np.eye(len(self._mean), dtype=np.float32))

    def adapted(self, references: Embedding) -> Normalization:
        """The normalization for the site of these references.

        Centring removes what the site's sensor adds to everyone. Whitening shrinks the directions
        in which its people differ most, so that those alone do not make two people alike.
        """
        rows, (people, size) = unit(references), references.shape
        centre = self._mean + people / (people + _PEOPLE_FOR_MEAN) * (
            rows.mean(axis=0) - self._mean
        )
        scatter = np.cov(rows.T, bias=True)
        weight = people / (people + _PEOPLE_FOR_WHITENING)
        covariance = np.eye(size) + weight * scatter * size / max(np.trace(scatter), 1e-6)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
        return Normalization(people, centre, whitening.astype(np.float32))

    def scores(self, probes: Embedding, references: Embedding, site: Normalization) -> Embedding:
        """The scores at that site, shaped (probes, references)."""
        p, r = (unit((unit(rows) - site.centre) @ site.whitening) for rows in (probes, references))
        distances = np.maximum(1 - p @ r.T, _LEAST_DISTANCE)
        radii = np.sqrt(np.outer(self._radii(p), self._radii(r)))
        offset = _CENTRING_OFFSET * (1 - 1 / max(site.people, 1))
        return np.asarray(np.log(radii / distances) + offset)

    def _radii(self, rows: Embedding) -> Embedding:
        """Each row's mean distance to its nearest in the cohort."""
        nearest = np.partition(rows @ self._directions.T, -NEAREST)[:, -NEAREST:]
        return np.asarray(np.maximum(1 - nearest.mean(axis=1), _LEAST_DISTANCE))


def unit(rows: Embedding) -> Embedding:
    """Each row at unit length. One that is zero but for rounding stays near zero."""
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    return np.asarray(rows / np.maximum(lengths, 1e-5), dtype=np.float32)


class Recognizer:
    """A profile's steps and matcher, with everything that the matcher returns checked."""

    def __init__(self, profile: Profile) -> None:
        if profile.matcher is None:
            raise InputError(
                f"{profile.path} has no matcher, so it can only inspect; add a [matcher] table."
            )
        self.profile = profile
        self._name, self._matcher = profile.matcher.name, profile.matcher.plugin

    def sample(self, signal: Signal, prior: Mapping[str, Any] | None = None) -> Sample:
        """Run the steps and the matcher. Raises `Retry` if the signal is unusable."""
        if prior is not None:
            signal = signal.replace(prior=prior)
        processed = pipeline.run(self.profile.select(signal), self.profile.steps)
        features = self.extract(processed)
        return Sample(processed, features, self.embed(features))

    def extract(self, processed: Signal) -> Features:
        """The arrays that a template stores."""
        with blamed_on(self._name), np.errstate(all="ignore"):
            found = self._matcher.extract(processed)
            features = {str(name): np.asarray(array) for name, array in found.items()}
            sound = all(a.dtype.kind in "biuf" and np.isfinite(a).all() for a in features.values())
        self._require(sound and bool(features), "features that are not finite numbers")
        return features

    def embed(self, features: Features) -> Embedding:
        """The vector that is compared."""
        return self._vector(lambda: self._matcher.embed(features))

    def combine(self, embeddings: Sequence[Embedding]) -> Embedding:
        """One reference for a person, so that more templates give an impostor no more chances."""
        if len(embeddings) == 1:
            return embeddings[0]
        self._require(len({len(e) for e in embeddings}) == 1, "embeddings of different lengths")
        if has_part(self._matcher, Combines):
            return self._vector(lambda: self._matcher.combine(np.stack(embeddings)))
        return np.asarray(np.mean(embeddings, axis=0), dtype=np.float32)

    @functools.cached_property
    def cohort(self) -> Cohort | None:
        """The strangers that scores are normalized against, if the matcher has them."""
        with blamed_on(self._name):
            if not has_part(self._matcher, HasCohort):
                return None
            rows = np.asarray(self._matcher.cohort_embeddings, dtype=np.float32)
        sound = rows.ndim == 2 and len(rows) > NEAREST and bool(np.isfinite(rows).all())
        self._require(sound, f"a cohort that is not more than {NEAREST} rows of finite numbers")
        return Cohort(rows)

    def scores(
        self, probes: Sequence[Embedding], references: Embedding, site: Normalization | None = None
    ) -> FloatArray:
        """Shaped (probes, references), and normalized for the `site` if there is a cohort."""
        if self.cohort is None:
            return np.array([self.raw_scores(probe, references) for probe in probes])
        site = site or self.cohort.without_site
        lengths = {len(site.centre), references.shape[1], *map(len, probes)}
        self._require(len(lengths) == 1, "embeddings of another length than its cohort's")
        return self.cohort.scores(np.stack(probes), references, site).astype(np.float64)

    def compare(self, probe: Embedding, references: Embedding) -> FloatArray:
        """One score for each row of `references`, of a whole recording and for no site."""
        return self.scores([probe], references).ravel()

    def raw_scores(self, probe: Embedding, references: Embedding) -> FloatArray:
        """The matcher's own score for each row of `references`."""
        with blamed_on(self._name), np.errstate(all="ignore"):
            scores = np.asarray(self._matcher.compare(probe, references), dtype=np.float64)
        self._require(scores.shape == (len(references),), "the wrong number of scores")
        self._require(bool(np.isfinite(scores).all()), "a score that is NaN or infinite")
        return scores

    def truncated_probe_embeddings(self, features: Features) -> list[Embedding]:
        """What each look at a stored sample would have given, as far as the matcher can tell."""
        if not has_part(self._matcher, Shortens):
            return [self.embed(features)]
        with blamed_on(self._name):
            return [self.embed(self._matcher.shorten(features, s)) for s in self.profile.looks_s]

    def split(self, processed: Signal) -> list[Embedding] | None:
        """Each side of an abrupt change in a recording, or None if the matcher cannot tell."""
        if not has_part(self._matcher, Splits):
            return None
        with blamed_on(self._name), np.errstate(all="ignore"):
            return [self.embed(features) for features in self._matcher.split(processed)]

    @functools.cached_property
    def guards_replay(self) -> bool:
        """Whether the matcher can tell a recording that it has seen before."""
        return has_part(self._matcher, GuardsReplay)

    def fingerprint(self, recording: Signal) -> bytes:
        """The fingerprint of one recording, as it came in."""
        with blamed_on(self._name), np.errstate(all="ignore"):
            found = self._matcher.sketch(pipeline.bridge_gaps(self.profile.select(recording).main))
        self._require(isinstance(found, bytes), "a sketch that is not bytes")
        return bytes(found)

    def is_replay(self, fingerprint: bytes, history: Sequence[bytes]) -> bool:
        """Whether `fingerprint` repeats a recording in `history`."""
        with blamed_on(self._name), np.errstate(all="ignore"):
            return bool(self._matcher.is_replay(fingerprint, history))

    def _vector(self, compute: Callable[[], object]) -> Embedding:
        with blamed_on(self._name), np.errstate(all="ignore"):
            vector = np.array(compute(), dtype=np.float32)
        sound = vector.ndim == 1 and vector.size > 0 and bool(np.isfinite(vector).all())
        self._require(sound, "an embedding that is not one vector of finite numbers")
        vector.flags.writeable = False
        return vector

    def _require(self, condition: bool, returned: str) -> None:
        if not condition:
            raise PluginError(
                f"The matcher {self._name} returned {returned}; report this to its author."
            )
