"""The worst case's weights, from the solver's duals: cleaned of rounding, and paired across blocks.

`shares` has an array for each block, of shape (rows, pieces): the weight that each row puts on each piece.
"""

import numpy as np

from drocli.model import SUM_ROUNDING, Evaluation, Floats, Ints, Rows

# An interior-point solver leaves up to about this share of a row's weight where none belongs.
STRAY = 1e-4


def without_interior_noise(
    shares: list[Floats], cap: Floats, evaluation: Evaluation, index: Ints
) -> list[Floats]:
    """At an optimum a weight or its slack is 0, so whichever of the two is smaller is noise."""
    surplus, cleaned = evaluation.surplus[index], []
    for share, values in zip(shares, evaluation.pieces, strict=True):
        slack = (values.max(axis=0) - values)[:, index].T + np.maximum(-surplus, 0.0)[:, None]
        share = np.where(share < cap[:, None] * np.minimum(slack, STRAY), 0.0, share)
        filled = share.sum(axis=1) / cap
        full = 1 - filled < np.minimum(surplus, STRAY)
        share[full] /= filled[full, None]
        cleaned.append(share)
    # Keep tiny weights if dropping them would leave the trimming short of total mass 1.
    return cleaned if all(cap @ each.any(axis=1) > 1 - SUM_ROUNDING for each in cleaned) else shares


def coupled(shares: list[Floats], steepness: list[Floats]) -> tuple[Ints, list[Ints], Floats]:
    """Split each row into atoms that lie on one piece of every block, steepest pieces together.

    Returns each atom's row in `shares`, its piece of each block, and its weight.
    """
    if len(shares) == 1:
        line, piece = shares[0].nonzero()
        return line, [piece], shares[0][line, piece]
    kept = np.flatnonzero(np.all([each.any(axis=1) for each in shares], axis=0))
    orders = [np.argsort(-each, kind="stable") for each in steepness]
    # Cumulative shares are counted in whole ticks, so that equal ones compare equal across blocks.
    ticks, ends = 2**36, []
    for share, order in zip(shares, orders, strict=True):
        running = share[kept][:, order].cumsum(axis=1)
        within = np.round(running / running[:, -1:] * ticks).astype(np.int64)
        ends.append((within + np.arange(len(kept))[:, None] * ticks).ravel())
    cuts = np.unique(np.concatenate([[0], *ends]))
    line = kept[cuts[:-1] // ticks]
    pieces = [order[end.searchsorted(cuts[1:]) % len(order)] for end, order in zip(ends, orders, strict=True)]
    return line, pieces, np.diff(cuts) / ticks * shares[0].sum(axis=1)[line]


def as_trimming(weights: Floats, line: Ints, cap: Floats) -> Floats:
    """Correct the solver's rounding: no row above its cap, and a total of 1."""
    given = np.bincount(line, weights, len(cap))
    totals = np.minimum(given, cap)
    room, over = (cap - totals) * (given > 0), totals.sum() - 1
    if over < 0 and room.any():
        totals += room * min(1.0, -over / room.sum())
    elif over > 0 and over < (partial := totals * (room > STRAY * cap)).sum():
        totals -= partial * (over / partial.sum())
    return weights * (totals[line] / given[line] / totals.sum())


def within_budget(weights: Floats, index: Ints, rows: Rows, budget: float) -> Floats:
    """If rounding made the trimming itself cost too much, shift weight to its nearer rows."""
    over = weights @ rows.distance[index] - budget
    if over <= 0:
        return weights
    used, line = np.unique(index, return_inverse=True)
    nearer = weights * (rows.take(used).nearest / np.bincount(line, weights))[line]
    saved = (weights - nearer) @ rows.distance[index]
    return weights + (nearer - weights) * (over / saved) if saved > 1e3 * over else weights
