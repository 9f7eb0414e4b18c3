"""Resamples of a large table, each solved from the whole table's optima.

At each budget a resample's optimum lies near the whole table's, so only a *pool* of rows near a kink can
change option. The pools are chosen once for all resamples. The other rows are held to their options, which
gives a lower bound. The upper bounds of all budgets are then computed on all rows, in one pass.

A row's *options* are 0 and its pieces, and a *kink* is where the highest one changes.
Tuning on 100,000 rows with 50 resamples takes half the time that solving each one alone does.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from drocli.errors import DrotrimmError, SolverError
from drocli.model import AnyArray, Floats, Ints, Problem, Solution
from drocli.solvers.backends import NoOptimum
from drocli.solvers.compact.active_set import (
    ActiveSetPath,
    ActiveSetSolver,
    MaxAffineRows,
    curvature_at,
    suits_active_set,
    variables_at,
)
from drocli.solvers.compact.engine import ScaledProblem, scale_problem
from drocli.solvers.compact.row_generation import Bracket, RowGeneration

# A pool has this many rows for each that a resample is likely to misclassify.
POOL_FACTOR = 12


@dataclass(eq=False)
class _WarmStart:
    """The whole table's optimum `v` at one budget, with the `curvature` there and its pool's `features`.

    The rows `changed` are held otherwise than at the budget before. `signs`, of shape (options, changed), is
    1 at the option that a row is now held to, and -1 at the one that it was held to.
    """

    v: Floats
    curvature: Floats
    pool: Ints
    features: Floats
    changed: Ints
    signs: AnyArray
    changed_features: Floats


class WarmStarts:
    """The whole table's optimum and pool at each budget. Built once by `of`, and sent to every worker."""

    def __init__(self, problem: Problem, excesses: Floats, search: RowGeneration) -> None:
        self._edge, self._count = problem.rows.edge, len(problem.rows)
        self._columns = np.flatnonzero(excesses > 0)
        path = ActiveSetPath(search)
        rows = path.all_rows
        unit = scale_problem(problem, 1.0).distance_unit
        held = np.zeros((len(rows.options), len(rows.cap)), bool)
        self._starts = []
        for v in _optima(path, (excesses[self._columns] / unit).tolist()):
            slacks = rows.at(v)
            in_pool = slacks.near_top(POOL_FACTOR * search.misclassified).any(axis=0)
            before, held = held, slacks.top & ~in_pool
            pool, changed = np.flatnonzero(in_pool), np.flatnonzero((held != before).any(axis=0))
            signs = held[:, changed].astype(np.int8) - before[:, changed]
            near = rows.take(pool)
            curvature = curvature_at(near, near.at(v), search.misclassified)
            changed_features = rows.features.take(changed, axis=0)
            self._starts.append(
                _WarmStart(v, curvature, pool, near.features, changed, signs, changed_features)
            )
        # Where the table's optimum has stopped moving, a resample is solved only at the ends.
        still = np.array([not len(each.changed) for each in self._starts] + [False])
        self._skipped = still[:-1] & still[1:] & np.roll(still, 1)[:-1]

    @staticmethod
    def of(problem: Problem, excesses: Floats) -> "WarmStarts | None":
        """None where they would not help. `excesses` is in rising order."""
        if problem.model.transport.boxed or problem.per_row or problem.rows.fixed or not excesses.any():
            return None
        prepared = scale_problem(problem, 1.0)
        search = RowGeneration(prepared.scaled, prepared.rows)
        if search.merges and suits_active_set(search):
            with suppress(DrotrimmError, NoOptimum):
                return WarmStarts(problem, excesses, search)
        return None

    def solve(self, resample: Problem, positions: Ints, excesses: Floats) -> dict[int, Solution]:
        """Solutions by index into `excesses`. An excess of 0 has none, and after a failure none has."""
        prepared, positive = scale_problem(resample, 1.0), excesses[self._columns]
        if positive.all() and not resample.rows.fixed:
            with suppress(DrotrimmError, NoOptimum, np.linalg.LinAlgError):
                brackets = self._brackets(prepared, positions, positive / prepared.distance_unit)
                return dict(zip(self._columns.tolist(), map(prepared.solution, brackets), strict=True))
        return {}

    def _brackets(self, prepared: ScaledProblem, positions: Ints, excesses: Floats) -> list[Bracket]:
        # The warm starts measure distance from the whole table's edge.
        scaled, shift = prepared.scaled, (prepared.problem.rows.edge - self._edge) / prepared.distance_unit
        search = RowGeneration(scaled, replace(prepared.rows, distance=prepared.rows.distance + shift))
        rows, solver, cap = (
            MaxAffineRows.of(scaled, search.rows),
            ActiveSetSolver(search),
            np.zeros(self._count),
        )
        cap[positions] = rows.cap
        linear, points, lowers = rows.linear, [], []
        solved = ~self._skipped
        for start, excess in zip(compress(self._starts, solved), excesses[solved].tolist(), strict=True):
            sums = (start.signs * cap[start.changed]) @ start.changed_features
            linear = linear + sums.ravel() @ rows.options.reshape(sums.size, -1)
            weights = cap[start.pool]
            drawn = (weights > 0).nonzero()[0]
            pool = MaxAffineRows(rows.options, start.features.take(drawn, axis=0), weights[drawn], linear)
            found = solver.optimum(
                pool.plus(scaled.price, search.least_budget + excess), start.v, start.curvature
            )
            v, lower = found or (start.v, -np.inf)
            points.append(scaled.point(v))
            lowers.append(lower)
        vs = np.array([variables_at(scaled, each) for each in points])
        # The optimum is concave in the budget, so at a skipped one it is no lower than the line between.
        before, lowers = solved.cumsum() - 1, np.interp(excesses, excesses[solved], lowers).tolist()
        uppers = rows.values(vs)[before] + vs[before, scaled.price] * (search.least_budget + excesses)
        points = [points[position] for position in before]
        brackets, path = list(map(Bracket, points, uppers.tolist(), lowers)), None
        for position, excess in enumerate(excesses.tolist()):
            if not solver.bounds_meet(uppers[position], lowers[position]):
                path = path or ActiveSetPath(search)
                path.remember(excess, points[position])
                brackets[position] = path.solve(excess)
        return brackets


def _optima(path: ActiveSetPath, excesses: list[float]) -> Iterator[Floats]:
    """An optimum at each excess, in rising order. It stays the same for as long as it is one."""
    kept, kept_at = None, 0.0
    for excess in excesses:
        bracket = path.solve(excess)
        if path.gave_up:
            raise SolverError("its resamples would fare no better")
        if kept is None or not kept.extended(excess - kept_at, bracket.lower).converged:
            kept, kept_at = bracket, excess
        yield variables_at(path.scaled, kept.point)
