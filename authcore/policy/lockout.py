"""Counting failures, and the waits that they earn. The caller brings the state and the time."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Literal, Self

from authcore.policy import refusals
from authcore.policy.refusals import Refusal
from authcore.policy.schedule import Moment

FAILURES_PER_LOCK = 5
FIRST_LOCK_S = 30
LONGEST_LOCK_S = 15 * 60
FAILURES_TO_DISABLE = 50
WINDOW_S = 5 * 60
NEAR_MISS_FMR = 0.05
_SEARCHES_FORGOTTEN_S = 3600
_REMEMBERED = 30
_LATELY = 10
_TELLING = 3


@dataclass(frozen=True)
class Miss:
    """A rejected attempt. A `near` one would have passed at `NEAR_MISS_FMR`."""

    time: float
    near: bool
    heart_rate_bpm: float | None = None
    quality: float | None = None


@dataclass(frozen=True)
class LockoutState:
    """How the attempts at one person, or the searches of one device, have been going.

    `throttled` holds the times of recent events that are rate-limited. `outcomes` holds the
    latest attempts that were compared, oldest first: true for an accept.

    A lock lasts `lock_s`. A clock that is behind would take too long to reach `locked_until`, so
    it counts from `lock_seen`: its own reading when it set the lock, or first met it.
    """

    failures: int = 0
    locked_until: float = 0.0
    throttled: tuple[float, ...] = ()
    outcomes: tuple[bool, ...] = ()
    lock_s: float = LONGEST_LOCK_S
    lock_seen: float | None = None
    misses: tuple[Miss, ...] = ()

    def seen_at(self, now: float) -> Self:
        """With every wait that a later clock began starting afresh, so that it does end."""
        ahead = self.locked_until - now > self.lock_s
        restart = ahead and (self.lock_seen is None or self.lock_seen > now)
        return replace(
            self,
            throttled=tuple(min(time, now) for time in self.throttled),
            lock_seen=now if restart else self.lock_seen,
        )

    def lock_left_s(self, now: float) -> float:
        left = self.locked_until - now
        if left > self.lock_s:
            left = self.lock_s - (0 if self.lock_seen is None else max(0, now - self.lock_seen))
        return max(left, 0.0)

    @property
    def tries_left(self) -> int:
        """How many more failures it takes to set off the next lock."""
        return FAILURES_PER_LOCK - self.failures % FAILURES_PER_LOCK

    def barred(self, now: float, limit: int) -> Refusal | None:
        """Why no attempt at this person may start now, if none may."""
        if self.failures >= FAILURES_TO_DISABLE:
            return refusals.FAILED_TOO_OFTEN.of(self.failures)
        if left := self.lock_left_s(now):
            return refusals.LOCKED.waiting(left)
        left = self._window_left_s(now, limit)
        return refusals.RATE_LIMITED.waiting(left) if left else None

    def search_barred(self, now: float, limit: int) -> Refusal | None:
        """The same for a device's searches, which only time ever bars."""
        left = max(self.lock_left_s(now), self._window_left_s(now, limit))
        return refusals.RATE_LIMITED.waiting(left) if left else None

    def charged(self, moment: Moment, *, wait_each: bool = False) -> Self:
        """With an attempt counted as failed, as it is before its first comparison.

        With `wait_each`, every failure after the first lock earns a wait, and not every fifth.
        """
        outcomes = (*self.outcomes, False)[-_REMEMBERED:]
        state = replace(self, failures=self.failures + 1, outcomes=outcomes)
        locks, remainder = divmod(state.failures, FAILURES_PER_LOCK)
        if not remainder:
            return state._locked(moment, FIRST_LOCK_S * 2 ** (locks - 1))
        return state._locked(moment, FIRST_LOCK_S) if wait_each and locks else state

    def search_charged(self, moment: Moment, limit: int) -> Self:
        """With a search counted as a miss. Each further `limit` of them earns a longer wait."""
        going_on = moment.now - max(self.throttled, default=0) < _SEARCHES_FORGOTTEN_S
        state = replace(self.counted(moment.now), failures=1 + (self.failures if going_on else 0))
        rounds, remainder = divmod(state.failures, limit)
        return state._locked(moment, rounds * WINDOW_S) if rounds > 1 and not remainder else state

    def search_refunded(self, time: float) -> Self:
        """Without the search that was charged at `time`. The others stand."""
        times = list(self.throttled)
        if time in times:
            times.remove(time)
        until = 0.0 if self.lock_seen == time else self.locked_until
        failures = max(self.failures - 1, 0)
        return replace(self, failures=failures, locked_until=until, throttled=tuple(times))

    def accepted(self) -> Self:
        """With the charged attempt turned into an accept."""
        return type(self)(outcomes=(*self.outcomes[:-1], True), misses=self.misses)

    def missed(self, miss: Miss) -> Self:
        """With what is known of why the charged attempt failed."""
        return replace(self, misses=(*self.misses, miss)[-_LATELY:])

    def unlocked(self) -> Self:
        return type(self)(outcomes=self.outcomes, misses=self.misses)

    def counted(self, now: float) -> Self:
        """With one more rate-limited event."""
        return replace(self, throttled=(*self._recent(now), now))

    def merged(self, before: Self, after: Self) -> Self:
        """With the step from `before` to `after`, which a door took on a copy of this state.

        Failures add up. An accept clears only those that its door knew of.
        """
        if self == before:
            return after
        added = after.failures - before.failures
        failures = max(self.failures + added, 0)
        lock = after if before.locked_until != after.locked_until > self.locked_until else self
        outcomes = self.outcomes
        if added > 0:
            outcomes = (*outcomes, False)
        elif after.outcomes != before.outcomes:
            outcomes = (*outcomes[:-1], *after.outcomes[-1:])
        gone = set(before.throttled) - set(after.throttled)
        throttled = [time for time in self.throttled if time not in gone]
        throttled += (Counter(after.throttled) - Counter(before.throttled)).elements()
        misses = (*self.misses, *(miss for miss in after.misses if miss not in before.misses))
        return replace(
            lock if failures else type(self)(),
            failures=failures,
            throttled=tuple(sorted(throttled)),
            outcomes=outcomes[-_REMEMBERED:],
            misses=misses[-_LATELY:],
        )

    @property
    def rejections_rising(self) -> bool:
        """Whether lately at least three attempts failed, and twice as often as before."""
        lately, before = self.outcomes[-_LATELY:], self.outcomes[:-_LATELY]
        earlier_share = before.count(False) / len(before) if before else 0.0
        failed = lately.count(False)
        return failed >= _TELLING and failed / len(lately) >= 2 * earlier_share

    @property
    def trouble(self) -> Literal["near", "far"] | None:
        """Which kind most of the misses are, if rejections are rising."""
        lately = self.misses[-self.outcomes[-_LATELY:].count(False) :]
        if not (self.rejections_rising and lately):
            return None
        return "near" if 2 * sum(miss.near for miss in lately) > len(lately) else "far"

    def _locked(self, moment: Moment, seconds: float) -> Self:
        # From the later time, or correcting a slow clock would end the lock.
        seconds = min(seconds, LONGEST_LOCK_S)
        until = max(moment.now, moment.latest) + seconds
        return replace(self, locked_until=until, lock_s=seconds, lock_seen=moment.now)

    def _window_left_s(self, now: float, limit: int) -> float:
        recent = self._recent(now)
        return recent[-limit] + WINDOW_S - now if len(recent) >= limit else 0.0

    def _recent(self, now: float) -> list[float]:
        return sorted(min(time, now) for time in self.throttled if time > now - WINDOW_S)
