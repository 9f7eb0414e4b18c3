"""Problems beyond a mean of affine pieces on a box: recourse, risk, limits, concave terms and polytopes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.solvers.general.appraisal import Appraisal, Appraiser
    from drocli.solvers.general.engine import GeneralEngine, solve_general, solve_general_along
    from drocli.solvers.general.far_recourse import with_far_recourse, without_far_recourse
    from drocli.solvers.general.loss import (
        Criterion,
        GeneralLoss,
        GeneralSolution,
        Limit,
        Part,
        as_general,
        limits_of,
    )
    from drocli.solvers.general.polytope import WalledTransport, Walls, walls_of
    from drocli.solvers.general.posing import Posing, sketch_of
    from drocli.solvers.general.search import Found, GeneralSearch, Goal
    from drocli.solvers.general.second_stage import SecondStage
    from drocli.solvers.general.terms import BlockTerm, Term

_HOMES = {
    "Appraisal": "drocli.solvers.general.appraisal",
    "Appraiser": "drocli.solvers.general.appraisal",
    "BlockTerm": "drocli.solvers.general.terms",
    "Criterion": "drocli.solvers.general.loss",
    "Found": "drocli.solvers.general.search",
    "GeneralEngine": "drocli.solvers.general.engine",
    "GeneralLoss": "drocli.solvers.general.loss",
    "GeneralSearch": "drocli.solvers.general.search",
    "GeneralSolution": "drocli.solvers.general.loss",
    "Goal": "drocli.solvers.general.search",
    "Limit": "drocli.solvers.general.loss",
    "Part": "drocli.solvers.general.loss",
    "Posing": "drocli.solvers.general.posing",
    "SecondStage": "drocli.solvers.general.second_stage",
    "Term": "drocli.solvers.general.terms",
    "WalledTransport": "drocli.solvers.general.polytope",
    "Walls": "drocli.solvers.general.polytope",
    "as_general": "drocli.solvers.general.loss",
    "limits_of": "drocli.solvers.general.loss",
    "sketch_of": "drocli.solvers.general.posing",
    "solve_general": "drocli.solvers.general.engine",
    "solve_general_along": "drocli.solvers.general.engine",
    "walls_of": "drocli.solvers.general.polytope",
    "with_far_recourse": "drocli.solvers.general.far_recourse",
    "without_far_recourse": "drocli.solvers.general.far_recourse",
}
__all__ = [
    "Appraisal",
    "Appraiser",
    "BlockTerm",
    "Criterion",
    "Found",
    "GeneralEngine",
    "GeneralLoss",
    "GeneralSearch",
    "GeneralSolution",
    "Goal",
    "Limit",
    "Part",
    "Posing",
    "SecondStage",
    "Term",
    "WalledTransport",
    "Walls",
    "as_general",
    "limits_of",
    "sketch_of",
    "solve_general",
    "solve_general_along",
    "walls_of",
    "with_far_recourse",
    "without_far_recourse",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)
