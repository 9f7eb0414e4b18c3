"""An upper bound on a decision's worst case, from a price and thresholds.

Small programs find each row's multipliers. The bound itself is arithmetic, and holds whatever they return.
"""

from dataclasses import dataclass

import numpy as np

from drocli.model import (
    Floats,
    Ints,
)
from drocli.solvers.general.exposure import Exposure
from drocli.solvers.general.moves import best_moves, steepest_ray
from drocli.solvers.general.terms import BlockTerm

# At the floor itself the best move may be endless, so the price stays just above it.
ABOVE_FLOOR = {False: 1e-11, True: 1e-8}
SPARE_ROWS = 4


@dataclass(eq=False)
class Proof:
    """An upper bound on all rows, and the multipliers that give it."""

    bound: float
    price: float
    level: float
    thresholds: Floats


@dataclass(eq=False)
class Appraisal(Proof):
    """`ends` has shape (branches, rows, outcomes): where each of the rows `index` does best to move.

    `values` has an upper bound for every row, which is exact for those.
    """

    values: Floats
    index: Ints
    ends: Floats


class Appraiser:
    """For one decision. Along each of `rays` the loss rises for ever by `floor` a scaled unit."""

    def __init__(self, exposure: Exposure, x: Floats, excess: float) -> None:
        terrain = self.terrain = exposure.terrain
        self.exposure, self.x, self.excess = exposure, x, excess if terrain.priced else 0.0
        self.floor, self.rays, self._margin = exposure.floor, exposure.rays, 0.0
        self._likely = terrain.nearest
        for term in exposure.terms if terrain.priced and terrain.p == 1 else ():
            if isinstance(term, BlockTerm) and not term.still:
                rise, direction = steepest_ray(term, x)
                self._margin = ABOVE_FLOOR[terrain.norm == 2] * term.has_multipliers or self._margin
                if rise > self.floor * (1 + 1e-9):
                    self.rays = self.rays[:0]
                if rise >= self.floor * (1 - 1e-9) and rise > 0:
                    self.floor, self.rays = max(rise, self.floor), np.vstack([self.rays, 0 * terrain.scale])
                    self.rays[-1, term.outcomes] = direction

    def at(self, price: float, thresholds: Floats, above: float = np.inf) -> Appraisal:
        """Rows are solved exactly if the worst trimming holds them, or if their worth passes `above`."""
        exposure, terrain = self.exposure, self.terrain
        least = exposure.risk.slopes[-1] * self.floor * (1 + self._margin)
        price = max(price, least) if terrain.priced else 0.0
        ends = np.zeros((len(exposure.risk.slopes), 0, len(terrain.scale)))
        pools: list[dict[int, Floats]] = [{} for _ in exposure.lanes]
        solved, new = np.arange(0), self._likely
        while len(new):
            solved, ends = np.append(solved, new), np.hstack([ends, self._ends(new, price, pools)])
            ceiling = exposure.ceiling(self.x, price, thresholds, pools)
            keys = terrain.keys(ceiling.values, ceiling.price)
            missing = np.setdiff1d(np.append(terrain.trimming(keys)[0], np.flatnonzero(keys > above)), solved)
            self._likely = terrain.trimming(keys, SPARE_ROWS + len(missing))[0]
            new = np.setdiff1d(np.append(self._likely, missing), solved) if len(missing) else missing
        bound, level = exposure.bound(self.x, thresholds, ceiling, self.excess)
        return Appraisal(bound, ceiling.price, level, thresholds, ceiling.values, solved, ends)

    def _ends(self, index: Ints, price: float, pools: list[dict[int, Floats]]) -> Floats:
        """The best end of each branch and row. The multipliers found on the way join `pools`."""
        terrain = self.terrain
        ends = np.tile(terrain.inside[index], (len(self.exposure.risk.slopes), 1, 1))
        for lane, pool in zip(self.exposure.lanes, pools, strict=True):
            term = lane.term
            if isinstance(term, BlockTerm) and not term.still:
                moves, found = best_moves(term, self.x, index, price / lane.slope)
                pool |= {k: np.vstack([pool.get(k, each[:0]), each]) for k, each in found.items()}
                for branch in lane.branches:
                    ends[branch][:, term.outcomes] = term.starts(index) + moves * term.scale
        return ends
