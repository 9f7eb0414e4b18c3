"""Parts that the models share: a regression of the spread, the gamma distribution, and encoders for trees."""

from functools import cache
from typing import Any

import numpy as np
from scipy.special import gammaincinv, gammaln, ndtr
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import GammaRegressor

from drocli.forecast.scenarios import MODEL_SCORES
from drocli.learning import golden_ratio_sequence, most_frequent
from drocli.model import Floats, Ints

MAX_CATEGORIES = 250
# Where the bins end. They are finer in the tails, which hold the holidays and the heat waves.
BIN_SHARES = (1 - np.cos(np.linspace(0, np.pi, 64)[1:-1])) / 2
# The coefficients of variation at which gamma quantiles are tabulated.
_VARIATIONS = np.geomspace(1e-4, 30, 1200)
MIN_SPREAD_ROWS = 40
MAX_SPREAD_FACTOR = 5.0


class SpreadRegression:
    """A gamma regression with a log link, of absolute residuals over their expected size.

    `penalty` is the ridge penalty on its slopes, in the loss of one row.
    """

    def __init__(self, columns: Floats, sizes: Floats, penalty: float) -> None:
        fit = GammaRegressor(alpha=penalty / len(sizes), max_iter=1000).fit(columns, sizes)
        self._slopes, self._intercept = fit.coef_, fit.intercept_

    def predict(self, columns: Floats) -> Floats:
        """The factor on the expected size, kept within MAX_SPREAD_FACTOR of 1."""
        bound = np.log(MAX_SPREAD_FACTOR)
        return np.exp((columns @ self._slopes + self._intercept).clip(-bound, bound))


@cache
def _gamma_table() -> Floats:
    shapes = _VARIATIONS[:, None] ** -2
    return gammaincinv(shapes, ndtr(MODEL_SCORES)) / shapes


def gamma_quantiles(mean: Floats, deviation: Floats) -> Floats:
    """At MODEL_SCORES. A gamma is almost normal for steady demand, and almost always 0 for sparse demand."""
    logs = np.log(deviation.clip(1e-300)) - np.log(mean.clip(1e-300))
    position = np.interp(logs, np.log(_VARIATIONS), np.arange(len(_VARIATIONS)))
    below = position.astype(np.intp).clip(max=len(_VARIATIONS) - 2)
    table, share = _gamma_table(), (position - below)[:, None]
    return mean[:, None] * ((1 - share) * table[below] + share * table[below + 1])


def gamma_absolute_error(mean: Floats, deviation: Floats) -> Floats:
    """The mean absolute deviation of that distribution: `2 * mean * k**(k - 1) * exp(-k) / Gamma(k)`."""
    shape = (mean / deviation).clip(1 / _VARIATIONS[-1], 1 / _VARIATIONS[0]) ** 2
    return 2 * mean * np.exp((shape - 1) * np.log(shape) - shape - gammaln(shape))


def dithered(sales: Floats, steps: Floats) -> Floats:
    """Sales spread evenly over the range that rounds to them, along the last axis.

    Quantiles are rounded only after the blend, and ties would favour a model whose own are whole.
    """
    return sales + (sales > 0) * np.minimum(steps, sales) * (golden_ratio_sequence(sales.shape[-1]) - 0.5)


class OrdinalEncoder:
    """Numbers each column's most frequent codes from 0. All other codes share the next number."""

    def __init__(self, codes: Ints) -> None:
        self.kept = [most_frequent(column, MAX_CATEGORIES) for column in codes.T]

    def transform(self, codes: Ints) -> list[Ints]:
        found = []
        for kept, column in zip(self.kept, codes.T, strict=True):
            index = kept.searchsorted(column).clip(0, len(kept) - 1)
            found.append(np.where(kept[index] == column, index, len(kept)))
        return found


class Binner:
    """OrdinalEncoder, then binned numbers, for trees. Their own binning is slow where rows have weights."""

    def __init__(self, codes: Ints, numbers: Floats) -> None:
        self._categories = OrdinalEncoder(codes)
        some = _rounded(numbers[:: max(1, len(numbers) // 10_000)])
        self._edges = [np.unique(each) for each in np.quantile(some, BIN_SHARES, axis=0, method="lower").T]

    def transform(self, codes: Ints, numbers: Floats) -> Floats:
        pairs = zip(self._edges, _rounded(numbers).T, strict=True)
        bins = [edges.searchsorted(each) for edges, each in pairs]
        return np.column_stack([*self._categories.transform(codes), *bins]).astype(np.float32)

    def boosting(self, **settings: Any) -> Any:
        """An unfitted gradient boosting regressor for these columns."""
        return HistGradientBoostingRegressor(
            categorical_features=list(range(len(self._categories.kept))),
            early_stopping=False,
            max_features=0.5,
            random_state=0,
            **settings,
        )


def _rounded(numbers: Floats) -> Floats:
    """Ties must stay ties in any unit, whatever the last digits."""
    return (numbers + 1e-7 / np.pi).round(6)
