"""A general problem solved by any solver that Pyomo drives, or written to a file."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from drocli.errors import DrotrimmError
from drocli.model import Decisions, Floats, Problem
from drocli.solvers.backends.program import NoOptimum
from drocli.solvers.compact.scaling import scale_decisions
from drocli.solvers.engine import LINEAR_TOLERANCE, failed_check, tidy
from drocli.solvers.general import Appraiser, Found, GeneralEngine, GeneralSearch, Goal, Posing, sketch_of
from drocli.solvers.limits.any_size import EXPORTED_REACH
from drocli.solvers.limits.far_bounds import without_far_bounds
from drocli.solvers.limits.switches import with_modest_lifts
from drocli.solvers.reference.general_model import build_general_model
from drocli.solvers.reference.pyomo_driver import driver_for, pyomo_in_use, run, variable_names, written


class PyomoSearch(GeneralSearch):
    """The decision and the multipliers are the named solver's. Arithmetic on all rows checks them."""

    def __init__(self, solver: str, goals: list[Goal], decisions: Decisions, units: Floats) -> None:
        super().__init__(goals, decisions, units)
        self.solver = solver

    def model(self, excess: float) -> pyo.ConcreteModel:
        names, decisions = (
            [f"x{j}" for j in range(len(self.units))],
            scale_decisions(self.decisions, self.units),
        )
        return build_general_model(self.goals, decisions, self.units, excess, names, range(len(self.terrain)))

    def solve(self, excess: float) -> Found:
        with pyomo_in_use():
            driver, model = driver_for(self.solver), self.model(excess)
            try:
                run(driver, self.solver, model)
            except NoOptimum:
                # The default search tells an unbounded cost from limits that cannot be met.
                super().solve(excess)
                raise failed_check("it found no optimum, but the problem has one") from None
        for variable in model.component_data_objects(pyo.Var):
            variable.set_value(variable.value or 0.0, skip_validation=True)
        x = tidy(np.array([each.value for each in model.decision.values()]) * self.units, self.units)
        x, proofs = self.decisions.clipped(np.where(self.decisions.integer, x.round(), x)), []
        for goal, block in zip(self.goals, model.goal.values(), strict=True):
            thresholds = np.array([each.value for each in block.threshold.values()]) * goal.unit
            proofs.append(Appraiser(goal.exposure, x, excess).at(block.price.value * goal.unit, thresholds))
        return Found(x, float(pyo.value(model.certificate)) * self.goals[0].unit, proofs)


def general_model_file(problem: Problem, excess: float, row_numbers: Sequence[int], kind: str) -> bytes:
    """In the data's own units, so that the optimum is the certificate. `kind` is lp or mps."""
    posing, decisions = Posing(problem), _near_decisions(problem, excess)
    goals = [posing.goal(posing.loss.objective, excess)]
    goals += [
        replace(posing.goal(each.criterion, excess), at_most=each.at_most) for each in posing.loss.limits
    ]
    rows = [f"row{row_numbers[i]}" for i in posing.terrain(excess).index.tolist()]
    units, names = np.ones(len(decisions.lower)), variable_names(problem.model)
    with pyomo_in_use():
        plain = [replace(goal, unit=1.0) for goal in goals]
        return written(build_general_model(plain, decisions, units, excess, names, rows), kind)


def _near_decisions(problem: Problem, excess: float) -> Decisions:
    """Without the far limits, which other solvers stumble over, if that leaves the optimum where it is."""
    decisions = problem.model.decisions
    near = without_far_bounds(with_modest_lifts(sketch_of(problem.model)), EXPORTED_REACH).decisions
    if near is not decisions:
        with suppress(DrotrimmError):
            simpler = replace(problem, model=replace(problem.model, decisions=near))
            exact, found = (GeneralEngine(each).solve(excess) for each in (problem, simpler))
            same = np.isclose(found.certificate, exact.certificate, LINEAR_TOLERANCE, 0.0)
            if same and not decisions.broken(found.x, LINEAR_TOLERANCE, np.abs(found.x).max()):
                return near
    return decisions
