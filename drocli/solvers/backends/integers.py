"""Whole-number variables: HiGHS for linear programs, branch and bound around Clarabel for cones."""

import heapq
import itertools
from dataclasses import replace

import numpy as np

from drocli.errors import SearchLimitError, SolverError
from drocli.solvers.backends.conic import InteriorPoint
from drocli.solvers.backends.highs import DualSimplex, solve_primal
from drocli.solvers.backends.program import NoOptimum, Optimum, Program

MOST_NODES = 2000
WHOLE = 1e-7
EXACT = 1e-10


def solve_with_integers(program: Program, badly_scaled: bool = False) -> Optimum:
    """HiGHS's own search can return a false bound on a `badly_scaled` program, so that gets ours."""
    optimum = _branch_and_bound(program) if program.cones or badly_scaled else solve_primal(program)
    values = optimum.values[: len(program.integer)]
    return Optimum(optimum.bound, np.where(program.integer, np.round(values), values))


def _branch_and_bound(program: Program) -> Optimum:
    """Best bound first, so the first whole solution taken from the queue is optimal."""
    whole = np.flatnonzero(program.integer)
    queue: list[tuple[float, int, Optimum, Program]] = []
    serial = itertools.count()

    def explore(node: Program) -> None:
        number = next(serial)
        if number > MOST_NODES:
            raise SearchLimitError(
                "whole-number decisions with p above 1 or the 2-norm need a search, and it did not finish "
                f"in {MOST_NODES} steps; an answer would not be exact.\n"
                "Use p: 1 with norm: 1, or drop integer, max_holdings and min_position."
            )
        try:
            optimum = _relaxed_optimum(node)
        except NoOptimum:
            if _has_feasible_point(node):
                # At the root the cost may be unbounded. Below it, the solver is simply wrong.
                if node is program:
                    raise
                raise SolverError(
                    "the solver found no optimum for a part of the search that has one.\n"
                    "Try p: 1 with norm: 1."
                ) from None
            return
        heapq.heappush(queue, (optimum.bound, number, optimum, node))

    explore(program)
    while queue:
        _, _, optimum, node = heapq.heappop(queue)
        values = optimum.values[whole]
        free = np.array(node.lower)[whole] < np.array(node.upper)[whole]
        fractions = np.abs(values - np.round(values)) * free
        if fractions.max() < WHOLE:
            return optimum if fractions.max() < EXACT else _polished(node, optimum)
        variable, value = whole[fractions.argmax()], values[fractions.argmax()]
        below, above = node.copy(), node.copy()
        floor = np.clip(np.floor(value), node.lower[variable], node.upper[variable] - 1)
        below.upper[variable], above.lower[variable] = floor, floor + 1
        explore(below)
        explore(above)
    raise NoOptimum


def _relaxed_optimum(node: Program) -> Optimum:
    return (InteriorPoint if node.cones else DualSimplex)(node).solve()


def _has_feasible_point(node: Program) -> bool:
    """Whether the linear constraints can hold. The cones only price moves, and can always be met."""
    try:
        solve_primal(replace(node, cost=[0.0] * len(node.cost), integer=[False] * len(node.cost)))
    except NoOptimum:
        return False
    return True


def _polished(node: Program, optimum: Optimum) -> Optimum:
    """Solve again with the whole numbers rounded, so that the other variables fit them exactly."""
    held = node.copy()
    for variable in np.flatnonzero(node.integer):
        held.lower[variable] = held.upper[variable] = round(optimum.values[variable])
    try:
        return Optimum(optimum.bound, _relaxed_optimum(held).values)
    except (NoOptimum, SolverError):
        return optimum
