"""A backtest row by row, in one form with or without stock, and the further replays that its report shows."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.forecast import Forecasts, Panel, recent_mean
from drocli.inventory import (
    POOL_ROWS,
    Positions,
    Replay,
    Rule,
    TextbookRules,
    in_proportion,
    limits_for,
    orders_by_costs,
)
from drocli.model import AnyArray, Floats, GeneralLoss, Ints
from drocli.parallel import Runner
from drocli.policy.scores import Track
from drocli.policy.stock_backtest import COVER, SAFETY_STOCK, StockFit, StockTracks, latest_fit
from drocli.policy.wealth import can_compound
from drocli.results import Item

# What the curves vary: the shortage cost and the orders by a factor, and the safety factor z by a shift.
SHORTAGE_FACTORS = 2.0 ** np.array([-4, -2, -1, 0, 1, 2, 4])
ORDER_FACTORS = np.array([0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.4])
Z_SHIFTS = np.array([-1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0])


@dataclass(eq=False)
class Realised:
    """One method's results, with an entry for each row. Orders have units `short` and `left`."""

    cost: Floats
    certificate: Floats | None = None
    short: Floats | None = None
    left: Floats | None = None
    # A portfolio's, after trading costs, if they can be compounded.
    returns: Floats | None = None


@dataclass(eq=False)
class TradeOff:
    """A method's fill rate and mean stock at each value of one `setting`."""

    method: str
    setting: str
    values: Floats
    fill_rates: Floats
    stocks: Floats


@dataclass(eq=False)
class ForecastRecord:
    """An entry for each forecast. `recent_mean` is what the textbook rules expected instead."""

    series: Ints
    steps: Ints
    actual: Floats
    forecast: Floats
    recent_mean: Floats | None = None


@dataclass(eq=False)
class Review:
    """A row is one series in one step. `series` index `keys` and `descriptions`, and `steps` index `times`.

    Rows that one decision answers for share a number in `decisions`. The first of `methods` is under review.
    `unit_costs` has a value for each series, if all are known. `noun` is what a step is called.
    """

    keys: list[tuple[str, ...]]
    descriptions: list[str]
    times: AnyArray
    noun: str
    series: Ints
    steps: Ints
    decisions: Ints
    methods: dict[str, Realised]
    demand: Floats | None = None
    unit_costs: Floats | None = None
    forecasts: ForecastRecord | None = None
    trade_offs: list[TradeOff] = field(default_factory=list)

    def fill_rate(self, short: Floats) -> Floats:
        """Along the last axis, which has the rows."""
        assert self.demand is not None
        return 1 - short.sum(axis=-1) / max(self.demand.sum(), 1e-300)

    def stock(self, left: Floats) -> Floats:
        """The sum of the series' mean stocks, at cost if that is known, and else in units."""
        prices = np.ones(len(self.keys)) if self.unit_costs is None else self.unit_costs
        return left @ (prices[self.series] / np.bincount(self.series)[self.series])

    def add_trade_off(self, method: str, setting: str, values: Floats, short: Floats, left: Floats) -> None:
        self.trade_offs.append(TradeOff(method, setting, values, self.fill_rate(short), self.stock(left)))


def review(tracks: list[Track] | StockTracks, spec: dict[str, Any], runner: Runner) -> Review:
    return _with_stock(tracks, runner) if isinstance(tracks, StockTracks) else _without_stock(tracks, spec)


def _without_stock(tracks: list[Track], spec: dict[str, Any]) -> Review:
    kind = problem_type_named(spec["problem"]["type"])
    by_method = {
        name: [t for t in tracks if t.method == name] for name in dict.fromkeys(t.method for t in tracks)
    }
    name = spec["method"] if spec["method"] in by_method else tracks[0].method
    own = by_method[name]
    times, steps = np.unique(np.concatenate([each.times for each in own]), return_inverse=True)
    series = np.arange(len(own)).repeat([len(each.test) for each in own])
    outcomes = np.concatenate([each.test.outcomes for each in own])
    demand = outcomes.clip(0)

    def orders_of(method: str) -> Floats:
        return np.concatenate([each.x[:, : outcomes.shape[1]] for each in by_method[method]])

    def short_and_left(orders: Floats) -> tuple[Floats, Floats]:
        return (demand - orders).clip(0).sum(axis=-1), (orders - demand).clip(0).sum(axis=-1)

    def realised(method: str) -> Realised:
        parts = [(_risk_shares(each), each.certificates) for each in by_method[method]]
        found = Realised(*map(np.concatenate, zip(*parts, strict=True)))
        if kind.decides_orders:
            found.short, found.left = short_and_left(orders_of(method))
        if kind.decides_weights and can_compound(outcomes):
            found.returns = np.concatenate([each.returns - each.trading_costs for each in by_method[method]])
        return found

    found = Review(
        [each.test.key for each in own],
        [""] * len(own),
        times,
        "row" if own[0].test.times is None else "period",
        series,
        steps,
        np.arange(len(series)),
        {method: realised(method) for method in dict.fromkeys([name, *by_method])},
    )
    if kind.decides_orders:
        found.demand, scaled = demand.sum(axis=1), ORDER_FACTORS[:, None, None] * orders_of(name)
        found.add_trade_off(name, "orders", ORDER_FACTORS, *short_and_left(scaled))
    if forecasts := [each.forecasts for each in own if each.forecasts is not None]:
        rows = np.arange(len(series)).repeat(outcomes.shape[1])
        found.forecasts = ForecastRecord(
            series[rows], steps[rows], outcomes.ravel(), np.vstack(forecasts).ravel()
        )
    return found


def _risk_shares(track: Track) -> Floats:
    """Costs whose mean is the track's score. A CVaR is `VaR + mean((cost - VaR)+) / tail`."""
    costs, loss = track.costs, track.model.loss
    if loss.risk or not isinstance(loss, GeneralLoss):
        return costs
    risk = loss.objective.risk
    shares = risk.mean * costs
    for weight, tail in zip(risk.weights, risk.tails, strict=True):
        threshold = np.quantile(costs, 1 - tail, method="inverted_cdf")
        shares = shares + weight * (threshold + (costs - threshold).clip(0) / tail)
    return shares


def _with_stock(tracks: StockTracks, runner: Runner) -> Review:
    scored, fits, given = tracks.scored, tracks.fits, tracks.fits[0].given
    name, world = next(iter(tracks.replays)), tracks.replays[COVER]
    series, steps = np.nonzero(scored)
    costs, first = given.stock.terms.cost[world.series], steps.min()
    labels = [{name: texts[k] for name, texts in given.stock.labels.items()} for k in world.series]
    found = Review(
        tracks.keys,
        [Item(each, "", None, None).description for each in labels],
        tracks.times[first:],
        given.panel.calendar.noun,
        series,
        steps - first,
        np.unique(series * scored.shape[1] + world.answerable[scored], return_inverse=True)[1],
        {
            method: Realised(
                tracks.costs(method)[scored],
                tracks.certificates[method][scored] if method in tracks.certificates else None,
                replay.short[0, scored],
                replay.left[0, scored],
            )
            for method, replay in tracks.replays.items()
        },
        world.demand[scored],
        None if np.isnan(costs).any() else costs,
    )

    def replay_side_by_side(method: str, setting: str, values: Floats, rules: dict[StockFit, Rule]) -> None:
        def order(rows: Ints, at: Positions) -> Floats:
            runner.progress("Tracing the curve", int(at.steps[0]) - world.first + 1, scored.shape[1])
            return rules[latest_fit(fits, at)](rows, at)

        replay = world.run(order, len(values))
        runner.progress("Tracing the curve", 0, 0)
        found.add_trade_off(method, setting, values, replay.short[:, scored], replay.left[:, scored])

    if name in tracks.certificates:
        log = _ForecastLog(world, given.panel)
        ends = [*(fit.step for fit in fits[1:]), sys.maxsize]
        rules = {
            fit: _at_shortage_costs(
                fit, name, partial(log.note, fit.policies[name].paths.along(world, fit.step, end))
            )
            for fit, end in zip(fits, ends, strict=True)
        }
        replay_side_by_side(name, "shortage cost", SHORTAGE_FACTORS, rules)
        found.forecasts = log.record(first)
    if SAFETY_STOCK in tracks.replays:
        replay_side_by_side(
            SAFETY_STOCK, "safety factor", Z_SHIFTS, {fit: _at_safety_factors(fit) for fit in fits}
        )
    return found


def _at_shortage_costs(fit: StockFit, method: str, forecasts: Callable[[Positions], Forecasts]) -> Rule:
    policy, count = fit.policies[method], len(SHORTAGE_FACTORS)
    orderer, pools = policy.orderer, {k: each.thinned(POOL_ROWS) for k, each in policy.paths.errors.items()}
    supply, backorders = orderer.supply, SHORTAGE_FACTORS[:, None] * orderer.backorder

    def order(_: Ints, at: Positions) -> Floats:
        today, limits = forecasts(at), limits_for(orderer.limits, at.series)
        orders, _unserved = orders_by_costs(
            policy.paths, pools, supply, at, today, backorders, [orderer.surcharge] * count
        )
        return in_proportion(orders, supply.terms.take(at.series), limits, today.mean[:, 0])

    return order


def _at_safety_factors(fit: StockFit) -> Rule:
    given, (window, z) = fit.given, fit.safety_stock
    rules = TextbookRules(given.panel, given.record(before=fit.step).learned, given.limits)
    return rules.safety_stock(window, z + Z_SHIFTS[:, None])


class _ForecastLog:
    """Notes what each order expected to sell from its own step until the next order's promised arrival."""

    def __init__(self, world: Replay, panel: Panel) -> None:
        self._world, self._panel, self._entries = world, panel, list[tuple[AnyArray, ...]]()

    def note(self, forecasts: Callable[[Positions], Forecasts], at: Positions) -> Forecasts:
        """Returns the forecasts. Steps in a gap, or past the table's end, count on neither side."""
        world, supply, today, now = self._world, self._world.supply, forecasts(at), int(at.steps[0])
        rows, step = world.series.searchsorted(at.series), now - world.first
        sales = world.sales[rows, step : step + today.mean.shape[1]]
        end = supply.promised(at.series, supply.next_order(at.series, at.steps)) - now
        counts = (np.arange(sales.shape[1]) < end[:, None]) & ~np.isnan(sales)
        totals = (
            np.where(counts, sales.clip(0), 0.0).sum(axis=1),
            (today.mean[:, : sales.shape[1]] * counts).sum(axis=1),
            recent_mean(self._panel, at.series, now) * counts.sum(axis=1),
        )
        self._entries.append(
            tuple(each[counts.any(axis=1)] for each in (rows, at.steps - world.first, *totals))
        )
        return today

    def record(self, first: int) -> ForecastRecord:
        """Orders from before the `first` step scored count as that step's."""
        rows, steps, *totals = map(np.concatenate, zip(*self._entries, strict=True))
        return ForecastRecord(rows, (steps - first).clip(0), *totals)
