"""Integer variables: HiGHS's own search, or branch and bound around a continuous solver."""

import heapq
import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from drocli.errors import SearchLimitError, SolverError
from drocli.model import Floats, Ints
from drocli.solvers.backends.conic import InteriorPoint
from drocli.solvers.backends.highs import DualSimplex, Simplex, solve_primal
from drocli.solvers.backends.program import NoOptimum, Optimum, Program

MAX_NODES = 2000
# A few integers need only a few warm solves, which beat starting HiGHS's own search.
MAX_WARM_NODES = 120
# A value this near an integer counts as one. An interior-point solver is less exact than the simplex method.
INTEGER_TOLERANCE = 1e-7
WARM_INTEGER_TOLERANCE = 1e-9
EXACT = 1e-10


def solve_with_integers(program: Program, badly_scaled: bool = False) -> Optimum:
    """HiGHS's own search has no cones, and can return a false bound on a `badly_scaled` program."""
    return _rounded(
        program, _solve_by_nodes(program) if program.cones or badly_scaled else solve_primal(program)
    )


def solve_warm_with_integers(simplex: Simplex) -> Optimum:
    """As `solve_with_integers`, but first tries a short search from the basis that `simplex` has."""
    program = simplex.program
    variables, bounds = _integer_bounds(program)
    root = simplex.solve()
    try:
        relax = partial(simplex.solve_within, variables)
        found = branch_and_bound(program, root, relax, MAX_WARM_NODES, WARM_INTEGER_TOLERANCE)
    finally:
        simplex.override_bounds(variables, bounds)
    return _rounded(program, found) if found else solve_with_integers(program)


def branch_and_bound(
    program: Program,
    root: Optimum,
    relax: Callable[[Floats], Optimum | None],
    max_nodes: int,
    tolerance: float,
) -> Optimum | None:
    """The integer optimum, or None if `max_nodes` are too few. Best bound first, most fractional variable.

    `root` is the optimum without integrality. `relax` gives that within other bounds on the integer
    variables, of shape (variables, 2), or None if they are infeasible.
    """
    variables, bounds = _integer_bounds(program)
    serial = itertools.count()
    queue = [(root.bound, next(serial), root, bounds)]
    for _ in range(max_nodes // 2):
        if not queue:
            raise NoOptimum
        _, _, optimum, bounds = heapq.heappop(queue)
        values = optimum.values[variables]
        fractions = np.where(bounds[:, 0] < bounds[:, 1], np.abs(values - values.round()), 0.0)
        if fractions.max() < tolerance:
            return optimum
        j = fractions.argmax()
        below, above = bounds.copy(), bounds.copy()
        below[j, 1] = np.clip(np.floor(values[j]), bounds[j, 0], bounds[j, 1] - 1)
        above[j, 0] = below[j, 1] + 1
        for child in (below, above):
            if found := relax(child):
                heapq.heappush(queue, (found.bound, next(serial), found, child))
    return None


def _solve_by_nodes(program: Program) -> Optimum:
    """Branch and bound, with each node solved from scratch."""
    root = _relaxed_optimum(program)
    optimum = branch_and_bound(program, root, partial(_node_optimum, program), MAX_NODES, INTEGER_TOLERANCE)
    if optimum is None:
        raise SearchLimitError(
            "whole-number decisions with p above 1 or the 2-norm need a search, and it did not finish "
            f"in {MAX_NODES} steps; an answer would not be exact.\n"
            "Use p: 1 with norm: 1, or drop integer, max_holdings and min_position."
        )
    values = optimum.values[np.flatnonzero(program.integer)]
    if np.abs(values - values.round()).max() >= EXACT:
        # Solve again with the integers rounded, so that the other variables fit them exactly.
        fixed = _within(program, np.column_stack([values.round(), values.round()]))
        with suppress(NoOptimum, SolverError):
            return Optimum(optimum.bound, _relaxed_optimum(fixed).values)
    return optimum


def _node_optimum(program: Program, bounds: Floats) -> Optimum | None:
    node = _within(program, bounds)
    with suppress(NoOptimum):
        return _relaxed_optimum(node)
    # Confirm that the linear constraints cannot hold. The cones only price moves, and can always be met.
    try:
        solve_primal(replace(node, cost=[0.0] * len(node.cost), integer=[False] * len(node.cost)))
    except NoOptimum:
        return None
    raise SolverError(
        "the solver found no optimum for a part of the search that has one.\nTry p: 1 with norm: 1."
    )


def _relaxed_optimum(node: Program) -> Optimum:
    return (InteriorPoint if node.cones else DualSimplex)(node).solve()


def _integer_bounds(program: Program) -> tuple[Ints, Floats]:
    variables = np.flatnonzero(program.integer)
    return variables, np.array([(program.lower[j], program.upper[j]) for j in variables])


def _within(program: Program, bounds: Floats) -> Program:
    node = program.copy()
    for j, (lower, upper) in zip(np.flatnonzero(program.integer), bounds.tolist(), strict=True):
        node.lower[j], node.upper[j] = lower, upper
    return node


def _rounded(program: Program, optimum: Optimum) -> Optimum:
    values = optimum.values[: len(program.integer)]
    return Optimum(optimum.bound, np.where(program.integer, values.round(), values))
