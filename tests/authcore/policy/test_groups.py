import contextlib
import random
from datetime import UTC, date, datetime

import pytest

from authcore import InputError, Refused
from authcore.engine import Claim, Prompts
from authcore.policy.person import Person
from authcore.policy.policy import DoorSettings, Group, Holiday, Lockdown, SiteRules
from authcore.policy.schedule import Moment, parse_hours, within_hours
from authcore.recognition.looks import Recording
from support.sites import MONDAY_NOON, NEAR, score_at

DAY = 86400
TUESDAY = date(2031, 3, 4)
RULES = SiteRules(
    groups=(
        Group("office", ("Main",), "Mon-Fri 08:00-18:00"),
        Group("lab", ("lab",), "Mon 20:00-22:00"),
        Group("cleaners"),
        Group("guards", on_holidays=True),
    ),
    holidays=(Holiday(TUESDAY, TUESDAY),),
)


def code(rules=RULES, door="main", after=0, ahead=0, **details):
    moment = Moment(MONDAY_NOON + after, MONDAY_NOON + after + ahead)
    refusal = rules.no_entry(Person("a", 0, **details), DoorSettings(door, timezone="UTC"), moment)
    return refusal and refusal.code


@pytest.mark.parametrize(
    ("expected", "case"),
    [
        (None, {"groups": ("office",)}),
        ("wrong_door", {"groups": ("office",), "door": "lab"}),
        ("outside_hours", {"groups": ("office", "lab"), "door": "lab"}),
        (None, {"groups": ("office", "lab"), "door": "lab", "after": 9 * 3600}),
        ("outside_hours", {"groups": ("office", "lab"), "after": 9 * 3600}),
        ("outside_hours", {"groups": ("guards",), "hours": "Tue 08:00-09:00"}),
        ("wrong_door", {"groups": ("guards",), "doors": ("lab",)}),
        ("no_group", {"groups": ()}),
        ("no_group", {"groups": ("ofice",)}),
        ("holiday", {"groups": ("office", "cleaners"), "after": DAY}),
        (None, {"groups": ("office", "guards"), "after": DAY}),
        (None, {"hours": "Mon-Fri 08:00-18:00", "after": DAY}),
        ("not_started", {"starts": MONDAY_NOON + 1}),
        (None, {"starts": MONDAY_NOON}),
        ("clock", {"starts": 0.0, "ahead": DAY}),
        ("clock", {"groups": ("office",), "ahead": DAY}),
        ("clock", {"groups": ("cleaners",), "ahead": DAY}),
        (None, {"groups": ("office", "guards"), "ahead": DAY}),
    ],
)
def test_own_limits_hold_and_one_group_must_admit(expected, case):
    assert code(**case) == expected


def test_taking_a_group_away_never_lets_anyone_in():
    rng = random.Random(14)
    for _ in range(2000):
        names = tuple(g.name for g in rng.sample(RULES.groups, rng.randint(1, 3)))
        case = {"door": rng.choice(["main", "lab"]), "after": rng.randrange(7 * DAY)}
        fewer = SiteRules(groups=tuple(rng.sample(RULES.groups, 2)), holidays=RULES.holidays)
        if code(groups=names, **case):
            assert code(fewer, groups=names, **case)
            assert code(groups=names[1:], **case)


def test_yearly_holiday_may_span_the_new_year():
    holiday = Holiday(date(2030, 12, 30), date(2031, 1, 2), yearly=True)
    days = [date(2040, 12, 29), date(2040, 12, 31), date(2041, 1, 2), date(2041, 1, 3)]
    assert list(map(holiday.covers, days)) == [False, True, True, False]


def test_one_door_can_leave_and_rejoin_a_lockdown_of_all():
    eased = Lockdown(everywhere=True).with_door("Lab", False)
    assert (eased.covers("lab"), eased.covers("main")) == (False, True)
    assert eased.with_door("LAB", True) == Lockdown(everywhere=True)


def test_new_hours_may_not_run_all_night_but_stored_ones_do():
    with pytest.raises(InputError, match=r"20 hours.*09:00-17:00"):
        parse_hours("Mon-Fri 9:00-5:00", new=True)
    for shift in ("16:00-08:00", "06:00-00:00", "00:00-24:00"):
        assert parse_hours(shift, new=True)
    assert within_hours("Mon-Fri 9:00-5:00", datetime(2031, 3, 4, 3, tzinfo=UTC))


def test_one_change_moves_every_member_and_deleting_the_group_shuts_them_out(bench):
    groups = bench.engine.groups
    bench.enroll("a")
    groups.add("Lab", hours="Mon 08:00-10:00")
    with pytest.raises(Refused, match="did you mean Lab"):
        bench.roster.set("a", groups="Labb")
    assert bench.roster.set("a", groups="lab").person.groups == ("Lab",)
    assert bench.visit("a").code == "outside_hours"
    groups.set("lab", hours="Mon 08:00-14:00")
    changed = bench.entries()[-1]["changes"]
    assert changed == [{"field": "hours", "from": "Mon 08:00-10:00", "to": "Mon 08:00-14:00"}]
    assert bench.visit("a").accepted
    bench.engine.holidays.add("2031-03-03")
    assert bench.visit("a").code == "holiday"
    bench.engine.holidays.remove("3 Mar 2031")
    with pytest.raises(Refused, match="1 member"):
        groups.remove("lab")
    groups.remove("lab", force=True)
    groups.add("Lab")
    assert (bench.visit("a").code, bench.roster.get("a").status) == ("no_group", "no group")
    groups.join("lab", ["a"])
    assert bench.visit("a").accepted
    groups.leave("lab", ["a"])
    assert bench.visit("a").code == "no_group"


@pytest.mark.parametrize("way_in", ["match", "step_up", "exempt"])
def test_lockdown_stops_an_attempt_that_is_under_way(local, monkeypatch, way_in):
    engine = local.engine
    local.enroll("a")
    local.roster.set("a", badge="7", pin="2468", exempt_until="2032-01-01" * (way_in == "exempt"))
    if way_in == "step_up":
        engine.policy.set(step_up_fmr=0.05)
        score_at(monkeypatch, NEAR)

    def attempt(meanwhile):
        probe = contextlib.nullcontext(Recording(local.fresh("a")))
        prompts = Prompts(touch=lambda: probe, on_charge=lambda _: meanwhile())
        return engine.attempt(Claim("a", "7", "2468"), prompts).code

    assert attempt(lambda: None) == way_in
    assert attempt(lambda: engine.doors.lock_down(["MAIN"])) == "lockdown"
    assert attempt(lambda: None) == engine.identify(local.fresh("a")).code == "lockdown"
    engine.doors.lift(None)
    assert attempt(lambda: None) == way_in


def test_misspelt_door_is_not_locked_down_in_silence(local):
    with pytest.raises(Refused, match="did you mean main"):
        local.engine.doors.lock_down(["mian"])
    assert not local.engine.conditions("any").shut


def test_visitor_and_their_code_last_for_their_day(local):
    engine = local.engine
    _, issued = engine.invitations.visitor("v", "2031-03-04", doors="main")
    assert engine.invitation(issued.code) is None
    local.time += DAY
    engine.enroll_invited(issued.code, [local.fresh("v")], "at the kiosk")
    assert local.visit("v").accepted
    local.time += DAY / 2
    assert local.visit("v").code == "expired"


def test_codes_come_in_batches_with_their_lifetime(local):
    engine = local.engine
    local.enroll("enrolled")
    engine.groups.add("lab")
    for name, groups in (("a", "lab"), ("b", ""), ("off", "lab")):
        local.roster.add(name, groups=groups)
    local.roster.set("off", disabled=True)
    (first,) = engine.invitations.batch(None, 60, group="lab")
    batch = engine.invitations.batch(None, 7 * DAY)
    assert engine.invitation(first.code) is None
    local.time += 7 * DAY
    assert [engine.invitation(each.code).name for each in batch] == ["a", "b"]
    local.time += 1
    assert engine.invitation(batch[0].code) is None
    with pytest.raises(InputError, match="30 days"):
        engine.invitations.batch(None, 31 * DAY)


def test_lost_badge_is_stopped_recognised_and_gone_with_its_owner(bench):
    bench.enroll("a")
    bench.roster.set("a", badge="4711", employee_id="E-90210")
    before = bench.rows("site_records", "kind = ?", "lost badge")
    bench.roster.lose_badge("a", new="4712")
    tried = bench.engine.identify(bench.fresh("a"), badge="04711")
    assert (tried.code, tried.person) == ("lost_badge", None)
    assert (bench.entries()[-1]["action"], bench.entries()[-1]["person"]) == ("badge", "a")
    assert bench.visit("a", badge="4711").code == "lost_badge"
    assert bench.visit("a", badge="4712").accepted
    with pytest.raises(Refused, match="lost that badge"):
        bench.roster.add("b", badge="4711")
    bench.roster.lose_badge("a")
    assert bench.roster.find_badge("4712").person.badge == "4712"
    bench.engine.remove("a")
    assert bench.rows("site_records", "kind = ?", "lost badge") == before
    assert not any(word in str(bench.entries()) for word in ("4711", "E-90210"))
    assert bench.engine.identify(bench.fresh("a"), badge="4711").code == "unknown"
