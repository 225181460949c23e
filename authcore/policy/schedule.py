"""Dates and weekly hours, as an operator writes them, in the site's time zone."""

import contextlib
import functools
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo

from authcore.errors import InputError
from authcore.text import counted

When = str | date | float
"""A day or a time: text, a `date` or `datetime`, or seconds since the epoch."""
_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
CLOCK_SLACK_S = 120
_DAY = 24 * 60
_LONGEST_NIGHT_H = 16
_UNITS_S = {"m": 60, "h": 3600, "d": 86400}
# What spreadsheets write that can mean only one day. 01/02/2031 can mean two.
_DATE_FORMS = (
    "%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y",
    "%B %d, %Y",
)  # fmt: skip
_CLOCK = r"(\d{1,2})[:.](\d\d)"
_PERIOD = re.compile(rf"([a-z][a-z ,-]*?)?\s*{_CLOCK}\s*-\s*{_CLOCK}\s*(?:[;,]\s*|$)")


@functools.lru_cache(1024)
def parse_hours(text: str, *, new: bool = False) -> int:
    """From "Mon-Fri 08:00-18:00; Sat 22:00-06:00", one bit for each minute of the week.

    In `new` hours only a night shift may run past midnight, since 9:00-5:00 is a mistake.
    """
    problem = InputError(
        f"The hours {text!r} cannot be read; write them like Mon-Fri 08:00-18:00; Sat 09:00-12:00."
    )
    rest = re.sub(r"[‐-―−]", "-", " ".join(text.casefold().split()))
    minutes, days = 0, list(range(7))
    while rest:
        match = _PERIOD.match(rest)
        if not match:
            raise problem
        hour, minute, end_hour, end_minute = map(int, match.groups()[1:])
        start, end = hour * 60 + minute, end_hour * 60 + end_minute
        days = _parse_days(match[1]) if match[1] else days
        in_range = max(minute, end_minute) < 60 and start < _DAY and end <= _DAY
        if not days or not in_range or start == end:
            raise problem
        length = (end - start) % _DAY or _DAY
        if new and 0 < end < start and length > _LONGEST_NIGHT_H * 60:
            raise InputError(
                f"The hours {hour:02}:{minute:02}-{end_hour:02}:{end_minute:02} would run all "
                f"night, for {length / 60:.3g} hours, and a night shift may last "
                f"{_LONGEST_NIGHT_H}; use the 24-hour clock, as in 09:00-17:00."
            )
        for day in days:
            minutes |= ((1 << length) - 1) << (day * _DAY + start)
        rest = rest[match.end() :]
    monday_morning, week = divmod(minutes, 1 << (7 * _DAY))  # Sunday night runs into Monday.
    return week | monday_morning


def within_hours(hours: str, local: datetime) -> bool:
    """Empty `hours` mean any time."""
    minute = local.weekday() * _DAY + local.hour * 60 + local.minute
    return not hours or bool(parse_hours(hours) & (1 << minute))


def _parse_days(text: str) -> list[int]:
    days: list[int] = []
    for part in re.split(r"[, ]+", re.sub(r" ?- ?", "-", text).strip(", ")):
        ends = [
            next((n for n, day in enumerate(_DAYS) if len(word) > 1 and day.startswith(word)), -1)
            for word in part.split("-")
        ]
        if min(ends) < 0 or len(ends) > 2:
            return []
        days += [(ends[0] + step) % 7 for step in range((ends[-1] - ends[0]) % 7 + 1)]
    return days


def parse_time(when: When, zone: tzinfo | None, *, end_of_day: bool = False) -> float:
    """Seconds since the epoch. A bare date means its start or, with `end_of_day`, its end.

    A time without an offset is in `zone`. What is not a date raises `InputError`.
    """
    text = str(when).strip()
    try:
        if isinstance(when, float):
            moment = datetime.fromtimestamp(when, UTC)
        elif re.match(r"\d{4}-\d\d-\d\d[T ]", text):
            moment = datetime.fromisoformat(text)
        else:
            moment = _midnight(text) + timedelta(seconds=86399 if end_of_day else 0)
        seconds = (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
        show_time(seconds, zone)
    except (ValueError, OverflowError, OSError):
        if end_of_day and text.startswith(("9999-12-31", "9999/12/31", "31.12.9999")):
            # HR systems write it for no end, and west of Greenwich it ends in the year 10000.
            return parse_time("9999-12-30", zone, end_of_day=True)
        what = "a date with one meaning" if re.match(r"\d\d?[/-]\d\d?[/-]", text) else "a date"
        raise InputError(
            f"{text!r} is not {what}; write it as YYYY-MM-DD, or YYYY-MM-DD HH:MM."
        ) from None
    return seconds


def _midnight(text: str) -> datetime:
    for form in _DATE_FORMS:
        with contextlib.suppress(ValueError):
            return datetime.strptime(text, form)
    raise ValueError


def parse_day(text: str, today: date) -> str:
    """`text`, with today, yesterday or a weekday turned into the latest such date."""
    word = text.strip().casefold()
    back = {"today": 0, "yesterday": 1}
    back |= {
        name: (today.weekday() - n) % 7 for n, day in enumerate(_DAYS) for name in (day, day[:3])
    }
    return (today - timedelta(back[word])).isoformat() if word in back else text


def parse_duration(text: str | float | timedelta) -> int:
    """Seconds, from a number, a `timedelta`, or text such as 30m, 8h or 7 days."""
    if isinstance(text, timedelta):
        return int(text.total_seconds())
    if not isinstance(text, str):
        return int(text)
    match = re.fullmatch(r"(\d{1,6}) ?(m|mins?|minutes?|h|hours?|d|days?)", text.strip().lower())
    if not match:
        raise InputError(f"{text!r} is not a length of time; write it like 30m, 8h or 7d.")
    return int(match[1]) * _UNITS_S[match[2][0]]


def show_duration(seconds: float) -> str:
    """In the largest unit that gives at least two, rounded down."""
    for unit, length in (("day", 86400), ("hour", 3600)):
        if seconds >= 2 * length:
            return counted(int(seconds // length), unit)
    return counted(int(seconds // 60), "minute")


def show_time(seconds: float, zone: tzinfo | None) -> str:
    """ISO 8601 to the second, with the zone's offset."""
    return datetime.fromtimestamp(seconds, zone).astimezone(zone).isoformat(timespec="seconds")


@dataclass(frozen=True)
class Moment:
    """What this device's clock reads, and the `latest` time in the audit, from any device."""

    now: float
    latest: float = 0.0

    @property
    def behind_s(self) -> float:
        return max(0.0, self.latest - self.now)

    @property
    def trusted(self) -> bool:
        """Whether the clock agrees with the audit. If not, it is wrong, or an earlier one was."""
        return self.behind_s <= CLOCK_SLACK_S
