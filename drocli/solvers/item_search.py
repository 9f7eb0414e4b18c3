"""Many one-item newsvendors with trimmings, solved exactly and all at once.

For an order x, the certificate is the least over `price >= max(over, under) * scale` of

    price * budget + the mean of the m largest of  max(over * (x - y_i), under * (y_i - x)) - price * d_i

That is convex and piecewise linear in just two unknowns, the order and the price. Cutting planes find its
minimum: a cut is one partial sort of the rows, and the master program's basis is 3 by 3.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from drocli.model import MASS_ROUNDING, AnyArray, Flags, Floats, Ints, sides
from drocli.solvers.engine import tidy

MOST_CUTS = 80
MOST_PIVOTS = 60
SETTLED = 1e-10
# Losses differ by at most 1 in the search's units, so at this price no row gives way to a farther one.
PROHIBITIVE_PRICE = 4.0


@dataclass(eq=False)
class Items:
    """A value for each context. An order lies in `low..high`.

    It is a multiple of `pack`, unless that is 0. It is 0 or at least `least`, unless that is 0.
    """

    over: Floats
    under: Floats
    low: Floats
    high: Floats
    pack: Floats
    least: Floats
    scale: Floats

    def take(self, index: AnyArray | slice) -> "Items":
        return Items(*(getattr(self, each.name)[index] for each in fields(self)))

    def losses(self, orders: Floats, demand: Floats) -> Floats:
        """Both arrays have a row for each context."""
        return np.maximum(self.over[:, None] * (orders - demand), self.under[:, None] * (demand - orders))

    def in_packs(self, orders: Floats, upwards: bool) -> Floats:
        unit = np.where(self.pack > 0, self.pack, 1.0)
        packs = np.ceil(orders / unit - 1e-9) if upwards else np.floor(orders / unit + 1e-9)
        return np.where(self.pack > 0, packs * unit + 0.0, orders)

    def allowed_near(self, orders: Floats) -> list[Floats]:
        """The allowed orders just below and just above these. A convex cost is least at one of them."""
        low = self.in_packs(np.where(self.least > 0, np.maximum(self.low, self.least), self.low), True)
        high = self.in_packs(self.high, False)
        below, above = (self.in_packs(orders, upwards).clip(low, high) for upwards in (False, True))
        may_skip = (self.least > 0) & (self.low <= 0)
        return [
            np.where(may_skip & ((orders < low) | (low > high)), 0.0, below),
            np.where(low > high, 0.0, above),
        ]


class ItemSearch:
    """`distances` has shape (contexts, rows); `demand` has the same, or one row that all contexts share.

    `mass` is one for all, or one for each context.
    Cuts are kept, so later budgets and orders cost less than the first. A cost that did not settle is NaN.
    """

    def __init__(self, items: Items, demand: Floats, distances: Floats, mass: Floats | float) -> None:
        self._items, self._demand, self._distances = items, demand, distances
        self._mass = np.broadcast_to(mass, len(distances))[:, None]
        counts = _rows_in(self._mass, distances.shape[1])
        last = np.take_along_axis(_lowest(distances, counts), counts - 1, axis=1)
        self._edge = np.take_along_axis(distances, last, axis=1)

    @cached_property
    def _moving(self) -> "_Cuts":
        return _Cuts(self._items, self._demand, self._distances - self._edge, self._mass, False)

    @cached_property
    def _resting(self) -> "_Cuts":
        """With no excess, only the rows tied at the edge are open to choice."""
        return _Cuts(
            self._items, self._demand, sides(self._distances, self._edge).astype(float), self._mass, True
        )

    def best(self, excess: Floats) -> tuple[Floats, Floats]:
        """Each context's best allowed order, and its certificate."""
        items = self._items
        ends = self._demand.min(axis=1), self._demand.max(axis=1)
        order, cost = self._least(excess, *(each.clip(items.low, items.high) for each in ends))
        order = tidy(order, 100 * (ends[1] - ends[0]))
        options = items.allowed_near(order)
        below, above = (
            np.where(each == order, cost, self._least(excess, each, each, each != order)[1])
            for each in options
        )
        return np.where(below <= above * (1 + 10 * SETTLED), *options), np.minimum(below, above)

    def cost_of(self, orders: Floats, excess: Floats) -> Floats:
        """The worst-case expected cost of these orders."""
        return self._least(excess, orders, orders)[1]

    def nominal_cost(self, orders: Floats) -> Floats:
        """The mean cost of these orders on the nearest rows, unmoved."""
        losses = self._items.losses(orders[:, None], self._demand)
        return np.einsum("ij,ij->i", np.broadcast_to(losses, self.nearest.shape), self.nearest)

    @cached_property
    def nearest(self) -> Floats:
        """The weights of the nearest trimming. Rows tied at the edge share what is left."""
        side = sides(self._distances, self._edge)
        inside, tied = (side < 0) / self._mass, side == 0
        return inside + tied * (1 - inside.sum(axis=1, keepdims=True)) / tied.sum(axis=1, keepdims=True)

    def _least(
        self, excess: Floats, low: Floats, high: Floats, wanted: Flags | bool = True
    ) -> tuple[Floats, Floats]:
        orders, costs = np.zeros((2, len(excess)))
        for resting in (True, False):
            if len(index := np.flatnonzero(wanted & ((excess == 0) == resting))):
                cuts = self._resting if resting else self._moving
                orders[index], costs[index] = cuts.minimum(index, excess[index], low[index], high[index])
        return orders.clip(low, high), costs


def _rows_in(mass: Floats, rows: int) -> Ints:
    return np.minimum(np.ceil(mass * (1 - MASS_ROUNDING)), rows).astype(np.intp)


def _lowest(values: Floats, counts: Ints) -> Ints:
    """Places in each line. The first `count` are its lowest values, and end with the highest of those."""
    most = counts.max()
    places = np.argpartition(values, most - 1, axis=1)[:, :most]
    if counts.min() == most:
        return places
    lines = np.arange(len(values))[:, None]
    return places[lines, values[lines, places].argsort(axis=1)]


class _Cuts:
    """Works in units where demand spans 1. A cut reads `a @ (order, price, cost) >= b`; three are bounds.

    A cut's travel counts from the `least`, that of the nearest trimming. Otherwise trimmings of almost equal
    travel would give almost parallel cuts, whose vertex cannot be found to enough digits.
    """

    def __init__(self, items: Items, demand: Floats, distances: Floats, mass: Floats, resting: bool) -> None:
        every, self.distances = np.arange(len(distances)), distances
        origin, span = demand.min(axis=1), np.ptp(demand, axis=1)
        unit = np.where(span > 0, span, 1.0)
        self.demand = np.broadcast_to((demand - origin[:, None]) / unit[:, None], distances.shape)
        self.origin, self.unit = np.broadcast_to(origin, every.shape), np.broadcast_to(unit, every.shape)
        steepest = np.maximum(items.over, items.under)
        self.cost_unit, self.over, self.under = unit * steepest, items.over / steepest, items.under / steepest
        self.floor = np.full(len(every), PROHIBITIVE_PRICE) if resting else items.scale / unit
        self.counts = _rows_in(mass, distances.shape[1])
        self.weights = (np.arange(self.counts.max()) < self.counts - 1) / mass
        self.weights[every, self.counts[:, 0] - 1] = 1 - self.weights[:, :-1].sum(axis=1)
        self.cuts = np.zeros((len(every), 32, 4))
        self.cuts[:, :3, :3] = [[1, 0, 0], [-1, 0, 0], [0, 1, 0]]
        self.cuts[:, 2, 3] = self.floor
        self.used = np.full(len(every), 3)
        nearest = _lowest(distances, self.counts)
        self.least = (distances[every[:, None], nearest] * self.weights).sum(axis=1)
        self._add(every, self._cut(every, nearest, np.zeros(len(every))))

    def minimum(self, index: Ints, excess: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        origin, unit = self.origin[index], self.unit[index]
        self.cuts[index, 0, 3], self.cuts[index, 1, 3] = (low - origin) / unit, (origin - high) / unit
        # The first cut is the nearest trimming's, which falls with the order and rises with the price.
        basis = np.tile([1, 2, 3], (len(index), 1))
        basis[self.cuts[index, 3, 0] < 0, 0] = 0
        orders, costs = np.zeros(len(index)), np.full(len(index), np.nan)
        live = np.arange(len(index))
        for _ in range(MOST_CUTS):
            contexts = index[live]
            vertex, basis[live] = _pivoted(
                self.cuts[contexts, : self.used[contexts].max()], basis[live], excess[live]
            )
            order = np.clip(vertex[:, 0], self.cuts[contexts, 0, 3], -self.cuts[contexts, 1, 3])
            price = np.maximum(vertex[:, 1], self.floor[contexts])
            worst = _lowest(self._savings(contexts, order, price), self.counts[contexts])
            cut = self._cut(contexts, worst, order)
            # The worst trimming's own cut gives the cost, so a cut that is found twice ends the search.
            upper = cut[:, 3] - cut[:, 0] * order + price * (excess[live] - cut[:, 1])
            done = upper - (vertex[:, 2] + vertex[:, 1] * excess[live]) <= SETTLED * np.maximum(upper, 1e-3)
            orders[live[done]], costs[live[done]] = order[done], upper[done]
            live = live[~done]
            if not len(live):
                break
            self._add(contexts[~done], cut[~done])
        return orders * unit + origin, costs * self.cost_unit[index]

    def _savings(self, contexts: Ints, order: Floats, price: Floats) -> Floats:
        """Each row's priced distance less its loss. The arrays are large, so they are worked on in place."""
        short = self.demand[contexts]
        short -= order[:, None]
        saving = short * self.over[contexts, None]
        short *= -self.under[contexts, None]
        np.minimum(saving, short, out=saving)
        travel = self.distances.take(contexts, axis=0, out=short, mode="clip")
        travel *= price[:, None]
        saving += travel
        return saving

    def _cut(self, contexts: Ints, chosen: Ints, order: Floats) -> Floats:
        """The cut of the trimming that keeps the `chosen` rows, the last of them in part."""
        lines, weights = contexts[:, None], self.weights[contexts, : chosen.shape[1]]
        demand = self.demand[lines, chosen]
        slopes = np.where(order[:, None] > demand, self.over[lines], -self.under[lines]) * weights
        travel = ((self.distances[lines, chosen] * weights).sum(axis=1) - self.least[contexts]).clip(0)
        return np.column_stack(
            [-slopes.sum(axis=1), travel, np.ones(len(order)), -(slopes * demand).sum(axis=1)]
        )

    def _add(self, contexts: Ints, cuts: Floats) -> None:
        if self.used.max() == self.cuts.shape[1]:
            self.cuts = np.concatenate([self.cuts, np.zeros_like(self.cuts)], axis=1)
        self.cuts[contexts, self.used[contexts]] = cuts
        self.used[contexts] += 1


def _pivoted(cuts: Floats, basis: Ints, excess: Floats) -> tuple[Floats, Ints]:
    """Dual simplex steps until each context's vertex meets all of its cuts. Any vertex is a lower bound."""
    vertices = np.empty((len(cuts), 3))
    live = np.arange(len(cuts))
    for step in range(MOST_PIVOTS):
        tight = cuts[live[:, None], basis[live]]
        inverse = np.linalg.inv(tight[:, :, :3])
        vertex = vertices[live] = (inverse @ tight[:, :, 3:])[:, :, 0]
        short = (cuts[live] @ np.column_stack([-vertex, np.ones(len(live))])[:, :, None])[:, :, 0]
        # The basis' own cuts are short only by rounding, and must not hide one that really is.
        np.put_along_axis(short, basis[live], 0.0, axis=1)
        entering = short.argmax(axis=1)
        going = short.max(axis=1) > 1e-14 * (1 + np.abs(vertex[:, 2]))
        rates = (cuts[live, entering, None, :3] @ inverse)[:, 0]
        usable = rates > 1e-11 * np.abs(rates).max(axis=1, keepdims=True)
        going &= usable.any(axis=1)
        if not going.any() or step == MOST_PIVOTS - 1:
            break
        duals = np.maximum(excess[live, None] * inverse[:, 1] + inverse[:, 2], 0.0)
        ratios = np.divide(duals + 1e-18, rates, out=np.full(rates.shape, np.inf), where=usable)
        live = live[going]
        basis[live, ratios.argmin(axis=1)[going]] = entering[going]
    return vertices, basis
