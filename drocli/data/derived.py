"""Returns, lags, rolling windows and calendar parts. Each row's value uses only the rows before it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.data.shaping.period_grid import PeriodGrid
from drocli.data.shaping.timeline import Timeline
from drocli.data.spacing import Spacing, Time
from drocli.errors import InputError, shown
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.spec import Derived, Spec
from drocli.tables import Table

_LABELS = {
    "weekday": ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"),
    "month": ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"),
}
DAY, MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


def labels(rule: Derived) -> tuple[str, ...] | None:
    return _LABELS.get(str(rule.calendar))


def calendar(part: str, times: AnyArray) -> Floats:
    days, months, years = (times.astype(f"datetime64[{unit}]") for unit in "DMY")
    weekday, month = (days.astype(np.int64) + 3) % 7, months.astype(np.int64) % 12
    thursday = days + (3 - weekday) * DAY
    parts = {
        "weekday": lambda: weekday,
        "weekend": lambda: weekday >= 5,
        "day": lambda: (days - months) // DAY + 1,
        "week": lambda: (thursday - thursday.astype("datetime64[Y]")) // DAY // 7 + 1,
        "month": lambda: month,
        "quarter": lambda: month // 3 + 1,
        "year": lambda: years.astype(np.int64) + 1970,
        "day-of-year": lambda: (days - years) // DAY + 1,
        "hour": lambda: (times - days) // np.timedelta64(1, "h"),
    }
    return parts[part]().astype(float)


def next_time(times: AnyArray) -> np.datetime64:
    """The last time plus the usual step, skipping weekdays on which the table never has a row."""
    recent = times[-400:]
    steps = np.sort(np.diff(recent))
    step = steps[(len(steps) - 1) // 2] if len(steps) else DAY
    if step >= 28 * DAY:
        month, months = recent[-1].astype("datetime64[M]"), round(step / DAY / 30.4) * MONTH
        ends_month = (recent[-1] + DAY).astype("datetime64[M]") > month
        last_day = (month + months + MONTH).astype(times.dtype) - DAY
        return (
            last_day
            if ends_month
            else min(last_day, (month + months).astype(times.dtype) + (recent[-1] - month))
        )
    upcoming = recent[-1] + step
    if step <= DAY and recent[-1] - recent[0] >= 14 * DAY:
        worked = set(calendar("weekday", recent).tolist())
        while calendar("weekday", np.array([upcoming]))[0] not in worked:
            upcoming += DAY
    return upcoming


@dataclass(eq=False)
class Lookback:
    """A lag or window at each row of `spacing`, and at the later periods for which it is already known.

    The values of the first rows, which have too few rows before them, are NaN.
    """

    spacing: Spacing | PeriodGrid
    values: Floats

    def at(self, time: Time) -> float | None:
        row = self.spacing.row_of(time)
        return (
            float(self.values[row]) if 0 <= row < len(self.values) and np.isfinite(self.values[row]) else None
        )


class History:
    """One group's columns in time order. The first `warm_up` rows lack some value asked for so far."""

    def __init__(
        self,
        table: Table,
        spec: Spec,
        rows: Ints,
        numbers: dict[str, Floats],
        times: AnyArray | None,
        timeline: Timeline | None,
    ) -> None:
        self._table, self._spec, self._rows, self._numbers, self._times = table, spec, rows, numbers, times
        self._outcomes = spec.problem.outcomes or []
        self.warm_up = int(spec.data.prices)
        self.lookbacks: dict[str, Lookback] = {}
        self._timeline = timeline
        # Later rows whose lag or window falls on missing periods.
        self.after_gap: Flags = np.zeros(len(rows), dtype=bool)

    @cached_property
    def _grid(self) -> PeriodGrid:
        assert self._timeline is not None and self._times is not None
        return PeriodGrid(self._timeline, self._times)

    @cached_property
    def _spacing(self) -> Spacing:
        times, name = self._times, str(self._spec.data.time)
        assert times is not None
        # Codes such as 202412 do not count up evenly, as years do.
        coded = times.dtype.kind != "M" and times[0] > 9999 and self._table.holds_dates(name)
        return Spacing(self._table.dates(name).values[self._rows] if coded else times)

    def outcomes(self) -> Floats:
        prices = self._spec.data.prices
        return np.array([self._returns(name) if prices else self._numbers[name] for name in self._outcomes]).T

    def feature(self, name: str, rule: Derived) -> tuple[Floats, float]:
        """The value at each row, and for the period after the last."""
        if rule.calendar:
            assert self._times is not None
            upcoming = self._grid.next_time if self._timeline else next_time(self._times)
            values = calendar(rule.calendar, np.append(self._times, upcoming))
            return values[:-1], float(values[-1])
        source = str(rule.of)
        skip = int(rule.returns or (self._spec.data.prices and source in self._outcomes))
        past = self._returns(source)[1:] if skip else self._numbers[source]
        window = rule.lag or rule.mean or rule.volatility or 1
        if self._timeline:
            return self._over_periods(name, rule, np.append([np.nan] * skip, past), window)
        self.warm_up = max(self.warm_up, window + skip)
        count = len(self._rows)
        if len(past) < window:
            return np.zeros(count), 0.0
        values = np.append(np.full(window + skip, np.nan), past if rule.lag else _rolling(past, window, rule))
        if self._times is not None:
            self.lookbacks[name] = Lookback(self._spacing, values)
        return values[:count], float(values[count])

    def _over_periods(self, name: str, rule: Derived, past: Floats, window: int) -> tuple[Floats, float]:
        grid = self._grid
        if window > grid.row_of(grid.next_time):
            self.warm_up = len(past)
            return np.zeros(len(past)), np.nan
        values = grid.lagged(past, window) if rule.lag else grid.rolling(past, window, not rule.mean)
        self.lookbacks[name] = Lookback(grid, values)
        unknown = np.isnan(values[grid.places])
        self.warm_up = max(self.warm_up, len(past) if unknown.all() else int(unknown.argmin()))
        self.after_gap |= unknown
        return values[grid.places], float(values[grid.row_of(grid.next_time)])

    def misplaced_lag(self) -> str | None:
        """A warning, if counting rows takes a lag to another date than counting periods would."""
        for name, lookback in self.lookbacks.items():
            rule, spacing = self._spec.data.derive[name], lookback.spacing
            if not rule.lag or not isinstance(spacing, Spacing) or not spacing.dated:
                continue
            market = problem_type_named(self._spec.problem.type).decides_weights
            market |= self._spec.data.prices or rule.returns
            counts = f"lag {shown(name)} counts {rule.lag} row{'s' * (rule.lag > 1)}"
            if not market and (cycles := spacing.whole_cycles(rule.lag)):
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
            place = int((prices <= 0).argmax())
            raise InputError(
                f"{self._table.where(name, int(self._rows[place]))}: "
                f"the price {prices[place]:g} is not above 0.\n"
                "Correct it; if the column already holds returns, do not set prices or returns to true."
            )
        return np.append(0.0, prices[1:] / prices[:-1] - 1)


def _rolling(past: Floats, window: int, rule: Derived) -> Floats:
    windows = np.lib.stride_tricks.sliding_window_view(past, window)
    step = max(1, 1_000_000 // window)
    parts = (windows[start : start + step] for start in range(0, len(windows), step))
    return np.concatenate([part.mean(axis=1) if rule.mean else part.std(axis=1, ddof=1) for part in parts])
