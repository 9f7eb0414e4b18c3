"""The compact program: the dual of the worst case, on a growing set of rows.

    min  linear.x + price * budget + level + sum_i cap_i * max(0, loss_i - price * d_i - level)

Each `max(0, ...)` is a hinge. At first `loss_i` holds only one chosen piece of each block, with its gain.
*Opening* a row's block adds a variable `rise >= (other piece) - (chosen piece)` for the other pieces.
Leaving out rows or pieces can only lower the optimum, so every solve gives a true lower bound.

A piece's *gain* is what moving a row's outcomes adds to it, less the price of the move. Each side of the
outcomes' box has a multiplier mu. With `net = scale * slopes(x) - mu_up + mu_down`, a row gains
`room_up.mu_up + room_down.mu_down`, plus a term in the steepness `L = ||net||`, in the dual norm:

    p = 1:     nothing, and price >= L
    p > 1:     phi(q) * L^q / price^(q - 1)
    a radius:  radius * L
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from drocli.model import (
    DUAL_NORM,
    Block,
    CompactObjective,
    Flags,
    Floats,
    Ints,
    Model,
    Point,
    Rows,
    Transport,
    length,
)
from drocli.solvers.backends import (
    Cone,
    DualSimplex,
    InteriorPoint,
    Program,
    add_decisions,
    solve_with_integers,
)
from drocli.solvers.scaling import Units, choose_units, scale_model

_NOTHING = np.arange(0)


@dataclass(eq=False)
class Gain:
    """A row gains `gain_rates(...) @ v[variables]`.

    The duals of `rows`, times `signs`, are the weighted moves of the block's `outcomes`.
    """

    variables: Ints
    rows: Ints
    outcomes: Ints
    signs: Floats


class ScaledModel(CompactObjective):
    """A model in solver units.

    `base_program` is its program without any row: the decisions, the price, the level, then the gains.
    """

    def __init__(self, model: Model, units: Units) -> None:
        super().__init__(model)
        self.units = units
        self.size = len(model.decisions.lower)
        self.integer = model.decisions.has_integers
        self.base_program = Program()
        add_decisions(self.base_program, model.decisions, model.loss.linear)
        self.floor = self.least_price(np.zeros(self.size)) if self.floored else 0.0
        self.price = self.base_program.variable(lower=self.floor)
        self.level = self.base_program.variable(lower=-np.inf, cost=1.0)
        self.gains: list[list[Gain]] = [
            [] if self.floored or each.row_by_row else add_gains(self.base_program, self.price, block, each)
            for block, each in zip(self.blocks, self.transports, strict=True)
        ]
        # The blocks in which a row's gain has variables.
        self.blocks_with_gains = [
            g
            for g, (each, gains) in enumerate(zip(self.transports, self.gains, strict=True))
            if each.row_by_row or (gains and len(gains[0].variables))
        ]
        self.base_program.chunks = [self.base_program.entries()]
        self.conic = bool(self.base_program.cones) or any(
            each.row_by_row and each.curved for each in self.transports
        )

    def point(self, values: Floats) -> Point:
        """The solver's values, with x clipped to its bounds and the price raised to its least valid value."""
        decisions = self.model.decisions
        x = values[: self.size]
        if self.conic:
            # An interior-point solver stops just short of a bound.
            for bound in (decisions.lower, decisions.upper):
                x = np.where(np.abs(x - bound) < 1e-9, bound, x)
        x = decisions.clipped(x)
        least = self.floor if self.floored else self.least_price(x)
        return Point(x, max(float(values[self.price]), least), float(values[self.level]))


@lru_cache(maxsize=64)
def scaled_model_of(model: Model, radius: float | None, length: float | None = None) -> ScaledModel:
    """Cached, because a batch or a bootstrap solves one model thousands of times."""
    units = choose_units(model)
    if length:
        units = replace(units, length=length)
    return ScaledModel(scale_model(model, units, radius), units)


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
    """The program on the rows added so far. `hinge` holds each row's constraint, or -1."""

    def __init__(self, scaled: ScaledModel, rows: Rows) -> None:
        self.scaled, self.rows = scaled, rows
        self.weight_factor = weight_factor(rows)
        self.program = scaled.base_program.copy()
        self.program.cost = [cost * self.weight_factor for cost in self.program.cost]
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
        outcomes, cap = rows.outcomes[index], rows.cap[index] * self.weight_factor
        # For each row: the coefficients of x, the price and the level, then minus the right side.
        matrix = np.zeros((len(index), scaled.size + 3))
        matrix[:, scaled.price], matrix[:, scaled.level] = rows.distance[index], 1.0
        for g, (block, transport) in enumerate(zip(scaled.blocks, scaled.transports, strict=True)):
            if transport.row_by_row:
                for row in index.tolist():
                    self._states[g].row_gains[row] = add_gains(program, scaled.price, block, transport)
                if transport.radius is None:
                    matrix[:, scaled.price] -= transport.entry_cost(outcomes[:, block.columns])
            terms = self._piece_terms(g, outcomes)
            if chosen is not None:
                self.chosen[g][index] = chosen[g]
            matrix[:, block.operands] -= (
                terms[0] if chosen is None else terms[chosen[g], np.arange(len(index))]
            )
        hinges = self.hinge[index] = program.rows(-matrix[:, -1], penalty=np.inf if self._forced else cap)
        if self._forced:
            program.put(hinges, program.variables(len(index), lower=-np.inf, cost=cap), 1.0)
        for g in scaled.blocks_with_gains:
            self._put_gains(g, hinges, index, self.chosen[g, index], -1.0)
        program.put_matrix(hinges, np.arange(scaled.size + 2), matrix[:, :-1])

    def open(self, g: int, index: Ints) -> None:
        """Let these rows, already added, use any piece of block g."""
        block, program = self.scaled.blocks[g], self.program
        self.opened[g][index] = True
        count, each = len(block.pieces), np.arange(len(index))
        if count == 1 or not len(index):
            return
        terms, chosen = self._piece_terms(g, self.rows.outcomes[index]), self.chosen[g][index]
        rise, current = program.variables(len(index)), terms[chosen, each]
        program.put(self.hinge[index], rise, -1.0)
        for step in range(1, count):
            other = (chosen + step) % count
            difference = current - terms[other, each]
            added = program.rows(-difference[:, -1], limit=self.rows.cap[index] * self.weight_factor)
            program.put(added, rise, 1.0)
            program.put_matrix(added, block.variables, difference[:, :-1])
            if g in self.scaled.blocks_with_gains:
                self._put_gains(g, added, index, other, -1.0)
                self._put_gains(g, added, index, chosen, 1.0)
            self._states[g].pairs.append((index, other, added))

    def _piece_terms(self, g: int, outcomes: Floats) -> Floats:
        """Each piece at each row, as a function of x. Shape (pieces, rows, the block's variables + 1)."""
        block = self.scaled.blocks[g]
        return outcomes[:, block.columns] @ block.pieces[:, :-1] + block.pieces[:, -1:]

    def _put_gains(self, g: int, constraints: Ints, index: Ints, pieces: Ints, sign: float) -> None:
        if own := self._states[g].row_gains:
            pairs = zip(index.tolist(), pieces.tolist(), strict=True)
            variables = np.array([own[row][k].variables for row, k in pairs])
        else:
            variables = np.array([gain.variables for gain in self.scaled.gains[g]])[pieces]
        outcomes = self.rows.outcomes[index][:, self.scaled.blocks[g].columns]
        rates = gain_rates(self.scaled.transports[g], outcomes)
        self.program.put_matrix(constraints, variables, sign * rates)

    def solve(self, budget: float, integer: bool) -> tuple[Point, float]:
        """The optimum on the rows so far, and its value. Unless `integer`, integers are relaxed."""
        self.backend.set_cost(self.scaled.price, budget * self.weight_factor)
        optimum = solve_with_integers(self.program) if integer else self.backend.solve()
        return self.scaled.point(optimum.values), optimum.bound / self.weight_factor

    def duals(self) -> Duals:
        """The duals of the last solve."""
        duals = self.backend.duals() / self.weight_factor
        index = (self.hinge >= 0).nonzero()[0]
        weights, moves = [], []
        for g, (block, state) in enumerate(zip(self.scaled.blocks, self._states, strict=True)):
            share = np.zeros((len(index), len(block.pieces)))
            for rows, pieces, constraints in state.pairs:
                share[index.searchsorted(rows), pieces] = duals[constraints]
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


def gain_rates(transport: Transport, outcomes: Floats) -> Floats:
    """Shape (rows, a Gain's variables): each row's distances to the box, then its rate for the last term."""
    rates = [np.zeros((len(outcomes), 0))]
    if transport.boxed and not transport.frozen:
        up, down = transport.rooms(outcomes)
        rates += [up[:, np.isfinite(transport.high)], down[:, np.isfinite(transport.low)]]
    if transport.radius is not None and not transport.frozen:
        way_in = transport.entry_cost(outcomes) ** (1 / transport.p)
        rates.append(np.maximum(transport.radius, way_in)[:, None])
    elif transport.radius is None and transport.p > 1:
        rates.append(np.ones((len(outcomes), 1)))
    return np.hstack(rates)


def add_gains(program: Program, price: int, block: Block, transport: Transport) -> list[Gain]:
    """One for each piece. `transport` covers the block's outcomes alone."""
    if transport.frozen:
        return [Gain(_NOTHING, _NOTHING, _NOTHING, np.zeros(0))] * len(block.pieces)
    slopes = block.pieces[:, :-1] * transport.scale[:, None]
    if transport.separable:
        return _separable_gains(program, price, block, slopes, transport)
    return [_joint_gain(program, price, block, each, transport) for each in slopes]


def _joint_gain(program: Program, price: int, block: Block, slopes: Floats, transport: Transport) -> Gain:
    tops, bottoms = np.flatnonzero(np.isfinite(transport.high)), np.flatnonzero(np.isfinite(transport.low))
    multipliers = program.variables(len(tops) + len(bottoms))
    up, down = multipliers[: len(tops)], multipliers[len(tops) :]
    count = len(slopes)
    if transport.radius is not None and block.constant_slopes and not transport.boxed:
        # The steepness does not depend on the decision, so it needs no cone in any norm.
        known = program.variables(1)
        program.put(program.rows(length(slopes[None, :, -1], DUAL_NORM[transport.norm])), known, 1.0)
        return Gain(known, _NOTHING, _NOTHING, np.zeros(0))
    net = program.variables(count, lower=-np.inf)
    rows = program.rows(slopes[:, -1], equal=True)
    program.put_matrix(rows, block.variables, -slopes[:, :-1])
    program.put(rows, net, 1.0)
    program.put(rows[tops], up, 1.0)
    program.put(rows[bottoms], down, -1.0)
    linear = transport.radius is None and transport.p == 1
    steepness = price if linear else program.variable()
    program.bound_norm(steepness, net, DUAL_NORM[transport.norm])
    last = [] if linear else [steepness]
    if transport.radius is None and transport.p > 1:
        last = [_power_gain(program, price, steepness, transport)]
    return Gain(np.array([*up, *down, *last], dtype=np.intp), rows, np.arange(count), np.ones(count))


def _separable_gains(
    program: Program, price: int, block: Block, slopes: Floats, transport: Transport
) -> list[Gain]:
    """`price + mu >= +-slope` for each piece and outcome, unless the bounds keep the right side below 0.

    Only the sides that the box has, upper then lower, have a multiplier `mu`.
    """
    # Whether each variable, and then the constant 1, can be positive and can be negative.
    signed = [(program.upper[j] > 0, program.lower[j] < 0) for j in block.variables.tolist()]
    signs_taken = np.array([*signed, (True, False)])
    can_rise = (slopes > 0) @ signs_taken | (slopes < 0) @ signs_taken[:, ::-1]
    piece, side, outcome = can_rise.mT.nonzero()
    signs = 1.0 - 2.0 * side
    rising = slopes[piece, outcome] * signs[:, None]
    rows = program.rows(rising[:, -1])
    program.put_matrix(rows, block.variables, -rising[:, :-1])
    program.put(rows, price, 1.0)
    multipliers = np.empty((len(slopes), 0), dtype=np.intp)
    if transport.boxed:
        bounded = np.isfinite([transport.high, transport.low])
        multipliers = program.variables(len(slopes) * int(bounded.sum())).reshape(len(slopes), -1)
        position, has_side = bounded.cumsum().reshape(2, -1) - 1, bounded[side, outcome]
        program.put(rows[has_side], multipliers[piece, position[side, outcome]][has_side], 1.0)
    ends = piece.searchsorted(np.arange(len(slopes) + 1)).tolist()
    return [
        Gain(own, rows[part], outcome[part], signs[part])
        for own, part in zip(multipliers, map(slice, ends, ends[1:]), strict=True)
    ]


def _power_gain(program: Program, price: int, steepness: int, transport: Transport) -> int:
    """A variable that is at least `phi(q) * steepness^q / price^(q - 1)`."""
    gain = program.variable()
    if transport.p == 2:
        # 4 * gain * price >= steepness^2 is a rotated second-order cone, which fails less than a power cone.
        pair = program.variables(2, lower=-np.inf)
        rows = program.rows(np.zeros(2), equal=True)
        program.put(rows, pair, 1.0)
        program.put(rows, gain, -1.0)
        program.put(rows, price, np.array([-1.0, 1.0]))
        program.cones.append(Cone((*pair.tolist(), steepness)))
        return gain
    power = 1 - 1 / transport.p
    reduced = program.variable()
    row = program.rows(np.zeros(1), equal=True)
    program.put(row, reduced, 1.0)
    program.put(row, steepness, -(transport.gain_factor**power))
    program.cones.append(Cone((gain, price, reduced), power))
    return gain
