"""What returns do to a portfolio over time: its weights drift, and its wealth compounds.

Returns are fractions. What the weights leave uninvested is cash, which earns nothing.
"""

import numpy as np

from drocli.errors import InputError
from drocli.model import AnyArray, Floats

DAYS_A_YEAR = 365.25


def can_compound(returns: Floats) -> bool:
    """No asset loses more than it is worth, so a return below -1 is in percent, or in money."""
    return bool((returns >= -1).all())


def drifted(weights: Floats, returns: Floats) -> Floats:
    """The weights after a period's returns, along the last axis: `w * (1 + r) / (1 + w.r)`."""
    growth = 1 + (weights * returns).sum(axis=-1, keepdims=True)
    if (growth <= 0).any():
        raise InputError(
            "a portfolio lost all that it had, so its weights cannot drift on.\n"
            "Allow less leverage, or leave out --rebalance."
        )
    return weights * (1 + returns) / growth


def sharpe_ratio(returns: Floats, times: AnyArray | None) -> float | None:
    """The mean over the standard deviation. With dates, times the root of the number of periods a year."""
    if np.ptp(returns) <= 1e-12 * np.abs(returns).max():
        return None
    ratio = float(returns.mean() / returns.std(ddof=1))
    if times is None or times.dtype.kind != "M" or times[-1] == times[0]:
        return ratio
    years = (times[-1] - times[0]) / np.timedelta64(1, "D") / DAYS_A_YEAR
    return ratio * float(np.sqrt((len(times) - 1) / years))


def max_drawdown(returns: Floats) -> float:
    """The largest fall of compounded wealth from an earlier peak, as a share of that peak."""
    if (returns <= -1).any():
        return 1.0
    log_wealth = np.append(0.0, np.log1p(returns).cumsum())
    return float(1 - np.exp((log_wealth - np.maximum.accumulate(log_wealth)).min()))
