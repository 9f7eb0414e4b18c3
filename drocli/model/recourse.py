"""Recourse: a linear program that is solved once the outcomes are known.

By duality its optimum is a maximum of pieces, one for each vertex of its dual, and it is feasible where no
extreme ray of its dual has a positive value. Where the vertices are few they are listed, and no LP is solved.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from drocli.errors import InfeasibleError, listing
from drocli.model.arrays import Flags, Floats, Ints
from drocli.model.blocks import MAX_COEFFICIENTS, Block

# Up to this many pieces, listing them is quicker than solving a program for each row.
FEW_VERTICES = 64
MAX_VERTICES = 2048
ROWS_AT_ONCE = 2000
CELLS_AT_ONCE = 4_000_000
# A sum this small against its own terms is 0. The test does not depend on any variable's unit.
CANCELLED = 1e-10
# While rays are enumerated, the intermediate lists may be this many times longer than the final one.
MAX_GROWTH = 3
SLACK_ADVICE = (
    "Add a slack with a price: a recourse decision such as `short: {min: 0}` that makes up the difference, "
    "and costs something in the loss."
)


@dataclass(eq=False)
class SecondStage:
    """The least `cost @ w + offset` with `matrix @ w >= needs`, or `=` where `equal`, and `w[signed] >= 0`.

    `offset` and each row of `rhs` have the form of a `Block`'s piece. The `names` of w come first, and
    auxiliary variables follow. `labels` has the user's words for each constraint, or nothing.
    `solver` computes `optima`, which takes more than NumPy.
    """

    outcomes: Ints
    variables: Ints
    names: tuple[str, ...]
    cost: Floats
    nonnegative: Flags
    matrix: Floats
    equal: Flags
    rhs: Floats
    offset: Floats
    labels: tuple[str, ...]
    solver: Callable[["SecondStage", Floats, bool], tuple[Floats, Floats]]
    _blocks: dict[int, Block | None] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def constant_slopes(self) -> bool:
        return not (self.rhs[:, :-1, :-1].any() or self.offset[:-1, :-1].any())

    def keeping(self, rows: Flags) -> "SecondStage":
        labels = tuple(itertools.compress(self.labels, rows))
        return replace(
            self, matrix=self.matrix[rows], equal=self.equal[rows], rhs=self.rhs[rows], labels=labels
        )

    def pieces(self, duals: Floats) -> Floats:
        """For each row of `duals`, its Benders cut: a piece that is nowhere above the optimum."""
        return np.tensordot(duals, self.rhs, 1) + self.offset

    def at(self, table: Floats, x: Floats, outcomes: Floats) -> Floats:
        """Shape (rows, pieces in `table`). `x` is one decision, or one for each row."""
        ones = np.ones((len(outcomes), 1))
        y = np.hstack([outcomes[:, self.outcomes], ones])
        if x.ndim == 1:
            return y @ (table @ np.append(x[self.variables], 1.0)).T
        return ((y @ table) * np.hstack([x[:, self.variables], ones])).sum(axis=-1).T

    def values(self, x: Floats, outcomes: Floats) -> Floats:
        """The optimum at each row."""
        block, rays = self.as_block(FEW_VERTICES), self.rays
        if block is None or rays is None or (self.at(self.feasibility_cuts, x, outcomes) > 0).any():
            return self.solve(x, outcomes)[0]
        return self.at(block.pieces, x, outcomes).max(axis=1)

    def solve(self, x: Floats, outcomes: Floats, decisions: bool = False) -> tuple[Floats, Floats]:
        """For each row the optimum, and the duals of the constraints or else the `decisions`."""
        values, details = [np.zeros(0)], [np.zeros((0, self.matrix.shape[decisions]))]
        for start in range(0, len(outcomes), ROWS_AT_ONCE):
            part = slice(start, start + ROWS_AT_ONCE)
            own = x if x.ndim == 1 else x[part]
            needs = self.at(self.rhs, own, outcomes[part])
            optima, found = self.optima(needs, decisions)
            if np.isinf(optima).any():
                raise self._no_recourse(needs[optima.argmax()])
            values.append(optima + self.at(self.offset[None], own, outcomes[part])[:, 0])
            details.append(found)
        return np.concatenate(values), np.vstack(details)

    def optima(self, needs: Floats, decisions: bool = False) -> tuple[Floats, Floats]:
        """As `solve`, for rows of right-hand sides and without the offset. Where none exists it is inf."""
        return self.solver(self, needs, decisions)

    @cached_property
    def units(self) -> tuple[Floats, Floats]:
        """Powers of two for the constraints and for w, in which the matrix is near 1."""
        present = self.matrix != 0
        logs = np.log2(np.abs(self.matrix), out=np.zeros(self.matrix.shape), where=present)
        rows, columns = np.zeros(len(logs)), np.zeros(logs.shape[1])
        for _ in range(8):
            rows = ((logs + columns) * present).sum(axis=1) / np.maximum(present.sum(axis=1), 1)
            columns = ((rows[:, None] - logs) * present).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
        return np.exp2(rows.round()), np.exp2(columns.round())

    def cost_of(self, decisions: Floats, x: Floats, outcomes: Floats, tolerance: float) -> Floats:
        """For each row, the cost of its named decisions with the best auxiliaries; inf if infeasible."""
        count, needs = len(self.names), self.at(self.rhs, x, outcomes)
        # An auxiliary stands for one maximum: it is as high as the highest of its own constraints asks.
        owns, short = self.matrix[:, count:] > 0, needs - decisions @ self.matrix[:, :count].T
        auxiliaries = np.where(owns, short[:, :, None], -np.inf).max(axis=1, initial=-np.inf)
        w = np.hstack([decisions, auxiliaries])
        short, rows = needs - w @ self.matrix.T, self.units[0]
        size = np.abs(w) @ np.abs(self.matrix).T + self.at(np.abs(self.rhs), np.abs(x), np.abs(outcomes))
        size = size + rows * np.abs(w / self.units[1]).max(axis=1, keepdims=True)
        broken = (np.where(self.equal, np.abs(short), short) > tolerance * size).any(axis=1)
        broken |= (w[:, self.nonnegative] < 0).any(axis=1)
        return np.where(broken, np.inf, w @ self.cost)

    def _no_recourse(self, needs: Floats) -> InfeasibleError:
        """The error that names an irreducible infeasible set of constraints, found by a deletion filter."""
        kept = np.ones(len(needs), dtype=bool)
        for row in range(len(needs)):
            kept[row] = False
            kept[row] = self.keeping(kept).optima(needs[None, kept])[0][0] < np.inf
        return InfeasibleError(
            f"at some rows of the table no recourse meets {self.named(kept)}, so the cost is infinite.\n"
            + SLACK_ADVICE
        )

    def named(self, rows: Flags) -> str:
        """The user's words for these constraints."""
        labels = dict.fromkeys(
            f"'{each}'" for each, used in zip(self.labels, rows, strict=True) if used and each
        )
        return listing(labels, most=4) + (" together" if len(labels) > 1 else "")

    @cached_property
    def steepest(self) -> Floats:
        """Shape (2, outcomes): the fastest rise as each outcome goes up, and down, for constant slopes."""
        slopes = self.rhs[:, :-1, -1].T
        rises = self.optima(np.vstack([slopes, -slopes]))[0].reshape(2, -1)
        return rises + [self.offset[:-1, -1], -self.offset[:-1, -1]]

    def as_block(self, max_pieces: int) -> Block | None:
        """The optimum as a block, wherever it is finite; None if that takes more than `max_pieces` pieces."""
        if max_pieces not in self._blocks:
            found = next((each for each in self._blocks.values() if each is not None), None)
            if found is None and len(self.matrix) < max_pieces:
                found = self._list_vertices(min(max_pieces, MAX_COEFFICIENTS // self.offset.size))
            self._blocks[max_pieces] = (
                found if found is not None and len(found.pieces) <= max_pieces else None
            )
        return self._blocks[max_pieces]

    def _list_vertices(self, max_pieces: int) -> Block | None:
        rows = self.units[0]
        cone = np.column_stack([-self.matrix.T / rows, self.cost / (np.abs(self.cost).max() or 1.0)])
        found = _extreme_rays(
            np.append(~self.equal, True), cone, ~self.nonnegative, max_pieces + 2 * len(rows)
        )
        if found is None:
            return None
        vertices = found[found[:, -1] > 0]
        duals = vertices[:, :-1] / vertices[:, -1:] / rows * (np.abs(self.cost).max() or 1.0)
        return Block(self.outcomes, self.variables, np.unique(self._weighted(duals, self.offset), axis=0))

    @cached_property
    def rays(self) -> Floats | None:
        """The extreme rays of the dual, as weights on the constraints; None if there are too many to list."""
        live, columns = np.ones(len(self.matrix), dtype=bool), np.ones(len(self.cost), dtype=bool)
        while True:
            # A decision that can only help, such as a slack, can always meet the constraints that it is in.
            own, equal = self.matrix[live], self.equal[live, None]
            rises = ((own > 0) | equal & (own != 0)).any(axis=0)
            falls = ((own < 0) | equal & (own != 0)).any(axis=0)
            helps = columns & (~falls | (~rises & ~self.nonnegative))
            # One that can only harm stays at 0.
            columns &= rises | ~self.nonnegative
            if not helps.any():
                break
            live &= ~self.matrix[:, helps].any(axis=1)
            columns &= ~helps
        rows = self.units[0][live]
        cone = -self.matrix[live][:, columns].T / rows
        # Constraints on few weights go first, which keeps the list short on the way.
        order = np.count_nonzero(cone, axis=1).argsort(kind="stable")
        found = _extreme_rays(~self.equal[live], cone[order], ~self.nonnegative[columns][order], MAX_VERTICES)
        if found is None:
            return None
        rays = np.zeros((len(found), len(live)))
        rays[:, live] = found / rows
        return rays

    @cached_property
    def feasibility_cuts(self) -> Floats:
        """Each ray's weighted sum of `rhs`. By Farkas' lemma a recourse exists where none is above 0."""
        return self._weighted(np.zeros((0, len(self.rhs))) if self.rays is None else self.rays, 0.0)

    def _weighted(self, weights: Floats, offset: Floats | float) -> Floats:
        """What cancels is exactly 0, or a flat piece would seem to have a slope."""
        sums = np.tensordot(weights, self.rhs, 1) + offset
        return np.where(np.abs(sums) <= 1e-12 * np.tensordot(np.abs(weights), np.abs(self.rhs), 1), 0.0, sums)

    @cached_property
    def proxy(self) -> Block:
        """Pieces of about the right sizes, for choosing units."""
        if (block := self.as_block(FEW_VERTICES)) is not None:
            return block
        ratios = np.divide(self.cost, self.matrix, out=np.zeros(self.matrix.shape), where=self.matrix != 0)
        return Block(self.outcomes, self.variables, self.pieces(np.diag(np.abs(ratios).max(axis=1))))


def _extreme_rays(signed: Flags, matrix: Floats, equal: Flags, max_rays: int) -> Floats | None:
    """The extreme rays of `{z: z[signed] >= 0, matrix @ z >= 0, or = 0 where equal}`; None if too many.

    This is Motzkin's double description method.
    A direction that the cone holds both ways is listed as two rays.
    """
    identity = np.eye(len(signed))
    rays, free = identity[signed], identity[~signed]
    # For each ray, which of the constraints so far hold with equality.
    tight = rays[:, signed] == 0
    for row in np.argsort(~equal, kind="stable"):
        normal = matrix[row]
        heights, slopes = _products(rays, normal), _products(free, normal)
        if slopes.any():
            pivot = int(np.abs(slopes).argmax())
            step, others = free[pivot] / slopes[pivot], np.arange(len(free)) != pivot
            rays = _sum(rays, -heights[:, None] * step)
            free = _sum(free[others], -slopes[others, None] * step)
            if not equal[row]:
                rays = np.vstack([rays, step])
                tight = np.vstack([tight, np.ones(tight.shape[1], dtype=bool)])
                tight = np.column_stack([tight, np.arange(len(rays)) < len(rays) - 1])
            continue
        above, below = _neighbours(tight, heights, np.linalg.matrix_rank(rays) if len(rays) else 0)
        between = _sum(heights[above, None] * rays[below], -heights[below, None] * rays[above])
        kept = heights == 0 if equal[row] else heights >= 0
        tight = np.column_stack([tight, heights == 0])
        shared = tight[above] & tight[below]
        shared[:, -1] = True
        rays, tight = np.vstack([rays[kept], between]), np.vstack([tight[kept], shared])
        if len(rays) > MAX_GROWTH * max_rays + len(signed):
            return None
    return np.vstack([rays, free, -free]) if len(rays) <= max_rays else None


def _products(vectors: Floats, normal: Floats) -> Floats:
    values = vectors @ normal
    return np.where(np.abs(values) <= CANCELLED * (np.abs(vectors) @ np.abs(normal)), 0.0, values)


def _sum(first: Floats, second: Floats) -> Floats:
    """Each sum, with what cancels set to exactly 0, and its largest entry near 1."""
    total = first + second
    total[np.abs(total) <= CANCELLED * np.abs(first)] = 0.0
    return np.ldexp(total, -np.frexp(np.abs(total).max(axis=1, keepdims=True))[1])


def _neighbours(tight: Flags, heights: Floats, dimension: int) -> tuple[Ints, Ints]:
    """The pairs of rays on opposite sides that span an edge: no third ray is tight wherever both are."""
    above, below = np.flatnonzero(heights > 0), np.flatnonzero(heights < 0)
    marks = tight.astype(np.float32)
    first, second = np.nonzero(marks[above] @ marks[below].T >= dimension - 2)
    above, below = above[first], below[second]
    edges, step = np.zeros(len(above), dtype=bool), CELLS_AT_ONCE // max(1, *tight.shape)
    for start in range(0, len(above), step):
        part = slice(start, start + step)
        missed = (marks[above[part]] * marks[below[part]]) @ (1 - marks).T
        edges[part] = (missed == 0).sum(axis=1) == 2
    return above[edges], below[edges]
