"""The best decision at one budget, by constraint generation.

Solve the master program, which gives a decision and a lower bound. Evaluate the dual bound on all rows, which
gives an upper bound. Add the rows, pieces and Benders cuts that were violated, and repeat until the two meet.
"""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from drocli.errors import SolverError
from drocli.model import Criterion, Decisions, Floats, Loss, Model, Problem, Solution, largest_swing
from drocli.solvers.backends import (
    InteriorPoint,
    NoOptimum,
    Optimum,
    Program,
    Simplex,
    add_decisions,
    solve_warm_with_integers,
    solve_with_integers,
)
from drocli.solvers.checks import SMALL_COST, tidy
from drocli.solvers.general.ambiguity import AmbiguitySet, require_recourse
from drocli.solvers.general.master import CuttingPlanes, DualVariables, RowGeneration, suits_cuts
from drocli.solvers.general.objective import StageTerm, UpperBound, WorstCaseObjective
from drocli.solvers.scaling import scale_decisions, sizes_of

# The relative gap at which to stop, and the slack that counts as 0; each without and with cones.
CONVERGED = {False: 1e-11, True: 1e-9}
SLACK_TOLERANCE = {False: 1e-8, True: 1e-6}
# While the program has no optimum, decisions within these many units show what it lacks.
BOXES = (1e2, 1e4, 1e6, 1e8)
MAX_ROUNDS = 3000
# Factors on the unit of a move, for cones whose first answer fails its check.
MOVE_UNIT_FACTORS = (1.0, 8.0, 1 / 8, 64.0)
# Solvers are slow and unsure at proving a program infeasible, so each risk limit has a slack, at one of these
# penalties. An optimum that uses no slack is the true one.
SLACK_PENALTIES = (3e1, 1e3, 1e5, 1e7)
# Second stages are estimated from this many rows, until the bounds are within this share of the unit.
ROWS_SAMPLED = 20
SAMPLED_GAP = 0.02
MAX_SAMPLED_ROUNDS = 100


class Unbounded(Exception):
    """The objective falls without limit."""


@dataclass(eq=False)
class ScaledObjective:
    """A criterion and its typical size. It is minimised, or held to `at_most`.

    After the first `attempt`, the program measures moves in other units, and takes no cutting planes.
    """

    objective: WorstCaseObjective
    unit: float
    at_most: float | None = None
    attempt: int = 0

    def size(self, value: float) -> float:
        """What an error in this value is judged against."""
        return max(abs(value), SMALL_COST * self.unit)

    def slack(self, value: float, at_most: float) -> float:
        """How many tolerances a value lies below a limit."""
        return float((at_most - value) / (self.objective.ambiguity.tolerance * max(abs(at_most), self.unit)))


@dataclass(eq=False)
class Incumbent:
    """A decision, a lower bound on the optimum, and an upper bound for the objective and each limit."""

    x: Floats
    lower: float
    upper_bounds: Sequence[UpperBound]


class MasterSearch:
    """The first of `objectives` is minimised. Rows, pieces and the basis carry over between budgets."""

    def __init__(self, objectives: list[ScaledObjective], decisions: Decisions, units: Floats) -> None:
        self.objectives, self.decisions, self.units = objectives, decisions, units
        self.ambiguity = objectives[0].objective.ambiguity
        terms = [term for scaled in objectives for term in scaled.objective.terms]
        self._has_stages = any(isinstance(term, StageTerm) for term in terms)
        self._sampled_rounds = MAX_SAMPLED_ROUNDS if self._has_stages else 0
        self._slacks: list[int] = []
        self._formulations: list[RowGeneration] = []

    def _build(self, excess: float) -> None:
        starts = [each.index for each in self._formulations] or [self.ambiguity.nearest] * len(
            self.objectives
        )
        program, self._formulations, self._slacks = Program(), [], []
        add_decisions(program, scale_decisions(self.decisions, self.units))
        for scaled, index in zip(self.objectives, starts, strict=True):
            limit = None if scaled.at_most is None else int(program.rows(np.zeros(1))[0])
            dual = DualVariables(
                program, scaled.objective, scaled.unit, excess, limit, MOVE_UNIT_FACTORS[scaled.attempt]
            )
            if limit is not None and scaled.at_most is not None:
                program.rhs[limit] = -scaled.at_most / scaled.unit * dual.weight_scale
                self._slacks.append(program.variable())
                program.put(np.array([limit]), self._slacks[-1], dual.weight_scale)
            cuts = not scaled.attempt and suits_cuts(scaled.objective, len(self.units))
            self._formulations.append((CuttingPlanes if cuts else RowGeneration)(dual, self.units))
            self._formulations[-1].add_rows(index)
        self.program = program
        self._solver = InteriorPoint(program) if program.cones else Simplex(program)

    @property
    def conic(self) -> bool:
        return bool(self.program.cones)

    def solve(self, excess: float) -> Incumbent:
        """Raises NoOptimum if the risk limits cannot be met."""
        excess = excess if self.ambiguity.priced else 0.0
        if not self._formulations or self.ambiguity.higher_order:
            # For p above 1 the program's units depend on the excess.
            self._build(excess)
        for formulation in self._formulations:
            formulation.dual.set_excess(excess, self._solver)
        for penalty in SLACK_PENALTIES if self._slacks else SLACK_PENALTIES[-1:]:
            for variable in self._slacks:
                self._solver.set_cost(variable, penalty * self._formulations[0].dual.weight_scale)
            with suppress(Unbounded) if penalty < SLACK_PENALTIES[-1] else nullcontext():
                # The relaxation finds most of what matters, far more cheaply than branch and bound.
                found = self._converge(excess, False)
                if found and self.decisions.has_integers:
                    found = self._converge(excess, True)
                if found:
                    return found
        raise NoOptimum

    def _converge(self, excess: float, integer: bool) -> Incumbent | None:
        """None if the optimum breaks a risk limit."""
        for _ in range(MAX_ROUNDS):
            try:
                optimum = self._optimum(integer)
            except NoOptimum:
                self._grow_in_a_box(excess)
                continue
            if (optimum.values[self._slacks] > SLACK_TOLERANCE[self.conic]).any():
                return None
            if found := self._checked(optimum, excess):
                return found
        raise SolverError(
            f"the search did not settle in {MAX_ROUNDS} rounds.\nTry ambiguity.scale: standard."
        )

    def _optimum(self, integer: bool) -> Optimum:
        if not integer:
            return self._solver.solve()
        if isinstance(self._solver, Simplex):
            return solve_warm_with_integers(self._solver)
        return solve_with_integers(self.program)

    def _checked(self, optimum: Optimum, excess: float) -> Incumbent | None:
        """None if the program lacked something, and has grown."""
        x, values = self._decision(optimum.values), optimum.values
        lower = optimum.bound / self._formulations[0].dual.weight_scale * self.objectives[0].unit
        # A second stage costs a solve for each row, so a few rows go first, and then the likely ones.
        if self._sampled_rounds:
            self._sampled_rounds -= 1
            if self._upper_bounds(x, values, lower, excess, ROWS_SAMPLED) is None:
                return None
            self._sampled_rounds = 0
        if self._has_stages and self._upper_bounds(x, values, lower, excess, len(self.ambiguity)) is None:
            return None
        upper_bounds = self._upper_bounds(x, values, lower, excess)
        return None if upper_bounds is None else Incumbent(x, lower, upper_bounds)

    def _upper_bounds(
        self, x: Floats, values: Floats, lower: float, excess: float, sampled: int | None = None
    ) -> list[UpperBound] | None:
        """None if the program has grown. With `sampled`, only so many likely rows solve a second stage."""
        upper_bounds, grown = [], False
        for scaled, formulation in zip(self.objectives, self._formulations, strict=True):
            price, _, thresholds = formulation.dual.read(values)
            step = -(-len(formulation.likely) // (sampled or 1))
            with scaled.objective.sampling(
                formulation.likely[self._sampled_rounds % step :: step] if sampled else None
            ):
                row_bounds = scaled.objective.row_bounds(x, price, thresholds, formulation.pools(values))
            bound, level = scaled.objective.bound(x, thresholds, row_bounds, excess)
            if self._has_stages:
                formulation.rank(row_bounds)
            upper_bounds.append(UpperBound(bound, row_bounds.price, level, thresholds))
            target = lower if scaled.at_most is None else scaled.at_most
            allowed = (
                SAMPLED_GAP * scaled.unit
                if self._sampled_rounds
                else CONVERGED[self.conic] * max(abs(target), scaled.unit)
            )
            if not bound - target <= allowed:
                grown |= formulation.grow(values, row_bounds, sampled is not None)
        return None if grown else upper_bounds

    def _decision(self, values: Floats) -> Floats:
        x = tidy(values[: len(self.units)] * self.units, self.units)
        if self.conic:
            # An interior-point solver stops just short of a bound.
            for bound in (self.decisions.lower, self.decisions.upper):
                x = np.where(np.abs(x - bound) < 1e-9 * self.units, bound, x)
        integer = self.decisions.integer
        if (x[integer] == x[integer].round()).all():
            return self.decisions.clipped(x)
        return np.clip(x, self.decisions.lower, self.decisions.upper)

    def _grow_in_a_box(self, excess: float) -> None:
        """Rows or pieces left out may be what bounds the cost. If none are, say why there is no optimum."""
        count, program, optima = len(self.units), self.program, []
        bounds = np.array([program.lower[:count], program.upper[:count]])
        for box in BOXES:
            centre, optimum = np.clip(0.0, *bounds), None
            self._set_bounds(np.clip(bounds, centre - box, centre + box))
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
        raise Unbounded if falling else NoOptimum

    def _set_bounds(self, bounds: Floats) -> None:
        for j, (lower, upper) in enumerate(bounds.T.tolist()):
            self.program.lower[j], self.program.upper[j] = lower, upper
            if isinstance(self._solver, Simplex):
                self._solver.set_bounds(j, lower, upper)


class ProblemCache:
    """What the solves of one problem at different budgets share: ambiguity sets, objectives and units."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.loss, self.proxy = problem, problem.model.loss, proxy_model(problem.model)
        self._ambiguity_sets: dict[float | None, AmbiguitySet] = {}
        self._objectives: dict[tuple[Criterion, AmbiguitySet], WorstCaseObjective] = {}

    def ambiguity(self, excess: float) -> AmbiguitySet:
        """Making the set also checks that a recourse exists all over it."""
        radius = self.problem.radius(excess)
        if radius not in self._ambiguity_sets:
            ambiguity = AmbiguitySet(self.problem, excess)
            if self.loss.recourse is not None:
                require_recourse(self.loss.recourse, self.problem.model.decisions, ambiguity)
            self._ambiguity_sets[radius] = ambiguity
        return self._ambiguity_sets[radius]

    def scaled(self, criterion: Criterion, excess: float, sizes: Floats | None = None) -> ScaledObjective:
        """`sizes` are those of the decisions, if they are known better than the loss suggests."""
        key = criterion, self.ambiguity(excess)
        if key not in self._objectives:
            self._objectives[key] = WorstCaseObjective(*key)
        sizes = sizes_of(self.proxy).natural if sizes is None else sizes
        return ScaledObjective(self._objectives[key], _unit_of(criterion, sizes, self.proxy.spread))

    def scaled_at(self, criterion: Criterion, excess: float, x: Floats) -> ScaledObjective:
        """In a unit that suits this decision."""
        scaled = self.scaled(criterion, excess)
        return replace(scaled, unit=largest_swing(criterion.proxy, x, self.proxy.spread) or scaled.unit)

    def solution(self, x: Floats, upper: UpperBound, gap: float, excess: float) -> Solution:
        """An `UpperBound` measures distances from the nearest trimming's last row, and a solution from 0."""
        solution = Solution(x, upper.bound, gap, thresholds=tuple(upper.thresholds.tolist()))
        if self.problem.radius(excess) is not None:
            return solution
        return replace(solution, price=upper.price, level=upper.level - upper.price * self.problem.rows.edge)


@lru_cache(maxsize=64)
def proxy_model(model: Model) -> Model:
    """A plain model of the same sizes, for the code that chooses units and leaves far bounds out."""
    loss = model.loss
    blocks = [block for limit in loss.limits for block in limit.criterion.proxy]
    return replace(model, loss=Loss((*blocks, *loss.objective.proxy), loss.linear))


def _unit_of(criterion: Criterion, sizes: Floats, spread: Floats) -> float:
    """A power of two near the criterion's swing with the outcomes, or else with decisions of these sizes."""
    swings, rates = [], [float(np.abs(criterion.linear * sizes).max())]
    for block in criterion.proxy:
        terms = np.abs(block.pieces) @ np.append(sizes[block.variables], 1.0)
        swings.append(float((terms[:, :-1] * spread[block.outcomes]).max()))
        rates.append(float(terms[:, -1].max()))
    return float(np.exp2(np.round(np.log2(max(swings) or max(rates) or 1.0))))
