"""Processes that all try a wrong heartbeat on one person at the same moment."""

import json
import multiprocessing
import sys
from typing import Any

from authcore import Engine
from harness.simulated import heartbeat


def attempt(home: str, claimed: str, barrier: Any, results: Any) -> None:
    with Engine.open(home) as engine:
        barrier.wait()
        decision = engine.verify(claimed, heartbeat("stranger", 0, 4))
    results.put((decision.outcome, decision.score is not None))


def race(home: str, claimed: str, processes: int) -> list[tuple[str, bool]]:
    """Each process's outcome, and whether it got a comparison."""
    with Engine.open(home):
        heartbeat("stranger", 0, 4)
    context = multiprocessing.get_context("fork")
    barrier, results = context.Barrier(processes), context.Queue()
    for _ in range(processes):
        context.Process(target=attempt, args=(home, claimed, barrier, results), daemon=True).start()
    return [results.get(timeout=120) for _ in range(processes)]


if __name__ == "__main__":
    print(json.dumps(race(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
