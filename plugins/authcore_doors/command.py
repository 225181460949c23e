"""Handing a decision to a program of the site's own."""

import json
import os
import shutil
import signal
import subprocess
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from authcore import Alert, Decision, PluginError

# These can hold the store's passphrase and the database's password.
_PRIVATE_VARIABLES = ("AUTHCORE_", "PGPASS")


@dataclass(frozen=True)
class Command:
    """Run a program, with the decision or the alert as JSON on its standard input."""

    argv: Annotated[tuple[str, ...], Meta(min_length=1)]
    within_s: Annotated[float, Meta(gt=0, le=60)] = 4.0

    def connect(self) -> AbstractContextManager[Callable[[Decision], None]]:
        if shutil.which(self.argv[0]) is None:  # Now, and not when the first person is let in.
            raise PluginError(f"{self.argv[0]} cannot be started; begin argv with a program.")
        return nullcontext(self._run)

    def send_alert(self, alert: Alert) -> None:
        self._run(alert)

    def _run(self, event: Decision | Alert) -> None:
        program = self.argv[0]
        # A session of its own lets us kill its children too, and keeps it off our terminal.
        with subprocess.Popen(
            self.argv,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={k: v for k, v in os.environ.items() if not k.startswith(_PRIVATE_VARIABLES)},
            start_new_session=True,
        ) as process:
            try:
                process.communicate(f"{json.dumps(event.to_json())}\n".encode(), self.within_s)
            except subprocess.TimeoutExpired:
                problem = f"{program} was killed after {self.within_s:g} s"
                raise PluginError(f"{problem}; raise within_s and timeout_s.") from None
            finally:
                if process.returncode is None:
                    with suppress(ProcessLookupError):
                        os.killpg(process.pid, signal.SIGKILL)
        if process.returncode:
            raise PluginError(f"{program} ended with status {process.returncode}; run it by hand.")
