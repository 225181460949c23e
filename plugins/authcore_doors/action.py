"""What an output's `connect` gives."""

from collections.abc import Callable
from dataclasses import dataclass

from authcore import Decision


@dataclass(frozen=True)
class CheckedAction:
    """Acts on a decision. Between decisions, `check` raises if one would not get through."""

    act: Callable[[Decision], None]
    check: Callable[[], None]

    def __call__(self, decision: Decision) -> None:
        self.act(decision)
