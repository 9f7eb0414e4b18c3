"""The paper's own linear program in Pyomo: a dual vector for every row and piece.

    min  linear.x + price * budget + level + sum_i cap_i * surplus_i
    surplus_i + level >= the supremum over the context of [piece k - price * cost of moving row i there]

Each supremum is replaced by its dual. The compact program shares no such step, so each tests the other.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from drocli.errors import InputError
from drocli.model import DUAL_NORM, CompactObjective, ContextLimits, Decisions, Floats, Rows, length


@dataclass(eq=False)
class PaperInputs:
    """What to write. Without `limits`, a row's distance stands for the move of its features."""

    objective: CompactObjective
    rows: Rows
    budget: float
    limits: ContextLimits | None
    variable_names: Sequence[str]
    row_names: Sequence[Any]


def dot(coefficients: Floats, terms: Iterable[Any]) -> Any:
    return pyo.quicksum(
        value * term for value, term in zip(coefficients.tolist(), terms, strict=False) if value
    )


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def add_decisions(model: Any, decisions: Decisions, names: Sequence[str]) -> list[Any]:
    model.decision, model.limit = pyo.Var(names), pyo.ConstraintList()
    x = list(model.decision.values())
    for variable, low, high, whole in zip(
        x, decisions.lower, decisions.upper, decisions.integer, strict=True
    ):
        variable.domain, variable.bounds = (
            pyo.Integers if whole else pyo.Reals,
            (_finite(low), _finite(high)),
        )
    for line, rhs, equal in zip(decisions.matrix, decisions.rhs.tolist(), decisions.equal, strict=True):
        left = dot(line, x) if line.any() else 0 * x[0]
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
        self.x = add_decisions(model, self.objective.model.decisions, inputs.variable_names)
        model.price, model.level = pyo.Var(within=pyo.NonNegativeReals), pyo.Var()
        model.surplus = pyo.Var(inputs.row_names, within=pyo.NonNegativeReals)
        model.multiplier, model.term = pyo.VarList(), pyo.VarList()
        model.piece, model.slope, model.norm = (
            pyo.ConstraintList(),
            pyo.ConstraintList(),
            pyo.ConstraintList(),
        )
        if self.objective.floored and len(self.objective.blocks) > 1 and self.dual_norm != np.inf:
            model.norm.add(model.price >= self.objective.least_price(np.zeros(len(self.x))))
        self.affine = [
            [
                [dot(line, [*(self.x[j] for j in block.variables), 1.0]) for line in piece]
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
            value += max(transport.radius, float(transport.way_in(outcomes)) ** (1 / transport.p)) * ceiling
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
                    spill = new_variable(self.model, 0.0)
                    net, value = net + sign * spill, value + room * spill
            vector.append(new_variable(self.model))
            self.model.slope.add(vector[-1] == net)
        bound_norm(self.model, vector, ceiling, self.dual_norm)
        return value
