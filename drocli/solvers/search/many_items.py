"""A newsvendor for many items that share no limit.

With p = 1 the items are tied only by the trimming and by the price, which has a floor. For fixed weights w
each best order is a quantile, which gives the lower bound

    sum_g min_x sum_i w_i * cost_g(x, y_ig) + floor * (budget - sum_i w_i * d_i)

A guess at the orders shows which rows are clearly in or out of the worst case. They are *held*, and a small
program solves for the *undecided* rest. Rows that prove to be held wrongly become undecided too.
"""

from contextlib import suppress

import numpy as np

from drocli.errors import SolverError
from drocli.model import Flags, Floats
from drocli.solvers.backends.program import NoOptimum
from drocli.solvers.compact.row_program import Duals
from drocli.solvers.search.item_costs import item_costs_of
from drocli.solvers.search.items_program import ItemsProgram
from drocli.solvers.search.screening import RowSearch
from drocli.solvers.search.working_set import Bracket, first_by

# One item has a search of its own.
FEWEST_ITEMS = 2
CLOSE_ENOUGH = 1e-7
# This many times the square root of the trimming's rows start undecided.
UNDECIDED = 2.0
# Branch and bound starts with this many undecided rows more than lie at the level.
WHOLE_MARGIN = 8
# A guess at the price is good to this share.
ROUGHLY = 0.05
MOST_PRICES = 40
# A guess that changes this many times the undecided rows is too far from the last optimum to trust.
FAR = 3
MOST_REPLIES = 8


def suits_items(search: RowSearch) -> bool:
    return search.scaled.size >= FEWEST_ITEMS and item_costs_of(search.scaled) is not None


class ItemsSearch:
    """Falls back on `search` wherever its own bounds do not meet."""

    last: Bracket

    def __init__(self, search: RowSearch) -> None:
        scaled, rows, costs = search.scaled, search.rows, item_costs_of(search.scaled)
        assert costs is not None
        self.scaled, self.least, self._rows, self._search = scaled, search.least, rows, search
        self._costs, self._demand = costs, costs.demand(rows.outcomes)
        self._program: ItemsProgram | None = None
        self._allowed_gap = 0.0
        self._undecided = int(UNDECIDED * search.mass**0.5) + 2
        # The worst case's weights at the last budget, or None if `search` found it.
        self._weights: Floats | None = None
        self._losses = self._best_losses(rows.nearest)
        self._price, self._excess = scaled.floor or 1.0, np.inf

    def solve(self, excess: float, whole: bool = False) -> Bracket:
        if (more := excess - self._excess) >= 0 and self.last.point.price == self.scaled.floor:
            # Once the price is at its floor, more budget raises both bounds alike.
            self.last = self.last.extended(more, self.last.lower + self.scaled.floor * more)
        else:
            found = None
            with suppress(NoOptimum, SolverError):
                found = self._optimum(self.least + excess, whole)
            self.last, self._weights = found or (self._search.solve(excess, whole), None)
        self._excess = excess
        return self.last

    def duals(self) -> Duals:
        if self._weights is None:
            return self._search.duals()
        index, orders = (self._weights > 0).nonzero()[0], self.last.point.x * self._costs.unit
        costs, transport = self._costs, self.scaled.model.transport
        steepness = (costs.jump - costs.gentle) * transport.scale * (not transport.frozen)
        # In the 1-norm only the steepest item moves.
        moved = steepness > (0.999 * steepness.max() if transport.norm == 1 else 0.0)
        weights = costs.piece_weights(orders, self._demand[:, index], self._weights[index], moved)
        return Duals(index, list(weights), [np.zeros((2, 1))] * len(weights))

    def _optimum(self, budget: float, whole: bool) -> tuple[Bracket, Floats] | None:
        # A small step in the budget seldom needs other rows, and the last program still has its basis.
        bracket = self._program and self._checked(self._program, budget)
        if not (bracket and bracket.settled):
            bracket, self._program = self._widened(*self._guess(budget), budget, self._undecided // 2)
        assert self._program is not None
        weights, x = self._program.weights(), bracket.point.x
        self._allowed_gap = CLOSE_ENOUGH * max(bracket.upper, 0.01)
        if whole and not np.array_equal(x, x.round()):
            at_level = int(np.count_nonzero(np.abs(self._surplus) < CLOSE_ENOUGH))
            undecided = self._in_doubt(weights, self._surplus, at_level + WHOLE_MARGIN)
            bracket, _ = self._widened(weights, undecided, budget, 0, whole)
        return (bracket, weights) if abs(bracket.upper - bracket.lower) <= self._allowed_gap else None

    def _widened(
        self, weights: Floats, undecided: Flags, budget: float, extra: int, whole: bool = False
    ) -> tuple[Bracket, ItemsProgram]:
        """Solve, and make undecided the rows held wrongly and `extra` more, until none is held wrongly."""
        while True:
            program = ItemsProgram(self._costs, self._demand, self._rows, weights, undecided, whole)
            bracket = self._checked(program, budget)
            # How far each held row lies on its own side of the level.
            margin = np.where(undecided, np.inf, np.where(weights > 0, self._surplus, -self._surplus))
            if bracket.settled or not (wrong := int(np.count_nonzero(margin < 0))):
                return bracket, program
            undecided[margin.argsort()[: min(wrong + extra, int(np.count_nonzero(undecided)))]] = True

    def _checked(self, program: ItemsProgram, budget: float) -> Bracket:
        """The program's optimum, with its upper bound on all rows."""
        rows, (point, lower) = self._rows, program.solve(budget, self._allowed_gap / 2)
        self._losses = self._costs.losses(point.x * self._costs.unit, self._demand)
        self._price = point.price or 1.0
        self._surplus = self._losses - point.price * rows.distance - point.level
        hinges = float(rows.cap @ np.maximum(self._surplus, 0.0))
        return Bracket(point, point.price * budget + point.level + hinges, lower)

    def _guess(self, budget: float) -> tuple[Floats, Flags]:
        """Weights within the budget that are likely to be near the worst case's, and the rows in doubt."""
        weights, undecided = self._worst_weights(budget)
        mixed = self._rows.nearest if self._weights is None else self._weights
        for step in range(MOST_REPLIES):
            if np.abs(weights - mixed).sum() * self._search.mass < FAR * self._undecided:
                break
            # The orders reply to a running mean of the weights, since replies to the last ones overshoot.
            mixed = mixed + (weights - mixed) * (2 / (step + 3))
            self._losses = self._best_losses(mixed)
            weights, undecided = self._worst_weights(budget)
        return weights, undecided

    def _best_losses(self, weights: Floats) -> Floats:
        """Each row's cost at the best orders for these weights."""
        index = weights.nonzero()[0]
        orders = self._costs.quantiles(self._demand.take(index, axis=1), weights[index])
        return self._costs.losses(orders, self._demand)

    def _worst_weights(self, budget: float) -> tuple[Floats, Flags]:
        """Against the last orders, by bisection on the price. With them, the rows in doubt."""
        rows, floor = self._rows, self.scaled.floor
        price, low, high = self._price, 0.0, np.inf
        weights, dearer = rows.nearest, None
        for _ in range(MOST_PRICES):
            found, surplus = self._trimming(price)
            if found @ rows.distance <= budget + 1e-12:
                high, weights = price, found
            else:
                low, dearer = price, found
            if high <= max(low * (1 + ROUGHLY), floor):
                break
            price = 2 * low if high == np.inf else (low + high) / 2 if low else max(0.8 * high, floor)
        undecided = self._in_doubt(weights, surplus, self._undecided)
        return weights, undecided if dearer is None else undecided | (weights != dearer)

    def _trimming(self, price: float) -> tuple[Floats, Floats]:
        """The weights that cost most at the last orders and this price, and each row's surplus."""
        rows = self._rows
        gains = self._losses - price * rows.distance
        best = first_by(-gains, rows, 1.0)
        cap, weights = rows.cap[best], np.zeros(len(rows))
        weights[best] = taken = np.minimum(np.maximum(1 - (cap.cumsum() - cap), 0.0), cap)
        return weights, gains - gains[best[np.count_nonzero(taken) - 1]]

    def _in_doubt(self, weights: Floats, surplus: Floats, count: int) -> Flags:
        """The rows with a part of their cap, and the `count` nearest to the level."""
        undecided = (weights > 0) & (weights < self._rows.cap * (1 - 1e-9))
        undecided[np.abs(surplus).argsort()[:count]] = True
        return undecided
