import dataclasses
import itertools
import time

import pytest

from authcore import Engine, InputError, StoreError
from authcore.access import learned
from authcore.access.context import SiteContext, account_of
from authcore.admin.backups import Restore
from authcore.site.person import Person
from authcore.site.settings import Site
from authcore.store import people
from authcore.store.offline import following, link
from authcore.store.records import LEARNED, SKETCHES, TEMPLATES
from support.programs import run_module
from support.proxy import Cable
from support.sites import Bench

HOUR = 3600


class OfflineDoor:
    """A device with a key, a cable and a copy of its own, on the desk's clock."""

    def __init__(self, desk, name, cable):
        self.desk, self.home, self.cable = desk, desk.home.with_name(name), cable
        self.slot = desk.engine.keys.add_key_file(self.home / "authcore.key", name)
        (self.home / "authcore.toml").write_text(
            f'[site]\ndoor = "{name}"\ntimezone = "UTC"\n'
            f'[store]\nurl = "{cable.url}"\noffline_hours = 8\n'
        )
        self.engine = None
        self.reboot()

    def reboot(self):
        if self.engine:
            self.engine.close()
        self.context = SiteContext.unopened(Site.load(self.home), clock=self.desk.clock)
        self.engine = Engine(self.context)

    def visit(self, name, claimed=None):
        return self.engine.verify(claimed or name, self.desk.fresh(name))

    def sync(self):
        self.cable.mend()
        return self.engine.store.sync()

    def holds(self, data):
        return any(data in path.read_bytes() for path in self.home.iterdir())

    def learn(self, name, day, **marks):
        """A day as a confident accept from a live sensor leaves it."""
        with self.engine._ledger.writing(self.desk.id_of(name)) as entry:
            template = TEMPLATES.get(entry._tx, entry.account, "ecg")[0]
            lesson = dataclasses.replace(template, created=self.desk.time, **marks)
            assert entry.learn(entry.account, day, lesson)


@pytest.fixture
def desk(tmp_path, postgresql):
    bench = Bench(tmp_path / "desk", postgresql.new_database())
    bench.enroll("a", "b")
    yield bench
    bench.context.close()


@pytest.fixture
def new_door(desk, request):
    def make(name):
        cable = Cable(desk.context.site.database).__enter__()
        request.addfinalizer(cable.__exit__)
        door = OfflineDoor(desk, name, cable)
        request.addfinalizer(lambda: door.engine.close())
        door.sync()
        return door

    return make


@pytest.fixture
def door(new_door):
    return new_door("lab")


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
    for each in doors:
        each.cable.cut()
        assert each.visit("b").accepted
        for _ in range(3):
            each.visit("b", claimed="a")
    for each in (*doors, door):
        each.sync()
    assert desk.roster.get("a").lockout.failures == 6
    assert len(set(held(desk, SKETCHES, "b").values())) == 2
    door.cable.cut()
    assert [door.visit("b", claimed="a").code for _ in range(5)] == ["no_match"] * 4 + ["locked"]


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
    monkeypatch.setattr(link, "DOOR_PATIENCE_S", 0.2)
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
        for _ in range(600):
            if not door.holds(key["sealed"][12:44]):
                break
            time.sleep(0.05)
    door.cable.cut()
    assert door.visit("a").code == "unknown"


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
    waits, fell_silent = [], link.Link._fell_silent
    monkeypatch.setattr(link, "DOOR_PATIENCE_S", 0.3)
    monkeypatch.setattr(link.Link, "_fell_silent", lambda *a: (waits.append(1), fell_silent(*a)))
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
            learned.discard(tx, account_of(tx, "a"))
    door.sync()
    days = held(desk, LEARNED, "a")
    assert (2 in days) == (meanwhile == "nothing")
    with door.context.door_store.transaction("read") as tx:
        assert LEARNED.get(tx, account_of(tx, "a"), "ecg") == days


def test_copy_follows_one_change_without_reading_everyone(desk, door, postgresql, monkeypatch):
    monkeypatch.setattr(following, "_IDS_PER_STEP", 300)
    with desk.context.store.transaction("exclusive") as tx:
        people.add(tx, [Person(f"p{n}", 0, badge=str(n)) for n in range(1100)])
    assert door.visit("a").accepted  # The server decides while the copy is far behind.
    door.sync()
    postgresql.stop()
    postgresql.start()
    desk.roster.set("p7", badge="")
    desk.roster.set("a", badge="7")
    before = door.cable.bytes_to_door
    door.sync()
    assert door.cable.bytes_to_door - before < 20_000 < before / 20
    door.cable.cut()
    assert door.engine.identify(desk.fresh("a"), badge="7").person == "a"


def test_copy_follows_a_server_that_lost_its_latest_past(desk, door, postgresql):
    desk.enroll("c")
    door.sync()
    id = desk.id_of("c")  # As a standby that never heard of them has it.
    for table, column in [("records", "person"), ("people", "id"), ("authcore_changes", "id")]:
        desk.execute(f"DELETE FROM {table} WHERE {column} = ?", id)
    postgresql.stop()
    postgresql.start()
    assert (door.visit("c").code, door.visit("a").code) == ("unknown", "match")


def test_queue_outlasts_a_restore_and_a_rotation(desk, door, tmp_path):
    desk.engine.store.back_up(tmp_path / "backup")
    desk.enroll("c")
    door.sync()
    door.cable.cut()
    assert door.engine.identify(desk.fresh("c")).person == "c"
    assert door.visit("a").accepted
    Restore.check(desk.context.site, tmp_path / "backup", key_file=None, passphrase=None).apply(
        desk.time
    )
    desk.engine.keys.rotate()
    door.sync()
    door.engine.keys.rotate()
    door.cable.cut()
    door.reboot()
    assert (door.visit("c").code, door.visit("b").code) == ("unknown", "match")
    assert [entry["person"] for entry in decisions(desk)] == [None, "a"]
    assert desk.audit.verify().problems == ()


def test_door_whose_key_was_withdrawn_loses_its_copy(desk, door):
    (key,) = desk.rows("person_keys", "person = ?", desk.id_of("a"))
    desk.engine.keys.remove(door.slot.id.hex())
    with pytest.raises(StoreError, match="does not open"):
        door.visit("a")
    door.cable.cut()
    with pytest.raises(StoreError, match="unavailable"):
        door.visit("a")
    assert not door.holds(key["sealed"][12:44])


def test_damaged_copy_is_set_aside_and_made_anew(door):
    door.engine.close()
    (door.home / "offline.db").write_bytes(b"rubbish" * 1000)
    door.cable.cut()
    door.reboot()
    with pytest.raises(StoreError):
        door.visit("a")
    door.cable.mend()
    assert door.visit("a").accepted
    door.cable.cut()
    assert door.visit("b").accepted
    assert "set aside" in door.engine.doctor.store()[-1].detail


def test_damaged_part_of_the_queue_is_reported_and_holds_up_nothing(desk, door):
    door.cable.cut()
    door.visit("a")
    with door.context.copy._copy.database.transaction("write") as local:
        local.execute(
            "UPDATE outbox SET sealed = id WHERE number = (SELECT max(number) FROM outbox)"
        )
    door.visit("b")
    door.sync()
    assert [entry["person"] for entry in decisions(desk)] == ["b"]
    assert any("queued is damaged" in entry["reason"] for entry in desk.entries())


def test_turning_it_off_hands_in_the_queue_and_deletes_the_copy(desk, door):
    door.cable.cut()
    door.visit("a")
    door.cable.mend()
    door.context.site.edit("store", "offline_hours", 0)
    door.reboot()
    with pytest.raises(InputError, match="offline_hours"):
        door.engine.store.sync()
    assert (len(decisions(desk)), list(door.home.glob("offline.db*"))) == (1, [])


def test_format_1_is_decided_on_the_server_alone(desk, door):
    desk.engine.store.downgrade(force=True)
    assert door.visit("a").accepted
    with pytest.raises(StoreError, match="store upgrade"):
        door.sync()
    door.cable.cut()
    with pytest.raises(StoreError, match="unavailable"):
        door.visit("a")
    desk.engine.store.upgrade()
    door.sync()
    door.cable.cut()
    assert door.visit("a").accepted


def test_doctor_shows_each_copys_age(desk, door):
    def copies(engine):
        return [(f.status, f.detail) for f in engine.doctor.store() if f.check == "copy"]

    desk.time += 3 * HOUR
    assert copies(desk.engine) == [("ok", "lab: the offline copy is 3 h old, of the 8 h allowed")]
    door.cable.cut()
    ((status, detail),) = copies(door.engine)
    assert (status, "3 h old" in detail, "out of reach" in detail) == ("problem", True, True)
    desk.time += 6 * HOUR
    assert copies(desk.engine)[0][0] == "problem"
    desk.engine.doctor.forget_kiosk("lab")
    assert copies(desk.engine) == []


def test_three_doors_through_random_cuts_freezes_and_kills(tmp_path, postgresql):
    tally = run_module("outages", tmp_path, 12)
    assert min(tally["accepts"], tally["offline"], tally["tries after a removal"]) > 0
