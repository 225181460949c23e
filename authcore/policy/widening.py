"""Whether a change to a person lets them in where, or when, they could not get in before."""

from __future__ import annotations

import functools
import math

from authcore.policy.groups import is_among
from authcore.policy.person import Person
from authcore.policy.schedule import WeeklyHours


def widened(before: Person, after: Person, now: float) -> list[str]:
    """The fields that now allow something more. Any new group counts, whatever it allows."""
    wider = {
        "disabled": before.disabled and not after.disabled,
        "doors": _more(before.doors or None, after.doors or None),
        "groups": _more(before.groups, after.groups),
        "hours": before.hours != after.hours and _longer(before.hours, after.hours),
        "starts": max(after.starts or now, now) < (before.starts or now),
        "expires": (after.expires or math.inf) > (before.expires or math.inf),
    }
    return [field for field, is_wider in wider.items() if is_wider]


def _more(before: tuple[str, ...] | None, after: tuple[str, ...] | None) -> bool:
    if before is None or after is None:
        return before is not None
    return not all(is_among(name, before) for name in after)


@functools.lru_cache(1024)
def _longer(before: str, after: str) -> bool:
    if not (before and after):
        return bool(before)
    return not WeeklyHours.parse(after).minutes() <= WeeklyHours.parse(before).minutes()
