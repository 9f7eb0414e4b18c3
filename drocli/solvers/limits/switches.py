# SHIM
# ruff: noqa
from drocli.solvers.large_numbers import solve_with_big_m as solve_with_switches
