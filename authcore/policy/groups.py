"""The rules that many people share: groups, holidays and the lockdown."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date
from typing import Self

NO_GROUP = "none"
"""Written for someone who has left their last group, and so has no access."""
NO_LIMIT = "any"
"""Written in a staff list to lift a limit, which an empty cell never does."""


@dataclass(frozen=True)
class Group:
    """Where and when its members may pass. Empty `doors` or `hours` mean all, or any time."""

    name: str
    doors: tuple[str, ...] = ()
    hours: str = ""
    on_holidays: bool = False

    def described(self) -> dict[str, str]:
        return {
            "doors": ", ".join(self.doors) or "all",
            "hours": self.hours or "any time",
            "holidays": "open" if self.on_holidays else "closed",
        }


@dataclass(frozen=True)
class Holiday:
    """Whole days, on which only a group that is open `on_holidays` lets anyone in."""

    first: date
    last: date
    name: str = ""
    yearly: bool = False

    def covers(self, day: date) -> bool:
        if not self.yearly:
            return self.first <= day <= self.last
        first, last, it = ((each.month, each.day) for each in (self.first, self.last, day))
        return first <= it <= last if first <= last else it >= first or it <= last

    def __str__(self) -> str:
        days = f"{self.first} to {self.last}" if self.last > self.first else str(self.first)
        if self.yearly:
            days += ", every year"
        return f"{days} ({self.name})" if self.name else days


@dataclass(frozen=True)
class Lockdown:
    """It covers `doors` or, if it is `everywhere`, all doors but those."""

    everywhere: bool = False
    doors: tuple[str, ...] = ()

    def covers(self, door: str) -> bool:
        """Whether that door lets nobody in."""
        return self.everywhere != is_among(door, self.doors)

    def with_door(self, door: str, locked: bool) -> Self:
        """With that door locked down or not, and the others as they are."""
        others = tuple(each for each in self.doors if not is_among(each, [door]))
        return replace(self, doors=others if locked == self.everywhere else (*others, door))

    def __str__(self) -> str:
        doors = ", ".join(self.doors)
        if self.everywhere:
            return f"all doors but {doors}" if doors else "all doors"
        return doors or "no door"


def is_among(name: str, names: Iterable[str]) -> bool:
    """The names of doors and groups ignore case."""
    return name.casefold() in map(str.casefold, names)
