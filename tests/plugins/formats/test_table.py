import json
from datetime import datetime, timedelta

import numpy as np
import pytest

import authcore
from authcore import InputError
from support.recordings import COUNT, COUNTS, WAVE, table

PLAIN = table("time,ecg\n", "{t:.3f},{v:.3f}")


def commas(text):
    return text.replace(".", ",")


def clock(pattern, hour=23):
    start = datetime(2026, 3, 1, hour, 59, 58)
    return lambda t, v: (start + timedelta(seconds=t)).strftime(pattern).format(v=v)


LAYOUTS = {
    "plain": PLAIN,
    "no header": table("", "{t:.3f},{v}"),
    "no final line end": PLAIN.rstrip(),
    "tabs and a trailing one": table("t\tECG\t\n", "{t:.3f}\t{v}\t"),
    "aligned with spaces": table("  Time (s)   ECG (mV)\n", "{t:10.3f} {v:10.3f}"),
    "bars": table("time | ecg\n", "{t:.3f} | {v}"),
    "semicolons and decimal commas": commas(table("Temps (s);ECG (mV)\n", "{t:.3f};{v}")),
    "tabs and decimal commas": commas(table("Tijd\tSignaal\n", "{t:.3f}\t{v}")),
    "spaces and decimal commas": commas(table("", "{t:.3f} {v:.3f}")),
    "quoted decimal commas": commas(table('"time","ecg"\n', '"{t:.3f}","{v}"')),
    "quoted": table('"time","ecg"\n', '"{t:.3f}","{v}"'),
    "exponents": table("# time ecg\n", "{t:.8e} {v:.8e}"),
    "unicode minus": PLAIN.replace("-", "−"),
    "signal first": table("valeur,millis\n", "{v},{ms:.0f}"),
    "unlabelled milliseconds": table("time,value\n", "{ms:.0f},{v}"),
    "unlabelled microseconds": table("time,value\n", "{us:.0f},{v}"),
    "unknown language": table("Μέτρηση 2\n\nΧρόνος;Τάση\n", "{t:.3f};{v}"),
    "japanese": table("時間,呼吸,心電図\n", "{t:.3f},{w},{v}"),
    "russian": table("Время, мс;Дыхание;ЭКГ\n", "{ms:.0f};{w};{v}"),
    "a title with a number": "2026\nDoor 2, 50 Hz notch\n,\n" + PLAIN,
    "a row of units": table("Time,Status,ECG\nms,no_units,mV\n", "{ms:.0f},128,{v}"),
    "four header rows": table("a,a,a\nTime,GSR,ECG\nCAL,CAL,CAL\nms,kOhm,mV\n", "{ms},{w},{v}"),
    "a row number": table(",time,signal\n", "{i},{t:.3f},{v}"),
    "a row number named i": table("i,t,signal\n", "{i},{t:.3f},{v}"),
    "a signal named sample": table("time,sample\n", "{t:.3f},{v}"),
    "a signal named like a date": table("Zeit;Daten\n", "{t:.3f};{v}"),
    "a lead-off flag": table("", "{ms:.0f},{v},0"),
    "accelerometers and a marker": table("time,acc_x,Marker,value\n", "{t:.3f},{w},{w},{v}"),
    "ragged": table("time,ecg,hr\n", lambda t, v: f"{t:.3f},{v}" + ",71" * (t % 1 == 0)),
    "blank rows": PLAIN.replace("\n1.000", "\n\n,\n1.000"),
    "a comment and the header again": PLAIN.replace("\n1.000", "\n# note\ntime,ecg\n1.000"),
    "a footer": PLAIN + "\nMean,0.01\nEnd of file\n",
    "newest first": "time,ecg\n" + "\n".join(PLAIN.splitlines()[:0:-1]) + "\n",
    "clock times over midnight": table("when,ecg\n", clock("%H:%M:%S.%f,{v}")),
    "a 12-hour clock": table("when,ecg\n", clock("%m/%d/%Y %I:%M:%S.%f %p,{v}", hour=12)),
    "iso dates with a zone": table("when;ecg\n", clock("%Y-%m-%dT%H:%M:%S,%f+01:00;{v}")),
    "a serial monitor": table("", clock("%H:%M:%S.%f -> {v}")),
    "physionet's export": table("'Elapsed time','ECG I'\n'm:ss.mmm','mV'\n", "'0:{t:06.3f}',{v}"),
    "unix nanoseconds": table("time,ecg\n", lambda t, v: f"{17 * 10**17 + round(t * 1e9)},{v}"),
    "a stamp for each packet": table("time,ecg\n", lambda t, v: f"{t if t % 0.5 == 0 else ''},{v}"),
    "a rate in french": commas(table("Échantillonnage,250 hertz\n\nUnité,µV\n\n", "{v:.3f}")),
    "a rate in chinese": table("姓名,X\n采样率,250赫兹\n单位,µV\n\n", "{v}"),
    "a rate in an unknown language": table("Filtteri,150 Hz\nNäytetaajuus,250 Hz\n\n", "{v}"),
    "a rate without its unit": table("# Sampling Rate (Hz):= 250.00\n# Resolution:= 12\n", "{v}"),
    "a rate in kilohertz": table("Heart rate,72\nfs = 0.25 kHz\nECG\n", "{v}"),
    "a rate after its unit": table("Frequenz (Hz);250\nEKG\n", "{v}"),
    "time in samples": table("'sample interval','ECG'\n'0.004 sec','mV'\n", "{i},{v}"),
    "an interval": table("Interval=\t4 ms\n", "{v}"),
    "a rate and a counter": table("Sample rate,250\nn,value\n", "{i},{v}"),
}  # fmt: skip


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_samples(read, name):
    signal = read(LAYOUTS[name])
    assert signal.rate_hz == 250
    np.testing.assert_array_equal(signal.samples, [WAVE])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, line_end):
    text = table("Tür 2\nZeit;EKG [µV]\n", "{t:.3f};{v}").replace("\n", line_end)
    signal = read(text.encode(encoding))
    assert (signal.channels, signal.unit) == (("EKG",), "uV")
    np.testing.assert_array_equal(signal.samples, [WAVE])


@pytest.mark.parametrize(("header", "row"), [("", "{ms:.0f},{v}"), ("adc,ms\n", "{v},{ms:.0f}")])
def test_two_whole_numbers_are_not_one_with_a_decimal_comma(read, header, row):
    np.testing.assert_array_equal(read(table(header, row, values=COUNTS)).samples, [COUNTS])


@pytest.mark.parametrize("mark", [",", ".", " ", "'"])
def test_grouped_thousands_are_not_decimals(read, mark):
    text = table(
        "t;ecg\n", lambda t, v: f"{t * 1e3:.0f};{v:,}".replace(",", mark), values=COUNTS * 2
    )
    np.testing.assert_array_equal(read(text).samples, [COUNTS * 2])


@pytest.mark.parametrize("marks", [",.", ".,", "\u202f,"])
def test_grouped_thousands_in_a_single_column_are_not_a_second_column(read, marks):
    values = np.round(WAVE * 1234.567, 3)
    text = table("", "{v:,.3f}", values=values).translate(str.maketrans(",.", marks))
    np.testing.assert_array_equal(read(text, rate=250).samples, [values])


@pytest.mark.parametrize("cut", ["6.0", "6.000,", "6.000,-", "6.000,0.1"])
def test_a_last_line_cut_short_is_left_out(read, cut):
    np.testing.assert_array_equal(read(PLAIN + cut).samples, [WAVE])


def test_a_first_line_cut_in_half_is_left_out(read):
    text = table("96,512\n", lambda t, v: f"{48200 + t * 1e3:.0f},{v}", values=COUNTS)
    np.testing.assert_array_equal(read(text).samples, [COUNTS])


@pytest.mark.parametrize("cell", ['""', "NaN", "n/a", "#N/A", "!", "inf", "1e999", "5\x7f1?", '"'])
@pytest.mark.parametrize("timed", [True, False])
def test_a_missing_value_keeps_its_place(read, cell, timed):
    lines = table("", "{t:.3f},{v}" if timed else "{v}").splitlines()
    lines[500] = f"2.000,{cell}" if timed else cell
    signal = read("\n".join(lines) + "\n", rate=250)
    np.testing.assert_array_equal(
        signal.samples[0], np.where(np.arange(COUNT) == 500, np.nan, WAVE)
    )


@pytest.mark.parametrize("header", ["", "ecg\n", "Mains,50 Hz\nHeart rate,72\nLow pass,150 Hz\n"])
def test_a_rate_is_never_guessed(read, header):
    with pytest.raises(InputError, match="--rate"):
        read(table(header, "{v}"))
    assert read(table(header, "{v}"), rate=130).rate_hz == 130


@pytest.mark.parametrize("row", ["{i},{v}", "1.77236E+18,{v}"])
def test_a_time_that_only_counts_or_stands_still_gives_no_rate(read, row):
    with pytest.raises(InputError, match="--rate"):
        read(table("time,ecg\n", row))


def test_a_stated_rate_that_the_times_contradict_is_left_to_the_user(read):
    text = "Sample rate: 500 Hz\n" + PLAIN
    with pytest.raises(InputError, match=r"500 Hz.*250 Hz.*--rate"):
        read(text)
    signal = read(text, rate=300)
    assert (signal.rate_hz, signal.samples.shape) == (300, (1, COUNT))


def test_several_anonymous_columns_are_named_in_the_error(read):
    text = table("time,left,right\n", "{t:.3f},{w},{v}")
    with pytest.raises(InputError, match=r"--channel.*0 \(left\), 1 \(right\)"):
        read(text)
    for channel in ("RIGHT", "1", 1):
        np.testing.assert_array_equal(read(text, channel=channel).samples, [WAVE])
    assert (
        read(text, modality="emg").channels
        == read(text, modality=None).channels
        == ("left", "right")
    )


@pytest.mark.parametrize("channel", ["pulse", 1, -1, "time"])
def test_an_unknown_channel_is_an_error_even_beside_a_single_one(read, channel):
    with pytest.raises(InputError, match=r"no channel.*0 \(ecg\)"):
        read(PLAIN, channel=channel)


@pytest.mark.parametrize(
    ("modality", "channels"),
    [("ecg", ("II",)), (None, ("II",)), ("eeg", ("Fp1", "O2")), ("emg", ("EMG arm",))],
)
def test_the_modality_chooses_among_named_channels(read, modality, channels):
    text = table("t,Fp1,O2,EMG arm,II,V5,Resp\n", "{t:.3f}" + ",{v}" * 6)
    assert read(text, modality=modality).channels == channels


def test_an_empty_ecg_column_is_not_replaced_by_its_neighbour(read):
    with pytest.raises(InputError, match="no samples"):
        read(table("time,ecg,other\n", "{t:.3f},,{v}"))


def test_opensignals_names_the_sensor_of_each_device_and_counts_lost_frames(read):
    devices = {
        "b": {"position": 1, "sensor": ["ECGBIT"], "column": ["nSeq", "DI", "A3"]},
        "a": {"sampling rate": 100, "sensor": ["EMG"], "column": ["nSeq", "I1", "A1"]},
    }
    rows = [f"{i % 16}\t0\t{-v}\t{i % 16}\t1\t{v}\t\n" for i, v in enumerate(WAVE)]
    del rows[30:35]
    text = f"# OpenSignals\n# {json.dumps(devices)}\n# EndOfHeader\n" + "".join(rows)
    signal = read(text, ".txt")
    assert signal.rate_hz == 100
    np.testing.assert_array_equal(
        signal.samples[0], np.where(np.arange(COUNT) // 5 == 6, np.nan, WAVE)
    )
    assert read(text, channel="A1").channels == ("EMG A1",)


def test_a_table_named_dat_needs_no_wfdb_header(tmp_path):
    (tmp_path / "log.dat").write_text(PLAIN)
    assert authcore.read(tmp_path / "log.dat").rate_hz == 250


@pytest.mark.parametrize(
    "content", ["time,ecg\n", "Dear all,\nno data today.\n", bytes(range(256))]
)
def test_a_file_without_a_table_is_refused(read, content):
    with pytest.raises(InputError, match=r"no table|not a text file"):
        read(content)


@pytest.mark.parametrize("count", [257, 5000])
def test_too_many_columns_are_refused(read, count):
    with pytest.raises(InputError, match="limit of 256"):
        read(table("", ",".join(["{v}"] * count), values=WAVE[:9]), rate=250)


def test_256_channels_beside_their_time_are_read(read):
    text = table("", "{t:.3f}" + ",{v}" * 256, values=WAVE[:200])
    assert read(text, modality="eeg").samples.shape == (256, 200)


def test_too_many_rows_are_refused(tmp_path):
    path = tmp_path / "long.csv"
    path.write_bytes(b"1\n" * 50_000_001)
    with pytest.raises(InputError, match="50 million"):
        authcore.read(path, rate=250)
    path.unlink()
