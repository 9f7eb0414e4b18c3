"""Whether a recourse exists for every allowed decision, at every outcome that the adversary can reach."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from drocli.errors import InfeasibleError, InputError
from drocli.model import (
    DUAL_NORM,
    SLACK_ADVICE,
    Decisions,
    Floats,
    SecondStage,
    length,
)
from drocli.solvers.backends.highs import solve_primal
from drocli.solvers.backends.program import NoOptimum, Program
from drocli.solvers.compact.scaled_model import add_decisions
from drocli.solvers.conflicts import explain, is_feasible
from drocli.solvers.general.terrain import Terrain

ROUNDING = 1e-9


def require_recourse(stage: SecondStage, decisions: Decisions, terrain: Terrain) -> None:
    """Each ray is a sum of constraints that no recourse can help, so it must hold by itself."""
    if stage.rays is None:
        raise InputError(
            "problem.recourse has too many ways to be infeasible to rule them all out.\n" + SLACK_ADVICE
        )
    for ray, need, by_decisions in zip(
        stage.rays, stage.feasibility_cuts, _by_decisions(stage, decisions), strict=True
    ):
        terms = [need[-1, -1], by_decisions, _highest_outcomes(stage, need[:-1, -1], terrain)]
        terms += [
            _highest_product(stage, i, j, need[i, j], decisions, terrain)
            for i, j in np.argwhere(need[:-1, :-1]).tolist()
        ]
        if (most := sum(terms)) == np.inf or most > ROUNDING * np.abs(terms).sum():
            remedies = ["limit the decisions"] * bool(need[:, :-1].any())
            remedies += ["limit the outcomes with ambiguity.support"] * bool(need[:-1].any())
            cause = "some outcomes" if need[:-1].any() else "some decisions" if remedies else "any outcome"
            raise InfeasibleError(
                f"at {cause} no recourse meets {stage.named(ray != 0)}, so the worst cost can be infinite.\n"
                + SLACK_ADVICE
                + (f" Or {' and '.join(remedies)}." if remedies else "")
            )


@lru_cache(maxsize=16)
def _by_decisions(stage: SecondStage, decisions: Decisions) -> list[float]:
    """For each ray, the most that the decisions alone can add to its need."""
    return [_highest_decisions(stage, need[-1, :-1], decisions) for need in stage.feasibility_cuts]


def _highest_decisions(stage: SecondStage, rates: Floats, decisions: Decisions) -> float:
    if not rates.any():
        return 0.0
    cost, program, size = np.zeros(len(decisions.lower)), Program(), float(np.abs(rates).max())
    cost[stage.variables] = -rates / size
    add_decisions(program, replace(decisions, integer=np.zeros(len(cost), dtype=bool)), cost)
    try:
        return -solve_primal(program).bound * size
    except NoOptimum:
        if not is_feasible(decisions):
            raise explain(decisions) from None
        return np.inf


def _highest_outcomes(stage: SecondStage, rates: Floats, terrain: Terrain) -> float:
    line = np.zeros(len(terrain.scale))
    line[stage.outcomes] = rates
    slopes, at_rows = line * terrain.scale, terrain.outcomes @ line
    if terrain.frozen or not slopes.any():
        return float(at_rows.max())
    reach = (
        np.inf
        if terrain.priced
        else (at_rows + terrain.reach * length(slopes, DUAL_NORM[terrain.norm])).max()
    )
    walls, size, program = terrain.transport.support(), float(np.abs(slopes).max()), Program()
    moves = program.variables(len(line), -np.inf, cost=-slopes / size)
    program.put_matrix(
        program.rows(-np.maximum(walls.slacks(terrain.inside[0]), 0.0)), moves, -walls.matrix * terrain.scale
    )
    try:
        end = terrain.inside[0] + solve_primal(program).values * terrain.scale
    except NoOptimum:
        return float(reach)
    # A wall at 0 must give exactly 0, whatever the way there rounded to.
    return float(min(reach, line @ np.where(np.abs(end) < ROUNDING * np.abs(terrain.inside[0]), 0.0, end)))


def _highest_product(
    stage: SecondStage, outcome: int, variable: int, rate: float, decisions: Decisions, terrain: Terrain
) -> float:
    """An upper bound on `rate * y * x`, from the range of each."""
    y, x = np.eye(len(stage.outcomes))[outcome], np.eye(len(stage.variables))[variable]
    ys = [sign * _highest_outcomes(stage, sign * y, terrain) for sign in (1, -1)]
    xs = [sign * _highest_decisions(stage, sign * x, decisions) for sign in (1, -1)]
    return max(rate * a * b if a and b else 0.0 for a in ys for b in xs)
