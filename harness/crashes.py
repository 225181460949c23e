"""Killing a process in the middle of a change, and checking the store afterwards.

`python -m harness.crashes FOLDER KILLS [URL]` prints how the kills fell, as JSON, and fails if the
store ever does not open, is half changed, or has lost something that was acknowledged.
"""

import collections
import itertools
import json
import os
import random
import signal
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any

from authcore.access.context import SiteContext
from authcore.admin import backups
from authcore.admin.audit import AuditLog
from authcore.admin.people import PeopleAdmin
from authcore.admin.store import KeyAdmin, StoreAdmin
from authcore.engine import Engine
from authcore.policy.settings import Site
from authcore.recognition.profile import load_profile
from authcore.store import integrity
from harness.simulated import heartbeat

OPERATIONS = ("enroll", "remove", "rotate", "restore")
BACKED_UP = frozenset({"kept", "other"})
STORE_CODE = (
    "authcore.store",
    "authcore.files",
    "authcore.admin.backups",
    "authcore.admin.store",
)


def prepare(home: Path, url: str | None = None) -> None:
    home.mkdir()
    (home / "authcore.toml").write_text(f'[store]\nurl = "{url}"\n' if url else "[site]")
    with SiteContext.create(Site.load(home)) as context:
        for name in sorted(BACKED_UP):
            Engine(context, load_profile()).enroll(name, heartbeat(name))
        StoreAdmin(context).back_up(home / "backup")


def perform(operation: str, home: Path, name: str) -> None:
    site = Site.load(home)
    if operation == "restore":
        backups.Restore(SiteContext.unopened(site), home / "backup", None, None).apply(
            time.time(), force=True
        )
        return
    with SiteContext.open(site) as context:
        if operation == "enroll":
            Engine(context, load_profile()).enroll(name, heartbeat("newcomer", 0, 8))
        elif operation == "remove":
            PeopleAdmin(context).remove(name)
        else:
            KeyAdmin(context).rotate()


def names_after(operation: str, names: frozenset[str], name: str) -> frozenset[str]:
    changed = {"enroll": names | {name}, "remove": names - {name}, "restore": BACKED_UP}
    return changed.get(operation, names)


def sound_names(home: Path) -> frozenset[str]:
    """Everyone in the store, once all of it has been checked."""
    with SiteContext.open(Site.load(home)) as context:
        with context.store.transaction("read") as tx:
            integrity.check(tx)
        assert AuditLog(context).verify().problems == ()
        everyone = PeopleAdmin(context).everyone()
    assert all(listing.person.templates == {"ecg": 1} for listing in everyone)
    return frozenset(listing.person.name for listing in everyone)


def in_child(
    action: Callable[[], None], *, lines: int | None = None, seconds: float | None = None
) -> int | None:
    """Run `action` in a process that is killed after that many of authcore's lines, or that time.

    Gives None if it was killed first, or else how many lines it ran.
    """
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            counter = itertools.count()

            def trace(frame: FrameType, event: str, _: object) -> Any:
                if not frame.f_globals.get("__name__", "").startswith(STORE_CODE):
                    return None
                if next(counter) == lines:
                    os.kill(os.getpid(), signal.SIGKILL)
                return trace

            sys.settrace(trace if seconds is None else None)
            if seconds is not None:  # SIGALRM ends a process wherever it is, inside SQLite too.
                signal.setitimer(signal.ITIMER_REAL, seconds)
            action()
            os.write(writing, str(next(counter)).encode())
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    os.close(writing)
    with os.fdopen(reading) as pipe:
        acknowledged = pipe.read()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) <= 0, "the operation failed"
    return int(acknowledged) if acknowledged else None


def run(home: Path, kills: int, url: str | None = None, seed: int = 0) -> dict[str, int]:
    prepare(home, url)
    rng, tally = random.Random(seed), collections.Counter[tuple[str, str]]()
    extent: dict[str, tuple[int, float]] = {}
    names = sound_names(home)
    heartbeat("newcomer", 0, 8)
    for turn, operation in enumerate(itertools.cycle(OPERATIONS)):
        if sum(count for (_, fate), count in tally.items() if fate != "finished") >= kills:
            break
        if operation == "remove" and names == {"kept"}:
            continue
        name = f"p{turn}" if operation == "enroll" else max(names - {"kept"}, default="")
        after = names_after(operation, names, name)
        point: dict[str, Any] = {}
        started = time.perf_counter()
        if operation in extent:
            lines, seconds = extent[operation]
            point = rng.choice(
                [{"lines": rng.randrange(lines)}, {"seconds": rng.uniform(1e-4, seconds)}]
            )
        ran = in_child(lambda: perform(operation, home, name), **point)  # noqa: B023
        extent.setdefault(operation, (ran or 0, time.perf_counter() - started))
        before, names = names, sound_names(home)
        assert names == after or (ran is None and names == before), (operation, point)
        tally[operation, "finished" if ran is not None else "killed"] += 1
    perform("rotate", home, "")
    assert [path.name for path in home.glob("*authcore.key*")] == ["authcore.key"]
    with Engine.open(home) as engine:
        assert engine.verify("kept", heartbeat("kept", 1)).accepted
    return {f"{operation} {fate}": count for (operation, fate), count in sorted(tally.items())}


if __name__ == "__main__":
    print(json.dumps(run(Path(sys.argv[1]), int(sys.argv[2]), next(iter(sys.argv[3:]), None))))
