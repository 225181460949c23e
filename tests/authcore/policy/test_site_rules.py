"""The store holds the policy and the time zone, and a device's file can only tighten it."""

import shlex
import time

import pytest

from authcore import Engine
from authcore.policy.policy import SiteRules, set_command

NEW = SiteRules.for_new_site("UTC")
UPGRADED = SiteRules(new_site=True)
LOOSER = {
    "fmr": 0.1,
    "factors": (),
    "replay_guard": False,
    "retries_per_5_min": 50,
    "identify_misses_per_5_min": 50,
    "doors_open_for": "any",
    "step_up_fmr": 0.1,
}
STRICTER = {
    "fmr": 0.0001,
    "factors": ("badge",),
    "retries_per_5_min": 5,
    "identify_misses_per_5_min": 5,
    "learn": False,
    "step_up_fmr": 0.01,
    "nist": True,
}


def fallback(policy):
    """Its rate at a kiosk with the badge, at a kiosk without, and for a program."""
    places = [("kiosk", True), ("kiosk", False), ("any", True)]
    return [policy.fallback_fmr(place, badge=badge) for place, badge in places]


@pytest.mark.parametrize("name", LOOSER)
def test_looser_setting_of_a_file_is_ignored(name):
    own = {name: LOOSER[name]}
    assert NEW.in_force(own) == NEW.in_force({})
    assert NEW.ignored(own) == own


@pytest.mark.parametrize("name", STRICTER)
def test_stricter_setting_of_a_file_applies(name):
    own = {name: STRICTER[name]}
    assert getattr(NEW.in_force(own), name) == STRICTER[name]
    assert NEW.ignored(own) == {}


def test_factors_of_store_and_file_add_up():
    rules = SiteRules({"factors": ["pin"]})
    assert rules.in_force({"factors": ("badge",)}).factors == ("badge", "pin")
    assert SiteRules({"factors": ["pin", "badge"]}).ignored({"factors": ("badge", "pin")}) == {}


def test_only_stored_empty_factors_let_a_heartbeat_alone_open_a_door():
    assert NEW.in_force({"factors": ()}).needs_badge_or_pin("live-kiosk")
    assert not NEW.in_force({}).needs_badge_or_pin("any")
    assert not SiteRules({"factors": []}).in_force({}).needs_badge_or_pin("live-kiosk")


def test_default_fallback_is_for_a_badge_at_a_new_sites_kiosk():
    assert fallback(NEW.in_force({})) == [0.05, 0, 0]
    assert fallback(UPGRADED.in_force({})) == [0, 0, 0]
    assert fallback(NEW.in_force({"factors": ("pin",)})) == [0, 0, 0]


def test_file_cannot_extend_the_fallback_to_programs():
    assert fallback(NEW.in_force({"step_up_fmr": 0.02})) == [0.02, 0, 0]


def test_stored_fallback_applies_everywhere():
    rules = SiteRules({"step_up_fmr": 0.02, "factors": ["pin"]})
    assert fallback(rules.in_force({})) == [0.02] * 3


def test_migration_adopts_only_looser_settings_that_the_store_did_not_give():
    own = {"fmr": 0.01, "replay_guard": False, "retries_per_5_min": 5, "step_up_fmr": 0.05}
    rules = SiteRules({"fmr": 0.002}, new_site=True)
    assert rules.to_adopt(own) == {"replay_guard": False, "step_up_fmr": 0.05}


def test_command_names_each_flag():
    command = set_command({"factors": (), "replay_guard": False, "step_up_fmr": 0.1})
    assert shlex.split(command)[3:] == [
        "--factors",
        "none",
        "--no-replay-guard",
        "--step-up-fmr",
        "0.1",
    ]


def test_ignored_setting_is_warned_of_and_is_a_problem_for_doctor(local, caplog):
    local.context.site.edit("policy", "fmr", 0.1)
    local.reopen()
    assert local.engine.policy.in_force().fmr == 0.001
    assert "authcore policy set --fmr 0.1" in caplog.text
    problems = [f.detail for f in local.engine.doctor.store() if f.status == "problem"]
    assert any("fmr = 0.1, which is ignored" in detail for detail in problems)


@pytest.mark.parametrize("left", ["", " \n"])
def test_emptied_site_file_counts_as_missing(local, left):
    local.enroll("a")
    local.context.site.path.write_text(left)
    assert local.visit("a").code == "no_site_file"
    with Engine.open(local.home) as restarted:
        assert restarted.verify("a", local.fresh("a")).code == "no_site_file"


def test_site_keeps_the_time_zone_of_the_machine_that_made_it(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Asia/Tokyo")
        time.tzset()
        Engine.create(tmp_path).close()
    time.tzset()
    with Engine.open(tmp_path) as engine:
        assert str(engine.zone) == "Asia/Tokyo"


@pytest.mark.parametrize(
    ("flags", "factors", "either"),
    [
        ("--unset factors", [], True),
        ("--factors none", [], False),
        ("--factors pin", ["pin"], False),
    ],
)
def test_factors_in_force_are_always_a_list(cli, flags, factors, either):
    cli("init")
    in_force = cli("policy", "set", *flags.split(), "--json").json["in_force"]
    assert (in_force["factors"], in_force["badge_or_pin"]) == (factors, either)
    assert ("badge or pin" in cli("policy", "show").out) == either
