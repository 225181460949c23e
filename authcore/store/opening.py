"""Opening a site's store, with this device's copy of it where the site file asks for one."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from authcore.errors import StoreError
from authcore.policy.settings import Site
from authcore.store.store import Passphrase, Store

if TYPE_CHECKING:
    from authcore.store.offline.door_store import DoorStore


class StoreOpener:
    """Opens the store when it is first needed, and tries again if that failed."""

    def __init__(self, site: Site, passphrase: Passphrase, clock: Callable[[], float]) -> None:
        self._site, self.passphrase, self._clock = site, passphrase, clock
        self._opened: tuple[Store, DoorStore | None] | None = None
        self._opening = threading.Lock()

    def __call__(self) -> tuple[Store, DoorStore | None]:
        """With a copy, it is enough that either of them opens."""
        with self._opening:
            self._opened = self._opened or self._open()
            return self._opened

    def close(self) -> None:
        """Let go of the databases. The next transaction takes them up again."""
        if self._opened:
            _close(*self._opened)

    def _open(self) -> tuple[Store, DoorStore | None]:
        site, passphrase = self._site, self.passphrase
        wanted = site.offline_hours > 0 and isinstance(site.database, str)
        if not (wanted or os.path.lexists(site.copy_file)):
            return Store.open(site, passphrase, self._clock), None
        from authcore.store.offline.door_store import DoorStore

        passphrase = functools.cache(passphrase) if callable(passphrase) else passphrase
        store = Store(site, passphrase) if wanted else Store.open(site, passphrase, self._clock)
        door = DoorStore(site, store, passphrase, self._clock)
        if not wanted:
            with contextlib.suppress(StoreError), contextlib.closing(door):
                door.retire()
            return store, None
        try:
            with door.transaction("read"):
                store.on_change = door.follow
        except BaseException:
            _close(store, door)
            raise
        return store, door


def _close(store: Store, door: DoorStore | None) -> None:
    if door:
        door.close()
    store.database.close()
