import contextlib
import csv
import dataclasses

import pytest

import authcore
from authcore import Engine, Findings, Retry
from authcore.recognition.profile import Step, builtin_profiles
from support.simulated import flat, write_csv


@pytest.fixture
def manifest(tmp_path, recording):
    rows = [
        f"{recording(name, seed)},{name},day {seed // 2}" for name in "abcde" for seed in range(3)
    ]
    write_csv(tmp_path / "flat1.csv", flat())
    write_csv(tmp_path / "flat2.csv", flat())
    rows += ["flat1.csv,a,day 0", "flat2.csv,f,day 0", f"{recording('f', 1)},f,day 0"]
    (tmp_path / "manifest.csv").write_text("\n".join(["path,person,session", *rows]))
    return "manifest.csv"


@pytest.fixture
def edited(tmp_path):
    lines = builtin_profiles()["ecg"].read_text("utf-8").splitlines()
    kept = [line for line in lines if not line.startswith("looks_s")]
    (tmp_path / "edited.toml").write_text("\n".join(["looks_s = [6]", *kept]), "utf-8")
    return ["--profile", "edited.toml"]


def test_figures_on_real_people_and_agreement_with_verify(cli, data, tmp_path):
    folder = data / "ecgid"
    figures = cli("evaluate", folder / "manifest.csv", "--scores", "s.csv", "--json").json
    same, cross = figures["same_session"], figures["cross_session"]
    assert (same["trials"], cross["trials"]) == (70, 48)
    assert same["eer"] <= 0.05
    assert cross["eer"] <= 0.03
    assert max(same["fnmr"], cross["fnmr"]) <= 0.2
    assert max(same["median_seconds"], cross["median_seconds"]) <= 8
    assert figures["fmr"] <= 0.002

    assert figures["impostor_median_seconds"] <= 4

    trials = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    genuine = [t for t in trials if t["bio_ref_subject_id"] == t["probe_subject_id"]]
    compared = [trial for trial in genuine if trial["score"] != "nan"]
    closest = sorted(compared, key=lambda trial: abs(float(trial["score"]) - figures["threshold"]))
    cli("init")
    with Engine.open(tmp_path / "home") as engine:
        for person in dict.fromkeys(trial["bio_ref_subject_id"] for trial in trials):
            with contextlib.suppress(Retry):
                engine.enroll(person, engine.read(folder / person / "rec_1.hea"))
        for trial in closest[:20]:
            name, probe = trial["probe_subject_id"], engine.read(folder / trial["probe_key"])
            engine.roster.unlock(name)
            decision = engine.verify(name, probe)
            assert decision.accepted == (trial["accepted"] == "1")
            assert decision.threshold == pytest.approx(figures["threshold"], abs=1e-4)
    assert {trial["accepted"] for trial in closest[:20]} == {"0", "1"}


def test_failures_count_as_rejections(cli, manifest, tmp_path):
    figures = cli("evaluate", manifest, "--scores", "s.csv", "--plot", "p.png", "--json").json
    assert (figures["failure_to_acquire"], figures["failure_to_enrol"]) == (1 / 12, 1 / 6)
    assert (figures["same_session"]["trials"], figures["same_session"]["fnmr"]) == (7, 2 / 7)
    lines = (tmp_path / "s.csv").read_text().splitlines()
    assert lines[0] == "bio_ref_subject_id,probe_subject_id,probe_key,score,accepted"
    assert len(lines) == 1 + 12 * 6
    assert {"a,a,flat1.csv,nan,0", "f,f,f1.csv,nan,0"} < set(lines)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert not (tmp_path / "home").exists()


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("a0.csv,a,1\nnone.csv,b,1", "line 3"),
        ("a0.csv,a,1\na0.csv,b,1", "repeats"),
        ("a0.csv,a,1", "two people"),
        ("a0.csv,,1", "no person"),
    ],
)
def test_faulty_manifest_is_named(cli, recording, tmp_path, rows, words):
    recording("a")
    (tmp_path / "m.csv").write_text(f"path,person,session\n{rows}")
    assert cli("evaluate", "m.csv").failed_with(2, words)


def test_edited_profile_decides_only_after_calibrate(site, manifest, edited):
    assert site("inspect", "a1.csv", *edited).code == 0
    assert site("evaluate", manifest, *edited, "--json").json["calibrated"] is False
    assert site("verify", "a", "a1.csv", *edited).failed_with(2, "authcore calibrate")
    calibrated = site("calibrate", manifest, *edited, "--json")
    assert "too small for FMR 0.1%" in calibrated.err
    threshold = calibrated.json["threshold"]
    assert site("verify", "a", "b1.csv", *edited, "--json").json["threshold"] == threshold
    assert site("evaluate", manifest, *edited, "--json").json["threshold"] == threshold


def test_calibrate_loosens_nothing_without_confirmation(site, manifest, tmp_path):
    def threshold():
        return site("verify", "a", "b1.csv", "--json").json["threshold"]

    # One heart under several names makes impostors score high.
    alike = [f"{name}{seed}.csv,{name}{seed % 2},1" for name in "abcde" for seed in range(3)]
    (tmp_path / "alike.csv").write_text("\n".join(["path,person,session", *alike]))
    (tmp_path / "home/authcore.toml").write_text("[policy]\nfmr = 0.01\n")
    shipped = threshold()
    strict = site("calibrate", "alike.csv", "--json").json["threshold"]
    assert threshold() == strict > shipped
    kept = site("calibrate", manifest, "--yes", "--json")
    assert kept.json["fitted_threshold"] < kept.json["threshold"] == threshold() == strict
    assert "Too little data never lowers" in kept.err
    assert "--yes" in site("calibrate", "--reset").out
    assert threshold() == strict
    site("calibrate", "--reset", "--yes")
    assert threshold() == shipped


def test_calibrate_refuses_a_threshold_that_no_cosine_reaches(site, manifest, edited, tmp_path):
    profile = tmp_path / "edited.toml"
    profile.write_text(profile.read_text().replace("ecg_embedding", "ecg_correlation"))
    assert site("calibrate", manifest, *edited, "--yes").failed_with(2, "at least 33 people")
    assert site("verify", "a", "a1.csv", *edited).failed_with(2, "authcore calibrate")


def test_calibrate_from_the_stored_beats(site, recording):
    assert site("calibrate").failed_with(2, "add more people")
    for name in "bcdef":
        site("enroll", name, recording(name))
    figures = site("calibrate", "--json").json
    assert (figures["people"], figures["comparisons"], figures["extrapolated"]) == (6, 30, True)
    assert figures["threshold"] == figures["previous_threshold"]  # Six people show too little.


def test_python_gives_the_figures_of_the_command(cli, manifest, tmp_path):
    evaluation = authcore.evaluate(tmp_path / manifest, enroll_sessions=1)
    assert evaluation.to_json() == cli("evaluate", manifest, "--enroll-sessions", 1, "--json").json
    assert (len(evaluation.genuine_scores), len(evaluation.impostor_scores)) == (5, 25)


def test_all_pairs_of_two_profiles_side_by_side(cli, manifest, edited, tmp_path):
    both = ("evaluate", manifest, "--all-pairs", "--profile", "ecg", *edited)
    figures = cli(*both, "--scores", "s.csv", "--plot", "p.png", "--json").json
    assert [(each["profile"], each["calibrated"]) for each in figures] == [
        ("ecg", True),
        ("edited", False),
    ]
    trials = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert len(trials) == 2 * 18 * 17
    assert not any(trial["probe_key"] == trial["bio_ref_key"] for trial in trials)
    assert cli(*both).out.split()[:2] == ["ecg", "edited"]
    assert cli(*both, "--learn").failed_with(2, "--all-pairs")


def test_names_in_the_score_file_are_no_formulas(cli, recording, tmp_path):
    rows = [f"{recording('a', 0)},=1+1,1", f"{recording('a', 1)},=1+1,2", f"{recording('b')},@b,1"]
    (tmp_path / "m.csv").write_text("\n".join(["path,person,session", *rows]))
    assert cli("evaluate", "m.csv", "--scores", "s.csv").code == 0
    lines = (tmp_path / "s.csv").read_text().splitlines()[1:]
    assert [line.split(",")[:2] for line in lines] == [["'=1+1", "'=1+1"], ["'@b", "'=1+1"]]
    assert cli("evaluate", "m.csv", "--scores", "a1.csv").failed_with(2, "authcore reads")


def test_learned_day_changes_only_later_sessions(recording, tmp_path):
    days = {0: 1, 4: 4, 3: 3, 1: 2, 2: 2}  # By each recording's seed.
    rows = [f"{recording(n, seed)},{n},2030-01-0{day}" for n in "ab" for seed, day in days.items()]
    (tmp_path / "m.csv").write_text("\n".join(["path,person,session", *rows]))
    runs = [authcore.evaluate(tmp_path / "m.csv", learn=learn) for learn in (False, True)]
    plain, learned = (run.genuine_scores.reshape(2, 4) for run in runs)
    assert learned[:, 2:] == pytest.approx(plain[:, 2:], abs=1e-4)
    assert (abs(learned[:, :2] - plain[:, :2]) > 0.01).all()


def test_step_up_limits_the_hold_and_counts_only_the_heartbeat_as_an_accept(cli, data, tmp_path):
    lines = (data / "heartprint/manifest.csv").read_text().splitlines()
    rows = [f"{data}/heartprint/{line}" for line in lines[1:90]]
    (tmp_path / "m.csv").write_text("\n".join([lines[0], *rows]))
    figures = cli("evaluate", "m.csv", "--step-up", "--learn", "--scores", "s.csv", "--json").json
    days = figures["cross_session"]
    assert days["fnmr_step_up"] < days["fnmr"] / 2
    assert 3 < days["mean_seconds"] < 7
    for trial in csv.DictReader((tmp_path / "s.csv").read_text().splitlines()):
        assert (trial["accepted"] == "1") == (float(trial["score"]) >= figures["threshold"])


def test_probe_is_looked_at_with_the_notes_of_the_claimed_person(recording, tmp_path):
    def remember(signal):
        priors.append(signal.prior.get("first"))
        return Findings([], {"first": float(signal.samples[0, 0])})

    rows = [f"{recording(name, seed)},{name},1" for name in "ab" for seed in range(2)]
    (tmp_path / "m.csv").write_text("\n".join(["path,person,session", *rows]))
    priors, ecg = [], authcore.load_profile()
    steps = (*ecg.steps, Step("remember", "rejector", remember))
    authcore.evaluate(tmp_path / "m.csv", dataclasses.replace(ecg, steps=steps))
    assert len(set(priors) - {None}) == 2


def test_recording_that_a_worker_cannot_read_is_named(cli, manifest, tmp_path):
    (tmp_path / "e2.csv").write_bytes(b"")
    assert cli("evaluate", manifest, "--all-pairs").failed_with(2, "e2.csv")
