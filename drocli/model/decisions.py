"""What may be decided: variables, bounds and linear constraints, each with the user's words for it."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from drocli.model.arrays import Flags, Floats, Ints

# The relative error that floating point alone may cause.
ROUNDING = 1e-9


@dataclass(eq=False)
class Decisions:
    """The named variables come first; auxiliaries (a CVaR threshold, trades, switches) follow.

    Constraints read `matrix @ x >= rhs`, or `=` where `equal`. An empty label marks a rule
    that only defines an auxiliary, and so is never blamed for a conflict.
    """

    names: tuple[str, ...]
    lower: Floats
    upper: Floats
    integer: Flags
    matrix: Floats
    rhs: Floats
    equal: Flags
    row_labels: tuple[str, ...]
    lower_labels: tuple[str, ...]
    upper_labels: tuple[str, ...]
    integer_labels: tuple[str, ...]

    @cached_property
    def has_integers(self) -> bool:
        """Whether any variable is a whole number."""
        return bool(np.count_nonzero(self.integer))

    def held_at(self, x: Floats, held: Flags) -> "Decisions":
        return replace(
            self,
            lower=np.where(held, x, self.lower),
            upper=np.where(held, x, self.upper),
            integer=self.integer & ~held,
        )

    def keeping(self, rows: Flags) -> "Decisions":
        """With only the constraints that `rows` marks."""
        labels = tuple(itertools.compress(self.row_labels, rows))
        return replace(
            self, matrix=self.matrix[rows], rhs=self.rhs[rows], equal=self.equal[rows], row_labels=labels
        )

    def requiring(self, coefficients: Floats, rhs: float) -> "Decisions":
        """With the unlabelled constraint `coefficients @ x >= rhs` added last."""
        return replace(
            self,
            matrix=np.vstack([self.matrix, coefficients]),
            rhs=np.append(self.rhs, rhs),
            equal=np.append(self.equal, False),
            row_labels=(*self.row_labels, ""),
        )

    @cached_property
    def _continuous(self) -> Flags:
        return ~self.integer & (self.lower < self.upper)

    @cached_property
    def _implied_bounds(self) -> tuple[Ints, Ints]:
        """The constraints that have one continuous variable, and that variable.

        Once the whole numbers are set, each is a bound. Holdings and minimum positions are such constraints.
        """
        terms = (self.matrix != 0) & self._continuous
        rows = (terms.sum(axis=1) == 1).nonzero()[0]
        return rows, terms[rows].nonzero()[1]

    def clipped(self, x: Floats) -> Floats:
        """x within its bounds, and within those that its whole numbers imply: a weight not held is 0."""
        rows, variables = self._implied_bounds
        if len(rows):
            x, rate = x.copy(), self.matrix[rows, variables]
            ends = (self.rhs[rows] - self.matrix[rows] @ np.where(self._continuous, 0.0, x)) / rate
            floors, ceilings = (rate > 0) | self.equal[rows], (rate < 0) | self.equal[rows]
            np.maximum.at(x, variables[floors], ends[floors])
            np.minimum.at(x, variables[ceilings], ends[ceilings])
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def broken(self, x: Floats, tolerance: float, typical: Floats | float, dust: float = 0.0) -> list[str]:
        """The labels of the rules that x breaks. `typical` is the size of each variable.

        Bounds and whole numbers must hold exactly, and so must the bounds that whole numbers imply, but for
        `dust` times the typical size. Other constraints may be off by `tolerance` times the size of their
        continuous terms. A whole number's coefficient never widens a tolerance, however large it is.
        """
        sizes = np.abs(x)
        slack = ROUNDING * sizes
        faults = [
            (self.lower_labels, ~(x + slack >= self.lower)),
            (self.upper_labels, x - slack > self.upper),
        ]
        if self.has_integers:
            faults.append((self.integer_labels, self.integer & (x != x.round())))
        if len(self.rhs):
            short = self.rhs - self.matrix @ x
            allowed = self._allowance(sizes, tolerance, typical, dust)
            faults.append((self.row_labels, np.where(self.equal, np.abs(short), short) > allowed))
        return [labels[j] for labels, wrong in faults for j in wrong.nonzero()[0]]

    def _allowance(self, sizes: Floats, tolerance: float, typical: Floats | float, dust: float) -> Floats:
        weights = np.abs(self.matrix)
        allowed = weights @ (tolerance * np.maximum(sizes, typical) * ~self.integer)
        if not self.has_integers:
            return allowed
        with_integers, others = (
            weights[:, self.integer].any(axis=1),
            (weights * ~self.integer > 0).sum(axis=1),
        )
        exact = weights @ ((ROUNDING * sizes + dust * typical) * ~self.integer + 1e-15 * sizes)
        allowed = np.where(with_integers & (others == 1), exact, allowed + exact)
        return np.where(others == 0, 10 * ROUNDING * (weights @ sizes), allowed)


@dataclass(eq=False)
class Variable:
    lower: float = -np.inf
    upper: float = np.inf
    integer: bool = False
    lower_label: str = ""
    upper_label: str = ""
    integer_label: str = ""


@dataclass
class DecisionsBuilder:
    variables: list[Variable] = field(default_factory=list)
    rows: list[tuple[Mapping[int, float], float, bool, str]] = field(default_factory=list)

    def add(self, variable: Variable) -> int:
        self.variables.append(variable)
        return len(self.variables) - 1

    def require(self, terms: Mapping[int, float], sense: str, rhs: float, label: str = "") -> None:
        sign = -1.0 if sense == "<=" else 1.0
        self.rows.append(({j: sign * value for j, value in terms.items()}, sign * rhs, sense == "=", label))

    def build(self, names: tuple[str, ...]) -> Decisions:
        matrix = np.zeros((len(self.rows), len(self.variables)))
        for coefficients, (terms, *_) in zip(matrix, self.rows, strict=True):
            coefficients.put(list(terms), list(terms.values()))
        return Decisions(
            names=names,
            lower=np.array([each.lower for each in self.variables], dtype=float),
            upper=np.array([each.upper for each in self.variables], dtype=float),
            integer=np.array([each.integer for each in self.variables], dtype=bool),
            matrix=matrix,
            rhs=np.array([row[1] for row in self.rows], dtype=float),
            equal=np.array([row[2] for row in self.rows], dtype=bool),
            row_labels=tuple(row[3] for row in self.rows),
            lower_labels=tuple(each.lower_label for each in self.variables),
            upper_labels=tuple(each.upper_label for each in self.variables),
            integer_labels=tuple(each.integer_label for each in self.variables),
        )
