"""One decision for one context, with the budget tuned first where none is given."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from drocli.errors import DrotrimmError
from drocli.inputs.context_values import Today, today
from drocli.inputs.reading import Job, open_job, read
from drocli.learning.training_set import Fit
from drocli.methods.base import WITH_ALPHA, WITHOUT_CONTEXT, Posed, Setting, nearness, pose, spent
from drocli.model.arrays import Floats
from drocli.model.problem import Solution
from drocli.results.solution import Budget, Distribution, Moves, Result, Tuning
from drocli.runtime.runner import Run
from drocli.solvers.many import solve_one
from drocli.spec.loading import Request
from drocli.spec.schema import Interval, Spec
from drocli.tuning.bootstrap import bootstrap_scores
from drocli.tuning.candidates import (
    Grid,
    caveats,
    choose,
    falls_short,
    given_budget,
    needs_tuning,
    what_was_tuned,
)
from drocli.tuning.holdout import Study, tune_across


@dataclass(frozen=True, eq=False)
class Case:
    """A problem ready to solve, with all that led to it. `spec` has the tuned values written in."""

    job: Job
    today: Today
    spec: Spec
    fit: Fit
    near: Floats
    posed: Posed
    budget: Budget
    tuning: Tuning | None

    @property
    def above_minimum(self) -> float:
        return self.budget.allowance + self.budget.excess


@dataclass(frozen=True, eq=False)
class Solved:
    case: Case
    solution: Solution
    moves: Moves
    result: Result

    @property
    def unreliable(self) -> bool:
        return falls_short(self.case.spec, self.case.tuning)


def build_case(job: Job, run: Run, tune: bool = False) -> Case:
    now = today(job, run)
    spec, fit = now.spec, Fit(now.spec, job.dataset.features, now.series)
    near, tuning = nearness(fit, now.context, spec.method)[0], None
    if spec.region and spec.method not in WITHOUT_CONTEXT and near.min() > 1:
        run.warn("the region lies far outside the data: the nearest row is more than one scale away.")
    if tune or needs_tuning(spec):
        spec, tuning = _tuned(fit, now, near, run, asked=tune)
    posed = pose(fit, now.context, near, Setting.of(spec))
    allowance, excess = spent(fit, posed, spec.method, given_budget(spec))
    minimum = posed.problem.rows.minimum
    return Case(
        job,
        now,
        spec,
        fit,
        near,
        posed,
        Budget(minimum, excess, minimum + allowance + excess, allowance),
        tuning,
    )


def _tuned(fit: Fit, now: Today, near: Floats, run: Run, asked: bool) -> tuple[Spec, Tuning]:
    spec = now.spec
    if spec.ambiguity.metric == "learned" or spec.method == "forest":
        study = Study([spec], fit.features, now.series, in_time_order=spec.data.time is not None)
        [[chosen]] = tune_across([study], run)
        if isinstance(chosen, DrotrimmError):
            raise chosen
    else:
        grid = Grid.of(spec)
        distance = near if spec.method in WITH_ALPHA else fit.metric.distances(now.context)[0]
        chosen = choose(spec, grid, bootstrap_scores(fit, now.context, distance, grid, run), "bootstrap")
    choice = chosen[1].choice
    if not asked:
        what = f"excess {choice.excess:g}" if choice.degree is None else f"degree {choice.degree}"
        run.note(f"{what_was_tuned(spec)}: {what}. `drotrimm tune` shows every candidate.")
    for message in caveats(*chosen):
        run.warn(message)
    return chosen


def solve(data: Any, request: Request, run: Run, tune: bool = False) -> Solved:
    case = build_case(open_job(read(data, request.spec, run), request, run), run, tune)
    solution = solve_one(case.posed.problem, case.above_minimum, run.pyomo_solver)
    moves = _moves(case, solution)
    return Solved(case, solution, moves, _result(case, solution, moves, run))


def _moves(case: Case, solution: Solution) -> Moves:
    fit, worst, rows = case.fit, solution.worst_case, case.posed.problem.rows
    assert worst is not None
    index = worst.rows if case.posed.index is None else case.posed.index[worst.rows]
    transport = fit.model.transport
    origins = fit.outcomes[index]
    cost = transport.cost(worst.outcomes - origins)
    if case.spec.method == "drotrimm":
        cost += np.maximum(rows.distance[worst.rows] - transport.way_in(origins), 0.0)
    moved = cost ** (1 / transport.p)
    order = np.lexsort([-moved, -np.round(worst.weights / worst.weights.max(), 7)])
    index = index[order]
    if case.spec.method in WITHOUT_CONTEXT:
        landing = fit.series.take(index).points
    else:
        landing = fit.metric.landing(case.today.context, index)
    source = fit.series.rows[index] + 1
    return Moves(
        index,
        source,
        worst.weights[order],
        worst.outcomes[order],
        landing,
        moved[order],
        fit.names,
        fit.features,
    )


def _result(case: Case, solution: Solution, moves: Moves, run: Run) -> Result:
    fit, spec = case.fit, case.spec
    assert solution.worst_case is not None
    names, x = fit.model.decisions.names, solution.x.tolist()
    importance = None
    if spec.method == "forest" or (spec.ambiguity.metric == "learned" and spec.method in WITH_ALPHA):
        shares = zip(fit.features, fit.forest.importance.tolist(), strict=True)
        importance = {feature.name: share for feature, share in sorted(shares, key=lambda each: -each[1])}
    return Result(
        method=spec.method,
        decision=dict(zip(names, x, strict=False)),
        certificate=float(solution.certificate),
        gap=float(solution.gap),
        rows=len(fit),
        alpha=case.posed.mass.rows / len(fit),
        mass=case.posed.mass.rows,
        budget=case.budget,
        context={
            name: v.model_dump() if isinstance(v, Interval) else v for name, v in case.today.values.items()
        },
        multipliers={"helpers": x[len(names) :]}
        | ({} if solution.price is None else {"price": solution.price, "level": solution.level}),
        worst_case=Distribution(solution.worst_case.attained, moves),
        importance=importance,
        tuning=case.tuning,
        warnings=list(run.warnings),
        spec=spec.changed(problem=fit.problem).to_dict(),
        data_sha256=case.job.table.sha256,
    )
