"""The optimum at one budget after another, for a loss that is a single maximum.

The optima at nearby budgets give a guess. Near it most rows keep their top option (see `options.py`), so
together they are one linear term. Only the few rows nearest a kink go to the solver, as

    cap_i * (top_i + max(0, other_i - top_i))

Holding a row to one option can only lower the optimum, so each solve is a lower bound. It meets the upper
bound, which is computed on all rows, once no held row would change its option.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from drocli.errors import SolverError
from drocli.model.arrays import Floats
from drocli.model.bound import Point
from drocli.solvers.backends.conic import InteriorPoint
from drocli.solvers.backends.highs import DualSimplex
from drocli.solvers.backends.program import NoOptimum, Optimum, Program
from drocli.solvers.grid.newton import Newton
from drocli.solvers.grid.options import OptionRows, Standing, nth_smallest
from drocli.solvers.search.screening import RowSearch
from drocli.solvers.search.working_set import SETTLED, Bracket

MOST_PIECES = 3
MOST_VARIABLES = 32
MOST_ROUNDS = 10
# A guess misplaces about sqrt(mass * variables) rows. In that unit, this many rows outside the trimming stay
# in view, and a conic program gets this many hinges.
IN_VIEW = 12
CONIC_HINGES = 1.5
# After Newton's steps a linear program needs only this many hinges for each variable.
LINEAR_HINGES = 16
# The steps end when one moves fewer rows across a kink than this share of the hinges.
FEW_CROSSINGS = 0.3
CONIC_GAP = 1e-8


def suits_kinks(search: RowSearch) -> bool:
    """HiGHS keeps its basis between budgets, which is faster unless the rows are many. Clarabel has none."""
    scaled = search.scaled
    small = len(scaled.blocks) == 1 and len(scaled.blocks[0].pieces) <= MOST_PIECES
    plain = scaled.size <= MOST_VARIABLES and not scaled.row_by_row and not scaled.whole
    return small and plain and scaled.conic != search.merges


class KinkSearch:
    """Falls back on `search` wherever its own bounds do not meet."""

    def __init__(self, search: RowSearch) -> None:
        scaled, rows = search.scaled, search.rows
        self.scaled, self._search, self._all = scaled, search, OptionRows.of(scaled, rows)
        self._rows = replace(rows, outcomes=np.asfortranarray(rows.outcomes))
        self._head = scaled.head.copy()
        if rows.fixed:
            self._head.lower[scaled.level] = self._head.upper[scaled.level] = 0.0
        self._unit = min(1 / float(rows.cap.min()), 1e4)
        misplaced = np.sqrt(search.mass * (scaled.size + 2))
        self._in_view = int(search.mass + IN_VIEW * misplaced)
        self._hinges = int(CONIC_HINGES * misplaced if scaled.conic else LINEAR_HINGES * (scaled.size + 2))
        self._newton = None if scaled.conic else Newton(self._head, int(misplaced))
        self._simplex: DualSimplex | None = None
        self._path: dict[float, Floats] = {}

    def solve(self, excess: float, whole: bool = False) -> Bracket:
        bracket = None
        with suppress(NoOptimum, SolverError, np.linalg.LinAlgError):
            if self._newton and not self._path:
                self._remember(excess, self._search.rough_guess(excess))
            bracket = self._from_guess(excess) if self._path else None
        if bracket is None:
            bracket = self._search.solve(excess, whole)
            self._remember(excess, bracket.point)
        return bracket

    def _remember(self, excess: float, point: Point) -> None:
        scaled, self._checked = self.scaled, self.scaled.evaluate(point, self._rows, 0.0)
        v = self._path[excess] = np.zeros(len(self._head.cost) + 1)
        v[: scaled.size + 2], v[-1] = [*point.x, point.price, 0.0 if self._rows.fixed else point.level], 1.0
        [block], [transport], [gains] = scaled.blocks, scaled.transports, scaled.gains
        if transport.radius is None and transport.p > 1:
            amounts = transport.gains(block.at(point.x)[0], self._rows.outcomes[:1], point.price)
            assert amounts is not None
            v[[each.variables[0] for each in gains]] = amounts[:, 0]

    def _from_guess(self, excess: float) -> Bracket | None:
        scaled, budget, v = self.scaled, self._search.least + excess, self._guess(excess)
        for widening in (1, 2, 4, 16):
            rows = self._likely_rows(float(v[scaled.price]), widening).with_cost(scaled.price, budget)
            if (found := self._optimum_of(rows, v)) is not None:
                v, lower = found
                self._checked = checked = scaled.evaluate(scaled.point(v), self._rows, budget)
                if self._meet(checked.upper, lower):
                    self._path[excess] = v
                    return Bracket(checked.point, checked.upper, lower)
            elif len(rows.cap) == len(self._rows):
                break
        return None

    def _meet(self, upper: float, lower: float) -> bool:
        return upper - lower <= (CONIC_GAP if self.scaled.conic else SETTLED) * max(1.0, abs(lower))

    def _guess(self, excess: float) -> Floats:
        """Extrapolated from the two nearest excesses. The price and the gains go as powers of the excess."""
        if excess in self._path or len(self._path) == 1:
            return self._path.get(excess, next(iter(self._path.values())))
        near, far = sorted(self._path, key=lambda each: max(each / excess, excess / each))[:2]
        first, second = self._path[near], self._path[far]
        share = min(np.log(excess / near) / np.log(near / far), 2.0)
        power = (np.minimum(first, second) > 1e-6) & (np.array([*self._head.lower, -1]) >= 0)
        power[: self.scaled.size] = False
        ratio = np.divide(first, second, out=np.ones(len(first)), where=power)
        return np.where(power, first * ratio**share, first + share * (first - second))

    def _likely_rows(self, price: float, widening: int) -> OptionRows:
        """The rows that would have had the most surplus at the last check, had the price been this."""
        if (count := self._in_view * widening) >= len(self._rows):
            return self._all
        shortfall = self._rows.distance * (price - self._checked.point.price)
        shortfall -= self._checked.surplus
        return self._all.take(np.flatnonzero(shortfall <= nth_smallest(shortfall, count)))

    def _optimum_of(self, rows: OptionRows, v: Floats) -> tuple[Floats, float] | None:
        """The optimum on these rows and its lower bound, starting from v."""
        hinges, best = self._hinges, np.inf
        standing = self._newton.approach(rows, v, FEW_CROSSINGS * hinges) if self._newton else rows.at(v)
        tangent = rows.tangent(standing)
        for _ in range(MOST_ROUNDS):
            try:
                optimum = self._solved(self._program(rows, standing, tangent, hinges))
            except (NoOptimum, SolverError):
                hinges *= 2
                continue
            v, lower = np.append(optimum.values[: len(v) - 1], 1.0), optimum.bound / self._unit + tangent[-1]
            there = rows.at(v)
            value = float((slope := rows.tangent(there)) @ v)
            if self._meet(value, lower):
                return v, float(lower)
            if value < best and there.crossings(standing) < hinges / 2:
                best, standing, tangent = value, there, slope
            else:
                hinges *= 2
        return None

    def _solved(self, program: Program) -> Optimum:
        if self.scaled.conic:
            return InteriorPoint(program, quick=True).solve()
        self._simplex = DualSimplex(program, self._simplex)
        return self._simplex.solve()

    def _program(self, rows: OptionRows, standing: Standing, tangent: Floats, count: int) -> Program:
        """With about `count` hinges. Its objective lacks the tangent's constant."""
        other, row = np.divmod(np.flatnonzero(standing.rivals(count)), len(rows.cap))
        every, line = rows.features[row] @ rows.options, np.arange(len(row))
        hinges = every[other, line] - every[standing.top[:, row].argmax(axis=0), line]
        program, cap = self._head.copy(), rows.cap[row] * self._unit
        program.cost = (tangent[:-1] * self._unit).tolist()
        # A row near two kinks pays for the higher of its hinges, not for both.
        twice = np.bincount(row)[row] > 1
        added = program.rows(hinges[:, -1], penalty=np.where(twice, np.inf, cap))
        program.put_matrix(added, np.arange(len(tangent) - 1), -hinges[:, :-1])
        if twice.any():
            _, first, owner = np.unique(row[twice], return_index=True, return_inverse=True)
            program.put(added[twice], program.variables(len(first), cost=cap[twice][first])[owner], 1.0)
        return program
