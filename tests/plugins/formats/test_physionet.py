import shlex
import sys
import warnings

import numpy as np
import pytest
from packaging.requirements import Requirement

import authcore
from authcore import InputError
from support.recordings import COUNTS

SIGNALS = "r.dat 16 200/mV 12 0 0 0 0 ECG I\nr.dat 16 200/mV 12 0 0 0 0 ECG I filtered\n"


@pytest.fixture
def record(tmp_path):
    (tmp_path / "r.dat").write_bytes(np.stack([COUNTS, -COUNTS], axis=1).astype("<i2").tobytes())

    def write(first_line="r 2 250 1500", signals=SIGNALS):
        (tmp_path / "r.hea").write_text(f"{first_line}\n{signals}")
        return tmp_path / "r.hea"

    return write


@pytest.mark.parametrize("suffix", [".hea", ".dat", ""])
def test_the_first_lead_is_read_in_physical_units(record, suffix):
    signal = authcore.read(record().with_suffix(suffix))
    assert (signal.rate_hz, signal.channels, signal.unit) == (250, ("ECG I",), "mV")
    np.testing.assert_allclose(signal.samples, [COUNTS / 200])
    np.testing.assert_allclose(authcore.read(record(), channel=1).samples, [-COUNTS / 200])


def test_the_formats_invalid_sample_is_a_gap(record):
    path = record()
    with path.with_suffix(".dat").open("r+b") as file:
        file.write(b"\x00\x80")
    assert np.flatnonzero(np.isnan(authcore.read(path).samples[0])).tolist() == [0]


def test_a_header_without_a_rate_is_not_taken_for_250_hz(record):
    with pytest.raises(InputError, match="--rate"):
        authcore.read(record("r 2"))
    assert authcore.read(record("r 2"), rate=500).seconds == 3


@pytest.mark.parametrize(
    ("first_line", "signals", "problem"),
    [
        ("r 3 250 1000", SIGNALS, "damaged"),
        ("r 2 -250 1500", SIGNALS, "sampling rate"),
        ("r 2 250 1500", SIGNALS.replace("r.dat", "/etc/hostname"), "beside the header"),
        ("r 2 250 99999999999", SIGNALS, "50 million"),
        ("r 2 250 1500", SIGNALS.replace(" 16 ", " 16x99999 "), "50 million"),
        ("r 2 250 1500", SIGNALS.replace(" 16 ", " 16:9999999999 "), "50 million"),
        ("r 300 250 1", SIGNALS * 150, "limit of 256"),
        ("r 2 250 1500", SIGNALS.replace("r.dat", "gone.dat"), "needs the signal file gone.dat"),
        ("r 2 250 1500", SIGNALS.replace(" 16 ", " 516 "), "FLAC"),
        ("r/2 2 250 1500", "a 750\nb 750\n", "several segments"),
    ],
    ids=lambda value: value[:24],
)
def test_a_wrong_header_is_refused_with_its_cause(record, first_line, signals, problem):
    with pytest.raises(InputError, match=problem):
        authcore.read(record(first_line, signals))


def test_a_huge_signal_file_behind_a_small_header_is_refused(record):
    path = record()
    with path.with_suffix(".dat").open("r+b") as file:
        file.truncate(257 * 2**20)
    with pytest.raises(InputError, match="50 million"):
        authcore.read(path)


def test_a_signal_file_without_its_header_says_so(record, tmp_path):
    with pytest.raises(InputError, match=r"no WFDB header r\.hea"):
        authcore.read(tmp_path / "r.dat")


def test_without_the_library_the_error_names_the_extra(record, monkeypatch):
    monkeypatch.setitem(sys.modules, "wfdb", None)
    with pytest.raises(InputError, match="wfdb extra") as error:
        authcore.read(record())
    *installer, library = shlex.split(str(error.value).partition("with: ")[2])
    assert installer == [sys.executable, "-m", "pip", "install"]
    assert Requirement(library) == Requirement("wfdb>=4.3.1,<8")


@pytest.mark.parametrize(
    ("first_line", "signals"),
    [
        ("r.dat 2 250 1500 01-Jan-2020 10:00:00", SIGNALS),
        ("my record (2) 2 250 1500 25:61:00 31/02/2020", SIGNALS),
        ("export/r 2 250 1500", SIGNALS.replace("r.dat", "export/r.dat")),
        ("r 2 250.0 0", SIGNALS.replace("r.dat", "C:\\My data\\r.dat")),
        ("r 2 250 1500", SIGNALS.replace("200/mV", "200.0(0.0)/µV") + "Age: 25\n"),
    ],
    ids=range(5),
)
def test_a_field_that_does_not_matter_may_be_wrong(record, first_line, signals):
    signal = authcore.read(record(first_line, signals))
    assert (signal.rate_hz, signal.channels, signal.warnings) == (250, ("ECG I",), ())
    np.testing.assert_allclose(signal.samples, [COUNTS / 200])


def test_the_whole_frames_of_a_truncated_file_are_read(record):
    path = record()
    with path.with_suffix(".dat").open("r+b") as file:
        file.truncate(4003)
    signal = authcore.read(path)
    np.testing.assert_allclose(signal.samples, [COUNTS[:1000] / 200])
    assert "cut short" in signal.warnings[0]


@pytest.mark.parametrize("name", ["ecgid/Person_10/rec_1", "mitdb/100", "cinc2017/A00/A00001"])
def test_published_records_read_as_wfdb_reads_them(data, name):
    import wfdb

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        expected = wfdb.rdrecord(str(data / name))
    signal = authcore.read(data / name, channel=expected.n_sig - 1)
    np.testing.assert_array_equal(signal.samples[0], expected.p_signal[:, -1])
    assert (signal.channels, signal.warnings) == ((expected.sig_name[-1],), ())
