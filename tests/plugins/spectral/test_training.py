import dataclasses

import pytest

import authcore
from authcore.recognition.recognizer import Recognizer
from training import spectral_train as training


@pytest.mark.parametrize(
    ("name", "data_set", "limit"),
    [("eeg", "eeg-mat", 0.12), ("eeg", "eeg-muse", 0.28), ("emg", "emg-myo", 0.12)],
)
def test_eer_on_held_out_people(data, name, data_set, limit):
    profile = dataclasses.replace(authcore.load_profile(name), looks_s=(40,))
    takes = training.takes_of(data / data_set / "manifest.csv", Recognizer(profile))
    assert all(take.example for take in takes)
    assert training.cross_validate(profile, takes, repeats=2).eer() <= limit
