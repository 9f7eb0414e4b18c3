"""A general problem as one linear program in Pyomo, with multipliers or a recourse for every row."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from drocli.errors import DrotrimmError
from drocli.model import DUAL_NORM, Decisions, Floats, Problem, length
from drocli.solvers.backends import NoOptimum
from drocli.solvers.checks import LINEAR_TOLERANCE, failed_check, tidy
from drocli.solvers.general import (
    Appraiser,
    BlockTerm,
    Found,
    GeneralEngine,
    GeneralSearch,
    Goal,
    Posing,
    SecondStage,
    Term,
    sketch_of,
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


class PyomoSearch(GeneralSearch):
    """The decision and the multipliers are the named solver's. Arithmetic on all rows checks them."""

    def __init__(self, solver: str, goals: list[Goal], decisions: Decisions, units: Floats) -> None:
        super().__init__(goals, decisions, units)
        self.solver = solver

    def model(self, excess: float) -> pyo.ConcreteModel:
        names = [f"x{j}" for j in range(len(self.units))]
        decisions = scale_decisions(self.decisions, self.units)
        return build_general_model(self.goals, decisions, self.units, excess, names, range(len(self.terrain)))

    def solve(self, excess: float) -> Found:
        with pyomo_in_use():
            driver, model = driver_for(self.solver), self.model(excess)
            try:
                run(driver, self.solver, model)
            except NoOptimum:
                # The default search tells an unbounded cost from limits that cannot be met.
                super().solve(excess)
                raise failed_check("it found no optimum, but the problem has one") from None
        x = tidy(np.array([each.value for each in model.decision.values()]) * self.units, self.units)
        x, proofs = self.decisions.clipped(np.where(self.decisions.integer, x.round(), x)), []
        for goal, block in zip(self.goals, model.goal.values(), strict=True):
            thresholds = np.array([each.value for each in block.threshold.values()]) * goal.unit
            proofs.append(Appraiser(goal.exposure, x, excess).at(block.price.value * goal.unit, thresholds))
        return Found(x, float(pyo.value(model.certificate)) * self.goals[0].unit, proofs)


def general_model_file(problem: Problem, excess: float, row_numbers: Sequence[int], kind: str) -> bytes:
    """In the data's own units, so that the optimum is the certificate. `kind` is lp or mps."""
    posing, decisions = Posing(problem), _near_decisions(problem, excess)
    goals = [posing.goal(posing.loss.objective, excess)]
    goals += [
        replace(posing.goal(each.criterion, excess), at_most=each.at_most) for each in posing.loss.limits
    ]
    rows = [f"row{row_numbers[i]}" for i in posing.terrain(excess).index.tolist()]
    units, names = np.ones(len(decisions.lower)), variable_names(problem.model)
    with pyomo_in_use():
        plain = [replace(goal, unit=1.0) for goal in goals]
        return written(build_general_model(plain, decisions, units, excess, names, rows), kind)


def _near_decisions(problem: Problem, excess: float) -> Decisions:
    """Without the large numbers, which other solvers stumble over, if that leaves the optimum where it is."""
    decisions = problem.model.decisions
    near = without_far_bounds(with_reduced_big_m(sketch_of(problem.model)), MAX_EXPORTED_BOUND).decisions
    if near is not decisions:
        with suppress(DrotrimmError):
            simpler = replace(problem, model=replace(problem.model, decisions=near))
            exact, found = (GeneralEngine(each).solve(excess) for each in (problem, simpler))
            same = np.isclose(found.certificate, exact.certificate, LINEAR_TOLERANCE, 0.0)
            if same and not decisions.broken(found.x, LINEAR_TOLERANCE, np.abs(found.x).max()):
                return near
    return decisions


def build_general_model(
    goals: Sequence[Goal],
    decisions: Decisions,
    units: Floats,
    excess: float,
    names: Sequence[str],
    rows: Sequence[Any],
) -> Any:
    """Variables are in `units`, and each goal in its own unit. The goals are the blocks `model.goal[k]`."""
    model = pyo.ConcreteModel("drotrimm")
    x = [
        unit * each
        for unit, each in zip(units.tolist(), declare_decisions(model, decisions, names), strict=True)
    ]
    labels = ["cost", *(f"limit{position}" for position in range(1, len(goals)))]
    model.goal, model.at_most = pyo.Block(labels), pyo.ConstraintList()
    for label, goal in zip(labels, goals, strict=True):
        total = _GoalWriter(model.goal[label], goal, x, rows).total(excess)
        if goal.at_most is None:
            model.certificate = pyo.Objective(expr=total)
        else:
            model.at_most.add(total <= goal.at_most / goal.unit)
    return model


class _GoalWriter:
    def __init__(self, block: Any, goal: Goal, x: list[Any], rows: Sequence[Any]) -> None:
        self.block, self.exposure, self.unit, self.x = block, goal.exposure, goal.unit, x
        terrain, risk = self.exposure.terrain, self.exposure.risk
        self.terrain = terrain
        least = float(risk.slopes[-1] * self.exposure.floor / self.unit)
        block.price = pyo.Var(bounds=(least, None if terrain.priced else 0.0))
        block.level, block.threshold = pyo.Var(), pyo.Var(range(1, len(risk.weights) + 1))
        block.surplus, block.multiplier, block.recourse = pyo.Var(rows), pyo.VarList(), pyo.VarList()
        block.piece, block.norm, block.second_stage = (pyo.ConstraintList() for _ in range(3))
        self._stages = {
            int(part.outcomes[0]): part
            for part in self.exposure.criterion.parts
            if isinstance(part, SecondStage)
        }
        for i, surplus in enumerate(block.surplus.values()):
            surplus.setlb(None if terrain.full[i] else 0.0)
            self._add_row(i, surplus + block.level + float(terrain.gap[i]) * block.price)

    def total(self, excess: float) -> Any:
        block, terrain = self.block, self.terrain
        budget = (excess if terrain.priced else 0.0) + float(terrain.cap @ np.minimum(terrain.gap, 0.0))
        certain = dot(self.exposure.criterion.linear / self.unit, self.x)
        thresholds = dot(np.array(self.exposure.risk.weights), block.threshold.values())
        hinges = dot(terrain.cap, block.surplus.values())
        return certain + thresholds + budget * block.price + block.level + hinges

    def _add_row(self, i: int, cover: Any) -> None:
        """`cover` must reach each branch's supremum over the support, less the price of getting there."""
        block, terms, risk = self.block, self.exposure.terms, self.exposure.risk
        still = pyo.quicksum(self._unmoved_value(term, i) for term in terms if term.still)
        for slope, offsets in zip(risk.slopes.tolist(), risk.offsets, strict=True):
            value = dot(offsets, block.threshold.values())
            if slope:
                value += slope * still + float(self.terrain.way_in[i]) * block.price
                for term in (each for each in terms if isinstance(each, BlockTerm) and not each.still):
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
        y = np.append(self.terrain.outcomes[i, term.outcomes], 1.0)
        if (stage := self._stages.get(int(term.outcomes[0]))) is None:
            assert isinstance(term, BlockTerm)
            bends = [each.total(y[None, :-1])[0] / self.unit for each in term.minima]
            return self._maximum(
                [
                    self._affine(term, y @ piece / self.unit) + float(bend)
                    for piece, bend in zip(term.block.pieces, bends, strict=True)
                ]
            )
        # The recourse is in units whose cost is near the goal's own unit.
        rows, columns = stage.units
        if self.unit == 1:
            rows, columns = np.ones_like(rows), np.ones_like(columns)
        else:
            size = self.unit / (float(np.abs(stage.cost * columns).max()) or self.unit)
            rows, columns = rows * size, columns * size
        w = [self.block.recourse.add() for _ in columns]
        for variable, signed in zip(w, stage.signed, strict=True):
            variable.setlb(0.0 if signed else None)
        for coefficients, need, equal in zip(
            stage.matrix * columns / rows[:, None], y @ stage.needs / rows[:, None], stage.equal, strict=True
        ):
            used = np.flatnonzero(coefficients)
            slack = dot(coefficients[used], [w[j] for j in used]) - self._affine(term, need)
            self.block.second_stage.add(slack == 0 if equal else slack >= 0)
        return dot(stage.cost * columns / self.unit, w) + self._affine(term, y @ stage.offset / self.unit)

    def _supremum(self, term: BlockTerm, k: int, i: int, slope: float) -> Any:
        block, terrain, minima, row = self.block, self.terrain, term.minima[k], np.array([i])
        piece, options = term.block.pieces[k] * (slope / self.unit), len(minima.groups)
        multipliers = [new_variable(block, 0.0) for _ in range(options + len(term.normals))]
        for members in minima.members:
            block.norm.add(dot(members, multipliers) == 1)
        sizes = np.where(np.arange(len(multipliers)) < options, slope / self.unit, 1.0)
        value = self._affine(term, np.append(term.starts(row), 1.0) @ piece) + dot(
            term.rates(k, row)[0] * sizes, multipliers
        )
        known = term.block.constant_slopes and not term.has_multipliers
        if (terrain.priced and terrain.p > 1) or (terrain.norm == 2 and len(term.scale) > 1 and not known):
            raise cones_needed(f"p = {terrain.p:g}" if terrain.priced and terrain.p > 1 else "the 2-norm")
        ceiling = block.price if terrain.priced else new_variable(block, 0.0)
        if known:
            block.norm.add(ceiling >= float(length(piece[:-1, -1] * term.scale, DUAL_NORM[terrain.norm])))
        else:
            pairs = zip(piece[:-1] * term.scale[:, None], term.tilts(k).T * sizes, strict=True)
            net = [
                self._affine(term, coefficients) + dot(tilts, multipliers) for coefficients, tilts in pairs
            ]
            bound_norm(block, net, ceiling, DUAL_NORM[terrain.norm])
        return value if terrain.priced else value + float(terrain.reach[i]) * ceiling
