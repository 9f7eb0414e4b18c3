"""Trees on demand over its first guess: boosted ones find the exceptions, and a forest averages like rows."""

from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor

from drocli.forecast.models.base import Bins, QuantileModel, feature_columns, gamma_quantiles, ratio_to_base
from drocli.forecast.models.spread import Spread, relative_errors
from drocli.forecast.predictors import Predictors
from drocli.model import Floats

# A large table can spare more rows, and so time.
FOLDS, FOLDS_IF_LARGE, LARGE_TABLE = 4, 3, 15_000
# A small table has little to find, and takes fewer and larger steps.
SMALL_TABLE = 1500
FEW_STEPS, MANY_STEPS = {"max_iter": 20, "learning_rate": 0.2}, {"max_iter": 50, "learning_rate": 0.12}
MEAN_TREES = {"max_leaf_nodes": 12, "min_samples_leaf": 15}
SPREAD_TREES = {"loss": "gamma", "max_iter": 40, "learning_rate": 0.08, "max_leaf_nodes": 8}
# Rows times trees, which is what a forest's time goes with.
FOREST_SIZE = 200_000
MOST_SPREAD_ROWS = 24_000


class Trees(QuantileModel):
    """Trees fit their own rows too well to show the spread. So each fold's errors come from the others."""

    fewest_rows = 400

    def __init__(self, rows: Predictors, demand: Floats) -> None:
        self._bins = Bins(rows.codes, _numbers(rows))
        columns = self._bins.of(rows.codes, _numbers(rows))
        target, weights = ratio_to_base(rows, demand).round(9), rows.weights.round(9)
        # Blocks of periods, since the rows of one period share their luck.
        count = FOLDS if len(rows) < LARGE_TABLE else FOLDS_IF_LARGE
        block = max(1, min(rows.axis.windows.medium, int(np.ptp(rows.periods)) // (3 * count)))
        folds = (rows.periods // block if np.ptp(rows.periods) >= count else np.arange(len(rows))) % count
        self._fits: list[Any] = []
        held_out = np.zeros(len(rows))
        for fold in np.unique(folds).tolist():
            own = (folds != fold) | (folds == fold).all()
            pair = [
                each.fit(columns[own], target[own], weights[own]) for each in self._unfitted(len(rows), fold)
            ]
            held_out[folds == fold] = _mean_of(pair, columns[folds == fold])
            self._fits += pair
        mean = held_out * rows.base
        self._spread, self._spread_trees = Spread(rows, mean, demand), None
        if (
            len(some := np.flatnonzero(~rows.is_in_sample)[:: 1 + len(rows) // MOST_SPREAD_ROWS])
            >= SMALL_TABLE
        ):
            errors = relative_errors(rows, mean, self._spread.deviation(rows, mean), demand).round(6)
            self._spread_trees = self._bins.boosting(min_samples_leaf=60, **SPREAD_TREES)
            self._spread_trees.fit(np.column_stack([columns, held_out])[some], errors[some])

    def _unfitted(self, count: int, fold: int) -> list[Any]:
        forest = ExtraTreesRegressor(
            n_estimators=int(np.clip(FOREST_SIZE // count, 3, 15)),
            min_samples_leaf=max(4, count // 1500),
            max_features=0.6,
            random_state=fold,
        )
        return [
            self._bins.boosting(**MEAN_TREES, **(FEW_STEPS if count < SMALL_TABLE else MANY_STEPS)),
            forest,
        ]

    def quantiles(self, rows: Predictors) -> Floats:
        columns = self._bins.of(rows.codes, _numbers(rows))
        ratio = _mean_of(self._fits, columns)
        deviation = self._spread.deviation(rows, ratio * rows.base)
        if self._spread_trees:
            deviation *= self._spread_trees.predict(np.column_stack([columns, ratio])).clip(0.3, 4)
        return gamma_quantiles(ratio * rows.base, deviation)


def _mean_of(fits: list[Any], columns: Floats) -> Floats:
    return np.mean([each.predict(columns).clip(0) for each in fits], axis=0).round(6)


def _numbers(rows: Predictors) -> Floats:
    length = np.minimum(rows.length, rows.axis.windows.medium)
    line = rows.noise, rows.size, rows.selling, rows.past.zeros, length, rows.horizons
    return np.column_stack([rows.ratios, *line, rows.dates_left, *feature_columns(rows)])
