from authcore.policy.person import MAX_NAME
from authcore.tui.kiosk.session import TypedLine


def typed(entry, text, start, gap):
    for number, character in enumerate(text):
        entry.add(character, start + number * gap)
    return start + len(text) * gap


def test_swipe_stands_alone_after_stray_keys():
    entry = TypedLine(8)
    typed(entry, "xy", 100, 0.3)
    assert entry.take(typed(entry, "00412233", 103, 0.01)).text == "00412233"


def test_pause_in_typing_by_hand_loses_nothing():
    entry = TypedLine(8)
    typed(entry, "1234-", 100, 0.3)
    assert entry.take(typed(entry, "56789012", 104, 0.2)).text == "1234-56789012"


def test_abandoned_typing_is_not_the_start_of_the_next_persons():
    entry = TypedLine(8)
    typed(entry, "ad", 100, 0.3)
    assert entry.take(typed(entry, "bob", 110, 0.3)).text == "bob"


def test_backspace_takes_one_character_and_none_from_an_empty_line():
    entry = TypedLine(8)
    entry.erase(100)
    entry.erase(typed(entry, "adam", 100, 0.3))
    assert entry.take(102).text == "ada"


def test_endless_line_is_bounded_yet_longer_than_any_name():
    entry = TypedLine(8)
    assert len(entry.take(typed(entry, "x" * 5000, 100, 0.001)).text) == MAX_NAME + 1
