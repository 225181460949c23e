import shutil
from pathlib import Path

import psycopg
import pytest

from authcore import Engine, Refused, StoreError
from authcore.admin.backups import Restore
from authcore.admin.store import StoreAdmin
from authcore.policy.settings import Site
from authcore.store import migrations
from authcore.store.schema import FORMAT_VERSION
from authcore.store.sealing import Tampered
from support import last_release
from support.simulated import heartbeat
from support.sites import Bench

FIRST = Path(__file__).parents[2] / "formats/1"


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    with last_release.running(last_release.unpack(tmp_path_factory.mktemp("release"))) as release:
        yield release


def test_every_format_has_its_step():
    assert list(migrations.MIGRATIONS) == list(range(2, FORMAT_VERSION + 1))


def test_sqlite_upgrades_on_first_use_and_says_so_once(cli, tmp_path):
    shutil.copytree(FIRST / "home", tmp_path / "home")
    first, second = cli("people", "list", "--json"), cli("people", "list", "--json")
    assert f"from format 1 to {FORMAT_VERSION}" in first.err
    assert (second.err, second.json) == ("", first.json)
    assert cli("store", "upgrade", "--json").json == {"format": FORMAT_VERSION}


def test_step_that_fails_leaves_the_old_format_whole(bench, monkeypatch):
    bench.enroll("a")
    admin, step = StoreAdmin(bench.context), migrations.MIGRATIONS[2]
    admin.downgrade(force=True)

    def halfway(connection):
        step.up(connection)
        connection.execute("DROP TABLE people")
        raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setitem(migrations.MIGRATIONS, 2, migrations.Migration(halfway, step.down))
        with pytest.raises(KeyboardInterrupt):
            admin.upgrade()
    assert (admin.format(), bench.visit("a").accepted) == (1, True)
    assert (admin.upgrade(), admin.format(), bench.visit("a").accepted) == (1, 2, True)


def test_format_cannot_be_lowered_without_the_key(bench):
    bench.execute("UPDATE meta SET format = 1")
    with pytest.raises(Tampered):
        bench.engine.people()


def test_what_older_doors_would_ignore_waits_for_the_upgrade_and_holds_up_a_downgrade(bench):
    admin = StoreAdmin(bench.context)

    def change():
        with bench.context.store.transaction("exclusive") as tx:
            tx.require_format(2, "Setting a curfew")

    admin.downgrade(force=True)
    with pytest.raises(StoreError, match=r"Setting a curfew needs .* `authcore store upgrade`"):
        change()
    admin.upgrade()
    change()
    with pytest.raises(Refused, match=r"Setting a curfew.*--force"):
        admin.downgrade()
    assert admin.downgrade(force=True) == 1


def test_server_is_shared_with_the_last_release_until_it_is_upgraded(old, postgresql, tmp_path):
    home = tmp_path / "home"
    home.mkdir()
    (home / "authcore.toml").write_text(f'[store]\nurl = "{postgresql.new_database()}"\n')
    old(f"(door := Engine.create({str(home)!r})).enroll('a', heartbeat('a'))")

    def at_old_door(name, sitting, heart=None):
        return old(f"door.verify({name!r}, heartbeat({heart or name!r}, {sitting}, 8)).outcome")

    with Engine.open(home) as engine:
        admin = StoreAdmin(engine._context)
        engine.enroll("b", heartbeat("b"))
        assert engine.verify("a", heartbeat("a", 1, 8)).accepted
        assert (at_old_door("b", 1), admin.format()) == ("accept", 1)
        for sitting in range(2):  # One lockout count between them.
            assert engine.verify("a", heartbeat("b", sitting, 8)).outcome == "reject"
            assert at_old_door("a", sitting, heart="b") == "reject"
        assert engine.verify("a", heartbeat("b", 3, 8)).outcome == "reject"
        assert at_old_door("a", 2) == "refused"
        assert old(f"run(['--home', {str(home)!r}, 'audit', 'verify'])") == 0
        admin.upgrade()
        assert "upgrade authcore" in at_old_door("b", 2)
        assert engine.verify("b", heartbeat("b", 3, 8)).accepted
        admin.downgrade()
        assert at_old_door("b", 4) == "accept"
    old("door.close()")


def test_last_release_opens_a_downgraded_store_without_those_removed_since(old, cli, tmp_path):
    home = shutil.copytree(FIRST / "home", tmp_path / "home")
    with Engine.open(home) as engine:
        engine.enroll("new", heartbeat("new"))
    assert cli("people", "remove", "ada", "--yes").code == 0
    assert "upgrade authcore" in old(f"Engine.open({str(home)!r})")
    assert cli("store", "downgrade", "--json").json == {"format": 1}
    assert old(f"(door := Engine.open({str(home)!r})).people()") == ["José", "new"]
    assert old("door.verify('new', heartbeat('new', 1, 8)).accepted")
    for command in (["store", "check"], ["audit", "verify"]):
        assert old(f"run({['--home', str(home), *command]!r})") == 0
    old("door.close()")


@pytest.mark.parametrize(
    ("backed_up", "current", "restored"), [(1, 1, 1), (1, 2, 2), (2, 1, 2), (2, 2, 2)]
)
def test_restore_never_lowers_a_servers_format_nor_raises_it_needlessly(
    postgresql, tmp_path, backed_up, current, restored
):
    bench = Bench(tmp_path / "home", postgresql.new_database())
    with bench.context:
        admin = StoreAdmin(bench.context)
        bench.enroll("a")
        if backed_up == 1:
            admin.downgrade(force=True)
        admin.back_up(tmp_path / "backup")
        admin.upgrade()
        if current == 1:
            admin.downgrade(force=True)
        site = Site.load(bench.home)
        Restore.check(site, tmp_path / "backup", key_file=None, passphrase=None).apply(bench.time)
        assert (admin.format(), bench.visit("a").accepted) == (restored, True)


def test_doors_logins_work_whoever_upgraded(postgresql, tmp_path):
    url = postgresql.new_database()
    name = psycopg.conninfo.conninfo_to_dict(url)["dbname"]
    with psycopg.connect(url, autocommit=True) as root:
        root.execute(f"CREATE ROLE {name} LOGIN; ALTER DATABASE {name} OWNER TO {name}")
        for login in ("desk", "member"):
            root.execute(f"CREATE ROLE {name}{login} LOGIN IN ROLE {name}")
        root.execute(f"CREATE ROLE {name}granted LOGIN")
        bench = Bench(tmp_path / "home", url.replace("authcore@", f"{name}@"))
        bench.enroll("a")
        StoreAdmin(bench.context).downgrade(force=True)
        root.execute(f"GRANT ALL ON ALL TABLES IN SCHEMA public TO {name}granted")
    bench.configure("store", url=url.replace("authcore@", f"{name}desk@"))
    StoreAdmin(bench.context).upgrade()
    for login in ("member", "granted"):
        bench.configure("store", url=url.replace("authcore@", f"{name}{login}@"))
        assert bench.visit("a").accepted
    bench.context.close()
