"""The compact program of a newsvendor's items, with all but a few rows held at a fixed weight.

Each order starts at its highest possible value, and has a variable for each segment that it may be cut by.
The held rows are then a linear term, and each undecided row is one constraint, however many items there are.
Holding a row can only lower the optimum, so its value is a lower bound.
"""

import numpy as np

from drocli.model import Flags, Floats, Point, Rows
from drocli.solvers.backends.highs import FEW_ROWS, WELL_SCALED, solve_primal
from drocli.solvers.backends.program import Program
from drocli.solvers.backends.simplex import Simplex
from drocli.solvers.compact.row_program import weight_factor
from drocli.solvers.search.item_costs import ItemCosts


class ItemsProgram:
    """`demand` has shape (items, rows). The rows that are not `undecided` are held at their `weights`."""

    def __init__(
        self,
        costs: ItemCosts,
        demand: Floats,
        rows: Rows,
        weights: Floats,
        undecided: Flags,
        whole: bool = False,
    ) -> None:
        self._costs, self._whole, self.undecided = costs, whole, undecided
        self.held = held = weights * ~undecided
        index, free = (undecided | (held > 0)).nonzero()[0], undecided.nonzero()[0]
        demand, self._caps = demand.take(index, axis=1), rows.cap[free]
        segments = self._segments = (costs.whole_segments if whole else costs.segments)(
            demand, held[index], (rows.cap * undecided)[index]
        )
        losses, jump = costs.losses(segments.top, demand), costs.jump[segments.items]
        self._held_cost, self._held_distance = float(held[index] @ losses), float(held @ rows.distance)
        # The solver's tolerances are absolute, so a cut is measured by its cost and a weight is near 1.
        # A whole cut must keep its unit, and there the objective is enlarged instead.
        self._steps = np.ones(len(jump)) if whole else 1 / jump
        rates, program = jump * self._steps, Program()
        mass = self._mass = weight_factor(rows) / float(rates.min(initial=1.0).clip(1e-5))
        gains = mass * segments.lacking * rates
        self._cuts = program.variables(len(jump), 0.0, segments.lengths / self._steps, -gains, whole)
        self._price = program.variable(costs.floor)
        self._level = program.variable(-np.inf, mass * float(1 - held.sum()))
        hinges = program.rows(losses[undecided[index]])
        cuts, lines = segments.beyond.nonzero()
        program.put(lines, cuts, segments.beyond[cuts, lines] * -rates[cuts])
        program.put(hinges, self._price, rows.distance[free])
        program.put(hinges, self._level, 1.0)
        program.put(hinges, program.variables(len(free), cost=mass * self._caps), 1.0)
        self._simplex = Simplex(program, WELL_SCALED)

    def solve(self, budget: float, gap: float = 0.0) -> tuple[Point, float]:
        """The optimum and a lower bound. The search for whole orders ends when they are within `gap`."""
        costs, segments = self._costs, self._segments
        self._simplex.set_cost(self._price, self._mass * (budget - self._held_distance))
        if self._whole:
            optimum = solve_primal(self._simplex.program, FEW_ROWS | {"mip_abs_gap": gap * self._mass})
        else:
            optimum = self._simplex.solve()
        cuts = np.minimum(np.maximum(optimum.values[self._cuts] * self._steps, 0.0), segments.lengths)
        cut = np.bincount(segments.items, cuts.round() if self._whole else cuts, len(segments.top))
        orders = np.minimum(np.maximum(segments.top - cut, costs.low), costs.high)
        price = max(float(optimum.values[self._price]), costs.floor)
        # The program's level leaves out what the cuts save on every row alike.
        level = float(optimum.values[self._level] - costs.gentle @ cut)
        return Point(orders / costs.unit, price, level), self._held_cost + optimum.bound / self._mass

    def weights(self) -> Floats:
        """The worst weights at the last optimum. Whole orders have none."""
        weights = self.held.copy()
        weights[self.undecided] = np.minimum(np.maximum(self._simplex.duals() / self._mass, 0.0), self._caps)
        return weights
