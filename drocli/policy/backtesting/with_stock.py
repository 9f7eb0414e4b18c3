"""A backtest with a lead time: each policy is replayed with its own stock, beside a rule of so much cover."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from drocli import __version__
from drocli.data import Inputs, Series, forecast_features, with_error_tuning
from drocli.errors import InputError
from drocli.forecast import Forecasts, Panel, PathForecaster, forecaster_for, recent_mean, sales_in
from drocli.inventory import (
    Ledger,
    Policy,
    Positions,
    fitted_policy,
    replayed,
    stage,
    stocked_item,
    usual_start,
)
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.parallel import Runner
from drocli.policy.backtesting.schedule import Schedule
from drocli.policy.backtesting.scorecard import block_weights
from drocli.policy.backtesting.with_forecast import first_period
from drocli.results import FORMAT, fields
from drocli.solvers import Items
from drocli.spec import Spec

COVER = "cover"
# Periods of cover to try, as multiples of the lead time plus one.
COVER_FACTORS = np.arange(0.5, 4.01, 0.125)


@dataclass(frozen=True)
class StockScore:
    """Means for one series and period. `saving` is against the rule of cover, which has no certificate."""

    cost: float
    holding_cost: float
    lost_sales: float
    lost_sales_cost: float
    fill_rate: float
    mean_stock: float
    certificate: float | None
    saving: float
    saving_interval: list[float]

    def to_dict(self) -> dict[str, Any]:
        stock = "holding_cost lost_sales lost_sales_cost fill_rate mean_stock"
        return fields(self, f"cost {stock} certificate saving saving_interval")


@dataclass(frozen=True, eq=False)
class StockBacktest:
    """What `backtest` returns for a spec with a lead time. `cover` is the rule's periods of cover."""

    methods: dict[str, StockScore]
    cover: float
    series: int
    test_rows: int
    schedule: dict[str, Any]
    warnings: list[str]
    spec: dict[str, Any] = field(repr=False)
    data_sha256: str
    version: str = __version__

    def to_dict(self) -> dict[str, Any]:
        """The JSON that `drotrimm backtest --format json` prints."""
        return {"format": FORMAT} | fields(
            self, "methods cover series test_rows schedule warnings spec data_sha256 version"
        )


@dataclass(frozen=True, eq=False)
class StockTracks:
    """Arrays have shape (series, orders). `times` are those at which the orders arrive."""

    keys: list[tuple[str, ...]]
    times: AnyArray
    items: Items
    scored: Flags
    sales: Floats
    ledgers: dict[str, Ledger]
    certificates: dict[str, Floats]

    def costs(self, method: str) -> Floats:
        return self.ledgers[method].costs(self.items.over, self.items.under) * self.scored


def replay_stock(
    inputs: Inputs,
    spec: Spec,
    tested: list[Series],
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
    series = np.flatnonzero([each in own for own in [set(tested)] for each in inputs.dataset.series])
    spans = [span for span in schedule.spans(len(panel.seen)) if span[1] + steps <= len(panel.seen)]
    if not spans:
        raise InputError(
            "the test is shorter than the lead time, so no order would arrive.\nUse a larger --test."
        )
    first, end, features = spans[0][1], len(panel.seen), forecast_features(spec, inputs.dataset)
    items, sales = item.take(np.zeros(len(series), dtype=np.intp)), sales_in(panel, series, first, end)
    stages = []
    for _, start, stop in spans:
        cut = int(panel.seen[start])
        paths = PathForecaster(
            forecaster_for(spec, panel, features, range(first_period(panel, cut, schedule), cut)), steps
        )
        policies = {
            name: fitted_policy(paths, each, item.take(np.zeros(len(panel.places), dtype=np.intp)), runner)
            for name, each in specs.items()
        }
        stages += [(paths, policies)] * (stop - start)
    cover, start_stock = _best_cover(stages[0][0], series, items), usual_start(stages[0][0], series, first)
    ledgers, certificates = {}, {}
    for name in specs:
        bounds: list[Floats] = []
        order = _by_policy(
            [(paths, each[name]) for paths, each in stages], series, items, first, bounds, runner
        )
        ledgers[name], certificates[name] = (
            replayed(np.nan_to_num(sales), *start_stock, order),
            np.column_stack(bounds),
        )
        runner.progress("Replaying", 0, 0)
    ledgers[COVER] = replayed(
        np.nan_to_num(sales), *start_stock, _by_cover(panel, series, items, first, np.array(cover))
    )
    sales, times = sales[:, steps - 1 :], panel.axis.times(panel.seen[first + steps - 1 :])
    keys = [inputs.dataset.series[each].key for each in series]
    tracks = StockTracks(
        keys, times, items, ~np.isnan(sales), np.nan_to_num(sales).clip(0), ledgers, certificates
    )
    scores = {name: _score(tracks, name, spec.tune.seed) for name in ledgers}
    sizes = len(series), int(tracks.scored.sum())
    return StockBacktest(
        scores, cover, *sizes, schedule.to_dict(), list(runner.warnings), spec.to_dict(), inputs.table.sha256
    ), tracks


def _by_policy(
    stages: list[tuple[PathForecaster, Policy]],
    series: Ints,
    items: Items,
    first: int,
    bounds: list[Floats],
    runner: Runner,
) -> Callable[[int, Floats, Floats], Floats]:
    """`stages` has the fit for each period. Each order's certificate is added to `bounds`."""
    forecasts: dict[int, Forecasts] = {}
    for paths in dict.fromkeys(paths for paths, _ in stages):
        last = len(paths.forecaster.panel.seen) - paths.steps - first
        own = np.array([period for period, each in enumerate(stages) if each[0] is paths and period <= last])
        found = paths.predict(paths.in_table(np.tile(series, len(own)), (first + own).repeat(len(series))))
        forecasts |= {
            period: found.take(slice(k * len(series), (k + 1) * len(series))) for k, period in enumerate(own)
        }

    def order(period: int, on_hand: Floats, due: Floats) -> Floats:
        # Each period waits for the last, and is too short to be worth starting workers for.
        answers = stages[period][1].orders(Positions(items, on_hand, due, forecasts[period]), Runner(jobs=1))[
            :, 0
        ]
        runner.progress("Replaying", period + 1, len(forecasts))
        bounds.append(answers[:, 1])
        return answers[:, 0]

    return order


def _by_cover(
    panel: Panel, series: Ints, items: Items, first: int, cover: Floats
) -> Callable[[int, Floats, Floats], Floats]:
    """Bring the stock on hand and due up to `cover` periods of the recent mean, as lots allow."""

    def order(period: int, on_hand: Floats, due: Floats) -> Floats:
        wanted = (cover * recent_mean(panel, series, first + period) - on_hand - due.sum(axis=-1)).clip(
            items.low, items.high
        )
        below, above = items.allowed_near(wanted)
        return np.where(wanted - below < above - wanted, below, above)

    return order


def _best_cover(paths: PathForecaster, series: Ints, items: Items) -> float:
    """Chosen on the training rows, so that the rule is as good as its kind can be."""
    chosen, first, end = stage(paths, series)
    panel, series, items = paths.forecaster.panel, series[chosen], items.take(chosen)
    covers, sales = COVER_FACTORS * paths.steps, sales_in(panel, series, first, end)
    on_hand, due = (np.repeat(each[None], len(covers), axis=0) for each in usual_start(paths, series, first))
    ledger = replayed(
        np.nan_to_num(sales), on_hand, due, _by_cover(panel, series, items, first, covers[:, None])
    )
    costs = ledger.costs(items.over, items.under) * ~np.isnan(sales[:, paths.steps - 1 :])
    return float(covers[costs.sum(axis=(1, 2)).argmin()])


def _score(tracks: StockTracks, method: str, seed: int) -> StockScore:
    ledger, scored, items = tracks.ledgers[method], tracks.scored, tracks.items
    if not scored.any():
        raise InputError("no series has a row in the periods tested.\nUse a larger --test.")
    weights = block_weights(scored.shape[1], seed)
    own, rule = (weights @ tracks.costs(each).sum(axis=0) for each in (method, COVER))
    savings = (rule - own) / np.where(rule > 0, rule, np.inf)
    held, lost = (
        (items.over[:, None] * ledger.left)[scored].mean(),
        (items.under[:, None] * ledger.short)[scored].mean(),
    )
    return StockScore(
        cost=float(held + lost),
        holding_cost=float(held),
        lost_sales=float(ledger.short[scored].mean()),
        lost_sales_cost=float(lost),
        fill_rate=float(1 - ledger.short[scored].sum() / max(tracks.sales.sum(), 1e-300)),
        mean_stock=float(ledger.left[scored].mean()),
        certificate=float(tracks.certificates[method][scored].mean())
        if method in tracks.certificates
        else None,
        saving=float(savings[0]),
        saving_interval=np.quantile(savings[1:], [0.05, 0.95]).tolist(),
    )
