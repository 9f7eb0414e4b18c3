"""Weighted rows, and the trimming of them that lies nearest to the context.

A trimming is a set of weights with `0 <= w_i <= cap_i` that sum to 1. The nearest one fills the caps in order
of distance. The *edge* is the distance of the last row that it uses, and the minimum budget is

    sum_i w_i * d_i = edge + sum_i cap_i * min(d_i - edge, 0)

The paper's alpha sets the caps: `cap_i = 1/m`, where m = N * alpha. An `AlphaRule` chooses m.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drocli.errors import InputError
from drocli.model.arrays import AnyArray, Floats, Ints, extremes

# Distances this close are equal but for rounding: |18 - 17.9| and |18 - 18.1|.
TIE = 1e-9
MASS_ROUNDING = 1e-12
# What a sum of many caps may be off by.
SUM_ROUNDING = 1e-9
# With this many rows inside the context, alpha `auto` uses those alone.
MIN_ROWS_INSIDE = 30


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


@dataclass(frozen=True)
class Mass:
    """m, and the budget that the rule itself asks for, if it has one."""

    rows: float
    budget: float = 0.0


@dataclass(frozen=True)
class AlphaRule:
    """`kind` is share, log, sqrt, power, neighbors, empirical, auto, box, gaussian or safe."""

    kind: str
    value: float = 0.0

    @property
    def needs_rows_inside(self) -> bool:
        return self.kind in ("empirical", "safe")

    def settled(self, distance: Floats) -> "AlphaRule":
        """`auto` as the rule that it means for these rows."""
        if self.kind != "auto":
            return self
        enough = min(MIN_ROWS_INSIDE, _log_rule(len(distance)))
        return replace(self, kind="empirical" if np.count_nonzero(distance == 0) >= enough else "log")

    def mass(self, distance: Floats, p: float, depth: Floats | None = None) -> Mass:
        """`depth`, the cost of pushing each row out of the context, is for the safe rule alone."""
        total = len(distance)
        if self.kind == "auto":
            return self.settled(distance).mass(distance, p)
        if self.kind in ("box", "gaussian"):
            weights = self.kernel_weights(distance, p)
            return Mass(_snapped(1 / weights.max()), float(weights @ distance))
        if self.needs_rows_inside and not (distance == 0).any():
            raise InputError(
                f"alpha '{self.kind}' needs rows inside the context, and none is.\n"
                "Widen the context, or use --alpha log to borrow the nearest rows."
            )
        if self.kind == "safe":
            assert depth is not None
            return self._safe(depth[distance == 0], total, p)
        if self.kind == "empirical":
            return Mass(float(np.count_nonzero(distance == 0)))
        return Mass(float(min(total, max(1, self._count(total)))))

    def _count(self, total: int) -> float:
        if self.kind == "share":
            return _snapped(total * self.value)
        if self.kind == "log":
            return _log_rule(total)
        if self.kind == "sqrt":
            return math.isqrt(total)
        return math.floor(_snapped(total**self.value)) if self.kind == "power" else self.value

    def kernel_weights(self, distance: Floats, p: float) -> Floats:
        """Nadaraya-Watson weights."""
        scaled = distance ** (1 / p) / self.value
        if self.kind == "gaussian":
            weights = np.exp((scaled.min() ** 2 - scaled**2) / 2)
        else:
            weights = (scaled <= 1 + 1e-9).astype(float)
        if not weights.any():
            raise InputError(
                f"no row lies within the kernel's bandwidth {self.value:g} of the context.\n"
                f"Use a bandwidth above {scaled.min() * self.value:.4g}, or shape: gaussian."
            )
        return weights / weights.sum()

    def _safe(self, depth: Floats, total: int, p: float) -> Mass:
        """The mass still inside after `N * radius^p` is spent pushing out the rows nearest the boundary."""
        costs = np.sort(depth)
        spent, funds = costs.cumsum(), total * self.value**p
        pushed = int(np.searchsorted(spent, funds, side="right")) if funds > 0 else 0
        if pushed == len(costs):
            limit = (spent[-1] / total) ** (1 / p)
            remedy = f"Use a radius below {limit:.4g}" if limit > 0 else "Use a context of intervals"
            raise InputError(
                f"the safe radius {self.value:g} can push every row out of the context.\n"
                f"{remedy}, or --alpha empirical."
            )
        part = (funds - (spent[pushed - 1] if pushed else 0.0)) / costs[pushed] if funds > 0 else 0.0
        left = _snapped(len(costs) - pushed - part)
        return Mass(max(1.0, left), funds / left)


def _snapped(value: float) -> float:
    """Round a value that is whole but for floating point: 100 * 0.29 is 28.999999999999996."""
    integer = round(value)
    return float(integer) if abs(value - integer) <= 1e-9 * max(1.0, value) else value


def _log_rule(total: float) -> int:
    return math.floor(total / math.log(total + 1))


def guaranteed_budget(
    *,
    rows: int,
    alpha: float,
    p: float,
    features: int,
    outcomes: int,
    beta: float,
    c: float,
    C: float,
    a: float,
    bias: float,
) -> float:
    """The paper's finite-sample budget, from concentration constants that the user supplies.

    It is `(epsilon + bias * alpha^(min(1, 2/p) / features))^p`, and holds with confidence 1 - beta.
    """
    dimension = features + outcomes
    ratio = max(0.0, math.log(C / beta)) / (c * rows)
    if p == dimension / 2:
        joint = _borderline_radius(ratio, p, a)
    elif ratio > 1:
        joint = ratio ** (1 / a)
    else:
        joint = ratio ** (1 / max(2 * p, dimension))
    offset = bias * alpha ** (min(1.0, 2 / p) / features) if features else 0.0
    return float((joint / alpha ** (1 / p) + offset) ** p)


def _borderline_radius(ratio: float, p: float, a: float) -> float:
    """At p = d/2 the tail bound has no closed inverse: solve t / log(2 + 1/t) = sqrt(ratio)."""
    if math.sqrt(ratio) > 1 / math.log(3):
        return max(1.0, ratio ** (1 / a))
    low, high = 0.0, 1.0
    for _ in range(100):
        middle = (low + high) / 2
        low, high = (middle, high) if middle / math.log(2 + 1 / middle) < math.sqrt(ratio) else (low, middle)
    return high ** (1 / p)
