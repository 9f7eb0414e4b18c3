"""A general problem as one linear program in Pyomo, with multipliers or a recourse for every row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from drocli.model import DUAL_NORM, Decisions, Floats, length
from drocli.solvers.general import BlockTerm, Goal, SecondStage, Term
from drocli.solvers.reference.paper_model import add_decisions, bound_norm, cones_needed, dot, new_variable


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
        unit * each for unit, each in zip(units.tolist(), add_decisions(model, decisions, names), strict=True)
    ]
    labels = ["cost", *(f"limit{place}" for place in range(1, len(goals)))]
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
        return (
            certain
            + thresholds
            + budget * block.price
            + block.level
            + dot(terrain.cap, block.surplus.values())
        )

    def _add_row(self, i: int, cover: Any) -> None:
        """`cover` must reach each branch's supremum over the support, less the price of getting there."""
        block, terms, risk = self.block, self.exposure.terms, self.exposure.risk
        still = pyo.quicksum(self._where_it_stands(term, i) for term in terms if term.still)
        for slope, offsets in zip(risk.slopes.tolist(), risk.offsets, strict=True):
            value = dot(offsets, block.threshold.values())
            if slope:
                value += slope * still + float(self.terrain.way_in[i]) * block.price
                for term in (each for each in terms if isinstance(each, BlockTerm) and not each.still):
                    value += self._top([self._supremum(term, k, i, slope) for k in range(len(term.minima))])
            block.piece.add(cover >= value)

    def _top(self, values: list[Any]) -> Any:
        top = new_variable(self.block)
        for value in values:
            self.block.piece.add(top >= value)
        return top

    def _affine(self, term: Term, line: Floats) -> Any:
        return dot(line, [*(self.x[j] for j in term.variables), 1.0])

    def _where_it_stands(self, term: Term, i: int) -> Any:
        y = np.append(self.terrain.outcomes[i, term.outcomes], 1.0)
        if (stage := self._stages.get(int(term.outcomes[0]))) is None:
            assert isinstance(term, BlockTerm)
            bends = [each.total(y[None, :-1])[0] / self.unit for each in term.minima]
            return self._top(
                [
                    self._affine(term, y @ piece / self.unit) + float(bend)
                    for piece, bend in zip(term.block.pieces, bends, strict=True)
                ]
            )
        # The recourse is in units whose cost is near the goal's own unit.
        rows, columns = stage.units
        size = 1.0 if self.unit == 1 else self.unit / (float(np.abs(stage.cost * columns).max()) or self.unit)
        rows, columns = (
            (np.ones_like(rows), np.ones_like(columns)) if self.unit == 1 else (rows * size, columns * size)
        )
        w = [self.block.recourse.add() for _ in columns]
        for variable, signed in zip(w, stage.signed, strict=True):
            variable.setlb(0.0 if signed else None)
        for line, need, equal in zip(
            stage.matrix * columns / rows[:, None], y @ stage.needs / rows[:, None], stage.equal, strict=True
        ):
            used = np.flatnonzero(line)
            slack = dot(line[used], [w[j] for j in used]) - self._affine(term, need)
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
            lines = zip(piece[:-1] * term.scale[:, None], term.tilts(k).T * sizes, strict=True)
            net = [self._affine(term, line) + dot(tilts, multipliers) for line, tilts in lines]
            bound_norm(block, net, ceiling, DUAL_NORM[terrain.norm])
        return value if terrain.priced else value + float(terrain.reach[i]) * ceiling
