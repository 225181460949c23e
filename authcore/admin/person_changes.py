"""Checking, storing and auditing a change to one person, whichever command makes it."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from authcore.access import codes, learned, lost_badges
from authcore.access.context import SiteContext
from authcore.errors import InputError, Refused
from authcore.policy.details import detail_text, employee_key
from authcore.policy.entry import is_exempt
from authcore.policy.person import Person
from authcore.policy.schedule import Moment, show_time
from authcore.store import people
from authcore.store.people import Account
from authcore.store.store import Transaction
from authcore.text import counted


def checked(
    context: SiteContext, tx: Transaction, person: Person, fields: Collection[str], id: bytes | None
) -> Person:
    """`person`, with their groups' own spellings, if those `fields` fit the rest of the site."""
    if "name" in fields and people.id_of(tx, person.name) not in (None, id):
        raise Refused(
            f"Someone is called {person.name} already; choose another name, "
            "or change them with `authcore people set`."
        )
    if "badge" in fields and person.badge:
        if (holder := people.by_badge(tx, person.badge)) and holder.id != id:
            raise Refused(f"That badge is {holder.person.name}'s; take it from them first.")
        if loser := lost_badges.owner(tx, person.badge):
            raise Refused(
                f"{loser.person.name} lost that badge; if it has turned up, "
                "say so with `authcore people found-badge`."
            )
    if "employee_id" in fields and person.employee_id:
        key = employee_key(person.employee_id)
        for other in (account.person for account in people.everyone(tx) if account.id != id):
            if other.employee_id and employee_key(other.employee_id) == key:
                raise Refused(f"That employee ID is {other.name}'s; correct one of the two.")
    if "exempt_until" in fields and person.exempt_until is not None:
        if not (person.badge and person.pin):
            raise Refused(
                f"{person.name} needs both a badge and a PIN to be exempt; "
                "give them with `authcore people set`."
            )
        if not is_exempt(person, Moment(context.clock())):
            raise InputError("That date has passed; give the last day of the exemption.")
    if "starts" in fields:
        _check_start(context, person)
    if "groups" in fields and person.groups is not None:
        return dataclasses.replace(person, groups=context.rules(tx).spelt(person.groups))
    return person


def _check_start(context: SiteContext, person: Person) -> None:
    """Refuse a start that comes after the end."""
    if person.starts is None or person.expires is None:
        return
    if person.starts > max(context.clock(), person.expires):
        raise InputError(f"{person.name}'s access would end before it starts; correct a date.")


def add_person(context: SiteContext, tx: Transaction, details: Mapping[str, Any]) -> Account:
    """Store and audit someone new."""
    blank = Person(details["name"], context.clock())
    person = checked(context, tx, dataclasses.replace(blank, **details), details, None)
    codes.revoke(tx, {person.name}, context.clock())  # One for that name was someone else's.
    (account,) = people.add(tx, [person])
    given = [field for field in details if getattr(person, field) != getattr(blank, field)]
    log_change(context, tx, account, blank, given, "add")
    return account


def save_person(
    context: SiteContext,
    tx: Transaction,
    account: Account,
    person: Person,
    fields: Iterable[str],
    action: str = "set",
) -> None:
    """Store `person` in place of the account's, and audit those `fields`."""
    before = account.person
    if person.name != before.name:
        codes.revoke(tx, {before.name, person.name}, context.clock())
    people.save_details(tx, account, person)
    log_change(context, tx, account, before, fields, action)


def log_change(
    context: SiteContext,
    tx: Transaction,
    account: Account,
    before: Person,
    fields: Iterable[str],
    action: str,
) -> None:
    """Audit what has been stored, and drop what was learned through a badge or PIN that it ends."""
    after, zone = account.person, context.zone
    changes = {f: (detail_text(before, f, zone), detail_text(after, f, zone)) for f in fields}
    # The reason outlives the person, so of all values it shows only dates.
    parts = []
    for field in changes:
        if isinstance(value := getattr(after, field), bool):
            parts.append("disabled" if value else "enabled")
        elif isinstance(value, float):
            parts.append(f"{field} {show_time(value, zone)}")
        else:
            parts.append(f"{field} {'set' if changes[field][1] else 'cleared'}")
    if (before.badge, before.pin) != (after.badge, after.pin):
        # Whoever had the old ones may have got in on a second chance.
        count = learned.discard(tx, account, only_provisional=True)
        parts += [f"{counted(count, 'learned day')} discarded"] if count else []
    context.log(tx, action, ", ".join(parts), account=account, changes=changes)
