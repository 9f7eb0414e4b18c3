# SHIM
# ruff: noqa
from drocli.solvers.scaling import scale_decisions
