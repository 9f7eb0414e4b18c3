"""Resamples of a large table, each solved from the whole table's optima.

At each budget a resample's optimum lies near the whole table's, so only a *pool* of rows near a kink can
change option. The pools are chosen once for all resamples. The other rows are held to their options, which
gives a lower bound. The upper bounds of all budgets are then computed on all rows, in one pass.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from drocli.errors import DrotrimmError, SolverError
from drocli.model import AnyArray, Floats, Ints, Problem
from drocli.solvers import engine
from drocli.solvers.backends.program import NoOptimum
from drocli.solvers.general import GeneralLoss
from drocli.solvers.grid.hinges import HingeSolver
from drocli.solvers.grid.kinks import KinkSearch, suits_kinks
from drocli.solvers.grid.newton import curvature_at
from drocli.solvers.grid.options import OptionRows, variables_at
from drocli.solvers.limits.far_bounds import without_far_bounds
from drocli.solvers.many import Answers, solve_many
from drocli.solvers.search.screening import RowSearch
from drocli.solvers.search.working_set import Bracket

# A pool has this many rows for each that a resample is likely to misplace.
POOL = 12


@dataclass(eq=False)
class _Anchor:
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


def _optima(path: KinkSearch, excesses: list[float]) -> Iterator[Floats]:
    """An optimum at each excess, in rising order. It stays the same for as long as it is one."""
    kept, kept_at = None, 0.0
    for excess in excesses:
        bracket = path.solve(excess)
        if path.gave_up:
            raise SolverError("its resamples would fare no better")
        if kept is None or not kept.extended(excess - kept_at, bracket.lower).settled:
            kept, kept_at = bracket, excess
        yield variables_at(path.scaled, kept.point)


class Anchors:
    """Built once by `of`, and sent to every worker."""

    def __init__(self, whole: Problem, excesses: Floats, search: RowSearch) -> None:
        self._edge, self._count, self._columns = (
            whole.rows.edge,
            len(whole.rows),
            np.flatnonzero(excesses > 0),
        )
        path = KinkSearch(search)
        rows = path.option_rows
        unit, held = (
            engine.scale_problem(whole, 1.0).distance_unit,
            np.zeros((len(rows.options), len(rows.cap)), bool),
        )
        self._anchors = []
        for v in _optima(path, (excesses[self._columns] / unit).tolist()):
            standing = rows.at(v)
            in_pool = standing.rivals(POOL * search.misplaced).any(axis=0)
            before, held = held, standing.top & ~in_pool
            pool, changed = np.flatnonzero(in_pool), np.flatnonzero((held != before).any(axis=0))
            signs = held[:, changed].astype(np.int8) - before[:, changed]
            near = rows.take(pool)
            curvature = curvature_at(near, near.at(v), search.misplaced)
            self._anchors.append(
                _Anchor(
                    v, curvature, pool, near.features, changed, signs, rows.features.take(changed, axis=0)
                )
            )
        # Where the table's optimum has stopped moving, a resample is solved only at the ends.
        still = np.array([not len(each.changed) for each in self._anchors] + [False])
        self._skipped = still[:-1] & still[1:] & np.roll(still, 1)[:-1]

    @staticmethod
    def of(whole: Problem, excesses: Floats) -> "Anchors | None":
        """None where they would not help. `excesses` is in rising order."""
        model = whole.model
        if isinstance(model.loss, GeneralLoss) or model.transport.boxed or whole.per_row or whole.rows.fixed:
            return None
        if without_far_bounds(model) is not model or not excesses.any():
            return None
        prepared = engine.scale_problem(whole, 1.0)
        search = RowSearch(prepared.scaled, prepared.rows)
        if search.merges and suits_kinks(search):
            with suppress(DrotrimmError, NoOptimum):
                return Anchors(whole, excesses, search)
        return None

    def solve(self, resample: Problem, places: Ints, excesses: Floats) -> Answers:
        """As `solve_many` for one problem. `places` gives each of its rows' place among the whole table's."""
        answers = Answers.blank(1, len(excesses), len(resample.model.decisions.lower))
        prepared = engine.scale_problem(resample, 1.0)
        if excesses[self._columns].all() and not resample.rows.fixed:
            with suppress(DrotrimmError, NoOptimum, np.linalg.LinAlgError):
                brackets = self._brackets(prepared, places, excesses[self._columns] / prepared.distance_unit)
                solutions = [prepared.solution(each) for each in brackets]
                answers.x[0, self._columns] = [each.x for each in solutions]
                answers.certificates[0, self._columns] = [each.certificate for each in solutions]
        # What is left is an excess of 0, or a failure that the usual route will explain.
        if (left := np.isnan(answers.certificates[0])).any():
            rest = solve_many([resample], excesses[None, left])
            answers.x[:, left], answers.certificates[:, left] = rest.x, rest.certificates
            answers.errors.update(rest.errors)
        return answers

    def _brackets(self, prepared: engine.ScaledProblem, places: Ints, excesses: Floats) -> list[Bracket]:
        # The anchors measure distance from the whole table's edge.
        scaled, shift = prepared.scaled, (prepared.problem.rows.edge - self._edge) / prepared.distance_unit
        search = RowSearch(scaled, replace(prepared.rows, distance=prepared.rows.distance + shift))
        rows, solver, cap = OptionRows.of(scaled, search.rows), HingeSolver(search), np.zeros(self._count)
        cap[places] = rows.cap
        linear, points, lowers = rows.linear, [], []
        solved = ~self._skipped
        for anchor, excess in zip(compress(self._anchors, solved), excesses[solved].tolist(), strict=True):
            sums = (anchor.signs * cap[anchor.changed]) @ anchor.changed_features
            linear = linear + sums.ravel() @ rows.options.reshape(sums.size, -1)
            weights = cap[anchor.pool]
            drawn = (weights > 0).nonzero()[0]
            pool = OptionRows(rows.options, anchor.features.take(drawn, axis=0), weights[drawn], linear)
            found = solver.optimum(pool.plus(scaled.price, search.least + excess), anchor.v, anchor.curvature)
            v, lower = found or (anchor.v, -np.inf)
            points.append(scaled.point(v))
            lowers.append(lower)
        vs = np.array([variables_at(scaled, each) for each in points])
        # The optimum is concave in the budget, so at a skipped one it is no lower than the line between.
        before, lowers = solved.cumsum() - 1, np.interp(excesses, excesses[solved], lowers).tolist()
        uppers = rows.values(vs)[before] + vs[before, scaled.price] * (search.least + excesses)
        points = [points[place] for place in before]
        brackets, path = list(map(Bracket, points, uppers.tolist(), lowers)), None
        for place, excess in enumerate(excesses.tolist()):
            if not solver.meet(uppers[place], lowers[place]):
                path = path or KinkSearch(search)
                path.remember(excess, points[place])
                brackets[place] = path.solve(excess)
        return brackets
