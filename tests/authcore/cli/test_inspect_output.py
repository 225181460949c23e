import csv
import json

from support.recordings import edf, table


def test_a_channels_name_is_never_written_as_a_formula(cli, tmp_path):
    (tmp_path / "r.csv").write_text(table("time,=1+1\n", "{t:.3f},{v}"))
    cli("inspect", tmp_path / "r.csv", "--out", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        assert next(csv.reader(file)) == ["time", "'=1+1"]


def test_a_readers_warning_is_printed_and_listed(cli, tmp_path):
    (tmp_path / "r.edf").write_bytes(edf()[:-1])
    ran = cli("inspect", tmp_path / "r.edf", "--json")
    assert "cut short" in ran.err
    assert json.loads(ran.out)["warnings"] == [ran.err.strip()]


def test_only_the_start_of_a_very_long_recording_is_inspected(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("authcore.cli.measure._LONGEST_S", 4)
    (tmp_path / "r.edf").write_bytes(edf())
    assert "first 4 s are inspected" in cli("inspect", tmp_path / "r.edf").err
    assert "6.0 s" in cli("inspect", tmp_path / "r.edf", "--seconds", "9").out
