"""A buyer's terms, and how stock moves under them."""

from drocli.inventory.carrying import (
    Carrying,
    PolicySimulation,
    Positions,
    replay_sample,
    simulate_policy,
    usual_start,
)
from drocli.inventory.shared_limits import SharedRule, shared_rules, within_limits
from drocli.inventory.simulation import Ledger, needs, simulate
from drocli.inventory.stock_file import Stock, read_stock

__all__ = [
    "Carrying",
    "Ledger",
    "PolicySimulation",
    "Positions",
    "SharedRule",
    "Stock",
    "needs",
    "read_stock",
    "replay_sample",
    "shared_rules",
    "simulate",
    "simulate_policy",
    "usual_start",
    "within_limits",
]
