"""Periods, numbered one after another, and those in which the business is closed."""

from dataclasses import dataclass, replace

import numpy as np

from drocli.model import AnyArray, Flags, Ints
from drocli.tables import in_skipped_hour

HOUR, DAY = 3_600, 86_400
_SECONDS = {"hour": HOUR, "day": DAY, "week": 7 * DAY}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
PERIODS = (*_SECONDS, *_MONTHS)
# Weekdays count from 0 for Monday, and 1 January 1970 was a Thursday.
_FIRST_WEEKDAY = 3


def seconds(times: AnyArray) -> Ints:
    return times.astype("datetime64[s]", copy=False).view(np.int64)


def _up_to(times: AnyArray, count: int, step: int) -> AnyArray:
    """At most `count` times, `step` seconds apart, from the first of `times` to before the last."""
    apart = np.timedelta64(step, "s")
    return np.arange(times[0], min(times[-1], times[0] + count * apart), apart)


def weekdays(times: AnyArray) -> Ints:
    return (seconds(times) // DAY + _FIRST_WEEKDAY) % 7


def distinct(times: AnyArray, step: int) -> AnyArray:
    """The starts of the hours or days that hold any of these times, in order."""
    numbers = seconds(times) // step
    low = numbers.min()
    seen = np.zeros(numbers.max() - low + 1, dtype=bool)
    numbers -= low
    seen[numbers] = True
    return ((np.flatnonzero(seen) + low) * step).astype("datetime64[s]")


def spacing(times: AnyArray) -> str:
    """The period that the dates come in: the longest of which each holds one date, at the same point."""
    days = distinct(times, DAY)
    if len(distinct(times, HOUR)) > 1.5 * len(days):
        return "hour"
    if len(days) < 2:
        return "day"
    step = np.diff(seconds(days)).min() // DAY
    for period, least in (("year", 360), ("quarter", 85), ("month", 25)):
        if step >= least and np.diff(Timeline(period).number(days)).all():
            return period
    # A holiday may move a weekly date by a day or two.
    weekly = np.median(np.diff(seconds(days))) >= 7 * DAY and np.bincount(weekdays(days)).max() > 0.8 * len(
        days
    )
    return "week" if weekly and step >= 4 else "day"


@dataclass(frozen=True)
class Timeline:
    """`week_start` and `closed_weekdays` count from 0 for Monday."""

    period: str
    week_start: int = 0
    closed_weekdays: tuple[int, ...] = ()
    closed_hours: tuple[int, ...] = ()
    # The table's hours that the clocks skip in some zone, so not in its own. The other such hours are closed.
    not_skipped: tuple[int, ...] = ()

    @classmethod
    def of(cls, period: str, times: AnyArray) -> "Timeline":
        """Weeks start on Monday, unless every date falls on one other weekday."""
        days = distinct(times, DAY)
        worked = set(weekdays(days).tolist())
        if period not in ("hour", "day"):
            return cls(period, week_start=min(worked) if len(worked) == 1 and len(days) > 1 else 0)
        passed = set(weekdays(_up_to(days, 7, DAY)).tolist())
        daily = cls(period, closed_weekdays=tuple(sorted(passed - worked)))
        if period == "day":
            return daily
        hours = distinct(times, HOUR)
        passed = set((seconds(_up_to(hours, 24, HOUR)) // HOUR % 24).tolist())
        closed = passed - set((seconds(hours) // HOUR % 24).tolist())
        not_skipped = (seconds(hours[in_skipped_hour(hours)]) // HOUR).tolist()
        return replace(daily, closed_hours=tuple(sorted(closed)), not_skipped=tuple(not_skipped))

    @property
    def _shift(self) -> int:
        return (self.week_start - _FIRST_WEEKDAY) * DAY if self.period == "week" else 0

    def number(self, times: AnyArray) -> Ints:
        """The period that holds each time."""
        if self.period in _MONTHS:
            return times.astype("datetime64[M]").view(np.int64) // _MONTHS[self.period]
        numbers = seconds(times) - self._shift
        numbers //= _SECONDS[self.period]
        return numbers

    def start(self, numbers: AnyArray) -> AnyArray:
        numbers = numbers.astype(np.int64)
        if self.period in _MONTHS:
            return (numbers * _MONTHS[self.period]).astype("datetime64[M]").astype("datetime64[s]")
        return (numbers * _SECONDS[self.period] + self._shift).astype("datetime64[s]")

    def is_open(self, numbers: AnyArray) -> Flags:
        starts = self.start(numbers)
        closed = np.isin(weekdays(starts), self.closed_weekdays)
        if self.period == "hour":
            closed |= np.isin(numbers % 24, self.closed_hours)
            closed |= in_skipped_hour(starts) & ~np.isin(numbers, self.not_skipped)
        return ~closed

    def after(self, time: np.datetime64, count: int = 1) -> AnyArray:
        """The starts of the next `count` open periods."""
        # Each week has at least one open hour or day.
        reach = (count + 1) * {"hour": 168, "day": 7}.get(self.period, 1)
        numbers = self.number(np.array([time]))[0] + 1 + np.arange(reach)
        return self.start(numbers[self.is_open(numbers)][:count])

    def named(self, number: int) -> str:
        start = self.start(np.array([number]))[0]
        unit = {"hour": "m", "month": "M", "year": "Y"}.get(self.period, "D")
        text = str(start.astype(f"datetime64[{unit}]")).replace("T", " ")
        return f"the {self.period} {'from ' * (self.period in ('hour', 'week', 'quarter'))}{text}"
