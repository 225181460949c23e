"""The one-to-many decision."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from authcore.access.attempt import CHANGED, LOCKOUTS, UNKNOWN, Attempt, Request
from authcore.access.context import SiteContext
from authcore.access.gallery import NOBODY, Gallery, PersonReference
from authcore.decision import Decision
from authcore.errors import Refused
from authcore.recognition.calibration import per_comparison
from authcore.recognition.recognizer import Embedding, Recognizer, Sample
from authcore.site.policy import LockoutState
from authcore.store import people
from authcore.store.store import Transaction

_MISSES, _RETRIES = b"misses", b"retries"


class Identification(Attempt):
    """Who is this, if anyone? The device is charged first; then the person's policy applies."""

    action = "identify"

    def __init__(
        self, context: SiteContext, recognizer: Recognizer, request: Request, gallery: Gallery
    ) -> None:
        super().__init__(context, recognizer, request)
        self._gallery = gallery
        self._matrix = NOBODY
        self._device = context.store.head_file.read().device
        self._charged_at = 0.0
        self._nearest = 0

    def _run(self) -> Decision:
        heard, rules = self.heard, self.rules
        with self.context.store.transaction("read") as tx:
            calibration, unchanged = self.calibration(tx), self._gallery.unchanged(tx)
            self.require_factors()
            limits = {_MISSES: rules.identify_misses_per_5_min, _RETRIES: rules.retries_per_5_min}
            for count, limit in limits.items():
                self.unbarred(LOCKOUTS.get(tx, count + self._device) or LockoutState(), limit)
        self._matrix = unchanged or self._gallery.current()
        self.set_threshold(calibration, per_comparison(rules.fmr, len(self._matrix.ids)))
        sketches = self.measure(self._charge_device, self._score)
        if heard.match:
            return self._admit_nearest(sketches)
        if heard.usable:
            return self.conclude("reject", "no match" if self._matrix.ids else "nobody is enrolled")
        with self.context.store.transaction("write") as tx:
            self._change(tx, _RETRIES, lambda lockout: lockout.counted(self.context.now()))
            return self.logged(tx, None, "retry", str(heard.retry))

    def _charge_device(self) -> None:
        limit, self._charged_at = self.rules.identify_misses_per_5_min, self.context.now()
        with self.context.store.transaction("write") as tx:
            self._change(tx, _MISSES, lambda s: self.unbarred(s, limit).counted(self._charged_at))

    def _score(self, sample: Sample) -> float | None:
        if not self._matrix.ids:
            return None
        scores = self.recognizer.compare(sample.embedding, self._matrix.references)
        self._nearest = int(scores.argmax())
        return float(scores[self._nearest])

    def _admit_nearest(self, sketches: list[bytes]) -> Decision:
        self.account_id = self._matrix.ids[self._nearest]
        with self.context.store.transaction("write") as tx:
            account = self.account(tx)  # Every writer locks the person first, so none can deadlock.
            if account is None:
                raise Refused(UNKNOWN)
            lockout = self.unbarred(account.lockout, self.rules.retries_per_5_min)
            enrolled = PersonReference.load(tx, account, self.recognizer)
            # The matrix is from before the measurement, and only the store is believed.
            if not _same(enrolled.reference, self._matrix.references[self._nearest]):
                raise Refused(CHANGED)
            # Under the person's lock nobody can race it, so the charge commits with the decision.
            account.lockout = lockout.charged(self.context.now())
            searches = LOCKOUTS.get(tx, _MISSES + self._device, lock=True) or LockoutState()
            try:
                if wrong := self.wrong_factor(account.person):
                    raise Refused(wrong)
                decision = self.admit(tx, account, enrolled, sketches, "match")
            except Refused as refusal:
                people.save_lockout(tx, account, account.lockout)
                return self.logged(tx, account, "refused", str(refusal))
            LOCKOUTS.put(tx, _MISSES + self._device, searches.refunded(self._charged_at))
            return decision

    def _change(
        self, tx: Transaction, count: bytes, change: Callable[[LockoutState], LockoutState]
    ) -> None:
        id = count + self._device
        LOCKOUTS.put(tx, id, change(LOCKOUTS.get(tx, id, lock=True) or LockoutState()))


def _same(one: Embedding, other: Embedding) -> bool:
    # Not exactly: each device recomputes an earlier model's reference on its own processor.
    return one.shape == other.shape and bool(abs(one - other).max() <= 1e-4 * np.abs(one).max())
