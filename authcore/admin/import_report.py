"""What an import did, or would do."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from authcore.text import counted


@dataclass(frozen=True)
class PersonChange:
    """Each field's old and new text, and those of them that allow more than before."""

    name: str
    fields: dict[str, tuple[str, str]]
    wider: list[str]

    def __str__(self) -> str:
        return "; ".join(
            f"{field.replace('_id', ' ID')}: {old or '-'} → {new or '-'}"
            + ", WIDER ACCESS" * (field in self.wider)
            for field, (old, new) in self.fields.items()
        )


@dataclass(frozen=True)
class ImportReport:
    """What was done or, in a `dry_run`, would be.

    `missing` names those who have an employee ID and access, and are not on the list. `disabled`
    names them too, if they were to be disabled.
    """

    dry_run: bool
    added: list[str]
    changed: list[PersonChange]
    missing: list[str]
    disabled: list[str]
    unchanged: int
    ignored_columns: list[str]
    warnings: list[str]

    def notes(self) -> list[str]:
        """The ignored columns and the warnings."""
        ignored = f"Ignored columns: {', '.join(self.ignored_columns)}."
        return [*[ignored] * bool(self.ignored_columns), *self.warnings]

    def lines(self) -> list[str]:
        """One for each person, with what most needs checking first."""
        changed = sorted(self.changed, key=lambda change: not change.wider)
        return [
            *(f"change   {change.name} ({change})" for change in changed),
            *(f"disable  {name}" for name in self.disabled),
            *(f"add      {name}" for name in self.added),
        ]

    def summary(self) -> str:
        """The counts, as a sentence."""
        counts = [
            f"{counted(len(self.added), 'person', 'people')} added",
            f"{len(self.changed):,} changed",
            *[f"{len(self.disabled):,} missing and disabled"] * bool(self.disabled),
            f"{self.unchanged:,} unchanged",
        ]
        return f"{'There would be ' * self.dry_run}{', '.join(counts)}."

    def to_json(self) -> dict[str, Any]:
        """The fields of `people import --json`."""
        changed = [
            {
                "name": change.name,
                "changes": [
                    {"field": f, "from": old or None, "to": new or None, "wider": f in change.wider}
                    for f, (old, new) in change.fields.items()
                ],
            }
            for change in self.changed
        ]
        return {"people": len(self.added), **vars(self), "changed": changed}
