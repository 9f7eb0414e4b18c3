# SHIM
# ruff: noqa
from drocli.solvers.large_numbers import has_large_integers as has_large_wholes
from drocli.solvers.large_numbers import solve_with_large_integers as solve_with_large_wholes
