"""The paper's own linear program in Pyomo: a dual vector for every row and piece.

    min  linear.x + price * budget + level + sum_i cap_i * surplus_i
    surplus_i + level >= the supremum over the context of [piece k - price * cost of moving row i there]

Each supremum is replaced by its dual. The compact program shares no such step, so each tests the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from drocli.errors import SolverError
from drocli.model import (
    DUAL_NORM,
    FAR,
    CompactObjective,
    ContextConstraints,
    Floats,
    Problem,
    Rows,
    Solution,
    length,
)
from drocli.solvers import compact
from drocli.solvers.backends import NoOptimum
from drocli.solvers.compact import Bracket, ScaledProblem, scale_problem, why_no_optimum, with_worst_case
from drocli.solvers.large_numbers import well_scaled
from drocli.solvers.reference.driver import (
    bound_norm,
    cones_needed,
    declare_decisions,
    dot,
    driver_for,
    new_variable,
    pyomo_in_use,
    run,
    variable_names,
    written,
)

# The relative rounding of the numbers in a result file from CBC.
FILE_ROUNDING = 2e-7


@dataclass(eq=False)
class PaperInputs:
    """What to write. Without `limits`, a row's distance stands for the move of its features."""

    objective: CompactObjective
    rows: Rows
    budget: float
    limits: ContextConstraints | None
    variable_names: Sequence[str]
    row_names: Sequence[Any]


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
    values = np.array([each.value for each in [*model.decision.values(), model.price, model.level]])
    integer = np.flatnonzero(scaled.model.decisions.integer)
    values[integer] = values[integer].round()
    point = scaled.point(values)
    if prepared.moving:
        point = replace(point, level=point.level + point.price * problem.rows.edge / prepared.distance_unit)
    evaluation = scaled.evaluate(point, rows, rows.edge + rows.below_edge + prepared.scaled_excess(excess))
    bracket = Bracket(evaluation.point, evaluation.upper, float(pyo.value(model.certificate)))
    try:
        return with_worst_case(prepared, prepared.solution(bracket), excess)
    except SolverError:
        if "highs" in solver.lower():
            raise
        # CBC's result file has eight digits, too few where large terms cancel. The default engine
        # supplies the rest, provided that it confirms those eight.
        exact = compact.solve(problem, excess)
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


def scaled_paper_inputs(prepared: ScaledProblem, excess: float) -> PaperInputs:
    names = [f"x{j}" for j in range(prepared.scaled.size)]
    return _paper_inputs(prepared, excess, True, names, range(len(prepared.rows)))


def _paper_inputs(
    prepared: ScaledProblem, excess: float, in_solver_units: bool, names: Sequence[str], rows: Sequence[Any]
) -> PaperInputs:
    problem = prepared.problem
    objective: CompactObjective = prepared.scaled
    if not in_solver_units:
        objective = CompactObjective(problem.model.with_radius(problem.radius(excess)))
    if not prepared.moving:
        least_budget = prepared.rows.edge + prepared.rows.below_edge
        return PaperInputs(objective, prepared.rows, least_budget, None, names, rows)
    unit, transport = prepared.distance_unit if in_solver_units else 1.0, problem.model.transport
    # The model pays each row's way into the box itself.
    distance = problem.rows.distance - transport.entry_cost(problem.rows.outcomes)
    limits = problem.context_constraints() if problem.context_constraints and transport.norm != 2 else None
    outcomes = np.where(transport.scale > 0, problem.rows.outcomes, prepared.rows.outcomes)
    scaled_rows, budget = (
        Rows(outcomes, distance / unit, problem.rows.cap),
        (problem.rows.minimum + excess) / unit,
    )
    near = limits and _near_constraints(limits, distance, unit)
    return PaperInputs(objective, scaled_rows, budget, near, names, rows)


def _near_constraints(limits: ContextConstraints, distance: Floats, unit: float) -> ContextConstraints | None:
    """The context's constraints in solver units, without those far beyond every row's way into it."""
    reach = np.abs(limits.matrix).sum(axis=1) * (distance[:, None] + FAR * unit)
    near = (limits.needed > -reach).any(axis=0) | limits.equal
    if not near.any():
        return None
    return ContextConstraints(limits.matrix[near], limits.needed[:, near] / unit, limits.equal[near])


def build_model(inputs: PaperInputs) -> Any:
    _require_linear(inputs.objective)
    return _Builder(inputs).model


def _require_linear(objective: CompactObjective) -> None:
    for block, transport in zip(objective.blocks, objective.transports, strict=True):
        known_steepness = block.constant_slopes and not transport.boxed
        power = transport.radius is None and transport.p > 1
        if not transport.frozen and transport.curved and (power or not known_steepness):
            raise cones_needed(f"p = {transport.p:g}" if power else "the 2-norm")


class _Builder:
    def __init__(self, inputs: PaperInputs) -> None:
        self.inputs, self.objective = inputs, inputs.objective
        self.dual_norm = DUAL_NORM[self.objective.model.transport.norm]
        model = self.model = pyo.ConcreteModel("drotrimm")
        self.x = declare_decisions(model, self.objective.model.decisions, inputs.variable_names)
        model.price, model.level = pyo.Var(within=pyo.NonNegativeReals), pyo.Var()
        model.surplus = pyo.Var(inputs.row_names, within=pyo.NonNegativeReals)
        model.multiplier, model.term = pyo.VarList(), pyo.VarList()
        model.piece, model.slope, model.norm = (pyo.ConstraintList() for _ in range(3))
        if self.objective.floored and len(self.objective.blocks) > 1 and self.dual_norm != np.inf:
            model.norm.add(model.price >= self.objective.least_price(np.zeros(len(self.x))))
        self.affine = [
            [
                [dot(coefficients, [*(self.x[j] for j in block.variables), 1.0]) for coefficients in piece]
                for piece in block.pieces
            ]
            for block in self.objective.blocks
        ]
        for i, name in enumerate(inputs.row_names):
            self._add_row(i, model.surplus[name] + model.level)
        hinges = dot(inputs.rows.cap, model.surplus.values())
        linear = dot(self.objective.model.loss.linear, self.x)
        model.certificate = pyo.Objective(expr=linear + inputs.budget * model.price + model.level + hinges)

    def _add_row(self, i: int, cover: Any) -> None:
        """`cover` must reach each piece's supremum over the context, less the price of getting there."""
        if len(self.affine) == 1:
            for k in range(len(self.affine[0])):
                self.model.piece.add(cover >= self._outcome_part(i, 0, k) + self._feature_part(i))
            return
        terms = [self.model.term.add() for _ in self.affine]
        for g, term in enumerate(terms):
            for k in range(len(self.affine[g])):
                self.model.piece.add(term >= self._outcome_part(i, g, k))
        self.model.piece.add(cover >= sum(terms) + self._feature_part(i))

    def _feature_part(self, i: int) -> Any:
        limits = self.inputs.limits
        if limits is None:
            return -float(self.inputs.rows.distance[i]) * self.model.price
        multipliers = [new_variable(self.model, None if equal else 0.0) for equal in limits.equal]
        vector = [dot(column, multipliers) for column in limits.matrix.T if column.any()]
        bound_norm(self.model, vector, self.model.price, self.dual_norm)
        return dot(-limits.needed[i], multipliers)

    def _outcome_part(self, i: int, g: int, k: int) -> Any:
        block, transport = self.objective.blocks[g], self.objective.transports[g]
        *slopes, intercept = self.affine[g][k]
        outcomes = self.inputs.rows.outcomes[i, block.columns]
        value = intercept + dot(outcomes, slopes)
        if transport.frozen:
            return value
        ceiling = self.model.price if transport.radius is None else new_variable(self.model, 0.0)
        if transport.radius is not None:
            value += (
                max(transport.radius, float(transport.entry_cost(outcomes)) ** (1 / transport.p)) * ceiling
            )
        if transport.curved:
            self.model.norm.add(ceiling >= float(length(block.pieces[k, :-1, -1] * transport.scale, 2)))
            return value
        vector = []
        for slope, scale, up, down in zip(
            slopes, transport.scale.tolist(), *transport.rooms(outcomes), strict=True
        ):
            net = scale * slope
            for sign, room in ((-1.0, float(up)), (1.0, float(down))):
                if np.isfinite(room):
                    multiplier = new_variable(self.model, 0.0)
                    net, value = net + sign * multiplier, value + room * multiplier
            vector.append(new_variable(self.model))
            self.model.slope.add(vector[-1] == net)
        bound_norm(self.model, vector, ceiling, self.dual_norm)
        return value
