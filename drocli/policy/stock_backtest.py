"""A backtest with stock: the policy of `plan` and its rivals, each replayed on the same demand and delays."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from drocli import __version__
from drocli.catalogue import DEFAULT_METHOD, METHODS
from drocli.data import Dataset, forecast_features, with_error_tuning
from drocli.errors import DrotrimmError, InputError, shown, suggest
from drocli.forecast import forecaster_for
from drocli.inventory import (
    DemandPaths,
    Positions,
    Replay,
    Rule,
    TextbookRules,
    actual_replay,
    backtest_replay,
    training_span,
    usual_replay,
    window_lengths,
)
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.parallel import Runner
from drocli.policy.schedule import Schedule
from drocli.policy.scores import Replayed, block_weights
from drocli.policy.stock import (
    StockInputs,
    StockPolicy,
    StockQueries,
    check_stock_problem,
    implied_cost_notes,
)
from drocli.results import FORMAT, fields
from drocli.spec import Spec

COVER, SAFETY_STOCK, MIN_MAX, ACTUAL = RIVALS = "cover", "safety-stock", "min-max", "actual"


@dataclass(frozen=True)
class StockScore:
    """Means for one series and period, but for the totals in money. A rival has no certificate.

    Attributes:
        cost: `holding_cost + lost_sales_cost`, plus the cost of the `waste` where goods expire.
        lost_sales: The units not served at once. Where they wait, `lost_sales_cost` counts each period of it.
        saving: Against "cover", with its 90% `saving_interval`.
        saving_over_rival: Against the strongest rival, with its 90% `saving_over_rival_interval`.
        total_cost: The cost of all series and periods tested.
        stock_value: The mean stock of all series together, at cost; None if a cost is unknown.
    """

    cost: float
    holding_cost: float
    lost_sales: float
    lost_sales_cost: float
    fill_rate: float
    mean_stock: float
    certificate: float | None
    saving: float
    saving_interval: list[float]
    waste: float | None
    saving_over_rival: float
    saving_over_rival_interval: list[float]
    total_cost: float
    stock_value: float | None

    def to_dict(self) -> dict[str, Any]:
        names = "cost holding_cost lost_sales lost_sales_cost fill_rate mean_stock certificate saving"
        return fields(
            self,
            f"{names} saving_interval saving_over_rival saving_over_rival_interval total_cost stock_value "
            "waste",
            optional="waste",
        )


@dataclass(frozen=True, eq=False)
class StockBacktest(Replayed):
    """What `backtest` returns where stock carries over.

    Attributes:
        methods: A score for each method, as means for one series and period.
        cover: The periods of recent mean sales that the rule `cover` orders up to.
        rival: The rival that cost least.
        series: The number of series replayed.
        test_rows: The number of periods scored, in all series together.
        schedule: The `test`, `refit` and `window` asked for.
        warnings: What the command would warn of.
        spec: The spec with its defaults filled in.
        data_sha256: The hash of the table.
        version: The release of drotrimm.
        tracks: What `decisions` is made from. Its form may change.

    Example:
        >>> import drocli
        >>> sales = {"week": list(range(1, 41)), "tea": [5] * 40}
        >>> spec = {"problem": {"outcomes": ["tea"], "lead_time": 1}, "data": {"time": "week"}}
        >>> round(drocli.backtest(sales, spec, excess=0).methods["drotrimm"].fill_rate, 3)
        1.0
    """

    methods: dict[str, StockScore]
    cover: float
    series: int
    test_rows: int
    schedule: dict[str, Any]
    warnings: list[str]
    spec: dict[str, Any] = field(repr=False)
    data_sha256: str
    version: str = __version__
    rival: str = COVER

    def to_dict(self) -> dict[str, Any]:
        """The JSON that `drotrimm backtest --format json` prints."""
        return {"format": FORMAT} | fields(
            self, "methods cover rival series test_rows schedule warnings spec data_sha256 version"
        )


@dataclass(eq=False)
class StockTracks:
    """Each method's replay. Arrays have shape (series, steps), and `times` go by step.

    `backorder` is the shortage cost of each of the table's series. `certificates` share each order's bound
    out among the steps of its window. The `fits` serve further replays, and a result does not keep them.
    """

    keys: list[tuple[str, ...]]
    times: AnyArray
    scored: Flags
    backorder: Floats
    replays: dict[str, Replay]
    certificates: dict[str, Floats]
    fits: list["StockFit"]

    def costs(self, method: str) -> Floats:
        return self.replays[method].costs(self.backorder)[0]


@dataclass(eq=False)
class StockFit:
    """What is fitted on the rows before `step`: a policy for each method, and the rivals' rules."""

    given: StockInputs
    step: int
    policies: dict[str, StockPolicy]
    backorder: Floats
    rules: dict[str, Rule]
    cover: float
    # The window and the z of the rule safety-stock.
    safety_stock: tuple[int, Floats]


def backtest_stock(
    given: StockInputs,
    spec: Spec,
    tested: list[int],
    schedule: Schedule,
    asked: Sequence[str] | None,
    runner: Runner,
) -> tuple[StockBacktest, StockTracks]:
    spec, panel, dataset = with_error_tuning(spec), given.panel, given.inputs.dataset
    series = _without_failures(dataset, np.array(tested), given.stock.errors, runner)
    methods = _compared_methods(given, series, spec, asked)
    specs = {name: spec.changed(method=name) for name in methods if name not in RIVALS}
    for each in specs.values():
        check_stock_problem(each, runner)
    steps = len(panel.observed_periods)
    starts = [
        start
        for _, start, _ in schedule.spans(steps)
        if given.supply.promised(series, np.array(start)).min() < steps
    ]
    if not starts:
        raise InputError(
            "the test is shorter than the lead time, so no order would arrive.\nUse a larger --test."
        )
    fits = [_fit(given, spec, specs, series, schedule, start, runner) for start in starts]
    failures = {
        k: error for fit in fits for each in fit.policies.values() for k, error in each.paths.failures.items()
    }
    series = _without_failures(dataset, series, failures, runner)
    world = backtest_replay(panel, given.supply, series, starts[0], given.stock, given.orders)
    if not world.scored.any():
        raise InputError("no series has a row in the periods tested.\nUse a larger --test.")
    replays, certificates = {}, {}
    for name in methods:
        if name in specs:
            replays[name], certificates[name] = _replay_policy(world, fits, name, runner)
        elif name == ACTUAL and given.orders is not None:
            replays[name] = actual_replay(world, given.orders)
        else:
            # Released results compare with one cover, chosen before the test.
            replays[name] = world.run(partial(_by_rule, fits[:1] if name == COVER else fits, name))
    backorder = np.exp(np.log([fit.backorder.clip(1e-300) for fit in fits]).mean(axis=0))
    backorder = np.where(np.isnan(given.stock.terms.backorder), backorder, given.stock.terms.backorder)
    for policy in list(fits[0].policies.values())[:1]:
        for message in implied_cost_notes(
            replace(policy.orderer, backorder=backorder), spec.problem.fill_rate, panel.calendar.noun
        ):
            runner.note(f"{message} All methods are scored at it.")
    keys, times = (
        [dataset.series[each].key for each in series],
        panel.calendar.times(panel.observed_periods[starts[0] :]),
    )
    tracks = StockTracks(keys, times, world.scored, backorder, replays, certificates, fits)
    rival = min((name for name in methods if name in RIVALS), key=lambda name: tracks.costs(name).sum())
    scores = {name: _score(tracks, name, rival, spec.tune.seed) for name in methods}
    sizes = len(series), int(world.scored.sum())
    result = StockBacktest(
        scores,
        fits[0].cover,
        *sizes,
        schedule.to_dict(),
        list(runner.warnings),
        spec.to_dict(),
        given.inputs.table.sha256,
        rival=rival,
    )
    return result, tracks


def _without_failures(
    dataset: Dataset, series: Ints, errors: dict[int, DrotrimmError], runner: Runner
) -> Ints:
    failed = [each for each in series.tolist() if each in errors]
    if len(failed) == len(series):
        raise errors[failed[0]]
    for each in failed[:5]:
        runner.warn(
            f"left out {dataset.describe(dataset.series[each])}: {' '.join(str(errors[each]).splitlines())}"
        )
    if failed[5:]:
        runner.warn(f"left out {len(failed) - 5:,} more series with such faults.")
    return np.setdiff1d(series, failed)


def _compared_methods(given: StockInputs, series: Ints, spec: Spec, asked: Sequence[str] | None) -> list[str]:
    terms = given.stock.terms
    lacks = {}
    if np.isnan(terms.reorder_point + terms.order_up_to)[series].any():
        lacks[MIN_MAX] = (
            "reorder_point and order_up_to for every series.\nGive them as columns of --stock FILE."
        )
    if given.orders is None:
        lacks[ACTUAL] = "the purchase orders that were placed.\nGive them with --orders FILE."
    for name in asked or []:
        if name in lacks:
            raise InputError(f"the method {name} needs {lacks[name]}")
        if name not in RIVALS and name not in METHODS:
            raise InputError(
                f"unknown method {shown(name)}.\n{suggest(name, [DEFAULT_METHOD, 'knn', *RIVALS])}"
            )
    names = [*asked, COVER] if asked else [spec.method, *(name for name in RIVALS if name not in lacks)]
    return sorted(dict.fromkeys(names), key=lambda name: RIVALS.index(name) if name in RIVALS else -1)


def _fit(
    given: StockInputs,
    spec: Spec,
    specs: dict[str, Spec],
    series: Ints,
    schedule: Schedule,
    step: int,
    runner: Runner,
) -> StockFit:
    """Only the deliveries received by `step` show how late suppliers are."""
    panel, record, terms = given.panel, given.record(before=step), given.stock.terms
    end = int(panel.observed_periods[step])
    span = range(schedule.first_period(panel, end), end)
    paths = DemandPaths(
        forecaster_for(spec, panel, forecast_features(spec, panel.dataset), span), given.path_lengths(record)
    )
    # Under a fill rate, even the rivals are scored at the shortage cost that the policy finds.
    specs = specs or ({spec.method: spec} if np.isnan(terms.backorder).any() else {})
    policies = {
        name: StockPolicy(each, paths, record, given.limits, given.stock.carries)
        for name, each in specs.items()
    }
    for policy in policies.values():
        policy.fit(None, runner)
    backorder = next((each.orderer.backorder for each in policies.values()), terms.backorder)
    chosen, first, _ = training_span(paths.forecaster, terms, series, int(paths.lengths.max()))
    training = usual_replay(panel, record.learned, record, chosen, first, step)
    tuning = TextbookRules(panel, record.learned, given.limits if len(chosen) == len(series) else [])
    rules = TextbookRules(panel, record.learned, given.limits)
    factor, cover = tuning.best_cover(training, backorder)
    safety_stock = tuning.best_safety_stock(training, backorder, spec.problem.fill_rate)
    return StockFit(
        given,
        step,
        policies,
        backorder,
        {COVER: rules.cover(factor), SAFETY_STOCK: rules.safety_stock(*safety_stock), MIN_MAX: rules.min_max},
        cover,
        safety_stock,
    )


def latest_fit(fits: list[StockFit], at: Positions) -> StockFit:
    return next(fit for fit in reversed(fits) if fit.step <= at.steps[0])


def _by_rule(fits: list[StockFit], name: str, rows: Ints, at: Positions) -> Floats:
    return latest_fit(fits, at).rules[name](rows, at)


def _replay_policy(world: Replay, fits: list[StockFit], name: str, runner: Runner) -> tuple[Replay, Floats]:
    bounds, ends = np.zeros(world.sales.shape), [*(fit.step for fit in fits[1:]), sys.maxsize]
    forecasts = {
        fit: fit.policies[name].paths.along(world, fit.step, end) for fit, end in zip(fits, ends, strict=True)
    }

    def order(rows: Ints, at: Positions) -> Floats:
        fit, step = latest_fit(fits, at), int(at.steps[0]) - world.first
        # Each step waits for the last, and is too short to be worth starting workers for.
        decided = fit.policies[name].decide(StockQueries(at, forecasts[fit](at)), Runner(jobs=1))
        bounds[rows, step] = decided.certificates / window_lengths(world.supply, at.series, at.steps).clip(1)
        runner.progress("Replaying", step + 1, world.sales.shape[1])
        return decided.x.T

    replay = world.run(order)
    runner.progress("Replaying", 0, 0)
    return replay, np.take_along_axis(bounds, world.answerable.clip(0), axis=1)


def _score(tracks: StockTracks, method: str, rival: str, seed: int) -> StockScore:
    replay, scored = tracks.replays[method], tracks.scored
    terms, tested = replay.supply.terms.take(replay.series), slice(scored.any(axis=0).argmax(), None)
    weights = block_weights(scored[:, tested].shape[1], seed)

    def savings(other: str) -> tuple[float, list[float]]:
        own, theirs = (weights @ tracks.costs(each)[:, tested].sum(axis=0) for each in (method, other))
        shares = (theirs - own) / np.where(theirs > 0, theirs, np.inf)
        return float(shares[0]), np.quantile(shares[1:], [0.05, 0.95]).tolist()

    def mean(values: Floats, price: Floats | None = None) -> float:
        return float((values[0] if price is None else price[:, None] * values[0])[scored].mean())

    stock = (replay.left[0] * scored).sum(axis=1) / scored.sum(axis=1).clip(1)
    return StockScore(
        float(tracks.costs(method)[scored].mean()),
        mean(replay.left, terms.holding),
        mean(replay.short),
        mean(replay.owed, tracks.backorder[replay.series]),
        float(1 - replay.short[0, scored].sum() / max(replay.demand[scored].sum(), 1e-300)),
        mean(replay.left),
        float(tracks.certificates[method][scored].mean()) if method in tracks.certificates else None,
        *savings(COVER),
        mean(replay.waste) if np.isfinite(terms.shelf_life).any() else None,
        *savings(rival),
        float(tracks.costs(method).sum()),
        None if np.isnan(terms.cost).any() else float(stock @ terms.cost),
    )
