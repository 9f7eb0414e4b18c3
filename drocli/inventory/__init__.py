"""Orders from stock."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.inventory.policy import MOST_PATHS, Policy, checked, fitted_policy, stocked_item
    from drocli.inventory.shared_limits import SharedRule, shared_rules, within_limits
    from drocli.inventory.simulation import Positions, stage, usual_start
    from drocli.inventory.stock_file import Stock, read_stock
    from drocli.inventory.stock_flow import Ledger, replayed

_HOMES = {
    "Ledger": "drocli.inventory.stock_flow",
    "MOST_PATHS": "drocli.inventory.policy",
    "Policy": "drocli.inventory.policy",
    "Positions": "drocli.inventory.simulation",
    "SharedRule": "drocli.inventory.shared_limits",
    "Stock": "drocli.inventory.stock_file",
    "checked": "drocli.inventory.policy",
    "fitted_policy": "drocli.inventory.policy",
    "read_stock": "drocli.inventory.stock_file",
    "replayed": "drocli.inventory.stock_flow",
    "shared_rules": "drocli.inventory.shared_limits",
    "stage": "drocli.inventory.simulation",
    "stocked_item": "drocli.inventory.policy",
    "usual_start": "drocli.inventory.simulation",
    "within_limits": "drocli.inventory.shared_limits",
}
__all__ = [
    "MOST_PATHS",
    "Ledger",
    "Policy",
    "Positions",
    "SharedRule",
    "Stock",
    "checked",
    "fitted_policy",
    "read_stock",
    "replayed",
    "shared_rules",
    "stage",
    "stocked_item",
    "usual_start",
    "within_limits",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)
