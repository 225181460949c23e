"""What verifying and identifying share: the factors, the way in, and the audited decision."""

from __future__ import annotations

import contextlib
import hmac
import json
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar

from authcore.access import replays
from authcore.access.context import SiteContext, uncalibrated
from authcore.access.gallery import PersonReference
from authcore.decision import Decision, Outcome
from authcore.errors import AuthcoreError, Refused, StoreError
from authcore.recognition.calibration import Calibration
from authcore.recognition.listening import Heard, listen
from authcore.recognition.looks import OnLook, Source
from authcore.recognition.recognizer import Recognizer, Sample
from authcore.site import policy
from authcore.site.person import Person
from authcore.site.policy import LockoutState
from authcore.site.schedule import show_time
from authcore.store import people
from authcore.store.audit import PersonalPart
from authcore.store.people import Account
from authcore.store.records import NOTES
from authcore.store.site_records import SiteRecords
from authcore.store.store import Transaction

LOCKOUTS = SiteRecords("standing", LockoutState)
UNKNOWN = "unknown: nobody has that name or badge"
CHANGED = "changed: their enrolment, badge or PIN changed during the attempt; try again"


@dataclass(frozen=True)
class Request:
    """One attempt's inputs. `source` is opened only if a signal is needed."""

    source: Callable[[], AbstractContextManager[Source]]
    badge: str | None = None
    pin: str | None = None
    seconds: float | None = None
    on_look: OnLook | None = None


class Attempt:
    """One attempt, from the first check to the decision on disk."""

    action: ClassVar[str]

    def __init__(self, context: SiteContext, recognizer: Recognizer, request: Request) -> None:
        self.context = context
        self.recognizer = recognizer
        self.request = request
        self.rules = context.site.policy
        self.modality = recognizer.profile.modality
        self.heard = Heard(threshold=float("inf"))
        self.name: str | None = None
        self.account_id: bytes | None = None
        self.warnings = [recognizer.profile.notice] if recognizer.profile.notice else []

    def decide(self) -> Decision:
        """The decision, which is in the audit by the time that it is returned."""
        try:
            return self._run()
        except Refused as refusal:
            return self.conclude("refused", str(refusal))
        except StoreError:
            raise
        except AuthcoreError as error:
            with contextlib.suppress(StoreError), self.context.store.transaction("write") as tx:
                account = self.account(tx)
                self.context.log(
                    tx, self.action, type(error).__name__, outcome="error", account=account
                )
            raise

    def _run(self) -> Decision:
        raise NotImplementedError

    def calibration(self, tx: Transaction) -> Calibration:
        """The calibration in force. Nothing is decided without one."""
        if calibration := self.context.calibration(tx, self.recognizer.profile):
            return calibration
        raise uncalibrated(self.recognizer.profile)

    def set_threshold(self, calibration: Calibration, fmr: float) -> None:
        """Take the threshold for that rate."""
        self.heard.threshold = calibration.threshold(fmr)
        if calibration.extrapolates(fmr):
            self.warnings.append(
                f"The threshold is extrapolated: it needs a false-match rate of {fmr:.2g} for each "
                f"comparison, and the calibration measured down to {calibration.rates[-1]:.2g}."
            )

    def require_factors(self) -> None:
        """Refuse an attempt that comes without a factor which the site asks for."""
        if "badge" in self.rules.factors and self.request.badge is None:
            raise Refused("badge needed: this site asks for a badge as well")
        if "pin" in self.rules.factors and self.request.pin is None:
            raise Refused("PIN needed: this site asks for a PIN as well")

    def wrong_factor(self, person: Person) -> str | None:
        """Which of the factors that were presented is not this person's, if any."""
        badge, pin = self.request.badge, self.request.pin
        if badge is not None and not hmac.compare_digest(badge, person.badge or ""):
            return "wrong badge: it is not this person's"
        if pin is not None and not (person.pin and person.pin.matches(pin)):
            return "wrong PIN: it is not this person's"
        return None

    def unbarred(self, lockout: LockoutState, limit: int) -> LockoutState:
        """`lockout`, unless it bars an attempt now."""
        if reason := lockout.barred(self.context.now(), limit):
            raise Refused(reason)
        return lockout

    def account(self, tx: Transaction) -> Account | None:
        """The person that this attempt is about, as they are now, locked."""
        return people.by_id(tx, self.account_id, lock=True) if self.account_id else None

    def measure(
        self,
        charge: Callable[[], None],
        score: Callable[[Sample], float | None],
        prior: Mapping[str, Any] | None = None,
    ) -> list[bytes]:
        """Listen to the signal, and add whatever its sensor has to say to the warnings.

        After a match, it gives fingerprints of the part that matched and, last, of the whole.
        """
        heard, request = self.heard, self.request
        with request.source() as source:
            try:
                listen(
                    heard,
                    self.recognizer,
                    source,
                    limit=request.seconds,
                    prior=prior,
                    charge=charge,
                    score=score,
                    on_look=request.on_look,
                )
            finally:
                self.warnings += source_warnings(source)
            if not (heard.match and self.rules.replay_guard):
                return []
            return replays.sketches_of(self.recognizer, source.so_far(), heard.match.signal.seconds)

    def admit(
        self,
        tx: Transaction,
        account: Account,
        enrolled: PersonReference | None,
        sketches: list[bytes],
        reason: str,
    ) -> Decision:
        """The last checks, on the person as `tx` has locked them, and then the accept.

        A refusal is raised before anything is written.
        """
        if closed := policy.no_entry(account.person, self.context.site.door, self.context.now()):
            raise Refused(closed)
        if enrolled and sketches:
            replays.guard(tx, account, self.recognizer, enrolled.templates, sketches)
        if enrolled:
            enrolled.save(tx, account, self.recognizer)
        if self.heard.match:
            save_notes(tx, account, self.modality, self.heard.match)
        people.save_lockout(tx, account, account.lockout.accepted())
        return self.logged(tx, account, "accept", reason)

    def conclude(self, outcome: Outcome, reason: str) -> Decision:
        """Audit a decision that lets nobody in."""
        with self.context.store.transaction("write") as tx:
            return self.logged(tx, self.account(tx), outcome, reason)

    def logged(
        self, tx: Transaction, account: Account | None, outcome: Outcome, reason: str
    ) -> Decision:
        """Audit the decision within `tx`, and give it."""
        heard, door = self.heard, self.context.site.door
        threshold = None if heard.best is None else heard.threshold
        name = account.person.name if account else self.name
        personal = PersonalPart(name or "", heard.best, threshold, heard.seconds)
        self.context.log(
            tx, self.action, reason, outcome=outcome, account=account, personal=personal
        )
        return Decision(
            outcome=outcome,
            person=name,
            reason=reason,
            score=heard.best,
            threshold=threshold,
            seconds=heard.seconds,
            door=door.door,
            time=show_time(self.context.clock(), door.zone),
            badge=account.person.badge if account and outcome == "accept" else None,
            warnings=tuple(self.warnings),
        )


def source_warnings(source: Source) -> list[str]:
    """What a person should know about where a signal came from."""
    simulated = ["The signal is simulated."] if getattr(source, "simulated", False) else []
    return [*simulated, *getattr(source, "warnings", ())]


def save_notes(tx: Transaction, account: Account, modality: str, sample: Sample) -> None:
    """Seal the steps' notes for the person's next attempt."""
    if sample.signal.notes:
        notes = json.dumps(dict(sample.signal.notes)).encode()
        if not NOTES.update(tx, account, modality, 0, notes):
            NOTES.add(tx, account, modality, 0, notes)
