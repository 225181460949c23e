"""What holds for every reader: several channels, and the limit on the rate."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

import authcore
from authcore import InputError, Signal
from authcore.reading import read_with
from authcore.registry import builtin_registry

SAMPLES = np.random.default_rng(0).normal(size=(3, 500)).round(3)
NAMES = ("PPG", "Lead II", "Lead I")


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "three.csv"
    rows = np.vstack([np.arange(500) / 250, SAMPLES]).T
    np.savetxt(path, rows, "%.3f", ",", header=",".join(["time", *NAMES]), comments="")
    return path


def read_by(reader, path, channel=None, channels=()):
    @dataclass(frozen=True)
    class Plugin:
        suffixes = ("*",)

        def __call__(self, request):
            return reader(request)

    readers = {"own": SimpleNamespace(name="own", factory=Plugin)}
    registry = SimpleNamespace(provided=lambda kind: readers)
    return read_with(registry, path, rate=None, channel=channel, modality="ecg", channels=channels)


def test_several_channels_are_read_in_the_order_asked_for(table):
    signal = authcore.read(table, channel="I,II")
    assert signal.channels == ("Lead I", "Lead II")
    np.testing.assert_array_equal(signal.samples, SAMPLES[[2, 1]])


@pytest.mark.parametrize(("channel", "rows"), [(None, [2, 1]), ("1,0", [1, 0])])
def test_a_profiles_channels_come_under_its_own_names(table, channel, rows):
    signal = read_with(
        builtin_registry(), table, rate=None, channel=channel, modality="ecg", channels=("I", "II")
    )
    assert signal.channels == ("I", "II")
    np.testing.assert_array_equal(signal.samples, SAMPLES[rows])


@pytest.mark.parametrize(("channel", "rows"), [(None, [2, 1]), ("1,0", [1, 0])])
def test_channels_are_picked_for_a_reader_that_returns_them_all(table, channel, rows):
    signal = read_by(lambda request: Signal(SAMPLES, 250, NAMES), table, channel, ("I", "II"))
    np.testing.assert_array_equal(signal.samples, SAMPLES[rows])


def test_a_readers_only_channel_is_not_taken_twice(table):
    with pytest.raises(InputError, match="no channel II"):
        read_by(lambda request: Signal(SAMPLES[0], 250, ("I",)), table, "I,II")


@pytest.mark.parametrize("rate", [1e6, 0.001])
def test_any_readers_rate_must_be_within_the_limit(table, rate):
    with pytest.raises(InputError, match="limit of 10 to 50,000 Hz"):
        read_by(lambda request: Signal(SAMPLES[0], rate), table)


@pytest.mark.parametrize("rate", [1e6, 0, -250, np.nan, np.inf])
def test_a_given_rate_must_be_within_the_limit(table, rate):
    with pytest.raises(InputError, match=r"--rate gives .* limit"):
        authcore.read(table, rate=rate)


def test_a_channel_whose_name_holds_a_comma_is_not_a_list(table):
    table.write_text(table.read_text().replace(",", ";").replace("Lead II", "ECG, mV"))
    signal = authcore.read(table, channel="ecg, mV")
    assert (signal.channels, signal.samples.tolist()) == (("ECG, mV",), [SAMPLES[1].tolist()])
