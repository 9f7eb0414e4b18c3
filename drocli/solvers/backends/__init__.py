"""Linear, conic and integer programs, and the libraries that solve them."""

from drocli.solvers.backends.conic import InteriorPoint
from drocli.solvers.backends.highs import (
    DEVEX,
    MIP_OPTIONS,
    OPTIONS,
    SMALL_MIP_OPTIONS,
    WELL_SCALED,
    DualSimplex,
    Simplex,
    solve_lp,
    solve_primal,
)
from drocli.solvers.backends.integers import solve_warm_with_integers, solve_with_integers
from drocli.solvers.backends.program import Cone, NoOptimum, Optimum, Program, add_decisions

__all__ = [
    "Cone",
    "DEVEX",
    "DualSimplex",
    "InteriorPoint",
    "MIP_OPTIONS",
    "NoOptimum",
    "OPTIONS",
    "Optimum",
    "Program",
    "SMALL_MIP_OPTIONS",
    "Simplex",
    "WELL_SCALED",
    "add_decisions",
    "solve_lp",
    "solve_primal",
    "solve_warm_with_integers",
    "solve_with_integers",
]
