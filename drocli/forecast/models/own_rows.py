"""Two models that read nothing but the line's own rows. They learn little, so are seldom far wrong."""

import numpy as np
from scipy.special import ndtr

from drocli.forecast.models.base import QuantileModel, dithered, gamma_quantiles
from drocli.forecast.predictors import Predictors
from drocli.forecast.scenarios import MODEL_SCORES
from drocli.model import Floats

MOST_PERIODS, MOST_ROWS = 364, 2000
# The weight of the window's oldest row is exp(-decay).
DECAYS = (0.0, 2.0, 5.0, 12.0)
LEVELS = ndtr(MODEL_SCORES)


class RecentQuantiles(QuantileModel):
    """The empirical quantiles of the recent rows, each moved from its own pattern to the target's."""

    def __init__(self, rows: Predictors, demand: Floats) -> None:
        some = np.arange(0, len(rows), 1 + len(rows) // MOST_ROWS)
        rows, demand = rows.take(some), demand[some, None]
        gaps = (
            (demand - each) / rows.deviation(rows.base)[:, None] for each in recent_quantiles(rows, DECAYS)
        )
        losses = np.array([np.maximum(LEVELS * each, (LEVELS - 1) * each).sum(axis=1) for each in gaps])
        # The longest memory whose pinball loss is within two standard errors of the least.
        extra = losses - losses[losses.sum(axis=1).argmin()]
        self._decay = DECAYS[int((extra.sum(axis=1) <= 2 * np.linalg.norm(extra, axis=1)).argmax())]

    def quantiles(self, rows: Predictors) -> Floats:
        return recent_quantiles(rows, (self._decay,))[0]


def recent_quantiles(rows: Predictors, decays: tuple[float, ...] = DECAYS[1:2]) -> list[Floats]:
    count = min(rows.axis.windows.longest, MOST_PERIODS)
    sold, pattern = rows.past.latest(count)
    # The rows from before a jump say little, and those of a quiet period cannot be scaled far.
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

    def quantiles(self, rows: Predictors) -> Floats:
        periods = np.minimum(rows.axis.windows.longest, rows.length).clip(1)
        mean = rows.past.mean(periods) * rows.pattern
        own = rows.past.variance(periods) * (rows.pattern + 0.05)
        return gamma_quantiles(
            mean, np.sqrt(((periods - 1) * own + 3 * rows.deviation(mean) ** 2) / (periods + 2))
        )
