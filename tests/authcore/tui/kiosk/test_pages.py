import pytest

from authcore import Retry
from authcore.policy.lockout import LockoutState
from authcore.policy.refusals import Refusal
from authcore.tui.kiosk import pages


def told(refusal):
    return pages.told(refusal.code, refusal.retry_after_s)


@pytest.mark.parametrize(
    ("left_s", "when"), [(1, "now"), (30, "in 30 seconds"), (121, "in 3 minutes")]
)
def test_lock_says_when_to_come_back(left_s, when):
    verdict = told(LockoutState(5, locked_until=left_s).barred(0, 20))
    assert (verdict.kind, verdict.next_step) == ("wait", f"Try again {when}.")


def test_rate_limit_says_when_to_come_back():
    assert told(LockoutState(throttled=(0,)).barred(0, 1)).next_step == "Try again in 5 minutes."


def test_reason_that_is_new_to_the_kiosk_is_not_shown():
    assert told(Refusal("new_rule", "locked: ada is not on the list")) == pages.OUT_OF_ORDER


def test_what_looks_like_a_code_is_told_that_codes_run_out():
    assert "enrolment code" in pages.denied("1234-5678-9012", badge=True, pin=False).next_step


def test_badge_holder_is_not_told_to_check_what_they_entered():
    assert "Check" not in pages.denied("412233", badge=True, pin=False).next_step


@pytest.mark.parametrize(
    "retry",
    [
        Retry("not a heartbeat", "keep still, and check that it is an ECG"),
        Retry("smoothed", "turn off the smoothing", unfit_sensor=True),
    ],
)
def test_advice_for_an_operator_is_not_shown_at_a_door(retry):
    assert retry.advice[-9:] not in pages.poor_signal(retry).next_step


def test_fault_never_quotes_the_error():
    assert "secret" not in repr(pages.fault(ValueError("secret")))
