"""The quality gate, R peaks and a long recording: python benchmarks/ecg_quality.py"""

import time
import tracemalloc
from collections.abc import Iterator

import neurokit2
import numpy as np
import wfdb
from ecg_trials import EcgId, cinc, read, recorded_noise
from running import data, table

import authcore
from authcore import Signal
from authcore.recognition.looks import Recording, observe
from authcore.recognition.recognizer import Recognizer
from authcore.signal import FloatArray

Rows = Iterator[list[str | float]]
BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")
TOLERANCE_S = 0.15


def refused(recognizer: Recognizer, signal: Signal) -> bool:
    try:
        recognizer.sample(signal)
    except authcore.Retry:
        return True
    return False


def refusals(recognizer: Recognizer) -> Rows:
    labels, outcomes = np.array(
        [(label == "noisy", refused(recognizer, s)) for label, s in cinc(every=6)]
    ).T
    yield [
        "held-out CinC 2017 normal, AF and other, whole",
        int((~labels).sum()),
        outcomes[~labels].mean(),
    ]
    yield ["held-out CinC 2017 noisy, whole", int(labels.sum()), outcomes[labels].mean()]
    ecgid = [refused(recognizer, signal) for signal in EcgId().signals]
    yield ["ECG-ID, whole", len(ecgid), float(np.mean(ecgid))]
    others = {
        name: [read(path) for path in sorted(data().glob(pattern))]
        for name, pattern in (("EEG", "eeg-m*/*.edf"), ("EMG", "emg-myo/*.edf"))
    }
    for name, key in (("wander", "BW"), ("electrode motion", "EM"), ("muscle", "MA")):
        noise = recorded_noise(key)
        others[f"recorded noise, {name}"] = [noise.crop(at, at + 20) for at in range(0, 1800, 20)]
    for name, signals in others.items():
        always = [
            all(seen.retry for seen in observe(recognizer, Recording(signal))) for signal in signals
        ]
        yield [f"{name}, at every look", len(always), float(np.mean(always))]


def counts(found: FloatArray, truth: FloatArray) -> FloatArray:
    """Twice the hits, and the number of found and true beats. No beat is hit twice."""
    after = np.clip(np.searchsorted(found, truth), 1, len(found) - 1)
    nearest = after - (truth - found[after - 1] < found[after] - truth)
    hits = np.unique(nearest[np.abs(found[nearest] - truth) <= TOLERANCE_S])
    return np.array([2.0 * len(hits), len(found) + len(truth)])


def r_peaks() -> Rows:
    total = np.zeros((2, 2))
    for path in sorted((data() / "mitdb").glob("*.hea")):
        signal, notes = read(path), wfdb.rdann(str(path.with_suffix("")), "atr")
        rate = round(signal.rate_hz)
        truth = notes.sample[np.isin(notes.symbol, BEAT_SYMBOLS)] / rate
        clean = neurokit2.ecg_clean(signal.samples[0], sampling_rate=rate)
        theirs = neurokit2.ecg_peaks(clean, sampling_rate=rate)[1]["ECG_R_Peaks"] / rate
        ours = np.array(authcore.inspect(signal).to_json()["beats"])
        both = np.array([counts(ours, truth), counts(theirs, truth)])
        total += both
        yield [path.stem, *(f"{hits / beats:.3f}" for hits, beats in both)]
    yield ["all", *(f"{hits / beats:.3f}" for hits, beats in total)]


def long_recordings(recognizer: Recognizer) -> Rows:
    one = read(data() / "ecgid" / "Person_10" / "rec_1.hea")
    for minutes in (6, 15, 60):
        tracemalloc.start()
        signal = Signal(np.tile(one.samples[0], minutes * 3), one.rate_hz)
        start = time.process_time()
        recognizer.sample(signal)
        seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield [f"{minutes} minutes", f"{seconds:.2f} s", f"{peak / 1e6:.0f} MB"]


def main() -> None:
    recognizer = Recognizer(authcore.load_profile("ecg"))
    table(["signal", "recordings", "refused"], refusals(recognizer))
    table(["MIT-BIH record", "R-peak F1, authcore", "NeuroKit2"], r_peaks())
    table(["at 500 Hz", "CPU time", "peak of allocated memory"], long_recordings(recognizer))


if __name__ == "__main__":
    main()
