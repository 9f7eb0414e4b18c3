# SHIM
# ruff: noqa
from drocli.solvers.checks import (
    CONIC_TOLERANCE,
    LINEAR_TOLERANCE,
    SMALL_COST,
    SolveAlong,
    failed_check,
    tidy,
)
from drocli.solvers.compact import solve, solve_along
