"""Orders against demands: `max(holding * (x - y), backorder * (y - x))`, summed over items."""

import math
from typing import Any

import numpy as np

from drocli.model.arrays import Floats
from drocli.model.loss import Block, Loss
from drocli.names import Names
from drocli.problems.base import ProblemType
from drocli.problems.draft import Draft
from drocli.spec.algebra import ONE, Maximum, Piece, Sum
from drocli.spec.mistakes import Mistakes
from drocli.spec.schema import ProblemSpec

_RIVALS = (
    ("price", "holding"),
    ("price", "backorder"),
    ("price", "service_level"),
    ("service_level", "backorder"),
)


class Newsvendor(ProblemType):
    keys = ("holding", "backorder", "price", "cost", "salvage", "service_level", "integer", "min", "max")
    decides_orders = True

    def check(self, given: dict[str, Any], mistakes: Mistakes) -> None:
        for key, rival in _RIVALS:
            if key in given and rival in given:
                mistakes.add(("problem", rival), f"{key} and {rival} both set the costs. Keep one.")
        for key, needed in (("price", "cost"), ("cost", "price"), ("salvage", "price")):
            if key in given and needed not in given:
                mistakes.add(("problem", key), f"{key} needs {needed} beside it. Add problem.{needed}.")

    def defaults(self, problem: ProblemSpec) -> dict[str, Any]:
        if problem.price is not None:
            return {}
        return {"holding": 1.0} | ({"backorder": 10.0} if problem.service_level is None else {})

    def fitted(self, problem: ProblemSpec, outcomes: Floats) -> ProblemSpec:
        """An order is at least 0, unless its demand itself goes negative."""
        if isinstance(problem.min, float):
            return problem
        given = Names(problem.min or [], "outcome")
        lows = zip(problem.outcomes or [], outcomes.min(axis=0), strict=True)
        open_below = {name: -math.inf for name, low in lows if low < 0 and name not in given}
        return problem.model_copy(update={"min": open_below | (problem.min or {})}) if open_below else problem

    def build(self, draft: Draft) -> Loss:
        draft.add_bounded(draft.values("min", 0.0), draft.values("max", np.inf), draft.values("integer", 0.0))
        blocks = tuple(
            Block(
                np.array([j]), np.array([j]), np.array([[[0, -over], [over, 0]], [[0, under], [-under, 0]]])
            )
            for j, (over, under) in enumerate(zip(*_costs(draft), strict=True))
        )
        return Loss(blocks, np.zeros(len(blocks)))

    def limited(self, draft: Draft) -> tuple[str, Sum]:
        shortages = [
            [Piece({(j, ONE): 1.0, (ONE, j): -1.0}), Piece({})] for j in range(len(draft.outcomes.names))
        ]
        return "the units short", Sum({}, [Maximum(1.0, pieces, "units short") for pieces in shortages])

    def starter(self, terms: list[str]) -> list[tuple[str, Any, str]]:
        costs = [
            ("holding", 1, "the cost of a unit left over"),
            ("backorder", 10, "the cost of a unit short"),
        ]
        return [*costs, ("# integer", True, "order whole units")]


NEWSVENDOR = Newsvendor()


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
