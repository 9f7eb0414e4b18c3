"""The problem types, a file each, and the compiler from a spec's problem to a loss and constraints."""

from drocli.problems.base import ProblemType, check_keys, default_type, implied_type
from drocli.problems.changes import NO_CHANGES, Changes, spec_at, with_hinge
from drocli.problems.compiling import compile_problem, cost_name
from drocli.problems.custom import undecided_names
from drocli.problems.newsvendor import lots, stated
from drocli.problems.portfolio import invested
from drocli.problems.scoring import loss_by_row
from drocli.problems.support import fitted_to, support_constraints, within_constraints

__all__ = [
    "Changes",
    "NO_CHANGES",
    "ProblemType",
    "check_keys",
    "compile_problem",
    "cost_name",
    "default_type",
    "fitted_to",
    "implied_type",
    "invested",
    "loss_by_row",
    "lots",
    "spec_at",
    "stated",
    "support_constraints",
    "undecided_names",
    "with_hinge",
    "within_constraints",
]
