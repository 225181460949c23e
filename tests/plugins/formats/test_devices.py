"""Real recordings, against the figures that are published with them."""

import csv

import numpy as np
import pytest

import authcore


def layouts(data, kind="layouts"):
    folder = data / "devices" / kind
    with (folder / "expected.csv").open() as file:
        for row in csv.DictReader(file):
            if "unreadable" in row.get("outcome", ""):
                continue
            rate = float(row["flags"].split()[1]) if row["flags"] else None
            yield row, authcore.read(folder / row["path"], rate=rate, modality="ecg")


@pytest.mark.parametrize("modality", [None, "ecg", "eeg"])
@pytest.mark.parametrize(
    ("name", "rate_hz", "channels", "seconds"),
    [
        ("bitalino_ecg.txt", 1000, 1, 22.35),
        ("biosignalsplux_ecg.txt", 200, 1, 11.85),
        ("opensignals_supine.edf", 1000, 1, 60),
        ("openbci_gui_v4.txt", 250, 8, 20),
        ("openbci_gui_v6.txt", 250, 8, 20),
        ("muse_lsl.csv", 256, 4, 20),
    ],
)
def test_files_as_their_software_wrote_them(data, modality, name, rate_hz, channels, seconds):
    signal = authcore.read(data / "devices" / "real" / name, modality=modality)
    assert (signal.rate_hz, len(signal.channels)) == (rate_hz, channels)
    assert signal.seconds == pytest.approx(seconds, abs=0.005)
    assert not np.isnan(signal.samples).any()


def test_each_layout_has_its_rate_and_one_channel(data):
    found = {
        row["path"]: (s.rate_hz / float(row["rate_hz"]), len(s.channels))
        for row, s in layouts(data)
    }
    assert found
    assert found == dict.fromkeys(found, (1, 1))


@pytest.mark.parametrize(
    ("path", "rate_hz", "channel", "first_mv"),
    [
        ("ecgid/Person_10/rec_1.hea", 500, "ECG I", 73 / 200),
        ("mitdb/100.dat", 360, "MLII", (995 - 1024) / 200),
        ("cinc2017/A00/A00001.mat", 300, "ECG", -127 / 1000),
    ],
)
def test_physionet_records_start_at_their_headers_initial_value(
    data, path, rate_hz, channel, first_mv
):
    signal = authcore.read(data / path)
    assert (signal.rate_hz, signal.channels) == (rate_hz, (channel,))
    assert signal.samples[0, 0] == pytest.approx(first_mv)


def test_each_reported_file_has_its_rate_and_length(data):
    found = {
        row["path"]: (s.rate_hz / float(row["rate_hz"]), s.seconds / float(row["seconds"]))
        for row, s in layouts(data, "reported")
    }
    assert found
    assert found == dict.fromkeys(found, (1, 1))


def test_a_logged_column_of_text_is_named_and_its_clock_is_not_read(data):
    with pytest.raises(authcore.InputError, match=r"no numbers, such as '\d+ \d+ 0'"):
        authcore.read(data / "devices" / "misread" / "python_tuples.txt", rate=250)


@pytest.mark.parametrize("kind", ["layouts", "reported", "misread"])
def test_each_file_has_its_outcome_against_another_recording_of_its_person(data, tmp_path, kind):
    with authcore.Engine.create(tmp_path) as engine:
        engine.policy.set(replay_guard=False)
        engine.enroll("p10", authcore.read(data / "ecgid" / "Person_10" / "rec_1.hea"))
        found = [(row, engine.verify("p10", s).outcome) for row, s in layouts(data, kind)]
    assert found
    assert [row["path"] for row, got in found if got not in row.get("outcome", "accept")] == []
