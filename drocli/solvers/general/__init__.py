"""The solver for general losses: recourse, concave terms, risk, risk limits and support constraints."""

from drocli.model import GeneralLoss, Loss, Model, RiskLimit, Solution  # MOVED
from drocli.solvers.general.objective import BlockTerm, Term
from drocli.solvers.general.search import Incumbent, MasterSearch, ProblemCache, ScaledObjective, proxy_model
from drocli.solvers.general.solver import GeneralSolver, solve_general, solve_general_along
from drocli.solvers.general.worst_case import SeparationOracle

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
]

__all__ += ["GeneralLoss"]  # MOVED
GeneralSolution = Solution  # RENAMED
Posing = ProblemCache  # RENAMED
with_far_recourse = Model.with_far_recourse  # RENAMED


def limits_of(loss: Loss) -> tuple[RiskLimit, ...]:  # RENAMED
    return loss.limits
