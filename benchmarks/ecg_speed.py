"""`Engine.verify` on 20 s of ECG, beside BioSPPy and NeuroKit2: python benchmarks/ecg_speed.py

authcore's time is a whole decision at the default settings: the store, the replay guard and the
audit are in it. The peers only process the signal. All take turns on the same recordings.
"""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import neurokit2
import numpy as np
from biosppy.signals import ecg as biosppy_ecg
from ecg_trials import EcgId, read
from running import table
from store_sites import scratch

from authcore import Engine, Signal


def timed(action: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return action(), time.perf_counter() - start


def one_round(engine: Engine, name: str, probe: Signal) -> tuple[str, list[float]]:
    samples, rate = probe.samples[0].copy(), round(probe.rate_hz)
    _, biosppy = timed(lambda: biosppy_ecg.ecg(samples, rate, show=False))
    _, neurokit = timed(lambda: neurokit2.ecg_process(samples, sampling_rate=rate))
    decision, own = timed(lambda: engine.verify(name, probe))
    return decision.outcome, [own, biosppy, neurokit]


def main() -> None:
    warnings.simplefilter("ignore")
    manifest, rounds = EcgId().manifest, defaultdict(list)
    names = [row.person for row in manifest.enrollments]
    with scratch() as home, Engine.create(home) as engine:
        for row in manifest.enrollments:
            engine.enroll(row.person, read(row.path))
        attempts = [(row.person, row) for row in manifest.probes]
        attempts += [(names[index - 1], row) for index, row in enumerate(manifest.enrollments)]
        for name, row in attempts:
            outcome, times = one_round(engine, name, read(row.path))
            rounds[outcome].append(times)
    medians = {name: np.median(rounds[name], axis=0) for name in ("accept", "reject")}
    table(
        ["decision", "attempts", "authcore", "BioSPPy `ecg`", "NeuroKit2 `ecg_process`"],
        (
            [
                outcome,
                len(rounds[outcome]),
                f"{1000 * own:.1f} ms",
                *(f"{1000 * peer:.0f} ms, {peer / own:.1f}×" for peer in peers),
            ]
            for outcome, (own, *peers) in medians.items()
        ),
    )


if __name__ == "__main__":
    main()
