"""The line that is being typed at the kiosk, by a person or by a badge reader."""

from __future__ import annotations

import re

from authcore.policy.person import MAX_NAME

_READER_GAP_S = 0.05
_PAUSE_S = 1.0
_BADGE = re.compile(r"[0-9A-Fa-f]{6,}")


class TypedLine:
    """Typing that is forgotten when it is left for `patience_s`."""

    def __init__(self, patience_s: float) -> None:
        self.text = ""
        self._patience_s = patience_s
        self._last = 0.0
        self._burst: int | None = None

    def add(self, character: str, now: float) -> None:
        """One more character."""
        self.expire(now)
        if now - self._last > _READER_GAP_S:
            self._burst = len(self.text) if now - self._last > _PAUSE_S else None
        self._last = now
        # One past the longest name, so that a longer line is not cut down to someone's name.
        self.text = (self.text + character)[: MAX_NAME + 1]

    def erase(self, now: float) -> None:
        """Take the last character back."""
        self.expire(now)
        self.text, self._last, self._burst = self.text[:-1], now, None

    def take(self, now: float) -> str:
        """The line, on Enter. A swipe stands alone, whatever someone had left typed before it."""
        self.expire(now)
        line = self.text
        swiped = self._burst is not None and now - self._last <= _READER_GAP_S
        if swiped and _BADGE.fullmatch(line[self._burst :]):
            line = line[self._burst :]
        self.clear()
        return line.strip()

    def expire(self, now: float) -> None:
        """Forget typing that was abandoned."""
        if now - self._last > self._patience_s:
            self.clear()

    def clear(self) -> None:
        """Forget it."""
        self.text, self._burst = "", None
