"""Which rows a backtest decides, and from which rows."""

import math
from dataclasses import dataclass
from typing import Any

from drocli.errors import InputError, shown

DEFAULT_FITS = 4


@dataclass(frozen=True)
class Schedule:
    """`refit` is a number of rows, "never", or None for DEFAULT_FITS fits."""

    test: float = 0.25
    refit: int | str | None = None
    window: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.test, int | float) or not 0 < self.test < 1:
            raise InputError(f"--test {shown(self.test)} is not allowed.\nUse a share above 0 and below 1.")
        if self.refit not in (None, "never") and not (isinstance(self.refit, int) and self.refit > 0):
            raise InputError(f"--refit {shown(self.refit)} is not allowed.\nUse a number of rows, or never.")
        if self.window is not None and not (isinstance(self.window, int) and self.window > 1):
            raise InputError(f"--window {shown(self.window)} is not allowed.\nUse 2 rows or more.")

    def spans(self, count: int) -> list[tuple[int, int, int]]:
        """For each fit: its first training row, its first test row, and the end of its test rows."""
        split = min(count - 1, math.floor(count * (1 - self.test) + 1e-9))
        step = (
            count if self.refit == "never" else int(self.refit or math.ceil((count - split) / DEFAULT_FITS))
        )
        starts = range(split, count, step) if split > 1 else []
        return [(max(0, start - (self.window or start)), start, min(start + step, count)) for start in starts]

    def to_dict(self) -> dict[str, Any]:
        return {"test": self.test, "refit": self.refit, "window": self.window}
