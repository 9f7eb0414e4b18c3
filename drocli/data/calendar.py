"""Time as numbered periods: how long they are, when each starts, which are closed, and which come next.

`Calendar` is for times on an even grid, and `RowSpacing` for lags that count rows, which need not be.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drocli.errors import InputError
from drocli.model import AnyArray, Flags, Floats, Ints

# Lengths in seconds.
MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
YEAR = 365.25 * DAY
# The units of `data.period`, shortest first, each as a unit and a step.
PERIODS = {
    "minute": ("s", MINUTE),
    "hour": ("s", HOUR),
    "day": ("s", DAY),
    "week": ("s", WEEK),
    "month": ("M", 1),
    "quarter": ("M", 3),
    "year": ("M", 12),
}
# The step and the opening days of a series' coming periods are those of this many last rows.
_RECENT_ROWS = 400
# Dates keep to a step if this share of the gaps between them do.
_MOST = 0.75
# Exchanges shut for up to a week and a half at a time, and on up to 8% of weekdays.
_LONGEST_HOLIDAY = 8
_MAX_HOLIDAY_SHARE = 0.08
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
    # A date up to this many seconds before a period's start belongs to it.
    slack: int = 0
    closed_weekdays: tuple[int, ...] = ()
    # The periods of each day that are closed, counted from midnight.
    closed_in_day: tuple[int, ...] = ()
    # Period k is closed if `k % periods_per_week` is one of these, as a Saturday afternoon may be.
    closed_in_week: tuple[int, ...] = ()
    # The periods that do not exist, because the clocks go forward.
    skipped: tuple[int, ...] = ()

    @staticmethod
    def of_period(period: str) -> "Calendar":
        """The periods of a value of `data.period`, all open. Weeks start on Monday."""
        count, _, name = period.rpartition(" ")
        unit, step = PERIODS[name.removesuffix("s")]
        step *= int(count or 1)
        return Calendar(unit, step, origin=-_EPOCH_WEEKDAY * DAY if unit == "s" and step % WEEK == 0 else 0)

    @staticmethod
    def of_rows(period: str, times: AnyArray) -> "Calendar":
        """The periods into which rows with these times, in any order, are summed.

        Dates that are a period apart start the periods. Otherwise weeks start on Monday, and several days or
        weeks end with the table. A weekday or a time of day that never has a row is closed.
        """
        calendar, days = Calendar.of_period(period), distinct_starts(times, DAY)
        step = int(calendar.step)
        if calendar.unit == "M":
            return _months_for(calendar, days)
        if step <= DAY:
            calendar = replace(calendar, closed_weekdays=_never_seen(_days(days) + _EPOCH_WEEKDAY, 7))
            if step == DAY:
                return calendar
            periods = calendar.periods(distinct_starts(times, step))
            return replace(calendar, closed_in_day=_never_seen(periods, DAY // step))
        if found := _on_grid(days, step):
            return found
        unit = WEEK if step % WEEK == 0 else DAY
        if unit == WEEK and len(days) > 1 and np.ptp(weekdays(days)) == 0:
            calendar = replace(calendar, origin=int(seconds(days)[0]))
        if step == unit:
            return calendar
        daily, units = Calendar.of_rows("day", days), replace(calendar, step=unit)
        coming = daily.time(daily.following(daily.period(days[-1]))[0])
        return replace(calendar, origin=calendar.origin + units.period(coming) * unit)

    @staticmethod
    def of_series(times: Sequence[AnyArray], period: str | None, column: str) -> "Calendar":
        """The periods of series that have a row for each, numbered from the earliest.

        `times` holds each series' times in order. Without a `period`, they show the step themselves.
        Once they span a week, a time of the week that never has a row is closed.
        """
        if period:
            calendar = _starting_with(times, (named := Calendar.of_period(period)).unit, named.step)
        else:
            calendar = _evenly_spaced(times, column)
        if calendar.periods_per_week == 1:
            return calendar
        periods = calendar.periods(np.concatenate(times))
        if np.ptp(periods) < calendar.periods_per_week:
            return calendar
        return replace(calendar, closed_in_week=_never_seen(periods, calendar.periods_per_week))

    @staticmethod
    def ending_at(times: AnyArray) -> "Calendar":
        """The periods that continue one series of sorted dates, however uneven. Its last row is period 0."""
        recent = times[-_RECENT_ROWS:]
        step = _lower_median(np.diff(seconds(recent))) if len(recent) > 1 else DAY
        if step >= 28 * DAY and not _keeps_to(recent, int(step)):
            return _starting_with([recent[-1:]], "M", _months_in(step))
        calendar = _starting_with([recent[-1:]], "s", step)
        if step <= DAY and np.ptp(seconds(recent)) >= 2 * WEEK:
            return replace(calendar, closed_weekdays=_never_seen(_days(recent) + _EPOCH_WEEKDAY, 7))
        return calendar

    def skipping(self, hours: AnyArray) -> "Calendar":
        """The calendar with the periods closed that lie within these hours, which the clocks skip."""
        starts = seconds(hours)[:, None] + np.arange(0, HOUR, int(self.step))
        return replace(self, skipped=tuple(self.periods(starts.ravel().astype("datetime64[s]")).tolist()))

    @property
    def within_hour(self) -> bool:
        """Whether a period is an hour or shorter, so that a change of the clocks skips or repeats it."""
        return 0 < self.seconds <= HOUR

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
        times = times + np.timedelta64(self.slack, "s") if self.slack else times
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
        if self.closed_in_day:
            closed |= np.isin(seconds(self.times(periods)) % DAY // self.step, self.closed_in_day)
        if self.skipped:
            closed |= np.isin(periods, self.skipped)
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


@dataclass(eq=False)
class _OpenTimes:
    """The open periods: their starts, in seconds into a week or a day."""

    cycle: int
    starts: Floats


class RowSpacing:
    """How a series' sorted times are spaced: where rows are missing, and how far ahead a date lies.

    Unlike a calendar's periods, the rows may be uneven. A weekday or an hour that never has a row is
    closed, and does not count.
    """

    def __init__(self, times: AnyArray) -> None:
        self.times, self.dated = times, times.dtype.kind == "M"

    def row_of(self, time: Time) -> int:
        """The row that this time has, or would have if the series went on without a gap."""
        last, number = self._periods(np.array([self.times[-1], time]), self._recent_open_times).tolist()
        if number > last:
            return len(self.times) - 1 + max(1, round(number - last))
        if self._monthly or self._in_days:
            unit = "datetime64[M]" if self._monthly else "datetime64[D]"
            return int(np.searchsorted(self.times, np.array(time).astype(unit)))
        return int(np.searchsorted(self.times, time))

    @cached_property
    def missing(self) -> Floats:
        """For each row but the first, the number of periods without a row just before it."""
        return np.maximum(np.round(np.diff(self._periods(self.times, self._open_times(self.times)))) - 1, 0)

    @cached_property
    def open_days(self) -> int:
        """The number of weekdays that have a row."""
        return len(np.unique(weekdays(self.times)))

    @property
    def like_trading_days(self) -> bool:
        """Five days a week, apart from a few short holidays."""
        days = np.unique(self.times.astype("datetime64[D]"))
        missing = RowSpacing(days).missing
        return (
            self.open_days == 5
            and missing.max(initial=0) <= _LONGEST_HOLIDAY
            and missing.sum() <= _MAX_HOLIDAY_SHARE * len(days) + _LONGEST_HOLIDAY
        )

    def lag_in_whole_cycles(self, lag: int) -> tuple[int, int] | None:
        """If closed periods put a lag of whole days or weeks out of step: its days, and the right lag."""
        stamps, span = self._stamps(self.times), lag * self._step
        cycle = DAY if span % WEEK else WEEK
        if self._step >= cycle or span % cycle or np.ptp(stamps) < 2 * cycle:
            return None
        periods = len(np.unique(stamps % cycle))
        if lag % periods == 0 or periods >= cycle / self._step:
            return None
        return int(span // DAY), int(span // cycle) * periods

    @cached_property
    def _recent_open_times(self) -> _OpenTimes | None:
        weeks = 3 * WEEK / self._step if self.dated else 0
        return self._open_times(self.times[-int(max(_RECENT_ROWS, weeks)) :])

    @cached_property
    def _step(self) -> float:
        """The usual time between rows; for dates in seconds, and from a day upwards in whole days."""
        steps = np.diff(seconds(self.times) if self.dated else self.times)
        if not steps.any():
            return DAY if self.dated else 1.0
        step = _lower_median(steps[steps > 0])
        return round(step / DAY) * DAY if self.dated and step > 0.8 * DAY else step

    @property
    def _in_days(self) -> bool:
        return self.dated and self._step >= DAY

    @property
    def _monthly(self) -> bool:
        """Months, quarters or years; not periods of four weeks."""
        return self.dated and self._step >= 28 * DAY and self.open_days > 1

    def _stamps(self, times: AnyArray) -> Floats:
        stamps = times.astype("datetime64[s]").astype(float)
        return stamps // DAY * DAY if self._in_days else stamps

    def _open_times(self, known: AnyArray) -> _OpenTimes | None:
        """None where the times keep to no day or week, or are too few to show which periods are closed."""
        if not self.dated:
            return None
        stamps, step = self._stamps(known), self._step
        for cycle in (WEEK, DAY):
            if step < cycle < np.ptp(stamps) and (cycle % step == 0 or (np.diff(stamps) % step).any()):
                starts = np.unique(stamps % cycle)
                # Seen only once, an absent period may as well be a gap.
                if len(stamps) >= 2 * len(starts):
                    return _OpenTimes(cycle, starts)
        return None

    def _periods(self, times: AnyArray, open_times: _OpenTimes | None) -> Floats:
        """The times as numbers that rise by 1 from each period to the next."""
        if self._monthly:
            return times.astype("datetime64[M]").astype(float) / _months_in(self._step)
        if open_times is None:
            return (self._stamps(times) if self.dated else times) / self._step
        cycles, within = np.divmod(self._stamps(times), open_times.cycle)
        return cycles * len(open_times.starts) + np.searchsorted(open_times.starts, within)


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
    """The starts of the minutes, hours or days that hold any of these times, in order."""
    numbers = seconds(times) // length
    first = numbers.min()
    if numbers.max() - first > 100 * len(numbers):
        return (np.unique(numbers) * length).astype("datetime64[s]")
    seen = np.zeros(numbers.max() - first + 1, dtype=bool)
    numbers -= first
    seen[numbers] = True
    return ((np.flatnonzero(seen) + first) * length).astype("datetime64[s]")


def infer_period(times: AnyArray) -> str:
    """The value of `data.period` that the dates come in: the longest of which each holds one date."""
    days = distinct_starts(times, DAY)
    if len(distinct_starts(times, HOUR)) > 1.5 * len(days):
        minutes = seconds(distinct_starts(times, MINUTE))
        step = int(_lower_median(np.diff(minutes)))
        # Shorter steps are those of a busy till.
        is_even = step >= 5 * MINUTE and DAY % step == 0 and not (minutes % min(step, HOUR)).any()
        return _period_name("s", step) if is_even and np.mean(np.diff(minutes) == step) > 0.6 else "hour"
    if len(days) < 2:
        return "day"
    steps = np.diff(_days(days))
    step = int(_lower_median(steps))
    if step > 1 and _keeps_to(days, step * DAY):
        return _period_name("s", step * DAY)
    # The last period may be cut short.
    shortest = steps[: max(1, len(steps) - (len(steps) > 3))].min()
    for months in dict.fromkeys((max(1, _months_in(step * DAY)), 12, 3, 1)):
        apart = np.diff(_months_for(Calendar("M", months), days).periods(days))
        is_usual = months in (12, 3, 1) or (len(steps) > 2 and np.mean(apart == 1) >= _MOST)
        if is_usual and shortest >= 30 * months - 5 and apart.all():
            return _period_name("M", months)
    # Totals for halves or thirds of a month have no even step, but add up to months.
    if shortest >= 7 and len(steps) > 5 and (np.diff(_in_unit(days, "M")) <= 1).all():
        of_month = np.minimum(date_part("day", days), 28)
        if len(np.unique(of_month)) <= 3:
            return "month"
    # A holiday may move a weekly date by a day or two.
    on_one_weekday = np.bincount(weekdays(days)).max() > 0.8 * len(days)
    return "week" if on_one_weekday and np.median(steps) >= 7 and steps.min() >= 4 else "day"


def _period_name(unit: str, step: int) -> str:
    name = [name for name, each in PERIODS.items() if each[0] == unit and step % each[1] == 0][-1]
    count = step // PERIODS[name][1]
    return name if count == 1 else f"{step} months" if name == "quarter" else f"{count} {name}s"


def _keeps_to(days: AnyArray, step: int) -> bool:
    """Whether dates are this many seconds apart. Steps of 31 or 365 days are months, which vary in length."""
    is_fixed = step < 28 * DAY or step % WEEK == 0 or step % (10 * DAY) == 0
    return is_fixed and len(days) > 3 and _on_grid(days, step) is not None


def _on_grid(days: AnyArray, step: int) -> Calendar | None:
    """If these distinct dates are totals of periods of this length: a calendar with a period for each.

    A holiday, a leap week or a last period that is cut short may move a few of them.
    """
    stamps = _days(days) * DAY
    steps = np.diff(stamps)
    if np.count_nonzero(steps == step) <= len(steps) / 2 or np.mean(steps % step == 0) < _MOST:
        return None
    origins = stamps - step * np.append(0, np.maximum(1, np.round(steps / step))).cumsum().astype(np.int64)
    if np.ptp(origins) >= step:
        return None
    origin = int(np.sort(origins[-3:])[len(origins[-3:]) // 2])
    return Calendar("s", step, origin, slack=origin - int(origins.min()))


def _months_for(calendar: Calendar, days: AnyArray) -> Calendar:
    """Periods of months for these distinct dates. They start in January unless the dates say otherwise."""
    steps = np.diff(_days(days))
    if not len(steps) or _lower_median(steps) < 28:
        return calendar
    # Months of four or five whole weeks may begin a few days before the month that they stand for.
    if calendar.step == 1 and not (steps % 7).any() and not np.diff(calendar.periods(days)).all():
        return replace(calendar, slack=14 * DAY)
    months = _in_unit(days, "M")
    if calendar.noun != "period" or (np.diff(months[:-1]) % calendar.step).any():
        return calendar
    # Totals that are dated at the end of a month end there.
    return replace(calendar, origin=months[0] - (calendar.step - 1) * (date_part("day", days[:1])[0] >= 28))


def _lower_median(steps: AnyArray) -> float:
    """Unlike the median, this is always one of the steps."""
    return float(np.sort(steps)[(len(steps) - 1) // 2])


def _evenly_spaced(times: Sequence[AnyArray], column: str) -> Calendar:
    """The calendar on which each series' rows fall in different periods."""
    unit = "s" if times[0].dtype.kind == "M" else ""
    step, share = _common_step(times, unit)
    if (
        unit
        and step >= 28 * DAY
        and (step % WEEK or share < 0.5)
        and not _keeps_to(max(times, key=len), int(step))
    ):
        unit = "M"
        step, share = _common_step(times, unit)
    calendar = _starting_with(times, unit, step)
    if unit == "s" and step > DAY and step % DAY == 0:
        days = distinct_starts(np.concatenate(times), DAY)
        if grid := _on_grid(days, int(step)):
            calendar = replace(grid, origin=grid.origin + calendar.origin % DAY)
    repeats = sum(np.count_nonzero(np.diff(calendar.periods(each)) == 0) for each in times)
    # One hour comes twice when the clocks go back.
    allowed = sum(map(len, times)) // 2000 + len(times) * HOUR / step if calendar.within_hour else 0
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
    # Any time is a multiple of a few seconds, so a step that is tiny beside most others explains none.
    if unit == "s" and step <= MINUTE and np.median(steps) > 20 * step:
        return step, 0.0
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


def _months_in(step: float) -> int:
    return round(step / DAY / 30.4)


def _never_seen(numbers: Ints, cycle: int) -> tuple[int, ...]:
    """The positions in a cycle that lie between the least and the greatest of the numbers, yet have none."""
    passed = np.arange(numbers.min(), min(numbers.max(), numbers.min() + cycle)) % cycle
    seen = np.bincount(numbers % cycle, minlength=cycle) > 0
    return tuple(np.sort(passed[~seen[passed]]).tolist())


def _in_unit(times: AnyArray, unit: str) -> AnyArray:
    return times.astype(f"datetime64[{unit}]", copy=False).view(np.int64) if unit else times.astype(float)


def _days(times: AnyArray) -> Ints:
    return seconds(times) // DAY
