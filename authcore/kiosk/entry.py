"""The line that is being typed at the kiosk, by a person or by a badge reader."""

from __future__ import annotations

import re
from dataclasses import dataclass

from authcore.policy.person import MAX_NAME

_READER_GAP_S = 0.05
_PAUSE_S = 1.0
_BADGE = re.compile(r"[0-9A-Fa-f]{6,}")


@dataclass(frozen=True)
class Line:
    """What came before an Enter. It is `fast` if it came quicker than anyone types."""

    text: str
    fast: bool = False


class TypedLine:
    """Typing that is forgotten when it is left for `patience_s`."""

    def __init__(self, patience_s: float) -> None:
        self.text = ""
        self._patience_s = patience_s
        self._last = 0.0
        self._resumed = 0, 0.0  # Where in the text, and when, the latest pause ended.

    def add(self, character: str, now: float) -> None:
        """One more character."""
        self.expire(now)
        if not self.text or now - self._last > _PAUSE_S:
            self._resumed = len(self.text), now
        self._last = now
        # One past the longest name, so that a longer line is not cut down to someone's name.
        self.text = (self.text + character)[: MAX_NAME + 1]

    def erase(self, now: float) -> None:
        """Take the last character back."""
        self.expire(now)
        self.text, self._last = self.text[:-1], now

    def take(self, now: float) -> Line:
        """The line, on Enter. A swipe stands alone, whatever someone had left typed before it."""
        self.expire(now)
        text, self.text = self.text, ""
        start, since = self._resumed
        fast = now - since <= _READER_GAP_S * len(text[start:])
        if fast and (start == 0 or _BADGE.fullmatch(text[start:])):
            return Line(text[start:].strip(), fast=True)
        return Line(text.strip())

    def expire(self, now: float) -> None:
        """Forget typing that was abandoned."""
        if now - self._last > self._patience_s:
            self.text = ""
