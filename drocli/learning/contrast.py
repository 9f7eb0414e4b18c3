"""Whether the outcomes of some categories clearly differ from those of others."""

from dataclasses import dataclass

import numpy as np

from drocli.model.arrays import AnyArray, Flags, Floats, Ints, reciprocal

# A clear difference is large, in standard deviations within the two groups, and unlikely to be chance.
LARGE = 1.0
CHANCE = 0.005
# Ranks prove little about one or two rows. Those must lie wholly apart, by this many standard errors.
FAR_APART = 5.0
# Standard errors that suffice among a part of the rows, once the whole table has shown the difference.
CONFIRMED = 2.0


def normal_scores(values: Floats) -> Floats:
    """Each column's ranks on the scale of a normal distribution, so that outliers weigh little."""
    scores = np.empty_like(values)
    for j, column in enumerate(values.T):
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        share = (counts.cumsum() - counts / 2) / len(column)
        # Tukey's approximation of the normal quantile.
        scores[:, j] = (4.91 * (share**0.14 - (1 - share) ** 0.14))[places]
    return scores


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums over each group's rows. `count` has one column; the others have one for each measure."""

    count: Floats
    total: Floats
    squares: Floats
    least: Floats
    most: Floats

    @staticmethod
    def by_code(values: Floats, codes: Ints) -> "Moments":
        """A group for each code that occurs, in their order."""
        order = np.argsort(codes, kind="stable")
        starts, values = np.flatnonzero(np.diff(codes[order], prepend=-1)), values[order]
        return Moments(
            np.diff(starts, append=len(codes))[:, None].astype(float),
            np.add.reduceat(values, starts),
            np.add.reduceat(values**2, starts),
            np.minimum.reduceat(values, starts),
            np.maximum.reduceat(values, starts),
        )

    def take(self, groups: AnyArray) -> "Moments":
        return Moments(*(each[groups] for each in vars(self).values()))

    def merged(self) -> "Moments":
        sums = (each.sum(axis=0) for each in (self.count, self.total, self.squares))
        ends = self.least.min(axis=0), self.most.max(axis=0)
        return Moments(*(each[None] for each in (*sums, *ends)))

    def against(self, others: "Moments") -> tuple[Floats, Floats]:
        """The gap between the means, in standard deviations and in standard errors. Groups by measures."""
        gap = np.abs(self.total / self.count - others.total / others.count)
        within = sum(each.squares - each.total**2 / each.count for each in (self, others))
        freedom = self.count + others.count - 2
        size = gap * reciprocal(np.sqrt(np.maximum(within / np.maximum(freedom, 1), 1e-4)))
        student = size**2 / (1 / self.count + 1 / others.count)
        # Student's statistic as a normal one.
        return size, np.sqrt(freedom * np.log1p(student / np.maximum(freedom, 1)))


def clear_differences(
    ranked: tuple[Moments, Moments], plain: tuple[Moments, Moments], measures: Flags, suspected: Flags
) -> Floats:
    """For one group against each of several: the strength of the evidence, or 0 if it is not clear.

    Each pair holds the one and the several. `measures` picks the ranked columns to use.
    """
    size, errors = (each[:, measures] for each in ranked[0].against(ranked[1]))
    needed = np.where(suspected, CONFIRMED, np.sqrt(2 * np.log(size.size / CHANCE)))[:, None]
    by_rank = np.where((size >= LARGE) & (errors >= needed), errors, 0.0).max(axis=1)
    own, others = plain
    apart, errors = (own.least > others.most) | (own.most < others.least), own.against(others)[1]
    return np.maximum(by_rank, np.where(apart & (errors >= FAR_APART), errors, 0.0).max(axis=1))
