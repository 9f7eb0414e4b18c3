"""A loss with recourse, concave terms, a risk measure or limits."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from drocli.model import BentBlock, Block, Floats, Loss, Risk, Solution, WorstCase, empty_pieces
from drocli.solvers.general.second_stage import SecondStage

Part = Block | SecondStage


@dataclass(eq=False)
class Criterion:
    """`linear @ x`, plus the risk of the sum of the parts. Each outcome belongs to exactly one part."""

    parts: tuple[Part, ...]
    linear: Floats
    risk: Risk = field(default_factory=Risk)

    def uncertain(self, x: Floats, outcomes: Floats) -> Floats:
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
        losses = np.array([self.uncertain(x, outcomes) for x in distinct])
        return (self.risk.of(losses, weights) + distinct @ self.linear)[back.ravel()]

    def over_time(self, decisions: Floats, outcomes: Floats, weights: Floats) -> Floats:
        """The value of a run of decisions, one for each row, under each row of `weights`."""
        return self.risk.of(self.uncertain(decisions, outcomes) + decisions @ self.linear, weights)

    @cached_property
    def sketch(self) -> tuple[Block, ...]:
        """Affine pieces of about the right sizes, for choosing units and tolerances."""
        return tuple(
            part.sketch if isinstance(part, SecondStage) else _straightened(part) for part in self.parts
        )

    def swing(self, x: Floats, spread: Floats) -> float:
        """About the most that the value changes when one outcome moves by its spread."""
        return max(float((np.abs(each.at(x)[0]) * spread[each.outcomes]).max()) for each in self.sketch)


def _straightened(block: Block) -> Block:
    if not isinstance(block, BentBlock):
        return block
    options = np.vstack([each.options for each in block.minima])
    extra = np.zeros((len(options), *block.pieces.shape[1:]))
    extra[:, :, -1] = options
    return Block(block.outcomes, block.variables, np.concatenate([block.pieces, extra]))


@dataclass(eq=False)
class Limit:
    """The criterion, a CVaR, must be at most `at_most` in its own worst case. `words` say of what."""

    criterion: Criterion
    words: str
    tail: float
    at_most: float

    @property
    def name(self) -> str:
        return (
            f"the mean of {self.words}"
            if self.tail == 1
            else f"the CVaR of {self.words} at tail {self.tail:g}"
        )


@dataclass(eq=False)
class GeneralLoss(Loss):
    """`objective` is what is minimised. `blocks` only sketch it, unless the problem is a portfolio.

    `recourse` is the whole second stage, for showing its decisions. If its far bounds are left out,
    `with_far_bounds` is the loss that still has them.
    """

    objective: Criterion = field(kw_only=True)
    limits: tuple[Limit, ...] = ()
    recourse: SecondStage | None = None
    with_far_bounds: "GeneralLoss | None" = None

    def realised(self, x: Floats, outcomes: Floats) -> Floats:
        return self.objective.uncertain(x, outcomes) + x @ self.linear

    def paired(self, decisions: Floats, outcomes: Floats) -> Floats:
        return super().paired(decisions, outcomes) if self.risk else self.realised(decisions, outcomes)

    def expected(self, decisions: Floats, outcomes: Floats, weights: Floats) -> Floats:
        return self.objective.expected(decisions, outcomes, weights)

    def over_time(self, decisions: Floats, outcomes: Floats, weights: Floats) -> Floats:
        if self.risk is None:
            return self.objective.over_time(decisions, outcomes, weights)
        # A portfolio's trading costs stand outside its mean and CVaR.
        losses = self.objective.uncertain(decisions, outcomes)
        return self.objective.risk.of(losses, weights) + weights @ (decisions @ self.linear)


def as_general(loss: Loss) -> GeneralLoss:
    if isinstance(loss, GeneralLoss):
        return loss
    if loss.risk is None:
        return GeneralLoss(loss.blocks, loss.linear, objective=Criterion(loss.blocks, loss.linear))
    # A portfolio's cost is a risk of minus its return, so its own threshold goes unused.
    assets = loss.blocks[0].outcomes
    pieces = empty_pieces(1, len(assets), len(assets))
    pieces[0, assets, assets] = -1.0
    risk = Risk.mixing((loss.risk.return_weight, 1.0), (1.0, loss.risk.tail))
    objective = Criterion((Block(assets, assets, pieces),), loss.linear, risk)
    return GeneralLoss(loss.blocks, loss.linear, loss.risk, objective=objective)


def limits_of(loss: Loss) -> tuple[Limit, ...]:
    return loss.limits if isinstance(loss, GeneralLoss) else ()


@dataclass(eq=False)
class LimitValue:
    """A limit's worst-case value at the decision: an upper bound, its multipliers and what reaches it."""

    value: float
    binding: bool
    price: float | None
    level: float | None
    thresholds: tuple[float, ...]
    worst_case: WorstCase


@dataclass(eq=False)
class GeneralSolution(Solution):
    """`thresholds` are those of the objective's CVaRs."""

    thresholds: tuple[float, ...] = ()
    limits: tuple[LimitValue, ...] = ()
