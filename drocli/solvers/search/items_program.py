"""The compact program of a newsvendor's items, with all but a few rows held at a fixed weight.

Each order starts at its highest possible value, and has a variable for each segment that it may be cut by.
The held rows are then a linear term, and each undecided row is one constraint, however many items there are.
Holding a row can only lower the optimum, so its value is a lower bound.
"""

from dataclasses import dataclass

import numpy as np

from drocli.model.arrays import Flags, Floats
from drocli.model.bound import Point
from drocli.model.trimming import Rows
from drocli.solvers.backends.highs import WELL_SCALED, solve_primal
from drocli.solvers.backends.program import Program
from drocli.solvers.backends.simplex import Simplex
from drocli.solvers.search.item_costs import ItemCosts


@dataclass(frozen=True, eq=False)
class ItemsProgram:
    """`demand` has shape (items, rows), and `floor` is the least price."""

    costs: ItemCosts
    demand: Floats
    rows: Rows
    floor: float

    def solve(
        self, weights: Floats, undecided: Flags, budget: float, whole: bool
    ) -> tuple[Point, float, Floats]:
        """The optimum, its value and its worst weights. Whole orders have no duals, so keep the weights."""
        rows, costs, held = self.rows, self.costs, weights * ~undecided
        index, free = (undecided | (held > 0)).nonzero()[0], undecided.nonzero()[0]
        demand = self.demand.take(index, axis=1)
        segments = (costs.whole_segments if whole else costs.segments)(
            demand, held[index], (rows.cap * undecided)[index]
        )
        losses, jump = costs.losses(segments.top, demand), costs.jump[segments.items]
        # Weights near 1 suit the solver's absolute tolerances.
        mass, program = min(1 / rows.lightest, 1e4), Program()
        cuts = program.variables(len(jump), 0.0, segments.lengths, -mass * segments.lacking * jump, whole)
        price = program.variable(self.floor, mass * float(budget - held @ rows.distance))
        level = program.variable(-np.inf, mass * float(1 - held.sum()))
        hinges = program.rows(losses[undecided[index]])
        program.put_matrix(hinges, cuts, segments.beyond.T * -jump)
        program.put(hinges, price, rows.distance[free])
        program.put(hinges, level, 1.0)
        program.put(hinges, program.variables(len(free), cost=mass * rows.cap[free]), 1.0)
        if whole:
            optimum = solve_primal(program)
            optimum.values[cuts] = optimum.values[cuts].round()
        else:
            simplex = Simplex(program, WELL_SCALED)
            optimum, weights = simplex.solve(), held.copy()
            weights[free] = (simplex.duals() / mass).clip(0, rows.cap[free])
        cut, values = np.bincount(segments.items, optimum.values[cuts], len(demand)), optimum.values
        orders = (segments.top - cut).clip(costs.low, costs.high)
        # The program's level leaves out what the cuts save on every row alike.
        point = Point(
            orders / costs.unit,
            max(float(values[price]), self.floor),
            float(values[level] - costs.gentle @ cut),
        )
        return point, float(held[index] @ losses + optimum.bound / mass), weights
