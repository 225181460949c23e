"""An unattended door: what the kiosk may ask of the engine, and how little it may say."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from authcore import codes, policy
from authcore.attempt import Request
from authcore.decision import Decision
from authcore.enrolment import Enroller
from authcore.errors import AuthcoreError, InputError, Refused, Retry, SensorError, StoreError
from authcore.gallery import Gallery
from authcore.listening import OnLook
from authcore.outputs import Outputs
from authcore.person import normalize_badge, normalize_name
from authcore.profile import Profile
from authcore.recognizer import Recognizer, Source
from authcore.registry import Registry
from authcore.sensors import ChosenSensor
from authcore.site import Site
from authcore.station import Station, uncalibrated
from authcore.store import people
from authcore.store.people import Account
from authcore.store.site_records import SiteRecords
from authcore.store.store import Transaction
from authcore.verification import Verification

PULSE_S = 60
"""How often a running kiosk calls `Door.pulse`."""
AT_KIOSK = "given at the kiosk"


@dataclass(frozen=True)
class Pulse:
    """A kiosk's latest sign of life, and what was wrong with it then."""

    door: str
    time: float
    problem: str | None


PULSES = SiteRecords("pulse", Pulse)


@dataclass(frozen=True)
class Claim:
    """What was typed or swiped, and what to ask for next.

    It looks the same for an unknown ID as for a known one. `invited` is the person to enrol, if
    it was an enrolment code.
    """

    typed: str
    needs_pin: bool = False
    needs_signal: bool = True
    invited: str | None = None


@dataclass(frozen=True)
class Verdict:
    """All that the person at the door is told: no score, and no name but their own."""

    kind: Literal["granted", "denied", "retry", "wait", "closed", "enrolled", "fault"]
    headline: str
    next_step: str
    person: str | None = None


def fault(error: AuthcoreError) -> Verdict:
    """The verdict for a failure. The door stays shut, and the details are left to `doctor`."""
    if isinstance(error, SensorError):
        return Verdict("fault", "Sensor not working", "Try again in a moment.")
    if isinstance(error, StoreError):
        return Verdict(
            "fault", "Records unavailable", "The door stays shut. Try again in a moment."
        )
    return Verdict("fault", "Out of order", "The door stays shut. Please report this.")


def _verdict(decision: Decision) -> Verdict:
    cause, _, detail = decision.reason.partition(": ")
    advice = f"{detail[:1].upper()}{detail[1:]}." if detail else "Touch the sensor and hold still."
    if decision.accepted:
        return Verdict("granted", "Welcome", "Please go in.", decision.person)
    if decision.outcome == "retry":
        return Verdict("retry", cause.capitalize(), advice)
    if cause in ("locked", "rate-limited"):
        return Verdict("wait", "Please wait", advice)
    if cause in ("disabled", "expired", "wrong door", "outside hours"):
        return Verdict("closed", "No access", _NO_ACCESS[cause])
    return Verdict("denied", "Not recognised", "Check your ID, relax your hands and try again.")


_NO_ACCESS = {
    "disabled": "Your access is turned off. Ask for it to be restored.",
    "expired": "Your access has ended. Ask for it to be renewed.",
    "wrong door": "Your access is for another door. Use that one.",
    "outside hours": "You have no access at this time. Come back within your hours.",
}


class Door:
    """One kiosk's engine. A store that is down, even at the start, is tried again on each call.

    Any method may raise an `AuthcoreError`; `fault` says what to show for it.
    """

    def __init__(
        self,
        site: Site,
        registry: Registry,
        profile: Profile,
        sensor: ChosenSensor,
        open_station: Callable[[], Station],
    ) -> None:
        self.site = site
        self.profile = profile
        self.sensor = sensor
        self.opens = sensor.live or site.policy.doors_open_for != "live-kiosk"
        self._recognizer = Recognizer(profile)
        self._open_station = open_station
        self._opened: Station | None = None
        self._opening = threading.Lock()
        self._outputs = Outputs(site, registry, self._station) if self.opens else None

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

    def pulse(self, problem: str | None = None) -> None:
        """Check that the door can decide, and tell `doctor` that it is alive."""
        station, problem = self._station(), problem or self.output_problem
        with station.store.transaction("write") as tx:
            calibrated = station.calibration(tx, self.profile) is not None
            device = tx.head_file.read().device
            PULSES.get(tx, device, lock=True)
            problem = problem if calibrated else str(uncalibrated(self.profile))
            PULSES.put(tx, device, Pulse(self.site.door.door, station.clock(), problem))
        if not calibrated:
            raise uncalibrated(self.profile)

    def present(self, typed: str) -> Claim:
        """Take a badge, an ID or an enrolment code."""
        station = self._station()
        with station.store.transaction("read") as tx:
            invitation = codes.find(tx, typed, station.now())
            account, badge = self._resolve(tx, typed)
        if invitation and invitation.modality == self.profile.modality:
            return Claim(typed, invited=invitation.name)
        if account and badge and policy.is_exempt(account.person, station.now()):
            return Claim(typed, needs_pin=True, needs_signal=False)
        return Claim(typed, needs_pin="pin" in self.site.policy.factors)

    def attempt(
        self,
        claim: Claim,
        pin: str | None,
        source: Source | None,
        *,
        on_look: OnLook | None = None,
        on_output_failure: Callable[[str], None],
    ) -> Verdict:
        """Decide, audit, and then start the outputs. `source` is this person's signal alone."""
        station = self._station()
        with station.store.transaction("read") as tx:
            account, badge = self._resolve(tx, claim.typed)

        def opened() -> contextlib.nullcontext[Source]:
            if source is None:
                raise Refused("not exempt: the exemption has just ended")
            return contextlib.nullcontext(source)

        decoy = _normalized(normalize_badge, claim.typed) or _normalized(
            normalize_name, claim.typed
        )
        # An unknown badge counts as presented, so that it is answered like a known one.
        request = Request(opened, badge if account else "", pin, on_look=on_look)
        name = account.person.name if account else None
        decision = Verification(station, self._recognizer, request, name, decoy or "").decide()
        if self._outputs:
            self._outputs.send(decision, on_output_failure)
        return _verdict(decision)

    def enroll(self, claim: Claim, source: Source) -> Verdict:
        """Enrol an invited person who has consented. Only success uses the code up."""
        station = self._station()
        with station.store.transaction("read") as tx:
            invitation = codes.find(tx, claim.typed, station.now())
        if invitation is None:
            return Verdict("closed", "Code no longer valid", "Ask for a new code.")
        enroller = Enroller(station, self._recognizer, Gallery(station.store, self._recognizer))
        try:
            enroller.enroll(
                invitation.name,
                [source.until(self.profile.enrolment.seconds)],
                invitation.mode,
                AT_KIOSK,
                authorize=lambda tx: codes.spend(tx, claim.typed),
            )
        except Retry as retry:
            advice = "Hold still, and enter your code again."
            return Verdict("retry", retry.reason.capitalize(), advice)
        except Refused:
            return Verdict("closed", "Code no longer valid", "Ask for a new code.")
        return Verdict("enrolled", "Enrolled", "You can now use this door.", invitation.name)

    def _station(self) -> Station:
        with self._opening:
            self._opened = self._opened or self._open_station()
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
