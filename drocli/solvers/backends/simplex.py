# SHIM
# ruff: noqa
from drocli.solvers.backends import Simplex
