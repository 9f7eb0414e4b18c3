"""One decision for one context, with the budget tuned first where none is given."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from drocli.errors import DrotrimmError
from drocli.inputs.context_values import SingleContext, today
from drocli.inputs.reading import Inputs, prepare_inputs, read
from drocli.learning.training_set import TrainingSet
from drocli.methods.base import WITH_ALPHA, WITHOUT_CONTEXT, Formulation, Setting, nearness, pose, spent
from drocli.model.arrays import Floats
from drocli.model.problem import Solution
from drocli.results.solution import Budget, Distribution, Moves, Result, Tuning
from drocli.runtime.runner import Runner
from drocli.solvers.many import solve_one
from drocli.spec.loading import Request
from drocli.spec.schema import Interval, Spec
from drocli.tuning.bootstrap import bootstrap_scores
from drocli.tuning.candidates import (
    CandidateGrid,
    caveats,
    choose,
    falls_short,
    given_budget,
    needs_tuning,
    what_was_tuned,
)
from drocli.tuning.holdout import TuningSet, tune_across


@dataclass(frozen=True, eq=False)
class PreparedProblem:
    """A problem ready to solve, with all that led to it. `spec` has the tuned values written in."""

    inputs: Inputs
    today: SingleContext
    spec: Spec
    training: TrainingSet
    near: Floats
    formulation: Formulation
    budget: Budget
    tuning: Tuning | None

    @property
    def above_minimum(self) -> float:
        return self.budget.allowance + self.budget.excess


@dataclass(frozen=True, eq=False)
class Solved:
    case: PreparedProblem
    solution: Solution
    moves: Moves
    result: Result

    @property
    def unreliable(self) -> bool:
        return falls_short(self.case.spec, self.case.tuning)


def prepare_problem(inputs: Inputs, runner: Runner, tune: bool = False) -> PreparedProblem:
    now = today(inputs, runner)
    spec, training = now.spec, TrainingSet(now.spec, inputs.dataset.features, now.series)
    near, tuning = nearness(training, now.context, spec.method)[0], None
    if spec.region and spec.method not in WITHOUT_CONTEXT and near.min() > 1:
        runner.warn("the region lies far outside the data: the nearest row is more than one scale away.")
    if tune or needs_tuning(spec):
        spec, tuning = _tuned(training, now, near, runner, asked=tune)
    formulation = pose(training, now.context, near, Setting.of(spec))
    allowance, excess = spent(training, formulation, spec.method, given_budget(spec))
    minimum = formulation.problem.rows.minimum
    return PreparedProblem(
        inputs,
        now,
        spec,
        training,
        near,
        formulation,
        Budget(minimum, excess, minimum + allowance + excess, allowance),
        tuning,
    )


def _tuned(
    training: TrainingSet, now: SingleContext, near: Floats, runner: Runner, asked: bool
) -> tuple[Spec, Tuning]:
    spec = now.spec
    if spec.ambiguity.metric == "learned" or spec.method == "forest":
        study = TuningSet([spec], training.features, now.series, in_time_order=spec.data.time is not None)
        [[chosen]] = tune_across([study], runner)
        if isinstance(chosen, DrotrimmError):
            raise chosen
    else:
        grid = CandidateGrid.of(spec)
        distance = near if spec.method in WITH_ALPHA else training.metric.distances(now.context)[0]
        chosen = choose(
            spec, grid, bootstrap_scores(training, now.context, distance, grid, runner), "bootstrap"
        )
    choice = chosen[1].choice
    if not asked:
        what = f"excess {choice.excess:g}" if choice.degree is None else f"degree {choice.degree}"
        runner.note(f"{what_was_tuned(spec)}: {what}. `drotrimm tune` shows every candidate.")
    for message in caveats(*chosen):
        runner.warn(message)
    return chosen


def solve(data: Any, request: Request, runner: Runner, tune: bool = False) -> Solved:
    case = prepare_problem(prepare_inputs(read(data, request.spec, runner), request, runner), runner, tune)
    solution = solve_one(case.formulation.problem, case.above_minimum, runner.pyomo_solver)
    moves = _moves(case, solution)
    return Solved(case, solution, moves, _result(case, solution, moves, runner))


def _moves(case: PreparedProblem, solution: Solution) -> Moves:
    training, worst, rows = case.training, solution.worst_case, case.formulation.problem.rows
    assert worst is not None
    index = worst.rows if case.formulation.index is None else case.formulation.index[worst.rows]
    transport = training.model.transport
    origins = training.outcomes[index]
    cost = transport.cost(worst.outcomes - origins)
    if case.spec.method == "drotrimm":
        cost += np.maximum(rows.distance[worst.rows] - transport.way_in(origins), 0.0)
    moved = cost ** (1 / transport.p)
    order = np.lexsort([-moved, -np.round(worst.weights / worst.weights.max(), 7)])
    index = index[order]
    if case.spec.method in WITHOUT_CONTEXT:
        landing = training.series.take(index).points
    else:
        landing = training.metric.landing(case.today.context, index)
    source = training.series.rows[index] + 1
    return Moves(
        index,
        source,
        worst.weights[order],
        worst.outcomes[order],
        landing,
        moved[order],
        training.names,
        training.features,
    )


def _result(case: PreparedProblem, solution: Solution, moves: Moves, runner: Runner) -> Result:
    training, spec = case.training, case.spec
    assert solution.worst_case is not None
    names, x = training.model.decisions.names, solution.x.tolist()
    importance = None
    if spec.method == "forest" or (spec.ambiguity.metric == "learned" and spec.method in WITH_ALPHA):
        shares = zip(training.features, training.forest.importance.tolist(), strict=True)
        importance = {feature.name: share for feature, share in sorted(shares, key=lambda each: -each[1])}
    return Result(
        method=spec.method,
        decision=dict(zip(names, x, strict=False)),
        certificate=float(solution.certificate),
        gap=float(solution.gap),
        rows=len(training),
        alpha=case.formulation.mass.rows / len(training),
        mass=case.formulation.mass.rows,
        budget=case.budget,
        context={
            name: v.model_dump() if isinstance(v, Interval) else v for name, v in case.today.values.items()
        },
        multipliers={"helpers": x[len(names) :]}
        | ({} if solution.price is None else {"price": solution.price, "level": solution.level}),
        worst_case=Distribution(solution.worst_case.attained, moves),
        importance=importance,
        tuning=case.tuning,
        warnings=list(runner.warnings),
        spec=spec.changed(problem=training.problem).to_dict(),
        data_sha256=case.inputs.table.sha256,
    )
