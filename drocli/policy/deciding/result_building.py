"""A solution in the user's terms: names, rows of the table, and the spec as it was solved."""

from functools import partial

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.learning import FeatureEncoder, sell_out_remarks, short_share
from drocli.methods import are_few, borrowing_warnings, kept_to
from drocli.model import Floats, Ints, Solution, WorstCase
from drocli.parallel import Runner
from drocli.policy.deciding.general_results import with_general_fields
from drocli.policy.deciding.one_context import PreparedProblem
from drocli.results import Distribution, Moves, Result, Versions

FEWEST_TO_SWAMP, MOST_REGRESSION_ROWS = 5, 4000


def lengths_of_moves(prepared: PreparedProblem, places: Ints, outcomes: Floats) -> Floats:
    """How far the problem's rows at `places` move, to reach the context and these outcomes."""
    transport, origins = prepared.training.model.transport, prepared.training.outcomes[prepared.index(places)]
    cost = transport.cost(outcomes - origins)
    if prepared.method.pays_for_features:
        cost += np.maximum(
            prepared.formulation.problem.rows.distance[places] - transport.way_in(origins), 0.0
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
    if spec.forecast or spec.data.time or spec.ambiguity.metric != "plain" or count < FEWEST_TO_SWAMP:
        return
    if not problem_type_named(spec.problem.type).decides_orders or len(training) < 10 * count:
        return
    near = prepared.index(np.flatnonzero(prepared.formulation.problem.rows.nearest))
    some = np.arange(0, len(training), 1 + len(training) // MOST_REGRESSION_ROWS)
    points = [training.series.take(index).points for index in (some, near)]
    standard = map(FeatureEncoder(points[0], training.categories).standard, points)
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


def result_of(prepared: PreparedProblem, solution: Solution, runner: Runner) -> Result:
    training, spec = prepared.training, prepared.spec
    assert solution.worst_case is not None
    names, x = training.model.decisions.names, solution.x.tolist()
    moves, importance, nearness = _moves(prepared, solution.worst_case), None, None
    if prepared.method.has_alpha:
        _tell_of_borrowing(prepared, moves, runner)
        _suggest_regression(prepared, runner)
    if prepared.method.uses_forest(spec):
        shares = zip(training.features, training.forest.importance.tolist(), strict=True)
        importance = {feature.name: share for feature, share in sorted(shares, key=lambda each: -each[1])}
        nearness = prepared.nearness[training.series.rows.argsort()].tolist()
    orders = x[: len(names)] if problem_type_named(spec.problem.type).decides_orders else None
    for remark in (
        sell_out_remarks(prepared.today.series, orders[0], short_share(training.model)) if orders else []
    ):
        runner.warn(f"{remark}.")
    result = Result(
        method=spec.method,
        decision=dict(zip(names, x, strict=False)),
        certificate=float(solution.certificate),
        gap=float(solution.gap),
        rows=len(training),
        alpha=prepared.formulation.mass.rows / len(training),
        mass=prepared.formulation.mass.rows,
        budget=prepared.budget,
        context=prepared.today.written(),
        multipliers={"helpers": x[len(names) :]}
        | ({} if solution.price is None else {"price": solution.price, "level": solution.level}),
        worst_case=Distribution(solution.worst_case.attained, moves),
        importance=importance,
        nearness=nearness,
        forecast=prepared.period.record(training.names, orders) if prepared.period else None,
        tuning=prepared.tuning,
        warnings=list(runner.warnings),
        spec=spec.changed(problem=training.problem).to_dict(),
        data_sha256=prepared.inputs.table.sha256,
        libraries=_libraries(prepared, runner),
    )
    return with_general_fields(
        result, prepared.formulation.problem.model.loss, solution, partial(_moves, prepared)
    )
