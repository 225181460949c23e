"""An unattended door: one visitor's way through the engine, and how little they are told."""

from __future__ import annotations

import contextlib
import threading
from typing import Protocol

from authcore.decision import Decision
from authcore.engine import Attempt, Claim, Engine, Outputs
from authcore.errors import Refused, Retry
from authcore.kiosk.verdicts import LEFT, SPENT, Verdict, poor_signal, refusal
from authcore.policy.consent import AT_KIOSK
from authcore.policy.policy import Place, Policy
from authcore.recognition.looks import Source
from authcore.sensing.choice import ChosenSensor
from authcore.signal import Signal


class Visitor(Protocol):
    """Whoever stands at the door."""

    def pin(self, *, second_chance: bool = False) -> str | None:
        """Ask for their PIN. None if they go away instead."""

    def touch(self) -> Source:
        """Wait for them to touch the sensor, and give their signal alone."""

    def record(self) -> list[Signal]:
        """Lead them through an enrolment's touches."""

    def advise(self, retry: Retry | None) -> None:
        """Say why the signal is unusable so far, or that it is usable again."""

    def still_there(self) -> bool:
        """Whether they have neither walked away nor given way to the next person."""

    def output_failed(self, message: str) -> None:
        """Called from another thread, up to an output's timeout after the verdict."""


class Door:
    """A store that is down, even at the start, is tried again on each call.

    Any method may raise an `AuthcoreError`; `verdicts.fault` says what to show for it. `policy` is
    the one in force at the latest `pulse`, for the screen: each attempt reads its own.
    """

    def __init__(self, engine: Engine, sensor: ChosenSensor, policy: Policy) -> None:
        self.engine, self.sensor = engine, sensor
        self.site, self.profile, self.policy = engine.site, engine.profile, policy
        self._place: Place = "live-kiosk" if sensor.live else "kiosk"
        self._reporter = engine.kiosk_reporter()
        self._connecting = threading.Lock()
        self._outputs = engine.outputs() if self.opens else None
        self._running = contextlib.ExitStack()
        self._running.enter_context(engine.store.syncing())

    def close(self) -> None:
        """Disconnect the outputs, which locks the door, and let go of the store."""
        if self._outputs:
            self._outputs.close()
        self._running.close()
        self.engine.close()

    @property
    def opens(self) -> bool:
        """Whether an accept here opens the door. If not, the kiosk is a trial."""
        return self.policy.opens_for(self._place)

    @property
    def output_problem(self) -> str | None:
        """Why an output is not connected now, if one is not."""
        return self._outputs.problem if self._outputs else None

    def hides(self, typed: str) -> bool:
        """Whether this is likelier a badge or a code than a name, and so not for bystanders."""
        return "badge" in self.policy.required_factors or any(map(str.isdigit, typed))

    def pulse(self, problem: str | None = None) -> None:
        """Check that the door can decide, and tell `doctor` that it is alive.

        A trial leaves `doctor` no kiosk to miss afterwards.
        """
        doctor = self.engine.doctor
        self.policy, obstacle = self.engine.policy.in_force(), doctor.obstacle()
        if self.opens:
            self._reporter.report(str(obstacle) if obstacle else problem or doctor.clock_problem())
        if obstacle:
            raise obstacle

    def invited(self, typed: str) -> str | None:
        """Whom to enrol, if this is an enrolment code."""
        if (invitation := self.engine.invitation(typed)) is None:
            return None
        self.policy = self.engine.policy.in_force()  # The terms of consent depend on it.
        return invitation.name

    def attempt(self, typed: str, visitor: Visitor) -> Verdict | None:
        """Decide, audit, and then start the outputs. None if they left at the first question.

        Someone who is locked out or exempt is answered without being asked to touch the sensor.
        """
        with self.engine.attempt(Claim(typed=typed, discreet=True), self._place) as attempt:
            if attempt.wants_pin and not _ask_pin(attempt, visitor, second_chance=False):
                return None
            if attempt.wants_signal:
                for look in attempt.measure(visitor.touch()):
                    visitor.advise(look.retry)
            if attempt.wants_pin:
                _ask_pin(attempt, visitor, second_chance=True)
            decision, left = attempt.finish(), not visitor.still_there()
            if decision.accepted and left:
                # A slow store can hold an accept back until someone else stands at the door.
                self.engine.withhold(decision, "Not started, since the person had left.")
                return LEFT
            if attempt.reaches_outputs:
                self._connected().send(decision, visitor.output_failed)
        if decision.accepted:
            step = "Please go in." if decision.opened else "This is a trial, so no door opens."
            return Verdict("granted", "Access granted", step, decision.person)
        if decision.outcome == "retry" and (retry := attempt.retry):
            return LEFT if left else poor_signal(retry.reason, retry.advice)
        verdict = refusal(decision, typed)
        return LEFT if left and verdict.kind in ("denied", "retry") else verdict

    def release(self, decision: Decision) -> str | None:
        """Hand an audited release to the outputs, and say what went wrong, if anything did."""
        failures: list[str] = []
        for watcher in self._connected().send(decision, failures.append):
            watcher.join()
        return " ".join(failures) or None

    def enroll(self, code: str, visitor: Visitor) -> Verdict:
        """Enrol an invited person who has consented. Only success uses the code up."""
        if self.engine.invitation(code) is None:
            return SPENT
        try:
            enrolment = self.engine.enroll_invited(code, visitor.record(), AT_KIOSK)
        except Retry as retry:
            return poor_signal(retry.reason, "enter your code again, and hold still")
        except Refused:
            return SPENT
        advice = "From now on, enter your badge or ID here."
        return Verdict("enrolled", "You are enrolled", advice, enrolment.person)

    def _connected(self) -> Outputs:
        with self._connecting:  # The policy may have turned a trial into a door.
            self._outputs = self._outputs or self.engine.outputs()
            return self._outputs


def _ask_pin(attempt: Attempt, visitor: Visitor, *, second_chance: bool) -> bool:
    if (pin := visitor.pin(second_chance=second_chance)) is not None:
        attempt.give_pin(pin)
    return pin is not None
