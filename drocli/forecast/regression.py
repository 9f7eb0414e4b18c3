"""`forecast: regression`: from features to a mean and a spread, for rows in no order."""

from typing import Any

import numpy as np
from scipy.optimize import nnls
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

from drocli.forecast.estimators import MIN_SPREAD_ROWS, SpreadRegression
from drocli.forecast.explanation import feature_effects
from drocli.forecast.forecaster import MIN_ERRORS, Forecaster, Remarks, too_little_history
from drocli.forecast.panel import Panel, Targets
from drocli.forecast.scenarios import OF_UNDATED_ROWS, Forecasts
from drocli.learning import FeatureEncoder, most_frequent
from drocli.model import Floats, Ints
from drocli.parallel import Runner, run_tasks

FOLDS = 5
MAX_FIT_ROWS = 20_000
MIN_TREE_ROWS, MIN_CURVE_ROWS = 100, 40
MAX_INDICATORS, MAX_QUADRATIC_COLUMNS = 60, 12
PENALTIES = np.geomspace(1e-3, 1e4, 15)
# The pull towards equal weights, and that on the spread's slopes, in the squared error of one row.
SHRINKAGE, SPREAD_PENALTY = 2.0, 30.0
# An error counts for no more than this many usual ones.
MAX_RELATIVE_ERROR = 8.0


def _unfitted_models(rows: int, columns: int) -> dict[str, Any]:
    """The models that a table of this size supports, by the names that an explanation gives them."""
    models = {"linear regression": RidgeCV(PENALTIES)}
    if rows >= MIN_CURVE_ROWS and columns <= 200:
        splines = SplineTransformer(n_knots=5, extrapolation="constant")
        models["splines"] = make_pipeline(splines, RidgeCV(PENALTIES))
    if rows >= MIN_CURVE_ROWS and columns <= MAX_QUADRATIC_COLUMNS:
        models["quadratic regression"] = make_pipeline(PolynomialFeatures(2), RidgeCV(PENALTIES))
    if rows >= MIN_TREE_ROWS:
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
        self._features = features
        self._fits: dict[tuple[int, int], dict[str, Any]] = {}
        self._folds = np.full(len(panel.rows), -1)
        self._folds[self.sample] = np.random.default_rng(seed).permutation(len(self.sample)) % FOLDS
        known, series = panel.known[self.sample], panel.series[self.sample]
        self._coded = [j for j in features if panel.dataset.features[j].labels is not None]
        self._numeric = [j for j in features if j not in self._coded]
        self._categories = [most_frequent(each, MAX_INDICATORS) for each in self._codes(series, known)]

    def _codes(self, series: Ints, known: Floats) -> list[Floats]:
        return [*known[:, self._coded].T, *self.panel.group_codes[series].T.astype(float)]

    def _columns(self, series: Ints, known: Floats) -> Floats:
        """Standardised numbers, which stop a little past the data, and a 0/1 column for each category."""
        numbers = self._encoder.standardised(known[:, self._numeric].clip(*self._range))
        codes = zip(self._codes(series, known), self._categories, strict=True)
        columns = np.hstack([numbers, *(each[:, None] == kept for each, kept in codes if len(kept) > 1)])
        return columns if columns.shape[1] else np.zeros((len(series), 1))

    def fit(self, groups: list[int], runner: Runner) -> None:
        if self._fits:
            return
        panel, positions = self.panel, self.sample
        if len(positions) < MIN_ERRORS:
            raise too_little_history(panel, len(positions), 1)
        series, folds = panel.series[positions], self._folds[positions]
        numbers = panel.known[positions][:, self._numeric]
        self._encoder, margin = FeatureEncoder(numbers, ()), 0.25 * np.ptp(numbers, axis=0)
        self._range = numbers.min(axis=0) - margin, numbers.max(axis=0) + margin
        self._means, self._deviations = _moments(panel.outcomes[positions], series, len(panel.positions))
        columns = self._columns(series, panel.known[positions])
        target = (panel.outcomes[positions] - self._means[series]) / self._deviations[series]
        tasks = [(k, fold) for k in range(panel.n_outcomes) for fold in range(FOLDS)]
        fits = list(run_tasks(runner, "Forecasting", _fit, (columns, target, folds), tasks, threads=True))
        self._fits = dict(zip(tasks, fits, strict=True))
        self._bounds = target.min(axis=0) - 1, target.max(axis=0) + 1
        self._weights, self._spreads = [], []
        for k, own in enumerate(target.T):
            predictions = self._model_predictions(k, columns, folds)
            self._weights.append(_best_weights(predictions, own))
            mean = predictions @ self._weights[k]
            self._spreads.append(_Spread(np.column_stack([columns, 3 * mean]), np.abs(own - mean), folds))

    def _model_predictions(self, outcome: int, columns: Floats, folds: Ints) -> Floats:
        """Shape (rows, models): out-of-fold predictions, or where `folds` is -1 the mean of all folds'."""
        total = np.zeros((len(columns), len(self._fits[outcome, 0])))
        for fold in range(FOLDS):
            if (own := (folds == fold) | (folds < 0)).any():
                models = self._fits[outcome, fold].values()
                total[own] += np.transpose([each.predict(columns[own]) for each in models])
        low, high = self._bounds
        return (total / np.where(folds < 0, FOLDS, 1)[:, None]).clip(low[outcome], high[outcome])

    def predict(self, targets: Targets) -> Forecasts:
        panel, series = self.panel, targets.series
        positions = panel.positions[series, targets.periods.clip(0, panel.positions.shape[1] - 1)]
        is_row = (positions >= 0) & (panel.periods[positions] == targets.periods)
        columns = self._columns(series, targets.known)
        folds = np.where(is_row, self._folds[positions], -1)
        mean, spread = np.zeros((2, len(targets), panel.n_outcomes))
        for k in range(panel.n_outcomes):
            mean[:, k] = self._model_predictions(k, columns, folds) @ self._weights[k]
            spread[:, k] = self._spreads[k].predict(np.column_stack([columns, 3 * mean[:, k]]))
        deviations = self._deviations[series]
        mean = np.maximum(self._means[series] + deviations * mean, self._floor[series])
        return self.as_forecasts(series, mean, deviations * spread)

    def drivers(self, targets: Targets, mean: Floats) -> dict[str, Floats]:
        usual, effects = feature_effects(self, targets, mean, self._features, None)
        return {"at usual features": usual} | effects

    def predict_with_details(self, targets: Targets) -> tuple[Forecasts, dict[str, Floats], Remarks]:
        shares = np.tile(np.transpose(self._weights)[:, None], (1, len(targets), 1))
        weights = dict(zip(self._fits[0, 0], shares, strict=True))
        names = np.array([self.panel.dataset.features[j].name for j in self._numeric])
        numbers = targets.known[:, self._numeric]
        is_far = (numbers < self._range[0]) | (numbers > self._range[1])
        remark = "{} is far outside its past values, and its effect is cut short"
        remarks = [[remark.format(name) for name in names[own]] for own in is_far]
        return self.predict(targets), weights, remarks


def _moments(outcomes: Floats, series: Ints, count: int) -> tuple[Floats, Floats]:
    """Each series' mean and deviation. One without a row takes the table's."""
    means, deviations = (np.tile(each, (count, 1)) for each in (outcomes.mean(axis=0), outcomes.std(axis=0)))
    present, firsts, rows = np.unique(series, return_index=True, return_counts=True)
    for position, own in zip(present, np.split(outcomes, firsts[1:]), strict=True):
        means[position], deviations[position] = own.mean(axis=0), own.std(axis=0)
    # A few rows understate a deviation, so each series gets one more that varies as the usual series does.
    sizes = np.hypot(means[present], deviations[present]).clip(1e-300)
    usual = sizes * np.average(deviations[present] / sizes, axis=0, weights=rows)
    deviations[present] = np.hypot(deviations[present], usual / np.sqrt(rows)[:, None])
    return means, np.maximum(deviations, 1e-9 * np.abs(means) + 1e-12)


def _fit(data: tuple[Floats, Floats, Ints], task: tuple[int, int]) -> dict[str, Any]:
    (columns, target, folds), (outcome, fold) = data, task
    rest = np.random.default_rng(fold).permutation(np.flatnonzero(folds != fold))[:MAX_FIT_ROWS]
    models = _unfitted_models(min(len(folds), MAX_FIT_ROWS), columns.shape[1])
    return {name: each.fit(columns[rest], target[rest, outcome]) for name, each in models.items()}


def _best_weights(means: Floats, target: Floats) -> Floats:
    """Stacking weights that sum to 1, by non-negative least squares with a pull towards equal ones."""
    count, errors = means.shape[1], means - target[:, None]
    noise = max(float(np.sqrt(np.mean(errors**2, axis=0).min())), 1e-9)
    pull = np.sqrt(SHRINKAGE)
    heavy = 1e3 * np.sqrt(len(target))
    matrix = np.vstack([errors / noise, pull * np.eye(count), np.full(count, heavy)])
    shares = nnls(matrix, np.concatenate([np.zeros(len(target)), np.full(count, pull / count), [heavy]]))[0]
    return shares / shares.sum()


class _Spread:
    """A regression of the absolute residuals if it beats a constant out of fold, by the gamma deviance."""

    def __init__(self, columns: Floats, errors: Floats, folds: Ints) -> None:
        self._usual = max(float(errors.mean()), 1e-9)
        self._regression: SpreadRegression | None = None
        sizes = (errors / self._usual).clip(0.02, MAX_RELATIVE_ERROR)
        if len(sizes) < MIN_SPREAD_ROWS:
            return
        best = 1.0 + np.log(sizes.mean())
        # By the mean alone, which is the last column, and then by the features too.
        for used in (slice(-1, None), slice(None)):
            own, factors = columns[:, used], np.zeros(len(sizes))
            for fold in range(FOLDS):
                regression = SpreadRegression(own[folds != fold], sizes[folds != fold], SPREAD_PENALTY)
                factors[folds == fold] = regression.predict(own[folds == fold])
            if (deviance := np.mean(sizes / factors + np.log(factors))) < best:
                best, self._used = deviance, used
                self._regression = SpreadRegression(own, sizes, SPREAD_PENALTY)

    def predict(self, columns: Floats) -> Floats:
        if self._regression is None:
            return np.full(len(columns), self._usual)
        return self._usual * self._regression.predict(columns[:, self._used])
