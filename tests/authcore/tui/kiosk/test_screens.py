"""After a change that is meant, look at the report and run pytest with --snapshot-update."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from rich.color import Color, ColorSystem

from authcore import Chunk, StoreError
from authcore.policy.person import consent_terms
from authcore.recognition.profile import Step
from authcore.sensing.capture import Capture
from authcore.tui.kiosk import pages
from authcore.tui.kiosk.app import KioskApp
from authcore.tui.kiosk.pages import Page
from authcore.tui.kiosk.session import KioskView

SETTING = {"door": "main", "contact": "reception on 4410"}
TERMS = consent_terms("ecg", SETTING["contact"], learns=False)
TRIAL = {**SETTING, "notice": "The sensor is simulated: no door opens.", "trial_pid": 7}


def result(verdict):
    return KioskView("result", verdict=verdict)


VIEWS = {
    "idle": KioskView(typed="ada"),
    "checking": KioskView("checking", prompt=pages.CHECKING),
    "pin": KioskView("pin", "••••", prompt=pages.PIN_FIRST),
    "consent": KioskView("consent", prompt=pages.consent("José", TERMS)),
    "touch": KioskView("touch", prompt=pages.touch("ecg")),
    "measuring": KioskView("measuring", prompt=pages.hold("ecg"), progress=0.25),
    "granted": result(Page("granted", "Access granted", "Please go in.", "José")),
    "enrolled": result(Page("enrolled", "You are enrolled", "Use your badge.", "José")),
    "denied": result(pages.denied("ada", badge=False, pin=True)),
    "retry": result(pages.LEFT),
    "wait": result(Page("wait", "Too many failed attempts", "Try again in 30 seconds.")),
    "closed": result(pages.SPENT),
    "fault": KioskView(verdict=pages.fault(StoreError())),
    "output_failing": KioskView(outputs_failing=True),
}


@pytest.fixture(autouse=True)
def _colour_terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm-256color")
    monkeypatch.delenv("NO_COLOR", raising=False)


def triangles():
    """Six seconds of beats made of straight lines."""
    corners = [0, 60, 66, 72, 78, 120, 145, 170, 200], [0, 0, 1, -0.3, 0, 0, 0.3, 0, 0]
    yield Chunk(np.interp(np.arange(1500) % 200, *corners), 250)


def showing(name, setting=SETTING):
    view = dataclasses.replace(VIEWS[name], **setting)
    if view.stage == "measuring":
        with Capture(Step("test", "sensor", SimpleNamespace(stream=triangles))) as capture:
            capture.until(6)
        view = dataclasses.replace(view, capture=capture)
    return KioskApp(SimpleNamespace(view=lambda: view))


async def settled(pilot):
    """The trace and the bar learn their size in one frame, and use it in the next."""
    await pilot.pause()
    pilot.app._trace.show(None)
    pilot.app._frame()


@pytest.mark.parametrize("name", VIEWS)
def test_screen(snap_compare, name):
    assert snap_compare(showing(name), run_before=settled)


@pytest.mark.parametrize(("name", "size"), [("consent", (40, 16)), ("denied", (160, 50))])
def test_screen_of_another_size(snap_compare, name, size):
    assert snap_compare(showing(name), terminal_size=size, run_before=settled)


def test_trial_on_the_linux_console(snap_compare, monkeypatch):
    monkeypatch.setenv("TERM", "linux")
    assert snap_compare(showing("measuring", TRIAL), run_before=settled)


async def test_results_keep_their_colours_among_the_consoles_eight_backgrounds():
    black, red, green, yellow, blue = range(5)
    expected = {"idle": black, "denied": red, "granted": green, "fault": yellow, "retry": blue}
    app = showing("idle")
    async with app.run_test() as pilot:
        for name, number in expected.items():
            app._kiosk.view = lambda name=name: VIEWS[name]
            await settled(pilot)
            await pilot.pause()
            colour = Color.parse(app.screen.styles.background.hex)
            assert colour.downgrade(ColorSystem.STANDARD).number == number, name
