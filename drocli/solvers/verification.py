"""Upper bounds on a given decision's worst case, for checking a saved result without solving again."""

import numpy as np

from drocli.model import Criterion, Floats, Problem
from drocli.solvers.general import ProblemCache, SeparationOracle, worst_distribution


class DualBound:
    """The dual objective of one criterion of a general loss, at decision x.

    `unit` is the criterion's typical size. `priced` says whether the bound has a price and a level.
    Below `least_price` the worst case is infinite.
    """

    def __init__(self, problem: Problem, criterion: Criterion, excess: float, x: Floats) -> None:
        self._edge, self._x, self._excess = problem.rows.edge, x, excess
        self._goal = ProblemCache(problem).scaled_at(criterion, excess, x)
        self._oracle = SeparationOracle(self._goal.objective, x, excess)
        self.unit = self._goal.unit
        self.priced = self._oracle.ambiguity.priced
        self.least_price = float(criterion.risk.slopes[-1] * self._oracle.growth_rate)

    def at(self, price: float, thresholds: Floats, level: float | None) -> tuple[float, float]:
        """The bound at the best level, and that at this `level`. With no level they are the same."""
        price = max(price, 0.0)
        from_edge = np.inf if level is None else level + price * self._edge
        found = self._oracle.at(price, thresholds, from_edge)
        if level is None:
            return found.bound, found.bound
        ambiguity = self._oracle.ambiguity
        at_level, best = (
            ambiguity.mean_at(found.values, found.price, each) for each in (from_edge, found.level)
        )
        return found.bound, found.bound + at_level - best

    def least(self) -> float:
        """The bound at the best price and thresholds, which is the worst case's value."""
        return worst_distribution(self._goal.objective, self._x, self._excess, self.unit)[0].bound

    def slack(self, value: float, at_most: float) -> float:
        """How many of the solver's tolerances a value lies below a risk limit."""
        return self._goal.slack(value, at_most)
