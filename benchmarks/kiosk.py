"""The installed kiosk on a pseudo-terminal, as Markdown. It needs Linux and the `dev` extra.

AUTHCORE_TEST_DATA=... python benchmarks/kiosk.py [touch] [screen] [soak]
"""

from __future__ import annotations

import re
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from running import data

import authcore
from authcore.recognition.profile import Step
from authcore.sensing.capture import Capture
from authcore.sensing.touch import TouchSource, touch_profile

sys.path.append(str(Path(__file__).parents[1]))
from harness.boards import Arduino, as_counts
from harness.simulated import enrollable, heartbeat
from harness.terminal import Terminal

ATTEMPTS, OTHERS = 2000, 100
# A visit is measured for 3 s, so each is watched briefly.
VISITS, WATCH_S, KEYS = 5, 1.5, 6
IDLE = "Present your badge"
RESULT = "Access granted|Not recognised|Too many|used before|No clear|let go|Try again in a moment"


def make_site(home: Path, names: list[str], **tables: Any) -> None:
    with authcore.Engine.create(home) as engine:
        for name in names:
            engine.enroll(name, heartbeat(name))
        engine.policy.set(factors=[], **tables.pop("policy", {}))
    (home / "authcore.toml").write_text(tomlkit.dumps(tables))


def resources(pid: int) -> str:
    """Resident memory, threads and open files, once the last output has finished."""
    time.sleep(0.5)
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    status = dict(line.split(":", 1) for line in lines)
    megabytes = int(status["VmRSS"].split()[0]) / 1024
    files = len(list(Path(f"/proc/{pid}/fd").iterdir()))
    return f"{megabytes:.1f} | {int(status['Threads'])} | {files}"


def soak(home: Path) -> Iterator[str]:
    """Seven in ten attempts are genuine. The rest claim another person, or an unknown ID."""
    others = enrollable("other", OTHERS)
    make_site(
        home,
        ["ada", *others],
        sensor={"use": "simulated", "name": "ada", "speed": 100},
        policy={"doors_open_for": "kiosk"},
        outputs=[{"use": "command", "argv": ["true"]}],
    )
    yield "| attempts | memory, MB | threads | open files |\n|---|---|---|---|"
    results: Counter[str] = Counter()
    with Terminal(home, "kiosk") as kiosk:
        kiosk.wait_for(IDLE)
        for number in range(1, ATTEMPTS + 1):
            other, unknown = others[number // 10 % OTHERS], f"nobody {number}"
            claimed = {1: other, 4: unknown, 7: unknown}.get(number % 10, "ada")
            kiosk.send(claimed.encode())
            kiosk.wait_for("_")
            kiosk.send(b"\r")
            results[kiosk.wait_for(RESULT)] += 1
            if number in (10, 100) or number % 500 == 0:
                yield f"| {number:,} | {resources(kiosk.process.pid)} |"
    yield f"\n{dict(results)}"


def watch(kiosk: Terminal) -> tuple[float, float]:
    """Frames a second, and the share of a core. Each frame moves the cursor to the trace once."""
    kiosk.send(b"")
    began, used = time.monotonic(), kiosk.cpu_s
    time.sleep(WATCH_S)
    moves = Counter(re.findall(rb"\x1b\[\d+;3H", bytes(kiosk.drawn)))
    seconds = time.monotonic() - began
    frames = max(moves.values(), default=0)
    return frames / seconds, (kiosk.cpu_s - used) / seconds


def key_latencies_ms(kiosk: Terminal) -> list[float]:
    """From writing a key to reading the screen that shows it."""
    pauses, found = np.random.default_rng(0).uniform(0.1, 0.3, KEYS), []
    for number, pause in enumerate(pauses):
        letter = "abcdefghij"[number % 10]
        time.sleep(pause)
        began = time.monotonic()
        kiosk.send(letter.encode())
        kiosk.wait_for(f"{letter}_")
        found.append(1000 * (time.monotonic() - began))
    return found


def screen(home: Path) -> Iterator[str]:
    """An unknown ID on a live serial sensor."""
    make_site(home, [])
    lines = as_counts(authcore.read(recordings()[0], modality="ecg"))
    yield (
        "| screen | frames a second | share of a core | when idle | key, median | key, slowest |\n"
        "|---|---|---|---|---|---|"
    )
    for term, size in (("xterm-256color", (80, 24)), ("linux", (80, 24)), ("linux", (240, 67))):
        with (
            Arduino(lines) as board,
            Terminal(
                home, "kiosk", "--sensor", f"serial:{board.port}", size=size, term=term
            ) as kiosk,
        ):
            kiosk.wait_for(IDLE)
            time.sleep(2)
            _, idle = watch(kiosk)
            watched, keys = [], []
            for number in range(2 * VISITS):
                kiosk.send(f"nobody {number} at {term} {size}\r".encode())
                kiosk.wait_for("Measuring")
                if number < VISITS:
                    watched.append(watch(kiosk))
                else:
                    keys += key_latencies_ms(kiosk)
            frames, busy = np.median(watched, axis=0)
        yield (
            f"| {term}, {size[0]}×{size[1]} | {frames:.1f} | {busy:.0%} | {idle:.0%} "
            f"| {np.median(keys):.0f} ms | {max(keys):.0f} ms |"
        )


def recordings() -> list[Path]:
    return sorted(data().glob("ecgid/*/*.hea"))


class Spliced:
    """A recording between two stretches of noise and hum, as a sensor. Flat ends are cut off."""

    BEFORE_S, AFTER_S = 4, 8

    def __init__(self, signal: authcore.Signal) -> None:
        moving = np.flatnonzero(np.diff(signal.samples[0]))
        self.body, self.rate_hz = signal.samples[0, moving[0] + 1 : moving[-1]], signal.rate_hz

    def stream(self) -> Iterator[authcore.Chunk]:
        times = np.arange(round((self.BEFORE_S + self.AFTER_S) * self.rate_hz)) / self.rate_hz
        noise = np.random.default_rng(0).normal(0, 0.005, len(times))
        idle = noise + 0.1 * np.sin(2 * np.pi * 50 * times)
        at = round(self.BEFORE_S * self.rate_hz)
        parts = idle[:at] + self.body[0], self.body, idle[at:] + self.body[-1]
        yield authcore.Chunk(np.concatenate(parts), self.rate_hz)


def touch(_: Path) -> Iterator[str]:
    """How late the touch and the release are noticed. A negative delay is a false alarm."""
    profile, delays = touch_profile("ecg"), []
    for path in recordings():
        sensor = Spliced(authcore.read(path, modality="ecg"))
        with Capture(Step("spliced", "sensor", sensor)) as capture:
            presence = TouchSource(capture, profile, threading.Event())
            if not presence.wait_for_touch(15):
                continue
            touched = presence.watched_s - sensor.BEFORE_S
            presence.until(60)
            released = presence.watched_s - sensor.BEFORE_S - len(sensor.body) / sensor.rate_hz
            delays.append((touched, released if presence.released else np.inf))
    yield f"{len(delays)} of {len(recordings())} touches were noticed.\n"
    yield "| noticed after | soonest | median | latest |\n|---|---|---|---|"
    for name, each in zip(("touch", "release"), np.transpose(delays), strict=True):
        yield f"| {name} | {each.min():.1f} s | {np.median(each):.1f} s | {each.max():.1f} s |"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (touch, screen, soak)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            for line in parts[name](Path(folder)):
                print(line, flush=True)
        print()
