"""A visit to a door that has a new site's defaults."""

import pytest

from authcore import Engine, Refused, load_profile
from authcore.recognition.profile import Step
from authcore.sensing.touch import TouchSource
from authcore.tui.kiosk import pages
from support.devices import sensor
from support.kiosks import ENROLLMENT, GENUINE, IMPOSTOR, eventually
from support.sites import FAR, NEAR, score_at

BADGE, PIN, BOBS_BADGE = "412233", "8642", "4711"
BY_HAND_S = 0.3
MATCH = 1e-6


@pytest.fixture
def door(doorway):
    doorway.policy["factors"] = None
    doorway.bench.roster.set("ada", badge=BADGE, pin=PIN)
    doorway.bench.roster.add("bob", badge=BOBS_BADGE)
    return doorway


def asked(door, prompt):
    eventually(lambda: (view := door.kiosk.view()).stage == "pin" and view.prompt == prompt)


def test_badge_and_heartbeat_open_the_door_without_a_pin(door):
    with door.running():
        assert door.visit(BADGE).kind == "granted"
    assert door.opened_for == ["ada"]


@pytest.mark.parametrize(("pin", "opened"), [(PIN, ["ada"]), ("0000", [])])
def test_typed_name_needs_the_pin(door, pin, opened):
    with door.running():
        door.enter("ada")
        asked(door, pages.PIN_FIRST)
        door.visit(pin)
    assert door.opened_for == opened


def test_name_that_looks_like_a_badge_needs_the_pin_after_its_match(door):
    door.bench.roster.set("ada", name="1001")
    with door.running() as kiosk:
        door.enter("1001")
        asked(door, pages.PIN_AFTER)
        kiosk.cancel()
        door.enter("1001")
        asked(door, pages.PIN_AFTER)
        assert door.visit(PIN).kind == "granted"
    assert [each["code"] for each in door.attempts()] == ["pin_needed", "match"]


def test_lost_badge_opens_nothing_even_with_heartbeat_and_pin(door):
    door.bench.roster.lose_badge("ada")
    with door.running():
        door.enter(BADGE)
        asked(door, pages.PIN_AFTER)
        assert door.visit(PIN).kind == "denied"
    assert door.opened_for == []


@pytest.mark.parametrize(
    ("name", "typed", "fmr", "opens"),
    [
        ("ada", BADGE, NEAR, True),
        ("ada", BADGE, FAR, False),
        ("ada", "ada", NEAR, False),
        ("1001", "1001", NEAR, False),
    ],
)
def test_pin_makes_up_for_a_near_miss_only_with_the_badge(
    door, monkeypatch, name, typed, fmr, opens
):
    door.bench.roster.set("ada", name=name)
    score_at(monkeypatch, fmr)
    with door.running():
        door.enter(typed)
        door.reach("pin")
        door.visit(PIN)
    assert [each["code"] for each in door.sent] == ["step_up"] * opens


def test_hold_is_short_and_shows_neither_an_id_nor_its_pin(door, monkeypatch):
    until, held = TouchSource.until, {}
    monkeypatch.setattr(TouchSource, "until", lambda p, s: held.update({p: s}) or until(p, s))
    door.enroll("bob", IMPOSTOR)
    score_at(monkeypatch, NEAR)
    with door.running():
        for typed in (BADGE, BOBS_BADGE, "999999", "ada"):
            door.enter(typed)
            door.reach("pin")
            assert door.visit("0000").kind == "denied"
    *badges, name = held.values()
    assert len(set(badges)) == 1
    assert max(*badges, name) < 10


@pytest.mark.parametrize("swiped", [BOBS_BADGE, "0012345678"])
@pytest.mark.parametrize(("first", "failures"), [("ada", 0), (BADGE, 1)])
def test_swipe_at_a_pin_prompt_starts_the_new_visit(door, monkeypatch, first, failures, swiped):
    door.enroll("bob", IMPOSTOR)
    score_at(monkeypatch, NEAR)
    with door.running():
        door.enter(first)
        door.reach("pin")
        score_at(monkeypatch, MATCH)
        door.hands.play(GENUINE)
        door.enter(swiped)
        if swiped == BOBS_BADGE:
            assert door.reach("result").verdict.person == "bob"
        else:
            eventually(lambda: door.kiosk.view() and door.hands.opened == failures + 1)
    assert door.failures() == failures
    assert "wrong_pin" not in [each["code"] for each in door.attempts()]


@pytest.mark.parametrize("key_s", [0, BY_HAND_S])
@pytest.mark.parametrize("badge", ["7", "04a1b2c3", "001:11572", "DEADBEEF", "EMP_0042", "0x1F"])
def test_badge_of_any_shape_at_a_pin_prompt_starts_its_holders_visit(door, badge, key_s):
    door.enroll("bob")
    door.bench.roster.set("bob", badge=badge)
    with door.running():
        door.enter("ada")
        door.reach("pin")
        door.enter(badge, key_s)
        assert door.reach("result").verdict.person == "bob"
    assert door.failures() == 0


@pytest.mark.parametrize("key_s", [0, BY_HAND_S])
@pytest.mark.parametrize("pin", [BOBS_BADGE, "1234567890"])
def test_right_pin_is_never_taken_for_a_badge(door, pin, key_s):
    door.bench.roster.set("ada", pin=pin)
    with door.running():
        door.enter("ada")
        door.reach("pin")
        door.enter(pin, key_s)
        assert door.reach("result").verdict.person == "ada"


def test_guessing_a_long_pin_at_a_readers_speed_is_rate_limited(door):
    door.bench.roster.set("ada", pin="1234567890")
    door.policy["retries_per_5_min"] = 1
    door.hands.play(GENUINE, touching=(0, 0))
    with door.running():
        for pin in ("1234567891", "1234567890"):
            door.enter("ada")
            door.reach("pin")
            door.enter(pin)
            eventually(lambda: door.kiosk.view().verdict == pages.UNTOUCHED)
            assert door.kiosk._visit.typed == pin


@pytest.mark.parametrize("how", ["presses Enter", "waits"])
def test_person_without_a_pin_is_warned_of_the_lock(door, monkeypatch, how):
    door.enroll("bob", IMPOSTOR)
    score_at(monkeypatch, NEAR)
    with door.running() as kiosk:
        for _ in range(3):
            door.enter(BOBS_BADGE)
            asked(door, pages.PIN_AFTER)
            if how == "waits":
                door.now += 16
            else:
                kiosk.enter()
            verdict = door.reach("result").verdict
    assert verdict.next_step == "Relax your arms, and try again. You have 2 tries before a wait."


def test_person_who_swipes_again_at_each_pin_prompt_is_warned_of_the_lock(door, monkeypatch):
    score_at(monkeypatch, FAR)
    with door.running() as kiosk:
        for failures, prompt in enumerate([pages.PIN_AFTER] * 4 + [pages.PIN_LAST_TRY], 1):
            door.now += 3
            door.enter(BADGE)
            eventually(lambda failures=failures: kiosk.view() and door.failures() == failures)
            asked(door, prompt)
        kiosk.enter()
        assert "you can try again in" in door.reach("result").verdict.next_step


def test_reader_on_a_french_layout_is_reported_to_the_operator(door, caplog):
    with door.running():
        assert "badge reader" in door.visit("'è&&").headline
    (entry,) = door.attempts()
    assert (entry["code"], door.hands.opened) == ("keyboard_layout", 0)
    assert "French" in entry["reason"]
    assert "French" in caplog.text


def test_person_chooses_their_pin_when_they_enroll(door):
    door.hands.play(IMPOSTOR)
    with door.running():
        door.enter(door.invite("cy"))
        door.reach("consent")
        steps = [
            ("1", pages.PIN_CHOOSE),
            ("12", pages.PIN_TOO_SHORT),
            ("1357", pages.PIN_REPEAT),
            ("1358", pages.PIN_DIFFER),
        ]
        for line, prompt in [*steps, ("2468", pages.PIN_REPEAT)]:
            door.enter(line)
            asked(door, prompt)
        assert "type your ID" in door.visit("2468").next_step
    assert door.bench.roster.get("cy").person.pin.matches("2468")


def test_person_who_chooses_no_pin_is_told_that_they_need_one(door):
    door.hands.play(IMPOSTOR)
    with door.running():
        door.enter(door.invite("cy"))
        door.reach("consent")
        door.enter("1")
        asked(door, pages.PIN_CHOOSE)
        assert "Ask for a PIN" in door.visit("0").next_step


def test_code_for_another_day_cannot_change_the_pin(door):
    door.hands.play(ENROLLMENT)
    with door.running():
        assert door.visit(door.bench.engine.invite("ada", add=True)[0], "1").kind == "enrolled"
    assert door.bench.roster.get("ada").person.pin.matches(PIN)


def test_pin_is_not_stored_if_the_recording_fails(door):
    door.hands.play(IMPOSTOR, touching=(0, 0))
    with door.running():
        door.enter(door.invite("bob"))
        door.reach("consent")
        for line, prompt in (("1", pages.PIN_CHOOSE), ("2468", pages.PIN_REPEAT)):
            door.enter(line)
            asked(door, prompt)
        assert door.visit("2468") != pages.SPENT
    assert door.bench.roster.get("bob").person.pin is None


def test_step_that_refuses_the_signal_is_a_counted_denial(door):
    def liveness(signal):
        raise Refused("no pulse follows the beats")

    steps = (Step("liveness", "rejector", liveness), *door.bench.profile.steps)
    door.bench.profile = door.bench.engine_with(steps=steps).profile
    with door.running():
        verdict = door.visit(BADGE)
    assert (verdict.kind, door.failures(), door.opened_for) == ("denied", 1, [])
    assert [each["code"] for each in door.attempts()] == ["signal_refused"]


def test_person_enrolls_and_gets_in_on_two_leads(door):
    door.bench.profile = load_profile("ecg_two_lead")
    door.bench.engine = Engine(door.bench.context, door.bench.profile)
    door.policy["replay_guard"] = False
    door.sensor = sensor("simulated", name="bob", channel="I,II", seed=0, speed=200)
    with door.running():
        door.enter(door.invite("bob"))
        door.reach("consent")
        door.enter("1")
        asked(door, pages.PIN_CHOOSE)
        assert door.visit("0").kind == "enrolled"
        assert door.visit(BOBS_BADGE).kind == "granted"
    assert door.opened_for == ["bob"]
