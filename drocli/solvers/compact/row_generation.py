"""The search that takes any compact program: row generation, with subsampling and aggregation for many rows.

A subsample's optimum is the first guess. Rows that lie on the same pieces there are merged into one. The
hinge is convex, so the merged program gives a lower bound. Groups are split until that meets the upper
bound on all rows, so a bad guess costs only time. `groups` holds each row's group number.

Merging makes a solve on 200,000 rows about 5 times as fast, and cutting planes one on a million 3 times.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.errors import SolverError
from drocli.model import DUAL_NORM, Evaluation, Flags, Floats, Ints, Point, Rows, length
from drocli.solvers.backends import DualSimplex, InteriorPoint, NoOptimum, Program, solve_primal
from drocli.solvers.compact.program import CompactProgram, Duals, ScaledModel, gain_rates

# Up to this many (row, block) pairs, opening them all is quicker than finding out which matter.
MAX_PAIRS_OPENED = 300
MIN_ROWS_TO_SUBSAMPLE = 40
# Rows are merged if a trimming holds more than this many, and the pieces combine in at most so many ways.
MIN_ROWS_TO_MERGE = 1200
MAX_COMBINATIONS = 64
# A hint is near if no more rows changed piece than this share of those that a subsample would misclassify.
CHANGED_SHARE = 0.25
# A subsample takes one row in this many.
SUBSAMPLE_STRIDE = 6
# Cutting planes work on this many times more rows than an exact program would be given.
CUT_ROWS_FACTOR = 40
MAX_CUT_ROUNDS = 4
# Cutting planes stop within this share of one row's part of the cost.
CUT_TOLERANCE = 0.003
# The share of merged rows that start with all their pieces.
OPEN_WHEN_MERGED = 0.5
# The golden ratio's fractional part, in 32 bits.
GOLDEN = 0x9E3779B9
CUTS_PER_VARIABLE = 14
MAX_CUTS = 500
# A trial point lies this share of the way from the best point to the program's optimum, which jumps about.
TRIAL_STEP = 0.25
# The trust region reaches this share of each variable's size to either side of the start.
TRUST_REGION = 0.25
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


class RowGeneration:
    """Finds the optimum at each excess, keeping whatever speeds up the next one.

    A small problem takes its first rows from `hint`, the optimum of a similar problem.
    """

    def __init__(self, scaled: ScaledModel, rows: Rows, hint: Point | None = None) -> None:
        self.scaled, self.rows, self._hint = scaled, rows, hint
        self.least_budget = rows.edge + rows.below_edge
        mass = self.mass = min(len(rows), len(rows) / rows.capacity)
        self._can_merge = not scaled.row_by_row and scaled.model.loss.combinations <= MAX_COMBINATIONS
        self.merges = self._can_merge and mass > MIN_ROWS_TO_MERGE * (1 + scaled.size / 50)
        self._merges_at: Point | None = None
        # A subsample's optimum misclassifies about sqrt(mass * variables) rows, so that many stay unmerged.
        self.misclassified = int((mass * (scaled.size + 2)) ** 0.5)
        self._working: WorkingSet | None = None
        self._groups: Ints | None = None

    @cached_property
    def _coarse(self) -> "RowGeneration | None":
        """The search on a subsample, if the rows are so many that its optimum is worth having as a guess."""
        large = self.mass * len(self.scaled.blocks) > MAX_PAIRS_OPENED and self.mass > MIN_ROWS_TO_SUBSAMPLE
        return RowGeneration(self.scaled, subsample(self.rows)) if large else None

    def merge_at_hint(self, earlier: Point) -> bool:
        """Merge the rows by their pieces at the hint, where that pays: a linear program with one trimming.

        A poor hint costs several times more than none. So few rows may have changed piece since the
        `earlier` optimum, the one before the hint.
        """
        linear = self._can_merge and not (self.scaled.conic or self.scaled.integer)
        if not (self._hint and linear and self.rows.fixed and self.mass > MAX_PAIRS_OPENED):
            return False
        now, then = (self.scaled.evaluate(each, self.rows, 0.0).pieces for each in (self._hint, earlier))
        changed = sum(
            np.count_nonzero(a.argmax(axis=0) != b.argmax(axis=0)) for a, b in zip(now, then, strict=True)
        )
        if changed > CHANGED_SHARE * self.misclassified:
            return False
        self.merges, self._merges_at, self.misclassified = True, self._hint, self.misclassified // 2
        return True

    def solve(self, excess: float, integer: bool = False) -> Bracket:
        self.last = self._solve(excess, integer)
        return self.last

    def _solve(self, excess: float, integer: bool) -> Bracket:
        budget = self.least_budget + excess
        if self.merges:
            try:
                return self._solve_merged(self._refined_guess(excess), budget, integer)
            except NoOptimum:
                # Merging can make the program unbounded when the real one is not.
                self.merges, self._working, self._groups = False, None, None
        if self._working is None and self._coarse:
            with suppress(NoOptimum, SolverError):
                self._working = WorkingSet(self.scaled, self.rows, self._coarse.guess(excess))
        if self._working is None:
            self._working = WorkingSet(self.scaled, self.rows, self._hint, open_share=1.0)
        if integer:
            # The relaxation finds most of the rows that matter, far more cheaply.
            self._working.solve(budget)
        return self._working.solve(budget, integer)

    def guess(self, excess: float) -> Point:
        """A point near the optimum."""
        return (self._refined_guess if self.merges else self.solve)(excess).point

    def rough_guess(self, excess: float) -> Point:
        """The optimum of the smallest subsample."""
        return self._coarse.rough_guess(excess) if self._coarse else self.solve(excess).point

    def _refined_guess(self, excess: float) -> Evaluation:
        """Cutting planes with all but the borderline rows merged. Repeats while the merging proves wrong."""
        scaled, rows, budget = self.scaled, self.rows, self.least_budget + excess
        if self._merges_at:
            return scaled.evaluate(self._merges_at, rows, budget)
        assert self._coarse is not None
        tolerance = CUT_TOLERANCE / self.mass
        evaluation, groups = scaled.evaluate(self._coarse.guess(excess), rows, budget), self._sides()
        with suppress(NoOptimum, SolverError):
            for _ in range(MAX_CUT_ROUNDS):
                groups = refined(
                    groups, evaluation, borderline_rows(evaluation, CUT_ROWS_FACTOR * self.misclassified)
                )
                improved = improve_by_cutting_planes(
                    scaled, merged(rows, groups), budget, evaluation.point, tolerance
                )
                evaluation = scaled.evaluate(improved.point, rows, budget)
                if evaluation.upper - improved.upper < tolerance:
                    break
        return evaluation

    def duals(self) -> Duals:
        """The duals of the last solve. A merged row's weight is shared among its members."""
        assert self._working is not None
        duals = self._working.duals()
        if self._groups is None:
            return duals
        cap = self._working.rows.cap
        position = np.full(len(cap), -1)
        used = np.flatnonzero(duals.weights[0].sum(axis=1) > 0)
        position[duals.index[used]] = used
        index = np.flatnonzero((position >= 0)[self._groups])
        groups = self._groups[index]
        share = (self.rows.cap[index] / cap[groups])[:, None]
        return Duals(index, [weights[position[groups]] * share for weights in duals.weights], duals.moves)

    def _sides(self) -> Ints:
        """The first groups: nearer than the edge, at it, and beyond. This keeps the minimum budget."""
        return (self.rows.side + 1).astype(np.intp)

    def _solve_merged(self, evaluation: Evaluation, budget: float, integer: bool) -> Bracket:
        scaled, rows = self.scaled, self.rows
        groups, count = self._sides(), -1
        while True:
            groups = refined(groups, evaluation, borderline_rows(evaluation, self.misclassified))
            stalled, count = groups.max() == count, int(groups.max())
            self._groups = groups
            self._working = WorkingSet(scaled, merged(rows, groups), evaluation.point, OPEN_WHEN_MERGED)
            inner = self._working.solve(budget, integer)
            evaluation = scaled.evaluate(inner.point, rows, budget)
            bracket = Bracket(evaluation.point, evaluation.upper, inner.lower)
            if stalled or bracket.converged or bracket.upper <= inner.upper + 1e-12 * abs(inner.upper):
                return bracket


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

        Ranking the rows by that piece at any decision saves up to a fifth of a small solve's time.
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


def subsample(rows: Rows) -> Rows:
    few = rows.take(systematic_sample(SUBSAMPLE_STRIDE, len(rows)))
    return Rows(few.outcomes, few.distance, few.cap * (rows.capacity / few.capacity))


def systematic_sample(stride: int, count: int) -> Ints:
    """One index from each run of `stride`. The offsets vary, so that a weekly cycle cannot bias them."""
    runs = np.arange(count // stride)
    return runs * stride + ((runs * GOLDEN & 0xFFFFFFFF) * stride >> 32)


def borderline_rows(evaluation: Evaluation, count: int) -> Ints:
    """About `count` rows: those nearest to entering, leaving or changing piece."""
    margin = np.abs(evaluation.surplus)
    active = np.flatnonzero(evaluation.surplus > 0)
    for values in evaluation.pieces:
        margin[active] = np.minimum(margin[active], switch_margins(values.take(active, axis=1)))
    stride = max(1, count // 100)
    sample = margin[systematic_sample(stride, len(margin))]
    position = min(count // stride, len(sample) - 1)
    near = np.flatnonzero(margin <= np.partition(sample, position)[position])
    return near if len(near) <= 2 * count else near[margin[near].argsort(kind="stable")[:count]]


def refined(groups: Ints, evaluation: Evaluation, alone: Ints) -> Ints:
    """Split each group by its rows' pieces, with rows outside the trimming apart, and number afresh."""
    active = np.flatnonzero(evaluation.surplus > 0)
    state, states = np.zeros(len(active), dtype=np.intp), 1
    for values in evaluation.pieces:
        state, states = state * len(values) + values.take(active, axis=1).argmax(axis=0), states * len(values)
    keys = groups * (states + 1)
    keys[active] += state + 1
    keys[alone] = keys.max() + 1 + np.arange(len(alone))
    used = np.zeros(keys.max() + 1, dtype=bool)
    used[keys] = True
    return (used.cumsum() - 1).take(keys)


def merged(rows: Rows, groups: Ints) -> Rows:
    """A row for each group, with its members' mean outcomes and distance, and the sum of their caps."""
    # Sum the caps in two parts to keep every digit. If they total just under 1, no trimming exists.
    leading = rows.cap.astype(np.float32)
    cap = (np.bincount(groups, leading) + np.bincount(groups, rows.cap - leading)).astype(float)
    # Most rows lie in one group far outside the trimming; a dot product sums it faster than `bincount`.
    largest = int(cap.argmax())
    bulk = groups == largest
    rest = np.flatnonzero(~bulk)
    bulk_cap, rest_groups, rest_cap = rows.cap * bulk, groups[rest], rows.cap[rest]

    def mean(column: Floats) -> Floats:
        sums = np.bincount(rest_groups, rest_cap * column[rest], len(cap)).astype(float)
        sums[largest] = bulk_cap @ column
        return sums / cap

    return Rows(np.array([mean(column) for column in rows.outcomes.T]).T, mean(rows.distance), cap)


def improve_by_cutting_planes(
    scaled: ScaledModel, rows: Rows, budget: float, start: Point, tolerance: float
) -> Evaluation:
    """A better guess than `start`, by Kelley's cutting planes. It proves nothing, as it stays in a box.

    One variable stands for the sum of the hinges, and each cut is that sum's tangent at a trial point.
    """
    program = scaled.base_program.copy()
    for j, value in enumerate([*start.x, start.price, start.level]):
        radius = TRUST_REGION * max(abs(value), 1 / np.sqrt(scaled.size))
        program.lower[j], program.upper[j] = (
            max(program.lower[j], value - radius),
            min(program.upper[j], value + radius),
        )
    program.cost[scaled.price] = budget
    hinges = program.variable(cost=1.0)
    backend = InteriorPoint(program) if scaled.conic else DualSimplex(program)
    best = trial = scaled.evaluate(start, rows, budget)
    for _ in range(min(MAX_CUTS, CUTS_PER_VARIABLE * (scaled.size + 2))):
        _add_cut(program, hinges, scaled, rows, trial)
        optimum, near = backend.solve(), best.point
        if best.upper - optimum.bound < tolerance:
            break
        here = np.array([*near.x, near.price, near.level])
        trial = scaled.evaluate(
            scaled.point(here + TRIAL_STEP * (optimum.values[: len(here)] - here)), rows, budget
        )
        best = trial if trial.upper < best.upper else best
    return best


def _add_cut(program: Program, hinges: int, scaled: ScaledModel, rows: Rows, at: Evaluation) -> None:
    """Add the tangent at `at`: the sum over the rows with a surplus there, each on its highest pieces."""
    weights = rows.cap * (at.surplus > 0)
    cut, constant = np.zeros(len(program.cost)), 0.0
    cut[[hinges, scaled.price, scaled.level]] = 1.0, weights @ rows.distance, weights.sum()
    for g, (block, values) in enumerate(zip(scaled.blocks, at.pieces, strict=True)):
        top, left = values.max(axis=0), weights
        for k, piece in enumerate(block.pieces):
            share = left * (values[k] == top) if k < len(values) - 1 else left
            left, total = left - share, share.sum()
            sums = np.append(share @ rows.outcomes[:, block.columns], total)
            terms = sums @ piece
            cut[block.variables] -= terms[:-1]
            constant += terms[-1]
            if scaled.gains[g] and len(scaled.gains[g][k].variables) and total > 0:
                cut[scaled.gains[g][k].variables] -= (
                    total * gain_rates(scaled.transports[g], sums[None, :-1] / total)[0]
                )
    program.put_matrix(program.rows(np.array([constant])), np.arange(len(cut)), cut[None])
