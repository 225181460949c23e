"""Each kiosk's latest sign of life, for `doctor`."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field
from importlib.metadata import version

from authcore.access.context import SiteContext
from authcore.files import writing
from authcore.store.kinds import KIOSK_STATUSES, KioskStatus
from authcore.store.sealing import new_id

PULSE_S = 60
"""How often a running kiosk reports."""
SILENT_S = 5 * PULSE_S
DEVICE_BYTES = 16


@dataclass
class KioskReporter:
    """One run of a kiosk. It takes the place of the last run that this disk remembers."""

    context: SiteContext
    _id: bytes = field(default=b"", init=False)
    _version: str = field(default_factory=lambda: version("authcore-biometrics"), init=False)

    def report(self, problem: str | None) -> None:
        """Tell the store that the kiosk is alive."""
        context, site = self.context, self.context.site
        self._id = self._id or self._begin_run()
        with context.door_store.transaction("write") as tx:
            KIOSK_STATUSES.get(tx, self._id, lock=True)
            status = KioskStatus(
                site.door.door, context.clock(), problem, site.own_policy, self._version
            )
            KIOSK_STATUSES.put(tx, self._id, status)

    def _begin_run(self) -> bytes:
        store = self.context.door_store
        with store.transaction("read") as tx:
            device, path = tx.head_file.read().device, tx.head_file.path.with_suffix(".kiosk")
        earlier = [device]  # As release 1.0 named it.
        with contextlib.suppress(OSError):
            earlier.append(path.read_bytes())
        with store.transaction("write") as tx:
            for id in earlier:
                KIOSK_STATUSES.get(tx, id, lock=True)
                KIOSK_STATUSES.delete(tx, id)
        run = device + new_id()
        with contextlib.suppress(OSError), writing(path, overwrite=True) as file:
            file.write(run)
        return run
