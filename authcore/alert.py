"""Something that an operator should hear of at once."""

import dataclasses
from typing import Any, Literal

AlertKind = Literal["lockout", "lost_badge", "outage", "sensor", "clock", "silent_door"]


@dataclasses.dataclass(frozen=True)
class Alert:
    """`kind` is a stable word for programs, and `reason` says the same to people.

    `person` is whoever was locked out or lost the badge, and otherwise None.
    """

    kind: AlertKind
    door: str
    time: str
    reason: str
    person: str | None = None

    def to_json(self) -> dict[str, Any]:
        """Its fields, and an `outcome` that no program can take for an accept."""
        return {"outcome": "alert", **dataclasses.asdict(self)}
