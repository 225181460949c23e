"""Held-out people, as the profile enrols and probes them through one sensor or another."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import butter, sosfilt, sosfiltfilt

import authcore
from authcore import Signal
from authcore.recognition.looks import Recording, observe
from authcore.recognition.profile import Profile, Step
from authcore.recognition.recognizer import Embedding, Recognizer
from authcore_ecg import shape
from authcore_ecg.features import TIMES
from authcore_ecg.matchers import EcgCorrelation
from authcore_ecg.waves import Floats, median
from training.corpus import Entry
from training.folder import ResultFolder

Sensor = Callable[[Floats, float], Floats]

_MATCHING_ONLY = {
    "embedding.npz",
    "linear.npz",
    "anatomy.py",
    "models.py",
    "matchers.py",
    "replay.py",
}


def _filter(kind: str, hertz: object, order: int, *, causal: bool = True) -> Sensor:
    def through(samples: Floats, rate_hz: float) -> Floats:
        sections = butter(order, hertz, kind, fs=rate_hz, output="sos")
        return np.asarray((sosfilt if causal else sosfiltfilt)(sections, samples - samples[0]))

    return through


AS_RECORDED = "as recorded"
ORDINARY: dict[str, Sensor] = {
    AS_RECORDED: lambda samples, _: samples,
    "0.5 to 40 Hz": _filter("bandpass", (0.5, 40), 2),
}
DISTORTING = {
    "1 to 30 Hz": _filter("bandpass", (1, 30), 2),
    "above 2 Hz": _filter("highpass", 2, 1),
    "below 25 Hz": _filter("lowpass", 25, 2),
    "below 30 Hz, both ways": _filter("lowpass", 30, 2, causal=False),
}
SENSORS = ORDINARY | DISTORTING
"""Real filters on whole recordings, so not the sensors that training draws."""


@dataclass(frozen=True)
class Trials:
    """For each recording: its mean beat and interval as an enrolment, and then at each look.

    That is all that a matcher makes of its features. A refusal is NaN.
    """

    entries: Sequence[Entry]
    means: Floats

    def scores(self, recognizer: Recognizer) -> Floats:
        """Each recording's best score over its looks, against each as an enrolment."""
        usable = np.isfinite(self.means[..., 0])
        scores = np.full((len(usable), len(usable)), np.nan)

        def embed(mean: Floats) -> Embedding:
            return recognizer.embed({"beats": mean[None, :-1], "intervals": mean[-1:]})

        if usable[:, 0].any():
            references = np.array([embed(mean) for mean in self.means[usable[:, 0], 0]])
            for row, look in np.argwhere(usable[:, 1:]):
                probe = embed(self.means[row, 1 + look])
                found = recognizer.compare(probe, references)
                scores[row, usable[:, 0]] = np.fmax(scores[row, usable[:, 0]], found)
        return scores

    def across_days(self, recognizer: Recognizer) -> tuple[Floats, Floats]:
        """Genuine scores on other days, and impostors', with each first recording enrolled."""
        person, day = np.array([(entry.person, entry.day) for entry in self.entries]).T
        enrolled = np.zeros(len(person), bool)
        enrolled[np.unique(person, return_index=True)[1]] = True
        scores, same = self.scores(recognizer), person[:, None] == person
        trial = ~enrolled[:, None] & enrolled
        return scores[trial & same & (day[:, None] != day)], scores[trial & ~same]


def measured(
    folder: ResultFolder,
    name: str,
    entries: Sequence[Entry],
    profile: Profile,
    sensor: str = AS_RECORDED,
) -> Trials:
    """Their trials, from the folder unless the profile's steps or their code have changed."""
    # It stores what the others do, and needs no weights, which may not have been trained yet.
    untrained = Step("ecg_correlation", "matcher", EcgCorrelation())
    recognizer = Recognizer(dataclasses.replace(profile, matcher=untrained))

    def write(path: Path) -> None:
        np.save(path, [_means(recognizer, entry.read(), SENSORS[sensor]) for entry in entries])

    inputs = [[entry.path for entry in entries], sensor, profile.looks_s, _steps_and_code(profile)]
    return Trials(entries, np.load(folder.make(f"trials/{name}.npy", inputs, write)))


def _means(recognizer: Recognizer, signal: Signal, sensor: Sensor) -> Floats:
    signal = signal.crop(0, recognizer.profile.looks_s[-1])
    signal = signal.replace(samples=sensor(signal.samples[0], signal.rate_hz))
    seen = list(observe(recognizer, Recording(signal)))
    samples = [seen[-1].sample, *(look.sample for look in seen if look.sample)]
    if seen[-1].start:  # Otherwise the last look was at all of it, as an enrolment is.
        with contextlib.suppress(authcore.Retry):
            samples[0] = recognizer.sample(signal)
    means = np.full((1 + len(recognizer.profile.looks_s), len(TIMES) + 1), np.nan)
    for mean, sample in zip(means, samples, strict=False):
        if sample:
            mean[:-1] = shape.mean_beat(sample.features["beats"])
            mean[-1] = median(sample.features["intervals"])
    return means


def _steps_and_code(profile: Profile) -> list[object]:
    packages = {Path(inspect.getfile(type(step.plugin))).parent for step in profile.steps}
    files = [file for folder in sorted(packages) for file in sorted(folder.glob("*.*"))]
    code = [file for file in files if file.name not in _MATCHING_ONLY]
    return [[(step.name, step.options()) for step in profile.steps], code]
