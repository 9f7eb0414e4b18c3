"""Derived features: returns, lags, rolling windows and parts of the date. Each uses only earlier rows.

With `data.period`, lags and windows count periods (`PeriodGrid`). Otherwise they count rows (`RowSpacing`).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.data.calendar import Calendar, RowSpacing, Time, date_part
from drocli.errors import InputError, shown
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.spec import Derived, Spec
from drocli.tables import Table

_LABELS = {
    "weekday": ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"),
    "month": ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"),
}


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
    def _spacing(self) -> RowSpacing:
        times, name = self._times, str(self._spec.data.time)
        assert times is not None
        # Codes such as 202412 do not count up evenly, as years do.
        coded = times.dtype.kind != "M" and times[0] > 9999 and self._table.holds_dates(name)
        return RowSpacing(self._table.dates(name).values[self._rows] if coded else times)

    @cached_property
    def _next_time(self) -> Time:
        if self._calendar:
            return self._grid.next_time
        assert self._times is not None
        calendar = Calendar.ending_at(self._times)
        return calendar.time(calendar.following(0)[0])

    def outcomes(self) -> Floats:
        prices = self._spec.data.prices
        return np.array([self._returns(name) if prices else self._numbers[name] for name in self._outcomes]).T

    def feature(self, name: str, rule: Derived) -> tuple[Floats, float]:
        """The value at each row, and for the period after the last."""
        if rule.calendar:
            assert self._times is not None
            values = date_part(rule.calendar, np.append(self._times, self._next_time))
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
        """Simple returns, p[t] / p[t - 1] - 1, with 0 for the first row."""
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
    """The mean or the standard deviation of each window, in chunks that bound the memory."""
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
        self.next_time = calendar.time(calendar.following(numbers[-1])[0])

    def row_of(self, time: Time) -> int:
        return self._calendar.period(time) - self._first

    def lagged(self, values: Floats, lag: int) -> Floats:
        return np.append(np.full(lag, np.nan), self._carried_over_closed(self._dense(values)))

    def rolling(self, values: Floats, window: int, deviation: bool) -> Floats:
        """The mean or deviation over the periods before each, if half of the open ones are known."""
        dense = self._dense(values)
        found = np.full(len(dense), np.nan)
        start = int(np.isfinite(dense).argmax()) + window - 1
        if start < len(dense):
            known, opened = (
                np.convolve(flags, np.ones(window))[: len(dense)]
                for flags in (np.isfinite(dense), self._is_open(len(dense)))
            )
            ends = np.flatnonzero(known >= np.maximum(opened / 2, 1 + deviation))
            ends = ends[ends >= start]
            windows = np.lib.stride_tricks.sliding_window_view(dense, window)
            for part in np.array_split(ends, 1 + len(ends) * window // 1_000_000):
                cells = windows[part - window + 1]
                found[part] = np.nanstd(cells, axis=1, ddof=1) if deviation else np.nanmean(cells, axis=1)
        return np.append(np.nan, self._carried_over_closed(found))

    def _dense(self, values: Floats) -> Floats:
        dense = np.full(self.row_of(self.next_time), np.nan)
        dense[self.positions] = values
        return dense

    def _is_open(self, count: int) -> AnyArray:
        return self._calendar.is_open(self._first + np.arange(count))

    def _carried_over_closed(self, dense: Floats) -> Floats:
        """A closed period takes the value of the open one before it: Monday's lag 1 is Saturday's value."""
        own = self._is_open(len(dense)) | np.isfinite(dense)
        return dense[np.maximum.accumulate(np.where(own, np.arange(len(dense)), 0))]


@dataclass(eq=False)
class Lookback:
    """A lag or window at each row of `spacing`, and at the later periods for which it is already known.

    The values of the first rows, which have too few rows before them, are NaN.
    """

    spacing: RowSpacing | PeriodGrid
    values: Floats

    def at(self, time: Time) -> float | None:
        row = self.spacing.row_of(time)
        is_known = 0 <= row < len(self.values) and np.isfinite(self.values[row])
        return float(self.values[row]) if is_known else None
