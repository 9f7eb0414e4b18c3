"""The paper's model solved by any solver that Pyomo drives, or written to a file."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from drocli.errors import SolverError
from drocli.model import FAR, CompactObjective, ContextLimits, Floats, Problem, Rows, Solution
from drocli.solvers.backends.program import NoOptimum
from drocli.solvers.engine import ScaledProblem, scale_problem, solve, why_no_optimum, with_worst_case
from drocli.solvers.limits.any_size import well_scaled
from drocli.solvers.reference.paper_model import PaperInputs, build_model
from drocli.solvers.reference.pyomo_driver import driver_for, pyomo_in_use, run, variable_names, written
from drocli.solvers.search.working_set import Bracket

FILE_ROUNDING = 2e-7


def _paper_inputs(
    prepared: ScaledProblem, excess: float, in_solver_units: bool, names: Sequence[str], rows: Sequence[Any]
) -> PaperInputs:
    problem = prepared.problem
    objective = (
        prepared.scaled
        if in_solver_units
        else CompactObjective(problem.model.with_radius(problem.radius(excess)))
    )
    if not prepared.moving:
        return PaperInputs(
            objective, prepared.rows, prepared.rows.edge + prepared.rows.below_edge, None, names, rows
        )
    unit, transport = prepared.distance_unit if in_solver_units else 1.0, problem.model.transport
    # The model pays each row's way into the box itself.
    distance = problem.rows.distance - transport.way_in(problem.rows.outcomes)
    limits = problem.limits() if problem.limits and transport.norm != 2 else None
    return PaperInputs(
        objective,
        Rows(
            np.where(transport.scale > 0, problem.rows.outcomes, prepared.rows.outcomes),
            distance / unit,
            problem.rows.cap,
        ),
        (problem.rows.minimum + excess) / unit,
        limits and _within_reach(limits, distance, unit),
        names,
        rows,
    )


def _within_reach(limits: ContextLimits, distance: Floats, unit: float) -> ContextLimits | None:
    """The limits in solver units, without those far beyond every row's shortest move into the context."""
    reach = np.abs(limits.matrix).sum(axis=1) * (distance[:, None] + FAR * unit)
    near = (limits.needed > -reach).any(axis=0) | limits.equal
    if not near.any():
        return None
    return ContextLimits(limits.matrix[near], limits.needed[:, near] / unit, limits.equal[near])


def scaled_paper_inputs(prepared: ScaledProblem, excess: float) -> PaperInputs:
    names = [f"x{j}" for j in range(prepared.scaled.size)]
    return _paper_inputs(prepared, excess, True, names, range(len(prepared.rows)))


def solve_with_pyomo(problem: Problem, excess: float, solver: str) -> Solution:
    """The decision and the multipliers are the named solver's. The compact dual gives the worst case."""
    prepared = scale_problem(problem, excess)
    with pyomo_in_use():
        driver = driver_for(solver)
        model = build_model(scaled_paper_inputs(prepared, excess))
        try:
            run(driver, solver, model)
        except NoOptimum:
            raise why_no_optimum(prepared, excess) from None
    scaled, rows = prepared.scaled, prepared.rows
    values = np.array([each.value or 0.0 for each in [*model.decision.values(), model.price, model.level]])
    values[: scaled.size] = np.where(
        scaled.model.decisions.integer, np.round(values[: scaled.size]), values[: scaled.size]
    )
    point = scaled.point(values)
    if prepared.moving:
        point = replace(point, level=point.level + point.price * problem.rows.edge / prepared.distance_unit)
    evaluation = scaled.evaluate(point, rows, rows.edge + rows.below_edge + prepared.scaled_excess(excess))
    for variable in model.component_data_objects(pyo.Var):
        variable.set_value(variable.value or 0.0, skip_validation=True)
    bracket = Bracket(evaluation.point, evaluation.upper, float(pyo.value(model.certificate)))
    try:
        return with_worst_case(prepared, prepared.solution(bracket), excess)
    except SolverError:
        if "highs" in solver.lower():
            raise
        # CBC's result file has eight digits, too few where large terms cancel. The default engine
        # supplies the rest, provided that it confirms those eight.
        exact = solve(problem, excess)
        rounding = FILE_ROUNDING * (abs(float(pyo.value(model.level))) + abs(bracket.lower))
        if abs(exact.certificate / scaled.units.cost - bracket.lower) > rounding:
            raise
        return exact


def model_file(problem: Problem, excess: float, row_numbers: Sequence[int], kind: str) -> bytes:
    """In the data's own units, so that the optimum is the certificate. `kind` is lp or mps."""
    problem = well_scaled(problem, excess)
    prepared, names = scale_problem(problem, excess), variable_names(problem.model)
    rows = row_numbers if prepared.kept is None else [row_numbers[i] for i in prepared.kept]
    with pyomo_in_use():
        inputs = _paper_inputs(prepared, excess, False, names, [f"row{each}" for each in rows])
        return written(build_model(inputs), kind)
