"""The compact program on a growing set of rows.

    min  linear.x + price * budget + level + sum_i cap_i * max(0, loss_i - price * d_i - level)

Each `max(0, ...)` is a *hinge*. At first `loss_i` holds only one chosen piece of each block, with its gain.
*Opening* a row's block adds a variable `rise >= (other piece) - (chosen piece)` for the other pieces.
Leaving out rows or pieces can only lower the optimum, so every solve gives a true lower bound.
"""

from dataclasses import dataclass, field

import numpy as np

from drocli.model.arrays import Flags, Floats, Ints
from drocli.model.bound import Point
from drocli.model.trimming import Rows
from drocli.solvers.backends.conic import InteriorPoint
from drocli.solvers.backends.highs import DualSimplex
from drocli.solvers.backends.integers import solve_with_integers
from drocli.solvers.compact.gains import Gain, add_gain, gain_rates
from drocli.solvers.compact.scaled_model import ScaledModel


@dataclass(frozen=True, eq=False)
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


class CompactProgram:
    def __init__(self, scaled: ScaledModel, rows: Rows) -> None:
        self.scaled, self.rows = scaled, rows
        # Weights near 1 suit the solvers' absolute tolerances better than weights near 1/m.
        self.mass = min(1 / float(rows.cap.min()), 1e4)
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

    def add(self, index: Ints, chosen: Ints | None = None) -> None:
        """Add rows, each with the `chosen` piece of each block (by default the first)."""
        scaled, program, rows = self.scaled, self.program, self.rows
        if chosen is not None:
            self.chosen[:, index] = chosen
        outcomes, cap = rows.outcomes[index], rows.cap[index] * self.mass
        distance = rows.distance[index]
        terms = []
        for g, (block, transport) in enumerate(zip(scaled.blocks, scaled.transports, strict=True)):
            if transport.row_by_row:
                for row in index.tolist():
                    gains = [
                        add_gain(program, scaled.price, block, k, transport) for k in range(len(block.pieces))
                    ]
                    self._states[g].row_gains[row] = gains
                if transport.radius is None:
                    distance = distance - transport.way_in(outcomes[:, block.columns])
            terms.append(self._piece_terms(g, outcomes)[self.chosen[g, index], np.arange(len(index))])
        constants = sum(each[:, -1] for each in terms)
        assert isinstance(constants, np.ndarray)
        hinges = self.hinge[index] = program.rows(constants, penalty=np.inf if self._forced else cap)
        if self._forced:
            program.put(hinges, program.variables(len(index), lower=-np.inf, cost=cap), 1.0)
        coefficients = np.zeros((len(index), scaled.size + 2))
        for g, block in enumerate(scaled.blocks):
            coefficients[:, block.variables] -= terms[g][:, :-1]
            self._put_gains(g, hinges, index, self.chosen[g, index], -1.0)
        coefficients[:, scaled.price], coefficients[:, scaled.level] = distance, 1.0
        program.put_matrix(hinges, np.arange(scaled.size + 2), coefficients)

    def open(self, g: int, index: Ints) -> None:
        """Let these rows, already added, use any piece of block g."""
        block, program = self.scaled.blocks[g], self.program
        self.opened[g, index] = True
        count, line = len(block.pieces), np.arange(len(index))
        if count == 1 or not len(index):
            return
        terms, chosen = self._piece_terms(g, self.rows.outcomes[index]), self.chosen[g, index]
        rise = program.variables(len(index))
        program.put(self.hinge[index], rise, -1.0)
        for step in range(1, count):
            other = (chosen + step) % count
            change = terms[other, line] - terms[chosen, line]
            added = program.rows(change[:, -1], limit=self.rows.cap[index] * self.mass)
            program.put(added, rise, 1.0)
            program.put_matrix(added, block.variables, -change[:, :-1])
            self._put_gains(g, added, index, other, -1.0)
            self._put_gains(g, added, index, chosen, 1.0)
            self._states[g].pairs.append((index, other, added))

    def _piece_terms(self, g: int, outcomes: Floats) -> Floats:
        """Each piece at each row, as a function of x. Shape (pieces, rows, the block's variables + 1)."""
        block = self.scaled.blocks[g]
        return outcomes[:, block.columns] @ block.pieces[:, :-1] + block.pieces[:, -1:]

    def _put_gains(self, g: int, lines: Ints, index: Ints, pieces: Ints, sign: float) -> None:
        shared, own = self.scaled.gains[g], self._states[g].row_gains
        if own:
            pairs = zip(index.tolist(), pieces.tolist(), strict=True)
            variables = np.array([own[row][k].variables for row, k in pairs])
        elif shared and len(shared[0].variables):
            variables = np.array([gain.variables for gain in shared])[pieces]
        else:
            return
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
        index = np.flatnonzero(self.hinge >= 0)
        weights, moves = [], []
        for g, (block, state) in enumerate(zip(self.scaled.blocks, self._states, strict=True)):
            share = np.zeros((len(index), len(block.pieces)))
            for rows, pieces, lines in state.pairs:
                share[index.searchsorted(rows), pieces] = duals[lines]
            share[np.arange(len(index)), self.chosen[g, index]] = duals[self.hinge[index]] - share.sum(axis=1)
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
