"""Units in which a model's numbers are near 1, whatever the data's own units."""

from dataclasses import dataclass, replace

import numpy as np

from drocli.model import Block, Decisions, Floats, Loss, Model
from drocli.solvers.compact.sizes import sizes_of


@dataclass(eq=False)
class Units:
    """One solver unit of each variable, of cost and of length, in the data's units."""

    variables: Floats
    cost: float
    length: float


def choose_units(model: Model) -> Units:
    sizes, longest = sizes_of(model), (model.spread * model.transport.weights).max()
    powers = _power_of_two(np.concatenate([sizes.typical, [sizes.swing or 1.0, longest or 1.0]]))
    variables = powers[:-2]
    variables[model.decisions.integer] = 1.0
    return Units(variables, *powers[-2:].tolist())


def _power_of_two(sizes: Floats) -> Floats:
    """Scaling by a power of two rounds nothing."""
    return np.exp2(np.rint(np.log2(sizes)))


def scale_decisions(decisions: Decisions, units: Floats) -> Decisions:
    matrix = decisions.matrix * units
    sizes = np.abs(matrix).max(axis=1, initial=0.0)
    sizes = _power_of_two(sizes + (sizes == 0))
    lower, upper = decisions.lower / units, decisions.upper / units
    if decisions.whole:
        lower = np.where(decisions.integer, np.ceil(lower - 1e-9), lower)
        upper = np.where(decisions.integer, np.floor(upper + 1e-9), upper)
    matrix /= sizes[:, None]
    return replace(decisions, lower=lower, upper=upper, matrix=matrix, rhs=decisions.rhs / sizes)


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
