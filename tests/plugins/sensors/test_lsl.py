from pathlib import Path

import pytest

from authcore_sensors.lab_streams import rows_for
from support.devices import run_without_network


def test_real_outlets():
    result = run_without_network(Path(__file__).with_name("lsl_scenarios.py"))
    assert result.returncode == 0, result.stderr
    assert result.stdout.split() == ["fresh", "gone", "absent", "twins", "unfit", "conforms"]
    assert result.stderr == ""  # liblsl's log would write over the kiosk.


@pytest.mark.parametrize(
    ("modality", "labels", "types", "rows"),
    [
        ("eeg", ["TP9", "AF7", "Right AUX"], ["EEG"] * 3, [0, 1]),
        ("ecg", ["nSeq", "EDA0", "ECGBIT1"], [], [2]),
        ("ecg", ["Fz", "AUX 1"], ["EEG", "EKG"], [1]),
        ("emg", ["left", "right", "Accelerometer X"], [], [0, 1]),
    ],
)
def test_the_modality_chooses_a_streams_channels(modality, labels, types, rows):
    assert rows_for(modality, labels, types) == rows
