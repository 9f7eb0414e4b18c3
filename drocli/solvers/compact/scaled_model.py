# SHIM
# ruff: noqa
from drocli.solvers.backends import add_decisions
