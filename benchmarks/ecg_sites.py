"""Whether a site keeps its false-match rate: python benchmarks/ecg_sites.py

On Heartprint: sites of a few people, other sensors, and the most alike strangers being learned.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from ecg_trials import FMR, as_site, embedded, share, shipped
from running import table
from scipy.signal import butter, sosfilt, sosfiltfilt

import authcore
from authcore import Signal
from authcore.evaluation.comparison import Comparison
from authcore.evaluation.embedding import EmbeddedManifest
from authcore.evaluation.manifest import Row
from authcore.evaluation.site import ManifestSite, id_of
from authcore.recognition import learning
from authcore.recognition.profile import Profile
from authcore.recognition.recognizer import Embedding, Recognizer

Rows = Iterator[list[str | float]]
Sensor = Callable[[Signal], Signal]
ALIKE_PAIRS = 20


def small_sites(fingers: EmbeddedManifest, profile: Profile) -> Rows:
    """The people are dealt into sites of each size, and everyone else is a stranger to each."""
    people = list(np.random.default_rng(0).permutation([*fingers.manifest.references_by_person]))
    for size in (1, 3, 10, 25, 50):
        starts = range(0, len(people) - size + 1, size)
        sites = [as_site(fingers, profile, people[at : at + size]) for at in starts]
        rates = [share(site.best[site.impostor], site.threshold) for site in sites]
        own = np.concatenate([site.best[site.cross_session] - site.threshold for site in sites])
        yield [
            str(size),
            str(len(sites)),
            f"{np.mean(rates):.3%}",
            f"{max(rates):.2%}",
            1 - share(own, 0),
        ]


def band(low_hz: float, high_hz: float) -> Sensor:
    def sensor(signal: Signal) -> Signal:
        samples, rate = signal.samples[0], signal.rate_hz
        sections = butter(2, (low_hz, high_hz), "band", fs=rate, output="sos")
        return Signal(sosfilt(sections, samples - samples[0]), rate)

    return sensor


def averaged(seconds: float) -> Sensor:
    def sensor(signal: Signal) -> Signal:
        width = round(seconds * signal.rate_hz)
        return Signal(
            np.convolve(signal.samples[0], np.ones(width) / width, "valid"), signal.rate_hz
        )

    return sensor


def clipped(share_of_peak: float) -> Sensor:
    def sensor(signal: Signal) -> Signal:
        level = sosfiltfilt(
            butter(2, 0.5, "high", fs=signal.rate_hz, output="sos"), signal.samples[0]
        )
        rail = share_of_peak * np.quantile(np.abs(level), 0.998)
        return Signal(np.clip(level, -rail, rail), signal.rate_hz)

    return sensor


SENSORS = {
    "0.5–40 Hz": band(0.5, 40),
    "1–40 Hz": band(1, 40),
    "0.5–25 Hz": band(0.5, 25),
    "2–30 Hz": band(2, 30),
    "7–24 Hz": band(7, 24),
    "40 ms moving average": averaged(0.04),
    "clipped at 70% of its peak": clipped(0.7),
    "clipped at 40% of its peak": clipped(0.4),
}


def other_sensors(profile: Profile) -> Rows:
    """Both sides are filtered. The FMR is of the trials that were compared, and not turned down."""
    for name, sensor in SENSORS.items():
        site = as_site(embedded("heartprint", profile, sensor), profile)
        impostor = site.best[site.impostor & np.isfinite(site.best)]
        passed = int((impostor >= site.threshold).sum())
        yield [
            name,
            float(1 - site.enrolled.mean()),
            f"{passed / len(impostor):.3%} of {len(impostor):,}"
            if len(impostor)
            else "none compared",
            1 - share(site.best[site.cross_session], site.threshold),
        ]


def takeovers(fingers: EmbeddedManifest, profile: Profile) -> Rows:
    """The most alike strangers are taught as the owner, whether or not the rule would allow it."""
    recognizer, manifest, trials = Recognizer(profile), fingers.manifest, as_site(fingers, profile)
    site = ManifestSite(fingers, recognizer, shipped(profile))
    scores = np.where(trials.impostor, np.nan_to_num(trials.best, nan=-np.inf), -np.inf)
    pairs: dict[tuple[str, tuple[Row, ...]], Row] = {}
    for at in np.argsort(scores, axis=None)[::-1]:
        probe, column = np.unravel_index(at, scores.shape)
        pairs.setdefault(
            (manifest.probes[probe].person, manifest.references[column]), manifest.probes[probe]
        )
        if len(pairs) == ALIKE_PAIRS:
            break
    for label, days in (("none", 0), ("one", 1), (f"all {learning.MAX_DAYS}", learning.MAX_DAYS)):
        owners: list[bool] = []
        strangers: list[bool] = []
        nearer = 0
        for (stranger, rows), got_in in pairs.items():
            supervised = [each.embedding for each in fingers.templates(rows)]
            taught = fingers.looks[got_in][None].embeddings[-1]
            reference = learning.reference(recognizer, supervised, [taught] * days)
            own, theirs = recognizer.compare(reference, np.stack([supervised[0], taught]))
            nearer += bool(own > theirs)
            for person, day, found in (
                (rows[0].person, rows[0], owners),
                (stranger, got_in, strangers),
            ):
                later = [
                    r for r in manifest.probes if r.person == person and r.session != day.session
                ]
                found += accepted(site, reference, rows[0].person, fingers, later)
        yield [
            label,
            float(np.mean(owners)),
            float(np.mean(strangers)),
            f"{nearer} of {len(pairs)}",
        ]


def accepted(
    site: ManifestSite,
    reference: Embedding,
    owner: str,
    fingers: EmbeddedManifest,
    probes: Sequence[Row],
) -> list[bool]:
    """Whether each probe passes as the owner, with its own person left out of the cohort."""
    scorer = site.scorer
    assert scorer
    comparison = Comparison(scorer.recognizer, site.measured, reference[None], [id_of(owner)])
    looks = [(probe, fingers.looks[probe][None].embeddings) for probe in probes]
    return [
        bool(each) and comparison.scores(each, id_of(probe.person)).max() >= scorer.threshold(FMR)
        for probe, each in looks
    ]


def main() -> None:
    profile = authcore.load_profile("ecg")
    fingers = embedded("heartprint", profile)
    header = ["people", "sites", "mean FMR", "highest FMR", "FNMR"]
    table(header, small_sites(fingers, profile))
    header = ["stranger's days learned", "owner accepted", "stranger accepted on other days"]
    table([*header, "reference still nearer the owner"], takeovers(fingers, profile))
    table(["sensor", "enrolments turned down", "FMR", "FNMR"], other_sensors(profile))


if __name__ == "__main__":
    main()
