"""A plan by the paper's method on each series' own rows, with no forecast."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from drocli.catalogue import DEFAULT_METHOD
from drocli.data import Feature, Series, filled_in
from drocli.errors import DrotrimmError
from drocli.forecast import left_out
from drocli.learning import TrainingSet
from drocli.methods import Setting, TuningSet, decide, falls_short, given_budget, needs_tuning, tune_across
from drocli.model import Contexts, Floats, Problem
from drocli.parallel import Runner, run_tasks
from drocli.policy.deciding.outlook import Planned
from drocli.policy.planning.sheet import HOW_TO_GIVE, PlanSheet
from drocli.policy.planning.upcoming import by_features_known
from drocli.spec import Spec


@dataclass(eq=False)
class _SeriesTask:
    """One series with the features that its planned periods know, whose values are `points`."""

    spec: Spec
    features: tuple[Feature, ...]
    series: Series
    points: Floats

    def prepared(self) -> tuple[TrainingSet, Contexts]:
        training = TrainingSet(self.spec, self.features, self.series)
        return training, Contexts.at(self.points, training.categories)


def plan_by_rows(sheet: PlanSheet, runner: Runner) -> None:
    dataset, rows, known = sheet.inputs.dataset, sheet.open_rows, _with_derived(sheet)
    tasks, places = [], []
    for index, given in by_features_known(~np.isnan(known[rows])):
        kept = np.flatnonzero(given).tolist()
        if absent := [each.name for each, flag in zip(dataset.features, given, strict=True) if not flag]:
            runner.warn(left_out(absent, HOW_TO_GIVE))
        spec = sheet.inputs.spec.changed(
            context={}, region=None, ambiguity={} if kept else {"metric": "plain"}
        )
        for own in np.split(rows[index], np.flatnonzero(np.diff(sheet.targets.series[rows[index]])) + 1):
            series = dataset.series[sheet.targets.series[own[0]]]
            series = replace(series, columns=tuple(series.columns[j] for j in kept))
            tasks.append(
                _SeriesTask(spec, tuple(dataset.features[j] for j in kept), series, known[own][:, kept])
            )
            places.append(own)
    tuned = _tuned(sheet, tasks, runner)
    for task, own, part in zip(
        tuned, places, run_tasks(runner, "Deciding", _decide, runner.pyomo_solver, tuned), strict=True
    ):
        if isinstance(part, DrotrimmError):
            sheet.planned.errors.update(dict.fromkeys(own.tolist(), part))
        elif isinstance(task, _SeriesTask):
            sheet.planned.put(own, part[0])
            for line, row in enumerate(own.tolist()):
                sheet.problems[row] = partial(_problem, task, line, part[0].figures[line, 2])
            for message in sorted(part[1]):
                sheet.remark(int(own[0]), message.rstrip("."))


def _with_derived(sheet: PlanSheet) -> Floats:
    """What is known of each target, with the lags and calendar features that can be worked out."""
    dataset, targets, known = sheet.inputs.dataset, sheet.targets, sheet.targets.known.copy()
    spec = sheet.inputs.spec.changed(method=DEFAULT_METHOD, region=None, ambiguity={"metric": "plain"})
    times = sheet.panel.axis.times(targets.periods)
    for j, feature in enumerate(dataset.features):
        if feature.name == spec.data.time:
            known[:, j] = times
        for row in np.flatnonzero(np.isnan(known[:, j])).tolist() if feature.name in spec.data.derive else []:
            when = times[row] if spec.data.time else None
            extent = filled_in(spec, dataset.series[targets.series[row]], feature, when, lambda _: None)
            if extent and extent.low == extent.high and (spec.data.time or targets.horizons[row] == 1):
                known[row, j] = extent.low
    return known


def _tuned(sheet: PlanSheet, tasks: list[_SeriesTask], runner: Runner) -> list[_SeriesTask | DrotrimmError]:
    if not needs_tuning(sheet.inputs.spec):
        return list(tasks)
    tuned: list[_SeriesTask | DrotrimmError] = []
    sets = [TuningSet([task.spec], task.features, task.series, in_time_order=True) for task in tasks]
    for task, [chosen] in zip(tasks, tune_across(sets, runner), strict=True):
        tuned.append(chosen if isinstance(chosen, DrotrimmError) else replace(task, spec=chosen[0]))
        if not isinstance(chosen, DrotrimmError) and falls_short(*chosen):
            sheet.unreliable = True
            runner.warn("for some series no budget was reliable, so the most reliable is used.")
    return tuned


def _decide(
    solver: str | None, task: _SeriesTask | DrotrimmError
) -> tuple[Planned, set[str]] | DrotrimmError:
    """The forecast shown is the mean of the nearest rows."""
    if isinstance(task, DrotrimmError):
        return task
    (training, contexts), setting = task.prepared(), Setting.of(task.spec)
    [decided] = decide(training, contexts, [setting], given_budget(task.spec), solver)
    planned = Planned.blank(len(contexts), decided.x.shape[2], training.outcomes.shape[1])
    planned.errors.update(decided.errors)
    for line in set(range(len(contexts))) - set(decided.errors):
        problem = setting.formulation(training, contexts.take(slice(line, line + 1))).problem
        outcomes, weights, x = problem.rows.outcomes, problem.rows.nearest, decided.x[line]
        expected = problem.model.loss.expected(x, outcomes, weights)[0]
        planned.figures[line] = decided.certificates[line, 0], expected, decided.excesses[line, 0]
        planned.x[line], planned.mean[line] = x[0], weights @ outcomes
    return planned, decided.warnings


def _problem(task: _SeriesTask, line: int, excess: float) -> tuple[Problem, float]:
    training, contexts = task.prepared()
    formulation = Setting.of(task.spec).formulation(training, contexts.take(slice(line, line + 1)))
    return formulation.problem, formulation.allowance + excess
