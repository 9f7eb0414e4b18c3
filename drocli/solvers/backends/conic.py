"""Clarabel, for programs with second-order or power cones."""

from typing import Any

import numpy as np

from drocli.errors import SolverError
from drocli.model.arrays import Floats
from drocli.solvers.backends.program import NoOptimum, Optimum, Program

# Interior-point steps can stall on power cones; shorter steps or no equilibration get through.
ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.9, "equilibrate_enable": False},
    {"max_step_fraction": 0.7, "min_switch_step_length": 1e-3, "min_terminate_step_length": 1e-6},
)
TOLERANCE = 1e-10
GOOD_ENOUGH = 1e-8


class InteriorPoint:
    """Solves a growing program afresh each time. Integrality is ignored."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._duals = np.zeros(0)

    def set_cost(self, variable: int, cost: float) -> None:
        self.program.cost[variable] = cost

    def duals(self) -> Floats:
        return self._duals

    def solve(self) -> Optimum:
        hard = self.program.hardened()
        order = np.argsort(~np.array(hard.equal, dtype=bool), kind="stable")
        size = max(1.0, float(np.abs(hard.cost).max()))
        answer = _best_answer(np.array(hard.cost) / size, *_standard_form(hard, order))
        self._duals = np.empty(len(order))
        self._duals[order] = np.array(answer.z)[: len(order)] * size
        return Optimum(answer.obj_val_dual * size, np.array(answer.x))


def _standard_form(program: Program, order: Any) -> tuple[Any, Floats, list[Any]]:
    """Clarabel's form, where `rhs - matrix @ v` lies in the cones. The program's rows lead, in `order`."""
    import clarabel
    from scipy import sparse

    count = len(program.cost)
    rows, variables, values = program.entries()
    own = sparse.csr_array((values, (rows, variables)), shape=(len(order), count))
    lower, upper = np.array(program.lower), np.array(program.upper)
    in_cones = [variable for cone in program.cones for variable in cone.variables]
    pinned = lower == upper
    floors, ceilings = (
        np.flatnonzero(np.isfinite(lower) & ~pinned),
        np.flatnonzero(np.isfinite(upper) & ~pinned),
    )
    identity = sparse.eye_array(count, format="csr")
    parts = [own[order], identity[floors], -identity[ceilings], identity[pinned], identity[in_cones]]
    rhs = [
        np.array(program.rhs)[order],
        lower[floors],
        -upper[ceilings],
        lower[pinned],
        np.zeros(len(in_cones)),
    ]
    equalities = sum(program.equal)
    cones = [
        clarabel.ZeroConeT(equalities),
        clarabel.NonnegativeConeT(len(order) - equalities + len(floors) + len(ceilings)),
        clarabel.ZeroConeT(int(pinned.sum())),
    ]
    for cone in program.cones:
        round_cone = cone.power is None
        cones.append(
            clarabel.SecondOrderConeT(len(cone.variables)) if round_cone else clarabel.PowerConeT(cone.power)
        )
    return sparse.csc_matrix(-sparse.vstack(parts)), -np.concatenate(rhs), cones


def _best_answer(cost: Floats, matrix: Any, rhs: Floats, cones: list[Any]) -> Any:
    import clarabel
    from scipy import sparse

    best, least_error = None, np.inf
    for attempt in ATTEMPTS:
        settings = clarabel.DefaultSettings()
        tolerances = {"tol_gap_abs": TOLERANCE, "tol_gap_rel": TOLERANCE, "tol_feas": TOLERANCE}
        for name, value in (
            {"verbose": False, "max_threads": 1, "max_iter": 300} | tolerances | attempt
        ).items():
            setattr(settings, name, value)
        no_squares = sparse.csc_matrix((len(cost), len(cost)))
        answer = clarabel.DefaultSolver(no_squares, cost, matrix, rhs, cones, settings).solve()
        if str(answer.status) in ("PrimalInfeasible", "DualInfeasible"):
            raise NoOptimum
        gap = abs(answer.obj_val - answer.obj_val_dual) / max(1.0, abs(answer.obj_val))
        error = max(gap, answer.r_prim, answer.r_dual)
        if error < least_error:
            best, least_error = answer, error
        if error < GOOD_ENOUGH:
            break
    if best is None or least_error > 1e-5:
        raise SolverError(
            f"Clarabel stopped with the status '{answer.status}'.\n"
            "A p very close to 1 or a tiny budget is the usual cause: try --p 1, --p 2 or --excess 0."
        )
    return best
