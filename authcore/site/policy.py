"""Who may try, and who may pass. Pure rules: the caller brings the state and the time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from datetime import datetime

from authcore.site.person import Person
from authcore.site.schedule import WeeklyHours
from authcore.site.settings import DoorSettings

FAILURES_PER_LOCK = 5
FIRST_LOCK_S = 30
LONGEST_LOCK_S = 15 * 60
FAILURES_TO_DISABLE = 50
WINDOW_S = 5 * 60
_REMEMBERED = 30
_LATELY = 10


@dataclass(frozen=True)
class LockoutState:
    """How the attempts at one person, or the searches of one device, have been going.

    `throttled` holds the times of recent events that are rate-limited. `outcomes` holds the
    latest attempts that were compared, oldest first: true for an accept.
    """

    failures: int = 0
    locked_until: float = 0.0
    throttled: tuple[float, ...] = ()
    outcomes: tuple[bool, ...] = ()

    def barred(self, now: float, limit: int) -> str | None:
        """Why no attempt may start now, if none may."""
        if self.failures >= FAILURES_TO_DISABLE:
            return f"disabled: {self.failures} failures in a row; an operator must unlock"
        if now < self.locked_until:
            return f"locked: too many failures; wait {math.ceil(self.locked_until - now)} s"
        if len(recent := self._recent(now)) >= limit:
            return (
                f"rate-limited: too many tries; wait {math.ceil(recent[-limit] + WINDOW_S - now)} s"
            )
        return None

    def charged(self, now: float) -> LockoutState:
        """With an attempt counted as failed, as it is before its first comparison."""
        failures = self.failures + 1
        locks, remainder = divmod(failures, FAILURES_PER_LOCK)
        lock_s = min(FIRST_LOCK_S * 2 ** (locks - 1), LONGEST_LOCK_S)
        return replace(
            self,
            failures=failures,
            locked_until=self.locked_until if remainder else now + lock_s,
            outcomes=(*self.outcomes, False)[-_REMEMBERED:],
        )

    def accepted(self) -> LockoutState:
        """With the charged attempt turned into an accept."""
        return LockoutState(outcomes=(*self.outcomes[:-1], True))

    def unlocked(self) -> LockoutState:
        """As an operator leaves it."""
        return LockoutState(outcomes=self.outcomes)

    def counted(self, now: float) -> LockoutState:
        """With one more rate-limited event."""
        return replace(self, throttled=(*self._recent(now), now))

    def refunded(self, time: float) -> LockoutState:
        """Without the event that was counted at `time`. The others stand."""
        times = list(self.throttled)
        if time in times:
            times.remove(time)
        return replace(self, throttled=tuple(times))

    @property
    def rejections_rising(self) -> bool:
        """Whether lately at least three attempts failed, and twice as often as before."""
        lately, before = self.outcomes[-_LATELY:], self.outcomes[:-_LATELY]
        earlier_share = before.count(False) / len(before) if before else 0.0
        return lately.count(False) >= 3 and lately.count(False) / len(lately) >= 2 * earlier_share

    def _recent(self, now: float) -> list[float]:
        return sorted(time for time in self.throttled if time > now - WINDOW_S)


def no_entry(person: Person, door: DoorSettings, now: float) -> str | None:
    """Why this person may not pass this door now, whatever their heartbeat, if they may not."""
    if person.disabled:
        return "disabled: an operator turned their access off"
    if person.expires is not None and now > person.expires:
        return "expired: their access has ended"
    if person.doors and door.door.casefold() not in map(str.casefold, person.doors):
        return f"wrong door: they have no access at {door.door}"
    moment = datetime.fromtimestamp(now, door.zone)
    if person.hours and not WeeklyHours.parse(person.hours).include(moment):
        return "outside hours: they have no access at this time"
    return None


def is_exempt(person: Person, now: float) -> bool:
    """Whether badge and PIN alone let this person in."""
    return person.exempt_until is not None and now <= person.exempt_until
