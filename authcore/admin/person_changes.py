"""Checking, storing and auditing a change to one person, whichever command makes it."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from authcore.access import codes, grants, learned, lost_badges
from authcore.access.context import SiteContext
from authcore.errors import Forbidden, InputError, Refused
from authcore.policy.details import detail_text, employee_key
from authcore.policy.entry import is_exempt
from authcore.policy.person import Person
from authcore.policy.schedule import Moment, show_time
from authcore.store import people
from authcore.store.people import Account
from authcore.store.store import Transaction
from authcore.text import counted


def add_person(context: SiteContext, tx: Transaction, details: Mapping[str, Any]) -> Account:
    """Check, store and audit someone new, from parsed details."""
    blank = Person(details["name"], context.clock())
    person = _validated(context, tx, dataclasses.replace(blank, **details), details, None)
    codes.revoke(tx, {person.name}, context.clock())  # A code for that name was someone else's.
    (account,) = people.add(tx, [person])
    given = [field for field in details if getattr(person, field) != getattr(blank, field)]
    log_change(context, tx, account, blank, given, "add")
    return account


def change_person(
    context: SiteContext, tx: Transaction, account: Account, details: Mapping[str, Any]
) -> None:
    """Check, store and audit new values for these parsed details."""
    before = account.person
    person = _validated(context, tx, dataclasses.replace(before, **details), details, account.id)
    check_role(context, tx, account, person)
    if person.name != before.name:
        codes.revoke(tx, {before.name, person.name}, context.clock())
    people.save_details(tx, account, person)
    action = "exempt" if "exempt_until" in details else "set"
    log_change(context, tx, account, before, details, action)


def check_role(context: SiteContext, tx: Transaction, account: Account, after: Person) -> None:
    """Raise `Forbidden` if this change takes an admin, and the caller is not one."""
    before = account.person
    # Anyone who looks after people may stop a lost badge, which must not wait for an admin.
    only_lost = after.badge is None and before.badge in after.lost_badges
    new_badge = after.badge != before.badge and not only_lost
    # A log-in is decided by name, so a well-timed swap of names would hand it to someone else.
    if new_badge or after.pin != before.pin or after.name != before.name:
        grants.check_credential_change(context, tx, account)
    if before.groups is not None and after.groups is None and not grants.is_admin(context):
        raise Forbidden(
            f"Freeing {before.name} from groups takes the role admin; "
            "put them in another group, or ask an admin."
        )


def _validated(
    context: SiteContext, tx: Transaction, person: Person, fields: Collection[str], id: bytes | None
) -> Person:
    """`person` with their groups spelt as stored, if those `fields` fit the rest of the site."""
    now = context.clock()
    if "name" in fields and people.id_of(tx, person.name) not in (None, id):
        raise Refused(
            f"Someone is called {person.name} already; choose another name, "
            "or change them with `authcore people set`."
        )
    if "badge" in fields and person.badge:
        holder, loser = people.by_badge(tx, person.badge), lost_badges.owner(tx, person.badge)
        if holder and holder.id != id:
            raise Refused(f"That badge is {holder.person.name}'s; take it from them first.")
        if loser:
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
        if not is_exempt(person, Moment(now)):
            raise InputError("That date has passed; give the last day of the exemption.")
    if "starts" in fields and person.expires and (person.starts or 0) > max(now, person.expires):
        raise InputError(f"{person.name}'s access would end before it starts; correct a date.")
    if "groups" in fields and person.groups is not None:
        return dataclasses.replace(person, groups=context.rules(tx).spelt(person.groups))
    return person


def log_change(
    context: SiteContext,
    tx: Transaction,
    account: Account,
    before: Person,
    fields: Iterable[str],
    action: str,
) -> None:
    """Audit a stored change. A new badge or PIN also discards days learned through the old one."""
    after, zone = account.person, context.zone
    changes = {f: (detail_text(before, f, zone), detail_text(after, f, zone)) for f in fields}
    # The reason outlives the person, so of all values it shows only dates.
    parts = []
    for field in changes:
        value = getattr(after, field)
        if isinstance(value, bool):
            parts.append("disabled" if value else "enabled")
        elif isinstance(value, float):
            parts.append(f"{field} {show_time(value, zone)}")
        else:
            parts.append(f"{field} {'set' if changes[field][1] else 'cleared'}")
    if (before.badge, before.pin) != (after.badge, after.pin):
        # Whoever had the old ones may have got in on a second chance.
        count = learned.discard(tx, account, only_provisional=True)
        if count:
            parts.append(f"{counted(count, 'learned day')} discarded")
    context.log(tx, action, ", ".join(parts), account=account, changes=changes)
