"""Three doors on one PostgreSQL, through random cuts, freezes and kills.

`python -m harness.outages FOLDER FAULTS` prints what happened, as JSON. It fails if the audit lacks
a decision that a door gave, or holds one twice, or if a door let in someone whose removal it had.

Each door is a process that syncs as a kiosk does and decides several times a second, and each
has a cable of its own. Meanwhile the desk removes people.
"""

import collections
import contextlib
import dataclasses
import itertools
import json
import multiprocessing
import random
import sqlite3
import sys
import time
from collections.abc import Sequence
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from authcore import Engine, StoreError
from authcore.access.context import Actor, SiteContext, account_of
from authcore.policy.audit_filter import AuditFilter
from authcore.policy.settings import Site
from authcore.store.records import SKETCHES
from harness import postgres
from harness.proxy import Cable
from harness.simulated import heartbeat

DOORS = ("north", "south", "lab")
STAYING = ("ada", "bo", "cy", "di", "ed", "flo")
FAULTS = {"cut": 8, "freeze": 6, "kill": 5, "server": 1}
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(
    [
        "harness.outages",
        "authcore.store.offline.door_store",
        "authcore.store.postgresql",
        "authcore_ecg.matchers",
        "authcore_ecg.beat_normalization",
        "authcore_filters.dwt_morphology",
        "numpy.ma",
    ]
)


def has_in_copy(home: Path, id: bytes) -> bool:
    with contextlib.closing(sqlite3.connect(home / "offline.db")) as copy:
        return bool(copy.execute("SELECT 1 FROM person_keys WHERE person = ?", [id]).fetchall())


def door(home: Path, life: int, ids: dict[str, bytes]) -> None:
    """Writes a line before each attempt, and another with its decision. `operator` tells which."""
    choose = random.Random(f"{home.name} {life}")
    context = SiteContext.unopened(Site.load(home))
    with Engine(context) as engine, engine.store.syncing(), (home / "log").open("a", 1) as log:
        for turn in itertools.count():
            time.sleep(choose.uniform(0, 0.2))
            name = choose.choice(STAYING if turn % 2 else sorted(ids))
            heart = "a stranger" if choose.random() < 0.1 else name
            probe = heartbeat.__wrapped__(heart, choose.randrange(1, 10**9), 8)
            tag = f"{home.name} {life} {turn}"
            context.actor = Actor(tag, "verifier")
            gone = not has_in_copy(home, ids[name])
            print(json.dumps({"tag": tag, "name": name, "gone": gone}), file=log)
            outcome = engine.verify(name, probe).outcome
            print(json.dumps({"tag": tag, "outcome": outcome}), file=log)


@dataclasses.dataclass
class RunningDoor:
    home: Path
    cable: Cable
    ids: dict[str, bytes]
    life: int = 0
    process: BaseProcess | None = None

    def restart(self) -> None:
        self.kill()
        self.life += 1
        self.process = _PROCESSES.Process(target=door, args=(self.home, self.life, self.ids))
        self.process.start()

    def kill(self) -> None:
        if self.process:
            assert self.process.is_alive(), "a door failed by itself"
            self.process.kill()
            self.process.join()

    def attempts(self) -> dict[str, dict[str, Any]]:
        found: dict[str, dict[str, Any]] = collections.defaultdict(dict)
        for line in map(json.loads, (self.home / "log").read_text().splitlines()):
            found[line["tag"]] |= line
        return found


def set_up(
    folder: Path, url: str, leaving: list[str], cables: list[Cable]
) -> tuple[Engine, list[RunningDoor]]:
    (folder / "desk").mkdir(parents=True)
    (folder / "desk/authcore.toml").write_text(f'[store]\nurl = "{url}"\n')
    desk = Engine.create(folder / "desk")
    for name in (*STAYING, *leaving):
        desk.enroll(name, heartbeat(name))
    with desk._context.store.transaction("read") as tx:
        ids = {name: account_of(tx, name).id for name in (*STAYING, *leaving)}
    for name, cable in zip(DOORS, cables, strict=True):
        desk.keys.add_key_file(folder / name / "authcore.key", name)
        settings = f'[site]\ndoor = "{name}"\n[store]\nurl = "{cable.url}"\noffline_hours = 1\n'
        (folder / name / "authcore.toml").write_text(settings)
        (folder / name / "log").touch()
        with Engine.open(folder / name) as engine:
            engine.store.sync()
    return desk, [RunningDoor(folder / n, c, ids) for n, c in zip(DOORS, cables, strict=True)]


def await_decisions(doors: Sequence[RunningDoor], more: int) -> None:
    def count() -> int:
        return sum((door.home / "log").read_bytes().count(b"outcome") for door in doors)

    enough = count() + more
    while count() < enough:
        assert all(door.process and door.process.is_alive() for door in doors), (
            "a door failed by itself"
        )
        time.sleep(0.05)


def torment(
    server: postgres.Server,
    desk: Engine,
    doors: Sequence[RunningDoor],
    leaving: list[str],
    count: int,
    choose: random.Random,
) -> dict[str, int]:
    faults = collections.Counter[str]()
    for turn, fault in enumerate(choose.choices(list(FAULTS), list(FAULTS.values()), k=count)):
        faults[fault] += 1
        victim, other = choose.choice(doors), choose.choice(doors)
        other.cable.mend()
        if fault == "kill":
            victim.restart()
        elif fault == "server":
            server.stop()
            server.start()
        else:  # In the middle of whatever it is saying to the server.
            victim.cable.mend()
            victim.cable.plan(getattr(victim.cable, fault), after=choose.randrange(200))
        await_decisions(doors, 3)  # However slow the machine, each fault meets doors at work.
        time.sleep(choose.uniform(0, 0.1))
        if leaving and turn % 40 == 1:
            with contextlib.suppress(StoreError):  # A frozen door may be holding its lock.
                desk.roster.remove(leaving.pop())
    return faults


def judge(desk: Engine, doors: Sequence[RunningDoor]) -> dict[str, int]:
    attempts = {tag: each for door in doors for tag, each in door.attempts().items()}
    answered = {tag: each for tag, each in attempts.items() if "outcome" in each}
    entries = desk.audit.latest(AuditFilter(), None)
    decisions = [entry for entry in entries if entry["action"] == "verify"]
    audited = {entry["operator"]: entry["outcome"] for entry in decisions}
    assert desk.audit.verify().problems == ()
    assert len(audited) == len(decisions), "an entry was doubled"
    assert audited.keys() <= attempts.keys()
    assert not [a for tag, a in answered.items() if audited.get(tag) != a["outcome"]], "lost"
    after_removal = [audited.get(tag) for tag, each in attempts.items() if each["gone"]]
    assert "accept" not in after_removal
    with desk._context.store.transaction("read") as tx:
        for name in STAYING:  # One for each accept, and sometimes one more for its first look.
            accepts = sum((e["person"], e["outcome"]) == (name, "accept") for e in decisions)
            sketches = list(SKETCHES.get(tx, account_of(tx, name), "ecg").values())
            assert min(accepts, 500) <= len(sketches) == len(set(sketches)), name
    desk.store.check()
    return {
        "decisions": len(decisions),
        "accepts": list(audited.values()).count("accept"),
        "offline": sum(entry["offline"] for entry in decisions),
        "outages": sum((e["action"], e["outcome"]) == ("outage", "error") for e in entries),
        "tries after a removal": len(after_removal),
    }


def run(folder: Path, count: int, seed: int = 0) -> dict[str, int]:
    leaving = [f"leaver {number}" for number in range(2 + count // 40)]
    with contextlib.ExitStack() as stack:
        programs = postgres.find_programs() or sys.exit("This needs PostgreSQL's server.")
        server = stack.enter_context(postgres.Server(programs))
        url = server.new_database()
        cables = [stack.enter_context(Cable(url)) for _ in DOORS]
        desk, doors = set_up(folder, url, leaving, cables)
        stack.enter_context(desk)
        desk.roster.remove(leaving.pop())
        with contextlib.ExitStack() as running:
            for each in doors:
                each.restart()
                running.callback(each.kill)
            await_decisions(doors, 9)
            faults = torment(server, desk, doors, leaving, count, random.Random(seed))
        for each in doors:
            each.cable.mend()
            with Engine.open(each.home) as engine:
                engine.store.sync()
                assert engine.audit.verify().problems == ()
        return {**faults, **judge(desk, doors)}


if __name__ == "__main__":
    from harness.outages import run as imported  # So that the doors' processes can find theirs.

    print(json.dumps(imported(Path(sys.argv[1]), *map(int, sys.argv[2:]))))
