import threading

import psycopg
import pytest

from authcore import AuthcoreError, Engine, InputError, StoreError
from authcore.access.context import SiteContext
from authcore.admin.audit import AuditLog
from authcore.admin.backups import Restore
from authcore.admin.store import KeyAdmin, StoreAdmin
from authcore.engine import Claim
from authcore.policy.settings import Site
from authcore.store import integrity
from authcore.store.backup import MAGIC, Backup
from authcore.store.keys import KeyFile
from support.simulated import heartbeat
from support.sites import Bench, flipped


def restore(home, file, time, key_file=None, passphrase=None):
    ask = passphrase and (lambda: passphrase)
    checked = Restore(SiteContext.unopened(Site.load(home)), file, key_file, ask)
    return checked.apply(time, force=True)


def test_restore_brings_back_the_store_as_it_was(bench, tmp_path):
    bench.enroll("a", "b")
    assert StoreAdmin(bench.context).back_up(tmp_path / "backup") == 2
    bench.roster.remove("a")
    bench.enroll("c")
    assert bench.engine.identify(bench.fresh("c")).person == "c"
    assert restore(bench.home, tmp_path / "backup", bench.time) == 2
    assert bench.engine.people() == ["a", "b"]
    assert bench.engine.identify(bench.fresh("a")).person == "a"
    assert bench.engine.identify(bench.fresh("c")).outcome == "reject"
    assert bench.audit.verify().problems == ()
    assert "restore" in [entry["action"] for entry in bench.entries()]


def test_recording_that_was_used_since_the_backup_is_still_a_replay(bench, tmp_path):
    bench.enroll("a")
    before, since, added = (bench.fresh("a") for _ in range(3))
    assert bench.engine.verify("a", before).accepted
    StoreAdmin(bench.context).back_up(tmp_path / "backup")
    assert bench.engine.verify("a", since).accepted
    bench.engine.enroll("a", added, add=True)
    for _ in range(2):
        restore(bench.home, tmp_path / "backup", bench.time)
        codes = [bench.engine.verify("a", used).code for used in (before, since, added)]
        assert codes == ["replayed"] * 3
        assert bench.visit("a").accepted
    assert bench.engine.store.check() > 0


@pytest.mark.parametrize("claimed", ["a", "nobody"])
def test_restore_ends_no_lockout(bench, tmp_path, claimed):
    bench.enroll("a")
    StoreAdmin(bench.context).back_up(tmp_path / "backup")

    def attempt():
        return bench.engine.decide(Claim(claimed, discreet=True), bench.fresh("b")).code

    while attempt() != "locked":
        assert len(bench.entries()) < 20
    KeyAdmin(bench.context).rotate()
    restore(bench.home, tmp_path / "backup", bench.time)
    assert attempt() == "locked"


def test_other_devices_chains_go_on_after_a_restore(bench, tmp_path):
    StoreAdmin(bench.context).back_up(tmp_path / "backup")
    with bench.other_device(tmp_path / "other") as other:
        other.record("lost in the restore")
        restore(bench.home, tmp_path / "backup", bench.time)
        other.record("after it")
        assert AuditLog(other).verify().problems == ()


@pytest.mark.parametrize("store_is_lost", [False, True])
def test_backup_from_before_a_rotation_opens_but_revives_no_old_key(local, tmp_path, store_is_lost):
    local.enroll("a")
    key = local.home / "authcore.key"
    old = key.read_bytes()
    StoreAdmin(local.context).back_up(tmp_path / "backup")
    KeyAdmin(local.context).rotate()
    KeyAdmin(local.context).rotate()
    local.context.close()
    if store_is_lost:
        (local.home / "authcore.db").unlink()
    restore(local.home, tmp_path / "backup", local.time)
    local.reopen()
    assert local.visit("a").accepted
    key.write_bytes(old)
    with pytest.raises(StoreError, match="does not open"):
        local.reopen()


@pytest.mark.parametrize("initialised", [False, True])
@pytest.mark.parametrize("by", ["key file", "recovery key"])
def test_backup_restores_on_a_new_machine(bench, tmp_path, by, initialised):
    bench.enroll("a")
    _, recovery_key = KeyAdmin(bench.context).add_recovery_key("")
    StoreAdmin(bench.context).back_up(tmp_path / "backup")
    new = tmp_path / "new"
    if initialised:
        Engine.create(new).close()
    with pytest.raises(StoreError, match="missing or does not open"):
        restore(new, tmp_path / "backup", bench.time)
    way = (
        {"key_file": bench.home / "authcore.key"}
        if by == "key file"
        else {"passphrase": recovery_key}
    )
    restore(new, tmp_path / "backup", bench.time, **way)
    with Engine.open(new) as engine:
        assert engine.verify("a", bench.fresh("a")).accepted


def test_restore_with_a_spare_key_file_still_asks_the_current_store(local, cli, tmp_path):
    local.enroll("a")
    local.engine.store.back_up(tmp_path / "backup")
    local.roster.remove("a")
    spare = (local.home / "authcore.key").rename(tmp_path / "spare.key")
    command = "restore", "backup", "--key-file", spare, "--yes"
    assert cli(*command).failed_with(4, "the removal of a")
    assert cli(*command, "--force").code == cli("store", "check").code == 0
    local.engine.operators.add("root", "admin", "a long secret")
    (local.home / "authcore.key").unlink()
    assert cli(*command, "--force").failed_with(4, "takes an admin")


def test_damaged_database_is_set_aside_and_restored(local, tmp_path):
    local.enroll("a")
    StoreAdmin(local.context).back_up(tmp_path / "backup")
    local.context.close()
    (local.home / "authcore.db").write_bytes(b"rubbish" * 1000)
    restore(local.home, tmp_path / "backup", local.time)
    local.reopen()
    assert local.engine.people() == ["a"]
    assert [p.read_bytes()[:7] for p in local.home.glob("authcore.db.damaged-??????")] == [
        b"rubbish"
    ]


@pytest.mark.parametrize(
    ("sound", "damaged"),
    [
        (b"details BLOB", b"dxtails BLOB"),
        (b"TABLE slots", b"TABL\xee slots"),
        (b"format INT", b"fxrmat INT"),
    ],
)
def test_damaged_schema_is_reported_and_restored(local, tmp_path, sound, damaged):
    local.enroll("a")
    StoreAdmin(local.context).back_up(tmp_path / "backup")
    local.context.close()
    path = local.home / "authcore.db"
    path.write_bytes(path.read_bytes().replace(sound, damaged))
    with pytest.raises(StoreError, match="damaged"):
        local.engine.people()
    local.context.close()
    restore(local.home, tmp_path / "backup", local.time)
    assert local.engine.people() == ["a"]


def test_any_flipped_byte_cut_or_addition_is_detected(local, tmp_path):
    path = tmp_path / "backup"
    StoreAdmin(local.context).back_up(path)
    whole, secrets = path.read_bytes(), KeyFile.read(local.home / "authcore.key").backup_secrets

    def opens(data):
        path.write_bytes(data)
        try:
            return Backup(path).unlock(secrets) is not None
        except AuthcoreError:
            return False

    assert opens(whole)
    assert not any(opens(flipped(whole, at)) for at in range(len(whole)))
    assert not any(opens(whole[:length]) for length in range(len(MAGIC), len(whole), 3))
    assert not any(opens(whole + more) for more in (b"\0", bytes(4), whole[-36:]))


def test_backup_is_consistent_while_others_write(bench, tmp_path):
    def enrol():
        for number in range(8):
            bench.engine.enroll(f"p{number}", heartbeat("a", 0, 8))

    writer, counts = threading.Thread(target=enrol), []
    writer.start()
    while writer.is_alive() and len(counts) < 5:
        counts.append(StoreAdmin(bench.context).back_up(tmp_path / f"backup{len(counts)}"))
    writer.join()
    for number, count in enumerate(counts):
        assert restore(bench.home, tmp_path / f"backup{number}", bench.time) == count
        with bench.context.store.transaction("read") as tx:
            integrity.check(tx)
        assert bench.audit.verify().problems == ()


def test_backup_overwrites_nothing_unasked_and_never_the_key(local, tmp_path):
    StoreAdmin(local.context).back_up(tmp_path / "backup")
    with pytest.raises(InputError, match="exists already"):
        StoreAdmin(local.context).back_up(tmp_path / "backup")
    for own in local.home.iterdir():
        with pytest.raises(InputError, match="own files"):
            StoreAdmin(local.context).back_up(own, overwrite=True)


def test_store_moves_to_postgresql_whole(local, postgresql):
    local.enroll("a", "b")
    local.visit("b", claimed="a")
    url = postgresql.new_database()
    assert StoreAdmin(local.context).move(url) == 2
    local.reopen()
    assert local.context.site.database == url
    assert local.roster.get("a").lockout.failures == 1
    assert local.visit("a").accepted
    assert local.audit.verify().problems == ()
    with pytest.raises(InputError, match="already"):
        StoreAdmin(local.context).move(url)


def test_failed_move_leaves_the_store_where_it_was(local, tmp_path):
    local.enroll("a")
    with pytest.raises(StoreError, match="unavailable") as error:
        StoreAdmin(local.context).move(f"postgresql://user:hunter2@/none?host={tmp_path}")
    assert "hunter2" not in str(error.value)
    local.reopen()
    assert local.engine.people() == ["a"]


def test_damaged_store_does_not_replace_a_good_backup(local, tmp_path):
    local.enroll("a")
    StoreAdmin(local.context).back_up(tmp_path / "backup")
    good = (tmp_path / "backup").read_bytes()
    local.execute("UPDATE person_keys SET sealed = ?", b"x")
    with pytest.raises(StoreError, match="damaged"):
        StoreAdmin(local.context).back_up(tmp_path / "backup", overwrite=True)
    assert (tmp_path / "backup").read_bytes() == good


@pytest.mark.parametrize("table", ["people", "meta"])
def test_another_programs_tables_are_never_touched(local, postgresql, tmp_path, table):
    StoreAdmin(local.context).back_up(tmp_path / "backup")
    url, new = postgresql.new_database(), tmp_path / "new"
    new.mkdir()
    (new / "authcore.toml").write_text(f'[store]\nurl = "{url}"\n')
    with psycopg.connect(url, autocommit=True) as other:
        other.execute(f"CREATE TABLE {table} AS SELECT 42 AS answer")
        for action in (
            lambda: restore(new, tmp_path / "backup", 0, key_file=local.home / "authcore.key"),
            lambda: Engine.create(new),
            lambda: StoreAdmin(local.context).move(url),
        ):
            with pytest.raises(StoreError, match="another program's"):
                action()
        assert other.execute(f"SELECT * FROM {table}").fetchall() == [(42,)]


def test_move_that_cannot_edit_the_site_file_leaves_no_second_store(local, postgresql):
    url, settings = postgresql.new_database(), local.context.site.path.read_bytes()
    local.context.site.path.unlink()
    with pytest.raises(InputError, match="does not exist"):
        StoreAdmin(local.context).move(url)
    local.context.site.path.write_bytes(settings)
    assert StoreAdmin(local.context).move(url) == 0


def test_restore_keeps_what_the_servers_roles_were_granted(postgresql, tmp_path):
    url = postgresql.new_database()
    bench = Bench(tmp_path / "home", url)
    with bench.context, psycopg.connect(url, autocommit=True) as admin:
        admin.execute("GRANT SELECT ON audit TO pg_monitor")
        StoreAdmin(bench.context).back_up(tmp_path / "backup")
        restore(bench.home, tmp_path / "backup", bench.time)
        granted = admin.execute("SELECT has_table_privilege('pg_monitor', 'audit', 'SELECT')")
        assert granted.fetchone() == (True,)


@pytest.mark.parametrize("url", ["postgresql://a@:port/x", "postgresql:///x?port=abc", "x.db"])
def test_unreadable_url_is_wrong_usage(local, url):
    with pytest.raises(InputError, match="URL"):
        StoreAdmin(local.context).move(url)
