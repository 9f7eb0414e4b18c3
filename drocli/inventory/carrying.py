"""How much more than one period's holding a unit left over costs, found by replaying the recent past.

The order of one period is a newsvendor's. But what it leaves may stay for weeks, most of all for an item
that sells unsteadily. So orders are chosen as if holding cost `1 + flat + unsteady * spread / mean` times as
much, and the replay picks the two surcharges.
"""

from dataclasses import astuple, dataclass

import numpy as np

from drocli.forecast import Forecasts, Panel, PastErrors, PathForecaster, recent_mean, sales_in
from drocli.inventory.simulation import Ledger, needs, simulate
from drocli.model import Flags, Floats, Ints
from drocli.solvers import HingeModels

SURCHARGES = (0.25, 0.5, 0.75, 1.0, 1.6, 2.5, 4.0)
# A candidate that costs this share more than the best has 1/e of its weight.
NEARLY_AS_GOOD = 0.015
LARGE_SERIES = 0.8
MAX_SERIES = 600
MAX_CELLS = 16_000
MAX_PERIODS = 400
POOL_ROWS, NEAREST_PATHS = 400, 120


@dataclass(frozen=True)
class Carrying:
    flat: float = 0.0
    unsteady: float = 0.0

    def factor(self, today: Forecasts) -> Floats:
        return 1 + self.flat + self.unsteady * np.exp(-today.steadiness).clip(max=4.0)


CANDIDATES = [Carrying(), *map(Carrying, SURCHARGES), *(Carrying(unsteady=each) for each in SURCHARGES)]


@dataclass(eq=False)
class Positions:
    """Where each of some series stands when an order is due: its costs, its stock and its forecasts."""

    items: HingeModels
    on_hand: Floats
    due: Floats
    today: Forecasts

    def __len__(self) -> int:
        return len(self.on_hand)

    def take(self, index: Ints | slice) -> "Positions":
        return Positions(self.items.take(index), self.on_hand[index], self.due[index], self.today.take(index))


@dataclass(eq=False)
class PolicySimulation:
    """The best replay's `positions` in time order, each with its `series` and the `need` that came true.

    `earlier` are the errors that its orders rested on: those from before it, where there are enough.
    """

    carrying: Carrying
    earlier: PastErrors
    positions: Positions
    series: Ints
    need: Floats


def replay_sample(paths: PathForecaster, series: Ints) -> tuple[Ints, int, int]:
    """Which of these series to replay, and the first and the end among the table's own periods."""
    panel, span = paths.forecaster.panel, paths.forecaster.span
    first, end = panel.observed_periods.searchsorted([span.start, span.stop]).tolist()
    ranks = np.unique(np.linspace(0, len(series) - 1, MAX_SERIES).round().astype(np.intp))
    chosen = np.sort(recent_mean(panel, series, end).argsort(kind="stable")[ranks])
    length = min((end - first) // 2, MAX_PERIODS, max(MAX_CELLS // len(chosen), 6 * paths.steps))
    return chosen, max(first + 1, end - max(length, paths.steps)), end


def usual_start(paths: PathForecaster, series: Ints, first: int) -> tuple[Floats, Floats]:
    """A replay starts with a period's mean sales on hand, and as much due in each period of lead time."""
    mean = recent_mean(paths.forecaster.panel, series, first)
    mean = (
        mean.round()
        if (paths.forecaster.panel.outcomes[paths.forecaster.is_training] % 1 == 0).all()
        else mean
    )
    return mean, mean[:, None] * (np.arange(paths.steps) < paths.steps - 1)


def simulate_policy(paths: PathForecaster, errors: PastErrors, items: HingeModels) -> PolicySimulation:
    panel = paths.forecaster.panel
    series, first, end = replay_sample(paths, np.arange(len(panel.positions)))
    items, earlier = items.take(series), errors
    if errors.forecasts.has_quantiles:
        # Only the validated periods have forecasts that never saw them.
        first = max(
            first, min(int(panel.observed_periods.searchsorted(errors.periods.min())), end - paths.steps)
        )
    elif (
        len(before := np.flatnonzero(errors.periods < panel.observed_periods[first])) >= len(errors) // 10 + 3
    ):
        earlier = errors.take(before)
    starts, count, pool = np.arange(first, end - paths.steps + 1), len(series), earlier.thinned(POOL_ROWS)
    forecasts = paths.predict(paths.targets_in_table(np.tile(series, len(starts)), starts.repeat(count)))

    def order(period: int, on_hand: Floats, due: Floats) -> Floats:
        return _plain_orders(
            pool, items, forecasts.take(slice(period * count, (period + 1) * count)), on_hand, due
        )

    sales = _with_hidden_demand(sales_in(panel, series, first, end), panel, series, starts, pool, forecasts)
    on_hand, due = (
        np.repeat(each[None], len(CANDIDATES), axis=0) for each in usual_start(paths, series, first)
    )
    ledger = simulate(np.nan_to_num(sales), on_hand, due, order)
    scored = ~np.isnan(sales[:, paths.steps - 1 :]) & forecasts.spread.any(axis=1).reshape(-1, count).T
    costs = ledger.costs(items.over, items.under) * scored
    carrying, best = _best_carrying(costs)
    return PolicySimulation(carrying, earlier, *_positions(ledger, best, scored, series, items, forecasts))


def _with_hidden_demand(
    sales: Floats, panel: Panel, series: Ints, starts: Ints, pool: PastErrors, forecasts: Forecasts
) -> Floats:
    """A sold-out period gets the mean scenario beyond its sales. Its sales would favour small orders."""
    places = panel.positions[series[:, None], panel.observed_periods[starts]]
    rows, periods = np.nonzero(panel.sold_out[places] & (sales[:, : len(starts)] > 0))
    own = forecasts.take(periods * len(series) + rows).columns(slice(1))
    scenarios, sold = own.scenarios(pool.scores[:, :1])[:, :, 0], sales[rows, periods, None]
    beyond = scenarios >= sold
    sales[rows, periods] += ((scenarios - sold) * beyond).sum(axis=1) / beyond.sum(axis=1).clip(1)
    return sales


def _plain_orders(
    pool: PastErrors, items: HingeModels, today: Forecasts, on_hand: Floats, due: Floats
) -> Floats:
    """Shape (candidates, series): the best order on the nearest paths, with no budget."""
    count = min(NEAREST_PATHS, len(pool))
    nearest = np.argpartition(pool.distances(today, 1.0), count - 1, axis=1)[:, :count]
    need = np.sort(needs(on_hand, due, today.scenarios(pool.scores[nearest])), axis=2)
    over = items.over * np.array([each.factor(today) for each in CANDIDATES])
    ranks = np.ceil(items.under / (items.under + over) * count - 1e-9).astype(np.intp).clip(1) - 1
    quantiles = np.take_along_axis(need, ranks[:, :, None], axis=2)[:, :, 0]
    below, above = items.allowed_near(quantiles.clip(items.low, items.high))
    if np.array_equal(below, above):
        return below
    gaps = (each[:, :, None] - need for each in (below, above))
    costs = [np.maximum(over[:, :, None] * gap, -items.under[:, None] * gap).sum(axis=2) for gap in gaps]
    return np.where(costs[0] <= costs[1], below, above)


def _best_carrying(costs: Floats) -> tuple[Carrying, int]:
    """The surcharges, and the cheapest candidate. `costs` has a ledger's shape.

    The cost is flat near its least, where chance picks the best candidate, so those near it are averaged.
    That is shrunk towards no surcharge, by how clear its gain is. Without a threshold, chance matters little.
    """
    sizes = costs.mean(axis=0).sum(axis=1)
    if not (sizes > 0).any():
        return Carrying(), 0
    # A series counts by its cost, but a bulk item for no more than the table's other large ones.
    largest = np.quantile(sizes[sizes > 0], LARGE_SERIES, method="lower")
    costs = costs * (largest / sizes.clip(largest))[:, None]
    totals = costs.sum(axis=(1, 2))
    weights = np.exp((totals.min() - totals) / (NEARLY_AS_GOOD * max(totals.min(), 1e-9 * totals.max())))
    blocks = np.array_split(
        costs[0] - np.average(costs, 0, weights), max(1, min(8, costs.shape[2] // 8)), axis=1
    )
    gains = np.concatenate([each.sum(axis=1) for each in blocks])
    signal = max(gains.sum(), 0.0) ** 2 * (len(gains) > 1)
    shrinkage = signal / max(signal + gains.var() * len(gains), 1e-300)
    averaged = np.average([astuple(each) for each in CANDIDATES], axis=0, weights=weights)
    return Carrying(*(shrinkage * averaged).tolist()), int(totals.argmin())


def _positions(
    ledger: Ledger, best: int, scored: Flags, chosen: Ints, items: HingeModels, forecasts: Forecasts
) -> tuple[Positions, Ints, Floats]:
    periods, series = np.nonzero(scored.T)
    cells = best, series, periods
    today = forecasts.take(periods * len(scored) + series)
    need = ledger.orders[cells] - ledger.left[cells] + ledger.short[cells]
    return (
        Positions(items.take(series), ledger.on_hand[cells], ledger.due[cells], today),
        chosen[series],
        need,
    )
