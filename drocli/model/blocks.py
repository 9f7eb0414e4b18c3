"""Blocks: maxima of pieces, the terms that every loss is a sum of.

A piece is `a(x).y + b(x)`, with slopes a and intercept b affine in the decision x. It may also add minima of
affine functions of the outcomes y, which makes it concave in y.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.errors import InputError
from drocli.model.arrays import Floats, Ints

MAX_PIECES = 512
# A block is dense, and a solve holds about four copies of it: 650 MB at this limit.
MAX_COEFFICIENTS = 20_000_000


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
        """The positions of `[x[variables], 1]` in `[x, 1]`."""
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

    def as_block(self, max_pieces: int) -> "Block":
        """Itself. A `SecondStage` has the same method, so a caller need not tell the two apart."""
        return self

    @property
    def proxy(self) -> "Block":
        """Affine pieces of the same magnitudes, for choosing units and tolerances."""
        return self


@dataclass(eq=False)
class Minima:
    """The sum, over groups, of the group's least option. Option j is `options[j] @ [y, 1]`.

    `groups` numbers each option's group from 0, in order.
    """

    options: Floats
    groups: Ints

    @staticmethod
    def joined(groups: Sequence[Floats], outcomes: int) -> "Minima":
        sizes = np.array([len(each) for each in groups], dtype=np.intp)
        return Minima(np.vstack([np.zeros((0, outcomes + 1)), *groups]), np.arange(len(groups)).repeat(sizes))

    @cached_property
    def members(self) -> Floats:
        """Shape (groups, options): 1 where the option belongs to the group."""
        return (np.arange(self.groups.max(initial=-1) + 1)[:, None] == self.groups).astype(float)

    def each_option(self, outcomes: Floats) -> Floats:
        """Shape (rows, options)."""
        return outcomes @ self.options[:, :-1].T + self.options[:, -1]

    def least(self, values: Floats) -> Floats:
        """From a value for each option to the least of each group, row by row."""
        starts = self.groups.searchsorted(np.arange(len(self.members)))
        return np.minimum.reduceat(values, starts, axis=1) if len(starts) else values

    def total(self, outcomes: Floats) -> Floats:
        return self.least(self.each_option(outcomes)).sum(axis=1)


@dataclass(eq=False)
class MaxOfConcave(Block):
    """A maximum whose piece k also adds `minima[k]`. `at` gives the affine parts alone."""

    minima: tuple[Minima, ...]

    def values(self, x: Floats, outcomes: Floats) -> Floats:
        own = outcomes[:, self.columns]
        return super().values(x, outcomes) + [each.total(own) for each in self.minima]

    @property
    def proxy(self) -> Block:
        options = np.vstack([each.options for each in self.minima])
        extra = np.zeros((len(options), *self.pieces.shape[1:]))
        extra[:, :, -1] = options
        return Block(self.outcomes, self.variables, np.concatenate([self.pieces, extra]))


def empty_pieces(count: int, outcomes: int, variables: int) -> Floats:
    """Zeros in the shape of `Block.pieces`, if they are within the limit."""
    if count * (outcomes + 1) * (variables + 1) > MAX_COEFFICIENTS:
        raise InputError(
            f"the loss joins {outcomes:,} outcomes and {variables:,} decisions in {count:,} pieces, "
            f"past the limit of {MAX_COEFFICIENTS:,} coefficients (a portfolio of about 3,100 assets).\n"
            "Use fewer outcomes."
        )
    return np.zeros((count, outcomes + 1, variables + 1))


def minima_of(block: Block, piece: int) -> Minima:
    return block.minima[piece] if isinstance(block, MaxOfConcave) else Minima.joined([], len(block.outcomes))


def block_of(outcomes: Ints, variables: Ints, pieces: Floats, minima: Sequence[Sequence[Floats]]) -> Block:
    """`minima` has, for each piece, the options of each of its groups."""
    if not any(minima):
        return Block(outcomes, variables, np.unique(pieces, axis=0))
    joined = tuple(Minima.joined(groups, len(outcomes)) for groups in minima)
    return MaxOfConcave(outcomes, variables, pieces, joined)


def multiplied_out(blocks: Sequence[Block]) -> Block:
    """The sum of the blocks as a single maximum, over every combination of their pieces."""
    if len(blocks) == 1:
        return blocks[0]
    outcomes = np.unique(np.concatenate([block.outcomes for block in blocks]))
    variables = np.unique(np.concatenate([block.variables for block in blocks]))
    pieces = summed_pieces(blocks, outcomes, variables)
    minima = [_minima_over(block, outcomes) for block in blocks]
    combinations = [list(itertools.chain(*choice)) for choice in itertools.product(*minima)]
    return block_of(outcomes, variables, pieces, combinations)


def summed_pieces(blocks: Sequence[Block], outcomes: Ints, variables: Ints) -> Floats:
    """For each choice of one piece from each block, their sum, over these sorted outcomes and variables."""
    pieces = empty_pieces(math.prod(len(block.pieces) for block in blocks), len(outcomes), len(variables))
    cells = [np.ix_(_positions(b.outcomes, outcomes), _positions(b.variables, variables)) for b in blocks]
    for total, choice in zip(pieces, itertools.product(*(block.pieces for block in blocks)), strict=True):
        for own, piece in zip(cells, choice, strict=True):
            total[own] += piece
    return pieces


def _minima_over(block: Block, outcomes: Ints) -> list[list[Floats]]:
    """For each piece, the options of each of its groups, widened to these sorted outcomes."""
    widened = []
    for minima in (minima_of(block, k) for k in range(len(block.pieces))):
        options = np.zeros((len(minima.options), len(outcomes) + 1))
        options[:, _positions(block.outcomes, outcomes)] = minima.options
        widened.append([options[member > 0] for member in minima.members])
    return widened


def _positions(some: Ints, among: Ints) -> Ints:
    """The positions of `[some, 1]` in `[among, 1]`."""
    return np.append(among.searchsorted(some), len(among))


def largest_swing(blocks: Sequence[Block], x: Floats, spread: Floats) -> float:
    """The most that a piece changes, at decision x, when one outcome moves by its spread."""
    return max(float((abs(each.at(x)[0]) * spread[each.outcomes]).max()) for each in blocks)
