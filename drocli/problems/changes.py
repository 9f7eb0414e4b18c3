"""Problems that differ from one decision to the next, by their parameters or by the weights held before."""

import ast
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.errors import InputError, ParameterError, shown
from drocli.model import AnyArray, Floats, Model
from drocli.names import Names
from drocli.problems.base import ProblemBuilder
from drocli.problems.compiling import compile_problem
from drocli.problems.newsvendor import hinge_loss, unit_costs
from drocli.solvers import HingeModels
from drocli.spec import MAX_MAGNITUDE, Expression, Mistakes, Spec, parse, typed_in

# The keys that may vary among problems that are solved at once, as hinges.
_HINGE_KEYS = {"holding", "backorder", "price", "cost", "salvage", "service_level", "min", "max"}
_CUSTOM_HINGE_KEYS = {"loss", "decisions"}


def spec_at(spec: Spec, values: Sequence[float], mistakes: Mistakes) -> Spec:
    """The spec with these values of its parameters typed in, once its problem is found valid and convex."""
    pairs = list(zip(spec.parameters or [], values, strict=True))
    for name, value in pairs:
        if not abs(value) < MAX_MAGNITUDE:
            raise ParameterError(f"the parameter {shown(name)} has no number.\nFill it in.")
    try:
        own = typed_in(spec, values, mistakes)
        compile_problem(own.problem, mistakes)
    except InputError as error:
        given = ", ".join(f"{name}={value:g}" for name, value in pairs)
        raise ParameterError(f"with {given}: {error}") from None
    return own


@dataclass(eq=False, frozen=True)
class Changes:
    """How each of several problems differs from the spec's. It is false if none does.

    `parameters` has shape (problems, parameters). `keys` has, for each problem, other values under `problem`.
    """

    parameters: Floats | None = None
    keys: list[dict[str, Any]] | None = None

    def __bool__(self) -> bool:
        return self.parameters is not None or self.keys is not None

    def __getitem__(self, index: AnyArray | slice) -> "Changes":
        keys = self.keys and [self.keys[row] for row in np.arange(len(self.keys))[index]]
        return Changes(None if self.parameters is None else self.parameters[index], keys)

    def with_keys(self, keys: list[dict[str, Any]]) -> "Changes":
        return replace(self, keys=keys)

    def applied(self, spec: Spec, row: int) -> Spec:
        """The spec of one problem."""
        if self.parameters is not None:
            spec = spec_at(spec, self.parameters[row].tolist(), Mistakes())
        return spec if self.keys is None else spec.changed(problem=self.keys[row])

    def hinges(self, spec: Spec, usual: HingeModels, count: int) -> HingeModels:
        """All `count` problems at once, without compiling each. `usual` is the spec's own.

        `over` is NaN for a problem that may be no hinge, or not valid. `applied` has the last word on those.
        """
        items = usual.repeated(count)
        if not self:
            return items
        with np.errstate(all="ignore"):
            found = None if self.parameters is None or self.keys else _hinge_terms(spec, self.parameters)
            items = replace(
                items, **{k: v.copy() for k, v in (found or {"over": items.over * np.nan}).items()}
            )
            least, most = np.minimum(items.over, items.under), np.maximum(items.over, items.under)
            sound = (least > 0) & (most < MAX_MAGNITUDE)
            sound &= items.in_packs(items.low, upwards=True) <= items.in_packs(items.high, upwards=False)
        if self.parameters is not None:
            sound &= (np.abs(self.parameters) < MAX_MAGNITUDE).all(axis=1)
        return replace(items, over=np.where(sound, items.over, np.nan))


NO_CHANGES = Changes()


def with_hinge(model: Model, items: HingeModels, row: int) -> Model:
    """A hinge model, with the costs and bounds of one of the `items`."""
    own = slice(row, row + 1)
    decisions = replace(model.decisions, lower=items.low[own], upper=items.high[own])
    return Model(hinge_loss(items.over[own], items.under[own], 1), decisions, model.transport, model.spread)


class _RowsAsItems(ProblemBuilder):
    """Reads a newsvendor's keys as if each row of parameters were an item."""

    def __init__(self, spec: Spec, columns: Floats) -> None:
        super().__init__(spec.problem, Mistakes())
        self._one, self._varying = ProblemBuilder(spec.problem, Mistakes()), spec.varying
        self._parameters, self._columns = Names(spec.parameters or [], "parameter"), columns
        self.outcomes = Names(self.outcomes.names * len(columns), "outcome")

    def column(self, written: Any) -> Floats | None:
        """The values of the parameter that a key holds, alone or in a map of one name."""
        [name] = written.values() if isinstance(written, dict) else [written]
        is_parameter = isinstance(name, str) and name in self._parameters
        return self._columns[:, self._parameters.index(name)] if is_parameter else None

    def values(self, key: str, default: float | None = None) -> Floats:
        column = self.column(self._varying.get(key))
        return self._one.values(key, default).repeat(len(self._columns)) if column is None else column


def _hinge_terms(spec: Spec, columns: Floats) -> dict[str, Floats] | None:
    """The fields of `HingeModels` that the parameters may change, for a spec of one decision and outcome."""
    rows, varying = _RowsAsItems(spec, columns), spec.varying
    if problem_type_named(spec.problem.type).decides_orders and varying.keys() <= _HINGE_KEYS:
        over, under = unit_costs(rows)
        costs, bounds = (
            {"over": np.where(rows.values("cost", 0.0) < 0, np.nan, over), "under": under},
            varying,
        )
    elif spec.problem.loss and varying.keys() <= _CUSTOM_HINGE_KEYS:
        [bounds] = varying.get("decisions", {"": {}}).values()
        expression = parse(varying.get("loss", spec.problem.loss))
        pieces = _Pieces(expression, rows, len(columns)).of(expression.tree)
        if len(pieces) != 2:
            return None
        is_hinge = ((pieces[:, 0] == 0) & (pieces[:, 1] == -pieces[:, 2])).all(axis=0)
        costs = {"over": np.where(is_hinge, pieces[0, 1], np.nan), "under": pieces[1, 2]}
    else:
        return None
    ends = {"low": rows.column(bounds.get("min")), "high": rows.column(bounds.get("max"))}
    return costs | {name: each for name, each in ends.items() if each is not None}


@dataclass(eq=False)
class _Pieces:
    """A loss as a maximum of `a + b * decision + c * outcome`, in an array of shape (pieces, 3, rows).

    A row has NaN where its loss is not of that form, or has more than a hinge's two pieces.
    """

    expression: Expression
    rows: _RowsAsItems
    count: int

    def of(self, node: ast.expr) -> Floats:
        found = self._of(node)
        return found if len(found) <= 2 else self._term(0, math.nan)

    def _of(self, node: ast.expr) -> Floats:
        if leaf := self.expression.leaf(node):
            if leaf.kind == "number":
                return self._term(0, leaf.number)
            if (column := self.rows.column(leaf.value)) is not None:
                return self._term(0, column)
            return self._term(1 if leaf.value in self.rows.decisions else 2, 1.0)
        if isinstance(node, ast.UnaryOp):
            return self._times(self.of(node.operand), -1.0 if isinstance(node.op, ast.USub) else 1.0)
        if isinstance(node, ast.BinOp):
            left, right = self.of(node.left), self.of(node.right)
            if isinstance(node.op, ast.Add | ast.Sub):
                return left + self._times(right, 1.0 if isinstance(node.op, ast.Add) else -1.0)
            if isinstance(node.op, ast.Div):
                return self._times(left, 1 / self._constant(right))
            if isinstance(node.op, ast.Mult):
                first, second = self._constant(left), self._constant(right)
                return self._times(left, second) if np.isnan(first).all() else self._times(right, first)
        if isinstance(node, ast.Call) and (called := self.expression.leaf(node.func)):
            parts = [self.of(each) for each in node.args]
            if called.value.lower() != "min":
                negated = [self._times(parts[0], -1.0)] * (called.value.lower() == "abs")
                return np.concatenate(parts + negated)
        return self._term(0, math.nan)

    def _term(self, position: int, value: Floats | float) -> Floats:
        pieces = np.zeros((1, 3, self.count))
        pieces[0, position] = value
        return pieces

    @staticmethod
    def _constant(pieces: Floats) -> Floats:
        return np.where((pieces[:, 1:] == 0).all(axis=(0, 1)), pieces[:, 0].max(axis=0), np.nan)

    @staticmethod
    def _times(pieces: Floats, factor: Floats | float) -> Floats:
        """A maximum stays one only under a factor above 0."""
        return pieces * np.where((np.asarray(factor) > 0) | (len(pieces) == 1), factor, np.nan)
