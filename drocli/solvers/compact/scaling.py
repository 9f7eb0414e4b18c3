"""Units in which a model's numbers are near 1, whatever the data's own units."""

from dataclasses import dataclass, replace

import numpy as np

from drocli.model.arrays import Floats
from drocli.model.decisions import Decisions
from drocli.model.loss import Block, Loss
from drocli.model.problem import Model


@dataclass(frozen=True, eq=False)
class Units:
    """One solver unit of each variable, of cost and of length, in the data's units."""

    variables: Floats
    cost: float
    length: float


def choose_units(model: Model) -> Units:
    variables, cost = variable_sizes(model)
    moving = model.transport.scale > 0
    lengths = model.spread[moving] / model.transport.scale[moving]
    return Units(
        variables=np.where(model.decisions.integer, 1.0, _power_of_two(variables)),
        cost=float(_power_of_two(np.array(cost or 1.0))),
        length=float(_power_of_two(lengths.max())) if len(lengths) else 1.0,
    )


def variable_sizes(model: Model) -> tuple[Floats, float]:
    """The typical size of each variable, and how much the loss then swings with the outcomes."""
    variables, spread = sizes_from_limits(model.decisions, _sizes_from_loss(model)), model.spread
    multiplies_outcome = np.zeros(len(variables), dtype=bool)
    swings = []
    for block in model.loss.blocks:
        slopes = np.abs(block.pieces[:, :-1])
        multiplies_outcome[block.variables] |= slopes[:, :, :-1].any(axis=(0, 1))
        steepness = slopes @ np.append(variables[block.variables], 1.0)
        swings.append(float((steepness * spread[block.outcomes]).max()))
    for block, swing in zip(model.loss.blocks, swings, strict=True):
        # A variable such as an order quantity is as large as the swing of the outcomes that it offsets.
        rate = np.abs(block.pieces[:, -1, :-1]).max(axis=0)
        offsets = ~multiplies_outcome[block.variables] & (rate > 0) & (swing > 0)
        variables[block.variables[offsets]] = swing / rate[offsets]
    return variables, max(swings)


def _sizes_from_loss(model: Model) -> Floats:
    """For a variable that multiplies outcomes, the size at which it matches the loss's other terms; or 1."""
    sizes = np.ones(len(model.decisions.lower))
    for block in model.loss.blocks:
        terms = (np.abs(block.pieces) * np.append(model.spread[block.outcomes], 1.0)[:, None]).max(axis=0)
        rate, others = terms[:-1, :-1].max(axis=0), terms[:, -1].max()
        np.maximum.at(sizes, block.variables[rate > 0], others / rate[rate > 0])
    return sizes


def _power_of_two(sizes: Floats) -> Floats:
    """Scaling by a power of two rounds nothing."""
    return np.exp2(np.round(np.log2(sizes)))


def sizes_from_limits(decisions: Decisions, default: Floats) -> Floats:
    """The size of each variable as its equations, else its other limits, suggest; else `default`."""
    weights = np.abs(decisions.matrix)
    reach = np.divide(np.abs(decisions.rhs)[:, None], weights, out=np.zeros_like(weights), where=weights > 0)
    ends = np.abs([decisions.lower, decisions.upper])
    bounds = np.where(ends < np.inf, ends, 0.0).max(axis=0)
    limits = np.vstack([reach, bounds])
    tightest = np.where(limits > 0, limits, np.inf).min(axis=0)
    equations = reach[decisions.equal].max(axis=0, initial=0.0)
    return np.where(equations > 0, equations, np.where(np.isfinite(tightest), tightest, default))


def scale_decisions(decisions: Decisions, units: Floats) -> Decisions:
    matrix = decisions.matrix * units
    sizes = np.abs(matrix).max(axis=1, initial=0.0)
    sizes = _power_of_two(np.where(sizes > 0, sizes, 1.0))
    lower, upper = decisions.lower / units, decisions.upper / units
    return replace(
        decisions,
        lower=np.where(decisions.integer, np.ceil(lower - 1e-9), lower),
        upper=np.where(decisions.integer, np.floor(upper + 1e-9), upper),
        matrix=matrix / sizes[:, None],
        rhs=decisions.rhs / sizes,
    )


def scale_model(model: Model, units: Units) -> Model:
    """The model in solver units. Outcomes keep their own, so that no table is copied."""
    blocks = tuple(
        Block(b.outcomes, b.variables, b.pieces * (np.append(units.variables[b.variables], 1.0) / units.cost))
        for b in model.loss.blocks
    )
    transport = model.transport
    radius = None if transport.radius is None else transport.radius / units.length
    return Model(
        loss=Loss(blocks, model.loss.linear * units.variables / units.cost),
        decisions=scale_decisions(model.decisions, units.variables),
        transport=replace(transport, scale=transport.scale * units.length, radius=radius),
        spread=model.spread,
    )
