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
    content = edf(bdf=bdf, notes=notes)
    missing = np.flatnonzero(np.isnan(read(content, ".edf").samples[0]))
    assert missing.tolist() == list(range(250, 500))


def test_an_impossible_record_time_is_refused(read):
    with pytest.raises(InputError, match="jump ahead"):
        read(discontinuous(99999999), ".edf")


def test_records_that_overlap_are_refused(read):
    with pytest.raises(InputError, match="overlap"):
        read(discontinuous(1), ".edf")


def test_channels_that_are_asked_for_get_the_rate_of_the_fastest(read):
    signal = read(edf([("Pleth", 50), ("ECG", 250)]), ".edf", channel="ECG,PPG")
    assert (signal.rate_hz, signal.channels) == (250, ("ECG", "Pleth"))
    np.testing.assert_allclose(signal.samples[1, ::5], WAVE[:300], atol=1e-4)


def test_annotations_in_another_encoding_cost_no_samples(read):
    content = edf(notes=[(3, 1, "é")]).replace("é".encode(), b"\xe9 ")
    np.testing.assert_allclose(read(content, ".edf").samples, [WAVE], atol=1e-4)


@pytest.mark.parametrize("bdf", [False, True])
def test_the_whole_records_of_a_truncated_file_are_read(read, bdf):
    signal = read(edf(bdf=bdf)[:-1], ".edf")
    np.testing.assert_allclose(signal.samples, [WAVE[:1250]], atol=1e-4)
    assert "cut short" in signal.warnings[0]


def test_more_records_than_claimed_are_read(read):
    signal = read(with_field(edf(), 236, "2"), ".edf")
    assert signal.seconds == 6
    assert "claims 2 data records" in signal.warnings[0]


# The version, patient, date, time, and the other channel's ranges.
@pytest.mark.parametrize("offset", [0, 8, 168, 176, 568, 592, 616, 640])
@pytest.mark.parametrize("text", ["", "n/a", "1"])
def test_a_field_that_does_not_matter_may_be_wrong(read, offset, text):
    signal = read(with_field(edf([("Resp", 25), ("ECG", 250)]), offset, text), ".edf")
    assert signal.rate_hz == 250
    np.testing.assert_allclose(signal.samples, [2 * WAVE], atol=1e-4)


def test_a_channel_without_a_range_is_read_unscaled(read):
    signal = read(with_field(edf(), 256 + 2 * 104, ""), ".edf")
    assert np.corrcoef(signal.samples[0], WAVE)[0, 1] > 0.9999
    assert signal.unit == ""


@pytest.mark.parametrize("length", [400, 768, 1000])
def test_a_file_without_one_whole_record_is_refused(read, length):
    with pytest.raises(InputError, match="cut short"):
        read(edf()[:length], ".edf")


@pytest.mark.parametrize("count", ["-1", "0"])
def test_a_file_that_its_recorder_never_closed_is_read_to_its_last_whole_record(read, count):
    assert read(with_field(edf(), 236, count), ".edf").seconds == 6
    assert read(with_field(edf(), 236, count)[:-9], ".edf").seconds == 5


def test_an_edf_under_another_name_is_known_by_its_header(read):
    assert read(edf(), ".rec").seconds == 6


def test_a_header_that_claims_too_much_is_refused(read):
    with pytest.raises(InputError, match="limit of 256"):
        read(edf()[:252] + b"9999" + edf()[256:], ".edf")


@pytest.mark.parametrize(("offset", "text"), [(184, "1"), (236, "n/a"), (244, "1,000")])
def test_a_header_that_does_not_place_the_samples_is_refused(read, offset, text):
    with pytest.raises(InputError, match="not a readable EDF file"):
        read(with_field(edf(), offset, text), ".edf")
