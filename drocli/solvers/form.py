"""A model made ready for solving: scaled, with the part of the program that no row touches."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from drocli.errors import InputError
from drocli.model.arrays import DUAL_NORM, Floats, length
from drocli.model.decisions import Decisions
from drocli.model.loss import MOST_PIECES
from drocli.model.problem import Model
from drocli.model.transport import Transport
from drocli.model.trimming import Rows
from drocli.solvers.gains import Gain, add_gain
from drocli.solvers.program import Program
from drocli.solvers.scaling import Units, choose_units, scale_model


@dataclass(frozen=True, eq=False)
class Point:
    """A decision with the price of transport (the paper's lambda) and the level (its theta)."""

    x: Floats
    price: float
    level: float


@dataclass(frozen=True, eq=False)
class Appraisal:
    """A point evaluated on rows: each block's piece values, and each row's excess over the level."""

    point: Point
    pieces: list[Floats]
    surplus: Floats
    upper: float


def add_decisions(program: Program, decisions: Decisions, cost: Floats | float = 0.0) -> None:
    x = program.variables(len(decisions.lower), decisions.lower, decisions.upper, cost, decisions.integer)
    program.put_matrix(program.rows(decisions.rhs, decisions.equal), x, decisions.matrix)


class Form:
    """The variables are the decisions, then the price, the level and those of the gains."""

    def __init__(self, model: Model, units: Units) -> None:
        transport = model.transport
        # With p = 1, no box and constant slopes, transport only puts a floor under the price.
        self.floored = (
            transport.p == 1
            and transport.radius is None
            and not transport.boxed
            and all(block.constant_slopes for block in model.loss.blocks)
        )
        if len(model.loss.blocks) > 1 and not (transport.additive or self.floored):
            model = _as_one_block(model)
        self.model, self.units = model, units
        self.blocks = model.loss.blocks
        self.transports = [transport.over(block.outcomes) for block in self.blocks]
        self.row_by_row = any(each.row_by_row for each in self.transports)
        self.size = len(model.decisions.lower)
        self.head = Program()
        add_decisions(self.head, model.decisions, model.loss.linear)
        self.floor = self._least_price(np.zeros(self.size)) if self.floored else 0.0
        self.price = self.head.variable(lower=self.floor)
        self.level = self.head.variable(lower=-np.inf, cost=1.0)
        self.gains: list[list[Gain]] = [
            []
            if self.floored or each.row_by_row
            else [add_gain(self.head, self.price, block, k, each) for k in range(len(block.pieces))]
            for block, each in zip(self.blocks, self.transports, strict=True)
        ]
        self.head.chunks = [self.head.entries()]

    @property
    def conic(self) -> bool:
        curved = (
            each.row_by_row and ((each.radius is None and each.p > 1) or (each.norm == 2 and len(each.scale) > 1))
            for each in self.transports
        )
        return bool(self.head.cones) or any(curved)

    def _least_price(self, x: Floats) -> float:
        prices = [each.least_price(b.at(x)[0]) for b, each in zip(self.blocks, self.transports, strict=True)]
        return prices[0] if len(prices) == 1 else float(length(np.array(prices), DUAL_NORM[self.model.transport.norm]))

    def point(self, values: Floats) -> Point:
        """The solver's values, nudged so that the bound computed at them is a true one."""
        decisions = self.model.decisions
        x = np.minimum(np.maximum(values[: self.size], decisions.lower), decisions.upper)
        least = self.floor if self.floored else self._least_price(x)
        return Point(x, max(float(values[self.price]), least), float(values[self.level]))

    def appraise(self, point: Point, rows: Rows, budget: float) -> Appraisal:
        """The compact objective at any point is an upper bound on its worst-case cost."""
        pieces = []
        surplus = rows.distance * -point.price
        for block, transport in zip(self.blocks, self.transports, strict=True):
            slopes, intercepts = block.at(point.x)
            outcomes = rows.outcomes[:, block.columns]
            values = slopes @ outcomes.T
            values += intercepts[:, None]
            gains = transport.gains(slopes, outcomes, point.price)
            if gains is not None:
                values += gains
            pieces.append(values)
            surplus += values.max(axis=0)
        if rows.fixed:
            point = replace(point, level=float(surplus.min()) - 1.0)
        surplus -= point.level
        hinges = rows.cap @ np.maximum(surplus, 0.0)
        upper = self.model.loss.linear @ point.x + point.price * budget + point.level + hinges
        return Appraisal(point, pieces, surplus, float(upper))


def _as_one_block(model: Model) -> Model:
    if model.loss.combinations > MOST_PIECES:
        raise InputError(
            f"with this p and norm the {len(model.loss.blocks)} terms of the loss interact, and an exact "
            f"answer would need more than {MOST_PIECES} combinations of their pieces.\n"
            + _additive_remedy(model.transport)
        )
    return replace(model, loss=model.loss.as_one_block())


def _additive_remedy(transport: Transport) -> str:
    if transport.radius:
        return "Use ambiguity.norm: inf with knn-robust, or another method."
    return "Use p: 1 with norm: 1, or p: 2 with norm: 2."


@lru_cache(maxsize=64)
def form_of(model: Model, radius: float | None) -> Form:
    """Cached, because a batch or a bootstrap solves one model thousands of times."""
    units = choose_units(model)
    return Form(scale_model(replace(model, transport=replace(model.transport, radius=radius)), units), units)
