"""Clarabel, for programs with second-order or power cones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drocli.errors import SolverError
from drocli.model import Floats, Ints
from drocli.solvers.backends.program import NoOptimum, Optimum, Program

# Interior-point steps can stall on power cones; shorter steps or no equilibration get through.
ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.9, "equilibrate_enable": False},
    {"max_step_fraction": 0.7, "min_switch_step_length": 1e-3, "min_terminate_step_length": 1e-6},
)
TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
SETTINGS = {"verbose": False, "max_threads": 1, "max_iter": 300} | dict.fromkeys(TOLERANCES, 1e-10)
QUICK = {"iterative_refinement_max_iter": 1, "equilibrate_enable": False} | dict.fromkeys(TOLERANCES, 1e-9)
ACCEPTABLE_ERROR = 1e-8


class InteriorPoint:
    """Solves a growing program afresh each time. Integrality is ignored.

    A `quick` one first tries with fewer of Clarabel's safeguards, which suits a small, well-scaled program.
    """

    def __init__(self, program: Program, quick: bool = False) -> None:
        self.program, self._attempts = program, (QUICK, *ATTEMPTS) if quick else ATTEMPTS
        self._duals = np.zeros(0)

    def set_cost(self, variable: int, cost: float) -> None:
        self.program.cost[variable] = cost

    def duals(self) -> Floats:
        return self._duals

    def solve(self) -> Optimum:
        explicit = self.program.with_slacks()
        positions, matrix, rhs, cones = _standard_form(explicit)
        cost = np.array(explicit.cost)
        size = max(1.0, float(np.abs(cost).max()))
        answer = _best_answer(cost / size, matrix, rhs, cones, self._attempts)
        self._duals = np.array(answer.z)[positions] * size
        return Optimum(answer.obj_val_dual * size, np.array(answer.x))


@dataclass(eq=False)
class _CscMatrix:
    """The fields that Clarabel reads from SciPy's `csc_matrix`. Importing SciPy would take longer than most
    solves, and building its matrices longer than a small one.
    """

    shape: tuple[int, int]
    indptr: list[int]
    indices: list[int]
    data: list[float]
    has_canonical_format: bool = True


def _csc_matrix(shape: tuple[int, int], rows: Ints, columns: Ints, values: Floats) -> _CscMatrix:
    cells = columns * shape[0] + rows
    order = cells.argsort()
    cells, rows, values = cells[order], rows[order], values[order]
    if np.count_nonzero(repeats := cells[1:] == cells[:-1]):
        firsts = np.append(True, ~repeats).nonzero()[0]
        cells, rows, values = cells[firsts], rows[firsts], np.add.reduceat(values, firsts)
    starts = cells.searchsorted(np.arange(shape[1] + 1) * shape[0])
    return _CscMatrix(shape, starts.tolist(), rows.tolist(), values.tolist())


def _standard_form(program: Program) -> tuple[Ints, _CscMatrix, Floats, list[Any]]:
    """Clarabel's form, where `rhs - matrix @ v` lies in the cones. First comes each row's position in it."""
    import clarabel

    count, equalities = len(program.rhs), sum(program.equal)
    order = np.argsort(~np.array(program.equal, dtype=bool), kind="stable")
    positions, (rows, variables, values) = order.argsort(), program.entries()
    lower, upper = np.array(program.lower), np.array(program.upper)
    free = lower != upper
    floors, ceilings, fixed = (
        each.nonzero()[0] for each in (free & (lower > -np.inf), free & (upper < np.inf), ~free)
    )
    in_cones = np.array([variable for cone in program.cones for variable in cone.variables], dtype=np.intp)
    # Each bound, and each entry of a cone, is a row with one coefficient.
    alone = np.concatenate([floors, ceilings, fixed, in_cones])
    signs = np.repeat([-1.0, 1.0, -1.0], [len(floors), len(ceilings), len(fixed) + len(in_cones)])
    matrix = _csc_matrix(
        (count + len(alone), len(lower)),
        np.concatenate([positions[rows], np.arange(count, count + len(alone))]),
        np.concatenate([variables, alone]),
        np.concatenate([-values, signs]),
    )
    rhs = [
        np.array(program.rhs)[order],
        lower[floors],
        -upper[ceilings],
        lower[fixed],
        np.zeros(len(in_cones)),
    ]
    cones = [
        clarabel.ZeroConeT(equalities),
        clarabel.NonnegativeConeT(count - equalities + len(floors) + len(ceilings)),
        clarabel.ZeroConeT(len(fixed)),
    ]
    for cone in program.cones:
        if cone.power is None:
            cones.append(clarabel.SecondOrderConeT(len(cone.variables)))
        else:
            cones.append(clarabel.PowerConeT(cone.power))
    return positions, matrix, -np.concatenate(rhs), cones


def _best_answer(
    cost: Floats, matrix: _CscMatrix, rhs: Floats, cones: list[Any], attempts: Sequence[dict[str, Any]]
) -> Any:
    import clarabel

    best, least_error = None, np.inf
    no_quadratic_term = _CscMatrix((len(cost), len(cost)), [0] * (len(cost) + 1), [], [])
    for attempt in attempts:
        settings = clarabel.DefaultSettings()
        for name, value in (SETTINGS | attempt).items():
            setattr(settings, name, value)
        answer = clarabel.DefaultSolver(
            no_quadratic_term, cost.tolist(), matrix, rhs.tolist(), cones, settings
        ).solve()
        if str(answer.status) in ("PrimalInfeasible", "DualInfeasible"):
            raise NoOptimum
        gap = abs(answer.obj_val - answer.obj_val_dual) / max(1.0, abs(answer.obj_val))
        error = max(gap, answer.r_prim, answer.r_dual)
        if error < least_error:
            best, least_error = answer, error
        if error < ACCEPTABLE_ERROR:
            break
    if best is None or least_error > 1e-5:
        raise SolverError(
            f"Clarabel stopped with the status '{answer.status}'.\n"
            "A p very close to 1 or a tiny budget is the usual cause: try --p 1, --p 2 or --excess 0."
        )
    return best
