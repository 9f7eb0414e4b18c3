"""The engine for general problems: a Problem and excess budgets in, checked solutions out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from drocli.errors import DrotrimmError, SolverError, UnmetLimitError
from drocli.model import (
    Floats,
    Problem,
    RiskLimit,
    RiskLimitValue,
    Solution,
    WorstCase,
)
from drocli.solvers import engine as compact
from drocli.solvers.engine import failed_check
from drocli.solvers.general.adversary import worst_distribution
from drocli.solvers.general.far_recourse import require_far_bounds_idle
from drocli.solvers.general.optimum import Optimiser
from drocli.solvers.general.plain import as_plain, from_plain
from drocli.solvers.general.posing import Posing
from drocli.solvers.general.search import Goal
from drocli.solvers.limits.any_size import solve_within_limits
from drocli.solvers.limits.large_wholes import has_large_wholes, solve_with_large_wholes


def solve_general(problem: Problem, excess: float, solver: str | None) -> Solution:
    """A solution with its worst cases."""

    def solve(posed: Problem, excesses: Sequence[float]) -> list[Solution]:
        return [GeneralEngine(posed, solver).solve(each) for each in excesses]

    return solve_with_large_wholes(solve, problem, [excess])[0]


def solve_general_along(
    problem: Problem, excesses: Sequence[float], solver: str | None
) -> dict[float, Solution | DrotrimmError]:
    """For each budget a solution, or the error of a limit that it cannot meet."""
    if not has_large_wholes(problem.model):
        return GeneralEngine(problem, solver).along(excesses)
    results: dict[float, Solution | DrotrimmError] = {}
    for excess in excesses:
        try:
            results[excess] = solve_general(problem, excess, solver)
        except UnmetLimitError as error:
            results[excess] = error
    return results


class GeneralEngine:
    """Solves one problem at any number of budgets. `solver` names one to drive through Pyomo."""

    def __init__(self, problem: Problem, solver: str | None = None) -> None:
        self.problem, self.posing = problem, Posing(problem)
        self.loss, self._plain = self.posing.loss, None if solver else as_plain(problem.model)
        self._optimiser = Optimiser(self.posing)
        if solver:
            from drocli.solvers.reference import PyomoSearch

            self._optimiser = Optimiser(self.posing, partial(PyomoSearch, solver))

    def along(self, excesses: Sequence[float]) -> dict[float, Solution | DrotrimmError]:
        """Without worst cases. A limit that one budget cannot meet is not met at any larger one."""
        budgets = sorted(set(excesses))
        if plain := self._solve_plain(compact.solve_along, budgets):
            return dict(zip(budgets, plain, strict=True))
        results: dict[float, Solution | DrotrimmError] = {}
        for place, excess in enumerate(budgets):
            try:
                results[excess] = self._optimiser.solve(excess)
            except UnmetLimitError as error:
                if len(budgets) == 1:
                    with suppress(DrotrimmError):
                        nearest = self._optimiser.nearest(excess)
                        error.nearest = [*nearest.x.tolist(), nearest.certificate, excess]
                return results | dict.fromkeys(budgets[place:], error)
        return results

    def solve(self, excess: float) -> Solution:
        """With a worst case for the objective, and one for each limit."""
        for solution in self._solve_plain(_with_worst_cases, [excess]):
            goal = self.posing.goal_at(self.loss.objective, excess, solution.x)
            if solution.worst_case and _reaches(goal, solution.x, solution.certificate, solution.worst_case):
                return solution
        first = self._optimiser.solve(excess)
        goal = self.posing.goal_at(self.loss.objective, excess, first.x)
        found = self._with_worst_case(goal, first.x, excess, (first.price or 0.0, np.array(first.thresholds)))
        size = max(goal.size(found.certificate), self.posing.goal(self.loss.objective, excess).size(0.0))
        gap = abs(first.gap - (first.certificate - found.certificate) / size)
        if gap > goal.exposure.terrain.tolerance:
            raise failed_check(f"its upper and lower bounds differ by {gap:.1e}")
        limits = tuple(self._value_of(limit, first.x, excess) for limit in self.loss.limits)
        return replace(found, gap=gap, limits=limits)

    def _solve_plain(self, solve: compact.SolveAlong, budgets: list[float]) -> list[Solution]:
        """By the compact engine; nothing if it cannot take this problem, or fails on it."""
        if self._plain is None:
            return []
        for excess in budgets if self.loss.recourse else ():
            self.posing.terrain(excess)
        solutions = []
        with suppress(SolverError):
            found = solve_within_limits(solve, replace(self.problem, model=self._plain), budgets)
            solutions = [from_plain(each, self.loss) for each in found]
        for each in solutions:
            require_far_bounds_idle(self.loss, each.x, self.problem.rows.outcomes)
        return solutions

    def _with_worst_case(
        self, goal: Goal, x: Floats, excess: float, hint: tuple[float, Floats] | None = None
    ) -> Solution:
        proof, worst = worst_distribution(goal.exposure, x, excess, goal.unit, hint)
        if not _reaches(goal, x, proof.bound, worst):
            raise failed_check(f"its worst case falls short of the bound {proof.bound:.9g}")
        return replace(self.posing.solution(x, proof, 0.0, excess), worst_case=worst)

    def _value_of(self, limit: RiskLimit, x: Floats, excess: float) -> RiskLimitValue:
        goal = self.posing.goal_at(limit.criterion, excess, x)
        found = self._with_worst_case(goal, x, excess)
        assert found.worst_case is not None
        binding = goal.room(found.certificate, limit.at_most) <= 1
        return RiskLimitValue(
            found.certificate, binding, found.price, found.level, found.thresholds, found.worst_case
        )


def _with_worst_cases(problem: Problem, budgets: Sequence[float]) -> list[Solution]:
    return [compact.solve(problem, each) for each in budgets]


def _reaches(goal: Goal, x: Floats, bound: float, worst: WorstCase) -> bool:
    cost = float(goal.exposure.criterion.expected(x[None], worst.outcomes, worst.weights)[0])
    allowed = goal.exposure.terrain.tolerance if worst.attained else 1e-4
    return abs(cost - bound) <= allowed * goal.size(bound)
