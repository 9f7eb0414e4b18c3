"""The compact program on a growing set of rows.

    min  linear.x + price * budget + level + sum_i cap_i * max(0, loss_i - price * d_i - level)

Each `max(0, ...)` is a *hinge*. At first `loss_i` holds only one chosen piece of each block, with its gain.
*Opening* a row's block adds a variable `rise >= (other piece) - (chosen piece)` for the other pieces.
Leaving out rows or pieces can only lower the optimum, so every solve gives a true lower bound.
"""

from dataclasses import dataclass, field

import numpy as np

from drocli.model import Flags, Floats, Ints, Point, Rows
from drocli.solvers.backends.conic import InteriorPoint
from drocli.solvers.backends.highs import DualSimplex
from drocli.solvers.backends.integers import solve_with_integers
from drocli.solvers.compact.gains import Gain, add_gains, gain_rates
from drocli.solvers.compact.scaled_model import ScaledModel


@dataclass(eq=False)
class Duals:
    """The worst case's weights and moves as the solver gives them, for the rows `index`.

    Each block's `weights` has shape (rows, pieces). Its `moves` are weight times scaled move, with shape
    (pieces, outcomes), or (rows, pieces, outcomes) where each row has its own multipliers.
    """

    index: Ints
    weights: list[Floats]
    moves: list[Floats]


@dataclass
class _BlockState:
    pairs: list[tuple[Ints, Ints, Ints]] = field(default_factory=list)
    row_gains: dict[int, list[Gain]] = field(default_factory=dict)


def weight_factor(rows: Rows) -> float:
    """Weights near 1 suit the solvers' absolute tolerances better than weights near 1/m."""
    return min(1 / rows.lightest, 1e4)


class CompactProgram:
    def __init__(self, scaled: ScaledModel, rows: Rows) -> None:
        self.scaled, self.rows = scaled, rows
        self.mass = weight_factor(rows)
        self.program = scaled.head.copy()
        self.program.cost = [cost * self.mass for cost in self.program.cost]
        self.backend = InteriorPoint(self.program) if scaled.conic else DualSimplex(self.program)
        self.hinge: Ints = np.full(len(rows), -1)
        self.chosen: Ints = np.zeros((len(scaled.blocks), len(rows)), dtype=np.intp)
        self.opened: Flags = np.zeros((len(scaled.blocks), len(rows)), dtype=bool)
        self._states = [_BlockState() for _ in scaled.blocks]
        self._forced = rows.fixed and scaled.conic
        if self._forced:
            # With only one trimming any low level is optimal. Clarabel would drift, so the level is fixed.
            self.program.lower[scaled.level] = self.program.upper[scaled.level] = 0.0

    def add(self, index: Ints, chosen: list[Ints] | None = None) -> None:
        """Add rows, each with the `chosen` piece of each block (by default the first)."""
        scaled, program, rows = self.scaled, self.program, self.rows
        outcomes, cap = rows.outcomes[index], rows.cap[index] * self.mass
        # A line for each row: the coefficients of x, the price and the level, then minus the right side.
        lines = np.zeros((len(index), scaled.size + 3))
        lines[:, scaled.price], lines[:, scaled.level] = rows.distance[index], 1.0
        for g, (block, transport) in enumerate(zip(scaled.blocks, scaled.transports, strict=True)):
            if transport.row_by_row:
                for row in index.tolist():
                    self._states[g].row_gains[row] = add_gains(program, scaled.price, block, transport)
                if transport.radius is None:
                    lines[:, scaled.price] -= transport.way_in(outcomes[:, block.columns])
            terms = self._piece_terms(g, outcomes)
            if chosen is not None:
                self.chosen[g][index] = chosen[g]
            lines[:, block.operands] -= (
                terms[0] if chosen is None else terms[chosen[g], np.arange(len(index))]
            )
        hinges = self.hinge[index] = program.rows(-lines[:, -1], penalty=np.inf if self._forced else cap)
        if self._forced:
            program.put(hinges, program.variables(len(index), lower=-np.inf, cost=cap), 1.0)
        for g in scaled.gaining:
            self._put_gains(g, hinges, index, self.chosen[g, index], -1.0)
        program.put_matrix(hinges, np.arange(scaled.size + 2), lines[:, :-1])

    def open(self, g: int, index: Ints) -> None:
        """Let these rows, already added, use any piece of block g."""
        block, program = self.scaled.blocks[g], self.program
        self.opened[g][index] = True
        count, line = len(block.pieces), np.arange(len(index))
        if count == 1 or not len(index):
            return
        terms, chosen = self._piece_terms(g, self.rows.outcomes[index]), self.chosen[g][index]
        rise, written = program.variables(len(index)), terms[chosen, line]
        program.put(self.hinge[index], rise, -1.0)
        for step in range(1, count):
            other = (chosen + step) % count
            fall = written - terms[other, line]
            added = program.rows(-fall[:, -1], limit=self.rows.cap[index] * self.mass)
            program.put(added, rise, 1.0)
            program.put_matrix(added, block.variables, fall[:, :-1])
            if g in self.scaled.gaining:
                self._put_gains(g, added, index, other, -1.0)
                self._put_gains(g, added, index, chosen, 1.0)
            self._states[g].pairs.append((index, other, added))

    def _piece_terms(self, g: int, outcomes: Floats) -> Floats:
        """Each piece at each row, as a function of x. Shape (pieces, rows, the block's variables + 1)."""
        block = self.scaled.blocks[g]
        return outcomes[:, block.columns] @ block.pieces[:, :-1] + block.pieces[:, -1:]

    def _put_gains(self, g: int, lines: Ints, index: Ints, pieces: Ints, sign: float) -> None:
        if own := self._states[g].row_gains:
            pairs = zip(index.tolist(), pieces.tolist(), strict=True)
            variables = np.array([own[row][k].variables for row, k in pairs])
        else:
            variables = np.array([gain.variables for gain in self.scaled.gains[g]])[pieces]
        rates = gain_rates(
            self.scaled.transports[g], self.rows.outcomes[index][:, self.scaled.blocks[g].columns]
        )
        self.program.put_matrix(lines, variables, sign * rates)

    def solve(self, budget: float, whole: bool) -> tuple[Point, float]:
        """The optimum on the rows so far, and its value. Unless `whole`, integers are relaxed."""
        self.backend.set_cost(self.scaled.price, budget * self.mass)
        optimum = solve_with_integers(self.program) if whole else self.backend.solve()
        return self.scaled.point(optimum.values), optimum.bound / self.mass

    def duals(self) -> Duals:
        """The duals of the last solve."""
        duals = self.backend.duals() / self.mass
        index = (self.hinge >= 0).nonzero()[0]
        weights, moves = [], []
        for g, (block, state) in enumerate(zip(self.scaled.blocks, self._states, strict=True)):
            share = np.zeros((len(index), len(block.pieces)))
            for rows, pieces, lines in state.pairs:
                share[index.searchsorted(rows), pieces] = duals[lines]
            share[np.arange(len(index)), self.chosen[g][index]] = duals[self.hinge[index]] - share.sum(axis=1)
            weights.append(share)
            count = len(block.outcomes)
            if state.row_gains:
                moves.append(np.array([_moves(state.row_gains[row], duals, count) for row in index.tolist()]))
            else:
                moves.append(_moves(self.scaled.gains[g], duals, count))
        return Duals(index, weights, moves)


def _moves(gains: list[Gain], duals: Floats, count: int) -> Floats:
    return np.array(
        [np.bincount(gain.outcomes, gain.signs * duals[gain.rows], count) for gain in gains], dtype=float
    )
