"""Orders against demands: `max(holding * (x - y), backorder * (y - x))`, summed over items."""

import math
from typing import Any

import numpy as np

from drocli.model import Block, Floats, Loss, Variable
from drocli.names import Names
from drocli.problems.base import ProblemType
from drocli.problems.draft import Draft
from drocli.spec import ONE, Maximum, Mistakes, Piece, ProblemSpec, Sum

_RIVALS = (
    ("price", "holding"),
    ("price", "backorder"),
    ("price", "service_level"),
    ("service_level", "backorder"),
)


class Newsvendor(ProblemType):
    keys = (
        "holding",
        "backorder",
        "price",
        "cost",
        "salvage",
        "service_level",
        "integer",
        "min",
        "max",
        "pack",
        "min_order",
        "lead_time",
        "shared_limits",
    )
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
        _add_lots(draft)
        return Loss(blocks, np.zeros(len(draft.builder.variables)))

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


def lots(problem: ProblemSpec) -> tuple[Floats, Floats]:
    """Each outcome's pack, which is 1 for whole units and 0 for any amount; and its minimum order."""
    draft = Draft(problem, Mistakes())
    pack = draft.values("pack", 0.0)
    return np.where(pack > 0, pack, draft.values("integer", 0.0)), draft.values("min_order", 0.0)


def stated(problem: ProblemSpec, key: str) -> float:
    """The first outcome's value of a key, or NaN."""
    return (
        math.nan if getattr(problem, key) is None else float(Draft(problem, Mistakes()).values(key, 0.0)[0])
    )


def _add_lots(draft: Draft) -> None:
    builder, whole = draft.builder, draft.values("integer", 0.0)
    for j, (pack, least) in enumerate(
        zip(draft.values("pack", 0.0), draft.values("min_order", 0.0), strict=True)
    ):
        if whole[j] and pack % 1:
            draft.mistakes.add(
                ("problem", "pack"), f"{pack:g} is not a whole number. Remove problem.integer."
            )
        if pack:
            label = draft.label("pack", j, pack)
            builder.require({j: 1.0, builder.add(Variable(integer=True)): -pack}, "=", 0.0, label)
        if least:
            # For whole k, the ranges `k * least` to `2 * k * least` cover 0 and all from `least` up.
            times, label = builder.add(Variable(0.0, np.inf, True)), draft.label("min_order", j, least)
            builder.require({j: 1.0, times: -least}, ">=", 0.0, label)
            builder.require({j: 1.0, times: -2 * least}, "<=", 0.0, label)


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
