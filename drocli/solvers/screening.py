"""Many rows: guess from a subsample, then merge the rows whose part in the solution looks settled.

A merged row is its members' mean, so by convexity the merged program is a lower bound. Groups are
split until that bound meets the upper bound on all rows, and a bad guess costs only time.
"""

import numpy as np

from drocli.model.arrays import Floats, Ints
from drocli.model.bound import Appraisal, Point
from drocli.model.trimming import Rows
from drocli.solvers.compact import Plan
from drocli.solvers.form import Form
from drocli.solvers.program import NoOptimum
from drocli.solvers.working_set import Bracket, WorkingSet, switch_margins

# Up to this many (row, block) pairs, opening them all is quicker than finding out which matter.
FEW_PAIRS = 300
FEWEST_ROWS = 40
MERGE_FROM = 1200
MOST_STATES = 64
THINNING = 6
GOLDEN = (5**0.5 - 1) / 2


def _mass(rows: Rows) -> float:
    """About how many rows a trimming holds."""
    return min(len(rows), len(rows) / float(rows.cap.sum()))


def thinned(rows: Rows) -> Rows:
    """One row from each run of THINNING, at offsets that no weekly pattern can follow."""
    runs = np.arange(len(rows) // THINNING)
    few = rows.take(runs * THINNING + ((runs * GOLDEN) % 1 * THINNING).astype(np.intp))
    return Rows(few.outcomes, few.distance, few.cap * (rows.cap.sum() / few.cap.sum()))


class Search:
    """Finds the optimum at each excess, keeping whatever speeds up the next one."""

    def __init__(self, form: Form, rows: Rows) -> None:
        self.form, self.rows = form, rows
        self.least = rows.edge + rows.below_edge
        mass = _mass(rows)
        large = mass * len(form.blocks) > FEW_PAIRS and mass > FEWEST_ROWS
        self._coarse = Search(form, thinned(rows)) if large else None
        self._merges = (
            mass > MERGE_FROM * (1 + form.size / 50)
            and not form.row_by_row
            and form.model.loss.combinations <= MOST_STATES
        )
        self._working: WorkingSet | None = None
        self._groups: Ints | None = None

    def solve(self, excess: float, whole: bool = False) -> Bracket:
        self.last = self._solve(excess, whole)
        return self.last

    def _solve(self, excess: float, whole: bool) -> Bracket:
        budget = self.least + excess
        if self._merges:
            try:
                return self._solve_merged(self._guess(excess), budget, whole)
            except NoOptimum:
                # The rows merged away may be what bounds the cost.
                self._merges, self._working, self._groups = False, None, None
        if self._working is None:
            try:
                guess = self._guess(excess) if self._coarse else None
            except NoOptimum:
                guess = None
            self._working = WorkingSet(self.form, self.rows, guess)
        if whole:
            # The relaxation finds most of the rows that matter, far more cheaply.
            self._working.solve(budget)
        return self._working.solve(budget, whole)

    def plan(self) -> Plan:
        """The adversary's side of the last solve; a merged row's weight is shared among its members."""
        assert self._working is not None
        plan = self._working.plan()
        if self._groups is None:
            return plan
        merged = self._working.rows
        place = np.full(len(merged), -1)
        used = np.flatnonzero(plan.weights[0].sum(axis=1) > 0)
        place[plan.index[used]] = used
        index = np.flatnonzero((place >= 0)[self._groups])
        groups = self._groups[index]
        share = (self.rows.cap[index] / merged.cap[groups])[:, None]
        return Plan(index, [weights[place[groups]] * share for weights in plan.weights], plan.moves)

    def _guess(self, excess: float) -> Point:
        assert self._coarse is not None
        return self._coarse.solve(excess).point

    def _solve_merged(self, guess: Point, budget: float, whole: bool) -> Bracket:
        form, rows = self.form, self.rows
        appraisal = form.appraise(guess, rows, budget)
        # Groups never straddle the edge, so that the nearest trimming stays feasible.
        groups, count = (rows.side + 1).astype(np.intp), 0
        bracket = None
        while True:
            groups = _refined(groups, appraisal, self._unsure(appraisal))
            if bracket is not None and groups.max() + 1 == count:
                return bracket
            count = int(groups.max()) + 1
            self._groups = groups
            self._working = WorkingSet(form, _merged(rows, groups, count), appraisal.point)
            inner = self._working.solve(budget, whole)
            appraisal = form.appraise(inner.point, rows, budget)
            bracket = Bracket(appraisal.point, appraisal.upper, inner.lower)
            if bracket.settled or bracket.upper <= inner.upper + 1e-12 * abs(inner.upper):
                return bracket

    def _unsure(self, appraisal: Appraisal) -> Ints:
        """The rows nearest to entering, leaving or changing piece. A guess errs as 1/sqrt(rows)."""
        margin = np.abs(appraisal.surplus)
        active = np.flatnonzero(appraisal.surplus > 0)
        for values in appraisal.pieces:
            margin[active] = np.minimum(margin[active], switch_margins(values[:, active]))
        count = int(3 * np.sqrt(_mass(self.rows) * (self.form.size + 2)))
        stride = max(1, count // 200)
        sample = margin[::stride]
        place = min(count // stride, len(sample) - 1)
        near = np.flatnonzero(margin <= np.partition(sample, place)[place])
        return near if len(near) <= 2 * count else near[margin[near].argsort(kind="stable")[:count]]


def _refined(groups: Ints, appraisal: Appraisal, alone: Ints) -> Ints:
    """Split each group by its rows' pieces, with rows outside the trimming apart, and number afresh."""
    active = np.flatnonzero(appraisal.surplus > 0)
    state, states = np.zeros(len(active), dtype=np.intp), 1
    for values in appraisal.pieces:
        state, states = state * len(values) + values[:, active].argmax(axis=0), states * len(values)
    keys = groups * (states + 1)
    keys[active] += state + 1
    keys[alone] = keys.max() + 1 + np.arange(len(alone))
    return (np.cumsum(np.bincount(keys) > 0) - 1)[keys]


def _merged(rows: Rows, groups: Ints, count: int) -> Rows:
    cap = np.bincount(groups, rows.cap, count)
    # Most rows lie in one group far outside the trimming; a product sums them faster than a count.
    largest = int(cap.argmax())
    bulk = groups == largest
    rest = np.flatnonzero(~bulk)
    bulk_cap, rest_groups, rest_cap = rows.cap * bulk, groups[rest], rows.cap[rest]

    def mean(column: Floats) -> Floats:
        sums = np.bincount(rest_groups, rest_cap * column[rest], count).astype(float)
        sums[largest] = bulk_cap @ column
        return sums / cap

    return Rows(np.column_stack([mean(column) for column in rows.outcomes.T]), mean(rows.distance), cap)
