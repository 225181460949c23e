"""Checking a whole store, and accepting one that has lost records or gone back in time."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

from authcore.store import audit, people
from authcore.store.database import RECORDS_WITH_KEYS, select
from authcore.store.keys import ID_BYTES, Tampered, WrappedRoot
from authcore.store.kinds import REMOVED
from authcore.store.manifest import ENROLLMENT_KINDS, PERSON, VOUCHED_KINDS, RecordsLost
from authcore.store.store import Transaction


def check(tx: Transaction) -> int:
    """Open every sealed record outside the audit, and count them. Damage or a loss raises."""
    tx.connection.check()
    losses = tx.manifest.losses()
    if losses:
        raise RecordsLost(losses)
    slots = tx.connection.rows(select("slots"))
    forged = [row for row in slots if tx.keys.tag(WrappedRoot(*row[:-1])) != row[-1]]
    if forged or len(slots) != len(tx.keys.ring.slots):
        raise Tampered("A key slot", "write them all anew with `authcore key rotate`")
    for kind, _ in _damaged_site_records(tx):
        raise Tampered(f"The site's {kind} record", "drop it with `authcore store accept`")
    damaged = [*_outdated_enrollments(tx), *_holders_of_damaged_records(tx)]
    if names := tx.manifest.names_of(damaged):
        raise Tampered(f"The enrolment of {names}", "remove them and enrol them again")
    everyone = sum(1 for _ in people.sound(tx))
    if damaged or not everyone == people.count(tx) == len(_ids(tx, "person FROM person_keys")):
        raise Tampered("Someone's name or key", "remove them if you know who it is")
    records = "SELECT (SELECT count(*) FROM site_records) + (SELECT count(*) FROM records)"
    return len(slots) + everyone + int(tx.connection.value(records))


def known_losses(tx: Transaction) -> list[str]:
    """All that `accept` would accept, in words."""
    losses = tx.manifest.losses()
    names = tx.manifest.names_of(_outdated_enrollments(tx))
    if names:
        losses.append(f"the enrolment of {names} altered or put back from an earlier time")
    losses += sorted({f"a {kind} record damaged" for kind, _ in _damaged_site_records(tx)})
    any_operator = tx.connection.value("SELECT 1 FROM site_records WHERE kind = 'operator'")
    if tx.has_operators and not any_operator:
        losses.append("no operator is left; make one with `authcore operators recover`")
    return losses


def accept(tx: Transaction, now: float) -> int:
    """Vouch for the store as it is, and count the audit entries that it is seen to lack.

    Nothing that is known to be outdated comes back into force: such a site record is dropped, and
    such a person is disabled or, if they had been removed, removed again.
    """
    outdated = [(kind, id) for kind, id, missing in tx.manifest.differences() if not missing]
    dropped = [record for record in outdated if record[0] in VOUCHED_KINDS]
    for kind, id in [*dropped, *_damaged_site_records(tx)]:
        tx.connection.put_site_record(kind, id, None)
    start_anew(tx, now, has_operators=tx.has_operators)
    removed, with_key = REMOVED.all(tx).keys(), _ids(tx, "person FROM person_keys")
    traces = _ids(tx, "person FROM records") | _ids(tx, "person FROM audit WHERE person NOTNULL")
    deleted = (with_key | traces) - _ids(tx, "id FROM people")
    for id in (deleted - removed) | (removed & with_key):
        people.destroy(tx, id)
    for kind, id in outdated:
        with contextlib.suppress(Tampered):
            account = kind in (PERSON, *ENROLLMENT_KINDS) and people.by_id(tx, id[:ID_BYTES])
            if account:
                people.save_details(tx, account, dataclasses.replace(account.person, disabled=True))
    return audit.accept_gaps(tx)


def start_anew(tx: Transaction, now: float, *, after: int = 0, **ring: Any) -> None:
    """Vouch for what is there, and tell every device to drop its memory, caches and copy.

    `after` is a `Keyring.restored` that the new one must exceed. `ring` is for `change_keys`.
    """
    remembered = tx.head_file.seen().restored, tx.head_file.read().restored
    earlier = max(after, tx.keys.ring.restored, *remembered)
    tx.change_keys(restored=max(round(now * 1000), earlier + 1), **ring)
    tx.manifest.rebuild()
    tx.connection.restamp()


def _ids(tx: Transaction, column: str) -> set[bytes]:
    return {id for (id,) in tx.connection.rows(f"SELECT DISTINCT {column}")}


def _outdated_enrollments(tx: Transaction) -> list[bytes]:
    return [id[:ID_BYTES] for kind, id, _ in tx.manifest.differences() if kind in ENROLLMENT_KINDS]


def _damaged_site_records(tx: Transaction) -> Iterator[tuple[str, bytes]]:
    for kind, id, sealed in tx.connection.rows(select("site_records")):
        try:
            tx.keys.site.open(sealed, object, kind, id)
        except Tampered:
            yield kind, id


def _holders_of_damaged_records(tx: Transaction) -> Iterator[bytes]:
    for person, *place, sealed, key in tx.connection.stream(RECORDS_WITH_KEYS):
        try:
            tx.keys.sealer_of(person, key).open(sealed, object, *place)
        except Tampered:
            yield person
