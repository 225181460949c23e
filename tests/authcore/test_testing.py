"""Every built-in passes the kit, and the kit catches each way of breaking the contract."""

import contextlib
import itertools
import os
import subprocess
import sys
import threading
from dataclasses import dataclass

import numpy as np
import pytest

from authcore import Chunk, InputError, Retry, Signal, Span
from authcore.registry import KINDS, Provided, builtin_registry
from authcore.testing import assert_conforms, check_provided

BUILT_IN = [found for kind in KINDS for found in builtin_registry().provided(kind).values()]


@pytest.mark.parametrize("provided", BUILT_IN, ids=lambda found: f"{found.kind}-{found.name}")
def test_every_built_in_conforms(provided):
    # Sensors that need a device pass the whole kit in their own tests, against emulators.
    results = check_provided(provided, {"speed": "20"} if provided.name == "simulated" else {})
    assert results
    assert [(name, problem) for name, problem in results if problem] == []


def plugin(**members):
    return dataclass(frozen=True)(type("Faulty", (), {"__doc__": "A test.", **members}))()


def fails(instance, kind, message, **keywords):
    with pytest.raises(AssertionError, match=message):
        assert_conforms(instance, kind, **keywords)


def scribble(signal):
    signal.prior.get("check", []).append(2)
    return signal


def decline(signal):
    raise Retry("never")


def remembering():
    previous = [0.0]

    def step(signal):
        shorter = signal.seconds < 12
        previous[0] += shorter
        return signal.replace(samples=signal.samples + previous[0])

    return step


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda s: s.samples, "not a Signal"),
        (lambda s: s.crop(0, 1), "changed the length"),
        (lambda s: s.replace(samples=s.samples / s.samples.std()), "flat signal.*NaN"),
        (lambda s: s.replace(samples=s.samples - s.samples[:, [9]]), "two samples: IndexError"),
        (lambda s: s.replace(samples=np.negative(s.samples, out=s.samples)), "read-only"),
        (scribble, "changed the signal"),
        (lambda s: s.replace(samples=s.samples + np.random.default_rng().random()), "two results"),
        (remembering(), "depends on the signals before"),
        (decline, "declined every example"),
    ],
)
def test_a_faulty_preprocessor_is_caught(step, message):
    fails(plugin(__call__=staticmethod(step)), "preprocessor", message)


def test_a_span_that_runs_backwards_is_caught():
    fails(plugin(__call__=lambda self, signal: [Span(2, 1, "odd")]), "rejector", "from 2 to 1")


def test_a_plugin_that_is_no_frozen_dataclass_is_caught():
    fails(lambda signal: signal, "preprocessor", "frozen=True")
    fails(plugin(), "sensor", "has no stream")


SOUND_MATCHER = {
    "extract": lambda signal: {"start": np.resize(signal.samples, 50)},
    "embed": lambda features: features["start"],
    "compare": lambda probe, references: -np.abs(references - probe).sum(axis=1),
}


def matcher(**changes):
    return plugin(**{name: staticmethod(f) for name, f in (SOUND_MATCHER | changes).items()})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"extract": lambda s: {"start": s.samples[0]}}, "embeddings of lengths"),
        ({"embed": lambda f: f["start"] * np.nan}, "finite"),
        ({"embed": lambda f: np.negative(f["start"], out=f["start"])}, "in place"),
        ({"compare": lambda p, r: r[0] @ p}, "wrong number of scores"),
        ({"compare": lambda p, r: r @ p - (r @ p).mean()}, "who else is enrolled"),
        ({"compare": lambda p, r: np.abs(r - p).sum(axis=1)}, "no higher against itself"),
        ({"combine": np.ravel}, "changes the length"),
        ({"sketch": lambda s: b"", "is_replay": lambda s, h: False}, "no replay of itself"),
    ],
)
def test_a_faulty_matcher_is_caught(changes, message):
    fails(matcher(**changes), "matcher", message)


def test_a_sound_matcher_passes():
    assert_conforms(matcher(), "matcher")


def test_a_faulty_reader_is_caught(tmp_path):
    crashes = plugin(suffixes=(".x",), __call__=lambda _, asked: float(asked.path.read_bytes()))
    fails(crashes, "reader", "random bytes: ValueError")
    fails(plugin(suffixes=".X", __call__=print), "reader", "tuple of lower-case endings")
    (tmp_path / "good.x").write_text("1")
    fixed_rate = plugin(suffixes=(".x",), __call__=lambda _, asked: Signal([1], 250))
    fails(fixed_rate, "reader", "ignores request.rate_hz", examples=[tmp_path / "good.x"])


def sensor(chunk, **members):
    return plugin(stream=lambda self: (chunk(number) for number in itertools.count()), **members)


@pytest.mark.parametrize(
    ("faulty", "message"),
    [
        (sensor(lambda n: Chunk(np.ones(50), 250 + n)), "changed its rate"),
        (sensor(lambda n: Chunk(np.ones((300, 1)), 250)), "shaped"),
        (sensor(lambda n: Chunk([1, 2], 1, timestamps=[n, n + 1])), "overlap"),
        (sensor(lambda n: Chunk([], 1), connect_s=0.05), "no samples"),
        (sensor(lambda n: Chunk([1], 1), live=True, simulated=True), "cannot be live"),
        (plugin(stream=lambda self: [Chunk([1], 1)]), "must be a generator"),
    ],
)
def test_a_faulty_sensor_is_caught(faulty, message):
    fails(faulty, "sensor", message)


@pytest.mark.parametrize("leak", ["file", "thread"])
def test_a_sensor_that_does_not_let_go_is_caught(leak, monkeypatch):
    monkeypatch.setattr("authcore.testing._WIND_DOWN_S", 0.1)
    done = threading.Event()
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(done.set)

        def stream(self):
            if leak == "file":
                for descriptor in os.pipe():
                    cleanup.callback(os.close, descriptor)
            else:
                threading.Thread(target=done.wait).start()
            yield Chunk([1, 2], 1)

        fails(plugin(stream=stream), "sensor", f"left a {leak}")


def test_an_output_that_hangs_is_caught(monkeypatch):
    monkeypatch.setattr("authcore.testing._TIMEOUT_S", 0.05)
    done = threading.Event()
    try:
        fails(plugin(connect=lambda self: done.wait()), "output", "blocked for more than 0.05 s")
    finally:
        done.set()


def test_no_check_can_open_a_door():
    seen = []
    door = plugin(
        connect=lambda self: seen.append("connect") or contextlib.nullcontext(seen.append)
    )
    ((name, problem),) = check_provided(Provided("output", "door", "test", type(door)), {})
    assert ("not run" in name, problem, seen) == (True, None, [])
    assert_conforms(door, "output")
    assert {item.outcome for item in seen if item != "connect"} == {"reject", "retry", "refused"}


def test_a_check_that_lacks_an_option_says_so_and_a_wrong_option_is_a_usage_error():
    serial = builtin_registry().provided("sensor")["serial"]
    assert "not run: it needs port" in check_provided(serial, {})[0][0]
    with pytest.raises(InputError, match="did you mean baud"):
        check_provided(serial, {"port": "PORT", "bauds": "9600"})


def test_a_command_must_be_a_click_command():
    fails(print, "command", "not a click.Command")


def test_the_kit_needs_no_test_framework():
    code = "import sys, authcore.testing; sys.exit('pytest' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
