"""What a result adds for `problem.limits` and `problem.recourse`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from drocli.results.saving import fields

if TYPE_CHECKING:
    from drocli.results.solution import Distribution


@dataclass(frozen=True, eq=False)
class LimitResult:
    """`value` is the CVaR of `of` in the limit's own worst case. A `binding` limit has no room left."""

    of: str
    tail: float
    at_most: float
    value: float
    binding: bool
    multipliers: dict[str, Any] = field(repr=False)
    worst_case: "Distribution" = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return fields(self, "of tail at_most value binding multipliers worst_case")


@dataclass(frozen=True)
class RecourseResult:
    """The second-stage `decision` at one atom of the worst case, and the whole `loss` there."""

    row: int
    weight: float
    outcomes: dict[str, float]
    decision: dict[str, float]
    loss: float

    def to_dict(self) -> dict[str, Any]:
        return fields(self, "row weight outcomes decision loss")
