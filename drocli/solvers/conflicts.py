# SHIM
# ruff: noqa
from drocli.solvers.checks import NoFeasibleDecision, explain, is_feasible
