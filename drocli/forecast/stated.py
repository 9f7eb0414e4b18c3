"""Forecasts that need no model: the user's own column, or each series' mean."""

import numpy as np

from drocli.forecast.forecaster import Forecaster
from drocli.forecast.panel import Panel, Targets
from drocli.forecast.scenarios import Forecasts
from drocli.model import AnyArray, Floats, Ints

# A series' own errors count against the table's as its rows do against this many.
PRIOR_ROWS = 5


class StatedForecaster(Forecaster):
    """`columns` are the places of the features that forecast each outcome. Without them, it takes the mean.

    The spread is `size * (|mean| + a little) ** power`, with a size for each series. All of it is measured in
    the series' own usual amount, so that a large series does not widen a small one.
    """

    def __init__(self, panel: Panel, span: range, columns: list[int]) -> None:
        super().__init__(panel, span)
        self._columns, places = columns, np.flatnonzero(self.trains & ~panel.outliers)
        self._series, outcomes = panel.series[places], panel.outcomes[places]
        self._means = self._by_series(outcomes, 1e-9 * ~np.isin(np.arange(len(panel.places)), self._series))
        mean = self._mean(panel.past(places))
        amounts = self._by_series(np.abs(mean) + np.abs(outcomes), 0.0) / 2
        self._units = np.where(amounts > 0, amounts, np.nan)
        sizes, errors = (
            self._relative(self._series, mean),
            np.abs(outcomes - mean) / self._units[self._series],
        )
        errors = np.nan_to_num(errors)
        self._power = np.array([_power(*each) for each in zip(sizes.T, errors.T, strict=True)])
        self._size = self._by_series(errors / sizes**self._power, PRIOR_ROWS)

    def _by_series(self, values: Floats, prior: AnyArray | float) -> Floats:
        count, prior = len(self.panel.places), np.reshape(prior, (-1, 1))
        sums = np.column_stack([np.bincount(self._series, column, count) for column in values.T])
        rows = np.bincount(self._series, minlength=count)[:, None] + prior
        return (sums + prior * values.mean(axis=0)) / rows.clip(1e-300)

    def _mean(self, targets: Targets) -> Floats:
        return targets.known[:, self._columns] if self._columns else self._means[targets.series]

    def _relative(self, series: Ints, mean: Floats) -> Floats:
        return np.nan_to_num(np.abs(mean) / self._units[series], nan=1.0) + 0.05

    def predict(self, targets: Targets) -> Forecasts:
        series, mean = targets.series, self._mean(targets)
        # A series that has only been 0 is measured by today's forecast.
        unit = np.where(np.isnan(self._units[series]), np.abs(mean), self._units[series])
        relative = self._size[series] * self._relative(series, mean) ** self._power
        return self.described(series, mean, np.maximum(unit * relative.clip(1e-9), 1e-12))

    def drivers(self, targets: Targets) -> dict[str, Floats]:
        return {"your forecast" if self._columns else "mean of all rows": self._mean(targets)}


def _power(sizes: Floats, errors: Floats) -> float:
    """The power, from 0 to 1, under which the errors are likeliest if their sizes are exponential."""
    powers, logs = np.linspace(0, 1, 11), np.log(sizes)
    scores = [np.log(np.mean(errors / sizes**power) + 1e-300) + power * logs.mean() for power in powers]
    return float(powers[np.argmin(np.round(scores, 9))])
