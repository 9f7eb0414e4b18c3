"""Decide each later row from earlier rows only, by several methods."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from drocli.catalogue import BASELINE, method_named, problem_type_named
from drocli.data import Dataset, Inputs, Request, Series, extent_of, numbered, prepare_inputs, shuffled
from drocli.errors import DrotrimmError, InputError
from drocli.learning import TrainingSet
from drocli.methods import Setting, TuningSet, decide, falls_short, given_budget, needs_tuning, tune_across
from drocli.model import Contexts, Floats
from drocli.parallel import Runner, run_tasks
from drocli.policy.backtesting.limits import nearest_decision
from drocli.policy.backtesting.schedule import Schedule
from drocli.policy.backtesting.scorecard import Track
from drocli.policy.backtesting.with_forecast import forecast_tracks
from drocli.spec import ProblemSpec, Spec
from drocli.tables import Table

FEATURE_BASELINES = ("knn", "forest")
FORECAST_BASELINES = ("knn",)
ROWS_A_TASK = 128


@dataclass(eq=False)
class _Stage:
    """One fit of one series, with each method's spec as tuned on its training rows."""

    series: Series
    train: slice
    test: range
    specs: dict[str, Spec]


@dataclass(eq=False)
class _Replay:
    spec: Spec
    dataset: Dataset
    stages: list[_Stage]
    solver: str | None


def trades(problem: ProblemSpec) -> bool:
    """Whether each decision depends on the one before."""
    return problem.trading_cost is not None or problem.max_turnover is not None


def backtest_inputs(table: Table, request: Request, runner: Runner) -> tuple[Inputs, Spec]:
    """The inputs, and the spec that each row is decided by. Trading starts from equal weights by default."""
    problem = request.spec.problem
    unstated = problem.previous is None and trades(problem)
    if unstated:
        # A stand-in, until the assets are known.
        request = replace(request, spec=request.spec.changed(problem={"previous": 0.0}))
    inputs = prepare_inputs(
        table, request, runner, offered=None if problem.outcomes else numbered(table.names, "z"), ordered=True
    )
    if inputs.spec.forecast == "regression" and inputs.spec.data.time:
        untimed = inputs.spec.changed(data={"time": None, "period": None, "gaps": None})
        inputs = replace(inputs, spec=untimed, dataset=shuffled(inputs.dataset, untimed.tune.seed))
    spec = _without_context(inputs, runner)
    return inputs, spec.changed(
        problem={"previous": 1 / len(spec.problem.outcomes or [])} if unstated else {}
    )


def replay(
    inputs: Inputs, spec: Spec, tested: list[Series], schedule: Schedule, methods: list[str], runner: Runner
) -> list[Track]:
    forecasting = [name for name in methods if method_named(name).uses_forecast(spec)]
    tracks = _raw_tracks(inputs, spec, tested, schedule, [m for m in methods if m not in forecasting], runner)
    if forecasting:
        if trades(spec.problem):
            raise InputError(
                "a backtest cannot carry trades from day to day under a forecast.\n"
                "Set forecast: none, or remove trading_cost and max_turnover."
            )
        tracks += forecast_tracks(inputs.dataset, spec, tested, schedule, forecasting, runner)
    order = {series.key: place for place, series in enumerate(tested)}
    return sorted(tracks, key=lambda track: (order[track.test.key], methods.index(track.method)))


def _raw_tracks(
    inputs: Inputs, spec: Spec, tested: list[Series], schedule: Schedule, methods: list[str], runner: Runner
) -> list[Track]:
    specs = {method: spec.changed(method=method) for method in methods}
    stages = [
        _Stage(series, slice(first, start), range(start, end), dict(specs))
        for series in tested
        for first, start, end in schedule.spans(len(series))
    ]
    _tune(inputs.dataset, stages, [each for each in specs.values() if needs_tuning(each)], runner)
    return _tracks(_Replay(spec, inputs.dataset, stages, runner.pyomo_solver), methods, runner)


def _without_context(inputs: Inputs, runner: Runner) -> Spec:
    """Each row is its own context. The spec's context only names the features."""
    spec = inputs.spec
    if spec.region or any(name in spec.context for name in spec.problem.outcomes or []):
        runner.warn(
            "a backtest decides each row at its own features, "
            "so regions and intervals on outcomes play no part."
        )
    if not (spec.features or spec.forecasts or spec.problem.lead_time is not None):
        runner.warn(
            "there are no features, so every method sees all the earlier rows alike. "
            "List some under features."
        )
    if spec.problem.shared_limits:
        runner.warn("problem.shared_limits holds in `plan` only, so the backtest orders without it.")
    if sold_out := sum(
        int(each.sold_out.sum()) for each in inputs.dataset.series if each.sold_out is not None
    ):
        runner.warn(
            f"{sold_out:,} rows sold out. Those tested are scored with their sales as the demand, which "
            "understates lost sales, overstates leftovers, and so favours small orders."
        )
    return spec.changed(context={}, region=None)


def compared_methods(spec: Spec, asked: Sequence[str] | None) -> list[str]:
    for name in asked or []:
        method_named(name)
    usual = [
        spec.method,
        *(FORECAST_BASELINES if spec.forecasts else FEATURE_BASELINES if spec.features else ()),
        *problem_type_named(spec.problem.type).baselines,
    ]
    return list(dict.fromkeys([*(asked or usual), BASELINE]))


def usable_series(inputs: Inputs, schedule: Schedule, runner: Runner) -> list[Series]:
    dataset, usable = inputs.dataset, []
    # A spec's own context is today's, so only one given with the command narrows the backtest.
    picks = [
        (place, {group.shown(code) for code in extent_of(group, inputs.spec.context[group.name]).codes or ()})
        for place, group in enumerate(dataset.groups)
        if group.name in inputs.spec.context and group.name in inputs.asked
    ]
    for series in dataset.series:
        if any(series.key[place] not in labels for place, labels in picks):
            continue
        if spans := schedule.spans(len(series)):
            usable += [series] * (spans[0][1] >= 4 or not dataset.groups)
        if dataset.groups and series not in usable[-1:]:
            runner.warn(f"left out the group {dataset.describe(series)}: it has too few rows to backtest.")
    if not usable:
        raise InputError("there are too few rows to backtest.\nUse more rows, or a smaller --test.")
    if picks:
        runner.note(f"the context picks {len(usable)} of the {len(dataset.series)} groups.")
    return usable


def _tune(dataset: Dataset, stages: list[_Stage], specs: list[Spec], runner: Runner) -> None:
    tuning_sets = [
        TuningSet(specs, dataset.features, stage.series.take(stage.train), in_time_order=True)
        for stage in stages
    ]
    short = dict.fromkeys((spec.method for spec in specs), 0)
    for stage, results in zip(stages, tune_across(tuning_sets, runner), strict=True):
        for chosen in results:
            if isinstance(chosen, DrotrimmError):
                raise chosen
            stage.specs[chosen[0].method] = chosen[0]
            short[chosen[0].method] += falls_short(*chosen)
    for method, count in short.items():
        if count:
            runner.warn(
                f"{method}: no candidate was reliable in {count} of {len(stages)} fits; "
                "the most reliable was used."
            )


def _tracks(shared: _Replay, methods: list[str], runner: Runner) -> list[Track]:
    problem, stages = shared.spec.problem, shared.stages
    places: dict[Series, list[int]] = {}
    for place, stage in enumerate(stages):
        places.setdefault(stage.series, []).append(place)
    tasks: list[tuple[list[str], list[tuple[int, range]]]]
    if trades(problem):
        # Each day's trades start from the day before, so a method's run cannot be split.
        tasks = [
            ([method], [(p, stages[p].test) for p in own]) for own in places.values() for method in methods
        ]
    else:
        step = ROWS_A_TASK * (4 if len(problem.outcomes or []) == 1 else 1)
        tasks = [
            (methods, [(p, s.test[k : k + step])])
            for p, s in enumerate(stages)
            for k in range(0, len(s.test), step)
        ]
    parts: dict[tuple[Series, str], list[Floats]] = {}
    for answer, (named, legs) in zip(
        run_tasks(runner, "Deciding", _decide_legs, shared, tasks), tasks, strict=True
    ):
        for method, numbers in zip(named, answer, strict=True):
            parts.setdefault((stages[legs[0][0]].series, method), []).append(numbers)
    tracks = []
    for (series, method), pieces in parts.items():
        first, joined = places[series][0], np.vstack(pieces)
        training, test = _training(shared, first), series.take(slice(stages[first].test.start, None))
        model = method_named(method).model(training)
        tracks.append(
            Track(method, test, model, joined[:, :-3], joined[:, -3], joined[:, -2], int(joined[:, -1].sum()))
        )
    _training.cache_clear()
    return tracks


@lru_cache(maxsize=2)
def _training(shared: _Replay, place: int) -> TrainingSet:
    stage = shared.stages[place]
    return TrainingSet(shared.spec, shared.dataset.features, stage.series.take(stage.train))


def _decide_legs(shared: _Replay, task: tuple[list[str], list[tuple[int, range]]]) -> list[Floats]:
    """For each method, a line for each row: its decisions, certificate, excess, and 1 if a limit is unmet."""
    methods, legs = task
    problem, answers = shared.spec.problem, []
    for method in methods:
        lines: list[Floats] = []
        for place, rows in legs:
            training = _training(shared, place)
            if not trades(problem):
                lines.append(_decide_rows(shared, training, place, method, rows))
                continue
            for row in rows:
                if lines:
                    held = dict(zip(training.names, lines[-1][0].tolist(), strict=False))
                    training = training.with_problem(previous=held)
                lines.append(_decide_rows(shared, training, place, method, range(row, row + 1)))
        answers.append(np.vstack(lines))
    return answers


def _decide_rows(shared: _Replay, training: TrainingSet, place: int, method: str, rows: range) -> Floats:
    stage = shared.stages[place]
    test, spec = stage.series.take(slice(rows.start, rows.stop)), stage.specs[method]
    contexts = Contexts.at(test.points, training.categories)
    [decided] = decide(training, contexts, [Setting.of(spec)], given_budget(spec), shared.solver)
    numbers = np.hstack([decided.x[:, 0], decided.certificates, decided.excesses, np.zeros((len(test), 1))])
    for line, error in decided.errors.items():
        numbers[line] = *nearest_decision(error, method, test.rows[line])[:-1], decided.excesses[line, 0], 1
    return numbers
