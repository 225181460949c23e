"""Reading, reporting from, checking, exporting and pruning the audit log."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import json
from collections.abc import Generator
from datetime import datetime, tzinfo
from typing import IO, Any

from authcore.access.context import SiteContext, account_of
from authcore.admin.entry_report import LATEST_FAILURE_S, EntryReport, report_of
from authcore.errors import InputError, StoreError
from authcore.policy.audit_filter import AuditFilter, ExportFormat, changes_text
from authcore.policy.groups import is_among
from authcore.policy.schedule import parse_day, parse_time, show_time
from authcore.store import audit
from authcore.store.audit import AuditEntry, ChainReport
from authcore.store.store import Transaction
from authcore.text import counted, inert

FIELDS = (
    "time", "door", "action", "outcome", "person", "reason", "score", "threshold", "seconds",
    "person_removed", "device", "sequence", "code", "source", "retry_after_s", "via", "operator",
    "opened", "changes", "offline",
)  # fmt: skip
_MOST_NOTED = 10


def entry_to_json(entry: AuditEntry, zone: tzinfo | None) -> dict[str, Any]:
    """An entry's `FIELDS`."""
    event, personal = entry.event, entry.personal
    values = (
        show_time(entry.time, zone),
        event.door,
        event.action,
        event.outcome,
        personal and personal.name,
        event.reason,
        personal and personal.score,
        personal and personal.threshold,
        personal and personal.seconds,
        entry.removed,
        entry.device,
        entry.sequence,
        event.code,
        event.source,
        event.retry_after_s,
        event.via,
        event.operator,
        event.opened,
        _changes(personal.changes if personal else event.changes),
        event.offline,
    )
    return dict(zip(FIELDS, values, strict=True))


def _changes(changes: dict[str, tuple[str | None, str | None]]) -> list[dict[str, str | None]]:
    return [{"field": field, "from": old, "to": new} for field, (old, new) in changes.items()]


class AuditLog:
    """Every device's entries, as one log. `damaged` counts those read that did not open."""

    def __init__(self, context: SiteContext) -> None:
        self._context = context
        self._store = context.store
        self._zone = context.zone
        self.damaged = 0

    def latest(self, wanted: AuditFilter, limit: int | None) -> list[dict[str, Any]]:
        """The newest matching entries, oldest first."""
        self._context.require("read")
        with contextlib.closing(self._entries(wanted, newest_first=True)) as entries:
            return list(itertools.islice(entries, limit))[::-1]

    def export(self, wanted: AuditFilter, file: IO[bytes], format: ExportFormat) -> int:
        """Write the matching entries, and count them."""
        self._context.require("read")
        count = 0
        if format == "csv":
            file.write(_csv_line(FIELDS))
        for entry in self._entries(wanted, newest_first=False):
            if format == "csv":
                file.write(_csv_line({**entry, "changes": changes_text(entry)}.values()))
            else:
                file.write(json.dumps(entry).encode() + b"\n")
            count += 1
        return count

    def verify(self) -> ChainReport:
        """Check every chain for an altered, removed or reordered entry, and for a cut tail."""
        self._context.require("read")
        head = self._store.head_file.read()
        with self._store.transaction("read") as tx:
            return audit.verify(tx, head)

    def prune(self, before: str, *, force: bool = False) -> int:
        """Delete the entries before a date, and count them.

        It never hides a broken chain: that takes `force`, and the break is then written down.
        """
        self._context.require("keys")
        time = parse_time(before, self._zone)
        problems = self.verify().problems  # Beforehand, since every door waits for the deletion.
        if problems and not force:
            raise StoreError(
                f"The audit chain is broken ({problems[0]}), so nothing was pruned; "
                "export it as evidence, then restore a backup or pass --force."
            )

        def log(tx: Transaction, count: int) -> None:
            reason = f"{counted(count, 'entry', 'entries')} before {show_time(time, self._zone)}"
            if problems:
                reason += f", from a broken chain: {'; '.join(problems[:_MOST_NOTED])}"
            self._context.log(tx, "prune", reason)

        return audit.prune(self._store, time, log)

    def report(self, wanted: AuditFilter) -> EntryReport:
        """Who came through which door. The period ends today, unless it is given an end."""
        self._context.require("read")
        since, until = wanted.since or wanted.until or "today", wanted.until or "today"
        first, last = self.time_of(since), self.time_of(until, end_of_day=True)
        if last < first:
            raise InputError(f"{since} is after {until}; give the earlier day first.")
        with contextlib.closing(self._opened(wanted, first, last + LATEST_FAILURE_S)) as entries:
            return report_of(entries, first, last, self._zone)

    def time_of(self, text: str, *, end_of_day: bool = False) -> float:
        """A filter's date or time, in seconds since the epoch."""
        today = datetime.fromtimestamp(self._context.clock(), self._zone).date()
        return parse_time(parse_day(text, today), self._zone, end_of_day=end_of_day)

    def period(self, wanted: AuditFilter) -> tuple[float | None, float | None]:
        """A filter's first and last moment, where it has them."""
        since = self.time_of(wanted.since) if wanted.since else None
        until = self.time_of(wanted.until, end_of_day=True) if wanted.until else None
        return since, until

    def _entries(self, wanted: AuditFilter, newest_first: bool) -> Generator[dict[str, Any]]:
        since, until = self.period(wanted)
        with contextlib.closing(self._opened(wanted, since, until, newest_first)) as entries:
            for entry in entries:
                if wanted.outcome in ("", entry.event.outcome):
                    yield entry_to_json(entry, self._zone)

    def _opened(
        self,
        wanted: AuditFilter,
        since: float | None,
        until: float | None,
        newest_first: bool = False,
    ) -> Generator[AuditEntry]:
        with self._store.transaction("read") as tx:
            person = account_of(tx, wanted.person).id if wanted.person else None
            found = audit.entries(
                tx, person=person, since=since, until=until, newest_first=newest_first
            )
            with contextlib.closing(found):
                for entry in found:
                    self.damaged += entry.event is audit.DAMAGED
                    if not wanted.door or is_among(entry.event.door, [wanted.door]):
                        yield entry


def _csv_line(values: Any) -> bytes:
    line = io.StringIO()
    csv.writer(line).writerow(inert(value) for value in values)
    return line.getvalue().encode()
