"""The worst-case value of a criterion, and upper bounds on it by duality.

For any price of transport (the paper's lambda), level (its theta) and CVaR thresholds t, it is at most

    linear.x + weights.t + price * budget + level + sum_i cap_i * max(0, v_i - price * d_i - level)
    v_i = max over branches b, and y in the support, of
          slopes_b * loss(x, y) + offsets_b.t - price * ||y - y_i||^p

The branches, slopes, offsets and weights are those of `Risk`. The least such bound is the worst case.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from drocli.errors import (
    InputError,
)
from drocli.model import (
    DUAL_NORM,
    FEW_VERTICES,
    MAX_PIECES,
    MAX_VERTICES,
    Block,
    Criterion,
    Flags,
    Floats,
    Ints,
    MaxOfConcave,
    Minima,
    Part,
    SecondStage,
    best_distance,
    length,
    minima_of,
    multiplied_out,
)
from drocli.solvers.general.ambiguity import AmbiguitySet
from drocli.solvers.projection import steepest_move

TIE = 1e-9
CELLS_AT_ONCE = 2_000_000
# For each piece, rows of multipliers: a weight for each option of its minima, then one for each support side.
Pool = Mapping[int, Floats]


@dataclass(eq=False)
class UpperBound:
    """An upper bound on the worst case, and the multipliers that give it."""

    bound: float
    price: float
    level: float
    thresholds: Floats


@dataclass(eq=False)
class BranchTerm:
    """A term within some branches of the risk. In a branch of slope c, moves cost price / c."""

    term: "Term"
    slope: float
    branches: tuple[int, ...]


@dataclass(eq=False)
class RowBounds:
    """Upper bounds on each row's supremum; and for each `BranchTerm`, on that of each piece and row."""

    price: float
    values: Floats
    scores: Floats  # The values, less the price of each row's distance.
    pieces: list[Floats]


class WorstCaseObjective:
    """A criterion over an ambiguity set, split into terms whose moves are priced one at a time.

    For p = 1 the loss rises for ever by `growth_rate` per scaled unit along each of `rays`, so no lower price
    gives a finite bound.
    """

    def __init__(self, criterion: Criterion, ambiguity: AmbiguitySet) -> None:
        self.criterion, self.ambiguity, self.risk = criterion, ambiguity, criterion.risk
        self.growth_rate, self.rays = 0.0, np.zeros((0, len(ambiguity.scale)))
        self.terms = self._terms(_coupled(criterion.parts, ambiguity))
        slopes = self.risk.slopes.tolist()
        live = tuple(b for b, slope in enumerate(slopes) if slope > 0)
        self.branch_terms = [
            BranchTerm(term, slopes[branches[-1]], branches)
            for term in self.terms
            for branches in ([(b,) for b in live] if self._moves_with_price(term) else [live])
        ]

    def _moves_with_price(self, term: "Term") -> bool:
        if isinstance(term, StageTerm) or term.stationary or not self.ambiguity.priced:
            return False
        return self.ambiguity.p > 1 or term.has_multipliers

    def _terms(self, groups: list[list[Part]]) -> list["Term"]:
        ambiguity = self.ambiguity
        stationary = [ambiguity.frozen] * len(groups)
        if ambiguity.first_order:
            stationary = (
                self._stationary_by_outcome(groups)
                if ambiguity.norm == 1
                else [self._all_stationary()] * len(groups)
            )
        if not ambiguity.additive and not all(stationary):
            groups, stationary = [list(self.criterion.parts)], [False]
        terms: list[Term] = []
        for group, stays in zip(groups, stationary, strict=True):
            if not stays:
                terms.append(BlockTerm(_as_one_block(tuple(group), _remedy(ambiguity)), ambiguity, False))
                continue
            for part in group:
                block = part.as_block(FEW_VERTICES)
                terms.append(BlockTerm(block, ambiguity, True) if block else StageTerm(part, ambiguity))  # type: ignore[arg-type]
        return terms

    def _open(self, directions: Floats) -> Flags:
        """Which scaled directions are in the support's recession cone."""
        normals = self.ambiguity.support.matrix * self.ambiguity.scale
        return (directions @ normals.T <= 1e-12 * (np.abs(directions) @ np.abs(normals).T)).all(axis=1)

    def _stationary_by_outcome(self, groups: list[list[Part]]) -> list[bool]:
        """In the 1-norm the price covers the steepest unbounded direction, so no gentler outcome moves."""
        ambiguity, count = self.ambiguity, len(self.ambiguity.scale)
        rises, known = np.zeros((2, count)), np.zeros(count, dtype=bool)
        for part in filter(_has_known_slopes, self.criterion.parts):
            rises[:, part.outcomes], known[part.outcomes] = _steepest(part), True
        rises = np.where(ambiguity.scale > 0, rises, 0.0) * ambiguity.scale
        directions = np.vstack([np.eye(count), -np.eye(count)])
        open_rises = np.where(self._open(directions), rises.ravel(), 0.0)
        self.growth_rate = max(0.0, float(open_rises.max()))
        self.rays = directions[(open_rises >= self.growth_rate * (1 - TIE)) & (open_rises > 0)]
        gentle = known & (rises.max(axis=0) <= self.growth_rate * (1 + 1e-12))
        constrained = ambiguity.support.matrix.any(axis=0) & ambiguity.entry_cost.any()
        return [all((gentle & ~constrained)[part.outcomes].all() for part in group) for group in groups]

    def _all_stationary(self) -> bool:
        """In other norms nothing moves if the support is unbounded in the steepest direction."""
        ambiguity, parts = self.ambiguity, self.criterion.parts
        if not all(map(_has_known_slopes, parts)) or ambiguity.entry_cost.any():
            return False
        slopes = np.zeros(len(ambiguity.scale))
        for block in (_as_one_block((part,), _remedy(ambiguity)) for part in parts):
            steep = block.pieces[:, :-1, -1] * ambiguity.scale[block.outcomes]
            slopes[block.outcomes] = steep[length(steep, DUAL_NORM[ambiguity.norm]).argmax()]
        ray = steepest_move(slopes, ambiguity.norm)[None]
        if stationary := bool(self._open(ray)[0]):
            self.growth_rate, self.rays = float(length(slopes, DUAL_NORM[ambiguity.norm])), ray
        return stationary

    @contextmanager
    def sampling(self, sample: Ints | None) -> Iterator[None]:
        """Inside, second stages are solved at these rows alone, so the row bounds are only estimates."""
        stages = [term for term in self.terms if isinstance(term, StageTerm)]
        try:
            for term in stages:
                term.sample = sample
            yield
        finally:
            for term in stages:
                term.sample = None

    def row_bounds(self, x: Floats, price: float, thresholds: Floats, pools: Sequence[Pool]) -> RowBounds:
        """`pools` has one for each of `branch_terms`. The price is raised to cover their steepness."""
        ambiguity, slopes, index = self.ambiguity, self.risk.slopes, np.arange(len(self.ambiguity))
        if ambiguity.first_order:
            price = max(price, slopes[-1] * self.growth_rate)
            for branch_term, pool in zip(self.branch_terms, pools, strict=True):
                if isinstance(branch_term.term, BlockTerm) and not branch_term.term.stationary:
                    price = max(
                        price, branch_term.slope * max(map(np.max, branch_term.term.steepness(x, pool)))
                    )
        # A row's distance and the cost of its move both hold its entry into the support: refund one.
        values = (
            np.outer(slopes > 0, price * ambiguity.entry_cost) + (self.risk.offsets @ thresholds)[:, None]
        )
        pieces = []
        for branch_term, pool in zip(self.branch_terms, pools, strict=True):
            pieces.append(branch_term.term.values(x, index, price / branch_term.slope, pool))
            top = pieces[-1].max(axis=0)
            for b in branch_term.branches:
                values[b] += slopes[b] * top
        highest = values.max(axis=0)
        return RowBounds(float(price), highest, ambiguity.scores(highest, float(price)), pieces)

    def bound(
        self, x: Floats, thresholds: Floats, row_bounds: RowBounds, excess: float
    ) -> tuple[float, float]:
        """An upper bound on the worst case, from bounds on all rows; and the level that gives it."""
        worst, level = self.ambiguity.worst_mean(row_bounds.values, row_bounds.price)
        certain = self.criterion.linear @ x + np.dot(self.risk.weights, thresholds)
        return float(certain + row_bounds.price * excess + worst), level


def _has_known_slopes(part: Part) -> bool:
    return part.constant_slopes and not isinstance(part, MaxOfConcave)


def _steepest(part: Part) -> Floats:
    """Shape (2, outcomes): the fastest rise as each outcome goes up, and down."""
    block = part.as_block(FEW_VERTICES)
    if block is None:
        return part.steepest  # type: ignore[union-attr]
    slopes = block.pieces[:, :-1, -1]
    return np.array([slopes.max(axis=0), -slopes.min(axis=0)])


def _coupled(parts: Sequence[Part], ambiguity: AmbiguitySet) -> list[list[Part]]:
    """The parts, with those that share a support constraint in one group."""
    group_of = np.zeros(len(ambiguity.scale), dtype=np.intp)
    for g, part in enumerate(parts):
        group_of[part.outcomes] = g
    touched = ambiguity.support.matrix * ambiguity.scale != 0
    for shared in touched[touched.sum(axis=1) > 1]:
        group_of[np.isin(group_of, group_of[shared])] = group_of[shared].min()
    groups: Mapping[int, list[Part]] = {int(g): [] for g in np.unique(group_of)}
    for part in parts:
        groups[int(group_of[part.outcomes[0]])].append(part)
    return list(groups.values())


def _remedy(ambiguity: AmbiguitySet) -> str:
    if any(ambiguity.support.labels):
        return "Use p: 1 with norm: 1, and remove ambiguity.support_constraints."
    if not ambiguity.priced:
        return "Use ambiguity.norm: inf with knn-robust, or another method."
    return "Use p: 1 with norm: 1, or p: 2 with norm: 2."


@lru_cache(maxsize=64)
def _as_one_block(parts: tuple[Part, ...], remedy: str) -> Block:
    blocks = [block for part in parts if (block := part.as_block(MAX_VERTICES))]
    if len(blocks) < len(parts):
        raise InputError(
            "an exact answer here needs every vertex of the dual of problem.recourse, and there are more "
            f"than {MAX_VERTICES:,}.\nUse p: 1 with norm: 1, a method other than knn-robust, no support "
            "that limits the costliest move, and no decision that multiplies an outcome."
        )
    counts = [len(block.pieces) for block in blocks if len(block.pieces) > 1]
    if len(counts) > 1 and math.prod(counts) > MAX_PIECES:
        raise InputError(
            f"the moves of {len(blocks)} terms of the loss interact here, and an exact answer would need "
            f"more than {MAX_PIECES} combinations of their pieces.\n{remedy}"
        )
    return multiplied_out(blocks)


class BlockTerm:
    """A block, and an upper bound on what each row gains from it by moving. If `stationary`, no move pays.

    Each option of a piece's minima, and each side of the support, gets a Lagrange multiplier. Whatever their
    values, the piece is then at most an affine function, whose gain has a closed form. So multipliers found
    for one row give a bound for every row.
    """

    def __init__(self, block: Block, ambiguity: AmbiguitySet, stationary: bool) -> None:
        self.block, self.ambiguity, self.stationary = block, ambiguity, stationary
        self.outcomes, self.variables = block.outcomes, block.variables
        self.scale = ambiguity.scale[block.outcomes]
        normals = ambiguity.support.matrix[:, block.outcomes] * self.scale
        self._sides = np.flatnonzero(normals.any(axis=1) & (not stationary))
        self._sizes = length(normals[self._sides], np.inf)
        # Scaled moves must keep `normals @ move <= rooms`.
        self.normals = normals[self._sides] / self._sizes[:, None]
        self.has_multipliers = not stationary and (isinstance(block, MaxOfConcave) or len(self._sides) > 0)

    @cached_property
    def minima(self) -> list[Minima]:
        return [minima_of(self.block, k) for k in range(len(self.block.pieces))]

    @cached_property
    def row_by_row(self) -> bool:
        """Whether each row needs its own multipliers. In a box, each outcome may be priced on its own."""
        ambiguity, boxed = self.ambiguity, bool((np.count_nonzero(self.normals, axis=1) == 1).all())
        separable = (
            boxed
            and ambiguity.priced
            and ambiguity.p == ambiguity.norm == 1
            and not ambiguity.entry_cost.any()
        )
        return self.has_multipliers and (isinstance(self.block, MaxOfConcave) or not separable)

    def starts(self, index: Ints) -> Floats:
        return self.ambiguity.outcomes[index][:, self.block.columns]

    def slacks(self, index: Ints) -> Floats:
        slacks = self.ambiguity.support.slacks(self.ambiguity.outcomes[index])[:, self._sides] / self._sizes
        return np.where(self.ambiguity.entry_cost[index, None] > 0, slacks, np.maximum(slacks, 0.0))

    def multiplier_values(self, k: int, index: Ints) -> Floats:
        """What each multiplier of piece k adds to each row's value."""
        return np.hstack([self.minima[k].each_option(self.starts(index)), self.slacks(index)])

    def multiplier_slopes(self, k: int) -> Floats:
        """What each multiplier of piece k adds to its scaled slopes."""
        return np.vstack([self.minima[k].options[:, :-1] * self.scale, -self.normals])

    def cleaned(self, k: int, multipliers: Floats) -> Floats:
        """A solver's multipliers, made exactly valid: none below 0, and each group's weights summing to 1."""
        minima, valid = self.minima[k], np.maximum(multipliers, 0.0)
        weights = valid[:, : len(minima.groups)]
        weights /= (weights @ minima.members.T)[:, minima.groups]
        return np.unique(valid, axis=0) if valid.shape[1] else valid[:1]

    def steepness(self, x: Floats, pool: Pool) -> list[Floats]:
        """For each piece, the dual norm of its slopes under each row of multipliers."""
        slopes, dual = self.block.at(x)[0] * self.scale, DUAL_NORM[self.ambiguity.norm]
        if not self.has_multipliers:
            return list(length(slopes, dual)[:, None])
        return [length(each + pool[k] @ self.multiplier_slopes(k), dual) for k, each in enumerate(slopes)]

    def values(self, x: Floats, index: Ints, price: float, pool: Pool) -> Floats:
        """Shape (pieces, rows). For p = 1 the price must cover the steepness."""
        outcomes = self.ambiguity.outcomes[index]
        if self.stationary:
            return self.block.values(x, outcomes)
        values, steepness = Block.values(self.block, x, outcomes), self.steepness(x, pool)
        if not self.has_multipliers:
            return values + self._gains(np.array(steepness), index, price)
        for k, steep in enumerate(steepness):
            step = max(1, CELLS_AT_ONCE // len(steep))
            for start in range(0, len(index), step):
                part = index[start : start + step]
                bounds = pool[k] @ self.multiplier_values(k, part).T + self._gains(
                    steep[:, None], part, price
                )
                values[k, start : start + step] += bounds.min(axis=0)
        return values

    def _gains(self, steepness: Floats, index: Ints, price: float) -> Floats:
        ambiguity = self.ambiguity
        if not ambiguity.priced:
            return steepness * ambiguity.radii[index]
        if ambiguity.p == 1:
            return np.zeros_like(steepness)
        return steepness * best_distance(steepness, price, ambiguity.p) * (1 - 1 / ambiguity.p)


class StageTerm:
    """A second stage whose pieces are not listed. Its rows never move, and are solved once for each x.

    While there is a `sample`, only those rows are solved, and their duals give the others lower bounds.
    """

    stationary = True

    def __init__(self, stage: SecondStage, ambiguity: AmbiguitySet) -> None:
        self.stage, self.ambiguity = stage, ambiguity
        self.outcomes, self.variables = stage.outcomes, stage.variables
        self.sample: Ints | None = None
        self._x = np.full(len(stage.variables), np.nan)
        self._values = np.full(len(ambiguity), np.nan)
        # Until a row is solved, any vertex of the dual serves.
        self._duals = np.tile(stage.optima(np.zeros((1, len(stage.matrix))))[1], (len(ambiguity), 1))

    def values(self, x: Floats, index: Ints, price: float, pool: Pool) -> Floats:
        if not np.array_equal(x[self.variables], self._x):
            self._x, self._values[:] = x[self.variables], np.nan
        exact = index if self.sample is None else self.sample
        if len(new := exact[np.isnan(self._values[exact])]):
            self._values[new], self._duals[new] = self.stage.solve(x, self.ambiguity.outcomes[new])
        values = self._values[index]
        if len(rest := np.flatnonzero(np.isnan(values))):
            duals = self._duals[exact[:: -(-len(exact) * len(rest) // CELLS_AT_ONCE)]]
            bounds = self.stage.at(self.stage.pieces(duals), x, self.ambiguity.outcomes[index[rest]])
            values[rest], self._duals[index[rest]] = bounds.max(axis=1), duals[bounds.argmax(axis=1)]
        return values[None]

    def tangents(self, index: Ints) -> Floats:
        """For each of these rows, its latest Benders cut: coefficients of x, then the constant."""
        ones = np.ones((len(index), 1))
        y = np.hstack([self.ambiguity.outcomes[index][:, self.outcomes], ones])
        cuts = np.einsum("ir,rij->ij", self._duals[index], y @ self.stage.rhs)
        return cuts + y @ self.stage.offset


Term = BlockTerm | StageTerm
