"""The ecg profile with one step left out at a time: python benchmarks/ecg_ablation.py

Each figure is the FNMR over all genuine pairs of ECG-ID recordings, retries included, at the
threshold where that variant's own impostors match at 0.1%. Only the probes are spoilt.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from ecg_trials import EcgId, all_pairs, recorded_noise, resampled, share
from running import table

import authcore
from authcore import Signal
from authcore.recognition.profile import Profile
from authcore.signal import FloatArray

RATE_HZ, COUNT = 500, 10_000
TIMES = np.arange(COUNT) / RATE_HZ
Noise = Callable[[np.random.Generator], FloatArray]


def recorded(name: str) -> Noise:
    """Cuts of unit deviation from the last ten minutes of a noise. Training uses the first ten."""
    samples = resampled(recorded_noise(name).crop(1200, 1800), RATE_HZ).samples[0]

    def cut(random: np.random.Generator) -> FloatArray:
        part = samples[random.integers(len(samples) - COUNT) :][:COUNT]
        return np.asarray((part - part.mean()) / part.std())

    return cut


def pops(random: np.random.Generator) -> FloatArray:
    """One bump of 0.4 mV and 0.15 s every two seconds or so."""
    centres = random.uniform(0, 20, (10, 1))
    bumps = np.exp(-0.5 * ((TIMES - centres) / 0.035) ** 2)
    return np.asarray(0.4 * random.choice([-1, 1], 10) @ bumps)


def bursts(random: np.random.Generator) -> FloatArray:
    """White noise of 0.25 mV for one second in three."""
    return random.normal(0, 0.25, COUNT) * ((TIMES + random.uniform(0, 3)) % 3 < 1)


def noises() -> dict[str, Noise]:
    wander = recorded("BW")
    return {
        "as recorded": lambda _: np.zeros(COUNT),
        "hum": lambda _: np.sin(2 * np.pi * 50.1 * TIMES),
        "drift and hiss": lambda random: 0.5 * wander(random) + random.normal(0, 0.05, COUNT),
        "bursts": bursts,
        "pops": pops,
    }


def variants() -> Iterator[tuple[str, Profile]]:
    whole = authcore.load_profile("ecg")
    yield "whole", whole
    for name in ("notch", "ttd", "dwt_morphology", "msdw"):
        steps = tuple(step for step in whole.steps if step.name != name)
        yield f"without `{name}`", dataclasses.replace(whole, steps=steps)
    ungated = tuple(
        dataclasses.replace(
            step, plugin=dataclasses.replace(step.plugin, ideal_similarity=0, own_correlation=0)
        )
        if step.name == "beat_normalization"
        else step
        for step in whole.steps
    )
    yield "`beat_normalization` keeps every beat", dataclasses.replace(whole, steps=ungated)


def main() -> None:
    ecgid, random = EcgId(), np.random.default_rng(0)
    spoilt = {
        name: [Signal(s.samples[0] + noise(random), RATE_HZ) for s in ecgid.signals]
        for name, noise in noises().items()
    }

    def fnmr(profile: Profile, probes: list[Signal]) -> float:
        scores = all_pairs(profile, ecgid.signals, probes)
        genuine = scores[ecgid.same_day | ecgid.other_day]
        return 1 - share(genuine, ecgid.own_threshold(scores, 1e-3))

    rows = ([name, *(fnmr(one, each) for each in spoilt.values())] for name, one in variants())
    table(["profile", *spoilt], rows)


if __name__ == "__main__":
    main()
