"""Choosing channels by name, for files and sensors alike."""

import pytest

from authcore import InputError, select_channels


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("I", "II"),
        ("Lead I", "Lead II"),
        ("lead_1", "lead_2"),
        ("leadI", "leadII"),
        ("ECG I (mV)", "ECG II (mV)"),
        ("ecg_i_uV", "ecg_ii_uV"),
        ("MLI", "MLII"),
        ("DI", "DII"),
        ("EKG Ableitung I", "EKG Ableitung II"),
        ("Shimmer_ECG_LA-RA_24BIT_CAL", "Shimmer_ECG_LL-RA_24BIT_CAL"),
    ],
)
def test_leads_are_found_however_a_device_spells_them(first, second):
    names = ["time", "III", second, "aVR", first]
    assert select_channels(names, needed=["I", "II"]) == [4, 2]


@pytest.mark.parametrize("name", ["PPG", "Pleth", "BVP", "ppg_green"])
def test_an_ecg_and_a_ppg_are_found_by_their_kind(name):
    assert select_channels([name, "V5", "Lead I"], needed=["ECG", "PPG"]) == [2, 0]


@pytest.mark.parametrize("choice", ["II,I", " ii , i ", ["II", "I"], "1,0", [1, 0], ("II", 0)])
def test_a_list_picks_in_its_own_order(choice):
    assert select_channels(["I", "II"], choice) == [1, 0]


def test_a_comma_in_brackets_is_part_of_a_name():
    assert select_channels(["a", "ECG (raw, mV)"], "ECG (raw, mV)") == [1]


def test_channels_without_names_are_taken_in_order_only_if_their_number_fits():
    assert select_channels(["ch0", "ch1"], needed=["I", "II"]) == [0, 1]
    with pytest.raises(InputError, match="no channel I or II;"):
        select_channels(["ch0", "ch1", "ch2"], needed=["I", "II"])


@pytest.mark.parametrize("names", [["I"], ["I", "III"], ["ECG I", "ECG I filtered"], ["I", "PPG"]])
def test_a_missing_channel_is_named(names):
    with pytest.raises(InputError, match="The sensor has no channel II;"):
        select_channels(names, needed=["I", "II"])


def test_one_channel_cannot_stand_for_two():
    with pytest.raises(InputError, match="for both I and 0"):
        select_channels(["I", "II"], "I,0")


def test_the_choice_must_have_as_many_channels_as_the_profile():
    with pytest.raises(InputError, match="needs the channels I, II, but --channel names 0"):
        select_channels(["a", "b"], "0", needed=["I", "II"])
