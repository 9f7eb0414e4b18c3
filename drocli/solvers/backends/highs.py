"""HiGHS, given arrays: a program as it stands, or its dual with the basis kept between solves."""

import weakref
from collections import deque
from typing import Any

import highspy
import numpy as np

from drocli.errors import SolverError
from drocli.model import AnyArray, Floats, Ints
from drocli.solvers.backends.program import NoOptimum, Optimum, Program

Status = highspy.HighsModelStatus
NO_OPTIMUM = (Status.kInfeasible, Status.kUnbounded, Status.kUnboundedOrInfeasible)
# `threads` is never set: HiGHS has one scheduler a process, and refuses to run if it differs.
OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
DEVEX = {"simplex_dual_edge_weight_strategy": 1}
# Devex pricing halves the time on wide programs.
WELL_SCALED = {"presolve": "off", "simplex_scale_strategy": 0} | DEVEX
CAREFUL_OPTIONS = {"simplex_scale_strategy": 2, "simplex_dual_edge_weight_strategy": -1}
MIP_OPTIONS = {"mip_rel_gap": 1e-8, "mip_abs_gap": 1e-10, "mip_feasibility_tolerance": 1e-9}
# On a program of a few rows, these heuristics and restarts take longer than the search that they shorten.
FEW_ROWS = {"mip_allow_restart": False} | {
    f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
}
# Starting HiGHS takes as long as a small solve, so a few are kept.
_SPARE: deque[Any] = deque(maxlen=4)
MOST_SPARE_ENTRIES = 50_000
# A sparse matrix as HiGHS takes it: the number of entries, where each line starts, their places and values.
Compressed = tuple[int, AnyArray, AnyArray, Floats]
NO_ENTRIES: Compressed = (0, np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))


def accepted(status: Any) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(
            "HiGHS refused the model.\nCheck the data and the spec for numbers of extreme size."
        )


def new_highs(options: dict[str, Any]) -> Any:
    highs = highspy.Highs()
    # The unused callbacks refer back to the solver, and would keep it in memory until a garbage collection.
    highs.disableCallbacks()
    highs.callbacks.clear()
    for name, value in (OPTIONS | options).items():
        accepted(highs.setOptionValue(name, value))
    return highs


def run_highs(highs: Any) -> None:
    failed = highs.run() == highspy.HighsStatus.kError
    if not failed and highs.getModelStatus() == Status.kOptimal:
        return
    # A basis kept from earlier solves can cause a false failure, so try again without it.
    highs.clearSolver()
    for name, value in CAREFUL_OPTIONS.items():
        accepted(highs.setOptionValue(name, value))
    failed = highs.run() == highspy.HighsStatus.kError
    status = highs.getModelStatus()
    if status in NO_OPTIMUM:
        raise NoOptimum
    if failed or status != Status.kOptimal:
        raise SolverError(
            f"HiGHS stopped with the status '{highs.modelStatusToString(status)}'.\n"
            "Columns of very different sizes are the usual cause: try ambiguity.scale: standard."
        )


def compressed(major: Ints, minor: Ints, values: Floats, count: int) -> Compressed:
    # NumPy sorts short integers by radix, which is several times faster.
    order = (major.astype(np.uint16) if count < 2**16 else major).argsort(kind="stable")
    starts = major[order].searchsorted(np.arange(count))
    return len(order), starts.astype(np.int32), minor[order].astype(np.int32), values[order]


def solve_primal(program: Program, options: dict[str, Any] | None = None) -> Optimum:
    """Solve a linear or mixed-integer program from scratch."""
    hard = program.hardened()
    whole = np.flatnonzero(hard.integer).astype(np.int32)
    highs = new_highs((MIP_OPTIONS if len(whole) else {}) | (options or {}))
    lower, upper, rhs = np.array(hard.lower), np.array(hard.upper), np.array(hard.rhs)
    if (lower > upper).any():
        raise NoOptimum
    accepted(highs.addCols(len(lower), np.array(hard.cost), lower, upper, *NO_ENTRIES))
    ceiling = np.where(hard.equal, rhs, np.inf)
    accepted(highs.addRows(len(rhs), rhs, ceiling, *compressed(*hard.entries(), len(rhs))))
    if len(whole):
        accepted(highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8)))
    run_highs(highs)
    bound = highs.getInfo().mip_dual_bound if len(whole) else highs.getObjectiveValue()
    return Optimum(bound, np.array(highs.getSolution().col_value))


def lent_to(owner: object) -> Any:
    """A solver for well-scaled programs, which is used again once its owner is gone."""
    try:
        highs = _SPARE.pop()
    except IndexError:
        highs = new_highs(WELL_SCALED)
    weakref.finalize(owner, _keep_as_spare, highs)
    return highs


def _keep_as_spare(highs: Any) -> None:
    if highs.getNumNz() > MOST_SPARE_ENTRIES:
        # Clearing the model would not free its memory.
        return
    highs.clearModel()
    for name in CAREFUL_OPTIONS:
        highs.setOptionValue(name, WELL_SCALED[name])
    _SPARE.append(highs)


class DualSimplex:
    """The dual of a growing program: its rows are columns here, and its variables are rows.

    The basis has the size of the variables, not of the data. Integrality is ignored.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self._highs = lent_to(self)
        self._variables = self._rows = self._chunks = 0
        self._bounds = 0

    def set_cost(self, variable: int, cost: float) -> None:
        if variable < self._variables and cost != self.program.cost[variable]:
            floor = -np.inf if self.program.lower[variable] == 0 else cost
            accepted(self._highs.changeRowBounds(variable, floor, cost))
        self.program.cost[variable] = cost

    def solve(self) -> Optimum:
        if self._chunks < len(self.program.chunks):
            self._catch_up()
        run_highs(self._highs)
        self._solution = self._highs.getSolution()
        return Optimum(-self._highs.getObjectiveValue(), np.negative(self._solution.row_dual))

    def duals(self) -> Floats:
        return np.array(self._solution.col_value[self._bounds :])

    def _catch_up(self) -> None:
        """A new coefficient lies in a new row or a new variable."""
        program, known = self.program, self._rows
        rows, variables, values = program.entries(self._chunks)
        if not self._variables:
            self._add_variables(NO_ENTRIES)
            self._add_bounds()
        elif count := len(program.cost) - self._variables:
            old, new = rows < known, rows >= known
            self._add_variables(
                compressed(variables[old] - self._variables, rows[old] + self._bounds, values[old], count)
            )
            rows, variables, values = rows[new], variables[new], values[new]
        rhs = np.negative(program.rhs[known:])
        floor = [-np.inf if equal else 0.0 for equal in program.equal[known:]]
        ceiling = np.minimum(program.penalty[known:], program.limit[known:])
        entries = compressed(rows - known, variables, values, len(rhs))
        accepted(self._highs.addCols(len(rhs), rhs, floor, ceiling, *entries))
        self._variables, self._rows, self._chunks = len(program.cost), len(program.rhs), len(program.chunks)

    def _add_variables(self, entries: Compressed) -> None:
        cost, lower = self.program.cost[self._variables :], self.program.lower[self._variables :]
        floor = [each if low else -np.inf for each, low in zip(cost, lower, strict=True)]
        accepted(self._highs.addRows(len(cost), floor, cost, *entries))

    def _add_bounds(self) -> None:
        """Add a column for each bound other than `>= 0`. Variables added after the first solve have none."""
        bounds = [(j, 1.0, -low) for j, low in enumerate(self.program.lower) if low and low > -np.inf]
        bounds += [(j, -1.0, high) for j, high in enumerate(self.program.upper) if high < np.inf]
        count = self._bounds = len(bounds)
        if count:
            variables, signs, cost = zip(*bounds, strict=True)
            entries = count, np.arange(count, dtype=np.int32), np.array(variables, np.int32), signs
            accepted(self._highs.addCols(count, cost, np.zeros(count), [np.inf] * count, *entries))
