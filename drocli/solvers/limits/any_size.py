"""Any engine, made fit for any size: the far support, huge lifts, large whole numbers, then far bounds."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from drocli.errors import DrotrimmError
from drocli.model import FAR, TIER, Problem, Solution, support_relaxations
from drocli.solvers import engine
from drocli.solvers.conflicts import NoFeasibleDecision, explain
from drocli.solvers.engine import CONIC_TOLERANCE, LINEAR_TOLERANCE, SolveAlong, cost_size, failed_check
from drocli.solvers.limits.far_bounds import solve_within_bounds, without_far_bounds
from drocli.solvers.limits.far_support import solve_within_support
from drocli.solvers.limits.large_wholes import solve_with_large_wholes
from drocli.solvers.limits.switches import solve_with_switches, with_modest_lifts

# Another solver copes with bounds up to about this many typical sizes.
EXPORTED_REACH = 1e6


def solve_within_limits(solve: SolveAlong, problem: Problem, excesses: Sequence[float]) -> list[Solution]:
    """The solutions of `problem`. `solve` sees far limits only where they bind."""
    unswitched = partial(
        solve_with_switches, partial(solve_with_large_wholes, partial(solve_within_bounds, solve))
    )
    try:
        solutions = solve_within_support(unswitched, problem, excesses)
    except NoFeasibleDecision as error:
        raise explain(error.decisions) from None
    if with_modest_lifts(problem.model) is not problem.model:
        # The engine checked the decisions against rewritten constraints.
        for x in (each.x for each in solutions):
            if problem.model.decisions.broken(x, CONIC_TOLERANCE, abs(x).max()):
                raise failed_check("its decision breaks a constraint")
    return solutions


def well_scaled(problem: Problem, excess: float) -> Problem:
    """The problem with as few of its far limits as leave the optimum where it is, for another solver."""
    candidates = _simplified(problem)
    first = next(candidates)
    if first.model is problem.model:
        return problem
    try:
        [exact] = solve_within_limits(engine.solve_along, problem, [excess])
    except DrotrimmError:
        return problem
    tolerance = LINEAR_TOLERANCE * cost_size(problem.model, exact.x, exact.certificate)
    for candidate in (first, *candidates):
        with suppress(DrotrimmError):
            [found] = solve_within_limits(engine.solve_along, candidate, [excess])
            feasible = not problem.model.decisions.broken(found.x, LINEAR_TOLERANCE, abs(found.x).max())
            if feasible and abs(found.certificate - exact.certificate) <= tolerance:
                return candidate
    return problem


def _simplified(problem: Problem) -> Iterator[Problem]:
    for relaxed in support_relaxations(problem):
        for factor in (1.0, TIER, FAR * TIER):
            model = without_far_bounds(with_modest_lifts(relaxed.model, factor), EXPORTED_REACH * factor)
            yield replace(problem, model=model)
