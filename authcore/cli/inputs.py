"""Where `enroll`, `verify` and `identify` get their signal."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from authcore.cli.context import open_engine, shown_capture
from authcore.engine import Engine, OpenSource
from authcore.errors import InputError
from authcore.recognition.looks import Source
from authcore.signal import Signal


def refuse_file_as_name(person: str, command: str) -> None:
    """With the name forgotten, a recording's path would be enrolled, or tried, as a person."""
    if Path(person).suffix and os.path.isfile(person):  # noqa: PTH113
        raise InputError(
            f"{person} is a file; name the person first, as in `authcore {command} NAME FILE`."
        )


@dataclass(frozen=True)
class Inputs:
    """An open engine, and what the command line said about the signal."""

    engine: Engine
    rate: float | None
    channel: str | None
    sensor: str | None

    @classmethod
    def open(
        cls, profile: str | None, rate: float | None, channel: str | None, sensor: str | None
    ) -> Inputs:
        """Unlock the store."""
        return cls(open_engine(profile).connect(), rate, channel, sensor)

    def take(self, files: Sequence[Path], seconds: float) -> tuple[list[Signal], OpenSource | None]:
        """The files' recordings or, with no file, a sensor to be read for up to `seconds`."""
        if files and self.sensor:
            raise InputError("There is both a file and --sensor; give one of them.")
        if files:
            return [self.engine.read(f, rate=self.rate, channel=self.channel) for f in files], None

        def capture() -> AbstractContextManager[Source]:
            sensor = self.engine.sensor(self.sensor, rate=self.rate, channel=self.channel)
            return shown_capture(sensor, seconds)

        return [], capture
