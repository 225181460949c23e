"""Everything that can go wrong, each with the exit code of the command line."""

from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from authcore.signal import Signal


class AuthcoreError(Exception):
    """An error whose message says what is wrong, where, and what to do."""

    exit_code: ClassVar[int] = 5


class InputError(AuthcoreError):
    """Wrong usage, or a file or setting that cannot be read."""

    exit_code = 2


class UnclearStaffList(InputError):
    """A staff list has unknown columns (`headings`) or `statuses` that could keep a leaver in."""

    def __init__(self, message: str, headings: list[str], statuses: list[str]) -> None:
        super().__init__(message)
        self.headings, self.statuses = headings, statuses


class Retry(AuthcoreError):
    """The signal is unusable, so nothing was compared.

    `reason` is a few words ("no contact"), and `advice` is what the person can do about it. A
    step may pass the `signal` as far as it got, so that `inspect` can show why it gave up.
    With `unfit_sensor`, trying again will not help, and `doctor` reports a problem.
    With `miswired` at two looks in a row, a sensor is not waited on for more signal.
    """

    exit_code = 3

    def __init__(
        self,
        reason: str,
        advice: str = "",
        *,
        signal: "Signal | None" = None,
        unfit_sensor: bool = False,
        miswired: bool = False,
    ) -> None:
        super().__init__(f"{reason}: {advice}" if advice else reason)
        self.reason = reason
        self.advice = advice
        self.signal = signal
        self.unfit_sensor = unfit_sensor
        self.miswired = miswired
        self.step = ""


class Refused(AuthcoreError):
    """Policy forbids it: the person is unknown, already enrolled, disabled or locked."""

    exit_code = 4


class Forbidden(Refused):
    """Whoever is asking has not signed in, or their role does not allow it."""


class NotFound(Refused):
    """Nobody, or nothing, has that name."""


class StoreError(AuthcoreError):
    """The store or its key is missing, damaged, altered or out of reach."""


class NoStore(StoreError):
    """No store was made here yet, or it has gone."""


class Unreachable(StoreError):
    """The server is down, cut off, silent or busy. Time may mend that."""


class PluginError(AuthcoreError):
    """A plugin failed to load, raised, or broke its contract."""


class SensorError(AuthcoreError):
    """A sensor is unplugged, silent, stuck or held by another program."""


class UnlikeEarlierDays(Retry):
    """A day that was to be added does not look like the person's earlier ones."""

    def __init__(self, name: str) -> None:
        super().__init__(
            "inconsistent",
            f"this is unlike {name}'s earlier templates; if you can see that it is them, "
            "add it with --override",
        )
