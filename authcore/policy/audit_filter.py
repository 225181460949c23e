"""Which of the audit's entries someone wants, and in what form."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

OUTCOMES = ("accept", "reject", "retry", "refused", "error", "done")
ExportFormat = Literal["csv", "jsonl"]


@dataclass(frozen=True)
class AuditFilter:
    """Which entries to take, as an operator typed it. Empty text takes all. Dates are inclusive."""

    person: str = ""
    outcome: str = ""
    since: str = ""
    until: str = ""
    door: str = ""


def format_of(path: Path | None) -> ExportFormat:
    return "jsonl" if path and path.suffix.lower() in (".jsonl", ".ndjson", ".json") else "csv"


def changes_text(entry: Mapping[str, Any]) -> str:
    """What an entry of `audit list --json` changed, in a line."""
    return ", ".join(
        f"{each['field']}: {each['from'] or 'none'} → {each['to'] or 'none'}"
        for each in entry["changes"]
    )


def summary(entry: Mapping[str, Any]) -> str:
    """Its reason and its changes. A person's changes say all that the reason does."""
    changes = changes_text(entry)
    parts = [changes] if changes and entry["person"] else [entry["reason"], changes]
    return "; ".join(filter(None, parts))
