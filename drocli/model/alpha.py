"""The rules for how many rows a trimming stands for (m = N * alpha)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from drocli.errors import InputError
from drocli.model.arrays import Floats

ENOUGH_INSIDE = 30


@dataclass(frozen=True)
class Mass:
    """m, and the budget that the rule itself asks for, if it has one."""

    rows: float
    budget: float = 0.0


def _snapped(value: float) -> float:
    """Round a value that is whole but for floating point: 100 * 0.29 is 28.999999999999996."""
    whole = round(value)
    return float(whole) if abs(value - whole) <= 1e-9 * max(1.0, value) else value


def _log_rule(total: float) -> int:
    return math.floor(total / math.log(total + 1))


@dataclass(frozen=True)
class AlphaRule:
    """`kind` is share, log, sqrt, power, neighbors, empirical, auto, box, gaussian or safe."""

    kind: str
    value: float = 0.0

    @property
    def needs_rows_inside(self) -> bool:
        return self.kind in ("empirical", "safe")

    def settled(self, distance: Floats) -> "AlphaRule":
        """`auto` as the rule that it means for these rows."""
        if self.kind != "auto":
            return self
        enough = min(ENOUGH_INSIDE, _log_rule(len(distance)))
        return replace(self, kind="empirical" if np.count_nonzero(distance == 0) >= enough else "log")

    def mass(self, distance: Floats, p: float, depth: Floats | None = None) -> Mass:
        """`depth`, the cost of pushing each row out of the context, is for the safe rule alone."""
        total = len(distance)
        if self.kind == "auto":
            return self.settled(distance).mass(distance, p)
        if self.kind in ("box", "gaussian"):
            weights = self.kernel_weights(distance, p)
            return Mass(_snapped(1 / weights.max()), float(weights @ distance))
        if self.needs_rows_inside and not (distance == 0).any():
            raise InputError(
                f"alpha '{self.kind}' needs rows inside the context, and none is.\n"
                "Widen the context, or use --alpha log to borrow the nearest rows."
            )
        if self.kind == "safe":
            assert depth is not None
            return self._safe(depth[distance == 0], total, p)
        if self.kind == "empirical":
            return Mass(float(np.count_nonzero(distance == 0)))
        return Mass(float(min(total, max(1, self._count(total)))))

    def _count(self, total: int) -> float:
        if self.kind == "share":
            return _snapped(total * self.value)
        if self.kind == "log":
            return _log_rule(total)
        if self.kind == "sqrt":
            return math.isqrt(total)
        return math.floor(_snapped(total**self.value)) if self.kind == "power" else self.value

    def kernel_weights(self, distance: Floats, p: float) -> Floats:
        """Nadaraya-Watson weights."""
        reach = distance ** (1 / p) / self.value
        if self.kind == "gaussian":
            weights = np.exp((reach.min() ** 2 - reach**2) / 2)
        else:
            weights = (reach <= 1 + 1e-9).astype(float)
        if not weights.any():
            raise InputError(
                f"no row lies within the kernel's bandwidth {self.value:g} of the context.\n"
                f"Use a bandwidth above {reach.min() * self.value:.4g}, or shape: gaussian."
            )
        return weights / weights.sum()

    def _safe(self, depth: Floats, total: int, p: float) -> Mass:
        """The mass still inside after `N * radius^p` is spent pushing out the rows nearest the boundary."""
        costs = np.sort(depth)
        spent, funds = costs.cumsum(), total * self.value**p
        pushed = int(np.searchsorted(spent, funds, side="right")) if funds > 0 else 0
        if pushed == len(costs):
            limit = (spent[-1] / total) ** (1 / p)
            remedy = f"Use a radius below {limit:.4g}" if limit > 0 else "Use a context of intervals"
            raise InputError(
                f"the safe radius {self.value:g} can push every row out of the context.\n"
                f"{remedy}, or --alpha empirical."
            )
        part = (funds - (spent[pushed - 1] if pushed else 0.0)) / costs[pushed] if funds > 0 else 0.0
        left = _snapped(len(costs) - pushed - part)
        return Mass(max(1.0, left), funds / left)
