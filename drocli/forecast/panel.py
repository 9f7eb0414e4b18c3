"""All series side by side on one axis."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from drocli.data import Dataset, Series, TimeAxis
from drocli.errors import InputError
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.spec import Spec

MOST_EMPTY_CELLS = 50_000_000
# An outlier is this many times the largest row so far, once its series has had this many sales.
OUTLIER_FACTOR, OUTLIER_AFTER = 20, 10
FURTHEST = 100_000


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

    def __len__(self) -> int:
        return len(self.series)

    def take(self, index: AnyArray | slice) -> "Targets":
        return Targets(*(getattr(self, each.name)[index] for each in fields(self)))

    @property
    def reaches(self) -> Ints:
        """Horizons that share a model and its errors: reach 0 is horizon 1, then 2, 3 to 4, 5 to 8, ..."""
        return np.ceil(np.log2(self.horizons)).astype(np.intp)


class Panel:
    """`places[s, t]` is the place of series s's period t among all rows, or -1 where it has none.

    A line is one outcome of one series: line `s * outcomes + k` is series s's outcome k.
    """

    def __init__(self, dataset: Dataset, spec: Spec) -> None:
        data, self.names = spec.data, spec.problem.outcomes or []
        self.dataset, series, time_name = dataset, dataset.series, str(data.time)
        times = [_times(each, longest) for longest in [max(map(len, series))] for each in series]
        self.axis = TimeAxis.of(times, time_name, data.period)
        self.periods = np.concatenate([self.axis.periods(each) for each in times])
        self.series = np.repeat(np.arange(len(series)), [len(each) for each in series])
        self.firsts = self.series.searchsorted(np.arange(len(series)))
        self.rows = np.concatenate([each.rows for each in series])
        self.outcomes = np.concatenate([each.outcomes for each in series])
        self.known = np.concatenate([each.points for each in series])
        self.sold_out = np.concatenate([_sold_out(each) for each in series])
        self.imputed = np.concatenate([_imputed(each) for each in series])
        self.width, shape = self.outcomes.shape[1], (len(series), int(self.periods.max()) + 1)
        if shape[0] * shape[1] * self.width - self.outcomes.size > MOST_EMPTY_CELLS:
            raise InputError(
                f"'{time_name}' spans {shape[1]:,} {self.axis.noun}s, and most have no row.\n"
                "Correct any stray date, or set data.period to a longer period."
            )
        self.places = np.full(shape, -1, dtype=np.int32)
        self.places[self.series, self.periods] = np.arange(len(self.rows))
        self.seen: Ints = np.flatnonzero((self.places >= 0).any(axis=0))

    def by_line(self, values: AnyArray, fill: float) -> AnyArray:
        """From shape (rows, outcomes) to shape (lines, periods)."""
        dense = np.full((len(self.places), self.width, self.places.shape[1]), fill, dtype=values.dtype)
        dense[self.series, :, self.periods] = values
        return dense.reshape(-1, self.places.shape[1])

    def rows_of(self, series: int) -> slice:
        return slice(self.firsts[series], self.firsts[series] + len(self.dataset.series[series]))

    def lines(self, series: Ints) -> Ints:
        return (series[:, None] * self.width + np.arange(self.width)).ravel()

    def past(self, places: Ints, horizons: Ints | int = 1) -> Targets:
        """These rows, as they looked `horizons` of the table's own periods before they happened."""
        periods, horizons = self.periods[places], np.broadcast_to(horizons, len(places))
        before = self.seen.searchsorted(periods) - horizons
        origins = np.where(before >= 0, self.seen[before.clip(0)], -1)
        return Targets(self.series[places], periods, origins, horizons, self.known[places])

    def following(self, count: int) -> Ints:
        return self.axis.following(self.seen, count)

    def asked(self, series: Ints, periods: Ints, known: Floats) -> Targets:
        """Any periods, each from the table's last period before it."""
        ahead = self.following(int(min(max(1, periods.max(initial=0) - self.seen[-1]), FURTHEST)))
        before = self.seen.searchsorted(periods) - 1
        origins = np.where(before >= 0, self.seen[before], -1)
        return Targets(series, periods, origins, ahead.searchsorted(periods) + 1, known)

    @cached_property
    def outliers(self) -> Flags:
        """Rows far above all of their series' earlier ones, such as a barcode typed as a quantity."""
        sizes, found = np.abs(self.by_line(self.outcomes, 0.0)), np.zeros(len(self.rows), dtype=bool)
        established = (sizes > 0).cumsum(axis=1, dtype=np.int32)[:, 1:] > OUTLIER_AFTER
        # A second pass finds one that an earlier outlier hid. A level that stays that high is believed.
        for _ in range(2):
            lines, before = np.nonzero(
                established & (sizes[:, 1:] > OUTLIER_FACTOR * np.maximum.accumulate(sizes, axis=1)[:, :-1])
            )
            found[self.places[lines // self.width, before + 1]], sizes[lines, before + 1] = True, 0.0
        return found

    @cached_property
    def group_codes(self) -> Ints:
        """Shape (series, group columns), each label numbered by its first appearance."""
        columns = []
        for labels in zip(*(each.key for each in self.dataset.series), strict=True):
            codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
            columns.append([codes[label] for label in labels])
        return np.array(columns, dtype=np.intp).reshape(len(columns), len(self.places)).T


def _times(series: Series, longest: int) -> AnyArray:
    """Without a time column, rows count from 1, and every series ends in the same period."""
    return np.arange(longest - len(series), longest) + 1.0 if series.times is None else series.times


def _imputed(series: Series) -> Flags:
    shape = len(series), len(series.columns)
    return np.zeros(shape, dtype=bool) if series.imputed is None else series.imputed


def _sold_out(series: Series) -> Flags:
    return np.zeros(len(series), dtype=bool) if series.sold_out is None else series.sold_out
