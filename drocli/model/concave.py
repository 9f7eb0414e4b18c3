"""Pieces that are concave in the outcomes: affine, plus minima of affine options."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.model.arrays import Floats, Ints
from drocli.model.loss import Block, empty_pieces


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
class BentBlock(Block):
    """A maximum whose piece k also adds `minima[k]`. `at` gives the affine parts alone."""

    minima: tuple[Minima, ...]

    def values(self, x: Floats, outcomes: Floats) -> Floats:
        own = outcomes[:, self.columns]
        return super().values(x, outcomes) + [each.total(own) for each in self.minima]


def minima_of(block: Block, piece: int) -> Minima:
    return block.minima[piece] if isinstance(block, BentBlock) else Minima.joined([], len(block.outcomes))


def block_of(outcomes: Ints, variables: Ints, pieces: Floats, minima: Sequence[Sequence[Floats]]) -> Block:
    """`minima` has, for each piece, the options of each of its groups."""
    if not any(minima):
        return Block(outcomes, variables, np.unique(pieces, axis=0))
    joined = tuple(Minima.joined(groups, len(outcomes)) for groups in minima)
    return BentBlock(outcomes, variables, pieces, joined)


def multiplied_out(blocks: Sequence[Block]) -> Block:
    """The sum of the blocks as a single maximum, over every combination of their pieces."""
    if len(blocks) == 1:
        return blocks[0]
    outcomes = np.unique(np.concatenate([block.outcomes for block in blocks]))
    variables = np.unique(np.concatenate([block.variables for block in blocks]))
    places = [
        (
            np.append(outcomes.searchsorted(block.outcomes), len(outcomes)),
            np.append(variables.searchsorted(block.variables), len(variables)),
        )
        for block in blocks
    ]
    pieces = empty_pieces(math.prod(len(block.pieces) for block in blocks), len(outcomes), len(variables))
    minima: list[list[Floats]] = [[] for _ in pieces]
    choices = itertools.product(*(range(len(block.pieces)) for block in blocks))
    for combined, groups, choice in zip(pieces, minima, choices, strict=True):
        for block, (rows, columns), k in zip(blocks, places, choice, strict=True):
            combined[np.ix_(rows, columns)] += block.pieces[k]
            if isinstance(block, BentBlock):
                options = np.zeros((len(block.minima[k].options), len(outcomes) + 1))
                options[:, rows] = block.minima[k].options
                groups += [options[member > 0] for member in block.minima[k].members]
    return block_of(outcomes, variables, pieces, minima)
