import contextlib
import sqlite3
import threading

import pytest

from authcore.access import authenticate
from authcore.engine import Engine
from authcore.sensing.choice import ChosenSensor
from authcore.store.kinds import KIOSK_STATUSES
from authcore.tui.kiosk import pages
from authcore.tui.kiosk.door import Door, Timing
from authcore.tui.kiosk.pages import NO_SENSOR, NO_STORE
from authcore.tui.kiosk.session import Kiosk
from harness import postgres
from harness.boards import as_counts
from support.devices import Arduino, sensor
from support.kiosks import GENUINE, Doorway, eventually
from support.sites import Bench


def pulses(doorway):
    with doorway.bench.context.store.transaction("read") as tx:
        return [pulse.problem for pulse in KIOSK_STATUSES.all(tx).values()]


def recovered(kiosk):
    kiosk.cancel()
    return eventually(lambda: kiosk.view().verdict is None)


def test_unplugged_sensor_is_shown_and_reported_and_found_again(doorway, caplog):
    with Arduino(["!"]) as board:
        doorway.sensor = sensor("serial", port=board.port)
        with doorway.running() as kiosk:
            doorway.enter("ada")
            doorway.reach("touch")
            board.unplug()
            assert doorway.reach("result").verdict == NO_SENSOR
            kiosk.cancel()
            eventually(lambda: kiosk.view().verdict == NO_SENSOR and any(pulses(doorway)))
            board.plug_in()
            recovered(kiosk)
            eventually(lambda: pulses(doorway) == [None])
            doorway.enter("ada")
            doorway.reach("touch")
    assert board.port in caplog.text
    assert doorway.failures() == 0


def test_live_signal_from_before_the_badge_is_never_used(doorway):
    with Arduino(as_counts(doorway.read(GENUINE))) as board:
        doorway.sensor = sensor("serial", port=board.port)
        with doorway.running(touch_s=2):
            doorway.enter("bob")
            capture = doorway.reach("measuring").capture
            eventually(lambda: capture.seconds > 2)
            board.play(["!"])
            eventually(lambda: not capture.tail(0.1).usable.any())
            assert doorway.visit("ada") == pages.UNTOUCHED
    assert (doorway.opened_for, doorway.failures()) == ([], 0)


def test_locked_store_keeps_the_door_shut_until_it_is_free(doorway, monkeypatch):
    monkeypatch.setattr("authcore.store.database.WAIT_S", 0.1)
    doorway.bench.reopen()
    path = doorway.bench.context.site.database
    with doorway.running() as kiosk:
        with contextlib.closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as other:
            other.execute("BEGIN IMMEDIATE")
            assert doorway.visit("ada") == NO_STORE
            kiosk.cancel()
            assert kiosk.view().verdict == NO_STORE
        monkeypatch.undo()
        doorway.bench.context.close()
        recovered(kiosk)
        assert doorway.visit("ada").kind == "granted"
    assert doorway.opened_for == ["ada"]


def test_postgresql_may_be_down_at_the_start_or_go_down_later(tmp_path, data):
    if (programs := postgres.find_programs()) is None:
        pytest.skip("install PostgreSQL's server to run this")
    with postgres.Server(programs) as server:
        doorway = Doorway(Bench(tmp_path / "home", server.new_database()), data)
        context, chosen = doorway.bench.context, ChosenSensor(doorway.sensor, None)
        context.close()
        server.stop()
        door = Door(Engine.at(context.site), chosen, Timing(recheck_s=0.05))
        with contextlib.closing(Kiosk(door)) as doorway.kiosk:
            eventually(lambda: doorway.kiosk.view().verdict == NO_STORE)
            server.start()
            recovered(doorway.kiosk)
            server.stop()
            try:
                assert doorway.visit("ada") == NO_STORE
            finally:
                server.start()
            recovered(doorway.kiosk)
            assert doorway.visit("ada").kind == "granted"


def test_accept_that_comes_after_the_kiosk_gave_up_opens_nothing(doorway, monkeypatch):
    decide, decided, answer = authenticate._decide, threading.Event(), threading.Event()

    def slow(*arguments):
        result = decide(*arguments)
        decided.set()
        answer.wait()
        return result

    monkeypatch.setattr(authenticate, "_decide", slow)
    with doorway.running() as kiosk:
        doorway.enter("ada")
        eventually(decided.is_set)
        doorway.now += Timing.stalled_s + 1
        assert kiosk.view().verdict == pages.STALLED
        answer.set()
        eventually(doorway.attempts)
        assert kiosk.view().verdict == pages.STALLED
    (entry,) = doorway.attempts()
    assert (entry["outcome"], entry["opened"], doorway.opened_for) == ("accept", False, [])
    assert doorway.audited("output") == []


def test_bug_in_a_visit_shuts_the_door_and_quotes_nothing(doorway, monkeypatch, caplog):
    with doorway.running():
        with monkeypatch.context() as patched:
            patched.setattr(authenticate, "_decide", lambda *_: int("the root key"))
            assert doorway.visit("ada").headline == "Out of order"
        [problem] = eventually(lambda: list(filter(None, pulses(doorway))))
        assert doorway.visit("ada").kind == "granted"
    assert "ValueError" in problem
    assert "root key" not in problem + caplog.text


def test_hanging_output_blocks_neither_the_kiosk_nor_the_other_output(doorway):
    hanging = {"use": "command", "argv": ["sleep", "60"], "timeout_s": 0.2, "within_s": 0.5}
    doorway.outputs.insert(0, hanging)
    with doorway.running() as kiosk:
        doorway.enter("ada")
        eventually(lambda: kiosk.view().verdict == pages.UNOPENED and doorway.opened_for)
        assert doorway.visit("nobody").kind == "denied"
        assert kiosk.view().outputs_failing
    assert [entry["outcome"] for entry in doorway.audited("output")] == ["error"]


def test_trial_leaves_doctor_no_kiosk_to_miss(doorway):
    doorway.policy.clear()
    with doorway.running():
        assert doorway.visit("ada").kind == "granted"
    assert pulses(doorway) == []
