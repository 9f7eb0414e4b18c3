"""A fast search for a sum of two-piece losses, each in a decision and an outcome of its own.

With p = 1 and no shared constraint, the blocks are tied only by the trimming and by the price, which has a
floor. For fixed weights w each best decision is a quantile, which gives the lower bound

    sum_g min_x sum_i w_i * loss_g(x, y_ig) + floor * (budget - sum_i w_i * d_i)

A guess at the decisions shows which rows are clearly in or out of the worst case. They are *held*, and a
small program solves for the *undecided* rest. Rows that prove to be held wrongly become undecided too.

It tunes 100 blocks about 12 times as fast as row generation, and 7 integer ones about 4 times.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from drocli.errors import SolverError
from drocli.model import AnyArray, Flags, Floats, Ints, Point, Rows
from drocli.solvers.backends import SMALL_MIP_OPTIONS, WELL_SCALED, NoOptimum, Program, Simplex, solve_primal
from drocli.solvers.compact.program import Duals, ScaledModel, weight_factor
from drocli.solvers.compact.row_generation import Bracket, RowGeneration, rows_with_smallest

# A single block is faster in `hinges.py`.
MIN_BLOCKS = 2
RELATIVE_GAP = 1e-7
# This many times the square root of the trimming's rows start undecided.
UNDECIDED_FACTOR = 2.0
# Branch and bound starts with this many undecided rows more than lie at the level.
INTEGER_MARGIN = 8
# A guess at the price is good to this share.
PRICE_TOLERANCE = 0.05
MAX_BISECTIONS = 40
# A guess is not trusted if it reweights this many times more rows than start undecided.
FAR_GUESS = 3
MAX_BEST_RESPONSES = 8


@dataclass(eq=False)
class _Segments:
    """The stretches between one outcome and the next that the best decisions may lie in, from `top` down.

    Segment s belongs to block `blocks[s]`, and the held rows beyond it weigh `deficit[s]` less than its tail.
    `beyond`, of shape (segments, undecided rows), is the share of a segment that lies under a row's outcome.
    """

    top: Floats
    blocks: Ints
    ends: Floats
    lengths: Floats
    deficit: Floats
    beyond: AnyArray


@dataclass(eq=False)
class SeparableLoss:
    """Block g costs `max(over * (x - y), under * (y - x))`, written `slope * (x - y) + jump * max(0, y - x)`.

    `slope` is the smaller rate and `jump` their sum; x and y change sign where `over` is the larger. Under
    weights on the rows, the best x leaves a weight of `tail = slope / jump` beyond it. A decision is `unit`
    times its variable in the solver. `outcomes` has shape (blocks, rows) throughout.
    """

    slope: Floats
    jump: Floats
    unit: Floats
    low: Floats
    high: Floats
    # The least price of transport.
    floor: float

    def signed(self, outcomes: Floats) -> Floats:
        return np.ascontiguousarray((outcomes * np.sign(self.unit)).T)

    def losses(self, decisions: Floats, outcomes: Floats) -> Floats:
        """Each row's cost, summed over the blocks."""
        short = outcomes - decisions[:, None]
        spare = -self.slope @ short
        return self.jump @ np.maximum(short, 0.0, out=short) + spare

    def segments(self, outcomes: Floats, held: Floats, free: Floats) -> _Segments:
        """Each row has the weight `held`, or if it is undecided, any weight up to `free`."""
        tail, undecided = (self.slope / self.jump)[:, None], free.nonzero()[0]
        # Past this many of the highest outcomes, the held rows alone weigh more than any tail.
        depth = len(undecided) + int(tail.max() / held.min(where=held > 0, initial=1.0)) + 2
        ranks = (-outcomes).argsort(axis=1)[:, :depth]
        lightest, most = held[ranks].cumsum(axis=1), (held + free)[ranks].cumsum(axis=1)
        blocks = np.arange(len(outcomes))
        top = outcomes[blocks, ranks[blocks, (most < tail).argmin(axis=1)]].clip(self.low, self.high)
        blocks, position = ((lightest < tail) & (most >= tail))[:, :-1].nonzero()
        start, end = (
            outcomes[blocks, ranks[blocks, position + step]].clip(self.low[blocks], self.high[blocks])
            for step in (0, 1)
        )
        kept = (start > end).nonzero()[0]
        blocks, position, start, end = blocks[kept], position[kept], start[kept], end[kept]
        beyond = outcomes[:, undecided][blocks] >= start[:, None]
        return _Segments(top, blocks, end, start - end, tail[blocks, 0] - lightest[blocks, position], beyond)

    def integer_segments(self, outcomes: Floats, held: Floats, free: Floats) -> _Segments:
        """`segments` that end at integers. Along each, the cost is linear from one to the next."""
        exact = self.segments(outcomes, held, free)
        owners, ends = np.append(np.arange(len(outcomes)), exact.blocks), np.append(exact.top, exact.ends)
        corners = np.column_stack([np.tile(owners, 2), -np.append(np.floor(ends), np.ceil(ends))])
        owners, falling = np.unique(corners, axis=0).T
        inner = (owners[1:] == owners[:-1]).nonzero()[0]
        blocks, ends, lengths = owners[inner].astype(np.intp), -falling[inner + 1], np.diff(falling)[inner]
        beyond = ((outcomes[blocks] - ends[:, None]) / lengths[:, None]).clip(0, 1)
        deficit = (self.slope / self.jump)[blocks] - beyond @ held
        return _Segments(np.ceil(exact.top), blocks, ends, lengths, deficit, beyond[:, free > 0])

    def quantiles(self, outcomes: Floats, weights: Floats) -> Floats:
        """The best decisions under these weights."""
        return self.segments(outcomes, weights, np.zeros(len(weights))).top

    def piece_weights(self, decisions: Floats, outcomes: Floats, weights: Floats, moved: Flags) -> Floats:
        """Each row's weight on the `over` and the `under` piece. Shape (blocks, rows, 2).

        Rows at the decision are split so that `tail` lies on the steep piece. It then stays a best one
        when the worst case moves that piece's rows. Each split adds an atom, so only `moved` blocks get one.
        """
        past = outcomes - decisions[:, None]
        at = np.abs(past) <= 1e-12 * np.maximum(np.abs(decisions), np.abs(self.unit))[:, None]
        beyond = (past > 0) & ~at
        share = (self.slope / self.jump - beyond @ weights) / np.maximum(at @ weights, 1e-300)
        steep = beyond + at * np.where(moved, share.clip(0, 1), 1.0)[:, None]
        under = np.where(self.unit[:, None] > 0, steep, 1 - steep)
        return np.stack([1 - under, under], axis=-1) * weights[:, None]


class _SegmentProgram:
    """The compact program with the rows that are not `undecided` held at their `weights`: a lower bound.

    Each decision starts at its highest possible value, and has a variable for each segment that it may be cut
    by. The held rows are then a linear term, and each undecided row is one constraint.
    """

    def __init__(
        self,
        loss: SeparableLoss,
        outcomes: Floats,
        rows: Rows,
        weights: Floats,
        undecided: Flags,
        integer: bool,
    ) -> None:
        self._loss, self._integer, self.undecided = loss, integer, undecided
        self.held = held = weights * ~undecided
        index, free = (undecided | (held > 0)).nonzero()[0], undecided.nonzero()[0]
        outcomes, self._caps = outcomes.take(index, axis=1), rows.cap[free]
        find_segments = loss.integer_segments if integer else loss.segments
        segments = self._segments = find_segments(outcomes, held[index], (rows.cap * undecided)[index])
        losses, jump = loss.losses(segments.top, outcomes), loss.jump[segments.blocks]
        self._held_cost, self._held_distance = float(held[index] @ losses), float(held @ rows.distance)
        # The solver's tolerances are absolute, so a cut is measured by its cost and a weight is near 1.
        # An integer cut must keep its unit, and there the objective is enlarged instead.
        self._steps = np.ones(len(jump)) if integer else 1 / jump
        rates, program = jump * self._steps, Program()
        mass = self._mass = weight_factor(rows) / float(rates.min(initial=1.0).clip(1e-5))
        gains = mass * segments.deficit * rates
        self._cuts = program.variables(len(jump), 0.0, segments.lengths / self._steps, -gains, integer)
        self._price = program.variable(loss.floor)
        self._level = program.variable(-np.inf, mass * float(1 - held.sum()))
        hinges = program.rows(losses[undecided[index]])
        cuts, constraints = segments.beyond.nonzero()
        program.put(constraints, cuts, segments.beyond[cuts, constraints] * -rates[cuts])
        program.put(hinges, self._price, rows.distance[free])
        program.put(hinges, self._level, 1.0)
        program.put(hinges, program.variables(len(free), cost=mass * self._caps), 1.0)
        self._simplex = Simplex(program, WELL_SCALED)

    def solve(self, budget: float, gap: float = 0.0) -> tuple[Point, float]:
        """The optimum and a lower bound. The search for integer decisions ends when they are within `gap`."""
        loss, segments = self._loss, self._segments
        self._simplex.set_cost(self._price, self._mass * (budget - self._held_distance))
        if self._integer:
            optimum = solve_primal(
                self._simplex.program, SMALL_MIP_OPTIONS | {"mip_abs_gap": gap * self._mass}
            )
        else:
            optimum = self._simplex.solve()
        cuts = np.minimum(np.maximum(optimum.values[self._cuts] * self._steps, 0.0), segments.lengths)
        cut = np.bincount(segments.blocks, cuts.round() if self._integer else cuts, len(segments.top))
        decisions = np.minimum(np.maximum(segments.top - cut, loss.low), loss.high)
        price = max(float(optimum.values[self._price]), loss.floor)
        # The program's level leaves out what the cuts save on every row alike.
        level = float(optimum.values[self._level] - loss.slope @ cut)
        return Point(decisions / loss.unit, price, level), self._held_cost + optimum.bound / self._mass

    def weights(self) -> Floats:
        """The worst weights at the last optimum. Integer decisions have none."""
        weights = self.held.copy()
        weights[self.undecided] = np.minimum(np.maximum(self._simplex.duals() / self._mass, 0.0), self._caps)
        return weights


def is_separable(search: RowGeneration) -> bool:
    return search.scaled.size >= MIN_BLOCKS and _separable_loss(search.scaled) is not None


class SeparableSearch:
    """Falls back on `search` wherever its own bounds do not meet."""

    last: Bracket

    def __init__(self, search: RowGeneration) -> None:
        scaled, rows, loss = search.scaled, search.rows, _separable_loss(search.scaled)
        assert loss is not None
        self.scaled, self.least_budget, self._rows, self._search = scaled, search.least_budget, rows, search
        self._loss, self._outcomes = loss, loss.signed(rows.outcomes)
        self._program: _SegmentProgram | None = None
        self._allowed_gap = 0.0
        self._undecided = int(UNDECIDED_FACTOR * search.mass**0.5) + 2
        # The worst case's weights at the last budget, or None if `search` found it.
        self._weights: Floats | None = None
        self._losses = self._best_losses(rows.nearest)
        self._price, self._excess = scaled.floor or 1.0, np.inf

    def solve(self, excess: float, integer: bool = False) -> Bracket:
        if (more := excess - self._excess) >= 0 and self.last.point.price == self.scaled.floor:
            # Once the price is at its floor, more budget raises both bounds alike.
            self.last = self.last.extended(more, self.last.lower + self.scaled.floor * more)
        else:
            found = None
            with suppress(NoOptimum, SolverError):
                found = self._optimum(self.least_budget + excess, integer)
            self.last, self._weights = found or (self._search.solve(excess, integer), None)
        self._excess = excess
        return self.last

    def duals(self) -> Duals:
        if self._weights is None:
            return self._search.duals()
        index, decisions = (self._weights > 0).nonzero()[0], self.last.point.x * self._loss.unit
        loss, transport = self._loss, self.scaled.model.transport
        steepness = (loss.jump - loss.slope) * transport.scale * (not transport.frozen)
        # In the 1-norm only the steepest block moves.
        moved = steepness > (0.999 * steepness.max() if transport.norm == 1 else 0.0)
        weights = loss.piece_weights(decisions, self._outcomes[:, index], self._weights[index], moved)
        return Duals(index, list(weights), [np.zeros((2, 1))] * len(weights))

    def _optimum(self, budget: float, integer: bool) -> tuple[Bracket, Floats] | None:
        # A small step in the budget seldom needs other rows, and the last program still has its basis.
        bracket = self._program and self._checked(self._program, budget)
        if not (bracket and bracket.converged):
            bracket, self._program = self._widened(*self._guess(budget), budget, self._undecided // 2)
        assert self._program is not None
        weights, x = self._program.weights(), bracket.point.x
        self._allowed_gap = RELATIVE_GAP * max(bracket.upper, 0.01)
        if integer and not np.array_equal(x, x.round()):
            at_level = int(np.count_nonzero(np.abs(self._surplus) < RELATIVE_GAP))
            undecided = self._borderline(weights, self._surplus, at_level + INTEGER_MARGIN)
            bracket, _ = self._widened(weights, undecided, budget, 0, integer)
        return (bracket, weights) if abs(bracket.upper - bracket.lower) <= self._allowed_gap else None

    def _widened(
        self, weights: Floats, undecided: Flags, budget: float, extra: int, integer: bool = False
    ) -> tuple[Bracket, _SegmentProgram]:
        """Solve, and make undecided the rows held wrongly and `extra` more, until none is held wrongly."""
        while True:
            program = _SegmentProgram(self._loss, self._outcomes, self._rows, weights, undecided, integer)
            bracket = self._checked(program, budget)
            # How far each held row lies on its own side of the level.
            margin = np.where(undecided, np.inf, np.where(weights > 0, self._surplus, -self._surplus))
            if bracket.converged or not (wrong := int(np.count_nonzero(margin < 0))):
                return bracket, program
            undecided[margin.argsort()[: min(wrong + extra, int(np.count_nonzero(undecided)))]] = True

    def _checked(self, program: _SegmentProgram, budget: float) -> Bracket:
        """The program's optimum, with its upper bound on all rows."""
        rows, (point, lower) = self._rows, program.solve(budget, self._allowed_gap / 2)
        self._losses = self._loss.losses(point.x * self._loss.unit, self._outcomes)
        self._price = point.price or 1.0
        self._surplus = self._losses - point.price * rows.distance - point.level
        hinges = float(rows.cap @ np.maximum(self._surplus, 0.0))
        return Bracket(point, point.price * budget + point.level + hinges, lower)

    def _guess(self, budget: float) -> tuple[Floats, Flags]:
        """Weights within the budget that are likely to be near the worst case's, and the undecided rows."""
        weights, undecided = self._worst_weights(budget)
        mixed = self._rows.nearest if self._weights is None else self._weights
        for step in range(MAX_BEST_RESPONSES):
            if np.abs(weights - mixed).sum() * self._search.mass < FAR_GUESS * self._undecided:
                break
            # Respond to a running mean of the weights, since responses to the last ones overshoot.
            mixed = mixed + (weights - mixed) * (2 / (step + 3))
            self._losses = self._best_losses(mixed)
            weights, undecided = self._worst_weights(budget)
        return weights, undecided

    def _best_losses(self, weights: Floats) -> Floats:
        """Each row's cost at the best decisions for these weights."""
        index = weights.nonzero()[0]
        decisions = self._loss.quantiles(self._outcomes.take(index, axis=1), weights[index])
        return self._loss.losses(decisions, self._outcomes)

    def _worst_weights(self, budget: float) -> tuple[Floats, Flags]:
        """The worst weights for the last decisions, by bisection on the price, and the undecided rows."""
        rows, floor = self._rows, self.scaled.floor
        price, low, high = self._price, 0.0, np.inf
        weights, over_budget = rows.nearest, None
        for _ in range(MAX_BISECTIONS):
            found, surplus = self._trimming(price)
            if found @ rows.distance <= budget + 1e-12:
                high, weights = price, found
            else:
                low, over_budget = price, found
            if high <= max(low * (1 + PRICE_TOLERANCE), floor):
                break
            price = 2 * low if high == np.inf else (low + high) / 2 if low else max(0.8 * high, floor)
        undecided = self._borderline(weights, surplus, self._undecided)
        return weights, undecided if over_budget is None else undecided | (weights != over_budget)

    def _trimming(self, price: float) -> tuple[Floats, Floats]:
        """The weights that cost most at the last decisions and this price, and each row's surplus."""
        rows = self._rows
        gains = self._losses - price * rows.distance
        best = rows_with_smallest(-gains, rows, 1.0)
        cap, weights = rows.cap[best], np.zeros(len(rows))
        weights[best] = taken = np.minimum(np.maximum(1 - (cap.cumsum() - cap), 0.0), cap)
        return weights, gains - gains[best[np.count_nonzero(taken) - 1]]

    def _borderline(self, weights: Floats, surplus: Floats, count: int) -> Flags:
        """The rows with a part of their cap, and the `count` nearest to the level."""
        undecided = (weights > 0) & (weights < self._rows.cap * (1 - 1e-9))
        undecided[np.abs(surplus).argsort()[:count]] = True
        return undecided


@lru_cache(maxsize=16)
def _separable_loss(scaled: ScaledModel) -> SeparableLoss | None:
    """None unless the model is such blocks, tied only by the trimming and by a floor under the price."""
    model, decisions = scaled.model, scaled.model.decisions
    if len(decisions.rhs) or model.loss.linear.any():
        return None
    if not (scaled.floored or model.transport.frozen) or (decisions.lower > decisions.upper).any():
        return None
    own = [([g], [g], (2, 2, 2)) for g in range(scaled.size)]
    if [(b.outcomes.tolist(), b.variables.tolist(), b.pieces.shape) for b in scaled.blocks] != own:
        return None
    pieces = np.array([block.pieces for block in scaled.blocks])
    over, under = -pieces[:, 0, 0, 1], pieces[:, 1, 0, 1]
    if min(over.min(), under.min()) <= 0 or pieces[:, :, 0, 0].any() or pieces[:, :, 1, 1].any():
        return None
    unit = pieces[:, 0, 1, 0] / over
    if unit.min() <= 0 or not np.allclose(pieces[:, 1, 1, 0], -under * unit, rtol=1e-14, atol=0):
        return None
    if scaled.integer and not (decisions.integer.all() and (unit == 1).all()):
        return None
    unit = np.where(over > under, -unit, unit)
    low, high = np.sort([decisions.lower * unit, decisions.upper * unit], axis=0)
    return SeparableLoss(np.minimum(over, under), over + under, unit, low, high, scaled.floor)
