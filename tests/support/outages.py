"""Three doors on one PostgreSQL, through random cuts, freezes and kills.

`python -m support.outages FOLDER FAULTS` prints what happened, as JSON. It fails if the audit lacks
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
from pathlib import Path

from authcore import Engine, StoreError
from authcore.access.context import Actor, SiteContext, account_of
from authcore.admin.audit_log import AuditFilter
from authcore.site.settings import Site
from authcore.store import people
from authcore.store.records import SKETCHES
from support import postgres
from support.proxy import Cable
from support.simulated import heartbeat

DOORS = ("north", "south", "lab")
STAYING = ("ada", "bo", "cy", "di", "ed", "flo")
FAULTS = {"cut": 8, "freeze": 6, "kill": 5, "server": 1}
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(
    [
        "support.outages",
        "authcore.store.offline.door_store",
        "authcore.store.postgresql",
        "authcore_ecg.matchers",
        "authcore_ecg.normalization",
        "authcore_filters.denoise",
        "numpy.ma",
    ]
)


def has_in_copy(home, id):
    with contextlib.closing(sqlite3.connect(home / "offline.db")) as copy:
        return copy.execute("SELECT count(*) FROM person_keys WHERE person = ?", [id]).fetchone()[0]


def door(home, life, ids):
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
    ids: dict
    life: int = 0
    process: object = None

    def restart(self):
        self.kill()
        self.life += 1
        self.process = _PROCESSES.Process(target=door, args=(self.home, self.life, self.ids))
        self.process.start()

    def kill(self):
        if self.process:
            assert self.process.is_alive(), "a door failed by itself"
            self.process.kill()
            self.process.join()

    def attempts(self):
        found = collections.defaultdict(dict)
        for line in map(json.loads, (self.home / "log").read_text().splitlines()):
            found[line["tag"]] |= line
        return found


def set_up(folder, url, leaving, cables):
    (folder / "desk").mkdir(parents=True)
    (folder / "desk/authcore.toml").write_text(f'[store]\nurl = "{url}"\n')
    desk = Engine.create(folder / "desk")
    for name in (*STAYING, *leaving):
        desk.enroll(name, heartbeat(name))
    with desk._context.store.transaction("read") as tx:
        ids = {name: people.id_of(tx, name) for name in (*STAYING, *leaving)}
    for name, cable in zip(DOORS, cables, strict=True):
        desk.keys.add_key_file(folder / name / "authcore.key", name)
        settings = f'[site]\ndoor = "{name}"\n[store]\nurl = "{cable.url}"\noffline_hours = 1\n'
        (folder / name / "authcore.toml").write_text(settings)
        (folder / name / "log").touch()
        with Engine.open(folder / name) as engine:
            engine.store.sync()
    return desk, [RunningDoor(folder / n, c, ids) for n, c in zip(DOORS, cables, strict=True)]


def await_decisions(doors, more):
    def count():
        return sum((door.home / "log").read_bytes().count(b"outcome") for door in doors)

    enough = count() + more
    while count() < enough:
        assert all(door.process.is_alive() for door in doors), "a door failed by itself"
        time.sleep(0.05)


def torment(server, desk, doors, leaving, count, choose):
    faults = collections.Counter()
    for turn, fault in enumerate(choose.choices(list(FAULTS), FAULTS.values(), k=count)):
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


def judge(desk, doors):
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


def run(folder, count, seed=0):
    leaving = [f"leaver {number}" for number in range(2 + count // 40)]
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(postgres.Server(postgres.find_programs()))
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
    from support.outages import run as imported  # So that the doors' processes can find theirs.

    print(json.dumps(imported(Path(sys.argv[1]), *map(int, sys.argv[2:]))))
