"""What a large site costs on SQLite: python benchmarks/store_scale.py [PEOPLE]

The two sides of each ratio take turns, and each figure is a median of wall-clock times. Every
decision is an accept at the first look: a search costs one more product for each further look.
"""

import itertools
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from running import table
from store_sites import heartbeat, make_site, scratch, write_csv

from authcore import Decision, Engine, load_profile
from authcore.recognition.recognizer import Recognizer

VISITORS = [f"visitor {number}" for number in range(10)]
ROUNDS = 100
AUTHCORE = Path(sysconfig.get_path("scripts")) / "authcore"
Rows = Iterator[list[object]]
_SITTINGS = itertools.count(1)


def timed(action: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    result = action(*arguments)
    spent = time.perf_counter() - start
    if isinstance(result, Decision) and not result.accepted:
        return np.nan  # It wrote less, so it is not like the others.
    return spent


def program(*command: object) -> None:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode > 1:  # A reject is a decision too.
        sys.exit(done.stderr or done.stdout)


def ratio(label: str, seconds: float, peer: str, peer_seconds: float) -> list[object]:
    times = f"{1000 * seconds:.1f} ms", f"{peer}: {1000 * peer_seconds:.1f} ms"
    return [label, *times, f"{seconds / peer_seconds:.2f}×"]


def decisions(small_home: Path, large_home: Path, total: int) -> Rows:
    profile = load_profile()
    vector = Recognizer(profile).sample(heartbeat(VISITORS[0])).embedding
    matrix = np.random.default_rng(0).random((total, len(vector)), dtype=np.float32)
    rounds = []
    with Engine.open(small_home) as small, Engine.open(large_home) as large:
        for name in itertools.islice(itertools.cycle(VISITORS), ROUNDS + 1):
            probe, another = (heartbeat(name, next(_SITTINGS), profile.looks_s[0]) for _ in "ab")
            rounds.append([
                timed(small.verify, name, probe),
                timed(large.verify, name, probe),
                timed(np.matmul, matrix, vector),
                timed(large.identify, another),
            ])  # fmt: skip
    few, many, product, search = np.nanmedian(rounds[1:], axis=0)
    yield ratio(f"`verify` with {total:,} enrolled", many, f"with {len(VISITORS)}", few)
    peer = f"a {total:,} × {len(vector)} matrix product"
    yield ratio("`identify` among them, warm, beyond one `verify`", search - many, peer, product)


def commands(home: Path) -> Rows:
    backup = home / "backup"
    new, probe, other = (
        write_csv(home / f"{sitting}.csv", heartbeat("newcomer", sitting)) for sitting in range(3)
    )
    for command in (
        ["enroll", "newcomer", new],
        ["verify", "newcomer", probe],
        ["identify", other],
        ["people", "list"],
        ["people", "remove", "newcomer"],
        ["key", "rotate"],
        ["store", "check"],
        ["backup", backup],
        ["restore", backup, "--yes"],
    ):
        words = " ".join(word for word in command if isinstance(word, str) and word != "newcomer")
        yield [f"`{words}`", f"{timed(program, AUTHCORE, '--home', home, *command):.1f} s"]
    for file in (home / "authcore.db", backup):
        yield [f"size of `{file.name}`", f"{file.stat().st_size / 1e6:.0f} MB"]


def main(total: int = 100_000) -> None:
    with scratch() as folder:
        small, large = folder / "small", folder / "large"
        make_site(small, VISITORS)
        make_site(large, VISITORS, total)
        for home in (small, large):
            with Engine.open(home) as engine:
                engine.policy.set(fmr=0.1, identify_misses_per_5_min=1000)  # So searches accept.
        table(["", "time", "beside", "ratio"], decisions(small, large, total))
        table([f"whole command, {total:,} people", ""], commands(large))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
