"""HiGHS, given arrays: a linear program solved once, or solved again and again as it grows.

`Simplex` and `DualSimplex` keep their basis between solves, so that a few new rows cost a few pivots.
"""

import weakref
from collections import deque
from collections.abc import Iterator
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
SMALL_MIP_OPTIONS = {"mip_allow_restart": False} | {
    f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
}
# Starting HiGHS takes as long as a small solve, so a few are kept.
_POOL: deque[Any] = deque(maxlen=4)
MAX_POOLED_ENTRIES = 50_000
# A sparse matrix as HiGHS takes it: the number of entries, where each row starts, their indices and values.
Compressed = tuple[int, AnyArray, AnyArray, Floats]
NO_ENTRIES: Compressed = (0, np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))


def solve_primal(program: Program, options: dict[str, Any] | None = None) -> Optimum:
    """Solve a linear or mixed-integer program from scratch."""
    explicit = program.with_slacks()
    integer = np.flatnonzero(explicit.integer).astype(np.int32)
    highs = new_highs((MIP_OPTIONS if len(integer) else {}) | (options or {}))
    lower, upper, rhs = np.array(explicit.lower), np.array(explicit.upper), np.array(explicit.rhs)
    if (lower > upper).any():
        raise NoOptimum
    check_status(highs.addCols(len(lower), np.array(explicit.cost), lower, upper, *NO_ENTRIES))
    ceiling = np.where(explicit.equal, rhs, np.inf)
    check_status(highs.addRows(len(rhs), rhs, ceiling, *compressed(*explicit.entries(), len(rhs))))
    if len(integer):
        check_status(highs.changeColsIntegrality(len(integer), integer, np.ones(len(integer), np.uint8)))
    run_highs(highs)
    bound = highs.getInfo().mip_dual_bound if len(integer) else highs.getObjectiveValue()
    return Optimum(bound, np.array(highs.getSolution().col_value))


def solve_lp(cost: Floats, matrix: Floats, rhs: Floats, penalty: Floats) -> Floats:
    """The free vector v that minimises `cost @ v + penalty @ max(0, rhs - matrix @ v)`.

    An infinite penalty makes its row a constraint.
    """
    program = Program()
    variables = program.variables(len(cost), lower=-np.inf, cost=cost)
    program.put_matrix(program.rows(rhs, penalty=penalty), variables, matrix)
    return DualSimplex(program).solve().values


class Simplex:
    """A growing program as it stands. It has no soft rows, and a new entry lies in a new row or column."""

    def __init__(self, program: Program, options: dict[str, Any] | None = None) -> None:
        self.program, options = program, options or {}
        self._highs = (
            pooled_highs(self) if options is WELL_SCALED else new_highs({"presolve": "off"} | options)
        )
        self._variables = self._rows = self._chunks = 0

    def set_cost(self, variable: int, cost: float) -> None:
        self.program.cost[variable] = cost
        if variable < self._variables:
            check_status(self._highs.changeColCost(variable, cost))

    def set_bounds(self, variable: int, lower: float, upper: float) -> None:
        self.program.lower[variable], self.program.upper[variable] = lower, upper
        if variable < self._variables:
            check_status(self._highs.changeColBounds(variable, lower, upper))

    def set_coefficient(self, row: int, variable: int, value: float) -> None:
        """Take note of a coefficient that was changed in the program."""
        if row < self._rows and variable < self._variables:
            check_status(self._highs.changeCoeff(row, variable, value))

    def solve(self) -> Optimum:
        """Integrality is ignored."""
        self._sync()
        run_highs(self._highs)
        return Optimum(self._highs.getObjectiveValue(), self.values())

    def duals(self) -> Floats:
        return np.array(self._highs.getSolution().row_dual)

    def solve_each(self, right_sides: Floats) -> Iterator[float]:
        """The optimum for each row of `right_sides` in turn; inf where there is none."""
        self._sync()
        rows = np.arange(self._rows, dtype=np.int32)
        for rhs, ceiling in zip(right_sides, np.where(self.program.equal, right_sides, np.inf), strict=True):
            check_status(self._highs.changeRowsBounds(len(rows), rows, rhs, ceiling))
            try:
                run_highs(self._highs)
            except NoOptimum:
                yield np.inf
            else:
                yield self._highs.getObjectiveValue()

    def values(self) -> Floats:
        return np.array(self._highs.getSolution().col_value)

    def solve_within(self, variables: Ints, bounds: Floats) -> Optimum | None:
        """The optimum with these bounds, of shape (variables, 2), or None. The bounds stay in force."""
        if (bounds[:, 0] > bounds[:, 1]).any():
            return None
        self.override_bounds(variables, bounds)
        try:
            return self.solve()
        except NoOptimum:
            return None

    def override_bounds(self, variables: Ints, bounds: Floats) -> None:
        """Change bounds in the solver, but not in the program."""
        lower, upper = np.ascontiguousarray(bounds.T)
        check_status(self._highs.changeColsBounds(len(variables), variables.astype(np.int32), lower, upper))

    def _sync(self) -> None:
        program = self.program
        if (self._variables, self._rows) == (len(program.cost), len(program.rhs)):
            return
        rows, variables, values = program.entries(self._chunks)
        old = rows < self._rows
        cost, lower, upper = (
            np.array(each[self._variables :], dtype=float)
            for each in (program.cost, program.lower, program.upper)
        )
        if (lower > upper).any():
            raise NoOptimum
        joined = compressed(variables[old] - self._variables, rows[old], values[old], len(cost))
        check_status(self._highs.addCols(len(cost), cost, lower, upper, *joined))
        rhs = np.array(program.rhs[self._rows :], dtype=float)
        own = compressed(rows[~old] - self._rows, variables[~old], values[~old], len(rhs))
        check_status(
            self._highs.addRows(len(rhs), rhs, np.where(program.equal[self._rows :], rhs, np.inf), *own)
        )
        self._variables, self._rows, self._chunks = len(program.cost), len(program.rhs), len(program.chunks)


class DualSimplex:
    """The dual of a growing program: its rows are columns here, and its variables are rows.

    The basis has the size of the variables, not of the data. Integrality is ignored.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self._highs = pooled_highs(self)
        self._variables = self._rows = self._chunks = 0
        self._bounds = 0

    def set_cost(self, variable: int, cost: float) -> None:
        if variable < self._variables and cost != self.program.cost[variable]:
            floor = -np.inf if self.program.lower[variable] == 0 else cost
            check_status(self._highs.changeRowBounds(variable, floor, cost))
        self.program.cost[variable] = cost

    def solve(self) -> Optimum:
        if self._chunks < len(self.program.chunks):
            self._sync()
        run_highs(self._highs)
        self._solution = self._highs.getSolution()
        return Optimum(-self._highs.getObjectiveValue(), np.negative(self._solution.row_dual))

    def duals(self) -> Floats:
        return np.array(self._solution.col_value[self._bounds :])

    def _sync(self) -> None:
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
        check_status(self._highs.addCols(len(rhs), rhs, floor, ceiling, *entries))
        self._variables, self._rows, self._chunks = len(program.cost), len(program.rhs), len(program.chunks)

    def _add_variables(self, entries: Compressed) -> None:
        cost, lower = self.program.cost[self._variables :], self.program.lower[self._variables :]
        floor = [each if low else -np.inf for each, low in zip(cost, lower, strict=True)]
        check_status(self._highs.addRows(len(cost), floor, cost, *entries))

    def _add_bounds(self) -> None:
        """Add a column for each bound other than `>= 0`. Variables added after the first solve have none."""
        bounds = [(j, 1.0, -low) for j, low in enumerate(self.program.lower) if low and low > -np.inf]
        bounds += [(j, -1.0, high) for j, high in enumerate(self.program.upper) if high < np.inf]
        count = self._bounds = len(bounds)
        if count:
            variables, signs, cost = zip(*bounds, strict=True)
            entries = count, np.arange(count, dtype=np.int32), np.array(variables, np.int32), signs
            check_status(self._highs.addCols(count, cost, np.zeros(count), [np.inf] * count, *entries))


def check_status(status: Any) -> None:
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
        check_status(highs.setOptionValue(name, value))
    return highs


def run_highs(highs: Any) -> None:
    failed = highs.run() == highspy.HighsStatus.kError
    if not failed and highs.getModelStatus() == Status.kOptimal:
        return
    # A basis kept from earlier solves can cause a false failure, so try again without it.
    highs.clearSolver()
    for name, value in CAREFUL_OPTIONS.items():
        check_status(highs.setOptionValue(name, value))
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


def pooled_highs(owner: object) -> Any:
    """A HiGHS instance for well-scaled programs. It returns to the pool once its owner is gone."""
    try:
        highs = _POOL.pop()
    except IndexError:
        highs = new_highs(WELL_SCALED)
    weakref.finalize(owner, _return_to_pool, highs)
    return highs


def _return_to_pool(highs: Any) -> None:
    if highs.getNumNz() > MAX_POOLED_ENTRIES:
        # Clearing the model would not free its memory.
        return
    highs.clearModel()
    for name in CAREFUL_OPTIONS:
        highs.setOptionValue(name, WELL_SCALED[name])
    _POOL.append(highs)
