"""HiGHS on a growing program as it stands, with the basis kept between solves."""

import heapq
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from drocli.model import Floats
from drocli.solvers.backends.highs import WELL_SCALED, accepted, compressed, lent_to, new_highs, run_highs
from drocli.solvers.backends.integers import solve_with_integers
from drocli.solvers.backends.program import NoOptimum, Optimum, Program

# A few whole numbers need only a few warm solves, which beat starting HiGHS' own search.
MOST_WARM_NODES = 120
WHOLE = 1e-9


class Simplex:
    """The program's rows have no penalties. A new coefficient lies in a new row or a new variable."""

    def __init__(self, program: Program, options: dict[str, Any] | None = None) -> None:
        self.program, options = program, options or {}
        self._highs = lent_to(self) if options is WELL_SCALED else new_highs({"presolve": "off"} | options)
        self._variables = self._rows = self._chunks = 0

    def set_cost(self, variable: int, cost: float) -> None:
        self.program.cost[variable] = cost
        if variable < self._variables:
            accepted(self._highs.changeColCost(variable, cost))

    def set_bounds(self, variable: int, lower: float, upper: float) -> None:
        self.program.lower[variable], self.program.upper[variable] = lower, upper
        if variable < self._variables:
            accepted(self._highs.changeColBounds(variable, lower, upper))

    def changed(self, row: int, variable: int, value: float) -> None:
        """Take note of a coefficient that was changed in the program."""
        if row < self._rows and variable < self._variables:
            accepted(self._highs.changeCoeff(row, variable, value))

    def solve(self) -> Optimum:
        """Integrality is ignored."""
        self._catch_up()
        run_highs(self._highs)
        return Optimum(self._highs.getObjectiveValue(), self.values())

    def duals(self) -> Floats:
        return np.array(self._highs.getSolution().row_dual)

    def each_of(self, right_sides: Floats) -> Iterator[float]:
        """The optimum for each line of right sides in turn; inf where there is none."""
        self._catch_up()
        rows = np.arange(self._rows, dtype=np.int32)
        for rhs, ceiling in zip(right_sides, np.where(self.program.equal, right_sides, np.inf), strict=True):
            accepted(self._highs.changeRowsBounds(len(rows), rows, rhs, ceiling))
            try:
                run_highs(self._highs)
            except NoOptimum:
                yield np.inf
            else:
                yield self._highs.getObjectiveValue()

    def values(self) -> Floats:
        return np.array(self._highs.getSolution().col_value)

    def solve_whole(self) -> Optimum:
        """Best bound first, so the first whole solution taken from the queue is optimal."""
        program, whole = self.program, np.flatnonzero(self.program.integer)
        bounds = np.array([(program.lower[j], program.upper[j]) for j in whole])
        serial = itertools.count()
        root = self.solve()
        queue = [(root.bound, next(serial), root.values, bounds)]
        try:
            for _ in range(MOST_WARM_NODES // 2):
                if not queue:
                    raise NoOptimum
                bound, _, values, node = heapq.heappop(queue)
                fractions = np.abs(values[whole] - values[whole].round())
                if fractions.max() < WHOLE:
                    values[whole] = values[whole].round()
                    return Optimum(bound, values)
                place = int(fractions.argmax())
                for end, rounded in ((1, np.floor), (0, np.ceil)):
                    child = node.copy()
                    child[place, end] = rounded(values[whole[place]])
                    if found := self._within(whole, child):
                        heapq.heappush(queue, (found.bound, next(serial), found.values, child))
        finally:
            self._bound(whole, bounds)
        return solve_with_integers(program)

    def _bound(self, variables: np.ndarray, bounds: Floats) -> None:
        lower, upper = np.ascontiguousarray(bounds.T)
        accepted(self._highs.changeColsBounds(len(variables), variables.astype(np.int32), lower, upper))

    def _within(self, variables: np.ndarray, bounds: Floats) -> Optimum | None:
        if (bounds[:, 0] > bounds[:, 1]).any():
            return None
        self._bound(variables, bounds)
        try:
            return self.solve()
        except NoOptimum:
            return None

    def _catch_up(self) -> None:
        program = self.program
        if (self._variables, self._rows) == (len(program.cost), len(program.rhs)):
            return
        rows, variables, values = program.entries(self._chunks)
        old = rows < self._rows
        cost, lower, upper = (
            np.array(each[self._variables :], dtype=float)
            for each in (program.cost, program.lower, program.upper)
        )
        if (lower > upper).any():
            raise NoOptimum
        joined = compressed(variables[old] - self._variables, rows[old], values[old], len(cost))
        accepted(self._highs.addCols(len(cost), cost, lower, upper, *joined))
        rhs = np.array(program.rhs[self._rows :], dtype=float)
        own = compressed(rows[~old] - self._rows, variables[~old], values[~old], len(rhs))
        accepted(self._highs.addRows(len(rhs), rhs, np.where(program.equal[self._rows :], rhs, np.inf), *own))
        self._variables, self._rows, self._chunks = len(program.cost), len(program.rhs), len(program.chunks)
