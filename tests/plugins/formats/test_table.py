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
    "pandas' column numbers": table(",0,1\n", "{i},{t:.3f},{v}"),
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
    "a rate for each sensor": table("ACC sample rate: 50 Hz\nECG sample rate: 250 Hz\n", "{v}"),
    "a rate beside the mains": table("Sampling rate: 250, notch 50 Hz\nECG\n", "{v}"),
    "a rate in the header": table("index,ECG 250Hz\n", "{i},{v}"),
    "a number that is no rate": "sampling rate:eeg_250;mot_64, samples:1500\n" + PLAIN,
    "a spreadsheet's days": table("Time,ECG\n", lambda t, v: f"{46082.4 + t / 86400:.11f},{v}"),
    "ticks beside a time": table("Time,Time,ECG\nticks,ms,mV\n", "{us:.0f},{ms:.0f},{v}"),
    "a timer that overflows": table("us,v\n", lambda t, v: f"{round(t * 1e6 - 3e6) % 2**32},{v}"),
    "the clock's milliseconds": table("ms,v\n", lambda t, v: f"{round(t * 1e3) % 1000},{v}"),
    "a time for each sensor": table(
        "t (s),ACC,t (s),ECG\n", lambda t, v: f"{5 * t if t < 1 else ''},1,{t:.3f},{v}"
    ),
    "lead I after lead II": table("Time,II,I\n", "{t:.3f},{w},{v}"),
    "lead I by its electrodes": table("Time,ECG_LL-RA,ECG_LA-RA\n", "{t:.3f},{w},{v}"),
    "columns about the ECG": table("t,ECG sample,ECG gain,ECG\n", "{t:.3f},{i},6,{v}"),
    "inputs that are switched off": table("t,EXG 0,EXG 1,EXG 2\n", "{t:.3f},0.0,{v},0.0"),
    "row numbers without a name": table('"t" "ecg"\n', lambda t, v: f'"{t * 250 + 1:.0f}" {t} {v}'),
    "an event in a row of its own": table("t,ecg,note\n", "{t:.3f},{v},").replace(
        "\n1.000", "\n1.000,,blink\n1.000"
    ),
    "a remark like a header": PLAIN.replace("\n2.000", "\n\nMoved, going on\n2.000"),
    "a summary above": "Beat,RR\n1,800\n2,812\n3,790\n\n" + PLAIN,
    "a summary below": PLAIN + "\nBeat,RR\n1,800\n2,812\n3,790\n",
    "a summary below titles": "Door 2\n\n" + PLAIN + "\nBeat,RR\n1,800\n2,812\n3,790\n",
    "rows of several sensors": table("t,type,value\n", "{t:.3f},ACC,{w}\n{t:.3f},ECG,{v}"),
    "phases named for a signal": table(
        "phase,t,v\n", lambda t, v: f"{'ECG' if t < 3 else 'rest'},{t:.3f},{v}"
    ),
    "each line in one cell": table('"time,ecg"\n', '"{t:.3f},{v}"'),
    "commas beside empty cells": table("time,ecg;;\n", "{t:.3f},{v};;"),
    "semicolons beside empty cells": table("time;ecg,,\n", "{t:.3f};{v},,"),
    "decimal commas and spaced commas": commas(table("t, ecg\n", "{t:.3f}, {v:.3f}")),
    "a serial plotter's labels": table("", "time:{ms:.0f},ECG:{v}"),
    "keys and values": table("Starting...\n", "t={ms:.0f} ecg={v} lo=0"),
    "labels and units": table("", "Time: {ms:.0f} ms, Value: {v} mV"),
    "a label in a serial monitor": table("", clock("%H:%M:%S.%f -> ECG:{v}")),
    "a line for each label": table("fs = 250\n", ">ppg:{w}\n>ecg:{v}"),
    "json lines": table("", '{{"t": {t:.3f}, "ecg": {v}}}'),
    "python's dicts": table("", "{{'t': {t:.3f}, 'ecg': np.float64({v})}}"),
    "tuples": table("", "({t:.3f}, {v})"),
    "a board's noise at power-on": "\0\x01ets Jun 8 2016 00:22:57\nrst:0x1\n" + PLAIN,
    "a card's unwritten block": PLAIN + "\0" * 400,
}  # fmt: skip


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_samples(read, name):
    signal = read(LAYOUTS[name])
    assert signal.rate_hz == 250
    np.testing.assert_array_equal(signal.samples, [WAVE])


@pytest.mark.parametrize("row", ["{v},", "{v} ", "{v};", "[{v}]\n", "b'{v}\\r\\n'\n"])
def test_values_on_one_line_or_printed_by_python_are_one_channel(read, row):
    signal = read("".join(row.format(v=v) for v in WAVE) + "\n", rate=250)
    np.testing.assert_array_equal(signal.samples, [WAVE])


@pytest.mark.parametrize("value", ["1.024 Hz", "1,024", "1 024 Hz", "1,024 kHz", "1024,0 Hertz"])
def test_a_rate_may_group_its_thousands(read, value):
    assert read(table(f"Abtastrate;{value}\nEKG\n", "{v}")).rate_hz == 1024


def test_rows_stamped_as_their_packet_arrives_have_no_gaps(read):
    text = table(
        "t,ecg\n", lambda t, v: f"{1.7e9 + (t + 1e-9) // 0.04 * 0.04 + t % 0.04 / 400},{v}"
    )
    signal = read(text)
    assert signal.rate_hz == pytest.approx(250, rel=1e-3)
    np.testing.assert_array_equal(signal.samples, [WAVE])


def test_empty_cells_of_a_lone_column_are_a_gap(read):
    lines = table("", "{v}").splitlines()
    lines[500:600] = [""] * 100
    signal = read("\n".join(lines) + "\n\n\n\n\n", rate=250)
    assert np.flatnonzero(signal.samples[0] != WAVE).tolist() == list(range(500, 600))


def test_a_damaged_line_of_a_log_keeps_its_place(read):
    lines = table("", "ECG:{v}").splitlines()
    lines[500:502] = ["!", "BPM:71", "EC"]
    signal = read("\n".join(lines) + "\n", rate=250)
    assert np.flatnonzero(signal.samples[0] != WAVE).tolist() == [500, 501]


@pytest.mark.parametrize("row", ["{t:.3f},{v:.3f}", "{ms:.0f},{v:.3f}"])
def test_a_comma_with_two_meanings_is_refused(read, row):
    with pytest.raises(InputError, match="both between columns and as its decimal mark"):
        read(commas(table("time,ecg\n", row)))


def test_a_column_split_at_its_decimal_comma_is_not_read_by_its_fractions(read):
    text = table(
        "Messrate;250 Hertz\nAbleitung;Ableitung I\nEinheit;µV\n", "{v};196", values=COUNTS
    )
    np.testing.assert_allclose(read(text).samples, [COUNTS + 0.196])


def test_three_decimals_are_not_thousands_where_another_column_shows_the_mark(read):
    values = np.where(np.arange(COUNT) % 4, np.round(WAVE + 2.5, 3) // 0.01 / 100 + 0.001, 125)
    text = commas(table("t;ecg\n", "{t:.3f};{v:.6g}", values=values))
    np.testing.assert_allclose(read(text).samples, [values])


@pytest.mark.parametrize("header", ["time,pulse\n", "time,ecg\n"])
def test_the_time_is_never_taken_for_the_signal(read, header):
    with pytest.raises(InputError, match=r"--channel|no samples"):
        read(table(header, "{t:.3f},{v}" if "pulse" in header else "{t:.3f},"), rate=250)


def test_cyrillic_names_in_their_windows_encoding(read):
    text = table("Время (с);Дыхание;ЭКГ (мВ)\n", "{t:.3f};{w};{v}")
    assert read(text.encode("cp1251")).channels == ("ЭКГ",)


@pytest.mark.parametrize(
    ("start", "remedy"),
    [(b"%PDF-1.4\n", "as CSV"), (b"\x1f\x8b", "unpack")],
)
def test_a_document_or_archive_is_named_as_one(read, start, remedy):
    with pytest.raises(InputError, match=remedy):
        read(start + PLAIN.encode())


@pytest.mark.parametrize(
    "encoding", ["utf-32", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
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


@pytest.mark.parametrize(
    "header",
    [
        "",
        "ecg\n",
        "Mains,50 Hz\nHeart rate,72\nLow pass,150 Hz\n",
        "Sample rate: unknown, recorded 2026\n",
        "Sample rate,250\nSample rate,500\n",
    ],
)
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


@pytest.mark.parametrize("header", ["time,ecg,x\n", "time,value,temp\n", "time,value,x\n", ""])
@pytest.mark.parametrize("spelling", ["0x{:X}", "<{}>", "{} 590 0", "ERR"])
def test_a_signal_that_cannot_be_parsed_is_not_replaced_by_another_column(read, header, spelling):
    def row(t, v):
        return f"{t:.3f},{spelling.format(v)},{v / 7:.2f}"

    if spelling == "ERR" and not header.endswith(("ecg,x\n", "temp\n")):
        header = "time,signal,ppg\n"  # Without a name or a digit, it is only a remark.
    with pytest.raises(InputError, match=r"in its column (ecg|value|signal)|--channel with one"):
        read(table(header, row, values=COUNTS), rate=250)


@pytest.mark.parametrize(
    "row", ["{t:.3f}", "{ms:.0f},{i}", "17000{ms:05.0f},lost", "10:15:{t:06.3f},{i}"]
)
def test_a_clock_or_a_counter_alone_is_no_signal(read, row):
    with pytest.raises(InputError, match=r"no signal channel|does not say which"):
        read(table("", row), rate=250)


@pytest.mark.parametrize(
    "row", ["(u'{v} 590 0', {t:.3f}, {i})", "(0x{v:X}, {t:.3f}, {w})", "t={ms:.0f} x=0x{v:X} y={w}"]
)
def test_a_logged_value_that_is_no_number_is_an_error(read, row):
    with pytest.raises(InputError, match=r"no numbers|--channel with one"):
        read(table("", row, values=COUNTS), rate=250)


def test_accounting_brackets_are_minus_signs(read):
    text = table("", lambda t, v: f"({-v})" if v < 0 else f"{v}", values=WAVE - 0.5)
    np.testing.assert_allclose(read(text, rate=250).samples, [WAVE - 0.5])


def test_two_leads_keep_their_rows_together(read):
    lines = table("time,Lead II,ppg,Lead I\n", "{t:.3f},{w},0,{v}").splitlines()
    del lines[501:601]
    expected = np.where(np.arange(COUNT) // 100 == 5, np.nan, [WAVE, -WAVE])
    np.testing.assert_array_equal(read("\n".join(lines) + "\n", channel="I,II").samples, expected)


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


@pytest.mark.parametrize("count", [257, 300])
def test_too_many_named_columns_are_refused_though_they_are_flat(read, count):
    header = ",".join(f"x{number}" for number in range(count))
    with pytest.raises(InputError, match="limit of 256"):
        read(table(f"{header}\n", ",".join(["0.5"] * count)), rate=250)


def test_256_channels_beside_their_time_are_read(read):
    text = table("", "{t:.3f}" + ",{v}" * 256, values=WAVE[:200])
    assert read(text, modality="eeg").samples.shape == (256, 200)


def test_too_many_rows_are_refused(tmp_path):
    path = tmp_path / "long.csv"
    path.write_bytes(b"1\n" * 5_100_000)
    with pytest.raises(InputError, match="5 million rows"):
        authcore.read(path, rate=250)
    path.unlink()
