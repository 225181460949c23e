import shutil
import sqlite3
import subprocess

import pytest

from authcore import StoreError
from authcore.store import database
from harness.programs import run_module
from support.sites import Bench


def test_store_survives_kills_at_random_points(tmp_path, database_url):
    tally = run_module("crashes", tmp_path / "home", 8, *filter(None, [database_url]))
    assert sum(count for name, count in tally.items() if name.endswith("killed")) == 8


@pytest.fixture
def on_a_small_disk(tmp_path):
    unshare = ("unshare", "--map-root-user", "--mount")
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"]).returncode:
        pytest.skip("a small disk to fill needs a mount namespace")
    return lambda *trial: run_module("full_disk", tmp_path, *trial, prefix=unshare)


@pytest.mark.parametrize("lacks_auto_vacuum", ["no", "yes"])
def test_pruning_gives_back_the_space_of_a_nearly_full_disk(on_a_small_disk, lacks_auto_vacuum):
    result = on_a_small_disk("pruning", lacks_auto_vacuum)
    assert result["code"] == 0, result
    assert result["shrunk to"] < 0.2


@pytest.mark.parametrize("state", ["full", "read-only", "read-only, after a crash"])
def test_store_that_cannot_be_written_is_still_read_and_backed_up(on_a_small_disk, state):
    result = on_a_small_disk("backing_up", state)
    assert [result[step][0] for step in ("list", "backup", "restore")] == [0, 0, 0], result
    assert "kept" in result["list"][1]
    assert "is complete, but the audit does not show it" in result["backup"][1]
    assert "Restored 2 people" in result["restore"][1]
    assert (result["revision"] == 77) == ("crash" in state)  # That commit was only in the log.


def test_store_survives_a_full_disk_and_lets_nobody_in_unaudited(on_a_small_disk):
    tally = on_a_small_disk("changes")
    assert tally["done"] >= 4
    assert tally["failed"] >= 4
    assert "free some disk space" in tally["message"]


def test_sixteen_racing_processes_get_five_comparisons(bench):
    bench.time = 0  # The racers use the real clock.
    bench.enroll("a")
    results = run_module("race", bench.home, "a", 16)
    assert sorted(results) == [["refused", False]] * 11 + [["reject", True]] * 5
    assert len(bench.entries(person="a")) == 17
    assert bench.audit.verify().problems == ()


def test_doors_stay_shut_while_the_server_is_down_and_then_recover(tmp_path, postgresql):
    bench = Bench(tmp_path / "home", postgresql.new_database())
    with bench.context:
        bench.enroll("a")
        postgresql.stop()
        try:
            with pytest.raises(StoreError, match="check that the server is running"):
                bench.visit("a")
        finally:
            postgresql.start()
        assert bench.visit("a").accepted


def test_locked_store_is_a_failure_that_passes(local, monkeypatch):
    local.enroll("a")
    monkeypatch.setattr(database, "WAIT_S", 0.05)
    local.reopen()
    other = sqlite3.connect(local.home / "authcore.db")
    other.execute("BEGIN EXCLUSIVE")
    with pytest.raises(StoreError, match="wait for the other program"):
        local.visit("a")
    other.close()
    assert local.visit("a").accepted
