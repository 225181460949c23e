"""What a user made with release 1.0, by that release's own code, works with today's."""

import json
import os
import subprocess
import sys

import pytest

from harness.simulated import heartbeat, write_csv
from support import last_release

PLUGIN = '''
from dataclasses import dataclass
import authcore

@dataclass(frozen=True)
class Gain:
    """Scale the signal."""
    factor: float = 2.0

    def __call__(self, signal):
        return signal.replace(samples=signal.samples * self.factor)

@authcore.hookimpl
def authcore_preprocessors():
    return {"gain": Gain}
'''
PROFILE = """
modality = "ecg"
looks_s = [5, 10]
steps = [{use = "gain"}, {use = "notch", mains_hz = [50]}, {use = "beat_normalization"}]
matcher = {use = "ecg_embedding"}
"""
PROGRAM = """
import json, sys
import authcore

with authcore.Engine.open(sys.argv[1], profile="mine.toml") as engine:
    looks = []
    own = engine.verify("p0", engine.read(sys.argv[2]), badge="7", on_look=looks.append)
    other = engine.identify(authcore.read("stranger.csv"), badge="7")
    assert own.accepted and looks[-1].score >= looks[-1].threshold, own
    print(json.dumps([engine.people(), own.to_json(), other.accepted]))
"""
PEOPLE = [f"p{number}" for number in range(6)]


@pytest.fixture
def python(tmp_path):
    """Runs Python in a folder where the plugin is installed: as today, or as the last release."""
    old = last_release.unpack(tmp_path / "release")
    (tmp_path / "gain.py").write_text(PLUGIN)
    (info := tmp_path / "gain-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: gain\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[authcore]\ngain = gain\n")

    def run(*arguments, then=False):
        path = [old, old / "plugins", tmp_path] if then else [tmp_path]
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, path))}
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def commands(*lines, home="home"):
    each = (f"assert run({['--home', home, *line.split()]}) == 0, {line!r}" for line in lines)
    return "-c", "\n".join(["from authcore.cli import run", *each])


def test_store_backup_profile_plugin_and_program_all_work(python, tmp_path):
    (tmp_path / "mine.toml").write_text(PROFILE)
    (tmp_path / "program.py").write_text(PROGRAM)
    for name, seed in [*((name, 0) for name in PEOPLE), ("p0", 1), ("p0", 2), ("p0", 3)]:
        write_csv(tmp_path / f"{name}-{seed}.csv", heartbeat(name, seed, 12))
    write_csv(tmp_path / "stranger.csv", heartbeat("stranger", 0, 12))
    enrollments = (f"enroll {name} {name}-0.csv --profile mine.toml" for name in PEOPLE)
    setting_up = ("people set p0 --badge 7", "calibrate --profile mine.toml --yes", "backup backup")
    python(*commands("init", "plugins enable gain", *enrollments, *setting_up), then=True)
    before = json.loads(python("program.py", "home", "p0-1.csv", then=True))
    (tmp_path / "new").mkdir()
    (tmp_path / "new/authcore.toml").write_bytes((tmp_path / "home/authcore.toml").read_bytes())
    restoring = ("restore backup --key-file home/authcore.key", "audit verify", "store check")
    python(*commands(*restoring, home="new"))
    for home, probe in (("home", "p0-2.csv"), ("new", "p0-3.csv")):
        people, decision, other = json.loads(python("program.py", home, probe))
        assert (people, other) == (before[0], before[2]) == (PEOPLE, False)
        assert decision.keys() >= before[1].keys()
