"""The problem types: a file each, holding all that differs between them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.problems.base import ProblemType, check_keys, default_type, implied_type
    from drocli.problems.compiling import compile_problem
    from drocli.problems.criteria import cost_name
    from drocli.problems.custom import undecided_names
    from drocli.problems.newsvendor import lots, stated
    from drocli.problems.support import fitted_to, support_walls, within_constraints

_HOMES = {
    "ProblemType": "drocli.problems.base",
    "check_keys": "drocli.problems.base",
    "compile_problem": "drocli.problems.compiling",
    "cost_name": "drocli.problems.criteria",
    "default_type": "drocli.problems.base",
    "fitted_to": "drocli.problems.support",
    "implied_type": "drocli.problems.base",
    "lots": "drocli.problems.newsvendor",
    "stated": "drocli.problems.newsvendor",
    "support_walls": "drocli.problems.support",
    "undecided_names": "drocli.problems.custom",
    "within_constraints": "drocli.problems.support",
}
__all__ = [
    "ProblemType",
    "check_keys",
    "compile_problem",
    "cost_name",
    "default_type",
    "fitted_to",
    "implied_type",
    "lots",
    "stated",
    "support_walls",
    "undecided_names",
    "within_constraints",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)
