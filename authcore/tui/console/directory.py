"""Everyone, held in memory to be searched: the store can look a name up, but not a part of one."""

from __future__ import annotations

import bisect
import dataclasses
import gc
from typing import TYPE_CHECKING

from textual.suggester import Suggester

from authcore.policy.person import folded

if TYPE_CHECKING:
    from authcore.admin.people import PeopleAdmin, PersonStatus

SMALL = 2000
"""Up to this many people, reading everyone again takes no time that one would notice."""


class Directory:
    """A copy of the roster. Each change swaps the whole list, so any thread may search it."""

    def __init__(self, roster: PeopleAdmin) -> None:
        self._roster = roster
        self._entries: list[tuple[str, PersonStatus]] = []
        self.loaded = False

    def __len__(self) -> int:
        return len(self._entries)

    def load(self, *, always: bool = False) -> bool:
        """Read everyone, unless they are many and no more or fewer. Say if anything is new."""
        if not always and SMALL < len(self) == self._roster.count():
            return False
        before, first = self._entries, not self.loaded
        self._entries = after = [_entry(listing) for listing in self._roster.everyone()]
        self.loaded = True
        if len(after) > SMALL:
            gc.freeze()  # They hold no cycles, and walking them would stall the screen.
        pairs = zip(before, after, strict=False)
        return first or len(before) != len(after) or not all(alike(a[1], b[1]) for a, b in pairs)

    def load_if_small(self) -> bool:
        """`load`, where that is quick."""
        return self._roster.count() <= SMALL and self.load()

    def note(self, name: str, listing: PersonStatus | None) -> None:
        """Take in one person's change or, with None, their removal."""
        if not self.loaded:
            return
        entries = self._entries.copy()
        at = bisect.bisect_left(entries, _order(name), key=lambda e: _order(e[1].person.name))
        known = at < len(entries) and entries[at][1].person.name == name
        entries[at : at + known] = [_entry(listing)] if listing else []
        self._entries = entries

    def search(self, typed: str) -> list[PersonStatus]:
        """Those whose name, badges, ID or groups hold every typed word, in any case or accent."""
        entries = self._entries
        for word in folded(typed).split():
            word = word.lstrip("0") or word  # A reader pads a badge with zeros.
            entries = [entry for entry in entries if word in entry[0]]
        return [listing for _, listing in entries]

    def complete(self, start: str) -> str | None:
        """The first name that begins so."""
        entries, start = self._entries, start.casefold()
        at = bisect.bisect_left(entries, start, key=lambda e: e[1].person.name.casefold())
        name = entries[at][1].person.name if at < len(entries) else ""
        return name if start and name.casefold().startswith(start) else None


class Names(Suggester):
    """Completes a person's name in a field."""

    def __init__(self, directory: Directory) -> None:
        super().__init__(use_cache=False, case_sensitive=True)
        self._directory = directory

    async def get_suggestion(self, value: str) -> str | None:
        return self._directory.complete(value)


def alike(one: PersonStatus, other: PersonStatus) -> bool:
    """Whether two listings differ only in when they were read."""
    return (one.person, one.lockout) == (other.person, other.lockout)


def as_at(listing: PersonStatus, now: float) -> PersonStatus:
    """An earlier listing at the time `now`, by which a lock or someone's access may have ended."""
    person = listing.person
    if now > listing.now and (
        listing.lockout.locked_until or person.expires or person.exempt_until or person.starts
    ):
        return dataclasses.replace(listing, now=now)
    return listing


def _order(name: str) -> tuple[str, str]:
    return name.casefold(), name


def _entry(listing: PersonStatus) -> tuple[str, PersonStatus]:
    person = listing.person
    words = (
        person.name,
        person.badge,
        person.employee_id,
        *person.lost_badges,
        *(person.groups or ()),
    )
    return folded(" ".join(filter(None, words))), listing
