"""Weighted rows, and the trimming of them that lies nearest to the context.

A trimming is a set of weights with `0 <= w_i <= cap_i` that sum to 1. The nearest one fills the caps in order
of distance. The *edge* is the distance of the last row that it uses, and the minimum budget is

    sum_i w_i * d_i = edge + sum_i cap_i * min(d_i - edge, 0)
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.model.arrays import AnyArray, Floats, Ints, extremes

# Distances this close are equal but for rounding: |18 - 17.9| and |18 - 18.1|.
TIE = 1e-9
MASS_ROUNDING = 1e-12
# What a sum of many caps may be off by.
SUM_ROUNDING = 1e-9


def edge_distance(distance: Floats, cap: Floats) -> float:
    """The distance at which the nearest rows, each at its cap, reach a total weight of 1."""
    lightest, heaviest = extremes(cap)
    enough = min(len(cap), math.ceil((1 - MASS_ROUNDING) / lightest))
    bound = np.partition(distance, enough - 1)[enough - 1]
    if lightest == heaviest:
        return float(bound)
    near = np.flatnonzero(distance <= bound)
    near = near[np.argsort(distance[near])]
    last = int(np.searchsorted(cap[near].cumsum(), 1 - SUM_ROUNDING))
    return float(distance[near[min(last, len(near) - 1)]])


def sides(distance: Floats, edge: float | Floats) -> AnyArray:
    """-1 for a row nearer than the edge, 0 for one tied with it, 1 for one beyond."""
    slack = TIE * np.abs(edge)
    return (distance > edge + slack).view(np.int8) - (distance < edge - slack).view(np.int8)


@dataclass(eq=False)
class Rows:
    """`outcomes` has shape (rows, outcomes). `distance` is each row's cost of reaching the context (d_i).

    `cap` is a row's largest weight: 1/m, times the number of times that a resample drew it.
    """

    outcomes: Floats
    distance: Floats
    cap: Floats

    def __len__(self) -> int:
        return len(self.cap)

    def take(self, index: Ints) -> "Rows":
        return Rows(self.outcomes[index], self.distance[index], self.cap[index])

    @cached_property
    def lightest(self) -> float:
        return extremes(self.cap)[0]

    @cached_property
    def capacity(self) -> float:
        """The sum of the caps."""
        return float(self.cap.sum())

    @cached_property
    def edge(self) -> float:
        return edge_distance(self.distance, self.cap)

    @cached_property
    def side(self) -> AnyArray:
        return sides(self.distance, self.edge)

    @cached_property
    def nearest(self) -> Floats:
        """The weights of the nearest trimming; rows tied at the edge share what is left."""
        weights = self.cap * (self.side < 0)
        tied = np.flatnonzero(self.side == 0)
        weights[tied] = self.cap[tied] * ((1 - weights.sum()) / self.cap[tied].sum())
        return weights

    @cached_property
    def below_edge(self) -> float:
        """`minimum - edge`, summed directly, since subtracting the two would lose digits."""
        return float(self.cap @ np.minimum(self.distance - self.edge, 0.0))

    @property
    def minimum(self) -> float:
        """The least budget that moves a trimming into the context."""
        return max(0.0, self.edge + self.below_edge)

    @property
    def fixed(self) -> bool:
        """Whether the caps leave only one weighting."""
        return self.capacity < 1 + SUM_ROUNDING

    def from_edge(self, outcomes: Floats, unit: float) -> "Rows":
        """With these outcomes, and with distances measured from the edge in this unit."""
        # With only one trimming, the distances add the same constant to every cost of transport.
        distance = np.zeros(len(self)) if self.fixed else (self.distance - self.edge) / unit
        rows = Rows(outcomes, distance, self.cap)
        # These are known already, and each would take a pass over all rows.
        vars(rows).update(edge=0.0, capacity=self.capacity)
        return rows
