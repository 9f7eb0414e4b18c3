"""The textbook rules that a backtest compares with. Each is tuned on the training rows to be at its best."""

from collections.abc import Callable

import numpy as np

from drocli.forecast import Panel
from drocli.inventory.calibration import reach_fill_rates
from drocli.inventory.shared_limits import SharedLimit, in_proportion, limits_for, lots_of
from drocli.inventory.simulation import Positions, Replay, window_lengths
from drocli.inventory.supply import Supply
from drocli.model import AnyArray, Floats, Ints
from drocli.parallel import Runner

# Periods of cover to try, as multiples of the time until the next order arrives.
COVER_FACTORS = np.arange(0.5, 4.01, 0.125)
# Safety factors to try under a fill rate. Lumpy demand needs far more than the normal law would.
SAFETY_FACTORS = np.arange(-1.5, 8.01, 0.5)

# The orders of some series in one step of a replay: shape (candidates, series).
Rule = Callable[[Ints, Positions], Floats]


class TextbookRules:
    """Order-up-to rules on each series' recent sales, within its lots and the shared limits."""

    def __init__(self, panel: Panel, supply: Supply, limits: list[SharedLimit]) -> None:
        self._panel, self._supply, self._limits = panel, supply, limits
        positions = panel.positions[:, panel.observed_periods]
        usable = (positions >= 0) & ~panel.sold_out[positions]
        sales = panel.outcomes[positions, 0].clip(0) * usable
        self._sums = [np.pad(each.cumsum(axis=1), ((0, 0), (1, 0))) for each in (usable, sales, sales**2)]

    def _moments(self, at: Positions, window: AnyArray | int) -> tuple[Floats, Floats]:
        """The mean and standard deviation of the latest sales, leaving out those that sold out."""
        count, total, squares = (
            each[at.series, at.steps] - each[at.series, (at.steps - window).clip(0)] for each in self._sums
        )
        mean = total / count.clip(1)
        return mean, np.sqrt((squares - mean * total).clip(0) / (count - 1).clip(1))

    def _protection(self, series: Ints, steps: Ints) -> Floats:
        """The steps until the next order arrives, with its usual delay."""
        supply = self._supply
        return (
            supply.promised(series, supply.next_order(series, steps))
            - steps
            + supply.delays[series].mean(axis=1)
        ).clip(1)

    def _allowed(self, at: Positions, wanted: Floats, round_up: bool = False) -> Floats:
        terms = self._supply.terms.take(at.series)
        wanted = wanted.clip(terms.low, terms.high)
        below, above = lots_of(terms).allowed_near(wanted)
        orders = np.where(wanted <= 0 if round_up else wanted - below < above - wanted, below, above)
        return in_proportion(
            orders, terms, limits_for(self._limits, at.series), self._moments(at, self._panel.windows.long)[0]
        )

    def min_max(self, _: Ints, at: Positions) -> Floats:
        """The (s, S) rule: at or below the reorder point, order up to the upper level."""
        terms, position = self._supply.terms.take(at.series), at.inventory_position
        return self._allowed(
            at, (terms.order_up_to - position) * (position <= terms.reorder_point), round_up=True
        )

    def cover(self, factor: Floats | float) -> Rule:
        """Order up to `factor` times the recent mean sales until the next order arrives."""

        def order(_: Ints, at: Positions) -> Floats:
            level = (
                factor
                * self._protection(at.series, at.steps)
                * self._moments(at, self._panel.windows.medium)[0]
            )
            return self._allowed(at, level - at.inventory_position)

        return order

    def best_cover(self, training: Replay, backorder: Floats) -> tuple[float, float]:
        """The cheapest factor, and its mean periods of cover."""
        costs = training.run(self.cover(COVER_FACTORS[:, None]), len(COVER_FACTORS)).costs(backorder)
        factor = float(COVER_FACTORS[costs.sum(axis=(1, 2)).argmin()])
        return factor, factor * float(self._protection(training.series, training.start.steps).mean())

    def safety_stock(self, window: int, z: Floats) -> Rule:
        """Order up to `T * mean + z * deviation * sqrt(T)`. `z` has a last axis for the table's series."""

        def order(_: Ints, at: Positions) -> Floats:
            (mean, deviation), steps = self._moments(at, window), self._protection(at.series, at.steps)
            return self._allowed(
                at, steps * mean + z[..., at.series] * deviation * np.sqrt(steps) - at.inventory_position
            )

        return order

    def best_safety_stock(
        self, training: Replay, backorder: Floats, fill_rate: float | None
    ) -> tuple[int, Floats]:
        """The cheapest window, and its z: the critical ratio's normal quantile, or what reaches the fill
        rate.
        """
        from scipy.special import ndtri

        terms, windows, every = self._supply.terms, self._panel.windows, np.arange(len(backorder))
        steps = np.where(
            terms.waits, 1, window_lengths(self._supply, every, np.full(len(every), training.first)).clip(1)
        )
        by_costs = ndtri(
            (backorder / (backorder + terms.holding * steps + terms.waste / terms.shelf_life)).clip(
                1e-4, 1 - 1e-4
            )
        )
        priced, rules = ~np.isnan(terms.backorder), []
        for window in sorted(
            {max(each, 3) for each in (windows.short, windows.medium, windows.long, windows.longest)}
        ):
            z = by_costs
            if not priced.all():
                tried = training.run(
                    self.safety_stock(window, np.where(priced, z, SAFETY_FACTORS[:, None])),
                    len(SAFETY_FACTORS),
                )
                z = np.where(priced, z, reach_fill_rates(tried, SAFETY_FACTORS, fill_rate, None, Runner()))
            rules.append((window, z))
        return min(rules, key=lambda rule: training.run(self.safety_stock(*rule)).costs(backorder).sum())
