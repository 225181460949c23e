"""What happens on the worker thread, with no screen."""

import dataclasses
import itertools
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from authcore import Chunk
from authcore.recognition.looks import Look
from authcore.recognition.profile import Step
from authcore.sensing.choice import ChosenSensor
from authcore.tui.console import live
from authcore.tui.console.measuring import (
    AttemptMeasurement,
    Cancelled,
    EnrollmentMeasurement,
    Input,
)
from authcore.tui.console.session import ConsoleOptions
from support.simulated import heartbeat


@pytest.fixture
def session(local):
    session = ConsoleOptions(local.context.site, local.profile, clock=local.clock).open()
    yield session
    session.engine.close()


def sensor(stream):
    plugin = SimpleNamespace(stream=stream, simulated=True, connect_s=90)
    return Input("test", ChosenSensor(Step("test", "sensor", plugin), None))


def idling(until):
    while not until():
        threading.Event().wait(0.005)
        yield Chunk(np.zeros(1), 250, lead_off=np.ones(1, bool))


def test_cancelling_stores_nothing_even_with_enough_signal_for_a_template(session, local):
    enough = heartbeat("Ada").crop(0, local.profile.enrolment.seconds / 2)

    def stream():
        yield Chunk(enough.samples, 250)
        yield from idling(lambda: job.feedback.usable)
        job.cancel()
        yield from idling(lambda: False)

    job = EnrollmentMeasurement(session, sensor(stream), "Ada", "new")
    with pytest.raises(Cancelled):
        job.run()
    assert 0 < job.progress.good < job.progress.wanted
    assert local.engine.people() == []
    assert local.engine.enroll("Ada", enough).templates == 1


def test_a_long_wait_before_the_touch_does_not_spoil_the_enrollment(session, local):
    def stream():
        yield Chunk(np.zeros(250 * 50), 250, lead_off=np.ones(250 * 50, bool))
        yield Chunk(heartbeat("Ada", seconds=40).samples, 250)
        yield from idling(lambda: False)

    job = EnrollmentMeasurement(session, sensor(stream), "Ada", "new")
    assert job.run().enrolment.seconds < 50
    assert local.visit("Ada").accepted


def test_cancelled_attempt_compares_nothing_and_costs_nothing(session, local):
    local.enroll("Ada")
    almost = heartbeat("Ada", 1).crop(0, local.profile.looks_s[0] - 0.1)

    def stream():
        yield Chunk(almost.samples, 250)
        job.cancel()
        yield from itertools.repeat(Chunk(np.zeros(0), 250), 10**6)

    job = AttemptMeasurement(session, sensor(stream), "Ada", {})
    with pytest.raises(Cancelled):
        job.run()
    assert job.looks == []
    assert local.roster.get("Ada").lockout.failures == 0
    assert local.entries()[-1]["outcome"] == "error"


@pytest.mark.parametrize("width", [20, 44, 150])
@pytest.mark.parametrize("stranger", [None, -1.0, 0.5, 9.0])
def test_bar_crosses_the_threshold_only_for_a_match(width, stranger):
    look = Look(3.0, 0.5, None, None)
    for score in (-1e6, 0.0, 0.499999, 0.5, 0.6, 1e6):
        (line,) = live.evidence_lines([dataclasses.replace(look, score=score)], [], stranger, width)
        assert ("┿" in line.plain) == ("✓" in line.plain) == (score >= 0.5)
        assert "│━" not in line.plain
