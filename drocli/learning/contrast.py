"""Whether the outcomes of some categories clearly differ from those of others."""

import math
from dataclasses import dataclass

import numpy as np

from drocli.model import AnyArray, Flags, Floats, Ints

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


@dataclass(eq=False)
class Moments:
    """For groups by measures: `sums` stacks the count, total and squares, and `ends` the most and -least."""

    sums: Floats
    ends: Floats

    @staticmethod
    def by_code(values: Floats, codes: Ints) -> "Moments":
        """A group for each code that occurs, in their order."""
        counts = np.bincount(codes)
        starts, values = (counts.cumsum() - counts)[counts > 0], values[codes.argsort(kind="stable")]
        return Moments(
            np.add.reduceat(np.array([np.ones_like(values), values, values**2]), starts, axis=1),
            np.maximum.reduceat(np.array([values, -values]), starts, axis=1),
        )

    @property
    def counts(self) -> Floats:
        return self.sums[0, :, 0]

    def take(self, groups: AnyArray) -> "Moments":
        return Moments(self.sums[:, groups], self.ends[:, groups])

    def merged(self) -> "Moments":
        return Moments(self.sums.sum(axis=1, keepdims=True), self.ends.max(axis=1, keepdims=True))

    def and_merged(self) -> "Moments":
        """These groups, and a last one that holds them all."""
        whole = self.merged()
        return Moments(np.concatenate([self.sums, whole.sums], 1), np.concatenate([self.ends, whole.ends], 1))

    def against(self, others: "Moments") -> tuple[Floats, Floats]:
        """The gap between the means, in standard deviations and in standard errors. Groups by measures."""
        (count, total, squares), (other_count, other_total, other_squares) = self.sums, others.sums
        gap = np.abs(total / count - other_total / other_count)
        within = squares - total**2 / count + (other_squares - other_total**2 / other_count)
        freedom = count + other_count - 2
        divisor = np.maximum(freedom, 1)
        size = gap / np.sqrt(np.maximum(within / divisor, 1e-4))
        student = size**2 / (1 / count + 1 / other_count)
        # Student's statistic as a normal one.
        return size, np.sqrt(freedom * np.log1p(student / divisor))

    def apart_from(self, others: "Moments") -> Flags:
        """Where all of one group's values lie above all of the other's."""
        return (self.ends + others.ends[::-1]).min(axis=0) < 0


def clear_differences(
    own: Moments, others: Moments, plain: slice, ranked: slice, suspected: Flags
) -> tuple[Floats, float]:
    """For one group against each of the others, and against them all: the evidence, or 0 if it is not clear.

    `plain` and `ranked` pick the measures of each kind.
    """
    others = others.and_merged()
    size, errors = own.against(others)
    by_rank, measures = errors[:, ranked], ranked.stop - ranked.start
    needed = np.full(len(errors), _beyond_chance(len(suspected) * measures))
    needed[-1] = CONFIRMED if suspected.all() else _beyond_chance(measures)
    needed[:-1][suspected] = CONFIRMED
    large = (size[:, ranked] >= LARGE) & (by_rank >= needed[:, None])
    apart = own.apart_from(others) & (errors >= FAR_APART)
    evidence = np.maximum((by_rank * large).max(axis=1), (errors * apart)[:, plain].max(axis=1))
    return evidence[:-1], float(evidence[-1])


def _beyond_chance(comparisons: int) -> float:
    """The standard errors that the largest of so many gaps seldom reaches."""
    return math.sqrt(2 * math.log(comparisons / CHANCE))
