"""People in the store, each under a key of their own."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from authcore.policy.lockout import LockoutState
from authcore.policy.person import Person
from authcore.store.database import PEOPLE_WITH_KEYS, Row
from authcore.store.keys import Sealer, Tampered, new_id, new_key
from authcore.store.kinds import REMOVED
from authcore.store.manifest import PERSON, version_of
from authcore.store.store import Transaction


@dataclass
class Account:
    """One person's row, opened. `id` is random, and says nothing about them."""

    id: bytes
    person: Person
    lockout: LockoutState
    sealer: Sealer


def by_name(tx: Transaction, name: str) -> Account | None:
    return _find(tx, "name_hash", tx.keys.lookup("name", name))


def by_badge(tx: Transaction, badge: str) -> Account | None:
    return _find(tx, "badge_hash", tx.keys.lookup("badge", badge))


def by_id(tx: Transaction, id: bytes, *, lock: bool = False) -> Account | None:
    """The person with that id. With `lock`, no other writer changes them meanwhile."""
    if lock:
        tx.lock(id)
    return _find(tx, "id", id)


def everyone(tx: Transaction) -> Iterator[Account]:
    return (_open(tx, row) for row in tx.connection.stream(PEOPLE_WITH_KEYS))


def sound(tx: Transaction) -> Iterator[Account]:
    """Every person whose row opens. A damaged one is left for `store check` to report."""
    for row in tx.connection.rows(PEOPLE_WITH_KEYS):
        with contextlib.suppress(Tampered):
            yield _open(tx, row)


def count(tx: Transaction) -> int:
    return int(tx.connection.value("SELECT count(*) FROM people"))


def add(tx: Transaction, persons: Sequence[Person]) -> list[Account]:
    accounts, rows, keys = [], [], []
    for person in persons:
        id, key = new_id(), new_key()
        account = Account(id, person, LockoutState(), Sealer(key, tx.keys.store, id))
        accounts.append(account)
        lockout = account.sealer.seal(account.lockout, "standing")
        rows.append((id, *_seal_details(tx, account), lockout))
        keys.append((id, tx.keys.wrap(id, key)))
    tx.connection.insert("people", rows)
    tx.connection.insert("person_keys", keys)
    return accounts


def save_details(tx: Transaction, account: Account, person: Person) -> None:
    account.person = person
    update = "UPDATE people SET name_hash = ?, badge_hash = ?, details = ? WHERE id = ?"
    tx.connection.execute(update, *_seal_details(tx, account), account.id)


def save_lockout(tx: Transaction, account: Account, lockout: LockoutState) -> None:
    account.lockout = lockout
    sealed = account.sealer.seal(lockout, "standing")
    tx.connection.execute("UPDATE people SET standing = ? WHERE id = ?", sealed, account.id)


def destroy(tx: Transaction, id: bytes) -> None:
    """Delete a person and their key, which leaves their part of the audit unreadable."""
    tx.connection.execute("DELETE FROM records WHERE person = ?", id)
    tx.connection.execute("DELETE FROM people WHERE id = ?", id)
    tx.connection.execute("DELETE FROM person_keys WHERE person = ?", id)
    tx.manifest.forget_person(id)
    REMOVED.put(tx, id, True)
    for table in ("person_keys", "site_records"):  # An enrolment code holds a name.
        tx.connection.scrub(table)
    next_revision(tx)


def id_of(tx: Transaction, name: str) -> bytes | None:
    """A person's id, without opening their records, so that a damaged one can be removed."""
    query = "SELECT id FROM people WHERE name_hash = ?"
    id: bytes | None = tx.connection.value(query, tx.keys.lookup("name", name))
    return id


def next_revision(tx: Transaction) -> int:
    """Tell every device that the references have changed. Only for an exclusive writer."""
    tx.revision += 1
    tx.connection.execute("UPDATE meta SET revision = ?", tx.revision)
    return tx.revision


def _find(tx: Transaction, column: str, value: bytes) -> Account | None:
    rows = tx.connection.rows(f"{PEOPLE_WITH_KEYS} WHERE {column} = ?", value)
    return _open(tx, rows[0]) if rows else None


def _open(tx: Transaction, row: Row) -> Account:
    id, name_hash, badge_hash, details, lockout, key = row
    tx.manifest.check(PERSON, id, version_of(details))
    sealer = tx.keys.sealer_of(id, key)
    # The hashes are part of the place, so a name or badge moved to another row does not open.
    person = sealer.open(details, Person, "details", name_hash, badge_hash)
    return Account(id, person, sealer.open(lockout, LockoutState, "standing"), sealer)


def _seal_details(tx: Transaction, account: Account) -> Row:
    """The columns to write, which the manifest lists from now on."""
    person = account.person
    name_hash = tx.keys.lookup("name", person.name)
    badge_hash = None if person.badge is None else tx.keys.lookup("badge", person.badge)
    sealed = account.sealer.seal(person, "details", name_hash, badge_hash)
    tx.vouch(PERSON, account.id, version_of(sealed))
    return name_hash, badge_hash, sealed
