"""The unlike models that `forecast: auto` blends. All read the same Features, and predict quantiles.

To add one, subclass QuantileModel and list it in MODELS, at the end of this file.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import RidgeCV

from drocli.forecast.auto.features import Features
from drocli.forecast.estimators import (
    MIN_SPREAD_ROWS,
    Binner,
    OrdinalEncoder,
    SpreadRegression,
    dithered,
    gamma_absolute_error,
    gamma_quantiles,
)
from drocli.forecast.scenarios import MODEL_SCORES
from drocli.model import Floats, Ints

# The most past periods that a model reads one by one.
MAX_LAGS = 364
# The probabilities of a model's quantiles.
LEVELS = ndtr(MODEL_SCORES)


class QuantileModel:
    """A model of demand. Explanations call it by its `name`, and it takes part from `min_rows` rows on."""

    name: str
    min_rows = 0

    def fit(self, rows: Features, demand: Floats) -> None:
        """Learn from the rows of all items. A model that reads only each item's own past need not."""

    def predict(self, rows: Features) -> Floats:
        """Quantiles of shape (rows, MODEL_SCORES), never falling along a row. NaN leaves a row to others."""
        raise NotImplementedError


BOOSTING = {"loss": "quantile", "max_leaf_nodes": 16, "min_samples_leaf": 30}
MEDIAN = {"quantile": 0.5, "max_iter": 40, "learning_rate": 0.18}
UPPER = {"quantile": 0.9, "max_iter": 90, "learning_rate": 0.1}
MAX_SEASONAL_INDEX = 1.5
UPPER_SCORE = ndtri(UPPER["quantile"])


class QuantileBoosting(QuantileModel):
    """Boosted quantile trees on raw sales. They divide out no pattern, and read earlier years' sales.

    Sales are standardised by each item's own recent mean and deviation, so that all can share the
    trees.
    """

    name = "boosted quantiles"
    min_rows = 2000

    def fit(self, rows: Features, demand: Floats) -> None:
        center, scale, numbers = _lag_features(rows)
        self._bins = Binner(rows.codes, numbers)
        columns = self._bins.transform(rows.codes, numbers)
        target = ((demand - center) / scale).round(9)
        self._range = target.min(), target.max()
        self._fits = [self._bins.boosting(**BOOSTING, **q).fit(columns, target) for q in (MEDIAN, UPPER)]

    def predict(self, rows: Features) -> Floats:
        center, scale, numbers = _lag_features(rows)
        columns = self._bins.transform(rows.codes, numbers)
        fitted = np.sort([each.predict(columns).clip(*self._range) for each in self._fits], axis=0)
        # The other quantiles lie as those of a count do, whose root is about normal.
        median, upper = np.sqrt((center + scale * fitted).clip(0))[:, :, None]
        quantiles = (median + (upper - median) * MODEL_SCORES / UPPER_SCORE).clip(0) ** 2
        # A sharp peak has too few rows for trees to learn its height.
        return np.where(np.abs(np.log(rows.season))[:, None] > np.log(MAX_SEASONAL_INDEX), np.nan, quantiles)


def _lag_features(rows: Features) -> tuple[Floats, Floats, Floats]:
    """Each row's recent mean and deviation, and its lags and rolling means standardised by those."""
    past, windows, year = rows.past, rows.windows, rows.periods_per_year

    def mean(periods: int) -> Floats:
        return past.total(past.history.sold, periods) / past.length.clip(1, periods)

    center = mean(windows.medium)
    scale = np.hypot(rows.noise, 0.1) * np.sqrt(rows.level * (center + 0.05 * rows.level))
    sales = [mean(each) for each in sorted({1, 2, windows.short, windows.long, windows.longest})]
    if windows.cycle > 1:
        same = past.same_phase(rows.periods, windows.cycle, (1, 4, 13))
        sales += [np.where(count > 0, sold / count.clip(1), center) for sold, _, count in same]
    growth = []
    if year > 1:
        radius = windows.medium // 2
        for years in (1, 2):
            # What this period sold then, over what the recent ones sold then, carries over to today.
            sold, count = past.around(past.origins - years * year - radius, radius)
            before = (sold + rows.level) / (count + 1)
            for width in (0, windows.short // 2):
                sold, count = past.around(rows.periods - years * year, width)
                sales.append(np.where(count > 0, center * sold / count.clip(1) / before, center))
            growth.append(center / before)
    sales.append(rows.baseline)
    gaps = (np.column_stack(sales) - center[:, None]) / scale[:, None]
    length = np.minimum(rows.length, windows.medium)
    item = center / scale, rows.size, rows.selling, past.zeros, rows.horizons, length
    return center, scale, np.column_stack([gaps, *growth, *item, rows.dates, *_known_and_peer_columns(rows)])


# A large table can spare more rows, and so time.
FOLDS, FOLDS_IF_LARGE, LARGE_TABLE = 4, 3, 15_000
# A small table has little to find, and takes fewer and larger steps.
SMALL_TABLE = 1500
FEW_STEPS, MANY_STEPS = {"max_iter": 20, "learning_rate": 0.2}, {"max_iter": 50, "learning_rate": 0.12}
MEAN_TREES = {"max_leaf_nodes": 12, "min_samples_leaf": 15}
SPREAD_TREES = {"loss": "gamma", "max_iter": 40, "learning_rate": 0.08, "max_leaf_nodes": 8}
# Rows times trees, which is what a forest's time goes with.
FOREST_SIZE = 200_000


class Trees(QuantileModel):
    """Boosted trees and a forest, on demand over the baseline.

    Trees fit their own rows too well to show the spread, so that is fitted to out-of-fold residuals.
    """

    name = "trees"
    min_rows = 400

    def fit(self, rows: Features, demand: Floats) -> None:
        numbers = _tree_features(rows)
        self._bins = Binner(rows.codes, numbers)
        columns = self._bins.transform(rows.codes, numbers)
        target, weights = _ratio_to_baseline(rows, demand).round(9), rows.weights.round(9)
        # Blocks of periods, since the rows of one period share their luck.
        count = FOLDS if len(rows) < LARGE_TABLE else FOLDS_IF_LARGE
        block = max(1, min(rows.windows.medium, int(np.ptp(rows.periods)) // (3 * count)))
        folds = (rows.periods // block if np.ptp(rows.periods) >= count else np.arange(len(rows))) % count
        self._fits: list[Any] = []
        out_of_fold = np.zeros(len(rows))
        for fold in np.unique(folds).tolist():
            train = (folds != fold) | (folds == fold).all()
            pair = self._unfitted(len(rows), fold)
            for each in pair:
                each.fit(columns[train], target[train], weights[train])
            out_of_fold[folds == fold] = _mean_prediction(pair, columns[folds == fold])
            self._fits += pair
        mean = out_of_fold * rows.baseline
        self._spread, self._spread_trees = _Spread(rows, mean, demand), None
        if len(some := _spread_rows(rows)) >= SMALL_TABLE:
            errors = _relative_errors(rows, mean, self._spread.deviation(rows, mean), demand).round(6)
            self._spread_trees = self._bins.boosting(min_samples_leaf=60, **SPREAD_TREES)
            self._spread_trees.fit(np.column_stack([columns, out_of_fold])[some], errors[some])

    def _unfitted(self, count: int, fold: int) -> list[Any]:
        forest = ExtraTreesRegressor(
            n_estimators=int(np.clip(FOREST_SIZE // count, 3, 15)),
            min_samples_leaf=max(4, count // 1500),
            max_features=0.6,
            random_state=fold,
        )
        steps = FEW_STEPS if count < SMALL_TABLE else MANY_STEPS
        return [self._bins.boosting(**MEAN_TREES, **steps), forest]

    def predict(self, rows: Features) -> Floats:
        columns = self._bins.transform(rows.codes, _tree_features(rows))
        ratio = _mean_prediction(self._fits, columns)
        deviation = self._spread.deviation(rows, ratio * rows.baseline)
        if self._spread_trees:
            deviation *= self._spread_trees.predict(np.column_stack([columns, ratio])).clip(0.3, 4)
        return gamma_quantiles(ratio * rows.baseline, deviation)


def _mean_prediction(fits: list[Any], columns: Floats) -> Floats:
    return np.mean([each.predict(columns).clip(0) for each in fits], axis=0).round(6)


def _tree_features(rows: Features) -> Floats:
    length = np.minimum(rows.length, rows.windows.medium)
    item = rows.noise, rows.size, rows.selling, rows.past.zeros, length, rows.horizons
    return np.column_stack([rows.ratios, *item, rows.unmodelled_dates, *_known_and_peer_columns(rows)])


MAX_INDICATORS = 60
MIN_ROWS_FOR_KNOTS = 100
ITEM_PENALTY = 100.0


class Ridge(QuantileModel):
    """A ridge regression of demand over the baseline, for all items. It is steady, and follows a trend.

    Its residuals go to a second, strongly penalised regression for each item.
    """

    name = "ridge regression"
    min_rows = 8

    def fit(self, rows: Features, demand: Floats) -> None:
        self._categories, self._knots = OrdinalEncoder(rows.codes), []
        for j, column in enumerate(rows.numeric.T):
            if len(rows) > MIN_ROWS_FOR_KNOTS and len(np.unique(column[:5000])) > 10:
                self._knots += [(j, knot) for knot in np.unique(np.quantile(column, [0.15, 0.5, 0.85]))]
        hinges = self._hinges(rows.numeric)
        self._center = hinges.mean(axis=0)
        self._scale = np.where(np.ptp(hinges, axis=0) > 1e-9, hinges.std(axis=0), np.inf)
        target, weights = _ratio_to_baseline(rows, demand) - 1, rows.weights
        self._largest = 1.5 * (1 + max(target.max(), 0.0))
        shared, own = self._columns(rows)
        self._range = shared.min(axis=0), shared.max(axis=0)
        # With an intercept, the average growth of the fitted rows would be forecast for ever.
        self._shared = RidgeCV(alphas=np.geomspace(3, 300, 5), fit_intercept=False)
        residuals = target - self._shared.fit(shared, target, weights).predict(shared)
        self._items, index = np.unique(rows.past.items, return_inverse=True)
        gram = np.array([[np.bincount(index, weights * a * b) for a in own.T] for b in own.T]).T
        moment = np.array([np.bincount(index, weights * a * residuals) for a in own.T]).T
        penalty = ITEM_PENALTY * (np.bincount(index, weights * residuals**2) / np.bincount(index) + 1e-9)
        gram += penalty[:, None, None] * np.eye(own.shape[1])
        self._own = np.linalg.solve(gram, moment[:, :, None])[:, :, 0] * (len(self._items) > 1)
        self._spread = _Spread(rows, self._mean(rows, shared, own), demand)

    def _hinges(self, numeric: Floats) -> Floats:
        return np.column_stack([numeric, *(np.maximum(numeric[:, j] - knot, 0.0) for j, knot in self._knots)])

    def _columns(self, rows: Features) -> tuple[Floats, Floats]:
        """Those of the shared regression and of an item's own, scaled so that one penalty suits all."""
        count = rows.numeric.shape[1]
        now, *before = (
            (self._hinges(each) - self._center) / self._scale
            for each in (rows.numeric, *np.moveaxis(rows.recent_numeric, 2, 0))
        )
        # A holiday takes more from a busy day than from a quiet one.
        by_pattern = 3 * now[:, :count] * rows.ratios[:, -1:]
        numeric = np.hstack([now, *(now - each for each in before), by_pattern])
        indicators = [
            0.2 * (codes[:, None] == np.arange(len(kept)))
            for codes, kept in zip(self._categories.transform(rows.codes), self._categories.kept, strict=True)
            if 1 < len(kept) <= MAX_INDICATORS
        ]
        change = (now - before[-1])[:, : min(count, 12)]
        return (
            np.column_stack([rows.ratios, rows.peers, 0.15 * numeric, *indicators]),
            np.column_stack([np.full(len(rows), 0.15), rows.ratios[:, [0, 2, 3, 5, -1]], 0.3 * change]),
        )

    def _mean(self, rows: Features, shared: Floats, own: Floats) -> Floats:
        index = self._items.searchsorted(rows.past.items).clip(0, len(self._items) - 1)
        own_part = (self._own[index] * own).sum(axis=1) * (self._items[index] == rows.past.items)
        ratio = 1 + self._shared.predict(shared.clip(*self._range)) + own_part
        return rows.baseline * ratio.clip(0, self._largest)

    def predict(self, rows: Features) -> Floats:
        mean = self._mean(rows, *self._columns(rows))
        return gamma_quantiles(mean, self._spread.deviation(rows, mean))


# An item that sells in more of its periods than this is left to the other models.
MAX_SELLING = 0.9
MAX_SMOOTHING_ROWS = 4000
# The smoothing constants to try for the chance, times the periods of the medium window.
SMOOTHING = (0.02, 0.1, 0.25, 0.6, 1.5)
# An item's sizes are taken to vary by this share of their mean, until its own sales show otherwise.
USUAL_VARIATION, PRIOR_SALES = 0.5, 2.0


class TeunterSyntetosBabai(QuantileModel):
    """For intermittent demand: the probability of a sale times its size, which follows a gamma.

    The probability is exponentially smoothed in every period, so it fades for an item that dies.
    """

    name = "chance of a sale times its size"

    def fit(self, rows: Features, demand: Floats) -> None:
        sparse = np.flatnonzero(rows.selling <= MAX_SELLING)
        sparse = sparse[:: 1 + len(sparse) // MAX_SMOOTHING_ROWS]
        chances = _sale_probabilities(rows.take(sparse), SMOOTHING)
        brier_scores = ((chances - (demand[sparse] > 0)[:, None]) ** 2).sum(axis=0)
        self._smoothing = SMOOTHING[int(brier_scores.argmin())]

    def predict(self, rows: Features) -> Floats:
        quantiles = np.full((len(rows), len(MODEL_SCORES)), np.nan)
        is_sparse = rows.selling <= MAX_SELLING
        rows = rows.take(is_sparse)
        usual = _sale_probabilities(rows, (self._smoothing,))
        # A busy period has more buyers: a rare sale gets likelier, and a frequent one larger.
        chance = 1 - (1 - usual) ** rows.pattern[:, None]
        mean, variation = sizes_of_sales(rows)
        mean = mean[:, None] * rows.pattern[:, None] * usual / chance
        levels = (LEVELS - 1 + chance) / chance
        # Wilson and Hilferty's approximation of a gamma quantile.
        ninth = variation.clip(max=1.5)[:, None] ** 2 / 9
        sizes = mean * (1 - ninth + ndtri(levels.clip(1e-9, 1 - 1e-9)) * np.sqrt(ninth)).clip(0) ** 3
        quantiles[is_sparse] = sizes * (levels > 0)
        return quantiles


def _sale_probabilities(rows: Features, smoothing: tuple[float, ...]) -> Floats:
    windows = rows.windows
    sold, pattern = rows.past.latest(min(MAX_LAGS, 2 * windows.longest))
    weights = np.exp(-np.outer(np.arange(sold.shape[1]), smoothing) / windows.medium)
    return ((sold > 0) @ weights / ((pattern > 0) @ weights).clip(1e-9)).clip(1e-4, 0.999)


def sizes_of_sales(rows: Features) -> tuple[Floats, Floats]:
    """Their mean in a usual period and their coefficient of variation, in the windows up to the last sale."""
    past, history = rows.past, rows.past.history
    periods = 2 * rows.windows.longest + past.zeros
    count = past.total(history.sales, periods).clip(1)
    sold, expected = past.sums(periods)
    mean = sold / count * np.minimum(periods, past.length) / expected.clip(1e-9)
    own = (past.total(history.squares, periods) / count / (mean**2).clip(1e-300) - 1).clip(0)
    return mean, np.sqrt((count * own + PRIOR_SALES * USUAL_VARIATION**2) / (count - 1 + PRIOR_SALES))


MAX_TUNING_ROWS = 2000
# The weight of the window's oldest row is exp(-decay).
DECAYS = (0.0, 2.0, 5.0, 12.0)


class RecentQuantiles(QuantileModel):
    """The empirical quantiles of the recent rows, each moved from its own pattern to the target's."""

    name = "recent rows"

    def fit(self, rows: Features, demand: Floats) -> None:
        some = np.arange(0, len(rows), 1 + len(rows) // MAX_TUNING_ROWS)
        rows, demand = rows.take(some), demand[some, None]
        deviation = rows.deviation(rows.baseline)[:, None]
        gaps = ((demand - each) / deviation for each in recent_quantiles(rows, DECAYS))
        losses = np.array([np.maximum(LEVELS * each, (LEVELS - 1) * each).sum(axis=1) for each in gaps])
        # The longest memory whose pinball loss is within two standard errors of the least.
        extra = losses - losses[losses.sum(axis=1).argmin()]
        self._decay = DECAYS[int((extra.sum(axis=1) <= 2 * np.linalg.norm(extra, axis=1)).argmax())]

    def predict(self, rows: Features) -> Floats:
        return recent_quantiles(rows, (self._decay,))[0]


def recent_quantiles(rows: Features, decays: tuple[float, ...] = DECAYS[1:2]) -> list[Floats]:
    """For each decay, the exponentially weighted quantiles of each item's own recent sales."""
    count = min(rows.windows.longest, MAX_LAGS)
    sold, pattern = rows.past.latest(count)
    # The rows from before a level shift say little, and those of a quiet period cannot be scaled far.
    weights = np.minimum(pattern, 1.0) * (np.arange(count) < rows.length.clip(1)[:, None])
    values = dithered(sold, rows.step[:, None]) * rows.pattern[:, None] / pattern.clip(0.1)
    order = values.argsort(axis=1)
    values, weights = (np.take_along_axis(each, order, 1) for each in (values, weights))
    found = []
    for decay in decays:
        shares = (weights * np.exp(-decay * np.arange(count) / count)[order]).cumsum(axis=1)
        ranks = [(shares < level * shares[:, -1:]).sum(axis=1) for level in LEVELS]
        found.append(np.take_along_axis(values, np.column_stack(ranks), 1))
    return found


class LongRunMean(QuantileModel):
    """The mean and deviation of the longest window, which is best where the level does not move."""

    name = "long-run mean"

    def predict(self, rows: Features) -> Floats:
        periods = np.minimum(rows.windows.longest, rows.length).clip(1)
        mean = rows.past.mean(periods) * rows.pattern
        own = rows.past.variance(periods) * (rows.pattern + 0.05)
        variance = ((periods - 1) * own + 3 * rows.deviation(mean) ** 2) / (periods + 2)
        return gamma_quantiles(mean, np.sqrt(variance))


# An error counts for no more than this many usual ones.
MAX_RELATIVE_ERROR = 15.0
MAX_SPREAD_ROWS = 24_000
SPREAD_PENALTY = 10.0


class _Spread:
    """The standard deviation about a model's mean: the baseline's, corrected by the model's residuals."""

    def __init__(self, rows: Features, mean: Floats, demand: Floats) -> None:
        columns, some = _spread_features(rows, mean), _spread_rows(rows)
        self._range = columns.min(axis=0), columns.max(axis=0)
        self._center, self._regression = columns.mean(axis=0), None
        if len(some) >= MIN_SPREAD_ROWS:
            sizes = _relative_errors(rows, mean, rows.deviation(mean), demand)
            self._regression = SpreadRegression(columns[some] - self._center, sizes[some], SPREAD_PENALTY)

    def deviation(self, rows: Features, mean: Floats) -> Floats:
        if self._regression is None:
            return rows.deviation(mean)
        columns = _spread_features(rows, mean).clip(*self._range) - self._center
        return rows.deviation(mean) * self._regression.predict(columns)


def _spread_rows(rows: Features) -> Ints:
    return np.flatnonzero(~rows.is_in_sample)[:: 1 + len(rows) // MAX_SPREAD_ROWS]


def _relative_errors(rows: Features, mean: Floats, deviation: Floats, demand: Floats) -> Floats:
    """The absolute errors, over those of a gamma distribution with this mean and deviation."""
    expected = gamma_absolute_error(mean + 0.01 * rows.baseline, deviation)
    return (np.abs(demand - mean) / expected).clip(0.02, MAX_RELATIVE_ERROR)


def _spread_features(rows: Features, mean: Floats) -> Floats:
    by_season = np.hypot(1, rows.season_error / rows.noise)
    ratio = mean / rows.baseline + 0.05
    logs = np.log([rows.noise, rows.noise.clip(1), rows.pattern, rows.horizons, ratio, by_season])
    surprises = np.abs(rows.ratios[:, [0, 3]] / rows.noise[:, None]).clip(0, 3) / 3
    return np.column_stack([*logs, rows.size, rows.size.clip(3), 3 / np.sqrt(rows.length + 1), surprises])


def _ratio_to_baseline(rows: Features, demand: Floats) -> Floats:
    """Capped, so that a few odd rows do not steer a fit."""
    ratio = demand / rows.baseline
    return np.minimum(ratio, np.maximum(4.0, 1 + 8 * rows.noise))


def _known_and_peer_columns(rows: Features) -> list[Floats]:
    """For trees: the numeric features, their changes, and the peers' sales."""
    changes = [rows.numeric - rows.recent_numeric[:, :, k] for k in (0, 2)]
    return [rows.numeric, *changes, rows.peers]


# The slowest to fit come first, to keep all threads busy.
MODELS: list[type[QuantileModel]] = [
    QuantileBoosting,
    Trees,
    Ridge,
    TeunterSyntetosBabai,
    RecentQuantiles,
    LongRunMean,
]
