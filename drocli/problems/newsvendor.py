"""Orders against demands: `max(holding * (x - y), backorder * (y - x))`, summed over items."""

import math
from typing import Any

import numpy as np

from drocli.model import (
    Block,
    Floats,
    Loss,
    Variable,
)
from drocli.names import Names
from drocli.problems.base import ProblemBuilder, ProblemType
from drocli.spec import (
    ONE,
    STOCK_KEYS,
    Maximum,
    Mistakes,
    Piece,
    ProblemSpec,
    Sum,
)

_DEFAULT_COSTS = {"holding": 1.0, "backorder": 10.0}
_EXCLUSIVE_KEYS = (
    ("price", "holding"),
    ("price", "backorder"),
    ("price", "service_level"),
    ("service_level", "backorder"),
    ("holding", "holding_rate"),
    ("price", "fill_rate"),
    ("backorder", "fill_rate"),
    ("service_level", "fill_rate"),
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
        *STOCK_KEYS,
        "shared_limits",
    )
    decides_orders = True

    def check(self, given: dict[str, Any], mistakes: Mistakes) -> None:
        for key, rival in _EXCLUSIVE_KEYS:
            if key in given and rival in given:
                mistakes.add(("problem", rival), f"{key} and {rival} both set the costs. Keep one.")
        if "order_every" in given and "order_days" in given:
            mistakes.add(
                ("problem", "order_days"), "order_every and order_days both say when to order. Keep one."
            )
        # Without a price, a cost still serves a holding rate or waste, and a salvage serves waste.
        for key, needed, *other_uses in (
            ("price", "cost"),
            ("cost", "price", "holding_rate", "shelf_life", "fill_rate"),
            ("salvage", "price", "shelf_life"),
        ):
            if key in given and not any(each in given for each in (needed, *other_uses)):
                mistakes.add(("problem", key), f"{key} needs {needed} beside it. Add problem.{needed}.")

    def defaults(self, problem: ProblemSpec) -> dict[str, Any]:
        if problem.price is not None:
            return {}
        rivals = {"holding": problem.holding_rate, "backorder": problem.service_level or problem.fill_rate}
        return {key: value for key, value in _DEFAULT_COSTS.items() if rivals[key] is None}

    def fitted(self, problem: ProblemSpec, outcomes: Floats) -> ProblemSpec:
        """An order is at least 0, unless its demand itself goes negative."""
        if isinstance(problem.min, float):
            return problem
        given = Names(problem.min or [], "outcome")
        lows = zip(problem.outcomes or [], outcomes.min(axis=0), strict=True)
        open_below = {name: -math.inf for name, low in lows if low < 0 and name not in given}
        return problem.model_copy(update={"min": open_below | (problem.min or {})}) if open_below else problem

    def build(self, builder: ProblemBuilder) -> Loss:
        builder.add_bounded(
            builder.values("min", 0.0), builder.values("max", np.inf), builder.values("integer", 0.0)
        )
        costs = unit_costs(builder)
        _add_lots(builder)
        return hinge_loss(*costs, len(builder.variables))

    def default_limit(self, builder: ProblemBuilder) -> tuple[str, Sum]:
        shortages = [
            [Piece({(j, ONE): 1.0, (ONE, j): -1.0}), Piece({})] for j in range(len(builder.outcomes.names))
        ]
        return "the units short", Sum({}, [Maximum(1.0, pieces, "units short") for pieces in shortages])

    def starter(self, terms: list[str]) -> list[tuple[str, Any, str]]:
        costs = [
            ("holding", 1, "the cost of a unit left over"),
            ("backorder", 10, "the cost of a unit short"),
        ]
        return [*costs, ("# integer", True, "order whole units")]


NEWSVENDOR = Newsvendor()


def hinge_loss(overs: Floats, unders: Floats, variables: int) -> Loss:
    """The sum over items of `max(over * (x - y), under * (y - x))`."""
    blocks = tuple(
        Block(np.array([j]), np.array([j]), np.array([[[0, -over], [over, 0]], [[0, under], [-under, 0]]]))
        for j, (over, under) in enumerate(zip(overs.tolist(), unders.tolist(), strict=True))
    )
    return Loss(blocks, np.zeros(variables))


def lots(problem: ProblemSpec) -> tuple[Floats, Floats]:
    """Each outcome's pack, which is 1 for whole units and 0 for any amount; and its minimum order."""
    builder = ProblemBuilder(problem, Mistakes())
    pack = builder.values("pack", 0.0)
    return np.where(pack > 0, pack, builder.values("integer", 0.0)), builder.values("min_order", 0.0)


def stated(problem: ProblemSpec, key: str) -> float:
    """The first outcome's value of a key, or NaN."""
    return (
        math.nan
        if getattr(problem, key) is None
        else float(ProblemBuilder(problem, Mistakes()).values(key, 0.0)[0])
    )


def _add_lots(builder: ProblemBuilder) -> None:
    integer = builder.values("integer", 0.0)
    for j, (pack, min_order) in enumerate(
        zip(builder.values("pack", 0.0), builder.values("min_order", 0.0), strict=True)
    ):
        if integer[j] and pack % 1:
            builder.mistakes.add(
                ("problem", "pack"), f"{pack:g} is not a whole number. Remove problem.integer."
            )
        if pack:
            label = builder.label("pack", j, pack)
            builder.require({j: 1.0, builder.add(Variable(integer=True)): -pack}, "=", 0.0, label)
        if min_order:
            # For whole k, the ranges `k * least` to `2 * k * least` cover 0 and all from `min_order` up.
            times, label = builder.add(Variable(0.0, np.inf, True)), builder.label("min_order", j, min_order)
            builder.require({j: 1.0, times: -min_order}, ">=", 0.0, label)
            builder.require({j: 1.0, times: -2 * min_order}, "<=", 0.0, label)


def unit_costs(builder: ProblemBuilder) -> tuple[Floats, Floats]:
    """Each item's cost of a unit left over, and of a unit short."""
    if builder.problem.price is not None:
        price, cost, salvage = builder.values("price"), builder.values("cost"), builder.values("salvage", 0.0)
        for key, wrong, side in (("price", price < cost, "below"), ("salvage", salvage > cost, "above")):
            if wrong.any():
                name = builder.outcomes.names[wrong.argmax()]
                message = f"the {key} of {name} is {side} its cost. Use salvage <= cost <= price."
                builder.mistakes.add(("problem", key), message)
        return cost - salvage, price - cost
    # A rate gives a cost only once the stock file and the periods are known. Until then, a default stands in.
    holding = builder.values("holding", _DEFAULT_COSTS["holding"] if builder.problem.holding_rate else None)
    if builder.problem.service_level is None:
        return holding, builder.values(
            "backorder", _DEFAULT_COSTS["backorder"] if builder.problem.fill_rate else None
        )
    level = builder.values("service_level")
    return holding, holding * level / (1 - level)
