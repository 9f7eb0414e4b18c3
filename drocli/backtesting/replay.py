"""Decide each later row from earlier rows only, by several methods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from drocli.backtesting.scorecard import BacktestResult, Track, scorecard
from drocli.errors import DrotrimmError, InputError, shown, suggest
from drocli.inputs.context_values import extent_of
from drocli.inputs.dataset import Dataset, Series
from drocli.inputs.reading import Inputs, prepare_inputs, read
from drocli.inputs.resolve import numbered
from drocli.learning.training_set import TrainingSet
from drocli.methods.base import Setting
from drocli.methods.decide import decide
from drocli.model.arrays import Floats
from drocli.model.context_geometry import Contexts
from drocli.runtime.parallel import run_tasks
from drocli.runtime.runner import Runner
from drocli.spec.loading import Request
from drocli.spec.schema import METHODS, Spec
from drocli.tuning.candidates import falls_short, given_budget, needs_tuning
from drocli.tuning.holdout import TuningSet, tune_across

DEFAULT_FITS = 4
ROWS_A_TASK = 128


@dataclass(frozen=True)
class Schedule:
    """`refit` is a number of rows, "never", or None for DEFAULT_FITS fits."""

    test: float = 0.25
    refit: int | str | None = None
    window: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.test, int | float) or not 0 < self.test < 1:
            raise InputError(f"--test {shown(self.test)} is not allowed.\nUse a share above 0 and below 1.")
        if self.refit not in (None, "never") and not (isinstance(self.refit, int) and self.refit > 0):
            raise InputError(f"--refit {shown(self.refit)} is not allowed.\nUse a number of rows, or never.")
        if self.window is not None and not (isinstance(self.window, int) and self.window > 1):
            raise InputError(f"--window {shown(self.window)} is not allowed.\nUse 2 rows or more.")

    def spans(self, count: int) -> list[tuple[int, int, int]]:
        """For each fit: its first training row, its first test row, and the end of its test rows."""
        split = min(count - 1, math.floor(count * (1 - self.test) + 1e-9))
        step = (
            count if self.refit == "never" else int(self.refit or math.ceil((count - split) / DEFAULT_FITS))
        )
        starts = range(split, count, step) if split > 1 else []
        return [(max(0, start - (self.window or start)), start, min(start + step, count)) for start in starts]


@dataclass(frozen=True, eq=False)
class _Stage:
    """One fit of one series, with each method's spec as tuned on its training rows."""

    series: Series
    train: slice
    test: range
    specs: dict[str, Spec]


@dataclass(frozen=True, eq=False)
class _Shared:
    spec: Spec
    dataset: Dataset
    stages: list[_Stage]
    solver: str | None


def backtest(
    data: Any, request: Request, schedule: Schedule, methods: Sequence[str] | None, runner: Runner
) -> tuple[BacktestResult, list[Track]]:
    table, problem = read(data, request.spec, runner), request.spec.problem
    if problem.previous is None and (problem.trading_cost is not None or problem.max_turnover is not None):
        # Replaced by equal weights once the assets are known.
        request = Request(request.spec.changed(problem={"previous": 0.0}), request.mistakes, request.bare)
    inputs = prepare_inputs(
        table, request, runner, offered=None if problem.outcomes else numbered(table.names, "z")
    )
    spec = _without_context(inputs, runner)
    if problem.previous is None and spec.problem.previous is not None:
        spec = spec.changed(problem={"previous": 1 / len(spec.problem.outcomes or [])})
    specs = {method: spec.changed(method=method) for method in _methods(spec, methods)}
    stages = [
        _Stage(series, slice(first, start), range(start, end), dict(specs))
        for series in _usable_series(inputs, schedule, runner)
        for first, start, end in schedule.spans(len(series))
    ]
    _tune(inputs.dataset, stages, [each for each in specs.values() if needs_tuning(each)], runner)
    tracks = _tracks(_Shared(spec, inputs.dataset, stages, runner.pyomo_solver), list(specs), runner)
    return scorecard(inputs, spec, tracks, vars(schedule), runner), tracks


def _without_context(inputs: Inputs, runner: Runner) -> Spec:
    """Each row is its own context. The spec's context only names the features."""
    spec = inputs.spec
    if spec.region or any(name in spec.context for name in spec.problem.outcomes or []):
        runner.warn(
            "a backtest decides each row at its own features, "
            "so regions and intervals on outcomes play no part."
        )
    if not spec.features:
        runner.warn(
            "there are no features, so every method sees all the earlier rows alike. "
            "List some under features."
        )
    return spec.changed(context={}, region=None)


def _methods(spec: Spec, asked: Sequence[str] | None) -> list[str]:
    for name in asked or []:
        if name not in METHODS:
            raise InputError(f"unknown method {shown(name)}.\n{suggest(name, METHODS)}")
    usual = [spec.method, *(["knn", "forest"] if spec.features else [])]
    return list(
        dict.fromkeys(
            [*(asked or usual), *(["equal"] * (not asked and spec.problem.type == "portfolio")), "pooled"]
        )
    )


def _usable_series(inputs: Inputs, schedule: Schedule, runner: Runner) -> list[Series]:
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
        if dataset.groups and series not in usable:
            runner.warn(f"left out the group {dataset.describe(series)}: it has too few rows to backtest.")
    if not usable:
        raise InputError("there are too few rows to backtest.\nUse more rows, or a smaller --test.")
    if picks:
        runner.note(f"the context picks {len(usable)} of the {len(dataset.series)} groups.")
    return usable


def _tune(dataset: Dataset, stages: list[_Stage], specs: list[Spec], runner: Runner) -> None:
    studies = [
        TuningSet(specs, dataset.features, stage.series.take(stage.train), in_time_order=True)
        for stage in stages
    ]
    short = dict.fromkeys((spec.method for spec in specs), 0)
    for stage, results in zip(stages, tune_across(studies, runner), strict=True):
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


def _tracks(shared: _Shared, methods: list[str], runner: Runner) -> list[Track]:
    problem, stages = shared.spec.problem, shared.stages
    places: dict[Series, list[int]] = {}
    for place, stage in enumerate(stages):
        places.setdefault(stage.series, []).append(place)
    tasks: list[tuple[list[str], list[tuple[int, range]]]]
    if problem.trading_cost is not None or problem.max_turnover is not None:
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
        model = training.equal_model if method == "equal" else training.model
        tracks.append(Track(method, test, model, joined[:, :-2], joined[:, -2], joined[:, -1]))
    _training.cache_clear()
    return tracks


@lru_cache(maxsize=2)
def _training(shared: _Shared, place: int) -> TrainingSet:
    stage = shared.stages[place]
    return TrainingSet(shared.spec, shared.dataset.features, stage.series.take(stage.train))


def _decide_legs(shared: _Shared, task: tuple[list[str], list[tuple[int, range]]]) -> list[Floats]:
    """For each method, a line for each row: its decisions, certificate and excess."""
    methods, legs = task
    problem, answers = shared.spec.problem, []
    for method in methods:
        lines: list[Floats] = []
        for place, rows in legs:
            training = _training(shared, place)
            if problem.trading_cost is None and problem.max_turnover is None:
                lines.append(_decide_rows(shared, training, place, method, rows))
                continue
            for row in rows:
                training = training.holding(lines[-1][0, : len(training.names)]) if lines else training
                lines.append(_decide_rows(shared, training, place, method, range(row, row + 1)))
        answers.append(np.vstack(lines))
    return answers


def _decide_rows(shared: _Shared, training: TrainingSet, place: int, method: str, rows: range) -> Floats:
    stage = shared.stages[place]
    test, spec = stage.series.take(slice(rows.start, rows.stop)), stage.specs[method]
    contexts = Contexts.at(test.points, training.categories)
    [decided] = decide(training, contexts, [Setting.of(spec)], given_budget(spec), shared.solver)
    for line, error in decided.answers.errors.items():
        raise type(error)(f"{method}, deciding row {test.rows[line] + 1}: {error}")
    return np.hstack([decided.answers.x[:, 0], decided.answers.certificates, decided.excesses])
