import pytest

from authcore.policy.policy import SiteRules
from authcore.recognition import learning
from support.simulated import heartbeat
from support.sites import FAR, NEAR, live, score_at

DAY = 86400
PIN = "2468"


@pytest.fixture
def site(local):
    local.enroll("a")
    local.roster.set("a", badge="42", pin=PIN)
    return local


def touch(site, badge="42", pin=None):
    return site.engine.verify("a", sensor=live(site.fresh("a")), badge=badge, pin=pin)


def days(site):
    return [d["second_chance"] for d in site.roster.show("a")["modalities"]["ecg"]["learned"]]


def second_chance(site, monkeypatch):
    site.engine.policy.set(step_up_fmr=0.05)
    with monkeypatch.context() as patched:
        score_at(patched, NEAR)
        assert touch(site, pin=PIN).code == "step_up"


def test_live_accept_teaches_once_a_day_and_can_be_undone(bench):
    bench.enroll("a")
    bench.roster.set("a", badge="42")
    probe = heartbeat("a", 99, 4)
    bench.configure("policy", replay_guard=False)
    before = bench.engine.verify("a", probe).score
    assert touch(bench).accepted
    assert touch(bench).accepted
    assert len(days(bench)) == 1
    bench.time += DAY
    touch(bench)
    assert len(days(bench)) == 2
    assert [entry["action"] for entry in bench.entries(person="a")].count("learn") == 2
    assert "beats" in bench.roster.export("a")["modalities"]["ecg"]["learned"][0]["features"]
    assert bench.engine.verify("a", probe).score != pytest.approx(before)
    assert bench.roster.unlearn("a") == 2
    assert bench.engine.verify("a", probe).score == pytest.approx(before)


def test_only_a_live_verification_teaches(site):
    assert site.visit("a", badge="42").accepted
    for claims, source in (({"live": False}, "replay"), ({"simulated": True}, "simulated")):
        decision = site.engine.verify("a", sensor=live(site.fresh("a"), **claims), pin=PIN)
        assert (decision.accepted, decision.source) == (True, source)
    assert site.engine.identify(sensor=live(site.fresh("a")), pin=PIN).accepted
    site.time -= 2 * DAY
    assert touch(site).accepted
    assert days(site) == []


@pytest.mark.parametrize(
    ("badge", "pin", "count"), [(None, None, 0), ("42", None, 1), (None, PIN, 1)]
)
def test_only_an_attempt_with_the_badge_or_pin_teaches(site, badge, pin, count):
    assert touch(site, badge, pin).accepted
    assert len(days(site)) == count


def test_learned_days_are_bounded_and_never_evict_the_enrollment(site):
    for _ in range(learning.MAX_DAYS + 2):
        site.time += DAY
        touch(site)
    assert len(days(site)) == learning.MAX_DAYS
    assert site.roster.get("a").person.templates == {"ecg": 1}
    site.time += learning.MAX_AGE_S + DAY
    touch(site)
    assert len(days(site)) == 1
    site.engine.enroll("a", heartbeat("b"), replace=True)
    assert days(site) == []


def test_site_of_release_one_learns_only_once_that_is_set(site):
    with site.context.store.transaction("exclusive") as tx:
        tx.rules = SiteRules()
    touch(site)
    assert days(site) == []
    assert any("policy set --learn" in finding.detail for finding in site.engine.doctor.store())
    site.engine.policy.set(learn=True)
    touch(site)
    assert len(days(site)) == 1


@pytest.mark.parametrize(
    ("fmr", "pin", "code"),
    [
        (NEAR, PIN, "step_up"),
        (NEAR, None, "no_match"),
        (NEAR, "1111", "wrong_pin"),
        (FAR, PIN, "no_match"),
    ],
)
def test_second_chance_takes_a_near_miss_and_the_right_pin(site, monkeypatch, fmr, pin, code):
    site.engine.policy.set(step_up_fmr=0.05)
    score_at(monkeypatch, fmr)
    assert site.visit("a", pin=pin).code == code
    assert site.roster.get("a").lockout.failures == (code != "step_up")


def test_there_is_no_second_chance_unless_set_nor_for_a_search_or_a_replay(site, monkeypatch):
    score_at(monkeypatch, NEAR)
    assert site.visit("a", pin=PIN).code == "no_match"
    site.engine.policy.set(step_up_fmr=0.05)
    assert site.engine.identify(site.fresh("a"), pin=PIN).code == "no_match"
    probe = site.fresh("a")
    assert [site.engine.verify("a", probe, pin=PIN).code for _ in "12"] == ["step_up", "replayed"]


@pytest.mark.parametrize("change", [{"badge": "43"}, {"pin": "1357"}])
def test_new_badge_or_pin_discards_a_second_chance_and_what_followed(site, monkeypatch, change):
    touch(site)
    site.time += DAY
    second_chance(site, monkeypatch)
    site.time += DAY
    touch(site)
    assert days(site) == [False, True, False]
    site.roster.set("a", hours="00:00-24:00")
    assert len(days(site)) == 3
    site.roster.set("a", **change)
    assert days(site) == [False]


def test_confirmed_second_chance_outlasts_a_new_pin(site, monkeypatch):
    second_chance(site, monkeypatch)
    probe = heartbeat("stranger", 0, 4)
    before = site.engine.verify("a", probe).score
    assert site.roster.confirm_learned("a") == 1
    assert site.engine.verify("a", probe).score == pytest.approx(before)  # It keeps its weight.
    site.roster.set("a", pin="1357")
    assert days(site) == [False]


def test_doctor_tells_near_misses_from_far_ones(site, monkeypatch):
    score_at(monkeypatch, NEAR)
    for _ in range(3):
        site.visit("a")
    (finding,) = (each for each in site.engine.doctor.store() if each.check == "people")
    assert "near misses; add a day" in finding.detail
    shown = site.roster.show("a")
    enrolled = shown["modalities"]["ecg"]["templates"][0]["heart_rate_bpm"]
    assert shown["misses"][-1]["heart_rate_bpm"] == pytest.approx(enrolled, rel=0.2)
