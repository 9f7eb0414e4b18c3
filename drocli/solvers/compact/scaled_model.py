"""A model made ready for solving: scaled, with the part of the program that no row touches."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from drocli.model import CompactObjective, Decisions, Floats, Model, Point
from drocli.solvers.backends.program import Program
from drocli.solvers.compact.gains import Gain, add_gains
from drocli.solvers.compact.scaling import Units, choose_units, scale_model


def add_decisions(program: Program, decisions: Decisions, cost: Floats | float = 0.0) -> None:
    x = program.variables(len(decisions.lower), decisions.lower, decisions.upper, cost, decisions.integer)
    program.put_matrix(program.rows(decisions.rhs, decisions.equal), x, decisions.matrix)


class ScaledModel(CompactObjective):
    """`head` is the program before any row is added: the decisions, the price, the level, then the gains."""

    def __init__(self, model: Model, units: Units) -> None:
        super().__init__(model)
        self.units = units
        self.size = len(model.decisions.lower)
        self.whole = model.decisions.whole
        self.head = Program()
        add_decisions(self.head, model.decisions, model.loss.linear)
        self.floor = self.least_price(np.zeros(self.size)) if self.floored else 0.0
        self.price = self.head.variable(lower=self.floor)
        self.level = self.head.variable(lower=-np.inf, cost=1.0)
        self.gains: list[list[Gain]] = [
            [] if self.floored or each.row_by_row else add_gains(self.head, self.price, block, each)
            for block, each in zip(self.blocks, self.transports, strict=True)
        ]
        # The blocks in which a row's gain has variables.
        self.gaining = [
            g
            for g, (each, gains) in enumerate(zip(self.transports, self.gains, strict=True))
            if each.row_by_row or (gains and len(gains[0].variables))
        ]
        self.head.chunks = [self.head.entries()]
        self.conic = bool(self.head.cones) or any(each.row_by_row and each.curved for each in self.transports)

    def point(self, values: Floats) -> Point:
        """The solver's values, with x clipped to its bounds and the price raised to its least valid value."""
        decisions = self.model.decisions
        x = values[: self.size]
        if self.conic:
            # An interior-point solver stops just short of a bound.
            for bound in (decisions.lower, decisions.upper):
                x = np.where(np.abs(x - bound) < 1e-9, bound, x)
        x = decisions.clipped(x)
        least = self.floor if self.floored else self.least_price(x)
        return Point(x, max(float(values[self.price]), least), float(values[self.level]))


@lru_cache(maxsize=64)
def scaled_model_of(model: Model, radius: float | None, length: float | None = None) -> ScaledModel:
    """Cached, because a batch or a bootstrap solves one model thousands of times."""
    units = choose_units(model)
    if length:
        units = replace(units, length=length)
    return ScaledModel(scale_model(model, units, radius), units)
