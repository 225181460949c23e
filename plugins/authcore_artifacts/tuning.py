"""TTD's feedback step: its ROC against labelled events, and the best wide window."""

from __future__ import annotations

import dataclasses
import re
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


@dataclass(frozen=True)
class LabelledEvent:
    """A stretch of true activity, in seconds, and the `line` of the table that names it."""

    start: float
    end: float
    line: int


def read_events(table: Path) -> dict[Path, list[LabelledEvent]]:
    """The events of each recording, from a CSV of path, onset_s and duration_s."""
    rows = read_rows(table, ("path", *_TIMES))
    if not rows:
        raise InputError(f"{table} lists no events; add a row for each.")
    # Beside decimal points, a comma might separate thousands.
    has_points = any("." in row[column] for _, row in rows for column in _TIMES)
    events: dict[Path, list[LabelledEvent]] = {}
    for line, row in rows:
        if not row["path"]:
            raise InputError(f"{table}, line {line} has no path; name the recording on every row.")
        for column in _TIMES:
            if not _SECONDS.fullmatch(row[column]) or (has_points and "," in row[column]):
                raise InputError(
                    f"{table}, line {line}: {column} is {row[column]!r}; "
                    "write a number of seconds, such as 4.5."
                )
        onset, duration = (float(row[column].rstrip("sS").replace(",", ".")) for column in _TIMES)
        path = table.parent / row["path"].replace("\\", "/")
        events.setdefault(path, []).append(LabelledEvent(onset, onset + duration, line))
    return events


@dataclass(frozen=True)
class TuningPoint:
    """The shares of labelled and of unlabelled time in which one setting finds activity."""

    m1: int
    r1: int
    detection: float
    false_alarm: float

    @property
    def merit(self) -> float:
        """Youden's index."""
        return self.detection - self.false_alarm


@dataclass(frozen=True)
class Tuning:
    """The `ttd` step at `index` of a profile, and how recordings are read for it."""

    profile: Any
    index: int
    ttd: Ttd
    rate_hz: float | None
    channel: str | None

    @classmethod
    def of(cls, name: str, rate_hz: float | None, channel: str | None) -> Tuning:
        profile = authcore.load_profile(name)
        for index, step in enumerate(profile.steps):
            if isinstance(step.plugin, Ttd):
                return cls(profile, index, step.plugin, rate_hz, channel)
        raise InputError(f'{name} has no step with use = "ttd"; add one, or pass --profile emg.')

    def target(self, out: Path | None) -> Path | None:
        """Where the result goes: never among the built-in profiles, or over another file."""
        target = out or self.profile.path
        if target.resolve().parent == authcore.load_profile("emg").path.resolve().parent:
            if out:
                raise InputError(f"{out} is among the built-in profiles; write it elsewhere.")
            return None
        if target.exists() and not target.samefile(self.profile.path):
            raise InputError(f"{target} already exists; pass --out a new file.")
        return target

    def with_rest(self, path: Path) -> Tuning:
        """The same, with ζ at the maximum of a recording at rest."""
        signal = self._prepared(path)
        fixed = dataclasses.replace(self.ttd, zeta="maximum", zeta_sigmas=None, false_alarm=None)
        zeta = dataclasses.replace(fixed, rest_s=signal.seconds).threshold(signal).zeta
        if not zeta:
            raise InputError(f"{path} is flat; record the rest with the electrodes on.")
        return dataclasses.replace(self, ttd=dataclasses.replace(fixed, zeta=float(f"{zeta:.4g}")))

    def roc(self, labels: Path, margin_s: float) -> list[TuningPoint]:
        """One point for each m1 and r1 tried, over the time of all recordings together."""
        settings: list[Ttd] = []
        found: list[Any] = []
        totals = np.zeros(2)
        for path, events in read_events(labels).items():
            signal = self._prepared(path)
            late = next((event for event in events if event.start >= signal.seconds), None)
            if late:
                raise InputError(
                    f"{labels}, line {late.line} starts after the {signal.seconds:g} s of {path}; "
                    "give onsets in seconds from the start of the recording."
                )
            settings = settings or self._settings(signal.rate_hz)
            classes = _classes(signal, events, margin_s)
            over = self.ttd.threshold(signal).over
            masks = (mask_of(ttd.find(signal, over)[0], len(over)) for ttd in settings)
            found.append([(classes & mask).sum(axis=1) / signal.rate_hz for mask in masks])
            totals += classes.sum(axis=1) / signal.rate_hz
        if not totals.all():
            raise InputError(
                f"{labels} leaves no time {'outside' if totals[0] else 'inside'} its events; "
                "label both activity and rest, or pass a smaller --margin."
            )
        shares = (np.sum(found, axis=0) / totals).round(6).tolist()
        return [
            TuningPoint(ttd.m1 or 1, ttd.r1 or 1, *pair)
            for ttd, pair in zip(settings, shares, strict=True)
        ]

    def write(self, target: Path, best: TuningPoint) -> None:
        """Save the profile with this setting, keeping its comments and logging the result."""
        document: Any = tomlkit.parse(authcore.read_text(self.profile.path))
        step = document["steps"][self.index]
        if self.ttd != self.profile.steps[self.index].plugin:
            step["zeta"] = self.ttd.zeta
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
            raise InputError(
                f"{target} cannot be written ({error.strerror}); pass --out another file."
            ) from None

    def _prepared(self, path: Path) -> Signal:
        """A recording as the steps before `ttd` leave it."""
        channel = self.channel or self.profile.channels or None
        signal = authcore.read(
            path, rate=self.rate_hz, channel=channel, modality=self.profile.modality
        )
        signal = signal.replace(channels=self.profile.channels or signal.channels)
        steps = self.profile.steps[: self.index]
        seen = authcore.inspect(
            signal, dataclasses.replace(self.profile, steps=steps, matcher=None)
        )
        if seen.retry:
            raise InputError(f"{path} is unusable ({seen.retry}); leave it out.")
        return seen.result.main

    def _settings(self, rate_hz: float) -> list[Ttd]:
        sizes = {min(int(s * rate_hz / self.ttd.m / 2) * 2 + 1, _MAX_M1) for s in _WIDE_S}
        return [
            dataclasses.replace(self.ttd, m1=m1, r1=r1)
            for m1 in sorted(sizes)
            for r1 in sorted({round(r1) for r1 in np.linspace(1, m1, _R1_CHOICES).tolist()})
        ]


def _classes(signal: Signal, events: list[LabelledEvent], margin_s: float) -> BoolArray:
    """Two rows: the samples that count as activity, and those that count as rest."""
    time = np.arange(signal.samples.shape[1]) / signal.rate_hz
    truth, counted = np.zeros(len(time), dtype=bool), signal.usable
    for event in events:
        truth[slice(*np.searchsorted(time, [event.start, event.end]))] = True
        for edge in (event.start, event.end):
            counted[slice(*np.searchsorted(time, [edge - margin_s, edge + margin_s]))] = False
    return np.array([truth & counted, ~truth & counted])
