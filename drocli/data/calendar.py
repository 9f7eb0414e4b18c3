"""Time as numbered periods: how long they are, when each starts, which are closed, and which come next.

Also the parts of a date, and public holidays.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import lru_cache

import numpy as np

from drocli.errors import InputError, listing, shown
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.tables import Table, in_skipped_hour

# Lengths in seconds.
HOUR = 3_600
DAY = 24 * HOUR
WEEK = 7 * DAY
YEAR = 365.25 * DAY
# The values of `data.period`, shortest first, each as a unit and a step.
PERIODS = {
    "hour": ("s", HOUR),
    "day": ("s", DAY),
    "week": ("s", WEEK),
    "month": ("M", 1),
    "quarter": ("M", 3),
    "year": ("M", 12),
}
# The step and the opening days of a series' coming periods are those of this many last rows.
RECENT_ROWS = 400
# Weekdays count from 0 for Monday, and 1 January 1970 was a Thursday.
_EPOCH_WEEKDAY = 3

Time = np.datetime64 | float


@dataclass(frozen=True)
class Calendar:
    """Evenly spaced periods: period k starts at `origin + k * step`.

    `unit` is that of both: "s" (seconds since 1970), "M" (months since 1970) or "" (plain numbers).
    A closed period has a number like any other, but nothing is sold or forecast in it.
    """

    unit: str
    step: float
    origin: float = 0
    # Periods of months are dated this many seconds into the month, but no later than its last day.
    month_offset: int = 0
    closed_weekdays: tuple[int, ...] = ()
    closed_hours: tuple[int, ...] = ()
    # Period k is closed if `k % periods_per_week` is one of these, as a Saturday afternoon may be.
    closed_in_week: tuple[int, ...] = ()
    # Unless this is None, an hour that clocks skip in some zone is closed, apart from the periods listed.
    not_skipped: tuple[int, ...] | None = None

    @staticmethod
    def of_period(period: str) -> "Calendar":
        """The periods of a value of `data.period`, all open. Weeks start on Monday."""
        return Calendar(*PERIODS[period], origin=-_EPOCH_WEEKDAY * DAY if period == "week" else 0)

    @staticmethod
    def of_rows(period: str, times: AnyArray) -> "Calendar":
        """The periods into which rows with these times, in any order, are summed.

        A weekday or an hour of the day that never has a row is closed.
        Weeks start on Monday, unless every date falls on one other weekday.
        """
        calendar, days = Calendar.of_period(period), distinct_starts(times, DAY)
        if period == "week" and len(days) > 1 and np.ptp(weekdays(days)) == 0:
            return replace(calendar, origin=calendar.origin + int(weekdays(days)[0]) * DAY)
        if period in ("hour", "day"):
            calendar = replace(calendar, closed_weekdays=_never_seen(_days(days) + _EPOCH_WEEKDAY, 7))
        if period == "hour":
            starts = distinct_starts(times, HOUR)
            hours = calendar.periods(starts)
            not_skipped = tuple(hours[in_skipped_hour(starts)].tolist())
            calendar = replace(calendar, closed_hours=_never_seen(hours, 24), not_skipped=not_skipped)
        return calendar

    @staticmethod
    def of_series(times: Sequence[AnyArray], period: str | None, column: str) -> "Calendar":
        """The periods of series that have a row for each, numbered from the earliest.

        `times` holds each series' times in order. Without a `period`, they show the step themselves.
        Once they span a week, a time of the week that never has a row is closed.
        """
        calendar = _starting_with(times, *PERIODS[period]) if period else _evenly_spaced(times, column)
        if calendar.periods_per_week == 1:
            return calendar
        periods = calendar.periods(np.concatenate(times))
        if np.ptp(periods) < calendar.periods_per_week:
            return calendar
        return replace(calendar, closed_in_week=_never_seen(periods, calendar.periods_per_week))

    @staticmethod
    def ending_at(times: AnyArray) -> "Calendar":
        """The periods that continue one series of sorted dates, however uneven. Its last row is period 0."""
        recent = times[-RECENT_ROWS:]
        step = lower_median(np.diff(seconds(recent))) if len(recent) > 1 else DAY
        if step >= 28 * DAY:
            return _starting_with([recent[-1:]], "M", round(step / DAY / 30.4))
        calendar = _starting_with([recent[-1:]], "s", step)
        if step <= DAY and np.ptp(seconds(recent)) >= 2 * WEEK:
            return replace(calendar, closed_weekdays=_never_seen(_days(recent) + _EPOCH_WEEKDAY, 7))
        return calendar

    @property
    def dated(self) -> bool:
        """Whether times are dates, and not plain numbers."""
        return bool(self.unit)

    @property
    def seconds(self) -> float:
        """A period's mean length, or 0 where times are plain numbers."""
        return self.step * {"s": 1, "M": YEAR / 12, "": 0}[self.unit]

    @property
    def noun(self) -> str:
        """What to call one period: "day", "month", or just "period"."""
        return next((name for name, each in PERIODS.items() if each == (self.unit, self.step)), "period")

    @property
    def has_weekdays(self) -> bool:
        """Whether a period is a day or shorter."""
        return 0 < self.seconds <= DAY

    @property
    def periods_per_week(self) -> int:
        """1 unless a period is a day or shorter."""
        return 7 * round(DAY / self.seconds) if self.has_weekdays else 1

    @property
    def periods_per_year(self) -> int:
        """The periods in 52 weeks, or 0 where times are plain numbers."""
        return round(52 * WEEK / self.seconds) if self.dated else 0

    def periods(self, times: AnyArray) -> Ints:
        """The number of the period that holds each time."""
        if not self.dated:
            return np.floor((times.astype(float) - self.origin) / self.step + 1e-6).astype(np.intp)
        # Periods of whole days start at midnight, whatever the time of day at which their rows are stamped.
        in_days = self.unit == "s" and self.step % DAY == 0
        periods = _in_unit(times, self.unit) - int(self.origin // DAY * DAY if in_days else self.origin)
        periods //= int(self.step)
        return periods

    def period(self, time: Time) -> int:
        return int(self.periods(np.array([time]))[0])

    def times(self, periods: AnyArray) -> AnyArray:
        """The time of each period, as the table would give it."""
        if not self.dated:
            return self.origin + periods * self.step
        numbers = int(self.origin) + periods.astype(np.int64) * int(self.step)
        if self.unit == "s":
            return numbers.astype("datetime64[s]")
        starts, ends = (seconds((numbers + later).astype("datetime64[M]")) for later in (0, 1))
        return np.minimum(starts + self.month_offset, ends - DAY).astype("datetime64[s]")

    def time(self, period: int) -> Time:
        return self.times(np.array([period]))[0]

    def is_open(self, periods: Ints) -> Flags:
        closed = np.zeros(periods.shape, dtype=bool)
        if self.closed_in_week:
            closed |= np.isin(periods % self.periods_per_week, self.closed_in_week)
        if self.closed_weekdays:
            closed |= np.isin(weekdays(self.times(periods)), self.closed_weekdays)
        if self.closed_hours:
            closed |= np.isin(seconds(self.times(periods)) // HOUR % 24, self.closed_hours)
        if self.not_skipped is not None:
            closed |= in_skipped_hour(self.times(periods)) & ~np.isin(periods, self.not_skipped)
        return ~closed

    def following(self, period: int, count: int = 1) -> Ints:
        """The first `count` open periods after this one."""
        span = count
        while True:
            candidates = period + 1 + np.arange(span)
            found = candidates[self.is_open(candidates)]
            if len(found) >= count:
                return found[:count]
            span *= 4

    def date_parts(self, periods: Ints) -> dict[str, Floats]:
        """The parts of the date that vary from one period to the next, by name."""
        if not self.dated:
            return {}
        longest = {"hour": DAY / 2, "weekday": DAY, "day": WEEK, "week": WEEK, "month": YEAR / 2}
        longest |= {"day-of-year": WEEK, "year": np.inf}
        times = self.times(periods)
        return {part: date_part(part, times) for part, length in longest.items() if self.seconds <= length}

    def text(self, period: int) -> str:
        """A period's time, as a context would give it."""
        if not self.dated:
            return f"{self.time(period):.12g}"
        return self._written(period, "D" if self.seconds >= DAY else "m" if self.seconds % 60 == 0 else "s")

    def describe(self, period: int) -> str:
        """Words for a message: "the month 2024-03", or "the week from 2024-03-04"."""
        if self.noun in ("day", "month", "year"):
            return f"the {self.noun} {self._written(period, self.noun[0].upper())}"
        return f"the {self.noun} from {self.text(period)}"

    def _written(self, period: int, precision: str) -> str:
        return str(np.array(self.time(period)).astype(f"datetime64[{precision}]")).replace("T", " ")


def seconds(times: AnyArray) -> Ints:
    """Dates as seconds since 1970."""
    return times.astype("datetime64[s]", copy=False).view(np.int64)


def weekdays(times: AnyArray) -> Ints:
    """From 0 for Monday."""
    return (_days(times) + _EPOCH_WEEKDAY) % 7


def date_part(part: str, times: AnyArray) -> Floats:
    """A calendar feature. Weekdays and months count from 0, and weeks are ISO weeks."""

    def months() -> Ints:
        return _in_unit(times, "M")

    def days_into(unit: str, days: Ints) -> Ints:
        return days - _days(days.astype("datetime64[D]").astype(f"datetime64[{unit}]"))

    parts = {
        "hour": lambda: seconds(times) // HOUR % 24,
        "weekday": lambda: weekdays(times),
        "weekend": lambda: weekdays(times) >= 5,
        "day": lambda: days_into("M", _days(times)) + 1,
        "day-of-year": lambda: days_into("Y", _days(times)) + 1,
        # A week belongs to the year of its Thursday.
        "week": lambda: days_into("Y", _days(times) + 3 - weekdays(times)) // 7 + 1,
        "month": lambda: months() % 12,
        "quarter": lambda: months() % 12 // 3 + 1,
        "year": lambda: months() // 12 + 1970,
    }
    return parts[part]().astype(float)


def distinct_starts(times: AnyArray, length: int) -> AnyArray:
    """The starts of the hours or days that hold any of these times, in order."""
    numbers = seconds(times) // length
    first = numbers.min()
    seen = np.zeros(numbers.max() - first + 1, dtype=bool)
    numbers -= first
    seen[numbers] = True
    return ((np.flatnonzero(seen) + first) * length).astype("datetime64[s]")


def infer_period(times: AnyArray) -> str:
    """The value of `data.period` that the dates come in: the longest of which each holds one date."""
    days = distinct_starts(times, DAY)
    if len(distinct_starts(times, HOUR)) > 1.5 * len(days):
        return "hour"
    if len(days) < 2:
        return "day"
    steps = np.diff(_days(days))
    for period, shortest in (("year", 360), ("quarter", 85), ("month", 25)):
        if steps.min() >= shortest and np.diff(Calendar.of_period(period).periods(days)).all():
            return period
    # A holiday may move a weekly date by a day or two.
    on_one_weekday = np.bincount(weekdays(days)).max() > 0.8 * len(days)
    return "week" if on_one_weekday and np.median(steps) >= 7 and steps.min() >= 4 else "day"


def lower_median(steps: AnyArray) -> float:
    """Unlike the median, this is always one of the steps."""
    return float(np.sort(steps)[(len(steps) - 1) // 2])


def _evenly_spaced(times: Sequence[AnyArray], column: str) -> Calendar:
    """The calendar on which each series' rows fall in different periods."""
    unit = "s" if times[0].dtype.kind == "M" else ""
    step, share = _common_step(times, unit)
    if unit and step >= 28 * DAY and (step % WEEK or share < 0.5):
        unit = "M"
        step, share = _common_step(times, unit)
    calendar = _starting_with(times, unit, step)
    repeats = sum(np.count_nonzero(np.diff(calendar.periods(each)) == 0) for each in times)
    # One hour comes twice when the clocks go back.
    allowed = sum(map(len, times)) // 2000 + len(times) if unit == "s" and step <= HOUR else 0
    if repeats <= allowed and (share > 0.2 or step >= DAY):
        return calendar
    if unit == "s" and all(np.diff(_days(each)).all() for each in times):
        time_of_day = max(int(seconds(each)[-1]) for each in times) % DAY
        return Calendar(unit, DAY, calendar.origin // DAY * DAY + time_of_day)
    raise InputError(
        f"the times in '{column}' are not evenly spaced, so there is no next period to forecast.\n"
        "Set data.period (hour, day, week or month) to sum the rows of each period."
    )


def _common_step(times: Sequence[AnyArray], unit: str) -> tuple[float, float]:
    """The shortest common step between a series' rows, and the share of steps that are multiples of it."""
    steps = np.concatenate([np.diff(_in_unit(each[:2000], unit)) for each in times[:500]])
    if not steps.any():
        return (DAY if unit == "s" else 1.0), 1.0
    sizes, counts = np.unique(steps[steps > 0].round(9), return_counts=True)
    step = float(sizes[(counts >= 0.25 * counts.max()).argmax()])
    return step, float(np.mean(np.abs(steps / step - np.round(steps / step)) < 1e-6))


def _starting_with(times: Sequence[AnyArray], unit: str, step: float) -> Calendar:
    """Period 0 holds the earliest of the series' times. Months are dated as the latest time is."""
    origin = min(float(_in_unit(each[:1], unit)[0]) for each in times)
    if unit != "M":
        return Calendar(unit, step, origin)
    latest = max(each[-1] for each in times)
    month = latest.astype("datetime64[M]")
    ends_month = (latest + np.timedelta64(1, "D")).astype("datetime64[M]") > month
    offset = 31 * DAY if ends_month else int((latest - month) // np.timedelta64(1, "s"))
    return Calendar(unit, step, origin, offset)


def _never_seen(numbers: Ints, cycle: int) -> tuple[int, ...]:
    """The positions in a cycle that lie between the least and the greatest of the numbers, yet have none."""
    passed = np.arange(numbers.min(), min(numbers.max(), numbers.min() + cycle)) % cycle
    seen = np.bincount(numbers % cycle, minlength=cycle) > 0
    return tuple(np.sort(passed[~seen[passed]]).tolist())


def _in_unit(times: AnyArray, unit: str) -> AnyArray:
    return times.astype(f"datetime64[{unit}]", copy=False).view(np.int64) if unit else times.astype(float)


def _days(times: AnyArray) -> Ints:
    return seconds(times) // DAY


def holiday_regions(table: Table, key: str, rows: list[int]) -> list[str]:
    """The region of each series that begins in one of these rows. `key` is a region, or their column."""
    if not table.has(key):
        return [_checked_region(key, "data.holidays", ", or name a column of such codes")] * len(rows)
    name = table.find(key)
    return [_checked_region(table.text(name, row), table.where(name, row), "") for row in rows]


def _checked_region(text: str, location: str, alternative: str) -> str:
    from holidays import list_supported_countries

    country, _, part = text.strip().partition("-")
    if (parts := list_supported_countries().get(country.upper())) is None:
        raise InputError(
            f"{location}: {shown(text)} is no country with known holidays.\n"
            f"Give an ISO code, such as US, GB or DE-BW{alternative}."
        )
    spelled = {each.casefold(): each for each in parts}
    if part and part.casefold() not in spelled:
        choices = f", or add one of {listing(parts, 60)}" if parts else ""
        raise InputError(
            f"{location}: {country} has no region {shown(part)}.\nWrite {country} alone{choices}."
        )
    return "-".join(filter(None, [country.upper(), spelled.get(part.casefold())]))


@lru_cache(maxsize=256)
def holiday_calendar(region: str, years: frozenset[int]) -> dict[date, str]:
    """Holidays' names by date, in order. They are in English in any locale, so that all runs agree."""
    from holidays import country_holidays

    country, _, part = region.partition("-")
    years = frozenset(year for year in years if date.min.year < year < date.max.year)
    calendar = country_holidays(country, subdiv=part or None, years=years, language="en_US")
    return {day: calendar.get_list(day)[0] for day in sorted(calendar)}
