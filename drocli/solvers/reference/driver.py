"""Writing a model in Pyomo, and handing it to a solver or to a file."""

import logging
import re
import threading
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition as Ended

from drocli.errors import InputError, SolverError, shown
from drocli.model import Decisions, Floats, Model
from drocli.solvers.backends import MIP_OPTIONS, OPTIONS, NoOptimum

_PYOMO_LOCK = threading.Lock()
_HIGHS = {name: value for name, value in (OPTIONS | MIP_OPTIONS).items() if name != "output_flag"}
# Their default gaps for integers would fail the check of the answer.
_TIGHT = {"highs": _HIGHS, "gurobi": {"MIPGap": 1e-8}, "cplex": {"mip_tolerances_mipgap": 1e-8}}


@contextmanager
def pyomo_in_use() -> Iterator[None]:
    """Pyomo is not thread-safe, so threads take turns. Its log goes to standard output, so it is muted."""
    logger = logging.getLogger("pyomo")
    with _PYOMO_LOCK:
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            logger.setLevel(level)


def driver_for(solver: str) -> Any:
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


def run(driver: Any, solver: str, model: Any) -> None:
    options = next((each for name, each in _TIGHT.items() if name in solver.lower()), {})
    try:
        outcome = driver.solve(model, load_solutions=False, options=dict(options))
    except Exception as error:
        raise SolverError(f"the solver {solver} failed: {error}\nTry the default engine.") from None
    ended = outcome.solver.termination_condition
    if ended in (Ended.infeasible, Ended.unbounded, Ended.infeasibleOrUnbounded):
        raise NoOptimum
    if ended != Ended.optimal:
        raise SolverError(f"the solver {solver} stopped with the status '{ended}'.\nTry the default engine.")
    model.solutions.load_from(outcome)
    # A solver gives no value to a variable that is in no constraint.
    for variable in model.component_data_objects(pyo.Var):
        variable.set_value(variable.value or 0.0, skip_validation=True)


def written(model: Any, kind: str) -> bytes:
    """`kind` is lp or mps."""
    options = {"symbolic_solver_labels": True} | ({"skip_objective_sense": True} if kind == "mps" else {})
    with TemporaryDirectory() as folder:
        path = Path(folder, f"model.{kind}")
        model.write(str(path), format=kind, io_options=options)
        return path.read_bytes()


def variable_names(model: Model) -> list[str]:
    decisions = model.decisions
    helpers = [f"helper{j + 1}" for j in range(len(decisions.lower) - len(decisions.names))]
    if model.loss.risk:
        helpers[0] = "threshold"
    return _safe_names([*decisions.names, *helpers])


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


def dot(coefficients: Floats, terms: Iterable[Any]) -> Any:
    return pyo.quicksum(
        value * term for value, term in zip(coefficients.tolist(), terms, strict=False) if value
    )


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def declare_decisions(model: Any, decisions: Decisions, names: Sequence[str]) -> list[Any]:
    model.decision, model.limit = pyo.Var(names), pyo.ConstraintList()
    x = list(model.decision.values())
    for variable, low, high, integer in zip(
        x, decisions.lower, decisions.upper, decisions.integer, strict=True
    ):
        variable.domain = pyo.Integers if integer else pyo.Reals
        variable.bounds = _finite(low), _finite(high)
    for coefficients, rhs, equal in zip(
        decisions.matrix, decisions.rhs.tolist(), decisions.equal, strict=True
    ):
        left = dot(coefficients, x) if coefficients.any() else 0 * x[0]
        model.limit.add(left == rhs if equal else left >= rhs)
    return x


def new_variable(model: Any, lower: float | None = None) -> Any:
    variable = model.multiplier.add()
    variable.setlb(lower)
    return variable


def bound_norm(model: Any, vector: list[Any], ceiling: Any, norm: float) -> None:
    summed = norm == 1 and len(vector) > 1
    sizes = [new_variable(model, 0.0) if summed else ceiling for _ in vector]
    for entry, size in zip(vector, sizes, strict=True):
        model.norm.add(entry <= size)
        model.norm.add(-entry <= size)
    if summed:
        model.norm.add(sum(sizes) <= ceiling)


def cones_needed(cause: str) -> InputError:
    return InputError(
        f"the Pyomo model is a linear program, and {cause} needs cones here.\n"
        "Solve with the default engine (no --engine or --solver), or use p: 1 with norm: 1 or inf."
    )
