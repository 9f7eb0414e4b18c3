"""The optimum at one budget after another, for a loss that is a single maximum.

The optima at nearby budgets give a guess, and `hinges.py` a lower bound on the rows that are likely to
matter. The upper bound is computed on all rows.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from drocli.errors import SolverError
from drocli.model import Floats, Point
from drocli.solvers.backends.program import NoOptimum
from drocli.solvers.grid.hinges import HingeSolver
from drocli.solvers.grid.options import OptionRows, nth_smallest, variables_at
from drocli.solvers.search.screening import RowSearch
from drocli.solvers.search.working_set import Bracket

MOST_PIECES = 3
MOST_VARIABLES = 32
# After this many failures in a row, the remaining budgets go straight to the general search.
MOST_FAILURES = 2
# For each row that a guess is likely to misplace, this many outside the trimming stay in view.
IN_VIEW = 12


def suits_kinks(search: RowSearch) -> bool:
    """HiGHS keeps its basis between budgets, which is faster unless the rows are many. Clarabel has none."""
    scaled = search.scaled
    small = len(scaled.blocks) == 1 and len(scaled.blocks[0].pieces) <= MOST_PIECES
    plain = scaled.size <= MOST_VARIABLES and not scaled.row_by_row and not scaled.whole
    return small and plain and scaled.conic != search.merges


class KinkSearch:
    """Falls back on `search` wherever its own bounds do not meet."""

    def __init__(self, search: RowSearch) -> None:
        self.scaled, self._rows, self._search = search.scaled, search.rows, search
        self.option_rows, self._solver = OptionRows.of(search.scaled, search.rows), HingeSolver(search)
        self._in_view = int(search.mass + IN_VIEW * search.misplaced)
        self._path: dict[float, Floats] = {}
        self._failures = 0

    @property
    def gave_up(self) -> bool:
        return self._failures >= MOST_FAILURES

    def solve(self, excess: float, whole: bool = False) -> Bracket:
        if self.gave_up:
            return self._search.solve(excess, whole)
        bracket = None
        with suppress(NoOptimum, SolverError, np.linalg.LinAlgError):
            if not self.scaled.conic and not self._path:
                self.remember(excess, self._search.rough_guess(excess))
            bracket = self._from_guess(excess) if self._path else None
        if self._path:
            self._failures = 0 if bracket else self._failures + 1
        if bracket is None:
            bracket = self._search.solve(excess, whole)
            self.remember(excess, bracket.point)
        return bracket

    def remember(self, excess: float, point: Point) -> None:
        """Take a point as the optimum at this excess, or near it, for later guesses."""
        self._checked = self.scaled.evaluate(point, self._rows, 0.0)
        self._path[excess] = variables_at(
            self.scaled, replace(point, level=0.0) if self._rows.fixed else point
        )

    def _from_guess(self, excess: float) -> Bracket | None:
        scaled, budget, v = self.scaled, self._search.least + excess, self._guess(excess)
        for widening in (1, 2, 4, 16):
            rows = self._likely_rows(float(v[scaled.price]), widening).plus(scaled.price, budget)
            if (found := self._solver.optimum(rows, v)) is not None:
                v, lower = found
                self._checked = checked = scaled.evaluate(scaled.point(v), self._rows, budget)
                if self._solver.meet(checked.upper, lower):
                    self._path[excess] = v
                    return Bracket(checked.point, checked.upper, lower)
            elif widening > 1 or len(rows.cap) == len(self._rows):
                break
        return None

    def _guess(self, excess: float) -> Floats:
        """Extrapolated from the two nearest excesses. The price and the gains go as powers of the excess."""
        if excess in self._path or len(self._path) == 1:
            return self._path.get(excess, next(iter(self._path.values())))
        near, far = sorted(self._path, key=lambda each: max(each / excess, excess / each))[:2]
        first, second = self._path[near], self._path[far]
        share = min(np.log(excess / near) / np.log(near / far), 2.0)
        power = (np.minimum(first, second) > 1e-6) & (np.array([*self.scaled.head.lower, -1]) >= 0)
        power[: self.scaled.size] = False
        ratio = np.divide(first, second, out=np.ones(len(first)), where=power)
        return np.where(power, first * ratio**share, first + share * (first - second))

    def _likely_rows(self, price: float, widening: int) -> OptionRows:
        """The rows that would have had the most surplus at the last check, had the price been this."""
        if (count := self._in_view * widening) >= len(self._rows):
            return self.option_rows
        shortfall = self._rows.distance * (price - self._checked.point.price)
        shortfall -= self._checked.surplus
        return self.option_rows.take(np.flatnonzero(shortfall <= nth_smallest(shortfall, count)))
