"""Orders against demands: `max(holding * (x - y), backorder * (y - x))`, summed over items."""

import numpy as np

from drocli.model.arrays import Floats
from drocli.model.loss import Block, Loss
from drocli.problems.draft import Draft


def build(draft: Draft) -> Loss:
    draft.add_bounded(draft.values("min", 0.0), draft.values("max", np.inf), draft.values("integer", 0.0))
    blocks = tuple(
        Block(np.array([j]), np.array([j]), np.array([[[0, -over], [over, 0]], [[0, under], [-under, 0]]]))
        for j, (over, under) in enumerate(zip(*_costs(draft), strict=True))
    )
    return Loss(blocks, np.zeros(len(blocks)))


def _costs(draft: Draft) -> tuple[Floats, Floats]:
    if draft.problem.price is not None:
        price, cost, salvage = draft.values("price"), draft.values("cost"), draft.values("salvage", 0.0)
        for key, wrong, side in (("price", price < cost, "below"), ("salvage", salvage > cost, "above")):
            if wrong.any():
                name = draft.outcomes.names[wrong.argmax()]
                message = f"the {key} of {name} is {side} its cost. Use salvage <= cost <= price."
                draft.mistakes.add(("problem", key), message)
        return cost - salvage, price - cost
    holding = draft.values("holding")
    if draft.problem.service_level is None:
        return holding, draft.values("backorder")
    level = draft.values("service_level")
    return holding, holding * level / (1 - level)
