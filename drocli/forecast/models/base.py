"""What a model of demand must do, and the parts that several share."""

from functools import cache
from typing import Any

import numpy as np
from scipy.special import gammaincinv, gammaln, ndtr
from sklearn.ensemble import HistGradientBoostingRegressor

from drocli.forecast.predictors import Predictors
from drocli.forecast.scenarios import MODEL_SCORES
from drocli.learning import commonest, evenly
from drocli.model import Floats, Ints

MOST_CATEGORIES = 250
# Where the bins end. They are finer in the tails, which hold the holidays and the heat waves.
BIN_SHARES = (1 - np.cos(np.linspace(0, np.pi, 64)[1:-1])) / 2
_VARIATIONS = np.geomspace(1e-4, 30, 1200)


class QuantileModel:
    """Fitted on construction, to `demand` of at least `fewest_rows` rows of all lines together."""

    fewest_rows = 0

    def __init__(self, rows: Predictors, demand: Floats) -> None:
        """A model that reads only each line's own past has nothing to fit."""

    def quantiles(self, rows: Predictors) -> Floats:
        """Shape (rows, MODEL_SCORES), never falling along a row. NaN leaves a row to the other models."""
        raise NotImplementedError


@cache
def _gamma_table() -> Floats:
    shapes = _VARIATIONS[:, None] ** -2
    return gammaincinv(shapes, ndtr(MODEL_SCORES)) / shapes


def gamma_quantiles(mean: Floats, deviation: Floats) -> Floats:
    """A gamma distribution is almost normal for steady demand, and almost always 0 for sparse demand."""
    logs = np.log(deviation.clip(1e-300)) - np.log(mean.clip(1e-300))
    place = np.interp(logs, np.log(_VARIATIONS), np.arange(len(_VARIATIONS)))
    below = place.astype(np.intp).clip(max=len(_VARIATIONS) - 2)
    table, share = _gamma_table(), (place - below)[:, None]
    return mean[:, None] * ((1 - share) * table[below] + share * table[below + 1])


def gamma_absolute_error(mean: Floats, deviation: Floats) -> Floats:
    """The mean absolute deviation of that distribution: `2 * mean * k**(k - 1) * exp(-k) / Gamma(k)`."""
    shape = (mean / deviation).clip(1 / _VARIATIONS[-1], 1 / _VARIATIONS[0]) ** 2
    return 2 * mean * np.exp((shape - 1) * np.log(shape) - shape - gammaln(shape))


def dithered(sales: Floats, steps: Floats) -> Floats:
    """Sales spread evenly over the range that rounds to them, along the last axis.

    Quantiles are rounded only after the blend, and ties would favour a model whose own are whole.
    """
    return sales + (sales > 0) * np.minimum(steps, sales) * (evenly(sales.shape[-1]) - 0.5)


def ratio_to_base(rows: Predictors, demand: Floats) -> Floats:
    """Capped, so that a few odd rows do not steer a fit."""
    ratio = demand / rows.base
    return np.minimum(ratio, np.maximum(4.0, 1 + 8 * rows.noise))


class Categories:
    """Numbers each column's commonest codes from 0. All other codes share the next number."""

    def __init__(self, codes: Ints) -> None:
        self.kept = [commonest(column, MOST_CATEGORIES) for column in codes.T]

    def of(self, codes: Ints) -> list[Ints]:
        found = []
        for kept, column in zip(self.kept, codes.T, strict=True):
            index = kept.searchsorted(column).clip(0, len(kept) - 1)
            found.append(np.where(kept[index] == column, index, len(kept)))
        return found


class Bins:
    """Categories, then binned numbers, for trees. Their own binning is slow where rows have weights."""

    def __init__(self, codes: Ints, numbers: Floats) -> None:
        self._categories = Categories(codes)
        some = _rounded(numbers[:: max(1, len(numbers) // 10_000)])
        self._edges = [np.unique(each) for each in np.quantile(some, BIN_SHARES, axis=0, method="lower").T]

    def of(self, codes: Ints, numbers: Floats) -> Floats:
        bins = [
            edges.searchsorted(each) for edges, each in zip(self._edges, _rounded(numbers).T, strict=True)
        ]
        return np.column_stack([*self._categories.of(codes), *bins]).astype(np.float32)

    def boosting(self, **settings: Any) -> Any:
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


def feature_columns(rows: Predictors) -> list[Floats]:
    """For trees: the numeric features, their changes, and the peers' sales."""
    changes = [rows.amounts - rows.recent_amounts[:, :, k] for k in (0, 2)]
    return [rows.amounts, *changes, rows.peers]
