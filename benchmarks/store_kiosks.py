"""Many kiosks on one PostgreSQL: python benchmarks/store_kiosks.py [PEOPLE]

Each kiosk is a process with its own door, key file and audit chain, which decides without a pause
on recordings made beforehand. One attempt in ten is an impostor's. The replay guard is on.
"""

import collections
import contextlib
import itertools
import multiprocessing
import os
import random
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from running import table
from store_sites import enrollable, heartbeat, make_site, scratch, server

from authcore import Engine
from authcore.access import references
from authcore.access.context import SiteContext
from authcore.admin.audit import AuditLog
from authcore.admin.store import KeyAdmin
from authcore.policy.audit_filter import AuditFilter
from authcore.policy.settings import Site
from authcore.recognition.profile import load_profile

VISITORS = enrollable("visitor", 200)
DECISIONS = 200
FORK = multiprocessing.get_context("fork")
_DOORS = itertools.count(1)

Timed = tuple[str, str, float, float, float]
"""Who was claimed, the outcome, when it began and ended, and its seconds in the store."""


def time_transactions(context: SiteContext) -> list[float]:
    """From now on, the list gets the length of each transaction, with all that happens in it."""
    spent, transaction = [], context.store.transaction

    @contextlib.contextmanager
    def timed(mode: Any) -> Iterator[Any]:
        start = time.monotonic()
        with transaction(mode) as tx:
            yield tx
        spent.append(time.monotonic() - start)

    context.store.transaction = timed  # type: ignore[method-assign]
    return spent


def kiosk(home: Path, door: int, names: list[str], count: int, start: Any, results: Any) -> None:
    choose, visits = random.Random(door), []
    for visit in range(count):
        claimed = choose.choice(names)
        person = "impostor" if visit % 10 == 9 else claimed
        visits.append((claimed, heartbeat(person, door * 10_000 + visit, 10)))
    decided: list[Timed] = []
    with SiteContext.open(Site.load(home)) as context:
        engine, spent = Engine(context, load_profile()), time_transactions(context)
        start.wait()
        for claimed, probe in visits:
            began = time.monotonic()
            outcome = engine.verify(claimed, probe).outcome
            decided.append((claimed, outcome, began, time.monotonic(), sum(spent)))
            spent.clear()
    results.put((f"door {door}", decided))


def run(session: Path, kiosks: int, names: list[str], count: int) -> dict[str, list[Timed]]:
    """Each door's decisions."""
    start, results, processes = FORK.Barrier(kiosks), FORK.Queue(), []
    with SiteContext.open(Site.load(session)) as context:
        for door in itertools.islice(_DOORS, kiosks):
            home = session.with_name(f"door {door}")
            KeyAdmin(context).add_key_file(home / "authcore.key", home.name)
            settings = f'[site]\ndoor = "{home.name}"\n[store]\nurl = "{context.site.database}"\n'
            (home / "authcore.toml").write_text(settings)
            arguments = (home, door, names, count, start, results)
            processes.append(FORK.Process(target=kiosk, args=arguments, daemon=True))
    for process in processes:
        process.start()
    return dict(results.get(timeout=1800) for _ in processes)


def audited(session: Path, doors: dict[str, list[Timed]]) -> int:
    """How many decisions the audit holds. It must be intact, with each door's in their order."""
    with SiteContext.open(Site.load(session)) as context:
        log, found = AuditLog(context), collections.defaultdict(list)
        if problems := log.verify().problems:
            sys.exit(f"The audit is broken: {problems}")
        for entry in log.latest(AuditFilter(), None):
            found[entry["door"]].append((entry["person"], entry["outcome"]))
    if any(found[door] != [timed[:2] for timed in decided] for door, decided in doors.items()):
        sys.exit("The audit differs from what the kiosks decided.")
    return sum(len(found[door]) for door in doors)


def row(label: str, session: Path, doors: dict[str, list[Timed]]) -> list[object]:
    _, outcomes, *times = zip(*itertools.chain(*doors.values()), strict=True)
    began, ended, in_store = map(np.array, times)
    milliseconds = [*np.percentile(ended - began, [50, 99]), np.median(in_store)]
    return [
        label,
        len(outcomes),
        outcomes.count("accept"),
        audited(session, doors),
        f"{len(outcomes) / (ended.max() - began.min()):.0f}",
        *(f"{1000 * seconds:.1f} ms" for seconds in milliseconds),
    ]


def rows(session: Path) -> Iterator[list[object]]:
    yield row("1", session, run(session, 1, VISITORS, DECISIONS))
    yield row("16", session, run(session, 16, VISITORS, DECISIONS))
    run(session, 1, VISITORS[:1], references.REPLAY_HISTORY * 12 // 10)
    yield row("1, with a full replay history", session, run(session, 1, VISITORS[:1], DECISIONS))


def main(total: int = 100_000) -> None:
    with scratch() as folder, server() as postgresql:
        make_site(folder / "desk", VISITORS, total, postgresql.new_database())
        os.sync()  # Or the first commits would wait for the site that was just written.
        header = ["kiosks", "decisions", "accepts", "audited", "a second", "median"]
        table([*header, "99th percentile", "in the store, median"], rows(folder / "desk"))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
