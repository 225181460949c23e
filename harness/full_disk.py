"""A store on a disk with less and less room, or that is read-only. Needs a mount namespace.

`python -m harness.full_disk FOLDER TRIAL` prints what came of one of the trials below, as JSON.
"""

import collections
import contextlib
import io
import json
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path
from typing import Any

from authcore import AuthcoreError, Engine
from authcore.access.context import SiteContext
from authcore.cli import run
from authcore.policy.settings import Site
from harness.crashes import OPERATIONS, names_after, perform, prepare, sound_names
from harness.simulated import heartbeat


def fill(path: Path, leave: int) -> None:
    with path.open("wb", buffering=0) as file:
        try:
            while file.write(bytes(1 << 16)):
                pass
        except OSError:
            file.truncate(max(0, file.tell() - leave))


def mount(disk: Path, options: str) -> None:
    subprocess.run(["mount", "-t", "tmpfs", "-o", options, "tmpfs", disk], check=True)


def command(home: Path, *arguments: object) -> tuple[int, str]:
    """A command's exit code and all that it printed."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        return run(["--home", str(home), *map(str, arguments)]), printed.getvalue()


def changes(disk: Path) -> dict[str, Any]:
    home, filler = disk / "home", disk / "filler"
    tally: dict[str, Any] = collections.defaultdict(int)
    prepare(home)
    for leave in (0, 4096, 36864, 49152, 65536, 98304, 1 << 20):
        for operation in OPERATIONS:
            names = sound_names(home)
            name = f"p{leave}" if operation == "enroll" else max(names)
            if operation == "remove" and name == "kept":
                continue
            after = names_after(operation, names, name)
            fill(filler, leave)
            try:
                perform(operation, home, name)
                done = True
            except AuthcoreError:
                done = False
            filler.unlink()
            assert sound_names(home) in ([after] if done else [names, after]), (operation, leave)
            tally["done" if done else "failed"] += 1
    with Engine.open(home) as engine:
        fill(filler, 0)
        try:
            tally["accepted without an audit entry"] = engine.verify(
                "kept", heartbeat("kept", 1)
            ).accepted
        except AuthcoreError as error:
            tally["message"] = str(error)
    return tally


def pruning(disk: Path, lacks_auto_vacuum: str) -> dict[str, Any]:
    home, file = disk / "home", disk / "home/authcore.db"
    prepare(home)
    if lacks_auto_vacuum == "yes":
        with contextlib.closing(sqlite3.connect(file)) as connection:
            connection.executescript("PRAGMA auto_vacuum = NONE; VACUUM")
    for _ in range(8):
        with (
            SiteContext.open(Site.load(home), clock=lambda: 1e9) as context,
            context.store.transaction("write") as tx,
        ):
            for _ in range(500):
                context.log(tx, "filler")
    before = file.stat().st_size
    fill(disk / "filler", 256 * 1024)
    code, printed = command(home, "audit", "prune", "--before", "2099-01-01")
    assert sound_names(home) == {"kept", "other"}
    return {"code": code, "printed": printed, "shrunk to": file.stat().st_size / before}


def backing_up(disk: Path, state: str) -> dict[str, Any]:
    """Back up a site that cannot be written, and restore it elsewhere."""
    home, elsewhere = disk / "home", disk.parent
    prepare(elsewhere / "live")
    with contextlib.closing(sqlite3.connect(elsewhere / "live/authcore.db")) as connection:
        if state == "read-only, after a crash":
            connection.executescript("UPDATE meta SET revision = 77")
        shutil.copytree(elsewhere / "live", home, ignore=shutil.ignore_patterns("*-shm"))
    if state == "full":
        fill(disk / "filler", 0)
    else:
        mount(disk, "remount,ro")
    results: dict[str, Any] = {
        "list": command(home, "people", "list"),
        "backup": command(home, "backup", elsewhere / "backup"),
    }
    key = home / "authcore.key"
    results["restore"] = command(
        elsewhere / "new", "restore", elsewhere / "backup", "--key-file", key
    )
    with contextlib.closing(sqlite3.connect(elsewhere / "new/authcore.db")) as connection:
        (results["revision"],) = connection.execute("SELECT revision FROM meta").fetchone()
    return results


if __name__ == "__main__":
    small = Path(sys.argv[1]) / "disk"
    small.mkdir()
    mount(small, "size=4m")
    trial, *more = sys.argv[2:] or ["changes"]
    print(json.dumps(globals()[trial](small, *more)))
