"""How large a model's variables are likely to be, judged by their limits and by the loss."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from drocli.model import Decisions, Floats, Model


@dataclass(eq=False)
class Sizes:
    """Each variable's `typical` size, and the `swing` of the loss with the outcomes at those sizes.

    The `natural` sizes ignore the limits that 0 meets, since those may be any size.
    """

    typical: Floats
    natural: Floats
    swing: float


@lru_cache(maxsize=64)
def sizes_of(model: Model) -> Sizes:
    """Both kinds of size are worked out together, as the two lines of one array."""
    count, blocks = len(model.decisions.lower), model.loss.blocks
    matching, multiplies_outcome, terms = np.ones(count), np.zeros(count, dtype=bool), []
    for block in blocks:
        slopes = np.abs(block.pieces[:, :-1]) * model.spread[block.outcomes, None]
        steepest, intercepts = slopes.max(axis=(0, 1)), np.abs(block.pieces[:, -1]).max(axis=0)
        # A variable that multiplies outcomes is large enough to match the terms that have no variable.
        places = steepest[:-1].nonzero()[0]
        variables, rest = block.variables[places], max(steepest[-1], intercepts[-1])
        matching[variables] = np.maximum(matching[variables], rest / steepest[places])
        multiplies_outcome[variables] = True
        terms.append((slopes.reshape(-1, len(steepest)), intercepts[:-1]))
    sizes = np.ones((2, count + 1))
    limited = _by_limits(model.decisions)
    sizes[:, :-1] = np.where(limited > 0, limited, matching)
    swings = [
        (sizes[:, block.operands] @ slopes.T).max(axis=1)
        for block, (slopes, _) in zip(blocks, terms, strict=True)
    ]
    for block, (_, rates), swing in zip(blocks, terms, swings, strict=True):
        # A variable such as an order quantity is as large as the swing of the outcomes that it offsets.
        if swing[0] > 0:
            places = (rates * ~multiplies_outcome[block.variables]).nonzero()[0]
            sizes[:, block.variables[places]] = swing[:, None] / rates[places]
    return Sizes(sizes[0, :-1], sizes[1, :-1], float(max(swing[0] for swing in swings)))


@lru_cache(maxsize=64)
def _by_limits(decisions: Decisions) -> Floats:
    """The sizes that equations suggest, else those that the other limits do, else 0."""
    ends = np.array([decisions.lower, -decisions.upper])
    ends[np.isinf(ends)] = 0.0
    sizes = np.array([np.maximum(*np.abs(ends)), np.maximum(np.maximum(*ends), 0.0)])
    if len(decisions.rhs):
        weights = np.abs(decisions.matrix)
        reach = np.abs(decisions.rhs)[:, None] / np.where(weights > 0, weights, np.inf)
        if np.count_nonzero(decisions.equal) < len(reach):
            sizes[0] = _tightest(sizes[0], reach)
            sizes[1] = _tightest(sizes[1], reach[decisions.rhs > 0])
        equations = reach[decisions.equal].max(axis=0, initial=0.0)
        sizes = np.where(equations > 0, equations, sizes)
    return sizes


def _tightest(bounds: Floats, reach: Floats) -> Floats:
    limits = np.vstack([reach, bounds])
    least = np.where(limits > 0, limits, np.inf).min(axis=0)
    return np.where(least < np.inf, least, 0.0)
