"""The paper's own row-by-row program, in Pyomo."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.solvers.reference.general_engine import PyomoSearch, general_model_file
    from drocli.solvers.reference.general_model import build_general_model
    from drocli.solvers.reference.paper_engine import model_file, scaled_paper_inputs, solve_with_pyomo
    from drocli.solvers.reference.paper_model import build_model

_HOMES = {
    "PyomoSearch": "drocli.solvers.reference.general_engine",
    "build_general_model": "drocli.solvers.reference.general_model",
    "build_model": "drocli.solvers.reference.paper_model",
    "general_model_file": "drocli.solvers.reference.general_engine",
    "model_file": "drocli.solvers.reference.paper_engine",
    "scaled_paper_inputs": "drocli.solvers.reference.paper_engine",
    "solve_with_pyomo": "drocli.solvers.reference.paper_engine",
}
__all__ = [
    "PyomoSearch",
    "build_general_model",
    "build_model",
    "general_model_file",
    "model_file",
    "scaled_paper_inputs",
    "solve_with_pyomo",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)
