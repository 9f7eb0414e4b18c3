"""The mathematics: every loss, the ambiguity set, and what a solver takes and gives. NumPy only."""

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
from drocli.model.blocks import (
    MAX_PIECES,
    Block,
    MaxOfConcave,
    Minima,
    block_of,
    empty_pieces,
    largest_swing,
    minima_of,
    multiplied_out,
)
from drocli.model.bound import CompactObjective, Evaluation, Point
from drocli.model.contexts import Contexts, ScaledRegion, combined
from drocli.model.decisions import Decisions, DecisionsBuilder, Variable
from drocli.model.far_support import (
    FAR,
    TIER,
    inside_support,
    relaxation_error,
    smaller_boxes,
    support_relaxations,
    without_far_support,
)
from drocli.model.loss import Criterion, GeneralLoss, Loss, MeanCvar, Part, Risk, RiskLimit
from drocli.model.problem import ContextConstraints, Model, Problem, RiskLimitValue, Solution, WorstCase
from drocli.model.recourse import FEW_VERTICES, MAX_VERTICES, SLACK_ADVICE, SecondStage
from drocli.model.transport import PolytopeTransport, SupportConstraints, Transport, best_distance
from drocli.model.trimming import (
    MASS_ROUNDING,
    MIN_ROWS_INSIDE,
    SUM_ROUNDING,
    TIE,
    AlphaRule,
    Mass,
    Rows,
    guaranteed_budget,
    sides,
)

__all__ = [
    "DUAL_NORM",
    "FAR",
    "FEW_VERTICES",
    "MASS_ROUNDING",
    "MAX_PIECES",
    "MAX_VERTICES",
    "MIN_ROWS_INSIDE",
    "SLACK_ADVICE",
    "SUM_ROUNDING",
    "TIE",
    "TIER",
    "AlphaRule",
    "AnyArray",
    "Block",
    "CompactObjective",
    "ContextConstraints",
    "Contexts",
    "Criterion",
    "Decisions",
    "DecisionsBuilder",
    "Evaluation",
    "Flags",
    "Floats",
    "GeneralLoss",
    "Ints",
    "Loss",
    "Mass",
    "MaxOfConcave",
    "MeanCvar",
    "Minima",
    "Model",
    "Part",
    "Point",
    "PolytopeTransport",
    "Problem",
    "Risk",
    "RiskLimit",
    "RiskLimitValue",
    "Rows",
    "ScaledRegion",
    "SecondStage",
    "Solution",
    "SupportConstraints",
    "Transport",
    "Variable",
    "WorstCase",
    "best_distance",
    "block_of",
    "combined",
    "deviation",
    "empty_pieces",
    "extremes",
    "guaranteed_budget",
    "inside_support",
    "largest_swing",
    "length",
    "minima_of",
    "multiplied_out",
    "reciprocal",
    "relaxation_error",
    "sides",
    "smaller_boxes",
    "support_relaxations",
    "without_far_support",
]

MOST_PIECES = MAX_PIECES  # RENAMED
ENOUGH_INSIDE = MIN_ROWS_INSIDE  # RENAMED
ContextLimits = ContextConstraints  # RENAMED
most_overstated = relaxation_error  # RENAMED
