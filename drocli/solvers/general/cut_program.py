"""One criterion's share of the program as cutting planes, for many rows that never move and few decisions.

A cut is what one trimming costs, with each row held to one piece and one branch. The program stays tiny.
"""

import numpy as np

from drocli.model import (
    Floats,
    Ints,
)
from drocli.solvers.general.exposure import Ceiling, Exposure
from drocli.solvers.general.goal_program import VIOLATED, GoalProgram
from drocli.solvers.general.hinges import Hinges
from drocli.solvers.general.terms import BlockTerm

# Cuts grow in number about as the square of the variables.
ROWS_A_SQUARED_VARIABLE = 8
FEWEST_ROWS = 30


def suits_cuts(exposure: Exposure, variables: int) -> bool:
    enough = len(exposure.terrain.nearest) >= max(FEWEST_ROWS, ROWS_A_SQUARED_VARIABLE * variables**2)
    return enough and all(isinstance(term, BlockTerm) and term.still for term in exposure.terms)


class CutProgram(GoalProgram):
    """The level stands for the whole of the worst mean, and no row has a hinge."""

    def __init__(self, hinges: Hinges, units: Floats) -> None:
        super().__init__(hinges, units)
        self.program.lower[hinges.level], self.program.upper[hinges.level] = -np.inf, np.inf
        self._terms = [term for term in self.exposure.terms if isinstance(term, BlockTerm)]

    def add_rows(self, index: Ints, guide: Ceiling | None = None) -> None:
        """The nearest trimming on each branch keeps the price and the thresholds from running off."""
        rows, weights = self._trimming(self.terrain.keys(np.zeros(len(self.terrain)), 1.0))
        for branch in range(len(self.exposure.risk.slopes)):
            pieces = [rows % len(term.block.pieces) for term in self._terms]
            self._write_cut(self._cut(rows, weights, np.full(len(rows), branch), pieces))

    def grow(self, values: Floats, ceiling: Ceiling, only_likely: bool = False) -> bool:
        risk, hinges = self.exposure.risk, self.hinges
        rows, weights = self._trimming(self.terrain.keys(ceiling.values, ceiling.price))
        pieces = [each[:, rows] for each in ceiling.pieces]
        losses = sum(each.max(axis=0) for each in pieces)
        branches = (np.outer(losses, risk.slopes) + risk.offsets @ hinges.read(values)[2]).argmax(axis=1)
        line = self._cut(rows, weights, branches, [each.argmax(axis=0) for each in pieces])
        if line[-1] - line[:-1] @ values[self._columns] <= VIOLATED:
            return False
        self._write_cut(line)
        return True

    @property
    def _columns(self) -> Ints:
        return np.array(
            [*range(len(self.units)), self.hinges.level, self.hinges.price, *self.hinges.thresholds]
        )

    def _trimming(self, keys: Floats) -> tuple[Ints, Floats]:
        rows = self.terrain.trimming(keys)[0]
        weights = self.terrain.cap[rows]
        weights[-1] = 1 - weights[:-1].sum()
        return rows, weights

    def _cut(self, rows: Ints, weights: Floats, branches: Ints, pieces: list[Ints]) -> Floats:
        """The coefficients of the columns, and last the right side."""
        terrain, risk, hinges = self.terrain, self.exposure.risk, self.hinges
        rates, tilted = np.zeros(len(self.units) + 1), weights * risk.slopes[branches]
        for term, chosen in zip(self._terms, pieces, strict=True):
            starts = term.starts(rows)
            for k in np.unique(chosen).tolist():
                own = tilted * (chosen == k)
                rates[np.append(term.variables, -1)] += (
                    np.append(own @ starts, own.sum()) @ term.block.pieces[k]
                )
                rates[-1] += own @ term.minima[k].total(starts)
        way = weights @ terrain.gap[rows] - terrain.cap @ np.minimum(terrain.gap, 0.0)
        decided, offsets = -rates[:-1] * self.units / hinges.unit, -weights @ risk.offsets[branches]
        return np.array(
            [*decided, 1.0, way * hinges.price_unit / hinges.unit, *offsets, rates[-1] / hinges.unit]
        )

    def _write_cut(self, line: Floats) -> None:
        self.program.put_matrix(self.program.rows(line[-1:]), self._columns, line[None, :-1])
