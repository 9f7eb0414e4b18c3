"""Recourse: a linear program that is solved once the outcomes are known.

By duality its optimum is a maximum of pieces, one for each vertex of its dual.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from drocli.errors import InfeasibleError, listing
from drocli.model import MOST_COEFFICIENTS, Block, Flags, Floats, Ints
from drocli.solvers.backends.highs import DEVEX
from drocli.solvers.backends.program import Program
from drocli.solvers.backends.simplex import Simplex
from drocli.solvers.general.polyhedra import extreme_rays

# Up to this many pieces, listing them is quicker than solving a program for each row.
FEW_VERTICES = 64
MOST_VERTICES = 2048
ROWS_AT_ONCE = 2000
SLACK_ADVICE = (
    "Add a slack with a price: a recourse decision such as `short: {min: 0}` that makes up the difference, "
    "and costs something in the loss."
)


@dataclass(eq=False)
class SecondStage:
    """The least `cost @ w + offset` with `matrix @ w >= needs`, or `=` where `equal`, and `w[signed] >= 0`.

    `offset` and each line of `needs` have the form of a `Block`'s piece. The `names` of w come first, and
    helpers follow. `labels` has the user's words for each constraint, or nothing.
    """

    outcomes: Ints
    variables: Ints
    names: tuple[str, ...]
    cost: Floats
    signed: Flags
    matrix: Floats
    equal: Flags
    needs: Floats
    offset: Floats
    labels: tuple[str, ...]
    _lists: dict[int, Block | None] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def constant_slopes(self) -> bool:
        return not (self.needs[:, :-1, :-1].any() or self.offset[:-1, :-1].any())

    def keeping(self, rows: Flags) -> "SecondStage":
        labels = tuple(label for label, kept in zip(self.labels, rows, strict=True) if kept)
        return replace(
            self, matrix=self.matrix[rows], equal=self.equal[rows], needs=self.needs[rows], labels=labels
        )

    def pieces(self, duals: Floats) -> Floats:
        """For each line of `duals`, a piece that is nowhere above the optimum."""
        return np.tensordot(duals, self.needs, 1) + self.offset

    def at(self, table: Floats, x: Floats, outcomes: Floats) -> Floats:
        """Shape (rows, lines of `table`). `x` is one decision, or one for each row."""
        ones = np.ones((len(outcomes), 1))
        y = np.hstack([outcomes[:, self.outcomes], ones])
        if x.ndim == 1:
            return y @ (table @ np.append(x[self.variables], 1.0)).T
        return ((y @ table) * np.hstack([x[:, self.variables], ones])).sum(axis=-1).T

    def values(self, x: Floats, outcomes: Floats) -> Floats:
        """The optimum at each row."""
        block, rays = self.listed(FEW_VERTICES), self.rays
        if block is None or rays is None or (self.at(self.ray_needs, x, outcomes) > 0).any():
            return self.solve(x, outcomes)[0]
        return self.at(block.pieces, x, outcomes).max(axis=1)

    def solve(self, x: Floats, outcomes: Floats, decisions: bool = False) -> tuple[Floats, Floats]:
        """For each row the optimum, and the duals of the constraints or else the `decisions`."""
        values, details = [np.zeros(0)], [np.zeros((0, self.matrix.shape[decisions]))]
        for start in range(0, len(outcomes), ROWS_AT_ONCE):
            part = slice(start, start + ROWS_AT_ONCE)
            own = x if x.ndim == 1 else x[part]
            needs = self.at(self.needs, own, outcomes[part])
            optima, found = self.optima(needs, decisions)
            if np.isinf(optima).any():
                raise self._no_recourse(needs[optima.argmax()])
            values.append(optima + self.at(self.offset[None], own, outcomes[part])[:, 0])
            details.append(found)
        return np.concatenate(values), np.vstack(details)

    def optima(self, needs: Floats, decisions: bool = False) -> tuple[Floats, Floats]:
        """As `solve`, for lines of right sides and without the offset. Where none exists it is inf."""
        rows, columns = self.units
        cost, needs = self.cost * columns, needs / rows
        price, sizes = float(np.abs(cost).max()) or 1.0, np.abs(needs[needs != 0])
        size = float(np.quantile(sizes, 0.5, method="lower")) if len(sizes) else 1.0
        program = Program()
        w = program.variables(len(cost), np.where(self.signed, 0.0, -np.inf), cost=cost / price)
        program.put_matrix(
            program.rows(np.zeros(len(rows)), self.equal), w, self.matrix * columns / rows[:, None]
        )
        # HiGHS' default pricing takes longer to set up than a warm solve of a few steps.
        simplex, optima = Simplex(program, DEVEX), np.empty(len(needs))
        found = np.zeros((len(needs), self.matrix.shape[decisions]))
        for line, optimum in enumerate(simplex.each_of(needs / size)):
            optima[line] = optimum
            if optimum < np.inf:
                found[line] = simplex.values() if decisions else simplex.duals()
        return optima * price * size, found * (columns * size if decisions else price / rows)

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
        """For each row, the cost of its named decisions with the best helpers; inf if they break a rule."""
        count, needs = len(self.names), self.at(self.needs, x, outcomes)
        # A helper stands for one maximum: it is as high as the highest of its own constraints asks.
        owns, short = self.matrix[:, count:] > 0, needs - decisions @ self.matrix[:, :count].T
        helpers = np.where(owns, short[:, :, None], -np.inf).max(axis=1, initial=-np.inf)
        w = np.hstack([decisions, helpers])
        short, rows = needs - w @ self.matrix.T, self.units[0]
        size = np.abs(w) @ np.abs(self.matrix).T + self.at(np.abs(self.needs), np.abs(x), np.abs(outcomes))
        size = size + rows * np.abs(w / self.units[1]).max(axis=1, keepdims=True)
        broken = (np.where(self.equal, np.abs(short), short) > tolerance * size).any(axis=1)
        broken |= (w[:, self.signed] < 0).any(axis=1)
        return np.where(broken, np.inf, w @ self.cost)

    def endless(self) -> str | None:
        """The name of a decision along which the cost falls without limit, if there is one."""
        rows, columns = self.units
        cost, program = self.cost * columns, Program()
        w = program.variables(
            len(cost), np.where(self.signed, 0.0, -1.0), 1.0, cost / (np.abs(cost).max() or 1.0)
        )
        program.put_matrix(
            program.rows(np.zeros(len(rows)), self.equal), w, self.matrix * columns / rows[:, None]
        )
        optimum, named = Simplex(program).solve(), len(self.names)
        blame = (cost * optimum.values - 1e-9 * np.abs(optimum.values * cost.max()))[:named]
        return self.names[int(blame.argmin())] if optimum.bound < -1e-9 else None

    def _no_recourse(self, needs: Floats) -> InfeasibleError:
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
        return listing(labels, most=4) + " together" * (len(labels) > 1)

    @cached_property
    def steepest(self) -> Floats:
        """Shape (2, outcomes): the fastest rise as each outcome goes up, and down, for constant slopes."""
        slopes = self.needs[:, :-1, -1].T
        rises = self.optima(np.vstack([slopes, -slopes]))[0].reshape(2, -1)
        return rises + [self.offset[:-1, -1], -self.offset[:-1, -1]]

    def listed(self, most: int) -> Block | None:
        """The optimum as a block, wherever it is finite; None if that takes more than `most` pieces."""
        if most not in self._lists:
            found = next((each for each in self._lists.values() if each is not None), None)
            if found is None and len(self.matrix) < most:
                found = self._list_vertices(min(most, MOST_COEFFICIENTS // self.offset.size))
            self._lists[most] = found if found is not None and len(found.pieces) <= most else None
        return self._lists[most]

    def _list_vertices(self, most: int) -> Block | None:
        rows = self.units[0]
        lines = np.column_stack([-self.matrix.T / rows, self.cost / (np.abs(self.cost).max() or 1.0)])
        found = extreme_rays(np.append(~self.equal, True), lines, ~self.signed, most + 2 * len(rows))
        if found is None:
            return None
        vertices = found[found[:, -1] > 0]
        duals = vertices[:, :-1] / vertices[:, -1:] / rows * (np.abs(self.cost).max() or 1.0)
        return Block(self.outcomes, self.variables, np.unique(self._weighted(duals, self.offset), axis=0))

    @cached_property
    def rays(self) -> Floats | None:
        """Weights on the constraints; a recourse exists if each weighted sum of `needs` is at most 0.

        None if there are too many to list.
        """
        live, columns = np.ones(len(self.matrix), dtype=bool), np.ones(len(self.cost), dtype=bool)
        while True:
            # A decision that can only help, such as a slack, can always meet the constraints that it is in.
            own, equal = self.matrix[live], self.equal[live, None]
            rises, falls = (
                ((own > 0) | equal & (own != 0)).any(axis=0),
                ((own < 0) | equal & (own != 0)).any(axis=0),
            )
            helps = columns & (~falls | (~rises & ~self.signed))
            # One that can only harm stays at 0.
            columns &= rises | ~self.signed
            if not helps.any():
                break
            live &= ~self.matrix[:, helps].any(axis=1)
            columns &= ~helps
        rows = self.units[0][live]
        lines = -self.matrix[live][:, columns].T / rows
        # Constraints on few weights go first, which keeps the list short on the way.
        order = np.count_nonzero(lines, axis=1).argsort(kind="stable")
        found = extreme_rays(~self.equal[live], lines[order], ~self.signed[columns][order], MOST_VERTICES)
        if found is None:
            return None
        rays = np.zeros((len(found), len(live)))
        rays[:, live] = found / rows
        return rays

    @cached_property
    def ray_needs(self) -> Floats:
        """Each ray's weighted sum of `needs`."""
        return self._weighted(np.zeros((0, len(self.needs))) if self.rays is None else self.rays, 0.0)

    def _weighted(self, weights: Floats, offset: Floats | float) -> Floats:
        """What cancels is exactly 0, or a flat piece would seem to have a slope."""
        sums = np.tensordot(weights, self.needs, 1) + offset
        return np.where(
            np.abs(sums) <= 1e-12 * np.tensordot(np.abs(weights), np.abs(self.needs), 1), 0.0, sums
        )

    @cached_property
    def sketch(self) -> Block:
        """Pieces of about the right sizes, for choosing units."""
        if (block := self.listed(FEW_VERTICES)) is not None:
            return block
        ratios = np.divide(self.cost, self.matrix, out=np.zeros(self.matrix.shape), where=self.matrix != 0)
        return Block(self.outcomes, self.variables, self.pieces(np.diag(np.abs(ratios).max(axis=1))))
