"""Whole-number decisions in the millions, such as cash in a small currency.

A solver cannot rescale a whole number, and one unit of such a decision is worth less than its tolerances.
So these are solved as fractions, which gives a lower bound, and are then rounded and solved again.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import compress

import numpy as np

from drocli.errors import InfeasibleError, SolverError, listing
from drocli.model import Decisions, Flags, Floats, Model, Problem, Solution
from drocli.solvers.compact.sizes import sizes_of
from drocli.solvers.engine import LINEAR_TOLERANCE, SolveAlong, cost_size

# A whole number is *fine* if it takes this many of its steps to match the loss's swing. Rounding is tried
# first from the lower figure on, and from the higher one branch and bound cannot be trusted.
FINE = 1e5
TOO_FINE = 1e7


def solve_with_large_wholes(solve: SolveAlong, problem: Problem, excesses: Sequence[float]) -> list[Solution]:
    """`solve`, for a problem whose whole numbers may be of any size."""
    if not has_large_wholes(problem.model):
        return solve(problem, excesses)
    return [_solved(solve, problem, excess) for excess in excesses]


def has_large_wholes(model: Model) -> bool:
    return model.decisions.whole and bool((_fineness(model) > FINE).any())


def _solved(solve: SolveAlong, problem: Problem, excess: float) -> Solution:
    decisions, fineness = problem.model.decisions, _fineness(problem.model)
    for limit in (FINE, TOO_FINE):
        if (fineness > limit).any() and (solution := _rounded(solve, problem, excess, limit)):
            return solution
    if (unsafe := (fineness > TOO_FINE) & (decisions.upper - decisions.lower > FINE)).any():
        raise SolverError(
            f"the whole numbers for {listing(compress(decisions.names, unsafe))} are too large "
            "to search, and rounding them does not give an exact answer.\n"
            "Drop integer, or count in larger units, such as thousands."
        )
    return solve(problem, [excess])[0]


@lru_cache(maxsize=64)
def _fineness(model: Model) -> Floats:
    """For each whole number but a 0/1 switch, how many of its steps are worth the loss's swing; else 0."""
    decisions, sizes, worth = model.decisions, sizes_of(model), np.abs(model.loss.linear)
    for block in model.loss.blocks:
        terms = np.abs(block.pieces[:, :, :-1]) * np.append(model.spread[block.outcomes], 1.0)[:, None]
        worth[block.variables] += terms.max(axis=(0, 1))
    steps = np.divide(model.swing(sizes.natural), worth, out=sizes.natural.copy(), where=worth > 0)
    return np.where(decisions.integer & (decisions.upper - decisions.lower >= 2), steps, 0.0)


@lru_cache(maxsize=64)
def _relaxed(model: Model, limit: float) -> Model:
    """Cached, so that the engine sees the same object each time and reuses its scaling."""
    decisions, fine = model.decisions, _fineness(model) > limit
    lower = np.where(fine, np.ceil(decisions.lower), decisions.lower)
    upper = np.where(fine, np.floor(decisions.upper), decisions.upper)
    return replace(
        model, decisions=replace(decisions, lower=lower, upper=upper, integer=decisions.integer & ~fine)
    )


def _rounded(solve: SolveAlong, problem: Problem, excess: float, limit: float) -> Solution | None:
    """With the numbers finer than `limit` rounded, if that costs no more than the tolerance."""
    model, fine = _relaxed(problem.model, limit), _fineness(problem.model) > limit
    [relaxed] = solve(replace(problem, model=model), [excess])
    size = cost_size(model, relaxed.x, relaxed.certificate)
    for x in _roundings(model.decisions, relaxed.x, fine):
        held = replace(model, decisions=model.decisions.held_at(x, fine))
        with suppress(InfeasibleError):
            [found] = solve(replace(problem, model=held), [excess])
            if (rise := (found.certificate - relaxed.certificate) / size) <= LINEAR_TOLERANCE / 2:
                return replace(found, gap=relaxed.gap + max(rise, 0.0))
    return None


def _roundings(decisions: Decisions, x: Floats, fine: Flags) -> list[Floats]:
    """To the nearest, keeping the total, down and up. Those that best meet the constraints come first."""
    same_total = np.diff(np.rint(np.cumsum(x * fine)), prepend=0.0)
    ways = [
        np.where(fine, each.clip(decisions.lower, decisions.upper), x)
        for each in (np.rint(x), same_total, np.floor(x), np.ceil(x))
    ]

    def shortfall(way: Floats) -> float:
        short = decisions.rhs - decisions.matrix @ way
        return float(np.where(decisions.equal, np.abs(short), short.clip(0)).sum())

    return sorted({way.tobytes(): way for way in ways}.values(), key=shortfall)
