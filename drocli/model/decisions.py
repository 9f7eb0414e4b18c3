"""What may be decided: variables, bounds and linear constraints, each with the user's words for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from drocli.model.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class Decisions:
    """The named variables come first; helpers (a CVaR threshold, trades, switches) follow.

    Constraints read `matrix @ x >= rhs`, or `=` where `equal`. An empty label marks a rule
    that only defines a helper, and so is never blamed for a conflict.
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

    def held_at(self, x: Floats, held: Flags) -> "Decisions":
        return replace(
            self,
            lower=np.where(held, x, self.lower),
            upper=np.where(held, x, self.upper),
            integer=self.integer & ~held,
        )

    def breaches(self, x: Floats, typical: float = 1.0) -> Floats:
        """By how much each constraint is broken, relative to the size of its terms."""
        short = self.rhs - self.matrix @ x
        size = np.abs(self.matrix) @ np.maximum(np.abs(x), typical) + 1e-300
        return np.where(self.equal, np.abs(short), short) / size


@dataclass(frozen=True)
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
        for line, (terms, *_) in zip(matrix, self.rows, strict=True):
            line[list(terms)] = list(terms.values())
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
