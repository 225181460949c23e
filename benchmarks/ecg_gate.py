"""Unfit sensors, clipped hum and two-person enrolments: python benchmarks/ecg_gate.py

Name "sensors", "hum" or "enrolments" to run only that table.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ecg_trials import read, shipped
from running import data, table

import authcore
from authcore import Signal
from authcore.evaluation.manifest import Manifest
from authcore.recognition.consistency import enrollment_samples
from authcore.recognition.looks import Recording, observe
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import Member, Scorer, adapted

sys.path.append(str(Path(__file__).parents[1]))
from training.faults import Clipping, Filter, MovingAverage, Stage, through

Rows = Iterator[list[str | float]]
PROFILE = authcore.load_profile("ecg")
RECOGNIZER = Recognizer(PROFILE)
CALIBRATION = shipped(PROFILE)
DATA_SETS = ("heartprint", "ecgid", "ptbxl")
MOST_PEOPLE = 100


def band(low_hz: float, high_hz: float, order: int = 2, both_ways: bool = False) -> list[Stage]:
    corners = (("high", low_hz), ("low", high_hz))
    return [Filter(kind, hz, order, both_ways) for kind, hz in corners if hz]


SENSORS: dict[str, list[Stage]] = {
    "as recorded": [],
    "0.5–40 Hz": band(0.5, 40),
    "7–24 Hz": band(7, 24),
    "7–24 Hz, first order": band(7, 24, 1),
    "high-pass at 2 Hz": band(2, 0),
    "high-pass at 2 Hz, first order": band(2, 0, 1),
    "high-pass at 3 Hz, both ways": band(3, 0, both_ways=True),
    "low-pass at 15 Hz": band(0, 15),
    "low-pass at 25 Hz, both ways": band(0, 25, both_ways=True),
    "average over 20 ms": [MovingAverage(0.02)],
    "average over 40 ms": [MovingAverage(0.04)],
    "clipped at 70%": [Clipping(0.7)],
    "clipped at 40%": [Clipping(0.4)],
    "clipped at 40%, with noise on the rail": [Clipping(0.4, noise=0.02)],
    "clipped at 40%, then 0.5–40 Hz": [Clipping(0.4), *band(0.5, 40)],
}


def people(name: str) -> list[Signal]:
    """One recording of each person."""
    rows = {row.person: row for row in Manifest.read(data() / name / "manifest.csv").enrollments}
    return [read(row.path) for row in list(rows.values())[:MOST_PEOPLE]]


def sensors() -> Rows:
    """Each person enrolls as a site's first and only one, and everyone else tries to pass."""
    everyone = [people(name) for name in DATA_SETS]
    threshold = Scorer(RECOGNIZER, CALIBRATION).threshold(1e-3)
    for name, stages in SENSORS.items():
        cells = []
        for signals in everyone:
            sensed = [through(signal, stages) for signal in signals]
            enrolled = [row for row, signal in enumerate(sensed) if not refusal([signal])]
            passed = sum(impostors_passing(sensed, enrolled, threshold)) if enrolled else 0
            trials = max(len(enrolled) * (len(sensed) - 1), 1)
            cells.append(f"{len(enrolled) / len(sensed):.0%}, {passed / trials:.2%}")
        yield [name, *cells]


def impostors_passing(signals: list[Signal], enrolled: list[int], at: float) -> Iterator[int]:
    owners, probes = [], []
    for row, signal in enumerate(signals):
        looks = [s.sample.embedding for s in observe(RECOGNIZER, Recording(signal)) if s.sample]
        owners += [row] * len(looks)
        probes += looks
    for row in enrolled:
        reference = RECOGNIZER.sample(signals[row]).embedding
        site = adapted(RECOGNIZER, [Member(b"", reference, [])])
        scores = RECOGNIZER.scores(probes, reference[None], site)[:, 0]
        yield len(set(np.compress(scores >= at, owners)) - {row})


def clipped_hum(random: np.random.Generator) -> Signal:
    """Two tones, one usually the mains, clipped lightly or hard, and perhaps with noise."""
    rate_hz = random.choice([125, 200, 250, 360, 500, 1000])
    first = random.choice([50, 60, 50, 60, random.uniform(1, 100)]) + random.normal(0, 0.1)
    second = random.choice([random.uniform(1, 120), first * random.choice([0.5, 1, 2, 3])])
    hertz = np.array([first, second + random.uniform(-3, 3)])
    time = np.arange(random.choice([3, 4, 9]) * rate_hz)[:, None] / rate_hz
    tones = np.sin(2 * np.pi * time * hertz + random.uniform(0, 7, 2)) @ [1, random.uniform(0.1, 1)]
    gain, offset = np.exp(random.uniform(0, 3.4)), random.choice([0, random.uniform(-1, 1)])
    noise = random.normal(0, random.choice([0, 0, 0.01]), len(tones))
    return Signal(np.clip(gain * (tones + offset), -1, 1) + noise, rate_hz)


def hum(count: int = 3000) -> Rows:
    random = np.random.default_rng(0)
    looks = (observe(RECOGNIZER, Recording(clipped_hum(random))) for _ in range(count))
    yield [count, sum(any(seen.sample for seen in each) for each in looks)]


def refusal(signals: list[Signal]) -> str | None:
    try:
        enrollment_samples(RECOGNIZER, signals, CALIBRATION)
    except authcore.Retry as retry:
        return retry.reason
    return None


def enrollments(count: int = 150) -> Rows:
    random = np.random.default_rng(0)

    def taken_over(first: Signal, second: Signal, share: float) -> list[Signal]:
        own, other = (each.samples[0] - np.median(each.samples) for each in (first, second))
        at = round(share * len(own))
        return [Signal(np.append(own[:at], other[at:]), first.rate_hz)]

    for name in DATA_SETS[:2]:
        manifest = Manifest.read(data() / name / "manifest.csv")
        rows = [*manifest.enrollments, *manifest.probes][:350]
        signals = [read(row.path) for row in rows]
        honest = [refusal([signal]) for signal in signals]
        usable = [at for at, why in enumerate(honest) if why is None]
        drawn = random.choice(usable, (2 * count, 2))
        pairs = [(signals[a], signals[b]) for a, b in drawn if rows[a].person != rows[b].person]
        kinds = (
            lambda a, b: taken_over(a, b, 0.3),
            lambda a, b: taken_over(a, b, 0.7),
            lambda a, b: taken_over(a, b, random.uniform(0.2, 0.8)),
            lambda a, b: [a.crop(0, 7), b.crop(0, 7)],
        )
        touches = [refusal([signals[at].crop(0, 7), signals[at].crop(7.5, 14.5)]) for at in usable]
        yield [
            name,
            1 - honest.count(None) / len(honest),
            honest.count("inconsistent") / len(honest),
            touches.count("inconsistent") / len(touches),
            *(float(np.mean([not refusal(kind(*two)) for two in pairs[:count]])) for kind in kinds),
        ]


def main() -> None:
    wanted = sys.argv[1:] or ["sensors", "hum", "enrolments"]
    if "sensors" in wanted:
        table(["sensor: enrolled, strangers accepted", *DATA_SETS], sensors())
    if "hum" in wanted:
        table(["clipped hums", "usable at any look"], hum())
    if "enrolments" in wanted:
        honest = ["honest, turned down", "as inconsistent", "two touches, as inconsistent"]
        stored = ["stored: taken over at 30%", "at 70%", "anywhere", "the second touch"]
        table(["people", *honest, *stored], enrollments())


if __name__ == "__main__":
    main()
