"""A linear program for p > 1, for when the cones are too badly scaled to solve.

The adversary may only make the moves listed so far. For row i, block g, piece k and a listed move z,

    term[i, g] >= a_k(x).(y_i + z) + b_k(x) - price * (cost of z - cost of the way into the box)

and row i's hinge is `max(0, sum_g term[i, g] - price * d_i - level)`. Fewer moves can only lower the optimum,
so each solve is a lower bound. Each round lists the best moves against the last answer.

It is slow, and is the last resort: it solves the problems on which Clarabel fails or is wrong.
"""

import numpy as np

from drocli.model import Floats, Ints, Point, Rows, length
from drocli.solvers.backends import DualSimplex, Program, add_decisions, solve_with_integers
from drocli.solvers.compact.program import Duals, ScaledModel
from drocli.solvers.compact.row_generation import Bracket

MAX_ROUNDS = 150
MAX_MOVE_PAIRS = 20_000
TOLERANCE = 1e-9


class MoveGeneration:
    """The search for a budget that pays for moving outcomes."""

    def __init__(self, scaled: ScaledModel, rows: Rows) -> None:
        self.scaled, self.rows = scaled, rows
        self.least_budget = rows.edge + rows.below_edge
        program = self._program = Program()
        add_decisions(program, scaled.model.decisions, scaled.model.loss.linear)
        program.variables(2, np.array([0.0, -np.inf]), cost=np.array([0.0, 1.0]))
        self._terms = [program.variables(len(rows), lower=-np.inf) for _ in scaled.blocks]
        hinges = program.rows(np.zeros(len(rows)), penalty=rows.cap)
        program.put(hinges, scaled.price, rows.distance)
        program.put(hinges, scaled.level, 1.0)
        for terms in self._terms:
            program.put(hinges, terms, -1.0)
        self._backend = DualSimplex(program)
        # For each constraint added: its block, its piece, the table's rows, its own rows and their moves.
        self._listed: list[tuple[int, int, Ints, Ints, Floats]] = []
        for g, (block, transport) in enumerate(zip(scaled.blocks, scaled.transports, strict=True)):
            for k in range(len(block.pieces)):
                self._add_moves(g, k, np.arange(len(rows)), transport.entry(rows.outcomes[:, block.columns]))

    def solve(self, excess: float, integer: bool = False) -> Bracket:
        scaled, budget, price = self.scaled, self.least_budget + excess, 1.0
        self._backend.set_cost(scaled.price, budget)
        for _ in range(MAX_ROUNDS):
            optimum = (
                solve_with_integers(self._program, badly_scaled=True) if integer else self._backend.solve()
            )
            point = scaled.point(optimum.values)
            # Until moves are listed the price can be 0, where the best move has no end.
            price = max(point.price, price / 8)
            evaluation = scaled.evaluate(Point(point.x, price, point.level), self.rows, budget)
            self.last = Bracket(evaluation.point, evaluation.upper, optimum.bound)
            if evaluation.upper - optimum.bound <= TOLERANCE * max(1.0, abs(optimum.bound)):
                break
            added = False
            for g, (block, values) in enumerate(zip(scaled.blocks, evaluation.pieces, strict=True)):
                short = (values > optimum.values[self._terms[g]] + TOLERANCE) & (evaluation.surplus > 0)
                for k in np.flatnonzero(short.any(axis=1)).tolist():
                    index, transport, added = np.flatnonzero(short[k]), scaled.transports[g], True
                    steep = block.at(point.x)[0][k] * transport.scale
                    outcomes = self.rows.outcomes[index][:, block.columns]
                    self._add_moves(g, k, index, transport.best_move(steep, outcomes, price))
            if not added and price == point.price:
                break
        return self.last

    def _add_moves(self, g: int, k: int, index: Ints, moves: Floats) -> None:
        block, transport, program = self.scaled.blocks[g], self.scaled.transports[g], self._program
        outcomes = self.rows.outcomes[index][:, block.columns]
        loss = (outcomes + moves * transport.scale) @ block.pieces[k, :-1] + block.pieces[k, -1]
        added = program.rows(loss[:, -1])
        program.put_matrix(added, block.variables, -loss[:, :-1])
        program.put(added, self._terms[g][index], 1.0)
        cost = length(moves, transport.norm) ** transport.p - transport.entry_cost(outcomes)
        program.put(added, self.scaled.price, cost)
        self._listed.append((g, k, index, added, moves))

    def duals(self) -> Duals:
        """The moves of one row on one piece are averaged, which gains as much and costs no more."""
        duals, count, blocks = self._backend.duals(), len(self.rows), self.scaled.blocks
        weights = [np.zeros((count, len(each.pieces))) for each in blocks]
        moves = [np.zeros((count, len(each.pieces), len(each.outcomes))) for each in blocks]
        for g, k, index, added, listed in self._listed:
            # Moves listed after the last solve have no duals.
            if added[0] < len(duals):
                weights[g][index, k] += duals[added]
                moves[g][index, k] += duals[added, None] * listed
        by_row = [each.row_by_row for each in self.scaled.transports]
        totals = [each if own else each.sum(axis=0) for each, own in zip(moves, by_row, strict=True)]
        return Duals(np.arange(count), weights, totals)
