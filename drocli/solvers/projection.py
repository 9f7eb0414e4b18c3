"""Projection onto a region: a polyhedron, with perhaps a ball."""

from dataclasses import replace

import numpy as np

from drocli.errors import InfeasibleError
from drocli.model import Floats, ScaledRegion, length
from drocli.solvers.backends import InteriorPoint, NoOptimum, Program, solve_primal

ROWS_AT_ONCE = 200
# A constraint is far if it lies this many times farther away than any row is from the region.
FAR = 100


def project(points: Floats, region: ScaledRegion) -> Floats:
    """The nearest point of the region to each of `points`, which has shape (rows, features).

    Each is moved straight onto the constraint that it breaks most. Only those still outside need a solver.
    """
    margins = region.margins(points)
    projected = points.copy()
    if not margins.size:
        return projected
    farthest, outside = margins.argmin(axis=1), np.maximum(-margins.min(axis=1), 0.0)
    for constraint, normal in enumerate(region.matrix):
        rows = farthest == constraint
        projected[rows] += outside[rows, None] * steepest_move(normal, region.norm)
    rows = np.flatnonzero((farthest == len(region.matrix)) & (outside > 0))
    offsets = points[rows][:, region.in_ball] - region.center
    projected[np.ix_(rows, region.in_ball)] -= (
        offsets * (outside[rows] / length(offsets, region.norm))[:, None]
    )
    still_outside = np.flatnonzero(region.margins(projected).min(axis=1) < -1e-11 * (1 + outside))
    distinct, back = np.unique(points[still_outside], axis=0, return_inverse=True)
    for start in range(0, len(distinct), ROWS_AT_ONCE):
        part = distinct[start : start + ROWS_AT_ONCE]
        part += _shortest_moves(part, region)
    projected[still_outside] = distinct[back.ravel()]
    return projected


def steepest_move(steep: Floats, norm: float) -> Floats:
    """The move of length 1 that gains most against these scaled slopes."""
    if norm == np.inf or not steep.any():
        return np.sign(steep)
    if norm == 2:
        return steep / length(steep, 2)
    return np.sign(steep) * (np.arange(len(steep)) == np.abs(steep).argmax())


def _shortest_moves(points: Floats, region: ScaledRegion) -> Floats:
    """Each row's shortest move into the region. Far constraints are left out unless a move breaks one."""
    margins, count = region.margins(points), len(region.matrix)
    far = margins.min(axis=0) > FAR * (1 - margins.min())
    while True:
        near = replace(region, matrix=region.matrix[~far[:count]], rhs=region.rhs[~far[:count]])
        if far[count:].any():
            near = replace(near, in_ball=region.in_ball[:0])
        moves = _solved_moves(points, near)
        broken = far & (region.margins(points + moves).min(axis=0) < 0)
        if not broken.any():
            return moves
        far &= ~broken


def _solved_moves(points: Floats, region: ScaledRegion) -> Floats:
    """One program for several rows: they share nothing, and a solver call has a fixed cost."""
    program = Program()
    moves = program.variables(points.size, lower=-np.inf).reshape(points.shape)
    for point, move in zip(points, moves, strict=True):
        program.put_matrix(program.rows(region.rhs - region.matrix @ point), move, region.matrix)
        program.bound_norm(program.variable(cost=1.0), move, region.norm)
        if len(region.in_ball):
            offset = program.variables(len(region.in_ball), lower=-np.inf)
            rows = program.rows(point[region.in_ball] - region.center, equal=True)
            program.put(rows, offset, 1.0)
            program.put(rows, move[region.in_ball], -1.0)
            program.bound_norm(int(program.variables(1, upper=region.radius)[0]), offset, region.norm)
    try:
        optimum = InteriorPoint(program).solve() if program.cones else solve_primal(program)
    except NoOptimum:
        raise InfeasibleError(
            "no features lie in both the region and the context.\nRelax the region's limits or the context."
        ) from None
    return optimum.values[moves]
