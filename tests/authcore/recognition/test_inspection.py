import dataclasses

import numpy as np
import pytest

from authcore import Signal
from authcore.recognition.inspection import EnrollmentProgress, Feedback, assess
from authcore.recognition.profile import EnrollmentRules, load_profile
from authcore_sensors.simulated import heart_of
from support.simulated import flat, heartbeat


@pytest.fixture(scope="module")
def profile():
    return dataclasses.replace(load_profile("ecg"), enrolment=EnrollmentRules(20.0, 5.0))


def test_clean_signal_is_good_and_gives_its_pulse(profile):
    feedback = assess(heartbeat("Ada"), profile)
    assert (feedback.usable, feedback.grade) == (True, "good")
    assert feedback.heart_rate_bpm == pytest.approx(60 / heart_of("Ada")[1], rel=0.08)


@pytest.mark.parametrize(
    "signal", [flat(), Signal(np.empty(0), 250), Signal(np.full(2000, np.nan), 250)]
)
def test_no_signal_earns_no_progress_and_gets_advice(profile, signal):
    feedback = assess(signal, profile)
    assert (feedback.usable, feedback.grade, feedback.heart_rate_bpm) == (False, "poor", None)
    assert feedback.advice
    assert EnrollmentProgress().after(feedback, profile) == EnrollmentProgress()


def beats(seconds, good, bpm):
    return Feedback(seconds, True, 1.0, good, bpm, beats=(1.0,))


def test_goal_is_the_beats_of_a_clean_recording_and_does_not_move(profile):
    progress = EnrollmentProgress().after(beats(4, 3, 75), profile)
    assert progress == EnrollmentProgress(3, 25)
    assert progress.after(beats(19, 24, 100), profile) == EnrollmentProgress(24, 25)
    assert progress.after(beats(30, 19, 100), profile) == EnrollmentProgress(19, 25)
    assert progress.after(beats(20, 23, 100), profile).enough
    assert progress.after(beats(31, 26, 100), profile) == EnrollmentProgress(25, 25, enough=True)


def test_enrollment_that_never_reaches_its_goal_ends_all_the_same(profile):
    assert EnrollmentProgress(9, 25).after(beats(60, 9, 75), profile).enough


def test_signal_without_beats_counts_seconds(profile):
    progress = EnrollmentProgress().after(Feedback(9, True, 1.0, good_seconds=7.5), profile)
    assert progress == EnrollmentProgress(7, 20, "second")
