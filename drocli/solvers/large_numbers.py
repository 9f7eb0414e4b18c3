"""Huge numbers, such as 1e9 for "no limit", kept out of a solver unless the answer depends on them.

They would ruin its scaling. Each `solve_with...` function here wraps a solver and deals with one kind: far
sides of the support, big-M constraints, large integers, and far bounds on the decisions.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import compress

import numpy as np

from drocli.errors import (
    DrotrimmError,
    InfeasibleError,
    SearchLimitError,
    SolverError,
    UnboundedError,
    listing,
)
from drocli.model import (
    FAR,
    TIER,
    Decisions,
    Flags,
    Floats,
    Ints,
    Model,
    Problem,
    Solution,
    inside_support,
    relaxation_error,
    smaller_boxes,
    support_relaxations,
)
from drocli.solvers import compact
from drocli.solvers.checks import (
    CONIC_TOLERANCE,
    LINEAR_TOLERANCE,
    NoFeasibleDecision,
    SolveAlong,
    cost_size,
    explain,
    failed_check,
)
from drocli.solvers.scaling import sizes_of

# Another solver copes with bounds up to about this many typical sizes.
MAX_EXPORTED_BOUND = 1e6
NEGLIGIBLE = LINEAR_TOLERANCE / 2
ByExcess = dict[float, Solution]
# A big M is reduced to this many times the size of its constraint's other terms.
REDUCED_M = 64
MAX_NODES = 5000
# A solution must be better by this share to replace another.
MIN_IMPROVEMENT = 1e-7
# An integer is large if it takes this many of its steps to match the loss's swing. Rounding is tried
# first from the lower figure on, and from the higher one branch and bound cannot be trusted.
LARGE_INTEGER = 1e5
HUGE_INTEGER = 1e7


def solve_within_limits(solve: SolveAlong, problem: Problem, excesses: Sequence[float]) -> list[Solution]:
    """The solutions of `problem`, where `solve` sees a large number only if the answer depends on it."""
    for wrapper in (solve_within_bounds, solve_with_large_integers, solve_with_big_m):
        solve = partial(wrapper, solve)
    try:
        solutions = solve_within_support(solve, problem, excesses)
    except NoFeasibleDecision as error:
        raise explain(error.decisions) from None
    if with_reduced_big_m(problem.model) is not problem.model:
        # The engine checked the decisions against rewritten constraints.
        for x in (each.x for each in solutions):
            if problem.model.decisions.broken(x, CONIC_TOLERANCE, abs(x).max()):
                raise failed_check("its decision breaks a constraint")
    return solutions


def well_scaled(problem: Problem, excess: float) -> Problem:
    """The problem with as few of its large numbers as leave the optimum where it is, for another solver."""
    candidates = _simplified(problem)
    first = next(candidates)
    if first.model is problem.model:
        return problem
    try:
        [exact] = solve_within_limits(compact.solve_along, problem, [excess])
    except DrotrimmError:
        return problem
    tolerance = LINEAR_TOLERANCE * cost_size(problem.model, exact.x, exact.certificate)
    for candidate in (first, *candidates):
        with suppress(DrotrimmError):
            [found] = solve_within_limits(compact.solve_along, candidate, [excess])
            feasible = not problem.model.decisions.broken(found.x, LINEAR_TOLERANCE, abs(found.x).max())
            if feasible and abs(found.certificate - exact.certificate) <= tolerance:
                return candidate
    return problem


def _simplified(problem: Problem) -> Iterator[Problem]:
    for relaxed in support_relaxations(problem):
        for factor in (1.0, TIER, FAR * TIER):
            model = without_far_bounds(with_reduced_big_m(relaxed.model, factor), MAX_EXPORTED_BOUND * factor)
            yield replace(problem, model=model)


# Far sides of the support.


def solve_within_support(solve: SolveAlong, problem: Problem, excesses: Sequence[float]) -> list[Solution]:
    """`solve`, without the far sides of the outcomes' box unless they change the answer.

    The answer without them is an upper bound. It stands if any of these holds, cheapest first:

    1. The sides are too far away to be worth more than the tolerance.
    2. Its worst case lies in the box. No decision does better against that, unless integers change.
    3. A box that is smaller than the true one, and so gives a lower bound, has the same optimum.
    """
    found: ByExcess = {}
    wider: ByExcess = {}
    for relaxed in support_relaxations(problem):
        left = [each for each in excesses if each not in found]
        solutions = dict(zip(left, solve(relaxed, left), strict=True))
        for excess in solutions.keys() & wider.keys():
            # A smaller box cannot raise the optimum. A solver that says so is wrong.
            if _rise(problem, wider[excess], solutions[excess]) > LINEAR_TOLERANCE + solutions[excess].gap:
                raise failed_check("it got worse when the support was narrowed")
        found |= solutions if relaxed is problem else _still_optimal(solve, problem, relaxed, solutions)
        if found.keys() >= set(excesses):
            break
        wider = solutions
    return [found[each] for each in excesses]


def support_is_negligible(
    problem: Problem, relaxed: Model, x: Floats, certificates: Floats, excesses: Floats
) -> Flags:
    """For each solution of `relaxed`, whether the sides left out are too far away to matter."""
    sizes = [cost_size(relaxed, *each) for each in zip(x, certificates, strict=True)]
    return relaxation_error(problem, relaxed, x, excesses) <= NEGLIGIBLE * np.array(sizes)


def _rise(problem: Problem, old: Solution, new: Solution) -> float:
    return (new.certificate - old.certificate) / cost_size(problem.model, old.x, old.certificate)


def _still_optimal(solve: SolveAlong, problem: Problem, relaxed: Problem, solutions: ByExcess) -> ByExcess:
    """Those solutions of `relaxed` that are shown to solve `problem`."""
    inside = {excess: moved for excess, each in solutions.items() if (moved := _moved_inside(problem, each))}
    valid = {}
    for excess, each in inside.items():
        [negligible] = support_is_negligible(
            problem, relaxed.model, each.x[None], np.r_[each.certificate], np.r_[excess]
        )
        if negligible or _worst_case_fits(problem, relaxed, each, excess):
            valid[excess] = each
    with suppress(DrotrimmError):
        for smaller in smaller_boxes(problem, relaxed.model):
            if not (left := [each for each in inside if each not in valid]):
                break
            for excess, lower in zip(left, solve(smaller, left), strict=True):
                if abs(_rise(problem, inside[excess], lower)) <= NEGLIGIBLE:
                    valid[excess] = inside[excess]
    return valid


def _worst_case_fits(problem: Problem, relaxed: Problem, solution: Solution, excess: float) -> bool:
    if problem.model.decisions.has_integers:
        return False
    if solution.worst_case is not None:
        return True
    # Finding a worst case for each budget is worth it only where a box makes the program large.
    if problem.model.transport.row_by_row:
        with suppress(DrotrimmError):
            near = replace(relaxed, model=without_far_bounds(relaxed.model))
            solution = compact.with_worst_case(compact.scale_problem(near, excess), solution, excess)
            return _moved_inside(problem, solution) is not None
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


# Big-M constraints.


@dataclass(eq=False)
class _BigM:
    """Constraint `rows[k]` reads `terms[k] @ x >= rhs[k]`, less `m[k]` if `switches[k]` equals `on[k]`."""

    rows: Ints
    switches: Ints
    on: Floats
    terms: Floats
    rhs: Floats
    m: Floats
    reduced: Floats


@lru_cache(maxsize=64)
def _big_m_constraints(model: Model) -> _BigM | None:
    decisions = model.decisions
    if not decisions.has_integers or not len(decisions.rhs):
        return None
    binary = decisions.integer & (np.ceil(decisions.lower) == 0) & (np.floor(decisions.upper) == 1)
    if not binary.any():
        return None
    rows, terms = np.arange(len(decisions.rhs)), decisions.matrix.copy()
    switches = (np.abs(terms) * binary).argmax(axis=1)
    m = terms[rows, switches] * binary[switches]
    terms[rows, switches] = 0.0
    rhs = decisions.rhs - np.minimum(m, 0.0)
    others = np.abs(terms) @ np.where(binary, 1.0, sizes_of(model).natural) + np.abs(rhs)
    huge = (np.abs(m) > FAR * others) & (others > 0) & ~decisions.equal
    parts = rows, switches, (m > 0).astype(float), terms, rhs, np.abs(m), REDUCED_M * others
    return _BigM(*(each[huge] for each in parts)) if huge.any() else None


@lru_cache(maxsize=64)
def with_reduced_big_m(model: Model, factor: float = 1.0) -> Model:
    """The model with each big M cut to `factor` times its reduced size. This allows fewer decisions."""
    if (big_m := _big_m_constraints(model)) is None:
        return model
    matrix, rhs = model.decisions.matrix.copy(), model.decisions.rhs.copy()
    cut = np.minimum(factor * big_m.reduced, big_m.m)
    matrix[big_m.rows, big_m.switches] = np.where(big_m.on, cut, -cut)
    rhs[big_m.rows] = big_m.rhs - cut * (1 - big_m.on)
    return replace(model, decisions=replace(model.decisions, matrix=matrix, rhs=rhs))


def solve_with_big_m(
    solve: SolveAlong, problem: Problem, excesses: Sequence[float], relax: SolveAlong = compact.solve_along
) -> list[Solution]:
    """`solve`, for big-M constraints such as `weight <= 1e9 * held`. `relax` solves their relaxations.

    A solver takes a binary of 1e-9 for 0, which here allows a weight of 1. So it only ever sees a reduced M.
    A search then shows that no decision that needs more is better, or finds one.
    """
    if (big_m := _big_m_constraints(problem.model)) is None:
        return solve(problem, excesses)
    try:
        reduced = solve(replace(problem, model=with_reduced_big_m(problem.model)), excesses)
    except InfeasibleError:
        found = [_best_beyond(solve, relax, problem, big_m, each, None) for each in excesses]
        if None in found:
            raise
    else:
        found = [
            _best_beyond(solve, relax, problem, big_m, *each) for each in zip(excesses, reduced, strict=True)
        ]
    return [each for each in found if each]


def _best_beyond(
    solve: SolveAlong,
    relax: SolveAlong,
    problem: Problem,
    big_m: _BigM,
    excess: float,
    best: Solution | None,
) -> Solution | None:
    """`best`, or a better solution among the decisions that need more than the reduced M.

    It branches on the constraints, not on fractions: each is left out until its switch is fixed. Most nodes
    then have equal bounds, so it goes depth first, which reaches a solution to prune them with.
    """
    regions = _regions_beyond(problem.model.decisions, big_m)
    stack = [each for each in regions if _branch(relax, problem, each, big_m, excess, best) is not None]
    if stack and (big_m.m <= FAR * big_m.reduced).all():
        # The solver's own search is far quicker, and an M of this size seldom defeats it.
        with suppress(SolverError):
            [solution] = solve(problem, [excess])
            return solution if _improves(solution, best) else best
    for _ in range(MAX_NODES):
        if not stack:
            return best
        node = _propagated(stack.pop())
        if (node.lower == node.upper)[big_m.switches].all():
            with suppress(InfeasibleError):
                [solution] = solve(_with_decisions(problem, _without_big_m(node, big_m)), [excess])
                best = solution if _improves(solution, best) else best
        elif (choice := _branch(relax, problem, node, big_m, excess, best)) is not None:
            switch, on = big_m.switches[choice], big_m.on[choice]
            stack += [_with_switch(node, switch, 1 - on), _with_switch(node, switch, on)]
    raise SearchLimitError(
        "the limits are so wide that the search for the best whole-number choices did not finish in "
        f"{MAX_NODES} steps; an answer would not be exact.\n"
        "Use a min and a max near the largest decisions that you would accept."
    )


def _improves(solution: Solution, best: Solution | None, gap: float = 0.0) -> bool:
    if best is None:
        return True
    return best.certificate - solution.certificate > (MIN_IMPROVEMENT - gap) * abs(best.certificate)


def _branch(
    relax: SolveAlong, problem: Problem, node: Decisions, big_m: _BigM, excess: float, best: Solution | None
) -> int | None:
    """The open constraint that the node's relaxation uses most, or None if the node holds nothing better."""
    undecided = (node.lower < node.upper)[big_m.switches]
    fractional = _with_decisions(
        problem, replace(_without_big_m(node, big_m), integer=np.zeros_like(node.integer))
    )
    try:
        [relaxed] = relax(replace(problem, model=without_far_bounds(fractional.model)), [excess])
    except InfeasibleError:
        return None
    except (UnboundedError, SolverError):
        return int(undecided.argmax())
    used = (big_m.rhs - big_m.terms @ relaxed.x) / big_m.reduced
    return int(np.where(undecided, used, -np.inf).argmax()) if _improves(relaxed, best, relaxed.gap) else None


def _with_decisions(problem: Problem, decisions: Decisions) -> Problem:
    return replace(problem, model=replace(problem.model, decisions=decisions))


def _regions_beyond(decisions: Decisions, big_m: _BigM) -> list[Decisions]:
    """For each big M, the decisions that use more than its reduced size, if the bounds allow any."""
    regions = []
    for row, limit, switch, on in zip(
        big_m.terms, big_m.rhs - big_m.reduced, big_m.switches, big_m.on, strict=True
    ):
        used = row != 0
        if row[used] @ np.where(row > 0, decisions.lower, decisions.upper)[used] < limit:
            regions.append(_with_switch(decisions, switch, on).requiring(-row, -limit))
    return regions


def _with_switch(decisions: Decisions, switch: int, value: float) -> Decisions:
    held = np.arange(len(decisions.lower)) == switch
    return decisions.held_at(np.full(len(held), value), held)


def _propagated(decisions: Decisions) -> Decisions:
    """Set to 0 each switch that a constraint such as `max_holdings` has no room left for."""
    binary = decisions.integer & (decisions.lower == 0) & (decisions.upper == 1)
    fixed = decisions.lower == decisions.upper
    among_switches = ~decisions.matrix[:, ~(binary | fixed)].any(axis=1)
    terms = decisions.matrix[among_switches]
    most = terms[:, fixed] @ decisions.lower[fixed] + np.maximum(terms[:, binary], 0.0).sum(axis=1)
    room = most - decisions.rhs[among_switches]
    off = binary & (-terms * (1 - 1e-6) > np.maximum(room, 0.0)[:, None]).any(axis=0)
    return decisions.held_at(np.zeros(len(off)), off)


def _without_big_m(node: Decisions, big_m: _BigM) -> Decisions:
    """The node with no huge coefficient: a big-M constraint has its switch's value, or is left out."""
    matrix, rhs, kept = node.matrix.copy(), node.rhs.copy(), np.ones(len(node.rhs), dtype=bool)
    matrix[big_m.rows] = big_m.terms
    rhs[big_m.rows] = big_m.rhs - big_m.m * (node.lower[big_m.switches] == big_m.on)
    kept[big_m.rows] = node.lower[big_m.switches] == node.upper[big_m.switches]
    return replace(node, matrix=matrix, rhs=rhs).keeping(kept)


# Large integers.


def solve_with_large_integers(
    solve: SolveAlong, problem: Problem, excesses: Sequence[float]
) -> list[Solution]:
    """`solve`, for integers in the millions, such as cash in a small currency.

    A solver cannot rescale an integer, and one unit of such a decision is worth less than its tolerances. So
    they are relaxed, which gives a lower bound, and are then rounded and solved again.
    """
    if not has_large_integers(problem.model):
        return solve(problem, excesses)
    return [_solve_by_rounding(solve, problem, excess) for excess in excesses]


def has_large_integers(model: Model) -> bool:
    return model.decisions.has_integers and bool((_integer_steps(model) > LARGE_INTEGER).any())


def _solve_by_rounding(solve: SolveAlong, problem: Problem, excess: float) -> Solution:
    decisions, steps = problem.model.decisions, _integer_steps(problem.model)
    for threshold in (LARGE_INTEGER, HUGE_INTEGER):
        if (steps > threshold).any() and (solution := _rounded_solution(solve, problem, excess, threshold)):
            return solution
    if (unsafe := (steps > HUGE_INTEGER) & (decisions.upper - decisions.lower > LARGE_INTEGER)).any():
        raise SolverError(
            f"the whole numbers for {listing(compress(decisions.names, unsafe))} are too large "
            "to search, and rounding them does not give an exact answer.\n"
            "Drop integer, or count in larger units, such as thousands."
        )
    return solve(problem, [excess])[0]


@lru_cache(maxsize=64)
def _integer_steps(model: Model) -> Floats:
    """For each integer but a binary, how many of its steps are worth the loss's swing; else 0."""
    decisions, sizes, worth = model.decisions, sizes_of(model), np.abs(model.loss.linear)
    for block in model.loss.blocks:
        terms = np.abs(block.pieces[:, :, :-1]) * np.append(model.spread[block.outcomes], 1.0)[:, None]
        worth[block.variables] += terms.max(axis=(0, 1))
    steps = np.divide(model.swing(sizes.natural), worth, out=sizes.natural.copy(), where=worth > 0)
    return np.where(decisions.integer & (decisions.upper - decisions.lower >= 2), steps, 0.0)


@lru_cache(maxsize=64)
def _with_large_integers_relaxed(model: Model, threshold: float) -> Model:
    """Cached, so that the engine sees the same object each time and reuses its scaling."""
    decisions, large = model.decisions, _integer_steps(model) > threshold
    lower = np.where(large, np.ceil(decisions.lower), decisions.lower)
    upper = np.where(large, np.floor(decisions.upper), decisions.upper)
    return replace(
        model, decisions=replace(decisions, lower=lower, upper=upper, integer=decisions.integer & ~large)
    )


def _rounded_solution(
    solve: SolveAlong, problem: Problem, excess: float, threshold: float
) -> Solution | None:
    """With the integers larger than `threshold` rounded, if that costs no more than the tolerance."""
    model, large = (
        _with_large_integers_relaxed(problem.model, threshold),
        _integer_steps(problem.model) > threshold,
    )
    [relaxed] = solve(replace(problem, model=model), [excess])
    size = cost_size(model, relaxed.x, relaxed.certificate)
    for x in _roundings(model.decisions, relaxed.x, large):
        held = replace(model, decisions=model.decisions.held_at(x, large))
        with suppress(InfeasibleError):
            [found] = solve(replace(problem, model=held), [excess])
            if (rise := (found.certificate - relaxed.certificate) / size) <= LINEAR_TOLERANCE / 2:
                return replace(found, gap=relaxed.gap + max(rise, 0.0))
    return None


def _roundings(decisions: Decisions, x: Floats, large: Flags) -> list[Floats]:
    """To the nearest, keeping the total, down and up. Those that best meet the constraints come first."""
    same_total = np.diff(np.rint(np.cumsum(x * large)), prepend=0.0)
    roundings = [
        np.where(large, each.clip(decisions.lower, decisions.upper), x)
        for each in (np.rint(x), same_total, np.floor(x), np.ceil(x))
    ]

    def shortfall(rounding: Floats) -> float:
        short = decisions.rhs - decisions.matrix @ rounding
        return float(np.where(decisions.equal, np.abs(short), short.clip(0)).sum())

    return sorted({rounding.tobytes(): rounding for rounding in roundings}.values(), key=shortfall)


# Far bounds and constraints on the decisions.


def solve_within_bounds(solve: SolveAlong, problem: Problem, excesses: Sequence[float]) -> list[Solution]:
    """`solve`, without the far bounds and constraints on decisions unless the answer breaks them.

    Leaving them out can only lower the optimum, so an answer that meets them all is optimal. Arrays over them
    list the lower bounds, then the upper bounds, then the constraints.
    """
    return _solve_without(_remoteness(problem.model) > FAR, solve, problem, excesses)


def _solve_without(
    dropped: Flags, solve: SolveAlong, problem: Problem, excesses: Sequence[float]
) -> list[Solution]:
    model = problem.model
    if not np.count_nonzero(dropped):
        return solve(problem, excesses)
    try:
        solutions = solve(replace(problem, model=_without_bounds(model, dropped.tobytes())), excesses)
    except (UnboundedError, SolverError) as error:
        if len(excesses) > 1:
            # A bound that one budget needs must not spoil the scaling of the others.
            return [_solve_without(dropped, solve, problem, [each])[0] for each in excesses]
        distance = _remoteness(model)
        nearest = dropped & (distance <= TIER * distance[dropped].min())
        try:
            return _solve_without(dropped & ~nearest, solve, problem, excesses)
        except SolverError:
            if isinstance(error, UnboundedError):
                raise _too_far_to_solve(model.decisions, nearest) from None
            raise error from None
    for position, excess in enumerate(excesses):
        if (broken := dropped & (_slack(model.decisions, solutions[position].x) < 0)).any():
            [solutions[position]] = _solve_without(dropped & ~broken, solve, problem, [excess])
    return solutions


def _too_far_to_solve(decisions: Decisions, bounds: Flags) -> SolverError:
    labels = list(compress(decisions.lower_labels + decisions.upper_labels + decisions.row_labels, bounds))
    named = next(filter(None, labels), "its min and max")
    return SolverError(
        f"the cost keeps falling until the decision reaches limits too large to solve for, such as {named}.\n"
        "Use limits near the largest decisions that you would accept, or a larger budget."
    )


def without_far_bounds(model: Model, max_size: float = FAR) -> Model:
    """The model without the bounds beyond `max_size` typical sizes; the same object if there are none."""
    dropped = _remoteness(model) > max_size
    return _without_bounds(model, dropped.tobytes()) if dropped.any() else model


@lru_cache(maxsize=64)
def _remoteness(model: Model) -> Floats:
    """How many natural sizes each bound lies beyond 0. It is 0 for an absent bound or an equation."""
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


@lru_cache(maxsize=64)
def _without_bounds(model: Model, dropped: bytes) -> Model:
    """Cached, so that the engine sees the same object each time and reuses its scaling."""
    decisions, size = model.decisions, len(model.decisions.lower)
    no_lower, no_upper, no_row = np.split(np.frombuffer(dropped, dtype=bool), [size, 2 * size])
    lower, upper = np.where(no_lower, -np.inf, decisions.lower), np.where(no_upper, np.inf, decisions.upper)
    return replace(model, decisions=replace(decisions.keeping(~no_row), lower=lower, upper=upper))
