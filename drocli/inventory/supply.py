"""When an order may be placed, when it arrives, and when its goods expire.

Time is counted in steps: step k is the k-th open period, of the table and then of the future. An order is
placed at the start of a step, and a delivery can be sold in the step in which it arrives.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drocli.data import Calendar
from drocli.inventory.orders import PurchaseOrders
from drocli.inventory.terms import Terms
from drocli.model import Flags, Floats, Ints

DELAY_QUANTILES = 200
# A path of demand is long enough for all but this share of the late deliveries.
UNCOVERED_DELAYS = 0.01
# An order is overtaken by one of at most this many later ones.
LATER_ORDERS = 4


@dataclass(eq=False)
class Supply:
    """`periods` and `weekdays` go by step. `delays` has each series' quantiles of the steps of lateness."""

    terms: Terms
    periods: Ints
    weekdays: Ints
    delays: Ints
    steps_a_quarter: float

    @staticmethod
    def of(terms: Terms, calendar: Calendar, observed: Ints, ahead: int = 1) -> "Supply":
        """Deliveries come as promised. No path can be longer than the table, so nor need the future be."""
        future = calendar.following(observed[-1], ahead + len(observed) + 2 * calendar.periods_per_week)
        periods = np.append(observed, future)
        weekdays = calendar.date_parts(periods).get("weekday", np.zeros(len(periods))).astype(np.intp)
        return Supply(
            terms,
            periods,
            weekdays,
            np.zeros((len(terms), 1), np.intp),
            max(3, (calendar.periods_per_year or 52) / 4 * len(periods) / (np.ptp(periods) + 1)),
        )

    def step_of(self, periods: Floats) -> Ints:
        """The first step at or after each period. Before the table, every period counts as a step."""
        return np.where(
            periods < self.periods[0], periods - self.periods[0], self.periods.searchsorted(periods)
        ).astype(np.intp)

    def may_order(self, series: Ints, steps: Ints, first: int) -> Flags:
        """`first` is the step from which `order_every` counts."""
        on_time = (steps - first) % self.terms.order_every[series] == 0
        return on_time & self.terms.order_days[series, self.weekdays.take(steps, mode="clip")]

    def next_order(self, series: Ints, steps: Ints) -> Ints:
        """After an order at `steps`, the next step at which one may be placed."""
        earliest = steps + self.terms.order_every[series]
        by_weekday = np.maximum(
            self._next_on_weekday.take(earliest, axis=0, mode="clip"), earliest[..., None]
        )
        return by_weekday.min(axis=-1, where=self.terms.order_days[series], initial=2 * len(self.periods))

    @cached_property
    def _next_on_weekday(self) -> Ints:
        """Shape (steps, 7): the first step from this one on that falls on each weekday."""
        steps = np.arange(len(self.periods))[:, None]
        own = np.where(self.weekdays[:, None] == np.arange(7), steps, len(steps))
        return np.minimum.accumulate(own[::-1])[::-1]

    def promised(self, series: Ints, steps: Ints) -> Ints:
        """The step in which an order placed at `steps` is due."""
        return self._after(steps, self.terms.lead_time[series], self.terms.lead_is_calendar[series])

    def expiry(self, series: Ints, arrivals: Ints) -> Ints:
        """The last step in which a delivery can be sold; beyond every path if it keeps."""
        life = np.minimum(self.terms.shelf_life[series], 4 * len(self.periods)).astype(np.intp)
        return self._after(arrivals, life, self.terms.shelf_is_calendar[series]) - 1

    def _after(self, steps: Ints, length: Ints, counts_closed_periods: Flags) -> Ints:
        if not counts_closed_periods.any():
            return steps + length
        by_calendar = self.periods.searchsorted(self.periods.take(steps, mode="clip") + length)
        return np.where(counts_closed_periods, np.maximum(by_calendar, steps), steps + length)

    def path_lengths(self, step: int, cycle: int) -> Ints:
        """How many steps of demand bear on an order placed in the `cycle` steps from this one."""
        series, steps = np.arange(len(self.terms))[:, None], step + np.arange(cycle)
        late = np.quantile(self.delays, 1 - UNCOVERED_DELAYS, axis=1, method="lower").clip(0)[:, None]
        next_arrival = self.promised(series, self.next_order(series, steps)) + late
        expired = self.expiry(series, self.promised(series, steps) + late) + 1
        return (np.maximum(next_arrival, expired * self.can_expire[:, None]) - steps).max(axis=1).clip(1)

    @cached_property
    def can_expire(self) -> Flags:
        return np.isfinite(self.terms.shelf_life)

    def draw_arrivals(self, series: Ints, due: Ints, earliest: Ints, paths: int, first_draw: int) -> Ints:
        """For deliveries of shape (series, lines) that cannot come before `earliest`: (series, paths, lines).

        The draws are a Kronecker sequence, which covers the delays more evenly than chance would.
        """
        delays = self.delays[series]
        if not delays.any():
            return np.maximum(due, earliest)[:, None]
        irrational = np.sqrt(2.0 + np.arange(first_draw, first_draw + due.shape[1]) * 4)
        draws = (np.arange(paths)[:, None] + 0.5) * irrational % 1
        passed = (delays[:, None] < (earliest - due)[:, :, None]).sum(axis=2)
        # A delivery later than any before it starts its wait anew.
        unheard_of = passed == delays.shape[1]
        passed, due = np.where(unheard_of, 0, passed)[:, None], np.where(unheard_of, earliest, due)
        ranks = (passed + draws * (delays.shape[1] - passed)).astype(np.intp)
        return np.maximum(
            due[:, None] + delays[np.arange(len(series))[:, None, None], ranks], earliest[:, None]
        )

    def draw_windows(self, series: Ints, steps: Ints, paths: int) -> tuple[Ints, Ints]:
        """For an order at `steps`, when it arrives and when the first later order does: (series, paths)."""
        placed = [steps]
        for _ in range(LATER_ORDERS):
            placed.append(self.next_order(series, placed[-1]))
        orders = np.column_stack(placed)
        arrivals = self.draw_arrivals(series, self.promised(series[:, None], orders), orders, paths, 0)
        return arrivals[:, :, 0], arrivals[:, :, 1:].min(axis=2)


class DeliveryRecord:
    """How late the purchase orders came that were received before a step, by item and by supplier.

    An item's own record counts by Bühlmann's credibility: fully where items clearly differ, and hardly where
    their differences may be chance.
    """

    def __init__(self, supply: Supply, orders: PurchaseOrders | None, before: int) -> None:
        self._supply = supply
        self._pools: list[tuple[int, Ints, Ints, float]] = []
        if orders is None:
            return
        placed, due, received = order_steps(supply, orders)
        seen = np.flatnonzero(received < before)
        seen = seen[placed[seen].argsort(kind="stable")]
        series, self._placed, self._delays = orders.series[seen], placed[seen], (received - due)[seen]
        suppliers = supply.terms.supplier
        for supplier in np.unique(suppliers[series]):
            lines = np.flatnonzero(suppliers[series] == supplier)
            prior = _prior_count(series[lines], self._delays[lines])
            for item in np.flatnonzero(suppliers == supplier).tolist():
                own = lines[series[lines] == item]
                self._pools.append((item, own, lines, len(own) / (len(own) + prior)))

    @cached_property
    def learned(self) -> Supply:
        """The supply, with each item's distribution of delays."""
        if not self._pools:
            return self._supply
        levels = (np.arange(DELAY_QUANTILES) + 0.5) / DELAY_QUANTILES
        delays = np.zeros((len(self._supply.terms), DELAY_QUANTILES), np.intp)
        for item, own, lines, credibility in self._pools:
            weights = (1 - credibility) / len(lines) + np.isin(lines, own) * credibility / max(len(own), 1)
            delays[item] = np.quantile(self._delays[lines], levels, weights=weights, method="inverted_cdf")
        return replace(self._supply, delays=delays)

    def delays_near(self, steps: Ints) -> Ints:
        """Shape (series, steps): for an order that was never placed, the delay of one placed about then."""
        delays = np.zeros((len(self._supply.terms), len(steps)), np.intp)
        for item, own, lines, credibility in self._pools:
            random = np.random.default_rng(item)
            for pool, used in (
                (lines, np.full(len(steps), True)),
                (own, random.random(len(steps)) < credibility),
            ):
                nearby = self._placed[pool].searchsorted(steps) + random.integers(-3, 3, len(steps))
                if used.any():
                    delays[item, used] = self._delays[pool[nearby % len(pool)]][used]
        return delays


def order_steps(supply: Supply, orders: PurchaseOrders) -> tuple[Ints, Ints, Ints]:
    """When each line was placed, due and received. An open line is received after every step."""
    never = supply.periods[-1] + 1
    placed, due, received = (
        supply.step_of(np.nan_to_num(each, nan=never))
        for each in (orders.ordered, orders.due, orders.received)
    )
    promised = np.where(np.isnan(orders.ordered), received, supply.promised(orders.series, placed))
    due = np.where(np.isnan(orders.due), promised, due)
    return (
        np.where(np.isnan(orders.ordered), due - supply.terms.lead_time[orders.series], placed),
        due,
        received,
    )


def _prior_count(series: Ints, delays: Ints) -> float:
    """The variance of the delays within items over that between them, by a one-way analysis of variance."""
    index = np.unique(series, return_inverse=True)[1]
    counts = np.bincount(index)
    if not 1 < len(counts) < len(delays):
        return np.inf
    means = np.bincount(index, delays) / counts
    within = ((delays - means[index]) ** 2).sum() / (len(delays) - len(counts))
    spread = counts @ (means - delays.mean()) ** 2 - (len(counts) - 1) * within
    between = spread / (len(delays) - counts @ counts / len(delays))
    return max(within / between, 1e-3) if between > 0 else np.inf
