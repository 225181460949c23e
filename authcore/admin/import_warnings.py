"""What an operator should check in an import that is otherwise sound."""

from __future__ import annotations

import re
from collections.abc import Iterator

from authcore.admin.findings import named
from authcore.admin.import_plan import ImportPlan
from authcore.admin.import_report import PersonChange
from authcore.policy.groups import NO_LIMIT
from authcore.policy.person import Person, folded


def plan_warnings(plan: ImportPlan, changes: list[PersonChange]) -> Iterator[str]:
    """Wider access first, then what was not applied, then who may be someone else."""
    new = [row.person for row in plan.rows if row.account is None]
    if wider := [f"{c.name} ({', '.join(c.wider)})" for c in changes if c.wider]:
        yield f"This widens the access of {named(wider)}."
    free = [person.name for person in new if not (person.disabled or _is_limited(person))]
    if free and (plan.rules.groups or any(_is_limited(a.person) for a in plan.accounts)):
        yield f"{named(free)} will have access to every door at any time."
    for field, names in plan.kept.items():
        yield (
            f"An empty cell lifts no limit, so {field} stays as it is for {named(names)}; "
            f"write {NO_LIMIT} to lift it."
        )
    if plan.lost:
        yield f"The badge that {named(plan.lost)} lost is listed, and was left out."
    if off := [
        r.person.name for r in plan.rows if r.person.disabled and not r.texts.get("disabled")
    ]:
        yield f"Listed, but still disabled: {named(off)}; see `people set --enable`."
    if twins := _twins(plan, new):
        yield f"Added as new, but spelt much like someone who is not listed: {named(twins)}."
    if strangers := _strangers(plan):
        yield f"Enrolled, and renamed altogether: {named(strangers)}; check their employee IDs."


def _is_limited(person: Person) -> bool:
    return person.groups is not None or bool(person.doors or person.hours)


def _words(name: str) -> frozenset[str]:
    return frozenset(re.findall(r"\w+", folded(name)))


def _twins(plan: ImportPlan, new: list[Person]) -> list[str]:
    listed = {row.account.id for row in plan.rows if row.account}
    unlisted = (a.person for a in plan.accounts if new and a.id not in listed)
    others = {_words(person.name): person.name for person in unlisted if not person.employee_id}
    alike = ((person.name, others.get(_words(person.name))) for person in new if others)
    return [f"{name} ({other})" for name, other in alike if other]


def _strangers(plan: ImportPlan) -> list[str]:
    known = ((row.account.person, row.person) for row in plan.rows if row.account)
    return [
        f"{old.name} → {new.name}"
        for old, new in known
        if old.templates and old.name != new.name and not _words(old.name) & _words(new.name)
    ]
