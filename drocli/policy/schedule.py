"""Which rows a backtest decides, and from which rows."""

import math
from dataclasses import dataclass
from typing import Any

from drocli.errors import InputError, shown
from drocli.forecast import Panel

DEFAULT_FITS = 4


@dataclass(frozen=True)
class Schedule:
    """Which rows are decided, and from which. `refit` is a number of rows, "never", or None for a default.

    With `rebalance`, a portfolio trades only every so many rows, and its weights drift between.
    """

    test: float = 0.25
    refit: int | str | None = None
    window: int | None = None
    rebalance: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.test, int | float) or not 0 < self.test < 1:
            raise InputError(f"--test {shown(self.test)} is not allowed.\nUse a share above 0 and below 1.")
        if self.refit not in (None, "never") and not (isinstance(self.refit, int) and self.refit > 0):
            raise InputError(f"--refit {shown(self.refit)} is not allowed.\nUse a number of rows, or never.")
        if self.window is not None and not (isinstance(self.window, int) and self.window > 1):
            raise InputError(f"--window {shown(self.window)} is not allowed.\nUse 2 rows or more.")
        if self.rebalance is not None and not (type(self.rebalance) is int and self.rebalance > 0):
            raise InputError(f"--rebalance {shown(self.rebalance)} is not allowed.\nUse 1 row or more.")

    def spans(self, count: int) -> list[tuple[int, int, int]]:
        """For each fit: its first training row, its first test row, and the end of its test rows."""
        split = min(count - 1, math.floor(count * (1 - self.test) + 1e-9))
        step = (
            count if self.refit == "never" else int(self.refit or math.ceil((count - split) / DEFAULT_FITS))
        )
        starts = range(split, count, step) if split > 1 else []
        return [(max(0, start - (self.window or start)), start, min(start + step, count)) for start in starts]

    def first_period(self, panel: Panel, end: int) -> int:
        """Of a forecaster that learns from the periods before `end`."""
        return int(
            panel.observed_periods[
                max(
                    0,
                    int(panel.observed_periods.searchsorted(end))
                    - (self.window or len(panel.observed_periods)),
                )
            ]
        )

    def to_dict(self) -> dict[str, Any]:
        rebalance = {"rebalance": self.rebalance} if self.rebalance else {}
        return {"test": self.test, "refit": self.refit, "window": self.window} | rebalance
