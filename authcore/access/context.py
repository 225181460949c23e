"""One device at one site: its settings, plugins, store and clock."""

from __future__ import annotations

import contextlib
import functools
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import tzinfo
from typing import TYPE_CHECKING, Literal, Self

from authcore.decision import Decision
from authcore.errors import Forbidden, NotFound, StoreError
from authcore.files import make_folder, writing
from authcore.policy.person import PinHash, normalize_name
from authcore.policy.policy import RIGHTS, Policy, Right, Role, SiteRules, ignored_warning
from authcore.policy.schedule import Moment
from authcore.policy.settings import PASSPHRASE_VARIABLE, SITE_FILE, Site
from authcore.recognition.profile import CONFIG_FOLDER
from authcore.registry import Registry
from authcore.store import audit, migrations, people
from authcore.store.kinds import OPERATORS, operator_id
from authcore.store.people import Account
from authcore.store.store import OtherFormat, Passphrase, Store, Transaction, create_store

if TYPE_CHECKING:
    from authcore.store.offline.door_store import DoorStore

_log = logging.getLogger(__name__)
Clock = Callable[[], float]
Via = Literal["kiosk", "console", "cli", "api", "pam"]
_AUDITED_FIELDS = ("outcome", "reason", "door", "code", "source", "retry_after_s", "opened")


@dataclass(frozen=True)
class Actor:
    """Who is asking: an operator who signed in with `secret`, or one a front end vouches for."""

    name: str
    role: Role
    secret: PinHash | None = None


class _StoreOpener:
    """Opens the store when it is first needed, and tries again if that failed."""

    def __init__(self, site: Site, passphrase: Passphrase, clock: Clock) -> None:
        self._site, self.passphrase, self._clock = site, passphrase, clock
        self._parts: tuple[Store, DoorStore | None] | None = None
        self._opening = threading.Lock()

    def __call__(self) -> tuple[Store, DoorStore | None]:
        """The store and the copy. With a copy, it is enough that either of them opens."""
        with self._opening:
            if self._parts is None:
                with contextlib.ExitStack() as on_failure:
                    self._parts = self._open(on_failure)
                    on_failure.pop_all()
            return self._parts

    def close(self) -> None:
        """Let go of the databases. The next transaction takes them up again."""
        if self._parts:
            store, door = self._parts
            if door:
                door.close()
            store.database.close()

    def _open(self, on_failure: contextlib.ExitStack) -> tuple[Store, DoorStore | None]:
        site, passphrase = self._site, self.passphrase
        if callable(passphrase):
            passphrase = functools.cache(passphrase)
        store = Store(site, passphrase)
        on_failure.callback(store.database.close)
        keeps_copy = site.offline_hours > 0 and not store.database.file
        if not keeps_copy:
            self._unlock(store)
            if not os.path.lexists(site.copy_file):
                return store, None
        from authcore.store.offline.door_store import DoorStore  # It loads NumPy.

        door = DoorStore(site, store, passphrase, self._clock)
        on_failure.callback(door.close)
        if keeps_copy:
            with door.transaction("read"):
                store.on_change = door.follow
            return store, door
        with contextlib.suppress(StoreError), contextlib.closing(door):
            door.retire()
        return store, None

    def _unlock(self, store: Store) -> None:
        """An old SQLite file is upgraded, which standard error reports."""
        try:
            with store.transaction("read"):
                return
        except OtherFormat:
            if not store.database.file:
                raise
        with store.unchecked("exclusive") as tx:
            notes = migrations.upgrade(tx, self._site, self._clock())
        sys.stderr.writelines(f"{note}\n" for note in notes)


@dataclass
class SiteContext:
    """What every operation on the store needs. `via` and `actor` go into the audit."""

    site: Site
    registry: Registry
    _opener: _StoreOpener
    clock: Clock = time.time
    via: Via = "api"
    actor: Actor | None = None
    latest_rules: SiteRules | None = None

    @classmethod
    def unopened(
        cls, site: Site, passphrase: Passphrase = None, clock: Clock = time.time, via: Via = "api"
    ) -> Self:
        """With a store that is unlocked when it is first used."""
        if not isinstance(passphrase, str):
            passphrase = os.environ.get(PASSPHRASE_VARIABLE) or passphrase
        opener = _StoreOpener(site, passphrase, clock)
        return cls(site, Registry(site.allowed_plugins), opener, clock, via)

    @classmethod
    def open(cls, site: Site, passphrase: Passphrase = None, clock: Clock = time.time) -> Self:
        context = cls.unopened(site, passphrase, clock)
        context._opener()
        return context

    @classmethod
    def create(
        cls, site: Site, passphrase: str | None = None, clock: Clock = time.time, via: Via = "api"
    ) -> Self:
        """Make the store, and the site file and key where there are none. Overwrites nothing."""
        create_store(site, passphrase, clock())
        write_site_file(site)
        context = cls.unopened(site, passphrase, clock, via)
        with context.store.transaction("exclusive") as tx:
            context.log(tx, "init")
        return context

    @property
    def store(self) -> Store:
        return self._opener()[0]

    @property
    def copy(self) -> DoorStore | None:
        """This device's copy of it, if it has `offline_hours`."""
        return self._opener()[1]

    @property
    def door_store(self) -> Store | DoorStore:
        """What decisions are read from and written to."""
        return self.copy or self.store

    def unopened_store(self) -> Store:
        """Another handle on the site's store, for work on one that cannot be opened as usual."""
        return Store(self.site, self._opener.passphrase)

    def close(self) -> None:
        self._opener.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def require(self, *rights: Right) -> None:
        """Raise `Forbidden` unless the actor has one of these rights.

        An operator's role is read afresh, so that a change applies to a console that is open.
        """
        actor = self.actor
        role = actor.role if actor else "verifier"  # A key alone runs a door.
        if actor and actor.secret:
            with self.door_store.transaction("read") as tx:
                found = OPERATORS.get(tx, operator_id(tx, actor.name))
            if found is None or found.secret != actor.secret:
                raise Forbidden(f"{actor.name} was removed, or has a new secret; sign in again.")
            role = found.role
        if RIGHTS[role].intersection(rights):
            return
        holders = [name for name, held in RIGHTS.items() if held.intersection(rights)]
        needs = f"That takes the role {' or '.join(holders)}"
        if actor:
            raise Forbidden(f"{needs}, and {actor.name}'s is {role}; ask an admin.")
        with self.door_store.transaction("read") as tx:
            if tx.has_operators and not tx.manifest.intact:  # They may be what was lost.
                raise Forbidden(f"{needs}, and records are lost; run `authcore store check`.")
            if tx.has_operators:
                raise Forbidden(f"{needs}; sign in, as in `authcore --operator NAME COMMAND`.")

    def moment(self, tx: Transaction) -> Moment:
        """The time, and whether the audit gives reason to doubt it."""
        latest = audit.latest_time(tx)
        return Moment(self.clock(), latest)

    def rules(self, tx: Transaction) -> SiteRules:
        rules = tx.rules
        if self.latest_rules is None and (ignored := rules.ignored(self.site.own_policy)):
            _log.warning(ignored_warning(str(self.site.path), ignored))
        self.latest_rules = rules
        return rules

    @property
    def zone(self) -> tzinfo | None:
        """This door's time zone, by the rules as they were last read. None is the machine's."""
        rules = self.latest_rules
        if rules is None:
            with self.door_store.transaction("read") as tx:
                rules = self.rules(tx)
        return rules.zone_at(self.site.door)

    def policy(self, tx: Transaction) -> Policy:
        return self.rules(tx).in_force(self.site.own_policy)

    def log(
        self,
        tx: Transaction,
        action: str,
        reason: str = "",
        *,
        outcome: str = "done",
        account: Account | None = None,
        changes: Mapping[str, tuple[object, object]] | None = None,
    ) -> None:
        """Audit something within its own transaction. `reason` must name no one.

        `changes` gives the old and new value of each field. With an `account`, they are personal.
        """
        values = {k: (_text(old), _text(new)) for k, (old, new) in (changes or {}).items()}
        door, operator = self.site.door.door, self.actor.name if self.actor else None
        event = audit.AuditEvent(
            action, outcome, reason, door, self.via, operator, changes={} if account else values
        )
        personal = audit.PersonalPart(account.person.name, changes=values) if account else None
        audit.append(tx, self.clock(), event, account, personal)

    def log_decision(
        self, tx: Transaction, action: str, decision: Decision, account: Account | None
    ) -> None:
        """Audit a decision. Its name and scores are kept only under the person's own key."""
        shared = {name: getattr(decision, name) for name in _AUDITED_FIELDS}
        operator = self.actor.name if self.actor else None
        event = audit.AuditEvent(action, via=self.via, operator=operator, **shared)
        personal = audit.PersonalPart(
            decision.person or "", decision.score, decision.threshold, decision.seconds
        )
        audit.append(tx, self.clock(), event, account, personal)

    def record(self, action: str, reason: str = "", *, outcome: str = "done") -> None:
        """Audit something that changes nothing else."""
        with self.door_store.transaction("write") as tx:
            self.log(tx, action, reason, outcome=outcome)


def _text(value: object) -> str | None:
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value)) or None
    if value in (None, ""):
        return None
    return str(value).lower() if isinstance(value, bool) else str(value)


def account_of(tx: Transaction, name: str) -> Account:
    if account := people.by_name(tx, normalize_name(name)):
        return account
    raise unknown(name)


def unknown(name: str) -> NotFound:
    return NotFound(f"Nobody is called {name}; the list of people shows who is.")


def write_site_file(site: Site) -> None:
    """Write the commented site file, unless there is one that is not empty."""
    try:
        is_empty = site.path.is_file() and not site.path.read_bytes().strip()
        make_folder(site.path.parent)
        with writing(site.path, overwrite=is_empty) as file:
            file.write((CONFIG_FOLDER / SITE_FILE).read_bytes())
    except FileExistsError:
        pass
    except OSError as error:
        problem = error.strerror
        raise StoreError(f"{site.path} cannot be written ({problem}); check its folder.") from None
