from types import SimpleNamespace

import pytest

from authcore import Chunk, InputError
from authcore.policy.settings import Site
from authcore.recognition.profile import Step
from authcore.registry import builtin_registry
from authcore.sensing.assembler import ChannelRequest
from authcore.sensing.choice import ChosenSensor, choose_sensor


@pytest.mark.parametrize(
    ("spec", "remedy"),
    [("serial", "serial:PORT"), ("/dev/ttyUSB0", "serial:/dev/ttyUSB0"), ("a.edf", "replay:a.edf")],
)
def test_half_a_sensor_name_is_answered_with_the_whole(tmp_path, spec, remedy):
    with pytest.raises(InputError, match=remedy):
        choose_sensor(Site.load(tmp_path), builtin_registry(), spec)


class Board:
    """Each sample is its channel's index."""

    def __init__(self, names):
        self.names = names

    def stream(self):
        yield Chunk([[row] * 5 for row in range(len(self.names))], 250, channels=self.names)


def taken(names, modality, channel=None):
    with ChosenSensor(
        Step("board", "sensor", Board(names)), ChannelRequest(channel, modality=modality)
    ).capture() as capture:
        signal = capture.until(1)
    assert signal.channels == tuple(names[int(row)] for row in signal.samples[:, 0])
    return signal.channels


@pytest.mark.parametrize(
    ("names", "modality", "expected"),
    [
        (("PPG", "ECG"), "ecg", ("ECG",)),
        (("nSeq", "A2"), "ecg", ("A2",)),
        (("time", "Lead II", "Lead I"), "ecg", ("Lead I",)),
        (("nSeq", "Fz", "ECG", "Cz", "Accel X"), "eeg", ("Fz", "Cz")),
        (("counter", "left", "right"), "emg", ("left", "right")),
        (("ch0", "ch1"), "ecg", ("ch0", "ch1")),
    ],
)
def test_channels_are_chosen_by_name(names, modality, expected):
    assert taken(names, modality) == expected


@pytest.mark.parametrize("names", [("PPG", "EDA"), ("nSeq", "battery")])
def test_a_sensor_that_names_no_likely_channel_needs_one_to_be_asked_for(names):
    with pytest.raises(InputError, match=f"--channel with one of: 0 .{names[0]}., 1"):
        taken(names, "ecg")
    assert taken(names, "ecg", channel=1) == names[1:]


def captured(tmp_path, plugin, channels, channel=None):
    """What a capture gives for a profile's `channels`, from a third party's sensor."""
    registry = SimpleNamespace(find=lambda *_, **__: SimpleNamespace(factory=plugin))
    chosen = choose_sensor(
        Site.load(tmp_path), registry, "board", channel=channel, modality="ecg", channels=channels
    )
    with chosen.capture() as capture:
        return capture.until(1)


@pytest.mark.parametrize(
    ("names", "channel", "rows"),
    [
        (("Lead II", "nSeq", "Lead I"), None, [2, 0]),
        (("ch0", "ch1"), None, [0, 1]),
        (("A1", "A2", "A3"), "A3,A2", [2, 1]),
    ],
)
def test_a_profile_gets_its_channels_in_its_order_and_by_its_names(tmp_path, names, channel, rows):
    signal = captured(tmp_path, lambda: Board(names), ("I", "II"), channel)
    assert (signal.channels, signal.samples[:, 0].tolist()) == (("I", "II"), rows)


def test_a_channel_that_the_sensor_lacks_is_named(tmp_path):
    with pytest.raises(InputError, match="no channel II"):
        captured(tmp_path, lambda: Board(("I",)), ("I", "II"))


def test_a_sensors_ppg_is_auxiliary(tmp_path):
    signal = captured(tmp_path, lambda: Board(("Pleth", "ECG")), ("ECG", "PPG"))
    assert (signal.channels, signal.main.channels) == (("ECG", "PPG"), ("ECG",))
