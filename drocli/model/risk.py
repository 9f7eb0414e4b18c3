"""Sums of a mean and CVaRs, by which a distribution of losses is judged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.model.arrays import Floats


@dataclass(frozen=True)
class Risk:
    """`mean` times the mean, plus each of `weights` times the CVaR of its tail. Build one with `mixing`.

    It is the least, over a threshold for each tail, of `weights @ thresholds` plus the mean of a maximum.
    Branch b of that maximum is `slopes[b] * loss + offsets[b] @ thresholds`.
    """

    mean: float = 1.0
    weights: tuple[float, ...] = ()
    tails: tuple[float, ...] = ()

    @staticmethod
    def mixing(*parts: tuple[float, float]) -> "Risk":
        """From (weight, tail) pairs. A tail of 1 is the mean."""
        by_tail: dict[float, float] = {}
        for weight, tail in parts:
            if weight > 0:
                tail = 1.0 if tail > 1 - 1e-12 else tail
                by_tail[tail] = by_tail.get(tail, 0.0) + weight
        mean, tails = by_tail.pop(1.0, 0.0), sorted(by_tail, reverse=True)
        return Risk(mean, tuple(by_tail[tail] for tail in tails), tuple(tails))

    @cached_property
    def offsets(self) -> Floats:
        """The tails come widest first, and a loss in one lies in all that are wider."""
        in_tails = np.tri(len(self.tails) + 1, len(self.tails), -1)
        return -in_tails * np.divide(self.weights, self.tails)

    @cached_property
    def slopes(self) -> Floats:
        """The last is the steepest."""
        return self.mean - self.offsets.sum(axis=1)

    def of(self, losses: Floats, weights: Floats) -> Floats:
        """Along the last axis. Either argument may have a row for each of several distributions."""
        total = self.mean * (losses * weights).sum(axis=-1)
        if not self.tails:
            return total
        order = np.argsort(-losses, axis=-1)
        ranked = np.take_along_axis(losses, order, axis=-1)
        mass = weights[order] if weights.ndim == 1 else weights[:, order]
        before = mass.cumsum(axis=-1) - mass
        for weight, tail in zip(self.weights, self.tails, strict=True):
            total = total + weight / tail * (np.clip(tail - before, 0, mass) * ranked).sum(axis=-1)
        return total

    def of_mean_cvar(self, tail: float, mean: float) -> "Risk":
        """This risk of `mean * L + t + max(L - t, 0) / tail` at the best t, as a risk of L itself.

        That loss rises with L. So this risk reweights L's quantiles, and the inner CVaR keeps the worst of
        them up to a total weight of `tail`.
        """
        parts = [(self.mean, 1.0), *zip(self.weights, self.tails, strict=True)]
        knots = sorted({0.0, 1.0, *self.tails})
        heaped = [sum(weight * min(1.0, knot / share) for weight, share in parts) for knot in knots]
        cut = float(np.interp(tail, heaped, knots))
        inner = [(weight * min(1.0, cut / share) / tail, min(cut, share)) for weight, share in parts]
        return Risk.mixing(*inner, *((mean * weight, share) for weight, share in parts))
