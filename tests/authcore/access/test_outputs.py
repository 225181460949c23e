import contextlib
import dataclasses
import json
import sys
import threading
import time

import pytest

from authcore import Decision, PluginError, Refused
from authcore.access.outputs import Outputs
from authcore.registry import Provided
from support.kiosks import eventually

ACCEPT = Decision("accept", "Unmistakable", "match", badge="4711")


class Fixed:
    """A registry whose outputs are the given functions."""

    def __init__(self, **actions):
        self.actions, self.connections = actions, []

    def find(self, name, *kinds, where):
        @contextlib.contextmanager
        def connect():
            self.connections.append(f"+{name}")
            try:
                yield self.actions[name]
            finally:
                self.connections.append(f"-{name}")

        return Provided(
            "output", name, "test", lambda: type("Output", (), {"connect": staticmethod(connect)})
        )


def outputs_of(bench, registry, **routing):
    tables = tuple({"use": name, **routing} for name in registry.actions)
    site = dataclasses.replace(bench.context.site, outputs=tables)
    outputs = Outputs(dataclasses.replace(bench.context, site=site, registry=registry))
    outputs.connect()
    return contextlib.closing(outputs)


def test_only_accepts_reach_an_output_unless_it_asks(local):
    reject = Decision("reject", "a", "no match")
    for routing, expected in ({}, [ACCEPT]), ({"on": ["accept", "reject"]}, [reject, ACCEPT]):
        got = []
        with outputs_of(local, Fixed(door=got.append), **routing) as outputs:
            assert outputs.act(reject) == outputs.act(ACCEPT) == []
        assert got == expected


def test_hanging_output_blocks_no_other_and_never_acts_late(local):
    release, hung, others, failures = threading.Event(), [], [], []
    registry = Fixed(
        slow=lambda decision: (hung.append(decision), release.wait()), quick=others.append
    )
    with outputs_of(local, registry, timeout_s=1) as outputs:
        outputs.send(ACCEPT, failures.append, time.monotonic())
        failures += outputs.act(ACCEPT)
        release.set()
    assert (len(hung), len(others)) == (1, 2)
    assert failures == ["The output slow failed. No answer in 1 s."] * 2
    assert [entry["reason"] for entry in local.entries(outcome="error")] == failures


@pytest.mark.parametrize(("error", "connections"), [(OSError, 2), (Refused, 1)])
def test_failure_is_audited_without_the_person_and_the_output_recovers(local, error, connections):
    calls, failures = [], []

    def act(decision):
        calls.append(decision)
        if len(calls) == 1:
            raise error(f"cannot send {decision.badge} for {decision.person}")

    registry = Fixed(door=act)
    with outputs_of(local, registry) as outputs:
        failures += outputs.act(ACCEPT)
        assert "cannot send … for …" in outputs.problem
        failures += outputs.act(ACCEPT)
        assert outputs.problem is None
    assert (len(calls), len(failures)) == (2, 1)
    assert registry.connections == ["+door", "-door"] * connections
    assert "cannot send … for …" in local.entries(outcome="error")[0]["reason"]


def test_file_opens_no_door_unless_the_site_file_says_so(local, tmp_path):
    opened = tmp_path / "opened"
    argv = [sys.executable, "-c", "import sys; open(sys.argv[1], 'w').write(input())", str(opened)]
    with local.context.site.path.open("a") as file:
        file.write(f'[[outputs]]\nuse = "command"\nargv = {json.dumps(argv)}\n')
    local.reopen()
    local.enroll("a")
    assert local.visit("a").accepted
    assert not opened.exists()
    local.configure("policy", doors_open_for="any", factors=[])
    assert local.visit("a").warnings == ()
    assert json.loads(opened.read_text())["person"] == "a"


@pytest.mark.parametrize(("error", "reconnects"), [(PluginError, True), (Refused, False)])
def test_a_failed_check_shows_before_any_decision_and_passes(local, monkeypatch, error, reconnects):
    class Door:
        up = False

        def check(self):
            if not self.up:
                raise error("No panel.")

    monkeypatch.setattr("authcore.access.outputs._RECHECK_S", 0.01)
    registry = Fixed(door=(door := Door()))
    with outputs_of(local, registry) as outputs:
        assert eventually(lambda: outputs.problem) == "The output door failed. No panel."
        door.up = True
        eventually(lambda: outputs.problem is None)
        assert ("-door" in registry.connections) == reconnects
