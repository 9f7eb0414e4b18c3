"""Many rows: guess from a subsample, then merge the rows that are clearly in or out of the worst case.

Groups are split until the merged lower bound meets the upper bound on all rows, so a bad guess costs
only time.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from drocli.errors import SolverError
from drocli.model import Evaluation, Ints, Point, Rows
from drocli.solvers.backends.program import NoOptimum
from drocli.solvers.compact.row_program import Duals
from drocli.solvers.compact.scaled_model import ScaledModel
from drocli.solvers.search.cutting_planes import sharpened
from drocli.solvers.search.merging import merged, one_in, refined, unsure
from drocli.solvers.search.working_set import Bracket, WorkingSet

# Up to this many (row, block) pairs, opening them all is quicker than finding out which matter.
FEW_PAIRS = 300
FEWEST_ROWS = 40
# Rows are merged if a trimming holds more than this many, and the pieces combine in at most so many ways.
MERGE_FROM = 1200
MOST_STATES = 64
# A subsample takes one row in this many.
THINNING = 6
# Cutting planes work on this many times more rows than an exact program would be given.
BAND = 40
MOST_BANDS = 4
# Cutting planes stop within this share of one row's part of the cost.
SHARP = 0.003
OPEN_WHEN_MERGED = 0.5


def thinned(rows: Rows) -> Rows:
    few = rows.take(one_in(THINNING, len(rows)))
    return Rows(few.outcomes, few.distance, few.cap * (rows.capacity / few.capacity))


class RowSearch:
    """Finds the optimum at each excess, keeping whatever speeds up the next one.

    A small problem takes its first rows from `hint`, the optimum of a similar problem.
    """

    def __init__(self, scaled: ScaledModel, rows: Rows, hint: Point | None = None) -> None:
        self.scaled, self.rows, self._hint = scaled, rows, hint
        self.least = rows.edge + rows.below_edge
        mass = self.mass = min(len(rows), len(rows) / rows.capacity)
        self.merges = (
            mass > MERGE_FROM * (1 + scaled.size / 50)
            and not scaled.row_by_row
            and scaled.model.loss.combinations <= MOST_STATES
        )
        # A subsample misplaces about sqrt(mass * variables) rows, so that many stay undecided.
        self.misplaced = int((mass * (scaled.size + 2)) ** 0.5)
        self._working: WorkingSet | None = None
        self._groups: Ints | None = None

    @cached_property
    def _coarse(self) -> "RowSearch | None":
        """The search on a subsample, if the rows are so many that its optimum is worth having as a guess."""
        large = self.mass * len(self.scaled.blocks) > FEW_PAIRS and self.mass > FEWEST_ROWS
        return RowSearch(self.scaled, thinned(self.rows)) if large else None

    def solve(self, excess: float, whole: bool = False) -> Bracket:
        self.last = self._solve(excess, whole)
        return self.last

    def _solve(self, excess: float, whole: bool) -> Bracket:
        budget = self.least + excess
        if self.merges:
            try:
                return self._solve_merged(self._sharp_guess(excess), budget, whole)
            except NoOptimum:
                # Merging can make the program unbounded when the real one is not.
                self.merges, self._working, self._groups = False, None, None
        if self._working is None and self._coarse:
            with suppress(NoOptimum, SolverError):
                self._working = WorkingSet(self.scaled, self.rows, self._coarse.guess(excess))
        if self._working is None:
            self._working = WorkingSet(self.scaled, self.rows, self._hint, open_share=1.0)
        if whole:
            # The relaxation finds most of the rows that matter, far more cheaply.
            self._working.solve(budget)
        return self._working.solve(budget, whole)

    def guess(self, excess: float) -> Point:
        """A point near the optimum."""
        return (self._sharp_guess if self.merges else self.solve)(excess).point

    def rough_guess(self, excess: float) -> Point:
        """The optimum of the smallest subsample."""
        return self._coarse.rough_guess(excess) if self._coarse else self.solve(excess).point

    def _sharp_guess(self, excess: float) -> Evaluation:
        """Cutting planes with all but the undecided rows merged. Repeats while the merging proves wrong."""
        assert self._coarse is not None
        scaled, rows, budget, tolerance = self.scaled, self.rows, self.least + excess, SHARP / self.mass
        evaluation, groups = scaled.evaluate(self._coarse.guess(excess), rows, budget), self._sides()
        with suppress(NoOptimum, SolverError):
            for _ in range(MOST_BANDS):
                groups = refined(groups, evaluation, unsure(evaluation, BAND * self.misplaced))
                banded = sharpened(scaled, merged(rows, groups), budget, evaluation.point, tolerance)
                evaluation = scaled.evaluate(banded.point, rows, budget)
                if evaluation.upper - banded.upper < tolerance:
                    break
        return evaluation

    def duals(self) -> Duals:
        """The duals of the last solve. A merged row's weight is shared among its members."""
        assert self._working is not None
        duals = self._working.duals()
        if self._groups is None:
            return duals
        cap = self._working.rows.cap
        place = np.full(len(cap), -1)
        used = np.flatnonzero(duals.weights[0].sum(axis=1) > 0)
        place[duals.index[used]] = used
        index = np.flatnonzero((place >= 0)[self._groups])
        groups = self._groups[index]
        share = (self.rows.cap[index] / cap[groups])[:, None]
        return Duals(index, [weights[place[groups]] * share for weights in duals.weights], duals.moves)

    def _sides(self) -> Ints:
        """The first groups: nearer than the edge, at it, and beyond. This keeps the minimum budget."""
        return (self.rows.side + 1).astype(np.intp)

    def _solve_merged(self, evaluation: Evaluation, budget: float, whole: bool) -> Bracket:
        scaled, rows = self.scaled, self.rows
        groups, count = self._sides(), -1
        while True:
            groups = refined(groups, evaluation, unsure(evaluation, self.misplaced))
            stalled, count = groups.max() == count, int(groups.max())
            self._groups = groups
            self._working = WorkingSet(scaled, merged(rows, groups), evaluation.point, OPEN_WHEN_MERGED)
            inner = self._working.solve(budget, whole)
            evaluation = scaled.evaluate(inner.point, rows, budget)
            bracket = Bracket(evaluation.point, evaluation.upper, inner.lower)
            if stalled or bracket.settled or bracket.upper <= inner.upper + 1e-12 * abs(inner.upper):
                return bracket
