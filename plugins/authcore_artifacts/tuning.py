"""TTD's feedback step: its ROC against labelled events, and the best wide window."""

import dataclasses
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

import authcore
from authcore import InputError, Signal, read_rows
from authcore_artifacts.arrays import BoolArray, mask_of
from authcore_artifacts.ttd import Ttd

_WIDE_S = (0.0, 0.06, 0.125, 0.25, 0.5, 1.0, 2.0)
_MAX_M1 = 10_000
_R1_CHOICES = 11
_TIMES = ("onset_s", "duration_s")
_SECONDS = re.compile(r"\+?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?( ?s)?", re.IGNORECASE)

Events = dict[int, tuple[float, float]]
"""The start and end of each true activity, by the line of the table that names it."""


@dataclass(frozen=True)
class RocPoint:
    """The shares of labelled and of unlabelled time in which one setting finds activity."""

    m1: int
    r1: int
    detection: float
    false_alarm: float

    def __str__(self) -> str:
        return f"{self.m1:4} {self.r1:5} {self.detection:9.1%} {self.false_alarm:13.1%}"

    def youden_index(self) -> float:
        return self.detection - self.false_alarm


def read_events(table: Path) -> dict[Path, Events]:
    """The events of each recording, from a CSV of path, onset_s and duration_s."""
    rows = read_rows(table, ("path", *_TIMES))
    if not rows:
        raise InputError(f"{table} lists no events; add a row for each.")
    # Beside decimal points, a comma might separate thousands.
    has_points = any("." in row[column] for _, row in rows for column in _TIMES)
    events: dict[Path, Events] = {}
    for line, row in rows:
        if not row["path"]:
            raise InputError(f"{table}, line {line} has no path; name the recording on every row.")
        for column in _TIMES:
            if not _SECONDS.fullmatch(row[column]) or (has_points and "," in row[column]):
                raise InputError(f"{table}, line {line}: {column} must be seconds, such as 4.5.")
        onset, duration = (float(row[column].rstrip("sS").replace(",", ".")) for column in _TIMES)
        path = table.parent / row["path"].replace("\\", "/")
        events.setdefault(path, {})[line] = onset, onset + duration
    return events


def ttd_index(profile: Any) -> int:
    for index, step in enumerate(profile.steps):
        if isinstance(step.plugin, Ttd):
            return index
    raise InputError(f'{profile.name} has no step with use = "ttd"; add one, or use --profile emg.')


def before_ttd(profile: Any, rate_hz: float | None, channel: str | None, path: Path) -> Signal:
    """A recording as the steps before `ttd` leave it."""
    wanted = channel or profile.channels or None
    signal = authcore.read(path, rate=rate_hz, channel=wanted, modality=profile.modality)
    signal = signal.replace(channels=profile.channels or signal.channels)
    steps = profile.steps[: ttd_index(profile)]
    seen = authcore.inspect(signal, dataclasses.replace(profile, steps=steps, matcher=None))
    if seen.retry:
        raise InputError(f"{path} is unusable ({seen.retry}); leave it out.")
    return seen.result.main


def with_zeta_of(rest: Signal, ttd: Ttd) -> Ttd:
    """`ttd`, with ζ at the maximum of a recording at rest."""
    fixed = dataclasses.replace(ttd, zeta="maximum", zeta_sigmas=None, false_alarm=None)
    _, zeta, _ = dataclasses.replace(fixed, rest_s=rest.seconds).threshold(rest)
    if not zeta:
        raise InputError("The recording at rest is flat; record it with the electrodes on.")
    return dataclasses.replace(fixed, zeta=float(f"{zeta:.4g}"))


def roc(ttd: Ttd, labels: Path, read: Callable[[Path], Signal], margin_s: float) -> list[RocPoint]:
    """One point for each m1 and r1 tried, over the time of all recordings together."""
    settings: list[tuple[int, int]] = []
    found, totals = [], np.zeros(2)
    for path, events in read_events(labels).items():
        signal = read(path)
        for line, (start, _) in events.items():
            if start >= signal.seconds:
                raise InputError(f"{labels}, line {line} starts after the last second of {path}.")
        settings = settings or _settings(signal.rate_hz / ttd.m)
        classes = _classes(signal, events, margin_s) / signal.rate_hz
        over, _, _ = ttd.threshold(signal)
        tried = (dataclasses.replace(ttd, m1=m1, r1=r1) for m1, r1 in settings)
        found.append([classes @ mask_of(each.find(signal, over)[0], len(over)) for each in tried])
        totals += classes.sum(axis=1)
    if not totals.all():
        raise InputError(
            f"{labels} leaves no time {'outside' if totals[0] else 'inside'} its events; "
            "label both activity and rest, or pass a smaller --margin."
        )
    shares = (np.sum(found, axis=0) / totals).round(6).tolist()
    return [RocPoint(*setting, *pair) for setting, pair in zip(settings, shares, strict=True)]


def _settings(windows_hz: float) -> list[tuple[int, int]]:
    sizes = {min(int(seconds * windows_hz / 2) * 2 + 1, _MAX_M1) for seconds in _WIDE_S}
    return sorted({(m1, round(r1)) for m1 in sizes for r1 in np.linspace(1, m1, _R1_CHOICES)})


def _classes(signal: Signal, events: Events, margin_s: float) -> BoolArray:
    """Two rows: the samples that count as activity, and those that count as rest."""
    time = np.arange(signal.samples.shape[1]) / signal.rate_hz
    truth, counted = np.zeros(len(time), dtype=bool), signal.usable
    for edges in events.values():
        truth[slice(*np.searchsorted(time, edges))] = True
        for edge in edges:
            counted[slice(*np.searchsorted(time, [edge - margin_s, edge + margin_s]))] = False
    return np.array([truth & counted, ~truth & counted])


def target_of(profile: Any, out: Path | None) -> Path | None:
    """Where the result goes: never among the built-in profiles, or over another file."""
    target: Path = out or profile.path
    if target.resolve().parent == authcore.load_profile("emg").path.resolve().parent:
        if out:
            raise InputError(f"{out} is among the built-in profiles; write it elsewhere.")
        return None
    if target.exists() and not target.samefile(profile.path):
        raise InputError(f"{target} already exists; pass --out a new file.")
    return target


def write_profile(profile: Any, ttd: Ttd, best: RocPoint, target: Path) -> None:
    """Save the profile with this setting, keeping its comments and logging the result."""
    document: Any = tomlkit.parse(authcore.read_text(profile.path))
    step = document["steps"][ttd_index(profile)]
    if ttd != profile.steps[ttd_index(profile)].plugin:
        step["zeta"] = ttd.zeta
        step.pop("zeta_sigmas", None)
        step.pop("false_alarm", None)
    step.pop("r1", None)
    step["m1"], r1 = best.m1, tomlkit.item(best.r1)
    if not isinstance(step, tomlkit.items.InlineTable):
        r1.comment(f"tuned: {best.detection:.1%} detected, {best.false_alarm:.1%} false alarms")
    step["r1"] = r1
    try:
        target.write_text(tomlkit.dumps(document), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{target} cannot be written ({error.strerror}); change --out.") from None
