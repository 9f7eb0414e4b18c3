# SHIM
# ruff: noqa
from drocli.solvers.scaling import sizes_of
