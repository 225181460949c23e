import csv
import io
import json

import pytest

from authcore import Engine, StoreError
from authcore.policy.audit_filter import AuditFilter
from support.simulated import flat, heartbeat

DAY = 86400


@pytest.fixture
def week(bench):
    """Entries 1 to 7: init and an enrolment, then one change on each of five days."""
    bench.enroll("a")
    for day in range(5):
        bench.time += DAY
        bench.roster.set("a", doors=f"main, door {day}")
    return bench


def problems(bench):
    return " ".join(bench.audit.verify().problems)


def test_untouched_chain_verifies(week):
    report = week.audit.verify()
    assert (report.entries, report.devices, report.problems) == (7, 1, ())


def test_altered_time_is_found(week):
    week.execute("UPDATE audit SET time_ms = time_ms + 1 WHERE sequence = 3")
    assert "entry 3 was altered" in problems(week)


@pytest.mark.parametrize("sequence", [1, 4])
def test_removed_entry_is_found(week, sequence):
    week.execute("DELETE FROM audit WHERE sequence = ?", sequence)
    assert f"entries {sequence} to {sequence} were removed" in problems(week)


def test_reordered_entries_are_found(week):
    for old, new in [(3, 99), (4, 3), (99, 4)]:
        week.execute("UPDATE audit SET sequence = ? WHERE sequence = ?", new, old)
    assert "entry 3 was altered or moved" in problems(week)


def test_cut_tail_is_found_even_when_the_whole_database_is_rolled_back(week):
    (chain,) = week.rows("site_records", "kind = 'chain'")
    week.roster.unlock("a")
    week.execute("DELETE FROM audit WHERE sequence > 7")
    week.execute("UPDATE site_records SET sealed = ? WHERE kind = 'chain'", chain["sealed"])
    assert "entries 8 to 8 were cut off" in problems(week)
    week.roster.unlock("a")
    assert "entries 8 to 8 were removed" in problems(week)


def test_emptied_log_is_found(week):
    week.execute("DELETE FROM audit")
    week.execute("DELETE FROM site_records WHERE kind = 'chain'")
    assert "entries 1 to 7 were cut off" in problems(week)


def test_each_device_has_a_chain_and_checks_the_others(week, tmp_path):
    with week.other_device(tmp_path / "other") as other:
        Engine(other, week.profile).verify("a", flat())
        device = other.store.head_file.read().device
    assert (week.audit.verify().devices, problems(week)) == (2, "")
    week.execute("DELETE FROM audit WHERE device = ?", device)
    assert "cut off" in problems(week)


def test_removal_keeps_the_chain_and_takes_the_name(week):
    week.roster.remove("a")
    assert problems(week) == ""
    assert [entry["person"] for entry in week.entries()] == [None] * 8
    assert [entry["person_removed"] for entry in week.entries()] == [False] + [True] * 6 + [False]


def test_pruned_chain_verifies_and_still_shows_a_removal(week):
    assert week.audit.prune("2031-03-06") == 4
    assert [entry["sequence"] for entry in week.entries()] == [5, 6, 7, 8]
    assert problems(week) == ""
    week.execute("DELETE FROM audit WHERE sequence = 5")
    assert "entries 5 to 5 were removed" in problems(week)


def test_pruning_everything_leaves_a_chain_that_goes_on(week):
    assert week.audit.prune("2040-01-01") == 7
    assert ([entry["action"] for entry in week.entries()], problems(week)) == (["prune"], "")


def test_pruning_cannot_hide_a_break(week):
    week.execute("DELETE FROM audit WHERE sequence = 2")
    with pytest.raises(StoreError, match="nothing was pruned"):
        week.audit.prune("2040-01-01")


def test_filters_take_whole_days_people_and_outcomes(week):
    week.enroll("b")
    week.visit("b", claimed="a")
    assert [e["sequence"] for e in week.entries(since="2031-03-05", until="2031-03-06")] == [4, 5]
    assert [e["action"] for e in week.entries(person="b")] == ["enroll"]
    (reject,) = week.entries(outcome="reject")
    assert reject["person"] == "a"
    assert reject["score"] < reject["threshold"]


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", "a;=1+1", '"=a'])
def test_no_exported_cell_becomes_a_formula(local, name):
    local.engine.enroll(name, heartbeat("a"))
    as_csv, as_lines = io.BytesIO(), io.BytesIO()
    assert local.audit.export(AuditFilter(), as_csv, "csv") == 2
    for separator in ",;":
        rows = csv.reader(io.StringIO(as_csv.getvalue().decode()), delimiter=separator)
        assert not [cell for row in rows for cell in row if cell.startswith(tuple("=+-@"))]
    local.audit.export(AuditFilter(), as_lines, "jsonl")
    assert json.loads(as_lines.getvalue().splitlines()[1])["person"] == name


def test_broken_chain_is_pruned_only_by_force_and_the_break_stays_on_record(week):
    week.execute("DELETE FROM audit WHERE sequence = 2")
    assert week.audit.prune("2031-03-06", force=True) == 3
    assert problems(week) == ""
    assert "entries 2 to 2 were removed" in week.entries()[-1]["reason"]


def test_person_deleted_behind_authcores_back_is_not_taken_for_a_removal(week):
    for table in ("records", "people", "person_keys"):
        week.execute(f"DELETE FROM {table}")
    assert "deleted, but not by authcore" in problems(week)


@pytest.mark.parametrize("change", [("time_ms", 1), ("person", None), ("personal", b"")])
def test_altered_entry_is_listed_as_damaged_among_the_sound_ones(week, change):
    week.execute(f"UPDATE audit SET {change[0]} = ? WHERE sequence = 3", change[1])
    actions = {entry["sequence"]: entry["action"] for entry in week.entries()}
    assert (actions[3], actions[4], len(actions), week.audit.damaged) == ("damaged", "set", 7, 1)
