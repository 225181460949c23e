"""Who came through which door, worked out from the audit."""

from __future__ import annotations

import collections
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import tzinfo

from authcore.admin.findings import named
from authcore.policy.schedule import show_time
from authcore.store.audit import AuditEntry
from authcore.text import counted

LATEST_FAILURE_S = 120
"""How long after an accept its output's failure can be audited."""
_DECISIONS = ("verify", "identify", "release")
_OUTCOMES = ("accept", "reject", "retry", "refused")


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
        if self.person_removed:
            return self.person or "(removed)"
        return self.person or "(released)"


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


def report_of(
    entries: Iterable[AuditEntry], since: float, until: float, zone: tzinfo | None
) -> EntryReport:
    """From entries in order of time, which go on for `LATEST_FAILURE_S` after `until`."""
    report = EntryReport(show_time(since, zone), show_time(until, zone))
    opened: list[AuditEntry] = []
    failed = set()
    latest: dict[tuple[str, bytes | None], int] = {}
    for entry in entries:
        event, whose = entry.event, (entry.device, entry.person)
        if event.action in _DECISIONS and event.outcome in _OUTCOMES:
            latest[whose] = entry.sequence
            if entry.time < until + 1:
                if event.opened:
                    opened.append(entry)
                elif event.outcome == "accept" and event.via is None:
                    report.unclassified += 1
        elif (event.action, event.outcome) == ("output", "error"):
            failed.add((entry.device, latest.get(whose)))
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
