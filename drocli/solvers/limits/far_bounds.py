"""Solving without the far bounds and constraints on decisions, and adding those that the answer breaks.

Leaving limits out can only lower the optimum, so an answer that meets them all is optimal. Arrays over
limits list the lower bounds, then the upper bounds, then the constraints.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import compress

import numpy as np

from drocli.errors import SolverError, UnboundedError
from drocli.model import FAR, TIER, Decisions, Flags, Floats, Model, Problem, Solution
from drocli.solvers.compact.sizes import sizes_of
from drocli.solvers.engine import SolveAlong


def solve_within_bounds(solve: SolveAlong, problem: Problem, excesses: Sequence[float]) -> list[Solution]:
    """`solve`, for a problem whose decisions may have far limits."""
    return _solve_without(_remoteness(problem.model) > FAR, solve, problem, excesses)


def _solve_without(
    dropped: Flags, solve: SolveAlong, problem: Problem, excesses: Sequence[float]
) -> list[Solution]:
    model = problem.model
    if not np.count_nonzero(dropped):
        return solve(problem, excesses)
    try:
        solutions = solve(replace(problem, model=_without(model, dropped.tobytes())), excesses)
    except (UnboundedError, SolverError) as error:
        if len(excesses) > 1:
            # A limit that one budget needs must not spoil the scaling of the others.
            return [_solve_without(dropped, solve, problem, [each])[0] for each in excesses]
        distance = _remoteness(model)
        nearest = dropped & (distance <= TIER * distance[dropped].min())
        try:
            return _solve_without(dropped & ~nearest, solve, problem, excesses)
        except SolverError:
            if isinstance(error, UnboundedError):
                raise _too_far_to_solve(model.decisions, nearest) from None
            raise error from None
    for place, excess in enumerate(excesses):
        if (broken := dropped & (_slack(model.decisions, solutions[place].x) < 0)).any():
            [solutions[place]] = _solve_without(dropped & ~broken, solve, problem, [excess])
    return solutions


def _too_far_to_solve(decisions: Decisions, limits: Flags) -> SolverError:
    labels = list(compress(decisions.lower_labels + decisions.upper_labels + decisions.row_labels, limits))
    named = next(filter(None, labels), "its min and max")
    return SolverError(
        f"the cost keeps falling until the decision reaches limits too large to solve for, such as {named}.\n"
        "Use limits near the largest decisions that you would accept, or a larger budget."
    )


def without_far_bounds(model: Model, reach: float = FAR) -> Model:
    """The model without the limits beyond `reach` typical sizes; the same object if there are none."""
    dropped = _remoteness(model) > reach
    return _without(model, dropped.tobytes()) if dropped.any() else model


@lru_cache(maxsize=64)
def _remoteness(model: Model) -> Floats:
    """How many natural sizes each limit lies beyond 0. It is 0 for an absent bound or an equation."""
    decisions = model.decisions
    slack = np.concatenate([-decisions.lower, decisions.upper, -decisions.rhs * ~decisions.equal])
    slack[np.isinf(slack)] = 0.0
    if slack.max() <= 0:
        return np.zeros(len(slack))
    sizes = sizes_of(model).natural
    unit = np.concatenate([sizes, sizes, np.abs(decisions.matrix) @ sizes])
    unit[unit == 0] = np.inf
    # The floor keeps the ratio finite.
    return slack / np.maximum(unit, 1e-300 * np.abs(slack))


def _slack(decisions: Decisions, x: Floats) -> Floats:
    rows = np.where(decisions.equal, 0.0, decisions.matrix @ x - decisions.rhs)
    return np.concatenate([x - decisions.lower, decisions.upper - x, rows])


def _relaxed(decisions: Decisions, dropped: Flags) -> Decisions:
    lower, upper, rows = np.split(dropped, [len(decisions.lower), 2 * len(decisions.lower)])
    return replace(
        decisions.keeping(~rows),
        lower=np.where(lower, -np.inf, decisions.lower),
        upper=np.where(upper, np.inf, decisions.upper),
    )


@lru_cache(maxsize=64)
def _without(model: Model, dropped: bytes) -> Model:
    """Cached, so that the engine sees the same object each time and reuses its scaling."""
    return replace(model, decisions=_relaxed(model.decisions, np.frombuffer(dropped, dtype=bool)))
