"""A problem with a general loss and excess budgets in, checked solutions out.

Where the loss can be written with few affine pieces, the compact solver takes it. Otherwise the search of
`search.py` finds the decision, and `worst_case.py` the distributions that attain its bounds.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from drocli.errors import (
    DrotrimmError,
    InfeasibleError,
    SolverError,
    UnboundedError,
    UnmetLimitError,
)
from drocli.model import (
    FEW_VERTICES,
    Block,
    Criterion,
    Decisions,
    Floats,
    Loss,
    MaxOfConcave,
    Model,
    PolytopeTransport,
    Problem,
    Risk,
    RiskLimit,
    RiskLimitValue,
    Solution,
    WorstCase,
    empty_pieces,
    multiplied_out,
)
from drocli.solvers import compact
from drocli.solvers.backends import (
    NoOptimum,
)
from drocli.solvers.checks import (
    CONIC_TOLERANCE,
    NoFeasibleDecision,
    SolveAlong,
    explain,
    failed_check,
    is_feasible,
    unbounded_cost,
)
from drocli.solvers.general.ambiguity import require_far_bounds_idle
from drocli.solvers.general.search import (
    MOVE_UNIT_FACTORS,
    Incumbent,
    MasterSearch,
    ProblemCache,
    ScaledObjective,
    Unbounded,
)
from drocli.solvers.general.worst_case import worst_distribution
from drocli.solvers.large_numbers import (
    has_large_integers,
    solve_with_big_m,
    solve_with_large_integers,
    solve_within_bounds,
    solve_within_limits,
)
from drocli.solvers.scaling import sizes_of

# A risk limit this many times its criterion's size is left out, unless the answer breaks it.
FAR_LIMIT = 1e5
MAX_PLAIN_PIECES = 32
Limits = tuple[RiskLimit, ...]
SearchType = Callable[[list[ScaledObjective], Decisions, Floats], MasterSearch]


def solve_general(problem: Problem, excess: float, solver: str | None) -> Solution:
    """A solution with its worst cases."""

    def solve(posed: Problem, excesses: Sequence[float]) -> list[Solution]:
        return [GeneralSolver(posed, solver).solve(each) for each in excesses]

    return solve_with_large_integers(solve, problem, [excess])[0]


def solve_general_along(
    problem: Problem, excesses: Sequence[float], solver: str | None
) -> dict[float, Solution | DrotrimmError]:
    """For each budget a solution, or the error of a limit that it cannot meet."""
    if not has_large_integers(problem.model):
        return GeneralSolver(problem, solver).along(excesses)
    results: dict[float, Solution | DrotrimmError] = {}
    for excess in excesses:
        try:
            results[excess] = solve_general(problem, excess, solver)
        except UnmetLimitError as error:
            results[excess] = error
    return results


class GeneralSolver:
    """Solves one problem at any number of budgets. `solver` names one to drive through Pyomo."""

    def __init__(self, problem: Problem, solver: str | None = None) -> None:
        self.problem, self.cache = problem, ProblemCache(problem)
        self.loss, self._plain = self.cache.loss, None if solver else as_plain(problem.model)
        self._optimiser = Optimiser(self.cache)
        if solver:
            from drocli.solvers.reference import PyomoSearch

            self._optimiser = Optimiser(self.cache, partial(PyomoSearch, solver))

    def along(self, excesses: Sequence[float]) -> dict[float, Solution | DrotrimmError]:
        """Without worst cases. A limit that one budget cannot meet is not met at any larger one."""
        budgets = sorted(set(excesses))
        if plain := self._solve_plain(compact.solve_along, budgets):
            return dict(zip(budgets, plain, strict=True))
        results: dict[float, Solution | DrotrimmError] = {}
        for position, excess in enumerate(budgets):
            try:
                results[excess] = self._optimiser.solve(excess)
            except UnmetLimitError as error:
                if len(budgets) == 1:
                    with suppress(DrotrimmError):
                        nearest = self._optimiser.nearest(excess)
                        error.nearest = [*nearest.x.tolist(), nearest.certificate, excess]
                return results | dict.fromkeys(budgets[position:], error)
        return results

    def solve(self, excess: float) -> Solution:
        """With a worst case for the objective, and one for each limit."""
        for solution in self._solve_plain(_with_worst_cases, [excess]):
            scaled = self.cache.scaled_at(self.loss.objective, excess, solution.x)
            if solution.worst_case and _reaches(
                scaled, solution.x, solution.certificate, solution.worst_case
            ):
                return solution
        first = self._optimiser.solve(excess)
        scaled = self.cache.scaled_at(self.loss.objective, excess, first.x)
        found = self._with_worst_case(
            scaled, first.x, excess, (first.price or 0.0, np.array(first.thresholds))
        )
        size = max(scaled.size(found.certificate), self.cache.scaled(self.loss.objective, excess).size(0.0))
        gap = abs(first.gap - (first.certificate - found.certificate) / size)
        if gap > scaled.objective.ambiguity.tolerance:
            raise failed_check(f"its upper and lower bounds differ by {gap:.1e}")
        limits = tuple(self._value_of(limit, first.x, excess) for limit in self.loss.limits)
        return replace(found, gap=gap, limits=limits)

    def _solve_plain(self, solve: SolveAlong, budgets: list[float]) -> list[Solution]:
        """By the compact solver; nothing if it cannot take this problem, or fails on it."""
        if self._plain is None:
            return []
        for excess in budgets if self.loss.recourse else ():
            self.cache.ambiguity(excess)
        solutions = []
        with suppress(SolverError):
            found = solve_within_limits(solve, replace(self.problem, model=self._plain), budgets)
            solutions = [_from_plain(each, self.loss) for each in found]
        for each in solutions:
            require_far_bounds_idle(self.loss, each.x, self.problem.rows.outcomes)
        return solutions

    def _with_worst_case(
        self, scaled: ScaledObjective, x: Floats, excess: float, hint: tuple[float, Floats] | None = None
    ) -> Solution:
        upper, worst = worst_distribution(scaled.objective, x, excess, scaled.unit, hint)
        if not _reaches(scaled, x, upper.bound, worst):
            raise failed_check(f"its worst case falls short of the bound {upper.bound:.9g}")
        return replace(self.cache.solution(x, upper, 0.0, excess), worst_case=worst)

    def _value_of(self, limit: RiskLimit, x: Floats, excess: float) -> RiskLimitValue:
        scaled = self.cache.scaled_at(limit.criterion, excess, x)
        found = self._with_worst_case(scaled, x, excess)
        assert found.worst_case is not None
        binding = scaled.slack(found.certificate, limit.at_most) <= 1
        return RiskLimitValue(
            found.certificate, binding, found.price, found.level, found.thresholds, found.worst_case
        )


def _with_worst_cases(problem: Problem, budgets: Sequence[float]) -> list[Solution]:
    return [compact.solve(problem, each) for each in budgets]


def _reaches(scaled: ScaledObjective, x: Floats, bound: float, worst: WorstCase) -> bool:
    cost = float(scaled.objective.criterion.expected(x[None], worst.outcomes, worst.weights)[0])
    allowed = scaled.objective.ambiguity.tolerance if worst.attained else 1e-4
    return abs(cost - bound) <= allowed * scaled.size(bound)


class _Unmet(InfeasibleError):
    """A solver's claim that the limits cannot be met, before it has been confirmed."""


class Optimiser:
    """The best decision, checked; or the risk limit that rules every decision out.

    It keeps its searches from one budget to the next.
    """

    def __init__(self, cache: ProblemCache, search_type: SearchType = MasterSearch) -> None:
        self.cache, self.loss, self.problem = cache, cache.loss, cache.problem
        self._search_type = search_type
        self._searches: dict[tuple[Criterion, Limits, Model, float | None], MasterSearch] = {}

    def solve(self, excess: float) -> Solution:
        objective, limits = self.loss.objective, self.loss.limits
        units = [self.cache.scaled(limit.criterion, excess).unit for limit in limits]
        near = tuple(
            each for each, unit in zip(limits, units, strict=True) if each.at_most < FAR_LIMIT * unit
        )
        try:
            if near != limits:
                with suppress(UnboundedError):
                    solution = self._minimise(objective, near, excess)
                    if all(self._holds(each, solution.x, excess) for each in limits if each not in near):
                        return solution
            return self._minimise(objective, limits, excess)
        except (_Unmet, SolverError) as error:
            # An interior-point solver often stalls where it should report that there is no solution.
            if unmet := self._unmet_limit(limits, excess):
                raise _unmet_error(*unmet, excess) from None
            if isinstance(error, SolverError):
                raise
            raise failed_check("it found no decision, but there is one") from None

    def nearest(self, excess: float) -> Solution:
        """The best decision once each limit that cannot be met is raised, in turn, to just what can."""
        limits = self.loss.limits
        while unmet := self._unmet_limit(limits, excess):
            limit, _, least = unmet
            scaled = self.cache.scaled(limit.criterion, excess)
            eased = replace(limit, at_most=least + scaled.objective.ambiguity.tolerance * scaled.size(least))
            limits = tuple(eased if each is limit else each for each in limits)
        return self._minimise(self.loss.objective, limits, excess)

    def _holds(self, limit: RiskLimit, x: Floats, excess: float) -> bool:
        scaled = self.cache.scaled_at(limit.criterion, excess, x)
        return worst_distribution(scaled.objective, x, excess, scaled.unit)[0].bound <= limit.at_most

    def _minimise(self, objective: Criterion, limits: Limits, excess: float) -> Solution:
        """Far bounds on the decisions join only where they bind."""

        def solve(with_proxy: Problem, budgets: Sequence[float]) -> list[Solution]:
            return [self._searched(objective, limits, with_proxy.model, each) for each in budgets]

        with_proxy = replace(self.problem, model=self.cache.proxy)
        try:
            [solution] = solve_with_big_m(partial(solve_within_bounds, solve), with_proxy, [excess], solve)
        except NoFeasibleDecision as error:
            raise explain(error.decisions) from None
        if self.problem.model.decisions.broken(solution.x, CONIC_TOLERANCE, np.abs(solution.x).max()):
            raise failed_check("its decision breaks a constraint")
        require_far_bounds_idle(self.loss, solution.x, self.problem.rows.outcomes)
        return solution

    def _searched(self, objective: Criterion, limits: Limits, proxy: Model, excess: float) -> Solution:
        key, errors = (objective, limits, proxy, self.problem.radius(excess)), []
        for attempt in range(len(MOVE_UNIT_FACTORS) if self.cache.ambiguity(excess).conic else 2):
            search = self._searches.pop(key, None) or self._new_search(
                objective, limits, proxy, excess, attempt
            )
            try:
                solution = self._checked(search, search.solve(excess), excess)
            except SolverError as error:
                errors.append(error)
                continue
            except Unbounded:
                raise unbounded_cost() from None
            except NoOptimum:
                if is_feasible(proxy.decisions):
                    raise _Unmet from None
                raise NoFeasibleDecision(proxy.decisions) from None
            self._searches[key] = search
            return solution
        raise errors[0]

    def _new_search(
        self, objective: Criterion, limits: Limits, proxy: Model, excess: float, attempt: int
    ) -> MasterSearch:
        sizes = sizes_of(proxy).typical
        bounded = [(objective, None), *((limit.criterion, limit.at_most) for limit in limits)]
        objectives = [
            replace(self.cache.scaled(each, excess, sizes), at_most=most, attempt=attempt)
            for each, most in bounded
        ]
        units = np.where(proxy.decisions.integer, 1.0, np.exp2(np.round(np.log2(sizes))))
        return self._search_type(objectives, proxy.decisions, units)

    def _checked(self, search: MasterSearch, found: Incumbent, excess: float) -> Solution:
        (scaled, *limits), (upper, *upper_bounds) = search.objectives, found.upper_bounds
        tolerance = search.ambiguity.tolerance
        gap = abs(upper.bound - found.lower) / scaled.size(upper.bound)
        if not gap <= tolerance:
            raise failed_check(f"its upper and lower bounds differ by {gap:.1e}")
        for limit, each in zip(limits, upper_bounds, strict=True):
            most = limit.at_most or 0.0
            if not each.bound <= most + 1e-9 * abs(most):
                judged = self.cache.scaled_at(limit.objective.criterion, excess, found.x)
                if not judged.slack(each.bound, most) >= -0.5:
                    raise failed_check("its decision breaks one of problem.limits")
        if search.decisions.broken(found.x, tolerance, search.units):
            raise failed_check("its decision breaks a constraint")
        return self.cache.solution(found.x + 0.0, upper, gap, excess)

    def _unmet_limit(self, limits: Limits, excess: float) -> tuple[RiskLimit, Limits, float] | None:
        """A limit that cannot be met alone, or within the limits before it; those; and its least value."""
        optimiser = self if self._search_type is MasterSearch else Optimiser(self.cache)
        trials: list[tuple[RiskLimit, Limits]] = [(limit, ()) for limit in limits]
        trials += [(limits[position], limits[:position]) for position in range(1, len(limits))]
        for limit, others in trials:
            with suppress(_Unmet, UnboundedError, SolverError):
                least = optimiser._minimise(limit.criterion, others, excess).certificate
                if least > limit.at_most:
                    return limit, others, least
        return None


def _unmet_error(limit: RiskLimit, others: Limits, least: float, excess: float) -> UnmetLimitError:
    beside = "".join(f", while {each.name} is at most {each.at_most:g}" for each in others)
    step = 10.0 ** (np.floor(np.log10(abs(least) or 1.0)) - 5)
    enough = np.ceil(least / step - 1e-4) * step + 0.0
    wider = ", raise its tail" if limit.tail < 1 else ""
    smaller = ", or use a smaller budget" if excess > 0 else ""
    return UnmetLimitError(
        f"problem.limits: no decision keeps {limit.name} at most {limit.at_most:g}{beside}. "
        f"The least that can be met is {enough:.6g}.\n"
        f"Raise its at_most to {enough:.6g} or more{wider}{smaller}."
    )


@lru_cache(maxsize=64)
def as_plain(model: Model) -> Model | None:
    """The model with a plain loss, if that takes few pieces: the compact solver is 3 to 6 times faster.

    The risk's thresholds become variables, after the model's own.
    """
    loss = model.loss
    risk, parts = loss.objective.risk, loss.objective.parts
    listed = [part.as_block(FEW_VERTICES) for part in parts]
    blocks = [block for block in listed if block is not None and not isinstance(block, MaxOfConcave)]
    if loss.limits or isinstance(model.transport, PolytopeTransport) or len(blocks) < len(parts):
        return None
    counts = [len(block.pieces) for block in blocks]
    if risk == Risk():
        if max(counts) > MAX_PLAIN_PIECES:
            return None
        return replace(model, loss=Loss(tuple(blocks), loss.linear))
    if math.prod(counts) * len(risk.slopes) > MAX_PLAIN_PIECES:
        return None
    block, size, added = multiplied_out(blocks), len(loss.linear), len(risk.weights)
    pieces = empty_pieces(
        len(risk.slopes) * len(block.pieces), len(block.outcomes), len(block.variables) + added
    )
    for branch, slope, offsets in zip(
        np.split(pieces, len(risk.slopes)), risk.slopes, risk.offsets, strict=True
    ):
        branch[:, :, [*range(len(block.variables)), -1]] = slope * block.pieces
        branch[:, -1, len(block.variables) : -1] = offsets + risk.weights
    variables = np.append(block.variables, size + np.arange(added))
    plain = Loss(
        (Block(block.outcomes, variables, np.unique(pieces, axis=0)),), np.append(loss.linear, [0.0] * added)
    )
    return replace(model, loss=plain, decisions=_with_free_variables(model.decisions, added))


def _with_free_variables(decisions: Decisions, count: int) -> Decisions:
    infinite, unnamed = np.full(count, np.inf), ("",) * count
    return replace(
        decisions,
        lower=np.append(decisions.lower, -infinite),
        upper=np.append(decisions.upper, infinite),
        integer=np.append(decisions.integer, np.zeros(count, dtype=bool)),
        matrix=np.pad(decisions.matrix, ((0, 0), (0, count))),
        lower_labels=decisions.lower_labels + unnamed,
        upper_labels=decisions.upper_labels + unnamed,
        integer_labels=decisions.integer_labels + unnamed,
    )


def _from_plain(solution: Solution, loss: Loss) -> Solution:
    """The plain model's pieces hold the thresholds' own cost, and so its level does too."""
    x, thresholds = np.split(solution.x, [len(loss.linear)])
    level = solution.level
    if level is not None:
        level -= float(np.dot(loss.objective.risk.weights, thresholds))
    return replace(solution, x=x, level=level, thresholds=tuple(thresholds.tolist()))
