"""The paper's own row-by-row program, in Pyomo: for another solver, for export, and as a cross-check."""

from drocli.solvers.reference.general import PyomoSearch, build_general_model, general_model_file
from drocli.solvers.reference.paper import build_model, model_file, scaled_paper_inputs

__all__ = [
    "PyomoSearch",
    "build_general_model",
    "build_model",
    "general_model_file",
    "model_file",
    "scaled_paper_inputs",
]
