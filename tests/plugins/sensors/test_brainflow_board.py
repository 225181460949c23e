import gc
import json

import numpy as np
import pytest
from brainflow import board_shim

from authcore import InputError, SensorError
from authcore.sensing.assembler import ChannelRequest
from authcore.sensing.capture import Capture
from authcore.testing import assert_conforms
from authcore_sensors.lab_streams import BrainFlow, packet_counts
from support.devices import sensor


def recorded(folder, numbers, times, columns, time_column):
    """A BrainFlow file whose packet numbers are its first channel too."""
    rows = np.zeros((len(numbers), columns))
    rows[:, 0], rows[:, 1], rows[:, time_column] = numbers, numbers, times
    np.savetxt(folder / "take.csv", rows, fmt="%.6f", delimiter="\t")
    return str(folder / "take.csv")


def test_the_synthetic_board_conforms():
    assert_conforms(BrainFlow("synthetic"), "sensor")


def test_channels_follow_the_modality():
    with Capture(
        sensor("brainflow", board="synthetic", modality="eeg"), ChannelRequest("Cz")
    ) as capture:
        signal = capture.until(0.2)
    assert (signal.channels, signal.rate_hz, signal.unit) == (("Cz",), 250, "uV")
    assert (capture.live, capture.simulated) == (False, True)


@pytest.mark.parametrize(
    "board", ["SYNTHETIC_BOARD", " Synthetic", -1, "-01", "playback", "-3", "playback-file", -2]
)
def test_no_spelling_of_a_virtual_board_is_live(board):
    assert not BrainFlow(board).live


def test_a_real_board_is_live():
    assert BrainFlow("cyton").live
    assert not BrainFlow("cyton").simulated


@pytest.mark.parametrize(
    ("board", "rate_hz", "columns", "time_column"), [("cyton", 250, 24, 22), ("muse_2", 256, 8, 6)]
)
def test_playback_gives_the_file_with_a_gap_for_dropped_packets(
    tmp_path, board, rate_hz, columns, time_column
):
    numbers = np.r_[0:100, 160:180, 181:200]
    file = recorded(tmp_path, numbers, 1e9 + numbers / rate_hz, columns, time_column)
    options = {"file": file, "master_board": board}
    with Capture(sensor("brainflow", board="playback", **options), ChannelRequest(0)) as capture:
        signal = capture.until(60)
    expected = np.where(np.isin(np.arange(200), numbers), np.arange(200), np.nan)
    np.testing.assert_array_equal(signal.samples[0], expected)
    assert (capture.ended, capture.live, signal.rate_hz) == (True, False, rate_hz)


def test_playback_goes_by_the_recorded_times_and_not_by_the_clock(tmp_path):
    # The board never waits for a time that is not positive, so it plays these all at once.
    numbers = np.r_[0:100, 160:200]
    file = recorded(tmp_path, numbers, numbers / 256 - 1, columns=8, time_column=6)
    board = BrainFlow("playback", file=file, master_board="muse_2")
    assert [(chunk.lost, chunk.samples[0, 0]) for chunk in board.stream() if chunk.lost] == [
        (60, 160)
    ]


@pytest.mark.parametrize(("channel", "rows"), [(None, [1, 2]), ("3,ch0", [4, 1])])
def test_two_leads_are_the_first_two_channels_unless_others_are_named(tmp_path, channel, rows):
    table = np.tile(np.arange(24.0), (200, 1))
    table[:, 0], table[:, 22] = np.arange(200), np.arange(200) / 250 - 1
    np.savetxt(tmp_path / "take.csv", table, fmt="%.6f", delimiter="\t")
    board = sensor(
        "brainflow", board="playback", master_board="cyton", file=str(tmp_path / "take.csv")
    )
    with Capture(board, ChannelRequest(channel, ("I", "II"), "ecg")) as capture:
        signal = capture.until(60)
    assert (signal.channels, signal.samples[:, 0].tolist()) == (("I", "II"), rows)


def test_packet_numbers_wrap_without_loss():
    assert packet_counts(np.array([252, 254, 0, 6, 8]), 250, step=2).tolist() == [1, 2, 3, 6, 7]


def test_a_board_in_use_is_a_failure_that_leaves_its_user_alone():
    step = sensor("brainflow", board="synthetic")
    with Capture(step) as first:
        first.until(0.1)
        with Capture(step) as second, pytest.raises(SensorError, match="other program"):
            second.until(0.1)
        assert first.until(first.seconds + 0.2).seconds > 0.2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"board": "cytn"}, InputError, "try cyton"),
        ({"board": "cyton"}, InputError, "serial_port"),
        ({"board": "muse_2", "modality": "ecg"}, InputError, "no ecg channel"),
        ({"board": "playback"}, InputError, "master_board"),
        ({"board": "playback", "master_board": "cyton"}, InputError, "needs `file`"),
        ({"board": "playback", "master_board": -3}, InputError, "has no"),
    ],
)
def test_a_board_that_cannot_start_says_why(options, error, message):
    with pytest.raises(error, match=message):
        next(BrainFlow(**options).stream())


def test_an_unplugged_board_is_a_failure(tmp_path):
    with pytest.raises(SensorError, match="UNABLE_TO_OPEN_PORT"):
        next(BrainFlow("cyton", serial_port=str(tmp_path / "ttyUSB0")).stream())


def test_a_library_for_another_processor_is_named_and_no_cable_is_blamed(monkeypatch):
    def load(path):
        raise OSError(f"{path}: cannot open shared object file: No such file or directory")

    gc.collect()  # An earlier session would call the library as it is collected.
    monkeypatch.setattr(board_shim.BoardControllerDLL, "_BoardControllerDLL__instance", None)
    monkeypatch.setattr("ctypes.cdll.LoadLibrary", load)
    with (
        Capture(sensor("brainflow", board="cyton")) as capture,
        pytest.raises(InputError, match="build BrainFlow from source"),
    ):
        capture.until(1)


@pytest.mark.parametrize(
    ("board", "given", "passed"),
    [("ganglion", "", "fw:auto"), (46, "", "fw:auto"), ("ganglion", "fw:2", "fw:2"), (0, "", "")],
)
def test_other_info_reaches_brainflow(monkeypatch, board, given, passed):
    def prepare(session):
        raise SensorError(f"<{json.loads(session.input_json)['other_info']}>")

    monkeypatch.setattr(board_shim.BoardShim, "prepare_session", prepare)
    with pytest.raises(SensorError, match=f"<{passed}>"):
        next(BrainFlow(board, other_info=given).stream())
