"""`backtest`: fit each method's policy on earlier rows, decide the later ones, and score the decisions."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from drocli.catalogue import BASELINE, method_named, problem_type_named
from drocli.data import (
    WITH_STOCK,
    Dataset,
    Inputs,
    Request,
    changes_in,
    forecast_features,
    numbered_columns,
    parameter_columns,
    prepare_inputs,
    read,
    require_values,
    shuffled,
    with_error_tuning,
)
from drocli.errors import InputError, UnmetLimitError
from drocli.forecast import Panel, forecaster_for
from drocli.learning import RECENT_ROWS, TrainingSet, Volatility, ignores_volatility
from drocli.methods import Decided
from drocli.model import Floats, Ints, Model
from drocli.parallel import Runner
from drocli.policy.base import Policy, read_side_table, refuse_two_standard_inputs, series_asked, split
from drocli.policy.forecast import ForecastPolicy, model_from_spec
from drocli.policy.rows import RowQueries, RowsPolicy
from drocli.policy.schedule import Schedule
from drocli.policy.scores import BacktestResult, Track, scorecard
from drocli.policy.stock import StockInputs, check_stock_problem
from drocli.policy.stock_backtest import StockBacktest, StockTracks, backtest_stock
from drocli.policy.wealth import can_compound, drifted
from drocli.problems import loss_by_row
from drocli.solvers import padded
from drocli.spec import ProblemSpec, Spec
from drocli.tables import Table

FEATURE_BASELINES, FORECAST_BASELINES = ("knn", "forest"), ("knn",)
# Without a forecast, one policy holds this many training windows, so that workers can share them out.
WINDOWS_AT_ONCE = 64
# Series whose tests start later than a forecaster's last period share it, unless a forecaster of their own
# would have this many times its rows.
WORTH_A_FIT = 1.25
# Among many checks of volatility, up to this share may find it far off by chance.
FAR_SHARE = 0.05


def backtest(
    data: Any,
    request: Request,
    schedule: Schedule,
    methods: Sequence[str] | None,
    runner: Runner,
    stock: Any = None,
    orders: Any = None,
) -> tuple[BacktestResult, list[Track]] | tuple[StockBacktest, StockTracks]:
    refuse_two_standard_inputs(data, stock, orders)
    has_stock = request.spec.problem.carries_stock or stock is not None or orders is not None
    inputs, spec = _backtest_inputs(read(data, request.spec, runner), request, has_stock, runner)
    tested = _tested_series(inputs, schedule, runner)
    _check_parameters(inputs, tested, schedule, runner)
    if schedule.rebalance:
        _require_drift(inputs.dataset, spec, tested)
    if has_stock:
        if spec.parameters:
            raise InputError(WITH_STOCK)
        check_stock_problem(with_error_tuning(spec), runner)
        tables = [read_side_table(each, spec, runner) for each in (stock, orders)]
        given = StockInputs.read(inputs, Panel(inputs.dataset, spec), tables[0], tables[1], 0, runner)
        result, replays = backtest_stock(given, spec, tested, schedule, methods, runner)
        return replace(result, tracks=replace(replays, fits=[])), replays
    tracks = walk_forward(inputs.dataset, spec, tested, schedule, _compared_methods(spec, methods), runner)
    return replace(scorecard(inputs, spec, tracks, schedule.to_dict(), runner), tracks=tracks), tracks


@dataclass(eq=False)
class _Fold:
    """A policy for any method's spec, and its test queries. `rows` index the rows of all series, joined."""

    policy: Callable[[Spec], Policy[Any]]
    queries: Any
    rows: Ints


def walk_forward(
    dataset: Dataset, spec: Spec, tested: list[int], schedule: Schedule, methods: list[str], runner: Runner
) -> list[Track]:
    """Each method's decisions for the test rows of each of the `tested` series."""
    forecasting = [name for name in methods if method_named(name).uses_forecast(spec)]
    if forecasting and _trades(spec.problem):
        raise InputError(
            "a backtest cannot carry trades from day to day under a forecast.\n"
            "Set forecast: none, or remove trading_cost and max_turnover."
        )
    runs = {name: _Run(dataset, spec.changed(method=name), schedule) for name in methods}
    for folds, names in (
        (_row_folds, [name for name in methods if name not in forecasting]),
        (_forecast_folds, forecasting),
    ):
        for fold in folds(dataset, spec, tested, schedule) if names else ():
            for name in names:
                runs[name].decide(fold, runner)
        for name in names:
            runs[name].warn_if_unreliable(runner)
    if spec.method in runs:
        runs[spec.method].suggest_volatility(runner)
    return [runs[name].track(series) for series in tested for name in methods]


def _first_rows(dataset: Dataset) -> Ints:
    """Where each series starts among the rows of all series, joined; then their number."""
    return np.cumsum([0, *map(len, dataset.series)])


def _row_folds(dataset: Dataset, spec: Spec, tested: list[int], schedule: Schedule) -> Iterator[_Fold]:
    """To the policy, each training window is a series of its own."""
    firsts = _first_rows(dataset)
    spans = [(k, *span) for k in tested for span in schedule.spans(len(dataset.series[k]))]
    for part in split(len(spans), WINDOWS_AT_ONCE):
        own = [spans[each] for each in part]
        train = [dataset.series[k].take(slice(first, start)) for k, first, start, _ in own]
        test = [dataset.series[k].take(slice(start, end)) for k, _, start, end in own]
        windows = np.arange(len(own)).repeat([len(each) for each in test])
        queries = RowQueries.at(
            windows, np.vstack([each.points for each in test]), dataset.features, changes_in(test)
        )
        if spec.forecast == "volatility":
            # Like a derived feature, the volatility moves on with every row, while the fit's rows stay.
            queries.volatility = np.vstack(
                [
                    Volatility(dataset.series[k].take(slice(first, end))).before[start - first : -1]
                    for k, first, start, end in own
                ]
            )
        yield _Fold(
            partial(RowsPolicy, features=dataset.features, series=train, in_time_order=True),
            queries,
            np.concatenate([firsts[k] + np.arange(start, end) for k, _, start, end in own]),
        )


def _forecast_folds(dataset: Dataset, spec: Spec, tested: list[int], schedule: Schedule) -> Iterator[_Fold]:
    """The same test rows, each decided by a forecaster of all series that ends before its date."""
    panel, rounds = Panel(dataset, spec), defaultdict(list)
    for k in tested:
        for number, (_, start, end) in enumerate(schedule.spans(len(dataset.series[k]))):
            rounds[number].append(panel.first_rows[k] + np.arange(start, end))
    rows_before, by_end = np.append(0, np.bincount(panel.periods).cumsum()), defaultdict(list)
    for tests in rounds.values():
        end = -1
        for rows in sorted(tests, key=lambda rows: panel.periods[rows[0]]):
            start = int(panel.periods[rows[0]])
            if end < 0 or rows_before[start] > WORTH_A_FIT * rows_before[end]:
                end = start
            by_end[end].append(rows)
    for end, tests in by_end.items():
        span, rows = range(schedule.first_period(panel, end), end), np.hstack(tests)
        forecaster = forecaster_for(spec, panel, forecast_features(spec, dataset), span)
        yield _Fold(partial(ForecastPolicy, forecaster=forecaster), panel.targets_for_rows(rows), rows)


class _Run:
    """One method's decisions, gathered fold by fold."""

    def __init__(self, dataset: Dataset, spec: Spec, schedule: Schedule) -> None:
        self._dataset, self._spec, self._firsts = dataset, spec, _first_rows(dataset)
        self._schedule = schedule
        self._table_rows = np.concatenate([each.rows for each in dataset.series])
        self._decided: Decided | None = None
        self._unreliable: list[bool] = []
        self._far_volatility: list[bool] = []

    def decide(self, fold: _Fold, runner: Runner) -> None:
        if self._schedule.rebalance:
            trading = np.flatnonzero(self._rows_since_trade[fold.rows] == 0)
            if not len(trading):
                return
            fold = _Fold(fold.policy, fold.queries.take(trading), fold.rows[trading])
        policy = fold.policy(self._spec)
        policy.fit(fold.queries, runner)
        if isinstance(policy, RowsPolicy):
            self._unreliable += [policy.tuned_for(window).unreliable for window in policy.tuned]
            if ignores_volatility(self._spec):
                self._check_volatility(policy, fold)
        if not _trades(self._spec.problem):
            self._record(fold.rows, policy.decide(fold.queries, runner))
            return
        # Each day's trades start from the day before, so the days cannot be shared out among workers.
        serial = Runner(jobs=1, engine=runner.engine, solver=runner.solver)
        for index, row in enumerate(fold.rows.tolist()):
            query = fold.queries.take(np.array([index]))
            if (held := self._held_before(row)) is not None:
                previous = dict(zip(self._spec.problem.outcomes or [], held.tolist(), strict=False))
                query.changes = query.changes.with_keys([{"previous": previous}])
            self._record(np.array([row]), policy.decide(query, serial))
            runner.progress("Deciding", index + 1, len(fold.rows))
        runner.progress("Deciding", 0, 0)

    def _check_volatility(self, policy: RowsPolicy, fold: _Fold) -> None:
        """Whether `solve` would have warned of it, once in each run of recent rows."""
        for index in np.unique(fold.rows // RECENT_ROWS, return_index=True)[1]:
            series = int(self._firsts.searchsorted(fold.rows[index], "right")) - 1
            past = self._dataset.series[series].take(slice(fold.rows[index] - self._firsts[series]))
            self._far_volatility.append(
                bool(policy.volatility_warnings(fold.queries.take(index[None]), past))
            )

    def suggest_volatility(self, runner: Runner) -> None:
        if (count := sum(self._far_volatility)) > FAR_SHARE * len(self._far_volatility):
            runner.warn(
                f"volatility was far from that of the rows used in {count} of {len(self._far_volatility)} "
                "checks. "
                "Try forecast: volatility."
            )

    @cached_property
    def _rows_since_trade(self) -> Ints:
        """For the rows of all series, joined. Each series trades on its first test row."""
        counts = [len(each) for each in self._dataset.series]
        starts = [spans[0][1] if (spans := self._schedule.spans(count)) else 0 for count in counts]
        tested = np.arange(self._firsts[-1]) - (self._firsts[:-1] + starts).repeat(counts)
        return tested % (self._schedule.rebalance or 1)

    def _held_before(self, row: int) -> Floats | None:
        """The weights from which this row trades, or None for a series' first trade."""
        index = int(self._firsts.searchsorted(row, "right")) - 1
        first, outcomes = int(self._firsts[index]), self._dataset.series[index].outcomes
        last = row - (self._schedule.rebalance or 1)
        if self._decided is None or last < first or np.isnan(self._decided.x[last]).any():
            return None
        held = self._decided.x[last, : outcomes.shape[1]]
        return (
            reduce(drifted, outcomes[last - first : row - first], held) if self._schedule.rebalance else held
        )

    def _record(self, rows: Ints, decided: Decided) -> None:
        """Every row needs a decision. Where risk limits cannot be met, it is the nearest one."""
        for index, error in decided.errors.items():
            if not isinstance(error, UnmetLimitError) or error.nearest is None:
                raise type(error)(
                    f"{self._spec.method}, deciding row {self._table_rows[rows[index]] + 1}: {error}"
                )
            *x, decided.certificates[index], _ = error.nearest
            decided.x = padded(decided.x, len(x))
            decided.x[index] = padded(np.array(x), decided.x.shape[1])
        if self._decided is None:
            self._decided = Decided.empty(
                (self._firsts[-1],), decided.x.shape[1], decided.mean_outcomes.shape[1]
            )
        self._decided.put(rows, decided)

    def warn_if_unreliable(self, runner: Runner) -> None:
        if count := sum(self._unreliable):
            runner.warn(
                f"{self._spec.method}: no candidate was reliable in {count} of {len(self._unreliable)} fits; "
                "the most reliable was used."
            )

    def track(self, index: int) -> Track:
        spec, decided, series = self._spec, self._decided, self._dataset.series[index]
        assert decided is not None
        method, (first, start, _) = method_named(spec.method), self._schedule.spans(len(series))[0]
        if method.uses_forecast(spec):
            model = self._forecast_model
        else:
            model = method.model(TrainingSet(spec, self._dataset.features, series.take(slice(first, start))))
        own = slice(self._firsts[index] + start, self._firsts[index + 1])
        test = series.take(slice(start, None))
        model = replace(model, loss=loss_by_row(spec, model, test.parameters))
        unmet = sum(own.start <= row < own.stop for row in decided.errors)
        track = Track(
            spec.method,
            test,
            model,
            decided.x[own],
            decided.certificates[own],
            decided.excesses[own],
            unmet,
            forecasts=decided.mean_outcomes[own] if method.uses_forecast(spec) else None,
        )
        return _drifting(track, self._schedule.rebalance) if self._schedule.rebalance else track

    @cached_property
    def _forecast_model(self) -> Model:
        return model_from_spec(self._spec)


def _drifting(track: Track, rebalance: int) -> Track:
    """The track with the rows between its trades filled in. They keep the last certificate, less its fees."""
    traded = np.arange(len(track.x)) // rebalance * rebalance
    track = replace(track, x=track.x[traded], excesses=track.excesses[traded], rebalance=rebalance)
    fees, outcomes = track.trading_costs, track.test.outcomes
    between = np.flatnonzero(np.arange(len(traded)) > traded)
    track.x[np.ix_(between, np.flatnonzero(track.model.loss.linear))] = 0.0
    for row in between:
        track.weights[row] = drifted(track.weights[row - 1], outcomes[row - 1])
    return replace(track, certificates=track.certificates[traded] - fees + track.trading_costs)


def _require_drift(dataset: Dataset, spec: Spec, tested: list[int]) -> None:
    if not problem_type_named(spec.problem.type).decides_weights:
        raise InputError("--rebalance is for portfolios, whose weights drift.\nLeave it out.")
    if not all(can_compound(dataset.series[index].outcomes) for index in tested):
        raise InputError(
            "--rebalance compounds returns, and some are below -1.\n"
            "Give them as fractions, such as 0.01 for 1%, or give prices with data.prices: true."
        )
    if spec.forecast == "regression":
        raise InputError("--rebalance needs rows in time order.\nRemove forecast: regression.")


def _check_parameters(inputs: Inputs, tested: list[int], schedule: Schedule, runner: Runner) -> None:
    """Each test row is decided and scored at its own values, so it must have them."""
    table, names = inputs.table, inputs.spec.parameters or []
    require_values(inputs.spec, parameter_columns(table, inputs.spec), table.name, inputs.asked, runner)
    for series in (inputs.dataset.series[index] for index in tested):
        test = series.take(slice(schedule.spans(len(series))[0][1], None))
        for row, j in np.argwhere(np.isnan(test.parameters))[:1] if test.parameters is not None else ():
            where = table.where(names[j], int(test.rows[row]))
            raise InputError(f"{where}: the parameter has no number in this test row.\nFill it in.")


def _trades(problem: ProblemSpec) -> bool:
    """Whether each decision depends on the one before."""
    return problem.trading_cost is not None or problem.max_turnover is not None


def _backtest_inputs(table: Table, request: Request, has_stock: bool, runner: Runner) -> tuple[Inputs, Spec]:
    """The inputs, and the spec that each row is decided by. Trading starts from equal weights by default."""
    problem = request.spec.problem
    unstated = problem.previous is None and _trades(problem)
    if unstated:
        # A stand-in, until the assets are known.
        request = replace(request, spec=request.spec.changed(problem={"previous": 0.0}))
    inputs = prepare_inputs(
        table,
        request,
        runner,
        offered=None if problem.outcomes else numbered_columns(table.names, "z"),
        ordered=True,
    )
    if inputs.spec.forecast == "regression" and inputs.spec.data.time:
        untimed = inputs.spec.changed(data={"time": None, "period": None, "gaps": None})
        inputs = replace(inputs, spec=untimed, dataset=shuffled(inputs.dataset, untimed.tune.seed))
    spec = _without_context(inputs, has_stock, runner)
    return inputs, spec.changed(
        problem={"previous": 1 / len(spec.problem.outcomes or [])} if unstated else {}
    )


def _without_context(inputs: Inputs, has_stock: bool, runner: Runner) -> Spec:
    """Each row is its own context. The spec's context only names the features."""
    spec = inputs.spec
    if spec.region or any(name in spec.context for name in spec.problem.outcomes or []):
        runner.warn(
            "a backtest decides each row at its own features, "
            "so regions and intervals on outcomes play no part."
        )
    if not (spec.features or spec.forecast not in (None, "none") or has_stock):
        runner.warn(
            "there are no features, so every method sees all the earlier rows alike. "
            "List some under features."
        )
    if spec.problem.shared_limits and not has_stock:
        runner.warn(
            "problem.shared_limits holds only with stock, so the backtest orders without it. Set "
            "problem.lead_time."
        )
    if sold_out := sum(
        int(each.sold_out.sum()) for each in inputs.dataset.series if each.sold_out is not None
    ):
        runner.warn(
            f"{sold_out:,} rows sold out. Those tested are scored with their sales as the demand, which "
            "understates lost sales, overstates leftovers, and so favours small orders."
        )
    return spec.changed(context={}, region=None)


def _compared_methods(spec: Spec, asked: Sequence[str] | None) -> list[str]:
    for name in asked or []:
        method_named(name)
    usual = [
        spec.method,
        *(FORECAST_BASELINES if spec.forecasts else FEATURE_BASELINES if spec.features else ()),
        *problem_type_named(spec.problem.type).baselines,
    ]
    return list(dict.fromkeys([*(asked or usual), BASELINE]))


def _tested_series(inputs: Inputs, schedule: Schedule, runner: Runner) -> list[int]:
    dataset, tested = inputs.dataset, []
    for index in series_asked(inputs):
        spans = schedule.spans(len(dataset.series[index]))
        if spans and (spans[0][1] >= 4 or not dataset.groups):
            tested.append(index)
        elif dataset.groups:
            name = dataset.describe(dataset.series[index])
            runner.warn(f"left out the group {name}: it has too few rows to backtest.")
    if not tested:
        raise InputError("there are too few rows to backtest.\nUse more rows, or a smaller --test.")
    if any(group.name in inputs.asked and group.name in inputs.spec.context for group in dataset.groups):
        runner.note(f"the context picks {len(tested)} of the {len(dataset.series)} groups.")
    return tested
