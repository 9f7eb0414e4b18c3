"""Each row's best move for a given decision and price, and the multipliers that prove it best."""

import numpy as np

from drocli.errors import SolverError
from drocli.model import (
    DUAL_NORM,
    Floats,
    Ints,
    length,
)
from drocli.solvers.backends.conic import InteriorPoint
from drocli.solvers.backends.program import NoOptimum, Program
from drocli.solvers.backends.simplex import Simplex
from drocli.solvers.compact.gains import steepest_move
from drocli.solvers.general.cones import bound_norms, bound_products, free
from drocli.solvers.general.terms import BlockTerm, stride

ROWS_AT_ONCE = 400
# Moves are solved for in units of at most this many typical lengths.
LONGEST_UNIT = 10


def best_moves(term: BlockTerm, x: Floats, index: Ints, price: float) -> tuple[Floats, dict[int, Floats]]:
    """For each row the scaled move of the term's outcomes; and for each piece, multipliers."""
    terrain, (slopes, intercepts) = term.terrain, term.block.at(x)
    starts, pool = term.starts(index), {}
    best, moves = np.full(len(index), -np.inf), np.zeros(starts.shape)
    for k, minima in enumerate(term.minima):
        own, multipliers = _moves_along(term, k, slopes[k] * term.scale, index, price)
        pool[k], ends = term.cleaned(k, multipliers), starts + own * term.scale
        worth = ends @ slopes[k] + intercepts[k] + minima.total(ends)
        worth -= price * length(own, terrain.norm) ** terrain.p
        moves[worth > best] = own[worth > best]
        best = np.maximum(best, worth)
    return moves, pool


def steepest_ray(term: BlockTerm, x: Floats) -> tuple[float, Floats]:
    """The fastest rise that a scaled move of the term's outcomes can keep up for ever, and its direction."""
    rise, direction = 0.0, np.zeros(len(term.scale))
    for k, slopes in enumerate(term.block.at(x)[0] * term.scale):
        minima, tilts = term.minima[k], term.tilts(k)
        ray = steepest_move(slopes, term.terrain.norm)
        if len(minima.groups) or (term.normals @ ray > 0).any():
            ray = _solve(term, k, slopes, np.zeros((1, len(tilts))), 0.0, np.ones(1))[0][0]
        own = slopes @ ray + minima.least(tilts[None, : len(minima.groups)] @ ray).sum()
        if own > max(rise, 1e-9 * np.abs(slopes).max()):
            rise, direction = float(own), ray
    return rise, direction


def _moves_along(term: BlockTerm, k: int, slopes: Floats, index: Ints, price: float) -> tuple[Floats, Floats]:
    """An affine piece moves the steepest way. A program is needed only where that meets a wall."""
    terrain, minima, rates = term.terrain, term.minima[k], term.rates(k, index)
    steepness = length(slopes, DUAL_NORM[terrain.norm])
    if not terrain.priced:
        lengths = terrain.reach[index]
    else:
        lengths = np.full(len(index), stride(steepness, price, terrain.p) if terrain.p > 1 else 0.0)
    moves, multipliers = np.outer(lengths, steepest_move(slopes, terrain.norm)), np.zeros(rates.shape)
    options = len(minima.groups)
    endless = terrain.priced and terrain.p == 1 and steepness > price and len(term.normals) > 0
    hard = np.flatnonzero((moves @ term.normals.T > rates[:, options:]).any(axis=1) | endless | (options > 0))
    rates[:, :options] -= minima.least(rates[:, :options])[:, minima.groups]
    for start in range(0, len(hard), ROWS_AT_ONCE):
        part = hard[start : start + ROWS_AT_ONCE]
        reach = None if terrain.priced else terrain.reach[index[part]]
        moves[part], multipliers[part] = _solve(term, k, slopes, rates[part], price, reach)
    return moves, multipliers


def _solve(
    term: BlockTerm, k: int, slopes: Floats, rates: Floats, price: float, reach: Floats | None
) -> tuple[Floats, Floats]:
    """One program for several rows. Each move is paid for at `price`, or is free within `reach`."""
    terrain, minima, tilts, count = term.terrain, term.minima[k], term.tilts(k), len(rates)
    options, p = len(minima.groups), terrain.p
    steep = float(np.abs([slopes, *tilts[:options]]).max()) or price or 1.0
    unit = terrain.length
    if reach is not None:
        unit = float(reach.max()) or unit
    elif p > 1:
        usual = max(float(stride(np.array(steep), price, p)), float(terrain.way_in.max()) ** (1 / p))
        unit = min(usual, LONGEST_UNIT * unit)
    program = Program()
    moves = program.variables(count * len(slopes), -np.inf, cost=np.tile(-slopes / steep, count)).reshape(
        count, -1
    )
    least = program.variables(count * len(minima.members), -np.inf, cost=-1.0).reshape(
        count, len(minima.members)
    )
    sizes = np.where(np.arange(len(tilts)) < options, steep, 1.0)
    rows = program.rows((-rates / sizes / unit).ravel()).reshape(count, -1)
    program.put_matrix(
        rows.ravel(), moves.repeat(len(tilts), axis=0), np.tile(tilts / sizes[:, None], (count, 1))
    )
    program.put(rows[:, :options].ravel(), least[:, minima.groups].ravel(), -1.0)
    if reach is not None:
        lengths = program.variables(count, upper=reach / unit)
    elif p == 1:
        lengths = program.variables(count, cost=price / steep)
    else:
        lengths, ones = program.variables(count), free(program, count)
        program.put(program.rows(np.ones(count), equal=True), ones, 1.0)
        costs = program.variables(count, cost=price * unit ** (p - 1) / steep)
        bound_products(program, costs, ones, 1 / p, lengths, 1.0)
    bound_norms(program, lengths, moves, terrain.norm)
    solver = InteriorPoint(program) if program.cones else Simplex(program)
    try:
        found = solver.solve().values[moves] * unit
    except NoOptimum:
        raise SolverError(
            "the solver found no worst move for some rows.\n"
            "Try ambiguity.scale: standard, or p: 1 with norm: 1."
        ) from None
    return found, solver.duals()[rows] * steep / sizes
