"""The costs that choose an order, found by replaying the training rows with several candidates side by side.

Under a fill rate, that is the shortage cost at which the replay reaches it. Otherwise it is a surcharge on
holding: an order is priced by one window, but what it leaves may stay for weeks, most of all for an item that
sells unsteadily.
"""

from dataclasses import astuple, dataclass

import numpy as np

from drocli.forecast import Forecasts, PastErrors, recent_mean
from drocli.inventory.paths import DemandPaths, by_length
from drocli.inventory.positions import training_span, usual_replay
from drocli.inventory.shared_limits import SharedLimit, in_proportion, limits_for, lots_of
from drocli.inventory.simulation import Needs, Positions, Replay, needs_on_paths, window_lengths
from drocli.inventory.supply import DeliveryRecord, Supply
from drocli.inventory.terms import Terms
from drocli.model import Flags, Floats, Ints
from drocli.parallel import Runner
from drocli.spec import ProblemSpec

SURCHARGES = (0.25, 0.5, 0.75, 1.0, 1.6, 2.5, 4.0)
# A candidate that costs this share more than the best has 1/e of its weight.
NEARLY_AS_GOOD = 0.015
LARGE_SERIES = 0.8
# The best of many candidates gains a standard error or two by chance, so only a gain of this many counts in
# full. A threshold would let one more series tip the choice.
CLEAR_GAIN = 3.0
# A replay with few stockouts shows what less stock saves, and hardly what it risks.
ENOUGH_STOCKOUTS = 30
# About the best surcharge for known Poisson demand, at lead times of 1 to 4 and cost ratios of 9 and 39.
SURCHARGE_AN_ORDER = 0.22
# The range of shortage costs that a fill rate may imply, as multiples of the holding cost.
COST_RATIOS, FILL_RATE_CANDIDATES = (0.3, 3000.0), 9
# A high fill rate is decided in the tail, and so needs more paths.
POOL_ROWS, NEAREST_PATHS, NEAREST_PATHS_FOR_FILL_RATE = 400, 120, 280


@dataclass(frozen=True)
class Surcharge:
    """Orders are chosen as if a unit left over cost `1 + flat + unsteady * spread / mean` times as much."""

    flat: float = 0.0
    unsteady: float = 0.0

    def factor(self, today: Forecasts) -> Floats:
        return 1 + self.flat + self.unsteady * np.exp(-today.steadiness).clip(max=4.0)


CANDIDATES = [Surcharge(), *map(Surcharge, SURCHARGES), *(Surcharge(unsteady=each) for each in SURCHARGES)]


@dataclass(eq=False)
class Calibration:
    """`backorder` has every series' shortage cost, as given or as its fill rate implies.

    The rest serves to tune the budget: the `replay`, each replayed series' `candidate` nearest to the choice,
    the `errors` that the replay rested on, and the `spread` of the demand behind each of its orders.
    """

    surcharge: Surcharge
    backorder: Floats
    replay: Replay
    candidate: Ints
    errors: dict[int, PastErrors]
    spread: Floats


def calibrate(
    paths: DemandPaths,
    supply: Supply,
    record: DeliveryRecord,
    problem: ProblemSpec,
    limits: list[SharedLimit],
    runner: Runner,
) -> Calibration:
    """The problem's fill rate holds for the series that have neither a shortage cost nor one of their own."""
    terms, panel, length = supply.terms, paths.forecaster.panel, int(paths.lengths.max())
    series, first, end = training_span(paths.forecaster, terms, np.flatnonzero(paths.lengths), length)
    first, errors = _out_of_sample(paths, first, end)
    pools = {steps: each.thinned(POOL_ROWS) for steps, each in errors.items()}
    replay = usual_replay(panel, supply, record, series, first, end)
    replay = replay.with_sales(_with_hidden_demand(replay, paths, pools[min(pools)]))
    priced = ~np.isnan(terms.backorder)
    count = len(CANDIDATES) if priced.any() else FILL_RATE_CANDIDATES
    ratios, unit = np.geomspace(*COST_RATIOS, count), _shortage_unit(paths, pools, supply, end)
    backorders = np.where(priced, terms.backorder, ratios[:, None] * unit)
    forecasts = paths.along(replay, first, end)
    minimums = [each for each in limits if each.at_least and len(series) == len(terms)]
    spread, expected = np.zeros(replay.sales.shape), np.zeros((count, len(series)))

    def order(rows: Ints, at: Positions) -> Floats:
        today = forecasts(at)
        orders, unserved = orders_by_costs(paths, pools, supply, at, today, backorders, CANDIDATES[:count])
        spread[rows, at.steps[0] - first] = demand_spread(supply, at, today)
        expected[:, rows] += unserved
        runner.progress("Replaying", int(at.steps[0]) - first + 1, end - first)
        return in_proportion(orders, terms.take(at.series), limits_for(minimums, at.series), today.mean[:, 0])

    replay = replay.run(order, count)
    runner.progress("Replaying", 0, 0)
    selling = np.take_along_axis(spread > 0, replay.answerable.clip(0), axis=1) & replay.is_warm
    costs = (replay.costs(np.nan_to_num(terms.backorder)) * selling)[
        :, priced[series], replay.promised.min() - first :
    ]
    stockouts = int(((replay.short[0] > 0) & replay.scored)[priced[series]].sum())
    prior = 0.0 if problem.service_level else _lost_sales_surcharge(supply, series[priced[series]], end)
    surcharge, best = _best_surcharge(costs, stockouts, prior)
    logs = reach_fill_rates(replay, np.log(ratios), problem.fill_rate, expected, runner)
    backorder = np.where(priced, terms.backorder, np.exp(logs) * unit)
    candidate = np.where(priced[series], best, np.abs(np.log(ratios)[:, None] - logs[series]).argmin(axis=0))
    return Calibration(surcharge, backorder, replay, candidate, errors, spread)


def orders_by_costs(
    paths: DemandPaths,
    pools: dict[int, PastErrors],
    supply: Supply,
    at: Positions,
    today: Forecasts,
    backorders: Floats,
    surcharges: list[Surcharge],
) -> tuple[Floats, Floats]:
    """Each candidate's orders of least mean cost, with no budget; and the units that they may leave unserved.

    `backorders` has a row for each candidate, with a cost for each series of the table. `pools` are a few
    past errors of each length. A series with a fill rate takes no surcharge.
    """
    priced, lengths = ~np.isnan(supply.terms.backorder), paths.lengths[at.series]
    orders, unserved = np.zeros((2, len(backorders), len(at)))
    nearest = NEAREST_PATHS if priced.all() else NEAREST_PATHS_FOR_FILL_RATE
    for part in by_length(lengths, len(backorders) * nearest):
        own, steps = at.take(part), int(lengths[part[0]])
        ahead = today.take(part).columns(slice(steps))
        factors = np.where(priced[own.series], [each.factor(ahead) for each in surcharges], 1.0)
        found = needs_on_paths(supply, own, _nearest_paths(pools[steps], ahead, nearest))
        orders[:, part] = _best_on_average(
            found, supply.terms.take(own.series), factors, backorders[:, own.series]
        )
        if not priced.all():
            unserved[:, part] = found.unserved(orders[:, part]).mean(axis=2)
    return orders, unserved


def demand_spread(supply: Supply, at: Positions, today: Forecasts, turn: int = 0) -> Floats:
    """Of the demand until an order's window ends. The steps' errors add up as variances do."""
    end = supply.promised(at.series, supply.next_order(at.series, at.steps + turn)) - at.steps
    return np.linalg.norm(today.spread * (np.arange(today.spread.shape[1]) < end[:, None]), axis=1)


def reach_fill_rates(
    replay: Replay, grid: Floats, fill_rate: float | None, expected: Floats | None, runner: Runner
) -> Floats:
    """For each series of the table, the value of the rising `grid` of candidates that reaches its fill rate.

    A few stockouts are mostly chance. Where the `expected` shortages are known, they stand in, scaled by how
    they came true as far as the replay's stockouts show it.
    """
    terms, found = replay.supply.terms, np.full(len(replay.supply.terms), grid[len(grid) // 2])
    scored = replay.scored & replay.is_warm
    short, demand = (replay.short * scored).sum(axis=2), (replay.demand * scored).sum(axis=1)
    stockouts = (np.diff((replay.short > 0) * scored * 1, axis=2, prepend=0) > 0).sum(axis=2)

    def unserved(rows: Flags, units: Floats | float) -> Floats:
        """Shape (candidates, rows): the shortages as shares of `units`."""
        if expected is None:
            return short[:, rows] / units
        realised, predicted, count = (
            short[:, rows] / units,
            expected[:, rows] / units,
            stockouts[:, rows].sum(axis=1),
        )
        ratio = (realised.sum(axis=1) + 1e-4) / (predicted.sum(axis=1) + 1e-4)
        return predicted * (1 + (ratio - 1) * count / (count + ENOUGH_STOCKOUTS))[:, None]

    pooled, targets = np.isnan(terms.backorder) & np.isnan(terms.fill_rate), terms.fill_rate[replay.series]
    own, rows, missed = ~np.isnan(targets) & (demand > 0), pooled[replay.series], False
    curves = list(zip(replay.series[own], unserved(own, demand[own]).T, targets[own], strict=True))
    if demand[rows].any():
        curves.append((pooled, unserved(rows, demand[rows].sum()).sum(axis=1), fill_rate))
    for series, shares, target in curves:
        logs = -np.log(np.minimum.accumulate(shares) + 1e-4) + 1e-9 * np.arange(len(grid))
        found[series] = np.interp(-np.log(1 - target + 1e-4), logs, grid)
        missed |= shares.min() > 1 - target
    if missed:
        runner.warn(
            "a fill rate was out of reach in the replay of the recent past, even with the largest safety "
            "stock tried, which is used. Lower it, or loosen max and the shelf life."
        )
    return found


def _shortage_unit(paths: DemandPaths, pools: dict[int, PastErrors], supply: Supply, end: int) -> Floats:
    """The holding that one unit short is weighed against, for a step or for good.

    Series that share a fill rate pay alike for a unit that is not served at once. Where it waits for several
    steps, each step's cost is its share of that.
    """
    terms, series = supply.terms, np.arange(len(supply.terms))
    steps = window_lengths(supply, series, np.full(len(series), end)).clip(1)
    unit = (terms.holding * np.where(terms.waits, 1, steps) + terms.waste / terms.shelf_life).clip(1e-12)
    if len(
        pooled := np.flatnonzero(np.isnan(terms.backorder) & np.isnan(terms.fill_rate) & (paths.lengths > 0))
    ):
        waits, sales = (
            _mean_waits(paths, pools, supply, pooled, end),
            recent_mean(paths.forecaster.panel, pooled, end),
        )
        unit[pooled] = np.exp(np.average(np.log(unit[pooled] * waits), weights=sales + 1e-9)) / waits
    return unit


def _mean_waits(
    paths: DemandPaths, pools: dict[int, PastErrors], supply: Supply, series: Ints, end: int
) -> Floats:
    """The steps that a unit short would wait, by Little's law: the backlog over the units that join it."""
    waits, lengths = np.ones(len(series)), paths.lengths[series] * supply.terms.waits[series]
    for part in by_length(lengths, POOL_ROWS):
        if steps := int(lengths[part[0]]):
            at = Positions.holding(series[part], end, np.zeros(len(part)))
            today = paths.in_table(at.series, at.steps)
            found = needs_on_paths(supply, at, _nearest_paths(pools[steps], today, POOL_ROWS))
            one = np.ones(len(part))
            orders = found.losses(one, 9 * one, 0 * one).minimizer_of_mean()
            backlog = found.losses(0 * one, one, 0 * one).at(orders).mean(axis=1)
            waits[part] = (backlog + 1e-9) / (found.unserved(orders[None])[0].mean(axis=1) + 1e-9)
    return waits.clip(1, paths.lengths[series])


def _out_of_sample(paths: DemandPaths, first: int, end: int) -> tuple[int, dict[int, PastErrors]]:
    """The replay's first step and its errors, such that no order rests on the demand that it is to meet."""
    observed, errors = paths.forecaster.panel.observed_periods, dict(paths.errors)
    if next(iter(errors.values())).forecasts.has_quantiles:
        # Only the validated periods have forecasts that never saw them.
        validated = min(int(observed.searchsorted(each.periods.min())) for each in errors.values())
        return max(first, min(validated, end - max(errors))), errors
    for steps, each in errors.items():
        if len(before := np.flatnonzero(each.periods < observed[first])) >= len(each) // 10 + 3:
            errors[steps] = each.take(before)
    return first, errors


def _with_hidden_demand(replay: Replay, paths: DemandPaths, pool: PastErrors) -> Floats:
    """A sold-out step gets the mean scenario beyond its sales. Its sales would favour small orders."""
    panel, sales, one_step = paths.forecaster.panel, replay.sales.copy(), paths.of_length(1)
    steps = replay.first + np.arange(sales.shape[1])
    sold_out = panel.sold_out[panel.positions[replay.series[:, None], panel.observed_periods[steps]]]
    rows, columns = np.nonzero(sold_out & (sales > 0) & (replay.promised <= steps[-1]))
    if len(rows):
        forecasts = one_step.predict(one_step.targets_in_table(replay.series[rows], steps[columns]))
        scenarios, sold = forecasts.scenarios(pool.scores[:, :1])[:, :, 0], sales[rows, columns, None]
        beyond = scenarios >= sold
        sales[rows, columns] += ((scenarios - sold) * beyond).sum(axis=1) / beyond.sum(axis=1).clip(1)
    return sales


def _nearest_paths(pool: PastErrors, today: Forecasts, count: int) -> Floats:
    count = min(count, len(pool))
    return today.scenarios(
        pool.scores[np.argpartition(pool.distances(today, 1.0), count - 1, axis=1)[:, :count]]
    )


def _best_on_average(found: Needs, terms: Terms, factors: Floats, backorder: Floats) -> Floats:
    """Shape (candidates, series): the allowed order of least mean cost on the paths, with no budget."""
    losses, lots = found.losses(terms.holding * factors, backorder, terms.waste * factors), lots_of(terms)
    below, above = lots.allowed_near(
        losses.minimizer_of_mean().reshape(factors.shape).clip(lots.low, lots.high)
    )
    if np.array_equal(below, above):
        return below
    costs = [losses.at(each.ravel()).sum(axis=1).reshape(factors.shape) for each in (below, above)]
    return np.where(costs[0] <= costs[1], below, above)


def _lost_sales_surcharge(supply: Supply, series: Ints, step: int) -> float:
    """With lost sales, one window's best order is too large, by more for each order still on its way."""
    terms, steps = supply.terms.take(series), np.full(len(series), step)
    on_order = (supply.promised(series, steps) - step) / window_lengths(supply, series, steps).clip(1)
    surcharges = SURCHARGE_AN_ORDER * on_order.clip(max=5) * (~terms.waits & np.isinf(terms.shelf_life))
    return float(surcharges.mean()) if len(series) else 0.0


def _best_surcharge(costs: Floats, stockouts: int, prior: float) -> tuple[Surcharge, int]:
    """The surcharges, and the cheapest candidate. `costs` has shape (candidates, series, steps).

    The cost is flat near its least, where chance picks the best candidate, so those near it are averaged.
    That is shrunk by the t statistic of its gain, and gives way to the flat `prior` if the gain is unclear.
    """
    sizes = costs.mean(axis=0).sum(axis=1)
    if not (sizes > 0).any():
        return Surcharge(), 0
    # A series counts by its cost, but a bulk item for no more than the table's other large ones.
    largest = np.quantile(sizes[sizes > 0], LARGE_SERIES, method="lower")
    costs = costs * (largest / sizes.clip(largest))[:, None]
    totals = costs.sum(axis=(1, 2))
    weights = np.exp((totals.min() - totals) / (NEARLY_AS_GOOD * max(totals.min(), 1e-9 * totals.max())))
    best = np.average(costs, 0, weights)
    at_prior = np.abs(np.array([0.0, *SURCHARGES]) - prior).argmin()
    t, t_over_prior = _t_statistic(costs[0] - best), _t_statistic(costs[at_prior] - best)
    evidence = min(1.0, max(t, t_over_prior) / CLEAR_GAIN) * min(1.0, stockouts / ENOUGH_STOCKOUTS)
    averaged = np.average([astuple(each) for each in CANDIDATES], axis=0, weights=weights)
    flat, unsteady = (evidence * t**2 / (t**2 + 1) * averaged).tolist()
    return Surcharge(flat + float(1 - evidence) * prior, unsteady), int(totals.argmin())


def _t_statistic(gains: Floats) -> float:
    """Of a total gain, or 0 for a loss. Steps run in spells, so each series counts in a few blocks."""
    blocks = np.array_split(gains, max(1, min(8, gains.shape[1] // 8)), axis=1)
    sums = np.concatenate([each.sum(axis=1) for each in blocks])
    return (
        float(np.clip(sums.sum() / np.sqrt(sums.var() * len(sums) + 1e-100), 0, 1e6))
        if len(sums) > 1
        else 0.0
    )
