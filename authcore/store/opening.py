"""Opening a site's store, with this device's copy of it where the site file asks for one."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from authcore.errors import StoreError
from authcore.policy.settings import Site
from authcore.store import migrations
from authcore.store.store import OtherFormat, Passphrase, Store

if TYPE_CHECKING:
    from authcore.store.offline.door_store import DoorStore


class StoreOpener:
    """Opens the store when it is first needed, and tries again if that failed."""

    def __init__(self, site: Site, passphrase: Passphrase, clock: Callable[[], float]) -> None:
        self._site, self.passphrase, self._clock = site, passphrase, clock
        self._parts: tuple[Store, DoorStore | None] | None = None
        self._opening = threading.Lock()

    def __call__(self) -> "tuple[Store, DoorStore | None]":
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

    def _open(self, on_failure: contextlib.ExitStack) -> "tuple[Store, DoorStore | None]":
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
