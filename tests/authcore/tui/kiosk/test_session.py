import collections

import pytest

from authcore.policy.lockout import FAILURES_PER_LOCK
from authcore.sensing.touch import TouchSource
from authcore.tui.kiosk import pages
from authcore.tui.kiosk.session import MASK
from support.kiosks import ENROLLMENT, GENUINE, IMPOSTOR
from support.sites import FAR, NEAR, score_at

BADGE, PIN = "412233", "8642"


@pytest.fixture
def guarded(doorway):
    """A door that asks for badge and PIN."""
    doorway.policy["factors"] = ("badge", "pin")
    doorway.bench.roster.set("ada", badge=BADGE, pin=PIN)
    return doorway


def test_replay_opens_no_door_by_default(doorway):
    doorway.policy.clear()
    with doorway.running() as kiosk:
        verdict = doorway.visit("ada")
    assert (verdict.kind, doorway.opened_for) == ("granted", [])
    assert "no door opens" in verdict.next_step
    assert "no door opens" in kiosk.view().notice


def test_outputs_are_told_that_a_signal_is_simulated(doorway):
    doorway.hands.simulated = True
    with doorway.running():
        doorway.visit("ada")
    assert [decision["warnings"] for decision in doorway.sent] == [["The signal is simulated."]]


def test_every_wrong_claim_is_measured_as_long_and_answered_alike(guarded, monkeypatch):
    until, asked = TouchSource.until, collections.defaultdict(list)
    monkeypatch.setattr(TouchSource, "until", lambda p, s: asked[p].append(s) or until(p, s))
    guarded.enroll("bob", IMPOSTOR)
    guarded.bench.roster.set("bob", badge="7", pin=PIN, disabled=True)
    claims = {
        "unknown badge": ("999999", PIN, GENUINE),
        "name where a badge is needed": ("ada", PIN, GENUINE),
        "wrong PIN": (BADGE, "0000", GENUINE),
        "wrong person": (BADGE, PIN, IMPOSTOR),
        "wrong person with a disabled badge": ("7", PIN, GENUINE),
    }
    with guarded.running():
        for claim, (badge, pin, recording) in claims.items():
            guarded.hands.play(recording)
            guarded.enter(badge)
            guarded.reach("pin")
            assert guarded.visit(pin).next_step.startswith("The PIN or the reading"), claim
    first, *others = asked.values()
    assert others == [first] * (len(claims) - 1)
    assert (guarded.hands.opened, guarded.opened_for) == (len(claims), [])
    assert guarded.failures() == 2


def test_unknown_id_is_locked_out_like_a_known_one(doorway):
    doorway.hands.play(IMPOSTOR)
    told = {}
    with doorway.running():
        for name in ("ada", "nobody"):
            told[name] = [doorway.visit(name) for _ in range(FAILURES_PER_LOCK + 1)]
        assert told["ada"] == told["nobody"]
        assert told["ada"][-1].next_step == "Try again in 30 seconds."
        assert doorway.hands.opened == 2 * FAILURES_PER_LOCK
        doorway.hands.play(GENUINE)
        assert doorway.visit("ada").kind == "wait"
        doorway.bench.time += 31
        assert doorway.visit("ada").kind == "granted"


def test_badge_sent_twice_and_a_pin_typed_ahead_make_one_attempt(guarded):
    with guarded.running():
        assert guarded.visit(f"000{BADGE}", f"000{BADGE}", PIN).kind == "granted"
    assert (len(guarded.attempts()), guarded.opened_for) == (1, ["ada"])


def test_exemption_needs_the_right_pin_and_ends(doorway):
    roster = doorway.bench.roster
    roster.set("ada", badge=BADGE, pin=PIN, exempt_until="2031-03-04")
    doorway.hands.play(IMPOSTOR)
    with doorway.running():
        assert doorway.visit(BADGE, "0000").kind == "denied"
        assert doorway.visit(BADGE, PIN).kind == "granted"
        assert doorway.hands.opened == 0
        assert doorway.visit("ada").kind == "denied"
        doorway.bench.time += 3 * 86400
        doorway.enter(BADGE)
        doorway.reach("pin")
        assert doorway.visit(PIN).kind == "denied"
    assert doorway.attempts()[1]["reason"].startswith("exempt")
    assert doorway.opened_for == ["ada"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"disabled": True}, "turned off"),
        ({"expires": "2031-03-01"}, "has ended"),
        ({"doors": "lab"}, "another door"),
        ({"hours": "Sun 09:00-10:00"}, "at this time"),
    ],
)
def test_change_to_a_person_applies_at_once_and_is_told_to_them(doorway, change, words):
    with doorway.running():
        doorway.bench.roster.set("ada", **change)
        verdict = doorway.visit("ada")
    assert (verdict.kind, doorway.opened_for) == ("closed", [])
    assert words in verdict.headline


def test_removed_person_is_a_stranger_without_a_restart(doorway):
    with doorway.running():
        doorway.bench.roster.remove("ada")
        assert doorway.visit("ada").kind == "denied"


def test_next_badge_ends_the_visit_before_it(doorway):
    doorway.hands.play(GENUINE, speed=0.1, touching=(10, 20))
    with doorway.running():
        doorway.enter("ada")
        doorway.reach("touch")
        doorway.hands.play(GENUINE)
        assert doorway.visit("bob").kind == "denied"
    assert (doorway.opened_for, doorway.failures()) == ([], 0)


def test_next_person_is_measured_from_nothing(doorway):
    doorway.policy["replay_guard"] = False
    with doorway.running():
        assert doorway.visit("ada").kind == "granted"
        doorway.hands.play(GENUINE, touching=(0, 0))
        assert doorway.visit("ada") == pages.UNTOUCHED
        doorway.hands.play(IMPOSTOR)
        assert doorway.visit("ada").kind == "denied"
    assert doorway.opened_for == ["ada"]


def test_letting_go_after_a_comparison_counts_and_warns_of_the_lock(doorway, monkeypatch):
    score_at(monkeypatch, NEAR)
    doorway.hands.play(IMPOSTOR, touching=(0, 5))
    with doorway.running():
        told = [doorway.visit("ada") for _ in range(FAILURES_PER_LOCK)]
    assert {verdict.headline for verdict in told} == {pages.LEFT.headline}
    assert "counts as a failed try" in told[0].next_step
    assert "1 try before a wait" in told[3].next_step
    assert "try again in 30 seconds" in told[4].next_step
    assert doorway.failures() == FAILURES_PER_LOCK


def test_abandoned_pin_and_consent_return_to_idle(guarded):
    with guarded.running() as kiosk:
        for line, stage in ((BADGE, "pin"), (guarded.invite("bob"), "consent")):
            guarded.enter(line)
            guarded.reach(stage)
            kiosk.type("1")
            guarded.now += 61
            assert (kiosk.view().stage, kiosk.view().typed) == ("idle", "")
    assert guarded.attempts() == []


def test_digits_are_masked_and_a_name_is_not(doorway):
    with doorway.running() as kiosk:
        for line, shown in (("ada", "ada"), (BADGE, MASK * len(BADGE))):
            kiosk.cancel()
            for character in line:
                kiosk.type(character)
            assert kiosk.view().typed == shown


def test_code_outlasts_a_refusal_and_a_failure_but_works_only_once(doorway):
    code, doorway.policy["step_up_fmr"] = doorway.invite("bob"), 0
    with doorway.running():
        assert doorway.visit(code, "0") == pages.DECLINED
        assert doorway.hands.opened == 0
        doorway.hands.play(IMPOSTOR, touching=(0, 6))
        assert doorway.visit(code, "1").kind == "retry"
        assert doorway.bench.engine.people() == ["ada"]
        doorway.hands.play(ENROLLMENT)
        assert doorway.visit(code.replace("-", ""), "1").kind == "enrolled"
        assert doorway.visit(code).kind == "denied"
    assert doorway.bench.roster.get("bob").person.consent.note == "given at the kiosk"
    assert doorway.opened_for == []


def test_code_that_runs_out_at_the_consent_screen_enrolls_nobody(doorway):
    with doorway.running():
        doorway.enter(doorway.invite("bob"))
        doorway.reach("consent")
        doorway.bench.time += 16 * 60
        assert doorway.visit("1") == pages.SPENT
    assert doorway.bench.engine.people() == ["ada"]


@pytest.mark.parametrize(
    ("typed", "fmr", "pin", "opens"),
    [
        ("ada", NEAR, PIN, True),
        ("ada", NEAR, "0000", False),
        ("ada", FAR, PIN, False),
        ("nobody", NEAR, PIN, False),
        ("nobody", 1e-6, PIN, False),
    ],
)
def test_pin_is_asked_for_after_every_miss_and_helps_only_a_near_one(
    doorway, monkeypatch, typed, fmr, pin, opens
):
    doorway.bench.roster.set("ada", pin=PIN)
    doorway.policy["step_up_fmr"] = 0.05
    score_at(monkeypatch, fmr)
    with doorway.running():
        doorway.enter(typed)
        assert doorway.reach("pin").prompt == pages.PIN_AFTER
        verdict = doorway.visit(pin)
    assert verdict.kind == "granted" if opens else verdict.kind == "denied"
    assert [decision["code"] for decision in doorway.sent] == ["step_up"] * opens
    assert (len(doorway.attempts()), doorway.failures()) == (1, int(typed == "ada" and not opens))


def test_second_chance_that_is_left_is_a_rejection_in_the_audit(doorway):
    doorway.policy["step_up_fmr"] = 0.05
    doorway.hands.play(IMPOSTOR)
    with doorway.running() as kiosk:
        doorway.enter("ada")
        doorway.reach("pin")
        kiosk.cancel()
    assert [(each["code"], each["via"]) for each in doorway.attempts()] == [("no_match", "kiosk")]


@pytest.mark.parametrize("fmr", [1e-6, NEAR, FAR])
def test_neither_the_id_nor_the_pin_changes_when_measuring_stops(guarded, monkeypatch, fmr):
    until, asked = TouchSource.until, collections.defaultdict(list)
    monkeypatch.setattr(TouchSource, "until", lambda p, s: asked[p].append(s) or until(p, s))
    score_at(monkeypatch, fmr)
    with guarded.running():
        for badge, pin in ((BADGE, PIN), (BADGE, "0000"), ("999999", PIN)):
            guarded.enter(badge)
            guarded.reach("pin")
            guarded.visit(pin)
    looks = list(guarded.bench.profile.looks_s)
    assert list(asked.values()) == [looks if fmr == NEAR else looks[:1]] * 3
