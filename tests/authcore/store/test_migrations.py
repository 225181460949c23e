"""Upgrading stores that the releases of formats 1 and 2 wrote.

`formats/2/offline` is a server's rows, and a door that queued an accept of `a`, a reject of `b` and
a learned day during an outage. Some of its people hold one card under different spellings.
"""

import shutil
from pathlib import Path

import psycopg
import pytest

from authcore import Engine, StoreError
from authcore.access.context import account_of
from authcore.policy.audit_filter import AuditFilter
from authcore.policy.settings import Site
from authcore.store import backup, database, migrations
from authcore.store.keys import KeyFile, Tampered
from authcore.store.kinds import KIOSK_STATUSES, door_id
from authcore.store.records import LEARNED
from authcore.store.store import database_at
from support.simulated import heartbeat
from support.sites import MONDAY_NOON

FORMATS = Path(__file__).parents[2] / "formats"
OFFLINE = FORMATS / "2/offline"


def old_site(home, url, format=1, settings=""):
    """A release's store on that database, row for row."""
    shutil.copytree(FORMATS / str(format) / "home", home)
    if url:
        source = database_at(home / "authcore.db")
        with source, source.transaction("read") as connection:
            load(url, backup.dump(connection), format)
    configure(home, url, settings)
    return home


def offline_site(home, url):
    home.mkdir()
    key = shutil.copy(OFFLINE / "desk.key", home / "authcore.key")
    file = backup.Backup(OFFLINE / "server.backup")
    keys = file.unlock(KeyFile.read(key).backup_secrets)
    load(url or home / "authcore.db", file.batches(keys.root), 2)
    configure(home, url)
    return home


def load(location, batches, format):
    with database_at(location) as target, target.creating() as connection:
        if format == 1:
            connection.execute("DROP FUNCTION authcore_note_change CASCADE")
            connection.execute("DROP TABLE authcore_changes")
        backup.load(connection, batches)


def configure(home, url, more=""):
    store = f'[store]\nurl = "{url}"\n' if url else ""
    (home / "authcore.toml").write_text(f'[site]\ntimezone = "Europe/Oslo"\n{store}{more}')


def all_rows(home):
    with database_at(Site.load(home).database) as source, source.transaction("read") as connection:
        return {table: sorted(connection.rows(database.select(table))) for table in database.TABLES}


def engine_at(home):
    return Engine.at(Site.load(home), clock=lambda: MONDAY_NOON + 60)


def test_sqlite_upgrades_on_first_use_and_says_so_once(cli, tmp_path):
    old_site(tmp_path / "home", None)
    first, second = cli("people", "list", "--json"), cli("people", "list", "--json")
    assert "from format 1 to 3" in first.err
    assert first.err.endswith("give them one with `authcore people set`: José.\n")
    assert (second.err, second.json) == ("", first.json)
    assert cli("store", "upgrade", "--json").json == {"format": 3}


def test_old_server_is_refused_until_it_is_upgraded(cli, tmp_path, postgresql):
    old_site(tmp_path / "home", postgresql.new_database())
    assert cli("people", "list").failed_with(5, "`authcore store upgrade`")
    assert "from format 1 to 3" in cli("store", "upgrade").out
    assert [cli(*each).code for each in (("store", "check"), ("audit", "verify"))] == [0, 0]


def test_upgrading_a_server_with_operators_takes_an_admin(cli, tmp_path, postgresql):
    old_site(tmp_path / "home", postgresql.new_database(), 2)
    as_root = "--operator", "root", "store", "upgrade"
    assert cli("store", "upgrade").code == cli(*as_root, stdin="a wrong one\n").code == 4
    assert "from format 2 to 3" in cli(*as_root, stdin="this guards nothing\n").out
    assert cli("people", "list").code == 4


def test_only_sqlite_adopts_looser_settings_and_never_a_heartbeat_alone(
    cli, tmp_path, database_url
):
    home = old_site(tmp_path / "home", database_url, 1, "[policy]\nfmr = 0.01\nfactors = []\n")
    said = cli("store", "upgrade").out
    configure(home, database_url)
    (home / "authcore.toml").write_text((home / "authcore.toml").read_text().replace("time", "#"))
    with Engine.open(home) as engine:
        policy = engine.policy.in_force()
        assert str(engine.zone) == "Europe/Oslo"
    assert (policy.factors, policy.learn, policy.step_up_fmr) == (None, False, 0)
    if database_url:
        assert (policy.fmr, "policy set --fmr 0.01 --factors none" in said) == (0.001, True)
    else:
        assert (policy.fmr, "Stored fmr = 0.01" in said) == (0.01, True)


def test_upgrade_gives_each_door_to_the_device_that_ran_it(tmp_path):
    home = old_site(tmp_path / "home", None, 2)
    with engine_at(home) as engine, engine._context.store.transaction("read") as tx:
        (kiosk,) = tx.rules.kiosks
        assert (kiosk.door, kiosk.device) == ("lab", tx.head_file.read().device)
        assert list(KIOSK_STATUSES.all(tx)) == [door_id(tx, "lab")]


def test_upgrade_that_is_cut_off_leaves_the_old_store_whole(tmp_path, database_url, monkeypatch):
    def cut_off(*_):
        raise KeyboardInterrupt

    home = old_site(tmp_path / "home", database_url)
    before = all_rows(home)
    monkeypatch.setattr(migrations, "_rekey_badges", cut_off)
    with pytest.raises(KeyboardInterrupt), engine_at(home) as engine:
        engine.store.upgrade()
    assert all_rows(home) == before


def test_badges_are_rekeyed_and_a_collision_gives_nobody_the_card(cli, tmp_path, database_url):
    home = offline_site(tmp_path / "home", database_url)
    said = cli("store", "upgrade").out
    assert "1:11572 was taken from other twin and twin" in said
    assert "AB12 was taken from finder, because it was reported lost" in said
    with engine_at(home) as engine:
        badges = {each.person.name: each.person.badge for each in engine.roster.everyone()}
        assert {name: badge for name, badge in badges.items() if badge} == {"a": "7:42"}
        assert engine.identify(heartbeat("a", 9, 8), badge="07:042").person == "a"
        assert engine.identify(heartbeat("a", 8, 8), badge="0AB12").code == "lost_badge"
        assert engine.audit.verify().problems == ()


def test_backup_with_colliding_badges_undoes_nothing(cli, tmp_path):
    offline_site(tmp_path / "home", None)
    assert cli("restore", OFFLINE / "server.backup", "--yes").code == 0


def test_doors_queue_from_format_2_is_handed_in_after_the_upgrade(tmp_path, postgresql):
    url = postgresql.new_database()
    home = offline_site(tmp_path / "desk", url)
    door_home = shutil.copytree(OFFLINE / "door", tmp_path / "door")
    configure(door_home, url, "offline_hours = 8\n")
    with engine_at(home) as desk, engine_at(door_home) as door:
        with pytest.raises(StoreError, match="store upgrade"):
            door.store.sync()
        desk.store.upgrade()
        door.store.sync()
        entries = [e for e in desk.audit.latest(AuditFilter(), None) if e["offline"]]
        decided = [(e["person"], e["outcome"]) for e in entries if e["action"] == "verify"]
        assert decided == [("a", "accept"), ("b", "reject")]
        assert desk.roster.get("b").lockout.failures == 1
        with desk._context.store.transaction("read") as tx:
            assert len(LEARNED.get(tx, account_of(tx, "a"), "ecg")) == 1
        assert door.verify("a", heartbeat("a", 1, 8)).code == "replayed"
        assert door.verify("a", heartbeat("a", 9, 8)).accepted
        assert door.audit.verify().problems == ()
        assert desk.store.check()


def test_store_that_is_put_back_in_its_old_format_is_not_trusted(cli, tmp_path):
    home = old_site(tmp_path / "home", None)
    assert cli("people", "set", "ada", "--disable").code == 0
    shutil.copy(FORMATS / "1/home/authcore.db", home)
    checked = cli("store", "check")
    assert (checked.code, "gone back in time" in checked.err) == (5, True)


def test_old_store_that_is_too_damaged_to_upgrade_is_restored(cli, tmp_path):
    home = old_site(tmp_path / "home", None, 2)
    with database_at(home / "authcore.db") as file, file.transaction("write") as connection:
        connection.put_site_record("rules", b"", b"rubbish")
    assert cli("people", "list").failed_with(5, "damaged")
    assert cli("restore", FORMATS / "2/backup", "--yes").code == 0
    assert cli("--operator", "root", "store", "check", stdin="this guards nothing\n").code == 0


def test_old_backup_does_not_silently_bring_back_the_site_files_looser_setting(cli, tmp_path):
    old_site(tmp_path / "home", None, 1, "[policy]\nfmr = 0.01\n")
    assert cli("restore", FORMATS / "1/backup", "--yes").code == 0
    assert cli("policy", "set", "--fmr", "0.001").code == 0
    refused = cli("restore", FORMATS / "1/backup", "--yes")
    assert (refused.code, "the policy's fmr" in refused.err) == (4, True)


def test_format_cannot_be_lowered_without_the_key(bench):
    bench.execute("UPDATE meta SET format = 1")
    with pytest.raises(Tampered):
        bench.engine.people()


def test_doors_logins_work_whoever_upgraded(postgresql, tmp_path):
    url = postgresql.new_database()
    name = psycopg.conninfo.conninfo_to_dict(url)["dbname"]
    with psycopg.connect(url, autocommit=True) as root:
        root.execute(f"CREATE ROLE {name} LOGIN; ALTER DATABASE {name} OWNER TO {name}")
        for login in ("desk", "member"):
            root.execute(f"CREATE ROLE {name}{login} LOGIN IN ROLE {name}")
        root.execute(f"CREATE ROLE {name}granted LOGIN")
        home = old_site(tmp_path / "home", url.replace("authcore@", f"{name}@"))
        root.execute(f"GRANT ALL ON ALL TABLES IN SCHEMA public TO {name}granted")
    for login in ("desk", "member", "granted"):
        configure(home, url.replace("authcore@", f"{name}{login}@"))
        with engine_at(home) as engine:
            engine.store.upgrade()
            engine.roster.add(login)
