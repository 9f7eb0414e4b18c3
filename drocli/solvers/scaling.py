"""Units in which a model's numbers are near 1, whatever the data's own units.

Solvers have absolute tolerances. So each variable's likely size is estimated from its bounds, its constraints
and the loss, and the model is rescaled by powers of two.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from drocli.model import Block, Decisions, Floats, Loss, Model


@dataclass(eq=False)
class Units:
    """One solver unit of each variable, of cost and of length, in the data's units."""

    variables: Floats
    cost: float
    length: float


@dataclass(eq=False)
class Sizes:
    """Each variable's `typical` size, and the `swing` of the loss with the outcomes at those sizes.

    The `natural` sizes ignore the bounds and constraints that 0 meets, since those may be any size.
    """

    typical: Floats
    natural: Floats
    swing: float


def choose_units(model: Model) -> Units:
    sizes, longest = sizes_of(model), (model.spread * model.transport.weights).max()
    powers = _power_of_two(np.concatenate([sizes.typical, [sizes.swing or 1.0, longest or 1.0]]))
    variables = powers[:-2]
    variables[model.decisions.integer] = 1.0
    return Units(variables, *powers[-2:].tolist())


def scale_model(model: Model, units: Units, radius: float | None) -> Model:
    """The model in solver units, with this radius. Outcomes keep their own units, so no table is copied."""
    rates = np.concatenate([units.variables, [1.0]]) / units.cost
    blocks = tuple(Block(b.outcomes, b.variables, b.pieces * rates[b.operands]) for b in model.loss.blocks)
    transport = model.transport
    radius = None if radius is None else radius / units.length
    return Model(
        loss=Loss(blocks, model.loss.linear * rates[:-1]),
        decisions=scale_decisions(model.decisions, units.variables),
        transport=replace(transport, scale=transport.scale * units.length, radius=radius),
        spread=model.spread,
    )


def scale_decisions(decisions: Decisions, units: Floats) -> Decisions:
    matrix = decisions.matrix * units
    sizes = np.abs(matrix).max(axis=1, initial=0.0)
    sizes = _power_of_two(sizes + (sizes == 0))
    lower, upper = decisions.lower / units, decisions.upper / units
    if decisions.has_integers:
        lower = np.where(decisions.integer, np.ceil(lower - 1e-9), lower)
        upper = np.where(decisions.integer, np.floor(upper + 1e-9), upper)
    matrix /= sizes[:, None]
    return replace(decisions, lower=lower, upper=upper, matrix=matrix, rhs=decisions.rhs / sizes)


def _power_of_two(sizes: Floats) -> Floats:
    """Scaling by a power of two rounds nothing."""
    return np.exp2(np.rint(np.log2(sizes)))


@lru_cache(maxsize=64)
def sizes_of(model: Model) -> Sizes:
    """Both kinds of size are worked out together, as the two rows of one array."""
    count, blocks = len(model.decisions.lower), model.loss.blocks
    matching, multiplies_outcome, terms = np.ones(count), np.zeros(count, dtype=bool), []
    for block in blocks:
        slopes = np.abs(block.pieces[:, :-1]) * model.spread[block.outcomes, None]
        steepest, intercepts = slopes.max(axis=(0, 1)), np.abs(block.pieces[:, -1]).max(axis=0)
        # A variable that multiplies outcomes is large enough to match the terms that have no variable.
        positions = steepest[:-1].nonzero()[0]
        variables, rest = block.variables[positions], max(steepest[-1], intercepts[-1])
        matching[variables] = np.maximum(matching[variables], rest / steepest[positions])
        multiplies_outcome[variables] = True
        terms.append((slopes.reshape(-1, len(steepest)), intercepts[:-1]))
    sizes = np.ones((2, count + 1))
    constrained = _sizes_from_constraints(model.decisions)
    sizes[:, :-1] = np.where(constrained > 0, constrained, matching)
    swings = [
        (sizes[:, block.operands] @ slopes.T).max(axis=1)
        for block, (slopes, _) in zip(blocks, terms, strict=True)
    ]
    for block, (_, rates), swing in zip(blocks, terms, swings, strict=True):
        # A variable such as an order quantity is as large as the swing of the outcomes that it offsets.
        if swing[0] > 0:
            positions = (rates * ~multiplies_outcome[block.variables]).nonzero()[0]
            sizes[:, block.variables[positions]] = swing[:, None] / rates[positions]
    return Sizes(sizes[0, :-1], sizes[1, :-1], float(max(swing[0] for swing in swings)))


@lru_cache(maxsize=64)
def _sizes_from_constraints(decisions: Decisions) -> Floats:
    """The sizes that equations suggest, else those that bounds and inequalities do, else 0."""
    ends = np.array([decisions.lower, -decisions.upper])
    ends[np.isinf(ends)] = 0.0
    sizes = np.array([np.maximum(*np.abs(ends)), np.maximum(np.maximum(*ends), 0.0)])
    if len(decisions.rhs):
        weights = np.abs(decisions.matrix)
        intercepts = np.abs(decisions.rhs)[:, None] / np.where(weights > 0, weights, np.inf)
        if np.count_nonzero(decisions.equal) < len(intercepts):
            sizes[0] = _tightest(sizes[0], intercepts)
            sizes[1] = _tightest(sizes[1], intercepts[decisions.rhs > 0])
        equations = intercepts[decisions.equal].max(axis=0, initial=0.0)
        sizes = np.where(equations > 0, equations, sizes)
    return sizes


def _tightest(bounds: Floats, intercepts: Floats) -> Floats:
    candidates = np.vstack([intercepts, bounds])
    least = np.where(candidates > 0, candidates, np.inf).min(axis=0)
    return np.where(least < np.inf, least, 0.0)
