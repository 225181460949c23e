"""Fit lead II of the `simulated` sensor's people: python -m training.simulated_lead_ii DATA

Lead II is a regression on a person's lead I, plus principal components of what that leaves. It is
fitted to PTB-XL's healthy training patients. Lead I, which comes from CinC 2017, is left as it is.
"""

import sys
from importlib import resources
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import authcore
from authcore_filters.filters import bandpass, resample
from training import corpus

PEOPLE = 1200
LEAD_I_COMPONENTS, OWN_COMPONENTS = 32, 16
RATE_HZ = 200
RIDGE = 0.5


def mean_beat(path: Path, times: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """Both leads' median beat, starting and ending at zero. None if the recording is poor."""
    seen = authcore.inspect(authcore.read(path, channel="I"))
    if seen.retry:
        return None
    signal = authcore.read(path, channel="I,II")
    leads = bandpass(resample(signal.samples, signal.rate_hz, RATE_HZ), RATE_HZ, 0.5, RATE_HZ)
    at = (seen.result.events["beats"][1:-1, None] + times) * RATE_HZ
    beat = np.array([np.median(np.interp(at, np.arange(len(x)), x), axis=0) for x in leads])
    return np.asarray(beat - np.linspace(beat[:, 0], beat[:, -1], len(times), axis=1))


def main(data: Path) -> None:
    path = Path(str(resources.files("authcore_sensors") / "hearts.npz"))
    with np.load(path) as file:
        times, mean = file["times"], file["mean"][0]
        components = file["components"][:LEAD_I_COMPONENTS, 0]
    healthy = [e for e in corpus.ptbxl(data) if (e.label, e.role) == ("normal", "training")]
    found = (mean_beat(entry.path, times) for entry in healthy[:PEOPLE])
    beats = np.array([beat for beat in found if beat is not None])
    beats *= np.ptp(mean) / np.ptp(beats[:, :1], axis=2, keepdims=True)
    upright = beats[:, 0, np.argmin(np.abs(times))] > 0
    beats = beats[upright & (np.ptp(beats[:, 1], axis=1) < 2.5 * np.ptp(mean))]

    weights = np.linalg.lstsq(components.T, (beats[:, 0] - mean).T)[0].T
    weights -= weights.mean(axis=0)
    mean_ii = beats[:, 1].mean(axis=0)
    covariance = np.cov(weights.T) + RIDGE * np.eye(LEAD_I_COMPONENTS)
    shared = np.linalg.solve(covariance, weights.T @ (beats[:, 1] - mean_ii) / len(beats))
    rest = beats[:, 1] - mean_ii - weights @ shared
    _, sizes, directions = np.linalg.svd(rest / np.sqrt(len(rest)), full_matrices=False)
    own = (sizes[:, None] * directions)[:OWN_COMPONENTS]
    leads = np.vstack([components, np.zeros_like(own)]), np.vstack([shared, own])
    both = np.stack(leads, axis=1).astype(np.float32)
    np.savez_compressed(path, times=times, mean=np.stack([mean, mean_ii]), components=both)
    print(f"Fitted to {len(beats)} recordings.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
