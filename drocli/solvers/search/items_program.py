"""The compact program of a newsvendor's items, with all but a few rows held at a fixed weight.

Each order starts at its highest possible value, and has a variable for each segment that it may be cut by.
The held rows are then a linear term, and each undecided row is one constraint, however many items there are.
Holding a row can only lower the optimum, so its value is a lower bound.
"""

import numpy as np

from drocli.model.arrays import Flags, Floats
from drocli.model.bound import Point
from drocli.model.trimming import Rows
from drocli.solvers.backends.highs import WELL_SCALED
from drocli.solvers.backends.integers import solve_with_integers
from drocli.solvers.backends.program import Program
from drocli.solvers.backends.simplex import Simplex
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
        # Weights near 1 suit the solver's absolute tolerances.
        mass = self._mass = min(1 / rows.lightest, 1e4)
        program = Program()
        self._cuts = program.variables(
            len(jump), 0.0, segments.lengths, -mass * segments.lacking * jump, whole
        )
        self._price = program.variable(costs.floor)
        self._level = program.variable(-np.inf, mass * float(1 - held.sum()))
        hinges = program.rows(losses[undecided[index]])
        cuts, lines = segments.beyond.nonzero()
        program.put(lines, cuts, segments.beyond[cuts, lines] * -jump[cuts])
        program.put(hinges, self._price, rows.distance[free])
        program.put(hinges, self._level, 1.0)
        program.put(hinges, program.variables(len(free), cost=mass * self._caps), 1.0)
        self._simplex = Simplex(program, WELL_SCALED)

    def solve(self, budget: float) -> tuple[Point, float]:
        """The optimum and its value."""
        costs, segments = self._costs, self._segments
        self._simplex.set_cost(self._price, self._mass * (budget - self._held_distance))
        optimum = solve_with_integers(self._simplex.program) if self._whole else self._simplex.solve()
        cut = np.bincount(segments.items, optimum.values[self._cuts], len(segments.top))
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
