"""What the replay guard catches, and what it takes for one: python benchmarks/ecg_replay.py"""

import time
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from ecg_trials import EcgId, cinc, mitdb_parts, resampled
from running import table

import authcore
from authcore import Signal
from authcore.recognition.recognizer import Recognizer
from authcore_sensors.simulated import SimulatedSession

Rows = Iterator[list[str | float]]
HISTORY = 500
RECOGNIZER = Recognizer(authcore.load_profile("ecg"))
RANDOM = np.random.default_rng(0)


def sketch(signal: Signal) -> bytes:
    """The sketch, or nothing for a signal that the gate refuses and so never gets in."""
    try:
        RECOGNIZER.sample(signal)
    except authcore.Retry:
        return b""
    return RECOGNIZER.fingerprint(signal)


def sketches(signals: Iterable[Signal]) -> list[bytes]:
    return list(filter(None, map(sketch, signals)))


def disguised(signal: Signal, seconds: float) -> Signal:
    """A random part, at another rate, gain, offset and perhaps polarity."""
    start = RANDOM.uniform(0, min(signal.seconds, 20) - seconds)
    part = resampled(signal.crop(start, start + seconds), int(RANDOM.choice([125, 250, 360, 1000])))
    return Signal(part.samples * RANDOM.choice([-300, 0.5, 7]) + 2, part.rate_hz)


def noisy(signal: Signal) -> Signal:
    spread = np.ptp(RECOGNIZER.sample(signal).signal.samples)
    part = signal.crop(0, 8)
    return Signal(part.samples + RANDOM.normal(0, 0.02 * spread, part.samples.shape), part.rate_hz)


def at_another_speed(signal: Signal) -> Signal:
    return Signal(signal.crop(0, 8).samples, signal.rate_hz * RANDOM.uniform(0.95, 1.05))


def caught(others: list[bytes]) -> Rows:
    signals = EcgId().signals + [s for label, s in cinc(every=36) if label != "noisy"]
    # How much of the original was heard, and what is made of it.
    replays: dict[str, tuple[float, Callable[[Signal], Signal]]] = {
        "8 s, disguised": (20, lambda s: disguised(s, 8)),
        "5 s, disguised": (20, lambda s: disguised(s, 5)),
        "3.5 s, disguised": (20, lambda s: disguised(s, 3.5)),
        "8 s, with white noise of 2% of its range": (20, noisy),
        "8 s, up to 5% faster or slower": (20, at_another_speed),
        "the same, when only 4 s were heard": (4, at_another_speed),
        "the same, when only 3 s were heard": (3, at_another_speed),
        "3 s, again as it was": (3, lambda s: Signal(2 * s.crop(0, 3).samples, s.rate_hz)),
    }
    heard: dict[float, list[tuple[Signal, bytes]]] = {
        seconds: [(s, first) for s in signals if (first := sketch(s.crop(0, seconds)))]
        for seconds in (3, 4, 20)
    }
    for name, (seconds, replay) in replays.items():
        pairs = [(again, first) for s, first in heard[seconds] if (again := sketch(replay(s)))]
        yield [
            name,
            len(pairs),
            *(
                float(np.mean([RECOGNIZER.is_replay(a, [b, *others[:more]]) for a, b in pairs]))
                for more in (0, HISTORY - 1)
            ),
        ]


def paced() -> Signal:
    """A synthetic heart whose every interval is the same, and whose waves vary a little in size."""
    times = np.arange(5000) / 250 + RANDOM.random()
    beat, phase = np.divmod(times, 60 / 70)
    centres, widths, heights = np.array([(0.19, 0.35, 0.38, 0.6), (0.02, 0.011, 0.01, 0.045),
                                         (0.12, 1.0, -0.25, 0.3)])  # fmt: skip
    sizes = heights * RANDOM.normal(1, 0.03, (30, 4))[beat.astype(int)]
    waves = sizes * np.exp(-0.5 * ((phase[:, None] - centres) / widths) ** 2)
    return Signal(waves.sum(axis=1) + RANDOM.normal(0, 0.005, len(times)), 250)


def collisions(name: str, people: list[list[bytes]]) -> list[str | float]:
    """Each attempt against all the person's others, filled up to 500 with other people's."""
    outcomes, start = [], time.process_time()
    for own in people:
        strangers = [one for other in people if other is not own for one in other]
        for index, attempt in enumerate(own):
            history = (own[:index] + own[index + 1 :] + strangers)[:HISTORY]
            outcomes.append(RECOGNIZER.is_replay(attempt, history))
    each_ms = (time.process_time() - start) / len(outcomes) * 1000
    return [name, len(outcomes), f"{np.mean(outcomes):.2%}", f"{each_ms:.1f} ms"]


def main() -> None:
    mitdb = [sketches(parts) for parts in mitdb_parts(20, 20)]
    header = ["replay", "trials", "caught, history of 1", f"history of {HISTORY}"]
    table(header, caught([one for record in mitdb for one in record]))
    sittings = (SimulatedSession("ada", seed) for seed in range(HISTORY + 1))
    simulated = (Signal(sitting.at_rest(np.arange(5000) / 250)[0], 250) for sitting in sittings)
    honest = {
        "MIT-BIH, 20 s parts": mitdb,
        "MIT-BIH, 3.5 s parts": [sketches(parts) for parts in mitdb_parts(3.5, 3.5)],
        "CinC 2017": [sketches(signal for _, signal in cinc(every=10))],
        "one simulated person": [sketches(simulated)],
        "one simulated paced heart": [sketches(paced() for _ in range(HISTORY + 1))],
    }
    header = ["honest attempts", "trials", f"collide with a history of {HISTORY}", "CPU time each"]
    table(header, (collisions(name, people) for name, people in honest.items()))


if __name__ == "__main__":
    main()
