"""A buyer's terms, and how stock moves under them."""

from drocli.inventory.calibration import (
    POOL_ROWS,
    Calibration,
    Surcharge,
    calibrate,
    demand_spread,
    orders_by_costs,
)
from drocli.inventory.orders import PurchaseOrders, read_orders
from drocli.inventory.paths import MAX_PATHS, DemandPaths, by_length, from_mid_period
from drocli.inventory.positions import (
    actual_replay,
    backtest_replay,
    counted_positions,
    training_span,
    usual_replay,
)
from drocli.inventory.rules import Rule, TextbookRules
from drocli.inventory.shared_limits import (
    SharedLimit,
    in_proportion,
    limits_for,
    lots_of,
    read_shared_limits,
    within_limits,
)
from drocli.inventory.simulation import Needs, Positions, Replay, needs, needs_on_paths, window_lengths
from drocli.inventory.supply import DeliveryRecord, Supply, order_steps
from drocli.inventory.terms import Stock, Terms, read_stock

__all__ = [
    "Calibration",
    "DeliveryRecord",
    "DemandPaths",
    "MAX_PATHS",
    "Needs",
    "POOL_ROWS",
    "Positions",
    "PurchaseOrders",
    "Replay",
    "Rule",
    "SharedLimit",
    "Stock",
    "Supply",
    "Surcharge",
    "Terms",
    "TextbookRules",
    "actual_replay",
    "backtest_replay",
    "by_length",
    "calibrate",
    "counted_positions",
    "demand_spread",
    "from_mid_period",
    "in_proportion",
    "limits_for",
    "lots_of",
    "needs",
    "needs_on_paths",
    "order_steps",
    "orders_by_costs",
    "read_orders",
    "read_shared_limits",
    "read_stock",
    "training_span",
    "usual_replay",
    "window_lengths",
    "within_limits",
]
