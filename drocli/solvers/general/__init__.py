"""The solver for general losses: recourse, concave terms, risk, risk limits and support constraints."""

from drocli.solvers.general.objective import BlockTerm, Term
from drocli.solvers.general.search import Incumbent, MasterSearch, ProblemCache, ScaledObjective, proxy_model
from drocli.solvers.general.solver import GeneralSolver, solve_general, solve_general_along
from drocli.solvers.general.worst_case import SeparationOracle, worst_distribution

__all__ = [
    "BlockTerm",
    "GeneralSolver",
    "Incumbent",
    "MasterSearch",
    "ProblemCache",
    "ScaledObjective",
    "SeparationOracle",
    "Term",
    "proxy_model",
    "solve_general",
    "solve_general_along",
    "worst_distribution",
]
