"""Censored demand: on a sold-out row, sales are only a lower bound. It is imputed, or else reported."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from drocli.data import Series
from drocli.learning.encoding import FeatureEncoder
from drocli.model import Flags, Floats, Model

IMPUTATION_ROUNDS = 6
RECENT_ROWS = 400
# If more than this share of the largest sales sold out, the shelf set their size and not the demand.
SOLD_OUT_SHARE = 0.7
GOLDEN_RATIO = 0.6180339887498949
# Where the exponential tail is tabulated, in its own means.
_TAIL = np.linspace(0.0, 6.0, 25)[1:]


def with_demand_imputed(series: Series, categories: Collection[int]) -> Series:
    """The series with a likely demand in each sold-out row.

    A regression on the features says what such a row should have sold. Its residuals, of which that row's is
    only a lower bound, say by how much more.
    """
    if series.sold_out is None or not series.sold_out.any():
        return series
    encoder, censored = FeatureEncoder(series.points, categories), series.sold_out
    features = [encoder.standardised(series.points), *encoder.indicators(series.points)]
    columns = np.hstack([np.ones((len(series), 1)), *features])
    penalty = np.diag([0.0] + [1.0] * (columns.shape[1] - 1))
    solver = np.linalg.solve(columns.T @ columns + penalty, columns.T)
    outcomes = series.outcomes.copy()
    for sales in outcomes.T:
        filled = sales.copy()
        for _ in range(IMPUTATION_ROUNDS):
            expected = columns @ (solver @ filled)
            residuals = sales - expected
            beyond = KaplanMeier(residuals, censored).mean_beyond(residuals[censored])
            filled[censored] = expected[censored] + beyond
        demand = np.maximum(expected + impute_censored(residuals, censored), sales)
        sales[censored] = (demand.round() if (sales % 1 == 0).all() else demand)[censored]
    return replace(series, outcomes=outcomes, sold_out=None)


def impute_censored(values: Floats, censored: Flags) -> Floats:
    """The values with the censored ones replaced, so that all follow the Kaplan-Meier estimate."""
    if not censored.any():
        return values
    positions = np.flatnonzero(censored)
    positions = positions[np.argsort(values[positions], kind="stable")]
    filled = values.copy()
    shares = golden_ratio_sequence(len(positions))
    filled[positions] = KaplanMeier(values, censored).quantile_beyond(values[positions], shares)
    return filled


class KaplanMeier:
    """The survival function of right-censored values (Kaplan and Meier, 1958).

    Where `censored` holds, the true value is at least the one given. Past the largest value the data
    say nothing, and the share that is left falls off exponentially.
    """

    def __init__(self, values: Floats, censored: Flags) -> None:
        order = np.lexsort([censored, values])
        values, exact = values[order], ~censored[order]
        above = np.cumprod(1 - exact / np.arange(len(values), 0, -1))
        self._step = max(float(values.std()) / 2, 1e-9)
        self._values = np.concatenate([values[exact], values[-1] + self._step * _TAIL])
        self._above = np.concatenate([[1.0], above[exact], above[-1] * np.exp(-_TAIL)])

    def quantile_beyond(self, bounds: Floats, shares: Floats) -> Floats:
        """For each bound, that quantile of the values which reach it."""
        reaching = self._above[self._values.searchsorted(bounds)]
        positions = (-self._above[1:]).searchsorted(-reaching * (1 - shares)).clip(0, len(self._values) - 1)
        quantiles = np.maximum(self._values[positions], bounds)
        return np.where(reaching > 0, quantiles, bounds + self._step * shares)

    def mean_beyond(self, bounds: Floats) -> Floats:
        shares = (np.arange(12) + 0.5) / 12
        return np.mean([self.quantile_beyond(bounds, np.array(each)) for each in shares], axis=0)


def golden_ratio_sequence(count: int) -> Floats:
    """A low-discrepancy sequence in (0, 1): like random draws, but every run is spread evenly."""
    return (0.5 + GOLDEN_RATIO * np.arange(count)) % 1.0


def short_share(model: Model) -> float:
    """The stock-out probability of the first item's best order, `holding / (holding + backorder)`.

    It is a tenth for any problem but a newsvendor.
    """
    pieces = model.loss.blocks[0].pieces
    if pieces.shape != (2, 2, 2) or min(pieces[0, 1, 0], pieces[1, 0, 1]) <= 0:
        return 0.1
    return float(pieces[0, 1, 0] / (pieces[0, 1, 0] + pieces[1, 0, 1]))


def sell_out_remarks(series: Series, level: float, short: float) -> list[str]:
    """A warning if sell-outs hide the demand near the stock `level`, which runs out with chance `short`."""
    if series.sold_out is None:
        return []
    sales, sold_out = series.outcomes[-RECENT_ROWS:, 0], series.sold_out[-RECENT_ROWS:]
    share = float(np.mean(sold_out & (sales > 0)))
    if not sales.any() and sold_out.any():
        return ["it was sold out whenever it might have sold, so the data cannot show its demand"]
    top = np.quantile(sales, 1 - short / 2)
    capped = level >= 0.85 * top and sold_out[sales >= top].mean() > SOLD_OUT_SHARE
    if share <= short or not (capped or (sales <= level).all()):
        return []
    return [
        f"{share:.0%} of the rows sold out, and few had stock left past {min(level, top):.4g}, "
        "so the data cannot show how high demand goes. "
        "The order may be too small: stock more for a while to find out"
    ]
