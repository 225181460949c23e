import subprocess
import sys

import numpy as np
import pytest

from authcore import Signal, read
from support.simulated import heartbeat, write_csv

TIMES = np.arange(10000) / 500


def test_real_people_end_to_end(cli, data):
    ecgid = data / "ecgid"
    assert cli("init").code == 0
    assert cli("enroll", "p10", ecgid / "Person_10/rec_1.hea").code == 0
    accepted = cli("verify", "p10", ecgid / "Person_10/rec_2.hea")
    assert (accepted.code, "or higher is a match" in accepted.out) == (0, True)
    assert cli("verify", "p10", ecgid / "Person_12/rec_1.hea").code == 1


def test_each_outcome_has_its_exit_code_and_fields(site, recording):
    cases = [
        (["verify", "a", recording("a", 1)], 0, "accept", "a"),
        (["verify", "a", recording("b")], 1, "reject", "a"),
        (["verify", "a", recording("a", 2), "--seconds", 1], 3, "retry", "a"),
        (["verify", "a", recording("a", 1)], 4, "refused", "a"),
        (["verify", "nobody", recording("a", 2)], 4, "refused", "nobody"),
        (["identify", recording("a", 2)], 0, "accept", "a"),
        (["identify", recording("b")], 1, "reject", None),
    ]
    for arguments, code, outcome, person in cases:
        ran = site(*arguments, "--json")
        assert (ran.code, ran.json["outcome"], ran.json["person"]) == (code, outcome, person)
        assert {"reason", "score", "threshold", "seconds"} <= ran.json.keys()


@pytest.mark.parametrize(
    "signal",
    [
        Signal(np.zeros(10000), 500),
        Signal(np.random.default_rng(0).normal(size=10000), 500),
        Signal(np.sin(2 * np.pi * 1.2 * TIMES), 500),
        heartbeat("a", 1, 1),
    ],
    ids=["flat", "white noise", "sine", "one second"],
)
def test_what_is_no_heartbeat_is_a_retry_with_a_reason(site, tmp_path, signal):
    file = write_csv(tmp_path / "bad.csv", signal)
    for command in (["verify", "a"], ["identify"], ["enroll", "b"], ["enroll", "a", "--replace"]):
        ran = site(*command, file, "--json")
        assert (ran.code, ran.json["outcome"], bool(ran.json["reason"])) == (3, "retry", True)
    inspected = site("inspect", file, "--json")
    assert (inspected.code, inspected.json["usable"]) == (0, False)
    assert [person["templates"] for person in site("people", "list", "--json").json] == [{"ecg": 1}]


@pytest.mark.parametrize("suffix", ["csv", "edf", "hea"])
@pytest.mark.parametrize("content", [None, b"", b"0       X", bytes(range(256)) * 9])
def test_unreadable_file_gives_one_sentence(site, tmp_path, suffix, content):
    if content is not None:
        (tmp_path / f"bad.{suffix}").write_bytes(content)
    for command in (["verify", "a"], ["enroll", "b"], ["inspect"]):
        assert site(*command, f"bad.{suffix}").failed_with(2, f"bad.{suffix}")
    assert [(p["name"], p["failures"]) for p in site("people", "list", "--json").json] == [("a", 0)]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["verify", "a"], "--sensor"),
        (["verify", "a", "a0.csv", "--sensor", "simulated:a"], "both"),
        (["verify", "a", "--sensor", "serail:x"], "did you mean serial"),
        (["verify", "a", "a0.csv", "--seconds", "nan"], "--seconds"),
        (["verify", "a", "a0.csv", "--seconds", "x"], "--seconds"),
        (["verify", "a", "a0.csv", "--rate", "0"], "--rate"),
        (["verify", "a", "a0.csv", "--profile", "nothing.toml"], "does not exist"),
        (["enroll", "a", "a0.csv", "--add", "--replace"], "only one"),
        (["enroll", "b\x1b[2J", "a0.csv"], r"\x1b"),
        (["inspect", "a0.csv", "--out", "a0.csv"], "choose another"),
        (["inspect", "a0.csv", "--plot", "no/such/folder.png"], "cannot be written"),
        (["nonsense"], "--help"),
        (["enrol", "a"], "did you mean enroll?"),
        (["enroll", "a0.csv"], "name the person first"),
        (["verify", "a0.csv"], "name the person first"),
        (["people", "list", "--home", "elsewhere"], "before the command"),
        (["plugins", "new", "mine"], "preprocessor, rejector"),
    ],
)
def test_wrong_usage_names_the_remedy(site, arguments, words):
    assert site(*arguments).failed_with(2, words)


def test_wrong_key_and_missing_store_are_failures(site, recording, tmp_path):
    assert site("verify", "a", "a0.csv", home="other").failed_with(5, "authcore init")
    site("init", home="other")
    (tmp_path / "home/authcore.key").write_bytes((tmp_path / "other/authcore.key").read_bytes())
    assert site("verify", "a", recording("a", 1)).failed_with(5, "does not open")


def test_init_never_overwrites(site, tmp_path):
    def files():
        return {path.name: path.read_bytes() for path in (tmp_path / "home").iterdir()}

    before = files()
    assert site("init").failed_with(2, "already")
    assert files() == before


def test_misspelt_setting_is_refused_rather_than_ignored(site, tmp_path):
    (tmp_path / "home/authcore.toml").write_text('[policy]\nfactor = ["pin"]\n')
    assert site("verify", "a", "a0.csv").failed_with(2, "did you mean factors")
    assert site("--help").code == 0


def test_site_sensor_is_the_default_and_is_labelled(site, tmp_path):
    (tmp_path / "home/authcore.toml").write_text(
        '[sensor]\nuse = "simulated"\nname = "b"\nspeed = 500\n'
    )
    assert "simulated" in site("enroll", "b").err
    assert (site("verify", "b").code, site("verify", "b", "--sensor", "simulated:a").code) == (0, 1)
    assert "simulated" in site("identify", "--json").json["warnings"][0]
    assert site("verify", "b", "--sensor", f"serial:{tmp_path}/unplugged").failed_with(
        5, "unplugged"
    )


@pytest.mark.parametrize(("rate", "count"), [(250, 2500), (512.5, 5003), (261.873, 2618)])
def test_record_saves_what_the_sensor_sent(cli, tmp_path, rate, count):
    samples = np.sin(np.arange(count) / 9)
    samples[700:800] = np.nan
    write_csv(tmp_path / "in.csv", Signal(samples, rate))
    (tmp_path / "home").mkdir()
    (tmp_path / "home/authcore.toml").write_text('[sensor]\nuse = "replay:in.csv"\nspeed = 500\n')
    assert cli("record", "out.edf").code == 0
    saved = read(tmp_path / "out.edf")
    assert saved.rate_hz == pytest.approx(rate, rel=5e-4)
    np.testing.assert_allclose(saved.samples[0], samples, atol=1e-4)
    assert cli("record", "out.edf").failed_with(2, "exists")


def test_inspect_writes_the_joined_beats_and_a_plot(cli, recording, tmp_path):
    ran = cli("inspect", recording("a"), "--out", "out.csv", "--plot", "out.png", "--json")
    assert (ran.json["usable"], ran.json["seconds"], ran.json["channels"]) == (True, 20, ["ecg"])
    assert (tmp_path / "out.csv").read_text().startswith("time,ecg\n")
    assert read(tmp_path / "out.csv").seconds == pytest.approx(
        0.75 * len(ran.json["beats"]), abs=2.3
    )
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert not (tmp_path / "home").exists()


def test_inspect_goes_on_after_an_unreadable_file(cli, recording):
    ran = cli("inspect", recording("a"), "missing.csv", recording("b"), "--json")
    assert (ran.code, len(ran.out.splitlines())) == (2, 2)


def test_demo_shows_each_outcome_and_keeps_nothing(cli, tmp_path):
    ran = cli("demo")
    verdicts = [
        line.split()[0].rstrip(":") for line in ran.out.splitlines() if line.startswith("  ")
    ]
    assert verdicts[3:] == ["Accepted", "Rejected", "Retry", "Refused", "Accepted"]
    assert "simulated" in ran.out.splitlines()[0]
    assert list(tmp_path.iterdir()) == []


def test_help_imports_nothing_heavy():
    script = "import sys; from authcore.cli import run; run(['--help']); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "tune-ttd" in modules
    assert not {"numpy", "scipy", "sqlalchemy", "textual", "rich"} & set(modules)


def test_unexpected_error_shows_no_values(site, monkeypatch):
    monkeypatch.setattr("authcore.admin.people.PeopleAdmin.everyone", lambda _: {}["a secret"])
    ran = site("people", "list")
    assert (ran.code, "a secret" in ran.err, "Traceback" in ran.err) == (5, False, False)
