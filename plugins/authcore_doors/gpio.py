"""A door strike on a relay, pulsed through a GPIO pin."""

from __future__ import annotations

import importlib.util
import select
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from tempfile import TemporaryDirectory
from typing import Annotated, Literal

from msgspec import Meta

import authcore
from authcore import Decision, PluginError
from authcore_doors import relay
from authcore_doors.action import CheckedAction

_START_S = 20.0
_ANSWER_S = 2.0


@dataclass(frozen=True)
class Gpio:
    """Pulse a relay on a GPIO pin for an accept."""

    pin: Annotated[int, Meta(ge=0)]
    # No default: the wrong one would hold the door open.
    active: Literal["high", "low"]
    pulse_s: Annotated[float, Meta(gt=0, le=60)] = 3.0

    @contextmanager
    def connect(self) -> Iterator[Callable[[Decision], None]]:
        if importlib.util.find_spec("gpiozero") is None:
            raise authcore.missing_extra("gpio")
        options = (str(self.pin), self.active, str(self.pulse_s))
        # Leaving this block closes the process's input, and waits until it has locked the door.
        with (
            TemporaryDirectory() as folder,
            subprocess.Popen(
                [sys.executable, "-P", "-m", relay.__name__, *options],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                cwd=folder,  # lgpio does not load unless it can make a file there.
                bufsize=0,
                start_new_session=True,
            ) as process,
        ):
            if (answer := _answer(process, _START_S)) != relay.READY:
                process.kill()
                raise PluginError(
                    f"GPIO {self.pin} cannot be driven ({answer}); check the pin's number, that "
                    "this user is in the gpio group, and that this Python has lgpio (on Raspberry "
                    "Pi OS: apt install python3-lgpio, and a venv with --system-site-packages)."
                )
            yield CheckedAction(partial(self._pulse, process), partial(self._check, process))

    def _check(self, process: subprocess.Popen[bytes]) -> None:
        if process.poll() is not None:
            raise PluginError(f"The process that held GPIO {self.pin} has ended; it is restarted.")

    def _pulse(self, process: subprocess.Popen[bytes], decision: Decision) -> None:
        if not decision.accepted:
            return
        assert process.stdin is not None
        with suppress(BrokenPipeError):
            process.stdin.write(f"{time.monotonic() + _ANSWER_S}\n".encode())
        if (answer := _answer(process, _ANSWER_S)) != relay.OPENED:
            raise PluginError(f"The relay on GPIO {self.pin} did not open ({answer}); try again.")


def _answer(process: subprocess.Popen[bytes], within_s: float) -> str:
    assert process.stdout is not None
    if not select.select([process.stdout], [], [], within_s)[0]:
        return "no answer"
    return process.stdout.readline().decode(errors="replace").strip() or "its process has ended"
