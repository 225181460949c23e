"""Looking after a door's copy."""

import pytest

from authcore import Engine, InputError, StoreError
from authcore.access.context import SiteContext
from authcore.admin.backups import Restore
from authcore.policy.person import Person
from authcore.policy.settings import Site
from authcore.store import people
from authcore.store.offline import copy
from harness import postgres

HOUR = 3600


def decisions(desk):
    return [entry for entry in desk.entries() if entry["action"] in ("verify", "identify")]


def test_copy_follows_one_change_without_reading_everyone(desk, door, postgresql, monkeypatch):
    monkeypatch.setattr(copy, "_SUBJECTS_PER_STEP", 300)
    with desk.context.store.transaction("exclusive") as tx:
        people.add(tx, [Person(f"p{n}", 0, badge=str(n)) for n in range(1100)])
    assert door.visit("a").accepted  # The server decides while the copy is far behind.
    door.sync()
    postgresql.stop()
    postgresql.start()
    desk.roster.remove("b")
    assert door.visit("b").code == "unknown"
    door.cable.cut()
    assert door.visit("b").code == "unknown"  # After a restart too, the copy took that in.
    door.sync()
    desk.roster.set("p7", badge="")
    desk.roster.set("a", badge="7")
    before = door.cable.bytes_to_door
    door.sync()
    assert door.cable.bytes_to_door - before < 40_000 < before / 20
    door.cable.cut()
    assert door.engine.identify(desk.fresh("a"), badge="7").person == "a"


def test_copy_follows_a_server_that_lost_its_latest_attempts(desk, door, postgresql):
    probe = desk.fresh("a")
    assert desk.engine.verify("a", probe).accepted
    door.sync()
    for table in ("records", "authcore_changes"):  # As a standby that never heard of it has it.
        desk.execute(f"DELETE FROM {table} WHERE kind = 'sketch'")
    postgresql.stop()
    postgresql.start()
    assert door.engine.verify("a", probe).accepted


def test_queue_outlasts_a_restore_and_a_rotation(desk, door, tmp_path):
    desk.engine.store.back_up(tmp_path / "backup")
    desk.enroll("c")
    door.sync()
    door.cable.cut()
    assert door.engine.identify(desk.fresh("c")).person == "c"
    assert door.visit("a").accepted
    Restore(SiteContext.unopened(desk.context.site), tmp_path / "backup", None, None).apply(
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
    with door.context.copy.local.file.transaction("write") as local:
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


def test_doctor_shows_each_copys_age(desk, door):
    def copies(engine):
        return [(f.status, f.detail) for f in engine.doctor.store() if f.check == "copy"]

    desk.time += 3 * HOUR
    assert copies(desk.engine) == [
        ("ok", "lab: the offline copy is 3 hours old, of the 8 h allowed")
    ]
    door.cable.cut()
    ((status, detail),) = copies(door.engine)
    assert (status, "3 hours old" in detail, "out of reach" in detail) == ("problem", True, True)
    desk.time += 6 * HOUR
    assert copies(desk.engine)[0][0] == "problem"
    desk.engine.doctor.forget_kiosk("lab")
    assert copies(desk.engine) == []


def test_copy_opens_with_a_passphrase_that_is_asked_for_once(desk, door):
    desk.engine.keys.add_passphrase("correct horse battery", "")
    door.sync()
    (door.home / "authcore.key").unlink()
    for fault in (door.cable.mend, door.cable.cut):
        fault()
        typed = ["correct horse battery"]
        with Engine.at(Site.load(door.home), passphrase=typed.pop, clock=desk.clock) as engine:
            assert engine.verify("a", desk.fresh("a")).accepted


def test_wrong_passphrase_costs_no_copy(desk, door):
    desk.engine.keys.add_passphrase("correct horse battery", "")
    key = (door.home / "authcore.key").rename(door.home / "elsewhere")
    with pytest.raises(StoreError, match="does not open"):
        Engine.open(door.home, passphrase="a slip of the fingers")
    with pytest.raises(StoreError, match="cannot be read"):
        Engine.open(door.home)
    key.rename(door.home / "authcore.key")
    door.cable.cut()
    assert door.visit("a").accepted


def test_copy_works_through_pgbouncer(desk, postgresql):
    if not postgres.find_pgbouncer():
        pytest.skip("install PgBouncer to run this")
    with postgresql.pooled(desk.context.site.database, "transaction") as url:
        desk.configure("store", url=url, offline_hours=1)
        desk.enroll("c")
        assert desk.visit("c").accepted
    assert desk.visit("a").accepted
    assert desk.context.copy.local.queued()
