from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from authcore import InputError
from authcore.policy.person import PinHash, keyboard_layout_problem, normalize_badge, normalize_name
from authcore.policy.schedule import parse_hours, parse_time, within_hours


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("Jose\u0301", "Jos\u00e9"),
        (" a  b ", "a b"),
        ("a\u00a0b\u3000c", "a b c"),
        ("김민수", "김민수"),
        ("[/bold]", "[/bold]"),
        ("e\u0301" * 128, "é" * 128),
    ],
)
def test_names_have_one_spelling(typed, name):
    assert normalize_name(typed) == name


@pytest.mark.parametrize(
    "typed", ["", "  ", "x" * 129, "a\x1b[2J", "a\nb", "a\u202eb", "a\udcff", "\u200d"]
)
def test_unfit_names_are_refused(typed):
    with pytest.raises(InputError) as error:
        normalize_name(typed)
    assert str(error.value).isprintable()


def test_badge_ignores_padding_but_not_a_spreadsheets_rounding():
    assert [normalize_badge(b) for b in ("00120", "000", " 0a1f ")] == ["120", "0", "A1F"]
    assert [normalize_badge(b) for b in ("120.0", "１２０", "de:ad")] == ["120", "120", "DE:AD"]
    for unfit in ("1.23E+09", "1.000", "NaN", "none", "-"):
        with pytest.raises(InputError, match="in full"):
            normalize_badge(unfit)


@pytest.mark.parametrize(
    ("canonical", "spellings"),
    [
        ("1:11572", ["001:11572", "1:011572", "001-11572", "1:0x2d34"]),
        ("0:5", ["000:00005"]),
        ("16", ["0x10", "0X000010", "016"]),
        ("4A20B1C", ["04a20b1c", "0004A20B1C"]),
        ("B-0042", ["b-0042"]),
    ],
)
def test_spellings_of_one_card_have_one_form(canonical, spellings):
    assert {normalize_badge(each) for each in [canonical, *spellings]} == {canonical}


@pytest.mark.parametrize(
    ("typed", "layout"),
    [("'è&&", "French"), ("ààà'È&&", "French"), ("&é§!", "Belgian"), ("čý++", "Czech")],
)
def test_reader_on_another_keyboard_layout_is_named(typed, layout):
    with pytest.raises(InputError, match=f"{layout}.* keyboard layout"):
        normalize_badge(typed)


@pytest.mark.parametrize("typed", ["4711", "909090", "Bébé", "Éé", "---", "D'Arcy", "Čížek"])
def test_names_and_numbers_are_not_blamed_on_the_keyboard(typed):
    assert keyboard_layout_problem(typed) is None


def test_pin_is_salted():
    first, second = PinHash.of("0123"), PinHash.of("0123")
    assert first.digest != second.digest
    assert (first.matches("0123"), first.matches("123")) == (True, False)


@pytest.mark.parametrize(
    ("hours", "inside", "outside"),
    [
        (
            "Mon-Fri 08:00-18:00",
            ["Mon 08:00", "Fri 17:59"],
            ["Mon 07:59", "Fri 18:00", "Sat 12:00"],
        ),
        ("sun 22:00–6:00", ["Sun 23:00", "Mon 05:59"], ["Sun 05:00", "Mon 22:00"]),
        ("Sat-Mon, Wednesday 00:00-24:00", ["Sun 23:59", "Wed 00:00"], ["Tue 00:00"]),
        (
            "Tue 8:00-12:00, 13:00-17:00; Thu 9:00-10:00",
            ["Tue 13:00", "Thu 09:30"],
            ["Tue 12:30", "Wed 14:00"],
        ),
        ("09:00-10:00", ["Sun 09:00"], ["Sun 10:00"]),
    ],
)
def test_weekly_hours(hours, inside, outside):
    def included(text):
        day = "MonTueWedThuFriSatSun".index(text[:3]) // 3
        return within_hours(hours, datetime.fromisoformat(f"2031-03-0{3 + day} {text[4:]}"))

    assert all(map(included, inside))
    assert not any(map(included, outside))


@pytest.mark.parametrize(
    "hours",
    [
        "Mon",
        "Mon 8-18",
        "Moon 08:00-09:00",
        "T 08:00-09:00",
        "25:00-26:00",
        "08:00-08:00",
        "08:61-09:00",
    ],
)
def test_unclear_hours_are_refused(hours):
    with pytest.raises(InputError, match="Mon-Fri"):
        parse_hours(hours)


def test_date_lasts_to_its_end_in_the_site_zone_across_a_clock_change():
    end = parse_time("2031-03-30", ZoneInfo("Europe/Oslo"), end_of_day=True)
    assert end == datetime(2031, 3, 30, 21, 59, 59, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("text", ["2031/02/01", "1.2.2031", "01-Feb-2031", "February 1, 2031"])
def test_date_that_can_mean_only_one_day_is_read(text):
    assert parse_time(text, UTC) == datetime(2031, 2, 1, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("text", ["01/02/2031", "1.2.31", "2031-02-30", "soon", "20310101"])
def test_ambiguous_date_is_never_guessed(text):
    with pytest.raises(InputError, match="YYYY-MM-DD"):
        parse_time(text, UTC)
