"""Boosted quantile trees on raw sales. They divide out no pattern, and read earlier years' sales."""

import numpy as np
from scipy.special import ndtri

from drocli.forecast.models.base import Bins, QuantileModel, feature_columns
from drocli.forecast.predictors import Predictors
from drocli.forecast.scenarios import MODEL_SCORES
from drocli.model import Floats

BOOSTING = {"loss": "quantile", "max_leaf_nodes": 16, "min_samples_leaf": 30}
MEDIAN = {"quantile": 0.5, "max_iter": 40, "learning_rate": 0.18}
UPPER = {"quantile": 0.9, "max_iter": 90, "learning_rate": 0.1}
SHARP_SEASON = 1.5
UPPER_SCORE = ndtri(UPPER["quantile"])


class QuantileBoosting(QuantileModel):
    """Sales count in each line's own deviations from its recent mean, so that all can share the trees."""

    fewest_rows = 2000

    def __init__(self, rows: Predictors, demand: Floats) -> None:
        center, scale, numbers = _standardised(rows)
        self._bins = Bins(rows.codes, numbers)
        columns, target = self._bins.of(rows.codes, numbers), ((demand - center) / scale).round(9)
        self._range = target.min(), target.max()
        self._fits = [
            self._bins.boosting(**BOOSTING, **each).fit(columns, target) for each in (MEDIAN, UPPER)
        ]

    def quantiles(self, rows: Predictors) -> Floats:
        center, scale, numbers = _standardised(rows)
        columns = self._bins.of(rows.codes, numbers)
        fitted = np.sort([each.predict(columns).clip(*self._range) for each in self._fits], axis=0)
        # The other quantiles lie as those of a count do, whose root is about normal.
        median, upper = np.sqrt((center + scale * fitted).clip(0))[:, :, None]
        quantiles = (median + (upper - median) * MODEL_SCORES / UPPER_SCORE).clip(0) ** 2
        # A sharp peak has too few rows for trees to learn its height.
        return np.where(np.abs(np.log(rows.season))[:, None] > np.log(SHARP_SEASON), np.nan, quantiles)


def _standardised(rows: Predictors) -> tuple[Floats, Floats, Floats]:
    past, windows, year = rows.past, rows.axis.windows, rows.axis.year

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
        reach = windows.medium // 2
        for years in (1, 2):
            # What this period sold then, over what the recent ones sold then, carries over to today.
            sold, count = past.around(past.origins - years * year - reach, reach)
            before = (sold + rows.level) / (count + 1)
            for width in (0, windows.short // 2):
                sold, count = past.around(rows.periods - years * year, width)
                sales.append(np.where(count > 0, center * sold / count.clip(1) / before, center))
            growth.append(center / before)
    sales.append(rows.base)
    gaps = (np.column_stack(sales) - center[:, None]) / scale[:, None]
    line = (
        center / scale,
        rows.size,
        rows.selling,
        past.zeros,
        rows.horizons,
        np.minimum(rows.length, windows.medium),
    )
    return center, scale, np.column_stack([gaps, *growth, *line, rows.dates, *feature_columns(rows)])
