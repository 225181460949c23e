"""What a verifier is told of a decision: no more than a stranger at the kiosk."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from authcore.decision import Decision, SourceKind

# A discreet attempt gives each of these either for any name, or only after a match.
_HARMLESS = frozenset({
    "unusable", "locked", "rate_limited", "pin_needed", "badge_needed", "no_site_file",
    "disabled", "expired", "wrong_door", "outside_hours", "clock", "replayed", "not_started",
    "no_group", "holiday", "lockdown", "offline",
})  # fmt: skip


def told_outcome(decision: Decision) -> str:
    """A refusal that is not known to be harmless is a reject."""
    return decision.outcome if decision.accepted or decision.code in _HARMLESS else "reject"


def for_verifier(
    decision: Decision, claimed: str | None, source: SourceKind, warnings: Sequence[str]
) -> dict[str, Any]:
    """The fields of `verify --json`. `source` and `warnings` are what the caller itself gave."""
    told = {**decision.to_json(), "score": None, "threshold": None, "warnings": list(warnings)}
    if decision.accepted:
        return told
    # A clear miss ends sooner than a near one, so even the seconds tell of the score.
    told |= {"person": claimed, "seconds": None, "source": source}
    if told_outcome(decision) == "reject":
        told |= {"outcome": "reject", "code": "no_match", "reason": "no match"}
        told |= {"retry_after_s": None}
    return told
