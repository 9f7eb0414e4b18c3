"""An exact newsvendor solver for one item, across many contexts at once.

The objective is convex and piecewise linear in just two unknowns, the order and the price. Cutting
planes find its minimum: a cut is one partial sort of the rows, and the master program's basis is 3 by 3.
"""

from dataclasses import dataclass

import numpy as np

from drocli.model.arrays import Floats, Ints
from drocli.model.problem import Model
from drocli.model.trimming import MASS_ROUNDING, sides

MOST_CUTS = 80
MOST_PIVOTS = 60
SETTLED = 1e-10


@dataclass(frozen=True)
class Item:
    """The loss `max(over * (x - y), under * (y - x))` for an order x in `low..high`."""

    over: float
    under: float
    low: float
    high: float
    whole: bool
    scale: float

    @property
    def floor(self) -> float:
        return max(self.over, self.under) * self.scale


@dataclass(frozen=True, eq=False)
class Orders:
    """Contexts by budgets. Where the search did not settle, `cost` is NaN."""

    order: Floats
    cost: Floats


def item_of(model: Model) -> Item | None:
    """The model as an Item, if it is no more than that."""
    decisions, transport, blocks = model.decisions, model.transport, model.loss.blocks
    plain = len(decisions.lower) == 1 and not len(decisions.rhs) and not model.loss.linear.any()
    if not plain or transport.p != 1 or transport.boxed or blocks[0].pieces.shape != (2, 2, 2) or blocks[1:]:
        return None
    over, under = float(blocks[0].pieces[0, 1, 0]), float(blocks[0].pieces[1, 0, 1])
    if min(over, under) <= 0 or blocks[0].pieces.tolist() != [
        [[0, -over], [over, 0]],
        [[0, under], [-under, 0]],
    ]:
        return None
    low, high, whole = float(decisions.lower[0]), float(decisions.upper[0]), bool(decisions.integer[0])
    if whole:
        low, high = float(np.ceil(low - 1e-9)), float(np.floor(high + 1e-9))
    return Item(over, under, low, high, whole, float(transport.scale[0])) if low <= high else None


def quantile_orders(item: Item, demand: Floats, weights: Floats, excesses: Floats, per_row: bool) -> Orders:
    """One context with fixed weights, where the order is a quantile."""
    rank, share = demand.argsort(kind="stable"), item.under / (item.over + item.under)
    place = int(weights[rank].cumsum().searchsorted(share - 1e-12))
    quantile = demand[rank[min(place, len(rank) - 1)]]
    reach = excesses[:, None] * item.scale if per_row else np.zeros((1, 1))

    def cost_of(order: Floats) -> Floats:
        gap = order[:, None] - demand
        return np.maximum(item.over * (reach + gap), item.under * (reach - gap)) @ weights

    order = np.clip(quantile + reach[:, 0] * (2 * share - 1), item.low, item.high)
    if item.whole:
        order = np.where(cost_of(np.floor(order)) <= cost_of(np.ceil(order)), np.floor(order), np.ceil(order))
    return Orders(order, cost_of(order) + (0.0 if per_row else item.floor * excesses))


def trimmed_orders(item: Item, demand: Floats, distances: Floats, mass: float, excesses: Floats) -> Orders:
    """`distances` has a row for each context, and `excesses` a row of budgets for each."""
    count = _rows_in(mass, demand)
    edge = np.partition(distances, count - 1, axis=1)[:, count - 1 : count]
    unit = float(np.ptp(demand)) or 1.0
    orders, costs = np.empty(excesses.shape), np.empty(excesses.shape)
    moving = None
    for column, excess in enumerate(excesses.T):
        for zero in (True, False):
            index = np.flatnonzero((excess == 0) == zero)
            if not len(index):
                continue
            if zero:
                # Only the ties at the edge are open to choice. A price above any loss enforces that.
                search = _Cuts(item, demand, sides(distances, edge).astype(float), mass, unit, None)
            else:
                search = moving = moving or _Cuts(item, demand, distances - edge, mass, unit, item.floor)
            orders[index, column], costs[index, column] = search.solve(index, excess[index])
    return Orders(orders, costs)


def _rows_in(mass: float, demand: Floats) -> int:
    return min(int(np.ceil(mass * (1 - MASS_ROUNDING))), len(demand))


class _Cuts:
    """Works in units where demand spans 1. A cut reads `a @ (order, price, cost) >= b`; three are bounds."""

    def __init__(
        self, item: Item, demand: Floats, distances: Floats, mass: float, unit: float, floor: float | None
    ) -> None:
        self.item, self.distances = item, distances
        self.origin, self.unit, self.cost_unit = float(demand.min()), unit, unit * max(item.over, item.under)
        self.demand = (demand - self.origin) / unit
        self.over, self.under = item.over * unit / self.cost_unit, item.under * unit / self.cost_unit
        self.low, self.high = (
            (np.clip([demand.min(), demand.max()], item.low, item.high) - self.origin) / unit
        ).tolist()
        self.floor = 4.0 + 4 / unit * item.whole if floor is None else floor / self.cost_unit
        self.count = _rows_in(mass, demand)
        self.weights = np.full(self.count, 1 / mass)
        self.weights[-1] = 1 - self.weights[:-1].sum()
        every = np.arange(len(distances))
        self.cuts = np.zeros((len(every), 32, 4))
        self.cuts[:, :3, :3] = [[1, 0, 0], [-1, 0, 0], [0, 1, 0]]
        self.cuts[:, 2, 3] = self.floor
        self.used = np.full(len(every), 3)
        nearest = np.argpartition(distances, self.count - 1, axis=1)[:, : self.count]
        self._add(every, nearest, np.full(len(every), self.low))
        self.least = self.cuts[:, 3, 1].copy()

    def solve(self, index: Ints, excess: Floats) -> tuple[Floats, Floats]:
        order, cost = self._minimum(index, excess, self.low, self.high)
        order = order * self.unit + self.origin
        if self.item.whole:
            options = np.clip([np.floor(order), np.ceil(order)], self.item.low, self.item.high)
            below, above = (
                self._minimum(index, excess, *[(each - self.origin) / self.unit] * 2)[1] for each in options
            )
            order, cost = np.where(below <= above + SETTLED, *options), np.minimum(below, above)
        return order.clip(self.item.low, self.item.high), cost * self.cost_unit

    def _minimum(
        self, index: Ints, excess: Floats, low: Floats | float, high: Floats | float
    ) -> tuple[Floats, Floats]:
        self.cuts[index, 0, 3], self.cuts[index, 1, 3] = low, -high
        budget = self.least[index] + excess
        # The first cut is the nearest trimming's, which falls with the order and rises with the price.
        basis = np.tile([1, 2, 3], (len(index), 1))
        basis[self.cuts[index, 3, 0] < 0, 0] = 0
        orders, costs = np.zeros(len(index)), np.full(len(index), np.nan)
        live = np.arange(len(index))
        for _ in range(MOST_CUTS):
            contexts = index[live]
            vertex, basis[live] = _pivoted(
                self.cuts[contexts, : self.used[contexts].max()], basis[live], budget[live]
            )
            order = np.clip(vertex[:, 0], self.cuts[contexts, 0, 3], -self.cuts[contexts, 1, 3])
            price = np.maximum(vertex[:, 1], self.floor)
            gap = order[:, None] - self.demand
            saving = np.minimum(gap * -self.over, gap * self.under)
            saving += price[:, None] * self.distances[contexts]
            worst = np.argpartition(saving, self.count - 1, axis=1)[:, : self.count]
            upper = price * budget[live] - (np.take_along_axis(saving, worst, axis=1) * self.weights).sum(
                axis=1
            )
            done = upper - (vertex[:, 2] + vertex[:, 1] * budget[live]) <= SETTLED * np.maximum(upper, 1e-3)
            orders[live[done]], costs[live[done]] = order[done], upper[done]
            live = live[~done]
            if not len(live):
                break
            self._add(contexts[~done], worst[~done], order[~done])
        return orders, costs

    def _add(self, contexts: Ints, chosen: Ints, order: Floats) -> None:
        """The cut of the trimming that keeps the `chosen` rows, the last of them in part."""
        demand = self.demand[chosen]
        slopes = np.where(order[:, None] > demand, self.over, -self.under) * self.weights
        travel = (self.distances[contexts[:, None], chosen] * self.weights).sum(axis=1)
        if self.used.max() == self.cuts.shape[1]:
            self.cuts = np.concatenate([self.cuts, np.zeros_like(self.cuts)], axis=1)
        cut = [-slopes.sum(axis=1), travel, np.ones(len(order)), -(slopes * demand).sum(axis=1)]
        self.cuts[contexts, self.used[contexts]] = np.column_stack(cut)
        self.used[contexts] += 1


def _pivoted(cuts: Floats, basis: Ints, budget: Floats) -> tuple[Floats, Ints]:
    """Dual simplex steps until each context's vertex meets all of its cuts. Any vertex is a lower bound."""
    vertices = np.empty((len(cuts), 3))
    live = np.arange(len(cuts))
    for step in range(MOST_PIVOTS):
        tight = cuts[live[:, None], basis[live]]
        inverse = np.linalg.inv(tight[:, :, :3])
        vertex = vertices[live] = (inverse @ tight[:, :, 3:])[:, :, 0]
        short = (cuts[live] @ np.column_stack([-vertex, np.ones(len(live))])[:, :, None])[:, :, 0]
        entering = short.argmax(axis=1)
        going = short.max(axis=1) > 1e-14 * (1 + np.abs(vertex[:, 1]))
        rates = (cuts[live, entering, None, :3] @ inverse)[:, 0]
        usable = rates > 1e-11 * np.abs(rates).max(axis=1, keepdims=True)
        going &= usable.any(axis=1)
        if not going.any() or step == MOST_PIVOTS - 1:
            break
        duals = np.maximum(budget[live, None] * inverse[:, 1] + inverse[:, 2], 0.0)
        ratios = np.divide(duals + 1e-18, rates, out=np.full(rates.shape, np.inf), where=usable)
        live = live[going]
        basis[live, ratios.argmin(axis=1)[going]] = entering[going]
    return vertices, basis
