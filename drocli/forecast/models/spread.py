"""The standard deviation about a model's mean: a first guess, corrected by the errors of the fit."""

import numpy as np
from sklearn.linear_model import GammaRegressor

from drocli.forecast.models.base import gamma_absolute_error
from drocli.forecast.predictors import Predictors
from drocli.model import Floats

FEWEST_ROWS, MOST_ROWS = 40, 24_000
PENALTY = 10.0
# An error counts for no more than this many usual ones, and the correction stays within this factor.
LARGEST_ERROR, LARGEST_FACTOR = 15.0, 5.0


class Spread:
    """A gamma regression of the absolute error, over the one that the first guess expects."""

    def __init__(self, rows: Predictors, mean: Floats, demand: Floats) -> None:
        columns, some = (
            _columns(rows, mean),
            np.flatnonzero(~rows.is_in_sample)[:: 1 + len(rows) // MOST_ROWS],
        )
        self._range = columns.min(axis=0), columns.max(axis=0)
        self._center, self._slopes, self._intercept = columns.mean(axis=0), np.zeros(columns.shape[1]), 0.0
        if len(some) >= FEWEST_ROWS:
            fit = GammaRegressor(alpha=PENALTY / len(some), max_iter=1000)
            fit.fit(
                columns[some] - self._center, relative_errors(rows, mean, rows.deviation(mean), demand)[some]
            )
            self._slopes, self._intercept = fit.coef_, fit.intercept_

    def deviation(self, rows: Predictors, mean: Floats) -> Floats:
        score = (_columns(rows, mean).clip(*self._range) - self._center) @ self._slopes + self._intercept
        return rows.deviation(mean) * np.exp(score.clip(-np.log(LARGEST_FACTOR), np.log(LARGEST_FACTOR)))


def relative_errors(rows: Predictors, mean: Floats, deviation: Floats, demand: Floats) -> Floats:
    """The absolute errors, over those of a gamma distribution with this mean and deviation."""
    expected = gamma_absolute_error(mean + 0.01 * rows.base, deviation)
    return (np.abs(demand - mean) / expected).clip(0.02, LARGEST_ERROR)


def _columns(rows: Predictors, mean: Floats) -> Floats:
    by_season = np.hypot(1, rows.season_error / rows.noise)
    logs = np.log(
        [rows.noise, rows.noise.clip(1), rows.pattern, rows.horizons, mean / rows.base + 0.05, by_season]
    )
    surprises = np.abs(rows.ratios[:, [0, 3]] / rows.noise[:, None]).clip(0, 3) / 3
    return np.column_stack([*logs, rows.size, rows.size.clip(3), 3 / np.sqrt(rows.length + 1), surprises])
