"""Fine-tuning the shipped networks on recordings from someone's own sensor."""

import functools
from pathlib import Path

import msgspec

import authcore
from authcore import InputError
from authcore.recognition.recognizer import Recognizer
from authcore_ecg import models
from authcore_ecg.anatomy import COLUMNS
from training import calibrating, corpus, fitting, networks, recipe, report
from training.beats import Beats
from training.days import Days
from training.folder import ResultFolder, save_arrays
from training.hearts import Hearts
from training.settings import Settings
from training.trials import measured

FEWEST_PEOPLE = 12


def tune(folder: ResultFolder, manifest: Path, settings: Settings) -> None:
    """Write weights for the manifest's sensor, a profile that names them, and a report."""
    profile, entries = authcore.load_profile("ecg"), corpus.own(manifest)
    visits = {(entry.person, entry.day) for entry in entries}
    people = {person for person, _ in visits}
    count = sum(sum(person == each for each, _ in visits) > 1 for person in people)
    if count < FEWEST_PEOPLE:
        raise InputError(
            f"Fine-tuning needs at least {FEWEST_PEOPLE} people with two sessions each, "
            f"and {manifest} has {count}; record more."
        )
    beats, start = recipe.extracted(folder, entries, profile), models.FOLDER / "embedding.npz"
    folder.make(
        "embedding.npz", [beats, start, settings], functools.partial(_write, beats, start, settings)
    )
    recipe.write_profile(folder.path, profile)
    tested = measured(folder, "test", [e for e in entries if e.role == "test"], profile)
    tuned = calibrating.with_matcher(profile, calibrating.DEFAULT_MATCHER, folder.path)
    recognizers = {"as shipped": Recognizer(profile), "tuned": Recognizer(tuned)}
    text = report.across_days(recognizers, {f"a third of {manifest.name}": tested})
    (folder.path / "report.md").write_text(text, "utf-8")
    folder.say(f"\n{text}")


def _write(beats: Path, start: Path, settings: Settings, path: Path) -> None:
    tuning, seed = settings.tuning, settings.seed
    hearts = Hearts(Beats.load(beats), settings.hearts)
    arrays = dict(models.load(start, networks=True).arrays)
    batches = Days(hearts, tuning.days, [seed]).batches() - arrays["mean"]
    gentle = msgspec.structs.replace(settings.network, learning_rate=tuning.learning_rate)
    arrays |= networks.stacked(
        [
            networks.fit(network, batches, gentle, tuning.steps, [seed, number])
            for number, network in enumerate(networks.unstacked(arrays))
        ]
    )
    cohort = Days(hearts, tuning.days, [seed, 1]).batches()[:, 0].reshape(-1, COLUMNS)
    save_arrays(path, fitting.with_cohort(arrays, cohort))
