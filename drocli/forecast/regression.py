"""`forecast: regression`: from features to a mean and a spread, for rows in no order."""

from typing import Any

import numpy as np
from scipy.optimize import nnls
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import GammaRegressor, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

from drocli.forecast.explanation import feature_effects
from drocli.forecast.forecaster import FEWEST_ERRORS, Forecaster, too_short
from drocli.forecast.panel import Panel, Targets
from drocli.forecast.scenarios import OF_UNDATED_ROWS, Forecasts
from drocli.learning import FeatureEncoder, commonest
from drocli.model import Floats, Ints
from drocli.parallel import Runner, run_in_threads

FOLDS = 5
MOST_ROWS_A_FIT, ROWS_FOR_TREES, ROWS_FOR_SPREAD = 20_000, 100, 40
MOST_INDICATORS, MOST_PRODUCTS = 60, 12
PENALTIES = np.geomspace(1e-3, 1e4, 15)
# The pull towards equal weights, and that on the spread's slopes, in the squared error of one row.
SHRINKAGE, SPREAD_PENALTY = 2.0, 30.0
# An error counts for no more than this many usual ones, and a spread stays within this factor.
LARGEST_ERROR, LARGEST_FACTOR = 8.0, 5.0


def _unfitted_models(rows: int, columns: int) -> dict[str, Any]:
    """By the names that an explanation gives them."""
    models = {"linear regression": RidgeCV(PENALTIES)}
    if rows >= ROWS_FOR_SPREAD and columns <= 200:
        splines = SplineTransformer(n_knots=5, extrapolation="constant")
        models["splines"] = make_pipeline(splines, RidgeCV(PENALTIES))
    if rows >= ROWS_FOR_SPREAD and columns <= MOST_PRODUCTS:
        models["quadratic regression"] = make_pipeline(PolynomialFeatures(2), RidgeCV(PENALTIES))
    if rows >= ROWS_FOR_TREES:
        steps = int(np.clip(rows // 12, 30, 150))
        models["boosted trees"] = HistGradientBoostingRegressor(
            max_iter=steps, max_leaf_nodes=8, min_samples_leaf=10, early_stopping=False, random_state=0
        )
        models["forest"] = ExtraTreesRegressor(
            int(np.clip(100_000 // rows, 10, 40)), min_samples_leaf=3, max_features=0.6, random_state=0
        )
    return models


class RegressionForecaster(Forecaster):
    """Cross-fitted on shuffled folds. The models' weights and the spread come from the out-of-fold errors.

    Each series' outcomes count in its own deviations from its own mean, so that all can share the fits.
    A row is forecast by the fits that left its fold out, and any other target by the mean of all.
    """

    neighbourhood = OF_UNDATED_ROWS

    def __init__(self, panel: Panel, span: range, features: list[int], seed: int) -> None:
        super().__init__(panel, span)
        self._features, self._fits = features, dict[tuple[int, int], dict[str, Any]]()
        self._folds = np.full(len(panel.rows), -1)
        self._folds[self.sample] = np.random.default_rng(seed).permutation(len(self.sample)) % FOLDS
        known, series = panel.known[self.sample], panel.series[self.sample]
        self._coded = [j for j in features if panel.dataset.features[j].labels is not None]
        self._numeric = [j for j in features if j not in self._coded]
        self._categories = [commonest(each, MOST_INDICATORS) for each in self._codes(series, known)]

    def _codes(self, series: Ints, known: Floats) -> list[Floats]:
        return [*known[:, self._coded].T, *self.panel.group_codes[series].T.astype(float)]

    def _columns(self, series: Ints, known: Floats) -> Floats:
        """Standardised numbers, which stop a little past the data, and a 0/1 column for each category."""
        numbers = self._encoder.standard(known[:, self._numeric].clip(*self._range))
        codes = zip(self._codes(series, known), self._categories, strict=True)
        columns = np.hstack([numbers, *(each[:, None] == kept for each, kept in codes if len(kept) > 1)])
        return columns if columns.shape[1] else np.zeros((len(series), 1))

    def fit(self, reaches: list[int], runner: Runner) -> None:
        if self._fits:
            return
        panel, places = self.panel, self.sample
        if len(places) < FEWEST_ERRORS:
            raise too_short(panel, len(places), 1)
        series, folds = panel.series[places], self._folds[places]
        numbers = panel.known[places][:, self._numeric]
        self._encoder, reach = FeatureEncoder(numbers, ()), 0.25 * np.ptp(numbers, axis=0)
        self._range = numbers.min(axis=0) - reach, numbers.max(axis=0) + reach
        self._means, self._deviations = _moments(panel.outcomes[places], series, len(panel.places))
        columns = self._columns(series, panel.known[places])
        target = (panel.outcomes[places] - self._means[series]) / self._deviations[series]
        tasks = [(k, fold) for k in range(panel.width) for fold in range(FOLDS)]
        fits = run_in_threads(runner, "Forecasting", _fit, (columns, target, folds), tasks)
        self._fits = dict(zip(tasks, fits, strict=True))
        self._limits = target.min(axis=0) - 1, target.max(axis=0) + 1
        self._weights, self._spreads = [], []
        for k, own in enumerate(target.T):
            each_model = self._each_model(k, columns, folds)
            self._weights.append(_best_weights(each_model, own))
            mean = each_model @ self._weights[k]
            self._spreads.append(_Spread(np.column_stack([columns, 3 * mean]), np.abs(own - mean), folds))

    def _each_model(self, outcome: int, columns: Floats, folds: Ints) -> Floats:
        """Shape (rows, models)."""
        total = np.zeros((len(columns), len(self._fits[outcome, 0])))
        for fold in range(FOLDS):
            if (own := (folds == fold) | (folds < 0)).any():
                total[own] += np.transpose(
                    [each.predict(columns[own]) for each in self._fits[outcome, fold].values()]
                )
        return (total / np.where(folds < 0, FOLDS, 1)[:, None]).clip(
            *(each[outcome] for each in self._limits)
        )

    def predict(self, targets: Targets) -> Forecasts:
        panel, series = self.panel, targets.series
        places = panel.places[series, targets.periods.clip(0, panel.places.shape[1] - 1)]
        is_row = (places >= 0) & (panel.periods[places] == targets.periods)
        columns, folds = self._columns(series, targets.known), np.where(is_row, self._folds[places], -1)
        mean = np.transpose(
            [self._each_model(k, columns, folds) @ each for k, each in enumerate(self._weights)]
        )
        spread = [
            each.predict(np.column_stack([columns, 3 * own]))
            for each, own in zip(self._spreads, mean.T, strict=True)
        ]
        deviations = self._deviations[series]
        mean = np.maximum(self._means[series] + deviations * mean, self._floor[series])
        return self.described(series, mean, deviations * np.transpose(spread))

    def weights(self, targets: Targets) -> dict[str, Floats]:
        shares = np.tile(np.transpose(self._weights)[:, None], (1, len(targets), 1))
        return dict(zip(self._fits[0, 0], shares, strict=True))

    def drivers(self, targets: Targets) -> dict[str, Floats]:
        usual, effects = feature_effects(self, targets, self._features, None)
        return {"at usual features": usual} | effects

    def remarks(self, targets: Targets) -> list[list[str]]:
        names = np.array([self.panel.dataset.features[j].name for j in self._numeric])
        numbers = targets.known[:, self._numeric]
        is_far = (numbers < self._range[0]) | (numbers > self._range[1])
        return [
            [f"{name} is far outside its past values, and its effect is cut short" for name in names[own]]
            for own in is_far
        ]


def _moments(outcomes: Floats, series: Ints, count: int) -> tuple[Floats, Floats]:
    """Each series' mean and deviation. One without a row takes the table's."""
    means, deviations = (np.tile(each, (count, 1)) for each in (outcomes.mean(axis=0), outcomes.std(axis=0)))
    present, firsts, rows = np.unique(series, return_index=True, return_counts=True)
    for place, own in zip(present, np.split(outcomes, firsts[1:]), strict=True):
        means[place], deviations[place] = own.mean(axis=0), own.std(axis=0)
    # A few rows understate a deviation, so each series gets one more that varies as the usual series does.
    sizes = np.hypot(means[present], deviations[present]).clip(1e-300)
    usual = sizes * np.average(deviations[present] / sizes, axis=0, weights=rows)
    deviations[present] = np.hypot(deviations[present], usual / np.sqrt(rows)[:, None])
    return means, np.maximum(deviations, 1e-9 * np.abs(means) + 1e-12)


def _fit(data: tuple[Floats, Floats, Ints], task: tuple[int, int]) -> dict[str, Any]:
    (columns, target, folds), (outcome, fold) = data, task
    rest = np.random.default_rng(fold).permutation(np.flatnonzero(folds != fold))[:MOST_ROWS_A_FIT]
    models = _unfitted_models(min(len(folds), MOST_ROWS_A_FIT), columns.shape[1])
    return {name: each.fit(columns[rest], target[rest, outcome]) for name, each in models.items()}


def _best_weights(means: Floats, target: Floats) -> Floats:
    """Shares that sum to 1, by least squares with a pull towards equal ones."""
    count, errors = means.shape[1], means - target[:, None]
    noise, pull = max(float(np.sqrt(np.mean(errors**2, axis=0).min())), 1e-9), np.sqrt(SHRINKAGE)
    heavy = 1e3 * np.sqrt(len(target))
    lines = np.vstack([errors / noise, pull * np.eye(count), np.full(count, heavy)])
    shares = nnls(lines, np.concatenate([np.zeros(len(target)), np.full(count, pull / count), [heavy]]))[0]
    return shares / shares.sum()


class _Spread:
    """A gamma regression of the absolute errors, if it beats a constant on the rows that it did not see."""

    def __init__(self, columns: Floats, errors: Floats, folds: Ints) -> None:
        self._usual, self._fit = max(float(errors.mean()), 1e-9), None
        sizes = (errors / self._usual).clip(0.02, LARGEST_ERROR)
        if len(sizes) < ROWS_FOR_SPREAD:
            return
        least = 1.0 + np.log(sizes.mean())
        # By the mean alone, then by the features too.
        for first in (columns.shape[1] - 1, 0):
            own, logs = columns[:, first:], np.zeros(len(sizes))
            for fold in range(FOLDS):
                logs[folds == fold] = self._logs(
                    self._fitted(own[folds != fold], sizes[folds != fold]), own[folds == fold]
                )
            if (deviance := np.mean(sizes / np.exp(logs) + logs)) < least:
                least, self._fit = deviance, self._fitted(own, sizes)

    @staticmethod
    def _fitted(columns: Floats, sizes: Floats) -> Any:
        return GammaRegressor(alpha=SPREAD_PENALTY / len(sizes), max_iter=1000).fit(columns, sizes)

    @staticmethod
    def _logs(fit: Any, columns: Floats) -> Floats:
        logs = columns[:, -len(fit.coef_) :] @ fit.coef_ + fit.intercept_
        return logs.clip(-np.log(LARGEST_FACTOR), np.log(LARGEST_FACTOR))

    def predict(self, columns: Floats) -> Floats:
        return self._usual * np.exp(self._logs(self._fit, columns) if self._fit else np.zeros(len(columns)))
