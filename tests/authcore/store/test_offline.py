import dataclasses
import itertools

import pytest

from authcore import StoreError
from authcore.access import references
from authcore.access.context import account_of
from authcore.admin.audit import AuditFilter, AuditLog
from authcore.store import people
from authcore.store import postgresql as server
from authcore.store.kinds import KIOSK_STATUSES
from authcore.store.offline import door_store
from authcore.store.records import LEARNED
from harness.programs import run_module
from harness.proxy import Cable
from support.kiosks import Doorway, eventually

HOUR = 3600


def held(desk, kind, name):
    with desk.context.store.transaction("read") as tx:
        return kind.get(tx, account_of(tx, name), "ecg")


def decisions(desk):
    return [entry for entry in desk.entries() if entry["action"] in ("verify", "identify")]


def test_door_decides_without_the_server_also_after_a_reboot_and_the_audit_shows_it(desk, door):
    assert door.visit("a").accepted
    door.cable.cut()
    desk.time += HOUR
    assert door.visit("b", claimed="a").outcome == "reject"
    door.reboot()
    assert door.engine.identify(desk.fresh("b")).person == "b"
    assert len(decisions(desk)) == 1
    desk.time += HOUR
    assert door.sync() == 4
    assert door.sync() == 0
    own = [entry for entry in desk.entries() if entry["door"] == "lab"]
    found = [(e["action"], e["outcome"], e["person"], e["offline"]) for e in own]
    assert found == [
        ("verify", "accept", "a", False),
        ("outage", "error", None, True),
        ("verify", "reject", "a", True),
        ("identify", "accept", "b", True),
        ("outage", "done", None, False),
    ]
    assert desk.audit.verify().problems == door.engine.audit.verify().problems == ()


def test_rules_lockout_and_replay_guard_apply_offline(desk, door):
    used = desk.fresh("a")
    assert desk.engine.verify("a", used).accepted
    desk.roster.set("b", doors="main")
    door.sync()
    door.cable.cut()
    offline = desk.fresh("a")
    assert door.visit("b").code == "wrong_door"
    codes = [door.engine.verify("a", probe).code for probe in (offline, used, offline)]
    assert codes == ["match", "replayed", "replayed"]
    assert [door.visit("b", claimed="a").code for _ in range(4)] == ["no_match"] * 3 + ["locked"]
    door.sync()
    assert desk.visit("a").code == "locked"
    desk.roster.unlock("a")
    assert desk.engine.verify("a", offline).code == "replayed"


def test_online_doors_share_one_count_and_obey_a_change_at_once(desk, door, new_door):
    both = itertools.cycle([door, new_door("gate")])
    codes = [next(both).visit("b", claimed="a").code for _ in range(6)]
    assert codes == ["no_match"] * 5 + ["locked"]
    desk.roster.remove("b")
    assert door.visit("b").code == "unknown"


def test_failure_at_another_door_counts_even_between_the_load_and_the_charge(desk, door):
    for _ in range(4):
        desk.visit("b", claimed="a")
    with door.context.door_store.transaction("write") as tx:
        desk.visit("b", claimed="a")
        assert people.by_id(tx, desk.id_of("a"), lock=True).lockout.failures == 5


def test_what_two_doors_did_apart_adds_up(desk, door, new_door):
    doors = door, new_door("gate")
    probes = [desk.fresh("b") for _ in doors]
    for each, probe in zip(doors, probes, strict=True):
        each.cable.cut()
        assert each.engine.verify("b", probe).accepted
        for _ in range(3):
            each.visit("b", claimed="a")
    for each in (*doors, door):
        each.sync()
    assert desk.roster.get("a").lockout.failures == 6
    assert [desk.engine.verify("b", probe).code for probe in probes] == ["replayed"] * 2
    door.cable.cut()
    assert [door.visit("b", claimed="a").code for _ in range(5)] == ["no_match"] * 4 + ["locked"]


@pytest.mark.parametrize("seconds", [3.4, 8.0], ids=["all used", "a part used"])
def test_server_keeps_the_latest_probes_of_a_long_outage(desk, door, monkeypatch, seconds):
    monkeypatch.setattr(references, "REPLAY_HISTORY", 2)
    door.cable.cut()
    probes = [desk.fresh("a").crop(0, seconds) for _ in range(6)]
    assert all(door.engine.verify("a", probe) for probe in probes)
    door.sync()
    again = [desk.engine.verify("a", probe).code for probe in probes[:2:-1]]
    assert again == ["replayed", "replayed", "match"]


def test_accept_offline_does_not_clear_failures_that_the_door_never_saw(desk, door):
    door.cable.cut()
    assert door.visit("a").accepted
    for _ in range(5):
        desk.visit("b", claimed="a")
    door.sync()
    assert desk.visit("a").code == "locked"


@pytest.mark.parametrize(("later", "code"), [(8 * HOUR, "offline"), (-HOUR, "clock")])
def test_door_is_shut_past_its_time_or_with_a_clock_that_went_back(desk, door, later, code):
    door.cable.cut()
    desk.time += later
    door.reboot()
    assert door.visit("a").code == door.engine.identify(desk.fresh("a")).code == code
    assert "shut" in door.engine.doctor.store()[-1].detail
    door.sync()
    assert [entry["code"] for entry in decisions(desk)] == [code] * 2
    assert door.visit("a").accepted


def test_setting_the_clock_back_does_not_revive_an_expired_copy(desk, door):
    door.cable.cut()
    desk.time += 9 * HOUR
    with pytest.raises(StoreError):
        door.engine.store.sync()
    desk.time -= 8 * HOUR
    assert door.visit("a").code == "clock"


def test_removal_destroys_the_key_in_the_copy_and_the_name_in_what_was_queued(desk, door):
    (key,) = desk.rows("person_keys", "person = ?", desk.id_of("a"))
    door.cable.cut()
    assert door.visit("a").accepted
    desk.roster.remove("a")
    assert door.holds(key["sealed"][12:44])
    door.sync()
    assert not door.holds(key["sealed"][12:44])
    (entry,) = decisions(desk)
    assert (entry["outcome"], entry["person"], entry["person_removed"]) == ("accept", None, True)
    assert desk.audit.verify().problems == ()


def test_removal_arrives_though_the_queue_cannot_be_handed_in(desk, door, monkeypatch):
    monkeypatch.setattr(door_store, "DOOR_PATIENCE_S", 0.3)
    door.cable.cut()
    for _ in range(5):
        door.visit("a", claimed="b")
    desk.roster.remove("a")
    desk.roster.set("b", badge="7")
    door.cable.mend()
    with desk.raw():  # An operator's long change, for which every writer waits.
        assert (door.visit("a").code, door.visit("b").code) == ("unknown", "locked")


def test_running_kiosk_takes_in_a_removal_by_itself(desk, door):
    (key,) = desk.rows("person_keys", "person = ?", desk.id_of("a"))
    with door.engine.store.syncing():
        desk.roster.remove("a")
        eventually(lambda: not door.holds(key["sealed"][12:44]))
    door.cable.cut()
    assert door.visit("a").code == "unknown"


def test_lockdown_groups_and_holidays_hold_offline(desk, door):
    desk.engine.groups.add("day shift", hours="Mon-Fri 08:00-18:00")
    desk.engine.groups.join("day shift", ["a"])
    desk.engine.holidays.add("2031-03-03")
    door.sync()
    door.cable.cut()
    assert (door.visit("a").outcome, door.visit("b").outcome) == ("refused", "accept")
    desk.engine.doors.lock_down(None, force=True)
    door.sync()
    door.cable.cut()
    door.reboot()
    assert door.visit("b").code == "lockdown"


def test_kiosk_that_restarts_offline_is_still_one_kiosk(desk, door):
    door.engine.kiosk_link().report(None)
    door.cable.cut()
    with desk.context.store.transaction("exclusive") as tx:  # As whoever misses it does.
        ((id, status),) = KIOSK_STATUSES.all(tx).items()
        KIOSK_STATUSES.put(tx, id, dataclasses.replace(status, problem="silent"))
    door.reboot()
    door.engine.kiosk_link().report("restarted")
    door.sync()
    with desk.context.store.transaction("read") as tx:
        assert [status.problem for status in KIOSK_STATUSES.all(tx).values()] == ["restarted"]


def test_copy_and_queue_show_nothing_personal(desk, door):
    desk.engine.enroll("Unmistakable", desk.fresh("c"))
    desk.roster.set("Unmistakable", badge="8675309123")
    door.sync()
    door.cable.cut()
    assert door.visit("c", claimed="Unmistakable").accepted
    assert not any(map(door.holds, (b"Unmistakable", b"8675309123", b"accept")))
    assert {path.stat().st_mode & 0o777 for path in door.home.glob("offline.db*")} == {0o600}


def test_cut_at_any_point_of_a_write_loses_and_doubles_nothing(desk, door):
    def fail_once():
        with door.context.door_store.transaction("write") as tx:
            account = people.by_id(tx, id, lock=True)
            more = dataclasses.replace(account.lockout, failures=account.lockout.failures + 1)
            people.save_lockout(tx, account, more)
            door.context.log(tx, "verify", account=account)

    id, before = desk.id_of("a"), door.cable.messages
    fail_once()
    points = door.cable.messages - before
    for point in range(points):
        door.sync()
        door.cable.plan(door.cable.cut, after=point)
        fail_once()
    door.sync()
    assert points > 20
    assert desk.roster.get("a").lockout.failures == len(decisions(desk)) == points + 1
    assert desk.audit.verify().problems == ()


@pytest.mark.parametrize("after", [0, 40, 90])
def test_frozen_server_is_waited_for_once(desk, door, monkeypatch, after):
    waits = []

    class NoAnswer(server._NoAnswer):
        def __init__(self, message):
            waits.append(message)

    monkeypatch.setattr(server, "_NoAnswer", NoAnswer)
    monkeypatch.setattr(door_store, "DOOR_PATIENCE_S", 0.3)
    monkeypatch.setattr(door_store, "_ASK_AGAIN_S", HOUR)
    door.cable.plan(door.cable.freeze, after)
    assert door.visit("a").accepted
    assert door.visit("b").accepted
    assert len(waits) == 1
    door.reboot()
    assert door.visit("a").accepted
    door.sync()
    assert len(decisions(desk)) == 3


@pytest.mark.parametrize("meanwhile", ["nothing", "replace", "pin", "discard"])
def test_day_learned_offline_is_kept_unless_an_operator_changed_what_it_rests_on(
    desk, door, meanwhile
):
    door.learn("a", 1)
    door.cable.cut()
    door.learn("a", 2, by_pin=True)
    if meanwhile == "replace":
        desk.engine.enroll("a", desk.fresh("c"), replace=True)
    elif meanwhile == "pin":
        desk.roster.set("a", pin="2468")
    elif meanwhile == "discard":
        with desk.context.store.transaction("exclusive") as tx:
            references.discard_learned(tx, account_of(tx, "a"))
    door.sync()
    days = held(desk, LEARNED, "a")
    assert (2 in days) == (meanwhile == "nothing")
    with door.context.door_store.transaction("read") as tx:
        assert LEARNED.get(tx, account_of(tx, "a"), "ecg") == days


def test_kiosk_starts_and_opens_its_door_offline_and_hands_in_by_itself(desk, data):
    with (
        Cable(desk.context.site.database) as cable,
        desk.other_device(desk.home / "desk") as server,
    ):
        desk.configure("store", url=cable.url, offline_hours=1)
        doorway = Doorway(desk, data)
        with doorway.running():  # Its first start needs the server.
            desk.engine.store.sync()
        cable.cut()
        desk.reopen()
        with doorway.running():
            assert doorway.visit("ada").kind == "granted"
            desk.time += HOUR
            doorway.kiosk.cancel()
            assert doorway.visit("ada").headline == "This door has been offline too long"
            cable.mend()
            log = AuditLog(server)
            eventually(lambda: log.latest(AuditFilter(outcome="refused"), None))
    assert doorway.opened_for == ["ada"]


def test_three_doors_through_random_cuts_freezes_and_kills(tmp_path, postgresql):
    tally = run_module("outages", tmp_path, 12)
    assert min(tally["accepts"], tally["offline"], tally["tries after a removal"]) > 0
