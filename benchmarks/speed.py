"""A decision beside BioSPPy, and the command line beside its imports: python benchmarks/speed.py

The sides of each ratio take turns, and each figure is a median. authcore's decision is a whole one
at the default settings, with the store, the replay guard and the audit; BioSPPy only processes the
signal. On a busy machine, pass --cpu to count processor time, which leaves out waits for the disk.
"""

import collections
import contextlib
import os
import resource
import subprocess
import sys
import sysconfig
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from biosppy.signals import ecg as biosppy_ecg
from running import data, table
from store_sites import heartbeat, scratch, write_csv

import authcore

AUTHCORE = Path(sysconfig.get_path("scripts")) / "authcore"
ROUNDS = 15
LIBRARIES = "import scipy.signal, scipy.ndimage, pywt"


def now() -> float:
    if "--cpu" not in sys.argv:
        return time.perf_counter()
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def row(label: str, peer: str, rounds: list[list[float]], ratio: str) -> list[object]:
    own, other = 1000 * np.median(rounds, axis=0)
    times = ratio.format(faster=other / own, longer=own / other)
    return [label, f"{own:.1f} ms", f"{peer}: {other:.1f} ms", times]


def decisions(home: Path) -> Iterator[list[object]]:
    """ECG-ID's 20 s at 500 Hz: a person's later recordings, and one of an impostor."""
    people = {
        folder.name: [authcore.read(path, channel=0) for path in sorted(folder.glob("*.hea"))]
        for folder in sorted(data().glob("ecgid/Person_*"))
    }
    names = []
    rounds: dict[str, list[list[float]]] = collections.defaultdict(list)
    with authcore.Engine.create(home) as engine:
        for name, signals in people.items():
            with contextlib.suppress(authcore.Retry):
                engine.enroll(name, signals[0])
                names.append(name)
        for index, name in enumerate(names):
            for probe in [*people[name][1:], people[names[index - 1]][0]]:
                samples = probe.samples[0].copy()
                start = now()
                decision = engine.verify(name, probe)
                middle = now()
                biosppy_ecg.ecg(samples, probe.rate_hz, show=False)
                rounds[decision.outcome].append([middle - start, now() - middle])
    for label, outcome in (("an accept", "accept"), ("a reject", "reject")):
        yield row(
            f"{label}, in process", "BioSPPy's `ecg`", rounds[outcome], "{faster:.1f}× faster"
        )


def program(*command: object) -> float:
    start = now()
    subprocess.run(list(map(str, command)), stdout=subprocess.DEVNULL, check=True)
    return now() - start


def commands(home: Path) -> Iterator[list[object]]:
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed program has its bytecode.
    with authcore.Engine.create(home) as engine:
        engine.enroll("ada", heartbeat("ada"))
    verifying, helping = [], []
    for sitting in range(1, ROUNDS + 2):
        probe = write_csv(home / "probe.csv", heartbeat("ada", sitting))
        own = program(AUTHCORE, "--home", home, "verify", "ada", probe)
        verifying.append([own, program(sys.executable, "-c", LIBRARIES)])
        helping.append([program(AUTHCORE, "--help"), program(sys.executable, "-c", "import numpy")])
    yield row("`authcore verify`", "importing SciPy and PyWavelets", verifying[1:], "{longer:.2f}×")
    yield row("`authcore --help`", "importing NumPy", helping[1:], "{longer:.2f}×")


if __name__ == "__main__":
    with scratch() as folder:
        table(["", "time", "beside", "ratio"], [*decisions(folder / "a"), *commands(folder / "b")])
