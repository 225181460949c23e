"""Adding people from a spreadsheet, all or nothing."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from authcore.access.context import SiteContext
from authcore.admin.people import parse_details
from authcore.errors import InputError
from authcore.site.person import Person, normalize_name
from authcore.store import people
from authcore.text import counted, read_rows

_COLUMNS = {
    "badge": "badge",
    "badges": "badge",
    "hours": "hours",
    "doors": "doors",
    "door": "doors",
    "expires": "expires",
    "expiry": "expires",
}
_SUMS = ("total", "totals", "subtotal", "grand total")


def import_people(context: SiteContext, path: Path) -> tuple[int, list[str]]:
    """How many people were added, to await enrolment, and which columns were ignored."""
    problems: list[tuple[int, str]] = []
    rows = read_rows(path, ["name"], on_bad_row=lambda *problem: problems.append(problem))
    if not (rows or problems):
        raise InputError(f"{path} has a header but no people; add a row for each.")
    ignored = [
        column
        for _, row in rows[:1]
        for column in row
        if column != "name" and not _field_of(column)
    ]
    with context.store.transaction("exclusive") as tx:
        existing = [account.person for account in people.everyone(tx)]
        names = dict.fromkeys((person.name for person in existing), "in the store")
        badges = {person.badge: f"{person.name}'s" for person in existing if person.badge}
        persons = []
        for line, row in rows:
            person, found = _parse(row, context)
            if person.name in names:
                found.append(f"{person.name} is already {names[person.name]}.")
            if person.badge in badges:
                found.append(f"The badge {person.badge} is already {badges[person.badge]}.")
            if person.name:
                names.setdefault(person.name, f"on line {line}")
            if person.badge:
                badges.setdefault(person.badge, f"on line {line}")
            persons.append(person)
            problems += [(line, problem) for problem in found]
        if problems:
            heading = f"Nobody was imported; correct these rows of {path}:"
            listed = (f"line {line}: {problem}" for line, problem in sorted(problems))
            raise InputError("\n  ".join([heading, *listed]))
        people.add(tx, persons)
        context.log(tx, "import", counted(len(persons), "person", "people"))
    return len(persons), ignored


def _field_of(column: str) -> str | None:
    """The field that a heading such as "Badge no." or "Weekly hours" stands for."""
    fields = {field for word, field in _COLUMNS.items() if word in re.split(r"[\W_]+", column)}
    return fields.pop() if len(fields) == 1 else None


def _parse(row: dict[str, str], context: SiteContext) -> tuple[Person, list[str]]:
    name, problems = "", []
    details: dict[str, Any] = {}
    try:
        name = normalize_name(" ".join(row["name"].split()))
    except InputError as error:
        problems.append(str(error))
    if name.casefold().rstrip(":") in _SUMS or (name and not re.search(r"\w", name)):
        problems.append(f"{name} is not a person; delete that row.")
    if "\N{REPLACEMENT CHARACTER}" in name:
        problems.append(f"{name} has lost a letter; save the file as UTF-8, or type it again.")
    for column, text in row.items():
        field = _field_of(column)
        if field is None:
            continue
        if field in details:
            problems.append(f"Two columns give the {field}; rename or delete {column}.")
        try:
            details |= parse_details({field: text}, context.site.door.zone)
        except InputError as error:
            problems.append(str(error))
    return Person(name, context.clock(), **details), problems
