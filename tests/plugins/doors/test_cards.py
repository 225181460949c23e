import pytest
from hypothesis import given
from hypothesis import strategies as st

from authcore_doors.panel import encode


def bits_of(card):
    return f"{int.from_bytes(card.data):0{8 * len(card.data)}b}"[: card.bits]


@pytest.mark.parametrize(
    ("badge", "facility"),
    [("18:4660", None), ("18-4660", 7), ("4660", 18), ("1184308", None), ("0X121234", None)],
)
def test_each_spelling_gives_the_same_26_bits(badge, facility):
    assert (
        bits_of(encode(badge, "wiegand26", facility)) == "1" + "00010010" + "0001001000110100" + "1"
    )


@pytest.mark.parametrize(
    ("card_format", "facility_bits", "number_bits", "parity_over"),
    [("wiegand26", 8, 16, 13), ("wiegand34", 16, 16, 17), ("wiegand37", 16, 19, 19)],
)
@given(facility=st.integers(0, 255), number=st.integers(0, 65535))
def test_wiegand_fields_and_parity(
    card_format, facility_bits, number_bits, parity_over, facility, number
):
    bits = bits_of(encode(f"{facility}:{number}", card_format))
    assert bits[1:-1] == f"{facility:0{facility_bits}b}{number:0{number_bits}b}"
    assert bits[:parity_over].count("1") % 2 == 0
    assert bits[-parity_over:].count("1") % 2 == 1


def test_a_raw_format_is_the_number_alone():
    card = encode("0x04A224B2C35E80", "raw56")
    assert (card.data.hex(), card.bits, card.wiegand) == ("04a224b2c35e80", 56, False)


@pytest.mark.parametrize(
    ("badge", "card_format", "facility"),
    [
        ("16777216", "wiegand26", None),
        ("65536", "wiegand26", 1),
        ("256:1", "wiegand26", None),
        ("1:1", "raw32", None),
        ("12AB", "raw32", None),
    ],
)
def test_a_badge_is_never_cut_to_fit(badge, card_format, facility):
    assert encode(badge, card_format, facility) is None
