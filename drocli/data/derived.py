"""Derived features: returns, lags, rolling windows and parts of the date. Each uses only earlier rows.

With `data.period`, lags and windows count periods (`PeriodGrid`). Otherwise they count rows (`RowSpacing`).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.data.calendar import DAY, RECENT_ROWS, WEEK, Calendar, Time, date_part, lower_median
from drocli.errors import InputError, shown
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.spec import Derived, Spec
from drocli.tables import Table

_LABELS = {
    "weekday": ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"),
    "month": ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"),
}
# Exchanges shut for up to a week and a half at a time, and on up to 8% of weekdays.
LONGEST_HOLIDAY = 8
MAX_HOLIDAYS = 0.08


def calendar_labels(rule: Derived) -> tuple[str, ...] | None:
    return _LABELS.get(str(rule.calendar))


class FeatureBuilder:
    """Builds one series' outcomes and derived features. The first `warm_up` rows lack some of them."""

    def __init__(
        self,
        table: Table,
        spec: Spec,
        rows: Ints,
        numbers: dict[str, Floats],
        times: AnyArray | None,
        calendar: Calendar | None,
    ) -> None:
        self._table, self._spec, self._rows, self._numbers, self._times = table, spec, rows, numbers, times
        self._outcomes = spec.problem.outcomes or []
        self.warm_up = int(spec.data.prices)
        self.lookbacks: dict[str, Lookback] = {}
        self._calendar = calendar
        # Later rows whose lag or window falls on missing periods.
        self.after_gap: Flags = np.zeros(len(rows), dtype=bool)

    @cached_property
    def _grid(self) -> "PeriodGrid":
        assert self._calendar is not None and self._times is not None
        return PeriodGrid(self._calendar, self._times)

    @cached_property
    def _spacing(self) -> "RowSpacing":
        times, name = self._times, str(self._spec.data.time)
        assert times is not None
        # Codes such as 202412 do not count up evenly, as years do.
        coded = times.dtype.kind != "M" and times[0] > 9999 and self._table.holds_dates(name)
        return RowSpacing(self._table.dates(name).values[self._rows] if coded else times)

    def outcomes(self) -> Floats:
        prices = self._spec.data.prices
        return np.array([self._returns(name) if prices else self._numbers[name] for name in self._outcomes]).T

    def feature(self, name: str, rule: Derived) -> tuple[Floats, float]:
        """The value at each row, and for the period after the last."""
        if rule.calendar:
            assert self._times is not None
            calendar = self._calendar or Calendar.ending_at(self._times)
            last = calendar.period(self._times[-1]) if self._calendar else 0
            values = date_part(
                rule.calendar, np.append(self._times, calendar.times(calendar.following(last)))
            )
            return values[:-1], float(values[-1])
        source = str(rule.of)
        skip = int(rule.returns or (self._spec.data.prices and source in self._outcomes))
        history = self._returns(source)[1:] if skip else self._numbers[source]
        window = rule.lag or rule.mean or rule.volatility or 1
        if self._calendar:
            return self._over_periods(name, rule, np.append([np.nan] * skip, history), window)
        self.warm_up = max(self.warm_up, window + skip)
        count = len(self._rows)
        if len(history) < window:
            return np.zeros(count), 0.0
        values = np.append(
            np.full(window + skip, np.nan), history if rule.lag else _rolling(history, window, rule)
        )
        if self._times is not None:
            self.lookbacks[name] = Lookback(self._spacing, values)
        return values[:count], float(values[count])

    def _over_periods(self, name: str, rule: Derived, history: Floats, window: int) -> tuple[Floats, float]:
        grid = self._grid
        if window > grid.row_of(grid.next_time):
            self.warm_up = len(history)
            return np.zeros(len(history)), np.nan
        values = grid.lagged(history, window) if rule.lag else grid.rolling(history, window, not rule.mean)
        self.lookbacks[name] = Lookback(grid, values)
        unknown = np.isnan(values[grid.positions])
        self.warm_up = max(self.warm_up, len(history) if unknown.all() else int(unknown.argmin()))
        self.after_gap |= unknown
        return values[grid.positions], float(values[grid.row_of(grid.next_time)])

    def misplaced_lag(self) -> str | None:
        """A warning, if counting rows takes a lag to another date than counting periods would."""
        for name, lookback in self.lookbacks.items():
            rule, spacing = self._spec.data.derive[name], lookback.spacing
            if not rule.lag or not isinstance(spacing, RowSpacing) or not spacing.dated:
                continue
            market = problem_type_named(self._spec.problem.type).decides_weights
            market |= self._spec.data.prices or rule.returns
            counts = f"lag {shown(name)} counts {rule.lag} row{'s' * (rule.lag > 1)}"
            if not market and (cycles := spacing.lag_in_whole_cycles(rule.lag)):
                return (
                    f"the {counts}, and some days or hours never have one, so it reaches back more than "
                    f"{cycles[0]} day{'s' * (cycles[0] > 1)}. For that, use lag: {cycles[1]}, "
                    "or set data.period to count closed periods too."
                )
            # A holiday matters only to a lag that is meant to keep the weekday.
            if not spacing.missing.any() or ((market or rule.lag % 5) and spacing.like_trading_days):
                continue
            row = int(self._rows[(spacing.missing > 0).argmax() + 1])
            return (
                f"{self._table.where(str(self._spec.data.time), row)}: dates are missing before this row "
                f"({spacing.missing.sum():,.0f} in all). The {counts}, so after a gap it "
                "reaches an earlier date than meant. Set data.period to count periods instead."
            )
        return None

    def _returns(self, name: str) -> Floats:
        prices = self._numbers[name]
        if (prices <= 0).any():
            position = int((prices <= 0).argmax())
            raise InputError(
                f"{self._table.where(name, int(self._rows[position]))}: "
                f"the price {prices[position]:g} is not above 0.\n"
                "Correct it; if the column already holds returns, do not set prices or returns to true."
            )
        return np.append(0.0, prices[1:] / prices[:-1] - 1)


def _rolling(history: Floats, window: int, rule: Derived) -> Floats:
    windows = np.lib.stride_tricks.sliding_window_view(history, window)
    step = max(1, 1_000_000 // window)
    parts = (windows[start : start + step] for start in range(0, len(windows), step))
    return np.concatenate([part.mean(axis=1) if rule.mean else part.std(axis=1, ddof=1) for part in parts])


class PeriodGrid:
    """A series laid out with a position for every period from its first, open or not. NaN is unknown."""

    dated = True

    def __init__(self, calendar: Calendar, times: AnyArray) -> None:
        self._calendar = calendar
        numbers = calendar.periods(times)
        self._first = int(numbers[0])
        self.positions = numbers - self._first
        self.next_time = calendar.times(calendar.following(numbers[-1]))[0]

    def row_of(self, time: Time) -> int:
        return self._calendar.period(time) - self._first

    def lagged(self, values: Floats, lag: int) -> Floats:
        return np.append(np.full(lag, np.nan), self._carried_over_closed(self._spread(values)))

    def rolling(self, values: Floats, window: int, deviation: bool) -> Floats:
        """The mean or deviation over the periods before each, if half of the open ones are known."""
        spread = self._spread(values)
        found = np.full(len(spread), np.nan)
        start = int(np.isfinite(spread).argmax()) + window - 1
        if start < len(spread):
            known, opened = (
                np.convolve(flags, np.ones(window))[: len(spread)]
                for flags in (np.isfinite(spread), self._is_open(len(spread)))
            )
            ends = np.flatnonzero(known >= np.maximum(opened / 2, 1 + deviation))
            ends = ends[ends >= start]
            windows = np.lib.stride_tricks.sliding_window_view(spread, window)
            for part in np.array_split(ends, 1 + len(ends) * window // 1_000_000):
                cells = windows[part - window + 1]
                found[part] = np.nanstd(cells, axis=1, ddof=1) if deviation else np.nanmean(cells, axis=1)
        return np.append(np.nan, self._carried_over_closed(found))

    def _spread(self, values: Floats) -> Floats:
        spread = np.full(self.row_of(self.next_time), np.nan)
        spread[self.positions] = values
        return spread

    def _is_open(self, count: int) -> AnyArray:
        return self._calendar.is_open(self._first + np.arange(count))

    def _carried_over_closed(self, spread: Floats) -> Floats:
        """A closed period takes the value of the open one before it: Monday's lag 1 is Saturday's value."""
        own = self._is_open(len(spread)) | np.isfinite(spread)
        return spread[np.maximum.accumulate(np.where(own, np.arange(len(spread)), 0))]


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
        return len(np.unique(self._stamps(self.times) // DAY % 7))

    @property
    def like_trading_days(self) -> bool:
        """Five days a week, apart from a few short holidays."""
        days = np.unique(self._stamps(self.times) // DAY).astype("datetime64[D]")
        missing = RowSpacing(days).missing
        return (
            self.open_days == 5
            and missing.max(initial=0) <= LONGEST_HOLIDAY
            and missing.sum() <= MAX_HOLIDAYS * len(days) + LONGEST_HOLIDAY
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
        return self._open_times(self.times[-int(max(RECENT_ROWS, weeks)) :])

    @cached_property
    def _step(self) -> float:
        """The usual time between rows; for dates in seconds, and from a day upwards in whole days."""
        steps = np.diff(self.times.astype("datetime64[s]") if self.dated else self.times).astype(float)
        if not steps.any():
            return DAY if self.dated else 1.0
        step = lower_median(steps[steps > 0])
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
            return times.astype("datetime64[M]").astype(float) / round(self._step / DAY / 30.4)
        if open_times is None:
            return (self._stamps(times) if self.dated else times) / self._step
        cycles, within = np.divmod(self._stamps(times), open_times.cycle)
        return cycles * len(open_times.starts) + np.searchsorted(open_times.starts, within)


@dataclass(eq=False)
class Lookback:
    """A lag or window at each row of `spacing`, and at the later periods for which it is already known.

    The values of the first rows, which have too few rows before them, are NaN.
    """

    spacing: RowSpacing | PeriodGrid
    values: Floats

    def at(self, time: Time) -> float | None:
        row = self.spacing.row_of(time)
        return (
            float(self.values[row]) if 0 <= row < len(self.values) and np.isfinite(self.values[row]) else None
        )
