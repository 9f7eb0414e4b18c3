# SHIM
# ruff: noqa
from drocli.solvers.projection import steepest_move
