"""Noticing that another door's kiosk has stopped reporting, and saying so once for the site."""

from __future__ import annotations

import dataclasses

from authcore.access.alerts import Alerts
from authcore.access.context import SiteContext
from authcore.access.kiosk_status import SILENT_S
from authcore.policy.schedule import show_time
from authcore.store.kinds import KIOSK_STATUSES, KioskStatus

_EVERY_S = 10


class SilenceWatch:
    """Times the silence itself, so that neither a wrong clock nor an outage looks like one."""

    def __init__(self, context: SiteContext, alerts: Alerts) -> None:
        self._context, self._alerts = context, alerts
        self._unchanged_since: dict[tuple[bytes, float], float] = {}
        self._polled = 0.0

    def poll(self) -> None:
        """Call it often, for as long as the server answers."""
        context, now = self._context, self._context.clock()
        if 0 <= now - self._polled < _EVERY_S:
            return
        if now - self._polled > SILENT_S / 2:  # This device slept, or its clock was set.
            self.forget()
        self._polled = now
        if not self._alerts.is_wanted("silent_door"):
            return
        with context.store.transaction("read") as tx:
            statuses = KIOSK_STATUSES.all(tx)
        reports = [(id, status.time) for id, status in statuses.items()]
        self._unchanged_since = {each: self._unchanged_since.get(each, now) for each in reports}
        for (id, _), since in self._unchanged_since.items():
            if now - since > SILENT_S:
                report_silence(context, self._alerts, id, statuses[id])

    def forget(self) -> None:
        """The server was out of reach, so nobody could report."""
        self._unchanged_since = {}


def report_silence(context: SiteContext, alerts: Alerts, id: bytes, status: KioskStatus) -> None:
    """Raise the alert, unless some device has since that kiosk last reported."""
    if status.missed or not alerts.is_wanted("silent_door"):
        return
    with context.store.transaction("write") as tx:
        if KIOSK_STATUSES.get(tx, id, lock=True) != status:
            return
        KIOSK_STATUSES.put(tx, id, dataclasses.replace(status, missed=True))
    since = show_time(status.time, context.zone)
    alerts.send("silent_door", f"Its kiosk has not reported since {since}.", door=status.door)
