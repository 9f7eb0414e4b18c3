"""The default solver: the compact dual of the worst case, for a sum of maxima of affine pieces."""

from drocli.solvers.compact.engine import (
    ScaledProblem,
    scale_problem,
    solve,
    solve_along,
    why_no_optimum,
    with_worst_case,
)
from drocli.solvers.compact.move_generation import MoveGeneration
from drocli.solvers.compact.program import CompactProgram
from drocli.solvers.compact.row_generation import Bracket, RowGeneration

__all__ = [
    "Bracket",
    "CompactProgram",
    "MoveGeneration",
    "RowGeneration",
    "ScaledProblem",
    "scale_problem",
    "solve",
    "solve_along",
    "why_no_optimum",
    "with_worst_case",
]
