"""The compact program solved on the few rows that decide its optimum."""

from dataclasses import dataclass

import numpy as np

from drocli.errors import SolverError
from drocli.model import DUAL_NORM, Evaluation, Flags, Floats, Ints, Point, Rows, length
from drocli.solvers.backends import NoOptimum, solve_primal
from drocli.solvers.compact.program import CompactProgram, Duals, ScaledModel

# The set starts with the rows of highest surplus at the guess, until their caps sum to this.
GUESSED_MASS = 1.5
# Before any solve, the price is taken to be this many times the steepest slope.
TYPICAL_PRICE = 2
ROWS_PER_ROUND = 64
# This share of new rows, those nearest to changing piece, get all their pieces at once.
OPEN_SHARE = 0.2
# So does a merged row whose cap is this many times the smallest.
HEAVY_CAP = 20
GAP_TOLERANCE = 1e-11


@dataclass(eq=False)
class Bracket:
    """A point, its upper bound on all rows, and a lower bound on the optimum."""

    point: Point
    upper: float
    lower: float

    @property
    def gap(self) -> float:
        return (self.upper - self.lower) / max(1.0, abs(self.upper))

    @property
    def converged(self) -> bool:
        return self.gap <= GAP_TOLERANCE

    def extended(self, more: float, lower: float) -> "Bracket":
        """The same point with this much `more` budget, and a lower bound for that budget."""
        return Bracket(self.point, self.upper + self.point.price * more, lower)


class WorkingSet:
    """Row generation: solve on a few rows, check on all of them, add those that matter, and repeat.

    The rows and the basis are kept from one budget to the next. A `guess` only saves time.
    """

    def __init__(
        self, scaled: ScaledModel, rows: Rows, guess: Point | None = None, open_share: float = OPEN_SHARE
    ) -> None:
        self.scaled, self.rows, self._open_share = scaled, rows, open_share
        self.compact = CompactProgram(scaled, rows)
        # The nearest trimming keeps every budget feasible.
        nearest = rows_with_smallest(rows.distance, rows, 1.0)
        if open_share == 1 and len(nearest) < len(rows) and _is_bilinear_maximum(scaled):
            self._add_with_steepest(nearest)
        elif guess is None:
            self._add(nearest, None)
        else:
            evaluation = scaled.evaluate(guess, rows, 0.0)
            likely = np.zeros(len(rows), dtype=bool)
            likely[rows_with_smallest(-evaluation.surplus, rows, GUESSED_MASS)] = True
            likely[nearest] = True
            self._add(likely.nonzero()[0], evaluation)
        if open_share == 1 and not scaled.conic:
            # Rows added later come with their highest piece, and seldom need another.
            self._open_share = 0.0

    def solve(self, budget: float, integer: bool = False) -> Bracket:
        while True:
            try:
                point, lower = self.compact.solve(budget, integer)
            except (NoOptimum, SolverError) as error:
                # Leaving out rows or pieces can make the program unbounded when the real one is not.
                if self._add_everything():
                    continue
                if isinstance(error, SolverError) and not self.scaled.conic:
                    # The dual simplex can stall where there is no optimum; the primal then says so.
                    solve_primal(self.compact.program)
                raise
            evaluation = self.scaled.evaluate(point, self.rows, budget)
            bracket = Bracket(evaluation.point, evaluation.upper, lower)
            if bracket.converged or not self._grow(evaluation):
                return bracket

    def duals(self) -> Duals:
        return self.compact.duals()

    def _add_with_steepest(self, nearest: Ints) -> None:
        """A farther row enters the worst case by a large loss, and so on the steepest piece.

        Ranking the rows by that piece at any decision does better than a similar problem's optimum.
        """
        scaled, rows = self.scaled, self.rows
        [block], [transport] = scaled.blocks, scaled.transports
        slopes = block.at(np.ones(scaled.size))[0]
        steepness = length(slopes * transport.scale, DUAL_NORM[transport.norm])
        piece = steepness.argmax()
        key = (
            TYPICAL_PRICE * steepness[piece] * rows.distance - rows.outcomes[:, block.columns] @ slopes[piece]
        )
        key[nearest] = np.inf
        count = min(int(GUESSED_MASS * len(nearest)), len(rows) - len(nearest))
        farther = key.argsort(kind="stable")[:count]
        # The nearest rows get every piece. The simplex method takes half the steps from the flattest.
        chosen = np.array([steepness.argmin(), piece]).repeat([len(nearest), count])
        self.compact.add(np.concatenate([nearest, farther]), [chosen])
        self.compact.open(0, nearest)

    def _add(self, index: Ints, evaluation: Evaluation | None) -> None:
        if evaluation is None or self._open_share == 1:
            self.compact.add(index)
            for g in range(len(self.scaled.blocks)):
                self.compact.open(g, index)
            return
        pieces = [values.take(index, axis=1) for values in evaluation.pieces]
        self.compact.add(index, [values.argmax(axis=0) for values in pieces])
        # A heavy row with only one piece could make the program unbounded.
        heavy = self.rows.cap[index] >= HEAVY_CAP * self.rows.lightest
        if count := max(int(self._open_share * len(index)), int(np.count_nonzero(heavy))):
            for g, values in enumerate(pieces):
                margins = np.where(heavy, -1.0, switch_margins(values))
                self.compact.open(g, index[margins.argsort(kind="stable")[:count]])

    def _grow(self, evaluation: Evaluation) -> bool:
        compact, surplus = self.compact, evaluation.surplus
        active, present = surplus > 0, compact.hinge >= 0
        grown = self._open_share < 1 and self._open_switched(evaluation, active & present)
        absent = (~present).nonzero()[0]
        missed = np.count_nonzero(active[absent])
        if missed:
            # Also add the rows just under the level, to save a later round.
            count = min(2 * missed + 4, max(ROWS_PER_ROUND, (len(present) - len(absent)) // 2))
            self._add(absent[(-surplus[absent]).argsort(kind="stable")[:count]], evaluation)
        return grown or bool(missed)

    def _open_switched(self, evaluation: Evaluation, active: Flags) -> bool:
        compact, grown = self.compact, False
        for g, values in enumerate(evaluation.pieces):
            closed = (active & ~compact.opened[g]).nonzero()[0]
            if not len(closed):
                continue
            current = values[compact.chosen[g, closed], closed]
            switched = closed[values[:, closed].max(axis=0) > current]
            if len(switched):
                compact.open(g, switched)
                grown = True
        return grown

    def _add_everything(self) -> bool:
        compact = self.compact
        present = compact.hinge >= 0
        if not compact.opened[:, present].all():
            for g in range(len(self.scaled.blocks)):
                compact.open(g, np.flatnonzero(present & ~compact.opened[g]))
        elif not present.all():
            self._add(np.flatnonzero(~present), None)
        else:
            return False
        return True


def rows_with_smallest(key: Floats, rows: Rows, mass: float) -> Ints:
    """The rows with the smallest keys, until their caps pass `mass`."""
    enough = int(mass / rows.lightest) + 2
    near = key.argpartition(enough)[:enough] if enough < len(key) // 4 else np.arange(len(key))
    near = near[key[near].argsort(kind="stable")]
    return near[: rows.cap[near].cumsum().searchsorted(mass) + 2]


def switch_margins(values: Floats) -> Floats:
    """For each row, how far a block's best piece is above its next best."""
    if len(values) == 1:
        return np.full(values.shape[1], np.inf)
    if len(values) == 2:
        return np.abs(values[0] - values[1])
    top = np.partition(values, -2, axis=0)
    return top[-1] - top[-2]


def _is_bilinear_maximum(scaled: ScaledModel) -> bool:
    """Whether the program is linear and compact, and the loss one maximum whose slopes depend on x."""
    plain = len(scaled.blocks) == 1 and not scaled.conic and not scaled.row_by_row
    return plain and not scaled.blocks[0].constant_slopes
