"""`solve`, `tune` and `export`: one context's problem, and its solution in the user's terms.

Forecasts load only when they are needed, so that a plain solve starts sooner.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from drocli import solvers
from drocli.catalogue import method_named, problem_type_named
from drocli.data import (
    Inputs,
    Request,
    SingleContext,
    context_time,
    read_inputs,
    refuse_stock_keys,
    single_context,
)
from drocli.errors import InputError, listing
from drocli.learning import (
    FeatureEncoder,
    TrainingSet,
    sell_out_remarks,
    short_share,
    volatility_warnings,
)
from drocli.methods import (
    Borrowing,
    Formulation,
    Method,
    Setting,
    Tuned,
    are_few,
    borrowing_warnings,
    given_budget,
    kept_to,
    needs_tuning,
    split_budget,
    what_was_tuned,
)
from drocli.model import Floats, Ints, Loss, RiskLimitValue, Solution, WorstCase
from drocli.parallel import Runner
from drocli.policy.rows import RowsPolicy
from drocli.results import Budget, Distribution, LimitResult, Moves, RecourseResult, Result, Tuning, Versions
from drocli.solvers import export_model, tidy
from drocli.spec import Spec

if TYPE_CHECKING:
    from drocli.policy.period import ForecastPeriod

MANY_FEATURES, MAX_REGRESSION_ROWS = 5, 4000
ATOMS_WITH_RECOURSE = 10


@dataclass(eq=False)
class Recalled:
    """What a saved result supplies, so that nothing is fitted again. `nearness` is in the table's order."""

    nearness: Floats | None = None
    keeps_to_categories: bool = True
    period: "ForecastPeriod | None" = None

    def nearness_in(self, training: TrainingSet) -> Floats | None:
        if self.nearness is None:
            return None
        if len(self.nearness) != len(training):
            raise InputError(f"nearness has {len(self.nearness):,} values for {len(training):,} rows.")
        return self.nearness[training.series.rows.argsort().argsort()]


@dataclass(eq=False)
class PreparedProblem:
    """A problem ready to solve, with all that led to it. `spec` has the tuned values written in."""

    inputs: Inputs
    today: SingleContext
    spec: Spec
    training: TrainingSet
    formulation: Formulation
    budget: Budget
    tuning: Tuning | None
    nearness: Floats
    period: "ForecastPeriod | None" = None

    @property
    def method(self) -> Method:
        return method_named(self.spec.method)

    @property
    def unreliable(self) -> bool:
        return Tuned(self.spec, self.tuning).unreliable

    @property
    def above_minimum(self) -> float:
        return self.budget.allowance + self.budget.excess

    def index(self, rows: Ints) -> Ints:
        """These of the problem's rows, as indices into the training set."""
        return rows if self.formulation.index is None else self.formulation.index[rows]


def solve(data: Any, request: Request, runner: Runner, tune: bool = False) -> tuple[PreparedProblem, Result]:
    inputs = read_inputs(data, request, runner)
    prepared = prepare_problem(inputs, runner, tune)
    solution = solvers.solve(prepared.formulation.problem, prepared.above_minimum, runner.pyomo_solver)
    return prepared, _result(prepared, solution, runner)


def export(data: Any, request: Request, runner: Runner, kind: str) -> bytes:
    """The paper's model for one context, as a file of this `kind` for another solver."""
    prepared = prepare_problem(read_inputs(data, request, runner), runner)
    rows, index = prepared.training.series.rows + 1, prepared.formulation.index
    numbers = (rows if index is None else rows[index]).tolist()
    return export_model(prepared.formulation.problem, prepared.above_minimum, numbers, kind)


def prepare_problem(
    inputs: Inputs, runner: Runner, tune: bool = False, recalled: Recalled | None = None
) -> PreparedProblem:
    """With `tune`, the budget is tuned even if the spec gives one."""
    refuse_stock_keys(inputs.spec)
    inputs = _at_own_parameters(inputs)
    method, recalled = method_named(inputs.spec.method), recalled or Recalled()
    if method.uses_forecast(inputs.spec):
        return _from_forecast(inputs, recalled, runner, tune)
    today = single_context(inputs, runner)
    in_time_order, time = today.spec.data.time is not None, context_time(today.spec, inputs.dataset)
    policy = RowsPolicy(today.spec, inputs.dataset.features, [today.series], in_time_order, time)
    training, tuned = policy.training(0), Tuned(today.spec)
    if (nearness := recalled.nearness_in(training)) is None:
        nearness = method.nearness(training, today.context)[0]
    if today.spec.region and method.uses_context and nearness.min() > 1:
        runner.warn("the region lies far outside the data: the nearest row is more than one scale away.")
    if tune or needs_tuning(today.spec):
        tuned = policy.tune_at(0, today.context, nearness, runner)
        if not tune:
            _note_choice(tuned, runner)
        for message in tuned.warnings:
            runner.warn(message)
    setting = Setting.of(tuned.spec)
    if method.has_alpha and not recalled.keeps_to_categories:
        setting = replace(setting, borrowing=Borrowing(setting.rule.settled(nearness)))
    formulation = method.formulate(training, today.context, nearness, setting)
    budget = _budget(training, formulation, tuned.spec)
    return PreparedProblem(inputs, today, tuned.spec, training, formulation, budget, tuned.tuning, nearness)


def _at_own_parameters(inputs: Inputs) -> Inputs:
    """One context has one problem, which is also the one that it is tuned for: past values play no part."""
    if not inputs.spec.parameters:
        return inputs
    if absent := [name for name in inputs.spec.parameters if name not in inputs.spec.context]:
        raise InputError(
            f"the context has no value for {listing(absent)}.\nAdd --context {absent[0]}=NUMBER."
        )
    series = tuple(replace(each, parameters=None) for each in inputs.dataset.series)
    return replace(inputs, dataset=replace(inputs.dataset, series=series))


def _from_forecast(inputs: Inputs, recalled: Recalled, runner: Runner, tune: bool) -> PreparedProblem:
    from drocli.policy.forecast import scenario_table, setting_for_errors
    from drocli.policy.period import forecast_period

    period = recalled.period or forecast_period(inputs, runner, tune)
    spec, tuning = period.tuned
    if not tune:
        _note_choice(period.tuned, runner)
    training, context = scenario_table(spec, period.errors, period.today)
    formulation = setting_for_errors(Setting.of(spec), period.errors).formulation(training, context)
    today = SingleContext(spec, inputs.dataset.series[period.target.series[0]], context, period.context)
    budget, nearness = _budget(training, formulation, spec), training.metric.distances(context)[0]
    return PreparedProblem(inputs, today, spec, training, formulation, budget, tuning, nearness, period)


def _budget(training: TrainingSet, formulation: Formulation, spec: Spec) -> Budget:
    allowance, excess = split_budget(training, formulation, method_named(spec.method), given_budget(spec))
    minimum = formulation.problem.rows.minimum
    return Budget(minimum, excess, minimum + allowance + excess, allowance)


def _note_choice(tuned: Tuned, runner: Runner) -> None:
    if tuned.tuning:
        choice = tuned.tuning.choice
        what = f"excess {choice.excess:g}" if choice.degree is None else f"degree {choice.degree}"
        runner.note(f"{what_was_tuned(tuned.spec)}: {what}. `drotrimm tune` shows every candidate.")


def _result(prepared: PreparedProblem, solution: Solution, runner: Runner) -> Result:
    """A solution in the user's terms: names, rows of the table, and the spec as it was solved."""
    training, spec = prepared.training, prepared.spec
    assert solution.worst_case is not None
    names, x = training.model.decisions.names, solution.x.tolist()
    moves, importance, nearness = _moves(prepared, solution.worst_case), None, None
    if prepared.method.has_alpha:
        _tell_of_borrowing(prepared, moves, runner)
        _suggest_regression(prepared, runner)
        for message in volatility_warnings(spec, prepared.today.series, prepared.formulation.problem.rows):
            runner.warn(message)
    if prepared.method.uses_forest(spec):
        shares = zip(training.features, training.forest.importance.tolist(), strict=True)
        importance = {feature.name: share for feature, share in sorted(shares, key=lambda each: -each[1])}
        nearness = prepared.nearness[training.series.rows.argsort()].tolist()
    orders = x[: len(names)] if problem_type_named(spec.problem.type).decides_orders else None
    if orders:
        for remark in sell_out_remarks(prepared.today.series, orders[0], short_share(training.model)):
            runner.warn(f"{remark}.")
    loss, worst_case = (
        prepared.formulation.problem.model.loss,
        Distribution(solution.worst_case.attained, moves),
    )
    limits = [
        LimitResult(
            limit.subject,
            limit.tail,
            limit.at_most,
            found.value,
            found.binding,
            _multipliers(found) | {"thresholds": list(found.thresholds)},
            Distribution(found.worst_case.attained, _moves(prepared, found.worst_case)),
        )
        for limit, found in zip(loss.limits, solution.limits, strict=True)
    ]
    thresholds = {"thresholds": list(solution.thresholds)} if solution.thresholds else {}
    return Result(
        method=spec.method,
        decision=dict(zip(names, x, strict=False)),
        certificate=float(solution.certificate),
        gap=float(solution.gap),
        rows=len(training),
        alpha=prepared.formulation.mass.rows / len(training),
        mass=prepared.formulation.mass.rows,
        budget=prepared.budget,
        context=prepared.today.written(),
        multipliers={"helpers": x[len(names) :]} | _multipliers(solution) | thresholds,
        worst_case=worst_case,
        limits=limits or None,
        recourse=_recourse(loss, solution.x, worst_case),
        importance=importance,
        nearness=nearness,
        forecast=prepared.period.record(training.names, orders) if prepared.period else None,
        tuning=prepared.tuning,
        warnings=list(runner.warnings),
        spec=spec.changed(problem=training.problem).to_dict(),
        data_sha256=prepared.inputs.table.sha256,
        libraries=_libraries(prepared, runner),
    )


def _multipliers(solution: Solution | RiskLimitValue) -> dict[str, Any]:
    return {} if solution.price is None else {"price": solution.price, "level": solution.level}


def lengths_of_moves(prepared: PreparedProblem, rows: Ints, outcomes: Floats) -> Floats:
    """How far these of the problem's rows move, to reach the context and these outcomes."""
    transport, origins = prepared.training.model.transport, prepared.training.outcomes[prepared.index(rows)]
    cost = transport.cost(outcomes - origins)
    if prepared.method.pays_for_features:
        cost += np.maximum(
            prepared.formulation.problem.rows.distance[rows] - transport.entry_cost(origins), 0.0
        )
    return cost ** (1 / transport.p)


def landing_of(prepared: PreparedProblem, index: Ints) -> Floats:
    """The features that these rows of the training set have in a worst case."""
    if not prepared.method.uses_context:
        return prepared.training.series.take(index).points
    return prepared.training.metric.landing(prepared.today.context, index)


def _moves(prepared: PreparedProblem, worst: WorstCase) -> Moves:
    training = prepared.training
    moved = lengths_of_moves(prepared, worst.rows, worst.outcomes)
    order = np.lexsort([-moved, -(worst.weights / worst.weights.max()).round(7)])
    index = prepared.index(worst.rows[order])
    landing = landing_of(prepared, index)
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


def _tell_of_borrowing(prepared: PreparedProblem, moves: Moves, runner: Runner) -> None:
    training, alike = prepared.training, prepared.formulation.alike
    if alike and not are_few(alike):
        runner.note(kept_to(training, alike))
    for message in borrowing_warnings(
        training, prepared.today.context, alike, lambda: (moves.index, moves.weights)
    ):
        runner.warn(message)


def _suggest_regression(prepared: PreparedProblem, runner: Runner) -> None:
    """With many features no row is near in all of them, so the nearest rows differ where it matters."""
    spec, training = prepared.spec, prepared.training
    count = len(training.features) - len(training.categories)
    if spec.forecast or spec.data.time or spec.ambiguity.metric != "plain" or count < MANY_FEATURES:
        return
    if not problem_type_named(spec.problem.type).decides_orders or len(training) < 10 * count:
        return
    nearest = prepared.index(np.flatnonzero(prepared.formulation.problem.rows.nearest))
    some = np.arange(0, len(training), 1 + len(training) // MAX_REGRESSION_ROWS)
    points = [training.series.take(index).points for index in (some, nearest)]
    standard = map(FeatureEncoder(points[0], training.categories).standardised, points)
    fitted, nearby = (np.column_stack([np.ones(len(each)), each, each**2]) for each in standard)
    slopes = np.linalg.lstsq(fitted, training.outcomes[some], rcond=None)[0]
    noise = ((training.outcomes[some] - fitted @ slopes) ** 2).sum() / max(len(some) - len(slopes), 1)
    if (nearby @ slopes).var(axis=0).sum() > max(noise, 1e-18 * (training.outcomes[some] ** 2).mean()):
        runner.warn(
            f"with {count} features, even the nearest rows differ in those that matter, so the decision is "
            "likely to cost far more than it needs to. Try forecast: regression, and compare with `backtest`."
        )


def _libraries(prepared: PreparedProblem, runner: Runner) -> Versions:
    forest = (
        ("scipy", "scikit-learn") if prepared.method.uses_forest(prepared.spec) or prepared.period else ()
    )
    return Versions("numpy", "highspy", "clarabel", *forest, *(["pyomo"] if runner.pyomo_solver else []))


def _recourse(loss: Loss, x: Floats, worst: Distribution) -> list[RecourseResult] | None:
    if (stage := loss.recourse) is None:
        return None
    outcomes = worst.moves.outcomes[:ATOMS_WITH_RECOURSE]
    decisions = stage.solve(x, outcomes, decisions=True)[1][:, : len(stage.names)]
    decisions = np.where(stage.nonnegative[: len(stage.names)], decisions.clip(0), decisions)
    decisions = tidy(decisions, np.abs(decisions).max(axis=1, keepdims=True))
    return [
        RecourseResult(atom.row, atom.weight, atom.outcomes, dict(zip(stage.names, w, strict=True)), cost)
        for atom, w, cost in zip(
            worst.moves.atoms(len(outcomes)),
            decisions.tolist(),
            loss.realised(x, outcomes).tolist(),
            strict=True,
        )
    ]
