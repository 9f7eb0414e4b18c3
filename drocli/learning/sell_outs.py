"""Demand that an empty shelf hid: recovered for the rows themselves, or reported where it cannot be."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from drocli.data import Series
from drocli.learning.censoring import Survival, completed
from drocli.learning.encoding import FeatureEncoder
from drocli.model import Model

FILLING_ROUNDS = 6
RECENT_ROWS = 400
# If more than this share of the largest sales sold out, the shelf set their size and not the demand.
MOSTLY = 0.7


def recovered(series: Series, categories: Collection[int]) -> Series:
    """The series with a likely demand in each sold-out row.

    A regression on the features says what such a row should have sold. Its errors, of which that row's is
    only a lower bound, say by how much more.
    """
    if series.sold_out is None or not series.sold_out.any():
        return series
    encoder, bounded = FeatureEncoder(series.points, categories), series.sold_out
    columns = np.hstack(
        [np.ones((len(series), 1)), encoder.standard(series.points), *encoder.indicators(series.points)]
    )
    penalty = np.diag([0.0] + [1.0] * (columns.shape[1] - 1))
    solver, outcomes = np.linalg.solve(columns.T @ columns + penalty, columns.T), series.outcomes.copy()
    for sales in outcomes.T:
        filled = sales.copy()
        for _ in range(FILLING_ROUNDS):
            expected = columns @ (solver @ filled)
            errors = sales - expected
            filled[bounded] = expected[bounded] + Survival(errors, bounded).mean_beyond(errors[bounded])
        demand = np.maximum(expected + completed(errors, bounded), sales)
        sales[bounded] = (demand.round() if (sales % 1 == 0).all() else demand)[bounded]
    return replace(series, outcomes=outcomes, sold_out=None)


def short_share(model: Model) -> float:
    """The share of periods in which the first item's best order runs short; a tenth for any other problem."""
    pieces = model.loss.blocks[0].pieces
    if pieces.shape != (2, 2, 2) or min(pieces[0, 1, 0], pieces[1, 0, 1]) <= 0:
        return 0.1
    return float(pieces[0, 1, 0] / (pieces[0, 1, 0] + pieces[1, 0, 1]))


def sell_out_remarks(series: Series, level: float, short: float) -> list[str]:
    """The order provides the stock `level`, which demand should pass in the share `short` of periods."""
    if series.sold_out is None:
        return []
    sales, sold_out = series.outcomes[-RECENT_ROWS:, 0], series.sold_out[-RECENT_ROWS:]
    share = float(np.mean(sold_out & (sales > 0)))
    if not sales.any() and sold_out.any():
        return ["it was sold out whenever it might have sold, so the data cannot show its demand"]
    top = np.quantile(sales, 1 - short / 2)
    capped = level >= 0.85 * top and sold_out[sales >= top].mean() > MOSTLY
    if share <= short or not (capped or (sales <= level).all()):
        return []
    return [
        f"{share:.0%} of the rows sold out, and few had stock left past {min(level, top):.4g}, "
        "so the data cannot show how high demand goes. "
        "The order may be too small: stock more for a while to find out"
    ]
