"""Problem to Solution. Solvers know affine pieces and decisions, never newsvendors or portfolios."""

from drocli.solvers.backends import DualSimplex, Program, solve_lp  # RENAMED
from drocli.solvers.checks import tidy
from drocli.solvers.compact import CompactProgram, scale_problem, solve_along  # MOVED
from drocli.solvers.dispatch import (
    CELLS_AT_ONCE,  # RENAMED
    Answers,
    ResampleSolver,
    batch_size,
    export_model,
    is_vectorized,
    solve,
    solve_many,
)
from drocli.solvers.hinges import HingeModels, HingeProblems, hinge_model
from drocli.solvers.projection import project

__all__ = [
    "Answers",
    "HingeModels",
    "HingeProblems",
    "ResampleSolver",
    "batch_size",
    "export_model",
    "hinge_model",
    "is_vectorized",
    "project",
    "solve",
    "solve_lp",
    "solve_many",
    "tidy",
]

__all__ += [
    "CELLS_AT_ONCE",
    "CompactProgram",
    "DualSimplex",
    "Program",
    "scale_problem",
    "solve_along",
]  # RENAMED
Items = HingeModels  # RENAMED
ItemSearch = HingeProblems  # RENAMED
as_item = hinge_model  # RENAMED
item_of = is_vectorized  # RENAMED
solve_one = solve  # RENAMED


class Anchors:  # RENAMED
    of = staticmethod(lambda problem, excesses: ResampleSolver(problem, excesses, 6))
