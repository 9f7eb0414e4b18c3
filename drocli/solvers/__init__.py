"""Problem to Solution. Solvers know affine pieces and decisions, never newsvendors or portfolios."""

from drocli.solvers.backends import solve_lp
from drocli.solvers.checks import tidy
from drocli.solvers.dispatch import (
    Answers,
    ResampleSolver,
    batch_size,
    export_model,
    is_vectorized,
    padded,
    solve,
    solve_many,
)
from drocli.solvers.hinges import HingeModels, HingeProblems, HingeSums, hinge_model
from drocli.solvers.projection import project
from drocli.solvers.second_stage import solve_second_stage, unbounded_recourse

__all__ = [
    "Answers",
    "HingeModels",
    "HingeProblems",
    "HingeSums",
    "ResampleSolver",
    "batch_size",
    "export_model",
    "hinge_model",
    "is_vectorized",
    "padded",
    "project",
    "solve",
    "solve_lp",
    "solve_many",
    "solve_second_stage",
    "tidy",
    "unbounded_recourse",
]
