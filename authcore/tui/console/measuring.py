"""Choosing a signal's source, and measuring on a worker thread while a screen looks on."""

import asyncio
import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from textual.app import App

from authcore.decision import Decision
from authcore.engine import Claim, Enrollment, Mode
from authcore.errors import AuthcoreError, InputError
from authcore.recognition.inspection import EnrollmentProgress, Feedback, assess, inspect
from authcore.recognition.looks import Look, warnings_of
from authcore.sensing.capture import Capture
from authcore.sensing.choice import ChosenSensor
from authcore.sensing.touch import EnrollmentCapture, TouchSource, contact_profile, touch_profile
from authcore.signal import Epochs, Signal
from authcore.tui.console.dialogs import Choice, Form, FormField, Menu, Picker
from authcore.tui.console.person_card import why_rejected
from authcore.tui.console.session import FILES, SIMULATOR, ConsoleSession

_POLL_S = 0.04
_ASSESS_EVERY_S = 0.5
_TOUCH_WITHIN_S = 120.0
_PROMPTS = {
    "touch": "Touch the sensor, and hold still.",
    "lift": "Now lift both hands off the sensor.",
    "touch again": "Touch the sensor once more, and hold still.",
}
_A_STRANGER_FMR = 0.5
ANOTHER = Choice("another", "Another sensor…", "Name its plugin and its port.")
_NO_SENSOR = "No sensor is set up yet. You can use files, or try everything on simulated people."


class Cancelled(AuthcoreError):
    """The operator called the measurement off."""


@dataclass(frozen=True)
class Input:
    """A file's signal or a sensor, and what to call it."""

    label: str
    source: Signal | ChosenSensor


class ConsoleMeasurement:
    """While a sensor is read there is a `capture`. Afterwards, `signal` is what was used."""

    def __init__(self, session: ConsoleSession, given: Input) -> None:
        self.session, self.given = session, given
        self.capture: Capture | None = None
        self.signal: Signal | None = None
        self.feedback = Feedback()
        self._cancelled = threading.Event()

    def cancel(self) -> None:
        """Make `run` raise `Cancelled`, unless it is past the point at which it could."""
        self._cancelled.set()

    @contextlib.contextmanager
    def _connected(self, sensor: ChosenSensor) -> Iterator[Capture]:
        with sensor.capture() as capture:
            self.capture = capture
            try:
                yield capture
            finally:
                self.signal, self.capture = capture.so_far(), None

    def _settle(self, signal: Signal) -> None:
        self.feedback, self.signal = assess(signal, self.session.profile), signal


@dataclass(frozen=True)
class FinishedEnrollment:
    enrolment: Enrollment
    epochs: list[Epochs]
    warnings: tuple[str, ...]


class EnrollmentMeasurement(ConsoleMeasurement):
    """Records until there is enough good signal, and only then stores anything."""

    def __init__(self, session: ConsoleSession, given: Input, name: str, mode: Mode) -> None:
        super().__init__(session, given)
        self.name, self.mode = name, mode
        self._recorder: EnrollmentCapture | None = None
        self._touches: list[Signal] = []
        self._warnings: list[str] = []

    @property
    def progress(self) -> EnrollmentProgress:
        return self._recorder.progress if self._recorder else EnrollmentProgress()

    def run(self) -> FinishedEnrollment:
        source = self.given.source
        try:
            self._touches = [source] if isinstance(source, Signal) else self._record(source)
            self._settle(self._touches[-1])
        finally:
            if self._cancelled.is_set():
                raise Cancelled
        return self.store()

    def store(self, *, override: bool = False) -> FinishedEnrollment:
        add, replace = self.mode == "add", self.mode == "replace"
        enrolment = self.session.engine.enroll(
            self.name, *self._touches, add=add, replace=replace, override=override
        )
        each = [inspect(touch, self.session.profile).result.epochs for touch in self._touches]
        warnings = *enrolment.warnings, *self._warnings
        return FinishedEnrollment(enrolment, [epochs for epochs in each if epochs], warnings)

    def _record(self, sensor: ChosenSensor) -> list[Signal]:
        profile = self.session.profile
        touch = touch_profile("ecg") if profile.modality == "ecg" else contact_profile()
        with self._connected(sensor) as capture:
            source = TouchSource(capture, touch, self._cancelled, self._follow)
            self._recorder = EnrollmentCapture(source, profile, _TOUCH_WITHIN_S)
            touches, self._warnings = self._recorder.record(), warnings_of(capture)
        return touches

    def _follow(self) -> None:
        if recorder := self._recorder:
            advice = _PROMPTS.get(recorder.prompt, recorder.feedback.advice)
            self.feedback = dataclasses.replace(recorder.feedback, advice=advice)


class AttemptMeasurement(ConsoleMeasurement):
    """Verifies `name` or, with None, identifies."""

    def __init__(
        self, session: ConsoleSession, given: Input, name: str | None, factors: dict[str, str]
    ) -> None:
        super().__init__(session, given)
        self.name, self._factors = name, factors
        self.looks: list[Look] = []
        self.explanation: list[str] = []
        self.stranger_score: float | None = None

    def run(self) -> Decision:
        session, source = self.session, self.given.source
        self.stranger_score = session.engine.scorer().threshold(_A_STRANGER_FMR)
        claim = Claim(self.name, self._factors.get("badge"), self._factors.get("pin"))
        decide = functools.partial(session.engine.decide, claim, on_look=self.looks.append)
        heard: Signal | None
        if isinstance(source, Signal):
            decision = decide(source)
            heard = source
        else:
            decision = decide(sensor=lambda: self._watched(source))
            heard = self.signal
        if heard and decision.seconds:
            self._settle(heard.crop(0, decision.seconds))
        if decision.outcome == "reject" and self.name:
            shown = session.roster.show(self.name)
            self.explanation = why_rejected(shown, session.profile.template_key)
        return decision

    @contextlib.contextmanager
    def _watched(self, sensor: ChosenSensor) -> Iterator[Self]:
        """Stand in for the capture as the engine's `Source`, to give feedback while it waits."""
        with self._connected(sensor) as self._source:
            self.live, self.simulated = self._source.live, self._source.simulated
            self.so_far = self._source.so_far
            yield self

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._source.warnings

    def until(self, seconds: float) -> Signal:
        """Raises once cancelled: a capture that merely stopped would give a signal to compare."""
        capture = self._source
        while capture.seconds < seconds and not (capture.ended or capture.stuck or capture.failure):
            if self._cancelled.wait(_POLL_S):
                raise Cancelled
            if capture.seconds - self.feedback.seconds >= _ASSESS_EVERY_S:
                self.feedback = assess(capture.so_far().crop(0, seconds), self.session.profile)
        return capture.until(seconds)


async def choose_source(app: App[None], session: ConsoleSession) -> bool:
    """Let the operator set `session.source`, and say whether they did."""
    own = session.own_sensor
    plugged_in = [found for found in await asyncio.to_thread(session.plugged_in) if found != own]
    choices = [Choice(own, own, "This site's sensor.")] if own else []
    choices += [Choice(found, found, "Plugged in now.") for found in plugged_in]
    choices.append(Choice(FILES, "Recording files", "EDF, CSV, WFDB, or a device's own export."))
    if session.profile.modality == "ecg":
        about = "A made-up heart for each name. Not for a real door."
        choices.append(Choice(SIMULATOR, "The simulator", about))
    choices.append(ANOTHER)
    text = "" if own else _NO_SENSOR
    menu = Menu("Where does the signal come from?", text, choices, session.source or "")
    source = await app.push_screen_wait(menu)
    if source == ANOTHER.value:
        title = "Another sensor, for now (s on the System page keeps one)"
        source = await app.push_screen_wait(sensor_form(session, title, "Use it", session.sensor))
    session.source = source or session.source
    return source is not None


def sensor_form(
    session: ConsoleSession, title: str, verb: str, use: Callable[[str], object], value: str = ""
) -> Form[str]:
    """Gives the sensor that was typed, once `use` has taken it without an error."""

    def checked(typed: dict[str, str]) -> str:
        spec = typed["sensor"].strip()
        if not spec:
            raise InputError("There is no sensor's name; type one.")
        use(spec)
        return spec

    installed = ", ".join(sorted(session.engine.registry.provided("sensor")))
    field = FormField("sensor", "Sensor", value, "such as serial:/dev/ttyACM0")
    return Form(title, f"Installed: {installed}.", [field], verb, checked)


async def obtain(app: App[None], session: ConsoleSession, simulated: str, why: str) -> Input | None:
    """The input for one measurement. The simulator plays `simulated`; a picker says `why`."""
    if session.source is None:
        await choose_source(app, session)
    if session.source is None:
        return None
    if session.source == FILES:
        return await pick_recording(app, session, why)
    label = f"simulating {simulated}" if session.source == SIMULATOR else session.source
    return Input(label, await asyncio.to_thread(session.sensor, session.source, simulated))


async def pick_recording(app: App[None], session: ConsoleSession, why: str = "") -> Input | None:
    """A recording that the operator picks, already read."""

    def read(path: Path, typed: dict[str, str]) -> Input:
        rate, channel = _rate(typed["rate"]), typed["channel"].strip() or None
        signal = session.engine.read(path, rate=rate, channel=channel)
        session.folder = path.parent
        return Input(path.name, signal)

    setup = session.setup
    fields = [
        FormField("rate", "Rate, Hz", f"{setup.rate:g}" if setup.rate else "", "as --rate"),
        FormField("channel", "Channel", setup.channel or "", "as --channel"),
    ]
    return await app.push_screen_wait(Picker("Open a recording", why, session.folder, read, fields))


def _rate(typed: str) -> float | None:
    if not typed.strip():
        return None
    with contextlib.suppress(ValueError):
        if 0 < float(typed) < math.inf:
            return float(typed)
    raise InputError(f"{typed} is not a sampling rate; type a number of Hz, such as 250.")
