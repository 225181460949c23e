"""An unattended door: what the kiosk may ask of the engine, and how little it may say."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from authcore.access import codes
from authcore.access.attempt import Request
from authcore.access.context import SiteContext, uncalibrated
from authcore.access.enrolment import Enroller
from authcore.access.gallery import Gallery
from authcore.access.outputs import Outputs
from authcore.access.verification import Verification
from authcore.errors import InputError, Refused, Retry
from authcore.kiosk.verdicts import LEFT, SPENT, Verdict, poor_signal, refusal
from authcore.recognition.looks import Source, observe
from authcore.recognition.profile import Profile
from authcore.recognition.recognizer import Recognizer
from authcore.registry import Registry
from authcore.sensing.choice import ChosenSensor
from authcore.signal import Signal
from authcore.site import policy
from authcore.site.person import normalize_badge, normalize_name
from authcore.site.settings import Site
from authcore.store import people
from authcore.store.people import Account
from authcore.store.site_records import SiteRecords
from authcore.store.store import Transaction

PULSE_S = 60
"""How often a running kiosk calls `Door.pulse`."""
AT_KIOSK = "given at the kiosk"


@dataclass(frozen=True)
class KioskStatus:
    """A kiosk's latest sign of life, and what was wrong with it then."""

    door: str
    time: float
    problem: str | None


KIOSK_STATUSES = SiteRecords("pulse", KioskStatus)


@dataclass(frozen=True)
class Claim:
    """What was typed or swiped, and what to ask for next.

    It looks the same for an unknown ID as for a known one. `invited` is the person to enrol, if
    it was an enrolment code.
    """

    typed: str = field(repr=False)
    needs_pin: bool = False
    invited: str | None = None


class Visitor(Protocol):
    """Whoever stands at the door."""

    def touch(self) -> Source:
        """Wait for them to touch the sensor, and give their signal alone."""

    def advise(self, retry: Retry | None) -> None:
        """Say why the signal is unusable so far, or that it is usable again."""

    def still_there(self) -> bool:
        """Whether they have neither walked away nor given way to the next person."""

    def output_failed(self, message: str) -> None:
        """Called from another thread, up to an output's timeout after the verdict."""


class Door:
    """One kiosk's engine. A store that is down, even at the start, is tried again on each call.

    Any method may raise an `AuthcoreError`; `verdicts.fault` says what to show for it.
    """

    def __init__(
        self,
        site: Site,
        registry: Registry,
        profile: Profile,
        sensor: ChosenSensor,
        open_context: Callable[[], SiteContext],
    ) -> None:
        self.site = site
        self.profile = profile
        self.sensor = sensor
        self.opens = sensor.live or site.policy.doors_open_for != "live-kiosk"
        self._recognizer = Recognizer(profile)
        self._open_context = open_context
        self._opened: SiteContext | None = None
        self._opening = threading.Lock()
        self._outputs = Outputs(site, registry, self._context) if self.opens else None

    def close(self) -> None:
        """Disconnect the outputs, which locks the door, and let go of the store."""
        if self._outputs:
            self._outputs.close()
        if self._opened:
            self._opened.close()

    @property
    def output_problem(self) -> str | None:
        """Why an output is not connected now, if one is not."""
        return self._outputs.problem if self._outputs else None

    def hides(self, typed: str) -> bool:
        """Whether this is likelier a badge or a code than a name, and so not for bystanders."""
        return "badge" in self.site.policy.factors or any(map(str.isdigit, typed))

    def pulse(self, problem: str | None = None) -> None:
        """Check that the door can decide, and tell `doctor` that it is alive.

        A trial, which opens no door, leaves `doctor` no kiosk to miss afterwards.
        """
        context = self._context()
        with context.store.transaction("write") as tx:
            calibrated = context.calibration(tx, self.profile) is not None
            if self.opens:
                device = tx.head_file.read().device
                KIOSK_STATUSES.get(tx, device, lock=True)
                problem = problem if calibrated else str(uncalibrated(self.profile))
                KIOSK_STATUSES.put(
                    tx, device, KioskStatus(self.site.door.door, context.clock(), problem)
                )
        if not calibrated:
            raise uncalibrated(self.profile)

    def present(self, typed: str) -> Claim:
        """Take a badge, an ID or an enrolment code."""
        context = self._context()
        with context.store.transaction("read") as tx:
            invitation = codes.find(tx, typed, context.now())
            account, badge = self._resolve(tx, typed)
        if invitation and invitation.modality == self.profile.modality:
            return Claim(typed, invited=invitation.name)
        exempt = bool(account and badge and policy.is_exempt(account.person, context.now()))
        return Claim(typed, needs_pin=exempt or "pin" in self.site.policy.factors)

    def attempt(self, claim: Claim, pin: str | None, visitor: Visitor) -> Verdict:
        """Decide, audit, and then start the outputs.

        Someone who is locked out or exempt is answered without being asked to touch the sensor.
        """
        context = self._context()
        with context.store.transaction("read") as tx:
            account, badge = self._resolve(tx, claim.typed)
        request = Request(
            lambda: contextlib.nullcontext(visitor.touch()),
            badge if account else "",  # An unknown badge is answered like a known one.
            pin,
            on_look=lambda look: visitor.advise(look.retry),
        )
        name, decoy = account.person.name if account else None, self._decoy(claim.typed)
        decision = Verification(context, self._recognizer, request, name, decoy).decide()
        left = not visitor.still_there()
        if decision.accepted and left:
            # A slow store can hold an accept back until someone else stands at the door.
            context.record("output", "Not started, since the person had left.", outcome="error")
            return LEFT
        if self._outputs:
            self._outputs.send(decision, visitor.output_failed)
        if decision.accepted:
            step = "Please go in." if self.opens else "This is a trial, so no door opens."
            return Verdict("granted", "Access granted", step, decision.person)
        verdict = refusal(decision, claim.typed)
        return LEFT if left and verdict.kind in ("denied", "retry") else verdict

    def enroll(self, claim: Claim, visitor: Visitor) -> Verdict:
        """Enrol an invited person who has consented. Only success uses the code up."""
        context = self._context()
        with context.store.transaction("read") as tx:
            invitation = codes.find(tx, claim.typed, context.now())
        if invitation is None:
            return SPENT
        signal = self._record(visitor)
        if not visitor.still_there():
            return Verdict("retry", LEFT.headline, "Enter your code again, and hold on longer.")
        enroller = Enroller(context, self._recognizer, Gallery(context.store, self._recognizer))
        try:
            enroller.enroll(
                invitation.name,
                [signal],
                invitation.mode,
                AT_KIOSK,
                authorize=lambda tx: codes.spend(tx, claim.typed),
            )
        except Retry as retry:
            return poor_signal(retry.reason, "enter your code again, and hold still")
        except Refused:
            return SPENT
        advice = "From now on, enter your badge or ID here."
        return Verdict("enrolled", "You are enrolled", advice, invitation.name)

    def _record(self, visitor: Visitor) -> Signal:
        """An enrolment's signal, with the advice on the way that an attempt would get."""
        source, seconds = visitor.touch(), self.profile.enrolment.seconds
        for seen in observe(self._recognizer, source, seconds):
            visitor.advise(seen.retry)
        return source.until(seconds)

    def _decoy(self, typed: str) -> str:
        """What an unknown ID is locked out under: spellings share it as they would if it existed.

        Badges ignore case and leading zeros, and names do not.
        """
        as_badge = self.hides(typed) and _normalized(normalize_badge, typed)
        return as_badge or _normalized(normalize_name, typed) or ""

    def _context(self) -> SiteContext:
        with self._opening:
            self._opened = self._opened or self._open_context()
            return self._opened

    def _resolve(self, tx: Transaction, typed: str) -> tuple[Account | None, str | None]:
        """Who was claimed, and the badge if it was by badge."""
        badge, name = _normalized(normalize_badge, typed), _normalized(normalize_name, typed)
        if badge and (holder := people.by_badge(tx, badge)):
            return holder, badge
        by_name = name and "badge" not in self.site.policy.factors
        return people.by_name(tx, name) if name and by_name else None, None


def _normalized(normalize: Callable[[str], str], typed: str) -> str | None:
    try:
        return normalize(typed)
    except InputError:
        return None
