"""Every change to a store, on a disk with less and less room. Needs a mount namespace."""

import collections
import json
import subprocess
import sys
from pathlib import Path

from authcore import AuthcoreError, Engine
from support.crashes import OPERATIONS, names_after, perform, prepare, sound_names
from support.simulated import heartbeat


def fill(path, leave):
    with path.open("wb", buffering=0) as file:
        try:
            while file.write(bytes(1 << 16)):
                pass
        except OSError:
            file.truncate(max(0, file.tell() - leave))


def run(disk):
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk], check=True)
    home, filler, tally = disk / "home", disk / "filler", collections.Counter()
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


if __name__ == "__main__":
    print(json.dumps(run(Path(sys.argv[1]))))
