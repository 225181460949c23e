import numpy as np
import pytest

from authcore import InputError
from support.recordings import WAVE, edf


def with_field(content, offset, text):
    return content[:offset] + text.ljust(8).encode() + content[offset + 8 :]


def discontinuous(*onsets, bdf=False):
    """Six records, of which the last ones start at `onsets`."""
    content = edf(bdf=bdf).replace(b"DF+C", b"DF+D")
    for old, new in reversed(list(enumerate(onsets, 6 - len(onsets)))):
        mark = f"+{new}\x14\x14".encode()
        content = content.replace(f"+{old}\x14\x14".encode().ljust(len(mark), b"\0"), mark)
    return content


@pytest.mark.parametrize(("suffix", "bdf"), [(".edf", False), (".BDF", True), (".edf", True)])
def test_the_ecg_is_read_at_its_own_rate(read, suffix, bdf):
    signal = read(edf([("Battery", 1), ("Resp", 25), ("EKG", 250)], bdf=bdf), suffix)
    assert (signal.rate_hz, signal.channels, signal.unit) == (250, ("EKG",), "mV")
    np.testing.assert_allclose(signal.samples, [3 * WAVE], atol=1e-6 if bdf else 2e-4)


def test_an_index_counts_the_files_signals(read):
    signal = read(edf([("Battery", 1), ("Resp", 25), ("EKG", 250)]), ".edf", channel=1)
    assert (signal.rate_hz, signal.channels) == (25, ("Resp",))


def test_an_eeg_is_read_whole_under_any_modality(read):
    content = edf([("Fp1.", 250), ("C3-A2", 250), ("Status", 250)])
    assert read(content, ".edf").channels == ("Fp1.", "C3-A2")


@pytest.mark.parametrize("bdf", [False, True])
def test_a_pause_between_records_is_a_gap(read, bdf):
    signal = read(discontinuous(6.5, 7.5, bdf=bdf), ".edf")
    np.testing.assert_allclose(signal.samples[0], np.insert(WAVE, 1000, [np.nan] * 625), atol=1e-4)


@pytest.mark.parametrize("bdf", [False, True])
def test_a_stretch_annotated_bad_is_a_gap(read, bdf):
    notes = [(1, 0.5, "BAD_contact"), (1.2, 0.8, "bad"), (3, 1, "Badge é"), (4, None, "BAD")]
    content = edf(bdf=bdf, notes=notes).replace("é".encode(), b"\xe9 ")
    missing = np.flatnonzero(np.isnan(read(content, ".edf").samples[0]))
    assert missing.tolist() == list(range(250, 500))


@pytest.mark.parametrize(("onset", "problem"), [(99999999, "jumps"), (1, "overlap")])
def test_impossible_record_times_are_refused(read, onset, problem):
    with pytest.raises(InputError, match=problem):
        read(discontinuous(onset), ".edf")


@pytest.mark.parametrize("length", [400, 768, 2000, -1])
def test_a_truncated_file_is_refused(read, length):
    with pytest.raises(InputError, match="cut short"):
        read(edf()[:length], ".edf")


@pytest.mark.parametrize("count", ["-1", "0"])
def test_a_file_that_its_recorder_never_closed_is_read_to_its_last_whole_record(read, count):
    assert read(with_field(edf(), 236, count), ".edf").seconds == 6
    assert read(with_field(edf(), 236, count)[:-9], ".edf").seconds == 5


@pytest.mark.parametrize(("offset", "text"), [(244, "1,000"), (236, "6" + "\0" * 7)])
def test_decimal_commas_and_zero_bytes_in_a_header_are_read(read, offset, text):
    signal = read(with_field(edf(), offset, text), ".edf")
    assert signal.rate_hz == 250
    np.testing.assert_allclose(signal.samples, [WAVE], atol=1e-4)


def test_an_edf_under_another_name_is_known_by_its_header(read):
    assert read(edf(), ".rec").seconds == 6


def test_a_header_that_claims_too_much_is_refused(read):
    with pytest.raises(InputError, match="50 million"):
        read(with_field(edf(), 236, "99999999"), ".edf")
    with pytest.raises(InputError, match="limit of 256"):
        read(edf()[:252] + b"9999" + edf()[256:], ".edf")
