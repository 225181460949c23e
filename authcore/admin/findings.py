"""One line of what `doctor` says."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from authcore.errors import AuthcoreError

_MOST_NAMED = 10


@dataclass(frozen=True)
class Finding:
    """One check's result. Only a "problem" makes `doctor` fail."""

    check: str
    status: Literal["ok", "note", "problem"]
    detail: str


def guarded(check: str, findings: Callable[[], Iterable[Finding]]) -> Iterator[Finding]:
    """Those findings, with an error that ends them turned into one more."""
    try:
        yield from findings()
    except AuthcoreError as error:
        yield Finding(check, "problem", str(error))


def named(names: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(names) - _MOST_NAMED} more" if names[_MOST_NAMED:] else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def age(seconds: float) -> str:
    """A length of time, roughly."""
    if seconds < 2 * 3600:
        return f"{max(seconds, 0) / 60:.0f} min"
    return f"{seconds / 3600:.0f} h" if seconds < 2 * 86400 else f"{seconds / 86400:.0f} days"
