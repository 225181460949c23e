import pytest

from authcore import PluginError, Refused
from authcore.engine import Claim
from authcore.recognition.profile import Step
from support.simulated import heartbeat
from support.sites import NEAR, score_at

BADGE, PIN = "42", "2468"


@pytest.fixture
def site(local):
    local.engine.enroll("a", heartbeat("a"), pin=PIN)
    local.roster.set("a", badge=BADGE)
    return local


def test_heartbeat_alone_is_enough_where_no_door_can_open(site):
    for decision in (site.visit("a"), site.engine.identify(site.fresh("a"))):
        assert (decision.accepted, decision.opened) == (True, False)


@pytest.mark.parametrize("claim", [["a"], []])
def test_program_that_can_open_a_door_needs_the_badge_or_pin(site, claim):
    site.engine.policy.set(doors_open_for="any")
    decide = site.engine.verify if claim else site.engine.identify
    alone = decide(*claim, site.fresh("a"))
    assert (alone.code, alone.score, alone.opened) == ("pin_needed", None, False)
    assert decide(*claim, site.fresh("a"), badge=BADGE).opened
    assert decide(*claim, site.fresh("a"), pin=PIN).opened
    assert decide(*claim, site.fresh("a"), pin="0000").code == "wrong_pin"
    site.roster.lose_badge("a")
    assert decide(*claim, site.fresh("a"), badge=BADGE).code == "lost_badge"
    site.engine.policy.set(factors=[])
    assert decide(*claim, site.fresh("a")).opened


def test_factor_that_is_asked_for_during_the_measurement_applies(site):
    def meanwhile(_):
        site.engine.policy.set(factors=["badge"])

    assert site.visit("a", on_look=meanwhile).code == "badge_needed"


def test_fallback_that_an_operator_set_needs_no_badge(site, monkeypatch):
    site.engine.policy.set(doors_open_for="any", step_up_fmr=0.05)
    score_at(monkeypatch, NEAR)
    assert site.visit("a", pin=PIN).code == "step_up"


def test_program_has_no_fallback_by_default(site, monkeypatch):
    score_at(monkeypatch, NEAR)
    assert site.visit("a", badge=BADGE, pin=PIN).code == "no_match"


@pytest.fixture
def suspicious(site):
    def liveness(signal):
        raise Refused("no pulse follows the beats")

    return site.engine_with(steps=(Step("liveness", "rejector", liveness), *site.profile.steps))


def test_step_that_fails_during_an_enrolment_is_audited(site):
    broken = site.engine_with(steps=(Step("broken", "rejector", lambda _: 1 / 0),))
    with pytest.raises(PluginError):
        broken.enroll("a", site.fresh("a"), replace=True)
    last = site.entries()[-1]
    assert (last["action"], last["outcome"], last["person"]) == ("enroll", "error", "a")


@pytest.mark.parametrize("discreet", [False, True])
def test_step_that_refuses_makes_a_decision_that_counts_as_a_failure(site, suspicious, discreet):
    decision = suspicious.decide(Claim("a", discreet=discreet), site.fresh("a"))
    assert (decision.outcome, decision.code) == ("refused", "signal_refused")
    assert "no pulse" in decision.reason
    assert site.entries()[-1]["code"] == "signal_refused"
    assert site.roster.get("a").lockout.failures == 1


def test_step_that_refuses_a_search_counts_against_the_device(site, suspicious):
    site.engine.policy.set(identify_misses_per_5_min=1)
    codes = [suspicious.identify(site.fresh("a")).code for _ in range(2)]
    assert codes == ["signal_refused", "rate_limited"]


def test_step_that_refuses_an_enrollment_is_audited(site, suspicious):
    with pytest.raises(Refused, match="no pulse"):
        suspicious.enroll("b", heartbeat("b"))
    assert (site.entries()[-1]["outcome"], site.engine.people()) == ("refused", ["a"])
