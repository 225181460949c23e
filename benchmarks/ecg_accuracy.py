"""The recognition figures of docs/accuracy.md: python benchmarks/ecg_accuracy.py [TABLE...]"""

import contextlib
import functools
import itertools
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any
from unittest import mock

import neurokit2
import numpy as np
from biosppy.signals import ecg as biosppy_ecg
from ecg_trials import FMR, as_site, embedded, read, share, shipped
from running import table
from scipy.signal import butter, sosfilt

import authcore
from authcore import Signal
from authcore.evaluation.evaluating import summarize
from authcore.evaluation.manifest import Row
from authcore.evaluation.trials import EmbeddedManifest, ManifestSite, Trials
from authcore.recognition import learning
from authcore.recognition import recognizer as normalization
from authcore.recognition.learning import LearnedDay
from authcore.recognition.profile import Profile, configure
from authcore.recognition.recognizer import Embedding
from authcore.recognition.scorer import STEP_UP_HOLD_S
from authcore.registry import builtin_registry
from authcore.signal import BoolArray, FloatArray

ALIKE_PAIRS = 20
# For each term of the score, a patch that takes it out.
ABLATIONS: dict[str, Any] = {
    "nothing": contextlib.nullcontext(),
    "centring": mock.patch.object(normalization, "_PEOPLE_FOR_MEAN", 1e9),
    "whitening": mock.patch.object(normalization, "_PEOPLE_FOR_WHITENING", 1e9),
    "the radii": mock.patch.object(normalization.Cohort, "_radii", lambda _, x: np.ones(len(x))),
}
Rows = Iterator[list[str | float]]


def neurokit_beat(signal: Signal) -> FloatArray:
    rate = round(signal.rate_hz)
    clean = neurokit2.ecg_clean(signal.samples[0], sampling_rate=rate)
    peaks = neurokit2.ecg_peaks(clean, sampling_rate=rate)[1]["ECG_R_Peaks"]
    before, after = round(0.2 * rate), round(0.4 * rate)
    beats = [clean[at - before : at + after] for at in peaks if before <= at <= len(clean) - after]
    return np.asarray(np.median(beats, axis=0))


def biosppy_beat(signal: Signal) -> FloatArray:
    found = biosppy_ecg.ecg(signal.samples[0].copy(), signal.rate_hz, show=False)
    return np.asarray(np.median(found["templates"], axis=0))


def with_matcher(name: str) -> Profile:
    matcher = configure({"use": name}, builtin_registry(), name, "matcher")
    return replace(authcore.load_profile("ecg"), matcher=matcher)


@functools.cache
def fingers(sessions: int | None = None, seconds: float | None = None) -> EmbeddedManifest:
    """Heartprint, through the `ecg` profile."""
    profile = authcore.load_profile("ecg")
    return embedded("heartprint", profile, seconds=seconds, enroll_sessions=sessions)


def fnmr(trials: Trials, chosen: BoolArray) -> float:
    return 1 - share(trials.best[chosen], trials.threshold)


def at_a_true_rate(trials: Trials) -> Trials:
    impostor = np.nan_to_num(trials.best[trials.impostor], nan=-9)
    return replace(trials, threshold=float(np.quantile(impostor, 1 - FMR)))


def error_rates() -> Rows:
    yield ["other days", "trials", "FMR", "EER", "FNMR", "same day"]
    one, two = authcore.load_profile("ecg"), authcore.load_profile("ecg_two_lead")
    data_sets: dict[str, Callable[[], EmbeddedManifest]] = {
        "Heartprint": fingers,
        "Heartprint, two visits enrolled": lambda: fingers(2),
        "ECG-ID": lambda: embedded("ecgid", one),
        "chest strap, after exercise": lambda: embedded("strap", one),
        "PTB-XL": lambda: embedded("ptbxl", one),
        "PTB-XL, two leads": lambda: embedded("ptbxl", two),
        "Chapman, two leads": lambda: embedded("chapman", two),
    }
    for name, recordings in data_sets.items():
        report = summarize(as_site(recordings()))
        days, rates = report["cross_session"], ["", ""]
        if days["trials"]:
            low, high = days["fnmr_ci"]
            rates = [days["eer"], f"{days['fnmr']:.1%} ({low:.0%} to {high:.0%})"]
        yield [name, days["trials"], f"{report['fmr']:.3%}", *rates, report["same_session"]["fnmr"]]


def from_third_visit(trials: Trials) -> BoolArray:
    visits = defaultdict(set)
    for row in (*trials.manifest.enrollments, *trials.manifest.probes):
        visits[row.person].add(row.session)
    late = [row.session in sorted(visits[row.person])[2:] for row in trials.manifest.probes]
    return np.asarray(trials.cross_session & np.array(late)[:, None])


def at_a_door() -> Rows:
    yield ["door", "FMR", "with the PIN", "FNMR", "from the third visit", "with the PIN", "hold"]
    for step_up, learn in itertools.product((False, True), repeat=2):
        recordings = fingers(None, STEP_UP_HOLD_S) if step_up else fingers()
        trials = as_site(recordings, step_up=step_up, learn=learn)
        report = summarize(trials)
        days = report["cross_session"]
        yield [
            f"step_up={step_up}, learn={learn}",
            f"{report['fmr']:.3%}",
            report["fmr_step_up"],
            days["fnmr"],
            fnmr(trials, from_third_visit(trials)),
            days["fnmr_step_up"],
            f"{days['mean_seconds']:.1f} s",
        ]


def small_sites() -> Rows:
    """The people are dealt into sites of each size, and everyone else is a stranger to each."""
    yield ["people", "sites", "mean FMR", "highest FMR", "FNMR"]
    people = list(np.random.default_rng(0).permutation(fingers().manifest.people))
    for size in (1, 10, 20, 50):
        starts = range(0, len(people) - size + 1, size)
        sites = [as_site(fingers(), people[at : at + size]) for at in starts]
        rates = [share(site.best[site.impostor], site.threshold) for site in sites]
        own = np.concatenate([site.best[site.cross_session] - site.threshold for site in sites])
        yield [size, len(sites), f"{np.mean(rates):.3%}", f"{max(rates):.2%}", 1 - share(own, 0)]


def other_sensors() -> Rows:
    """Heartprint through a filter: on both sides, and then only at the door."""
    yield ["sensor", "enrolments turned down", "FMR", "FNMR", "FNMR if enrolled without it"]
    for band_hz in ((0.5, 40), (0.5, 25), (2, 30)):

        def sensor(signal: Signal, band_hz: tuple[float, float] = band_hz) -> Signal:
            sections = butter(2, band_hz, "band", fs=signal.rate_hz, output="sos")
            return signal.replace(samples=sosfilt(sections, signal.samples - signal.samples[0, 0]))

        filtered = embedded("heartprint", authcore.load_profile("ecg"), sensor)
        both, mixed = as_site(filtered), as_site(replace(filtered, enrolled=fingers().enrolled))
        yield [
            "{}–{} Hz".format(*band_hz),
            float(1 - both.enrolled.mean()),
            f"{share(both.best[both.impostor], both.threshold):.3%}",
            fnmr(both, both.cross_session),
            fnmr(mixed, mixed.cross_session),
        ]


def ablations() -> Rows:
    yield ["FNMR at a true 0.1%, without", "one recording", "two visits"]
    for name, patch in ABLATIONS.items():
        with patch:
            sites = [at_a_true_rate(as_site(each)) for each in (fingers(), fingers(2))]
        yield [name, *(fnmr(site, site.cross_session) for site in sites)]


def takeovers() -> Rows:
    """The most alike strangers are taught as the owner, whether or not the rule would allow it."""
    yield ["stranger's days learned", "owner accepted", "stranger accepted on other days"]
    recordings, trials = fingers(), as_site(fingers())
    recognizer, manifest = recordings.recognizer, recordings.manifest
    site = ManifestSite(recordings, shipped(recognizer.profile)).measured.normalization
    scores = np.where(trials.impostor, np.nan_to_num(trials.best, nan=-np.inf), -np.inf)
    pairs: dict[tuple[str, Row], Row] = {}
    for at in np.argsort(scores, axis=None)[::-1]:
        row, column = np.unravel_index(at, scores.shape)
        probe = manifest.probes[row]
        if len(pairs) < ALIKE_PAIRS:
            pairs.setdefault((probe.person, manifest.references[column][0]), probe)

    def accepted(reference: Embedding, first: Row) -> Iterator[bool]:
        for probe in manifest.probes:
            looks = recordings.looks[probe][None]
            if probe.person == first.person and probe.session != first.session and looks.lengths:
                found = recognizer.scores(looks.embeddings, reference[None], site)
                yield bool(found.max() >= trials.threshold)

    for count, by_pin in ((0, False), (1, False), (1, True), (learning.MAX_DAYS, True)):
        owners: list[bool] = []
        strangers: list[bool] = []
        for (_, enrolled), got_in in pairs.items():
            days = [LearnedDay(0, recordings.looks[got_in][None].embeddings[-1], by_pin)] * count
            supervised = [recordings.enrolled[enrolled].embedding]
            reference = learning.reference(recognizer, supervised, days)
            owners += accepted(reference, enrolled)
            strangers += accepted(reference, got_in)
        yield [f"{count}, by_pin={by_pin}", float(np.mean(owners)), float(np.mean(strangers))]


def peer_trials(beat_of: Callable[[Signal], FloatArray], like: Trials) -> Trials:
    """A peer's median beats of whole recordings, compared by correlation."""

    def beats(rows: Sequence[Row]) -> dict[int, FloatArray]:
        found = {}
        for at, row in enumerate(rows):
            with contextlib.suppress(ValueError, IndexError):  # It found too few beats.
                if (beat := beat_of(read(row.path))).ndim == 1:
                    found[at] = beat
        return found

    enrolled, probes = beats(like.manifest.enrollments), beats(like.manifest.probes)
    scores = np.full(like.best.shape, np.nan)
    correlations = np.asarray(np.corrcoef([*probes.values(), *enrolled.values()]))
    scores[np.ix_([*probes], [*enrolled])] = correlations[: len(probes), len(probes) :]
    return replace(like, best=scores, unstopped=scores)


def against_peers() -> Rows:
    yield ["Heartprint", "EER", "FNMR at a true 0.1%", "rank-1", "FMR at the threshold in force"]
    sides = {"`ecg_embedding`": as_site(fingers())}
    for matcher in ("ecg_linear", "ecg_correlation"):
        sides[f"`{matcher}`"] = as_site(embedded("heartprint", with_matcher(matcher)))
    for peer, beat_of in (("NeuroKit2", neurokit_beat), ("BioSPPy", biosppy_beat)):
        sides[peer] = peer_trials(beat_of, sides["`ecg_embedding`"])
    for side, trials in sides.items():
        days = summarize(at_a_true_rate(trials))["cross_session"]
        in_force = f"{share(trials.best[trials.impostor], trials.threshold):.3%}"
        yield [side, days["eer"], days["fnmr"], days["rank1"], in_force if "`" in side else ""]


def main() -> None:
    warnings.simplefilter("ignore")
    tables = error_rates, at_a_door, against_peers, small_sites, other_sensors, takeovers, ablations
    for make in tables:
        if make.__name__ in sys.argv[1:] or not sys.argv[1:]:
            rows = make()
            table([str(cell) for cell in next(rows)], rows)


if __name__ == "__main__":
    main()
