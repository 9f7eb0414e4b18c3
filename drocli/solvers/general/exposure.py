"""A criterion on a terrain: split into terms whose moves are priced one at a time, and bounded from above."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from drocli.errors import InputError
from drocli.model import (
    DUAL_NORM,
    FEW_VERTICES,
    MAX_PIECES,
    MAX_VERTICES,
    Block,
    Criterion,
    Floats,
    Ints,
    MaxOfConcave,
    Part,
    SecondStage,
    length,
    multiplied_out,
)
from drocli.solvers.compact.gains import steepest_move
from drocli.solvers.general.terms import BlockTerm, Pool, StageTerm, Term
from drocli.solvers.general.terrain import Terrain

TIE = 1e-9


@dataclass(eq=False)
class Lane:
    """A term as some branches of the risk see it. A branch of slope c moves at a price of price / c."""

    term: Term
    slope: float
    branches: tuple[int, ...]


@dataclass(eq=False)
class Ceiling:
    """Upper bounds at one decision and its multipliers: for each row, and for each lane's pieces and rows."""

    price: float
    values: Floats
    pieces: list[Floats]


class Exposure:
    """For p = 1, `floor` is a price below which moving outcomes along each of `rays` gains without limit."""

    def __init__(self, criterion: Criterion, terrain: Terrain) -> None:
        self.criterion, self.terrain, self.risk = criterion, terrain, criterion.risk
        self.floor, self.rays = 0.0, np.zeros((0, len(terrain.scale)))
        self.terms = self._terms(_coupled(criterion.parts, terrain))
        slopes = self.risk.slopes.tolist()
        live = tuple(b for b, slope in enumerate(slopes) if slope > 0)
        self.lanes = [
            Lane(term, slopes[branches[-1]], branches)
            for term in self.terms
            for branches in ([(b,) for b in live] if self._moves_with_price(term) else [live])
        ]

    def _moves_with_price(self, term: Term) -> bool:
        if isinstance(term, StageTerm) or term.still or not self.terrain.priced:
            return False
        return self.terrain.p > 1 or term.has_multipliers

    def _terms(self, groups: list[list[Part]]) -> list[Term]:
        terrain = self.terrain
        still = [terrain.frozen] * len(groups)
        if terrain.priced and terrain.p == 1:
            still = self._still_by_outcome(groups) if terrain.norm == 1 else [self._all_still()] * len(groups)
        if not terrain.additive and not all(still):
            groups, still = [list(self.criterion.parts)], [False]
        terms: list[Term] = []
        for group, stays in zip(groups, still, strict=True):
            if not stays:
                terms.append(BlockTerm(_as_one_block(tuple(group), _remedy(terrain)), terrain, False))
                continue
            for part in group:
                block = part.as_block(FEW_VERTICES) if isinstance(part, SecondStage) else part
                terms.append(BlockTerm(block, terrain, True) if block else StageTerm(part, terrain))  # type: ignore[arg-type]
        return terms

    def _open(self, directions: Floats) -> np.ndarray:
        """Which scaled directions never meet a wall."""
        normals = self.terrain.walls.matrix * self.terrain.scale
        return (directions @ normals.T <= 1e-12 * (np.abs(directions) @ np.abs(normals).T)).all(axis=1)

    def _still_by_outcome(self, groups: list[list[Part]]) -> list[bool]:
        """In the 1-norm the price covers the steepest open way. Whatever is no steeper never moves."""
        terrain, count = self.terrain, len(self.terrain.scale)
        rises, known = np.zeros((2, count)), np.zeros(count, dtype=bool)
        for part in filter(_has_known_slopes, self.criterion.parts):
            rises[:, part.outcomes], known[part.outcomes] = _steepest(part), True
        rises = np.where(terrain.scale > 0, rises, 0.0) * terrain.scale
        directions = np.vstack([np.eye(count), -np.eye(count)])
        open_rises = np.where(self._open(directions), rises.ravel(), 0.0)
        self.floor = max(0.0, float(open_rises.max()))
        self.rays = directions[(open_rises >= self.floor * (1 - TIE)) & (open_rises > 0)]
        calm = known & (rises.max(axis=0) <= self.floor * (1 + 1e-12))
        walled = terrain.walls.matrix.any(axis=0) & terrain.way_in.any()
        return [all((calm & ~walled)[part.outcomes].all() for part in group) for group in groups]

    def _all_still(self) -> bool:
        """In other norms nothing moves if the steepest way of all is open."""
        terrain, parts = self.terrain, self.criterion.parts
        if not all(map(_has_known_slopes, parts)) or terrain.way_in.any():
            return False
        slopes = np.zeros(len(terrain.scale))
        for block in (_as_one_block((part,), _remedy(terrain)) for part in parts):
            steep = block.pieces[:, :-1, -1] * terrain.scale[block.outcomes]
            slopes[block.outcomes] = steep[length(steep, DUAL_NORM[terrain.norm]).argmax()]
        ray = steepest_move(slopes, terrain.norm)[None]
        if still := bool(self._open(ray)[0]):
            self.floor, self.rays = float(length(slopes, DUAL_NORM[terrain.norm])), ray
        return still

    @contextmanager
    def sampling(self, sample: Ints | None) -> Iterator[None]:
        """Inside, second stages are solved at these rows alone, so a ceiling is only an estimate."""
        stages = [term for term in self.terms if isinstance(term, StageTerm)]
        try:
            for term in stages:
                term.sample = sample
            yield
        finally:
            for term in stages:
                term.sample = None

    def ceiling(self, x: Floats, price: float, thresholds: Floats, pools: Sequence[Pool]) -> Ceiling:
        """`pools` has one for each lane. The price is raised to cover their steepness."""
        terrain, slopes, index = self.terrain, self.risk.slopes, np.arange(len(self.terrain))
        if terrain.priced and terrain.p == 1:
            price = max(price, slopes[-1] * self.floor)
            for lane, pool in zip(self.lanes, pools, strict=True):
                if isinstance(lane.term, BlockTerm) and not lane.term.still:
                    price = max(price, lane.slope * max(map(np.max, lane.term.steepness(x, pool))))
        # A row's distance holds its way into the support, and so does the cost of its move.
        values = np.outer(slopes > 0, price * terrain.way_in) + (self.risk.offsets @ thresholds)[:, None]
        pieces = []
        for lane, pool in zip(self.lanes, pools, strict=True):
            pieces.append(lane.term.values(x, index, price / lane.slope, pool))
            top = pieces[-1].max(axis=0)
            for b in lane.branches:
                values[b] += slopes[b] * top
        return Ceiling(float(price), values.max(axis=0), pieces)

    def bound(self, x: Floats, thresholds: Floats, ceiling: Ceiling, excess: float) -> tuple[float, float]:
        """An upper bound on the worst case, from a ceiling on all rows; and the level that gives it."""
        worst, level = self.terrain.worst_mean(ceiling.values, ceiling.price)
        certain = self.criterion.linear @ x + np.dot(self.risk.weights, thresholds)
        return float(certain + ceiling.price * excess + worst), level


def _has_known_slopes(part: Part) -> bool:
    return part.constant_slopes and not isinstance(part, MaxOfConcave)


def _steepest(part: Part) -> Floats:
    block = part.as_block(FEW_VERTICES) if isinstance(part, SecondStage) else part
    if block is None:
        return part.steepest  # type: ignore[union-attr]
    slopes = block.pieces[:, :-1, -1]
    return np.array([slopes.max(axis=0), -slopes.min(axis=0)])


def _coupled(parts: Sequence[Part], terrain: Terrain) -> list[list[Part]]:
    """The parts, with those that share a wall in one group."""
    group_of = np.zeros(len(terrain.scale), dtype=np.intp)
    for g, part in enumerate(parts):
        group_of[part.outcomes] = g
    touched = terrain.walls.matrix * terrain.scale != 0
    for line in touched[touched.sum(axis=1) > 1]:
        group_of[np.isin(group_of, group_of[line])] = group_of[line].min()
    groups: Mapping[int, list[Part]] = {int(g): [] for g in np.unique(group_of)}
    for part in parts:
        groups[int(group_of[part.outcomes[0]])].append(part)
    return list(groups.values())


def _remedy(terrain: Terrain) -> str:
    if any(terrain.walls.labels):
        return "Use p: 1 with norm: 1, and remove ambiguity.support_constraints."
    if not terrain.priced:
        return "Use ambiguity.norm: inf with knn-robust, or another method."
    return "Use p: 1 with norm: 1, or p: 2 with norm: 2."


@lru_cache(maxsize=64)
def _as_one_block(parts: tuple[Part, ...], remedy: str) -> Block:
    blocks = [part.as_block(MAX_VERTICES) if isinstance(part, SecondStage) else part for part in parts]
    as_block = [block for block in blocks if block is not None]
    if len(as_block) < len(blocks):
        raise InputError(
            "an exact answer here needs every vertex of the dual of problem.recourse, and there are more "
            f"than {MAX_VERTICES:,}.\nUse p: 1 with norm: 1, a method other than knn-robust, no support "
            "that limits the costliest move, and no decision that multiplies an outcome."
        )
    if (
        sum(len(each.pieces) > 1 for each in as_block) > 1
        and math.prod(len(b.pieces) for b in as_block) > MAX_PIECES
    ):
        raise InputError(
            f"the moves of {len(as_block)} terms of the loss interact here, and an exact answer would need "
            f"more than {MAX_PIECES} combinations of their pieces.\n{remedy}"
        )
    return multiplied_out(as_block)
