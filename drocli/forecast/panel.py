"""Panel data: all series side by side on one calendar, and the periods to forecast for them."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from drocli.data import DAY, Calendar, Dataset, Series, changes_in
from drocli.errors import InputError
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.problems import NO_CHANGES, Changes
from drocli.spec import Spec

MAX_EMPTY_CELLS = 50_000_000
# An outlier is this many times the largest row so far, once its series has had this many sales.
OUTLIER_FACTOR, OUTLIER_AFTER = 20, 10
MAX_HORIZON = 100_000


@dataclass(eq=False)
class Targets:
    """Periods to forecast, each from the rows up to its `origin`, which lies `horizon` periods before it.

    `known` has shape (targets, features), with NaN for a feature that is not given.
    """

    series: Ints
    periods: Ints
    origins: Ints
    horizons: Ints
    known: Floats
    changes: Changes = NO_CHANGES

    def __len__(self) -> int:
        return len(self.series)

    def take(self, index: AnyArray | slice) -> "Targets":
        return Targets(*(getattr(self, each.name)[index] for each in fields(self)))

    @property
    def horizon_groups(self) -> Ints:
        """Each target's horizon group, which shares a fit: 0 is horizon 1, then 2, 3 to 4, 5 to 8, ..."""
        return np.ceil(np.log2(self.horizons)).astype(np.intp)


@dataclass(frozen=True)
class Windows:
    """The lengths of the rolling windows, in periods. `cycle` is the seasonal period, or 1 for none."""

    cycle: int
    short: int
    medium: int
    long: int
    longest: int

    @staticmethod
    def of(calendar: Calendar) -> "Windows":
        if calendar.has_weekdays:
            week = calendar.periods_per_week
            if calendar.seconds < DAY:
                return Windows(week, week // 7, week, 4 * week, 13 * week)
            return Windows(7, 7, 28, 91, 364)
        if calendar.unit == "M" and 12 % calendar.step == 0 and calendar.step < 12:
            year = int(12 // calendar.step)
            return Windows(year, 3, max(4, year // 2), 2 * max(4, year // 2), 3 * max(4, year))
        return Windows(1, 4, 13, 26, 52) if calendar.dated else Windows(1, 7, 28, 91, 364)


class Panel:
    """The rows of all series, stacked in order of series and then of period.

    `series`, `periods`, `rows` (in the table), `outcomes`, `known` (the features), `changes` and `sold_out`
    have an entry for each row. `positions[s, t]` is the position of series s's period t among them, or -1
    where it has no row. `observed_periods` lists the periods that have any row.

    An item is one outcome of one series, and so a univariate time series: item `s * outcomes + k` is
    outcome k of series s.
    """

    def __init__(self, dataset: Dataset, spec: Spec) -> None:
        self.dataset, series = dataset, dataset.series
        self.names = spec.problem.outcomes or []
        self.calendar = dataset.calendar
        self.windows = Windows.of(self.calendar)
        self.periods = np.concatenate([self.calendar.periods(each) for each in dataset.times])
        self.series = np.repeat(np.arange(len(series)), [len(each) for each in series])
        self.first_rows = self.series.searchsorted(np.arange(len(series)))
        self.rows = np.concatenate([each.rows for each in series])
        self.outcomes = np.concatenate([each.outcomes for each in series])
        self.known = np.concatenate([each.points for each in series])
        self.sold_out = np.concatenate([_sold_out(each) for each in series])
        self.imputed = np.concatenate([_imputed(each) for each in series])
        self.changes = changes_in(series)
        self.n_outcomes = self.outcomes.shape[1]
        shape = (len(series), int(self.periods.max()) + 1)
        if shape[0] * shape[1] * self.n_outcomes - self.outcomes.size > MAX_EMPTY_CELLS:
            raise InputError(
                f"'{spec.data.time}' spans {shape[1]:,} {self.calendar.noun}s, and most have no row.\n"
                "Correct any stray date, or set data.period to a longer period."
            )
        self.positions = np.full(shape, -1, dtype=np.int32)
        self.positions[self.series, self.periods] = np.arange(len(self.rows))
        self.observed_periods: Ints = np.flatnonzero((self.positions >= 0).any(axis=0))

    def by_item(self, values: AnyArray, fill: float) -> AnyArray:
        """From shape (rows, outcomes) to shape (items, periods)."""
        dense = np.full(
            (len(self.positions), self.n_outcomes, self.positions.shape[1]), fill, dtype=values.dtype
        )
        dense[self.series, :, self.periods] = values
        return dense.reshape(-1, self.positions.shape[1])

    def rows_of(self, series: int) -> slice:
        return slice(self.first_rows[series], self.first_rows[series] + len(self.dataset.series[series]))

    def positions_of(self, rows: Ints) -> Ints:
        """Where these rows of the table are."""
        order = self.rows.argsort()
        return order[self.rows.searchsorted(rows, sorter=order)]

    def items(self, series: Ints) -> Ints:
        """The items of these series, outcome by outcome."""
        return (series[:, None] * self.n_outcomes + np.arange(self.n_outcomes)).ravel()

    def targets_for_rows(self, positions: Ints, horizons: Ints | int = 1) -> Targets:
        """These rows as targets, each from the origin `horizons` observed periods before it."""
        periods = self.periods[positions]
        horizons = np.broadcast_to(horizons, len(positions))
        before = self.observed_periods.searchsorted(periods) - horizons
        origins = np.where(before >= 0, self.observed_periods[before.clip(0)], -1)
        return Targets(
            self.series[positions], periods, origins, horizons, self.known[positions], self.changes[positions]
        )

    def following(self, count: int) -> Ints:
        """The next `count` periods after the table's last."""
        return self.calendar.following(int(self.observed_periods[-1]), count)

    def targets_for_periods(self, series: Ints, periods: Ints, known: Floats) -> Targets:
        """Any periods as targets, each with the table's last period before it as its origin."""
        ahead = self.following(
            int(min(max(1, periods.max(initial=0) - self.observed_periods[-1]), MAX_HORIZON))
        )
        before = self.observed_periods.searchsorted(periods) - 1
        origins = np.where(before >= 0, self.observed_periods[before], -1)
        return Targets(series, periods, origins, ahead.searchsorted(periods) + 1, known)

    @cached_property
    def outliers(self) -> Flags:
        """Rows far above all of their series' earlier ones, such as a barcode typed as a quantity."""
        sizes = np.abs(self.by_item(self.outcomes, 0.0))
        found = np.zeros(len(self.rows), dtype=bool)
        established = (sizes > 0).cumsum(axis=1, dtype=np.int32)[:, 1:] > OUTLIER_AFTER
        # A second pass finds one that an earlier outlier hid. A level that stays that high is believed.
        for _ in range(2):
            largest = np.maximum.accumulate(sizes, axis=1)[:, :-1]
            items, before = np.nonzero(established & (sizes[:, 1:] > OUTLIER_FACTOR * largest))
            found[self.positions[items // self.n_outcomes, before + 1]], sizes[items, before + 1] = True, 0.0
        return found

    @cached_property
    def group_codes(self) -> Ints:
        """Shape (series, group columns), each label numbered by its first appearance."""
        columns = []
        for labels in zip(*(each.key for each in self.dataset.series), strict=True):
            codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
            columns.append([codes[label] for label in labels])
        return np.array(columns, dtype=np.intp).reshape(len(columns), len(self.positions)).T


def _imputed(series: Series) -> Flags:
    shape = len(series), len(series.columns)
    return np.zeros(shape, dtype=bool) if series.imputed is None else series.imputed


def _sold_out(series: Series) -> Flags:
    return np.zeros(len(series), dtype=bool) if series.sold_out is None else series.sold_out


def sales_in(panel: Panel, series: Ints, first: int, end: int) -> Floats:
    """Shape (series, periods), for the table's own periods from `first` to `end`. NaN marks a gap."""
    positions = panel.positions[series[:, None], panel.observed_periods[first:end]]
    return np.where(positions >= 0, panel.outcomes[positions, 0], np.nan)


def recent_mean(panel: Panel, series: Ints, end: int) -> Floats:
    """The mean sales in the last periods before the table's period `end`, of those that did not sell out."""
    positions = panel.positions[
        series[:, None], panel.observed_periods[max(0, end - panel.windows.medium) : end]
    ]
    usable = (positions >= 0) & ~panel.sold_out[positions]
    return (panel.outcomes[positions, 0].clip(0) * usable).sum(axis=1) / np.maximum(usable.sum(axis=1), 1)
