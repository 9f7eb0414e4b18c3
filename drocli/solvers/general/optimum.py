"""The best decision for a general problem, checked; or the limit that rules every decision out."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from drocli.errors import InfeasibleError, SolverError, UnboundedError, UnmetLimitError
from drocli.model import (
    Criterion,
    Decisions,
    Floats,
    Model,
    Problem,
    RiskLimit,
    Solution,
)
from drocli.solvers.backends.program import NoOptimum
from drocli.solvers.compact.sizes import sizes_of
from drocli.solvers.conflicts import NoFeasibleDecision, explain, is_feasible
from drocli.solvers.engine import CONIC_TOLERANCE, failed_check
from drocli.solvers.general.adversary import worst_distribution
from drocli.solvers.general.far_recourse import require_far_bounds_idle
from drocli.solvers.general.posing import Posing
from drocli.solvers.general.search import STRETCHES, Endless, Found, GeneralSearch, Goal
from drocli.solvers.limits.far_bounds import solve_within_bounds
from drocli.solvers.limits.switches import solve_with_switches

# A limit this many times its criterion's size is left out, unless the answer breaks it.
FAR_LIMIT = 1e5
Limits = tuple[RiskLimit, ...]
SearchType = Callable[[list[Goal], Decisions, Floats], GeneralSearch]


class _Unmet(InfeasibleError):
    """A solver's claim that the limits cannot be met, before it has been confirmed."""


class Optimiser:
    """Keeps its searches from one budget to the next."""

    def __init__(self, posing: Posing, search_type: SearchType = GeneralSearch) -> None:
        self.posing, self.loss, self.problem = posing, posing.loss, posing.problem
        self._search_type = search_type
        self._searches: dict[tuple[Criterion, Limits, Model, float | None], GeneralSearch] = {}

    def solve(self, excess: float) -> Solution:
        objective, limits = self.loss.objective, self.loss.limits
        units = [self.posing.goal(limit.criterion, excess).unit for limit in limits]
        near = tuple(
            each for each, unit in zip(limits, units, strict=True) if each.at_most < FAR_LIMIT * unit
        )
        try:
            if near != limits:
                with suppress(UnboundedError):
                    solution = self._least(objective, near, excess)
                    if all(self._holds(each, solution.x, excess) for each in limits if each not in near):
                        return solution
            return self._least(objective, limits, excess)
        except (_Unmet, SolverError) as error:
            # An interior-point solver often stalls where it should report that there is no solution.
            if obstacle := self._obstacle(limits, excess):
                raise _unmet(*obstacle, excess) from None
            if isinstance(error, SolverError):
                raise
            raise failed_check("it found no decision, but there is one") from None

    def nearest(self, excess: float) -> Solution:
        """The best decision once each limit that cannot be met is raised, in turn, to just what can."""
        limits = self.loss.limits
        while obstacle := self._obstacle(limits, excess):
            limit, _, least = obstacle
            goal = self.posing.goal(limit.criterion, excess)
            eased = replace(limit, at_most=least + goal.exposure.terrain.tolerance * goal.size(least))
            limits = tuple(eased if each is limit else each for each in limits)
        return self._least(self.loss.objective, limits, excess)

    def _holds(self, limit: RiskLimit, x: Floats, excess: float) -> bool:
        goal = self.posing.goal_at(limit.criterion, excess, x)
        return worst_distribution(goal.exposure, x, excess, goal.unit)[0].bound <= limit.at_most

    def _least(self, objective: Criterion, limits: Limits, excess: float) -> Solution:
        """Far bounds on the decisions join only where they bind."""

        def solve(sketched: Problem, budgets: Sequence[float]) -> list[Solution]:
            return [self._searched(objective, limits, sketched.model, each) for each in budgets]

        sketched = replace(self.problem, model=self.posing.sketch)
        try:
            [solution] = solve_with_switches(partial(solve_within_bounds, solve), sketched, [excess], solve)
        except NoFeasibleDecision as error:
            raise explain(error.decisions) from None
        if self.problem.model.decisions.broken(solution.x, CONIC_TOLERANCE, np.abs(solution.x).max()):
            raise failed_check("its decision breaks a constraint")
        require_far_bounds_idle(self.loss, solution.x, self.problem.rows.outcomes)
        assert isinstance(solution, Solution)
        return solution

    def _searched(self, objective: Criterion, limits: Limits, sketch: Model, excess: float) -> Solution:
        key, errors = (objective, limits, sketch, self.problem.radius(excess)), []
        for attempt in range(len(STRETCHES) if self.posing.terrain(excess).conic else 2):
            search = self._searches.pop(key, None) or self._new_search(
                objective, limits, sketch, excess, attempt
            )
            try:
                solution = self._checked(search, search.solve(excess), excess)
            except SolverError as error:
                errors.append(error)
                continue
            except Endless:
                raise UnboundedError(
                    "the cost falls without limit as a decision grows or shrinks.\n"
                    "Give every decision a min and a max, or check the signs in the loss."
                ) from None
            except NoOptimum:
                raise (
                    _Unmet() if is_feasible(sketch.decisions) else NoFeasibleDecision(sketch.decisions)
                ) from None
            self._searches[key] = search
            return solution
        raise errors[0]

    def _new_search(
        self, objective: Criterion, limits: Limits, sketch: Model, excess: float, attempt: int
    ) -> GeneralSearch:
        sizes = sizes_of(sketch).typical
        aims = [(objective, None), *((limit.criterion, limit.at_most) for limit in limits)]
        goals = [
            replace(self.posing.goal(each, excess, sizes), at_most=most, attempt=attempt)
            for each, most in aims
        ]
        units = np.where(sketch.decisions.integer, 1.0, np.exp2(np.round(np.log2(sizes))))
        return self._search_type(goals, sketch.decisions, units)

    def _checked(self, search: GeneralSearch, found: Found, excess: float) -> Solution:
        (goal, *limits), (proof, *proofs) = search.goals, found.proofs
        tolerance = search.terrain.tolerance
        gap = abs(proof.bound - found.lower) / goal.size(proof.bound)
        if not gap <= tolerance:
            raise failed_check(f"its upper and lower bounds differ by {gap:.1e}")
        for limit, each in zip(limits, proofs, strict=True):
            most = limit.at_most or 0.0
            if not each.bound <= most + 1e-9 * abs(most):
                judged = self.posing.goal_at(limit.exposure.criterion, excess, found.x)
                if not judged.room(each.bound, most) >= -0.5:
                    raise failed_check("its decision breaks one of problem.limits")
        if search.decisions.broken(found.x, tolerance, search.units):
            raise failed_check("its decision breaks a constraint")
        return self.posing.solution(found.x + 0.0, proof, gap, excess)

    def _obstacle(self, limits: Limits, excess: float) -> tuple[RiskLimit, Limits, float] | None:
        """A limit that cannot be met alone, or within the limits before it; those; and its least value."""
        optimiser = self if self._search_type is GeneralSearch else Optimiser(self.posing)
        trials: list[tuple[RiskLimit, Limits]] = [(limit, ()) for limit in limits]
        trials += [(limits[place], limits[:place]) for place in range(1, len(limits))]
        for limit, others in trials:
            with suppress(_Unmet, UnboundedError, SolverError):
                least = optimiser._least(limit.criterion, others, excess).certificate
                if least > limit.at_most:
                    return limit, others, least
        return None


def _unmet(limit: RiskLimit, others: Limits, least: float, excess: float) -> UnmetLimitError:
    beside = "".join(f", while {each.name} is at most {each.at_most:g}" for each in others)
    step = 10.0 ** (np.floor(np.log10(abs(least) or 1.0)) - 5)
    enough = np.ceil(least / step - 1e-4) * step + 0.0
    smaller = ", or use a smaller budget" if excess > 0 else ""
    return UnmetLimitError(
        f"problem.limits: no decision keeps {limit.name} at most {limit.at_most:g}{beside}. "
        f"The least that can be met is {enough:.6g}.\n"
        f"Raise its at_most to {enough:.6g} or more{', raise its tail' * (limit.tail < 1)}{smaller}."
    )
