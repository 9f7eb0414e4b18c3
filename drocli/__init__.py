"""Robust decisions from side information. The names in `__all__` are the whole public API."""

from typing import TYPE_CHECKING, Any

from drocli.errors import DrotrimmError, InfeasibleError, InputError, SolverError, UnboundedError

if TYPE_CHECKING:
    from drocli.api import (
        BacktestResult,
        BatchResult,
        FittedPolicy,
        PlanResult,
        Result,
        StockBacktest,
        backtest,
        batch,
        fit,
        plan,
        solve,
        tune,
    )

__version__ = "0.2.0"
__all__ = [
    "BacktestResult",
    "BatchResult",
    "DrotrimmError",
    "FittedPolicy",
    "InfeasibleError",
    "InputError",
    "PlanResult",
    "Result",
    "SolverError",
    "StockBacktest",
    "UnboundedError",
    "backtest",
    "batch",
    "fit",
    "plan",
    "solve",
    "tune",
]


def __getattr__(name: str) -> Any:
    """The API loads on first use, so that `drotrimm --help` does not wait for NumPy."""
    if name not in __all__:
        raise AttributeError(f"module 'drocli' has no attribute '{name}'")
    from drocli import api

    return globals().setdefault(name, getattr(api, name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
