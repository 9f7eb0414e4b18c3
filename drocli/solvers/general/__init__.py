"""Problems beyond a mean of affine pieces on a box: recourse, risk, limits, concave terms and polytopes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from drocli.model import Criterion, GeneralLoss, Loss, Model, RiskLimit, SecondStage, Solution, Transport  # noqa: F401

if TYPE_CHECKING:
    from drocli.solvers.general.appraisal import Appraisal, Appraiser  # noqa: F401
    from drocli.solvers.general.engine import GeneralEngine, solve_general, solve_general_along  # noqa: F401
    from drocli.solvers.general.posing import Posing, sketch_of  # noqa: F401
    from drocli.solvers.general.search import Found, GeneralSearch, Goal  # noqa: F401
    from drocli.solvers.general.terms import BlockTerm, Term  # noqa: F401

GeneralSolution = Solution  # RENAMED
Limit = RiskLimit  # RENAMED
with_far_recourse = Model.with_far_recourse  # RENAMED


def limits_of(loss: Loss) -> tuple[RiskLimit, ...]:  # RENAMED
    return loss.limits


def __getattr__(name: str) -> Any:
    if name[0] != "_" and (name[0].isupper() or name.startswith(("solve_", "sketch_"))):
        for home in ("engine", "appraisal", "posing", "search", "terms"):
            if hasattr(module := import_module(f"{__name__}.{home}"), name):
                return getattr(module, name)
    raise AttributeError(name)


def walls_of(transport: Transport) -> Any:  # RENAMED
    return transport.support()
