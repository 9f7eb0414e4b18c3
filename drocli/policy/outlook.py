"""What lies ahead of an order: the demand, the stock, and what a pack more or less would cost.

An outlook keeps what some rows of a plan were decided from. It works out their `Detail` only when asked.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.inventory import lots_of, needs_on_paths
from drocli.methods import Formulation, Setting, given_budget
from drocli.model import Flags, Floats, Ints, Rows
from drocli.policy.base import Policy, split
from drocli.policy.forecast import (
    ForecastPolicy,
    items_in,
    model_from_spec,
    outcome_scales,
    searchable_item,
    trimming_mass,
)
from drocli.policy.stock import Orderer, OrderProblems, StockQueries
from drocli.solvers import HingeModels, HingeProblems

# A band's lower end, the median, and its upper end.
BAND = (0.05, 0.5, 0.95)
MAX_BINS = 20
ROWS_AT_ONCE = 200


class Option(NamedTuple):
    """An order that could be placed, with its expected cost and its certificate."""

    order: float
    expected_cost: float
    certificate: float


@dataclass(eq=False)
class Detail:
    """One outcome of one row. `periods` are the calendar's, and a band has shape (3, periods), as in BAND.

    `histogram` has the edges and chances of the demand that must be met: with stock, from now until the order
    arrives; or in the period of its arrival, if that is now or there is no stock. `histogram_until` is the
    last period that it counts. `options` are a pack less, the order and a pack more, as far as they are
    allowed. `stock` is that at the end of each period, with the order, and `deliveries` are as promised.
    """

    periods: Ints
    mean: Floats
    band: Floats
    histogram: tuple[Floats, Floats]
    histogram_until: int
    options: list[Option]
    stock: Floats | None = None
    deliveries: Floats | None = None
    arrival: int | None = None


def quantiles(values: Floats, weights: Floats, levels: tuple[float, ...]) -> Floats:
    """Over the paths of `values`, of shape (rows, paths, ...). Returns (levels, rows, ...)."""
    values = np.moveaxis(values, 1, -1)
    order = values.argsort(axis=-1)
    weights = weights.reshape(len(weights), *[1] * (values.ndim - 2), -1)
    reached = np.take_along_axis(np.broadcast_to(weights, values.shape), order, -1).cumsum(axis=-1)
    ranks = np.stack([(reached >= level - 1e-9).argmax(axis=-1) for level in levels], axis=-1)
    return np.moveaxis(np.take_along_axis(values, np.take_along_axis(order, ranks, -1), -1), -1, 0)


def share_served(short: Floats, demand: Floats) -> Floats:
    """The fill rate. Where nothing is asked for, nothing is short."""
    return (1 - short / np.where(demand > 0, demand, np.inf)).clip(0, 1)


class PeriodOutlook:
    """For orders without stock, each of which serves its own period."""

    def __init__(self, policy: Policy[Any], queries: Any, periods: Ints, means: Floats) -> None:
        self.policy, self.queries, self._periods, self._means = policy, queries, periods, means
        self._decides_orders = problem_type_named(policy.spec.problem.type).decides_orders

    def formulate(self, index: int) -> Formulation:
        return self.policy.formulate(self.queries.take(np.array([index])))

    @cached_property
    def _is_one_item(self) -> bool:
        spec = self.policy.spec
        budgets = given_budget(spec) if spec.ambiguity.budget else np.zeros(1)
        return searchable_item(spec, Setting.of(spec), budgets, None) is not None

    def _tables(self, index: Ints) -> Iterator[tuple[Rows, float]]:
        """Each one's rows in the paper's program, and the scale of its first outcome."""
        policy = self.policy
        if not isinstance(policy, ForecastPolicy):
            formulations: Iterator[Formulation] = map(self.formulate, index.tolist())
        elif not self._is_one_item:
            formulations = policy.formulations(self.queries.take(index))
        else:
            targets = self.queries.take(index)
            forecasts = policy.forecaster.predict(targets)
            for row in np.arange(len(index))[:, None]:
                (spec, _), errors = policy.calibration(targets.take(row))
                today, cap = forecasts.take(row), 1 / trimming_mass(Setting.of(spec), errors)
                outcomes, distances = (
                    today.scenarios(errors.scores),
                    errors.distances(today, spec.ambiguity.norm),
                )
                scale = outcome_scales(spec, today.spread).item()
                yield Rows(outcomes[0], distances[0], np.full(len(errors), cap)), scale
            return
        yield from ((each.problem.rows, each.problem.model.transport.scale[0]) for each in formulations)

    def fill_rates(self, index: Ints, orders: Floats) -> Floats:
        """Of all outcomes together. `orders` has a column for each."""
        short, demand = np.zeros((2, len(index)))
        for k, (rows, _) in enumerate(self._tables(index)):
            short[k] = rows.nearest @ (rows.outcomes - orders[k].clip(0)).clip(0).sum(axis=1)
            demand[k] = rows.nearest @ rows.outcomes.clip(0).sum(axis=1)
        return share_served(short, demand)

    def unit_costs(self) -> tuple[Floats, Floats]:
        """Of a unit left over and a unit short. Shape (rows, outcomes)."""
        spec, count = self.policy.spec, len(self._periods)
        if not self._decides_orders:
            return np.zeros(self._means.shape), np.zeros(self._means.shape)
        if self._is_one_item:
            items = items_in(spec, self.queries.changes, count)
            return items.over[:, None], items.under[:, None]
        model = model_from_spec(spec)
        size, outcomes = len(model.decisions.lower), self._means.shape[1]
        over = model.loss.expected(np.eye(outcomes, size), np.zeros((1, outcomes)), np.ones(1))
        under = [
            model.loss.expected(np.zeros((1, size)), each[None], np.ones(1))[0] for each in np.eye(outcomes)
        ]
        return np.tile(over, (count, 1)), np.tile(under, (count, 1))

    def details(self, index: Ints, orders: Floats, excesses: Floats) -> Iterator[list[Detail]]:
        """For each, one for each outcome."""
        for part in split(len(index), ROWS_AT_ONCE):
            tables = list(self._tables(index[part]))
            options = self._options(index[part], tables, orders[part], excesses[part])
            for row, (rows, _), own in zip(index[part].tolist(), tables, options, strict=True):
                period, bands = self._periods[row], quantiles(rows.outcomes[None], rows.nearest[None], BAND)
                yield [
                    Detail(
                        np.array([period]),
                        self._means[row, [k]],
                        bands[:, :, k],
                        _histogram(outcome, rows.nearest),
                        int(period),
                        own,
                    )
                    for k, outcome in enumerate(rows.outcomes.T)
                ]

    def _options(
        self, index: Ints, tables: list[tuple[Rows, float]], orders: Floats, excesses: Floats
    ) -> list[list[Option]]:
        """Only a problem of one item has them."""
        found: list[list[Option]] = [[] for _ in tables]
        if not (self._is_one_item and self._decides_orders):
            return found
        items = items_in(self.policy.spec, self.queries.changes[index], len(index))
        items = replace(items, scale=np.array([scale for _, scale in tables]))
        sizes = np.array([len(rows) for rows, _ in tables]) * ~np.isnan(items.over)
        for size in set(sizes.tolist()) - {0}:
            alike = np.flatnonzero(sizes == size)
            outcomes, distances, masses = (
                np.array(each)
                for each in zip(
                    *((r.outcomes[:, 0], r.distance, 1 / r.cap[0]) for r, _ in (tables[k] for k in alike)),
                    strict=True,
                )
            )
            search = HingeProblems(items.take(alike), outcomes, distances, masses)
            options = _options(search, items.take(alike), orders[alike, 0], excesses[alike])
            for k, own in zip(alike.tolist(), options, strict=True):
                found[k] = own
        return found


@dataclass(eq=False)
class Projection:
    """What the paths show for each row. Steps are the supply's, and amounts are means unless they say so.

    `runs_out` is the step by which demand has more likely than not gone unserved before the next possible
    order arrives, or -1; `owed` are the units that pay a shortage cost until then. `expiring` is the median
    waste of the stock on hand and due. `demand` runs until the order's window ends, and `ample_demand` is the
    upper end of its band. `margin` is from the median to the upper end of the band, in the most variable
    step.
    """

    on_arrival: Floats
    fill_rate: Floats
    short_share: Floats
    runs_out: Ints
    chance_of_running_out: Floats
    owed: Floats
    expiring: Floats
    demand: Floats
    ample_demand: Floats
    margin: Floats


class StockOutlook:
    """For the orders of one period, from stock. `start` and `end` bound each one's window, as promised.

    For a series that may not order then, `next_order` is the first step in which it may.
    """

    def __init__(self, orderer: Orderer, queries: StockQueries, first_step: int) -> None:
        self.orderer, self.queries = orderer, queries
        supply, series = orderer.supply, queries.at.series
        placed = queries.at.steps + orderer.turn
        self.may_order: Flags = supply.may_order(series, placed, first_step)
        on_time = placed + (first_step - placed) % supply.terms.order_every[series]
        self.next_order: Ints = np.where(
            supply.may_order(series, on_time, first_step), on_time, supply.next_order(series, on_time)
        )
        self.start = supply.promised(series, placed)
        self.end = supply.promised(series, supply.next_order(series, placed))

    def formulate(self, index: int) -> Formulation:
        return self.orderer.problems(self.queries.take(np.array([index]))).formulation(self.orderer.spec)

    def _parts(self, index: Ints) -> Iterator[tuple[Ints, OrderProblems, Floats, Ints]]:
        """Positions in `index`, their problems, their paths of demand, and on each path the steps from now
        until the next possible order arrives.
        """
        for part in self.orderer.parts(self.queries.take(index)):
            own = index[part]
            problems, at = self.orderer.problems(self.queries.take(own)), self.queries.at.take(own)
            demand = np.moveaxis(problems.needs.ledger.demand[:, 0], 0, -1)
            arrivals = self.orderer.supply.draw_windows(at.series, self.next_order[own], demand.shape[1])[0]
            yield part, problems, demand, arrivals - at.steps[:, None]

    def project(self, orders: Floats) -> Projection:
        parts = [
            (part, self._project(part, orders[part], problems, demand, wait))
            for part, problems, demand, wait in self._parts(np.arange(len(orders)))
        ]
        order = np.concatenate([part for part, _ in parts]).argsort()
        columns = zip(*(vars(each).values() for _, each in parts), strict=True)
        return Projection(*(np.concatenate(each)[order] for each in columns))

    def _project(
        self, index: Ints, orders: Floats, problems: OrderProblems, demand: Floats, wait: Ints
    ) -> Projection:
        needs, weights, mean = problems.needs, problems.own.nearest, problems.mean
        ledger, at, steps = needs.ledger, self.queries.at.take(index), np.arange(demand.shape[2])
        before = steps[:, None, None] < wait
        short = (ledger.short[:, 0] > 1e-9 * ledger.demand[:, 0]) | (ledger.available[:, 0] < 0)
        chances = (np.logical_or.accumulate(short & before) * weights).sum(axis=2)
        start, end = (
            (each - at.steps[:, None])[:, :, None]
            for each in self.orderer.supply.draw_windows(
                at.series, at.steps + self.orderer.turn, demand.shape[1]
            )
        )
        total = (demand * (steps < end)).sum(axis=2)
        widest = self.queries.today.spread[index, : len(steps)].argmax(axis=1)
        middle, high = quantiles(demand[np.arange(len(index)), :, widest], weights, BAND[1:])
        expires = self.orderer.supply.can_expire[at.series].any()
        return Projection(
            mean(needs.on_arrival[0]),
            share_served(
                mean(needs.unserved(orders[None])[0]),
                mean((demand * ((steps >= start) & (steps < end))).sum(axis=2)),
            ),
            problems.models.over / (problems.models.over + problems.models.under),
            np.where(chances[-1] > 0.5, at.steps + (chances > 0.5).argmax(axis=0), -1),
            chances[-1],
            mean((ledger.owed(problems.terms.waits[:, None])[:, 0] * before).sum(axis=0)),
            quantiles(ledger.waste[:, 0].sum(axis=0), weights, (0.5,))[0] if expires else np.zeros(len(at)),
            mean(total),
            quantiles(total, weights, BAND[2:])[0],
            high - middle,
        )

    def details(self, index: Ints, orders: Floats, excesses: Floats) -> Iterator[list[Detail]]:
        found: dict[int, Detail] = {}
        for part, problems, demand, wait in self._parts(index):
            own = self._details(index[part], orders[part, 0], excesses[part], problems, demand, wait)
            found.update(zip(part.tolist(), own, strict=True))
        return ([found[k]] for k in range(len(index)))

    def _details(
        self,
        index: Ints,
        orders: Floats,
        excesses: Floats,
        problems: OrderProblems,
        demand: Floats,
        wait: Ints,
    ) -> Iterator[Detail]:
        supply, weights, steps = self.orderer.supply, problems.own.nearest, np.arange(demand.shape[2])
        at = self.queries.at.take(index).with_lines(self.start[index, None], orders[:, None], True)
        net = needs_on_paths(supply, at, demand, self.orderer.turn).ledger.net[:, 0]
        bands, stocks = (quantiles(each, weights, BAND) for each in (demand, np.moveaxis(net, 0, -1)))
        until_arrival = (demand * (steps < wait.clip(1)[:, :, None])).sum(axis=2)
        options = _options(problems.own, lots_of(problems.terms), orders, excesses)
        # An overdue delivery is shown as coming now.
        due = np.where(at.is_open, np.maximum(at.due, at.steps[:, None]), at.due) - at.steps[:, None]
        deliveries = (at.quantity[0, :, :, None] * (due[:, :, None] == steps)).sum(axis=1)
        arrivals = supply.promised(at.series, self.next_order[index])
        for k, row in enumerate(index.tolist()):
            # A path may run on for the sake of like series. Beyond the window, later orders are missing.
            shown = slice(max(self.end[row], arrivals[k]) - at.steps[k] or 1)
            yield Detail(
                supply.periods[at.steps[k] + steps[shown]],
                self.queries.today.mean[row, steps[shown]],
                bands[:, k, shown],
                _histogram(until_arrival[k], weights[k]),
                int(supply.periods[max(arrivals[k] - 1, at.steps[k])]),
                options[k] if self.may_order[row] else [],
                stocks[:, k, shown],
                deliveries[k, shown],
                int(supply.periods[arrivals[k]]),
            )


def _options(
    search: HingeProblems, lots: HingeModels, orders: Floats, excesses: Floats
) -> list[list[Option]]:
    """Without a pack, the step is a tenth of the order, or 1 if that is 0."""
    step = np.where(lots.pack > 0, lots.pack, np.where(orders > 0, orders / 10, 1.0))
    tried = np.array([lots.allowed_near(orders - step)[0], orders, lots.allowed_near(orders + step)[1]])
    figures = np.array([(x, search.nominal_cost(x), search.worst_case_cost(x, excesses)) for x in tried])
    is_new = np.array([tried[0] < orders, np.full(len(orders), True), tried[2] > orders])
    kept = is_new & ~np.isnan(figures).any(axis=1)
    return [[Option(*each) for each in figures[kept[:, k], :, k].tolist()] for k in range(len(orders))]


def _histogram(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The bins' edges and chances. The outer bins also take the rarest hundredth. Counts get whole bins."""
    low, high = quantiles(values[None], weights[None], (0.005, 0.995))[:, 0]
    if (values % 1 == 0).all():
        width = np.ceil((high - low + 1) / MAX_BINS)
        edges = low - 0.5 + width * np.arange((high - low) // width + 2)
    else:
        edges = (
            np.linspace(low, high, MAX_BINS + 1)
            if high > low + 1e-9 * abs(low)
            else low + np.array([-0.5, 0.5])
        )
    bins = (edges.searchsorted(values, "right") - 1).clip(0, len(edges) - 2)
    return edges, np.bincount(bins, weights, len(edges) - 1).astype(float)
