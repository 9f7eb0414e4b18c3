"""The one loss form that every problem compiles to: a sum of maxima of affine pieces.

    loss(x, y) = linear.x + sum over blocks of max_k [a_k(x).y + b_k(x)]

The slopes a_k and the intercept b_k are affine in the decision x.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drocli.errors import InputError
from drocli.model.arrays import Floats, Ints

MOST_PIECES = 512
CELLS_AT_ONCE = 20_000
# A block is dense, and a solve holds about four copies of it: 650 MB at this limit.
MOST_COEFFICIENTS = 20_000_000


def empty_pieces(count: int, outcomes: int, variables: int) -> Floats:
    """Zeros in the shape of `Block.pieces`, if they are within the limit."""
    if count * (outcomes + 1) * (variables + 1) > MOST_COEFFICIENTS:
        raise InputError(
            f"the loss joins {outcomes:,} outcomes and {variables:,} decisions in {count:,} pieces, "
            f"past the limit of {MOST_COEFFICIENTS:,} coefficients (a portfolio of about 3,100 assets).\n"
            "Use fewer outcomes."
        )
    return np.zeros((count, outcomes + 1, variables + 1))


@dataclass(eq=False)
class Block:
    """One maximum. Piece k is `[y[outcomes], 1] @ pieces[k] @ [x[variables], 1]`.

    So `pieces` has shape (pieces, outcomes + 1, variables + 1).
    """

    outcomes: Ints
    variables: Ints
    pieces: Floats

    @cached_property
    def columns(self) -> slice | Ints:
        """`outcomes`, as a slice where possible, so that selecting them copies nothing."""
        first, count = int(self.outcomes[0]), len(self.outcomes)
        in_order = self.outcomes.tolist() == list(range(first, first + count))
        return slice(first, first + count) if in_order else self.outcomes

    @cached_property
    def operands(self) -> Ints:
        """The places of `[x[variables], 1]` in `[x, 1]`."""
        return np.concatenate([self.variables, [-1]])

    @cached_property
    def constant_slopes(self) -> bool:
        return not np.count_nonzero(self.pieces[:, :-1, :-1])

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        """Each piece's slopes in y and its intercept (the paper's a_k and b_k)."""
        affine = self.pieces[:, :, :-1] @ x[self.variables] + self.pieces[:, :, -1]
        return affine[:, :-1], affine[:, -1]

    def values(self, x: Floats, outcomes: Floats) -> Floats:
        """A row for each piece, a column for each row of `outcomes`."""
        slopes, intercepts = self.at(x)
        return slopes @ outcomes[:, self.columns].T + intercepts[:, None]


@dataclass(frozen=True)
class MeanCvar:
    """Marks a portfolio loss: the weights come first, then the threshold (the paper's beta)."""

    tail: float
    return_weight: float

    def of(self, returns: Floats, weights: Floats) -> Floats:
        """Mean-CVaR along the last axis, with the threshold chosen afresh."""
        mass = weights[returns.argsort(axis=-1)]
        in_tail = np.minimum(np.maximum(self.tail - (mass.cumsum(axis=-1) - mass), 0.0), mass)
        worst = (in_tail * np.sort(returns, axis=-1)).sum(axis=-1)
        return -worst / self.tail - self.return_weight * (returns @ weights)


@dataclass(eq=False)
class Loss:
    """`linear @ x` plus the blocks' maxima. Each outcome belongs to exactly one block."""

    blocks: tuple[Block, ...]
    linear: Floats
    risk: MeanCvar | None = None

    def realised(self, x: Floats, outcomes: Floats) -> Floats:
        """The loss of one decision at each row."""
        total = np.full(len(outcomes), self.linear @ x)
        for block in self.blocks:
            total += block.values(x, outcomes).max(axis=0)
        return total

    def paired(self, decisions: Floats, outcomes: Floats) -> Floats:
        """The loss of decision i at row i."""
        total = decisions @ self.linear
        ones = np.ones((len(outcomes), 1))
        for block in self.blocks:
            y = np.hstack([outcomes[:, block.columns], ones])
            x = np.hstack([decisions[:, block.variables], ones])
            total = total + ((y @ block.pieces) * x).sum(axis=-1).max(axis=0)
        return total

    def expected(self, decisions: Floats, outcomes: Floats, weights: Floats) -> Floats:
        """The cost of each decision (a row of `decisions`) under one distribution."""
        if self.risk is None:
            distinct, back = np.unique(decisions, axis=0, return_inverse=True)
            step = max(1, CELLS_AT_ONCE // len(outcomes))
            parts = (distinct[start : start + step] for start in range(0, len(distinct), step))
            return np.concatenate([self._means(part, outcomes, weights) for part in parts])[back.ravel()]
        returns = decisions[:, : outcomes.shape[1]] @ outcomes.T
        return self.risk.of(returns, weights) + decisions @ self.linear

    def _means(self, decisions: Floats, outcomes: Floats, weights: Floats) -> Floats:
        total = decisions @ self.linear * weights.sum()
        for block in self.blocks:
            # Shape (pieces, decisions, outcomes + 1).
            affine = decisions[:, block.variables] @ block.pieces[..., :-1].mT + block.pieces[:, None, :, -1]
            values = affine[..., :-1] @ outcomes[:, block.columns].T + affine[..., -1:]
            total += (values.max(axis=0) * weights).sum(axis=1)
        return total

    def over_time(self, decisions: Floats, outcomes: Floats, weights: Floats) -> Floats:
        """The cost of a run of decisions, one for each row, under each row of `weights`."""
        if self.risk is None:
            return weights @ self.paired(decisions, outcomes)
        returns = (decisions[:, : outcomes.shape[1]] * outcomes).sum(axis=1)
        risk = np.array([self.risk.of(returns, each) for each in weights])
        return risk + weights @ (decisions @ self.linear)

    @property
    def combinations(self) -> int:
        return math.prod(len(block.pieces) for block in self.blocks)

    def as_one_block(self) -> "Loss":
        """The same loss as a single maximum over every combination of pieces."""
        count, size = sum(len(block.outcomes) for block in self.blocks), len(self.linear)
        pieces = empty_pieces(self.combinations, count, size)
        choices = itertools.product(*(block.pieces for block in self.blocks))
        for combined, choice in zip(pieces, choices, strict=True):
            for block, piece in zip(self.blocks, choice, strict=True):
                combined[np.ix_([*block.outcomes, count], [*block.variables, size])] += piece
        return replace(self, blocks=(Block(np.arange(count), np.arange(size), pieces),))
