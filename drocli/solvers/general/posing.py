"""A general problem, with what its solves at different budgets share: units, terrains and goals."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from drocli.model import (
    Criterion,
    Floats,
    GeneralLoss,
    Loss,
    Model,
    Problem,
    Solution,
    largest_swing,
)
from drocli.solvers.compact.sizes import sizes_of
from drocli.solvers.general.appraisal import Proof
from drocli.solvers.general.completeness import require_recourse
from drocli.solvers.general.exposure import Exposure
from drocli.solvers.general.search import Goal
from drocli.solvers.general.terrain import Terrain


@lru_cache(maxsize=64)
def sketch_of(model: Model) -> Model:
    """A plain model of the same sizes, for the code that chooses units and leaves far bounds out."""
    loss = model.loss
    assert isinstance(loss, GeneralLoss)
    blocks = [block for limit in loss.limits for block in limit.criterion.proxy]
    return replace(model, loss=Loss((*blocks, *loss.objective.proxy), loss.linear))


def unit_of(criterion: Criterion, sizes: Floats, spread: Floats) -> float:
    """A power of two near the criterion's swing with the outcomes, or else with decisions of these sizes."""
    swings, rates = [], [float(np.abs(criterion.linear * sizes).max())]
    for block in criterion.proxy:
        terms = np.abs(block.pieces) @ np.append(sizes[block.variables], 1.0)
        swings.append(float((terms[:, :-1] * spread[block.outcomes]).max()))
        rates.append(float(terms[:, -1].max()))
    return float(np.exp2(np.round(np.log2(max(swings) or max(rates) or 1.0))))


class Posing:
    """Making a terrain also checks that the recourse exists all over it."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.model.loss, GeneralLoss)
        self.problem, self.loss, self.sketch = problem, problem.model.loss, sketch_of(problem.model)
        self._terrains: dict[float | None, Terrain] = {}
        self._exposures: dict[tuple[Criterion, Terrain], Exposure] = {}

    def terrain(self, excess: float) -> Terrain:
        radius = self.problem.radius(excess)
        if radius not in self._terrains:
            terrain = Terrain(self.problem, excess)
            if self.loss.recourse is not None:
                require_recourse(self.loss.recourse, self.problem.model.decisions, terrain)
            self._terrains[radius] = terrain
        return self._terrains[radius]

    def goal(self, criterion: Criterion, excess: float, sizes: Floats | None = None) -> Goal:
        """`sizes` are those of the decisions, if they are known better than the loss suggests."""
        key = criterion, self.terrain(excess)
        if key not in self._exposures:
            self._exposures[key] = Exposure(*key)
        sizes = sizes_of(self.sketch).natural if sizes is None else sizes
        return Goal(self._exposures[key], unit_of(criterion, sizes, self.sketch.spread))

    def goal_at(self, criterion: Criterion, excess: float, x: Floats) -> Goal:
        """In a unit that suits this decision."""
        goal = self.goal(criterion, excess)
        return replace(goal, unit=largest_swing(criterion.proxy, x, self.sketch.spread) or goal.unit)

    def solution(self, x: Floats, proof: Proof, gap: float, excess: float) -> Solution:
        """A proof measures distances from the trimming's edge, and a solution's level from 0."""
        solution = Solution(x, proof.bound, gap, thresholds=tuple(proof.thresholds.tolist()))
        if self.problem.radius(excess) is not None:
            return solution
        return replace(solution, price=proof.price, level=proof.level - proof.price * self.problem.rows.edge)
