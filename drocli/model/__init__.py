"""The mathematics: losses, contexts, trimmings and transport. NumPy only."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.model.alpha import ENOUGH_INSIDE, AlphaRule, Mass
    from drocli.model.arrays import (
        DUAL_NORM,
        AnyArray,
        Flags,
        Floats,
        Ints,
        deviation,
        extremes,
        length,
        reciprocal,
    )
    from drocli.model.bound import CompactObjective, Evaluation, Point
    from drocli.model.concave import BentBlock, Minima, block_of, minima_of, multiplied_out
    from drocli.model.context_geometry import Contexts, ScaledRegion, combined
    from drocli.model.decisions import Decisions, DecisionsBuilder, Variable
    from drocli.model.guarantee import guaranteed_budget
    from drocli.model.loss import MOST_COEFFICIENTS, MOST_PIECES, Block, Loss, MeanCvar, empty_pieces
    from drocli.model.problem import ContextLimits, Model, Problem, Solution, WorstCase
    from drocli.model.risk import Risk
    from drocli.model.support import (
        FAR,
        TIER,
        inside_support,
        most_overstated,
        smaller_boxes,
        support_relaxations,
        without_far_support,
    )
    from drocli.model.transport import Transport
    from drocli.model.trimming import MASS_ROUNDING, SUM_ROUNDING, TIE, Rows, sides

_HOMES = {
    "AlphaRule": "drocli.model.alpha",
    "AnyArray": "drocli.model.arrays",
    "BentBlock": "drocli.model.concave",
    "Block": "drocli.model.loss",
    "CompactObjective": "drocli.model.bound",
    "ContextLimits": "drocli.model.problem",
    "Contexts": "drocli.model.context_geometry",
    "DUAL_NORM": "drocli.model.arrays",
    "Decisions": "drocli.model.decisions",
    "DecisionsBuilder": "drocli.model.decisions",
    "ENOUGH_INSIDE": "drocli.model.alpha",
    "Evaluation": "drocli.model.bound",
    "FAR": "drocli.model.support",
    "Flags": "drocli.model.arrays",
    "Floats": "drocli.model.arrays",
    "Ints": "drocli.model.arrays",
    "Loss": "drocli.model.loss",
    "MASS_ROUNDING": "drocli.model.trimming",
    "MOST_COEFFICIENTS": "drocli.model.loss",
    "MOST_PIECES": "drocli.model.loss",
    "Mass": "drocli.model.alpha",
    "MeanCvar": "drocli.model.loss",
    "Minima": "drocli.model.concave",
    "Model": "drocli.model.problem",
    "Point": "drocli.model.bound",
    "Problem": "drocli.model.problem",
    "Risk": "drocli.model.risk",
    "Rows": "drocli.model.trimming",
    "SUM_ROUNDING": "drocli.model.trimming",
    "ScaledRegion": "drocli.model.context_geometry",
    "Solution": "drocli.model.problem",
    "TIE": "drocli.model.trimming",
    "TIER": "drocli.model.support",
    "Transport": "drocli.model.transport",
    "Variable": "drocli.model.decisions",
    "WorstCase": "drocli.model.problem",
    "block_of": "drocli.model.concave",
    "combined": "drocli.model.context_geometry",
    "deviation": "drocli.model.arrays",
    "empty_pieces": "drocli.model.loss",
    "extremes": "drocli.model.arrays",
    "guaranteed_budget": "drocli.model.guarantee",
    "inside_support": "drocli.model.support",
    "length": "drocli.model.arrays",
    "minima_of": "drocli.model.concave",
    "most_overstated": "drocli.model.support",
    "multiplied_out": "drocli.model.concave",
    "reciprocal": "drocli.model.arrays",
    "sides": "drocli.model.trimming",
    "smaller_boxes": "drocli.model.support",
    "support_relaxations": "drocli.model.support",
    "without_far_support": "drocli.model.support",
}
__all__ = [
    "DUAL_NORM",
    "ENOUGH_INSIDE",
    "FAR",
    "MASS_ROUNDING",
    "MOST_COEFFICIENTS",
    "MOST_PIECES",
    "SUM_ROUNDING",
    "TIE",
    "TIER",
    "AlphaRule",
    "AnyArray",
    "BentBlock",
    "Block",
    "CompactObjective",
    "ContextLimits",
    "Contexts",
    "Decisions",
    "DecisionsBuilder",
    "Evaluation",
    "Flags",
    "Floats",
    "Ints",
    "Loss",
    "Mass",
    "MeanCvar",
    "Minima",
    "Model",
    "Point",
    "Problem",
    "Risk",
    "Rows",
    "ScaledRegion",
    "Solution",
    "Transport",
    "Variable",
    "WorstCase",
    "block_of",
    "combined",
    "deviation",
    "empty_pieces",
    "extremes",
    "guaranteed_budget",
    "inside_support",
    "length",
    "minima_of",
    "most_overstated",
    "multiplied_out",
    "reciprocal",
    "sides",
    "smaller_boxes",
    "support_relaxations",
    "without_far_support",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)
