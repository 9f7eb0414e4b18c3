"""The two regressions of one fold: an outcome over its first guess, and the size of that forecast's error."""

from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import GammaRegressor, RidgeCV

from drocli.forecast.matrices import Examples
from drocli.model.arrays import Floats

ROWS_FOR_TREES = 200
ROWS_FOR_SPREAD = 40
ROWS_FOR_SPREAD_TREES = 400
MEAN_TREES = {
    "loss": "poisson",
    "max_iter": 50,
    "learning_rate": 0.14,
    "max_leaf_nodes": 12,
    "min_samples_leaf": 15,
}
# Finding the seasons of many series takes more trees, and larger ones.
ROWS_FOR_SEASONAL_TREES = 10_000
SEASONAL_TREES = MEAN_TREES | {
    "max_iter": 100,
    "learning_rate": 0.1,
    "max_leaf_nodes": 24,
    "min_samples_leaf": 40,
}
SPREAD_TREES = {
    "loss": "gamma",
    "max_iter": 50,
    "learning_rate": 0.08,
    "max_leaf_nodes": 8,
    "min_samples_leaf": 60,
}
# Rows times trees, which is what a forest's time goes with.
FOREST_ROWS = 200_000
OWN_PENALTY, SPREAD_PENALTY = 100.0, 10.0
# An error counts for no more than this many usual ones.
LARGEST_SIZE = 15.0


def _boosted(examples: Examples, seed: int, **settings: Any) -> Any:
    return HistGradientBoostingRegressor(
        categorical_features=list(range(examples.categories)),
        early_stopping=False,
        max_features=0.5,
        random_state=seed,
        **settings,
    )


def _forest(rows: int, seed: int) -> Any:
    """With many rows the leaves are larger, and so steadier, and fewer trees will do."""
    return ExtraTreesRegressor(
        n_estimators=int(np.clip(FOREST_ROWS // rows, 5, 40)),
        min_samples_leaf=max(3, rows // 1500),
        max_features=0.6,
        random_state=seed,
    )


class MeanRegression:
    """A ridge regression is steady, boosted trees find the exceptions, and a forest averages like rows."""

    def __init__(self, examples: Examples, target: Floats, weights: Floats, seed: int) -> None:
        weights = weights / weights.mean()
        # With an intercept, the average growth of the fitted rows would be forecast for ever.
        self._ridge = RidgeCV(alphas=np.geomspace(0.03, 300, 9), fit_intercept=False)
        left = target - 1 - self._ridge.fit(examples.linear, target - 1, weights).predict(examples.linear)
        self._lines, index = np.unique(examples.lines, return_inverse=True)
        # What the shared regression leaves over goes to a stiff one for each line.
        own = examples.own.T
        gram = np.array([[np.bincount(index, weights * a * b) for a in own] for b in own]).T
        moment = np.array([np.bincount(index, weights * a * left) for a in own]).T
        penalty = OWN_PENALTY * np.average(left**2, weights=weights) + 1e-9
        self._own = np.linalg.solve(gram + penalty * np.eye(len(own)), moment[:, :, None])[:, :, 0]
        self._own *= len(self._lines) > 1
        self._boosted = self._forest = None
        if len(target) >= ROWS_FOR_TREES and np.ptp(target) > 0:
            # A week's factor rests on a few years, and feasts move, so one part finds the seasons itself.
            week = examples.week
            is_seasonal = len(target) >= ROWS_FOR_SEASONAL_TREES and np.ptp(week) > 0
            boosted = _boosted(examples, seed, **(SEASONAL_TREES if is_seasonal else MEAN_TREES))
            self._boosted = boosted.fit(examples.trees, target * week, weights / week)
            self._forest = _forest(len(target), seed).fit(examples.trees, target, weights)

    def parts(self, examples: Examples) -> Floats:
        """A column each for the ridge regression, the boosted trees, the forest and the long-run mean."""
        index = self._lines.searchsorted(examples.lines).clip(0, len(self._lines) - 1)
        own = (self._own[index] * examples.own).sum(axis=1) * (self._lines[index] == examples.lines)
        linear = (1 + self._ridge.predict(examples.linear) + own).clip(0)
        boosted = linear if self._boosted is None else self._boosted.predict(examples.trees) / examples.week
        forest = linear if self._forest is None else self._forest.predict(examples.trees)
        return np.column_stack([linear, boosted, forest, examples.long_run])


class SpreadRegression:
    """The absolute error over a first guess at it, fitted on rows that the mean never saw.

    Only its shape counts, because errors are divided by the spread and then multiplied by it again.
    """

    def __init__(self, examples: Examples, ratios: Floats, sizes: Floats, seed: int) -> None:
        self._smooth = self._boosted = None
        sizes = np.maximum(sizes / max(sizes.mean(), 1e-12), 0.02).clip(max=LARGEST_SIZE)
        if len(sizes) >= ROWS_FOR_SPREAD:
            smooth = self._columns(examples, ratios)
            self._smooth = GammaRegressor(alpha=SPREAD_PENALTY / len(sizes), max_iter=1000).fit(smooth, sizes)
            sizes = sizes / self._smooth.predict(smooth)
        if len(sizes) >= ROWS_FOR_SPREAD_TREES:
            trees = np.column_stack([examples.trees, ratios])
            self._boosted = _boosted(examples, seed, **SPREAD_TREES).fit(trees, sizes)

    @staticmethod
    def _columns(examples: Examples, ratios: Floats) -> Floats:
        return np.column_stack([examples.sizes, np.log(ratios + 0.05)])

    def predict(self, examples: Examples, ratios: Floats) -> Floats:
        factor = np.ones(len(ratios))
        if self._smooth:
            factor *= self._smooth.predict(self._columns(examples, ratios))
        if self._boosted:
            factor *= self._boosted.predict(np.column_stack([examples.trees, ratios]))
        return factor.clip(0.1, 10)
