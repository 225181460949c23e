"""Reading, following, checking, exporting and pruning the audit, and the report of who came in."""

import codecs
import collections
import contextlib
import csv
import itertools
import json
import re
from collections.abc import Generator, Iterable
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import IO, Any

from authcore.access.context import account_of
from authcore.admin.area import AdminArea, named
from authcore.errors import InputError, Refused, StoreError
from authcore.policy.audit_filter import AuditFilter, ExportFormat, changes_text
from authcore.policy.person import is_among
from authcore.policy.schedule import When, parse_day, parse_time, show_time
from authcore.store import audit
from authcore.store.audit import AuditEntry, ChainReport
from authcore.store.store import Transaction
from authcore.text import counted, inert

FIELDS = (
    "time", "door", "action", "outcome", "person", "reason", "score", "threshold", "seconds",
    "person_removed", "device", "sequence", "code", "source", "retry_after_s", "via", "operator",
    "opened", "changes", "offline",
)  # fmt: skip
_CURSOR = re.compile(r"([0-9]{1,18})((?:\.[0-9a-f]{12}-[0-9]{1,18})*)")
_MOST_SKIMMED = 1000
_DECIDED = ("accept", "reject", "retry", "refused")
_LATEST_FAILURE_S = 120  # How long after an accept its output's failure can be audited.


def entry_to_json(entry: AuditEntry, zone: tzinfo | None) -> dict[str, Any]:
    """An entry's `FIELDS`. Those of a person who was removed are None."""
    personal = vars(entry.personal) if entry.personal else {}
    values = {**vars(entry.event), **personal, "device": entry.device, "sequence": entry.sequence}
    changes = values["changes"].items()
    values["changes"] = [{"field": name, "from": old, "to": new} for name, (old, new) in changes]
    values.update(person=personal.get("name"), person_removed=entry.removed)
    values["time"] = show_time(entry.time, zone)
    return {name: values.get(name) for name in FIELDS}


@dataclass(frozen=True)
class CursorPage:
    """Entries, each with the cursor just after it. A filter can leave a page short of `more`."""

    entries: list[tuple[dict[str, Any], str]]
    next: str
    more: bool


@dataclass(frozen=True)
class Passage:
    """A door that was opened. `code` says how: `match`, `step_up`, `exempt` or `release`."""

    time: str
    door: str
    person: str | None
    person_removed: bool
    code: str | None
    operator: str | None

    @property
    def who(self) -> str:
        """The person, or why there is no name."""
        return self.person or ("(removed)" if self.person_removed else "(released)")


@dataclass(frozen=True)
class PersonDay:
    """One person's entries on one day. `doors` are in the order of their first use."""

    day: str
    person: str
    first: str
    last: str
    entries: int
    doors: list[str]


@dataclass
class EntryReport:
    """The fields of `audit report --json`.

    `unopened` are accepts after which an output failed, and are not among the `entries`.
    `unclassified` counts accepts in format 1, which did not record whether a door opened.
    """

    since: str
    until: str
    people: list[PersonDay] = field(default_factory=list)
    entries: list[Passage] = field(default_factory=list)
    unopened: list[Passage] = field(default_factory=list)
    unclassified: int = 0

    @property
    def period(self) -> str:
        """Such as "on 2031-03-04"."""
        first, last = self.since[:10], self.until[:10]
        return f"on {first}" if first == last else f"from {first} to {last}"

    def caveats(self) -> list[str]:
        """What was left out, in words."""
        caveats = []
        if self.unopened:
            failed = [f"{e.who} at {e.door} {e.time[:16].replace('T', ' ')}" for e in self.unopened]
            caveats.append(f"Not counted, since an output failed: {named(failed)}.")
        if self.unclassified:
            old = counted(self.unclassified, "accept")
            caveats.append(f"Not counted: {old} from before the audit told trials from entries.")
        return caveats


class AuditLog(AdminArea):
    """Every device's entries, as one log. `damaged` counts those read that did not open."""

    damaged = 0

    def latest(self, wanted: AuditFilter, limit: int | None) -> list[dict[str, Any]]:
        """The newest matching entries, oldest first."""
        with contextlib.closing(self._entries(wanted, newest_first=True)) as entries:
            return [entry_to_json(e, self.zone) for e in itertools.islice(entries, limit)][::-1]

    def export(self, wanted: AuditFilter, file: IO[bytes], format: ExportFormat) -> int:
        """Write the matching entries, and count them."""
        self._context.require("read")
        text, count = codecs.getwriter("utf-8")(file), 0
        table = csv.writer(text)
        if format == "csv":
            table.writerow(FIELDS)
        for each in self._entries(wanted):
            entry = entry_to_json(each, self.zone)
            if format == "csv":
                table.writerow(map(inert, {**entry, "changes": changes_text(entry)}.values()))
            else:
                print(json.dumps(entry), file=text)
            count += 1
        return count

    def end(self) -> str:
        """The cursor after all that is written."""
        with self._reading("read") as tx:
            return _cursor(tx, audit.ends(tx))

    def page(self, wanted: AuditFilter, after: str, limit: int) -> CursorPage:
        """The next matching entries after a cursor, or from the start. Each comes exactly once."""
        entries: list[tuple[dict[str, Any], str]] = []
        most, seen = max(limit + 1, _MOST_SKIMMED if wanted.outcome or wanted.door else 0), 0
        with self._reading("read") as tx:
            ends, conditions = audit.ends(tx), self._conditions(tx, wanted)
            places = _places(tx, after, ends)
            for device, entry in audit.entries_after(tx, places, most, conditions):
                if len(entries) == limit:
                    return CursorPage(entries, _cursor(tx, places), more=True)
                places[device], seen = max(entry.sequence, places[device]), seen + 1
                if _is_wanted(entry, wanted):
                    entries.append((entry_to_json(entry, self.zone), _cursor(tx, places)))
            if seen < most:  # Nothing else matches, so it need never be searched again.
                places = {device: max(places[device], end) for device, end in ends.items()}
            return CursorPage(entries, _cursor(tx, places), more=seen == most)

    def verify(self) -> ChainReport:
        """Check every chain for an altered, removed or reordered entry, and for a cut tail."""
        head = self._context.store.head_file.read()
        with self._reading("read") as tx:
            return audit.verify(tx, head)

    def prune(self, before: When, *, force: bool = False) -> int:
        """Delete the entries before a date, and count them.

        A broken chain raises `StoreError`. With `force` it is pruned, and the break written down.
        """
        self._context.require("keys")
        time = parse_time(before, self.zone)
        problems = self.verify().problems  # Beforehand, since every door waits for the deletion.
        if problems and not force:
            remedy = "nothing was pruned; export it as evidence, then restore or pass --force"
            raise StoreError(f"The audit chain is broken ({problems[0]}), so {remedy}.")

        def log(tx: Transaction, count: int) -> None:
            reason = f"{counted(count, 'entry', 'entries')} before {show_time(time, self.zone)}"
            if problems:
                reason += f", from a broken chain: {named(problems)}"
            self._context.log(tx, "prune", reason)

        return audit.prune(self._context.store, time, log)

    def report(self, wanted: AuditFilter) -> EntryReport:
        """Who came through which door. The period ends today, unless it is given an end."""
        since, until = wanted.since or wanted.until or "today", wanted.until or "today"
        first, last = self._time_of(since), self._time_of(until, end_of_day=True)
        if last < first:
            raise InputError(f"{since} is after {until}; give the earlier day first.")
        period = show_time(first, self.zone), show_time(last + _LATEST_FAILURE_S, self.zone)
        entries = self._entries(AuditFilter(wanted.person, "", *period, wanted.door))
        return _report(entries, first, last, self.zone)

    def _time_of(self, text: str, *, end_of_day: bool = False) -> float:
        today = datetime.fromtimestamp(self._context.clock(), self.zone).date()
        return parse_time(parse_day(str(text), today), self.zone, end_of_day=end_of_day)

    def _conditions(self, tx: Transaction, wanted: AuditFilter) -> dict[str, object]:
        person = account_of(tx, wanted.person).id if wanted.person else None
        since = self._time_of(wanted.since) if wanted.since else None
        until = self._time_of(wanted.until, end_of_day=True) if wanted.until else None
        return audit.conditions(person, since, until)

    def _entries(self, wanted: AuditFilter, newest_first: bool = False) -> Generator[AuditEntry]:
        with self._reading("read") as tx:
            found = audit.entries(tx, self._conditions(tx, wanted), newest_first=newest_first)
            with contextlib.closing(found):
                for entry in found:
                    self.damaged += entry.event is audit.DAMAGED
                    if _is_wanted(entry, wanted):
                        yield entry


def _is_wanted(entry: AuditEntry, wanted: AuditFilter) -> bool:
    at_door = not wanted.door or is_among(entry.event.door, [wanted.door])
    return at_door and wanted.outcome in ("", entry.event.outcome)


def _cursor(tx: Transaction, places: dict[bytes, int]) -> str:
    parts = (f"{device.hex()[:12]}-{sequence}" for device, sequence in sorted(places.items()))
    return ".".join([str(tx.keys.ring.restored), *parts])


def _places(tx: Transaction, cursor: str, ends: dict[bytes, int]) -> dict[bytes, int]:
    found = _CURSOR.fullmatch(cursor or str(tx.keys.ring.restored))
    if not found:
        raise InputError("That is not a cursor; pass on what the last page gave, or none.")
    if int(found[1]) != tx.keys.ring.restored:  # Its sequences have been used again since.
        raise Refused("The store has been restored since that cursor; start again without one.")
    given = dict(part.split("-") for part in found[2].split(".")[1:])
    return {device: int(given.get(device.hex()[:12], 0)) for device in ends}


def _report(
    entries: Iterable[AuditEntry], since: float, until: float, zone: tzinfo | None
) -> EntryReport:
    """From entries in order of time, which go on for `_LATEST_FAILURE_S` after `until`."""
    report = EntryReport(show_time(since, zone), show_time(until, zone))
    opened: list[AuditEntry] = []
    failed = set()
    latest: dict[tuple[str, bytes | None], int] = {}
    for entry in entries:
        event, whose = entry.event, (entry.device, entry.person)
        if (event.action, event.outcome) == ("output", "error"):
            failed.add((entry.device, latest.get(whose)))
        elif event.action in ("verify", "identify", "release") and event.outcome in _DECIDED:
            latest[whose] = entry.sequence
            if entry.time < until + 1 and event.opened:
                opened.append(entry)
            elif entry.time < until + 1 and event.outcome == "accept" and event.via is None:
                report.unclassified += 1
    days = collections.defaultdict(list)
    for entry in opened:
        event, name = entry.event, entry.personal.name if entry.personal else None
        time = show_time(entry.time, zone)
        passage = Passage(time, event.door, name, entry.removed, event.code, event.operator)
        if (entry.device, entry.sequence) in failed:
            report.unopened.append(passage)
        else:
            report.entries.append(passage)
            days[time[:10], entry.person].append(passage)
    for (day, _), passages in days.items():
        first, last = passages[0], passages[-1]
        doors = list(dict.fromkeys(passage.door for passage in passages))
        report.people.append(PersonDay(day, last.who, first.time, last.time, len(passages), doors))
    report.people.sort(key=lambda each: (each.day, each.person.casefold()))
    return report
