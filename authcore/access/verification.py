"""The one-to-one decision."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

from authcore.access.attempt import CHANGED, LOCKOUTS, UNKNOWN, Attempt, Request
from authcore.access.context import SiteContext
from authcore.access.gallery import PersonReference
from authcore.decision import Decision
from authcore.errors import Refused
from authcore.recognition.recognizer import Recognizer, Sample
from authcore.site import policy
from authcore.site.person import Person
from authcore.site.policy import LockoutState
from authcore.store import people
from authcore.store.people import Account
from authcore.store.records import NOTES
from authcore.store.store import Transaction


class Verification(Attempt):
    """Is this the person that they claim to be?

    With a `decoy`, the attempt gives nothing away: an unknown name, a missing template and a
    wrong PIN are measured for as long as a wrong person is, and the reasons for which a known
    person may not pass are held back until they have matched. An unknown name is locked out like
    a known one, by a count kept under the decoy.
    """

    action = "verify"

    def __init__(
        self,
        context: SiteContext,
        recognizer: Recognizer,
        request: Request,
        name: str | None,
        decoy: str | None = None,
    ) -> None:
        super().__init__(context, recognizer, request)
        self.name = name
        self._decoy = decoy
        self._held_back: str | None = None
        self._enrolled: PersonReference | None = None
        self._checked: Person | None = None

    def _run(self) -> Decision:
        with self.context.store.transaction("read") as tx:
            self.set_threshold(self.calibration(tx), self.rules.fmr)
            account = people.by_name(tx, self.name) if self.name else None
            self.account_id = account.id if account else None
            exempt = account is not None and self._exempt(account.person)
            self._check_claim(tx, account, exempt)
            prior = self._prior(tx, account) if account else None
        if exempt:
            self._charge()
            if self._held_back:
                raise Refused(self._held_back)
            with self.context.store.transaction("write") as tx:
                return self._admit(tx, [], "exempt: badge and PIN, without a measurement")
        return self._measure(prior)

    def _exempt(self, person: Person) -> bool:
        presented = self.request.badge is not None and self.request.pin is not None
        return presented and policy.is_exempt(person, self.context.now())

    def _check_claim(self, tx: Transaction, account: Account | None, exempt: bool) -> None:
        self.require_factors()
        if account is None:
            self._refuse(UNKNOWN)
        lockout = account.lockout if account else LOCKOUTS.get(tx, self._bucket(tx))
        self.unbarred(lockout or LockoutState(), self.rules.retries_per_5_min)
        if account is None:
            return
        closed = policy.no_entry(account.person, self.context.site.door, self.context.now())
        if closed and self._decoy is None:
            raise Refused(closed)
        if not exempt:
            try:
                self._enrolled = PersonReference.load(tx, account, self.recognizer)
            except Refused as refusal:
                self._refuse(str(refusal))

    def _prior(self, tx: Transaction, account: Account) -> dict[str, Any]:
        return dict(json.loads(NOTES.get(tx, account, self.modality).get(0, b"{}")))

    def _measure(self, prior: dict[str, Any] | None) -> Decision:
        heard = self.heard
        sketches = self.measure(self._charge, self._score, prior)
        if heard.usable and self._held_back:
            raise Refused(self._held_back)
        if heard.usable and not heard.match:
            return self.conclude("reject", "no match")
        with self.context.store.transaction("write") as tx:
            if heard.match:
                return self._admit(tx, sketches, "match")
            account = self._change(tx, lambda lockout: lockout.counted(self.context.now()))
            return self.logged(tx, account, "retry", str(heard.retry))

    def _charge(self) -> None:
        def charged(lockout: LockoutState) -> LockoutState:
            return self.unbarred(lockout, self.rules.retries_per_5_min).charged(self.context.now())

        with self.context.store.transaction("write") as tx:
            account = self._change(tx, charged)
        if account is None:
            self._refuse(UNKNOWN)
        elif wrong := self.wrong_factor(account.person):
            self._refuse(wrong)
        else:
            self._checked = account.person

    def _admit(self, tx: Transaction, sketches: list[bytes], reason: str) -> Decision:
        """Measuring takes time, in which an operator may have withdrawn what was presented."""
        if (account := self.account(tx)) is None:
            raise Refused(UNKNOWN)
        person, checked, enrolled = account.person, self._checked, self._enrolled
        if checked is None or (person.badge, person.pin) != (checked.badge, checked.pin):
            raise Refused(CHANGED)
        if not (
            enrolled.is_current(tx, account, self.modality) if enrolled else self._exempt(person)
        ):
            raise Refused(CHANGED)
        return self.admit(tx, account, enrolled, sketches, reason)

    def _score(self, sample: Sample) -> float | None:
        if self._held_back or self._enrolled is None:
            return None
        return float(self.recognizer.compare(sample.embedding, self._enrolled.reference[None])[0])

    def _refuse(self, reason: str) -> None:
        if self._decoy is None:
            raise Refused(reason)
        self._held_back = self._held_back or reason

    def _change(
        self, tx: Transaction, change: Callable[[LockoutState], LockoutState]
    ) -> Account | None:
        if account := self.account(tx):
            people.save_lockout(tx, account, change(account.lockout))
        elif self._decoy is not None:
            bucket = self._bucket(tx)
            LOCKOUTS.put(tx, bucket, change(LOCKOUTS.get(tx, bucket, lock=True) or LockoutState()))
        return account

    def _bucket(self, tx: Transaction) -> bytes:
        # Two bytes, so that typing made-up names cannot grow the store without bound.
        return tx.keys.lookup("decoy", self._decoy)[:2]
