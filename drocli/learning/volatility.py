"""`forecast: volatility`: filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper).

Each past return is divided by its asset's volatility as known the period before, and multiplied by today's.
Whole rows are kept, so the assets still move together as they did.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from drocli.catalogue import method_named, problem_type_named
from drocli.data import Series
from drocli.model import Flags, Floats, Ints, Rows
from drocli.problems import within_constraints
from drocli.spec import Interval, Spec

DECAY = 0.94
# The weight of the variance of all rows so far. It keeps a spell without trades from bringing one near 0.
LONG_RUN_WEIGHT = 0.02
# The returns that an asset needs before its own volatility is trusted.
WARM_UP = 20
# Weights lean towards the assets whose volatility is underestimated, the more so the more there are. A budget
# large enough to cover that would distort the weights, so today's volatility is raised by a margin instead.
MARGIN_AN_ASSET, MAX_MARGIN = 0.008, 0.16
# For the warning: the recent rows, the least factor worth telling, and how far from chance it must be.
RECENT_ROWS, FAR_FACTOR, STANDARD_ERRORS = 20, 1.5, 3.5


class Volatility:
    """Of one series in time order. An asset counts as listed from its first return that is not 0."""

    def __init__(self, series: Series) -> None:
        self._series = series
        self._listed_rows = _rows_since_listing(series.outcomes)
        self._has_lost = np.maximum.accumulate(series.outcomes < 0)

    @cached_property
    def before(self) -> Floats:
        """Each asset's volatility as known before each row, and then after the last.

        Its recent variance is a multiple of its long-run variance. That multiple is averaged, geometrically,
        with the market's, which is less noisy and also rises when the assets move together more than usual.
        Cash, which never loses, keeps its own.
        """
        returns, young = self._series.outcomes, self._listed_rows < WARM_UP
        long_run, multiple = _variances(returns)
        _, of_market = _variances(_mean_of(_ratio(returns, np.sqrt(long_run)), self._has_lost))
        peers = self._has_lost & ~young
        variance = long_run * np.where(peers, np.sqrt(multiple * of_market), multiple)
        # A new asset's first few returns may be small by chance.
        variance = np.where(young & (variance > 0), np.maximum(variance, _mean_of(variance, peers)), variance)
        return np.sqrt(np.vstack([np.zeros(returns.shape[1]), variance]))

    def at(self, time: np.datetime64 | float | None = None) -> Floats:
        """As known before this time, or else after the last row. A time in the warm-up takes its end."""
        times = self._series.times
        if time is None or times is None:
            return self.before[-1]
        return self.before[max(int(times.searchsorted(time)), min(WARM_UP, len(times)))]

    @cached_property
    def _standardised(self) -> Floats:
        """An asset's first returns are divided by a volatility that includes them, for want of another.

        Before it was listed it moves with the others. Returns of 0 would make it look safe.
        """
        divisor = np.where(self._listed_rows > WARM_UP, self.before[:-1], self.before[1:])
        scores = _ratio(self._series.outcomes, divisor)
        market = _mean_of(scores, self._has_lost[-1] & (self._listed_rows > 0))
        return np.where(self._listed_rows > 0, scores, _ratio(market, np.sqrt(np.mean(market**2))))

    def rescaled(self, spec: Spec, today: Floats) -> Series:
        """The rows at this volatility and its margin, within the support. No price falls below 0."""
        risky = self._has_lost[-1]
        today = today * (1 + risky * min(MARGIN_AN_ASSET * risky.sum(), MAX_MARGIN))
        sides = [spec.ambiguity.support.get(name, Interval()) for name in spec.problem.outcomes or []]
        returns = (self._standardised * today).clip(-1.0 if spec.data.prices else -np.inf)
        returns = returns.clip([each.min for each in sides], [each.max for each in sides])
        return replace(self._series, outcomes=within_constraints(returns, spec, today))


def _rows_since_listing(returns: Floats) -> Ints:
    return np.maximum.accumulate(returns != 0).cumsum(axis=0)


def _variances(returns: Floats) -> tuple[Floats, Floats]:
    """Up to each row: the mean square, and the exponentially weighted one as a multiple of that."""
    count = _rows_since_listing(returns).clip(1)
    long_run, recent = (returns**2).cumsum(axis=0) / count, returns**2 * (1 - DECAY)
    for row in range(1, len(recent)):
        recent[row] += DECAY * recent[row - 1]
    multiple = _ratio(recent / (1 - DECAY**count), long_run)
    return long_run, (1 - LONG_RUN_WEIGHT) * multiple + LONG_RUN_WEIGHT


def _mean_of(values: Floats, assets: Flags) -> Floats:
    """Each row's mean over the marked assets, as a column."""
    return (values * assets).sum(axis=1, keepdims=True) / assets.sum(axis=1, keepdims=True).clip(1)


def _ratio(values: Floats, sizes: Floats) -> Floats:
    """Where a size is 0, so is the value."""
    return values / np.where(sizes > 0, sizes, 1.0)


def ignores_volatility(spec: Spec) -> bool:
    """Whether it decides a portfolio for the time after the last row, from rows as they were."""
    is_market = problem_type_named(spec.problem.type).decides_weights and (spec.data.time or spec.data.prices)
    # Another date, or a set of contexts, asks about other times than the latest.
    other_times = (
        spec.data.time in spec.context
        or spec.region
        or any(isinstance(each, Interval) for each in spec.context.values())
    )
    could_follow = method_named(spec.method).has_alpha and spec.forecast in (None, "none")
    return bool(is_market and could_follow and not other_times)


def volatility_warnings(spec: Spec, past: Series, used: Rows) -> list[str]:
    """One, if the last returns of `past` are far more or less volatile than the rows `used`."""
    if not ignores_volatility(spec) or len(past) < 3 * RECENT_ROWS:
        return []
    if (ratio := _change_in_volatility(past.outcomes[-RECENT_ROWS:], used.outcomes, used.nearest)) is None:
        return []
    return [
        f"the last {RECENT_ROWS} returns are {ratio:.1f} times as volatile as the rows used, so the "
        f"certificate is likely to be far too {'low' if ratio > 1 else 'high'}. Set forecast: volatility."
    ]


def _change_in_volatility(recent: Floats, used: Floats, weights: Floats) -> float | None:
    """The size of the `recent` returns over that of the rows `used`, if it is far from 1 beyond chance.

    A row's size is the mean absolute deviation of its assets, each in units of its usual one.
    """
    centre = weights @ used
    usual = weights @ np.abs(used - centre)
    risky = (usual > 0) & (used < 0).any(axis=0)
    if not risky.any():
        return None
    now, then = (np.abs((rows - centre)[:, risky] / usual[risky]).mean(axis=1) for rows in (recent, used))
    error = np.sqrt(weights @ (then - 1) ** 2 * (1 / len(recent) + weights @ weights))
    factor, ratio = max(FAR_FACTOR, np.exp(STANDARD_ERRORS * error)), float(now.mean())
    return None if 1 / factor < ratio < factor else ratio
