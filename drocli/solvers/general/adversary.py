"""The worst distribution for a given decision.

A linear program weighs the atoms found so far. Its price and thresholds say where rows do best to move, and
those ends become atoms too, until the distribution costs as much as the upper bound.
"""

from dataclasses import replace

import numpy as np

from drocli.model import (
    Floats,
    Ints,
    WorstCase,
)
from drocli.solvers.backends.program import Program
from drocli.solvers.backends.simplex import Simplex
from drocli.solvers.general.appraisal import Appraisal, Appraiser
from drocli.solvers.general.exposure import Exposure
from drocli.solvers.general.hinges import Hinges
from drocli.solvers.general.terms import StageTerm

MOST_ROUNDS = 100
SETTLED = {False: 1e-10, True: 2e-8}
# Where the supremum is not attained, a little weight goes this many typical lengths away instead.
FAR_AWAY = 1e8
NO_WEIGHT = 1e-11


class _Adversary:
    def __init__(self, appraiser: Appraiser, unit: float) -> None:
        self.appraiser, self.exposure, self.terrain = appraiser, appraiser.exposure, appraiser.terrain
        self.x, self.unit, program = appraiser.x, unit, Program()
        self.hinges = Hinges(program, self.exposure, unit, appraiser.excess)
        program.lower[self.hinges.price] = (
            self.exposure.risk.slopes[-1] * appraiser.floor / self.hinges.price_unit
        )
        self.simplex = Simplex(program)
        self._seen: set[tuple[int, int, bytes]] = set()
        # For each batch of atoms: their constraints, rows, branches, outcomes and costs of moving.
        self._atoms: list[tuple[Ints, Ints, Ints, Floats, Floats]] = []
        self._enter(self.terrain.nearest)

    def _enter(self, index: Ints) -> None:
        self.hinges.add_rows(index)
        for branch in range(len(self.exposure.risk.slopes)):
            self._add(index, branch, self.terrain.inside[index])

    def offer(self, appraisal: Appraisal) -> bool:
        """Take the appraisal's ends as atoms. False if none is new."""
        count = len(self._seen)
        self._enter(appraisal.index[self.hinges.surplus[appraisal.index] < 0])
        for branch, ends in enumerate(appraisal.ends):
            self._add(appraisal.index, branch, ends)
        return len(self._seen) > count

    def _add(self, index: Ints, branch: int, ends: Floats) -> None:
        terrain, transport = self.terrain, self.terrain.transport
        ends = np.clip(ends, transport.low, transport.high)
        keys = [(row, branch, end.tobytes()) for row, end in zip(index.tolist(), ends, strict=True)]
        new = np.array([key not in self._seen for key in keys], dtype=bool)
        self._seen.update(keys)
        index, ends, losses = index[new], ends[new], np.zeros(np.count_nonzero(new))
        for term in self.exposure.terms:
            if isinstance(term, StageTerm):
                losses += term.values(self.x, index, 0.0, {})[0]
            else:
                losses += term.block.values(self.x, ends).max(axis=0)
        travel = np.maximum(transport.cost(ends - terrain.outcomes[index]) - terrain.way_in[index], 0.0)
        lines = self.hinges.cover(index, branch, losses, travel * terrain.priced)
        self._atoms.append((lines, index, np.full(len(index), branch), ends, travel))

    def weigh(self) -> tuple[float, float, Floats]:
        """What the worst weighting of the atoms is worth, and its price and thresholds."""
        optimum = self.simplex.solve()
        price, _, thresholds = self.hinges.read(optimum.values)
        certain = float(self.exposure.criterion.linear @ self.x)
        return optimum.bound / self.hinges.mass * self.unit + certain, price, thresholds

    def distribution(self) -> WorstCase:
        terrain = self.terrain
        lines, index, branches, ends, travel = (
            np.concatenate(each) for each in zip(*self._atoms, strict=True)
        )
        weights = self.simplex.duals()[lines] / self.hinges.mass
        used = weights > NO_WEIGHT * terrain.cap[index]
        worst = WorstCase(index[used], weights[used] / weights[used].sum(), ends[used], True)
        totals = np.bincount(worst.rows, worst.weights, len(terrain))
        spent = (
            worst.weights @ travel[used]
            + np.where(terrain.gap > 0, totals, totals - terrain.cap) @ terrain.gap
        )
        left = self.appraiser.excess - float(spent)
        if left * self.appraiser.floor > 1e-11 * self.unit:
            worst = self._along_a_ray(worst, branches[used] == len(self.exposure.risk.slopes) - 1, left)
        distinct, back = np.unique(np.column_stack([worst.rows, worst.outcomes]), axis=0, return_inverse=True)
        rows = terrain.index[distinct[:, 0].astype(np.intp)]
        return WorstCase(
            rows, np.bincount(back.ravel(), worst.weights).astype(float), distinct[:, 1:], worst.attained
        )

    def _along_a_ray(self, worst: WorstCase, in_tail: np.ndarray, left: float) -> WorstCase:
        """Spend what is left of the budget on the atoms whose loss rises fastest, or else on one far atom."""
        criterion, terrain, floor = self.exposure.criterion, self.terrain, self.appraiser.floor
        atoms, rays = np.flatnonzero(in_tail), self.appraiser.rays * terrain.scale
        before, probe = criterion.random_cost(self.x, worst.outcomes[atoms]), 1e-3 * terrain.length
        for ray in rays:
            rises = criterion.random_cost(self.x, worst.outcomes[atoms] + probe * ray) - before
            on = rises >= floor * probe * (1 - 1e-7)
            if (weight := worst.weights[atoms[on]].sum()) > 0 and left / weight <= self._room(
                worst.outcomes[atoms[on]], ray
            ):
                outcomes = worst.outcomes.copy()
                outcomes[atoms[on]] += left / weight * ray
                gain = worst.weights[atoms[on]] @ (
                    criterion.random_cost(self.x, outcomes[atoms[on]]) - before[on]
                )
                if gain >= floor * left * (1 - 1e-8):
                    return replace(worst, outcomes=outcomes)
        source = atoms[worst.weights[atoms].argmax()]
        room = self._room(worst.outcomes[source, None], rays[0]) * (1 - 1e-12)
        share = min(left / min(room, FAR_AWAY * terrain.length), worst.weights[source] / 2)
        weights, far = (
            np.append(worst.weights, share),
            worst.outcomes[source] + min(left / share, room) * rays[0],
        )
        weights[source] -= share
        return WorstCase(
            np.append(worst.rows, worst.rows[source]), weights, np.vstack([worst.outcomes, far]), False
        )

    def _room(self, outcomes: Floats, ray: Floats) -> float:
        """How far all of these can go before they meet one of the far walls, which the terrain leaves out."""
        walls = self.terrain.transport.support()
        speeds = walls.matrix @ ray
        ahead = speeds > 1e-7 * (np.abs(walls.matrix) @ self.terrain.scale)
        return float((walls.slacks(outcomes)[:, ahead] / speeds[ahead]).min(initial=np.inf))


def worst_distribution(
    exposure: Exposure, x: Floats, excess: float, unit: float, hint: tuple[float, Floats] | None = None
) -> tuple[Appraisal, WorstCase]:
    """The least upper bound found, and a distribution that comes as near to it as rounding allows.

    `unit` is the criterion's typical size. `hint` is a price and thresholds that are about right.
    """
    appraiser, terrain = Appraiser(exposure, x, excess), exposure.terrain
    adversary = _Adversary(appraiser, unit)
    powered = terrain.priced and terrain.p > 1
    settled = SETTLED[terrain.conic]
    price, thresholds = hint or (adversary.hinges.price_unit, adversary.weigh()[2])
    best, trust = None, 1e-4 if hint else 1.0
    for _ in range(MOST_ROUNDS):
        appraisal = appraiser.at(price, thresholds)
        best = appraisal if best is None or appraisal.bound < best.bound else best
        fresh = adversary.offer(appraisal)
        lower, asked, thresholds = adversary.weigh()
        stuck = not fresh and asked == price and np.array_equal(thresholds, appraisal.thresholds)
        if best.bound - lower <= settled * max(abs(lower), 0.01 * unit) or stuck:
            break
        # A price far below the right one sends rows absurdly far, so it only moves by a growing factor.
        centre = best.price or 1e-9 * adversary.hinges.price_unit
        price = float(np.clip(asked, centre / (1 + trust), centre * (1 + trust))) if powered else asked
        trust = min(trust * 8, 7.0) if price != asked else trust
    assert best is not None
    return best, adversary.distribution()
