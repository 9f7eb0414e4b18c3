"""The paper's model solved by any solver that Pyomo drives, or written to a file."""

import logging
import re
import threading
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ended

from drocli.errors import InputError, SolverError, shown
from drocli.model.arrays import Floats
from drocli.model.bound import CompactObjective
from drocli.model.problem import ContextLimits, Problem, Solution
from drocli.model.support import FAR
from drocli.model.trimming import Rows
from drocli.solvers.backends.highs import MIP_OPTIONS, OPTIONS
from drocli.solvers.engine import ScaledProblem, scale_problem, solve, why_no_optimum, with_worst_case
from drocli.solvers.limits.any_size import well_scaled
from drocli.solvers.reference.paper_model import PaperInputs, build_model
from drocli.solvers.search.working_set import Bracket

FILE_ROUNDING = 2e-7
_PYOMO_LOCK = threading.Lock()
_HIGHS = {name: value for name, value in (OPTIONS | MIP_OPTIONS).items() if name != "output_flag"}
# Their default gaps for whole numbers would fail the check of the answer.
_TIGHT = {"highs": _HIGHS, "gurobi": {"MIPGap": 1e-8}, "cplex": {"mip_tolerances_mipgap": 1e-8}}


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
    with _pyomo_in_use():
        driver = _driver(solver)
        model = build_model(scaled_paper_inputs(prepared, excess))
        _run(driver, solver, model, prepared, excess)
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


@contextmanager
def _pyomo_in_use() -> Iterator[None]:
    """Pyomo is not thread-safe, so threads take turns. Its log goes to standard output, so it is muted."""
    logger = logging.getLogger("pyomo")
    with _PYOMO_LOCK:
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            logger.setLevel(level)


def _driver(solver: str) -> Any:
    try:
        driver = pyo.SolverFactory(solver)
        if driver.available(exception_flag=False):
            return driver
    except Exception:  # Each of Pyomo's plug-ins fails in its own way when its solver is absent.
        pass
    raise InputError(
        f"Pyomo finds no solver {shown(solver)} on this machine.\n"
        "Install it, or use --solver highs, which comes with drotrimm."
    )


def _run(driver: Any, solver: str, model: Any, prepared: ScaledProblem, excess: float) -> None:
    options = next((each for name, each in _TIGHT.items() if name in solver.lower()), {})
    try:
        outcome = driver.solve(model, load_solutions=False, options=dict(options))
    except Exception as error:
        raise SolverError(f"the solver {solver} failed: {error}\nTry the default engine.") from None
    ended = outcome.solver.termination_condition
    if ended in (Ended.infeasible, Ended.unbounded, Ended.infeasibleOrUnbounded):
        raise why_no_optimum(prepared, excess)
    if ended != Ended.optimal:
        raise SolverError(f"the solver {solver} stopped with the status '{ended}'.\nTry the default engine.")
    model.solutions.load_from(outcome)


def model_file(problem: Problem, excess: float, row_numbers: Sequence[int], kind: str) -> bytes:
    """In the data's own units, so that the optimum is the certificate. `kind` is lp or mps."""
    problem = well_scaled(problem, excess)
    prepared, decisions = scale_problem(problem, excess), problem.model.decisions
    helpers = [f"helper{j + 1}" for j in range(len(decisions.lower) - len(decisions.names))]
    if problem.model.loss.risk:
        helpers[0] = "threshold"
    rows = row_numbers if prepared.kept is None else [row_numbers[i] for i in prepared.kept]
    names = _safe_names([*decisions.names, *helpers])
    options = {"symbolic_solver_labels": True} | ({"skip_objective_sense": True} if kind == "mps" else {})
    with _pyomo_in_use(), TemporaryDirectory() as folder:
        path = Path(folder, f"model.{kind}")
        model = build_model(_paper_inputs(prepared, excess, False, names, [f"row{each}" for each in rows]))
        model.write(str(path), format=kind, io_options=options)
        return path.read_bytes()


def _safe_names(names: Sequence[str]) -> list[str]:
    """Letters, digits and underscores only, so that no name can be read as part of the model."""
    safe: dict[str, None] = {}
    for name in names:
        letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = candidate = re.sub(r"\W+", "_", letters).strip("_")[:60] or "item"
        for number in range(2, len(names) + 2):
            if candidate not in safe:
                break
            candidate = f"{stem}_{number}"
        safe[candidate] = None
    return list(safe)
