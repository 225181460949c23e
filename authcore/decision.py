"""What outputs receive: the result of an attempt, or an alert."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

Outcome = Literal["accept", "reject", "retry", "refused"]
AlertKind = Literal["lockout", "lost_badge", "outage", "sensor", "clock", "silent_door"]
SourceKind = Literal["live", "file", "replay", "simulated"]


@dataclass(frozen=True)
class Decision:
    """What was decided, about whom, and why.

    `code` is a stable word for programs, and `reason` says the same to people. A `score` at or
    above `threshold` is a match. Both are None when nothing was compared. `seconds` is how much
    signal was consumed, and `source` is None if there was none. `retry_after_s` is how long a
    lock has left. `badge` is set on an accept only, for outputs. `opened` says that this
    accept was handed to the door's outputs.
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
    code: str = ""
    source: SourceKind | None = None
    retry_after_s: int | None = None
    opened: bool = False

    @property
    def accepted(self) -> bool:
        """Whether the person may pass."""
        return self.outcome == "accept"

    def __bool__(self) -> bool:
        # So that `if engine.verify(...)` does not let everyone in.
        return self.accepted

    def to_json(self) -> dict[str, Any]:
        """The fields of `verify --json`. The badge is a credential, so it is left out."""
        fields = asdict(self)
        del fields["badge"]
        return {**fields, "warnings": list(self.warnings)}


@dataclass(frozen=True)
class Alert:
    """Something that an operator should hear of at once.

    `kind` is a stable word for programs, and `reason` says the same to people. `person` is whoever
    was locked out or lost the badge, and otherwise None.
    """

    kind: AlertKind
    door: str
    time: str
    reason: str
    person: str | None = None

    def to_json(self) -> dict[str, Any]:
        """Its fields, and an `outcome` that no program can take for an accept."""
        return {"outcome": "alert", **asdict(self)}
