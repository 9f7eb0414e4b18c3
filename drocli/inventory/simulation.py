"""The one simulator of stock, and its two uses: paths of future demand, and a replay of the past.

In each step deliveries arrive, the oldest units sell, the rest of the demand waits or is lost, and units
expire. An array of stock has a first axis for candidates, so that several policies run side by side.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from drocli.inventory.supply import LATER_ORDERS, Supply
from drocli.model import Flags, Floats, Ints
from drocli.solvers import HingeSums


@dataclass(eq=False)
class Ledger:
    """The stock `available` in each step once its deliveries are in, and the `net` stock at its end.

    Both are negative where customers wait. Time is the first axis.
    """

    demand: Floats
    available: Floats
    net: Floats

    @property
    def left(self) -> Floats:
        return self.net.clip(0)

    @property
    def short(self) -> Floats:
        """The demand that was not served at once."""
        return (self.demand - self.available.clip(0)).clip(0)

    @property
    def waste(self) -> Floats:
        return (self.available - self.demand).clip(0) - self.left

    def owed(self, waits: Flags) -> Floats:
        """The units that pay the shortage cost in each step: those still waiting, or those just lost."""
        return np.where(waits, (-self.net).clip(0), self.short)


class Deliveries:
    """The units that arrive in each step, and those whose shelf life ends with it, sold or not.

    Arrays have shape (steps, candidates, series, paths). Steps count from each series' own start.
    """

    def __init__(self, supply: Supply, at: "Positions", steps: int, paths: int) -> None:
        self._supply, self._at = supply, at
        shape = steps + 1, *at.on_hand.shape, paths
        self.arriving = np.zeros(shape)
        self.expiring = np.zeros(shape) if supply.can_expire[at.series].any() else None
        self.unexpired = np.zeros(shape[1:]) + np.where(supply.can_expire[at.series], 0.0, np.inf)[:, None]

    def add(self, rows: Ints, arrivals: Ints, quantity: Floats) -> None:
        """One delivery for each of these series: `arrivals` is (rows, paths), `quantity` (candidates, rows).

        One that came before the start is on hand already, and only its expiry is noted.
        """
        now, beyond = self._at.steps[rows, None], len(self.arriving) - 1
        cells, amounts = (rows[:, None], np.arange(arrivals.shape[1])), quantity.T[:, None]
        step = np.where(arrivals < now, beyond, np.minimum(arrivals - now, beyond))
        np.moveaxis(self.arriving, 1, -1)[(step, *cells)] += amounts
        if self.expiring is not None:
            expiry = self._supply.expiry(self._at.series[rows, None], arrivals) - now
            np.moveaxis(self.expiring, 1, -1)[
                (np.where(expiry < 0, beyond, np.minimum(expiry, beyond)), *cells)
            ] += amounts
            self.unexpired[:, rows] += quantity[:, :, None] * ((arrivals < now) & (expiry >= 0))


def simulate(
    on_hand: Floats,
    deliveries: Deliveries,
    demand: Floats,
    waits: Flags,
    order: Callable[[int, Floats], None] | None = None,
) -> Ledger:
    """`on_hand` has shape (candidates, series), and `demand` (steps, series, paths).

    `order(step, on_hand)` may add to the deliveries. Since the oldest units sell first, the stock that is
    left can only be the units that have not expired, so ages need no tracking.
    """
    shape = len(demand), *on_hand.shape, demand.shape[2]
    ledger = Ledger(demand.clip(0)[:, None], np.empty(shape), np.empty(shape))
    stock, unexpired = np.minimum(on_hand[:, :, None], deliveries.unexpired), deliveries.unexpired
    floor = np.where(waits, -np.inf, 0.0)[:, None]
    for step in range(len(demand)):
        if order:
            order(step, stock[:, :, 0])
        np.add(stock, deliveries.arriving[step], out=ledger.available[step])
        stock = np.maximum(ledger.available[step] - ledger.demand[step], floor, out=ledger.net[step])
        if deliveries.expiring is not None:
            unexpired = unexpired + deliveries.arriving[step] - deliveries.expiring[step]
            np.minimum(stock, unexpired.clip(0), out=stock)
    return ledger


@dataclass(eq=False)
class Positions:
    """Where some series stand at the start of their `steps`.

    `on_hand` has shape (candidates, series), and `quantity` a last axis for lines. A line is a delivery that
    `is_open` and `due` in some step, or one that arrived then and has not expired.
    """

    series: Ints
    steps: Ints
    on_hand: Floats
    due: Ints
    quantity: Floats
    is_open: Flags

    def __len__(self) -> int:
        return len(self.series)

    def take(self, index: Ints) -> "Positions":
        lines = self.due[index], self.quantity[:, index], self.is_open[index]
        return Positions(self.series[index], self.steps[index], self.on_hand[:, index], *lines)

    def with_lines(self, due: Ints, quantity: Floats, is_open: Flags | bool) -> "Positions":
        """`quantity` has the shape of `due`, and is the same for all candidates."""
        every = np.broadcast_to(quantity, (len(self.on_hand), *due.shape))
        return replace(
            self,
            due=np.hstack([self.due, due]),
            quantity=np.concatenate([self.quantity, every], axis=2),
            is_open=np.hstack([self.is_open, np.broadcast_to(is_open, due.shape)]),
        )

    @staticmethod
    def holding(series: Ints, step: int, on_hand: Floats) -> "Positions":
        """With nothing due."""
        due = np.zeros((len(series), 0), np.intp)
        return Positions(
            series, np.full(len(series), step), on_hand[None], due, np.zeros((1, *due.shape)), due > 0
        )

    @property
    def inventory_position(self) -> Floats:
        """The stock on hand and on order, less what is owed."""
        return self.on_hand + (self.quantity * ((self.due >= self.steps[:, None]) | self.is_open)).sum(axis=2)


@dataclass(eq=False)
class Needs:
    """What each path still needs beyond the stock, and so what an order of q costs on it.

    An order answers for its window: from its arrival until a later order's. A need n is the demand that has
    reached the order's units by some step of the window, less any older stock that is left. The cost is a sum
    of hinges: holding on (q - n)+ and, where demand waits, shortage on (n - q)+ for each step; a lost sale's
    cost at the last step; and waste at the last step of the shelf life.

    `values` has shape (candidates, series, paths, hinges). `held`, `owed` and `wasted` weigh each hinge's
    three costs. `old_stock` and `out_of_reach` are the units held and owed whatever q is.
    """

    values: Floats
    held: Floats
    owed: Floats
    wasted: Floats
    old_stock: Floats
    out_of_reach: Floats
    # The most that each hinge can count as unserved: a step's own demand, where customers wait.
    demand: Floats
    # The stock when the order arrives, without it, and every step's stock likewise.
    on_arrival: Floats
    ledger: Ledger

    def losses(self, holding: Floats, backorder: Floats, waste: Floats) -> HingeSums:
        """The costs have a value for each series, or one for each candidate and series."""
        h, b, w = (each[..., None, None] for each in (holding, backorder, waste))
        constant = h[..., 0] * self.old_stock + b[..., 0] * self.out_of_reach
        over, under = (
            np.broadcast_to(each, self.values.shape)
            for each in (h * self.held + w * self.wasted, b * self.owed)
        )
        return HingeSums(
            *(each.reshape(-1, *each.shape[2:]) for each in (self.values, over, under, constant))
        )

    def unserved(self, orders: Floats) -> Floats:
        """The window's demand that is not served at once. Shape (candidates, series, paths)."""
        return (self.owed * (self.values - orders[:, :, None, None]).clip(0, self.demand)).sum(axis=3)


def needs_on_paths(supply: Supply, at: Positions, demand: Floats, turn: int = 0) -> Needs:
    """For an order `turn` steps after the count. `demand` has shape (series, paths, steps)."""
    paths, placed = demand.shape[1], at.steps + turn
    start, end = supply.draw_windows(at.series, placed, paths)
    drawn = supply.draw_arrivals(
        at.series, at.due, np.broadcast_to(at.steps[:, None], at.due.shape), paths, LATER_ORDERS + 1
    )
    arrivals = np.where(at.is_open[:, None], drawn, at.due[:, None])
    return needs(supply, at, demand, arrivals, start, end, window_lengths(supply, at.series, placed))


def window_lengths(supply: Supply, series: Ints, steps: Ints) -> Ints:
    """The steps that an order answers for, if all deliveries come as promised."""
    return supply.promised(series, supply.next_order(series, steps)) - supply.promised(series, steps)


def needs(
    supply: Supply, at: Positions, demand: Floats, arrivals: Ints, start: Ints, end: Ints, hinges: Ints | int
) -> Needs:
    """`arrivals` are those of the lines, and `start` and `end` bound the window, all by series and path.

    A window of more steps than its series' `hinges`, as late deliveries make, is summed by the midpoint rule.
    """
    steps, every = demand.shape[2], np.arange(len(at))
    deliveries = Deliveries(supply, at, steps, arrivals.shape[1])
    for line in range(arrivals.shape[2]):
        deliveries.add(every, arrivals[:, :, line], at.quantity[:, :, line])
    waits, expires = supply.terms.waits[at.series], supply.can_expire[at.series][:, None, None]
    ledger = simulate(at.on_hand, deliveries, np.moveaxis(demand, 2, 0), waits)
    now, waiting = at.steps[:, None], waits[:, None, None]
    expiry = (supply.expiry(at.series[:, None], start) - now)[:, :, None]
    start, end = ((each - now).clip(max=steps)[:, :, None] for each in (start, end))

    def at_steps(values: Floats, index: Ints) -> Floats:
        return np.moveaxis(
            values[index.clip(0, steps - 1), :, every[:, None, None], np.arange(demand.shape[1])[:, None]],
            3,
            0,
        )

    lost = None if waits.all() else ledger.short.cumsum(axis=0)

    def unmet(index: Ints) -> Floats:
        """The demand that finds no stock from the order's arrival up to these steps."""
        backlog = (-at_steps(ledger.net, index)).clip(0)
        if lost is None:
            return backlog
        return np.where(waiting, backlog, at_steps(lost, index) - at_steps(lost, start - 1) * (start > 0))

    length = (end - start).clip(0)
    counts = np.maximum(hinges, 1).reshape(-1, 1, 1)
    stride = np.maximum(length / counts, 1.0)
    offsets = ((np.arange(counts.max()) + 0.5) * stride).astype(np.intp)
    index, weights = start + offsets, stride * (offsets < length)
    old, reached = at_steps(ledger.net, index).clip(0), unmet(np.minimum(index, expiry))
    in_hinge = (reached == 0) & (index < expiry)
    parts: list[tuple[Any, ...]] = [
        (
            reached - old * in_hinge,
            weights * (index < expiry),
            weights * waiting,
            0.0,
            np.where(waiting, at_steps(ledger.demand, index), np.inf),
        )
    ]
    old_stock = (weights * old * ~in_hinge).sum(axis=3)
    out_of_reach = np.zeros(old_stock.shape)
    if (length == 1).all() and not expires.any():
        # One step's holding and shortage share a hinge, which makes it the plain newsvendor.
        parts = [(parts[0][0], weights, weights, 0.0, parts[0][4])]
    elif lost is not None:
        parts.append((unmet(np.minimum(end - 1, expiry)), 0.0, (length > 0) & ~waiting, 0.0, np.inf))
    if expires.any():
        parts.append((unmet(expiry), 0.0, 0.0, expires & (expiry < steps), 0.0))
        waited = (weights * (unmet(index) - reached).clip(0)).sum(axis=3, keepdims=True)
        out_of_reach = np.where(
            waiting, waited, (unmet(end - 1) - unmet(np.minimum(end - 1, expiry))) * (length > 0)
        )[..., 0]
    values, held, owed, wasted, most = (
        np.concatenate(
            [np.broadcast_to(part[k], part[0].shape[first:]) for part in parts], axis=-1, dtype=float
        )
        for k, first in enumerate((0, 1, 1, 1, 0))
    )
    return Needs(
        values,
        held,
        owed,
        wasted,
        old_stock,
        out_of_reach,
        most,
        at_steps(ledger.available, start)[..., 0],
        ledger,
    )


class Replay:
    """A policy's orders on past demand, with its own stock carried from step to step.

    `sales` and `delays` have shape (series, steps): the demand, NaN in a gap, and how late an order of that
    step would have come. `arrivals` are those of the lines of `start`. Results have shape (candidates,
    series, steps).
    """

    arrived: Floats
    left: Floats
    short: Floats
    owed: Floats
    waste: Floats
    _quantity: Floats
    _on_hand: Floats

    def __init__(self, supply: Supply, start: Positions, arrivals: Ints, sales: Floats, delays: Ints) -> None:
        self.supply, self.series, self.first = supply, start.series, int(start.steps[0])
        self.sales, self.start, self.start_arrivals = sales, start, arrivals
        series, steps = self.series[:, None], self.first + np.arange(sales.shape[1])
        self.promised = supply.promised(series, steps)
        # An order that could not arrive in time would only be paid for.
        self.may_order = supply.may_order(series, steps, self.first) & (self.promised <= steps[-1])
        self._due = np.hstack([start.due, self.promised])
        self._arrivals = np.hstack([arrivals, np.maximum(self.promised + delays, steps)])
        self._is_order = np.hstack([start.is_open, np.ones(sales.shape, dtype=bool)])
        self._last_use = np.where(
            supply.can_expire[series], supply.expiry(series, self._arrivals), self._arrivals
        )
        # The order that answers for each step, if all come as promised; -1 before the first arrives.
        self.answerable = np.full(sales.shape, -1)
        rows, placed = np.nonzero(self.may_order)
        np.maximum.at(self.answerable, (rows, self.promised[rows, placed] - self.first), placed)
        self.answerable = np.maximum.accumulate(self.answerable, axis=1)
        self.scored = (self.answerable >= 0) & ~np.isnan(sales)

    def with_sales(self, sales: Floats) -> "Replay":
        other = copy.copy(self)
        other.sales = sales
        return other

    @property
    def demand(self) -> Floats:
        return np.nan_to_num(self.sales).clip(0)

    def run(self, order: Callable[[Ints, Positions], Floats] | None, candidates: int = 1) -> "Replay":
        """`order(rows, positions)` is asked in each step for the series that may order. Returns a copy."""
        run, start, every = copy.copy(self), self.start, np.arange(len(self.series))
        start = replace(
            start, on_hand=start.on_hand.repeat(candidates, 0), quantity=start.quantity.repeat(candidates, 0)
        )
        lines, steps = start.due.shape[1], self.sales.shape[1]
        run._quantity = np.concatenate([start.quantity, np.zeros((candidates, *self.sales.shape))], axis=2)
        run._on_hand = np.zeros((candidates, *self.sales.shape))
        deliveries = Deliveries(self.supply, start, steps, 1)
        for line in range(lines):
            deliveries.add(every, self._arrivals[:, line, None], start.quantity[:, :, line])

        def place(step: int, on_hand: Floats) -> None:
            run._on_hand[:, :, step] = on_hand
            if order and len(rows := np.flatnonzero(self.may_order[:, step])):
                orders = order(rows, run.positions(rows, np.full(len(rows), step))[0])
                run._quantity[:, rows, lines + step] = orders
                deliveries.add(rows, self._arrivals[rows, lines + step, None], orders)

        waits = self.supply.terms.waits[self.series]
        ledger = simulate(start.on_hand, deliveries, self.demand.T[:, :, None], waits, place)
        arrays = (
            deliveries.arriving[:-1],
            ledger.left,
            ledger.short,
            ledger.owed(waits[:, None]),
            ledger.waste,
        )
        run.arrived, run.left, run.short, run.owed, run.waste = (
            np.moveaxis(each[..., 0], 0, -1) for each in arrays
        )
        return run

    def costs(self, backorder: Floats) -> Floats:
        """Of each scored step. `backorder` has a value for each series of the table."""
        terms = self.supply.terms
        holding, shortage, waste = (
            each[self.series, None] for each in (terms.holding, backorder, terms.waste)
        )
        return (holding * self.left + shortage * self.owed + waste * self.waste) * self.scored

    def positions(self, rows: Ints, steps: Ints, candidate: Ints | None = None) -> tuple[Positions, Ints]:
        """As they were known at these steps, and when their lines really arrived. `candidate` picks one a
        row.
        """
        now, count = (self.first + steps)[:, None], self.start.due.shape[1] + steps.max()
        was_placed = np.arange(count) < self.start.due.shape[1] + steps[:, None]
        in_use = (
            was_placed
            & (self._last_use[rows, :count] >= now)
            & (self._quantity[:, rows, :count] > 0).any(axis=0)
        )
        lines = np.argsort(~in_use, axis=1, kind="stable")[:, : in_use.sum(axis=1).max()]
        cells = rows[:, None], lines
        quantity, on_hand = (
            self._quantity[(slice(None), *cells)] * np.take_along_axis(in_use, lines, 1),
            self._on_hand[:, rows, steps],
        )
        if candidate is not None:
            quantity, on_hand = (each[candidate, np.arange(len(rows))][None] for each in (quantity, on_hand))
        arrivals = self._arrivals[cells]
        is_open = self._is_order[cells] & (arrivals >= now)
        due = np.where(is_open, self._due[cells], arrivals)
        return Positions(self.series[rows], now[:, 0], on_hand, due, quantity, is_open), arrivals

    @cached_property
    def windows(self) -> tuple[Ints, Ints]:
        """When an order of each step really arrives, and when the first later order does."""
        own = self._arrivals[:, self.start.due.shape[1] :]
        series, steps = self.series[:, None], self.first + np.arange(own.shape[1])
        later = np.where(self.may_order, own, np.iinfo(np.intp).max)[:, :0:-1]
        later = np.pad(
            np.minimum.accumulate(later, axis=1)[:, ::-1],
            ((0, 0), (0, 1)),
            constant_values=np.iinfo(np.intp).max,
        )
        promised = self.supply.promised(series, self.supply.next_order(series, steps))
        return own, np.where(later == np.iinfo(np.intp).max, promised, later)

    @property
    def is_warm(self) -> Flags:
        """The steps from the first order's real arrival on. Before it, no policy has any safety stock."""
        arrival = np.take_along_axis(self.windows[0], self.may_order.argmax(axis=1)[:, None], axis=1)
        return self.first + np.arange(self.sales.shape[1]) >= arrival

    @property
    def is_settled(self) -> Flags:
        """The orders whose whole cost came to light before the replay ended."""
        (start, end), series = self.windows, self.series[:, None]
        expired = (self.supply.expiry(series, start) + 1) * self.supply.can_expire[series]
        return self.may_order & (np.maximum(end, expired) <= self.first + self.sales.shape[1])

    def realised_needs(self, rows: Ints, steps: Ints, candidate: Ints, length: int) -> Needs:
        """The needs of these orders on the one path that came true, up to `length` steps long."""
        at, arrivals = self.positions(rows, steps, candidate)
        start, end = (each[rows, steps, None] for each in self.windows)
        demand = np.pad(self.demand, ((0, 0), (0, length)))[rows[:, None], steps[:, None] + np.arange(length)]
        return needs(
            self.supply, at, demand[:, None], arrivals[:, None], start, end, int((end - start).max())
        )
