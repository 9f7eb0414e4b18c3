"""For sparse and lumpy demand: the chance of a sale times its size (Teunter, Syntetos and Babai)."""

import numpy as np
from scipy.special import ndtr, ndtri

from drocli.forecast.models.base import QuantileModel
from drocli.forecast.predictors import Predictors
from drocli.forecast.scenarios import MODEL_SCORES
from drocli.model import Floats

# A line that sells in more of its periods than this is left to the other models.
MOST_SELLING = 0.9
MOST_PERIODS, MOST_ROWS = 364, 4000
# The smoothing constants to try for the chance, times the periods of the medium window.
SMOOTHING = (0.02, 0.1, 0.25, 0.6, 1.5)
# A line's sizes are taken to vary by this share of their mean, until its own sales say otherwise.
USUAL_VARIATION, PRIOR_SALES = 0.5, 2.0


class ChanceTimesSize(QuantileModel):
    """The chance is smoothed in every period, so it fades for an item that dies. Sizes follow a gamma."""

    def __init__(self, rows: Predictors, demand: Floats) -> None:
        sparse = np.flatnonzero(rows.selling <= MOST_SELLING)
        sparse = sparse[:: 1 + len(sparse) // MOST_ROWS]
        chances = _chances(rows.take(sparse), SMOOTHING)
        brier_scores = ((chances - (demand[sparse] > 0)[:, None]) ** 2).sum(axis=0)
        self._smoothing = SMOOTHING[int(brier_scores.argmin())]

    def quantiles(self, rows: Predictors) -> Floats:
        quantiles = np.full((len(rows), len(MODEL_SCORES)), np.nan)
        is_sparse = rows.selling <= MOST_SELLING
        rows = rows.take(is_sparse)
        usual = _chances(rows, (self._smoothing,))
        # A busy period has more buyers: a rare sale gets likelier, and a frequent one larger.
        chance = 1 - (1 - usual) ** rows.pattern[:, None]
        mean, variation = sizes_of_sales(rows)
        mean = mean[:, None] * rows.pattern[:, None] * usual / chance
        levels = (ndtr(MODEL_SCORES) - 1 + chance) / chance
        # Wilson and Hilferty's approximation of a gamma quantile.
        ninth = variation.clip(max=1.5)[:, None] ** 2 / 9
        sizes = mean * (1 - ninth + ndtri(levels.clip(1e-9, 1 - 1e-9)) * np.sqrt(ninth)).clip(0) ** 3
        quantiles[is_sparse] = sizes * (levels > 0)
        return quantiles


def _chances(rows: Predictors, smoothing: tuple[float, ...]) -> Floats:
    windows = rows.axis.windows
    sold, pattern = rows.past.latest(min(MOST_PERIODS, 2 * windows.longest))
    weights = np.exp(-np.outer(np.arange(sold.shape[1]), smoothing) / windows.medium)
    return ((sold > 0) @ weights / ((pattern > 0) @ weights).clip(1e-9)).clip(1e-4, 0.999)


def sizes_of_sales(rows: Predictors) -> tuple[Floats, Floats]:
    """Their mean in a usual period and their coefficient of variation, in the windows up to the last sale."""
    past, history = rows.past, rows.past.history
    periods = 2 * rows.axis.windows.longest + past.zeros
    count = past.total(history.sales, periods).clip(1)
    sold, expected = past.sums(periods)
    mean = sold / count * np.minimum(periods, past.length) / expected.clip(1e-9)
    own = (past.total(history.squares, periods) / count / (mean**2).clip(1e-300) - 1).clip(0)
    return mean, np.sqrt((count * own + PRIOR_SALES * USUAL_VARIATION**2) / (count - 1 + PRIOR_SALES))
