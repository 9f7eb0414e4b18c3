"""Solve on a few rows and pieces, check on all of them, add those that matter, and repeat."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass

import numpy as np

from drocli.errors import SolverError
from drocli.model import (
    Decisions,
    Floats,
)
from drocli.solvers.backends.conic import InteriorPoint
from drocli.solvers.backends.integers import solve_with_integers
from drocli.solvers.backends.program import NoOptimum, Optimum, Program
from drocli.solvers.backends.simplex import Simplex
from drocli.solvers.compact.scaled_model import add_decisions
from drocli.solvers.compact.scaling import scale_decisions
from drocli.solvers.engine import SMALL_COST, tidy
from drocli.solvers.general.appraisal import Proof
from drocli.solvers.general.cut_program import CutProgram, suits_cuts
from drocli.solvers.general.exposure import Exposure
from drocli.solvers.general.goal_program import GoalProgram
from drocli.solvers.general.hinges import Hinges
from drocli.solvers.general.terms import StageTerm

SETTLED = {False: 1e-11, True: 1e-9}
OVERRUN = {False: 1e-8, True: 1e-6}
# While the program has no optimum, decisions within these many units show what it lacks.
BOXES = (1e2, 1e4, 1e6, 1e8)
MOST_ROUNDS = 3000
# Factors on the unit of a move, for cones whose first answer fails its check.
STRETCHES = (1.0, 8.0, 1 / 8, 64.0)
# Solvers are slow and unsure at proving a program infeasible, so a limit may be passed at one of these costs.
# An optimum that passes none is the true one.
FINES = (3e1, 1e3, 1e5, 1e7)
# Second stages are estimated from this many rows, until the bounds are within this share of the unit.
ROWS_SAMPLED = 20
ROUGH = 0.02
MOST_ROUGH_ROUNDS = 100


class Endless(Exception):
    """The objective falls without limit."""


@dataclass(eq=False)
class Goal:
    """A criterion and its typical size. It is minimised, or held to `at_most`.

    After the first `attempt`, the program measures moves in other units, and takes no cutting planes.
    """

    exposure: Exposure
    unit: float
    at_most: float | None = None
    attempt: int = 0

    def size(self, value: float) -> float:
        """What an error in this value is judged against."""
        return max(abs(value), SMALL_COST * self.unit)

    def room(self, value: float, at_most: float) -> float:
        """How many tolerances a value lies below a limit."""
        return float((at_most - value) / (self.exposure.terrain.tolerance * max(abs(at_most), self.unit)))


@dataclass(eq=False)
class Found:
    """A decision, a lower bound on the optimum, and a proof for each goal."""

    x: Floats
    lower: float
    proofs: Sequence[Proof]


class GeneralSearch:
    """The first goal is the objective. Rows, pieces and the basis carry over from one excess to the next."""

    def __init__(self, goals: list[Goal], decisions: Decisions, units: Floats) -> None:
        self.goals, self.decisions, self.units = goals, decisions, units
        self.terrain = goals[0].exposure.terrain
        self._staged = any(isinstance(term, StageTerm) for goal in goals for term in goal.exposure.terms)
        self._rough_rounds = MOST_ROUGH_ROUNDS if self._staged else 0
        self._overruns: list[int] = []
        self._shares: list[GoalProgram] = []

    def _build(self, excess: float) -> None:
        starts = [share.index for share in self._shares] or [self.terrain.nearest] * len(self.goals)
        program, self._shares, self._overruns = Program(), [], []
        add_decisions(program, scale_decisions(self.decisions, self.units))
        for goal, index in zip(self.goals, starts, strict=True):
            limit = None if goal.at_most is None else int(program.rows(np.zeros(1))[0])
            hinges = Hinges(program, goal.exposure, goal.unit, excess, limit, STRETCHES[goal.attempt])
            if limit is not None and goal.at_most is not None:
                program.rhs[limit] = -goal.at_most / goal.unit * hinges.mass
                self._overruns.append(program.variable())
                program.put(np.array([limit]), self._overruns[-1], hinges.mass)
            cuts = not goal.attempt and suits_cuts(goal.exposure, len(self.units))
            self._shares.append((CutProgram if cuts else GoalProgram)(hinges, self.units))
            self._shares[-1].add_rows(index)
        self.program = program
        self._solver = InteriorPoint(program) if program.cones else Simplex(program)

    @property
    def conic(self) -> bool:
        return bool(self.program.cones)

    def solve(self, excess: float) -> Found:
        """Raises NoOptimum if the goals cannot be met."""
        excess = excess if self.terrain.priced else 0.0
        if not self._shares or (self.terrain.priced and self.terrain.p > 1):
            # For p above 1 the program's units depend on the excess.
            self._build(excess)
        for share in self._shares:
            share.hinges.set_excess(excess, self._solver)
        for fine in FINES if self._overruns else FINES[-1:]:
            for variable in self._overruns:
                self._solver.set_cost(variable, fine * self._shares[0].hinges.mass)
            with suppress(Endless) if fine < FINES[-1] else nullcontext():
                # The relaxation finds most of what matters, far more cheaply than a search for whole numbers.
                found = self._settle(excess, False)
                if found and self.decisions.whole:
                    found = self._settle(excess, True)
                if found:
                    return found
        raise NoOptimum

    def _settle(self, excess: float, whole: bool) -> Found | None:
        """None if the optimum passes a limit."""
        for _ in range(MOST_ROUNDS):
            try:
                optimum = self._optimum(whole)
            except NoOptimum:
                self._grow_in_a_box(excess)
                continue
            if (optimum.values[self._overruns] > OVERRUN[self.conic]).any():
                return None
            if found := self._checked(optimum, excess):
                return found
        raise SolverError(
            f"the search did not settle in {MOST_ROUNDS} rounds.\nTry ambiguity.scale: standard."
        )

    def _optimum(self, whole: bool) -> Optimum:
        if not whole:
            return self._solver.solve()
        return (
            self._solver.solve_whole()
            if isinstance(self._solver, Simplex)
            else solve_with_integers(self.program)
        )

    def _checked(self, optimum: Optimum, excess: float) -> Found | None:
        """None if the program lacked something, and has grown."""
        x, values = self._decision(optimum.values), optimum.values
        lower = optimum.bound / self._shares[0].hinges.mass * self.goals[0].unit
        # A second stage costs a solve for each row, so a few rows go first, and then the likely ones.
        if self._rough_rounds:
            self._rough_rounds -= 1
            if self._proofs(x, values, lower, excess, ROWS_SAMPLED) is None:
                return None
            self._rough_rounds = 0
        if self._staged and self._proofs(x, values, lower, excess, len(self.terrain)) is None:
            return None
        proofs = self._proofs(x, values, lower, excess)
        return None if proofs is None else Found(x, lower, proofs)

    def _proofs(
        self, x: Floats, values: Floats, lower: float, excess: float, sampled: int | None = None
    ) -> list[Proof] | None:
        """None if the program has grown. With `sampled`, only so many likely rows solve a second stage."""
        proofs, grown = [], False
        for goal, share in zip(self.goals, self._shares, strict=True):
            price, _, thresholds = share.hinges.read(values)
            step = -(-len(share.likely) // (sampled or 1))
            with goal.exposure.sampling(share.likely[self._rough_rounds % step :: step] if sampled else None):
                ceiling = goal.exposure.ceiling(x, price, thresholds, share.pools(values))
            bound, level = goal.exposure.bound(x, thresholds, ceiling, excess)
            if self._staged:
                share.rank(ceiling)
            proofs.append(Proof(bound, ceiling.price, level, thresholds))
            target = lower if goal.at_most is None else goal.at_most
            allowed = (
                ROUGH * goal.unit if self._rough_rounds else SETTLED[self.conic] * max(abs(target), goal.unit)
            )
            if not bound - target <= allowed:
                grown |= share.grow(values, ceiling, sampled is not None)
        return None if grown else proofs

    def _decision(self, values: Floats) -> Floats:
        x = tidy(values[: len(self.units)] * self.units, self.units)
        if self.conic:
            # An interior-point solver stops just short of a bound.
            for bound in (self.decisions.lower, self.decisions.upper):
                x = np.where(np.abs(x - bound) < 1e-9 * self.units, bound, x)
        whole = self.decisions.integer
        if (x[whole] == x[whole].round()).all():
            return self.decisions.clipped(x)
        return np.clip(x, self.decisions.lower, self.decisions.upper)

    def _grow_in_a_box(self, excess: float) -> None:
        """Rows or pieces left out may be what bounds the cost. If none are, say why there is no optimum."""
        count, program, optima = len(self.units), self.program, []
        bounds = np.array([program.lower[:count], program.upper[:count]])
        for reach in BOXES:
            centre, optimum = np.clip(0.0, *bounds), None
            self._set_bounds(np.clip(bounds, centre - reach, centre + reach))
            try:
                with suppress(NoOptimum, SolverError):
                    optimum = self._solver.solve()
            finally:
                self._set_bounds(bounds)
            if optimum is not None:
                if self._checked(optimum, excess) is None:
                    return
                optima.append(optimum.bound)
        falling = len(optima) > 1 and optima[-1] < optima[-2] - 1e-3 * (1 + abs(optima[-2]))
        raise Endless if falling else NoOptimum

    def _set_bounds(self, bounds: Floats) -> None:
        for j, (lower, upper) in enumerate(bounds.T.tolist()):
            self.program.lower[j], self.program.upper[j] = lower, upper
            if isinstance(self._solver, Simplex):
                self._solver.set_bounds(j, lower, upper)
