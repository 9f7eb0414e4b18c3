"""The gain of one piece from moving outcomes (see `model/transport.py`), as variables and constraints.

Each side of the box has a multiplier, here called a spill. With `net = scale * a(x) - spill_up + spill_down`,
a row gains `room_up.spill_up + room_down.spill_down`, plus a term in the steepness `L = ||net||`, dual norm:

    p = 1:     nothing, and price >= L
    p > 1:     phi(q) * L^q / price^(q - 1)
    a radius:  radius * L
"""

from dataclasses import dataclass

import numpy as np

from drocli.model import DUAL_NORM, Block, Floats, Ints, Transport, length
from drocli.solvers.backends.program import Cone, Program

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


def gain_rates(transport: Transport, outcomes: Floats) -> Floats:
    """Shape (rows, a Gain's variables): each row's rooms in the box, then its rate for the last term."""
    rates = [np.zeros((len(outcomes), 0))]
    if transport.boxed and not transport.frozen:
        up, down = transport.rooms(outcomes)
        rates += [up[:, np.isfinite(transport.high)], down[:, np.isfinite(transport.low)]]
    if transport.radius is not None and not transport.frozen:
        way_in = transport.way_in(outcomes) ** (1 / transport.p)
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
    spills = program.variables(len(tops) + len(bottoms))
    up, down = spills[: len(tops)], spills[len(tops) :]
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
    """`price + spill >= +-slope` for each piece and outcome, unless the bounds keep the right side below 0.

    Only the sides that the box has, upper then lower, have a spill.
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
    spills = np.empty((len(slopes), 0), dtype=np.intp)
    if transport.boxed:
        bounded = np.isfinite([transport.high, transport.low])
        spills = program.variables(len(slopes) * int(bounded.sum())).reshape(len(slopes), -1)
        place, spilling = bounded.cumsum().reshape(2, -1) - 1, bounded[side, outcome]
        program.put(rows[spilling], spills[piece, place[side, outcome]][spilling], 1.0)
    ends = piece.searchsorted(np.arange(len(slopes) + 1)).tolist()
    return [
        Gain(own, rows[part], outcome[part], signs[part])
        for own, part in zip(spills, map(slice, ends, ends[1:]), strict=True)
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


def steepest_move(steep: Floats, norm: float) -> Floats:
    """The move of length 1 that gains most against these scaled slopes."""
    if norm == np.inf or not steep.any():
        return np.sign(steep)
    if norm == 2:
        return steep / length(steep, 2)
    return np.sign(steep) * (np.arange(len(steep)) == np.abs(steep).argmax())
