"""What `doctor` says of the store's losses and database, and of each door's offline copy."""

import sqlite3
import sys
from collections.abc import Iterator

from authcore.access.context import SiteContext
from authcore.admin.findings import Finding, age
from authcore.store import sqlite
from authcore.store.kinds import COPIES
from authcore.store.manifest import RecordsLost
from authcore.text import counted


def own_copy_findings(context: SiteContext) -> Iterator[Finding]:
    """Lost records, and this device's copy. Neither needs an operator, or the server."""
    site = context.site
    with context.door_store.transaction("read") as tx:
        losses = tx.manifest.losses()
        shut = tx.expired
    if losses:
        yield Finding("store", "problem", str(RecordsLost(losses)))
    if not site.offline_hours:
        return
    if context.copy is None:
        yield Finding("copy", "note", "offline_hours does nothing, since the store is on SQLite")
        return
    status, now = context.copy.local.state(), context.clock()
    if status.synced is None:
        detail = "this device has no offline copy yet; run `authcore store sync`"
        yield Finding("copy", "problem", detail)
        return
    detail = f"this device: {_aged(now - status.synced, site.offline_hours)}"
    if queued := context.copy.local.queued():
        detail += f", with {counted(queued, 'change')} queued"
    if shut:
        detail += f"; its door is shut ({shut.reason})"
    elif status.outage_since is not None:
        detail += f"; the server has been out of reach for {age(now - status.outage_since)}"
    yield Finding("copy", "problem" if shut or status.outage_since is not None else "ok", detail)
    for file in sorted(site.copy_file.parent.glob(f"{site.copy_file.name}.damaged-??????")):
        detail = f"{file} was set aside with its queue; no removal reaches it, so delete it"
        yield Finding("copy", "problem", detail)


def store_findings(context: SiteContext) -> Iterator[Finding]:
    """SQLite's version, and the other devices' copies."""
    with context.store.transaction("read") as tx:
        reports = COPIES.all(tx)
        if reports and context.copy:
            reports.pop(tx.head_file.read().device, None)
    uses_sqlite = context.store.database.file or context.copy
    if uses_sqlite and sqlite.HAS_WAL_RESET_BUG and sys.platform == "win32":
        detail = (
            f"SQLite {sqlite3.sqlite_version} can lose a commit when two programs write at once "
            "(its WAL-reset bug); use a Python with SQLite 3.51.3 or later"
        )
        yield Finding("store", "note", detail)
    for report in sorted(reports.values(), key=lambda report: report.door):
        old = context.clock() - report.time
        detail = f"{report.door}: {_aged(old, report.offline_hours)}"
        if old < report.offline_hours * 3600:
            yield Finding("copy", "ok", detail)
        else:
            yield Finding("copy", "problem", f"{detail}; run `authcore store sync` there")


def _aged(seconds: float, offline_hours: float) -> str:
    return f"the offline copy is {age(seconds)} old, of the {offline_hours:g} h allowed"
