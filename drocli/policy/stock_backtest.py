"""A backtest with a lead time: each policy is replayed with its own stock, beside a rule of so much cover."""

from collections.abc import Callable, Sequence

import numpy as np

from drocli.data import Inputs, forecast_features, with_error_tuning
from drocli.errors import InputError
from drocli.forecast import Forecasts, Panel, PathForecaster, forecaster_for, recent_mean, sales_in
from drocli.inventory import Positions, replay_sample, simulate, usual_start
from drocli.model import Floats, Ints
from drocli.parallel import Runner
from drocli.policy.backtest import Schedule
from drocli.policy.scores import COVER, StockBacktest, StockTracks, stock_score
from drocli.policy.stock import StockPolicy, stocked_item
from drocli.solvers import HingeModels
from drocli.spec import Spec

# Periods of cover to try, as multiples of the lead time plus one.
COVER_FACTORS = np.arange(0.5, 4.01, 0.125)


def backtest_stock(
    inputs: Inputs,
    spec: Spec,
    tested: list[int],
    schedule: Schedule,
    asked: Sequence[str] | None,
    runner: Runner,
) -> tuple[StockBacktest, StockTracks]:
    spec, panel, steps = (
        with_error_tuning(spec),
        Panel(inputs.dataset, spec),
        (spec.problem.lead_time or 0) + 1,
    )
    specs = {
        name: spec.changed(method=name) for name in dict.fromkeys(asked or [spec.method]) if name != COVER
    }
    [item, *_] = [stocked_item(each, runner) for each in specs.values() or [spec]]
    series = np.array(tested)
    spans = [
        span
        for span in schedule.spans(len(panel.observed_periods))
        if span[1] + steps <= len(panel.observed_periods)
    ]
    if not spans:
        raise InputError(
            "the test is shorter than the lead time, so no order would arrive.\nUse a larger --test."
        )
    first, end, features = spans[0][1], len(panel.observed_periods), forecast_features(spec, inputs.dataset)
    items, sales = item.take(np.zeros(len(series), dtype=np.intp)), sales_in(panel, series, first, end)
    stages = []
    for _, start, stop in spans:
        cut = int(panel.observed_periods[start])
        paths = PathForecaster(
            forecaster_for(spec, panel, features, range(schedule.first_period(panel, cut), cut)), steps
        )
        policies = {
            name: StockPolicy(each, paths, item.take(np.zeros(len(panel.positions), dtype=np.intp)))
            for name, each in specs.items()
        }
        paths.fit(runner)
        for policy in policies.values():
            policy.fit(None, runner)
        stages += [(paths, policies)] * (stop - start)
    cover, start_stock = _best_cover(stages[0][0], series, items), usual_start(stages[0][0], series, first)
    ledgers, certificates = {}, {}
    for name in specs:
        bounds: list[Floats] = []
        order = _by_policy(
            [(paths, each[name]) for paths, each in stages], series, items, first, bounds, runner
        )
        ledgers[name], certificates[name] = (
            simulate(np.nan_to_num(sales), *start_stock, order),
            np.column_stack(bounds),
        )
        runner.progress("Replaying", 0, 0)
    ledgers[COVER] = simulate(
        np.nan_to_num(sales), *start_stock, _by_cover(panel, series, items, first, np.array(cover))
    )
    sales, times = sales[:, steps - 1 :], panel.calendar.times(panel.observed_periods[first + steps - 1 :])
    keys = [inputs.dataset.series[each].key for each in series]
    tracks = StockTracks(
        keys, times, items, ~np.isnan(sales), np.nan_to_num(sales).clip(0), ledgers, certificates
    )
    scores = {name: stock_score(tracks, name, spec.tune.seed) for name in ledgers}
    sizes = len(series), int(tracks.scored.sum())
    return StockBacktest(
        scores, cover, *sizes, schedule.to_dict(), list(runner.warnings), spec.to_dict(), inputs.table.sha256
    ), tracks


def _by_policy(
    stages: list[tuple[PathForecaster, StockPolicy]],
    series: Ints,
    items: HingeModels,
    first: int,
    bounds: list[Floats],
    runner: Runner,
) -> Callable[[int, Floats, Floats], Floats]:
    """`stages` has the fit for each period. Each order's certificate is added to `bounds`."""
    forecasts: dict[int, Forecasts] = {}
    for paths in dict.fromkeys(paths for paths, _ in stages):
        last = len(paths.forecaster.panel.observed_periods) - paths.steps - first
        own = np.array([period for period, each in enumerate(stages) if each[0] is paths and period <= last])
        found = paths.predict(
            paths.targets_in_table(np.tile(series, len(own)), (first + own).repeat(len(series)))
        )
        forecasts |= {
            period: found.take(slice(k * len(series), (k + 1) * len(series))) for k, period in enumerate(own)
        }

    def order(period: int, on_hand: Floats, due: Floats) -> Floats:
        # Each period waits for the last, and is too short to be worth starting workers for.
        decided = stages[period][1].decide(Positions(items, on_hand, due, forecasts[period]), Runner(jobs=1))
        runner.progress("Replaying", period + 1, len(forecasts))
        bounds.append(decided.certificates)
        return decided.x[:, 0]

    return order


def _by_cover(
    panel: Panel, series: Ints, items: HingeModels, first: int, cover: Floats
) -> Callable[[int, Floats, Floats], Floats]:
    """Bring the stock on hand and due up to `cover` periods of the recent mean, as lots allow."""

    def order(period: int, on_hand: Floats, due: Floats) -> Floats:
        wanted = (cover * recent_mean(panel, series, first + period) - on_hand - due.sum(axis=-1)).clip(
            items.low, items.high
        )
        below, above = items.allowed_near(wanted)
        return np.where(wanted - below < above - wanted, below, above)

    return order


def _best_cover(paths: PathForecaster, series: Ints, items: HingeModels) -> float:
    """Chosen on the training rows, so that the rule is as good as its kind can be."""
    chosen, first, end = replay_sample(paths, series)
    panel, series, items = paths.forecaster.panel, series[chosen], items.take(chosen)
    covers, sales = COVER_FACTORS * paths.steps, sales_in(panel, series, first, end)
    on_hand, due = (np.repeat(each[None], len(covers), axis=0) for each in usual_start(paths, series, first))
    ledger = simulate(
        np.nan_to_num(sales), on_hand, due, _by_cover(panel, series, items, first, covers[:, None])
    )
    costs = ledger.costs(items.over, items.under) * ~np.isnan(sales[:, paths.steps - 1 :])
    return float(covers[costs.sum(axis=(1, 2)).argmin()])
