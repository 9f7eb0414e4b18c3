"""From a guess to the optimum, giving the solver only the rows near a kink.

Near the guess most rows keep their top option (see `options.py`), so together they are one linear term. A row
near a kink costs

    cap_i * (top_i + max(0, other_i - top_i))

Holding a row to one option can only lower the optimum, so each solve is a lower bound. It is the optimum
once no held row would change its option.
"""

import numpy as np

from drocli.errors import SolverError
from drocli.model import Flags, Floats
from drocli.solvers.backends.conic import InteriorPoint
from drocli.solvers.backends.highs import DualSimplex
from drocli.solvers.backends.program import NoOptimum, Optimum, Program
from drocli.solvers.compact.row_program import weight_factor
from drocli.solvers.grid.newton import Newton
from drocli.solvers.grid.options import OptionRows, Standing
from drocli.solvers.search.screening import RowSearch
from drocli.solvers.search.working_set import SETTLED

MOST_ROUNDS = 10
# A poor guess, or many tied rows, can call for far more hinges. Past this many another route is faster.
MOST_HINGES = 1200
# A conic program gets this many hinges for each row that a guess is likely to misplace.
CONIC_HINGES = 2
# After Newton's steps a linear program needs only this many hinges for each variable.
LINEAR_HINGES = 16
# The steps end when one moves fewer rows across a kink than this share of the hinges.
FEW_CROSSINGS = 0.3
CONIC_GAP = 1e-8


class HingeSolver:
    """For the model and the number of rows of `search`."""

    def __init__(self, search: RowSearch) -> None:
        scaled = self.scaled = search.scaled
        self._head = scaled.head.copy()
        if search.rows.fixed:
            self._head.lower[scaled.level] = self._head.upper[scaled.level] = 0.0
        self._unit = weight_factor(search.rows)
        self._hinges = int(
            CONIC_HINGES * search.misplaced if scaled.conic else LINEAR_HINGES * (scaled.size + 2)
        )
        self._newton = None if scaled.conic else Newton(self._head, search.misplaced)

    def meet(self, upper: float, lower: float) -> bool:
        return upper - lower <= (CONIC_GAP if self.scaled.conic else SETTLED) * max(1.0, abs(upper))

    def optimum(
        self, rows: OptionRows, v: Floats, curvature: Floats | None = None
    ) -> tuple[Floats, float] | None:
        """The optimum on these rows and its lower bound, starting from v; None if it is not found quickly."""
        hinges, best = self._hinges, np.inf
        few = FEW_CROSSINGS * hinges
        standing = self._newton.approach(rows, v, few, curvature) if self._newton else rows.at(v)
        tangent = rows.tangent(standing)
        for _ in range(MOST_ROUNDS):
            rivals = standing.rivals(hinges)
            if np.count_nonzero(rivals) > max(MOST_HINGES, 4 * self._hinges):
                break
            try:
                optimum = self._solved(self._program(rows, standing, tangent, rivals), standing.v)
            except (NoOptimum, SolverError):
                hinges *= 2
                continue
            v, lower = np.append(optimum.values[: len(v) - 1], 1.0), optimum.bound / self._unit + tangent[-1]
            there = rows.at(v)
            value = float((slope := rows.tangent(there)) @ v)
            if self.meet(value, lower):
                return v, float(lower)
            if value < best and there.crossings(standing) < hinges / 2:
                best, standing, tangent = value, there, slope
            else:
                hinges *= 2
        return None

    def _solved(self, program: Program, near: Floats) -> Optimum:
        if self.scaled.conic:
            return InteriorPoint(program, quick=True).solve()
        # The simplex method starts at 0, so it takes far fewer steps if 0 is near the optimum.
        origin = np.zeros(len(program.cost))
        origin[: len(near) - 1] = near[:-1]
        found = DualSimplex(program.from_origin(origin)).solve()
        return Optimum(found.bound + float(origin @ program.cost), found.values + origin)

    def _program(self, rows: OptionRows, standing: Standing, tangent: Floats, rivals: Flags) -> Program:
        """With a hinge for each of `rivals`. Its objective lacks the tangent's constant."""
        other, row = np.divmod(rivals.ravel().nonzero()[0], len(rows.cap))
        every, line = rows.features.take(row, axis=0) @ rows.options, np.arange(len(row))
        hinges = every[other, line] - every[standing.top.take(row, axis=1).argmax(axis=0), line]
        program, cap = self._head.copy(), rows.cap[row] * self._unit
        program.cost = (tangent[:-1] * self._unit).tolist()
        # A row near two kinks pays for the higher of its hinges, not for both.
        counts = np.bincount(row)
        twice, shared = counts[row] > 1, (counts > 1).nonzero()[0]
        added = program.rows(hinges[:, -1], penalty=np.where(twice, np.inf, cap))
        program.put_matrix(added, np.arange(len(tangent) - 1), -hinges[:, :-1])
        if len(shared):
            higher = program.variables(len(shared), cost=rows.cap[shared] * self._unit)
            program.put(added[twice], higher[shared.searchsorted(row[twice])], 1.0)
        return program
