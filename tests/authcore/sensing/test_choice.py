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
