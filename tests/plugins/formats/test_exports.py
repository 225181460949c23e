"""The exports of health apps, workbooks, and the refusal of other formats."""

import datetime
import json
import pickle

import numpy as np
import pytest

from authcore import InputError
from support.recordings import COUNT, WAVE, atc, xlsx

VALUES = WAVE.tolist()
PAIRS = [(n / 250, value) for n, value in enumerate(VALUES)]
PACKETS = [(4 * n, VALUES[n : n + 20]) for n in range(0, COUNT, 20)]
START = datetime.datetime(2026, 1, 1, 23, 59, 57)


def clock(seconds):
    return START + datetime.timedelta(seconds=seconds)


def lines(records):
    return "".join(f"{json.dumps(record)}\n" for record in records)


def auto_export(sign=1):
    points = [{"date": 1e9 + t, "voltage": sign * v, "units": "mcV"} for t, v in PAIRS]
    return {"averageHeartRate": 60, "samplingFrequency": 250, "voltageMeasurements": points}


def withings(*recordings):
    rows = (f'"2026-01-01 10:00:00",1,250,6,1,"{",".join(map(str, r))}",,\n' for r in recordings)
    return "date,type,frequency,duration,wearposition,signal,doctor,checkup\n" + "".join(rows)


DOCUMENTS = {
    "health auto export": {"data": {"ecg": [auto_export()]}},
    "fitbit": {
        "ecgReadings": [{"waveformSamples": VALUES, "samplingFrequencyHz": "250", "leadNumber": 1}],
        "pagination": {"limit": 1},
    },
    "withings": {"status": 0, "body": {"signal": VALUES, "sampling_frequency": 250}},
    "polar flow": [
        {
            "rri_ms": 900,
            "samples": [{"recording_time_delta_ms": t * 1e3, "amplitude_mv": v} for t, v in PAIRS],
            "quality_measurements": [{"recording_time_delta_ms": 0, "quality_level": "HIGH"}],
        }
    ],
    "healthkit": {"voltages": [{"timeSinceSampleStart": t, "microvolts": v} for t, v in PAIRS]},
    "movesense": {"data": [{"ecg": {"Timestamp": t, "Samples": s}} for t, s in PACKETS]},
    "fhir": {
        "component": [{"valueSampledData": {"period": 4, "data": " ".join(map(str, VALUES))}}]
    },
    "iso times": [{"time": f"{clock(t).isoformat()}Z", "value": str(v)} for t, v in PAIRS],
    "quantities": [{"time": t, "voltage": {"value": v, "unit": "mV"}} for t, v in PAIRS],
    "pairs": PAIRS,
    "split": {"columns": ["time", "ecg"], "data": PAIRS},
    "pandas": {"time": {n: t for n, (t, _) in enumerate(PAIRS)}, "ecg": dict(enumerate(VALUES))},
    "leads": {
        "fs": 250,
        "leads": [
            {"name": n, "samples": (k * WAVE).tolist()} for n, k in [("II", 2), ("I", 1), ("V1", 3)]
        ],
    },
}
TEXTS = {name: json.dumps(document, indent=1) for name, document in DOCUMENTS.items()}
TEXTS |= {
    "lines of packets": lines({"timestamp": t, "ecg": samples} for t, samples in PACKETS),
    "lines of samples": lines({"t": t, "ecg": v} for t, v in PAIRS),
    "sensors in turn": lines(
        {"type": kind, "timestamp": t, "samples": samples[:size]}
        for t, samples in PACKETS
        for kind, size in [("ACC", 6), ("ECG", 20)]
    ),
    "withings csv": withings(VALUES),
    "withings saved again": "frequency;signal;doctor\n-;-;\n250;"
    + ",".join(map(str, VALUES))
    + ";\n",
    "csv of packets": "time_ms,ecg\n" + "".join(f'{t},"{samples}"\n' for t, samples in PACKETS),
}


@pytest.mark.parametrize("app", TEXTS)
def test_an_export_gives_its_samples_and_rate(read, app):
    signal = read(TEXTS[app], ".txt")
    assert (signal.rate_hz, signal.warnings) == (250, ())
    np.testing.assert_array_equal(signal.samples, [WAVE])


@pytest.mark.parametrize("app", ["health auto export", "pairs", "lines of packets"])
def test_json_that_is_cut_short_is_refused(read, app):
    with pytest.raises(InputError, match=r"JSON.*cut short"):
        read(TEXTS[app][:-2000], ".json")


def test_samples_that_cannot_be_parsed_are_not_replaced_by_another_list(read):
    document = {"fs": 250, "ecg": [f"<{v}>" for v in VALUES], "x": VALUES}
    with pytest.raises(InputError, match=r"no numbers, such as '<0\.3>', in its column ecg"):
        read(json.dumps(document), ".json")


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("kind", ["json", "csv"])
def test_of_several_recordings_the_first_is_read_unless_another_is_named(read, kind, count):
    signs = [1, -1, 2, 3, 4][:count]
    text = withings(*(sign * WAVE for sign in signs))
    if kind == "json":
        text = json.dumps({"data": {"ecg": [auto_export(sign) for sign in signs]}})
    first, second = read(text), read(text, channel="recording 2")
    np.testing.assert_array_equal([first.samples[0], second.samples[0]], [WAVE, -WAVE])
    assert f"holds {count} recordings" in first.warnings[0]
    assert (second.unit, second.warnings) == ("uV", ())


def test_a_matrix_of_beats_is_not_taken_for_leads(read):
    with pytest.raises(InputError, match="--channel"):
        read(json.dumps({"fs": 250, "ecg": WAVE.reshape(30, 50).tolist()}))


def test_a_lost_packet_is_a_gap(read):
    text = json.dumps([{"time_ms": t, "ecg": samples} for t, samples in PACKETS if t != 800])
    assert np.flatnonzero(np.isnan(read(text).samples[0])).tolist() == list(range(200, 220))


def test_kardias_lead_i_is_read_in_millivolts(read):
    content = atc(WAVE, -WAVE)
    signal = read(content, ".atc")
    assert (signal.rate_hz, signal.channels, signal.unit, signal.warnings) == (
        250,
        ("I",),
        "mV",
        (),
    )
    np.testing.assert_allclose(signal.samples, [WAVE])
    np.testing.assert_allclose(read(content, ".atc", channel="II").samples, [-WAVE])


def test_kardia_6l_gives_leads_i_and_ii(read):
    signal = read(atc(WAVE, -WAVE), ".atc", channel="I,II")
    np.testing.assert_allclose(signal.samples, [WAVE, -WAVE])
    with pytest.raises(InputError, match="no channel II"):
        read(atc(WAVE), ".atc", channel="I,II")


def test_only_damage_to_kardias_samples_refuses_them(read):
    content = atc(WAVE)
    assert read(content[:30] + b"x" + content[31:], ".atc").seconds == 6
    assert read(content[:-1003], ".atc").seconds == 4
    with pytest.raises(InputError, match="checksum"):
        read(content[:-99] + b"x" + content[-98:], ".atc")


@pytest.mark.parametrize(
    "sheets",
    [
        {"Sheet1": [["Trial 4"], [], ["Time (s)", "ECG (mV)"], *PAIRS]},
        {"Info": [["Sampling rate", 250]], "Data": [[value] for value in VALUES]},
        {"Data": [["Time", "ECG"], *([clock(t), value] for t, value in PAIRS)]},
    ],
    ids=["title", "rate apart", "dates"],
)
def test_a_workbook_is_read_as_a_table(read, sheets):
    signal = read(xlsx(**sheets), ".xlsx")
    assert (signal.rate_hz, signal.warnings) == (250, ())
    np.testing.assert_array_equal(signal.samples, [WAVE])


def test_of_several_long_sheets_the_one_with_the_ecg_is_read(read):
    signal = read(xlsx(A=[["t", "resp"], *PAIRS], B=[["t", "ecg"], *PAIRS[:500]]), ".xlsx")
    assert (signal.seconds, "B was read, and not A" in signal.warnings[0]) == (2, True)


@pytest.mark.parametrize("suffix", [".csv", ".edf", "x.dat"])
@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"%PDF-1.7\n", "PDF"),
        (bytes(128) + b"DICM", "DICOM"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b"RIFF\0\0\0\0WAVE", "WAV"),
        (pickle.dumps(VALUES), "pickle"),
        (b'<?xml version="1.0"?>\n<AnnotatedECG>', "HL7 aECG"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named_whatever_its_ending(read, start, name, suffix):
    with pytest.raises(InputError, match=name):
        read(start + b"1\n" * 300, suffix)
