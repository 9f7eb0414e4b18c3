"""A table's times as evenly spaced periods, numbered from 0, and the windows that suit their length."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.data.calendar import date_part as calendar
from drocli.errors import InputError
from drocli.model import AnyArray, Floats, Ints

DAY = 86_400
WEEK = 7 * DAY
YEAR = 365.25 * DAY
PERIODS = {
    "hour": ("s", 3600.0),
    "day": ("s", DAY),
    "week": ("s", WEEK),
    "month": ("M", 1.0),
    "quarter": ("M", 3.0),
    "year": ("M", 12.0),
}


@dataclass(frozen=True)
class Windows:
    """Numbers of periods. `cycle` is the length of the strongest repeating pattern, or 1 for none."""

    cycle: int
    short: int
    medium: int
    long: int
    longest: int


@dataclass(eq=False)
class TimeAxis:
    """Period k starts at `first + k * step`. `unit` is "s" (seconds), "M" (months) or "" (plain numbers).

    `sample` is one of the table's own times. Monthly periods are labelled by the same day of the month.
    """

    unit: str
    first: float
    step: float
    sample: AnyArray

    @staticmethod
    def of(times: Sequence[AnyArray], name: str, period: str | None = None) -> "TimeAxis":
        """`times` holds each series' times, in order. Without a `period`, they show the step themselves."""
        latest = max((each[-1:] for each in times), key=lambda each: each[0])
        if period:
            unit, step = PERIODS[period]
            return TimeAxis(unit, min(float(_numbers(each[:1], unit)[0]) for each in times), step, latest)
        unit = "s" if latest.dtype.kind == "M" else ""
        step, share = _usual_step(times, unit)
        if unit and step >= 28 * DAY and (step % WEEK or share < 0.5):
            unit, (step, share) = "M", _usual_step(times, "M")
        line = TimeAxis(unit, min(float(_numbers(each[:1], unit)[0]) for each in times), step, latest)
        # One hour comes twice when the clocks go back.
        repeats = sum(np.count_nonzero(np.diff(line.periods(each)) == 0) for each in times)
        allowed = sum(map(len, times)) // 2000 + len(times) if unit == "s" and step <= 3600 else 0
        if repeats <= allowed and (share > 0.2 or step >= DAY):
            return line
        if unit == "s" and all(np.diff(_numbers(each, unit) // DAY).all() for each in times):
            return TimeAxis(unit, line.first // DAY * DAY + _numbers(latest, unit)[0] % DAY, DAY, latest)
        raise InputError(
            f"the times in '{name}' are not evenly spaced, so there is no next period to forecast.\n"
            "Set data.period (hour, day, week or month) to sum the rows of each period."
        )

    def periods(self, times: AnyArray) -> Ints:
        numbers = _numbers(times, self.unit)
        if self.unit == "s" and self.step % DAY == 0:
            return ((numbers // DAY - self.first // DAY) // (self.step // DAY)).astype(np.intp)
        return np.floor((numbers - self.first) / self.step + 1e-6).astype(np.intp)

    def times(self, periods: Ints) -> AnyArray:
        numbers = self.first + periods * self.step
        if not self.unit:
            return numbers
        if self.unit == "s":
            return numbers.astype(np.int64).astype("datetime64[s]").astype(self.sample.dtype)
        months, own = numbers.astype(np.int64).astype("datetime64[M]"), self.sample.astype("datetime64[M]")
        day = np.timedelta64(1, "D")
        ends = (months + np.timedelta64(1, "M")).astype(self.sample.dtype) - day
        if (self.sample + day).astype("datetime64[M]") > own:
            return ends
        return np.minimum(ends, months.astype(self.sample.dtype) + (self.sample - own))

    @property
    def seconds(self) -> float:
        """A period's length, or 0 where the times are plain numbers."""
        return self.step * {"s": 1, "M": YEAR / 12, "": 0}[self.unit]

    @property
    def year(self) -> int:
        """The periods in 52 weeks, or 0 where the times are plain numbers."""
        return round(52 * WEEK / self.seconds) if self.seconds else 0

    @property
    def noun(self) -> str:
        names = {
            3600: "hour",
            DAY: "day",
            WEEK: "week",
            YEAR / 12: "month",
            YEAR / 4: "quarter",
            YEAR: "year",
        }
        return names.get(self.seconds, "period")

    @property
    def has_weekdays(self) -> bool:
        return 0 < self.seconds <= DAY

    @cached_property
    def windows(self) -> Windows:
        if 0 < self.seconds < DAY:
            day = round(DAY / self.seconds)
            return Windows(7 * day, day, 7 * day, 28 * day, 91 * day)
        if self.seconds == DAY:
            return Windows(7, 7, 28, 91, 364)
        if self.unit == "M" and 12 % self.step == 0 and self.step < 12:
            year = int(12 // self.step)
            return Windows(year, 3, max(4, year // 2), 2 * max(4, year // 2), 3 * max(4, year))
        return Windows(1, 4, 13, 26, 52) if self.seconds else Windows(1, 7, 28, 91, 364)

    def text(self, period: int) -> str:
        """A period's start, as a context would give it."""
        time = self.times(np.array([period]))[0]
        if not self.unit:
            return f"{time:.12g}"
        unit = "D" if self.seconds >= DAY else "m" if self.seconds % 60 == 0 else "s"
        return str(time.astype(f"datetime64[{unit}]")).replace("T", " ")

    def phases(self, periods: Ints) -> list[Ints]:
        """Each period's place in the cycles that it has, the shorter first: the day, then the week."""
        lengths = [self.windows.short] * (0 < self.seconds < DAY) + [self.windows.cycle]
        return [periods % length for length in lengths if length > 1]

    def calendar(self, periods: Ints) -> dict[str, Floats]:
        """The parts of the date that vary from one period to the next."""
        if not self.unit:
            return {}
        longest = {"hour": DAY / 2, "weekday": DAY, "day": WEEK, "week": WEEK, "month": YEAR / 2}
        longest |= {"day-of-year": WEEK, "year": np.inf}
        times = self.times(periods)
        return {part: calendar(part, times) for part, most in longest.items() if self.seconds <= most}

    def following(self, seen: Ints, count: int) -> Ints:
        """The periods after the last one `seen`, less the weekdays and hours that never have a row."""
        cycle = self.windows.cycle
        if self.unit != "s" or seen[-1] - seen[0] < cycle:
            return seen[-1] + 1 + np.arange(count)
        opened = np.unique((seen - seen[-1] - 1) % cycle)
        rounds, places = np.divmod(np.arange(count), len(opened))
        return seen[-1] + 1 + rounds * cycle + opened[places]


@dataclass(eq=False)
class YearGrid:
    """Periods as years and slots, which are the times of year that a season tells apart.

    Years count from 0, and the last of the `years` ends just before the period `end`. A slot is a month or a
    quarter, or else a week: shops repeat after 52 weeks, so only every 292nd week is merged with the next.
    """

    axis: TimeAxis
    end: int

    @property
    def slots(self) -> int:
        """In a year, or 0 if the periods have no seasons."""
        axis = self.axis
        if axis.unit == "M":
            return int(12 // axis.step) if 12 % axis.step == 0 and axis.step < 12 else 0
        return min(52, axis.year) if axis.year >= 4 else 0

    @property
    def years(self) -> int:
        return int(self._slots_before_end(np.array(0))) // self.slots + 1

    def _slots_before_end(self, periods: Ints) -> Ints:
        before = self.end - 1 - periods
        if self.axis.unit == "M":
            return before
        weeks = (before * self.axis.seconds // WEEK).astype(np.intp)
        return (weeks - np.sign(weeks) * ((np.abs(weeks) + 58) // 292)) * self.slots // 52

    def at(self, periods: Ints) -> tuple[Ints, Ints]:
        """Each period's year and slot."""
        return np.divmod(self.years * self.slots - 1 - self._slots_before_end(periods), self.slots)

    @property
    def drift(self) -> Floats:
        """For each year and the next: the slots by which its dates lie later than they did in year 0."""
        back = 52 * (self.years - 0.5 - np.arange(self.years + 1))
        return ((np.abs(back) + 58) // 292 - back / 292) * (self.slots == 52)

    def sums(self, values: AnyArray) -> Floats:
        """From shape (lines, periods up to the end) to shape (lines, years, slots)."""
        years, slots = self.at(np.arange(self.end))
        cells, firsts = np.unique(years * self.slots + slots, return_index=True)
        sums = np.zeros((len(values), self.years * self.slots))
        sums[:, cells] = np.add.reduceat(values, firsts, axis=1, dtype=float)
        return sums.reshape(len(values), -1, self.slots)


def _numbers(times: AnyArray, unit: str) -> Floats:
    return times.astype(f"datetime64[{unit}]").astype(np.int64).astype(float) if unit else times.astype(float)


def _usual_step(times: Sequence[AnyArray], unit: str) -> tuple[float, float]:
    """The shortest common step between a series' rows, and the share of steps that are multiples of it."""
    steps = np.concatenate([np.diff(_numbers(each[:2000], unit)) for each in times[:500]])
    if not steps.any():
        return (DAY if unit == "s" else 1.0), 1.0
    sizes, counts = np.unique(steps[steps > 0].round(9), return_counts=True)
    step = float(sizes[(counts >= 0.25 * counts.max()).argmax()])
    return step, float(np.mean(np.abs(steps / step - np.round(steps / step)) < 1e-6))
