"""What goes into a solver and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from drocli.model.arrays import Flags, Floats, Ints
from drocli.model.blocks import largest_swing
from drocli.model.decisions import Decisions
from drocli.model.loss import Loss
from drocli.model.transport import Transport
from drocli.model.trimming import Rows


@dataclass(eq=False)
class Model:
    """All that stays the same from one context to the next.

    `spread` is each outcome's typical variation. It conditions the numbers and changes no result.
    """

    loss: Loss
    decisions: Decisions
    transport: Transport
    spread: Floats

    def with_radius(self, radius: float | None) -> "Model":
        return replace(self, transport=replace(self.transport, radius=radius))

    def swing(self, x: Floats) -> float:
        """The most that the loss of decision x changes when one outcome moves by its spread."""
        return largest_swing(self.loss.blocks, x, self.spread)

    def with_far_recourse(self) -> "Model":
        """With every bound of its recourse, for outcomes other than those that it was made from."""
        return replace(self, loss=self.loss.with_far_bounds) if self.loss.with_far_bounds else self


@dataclass(eq=False)
class ContextConstraints:
    """A scaled move of row i's features reaches the context if `matrix @ move >= needed[i]`, or `=`."""

    matrix: Floats
    needed: Floats
    equal: Flags


@dataclass(eq=False)
class Problem:
    """A model and its rows. With `per_row`, a budget is the length that each row may move.

    `context_constraints` gives the context as linear constraints, for the Pyomo engine.
    """

    model: Model
    rows: Rows
    per_row: bool = False
    context_constraints: Callable[[], ContextConstraints | None] | None = None

    def radius(self, excess: float) -> float | None:
        """How far each row's outcomes may move, or None if all rows share the excess. No excess is 0."""
        return excess if self.per_row or excess == 0 else None


@dataclass(eq=False)
class WorstCase:
    """Atom j carries `weights[j]` from row `rows[j]` to `outcomes[j]`.

    `attained` is False where the worst cost is only approached, by ever less weight moving ever farther.
    """

    rows: Ints
    weights: Floats
    outcomes: Floats
    attained: bool


@dataclass(eq=False)
class RiskLimitValue:
    """A limit's worst-case value at the decision: an upper bound, its multipliers and what reaches it."""

    value: float
    binding: bool
    price: float | None
    level: float | None
    thresholds: tuple[float, ...]
    worst_case: WorstCase


@dataclass(eq=False)
class Solution:
    """`certificate` is an upper bound computed on all rows; `gap` is its distance to a lower bound.

    `price` and `level` prove the bound. With no excess, or with `per_row`, it needs neither.
    A general loss adds the `thresholds` of the objective's CVaRs, and the value of each of its `limits`.
    """

    x: Floats
    certificate: float
    gap: float
    price: float | None = None
    level: float | None = None
    worst_case: WorstCase | None = None
    thresholds: tuple[float, ...] = ()
    limits: tuple[RiskLimitValue, ...] = ()
