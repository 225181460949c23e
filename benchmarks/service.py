"""What HTTP adds to a decision, and the service under load: python benchmarks/service.py

`authcore serve` runs as its own process on loopback, with SQLite and the replay guard. Every probe
is a fresh 10 s recording of a simulated person, as a CSV file.
"""

import collections
import contextlib
import http.client
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from running import table

from authcore import Engine
from authcore.policy.audit_filter import AuditFilter

sys.path.append(str(Path(__file__).parents[1]))
from harness.simulated import heartbeat, write_csv

PEOPLE = [f"person {number}" for number in range(50)]
PAIRS = 200
EACH = 20
BOUNDARY = "d41d8cd98f00b204e9800998ecf8427e"


class Client:
    """One kept-alive connection. The times include building the request and parsing the answer."""

    def __init__(self, port: int, token: str) -> None:
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        self._headers = {
            "Authorization": f"Bearer {token}",
            "Content-Type": f"multipart/form-data; boundary={BOUNDARY}",
        }

    def verify(self, person: str, file: Path) -> str:
        part = f"--{BOUNDARY}\r\nContent-Disposition: form-data; name="
        start = f'{part}"person"\r\n\r\n{person}\r\n{part}"recording"; filename="a.csv"\r\n\r\n'
        body = start.encode() + file.read_bytes() + f"\r\n--{BOUNDARY}--\r\n".encode()
        self._connection.request("POST", "/v1/verify", body, self._headers)
        answer = json.load(self._connection.getresponse())
        return str(answer.get("outcome") or answer["error"])


@contextlib.contextmanager
def serving(home: Path) -> Iterator[int]:
    """The port. The limit on each token's rate is lifted, since one token makes all the load."""
    command = [sys.executable, "-m", "authcore", "--home", str(home), "serve"]
    options = ["--listen", "127.0.0.1:0", "--requests-per-s", "100000"]
    with subprocess.Popen([*command, *options], stderr=subprocess.PIPE, text=True) as server:
        try:
            assert server.stderr
            yield int(server.stderr.readline().rpartition(":")[2])
        finally:
            server.terminate()


def probe(folder: Path, person: str, seed: int) -> Path:
    return write_csv(folder / f"{person}-{seed}.csv", heartbeat(person, seed, 10))


def overhead(engine: Engine, client: Client, folder: Path) -> None:
    """The two ways take turns, so that the machine's moods fall on both."""
    times: dict[str, list[float]] = {"in process": [], "over HTTP": []}
    for number in range(2 * PAIRS):
        person, way = PEOPLE[number // 2 % len(PEOPLE)], list(times)[number % 2]
        file = probe(folder, person, 1000 + number)
        began = time.perf_counter()
        if way == "in process":
            outcome = str(engine.verify(person, engine.read(file)).outcome)
        else:
            outcome = client.verify(person, file)
        times[way] += [1000 * (time.perf_counter() - began)] * (outcome == "accept")
    medians = {way: float(np.median(each)) for way, each in times.items()}
    rows = [(way, len(times[way]), f"{median:.1f}") for way, median in medians.items()]
    added = f"{medians['over HTTP'] - medians['in process']:.1f}"
    table(("read and verify", "accepts", "median, ms"), [*rows, ("HTTP adds", "", added)])


def load(engine: Engine, port: int, folder: Path) -> None:
    """Each client sends its next request as soon as it has an answer."""
    token = engine.tokens.add("load", "verifier")["token"]
    files = {name: [probe(folder, name, 1 + seed) for seed in range(EACH)] for name in PEOPLE}

    def visits(person: str) -> list[tuple[str, float]]:
        client, found = Client(port, token), []
        for file in files[person]:
            began = time.perf_counter()
            found.append((client.verify(person, file), 1000 * (time.perf_counter() - began)))
        return found

    began = time.perf_counter()
    with ThreadPoolExecutor(len(PEOPLE)) as pool:
        outcomes, times = zip(*(v for each in pool.map(visits, PEOPLE) for v in each), strict=True)
    seconds = time.perf_counter() - began
    audited = [
        e["outcome"] for e in engine.audit.latest(AuditFilter(), None) if e["operator"] == "load"
    ]
    if (
        collections.Counter(audited) != collections.Counter(outcomes)
        or engine.audit.verify().problems
    ):
        sys.exit(f"The audit differs from the answers: {collections.Counter(outcomes)}")
    figures = (len(times) / seconds, *np.percentile(times, [50, 99]))
    table(
        ("clients", "decisions", "accepts", "in the audit", "a second", "median, ms", "99th, ms"),
        [(len(PEOPLE), len(times), audited.count("accept"), len(audited), *map(round, figures))],
    )


def main() -> None:
    with (
        tempfile.TemporaryDirectory(prefix="authcore-bench-") as folder,
        Engine.create(home := Path(folder, "home")) as engine,
    ):
        for person in PEOPLE:
            engine.enroll(person, heartbeat(person))
        with serving(home) as port:
            client = Client(port, engine.tokens.add("one", "verifier")["token"])
            overhead(engine, client, Path(folder))
            load(engine, port, Path(folder))


if __name__ == "__main__":
    main()
