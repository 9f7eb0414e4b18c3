"""A general problem as one linear program in Pyomo, with multipliers or a recourse for every row."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from drocli.errors import DrotrimmError
from drocli.model import DUAL_NORM, Decisions, Floats, Problem, SecondStage, length
from drocli.solvers.backends import NoOptimum
from drocli.solvers.checks import LINEAR_TOLERANCE, failed_check, tidy
from drocli.solvers.general import (
    BlockTerm,
    GeneralSolver,
    Incumbent,
    MasterSearch,
    ProblemCache,
    ScaledObjective,
    SeparationOracle,
    Term,
    proxy_model,
)
from drocli.solvers.large_numbers import MAX_EXPORTED_BOUND, with_reduced_big_m, without_far_bounds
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
from drocli.solvers.scaling import scale_decisions


class PyomoSearch(MasterSearch):
    """The decision and the multipliers are the named solver's. Arithmetic on all rows checks them."""

    def __init__(
        self, solver: str, objectives: list[ScaledObjective], decisions: Decisions, units: Floats
    ) -> None:
        super().__init__(objectives, decisions, units)
        self.solver = solver

    def model(self, excess: float) -> pyo.ConcreteModel:
        names = [f"x{j}" for j in range(len(self.units))]
        decisions = scale_decisions(self.decisions, self.units)
        return build_general_model(
            self.objectives, decisions, self.units, excess, names, range(len(self.ambiguity))
        )

    def solve(self, excess: float) -> Incumbent:
        with pyomo_in_use():
            driver, model = driver_for(self.solver), self.model(excess)
            try:
                run(driver, self.solver, model)
            except NoOptimum:
                # The default search tells an unbounded cost from limits that cannot be met.
                super().solve(excess)
                raise failed_check("it found no optimum, but the problem has one") from None
        x = tidy(np.array([each.value for each in model.decision.values()]) * self.units, self.units)
        x, upper_bounds = self.decisions.clipped(np.where(self.decisions.integer, x.round(), x)), []
        for scaled, block in zip(self.objectives, model.goal.values(), strict=True):
            thresholds = np.array([each.value for each in block.threshold.values()]) * scaled.unit
            upper_bounds.append(
                SeparationOracle(scaled.objective, x, excess).at(block.price.value * scaled.unit, thresholds)
            )
        return Incumbent(x, float(pyo.value(model.certificate)) * self.objectives[0].unit, upper_bounds)


def general_model_file(problem: Problem, excess: float, row_numbers: Sequence[int], kind: str) -> bytes:
    """In the data's own units, so that the optimum is the certificate. `kind` is lp or mps."""
    cache, decisions = ProblemCache(problem), _near_decisions(problem, excess)
    objectives = [cache.scaled(cache.loss.objective, excess)]
    objectives += [
        replace(cache.scaled(each.criterion, excess), at_most=each.at_most) for each in cache.loss.limits
    ]
    rows = [f"row{row_numbers[i]}" for i in cache.ambiguity(excess).index.tolist()]
    units, names = np.ones(len(decisions.lower)), variable_names(problem.model)
    with pyomo_in_use():
        plain = [replace(scaled, unit=1.0) for scaled in objectives]
        return written(build_general_model(plain, decisions, units, excess, names, rows), kind)


def _near_decisions(problem: Problem, excess: float) -> Decisions:
    """Without the large numbers, which other solvers stumble over, if that leaves the optimum where it is."""
    decisions = problem.model.decisions
    near = without_far_bounds(with_reduced_big_m(proxy_model(problem.model)), MAX_EXPORTED_BOUND).decisions
    if near is not decisions:
        with suppress(DrotrimmError):
            simpler = replace(problem, model=replace(problem.model, decisions=near))
            exact, found = (GeneralSolver(each).solve(excess) for each in (problem, simpler))
            same = np.isclose(found.certificate, exact.certificate, LINEAR_TOLERANCE, 0.0)
            if same and not decisions.broken(found.x, LINEAR_TOLERANCE, np.abs(found.x).max()):
                return near
    return decisions


def build_general_model(
    objectives: Sequence[ScaledObjective],
    decisions: Decisions,
    units: Floats,
    excess: float,
    names: Sequence[str],
    rows: Sequence[Any],
) -> Any:
    """Variables are in `units`, and each objective in its own unit. These are the blocks `model.goal[k]`."""
    model = pyo.ConcreteModel("drotrimm")
    x = [
        unit * each
        for unit, each in zip(units.tolist(), declare_decisions(model, decisions, names), strict=True)
    ]
    labels = ["cost", *(f"limit{position}" for position in range(1, len(objectives)))]
    model.goal, model.at_most = pyo.Block(labels), pyo.ConstraintList()
    for label, scaled in zip(labels, objectives, strict=True):
        total = _ObjectiveWriter(model.goal[label], scaled, x, rows).total(excess)
        if scaled.at_most is None:
            model.certificate = pyo.Objective(expr=total)
        else:
            model.at_most.add(total <= scaled.at_most / scaled.unit)
    return model


class _ObjectiveWriter:
    def __init__(self, block: Any, scaled: ScaledObjective, x: list[Any], rows: Sequence[Any]) -> None:
        self.block, self.objective, self.unit, self.x = block, scaled.objective, scaled.unit, x
        ambiguity, risk = self.objective.ambiguity, self.objective.risk
        self.ambiguity = ambiguity
        least = float(risk.slopes[-1] * self.objective.growth_rate / self.unit)
        block.price = pyo.Var(bounds=(least, None if ambiguity.priced else 0.0))
        block.level, block.threshold = pyo.Var(), pyo.Var(range(1, len(risk.weights) + 1))
        block.surplus, block.multiplier, block.recourse = pyo.Var(rows), pyo.VarList(), pyo.VarList()
        block.piece, block.norm, block.second_stage = (pyo.ConstraintList() for _ in range(3))
        self._stages = {
            int(part.outcomes[0]): part
            for part in self.objective.criterion.parts
            if isinstance(part, SecondStage)
        }
        for i, surplus in enumerate(block.surplus.values()):
            surplus.setlb(None if ambiguity.full[i] else 0.0)
            self._add_row(i, surplus + block.level + float(ambiguity.extra_distance[i]) * block.price)

    def total(self, excess: float) -> Any:
        block, ambiguity = self.block, self.ambiguity
        budget = (excess if ambiguity.priced else 0.0) + float(
            ambiguity.cap @ np.minimum(ambiguity.extra_distance, 0.0)
        )
        certain = dot(self.objective.criterion.linear / self.unit, self.x)
        thresholds = dot(np.array(self.objective.risk.weights), block.threshold.values())
        dual = dot(ambiguity.cap, block.surplus.values())
        return certain + thresholds + budget * block.price + block.level + dual

    def _add_row(self, i: int, cover: Any) -> None:
        """`cover` must reach each branch's supremum over the support, less the price of getting there."""
        block, terms, risk = self.block, self.objective.terms, self.objective.risk
        stationary = pyo.quicksum(self._unmoved_value(term, i) for term in terms if term.stationary)
        for slope, offsets in zip(risk.slopes.tolist(), risk.offsets, strict=True):
            value = dot(offsets, block.threshold.values())
            if slope:
                value += slope * stationary + float(self.ambiguity.entry_cost[i]) * block.price
                for term in (each for each in terms if isinstance(each, BlockTerm) and not each.stationary):
                    value += self._maximum(
                        [self._supremum(term, k, i, slope) for k in range(len(term.minima))]
                    )
            block.piece.add(cover >= value)

    def _maximum(self, values: list[Any]) -> Any:
        top = new_variable(self.block)
        for value in values:
            self.block.piece.add(top >= value)
        return top

    def _affine(self, term: Term, coefficients: Floats) -> Any:
        return dot(coefficients, [*(self.x[j] for j in term.variables), 1.0])

    def _unmoved_value(self, term: Term, i: int) -> Any:
        y = np.append(self.ambiguity.outcomes[i, term.outcomes], 1.0)
        if (stage := self._stages.get(int(term.outcomes[0]))) is None:
            assert isinstance(term, BlockTerm)
            bends = [each.total(y[None, :-1])[0] / self.unit for each in term.minima]
            return self._maximum(
                [
                    self._affine(term, y @ piece / self.unit) + float(bend)
                    for piece, bend in zip(term.block.pieces, bends, strict=True)
                ]
            )
        # The recourse is in units whose cost is near the objective's own unit.
        rows, columns = stage.units
        if self.unit == 1:
            rows, columns = np.ones_like(rows), np.ones_like(columns)
        else:
            size = self.unit / (float(np.abs(stage.cost * columns).max()) or self.unit)
            rows, columns = rows * size, columns * size
        w = [self.block.recourse.add() for _ in columns]
        for variable, signed in zip(w, stage.nonnegative, strict=True):
            variable.setlb(0.0 if signed else None)
        for coefficients, need, equal in zip(
            stage.matrix * columns / rows[:, None], y @ stage.rhs / rows[:, None], stage.equal, strict=True
        ):
            used = np.flatnonzero(coefficients)
            slack = dot(coefficients[used], [w[j] for j in used]) - self._affine(term, need)
            self.block.second_stage.add(slack == 0 if equal else slack >= 0)
        return dot(stage.cost * columns / self.unit, w) + self._affine(term, y @ stage.offset / self.unit)

    def _supremum(self, term: BlockTerm, k: int, i: int, slope: float) -> Any:
        block, ambiguity, minima, row = self.block, self.ambiguity, term.minima[k], np.array([i])
        piece, options = term.block.pieces[k] * (slope / self.unit), len(minima.groups)
        multipliers = [new_variable(block, 0.0) for _ in range(options + len(term.normals))]
        for members in minima.members:
            block.norm.add(dot(members, multipliers) == 1)
        sizes = np.where(np.arange(len(multipliers)) < options, slope / self.unit, 1.0)
        value = self._affine(term, np.append(term.starts(row), 1.0) @ piece) + dot(
            term.multiplier_values(k, row)[0] * sizes, multipliers
        )
        known = term.block.constant_slopes and not term.has_multipliers
        if ambiguity.higher_order or (ambiguity.norm == 2 and len(term.scale) > 1 and not known):
            raise cones_needed(f"p = {ambiguity.p:g}" if ambiguity.higher_order else "the 2-norm")
        row_bounds = block.price if ambiguity.priced else new_variable(block, 0.0)
        if known:
            block.norm.add(
                row_bounds >= float(length(piece[:-1, -1] * term.scale, DUAL_NORM[ambiguity.norm]))
            )
        else:
            pairs = zip(piece[:-1] * term.scale[:, None], term.multiplier_slopes(k).T * sizes, strict=True)
            net = [
                self._affine(term, coefficients) + dot(multiplier_slopes, multipliers)
                for coefficients, multiplier_slopes in pairs
            ]
            bound_norm(block, net, row_bounds, DUAL_NORM[ambiguity.norm])
        return value if ambiguity.priced else value + float(ambiguity.radii[i]) * row_bounds
