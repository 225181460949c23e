"""The site's measurement of itself, kept in the store."""

from __future__ import annotations

from authcore.access.context import SiteContext
from authcore.recognition.recognizer import Recognizer
from authcore.recognition.scorer import Scorer
from authcore.store.store import Transaction


class SiteScoring:
    """Gives the scores and thresholds that are in force. Threads may share it."""

    def __init__(self, context: SiteContext, recognizer: Recognizer) -> None:
        self._context = context
        self._recognizer = recognizer

    def current(self, tx: Transaction) -> Scorer | None:
        """The scorer as the store has it now, or None if the profile has no calibration."""
        calibration = self._context.calibration(tx, self._recognizer.profile)
        return Scorer(self._recognizer, calibration) if calibration else None

    def renew(self) -> None:
        """Measure the site again, now that its people have changed. No transaction may be open."""
