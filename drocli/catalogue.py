"""The tables of methods and problem types. Each entry is the file and the name of an object.

The objects load on first use, so that `--help` and the spec's schema can list the names without NumPy.
"""

import importlib
from functools import cache
from typing import TYPE_CHECKING, Any

from drocli.errors import InputError, shown, suggest

if TYPE_CHECKING:
    from drocli.methods import Method
    from drocli.problems import ProblemType

METHODS = {
    "drotrimm": "drotrimm.DROTRIMM",
    "knn": "baselines.KNN",
    "knn-dro": "baselines.KNN_DRO",
    "knn-robust": "baselines.KNN_ROBUST",
    "saa": "baselines.SAA",
    "saa-dro": "baselines.SAA_DRO",
    "polynomial": "baselines.POLYNOMIAL",
    "pooled": "baselines.POOLED",
    "equal": "baselines.EQUAL",
    "forest": "baselines.FOREST",
}
PROBLEM_TYPES = {
    "newsvendor": "newsvendor.NEWSVENDOR",
    "portfolio": "portfolio.PORTFOLIO",
    "custom": "custom.CUSTOM",
}
DEFAULT_METHOD = "drotrimm"
# A backtest measures savings against this method.
BASELINE = "pooled"


def method_named(name: str) -> "Method":
    return _entry(METHODS, name, "methods", "method")


def problem_type_named(name: str | None) -> "ProblemType":
    return _entry(PROBLEM_TYPES, str(name), "problems", "problem type")


def _entry(table: dict[str, str], name: str, package: str, noun: str) -> Any:
    if name not in table:
        raise InputError(f"unknown {noun} {shown(name)}.\n{suggest(name, table)}")
    return _loaded(package, table[name])


@cache
def _loaded(package: str, entry: str) -> Any:
    module, attribute = entry.split(".")
    return getattr(importlib.import_module(f"drocli.{package}.{module}"), attribute)
