"""A running kiosk's dealings with the store: which door it is, its pulse, and remote releases.

The site's rules bind each door to one device. The first kiosk that opens a door registers itself,
and only an admin undoes that, so editing a site file cannot turn one door into another.
"""

import contextlib
import math
import os
import platform
from collections.abc import Callable
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from authcore.access.context import SiteContext
from authcore.access.outputs import Alerts, locked, write_state
from authcore.decision import Decision
from authcore.errors import Refused, StoreError
from authcore.files import make_folder
from authcore.policy import refusals
from authcore.policy.policy import KioskDevice, SiteRules
from authcore.policy.refusals import Refusal
from authcore.policy.schedule import CLOCK_SLACK_S, show_time
from authcore.store import audit
from authcore.store.kinds import KIOSK_STATUSES, RELEASES, KioskStatus, Release, door_id
from authcore.store.store import Transaction

SILENT_S = 5 * 60
"""A running kiosk reports once a minute, and is silent after five."""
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
    if context.site.lacks_file:
        return refusals.NO_SITE_FILE
    if rules.lockdown.covers(context.site.door.door):
        return refusals.LOCKDOWN
    if rules.kiosks and not tx.shut:
        return rules.kiosk_conflict(this_device(context, tx), opens_at_kiosk)
    return tx.shut


class KioskLink:
    """One run of a kiosk that opens a door. Each of its three jobs is for one thread."""

    def __init__(self, context: SiteContext, alerts: Alerts) -> None:
        self._context, self._alerts, self._door = context, alerts, context.site.door.door
        self._held, self._has_lock = contextlib.ExitStack(), False
        self._run = 0
        self._polled = -math.inf
        self._seen_release: bytes | None = None
        self._unchanged_since: dict[tuple[bytes, float], float] = {}
        self._silence_checked = 0.0

    def report(self, problem: str | None) -> None:
        """Tell the store that the kiosk is alive, registering it first if its door is free.

        Raises `Refused` if this device is another door's, or if the door has another kiosk.
        """
        context = self._context
        self._alerts.resume()
        if not self._has_lock:
            self._take_lock()
        self._register()
        undelivered = len(self._alerts.undelivered())
        with context.door_store.transaction("write") as tx:
            id = door_id(tx, self._door)
            run = self._count_run(tx, KIOSK_STATUSES.get(tx, id, lock=True))
            policy, release = context.site.own_policy, version("authcore-biometrics")
            status = KioskStatus(self._door, context.clock(), problem, policy, release)
            KIOSK_STATUSES.put(tx, id, replace(status, run=run, undelivered_alerts=undelivered))

    def close(self) -> None:
        """Let another kiosk run on this device."""
        self._held.close()

    def _take_lock(self) -> None:
        site = self._context.site
        try:
            make_folder(site.state_folder)
            self._held.enter_context(locked(site.state_folder))
        except BlockingIOError:
            raise Refused(
                f"The kiosk of {self._door} is running already; stop it, or give this one a "
                "door of its own with `authcore doors add`."
            ) from None
        except OSError as error:
            raise StoreError(f"{site.state_folder} is unusable ({error.strerror}).") from None
        self._has_lock = True

    def _register(self) -> None:
        context = self._context
        with context.door_store.transaction("read") as tx:
            if self._new_rules(tx) is None:
                return
        # While the server is away, a door with an offline copy goes on, and registers later.
        with contextlib.suppress(StoreError), context.store.transaction("exclusive") as tx:
            if rules := self._new_rules(tx):
                tx.rules = rules
                context.log(tx, "door", f"this device is the kiosk of {self._door}")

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
                f"A copy of this device's disk has run as {self._door}; on the "
                "copy, delete the files chain-*, and give it a door with `authcore doors add`."
            )
        if not self._run:
            # With the time in it, a run from a restored backup is never the later one.
            run = max(stored + 1, known + 1, int(self._context.clock()))
            try:
                write_state(path, str(run).encode())
            except OSError:  # A number that the disk does not keep would look like a copy's.
                run = known
            self._run = run
        return self._run

    def take_release(self, open_door: Callable[[Decision], list[str]]) -> None:
        """Audit an operator's new request, and hand it to `open_door`, which gives any failures.

        Call it well within `RELEASE_WITHIN_S`. A request is no older than the last call that did
        not find it. So this device's clock alone gives its age, and one that was made before a
        restart or during a freeze is never taken. Nor is one taken from an offline copy.
        """
        context, since, seen = self._context, self._polled, self._seen_release
        began = context.clock()
        with context.store.transaction("read") as tx:
            found = RELEASES.get(tx, door_id(tx, self._door))
        self._polled, self._seen_release = began, found.id if found else None
        if found is None or found.id == seen or found.state != "asked":
            return

        def in_time() -> bool:
            now = context.clock()
            # The second test is for a request that a restored backup brings back.
            return 0 <= now - since <= RELEASE_WITHIN_S and abs(now - found.time) <= CLOCK_SLACK_S

        taken = replace(found, state="taken")
        with context.store.transaction("write") as tx:
            if not (self._may_open(tx, found) and in_time() and self._replace(tx, found, taken)):
                return
            decision = audit_release(context, tx, found.via, found.operator)
        if in_time():
            problem = " ".join(open_door(decision))
        else:
            problem = "Not started, since it was late."
            context.record("output", problem, outcome="error")
        ended = replace(found, state="failed" if problem else "opened", problem=problem)
        with context.store.transaction("write") as tx:
            self._replace(tx, taken, ended)

    def _may_open(self, tx: Transaction, release: Release) -> bool:
        context = self._context
        rules = context.rules(tx)
        if release.despite_lockdown:
            rules = replace(rules, lockdown=SiteRules().lockdown)
        return door_refusal(context, tx, rules, opens_at_kiosk=True) is None

    def _replace(self, tx: Transaction, old: Release, new: Release) -> bool:
        id = door_id(tx, self._door)
        if RELEASES.get(tx, id, lock=True) != old:
            return False
        RELEASES.put(tx, id, new)
        return True

    def watch_others(self) -> None:
        """Notice that another door's kiosk has stopped reporting. Call it often.

        It times the silence itself, so that neither a wrong clock nor an outage looks like one.
        """
        context, now = self._context, self._context.clock()
        if 0 <= now - self._silence_checked < _SILENCE_CHECK_S:
            return
        if now - self._silence_checked > SILENT_S / 2:  # This device slept, or its clock was set.
            self.forget_others()
        self._silence_checked = now
        with context.store.transaction("read") as tx:
            statuses = KIOSK_STATUSES.all(tx)
        reports = [(id, status.time) for id, status in statuses.items()]
        self._unchanged_since = {each: self._unchanged_since.get(each, now) for each in reports}
        for (id, _), since in self._unchanged_since.items():
            if now - since > SILENT_S:
                report_silence(context, self._alerts, id, statuses[id])

    def forget_others(self) -> None:
        """The server was out of reach, so nobody could report."""
        self._unchanged_since = {}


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


def report_silence(context: SiteContext, alerts: Alerts, id: bytes, status: KioskStatus) -> None:
    """Raise the alert, unless some device has since that kiosk last reported."""
    if status.missed or not alerts.subscribers("silent_door"):
        return
    with context.store.transaction("write") as tx:
        if KIOSK_STATUSES.get(tx, id, lock=True) != status:
            return
        KIOSK_STATUSES.put(tx, id, replace(status, missed=True))
    since = show_time(status.time, context.zone)
    alerts.send("silent_door", f"Its kiosk has not reported since {since}.", door=status.door)
