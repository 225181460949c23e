"""One line of what `doctor` says."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from authcore.errors import AuthcoreError


@dataclass(frozen=True)
class Finding:
    """One check's result. A "note" is something to do, and a "problem" makes `doctor` fail."""

    check: str
    status: Literal["ok", "note", "problem"]
    detail: str


def guarded(check: str, findings: Callable[[], Iterable[Finding]]) -> Iterator[Finding]:
    """Those findings, with an error that ends them turned into one more."""
    try:
        yield from findings()
    except AuthcoreError as error:
        yield Finding(check, "problem", str(error))


def named(names: Sequence[str], most: int = 10) -> str:
    """The first few, and how many more there are."""
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {len(names) - most} more"


def age(seconds: float) -> str:
    """A length of time, roughly."""
    if seconds < 2 * 3600:
        return f"{max(seconds, 0) / 60:.0f} min"
    return f"{seconds / 3600:.0f} h" if seconds < 2 * 86400 else f"{seconds / 86400:.0f} days"
