"""Slips of a clock, a file or a disk. None may end in an accept."""

import dataclasses

import pytest

from authcore import Engine, InputError, Refused, Retry
from authcore.engine import Claim
from authcore.policy.lockout import LockoutState
from authcore.policy.schedule import Moment
from authcore.policy.settings import Site
from support.simulated import heartbeat
from support.sites import flipped, live

HOUR, DAY = 3600, 86400


def second_door(bench, folder, **changes):
    context = bench.other_device(folder)
    context.site = dataclasses.replace(context.site, **changes)
    return Engine(context, bench.profile)


def said(engine, check):
    return [(f.status, f.detail) for f in engine.doctor.store() if f.check == check]


def fail(bench, times):
    return [bench.engine.verify("a", heartbeat("b", 0, 4)).code for _ in range(times)]


@pytest.mark.parametrize("rule", [{"hours": "Mon-Fri 08:00-18:00"}, {"expires": "2040-01-01"}])
def test_clock_behind_the_audit_refuses_only_those_whom_time_concerns(bench, tmp_path, rule):
    bench.enroll("a", "b")
    bench.roster.set("a", **rule)
    bench.time -= 33 * HOUR  # Sunday, 03:00.
    assert (bench.visit("a").code, bench.visit("b").code) == ("clock", "match")
    assert bench.engine.identify(bench.fresh("a")).code == "clock"
    with second_door(bench, tmp_path / "new") as new:
        assert new.verify("a", bench.fresh("a")).code == "clock"
    assert said(bench.engine, "clock")[0][0] == "problem"
    bench.time += 33 * HOUR
    assert bench.visit("a").accepted


def test_clock_set_back_revives_no_exemption_and_no_code(local):
    local.enroll("a")
    local.roster.set("a", badge="42", pin="2468", exempt_until="2031-03-03")
    code, _ = local.engine.invite("b")
    local.time += 2 * DAY
    local.context.record("anything")
    local.time -= 2 * DAY
    assert local.visit("b", "a", badge="42", pin="2468").code == "no_match"
    assert local.engine.invitation(code) is None
    with pytest.raises(Refused, match="trust-clock"):
        local.engine.invite("b")


@pytest.mark.parametrize("slip", ["before the lock", "during the lock"])
def test_lock_ends_on_time_under_a_clock_that_is_behind(local, slip):
    local.enroll("a")
    local.time -= DAY * (slip == "before the lock")
    fail(local, 5)
    local.time -= DAY * (slip == "during the lock")
    assert local.visit("a").retry_after_s == 30
    local.time += 29
    assert (local.visit("a").code, local.visit("a").retry_after_s) == ("locked", 1)
    local.time += 1
    assert local.visit("a").accepted


def test_lock_of_a_slow_door_holds_at_the_others():
    state = LockoutState(failures=4).charged(Moment(now=1000, latest=1000 + DAY))
    assert [state.lock_left_s(now) for now in (1010, 1030, 1010 + DAY)] == [20, 0, 20]


def test_device_without_its_site_file_decides_nothing(local):
    local.enroll("a")
    local.context.site.path.unlink()
    assert local.visit("a").code == "no_site_file"
    with Engine.open(local.home) as restarted:
        assert restarted.identify(local.fresh("a")).code == "no_site_file"


def test_program_that_started_without_the_site_file_never_decides_by_the_defaults(local):
    local.enroll("a")
    path = local.context.site.path
    path.unlink()
    with Engine.open(local.home) as running:
        path.write_text('[policy]\nfactors = ["pin"]')
        assert running.verify("a", local.fresh("a")).code == "no_site_file"
        assert "restart" in str(running.doctor.obstacle())


def test_stored_policy_binds_a_door_whose_file_is_silent(bench, tmp_path):
    bench.enroll("a")
    with second_door(bench, tmp_path / "second") as second:
        assert second.policy.show()["store"] == {}
        bench.engine.policy.set(factors=["badge"])
        assert second.verify("a", bench.fresh("a")).code == "badge_needed"
        bench.engine.policy.set(unset=["factors"])
        assert second.verify("a", bench.fresh("a")).accepted


def test_nist_applies_its_rate_its_badge_and_a_wait_for_each_further_failure(local):
    local.enroll("a")
    local.roster.set("a", badge="42")
    policy = local.engine.policy.set(nist=True, step_up_fmr=0.05)
    assert (policy.fmr, policy.factors, policy.step_up_fmr) == (1e-4, ("badge",), 0)
    codes = []
    for wait_s in (0, 0, 0, 0, 0, 0, 30, 29, 1):
        local.time += wait_s
        codes.append(local.engine.verify("a", heartbeat("b", 0, 4), badge="42").code)
    assert codes == ["no_match"] * 5 + ["locked", "no_match", "locked", "no_match"]


def test_identify_with_a_badge_counts_against_its_holder(local):
    local.enroll("a", "b")
    local.roster.set("a", badge="42")
    tries = [local.engine.identify(heartbeat("b", 1, 4), badge="42") for _ in range(6)]
    assert [each.code for each in tries] == ["no_match"] * 5 + ["locked"]
    assert tries[0].person is None
    assert local.engine.identify(local.fresh("b"), badge="7").code == "unknown"
    local.time += 30
    assert local.engine.identify(local.fresh("a"), badge="42").person == "a"


def test_searches_are_barred_for_longer_as_misses_go_on(local):
    local.configure("policy", identify_misses_per_5_min=2)
    local.enroll("a")
    local.roster.set("a", badge="42")
    stranger, waits = heartbeat("b", 0, 4), []
    for _ in range(4):
        *missed, barred = (local.engine.identify(stranger) for _ in range(3))
        assert [each.code for each in missed] == ["no_match"] * 2
        assert local.engine.identify(local.fresh("a"), badge="42").accepted
        waits.append(barred.retry_after_s)
        local.time += barred.retry_after_s
    assert waits == [300, 600, 900, 900]


def test_one_damaged_reference_is_skipped_reported_and_mended(bench):
    bench.enroll("a", "b")
    for row in bench.rows("records", "person = ?", bench.id_of("b")):
        change = "UPDATE records SET sealed = ? WHERE person = ? AND kind = ?"
        bench.execute(change, flipped(row["sealed"], 20), row["person"], row["kind"])
    bench.reopen()
    found = bench.engine.identify(bench.fresh("a"))
    assert (found.person, "1 person is damaged" in " ".join(found.warnings)) == ("a", True)
    bench.enroll("c")
    assert "enrolment of b is damaged" in said(bench.engine, "people")[0][1]
    bench.engine.enroll("b", heartbeat("b", 1), replace=True)
    assert bench.engine.identify(bench.fresh("b")).person == "b"
    assert said(bench.engine, "people") == []


def test_refused_enrollment_and_an_override_are_audited(local):
    local.enroll("a")
    with pytest.raises(Retry, match="--override"):
        local.engine.enroll("a", heartbeat("b"), add=True)
    assert local.engine.enroll("a", heartbeat("b"), add=True, override=True).templates == 2
    refused, added = local.entries(person="a")[-2:]
    assert (refused["action"], refused["outcome"]) == ("enroll", "retry")
    assert (added["outcome"], "override" in added["reason"]) == ("done", True)


def test_audit_tells_a_file_at_the_desk_from_a_touch(local):
    local.enroll("a")
    local.visit("a")
    local.engine.policy.set(doors_open_for="any", factors=[], learn=False)
    local.engine.verify("a", sensor=live(local.fresh("a")))
    told = [
        (e["code"], e["source"], e["via"], e["opened"]) for e in local.entries(outcome="accept")
    ]
    assert told == [("match", "file", "api", False), ("match", "live", "api", True)]


@pytest.mark.parametrize("name", [r"a\u001b[2J", r"a\nb", r"a\u202eb", "lab ", r"a\u00a0b"])
def test_name_of_a_door_holds_nothing_invisible(tmp_path, name):
    (tmp_path / "authcore.toml").write_text(f'[site]\ndoor = "{name}"')
    with pytest.raises(InputError, match="control character"):
        Site.load(tmp_path)


def test_claim_is_read_as_verify_reads_it_so_an_empty_badge_is_nobodys(local):
    assert Claim(" a ", "007") == Claim("a", "7")
    local.enroll("a")
    local.engine.policy.set(factors=["badge"])
    with pytest.raises(InputError, match="not a badge"):
        local.engine.decide(Claim("a", ""), local.fresh("a"))


def test_lockdown_never_succeeds_without_locking_what_was_meant(local):
    with pytest.raises(InputError, match="No door was named"):
        local.engine.doors.lock_down([])
    assert local.engine.doors.lock_down("main", force=True).doors == ("main",)


def test_enrolling_a_new_name_at_a_site_with_groups_says_that_none_binds_it(local):
    def code_warnings(name):
        return local.engine.invitations.for_name(name, add=False, replace=False).warnings

    assert not code_warnings("a")
    local.engine.groups.add("lab", doors="lab")
    local.roster.add("a", groups="lab")
    for name, warned in (("a", False), ("misspelt", True)):
        assert bool(code_warnings(name)) == warned
        assert ("every door" in str(local.engine.enroll(name, heartbeat(name)).warnings)) == warned


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "UTC", "Pacific/Auckland"])
def test_last_day_of_the_calendar_is_an_expiry_in_every_zone(local, zone):
    local.configure("site", timezone=zone)
    local.roster.add("a", expires="9999-12-31")
    assert local.roster.show("a")["expires"].startswith("9999-12-3")


def test_programs_slips_are_named(local):
    with pytest.raises(InputError, match="groups"):
        local.roster.add("a", group="lab")
    with pytest.raises(InputError, match="as text"):
        local.roster.add("a", badge=4.2)
    with pytest.raises(InputError, match="no recording"):
        local.engine.enroll_invited(local.engine.invite("a")[0], [], "agreed")
