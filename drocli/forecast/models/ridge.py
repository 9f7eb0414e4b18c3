"""A ridge regression of demand over its first guess. It is steady, and follows a trend."""

import numpy as np
from sklearn.linear_model import RidgeCV

from drocli.forecast.models.base import Categories, QuantileModel, gamma_quantiles, ratio_to_base
from drocli.forecast.models.spread import Spread
from drocli.forecast.predictors import Predictors
from drocli.model import Floats

MOST_INDICATORS = 60
ROWS_FOR_KNOTS = 100
OWN_PENALTY = 100.0


class Ridge(QuantileModel):
    """One regression for all lines. What it leaves over goes to a stiff one for each line."""

    fewest_rows = 8

    def __init__(self, rows: Predictors, demand: Floats) -> None:
        self._categories, self._knots = Categories(rows.codes), []
        for j, column in enumerate(rows.amounts.T):
            if len(rows) > ROWS_FOR_KNOTS and len(np.unique(column[:5000])) > 10:
                self._knots += [(j, knot) for knot in np.unique(np.quantile(column, [0.15, 0.5, 0.85]))]
        hinges = self._hinges(rows.amounts)
        self._center = hinges.mean(axis=0)
        self._scale = np.where(np.ptp(hinges, axis=0) > 1e-9, hinges.std(axis=0), np.inf)
        target, weights = ratio_to_base(rows, demand) - 1, rows.weights
        self._largest = 1.5 * (1 + max(target.max(), 0.0))
        shared, own = self._columns(rows)
        self._range = shared.min(axis=0), shared.max(axis=0)
        # With an intercept, the average growth of the fitted rows would be forecast for ever.
        self._shared = RidgeCV(alphas=np.geomspace(3, 300, 5), fit_intercept=False)
        left = target - self._shared.fit(shared, target, weights).predict(shared)
        self._lines, index = np.unique(rows.past.lines, return_inverse=True)
        gram = np.array([[np.bincount(index, weights * a * b) for a in own.T] for b in own.T]).T
        moment = np.array([np.bincount(index, weights * a * left) for a in own.T]).T
        penalty = OWN_PENALTY * (np.bincount(index, weights * left**2) / np.bincount(index) + 1e-9)
        gram += penalty[:, None, None] * np.eye(own.shape[1])
        self._own = np.linalg.solve(gram, moment[:, :, None])[:, :, 0] * (len(self._lines) > 1)
        self._spread = Spread(rows, self._mean(rows, shared, own), demand)

    def _hinges(self, amounts: Floats) -> Floats:
        return np.column_stack([amounts, *(np.maximum(amounts[:, j] - knot, 0.0) for j, knot in self._knots)])

    def _columns(self, rows: Predictors) -> tuple[Floats, Floats]:
        """Those of the shared regression and of a line's own, scaled so that one penalty suits all."""
        count = rows.amounts.shape[1]
        now, *before = (
            (self._hinges(each) - self._center) / self._scale
            for each in (rows.amounts, *np.moveaxis(rows.recent_amounts, 2, 0))
        )
        # A holiday takes more from a busy day than from a quiet one.
        by_pattern = 3 * now[:, :count] * rows.ratios[:, -1:]
        amounts = np.hstack([now, *(now - each for each in before), by_pattern])
        indicators = [
            0.2 * (codes[:, None] == np.arange(len(kept)))
            for codes, kept in zip(self._categories.of(rows.codes), self._categories.kept, strict=True)
            if 1 < len(kept) <= MOST_INDICATORS
        ]
        change = (now - before[-1])[:, : min(count, 12)]
        return (
            np.column_stack([rows.ratios, rows.peers, 0.15 * amounts, *indicators]),
            np.column_stack([np.full(len(rows), 0.15), rows.ratios[:, [0, 2, 3, 5, -1]], 0.3 * change]),
        )

    def _mean(self, rows: Predictors, shared: Floats, own: Floats) -> Floats:
        index = self._lines.searchsorted(rows.past.lines).clip(0, len(self._lines) - 1)
        own_part = (self._own[index] * own).sum(axis=1) * (self._lines[index] == rows.past.lines)
        return rows.base * (1 + self._shared.predict(shared.clip(*self._range)) + own_part).clip(
            0, self._largest
        )

    def quantiles(self, rows: Predictors) -> Floats:
        mean = self._mean(rows, *self._columns(rows))
        return gamma_quantiles(mean, self._spread.deviation(rows, mean))
