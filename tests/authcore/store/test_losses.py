"""A store that loses a record, or goes back in time, widens nobody's access."""

import re

import pytest

from authcore import Engine, Refused, StoreError
from authcore.errors import Forbidden
from authcore.policy.person import Person
from authcore.store import database, manifest, people
from authcore.store.manifest import RecordsLost
from harness import postgres
from support.simulated import heartbeat

SECRET = "a long secret"
PAST = "gone back in time"


def snapshot(bench, *tables):
    """A function that puts these tables back as they are now."""
    tables = tables or database.TABLES
    saved = {table: [tuple(row.values()) for row in bench.rows(table)] for table in tables}

    def put_back():
        with bench.raw() as connection:
            for table, rows in saved.items():
                connection.execute(f"DELETE FROM {table}")
                connection.insert(table, rows)

    return put_back


def put_back_record(bench, row):
    with bench.raw() as connection:
        connection.put_site_record(row["kind"], row["id"], row["sealed"])


@pytest.mark.parametrize(
    ("kind", "why"),
    [
        ("rules", "site record is missing"),
        ("manifest", "manifest records? deleted"),
        ("token", "1 token record deleted"),
        ("login", "1 login record deleted"),
        ("lost badge", "1 lost badge record deleted"),
        ("removed", "1 removed record deleted"),
        ("calibration", "1 calibration record deleted"),
    ],
)
def test_deleted_restriction_shuts_the_door_until_it_is_accepted(local, kind, why):
    local.enroll("a")
    local.engine.tokens.add("monitor", "auditor")
    local.engine.logins.add("a", "a")
    local.engine_with(looks_s=(7.0,))
    local.roster.add("b", badge="1")
    local.roster.lose_badge("b")
    local.roster.add("c")
    local.roster.remove("c")
    local.execute("DELETE FROM site_records WHERE kind = ?", kind)
    assert local.visit("a").code == "store"
    for work in (local.engine.store.check, lambda: local.roster.add("d")):
        with pytest.raises(RecordsLost, match=why):
            work()
    assert any(re.search(why, finding.detail) for finding in local.engine.doctor.store())
    assert re.search(why, " ".join(local.engine.store.accept()))
    assert local.visit("a").accepted
    assert local.engine.store.check()
    assert local.audit.verify().problems == ()


def test_what_attempts_write_is_not_vouched_for(bench):
    bench.enroll("a")
    bench.engine.identify(bench.fresh("b"))
    assert bench.visit("a").accepted
    bench.execute("DELETE FROM site_records WHERE kind = 'standing'")
    bench.execute("DELETE FROM records WHERE kind = 'sketch'")
    assert bench.visit("a").accepted


@pytest.mark.parametrize("deleted", ["kind = 'operator'", "TRUE"])
def test_key_is_no_admin_once_the_operators_are_deleted(local, cli, deleted):
    local.enroll("a")
    _, recovery_key = local.engine.keys.add_recovery_key("")
    local.engine.store.back_up(local.home.parent / "backup")
    local.engine.operators.add("root", "admin", SECRET)
    local.execute(f"DELETE FROM site_records WHERE {deleted}")
    local.context.store.head_file.path.unlink()  # As at a device that remembers nothing.
    assert cli("store", "check").failed_with(5, "store accept")
    for command in ("people list", "store accept", "restore backup --force"):
        assert cli(*command.split()).code == 4
    assert cli("store", "accept").failed_with(4, "restore a backup into an empty store")
    assert cli("store", "accept", stdin="a wrong key\n").code == 4
    assert "no operator is left" in cli("store", "accept", stdin=recovery_key).out
    assert local.visit("a").accepted
    assert cli("people", "list").code == 4
    local.engine.operators.recover("new", recovery_key, SECRET)
    assert local.engine.sign_in("new", SECRET).audit.verify().problems == ()


def test_key_is_no_admin_of_a_store_from_before_the_first_operator(local):
    go_back = snapshot(local)
    local.engine.operators.add("root", "admin", SECRET)
    go_back()
    with pytest.raises(Forbidden):
        local.engine.store.accept()


def test_admin_signs_in_to_accept_and_a_failed_sign_in_is_no_loss(bench):
    bench.engine.operators.add("root", "admin", SECRET)
    with pytest.raises(Forbidden):
        bench.engine.sign_in("root", "a wrong secret")
    assert bench.engine.sign_in("root", SECRET).store.check()
    bench.execute("DELETE FROM site_records WHERE kind = 'rules'")
    root = bench.engine.sign_in("root", SECRET)
    root.store.accept()
    assert root.store.check()


def test_withdrawn_token_that_is_put_back_never_works(local):
    secret = local.engine.tokens.add("monitor", "auditor")["token"]
    (row,) = local.rows("site_records", "kind = 'token'")
    local.engine.tokens.remove("monitor")
    put_back_record(local, row)
    with pytest.raises(RecordsLost):
        local.engine.tokens.find(secret)
    local.engine.store.accept()
    assert local.engine.tokens.find(secret) is None


def test_older_site_record_does_not_lift_a_lockdown(bench, tmp_path):
    bench.enroll("a")
    (row,) = bench.rows("site_records", "kind = 'rules'")
    bench.engine.doors.lock_down(None)
    put_back_record(bench, row)
    assert bench.visit("a").code == "store"


def test_older_row_of_a_person_is_noticed_and_accepting_disables_them(bench):
    bench.enroll("a", "b")
    go_back = snapshot(bench, "people")
    bench.roster.set("a", expires="2020-01-01")
    go_back()
    assert bench.visit("a").code == bench.visit("b").code == "store"
    with pytest.raises(RecordsLost, match="the details of a altered or put back"):
        bench.engine.store.check()
    bench.engine.store.accept()
    assert (bench.visit("a").code, bench.visit("b").code) == ("disabled", "match")


def test_older_row_beyond_the_sample_is_noticed_when_it_is_read(local, monkeypatch):
    monkeypatch.setattr(manifest, "_SAMPLED_ROWS", 1)
    local.enroll("a", "b")
    last = max("ab", key=local.id_of)
    go_back = snapshot(local, "people")
    local.roster.set(last, disabled=True)
    go_back()
    with pytest.raises(StoreError, match="store check"):
        local.visit(last)


def test_removed_person_who_is_put_back_is_removed_again(local):
    local.enroll("a")
    go_back = snapshot(local, "people", "person_keys", "records")
    local.roster.remove("a")
    go_back()
    assert local.visit("a").code == "store"
    local.engine.store.accept()
    assert (local.engine.people(), local.rows("person_keys")) == ([], [])


def test_replaced_enrollment_that_is_put_back_does_not_match(local):
    local.enroll("a")
    go_back = snapshot(local, "records")
    local.engine.enroll("a", heartbeat("b"), replace=True)
    go_back()
    with pytest.raises(StoreError, match="store check"):
        local.visit("a")


def test_withdrawn_key_that_is_put_back_opens_no_door(local, tmp_path):
    local.enroll("a")
    slot = local.engine.keys.add_key_file(tmp_path / "door.key", "door")
    go_back = snapshot(local, "meta", "slots", "person_keys")
    local.engine.keys.remove(slot.id.hex())
    go_back()
    assert local.visit("a").code == "store"


def test_rollback_is_noticed_though_another_device_has_made_more_changes(local, tmp_path):
    local.enroll("a")
    go_back = snapshot(local)
    local.roster.set("a", disabled=True)
    go_back()
    with local.other_device(tmp_path / "unaware") as unaware:
        for name in "xyz":
            Engine(unaware).roster.add(name)
        assert local.visit("a").code == "store"
        Engine(unaware).store.accept()
    assert local.visit("a").accepted


def test_attempt_reads_no_more_rows_in_a_larger_store(local, monkeypatch):
    def rows_read(more_people):
        with local.context.store.transaction("exclusive") as tx:
            people.add(tx, [Person(f"{more_people}-{n}", 0) for n in range(more_people)])
            kind, counts = type(tx.connection), []
        rows = kind.rows

        def counting(*arguments):
            found = rows(*arguments)
            counts.append(len(found))
            return found

        with monkeypatch.context() as patch:
            patch.setattr(kind, "rows", counting)
            assert local.visit("a").accepted
        return sum(counts)

    local.enroll("a")
    assert rows_read(400) + 10 > rows_read(3000)


def test_pg_restore_shuts_a_door_with_a_copy_until_it_is_accepted(desk, door, postgresql, tmp_path):
    url = desk.context.site.database
    postgres.dump(url, tmp_path / "dump")
    desk.enroll("c")
    desk.roster.set("b", disabled=True)
    assert door.visit("c").accepted
    postgres.restore(url, tmp_path / "dump")
    assert {door.visit(name).code for name in "abc"} == {desk.visit("b").code} == {"store"}
    door.cable.cut()
    with pytest.raises(StoreError, match="unavailable"):
        door.visit("c")
    door.cable.mend()
    losses = desk.engine.store.accept()
    assert (PAST in losses[0], "audit entries lost" in losses[1]) == (True, True)
    door.sync()
    door.cable.cut()
    assert (door.visit("c").code, door.visit("a").code) == ("unknown", "match")
    door.sync()
    assert desk.audit.verify().problems == door.engine.audit.verify().problems == ()


def test_deleted_restriction_shuts_an_offline_door_and_its_queue_is_kept(desk, door):
    desk.engine.tokens.add("monitor", "auditor")
    door.cable.cut()
    assert door.visit("a").accepted
    desk.execute("DELETE FROM site_records WHERE kind = 'token'")
    door.sync()
    door.cable.cut()
    assert door.visit("a").code == "store"
    desk.engine.store.accept()
    door.sync()
    assert door.visit("a").accepted
    codes = [entry["code"] for entry in desk.entries() if entry["action"] == "verify"]
    assert codes == ["match", "store", "match"]


@pytest.mark.parametrize("lost", ["rules", "token"])
def test_restore_implies_accept_and_takes_no_loss_for_a_withdrawal(local, tmp_path, lost):
    local.enroll("a")
    local.engine.tokens.add("monitor", "auditor")
    local.engine.store.back_up(tmp_path / "backup")
    local.execute("DELETE FROM site_records WHERE kind = ?", lost)
    local.engine.store.check_backup(tmp_path / "backup").apply(local.time)
    assert local.visit("a").accepted


LATER_RESTRICTIONS = {
    "the policy's fmr": lambda e: e.policy.set(fmr=0.0001),
    "the lost badge of a": lambda e: e.roster.lose_badge("a"),
    r"changes to a \(disabled\)": lambda e: e.roster.set("a", disabled=True),
    r"changes to a \(hours, PIN\)": lambda e: e.roster.set("a", hours="09:00-10:00", pin="9753"),
    "the removal of a": lambda e: e.roster.remove("a"),
    "the replaced enrolment of a": lambda e: e.enroll("a", heartbeat("b"), replace=True),
    "the token monitor": lambda e: e.tokens.remove("monitor"),
    "a log-in of a": lambda e: e.logins.remove("account"),
    "the lockdown of all doors": lambda e: e.doors.lock_down(None),
    "the holiday 2031-12-25": lambda e: e.holidays.add("2031-12-25"),
    "the limits of the group staff": lambda e: e.groups.set("staff", doors="main"),
    "the first operator": lambda e: e.operators.add("root", "admin", SECRET),
}


@pytest.fixture
def backed_up(local, tmp_path):
    engine = local.engine.acting_as("a test", "admin")
    engine.enroll("a", heartbeat("a"))
    engine.roster.set("a", badge="1", pin="2468")
    engine.tokens.add("monitor", "auditor")
    engine.logins.add("account", "a")
    engine.groups.add("staff")
    engine.store.back_up(tmp_path / "backup")
    return engine


def test_restore_lists_every_later_restriction(backed_up, local, tmp_path):
    restore = backed_up.store.check_backup(tmp_path / "backup")
    for words, restrict in LATER_RESTRICTIONS.items():
        local.time += 1
        restrict(backed_up)
        with pytest.raises(Refused, match=words):
            restore.apply(local.time)
        restore.apply(local.time, force=True)
    assert local.engine.store.check()


def test_restore_does_not_silently_bring_back_discarded_learned_days(desk, door, tmp_path):
    door.learn("a", 1)
    desk.engine.store.back_up(tmp_path / "backup")
    desk.roster.unlearn("a")
    with pytest.raises(Refused, match="the discarded learned days of a"):
        desk.engine.store.check_backup(tmp_path / "backup").apply(desk.time)


def test_restore_exits_4_unless_forced_and_asks_no_force_to_undo_a_grant(backed_up, cli):
    backed_up.roster.add("newcomer", badge="2")
    backed_up.policy.set(fmr=0.01)
    assert cli("restore", "backup", "--yes").code == 0
    backed_up.roster.remove("a")
    assert cli("restore", "backup", "--yes").failed_with(4, "the removal of a", "--force")
    assert backed_up.people() == []
    assert "the removal of a" in cli("restore", "backup", "--force").err
    assert backed_up.people() == ["a"]


def test_restore_leaves_each_kiosk_listed_once(local, tmp_path):
    local.engine.kiosk_link().report(None)
    local.engine.store.back_up(tmp_path / "backup")
    local.engine.kiosk_link().report(None)
    local.engine.store.check_backup(tmp_path / "backup").apply(local.time)
    local.engine.kiosk_link().report(None)
    assert len(local.rows("site_records", "kind = 'pulse'")) == 1


def test_removal_claims_to_destroy_the_key_only_on_sqlite(bench, cli, database_url):
    bench.roster.add("a")
    said = cli("people", "remove", "a", "--yes").out
    assert ("destroyed" in said, "server's files" in said) == (not database_url, bool(database_url))
