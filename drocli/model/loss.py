"""Losses, and the risk measures by which a distribution of losses is judged.

Every problem compiles to a `Loss`, whose mean is minimised in the worst case:

    loss(x, y) = linear.x + sum over blocks of max_k [a_k(x).y + b_k(x)]

A `GeneralLoss` goes beyond that form: it may have a second stage, pieces that are concave in y, a mix of
CVaRs in place of the mean, risk limits, or a support that is not a box.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from drocli.model.arrays import Floats
from drocli.model.blocks import Block, empty_pieces, summed_pieces
from drocli.model.recourse import SecondStage

CELLS_AT_ONCE = 20_000
Part = Block | SecondStage


@dataclass(frozen=True)
class Risk:
    """`mean` times the mean, plus each of `weights` times the CVaR of its tail. Build one with `mixing`.

    By Rockafellar and Uryasev's formula it is the least, over a threshold for each tail, of
    `weights @ thresholds` plus the mean of a maximum.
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
        distorted = [sum(weight * min(1.0, knot / share) for weight, share in parts) for knot in knots]
        cut = float(np.interp(tail, distorted, knots))
        inner = [(weight * min(1.0, cut / share) / tail, min(cut, share)) for weight, share in parts]
        return Risk.mixing(*inner, *((mean * weight, share) for weight, share in parts))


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
class Criterion:
    """`linear @ x`, plus the risk of the sum of the parts. Each outcome belongs to exactly one part."""

    parts: tuple[Part, ...]
    linear: Floats
    risk: Risk = field(default_factory=Risk)

    def random_cost(self, x: Floats, outcomes: Floats) -> Floats:
        """The sum of the parts at each row. `x` is one decision, or one for each row."""
        total = np.zeros(len(outcomes))
        for part in self.parts:
            if isinstance(part, SecondStage):
                total += part.values(x, outcomes)
            elif x.ndim == 1:
                total += part.values(x, outcomes).max(axis=0)
            else:
                total += [part.values(own, row[None]).max() for own, row in zip(x, outcomes, strict=True)]
        return total

    def expected(self, decisions: Floats, outcomes: Floats, weights: Floats) -> Floats:
        """The value of each decision (a row of `decisions`) under one distribution."""
        distinct, back = np.unique(decisions, axis=0, return_inverse=True)
        losses = np.array([self.random_cost(x, outcomes) for x in distinct])
        return (self.risk.of(losses, weights) + distinct @ self.linear)[back.ravel()]

    def over_time(self, decisions: Floats, outcomes: Floats, weights: Floats) -> Floats:
        """The value of a run of decisions, one for each row, under each row of `weights`."""
        return self.risk.of(self.random_cost(decisions, outcomes) + decisions @ self.linear, weights)

    @cached_property
    def proxy(self) -> tuple[Block, ...]:
        """Affine pieces of about the right magnitudes, for choosing units and tolerances."""
        return tuple(part.proxy for part in self.parts)


@dataclass(eq=False)
class RiskLimit:
    """The criterion, a CVaR, must be at most `at_most` in its own worst case. `subject` say of what."""

    criterion: Criterion
    subject: str
    tail: float
    at_most: float

    @property
    def name(self) -> str:
        if self.tail == 1:
            return f"the mean of {self.subject}"
        return f"the CVaR of {self.subject} at tail {self.tail:g}"


@dataclass(eq=False)
class Loss:
    """`linear @ x` plus the blocks' maxima. Each outcome belongs to exactly one block.

    `limits` are those of `problem.limits`. `recourse` is the whole second stage, for showing its decisions.
    If its far bounds are left out, `with_far_bounds` is the loss that still has them.
    Only a `GeneralLoss` has any of the three.
    """

    is_general: ClassVar[bool] = False

    blocks: tuple[Block, ...]
    linear: Floats
    risk: MeanCvar | None = None
    limits: tuple[RiskLimit, ...] = ()
    recourse: SecondStage | None = None
    with_far_bounds: "Loss | None" = None

    @cached_property
    def objective(self) -> Criterion:
        """What is minimised."""
        if self.risk is None:
            return Criterion(self.blocks, self.linear)
        # A portfolio's cost is a risk of minus its return, so its own threshold goes unused.
        assets = self.blocks[0].outcomes
        pieces = empty_pieces(1, len(assets), len(assets))
        pieces[0, assets, assets] = -1.0
        risk = Risk.mixing((self.risk.return_weight, 1.0), (1.0, self.risk.tail))
        return Criterion((Block(assets, assets, pieces),), self.linear, risk)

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
        outcomes = np.arange(sum(len(block.outcomes) for block in self.blocks))
        variables = np.arange(len(self.linear))
        pieces = summed_pieces(self.blocks, outcomes, variables)
        return replace(self, blocks=(Block(outcomes, variables, pieces),))

    def as_general(self) -> "GeneralLoss":
        if isinstance(self, GeneralLoss):
            return self
        return GeneralLoss(self.blocks, self.linear, self.risk, objective=self.objective)


@dataclass(eq=False)
class GeneralLoss(Loss):
    """A loss that only `objective` states exactly. Its `blocks` are a proxy, unless it is a portfolio's."""

    is_general: ClassVar[bool] = True
    objective: Criterion = field(kw_only=True)

    def realised(self, x: Floats, outcomes: Floats) -> Floats:
        return self.objective.random_cost(x, outcomes) + x @ self.linear

    def paired(self, decisions: Floats, outcomes: Floats) -> Floats:
        return super().paired(decisions, outcomes) if self.risk else self.realised(decisions, outcomes)

    def expected(self, decisions: Floats, outcomes: Floats, weights: Floats) -> Floats:
        return self.objective.expected(decisions, outcomes, weights)

    def over_time(self, decisions: Floats, outcomes: Floats, weights: Floats) -> Floats:
        if self.risk is None:
            return self.objective.over_time(decisions, outcomes, weights)
        # A portfolio's trading costs stand outside its mean and CVaR.
        losses = self.objective.random_cost(decisions, outcomes)
        return self.objective.risk.of(losses, weights) + weights @ (decisions @ self.linear)
