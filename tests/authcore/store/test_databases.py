import concurrent.futures
import fcntl
import re
import threading
from pathlib import Path

import psycopg
import pytest

from authcore import Engine, InputError, StoreError
from authcore.access.context import SiteContext
from authcore.admin.audit import AuditLog
from authcore.admin.backups import Restore
from authcore.admin.store import StoreAdmin
from authcore.policy.settings import Site
from authcore.store import database, sqlite
from authcore.store.postgresql import PostgreSQLDatabase
from harness import postgres
from support.simulated import heartbeat
from support.sites import Bench


def test_running_program_leaves_a_store_that_was_set_aside(local, tmp_path):
    local.enroll("stays")
    StoreAdmin(local.context).back_up(tmp_path / "backup")
    local.enroll("goes")
    assert local.visit("goes").accepted
    local.execute("ALTER TABLE slots RENAME COLUMN tag TO damaged")
    remarks, site = [], Site.load(local.home)
    restore = Restore(SiteContext.unopened(site), tmp_path / "backup", None, None)
    restore.apply(local.time, remarks.append)
    assert "damaged store is kept" in remarks[0]
    assert (local.visit("goes").accepted, local.visit("stays").accepted) == (False, True)
    with SiteContext.open(site) as fresh:
        assert AuditLog(fresh).verify() == local.audit.verify()
    assert local.audit.verify().problems == ()


def test_write_to_a_file_that_is_set_aside_meanwhile_is_not_acknowledged(local):
    with (
        pytest.raises(StoreError, match="just replaced"),
        local.context.store.transaction("write"),
    ):
        sqlite.SQLiteDatabase(local.home / "authcore.db").set_aside()


def test_running_program_opens_a_new_store_that_its_key_fits(local):
    local.enroll("old")
    for path in local.home.glob("authcore.db*"):
        path.unlink()
    with pytest.raises(StoreError, match="no store"):
        local.visit("old")
    with Engine.create(local.home) as engine:
        engine.enroll("new", heartbeat("new"))
    assert (local.visit("old").accepted, local.visit("new").accepted) == (False, True)
    assert local.audit.verify().problems == ()


def test_running_program_follows_a_move_and_loses_nothing_on_the_way(bench, postgresql):
    stop, written = threading.Event(), []

    def write():
        while not stop.wait(0.002):
            bench.context.record("during")
            written.append(1)

    with (
        SiteContext.open(Site.load(bench.home), clock=bench.clock) as desk,
        concurrent.futures.ThreadPoolExecutor() as pool,
    ):
        writer = pool.submit(write)
        try:
            for url in (postgresql.new_database(), "sqlite:///moved.db"):
                StoreAdmin(desk).move(url)
        finally:
            stop.set()
        writer.result()
    assert [entry["action"] for entry in bench.entries()].count("during") == len(written)
    assert bench.context.store.database.file == bench.home / "moved.db"
    assert bench.audit.verify().problems == ()


def test_door_with_a_site_file_of_its_own_is_told_that_the_store_may_have_moved(bench, tmp_path):
    door = tmp_path / "door"
    door.mkdir()
    site = bench.context.site
    url = site.database if isinstance(site.database, str) else f"sqlite:///{site.database}"
    (door / "authcore.toml").write_text(f'[store]\nurl = "{url}"\nkey_file = "{site.key_file}"\n')
    with Engine.open(door) as engine:
        StoreAdmin(bench.context).move("sqlite:///moved.db")
        with pytest.raises(StoreError, match=r"if it was moved, set `store\.url`"):
            engine.people()


@pytest.mark.parametrize("text", [None, "", "[store", "[store]\nurl = 5"])
def test_site_file_that_is_missing_or_half_saved_moves_nothing(bench, text):
    bench.enroll("a")
    bench.execute("UPDATE meta SET generation = generation + 1")  # A failure prompts a look at it.
    bench.context.site.path.unlink()
    if text is not None:
        bench.context.site.path.write_text(text)
    with pytest.raises(StoreError, match="damaged"):
        bench.engine.people()
    bench.execute("UPDATE meta SET generation = generation - 1")
    assert bench.engine.people() == ["a"]


@pytest.mark.parametrize("mode", ["session", "transaction"])
def test_store_works_through_pgbouncer(postgresql, tmp_path, mode):
    if not postgres.find_pgbouncer():
        pytest.skip("install PgBouncer to run this")
    with postgresql.pooled(postgresql.new_database(), mode) as url:
        bench = Bench(tmp_path / "home", url)
        with bench.context, concurrent.futures.ThreadPoolExecutor(8) as pool:
            bench.enroll("a")
            StoreAdmin(bench.context).back_up(tmp_path / "backup")
            tries = pool.map(lambda _: bench.engine.verify("a", heartbeat("b", 1, 8)), range(8))
            assert sorted(each.outcome for each in tries) == ["refused"] * 3 + ["reject"] * 5
            site = Site.load(bench.home)
            Restore(SiteContext.unopened(site), tmp_path / "backup", None, None).apply(0)
            assert bench.visit("a").code == "locked"
            bench.roster.unlock("a")
            assert bench.visit("a").accepted
            assert bench.audit.prune("2040-01-01")
            assert bench.audit.verify().problems == ()
        with psycopg.connect(url) as next_client:
            assert next_client.execute("SHOW lock_timeout").fetchone() == ("0",)


def test_pruning_shrinks_the_servers_files(postgresql, tmp_path):
    bench = Bench(tmp_path / "home", postgresql.new_database())

    def size():
        with bench.raw() as connection:
            return connection.value("SELECT pg_total_relation_size('audit')")

    with bench.context:
        with bench.context.store.transaction("write") as tx:
            for _ in range(1000):
                bench.context.log(tx, "filler")
        before = size()
        bench.audit.prune("2040-01-01")
        assert size() < before / 4


@pytest.mark.parametrize(
    ("url", "settings"),
    [
        ("postgresql+psycopg://u:a%2Fb@h:1/d", {"password": "a/b", "port": "1"}),
        ("postgres://u:x%40@[::1]/d?sslmode=require", {"password": "x@", "host": "::1"}),
        ("postgresql://a:1,b:2/d", {"host": "a,b", "port": "1,2"}),
        ("postgresql:///d?host=::1", {"host": "::1"}),
        ("postgresql://h/d?password=a+b", {"password": "a+b"}),
        ("postgresql://h/d?connect_timeout=9", {"connect_timeout": "9", "dbname": "d"}),
    ],
)
def test_urls_mean_what_they_do_to_libpq_and_show_no_password(url, settings):
    server = PostgreSQLDatabase(url)
    assert settings.items() <= server._settings.items()
    assert settings.get("password", "none") not in server.name


@pytest.mark.parametrize("password", ["hunter2%zz", "hunter2/x", "1/hunter2", "x@hunter2"])
def test_password_that_is_not_encoded_is_refused_and_not_shown(password):
    with pytest.raises(InputError, match="percent-encoded") as error:
        PostgreSQLDatabase(f"postgresql://u:{password}@h/d")
    assert "hunter2" not in str(error.value)


def test_url_with_two_hosts_finds_the_one_that_takes_writes(postgresql, tmp_path):
    url = postgresql.new_database().replace("host=", f"host={tmp_path},")
    bench = Bench(tmp_path / "home", f"{url}&target_session_attrs=read-write")
    with bench.context:
        assert bench.engine.store.check()


def test_manuals_url_verifies_the_servers_certificate(local, postgresql):
    manual = (Path(__file__).parents[3] / "docs/postgresql.md").read_text()
    url = re.search(r"store move '(.*verify-full.*)'", manual)[1]
    with postgres.Server(postgres.find_programs(), tls_name="db.example") as server:
        server.new_database("authcore")
        url = re.sub(r"sslrootcert=[^&]*", f"sslrootcert={server.certificate}", url)
        url += f"&hostaddr=127.0.0.1&port={server.port}"  # In place of a name server.
        with pytest.raises(StoreError, match="does not match host name"):
            local.engine.store.move(url.replace("db.example", "other.example"))
        local.engine.store.move(url)
        assert local.engine.store.check()
        with local.raw() as connection:
            assert connection.value("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()")
        local.context.close()


def test_no_write_or_checkpoint_runs_beside_another(local, monkeypatch):
    monkeypatch.setattr(sqlite, "HAS_WAL_RESET_BUG", True)
    monkeypatch.setattr(database, "WAIT_S", 0.05)
    local.reopen()
    with (local.home / "authcore.db-wal").open("rb") as log:
        with local.context.store.transaction("write"), pytest.raises(BlockingIOError):
            fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)  # As while another's commit checkpoints.
        for action in (lambda: local.context.record("x"), local.context.store.database.empty_log):
            with pytest.raises(StoreError, match="wait for the other program"):
                action()
        assert local.engine.people() == []
