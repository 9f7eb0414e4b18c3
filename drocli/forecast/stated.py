"""Forecasts that need no model: the user's own column, or each series' mean."""

import numpy as np

from drocli.forecast.forecaster import Forecaster
from drocli.forecast.panel import Panel, Targets
from drocli.model.arrays import Floats

# A series' own errors count against the table's as its rows do against this many.
PRIOR_ROWS = 5


class StatedForecaster(Forecaster):
    """`columns` are the places of the features that forecast each outcome. Without them, it takes the mean.

    The spread is `size * (|mean| + a little) ** power`, with a size for each series.
    """

    def __init__(self, panel: Panel, span: range, seed: int, columns: list[int]) -> None:
        super().__init__(panel, span, seed)
        self._columns, places = columns, np.flatnonzero(self.trains & ~panel.wild)
        self._series, outcomes = panel.series[places], panel.outcomes[places]
        self._means = self._by_series(outcomes, 1e-9)
        mean = self._mean(panel.past(places))
        errors = np.abs(outcomes - mean)
        self._little = np.maximum(0.05 * np.abs(mean).mean(axis=0), 1e-12)
        self._power = np.array(
            [_power(*each) for each in zip((np.abs(mean) + self._little).T, errors.T, strict=True)]
        )
        self._size = self._by_series(errors / self._growth(mean), PRIOR_ROWS)
        self._least = 1e-9 * np.maximum(np.abs(outcomes).max(axis=0), 1e-3)

    def _by_series(self, values: Floats, prior: float) -> Floats:
        count = len(self.panel.places)
        sums = np.column_stack([np.bincount(self._series, column, count) for column in values.T])
        return (sums + prior * values.mean(axis=0)) / (np.bincount(self._series, minlength=count) + prior)[
            :, None
        ]

    def _mean(self, targets: Targets) -> Floats:
        return targets.known[:, self._columns] if self._columns else self._means[targets.series]

    def _growth(self, mean: Floats) -> Floats:
        return (np.abs(mean) + self._little) ** self._power

    def mean_and_spread(self, targets: Targets) -> tuple[Floats, Floats]:
        mean = self._mean(targets)
        return mean, np.maximum(self._size[targets.series] * self._growth(mean), self._least)

    def drivers(self, targets: Targets) -> dict[str, Floats]:
        return {"your forecast" if self._columns else "mean of all rows": self._mean(targets)}


def _power(sizes: Floats, errors: Floats) -> float:
    """The power, from 0 to 1, under which the errors are likeliest if their sizes are exponential."""
    powers, logs = np.linspace(0, 1, 11), np.log(sizes)
    scores = [np.log(np.mean(errors / sizes**power) + 1e-300) + power * logs.mean() for power in powers]
    return float(powers[np.argmin(np.round(scores, 9))])
