"""One part of a loss on a terrain, and an upper bound on what each row can gain from it by moving.

A piece's minima and the walls around it each get a multiplier. Whatever their values, the piece is then at
most an affine function, whose gain has a closed form. So multipliers found for one row serve every row.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from drocli.model import (
    DUAL_NORM,
    Block,
    Floats,
    Ints,
    MaxOfConcave,
    Minima,
    SecondStage,
    length,
    minima_of,
)
from drocli.solvers.general.terrain import Terrain

# For each piece, lines of multipliers: a weight for each option of its minima, then one for each wall.
Pool = Mapping[int, Floats]
CELLS_AT_ONCE = 2_000_000


class BlockTerm:
    """Where it is `still`, no move is worth its price."""

    def __init__(self, block: Block, terrain: Terrain, still: bool) -> None:
        self.block, self.terrain, self.still = block, terrain, still
        self.outcomes, self.variables = block.outcomes, block.variables
        self.scale = terrain.scale[block.outcomes]
        normals = terrain.walls.matrix[:, block.outcomes] * self.scale
        self._walls = np.flatnonzero(normals.any(axis=1) & (not still))
        self._sizes = length(normals[self._walls], np.inf)
        # Scaled moves must keep `normals @ move <= rooms`.
        self.normals = normals[self._walls] / self._sizes[:, None]
        self.has_multipliers = not still and (isinstance(block, MaxOfConcave) or len(self._walls) > 0)

    @cached_property
    def minima(self) -> list[Minima]:
        return [minima_of(self.block, k) for k in range(len(self.block.pieces))]

    @cached_property
    def row_by_row(self) -> bool:
        """Whether each row needs its own multipliers. In a box, each outcome may be priced on its own."""
        terrain, boxed = self.terrain, bool((np.count_nonzero(self.normals, axis=1) == 1).all())
        separable = boxed and terrain.priced and terrain.p == terrain.norm == 1 and not terrain.way_in.any()
        return self.has_multipliers and (isinstance(self.block, MaxOfConcave) or not separable)

    def starts(self, index: Ints) -> Floats:
        return self.terrain.outcomes[index][:, self.block.columns]

    def rooms(self, index: Ints) -> Floats:
        rooms = self.terrain.walls.slacks(self.terrain.outcomes[index])[:, self._walls] / self._sizes
        return np.where(self.terrain.way_in[index, None] > 0, rooms, np.maximum(rooms, 0.0))

    def rates(self, k: int, index: Ints) -> Floats:
        """What each multiplier of piece k adds to each row's value."""
        return np.hstack([self.minima[k].each_option(self.starts(index)), self.rooms(index)])

    def tilts(self, k: int) -> Floats:
        """What each multiplier of piece k adds to its scaled slopes."""
        return np.vstack([self.minima[k].options[:, :-1] * self.scale, -self.normals])

    def cleaned(self, k: int, multipliers: Floats) -> Floats:
        """A solver's multipliers, made exactly valid: none below 0, and each group's weights summing to 1."""
        minima, valid = self.minima[k], np.maximum(multipliers, 0.0)
        weights = valid[:, : len(minima.groups)]
        weights /= (weights @ minima.members.T)[:, minima.groups]
        return np.unique(valid, axis=0) if valid.shape[1] else valid[:1]

    def steepness(self, x: Floats, pool: Pool) -> list[Floats]:
        """For each piece, its steepness under each line of multipliers."""
        slopes, dual = self.block.at(x)[0] * self.scale, DUAL_NORM[self.terrain.norm]
        if not self.has_multipliers:
            return list(length(slopes, dual)[:, None])
        return [length(each + pool[k] @ self.tilts(k), dual) for k, each in enumerate(slopes)]

    def values(self, x: Floats, index: Ints, price: float, pool: Pool) -> Floats:
        """Shape (pieces, rows). For p = 1 the price must cover the steepness."""
        outcomes = self.terrain.outcomes[index]
        if self.still:
            return self.block.values(x, outcomes)
        values, steepness = Block.values(self.block, x, outcomes), self.steepness(x, pool)
        if not self.has_multipliers:
            return values + self._gains(np.array(steepness), index, price)
        for k, steep in enumerate(steepness):
            step = max(1, CELLS_AT_ONCE // len(steep))
            for start in range(0, len(index), step):
                part = index[start : start + step]
                bounds = pool[k] @ self.rates(k, part).T + self._gains(steep[:, None], part, price)
                values[k, start : start + step] += bounds.min(axis=0)
        return values

    def _gains(self, steepness: Floats, index: Ints, price: float) -> Floats:
        terrain = self.terrain
        if not terrain.priced:
            return steepness * terrain.reach[index]
        if terrain.p == 1:
            return np.zeros_like(steepness)
        return steepness * stride(steepness, price, terrain.p) * (1 - 1 / terrain.p)


def stride(steepness: Floats, price: float, p: float) -> Floats:
    """For p above 1, the length at which a further step costs what it gains."""
    with np.errstate(over="ignore"):
        return np.minimum((steepness / (p * max(price, 1e-300))) ** (1 / (p - 1)), 1e100)


class StageTerm:
    """A second stage whose pieces are not listed. It is always still. Rows are solved once for each x.

    While there is a `sample`, only those rows are solved, and their duals give the others lower bounds.
    """

    still = True

    def __init__(self, stage: SecondStage, terrain: Terrain) -> None:
        self.stage, self.terrain = stage, terrain
        self.outcomes, self.variables = stage.outcomes, stage.variables
        self.sample: Ints | None = None
        self._x = np.full(len(stage.variables), np.nan)
        self._values = np.full(len(terrain), np.nan)
        # Until a row is solved, any vertex of the dual serves.
        self._duals = np.tile(stage.optima(np.zeros((1, len(stage.matrix))))[1], (len(terrain), 1))

    def values(self, x: Floats, index: Ints, price: float, pool: Pool) -> Floats:
        if not np.array_equal(x[self.variables], self._x):
            self._x, self._values[:] = x[self.variables], np.nan
        exact = index if self.sample is None else self.sample
        if len(new := exact[np.isnan(self._values[exact])]):
            self._values[new], self._duals[new] = self.stage.solve(x, self.terrain.outcomes[new])
        values = self._values[index]
        if len(rest := np.flatnonzero(np.isnan(values))):
            duals = self._duals[exact[:: -(-len(exact) * len(rest) // CELLS_AT_ONCE)]]
            bounds = self.stage.at(self.stage.pieces(duals), x, self.terrain.outcomes[index[rest]])
            values[rest], self._duals[index[rest]] = bounds.max(axis=1), duals[bounds.argmax(axis=1)]
        return values[None]

    def tangents(self, index: Ints) -> Floats:
        """For each of these rows, the piece that it was last on: coefficients of x, then the constant."""
        ones = np.ones((len(index), 1))
        y = np.hstack([self.terrain.outcomes[index][:, self.outcomes], ones])
        lines = np.einsum("ir,rij->ij", self._duals[index], y @ self.stage.needs)
        return lines + y @ self.stage.offset


Term = BlockTerm | StageTerm
