"""A worst case within a program: a price, a level, thresholds and a hinge for each row."""

import numpy as np

from drocli.model import (
    Floats,
    Ints,
)
from drocli.solvers.backends.conic import InteriorPoint
from drocli.solvers.backends.program import Program
from drocli.solvers.backends.simplex import Simplex
from drocli.solvers.general.exposure import Exposure


class Hinges:
    """Costs are in units of `unit`. The total is the objective, or else must fit in the row `limit`."""

    def __init__(
        self,
        program: Program,
        exposure: Exposure,
        unit: float,
        excess: float,
        limit: int | None = None,
        stretch: float = 1.0,
    ) -> None:
        terrain = self.terrain = exposure.terrain
        self.program, self.exposure, self.unit, self.limit = program, exposure, unit, limit
        # Weights near 1 suit the solvers' absolute tolerances better than weights near 1/m.
        self.mass = min(1 / float(terrain.cap.min()), 1e4)
        # For p above 1, moves are about `stride` long. In these units the price is then near 1.
        self.stride = (
            stretch * excess ** (1 / terrain.p) if terrain.priced and terrain.p > 1 else terrain.length
        )
        self.slope_unit = unit / terrain.length
        self.price_unit = self.slope_unit / self.stride ** (terrain.p - 1)
        floor = exposure.risk.slopes[-1] * exposure.floor / self.price_unit
        self.price = int(program.variables(1, floor, np.inf if terrain.priced else 0.0)[0])
        # With one weighting the level is arbitrary, which an interior-point method dislikes.
        self.level = int(program.variables(1, *((0.0, 0.0) if terrain.fixed else (-np.inf, np.inf)))[0])
        self.thresholds = program.variables(len(exposure.risk.weights), -np.inf)
        self.charge(np.array([self.level, *self.thresholds]), np.array([1.0, *exposure.risk.weights]))
        self._budget = self.charge(np.array([self.price]), np.array([excess * self.price_unit / unit]))
        self.surplus = np.full(len(terrain), -1)

    def charge(self, variables: Ints, rates: Floats) -> Floats:
        """Add to the total. Returns the coefficients as the program holds them."""
        rates = rates * self.mass
        if self.limit is None:
            for variable, rate in zip(variables.tolist(), rates.tolist(), strict=True):
                self.program.cost[variable] = rate
        else:
            rates = -rates
            self.program.put(np.full(len(variables), self.limit), variables, rates)
        return rates

    def set_excess(self, excess: float, solver: Simplex | InteriorPoint) -> None:
        rate = excess * self.price_unit / self.unit * self.mass
        if self.limit is None:
            solver.set_cost(self.price, rate)
            return
        self._budget[0] = -rate
        if isinstance(solver, Simplex):
            solver.changed(self.limit, self.price, -rate)

    def add_rows(self, index: Ints) -> None:
        """A row nearer than the edge counts in full, unless the adversary pays to leave it out."""
        terrain, program = self.terrain, self.program
        gap = terrain.gap[index]
        surplus = program.variables(len(index), np.where(terrain.full[index] | (gap < 0), -np.inf, 0.0))
        self.surplus[index] = surplus
        self.charge(surplus, terrain.cap[index])
        left_out = program.rows(np.zeros(np.count_nonzero(gap < 0)))
        program.put(left_out, surplus[gap < 0], 1.0)
        program.put(left_out, self.price, -gap[gap < 0] * self.price_unit / self.unit)

    def cover(self, index: Ints, branch: int, losses: Floats, travel: Floats) -> Ints:
        """Make each row's hinge cover a branch, at these losses and this extra cost of moving."""
        program, risk = self.program, self.exposure.risk
        rows = program.rows(risk.slopes[branch] * losses / self.unit)
        program.put(rows, self.surplus[index], 1.0)
        way = (np.maximum(self.terrain.gap[index], 0.0) + travel) * self.price_unit / self.unit
        lines = np.column_stack([np.ones(len(index)), way, np.tile(-risk.offsets[branch], (len(index), 1))])
        program.put_matrix(rows, np.array([self.level, self.price, *self.thresholds]), lines)
        return rows

    def read(self, values: Floats) -> tuple[float, float, Floats]:
        """The price, the level and the thresholds, in the data's units."""
        price = max(0.0, float(values[self.price])) * self.price_unit
        return price, float(values[self.level]) * self.unit, values[self.thresholds] * self.unit
