import threading
from types import SimpleNamespace

import numpy as np
import pytest

from authcore import Retry, Signal, load_profile
from authcore.sensing.touch import EnrollmentCapture, TouchSource, touch_profile
from support.simulated import heartbeat

LIFTED = Signal(np.zeros(750), 250)


def record(*parts, worn=False):
    """The touches, the prompts that led to them, and how long it all took."""
    signal = Signal(np.hstack([part.samples for part in parts]), 250)
    capture = SimpleNamespace(
        so_far=lambda: signal, live=True, simulated=False, ended=True, worn=worn
    )
    prompts = {}
    source = TouchSource(
        capture, touch_profile("ecg"), threading.Event(), lambda: prompts.setdefault(it.prompt)
    )
    it = EnrollmentCapture(source, load_profile(), patience_s=15)
    return it.record(), list(prompts), source.watched_s


def test_two_touches_take_no_longer_than_one_long_one():
    touches, prompts, seconds = record(heartbeat("a", 0, 9), LIFTED, heartbeat("a", 1, 20))
    assert prompts == ["touch", "hold", "lift", "touch again"]
    assert [touch.seconds for touch in touches] == pytest.approx([8, 8], abs=1)
    assert seconds <= 21


@pytest.mark.parametrize("worn", [False, True])
def test_someone_who_holds_on_gives_one_long_touch(worn):
    (touch,), prompts, _ = record(heartbeat("a", 0, 40), worn=worn)
    assert (touch.seconds, "lift" in prompts) == (pytest.approx(20, abs=0.6), not worn)


def test_one_short_touch_is_not_enough():
    with pytest.raises(Retry, match="too short"):
        record(heartbeat("a", 0, 9), *[LIFTED] * 8)
