import numpy as np
import pytest

from authcore import Engine, InputError, Refused, SensorError
from authcore.access import references
from authcore.policy.lockout import LockoutState
from authcore.policy.schedule import Moment
from support.simulated import flat, heartbeat

HOUR = 3600


def cause(decision):
    return decision.outcome, decision.reason.partition(":")[0]


def fail(bench, times, **factors):
    probe = heartbeat("stranger", 0, 4)
    return [bench.engine.verify("a", probe, **factors).outcome for _ in range(times)]


def test_locks_double_up_to_fifteen_minutes_and_fifty_failures_disable():
    lockout, locks = LockoutState(), []
    for _ in range(45):
        lockout = lockout.charged(Moment(1000))
        locks.append(lockout.locked_until - 1000)
    assert locks[4::5] == [30, 60, 120, 240, 480, 900, 900, 900, 900]
    for _ in range(5):
        assert lockout.barred(2000, 20) is None
        lockout = lockout.charged(Moment(1000))
    assert lockout.barred(1e12, 20).code == "disabled"
    assert lockout.unlocked().barred(1000, 20) is None


def test_five_failures_lock_for_thirty_seconds(bench):
    bench.enroll("a", "b")
    assert fail(bench, 6) == ["reject"] * 5 + ["refused"]
    bench.time += 29
    locked = bench.visit("a")
    assert (cause(locked), locked.score) == (("refused", "locked"), None)
    assert bench.visit("b").accepted
    bench.time += 1
    assert bench.visit("a").accepted


def test_accept_resets_the_count_even_as_the_fifth_attempt(bench):
    bench.enroll("a")
    fail(bench, 4)
    assert bench.visit("a").accepted
    assert fail(bench, 5) == ["reject"] * 5


def test_operator_unlocks(bench):
    bench.enroll("a")
    fail(bench, 5)
    assert bench.roster.get("a").status == "locked"
    assert bench.roster.unlock("a").status == "active"
    assert bench.visit("a").accepted


@pytest.mark.parametrize("interruption", [KeyboardInterrupt, SensorError])
def test_attempt_is_charged_before_its_result_is_known(bench, interruption):
    def interrupt(_):
        raise interruption

    bench.enroll("a")
    with pytest.raises(interruption):
        bench.visit("a", on_look=interrupt)
    assert bench.roster.get("a").lockout.failures == 1


def test_setting_the_clock_back_frees_nobody(bench):
    bench.enroll("a", "b")
    bench.roster.set("b", expires="2031-03-02")
    bench.time -= 48 * HOUR
    assert cause(bench.visit("b")) == ("refused", "clock")
    fail(bench, 5)
    assert cause(bench.visit("a")) == ("refused", "locked")
    bench.time += 48 * HOUR
    assert cause(bench.visit("a")) == ("refused", "locked")


def test_retry_is_no_failure_but_is_rate_limited(bench):
    bench.configure("policy", retries_per_5_min=7)
    bench.enroll("a")
    assert [bench.engine.verify("a", flat()).outcome for _ in range(7)] == ["retry"] * 7
    assert bench.roster.get("a").lockout.failures == 0
    assert cause(bench.visit("a")) == ("refused", "rate-limited")
    bench.time += 300
    assert bench.visit("a").accepted


def test_identify_is_limited_for_each_device_and_accepts_buy_no_more_tries(bench, tmp_path):
    bench.configure("policy", identify_misses_per_5_min=2)
    bench.enroll("a")
    visitors = ["stranger", "a", "a", "stranger", "a"]
    outcomes = [bench.engine.identify(bench.fresh(name)).outcome for name in visitors]
    assert outcomes == ["reject", "accept", "accept", "reject", "refused"]
    with bench.other_device(tmp_path / "other") as other:
        assert Engine(other, bench.profile).identify(bench.fresh("a")).accepted


def test_identify_applies_the_policy_of_the_person_it_finds(bench):
    bench.enroll("a", "b")
    fail(bench, 5)
    bench.roster.set("b", disabled=True)
    assert cause(bench.engine.identify(bench.fresh("a"))) == ("refused", "locked")
    assert cause(bench.engine.identify(bench.fresh("b"))) == ("refused", "disabled")


def test_badge_and_pin_are_required_when_the_site_asks(bench):
    bench.configure("policy", factors=["badge", "pin"])
    bench.enroll("a")
    assert cause(bench.visit("a", badge="42", pin="2468")) == ("refused", "wrong badge")
    bench.roster.set("a", badge="0042", pin="2468")
    assert cause(bench.visit("a", pin="2468")) == ("refused", "badge needed")
    assert cause(bench.visit("a", badge="42")) == ("refused", "PIN needed")
    assert bench.visit("stranger", "a", badge="42", pin="2468").outcome == "reject"
    assert cause(bench.engine.identify(bench.fresh("a"), badge="42", pin="1111"))[1] == "wrong PIN"
    decision = bench.visit("a", badge="000042", pin="2468")
    assert (decision.accepted, decision.badge) == (True, "42")


def test_wrong_pin_counts_and_gets_no_comparison(bench):
    bench.enroll("a")
    bench.roster.set("a", pin="2468")
    assert [bench.visit("a", pin="1111").score for _ in range(5)] == [None] * 5
    assert cause(bench.visit("a", pin="2468")) == ("refused", "locked")


@pytest.mark.parametrize(
    ("details", "refusal"),
    [
        ({"disabled": True}, "disabled"),
        ({"expires": "2031-03-02"}, "expired"),
        ({"expires": "2031-03-03"}, None),
        ({"doors": "lab, store"}, "wrong door"),
        ({"doors": "lab, Main"}, None),
        ({"hours": "Mon-Fri 08:00-18:00"}, "outside hours"),
        ({"hours": "Mon 20:00-22:00"}, None),
    ],
)
def test_access_rules_apply_in_the_site_time_zone(local, details, refusal):
    local.configure("site", timezone="Asia/Seoul")  # It is Monday 21:00 there.
    local.enroll("a")
    local.roster.set("a", **details)
    assert cause(local.visit("a")) == (("refused", refusal) if refusal else ("accept", "match"))


@pytest.mark.parametrize("change", ["disable", "remove"])
def test_change_during_the_measurement_still_applies(bench, change):
    def meanwhile(_):
        bench.roster.remove("a") if change == "remove" else bench.roster.set("a", disabled=True)

    bench.enroll("a")
    assert bench.visit("a", on_look=meanwhile).outcome == "refused"


def test_exempt_person_passes_by_badge_and_pin_until_the_date(bench):
    bench.enroll("a")
    with pytest.raises(Refused, match="both a badge and a PIN"):
        bench.roster.set("a", exempt_until="2031-03-04")
    bench.roster.set("a", badge="42", pin="2468")
    with pytest.raises(InputError, match="has passed"):
        bench.roster.set("a", exempt_until="2031-03-01")
    bench.roster.set("a", exempt_until="2031-03-04")
    assert cause(bench.engine.verify("a", badge="42", pin="2468")) == ("accept", "exempt")
    assert bench.entries(outcome="accept")[0]["reason"].startswith("exempt")
    assert cause(bench.engine.verify("a", badge="42", pin="1111")) == ("refused", "wrong PIN")
    assert bench.engine.verify("a", flat(), pin="2468").outcome == "retry"
    bench.time += 36 * HOUR
    assert bench.engine.verify("a", flat(), badge="42", pin="2468").outcome == "retry"


def test_recording_that_enrolled_or_got_in_is_refused(bench):
    bench.enroll("a")
    used = heartbeat("a", 1)
    assert cause(bench.engine.verify("a", heartbeat("a"))) == ("refused", "replayed")
    assert bench.engine.verify("a", used).seconds < 10
    unconsumed = used.crop(10, 20)
    rescaled = used.replace(samples=used.samples * -300 + 512)
    assert cause(bench.engine.verify("a", unconsumed)) == ("refused", "replayed")
    assert cause(bench.engine.identify(rescaled)) == ("refused", "replayed")
    bench.configure("policy", replay_guard=False)
    assert bench.engine.verify("a", used).accepted


def test_replaced_enrollment_stays_in_the_replay_history(local):
    local.enroll("a")
    local.engine.enroll("a", heartbeat("a", 1), replace=True)
    assert cause(local.engine.verify("a", heartbeat("a"))) == ("refused", "replayed")


@pytest.mark.parametrize("seconds", [3.4, 8.0], ids=["all used", "a part used"])
def test_replay_history_holds_the_latest_probes(bench, monkeypatch, seconds):
    monkeypatch.setattr(references, "REPLAY_HISTORY", 3)
    bench.enroll("a")
    probes = [bench.fresh("a").crop(0, seconds) for _ in range(5)]
    assert all(bench.engine.verify("a", probe) for probe in probes)
    again = [bench.engine.verify("a", probe).code for probe in probes[:0:-1]]
    assert again == ["replayed", "replayed", "replayed", "match"]


@pytest.mark.parametrize(
    ("outcomes", "rising"),
    [("a" * 20 + "rarar", True), ("a" * 20 + "rr", False), ("ra" * 15, False), ("", False)],
)
def test_rising_rejections(outcomes, rising):
    assert LockoutState(outcomes=tuple(o == "a" for o in outcomes)).rejections_rising is rising


@pytest.mark.parametrize("decide", ["verify", "identify"])
@pytest.mark.parametrize("change", ["enrolment", "badge", "pin"])
def test_what_is_withdrawn_during_the_measurement_lets_nobody_in(bench, decide, change):
    def meanwhile(look):
        if look.score is None or look.score < look.threshold:
            return
        if change == "enrolment":
            bench.engine.enroll("a", heartbeat("b"), replace=True)
        else:
            bench.roster.set("a", **{change: "9999"})

    bench.enroll("a")
    bench.roster.set("a", badge="42", pin="2468")
    claim = ["a"] if decide == "verify" else []
    decision = getattr(bench.engine, decide)(
        *claim, bench.fresh("a"), badge="42", pin="2468", on_look=meanwhile
    )
    assert decision.outcome == "refused"


def test_wrong_pin_counts_against_the_person_that_identify_finds(bench):
    bench.enroll("a")
    bench.roster.set("a", pin="2468")
    causes = [cause(bench.engine.identify(bench.fresh("a"), pin="1111"))[1] for _ in range(6)]
    assert causes == ["wrong PIN"] * 5 + ["locked"]


def test_part_of_a_file_that_enrollment_did_not_use_is_a_replay_too(local):
    recording = heartbeat("a", 0, 30)
    local.engine.enroll("a", recording, seconds=15)
    assert cause(local.engine.verify("a", recording.crop(18, 30))) == ("refused", "replayed")


def test_recording_that_got_in_cannot_be_hidden_behind_someone_elses(local):
    local.enroll("a")
    used, padding = heartbeat("a", 1, 9), heartbeat("b", 1, 60)
    padded = used.replace(samples=np.hstack([used.samples, padding.samples]))
    assert local.engine.verify("a", padded).accepted
    assert cause(local.engine.verify("a", used)) == ("refused", "replayed")


def test_every_piece_of_a_long_recording_is_remembered(local, monkeypatch):
    monkeypatch.setattr(references, "_PIECE_S", 15)
    monkeypatch.setattr("authcore.access.enroll.LONGEST_S", 20)
    enrolled, used = heartbeat("a", 0, 45), heartbeat("a", 1, 45)
    assert local.engine.enroll("a", enrolled).seconds == 20
    assert local.engine.verify("a", used).accepted
    for recording in (enrolled, used):
        assert local.engine.verify("a", recording.crop(33, 45)).code == "replayed"
