import os

import pytest

from authcore import Engine, InputError, Refused, StoreError
from authcore.admin.store import KeyAdmin
from authcore.store.keys import KeyFile


def test_rotation_keeps_everyone_and_retires_the_old_key(bench):
    bench.enroll("a")
    key, before = bench.home / "authcore.key", bench.rows("person_keys")
    old = key.read_bytes()
    KeyAdmin(bench.context).rotate()
    assert bench.rows("person_keys") != before
    assert bench.visit("a").accepted
    assert bench.audit.verify().problems == ()
    assert KeyFile.successors(key) == []
    key.write_bytes(old)
    with pytest.raises(StoreError, match="does not open"):
        bench.reopen()


def test_rotation_leaves_nothing_that_the_old_key_opens(local):
    local.enroll("a")
    tables = ("slots", "sealed"), ("person_keys", "sealed"), ("meta", "keyring")
    old = [local.rows(table)[0][column][12:44] for table, column in tables]
    KeyAdmin(local.context).rotate()
    on_disk = b"".join(path.read_bytes() for path in local.home.iterdir())
    assert [part in on_disk for part in old] == [False] * 3


def test_running_kiosk_follows_a_rotation(bench, tmp_path):
    KeyAdmin(bench.context).add_key_file(tmp_path / "door.key", "door")
    with (
        bench.other_device(tmp_path / "same key") as sharing,
        bench.other_device(tmp_path / "own key", tmp_path / "door.key") as separate,
    ):
        KeyAdmin(bench.context).rotate()
        Engine(sharing, bench.profile).enroll("a", bench.fresh("a"))
        assert Engine(separate, bench.profile).verify("a", bench.fresh("a")).accepted
    bench.reopen()
    assert bench.engine.people() == ["a"]


def test_withdrawn_kiosk_is_shut_out_at_once(bench, tmp_path):
    slot = KeyAdmin(bench.context).add_key_file(tmp_path / "door.key", "door")
    with bench.other_device(tmp_path / "door", tmp_path / "door.key") as kiosk:
        KeyAdmin(bench.context).remove(slot.id.hex())
        with pytest.raises(StoreError, match="does not open"):
            Engine(kiosk, bench.profile).people()


def test_slot_in_use_cannot_be_removed(local):
    care = KeyAdmin(local.context)
    with pytest.raises(Refused, match="lock you out"):
        care.remove(care.slots()[0].id.hex())


def test_passphrase_and_recovery_key_outlive_a_rotation(bench):
    bench.enroll("a")
    care = KeyAdmin(bench.context)
    care.add_passphrase("corre\u0301ct horse", "")
    _, recovery_key = care.add_recovery_key("")
    care.rotate()
    (bench.home / "authcore.key").unlink()
    for typed in ("corr\u00e9ct horse", recovery_key, recovery_key.lower().replace("-", " ")):
        bench.reopen(typed)
        assert bench.engine.people() == ["a"]
    with pytest.raises(StoreError, match="does not open"):
        bench.reopen("wrong horse")


def test_recovery_replaces_the_lost_key_file(bench):
    key = bench.home / "authcore.key"
    _, recovery_key = KeyAdmin(bench.context).add_recovery_key("")
    lost = key.read_bytes()
    key.unlink()
    bench.reopen(recovery_key)
    KeyAdmin(bench.context).rotate(recovering=True)
    bench.reopen()
    key.write_bytes(lost)
    with pytest.raises(StoreError):
        bench.reopen()


def test_rotation_cut_off_after_its_commit_is_finished_on_opening(bench, monkeypatch):
    key = bench.home / "authcore.key"
    with monkeypatch.context() as patch:
        patch.setattr(KeyFile, "promote", lambda *_: None)
        KeyAdmin(bench.context).rotate()
    (successor,) = KeyFile.successors(key)
    expected = successor.read_bytes()
    bench.reopen()
    assert (key.read_bytes(), KeyFile.successors(key)) == (expected, [])


def test_passphrase_site_keeps_no_key_file(tmp_path):
    with pytest.raises(InputError, match="8 characters"):
        Engine.create(tmp_path, passphrase="short")
    Engine.create(tmp_path, passphrase="long enough").close()
    assert not (tmp_path / "authcore.key").exists()
    with pytest.raises(StoreError, match="passphrase"):
        Engine.open(tmp_path)


def test_rotation_replaces_a_linked_key_where_it_is_kept(local, tmp_path):
    link, kept = local.home / "authcore.key", tmp_path / "on a stick.key"
    link.rename(kept)
    link.symlink_to(kept)
    old = kept.read_bytes()
    local.reopen()
    KeyAdmin(local.context).rotate()
    assert (link.is_symlink(), kept.read_bytes() != old) == (True, True)
    local.reopen()


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_root_leaves_the_key_and_site_file_to_the_kiosks_user(local):
    files = local.home / "authcore.key", local.home / "authcore.toml"
    for path in files:
        os.chown(path, 1234, 5678)
        path.chmod(0o644)
    KeyAdmin(local.context).rotate()
    local.configure("site", door="lab")
    for status in map(os.stat, files):
        assert (status.st_uid, status.st_gid, status.st_mode & 0o777) == (1234, 5678, 0o640)
