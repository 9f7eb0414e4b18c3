"""Constraints that a 0/1 switch lifts by a huge amount, such as `weight <= 1e9 * held`.

A solver takes a switch of 1e-9 for 0, which here allows a weight of 1. So the solver only ever sees the
lift cut to a modest size. A search then shows that no decision beyond that cut is better, or finds one.
In that search a constraint is left out while its switch is open, and is plain once the switch is set.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from drocli.errors import InfeasibleError, SearchLimitError, SolverError, UnboundedError
from drocli.model import FAR, Decisions, Floats, Ints, Model, Problem, Solution
from drocli.solvers import engine
from drocli.solvers.compact.sizes import sizes_of
from drocli.solvers.engine import SolveAlong
from drocli.solvers.limits.far_bounds import without_far_bounds

# A huge lift is cut to this many times the size of its constraint's other terms.
MODEST = 64
MOST_NODES = 5000
NO_BETTER = 1e-7


@dataclass(eq=False)
class _Lifts:
    """Constraint `rows[k]` reads `lines[k] @ x >= rhs[k]`, less `lift[k]` if `switches[k]` equals `on[k]`."""

    rows: Ints
    switches: Ints
    on: Floats
    lines: Floats
    rhs: Floats
    lift: Floats
    modest: Floats


@lru_cache(maxsize=64)
def _huge_lifts(model: Model) -> _Lifts | None:
    decisions = model.decisions
    if not decisions.whole or not len(decisions.rhs):
        return None
    binary = decisions.integer & (np.ceil(decisions.lower) == 0) & (np.floor(decisions.upper) == 1)
    if not binary.any():
        return None
    rows, lines = np.arange(len(decisions.rhs)), decisions.matrix.copy()
    switches = (np.abs(lines) * binary).argmax(axis=1)
    lift = lines[rows, switches] * binary[switches]
    lines[rows, switches] = 0.0
    rhs = decisions.rhs - np.minimum(lift, 0.0)
    others = np.abs(lines) @ np.where(binary, 1.0, sizes_of(model).natural) + np.abs(rhs)
    huge = (np.abs(lift) > FAR * others) & (others > 0) & ~decisions.equal
    parts = rows, switches, (lift > 0).astype(float), lines, rhs, np.abs(lift), MODEST * others
    return _Lifts(*(each[huge] for each in parts)) if huge.any() else None


@lru_cache(maxsize=64)
def with_modest_lifts(model: Model, factor: float = 1.0) -> Model:
    """The model with each huge lift cut to `factor` times its modest size. This allows fewer decisions."""
    if (lifts := _huge_lifts(model)) is None:
        return model
    matrix, rhs = model.decisions.matrix.copy(), model.decisions.rhs.copy()
    cut = np.minimum(factor * lifts.modest, lifts.lift)
    matrix[lifts.rows, lifts.switches] = np.where(lifts.on, cut, -cut)
    rhs[lifts.rows] = lifts.rhs - cut * (1 - lifts.on)
    return replace(model, decisions=replace(model.decisions, matrix=matrix, rhs=rhs))


def solve_with_switches(
    solve: SolveAlong, problem: Problem, excesses: Sequence[float], relax: SolveAlong = engine.solve_along
) -> list[Solution]:
    """`solve`, for a problem whose constraints may have huge lifts. `relax` solves their relaxations."""
    if (lifts := _huge_lifts(problem.model)) is None:
        return solve(problem, excesses)
    try:
        modest = solve(replace(problem, model=with_modest_lifts(problem.model)), excesses)
    except InfeasibleError:
        found = [_best_beyond(solve, relax, problem, lifts, each, None) for each in excesses]
        if None in found:
            raise
    else:
        found = [
            _best_beyond(solve, relax, problem, lifts, *each) for each in zip(excesses, modest, strict=True)
        ]
    return [each for each in found if each]


def _best_beyond(
    solve: SolveAlong,
    relax: SolveAlong,
    problem: Problem,
    lifts: _Lifts,
    excess: float,
    best: Solution | None,
) -> Solution | None:
    """Branch and bound, depth first, over the decisions that need more than a modest lift."""
    regions = _regions_beyond(problem.model.decisions, lifts)
    stack = [each for each in regions if _branch(relax, problem, each, lifts, excess, best) is not None]
    if stack and (lifts.lift <= FAR * lifts.modest).all():
        # The solver's own search is far quicker, and lifts of this size seldom defeat it.
        with suppress(SolverError):
            [solution] = solve(problem, [excess])
            return solution if _improves(solution, best) else best
    for _ in range(MOST_NODES):
        if not stack:
            return best
        node = _propagated(stack.pop())
        if (node.lower == node.upper)[lifts.switches].all():
            with suppress(InfeasibleError):
                [solution] = solve(_with_decisions(problem, _plain(node, lifts)), [excess])
                best = solution if _improves(solution, best) else best
        elif (choice := _branch(relax, problem, node, lifts, excess, best)) is not None:
            switch, on = lifts.switches[choice], lifts.on[choice]
            stack += [_with_switch(node, switch, 1 - on), _with_switch(node, switch, on)]
    raise SearchLimitError(
        "the limits are so wide that the search for the best whole-number choices did not finish in "
        f"{MOST_NODES} steps; an answer would not be exact.\n"
        "Use a min and a max near the largest decisions that you would accept."
    )


def _improves(solution: Solution, best: Solution | None, doubt: float = 0.0) -> bool:
    return best is None or best.certificate - solution.certificate > (NO_BETTER - doubt) * abs(
        best.certificate
    )


def _branch(
    relax: SolveAlong, problem: Problem, node: Decisions, lifts: _Lifts, excess: float, best: Solution | None
) -> int | None:
    """The open lift that the node's relaxation uses most, or None if the node holds nothing better."""
    undecided = (node.lower < node.upper)[lifts.switches]
    fractional = _with_decisions(problem, replace(_plain(node, lifts), integer=np.zeros_like(node.integer)))
    try:
        [relaxed] = relax(replace(problem, model=without_far_bounds(fractional.model)), [excess])
    except InfeasibleError:
        return None
    except (UnboundedError, SolverError):
        return int(undecided.argmax())
    used = (lifts.rhs - lifts.lines @ relaxed.x) / lifts.modest
    return int(np.where(undecided, used, -np.inf).argmax()) if _improves(relaxed, best, relaxed.gap) else None


def _with_decisions(problem: Problem, decisions: Decisions) -> Problem:
    return replace(problem, model=replace(problem.model, decisions=decisions))


def _regions_beyond(decisions: Decisions, lifts: _Lifts) -> list[Decisions]:
    """For each huge lift, the decisions that use more than its modest size, if the bounds allow any."""
    regions = []
    for line, limit, switch, on in zip(
        lifts.lines, lifts.rhs - lifts.modest, lifts.switches, lifts.on, strict=True
    ):
        used = line != 0
        if line[used] @ np.where(line > 0, decisions.lower, decisions.upper)[used] < limit:
            regions.append(_with_switch(decisions, switch, on).requiring(-line, -limit))
    return regions


def _with_switch(decisions: Decisions, switch: int, value: float) -> Decisions:
    held = np.arange(len(decisions.lower)) == switch
    return decisions.held_at(np.full(len(held), value), held)


def _propagated(decisions: Decisions) -> Decisions:
    """Set to 0 each switch that a constraint such as `max_holdings` has no room left for."""
    binary = decisions.integer & (decisions.lower == 0) & (decisions.upper == 1)
    fixed = decisions.lower == decisions.upper
    among_switches = ~decisions.matrix[:, ~(binary | fixed)].any(axis=1)
    lines = decisions.matrix[among_switches]
    most = lines[:, fixed] @ decisions.lower[fixed] + np.maximum(lines[:, binary], 0.0).sum(axis=1)
    room = most - decisions.rhs[among_switches]
    off = binary & (-lines * (1 - 1e-6) > np.maximum(room, 0.0)[:, None]).any(axis=0)
    return decisions.held_at(np.zeros(len(off)), off)


def _plain(node: Decisions, lifts: _Lifts) -> Decisions:
    """The node with no huge coefficient: a lifted constraint has its switch's value, or is left out."""
    matrix, rhs, kept = node.matrix.copy(), node.rhs.copy(), np.ones(len(node.rhs), dtype=bool)
    matrix[lifts.rows] = lifts.lines
    rhs[lifts.rows] = lifts.rhs - lifts.lift * (node.lower[lifts.switches] == lifts.on)
    kept[lifts.rows] = node.lower[lifts.switches] == node.upper[lifts.switches]
    return replace(node, matrix=matrix, rhs=rhs).keeping(kept)
