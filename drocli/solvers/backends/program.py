"""A linear or conic program that only grows, so that a solver can keep its basis."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from drocli.model import AnyArray, Decisions, Floats, Ints

Entries = tuple[Ints, Ints, Floats]


class NoOptimum(Exception):
    """The program is infeasible or unbounded; the caller finds out which."""


@dataclass(frozen=True)
class Cone:
    """`v[0] >= ||v[1:]||`, or with a `power`, `v[0]^power * v[1]^(1 - power) >= |v[2]|`."""

    variables: tuple[int, ...]
    power: float | None = None


@dataclass(eq=False)
class Optimum:
    """`bound` is the solver's lower bound on the objective."""

    bound: float
    values: Floats


@dataclass
class Program:
    """Minimise `cost @ v` subject to rows `A v >= rhs`, or `=` where `equal`.

    A row with a finite `penalty` is soft: it adds `penalty * max(0, rhs - A v)` to the cost. In the dual
    that is only a bound on a column. `limit` is a bound that the row's dual is known to meet anyway.
    """

    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    cost: list[float] = field(default_factory=list)
    integer: list[bool] = field(default_factory=list)
    rhs: list[float] = field(default_factory=list)
    equal: list[bool] = field(default_factory=list)
    penalty: list[float] = field(default_factory=list)
    limit: list[float] = field(default_factory=list)
    chunks: list[Entries] = field(default_factory=list)
    cones: list[Cone] = field(default_factory=list)

    def copy(self) -> "Program":
        return Program(*map(list, vars(self).values()))

    def variables(
        self,
        count: int,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        cost: ArrayLike = 0.0,
        integer: ArrayLike = False,
    ) -> Ints:
        start = len(self.cost)
        self.lower += _listed(lower, count)
        self.upper += _listed(upper, count)
        self.cost += _listed(cost, count)
        self.integer += _listed(integer, count)
        return np.arange(start, start + count)

    def variable(self, lower: float = 0.0, cost: float = 0.0) -> int:
        self.lower.append(lower)
        self.upper.append(np.inf)
        self.cost.append(cost)
        self.integer.append(False)
        return len(self.cost) - 1

    def rows(
        self,
        rhs: Floats,
        equal: ArrayLike = False,
        penalty: ArrayLike = np.inf,
        limit: ArrayLike = np.inf,
    ) -> Ints:
        start, count = len(self.rhs), len(rhs)
        self.rhs += rhs.tolist()
        self.equal += _listed(equal, count)
        self.penalty += _listed(penalty, count)
        self.limit += _listed(limit, count)
        return np.arange(start, start + count)

    def put(self, rows: Ints, variables: AnyArray | int, values: Floats | float) -> None:
        """One coefficient in each of `rows`."""
        self.chunks.append((rows, _repeated(variables, len(rows)), _repeated(values, len(rows))))

    def put_matrix(self, rows: Ints, variables: Ints, values: Floats) -> None:
        """A row of `values` for each of `rows`; `variables` is shared, or has the same shape."""
        row, column = values.nonzero()
        columns = variables[column] if variables.ndim == 1 else variables[row, column]
        self.chunks.append((rows[row], columns, values[row, column]))

    def bound_norm(self, bound: int, vector: Ints, norm: float) -> None:
        """Require `||v[vector]|| <= v[bound]`."""
        if norm == 2 and len(vector) > 1:
            self.cones.append(Cone((bound, *vector.tolist())))
            return
        sizes = self.variables(len(vector)) if norm == 1 else bound
        for sign in (1.0, -1.0):
            rows = self.rows(np.zeros(len(vector)))
            self.put(rows, sizes, 1.0)
            self.put(rows, vector, sign)
        if norm == 1:
            total = self.rows(np.zeros(1))
            self.put(total, bound, 1.0)
            self.put(total.repeat(len(vector)), sizes, -1.0)

    def entries(self, since: int = 0) -> Entries:
        chunks = self.chunks[since:] or [(np.arange(0), np.arange(0), np.zeros(0))]
        rows, variables, values = map(np.concatenate, zip(*chunks, strict=True))
        return rows, variables, values

    def from_origin(self, origin: Floats) -> "Program":
        """The same program in the variables `v - origin`. Its objective lacks `cost @ origin`."""
        moved, (rows, variables, values) = self.copy(), self.entries()
        moved.chunks = [(rows, variables, values)]
        moved.rhs = (self.rhs - np.bincount(rows, values * origin[variables], len(self.rhs))).tolist()
        moved.lower, moved.upper = (self.lower - origin).tolist(), (self.upper - origin).tolist()
        return moved

    def with_slacks(self) -> "Program":
        """The same program with an explicit slack variable for each soft row."""
        explicit = self.copy()
        penalty = np.array(self.penalty)
        soft = np.flatnonzero(np.isfinite(penalty))
        explicit.put(soft, explicit.variables(len(soft), cost=penalty[soft]), 1.0)
        explicit.penalty = [np.inf] * len(penalty)
        return explicit


def add_decisions(program: Program, decisions: Decisions, cost: Floats | float = 0.0) -> None:
    x = program.variables(len(decisions.lower), decisions.lower, decisions.upper, cost, decisions.integer)
    program.put_matrix(program.rows(decisions.rhs, decisions.equal), x, decisions.matrix)


def _listed(values: ArrayLike, count: int) -> list:
    return values.tolist() if isinstance(values, np.ndarray) else [values] * count


def _repeated(values: AnyArray | float, count: int) -> AnyArray:
    return values if isinstance(values, np.ndarray) else np.array(values).repeat(count)
