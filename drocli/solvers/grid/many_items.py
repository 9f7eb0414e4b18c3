"""A newsvendor for many items that share no limit, at a whole grid of budgets.

Item g costs `max(over * (x - y), under * (y - x))`. With p = 1 the items are tied only by the trimming and by
the price, which has a floor. For fixed weights w each best order is a quantile, which gives the lower bound

    sum_g min_x sum_i w_i * cost_g(x, y_ig) + floor * (budget - sum_i w_i * d_i)

So the linear program need only mix a few candidate orders for each item, on the rows that matter. Its duals
are the weights. Their quantiles are the next candidates, until the two bounds meet.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from drocli.errors import SolverError
from drocli.model.arrays import Floats, Ints
from drocli.model.bound import Point
from drocli.solvers.backends.highs import DUAL_OPTIONS
from drocli.solvers.backends.program import NoOptimum, Program
from drocli.solvers.backends.simplex import Simplex
from drocli.solvers.compact.scaled_model import ScaledModel
from drocli.solvers.search.screening import RowSearch
from drocli.solvers.search.working_set import Bracket, first_by

# With fewer items, or more rows in a trimming, the general search is as fast.
FEWEST_ITEMS = 10
MOST_ROWS_AN_ITEM = 40
MOST_ROWS = 2000
CLOSE_ENOUGH = 1e-9
MOST_ROUNDS = 200
ROWS_A_ROUND = 30
# HiGHS's number for the primal simplex method, which suits a program that gains columns.
PRIMAL = 4


@dataclass(frozen=True, eq=False)
class _Costs:
    """In solver units item g costs `max(over * (unit * x - y), under * (y - unit * x))`."""

    over: Floats
    under: Floats
    unit: Floats


@lru_cache(maxsize=16)
def _costs_of(scaled: ScaledModel) -> _Costs | None:
    model = scaled.model
    if scaled.size < FEWEST_ITEMS or scaled.whole or len(model.decisions.rhs) or model.loss.linear.any():
        return None
    if (
        not (scaled.floored or model.transport.frozen)
        or (model.decisions.lower > model.decisions.upper).any()
    ):
        return None
    own = [([g], [g], (2, 2, 2)) for g in range(scaled.size)]
    if [(b.outcomes.tolist(), b.variables.tolist(), b.pieces.shape) for b in scaled.blocks] != own:
        return None
    pieces = np.array([block.pieces for block in scaled.blocks])
    over, under = -pieces[:, 0, 0, 1], pieces[:, 1, 0, 1]
    if min(over.min(), under.min()) <= 0 or pieces[:, :, 0, 0].any() or pieces[:, :, 1, 1].any():
        return None
    unit = pieces[:, 0, 1, 0] / over
    same = unit.min() > 0 and np.allclose(pieces[:, 1, 1, 0], -under * unit, rtol=1e-14, atol=0)
    return _Costs(over, under, unit) if same else None


def suits_items(search: RowSearch) -> bool:
    few_rows = search.mass <= min(MOST_ROWS, MOST_ROWS_AN_ITEM * search.scaled.size)
    return few_rows and _costs_of(search.scaled) is not None


class ItemsSearch:
    """Falls back on `search` wherever its own bounds do not meet. Demand has shape (items, rows).

    An item's cost is written as `over * (x - y) + (over + under) * max(0, y - x)`, mirrored if `over` is the
    larger. Only rows beyond the order then have an entry in its column, which keeps the program sparse.
    """

    def __init__(self, search: RowSearch) -> None:
        scaled, rows = search.scaled, search.rows
        costs, decisions = _costs_of(scaled), scaled.model.decisions
        assert costs is not None
        self.scaled, self._rows, self._search = scaled, rows, search
        sign = np.where(costs.over > costs.under, -1.0, 1.0)
        self._unit, self._demand = costs.unit * sign, np.ascontiguousarray((rows.outcomes * sign).T)
        self._gentle, self._jump = np.minimum(costs.over, costs.under), costs.over + costs.under
        self._low, self._high = np.sort([decisions.lower * self._unit, decisions.upper * self._unit], axis=0)
        self._base = -self._gentle @ self._demand
        self._mass = min(1 / float(rows.cap.min()), 1e4)
        program = self._program = Program()
        self._price, self._level = program.variable(scaled.floor), program.variable(-np.inf, self._mass)
        # Each candidate order has a share, and an item's shares sum to 1.
        self._sums = program.rows(np.ones(scaled.size), equal=True)
        self._items, self._orders, self._shares = np.arange(0), np.zeros(0), np.arange(0)
        self._known: set[tuple[int, float]] = set()
        self._last: tuple[float, Bracket] | None = None
        # The table's rows that are in the program, and their constraints.
        self._index, self._hinges = np.arange(0), np.arange(0)
        self._simplex = Simplex(program, **DUAL_OPTIONS, simplex_strategy=PRIMAL)
        self._add_rows(first_by(rows.distance, rows, 1.0))
        self._add_orders(self._quantiles(rows.nearest[self._index]))

    def solve(self, excess: float, whole: bool = False) -> Bracket:
        if self._last and (more := excess - self._last[0]) >= 0:
            # Once the price is at its floor, more budget raises both bounds alike.
            last, floor = self._last[1], self.scaled.floor
            bracket = Bracket(last.point, last.upper + last.point.price * more, last.lower + floor * more)
            if bracket.settled:
                return bracket
        with suppress(NoOptimum, SolverError):
            if (bracket := self._optimum(self._search.least + excess)).gap <= CLOSE_ENOUGH:
                self._last = excess, bracket
                return bracket
        return self._search.solve(excess, whole)

    def _optimum(self, budget: float) -> Bracket:
        rows, count = self._rows, self.scaled.size
        self._simplex.set_cost(self._price, budget * self._mass)
        for _ in range(MOST_ROUNDS):
            values = self._simplex.solve().values
            orders = np.bincount(self._items, values[self._shares] * self._orders, count).clip(
                self._low, self._high
            )
            price, level = (
                max(values[self._price], self.scaled.floor),
                values[self._level] + self._gentle @ orders,
            )
            surplus = self._losses(orders, self._demand, self._base) - price * rows.distance - level
            upper = price * budget + level + rows.cap @ np.maximum(surplus, 0.0)
            weights = self._simplex.duals()[self._hinges] / self._mass
            best = self._quantiles(weights)
            lower = weights @ self._losses(best, self._demand[:, self._index], self._base[self._index])
            lower += self.scaled.floor * (budget - weights @ rows.distance[self._index])
            bracket = Bracket(
                Point(orders / self._unit, float(price), float(level)), float(upper), float(lower)
            )
            if bracket.settled:
                break
            surplus[self._index] = -np.inf
            missed = np.count_nonzero(surplus > 0)
            if missed:
                self._add_rows(
                    (-surplus).argsort(kind="stable")[
                        : min(missed + 4, ROWS_A_ROUND, len(rows) - len(self._index))
                    ]
                )
            if not self._add_orders(best) and not missed:
                break
        return bracket

    def _losses(self, orders: Floats, demand: Floats, base: Floats) -> Floats:
        beyond = demand - orders[:, None]
        return self._jump @ np.maximum(beyond, 0.0, out=beyond) + base + self._gentle @ orders

    def _quantiles(self, weights: Floats) -> Floats:
        """Each item's best order under these weights of the rows in the program."""
        above = weights[self._ranks].cumsum(axis=0) < self._gentle / self._jump * weights.sum()
        items = np.arange(self.scaled.size)
        rows = self._index[self._ranks[above.argmin(axis=0), items]]
        return self._demand[items, rows].clip(self._low, self._high)

    def _shortfalls(self, items: Ints, orders: Floats, index: Ints) -> Floats:
        """Shape (orders, rows)."""
        return self._jump[items, None] * np.maximum(self._demand[:, index][items] - orders[:, None], 0.0)

    def _add_rows(self, index: Ints) -> None:
        """Row i reads `hinge + level + price * d_i - (the mix of its shortfalls) >= base_i`."""
        rows, program = self._rows, self._program
        hinges = program.rows(self._base[index])
        program.put(hinges, program.variables(len(index), cost=rows.cap[index] * self._mass), 1.0)
        program.put(hinges, self._level, 1.0)
        program.put(hinges, self._price, rows.distance[index])
        program.put_matrix(hinges, self._shares, -self._shortfalls(self._items, self._orders, index).T)
        self._index, self._hinges = np.append(self._index, index), np.append(self._hinges, hinges)
        self._ranks = np.ascontiguousarray((-self._demand[:, self._index]).argsort(axis=1).T)

    def _add_orders(self, orders: Floats) -> bool:
        """Add those that are new as candidates, and say whether any was."""
        new = [pair for pair in enumerate(orders.tolist()) if pair not in self._known]
        if not new:
            return False
        self._known.update(new)
        items, program = np.array([item for item, _ in new]), self._program
        shares = program.variables(len(new), cost=self._gentle[items] * orders[items] * self._mass)
        program.put(self._sums[items], shares, 1.0)
        program.put_matrix(self._hinges, shares, -self._shortfalls(items, orders[items], self._index).T)
        self._items, self._shares = np.append(self._items, items), np.append(self._shares, shares)
        self._orders = np.append(self._orders, orders[items])
        return True
