"""Holidays: days on which groups let nobody in."""

from __future__ import annotations

import dataclasses
from datetime import UTC, date, datetime

from authcore.access.context import SiteContext
from authcore.errors import InputError, NotFound, Refused
from authcore.policy.groups import Holiday
from authcore.policy.person import normalize_note
from authcore.policy.schedule import parse_time
from authcore.store import people
from authcore.store.kinds import SITE_RULES

_MOST_DAYS = 365


class HolidayAdmin:
    """A change is audited, and applies at every door's next attempt."""

    def __init__(self, context: SiteContext) -> None:
        self._context = context

    def all(self) -> list[Holiday]:
        """Every holiday, by its first day."""
        self._context.require("read", "people")
        with self._context.store.transaction("read") as tx:
            return list(self._context.rules(tx).holidays)

    def unaffected(self) -> int:
        """How many people no holiday stops, since groups do not rule them."""
        self._context.require("read", "people")
        with self._context.store.transaction("read") as tx:
            return sum(
                a.person.groups is None and not a.person.disabled for a in people.everyone(tx)
            )

    def add(self, day: str, *, until: str = "", name: str = "", yearly: bool = False) -> Holiday:
        """Close that day, or the days from it `until` another."""
        context = self._context
        context.require("rules")
        first, last = _day(day), _day(until.strip() or day)
        if not 0 <= (last - first).days < _MOST_DAYS:
            raise InputError(
                f"A holiday cannot last from {first} to {last}; give a last day within a year "
                "after the first."
            )
        holiday = Holiday(first, last, normalize_note(name, "The holiday's name"), yearly)
        with context.store.transaction("exclusive") as tx:
            rules = context.rules(tx)
            if any(other.first == first for other in rules.holidays):
                raise Refused(f"A holiday begins on {first} already; remove it to change it.")
            holidays = sorted([*rules.holidays, holiday], key=lambda each: each.first)
            SITE_RULES.put(tx, b"", dataclasses.replace(rules, holidays=tuple(holidays)))
            context.log(tx, "holiday", "added", changes={"holiday": (None, str(holiday))})
        return holiday

    def remove(self, day: str) -> Holiday:
        """Delete the holiday that begins on that day."""
        context, first = self._context, _day(day)
        context.require("rules")
        with context.store.transaction("exclusive") as tx:
            rules = context.rules(tx)
            if (gone := next((h for h in rules.holidays if h.first == first), None)) is None:
                raise NotFound(f"No holiday begins on {first}; `authcore holidays` lists them.")
            kept = tuple(holiday for holiday in rules.holidays if holiday is not gone)
            SITE_RULES.put(tx, b"", dataclasses.replace(rules, holidays=kept))
            context.log(tx, "holiday", "removed", changes={"holiday": (str(gone), None)})
        return gone


def _day(text: str) -> date:
    if ":" in text:
        raise InputError(f"A holiday is whole days; write {text!r} as YYYY-MM-DD.")
    return datetime.fromtimestamp(parse_time(text, UTC), UTC).date()
