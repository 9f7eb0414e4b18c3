"""Solving without the far sides of the outcomes' box, and adding them only if they change the answer.

The answer without them is an upper bound. It stands if any of these holds, cheapest first:

1. The sides are too far away to be worth more than the tolerance.
2. Its worst case lies in the box. No decision does better against that distribution, unless whole numbers
   change.
3. A box that is smaller than the true one, and so gives a lower bound, has the same optimum.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from drocli.errors import DrotrimmError
from drocli.model import (
    Flags,
    Floats,
    Model,
    Problem,
    Solution,
    inside_support,
    most_overstated,
    smaller_boxes,
    support_relaxations,
)
from drocli.solvers import engine
from drocli.solvers.engine import LINEAR_TOLERANCE, SolveAlong, cost_size, failed_check
from drocli.solvers.limits.far_bounds import without_far_bounds

NEGLIGIBLE = LINEAR_TOLERANCE / 2
ByExcess = dict[float, Solution]


def solve_within_support(solve: SolveAlong, problem: Problem, excesses: Sequence[float]) -> list[Solution]:
    """`solve`, for a problem whose box may have far sides."""
    found: ByExcess = {}
    wider: ByExcess = {}
    for relaxed in support_relaxations(problem):
        left = [each for each in excesses if each not in found]
        solutions = dict(zip(left, solve(relaxed, left), strict=True))
        for excess in solutions.keys() & wider.keys():
            # A smaller box cannot raise the optimum. A solver that says so has lost its way.
            if _rise(problem, wider[excess], solutions[excess]) > LINEAR_TOLERANCE + solutions[excess].gap:
                raise failed_check("it got worse when the support was narrowed")
        found |= solutions if relaxed is problem else _standing(solve, problem, relaxed, solutions)
        if found.keys() >= set(excesses):
            break
        wider = solutions
    return [found[each] for each in excesses]


def unaffected(problem: Problem, relaxed: Model, x: Floats, certificates: Floats, excesses: Floats) -> Flags:
    """For each solution of `relaxed`, whether the sides left out are too far away to matter."""
    sizes = [cost_size(relaxed, *each) for each in zip(x, certificates, strict=True)]
    return most_overstated(problem, relaxed, x, excesses) <= NEGLIGIBLE * np.array(sizes)


def _rise(problem: Problem, old: Solution, new: Solution) -> float:
    return (new.certificate - old.certificate) / cost_size(problem.model, old.x, old.certificate)


def _standing(solve: SolveAlong, problem: Problem, relaxed: Problem, solutions: ByExcess) -> ByExcess:
    """Those solutions of `relaxed` that are shown to solve `problem`."""
    inside = {excess: moved for excess, each in solutions.items() if (moved := _moved_inside(problem, each))}
    standing = {
        excess: each
        for excess, each in inside.items()
        if unaffected(problem, relaxed.model, each.x[None], np.array([each.certificate]), np.array([excess]))[
            0
        ]
        or _worst_case_fits(problem, relaxed, each, excess)
    }
    with suppress(DrotrimmError):
        for smaller in smaller_boxes(problem, relaxed.model):
            if not (left := [each for each in inside if each not in standing]):
                break
            for excess, lower in zip(left, solve(smaller, left), strict=True):
                if abs(_rise(problem, inside[excess], lower)) <= NEGLIGIBLE:
                    standing[excess] = inside[excess]
    return standing


def _worst_case_fits(problem: Problem, relaxed: Problem, solution: Solution, excess: float) -> bool:
    if problem.model.decisions.whole:
        return False
    if solution.worst_case is not None:
        return True
    # Finding a worst case for each budget is worth it only where a box makes the program large.
    if problem.model.transport.row_by_row:
        with suppress(DrotrimmError):
            near = replace(relaxed, model=without_far_bounds(relaxed.model))
            return _moved_inside(problem, engine.with_worst_case_at(near, solution, excess)) is not None
    return False


def _moved_inside(problem: Problem, solution: Solution) -> Solution | None:
    """The solution with its worst case, if it has one, in the box; None if that lowers the worst cost."""
    model, before = problem.model, solution.worst_case
    if before is None:
        return solution
    after = inside_support(before, model)
    old, new = (model.loss.expected(solution.x[None], w.outcomes, w.weights)[0] for w in (before, after))
    same = abs(old - new) <= NEGLIGIBLE * cost_size(model, solution.x, solution.certificate)
    return replace(solution, worst_case=after) if same else None
