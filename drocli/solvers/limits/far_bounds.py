# SHIM
# ruff: noqa
from drocli.solvers.large_numbers import solve_within_bounds
