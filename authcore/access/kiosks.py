"""A running kiosk's dealings with the store: which door it is, its pulse, and remote releases.

The site's rules bind each door to one device. The first kiosk that opens a door registers itself,
and only an admin undoes that, so editing a site file cannot turn one door into another.
"""

import contextlib
import dataclasses
import os
import platform
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from authcore.access.alerts import Alerts, locked
from authcore.access.context import SiteContext
from authcore.decision import Decision
from authcore.errors import Refused, StoreError
from authcore.files import inherit_access, make_folder, writing
from authcore.policy import refusals
from authcore.policy.policy import KioskDevice, SiteRules
from authcore.policy.refusals import Refusal
from authcore.policy.schedule import CLOCK_SLACK_S, show_time
from authcore.store import audit
from authcore.store.kinds import KIOSK_STATUSES, RELEASES, SITE_RULES, KioskStatus, Release, door_id
from authcore.store.store import Transaction

PULSE_S = 60
"""How often a running kiosk reports."""
SILENT_S = 5 * PULSE_S
RELEASE_WITHIN_S = 8.0
"""How soon after it was asked for a release must happen, or not at all."""
_SILENCE_CHECK_S = 10


def this_device(context: SiteContext, tx: Transaction) -> KioskDevice:
    """This device, as the kiosk of the door that its site file names."""
    try:
        machine = Path("/etc/machine-id").read_text().strip()
    except OSError:
        machine = platform.node()
    site = context.site
    folder = os.path.realpath(site.state_folder)
    return KioskDevice(site.door.door, tx.head_file.read().device, folder, machine)


def door_refusal(
    context: SiteContext, tx: Transaction, rules: SiteRules, opens_at_kiosk: bool
) -> Refusal | None:
    """Why this device lets nobody in now, if it does not."""
    if context.site.lacks_file:
        return refusals.NO_SITE_FILE
    if rules.lockdown.covers(context.site.door.door):
        return refusals.LOCKDOWN
    if rules.kiosks and not tx.shut:
        return rules.kiosk_conflict(this_device(context, tx), opens_at_kiosk)
    return tx.shut


class KioskReporter:
    """One run of a kiosk that opens a door."""

    def __init__(self, context: SiteContext, alerts: Alerts) -> None:
        self._context, self._alerts = context, alerts
        self._version = version("authcore-biometrics")
        self._lock: contextlib.ExitStack | None = None
        self._run = 0

    def report(self, problem: str | None) -> None:
        """Tell the store that the kiosk is alive, registering it first if its door is free.

        Raises `Refused` if this device is another door's, or if the door has another kiosk.
        """
        context, site = self._context, self._context.site
        self._alerts.resume()
        self._take_lock()
        self._register()
        undelivered = len(self._alerts.undelivered())
        with context.door_store.transaction("write") as tx:
            id = door_id(tx, site.door.door)
            run = self._count_run(tx, KIOSK_STATUSES.get(tx, id, lock=True))
            status = KioskStatus(
                site.door.door,
                context.clock(),
                problem,
                site.own_policy,
                self._version,
                run=run,
                undelivered_alerts=undelivered,
            )
            KIOSK_STATUSES.put(tx, id, status)

    def close(self) -> None:
        """Let another kiosk run on this device."""
        if self._lock:
            self._lock.close()

    def _take_lock(self) -> None:
        if self._lock:
            return
        site, lock = self._context.site, contextlib.ExitStack()
        try:
            make_folder(site.state_folder)
            lock.enter_context(locked(site.state_folder))
        except BlockingIOError:
            raise Refused(
                f"The kiosk of {site.door.door} is running already; stop it, or give this one a "
                "door of its own with `authcore doors add`."
            ) from None
        except OSError as error:
            raise StoreError(f"{site.state_folder} is unusable ({error.strerror}).") from None
        self._lock = lock

    def _register(self) -> None:
        context = self._context
        with context.door_store.transaction("read") as tx:
            if self._new_rules(tx) is None:
                return
        # While the server is away, a door with an offline copy goes on, and registers later.
        with contextlib.suppress(StoreError), context.store.transaction("exclusive") as tx:
            if rules := self._new_rules(tx):
                SITE_RULES.put(tx, b"", rules)
                context.log(tx, "door", f"this device is the kiosk of {context.site.door.door}")

    def _new_rules(self, tx: Transaction) -> SiteRules | None:
        """The rules with this device as its door's kiosk, if it is not that yet."""
        rules, device = self._context.rules(tx), this_device(self._context, tx)
        if conflict := rules.kiosk_conflict(device, opens_at_kiosk=True):
            raise Refused(f"This kiosk cannot run ({conflict.reason}).")
        if tx.shut or self._context.site.lacks_file or device in rules.kiosks:
            return None
        return rules.with_kiosk(device)

    def _count_run(self, tx: Transaction, latest: KioskStatus | None) -> int:
        """Number this run. A later one than this disk knows of was made by a copy of the disk."""
        path, known = tx.head_file.path.with_suffix(".runs"), self._run
        if not known:
            with contextlib.suppress(OSError, ValueError):
                known = int(path.read_text())
        stored = latest.run if latest else 0
        if known and stored > known:
            raise Refused(
                f"A copy of this device's disk has run as {self._context.site.door.door}; on the "
                "copy, delete the files chain-*, and give it a door with `authcore doors add`."
            )
        if not self._run:
            # With the time in it, a run from a restored backup is never the later one.
            run = max(stored + 1, known + 1, int(self._context.clock()))
            try:
                with writing(path, overwrite=True) as file:
                    inherit_access(file, path.parent)
                    file.write(str(run).encode())
            except OSError:  # A number that the disk does not keep would look like a copy's.
                run = known
            self._run = run
        return self._run


class ReleaseTaker:
    """Opens the door once when an operator asks. The request never acts from an offline copy.

    One thread must call `poll`, well within `RELEASE_WITHIN_S`. A request is no older than the
    last poll that did not find it. So this device's clock alone gives its age, and one that was
    made before a restart or during a freeze is never taken.
    """

    def __init__(self, context: SiteContext) -> None:
        self._context = context
        self._polled: float | None = None
        self._seen: bytes | None = None

    def poll(self, open_door: Callable[[Decision], str | None]) -> None:
        """Audit a new request and hand it to `open_door`, which gives what went wrong, if any."""
        context, door = self._context, self._context.site.door.door
        since, seen, began = self._polled, self._seen, context.clock()
        with context.store.transaction("read") as tx:
            found = RELEASES.get(tx, door_id(tx, door))
        self._polled, self._seen = began, found.id if found else None
        if found is None or found.id == seen or found.state != "asked" or since is None:
            return

        def in_time() -> bool:
            now = context.clock()
            # The second test is for a request that a restored backup brings back.
            return 0 <= now - since <= RELEASE_WITHIN_S and abs(now - found.time) <= CLOCK_SLACK_S

        taken = dataclasses.replace(found, state="taken")
        with context.store.transaction("write") as tx:
            if not (self._may_open(tx, found) and in_time() and self._replace(tx, found, taken)):
                return
            decision = audit_release(context, tx, found.via, found.operator)
        if in_time():
            problem = open_door(decision)
        else:
            problem = "Not started, since it was late."
            context.record("output", problem, outcome="error")
        ended = dataclasses.replace(found, state="opened")
        if problem:
            ended = dataclasses.replace(found, state="failed", problem=problem)
        with context.store.transaction("write") as tx:
            self._replace(tx, taken, ended)

    def _may_open(self, tx: Transaction, release: Release) -> bool:
        context = self._context
        rules = context.rules(tx)
        if release.despite_lockdown:
            rules = dataclasses.replace(rules, lockdown=SiteRules().lockdown)
        return door_refusal(context, tx, rules, opens_at_kiosk=True) is None

    def _replace(self, tx: Transaction, old: Release, new: Release) -> bool:
        id = door_id(tx, self._context.site.door.door)
        if RELEASES.get(tx, id, lock=True) != old:
            return False
        RELEASES.put(tx, id, new)
        return True


def audit_release(
    context: SiteContext, tx: Transaction, via: str, operator: str | None
) -> Decision:
    """Audit that an operator opens this device's door, and give the decision for its outputs."""
    door, reason, now = context.site.door.door, "released once by an operator", context.clock()
    event = audit.AuditEvent(
        "release", "accept", reason, door, via, operator, "release", opened=True
    )
    audit.append(tx, now, event)
    time = show_time(now, context.zone)
    return Decision("accept", None, reason, door=door, time=time, code="release", opened=True)


class SilenceWatch:
    """Notices that another door's kiosk has stopped reporting.

    It times the silence itself, so that neither a wrong clock nor an outage looks like one.
    """

    def __init__(self, context: SiteContext, alerts: Alerts) -> None:
        self._context, self._alerts = context, alerts
        self._unchanged_since: dict[tuple[bytes, float], float] = {}
        self._polled = 0.0

    def poll(self) -> None:
        """Call it often, for as long as the server answers."""
        context, now = self._context, self._context.clock()
        if 0 <= now - self._polled < _SILENCE_CHECK_S:
            return
        if now - self._polled > SILENT_S / 2:  # This device slept, or its clock was set.
            self.forget()
        self._polled = now
        if not self._alerts.subscribers("silent_door"):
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
    if status.missed or not alerts.subscribers("silent_door"):
        return
    with context.store.transaction("write") as tx:
        if KIOSK_STATUSES.get(tx, id, lock=True) != status:
            return
        KIOSK_STATUSES.put(tx, id, dataclasses.replace(status, missed=True))
    since = show_time(status.time, context.zone)
    alerts.send("silent_door", f"Its kiosk has not reported since {since}.", door=status.door)
