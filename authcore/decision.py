"""The result of one attempt."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

Outcome = Literal["accept", "reject", "retry", "refused"]


@dataclass(frozen=True)
class Decision:
    """What was decided, about whom, and why.

    A `score` at or above `threshold` is a match. Both are None when nothing was compared.
    `seconds` is how much signal was consumed. `badge` is set on an accept only, for outputs.
    """

    outcome: Outcome
    person: str | None
    reason: str
    score: float | None = None
    threshold: float | None = None
    seconds: float = 0.0
    door: str = ""
    time: str = ""
    badge: str | None = None
    warnings: tuple[str, ...] = ()

    @property
    def accepted(self) -> bool:
        """Whether the person may pass."""
        return self.outcome == "accept"

    def __bool__(self) -> bool:
        # So that `if engine.verify(...)` does not let everyone in.
        return self.accepted

    def to_json(self) -> dict[str, Any]:
        """The fields of `verify --json`. The badge is a credential, so it is left out."""
        return {
            "outcome": self.outcome,
            "person": self.person,
            "reason": self.reason,
            "score": self.score,
            "threshold": self.threshold,
            "seconds": self.seconds,
            "door": self.door,
            "time": self.time,
            "warnings": list(self.warnings),
        }
