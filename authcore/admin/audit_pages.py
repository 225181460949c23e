"""The audit for a program that follows it, with a cursor."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from authcore.access.context import SiteContext, account_of
from authcore.admin.audit_log import AuditLog, entry_to_json
from authcore.errors import InputError, Refused
from authcore.policy.audit_filter import AuditFilter
from authcore.policy.groups import is_among
from authcore.store import audit
from authcore.store.transaction import Transaction

_CURSOR = re.compile(r"([0-9]{1,18})((?:\.[0-9a-f]{12}-[0-9]{1,18})*)")
_MOST_SKIMMED = 1000


@dataclass(frozen=True)
class CursorPage:
    """Entries, each with the cursor just after it. A filter can leave a page short of `more`."""

    entries: list[tuple[dict[str, Any], str]]
    next: str
    more: bool


class AuditPages:
    """Following cursors gives every entry once. The empty cursor is the start."""

    def __init__(self, context: SiteContext) -> None:
        self._context, self._zone = context, context.zone

    def end(self) -> str:
        """The cursor after all that is written."""
        self._context.require("read")
        with self._context.store.transaction("read") as tx:
            return _cursor(tx, audit.ends(tx))

    def page(self, wanted: AuditFilter, after: str, limit: int) -> CursorPage:
        """The next matching entries."""
        self._context.require("read")
        entries: list[tuple[dict[str, Any], str]] = []
        most, seen = max(limit + 1, _MOST_SKIMMED if wanted.outcome or wanted.door else 0), 0
        with self._context.store.transaction("read") as tx:
            ends = audit.ends(tx)
            places = _places(tx, after, ends)
            found = audit.entries_after(tx, places, most, self._conditions(tx, wanted))
            for device, entry in found:
                if len(entries) == limit:
                    return CursorPage(entries, _cursor(tx, places), more=True)
                places[device], seen = max(entry.sequence, places[device]), seen + 1
                at_door = not wanted.door or is_among(entry.event.door, [wanted.door])
                if at_door and wanted.outcome in ("", entry.event.outcome):
                    entries.append((entry_to_json(entry, self._zone), _cursor(tx, places)))
            if seen < most:  # Nothing else matches, so it need never be searched again.
                places = {device: max(places[device], end) for device, end in ends.items()}
            return CursorPage(entries, _cursor(tx, places), more=seen == most)

    def _conditions(self, tx: Transaction, wanted: AuditFilter) -> dict[str, object]:
        person = account_of(tx, wanted.person).id if wanted.person else None
        return audit.conditions(person, *AuditLog(self._context).period(wanted))


def _cursor(tx: Transaction, places: dict[bytes, int]) -> str:
    parts = (f"{device.hex()[:12]}-{sequence}" for device, sequence in sorted(places.items()))
    return ".".join([str(tx.keys.ring.restored), *parts])


def _places(tx: Transaction, cursor: str, ends: dict[bytes, int]) -> dict[bytes, int]:
    if not cursor:
        return dict.fromkeys(ends, 0)
    if not (found := _CURSOR.fullmatch(cursor)):
        raise InputError("That is not a cursor; pass on what the last page gave, or none.")
    if int(found[1]) != tx.keys.ring.restored:  # Its sequences have been used again since.
        raise Refused("The store has been restored since that cursor; start again without one.")
    given = dict(part.split("-") for part in found[2].split(".")[1:])
    return {device: int(given.get(device.hex()[:12], 0)) for device in ends}
