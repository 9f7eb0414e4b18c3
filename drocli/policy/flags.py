"""The rules that pick out the rows of a plan that a buyer should look at.

Each rule yields rows with an `Alert`. The money at stake is always a cost, in the units of the spec's costs,
so that alerts of different kinds can be ranked together.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from drocli.data import Calendar
from drocli.forecast import Panel, amount
from drocli.inventory import PurchaseOrders, order_steps
from drocli.model import Flags, Floats, Ints
from drocli.policy.outlook import Projection, StockOutlook
from drocli.results import Alert

# Stock is too much if its surplus would last this many quarters, and is this many times what is needed.
OVERSTOCK_QUARTERS, OVERSTOCK_FACTOR = 2 / 3, 2
UNUSUAL_FACTOR = 2
MIN_STRETCHES = 8
# A forecast is checked on this many recent periods, at least and at most.
MIN_CHECKED, MAX_CHECKED = 12, 28
# It is biased if sales and forecast differ by this factor, and by this many standard errors.
BIAS_FACTOR, BIAS_SCORE = 1.5, 4
# It is erratic if its errors add up to this share of the sales, though this share of periods have a sale.
ERRATIC_ERROR, REGULAR_SHARE = 0.9, 0.75

Alerts = Iterator[tuple[int, Alert]]


@dataclass(eq=False)
class Orders:
    """Some rows' orders of one outcome, with the costs of a unit: `holding` for a period, and `backorder`.

    An order answers for `steps` periods, which have the forecast `mean`, and finds `left` in stock. Up to
    `explained` of it is owed to a pack, a minimum or the wait for the delivery.
    """

    series: Ints
    outcome: int
    quantity: Floats
    left: Floats
    mean: Floats
    steps: Ints
    explained: Floats
    holding: Floats
    backorder: Floats


def stock_alerts(
    outlook: StockOutlook,
    seen: Projection,
    lots: Floats,
    purchases: PurchaseOrders | None,
    calendar: Calendar,
) -> Alerts:
    """On the stock as it was counted. `lots` is the least that each series can order."""
    yield from _runs_out(outlook, seen, calendar)
    yield from _overstock(outlook, seen, lots, calendar)
    if purchases is not None:
        yield from _overdue(outlook, seen, purchases, calendar)
    yield from _expires(outlook, seen)


def _runs_out(outlook: StockOutlook, seen: Projection, calendar: Calendar) -> Alerts:
    supply, series = outlook.orderer.supply, outlook.queries.at.series
    arrivals = supply.promised(series, outlook.next_order)
    for k in np.flatnonzero(seen.runs_out >= 0).tolist():
        when, ordered, due = (
            calendar.text(supply.periods[each[k]]) for each in (seen.runs_out, outlook.next_order, arrivals)
        )
        order = "An order placed now" if outlook.may_order[k] else f"The next order, on {ordered},"
        state = (
            f"Likely to run out by {when}"
            if outlook.queries.at.on_hand[0, k] > 0
            else f"Out of stock, and likely to be short by {when}"
        )
        text = (
            f"{state}. {order} is due on {due}, and the chance of a shortage before it "
            f"comes is {seen.chance_of_running_out[k]:.0%}."
        )
        yield k, Alert("runs-out", text, seen.owed[k] * outlook.orderer.backorder[series[k]])


def _overstock(outlook: StockOutlook, seen: Projection, lots: Floats, calendar: Calendar) -> Alerts:
    """At stake is the holding of the surplus until it sells, for a year at most."""
    orderer, at = outlook.orderer, outlook.queries.at
    position, quarter = at.inventory_position[0], orderer.supply.steps_a_quarter
    rate = outlook.queries.today.mean.sum(axis=1).clip(0) / orderer.lengths[at.series]
    needed = np.maximum(seen.ample_demand, outlook.queries.today.integer[:, 0])
    surplus = position - seen.expiring - needed
    allowed = np.maximum(OVERSTOCK_FACTOR * needed, OVERSTOCK_QUARTERS * quarter * rate) + lots
    for k in np.flatnonzero(surplus > allowed).tolist():
        held_for = min(4 * quarter, surplus[k] / rate[k]) if rate[k] > 0 else 4 * quarter
        held = held_for * (surplus[k] - rate[k] * held_for / 2)
        lasts = (
            f"would last about {position[k] / rate[k]:,.0f} {calendar.noun}s"
            if position[k] < 8 * quarter * rate[k]
            else "would last for years"
            if calendar.dated
            else "hardly sell"
        )
        text = f"The {amount(position[k])} on hand and due {lasts}; {amount(needed[k])} would be ample."
        yield k, Alert("overstock", text, held * orderer.supply.terms.holding[at.series[k]])


def _overdue(outlook: StockOutlook, seen: Projection, lines: PurchaseOrders, calendar: Calendar) -> Alerts:
    """At stake is the forecast demand, until the order's window ends, that only these units can serve."""
    supply, at = outlook.orderer.supply, outlook.queries.at
    due, position = order_steps(supply, lines)[1], at.inventory_position[0]
    overdue = np.flatnonzero(np.isnan(lines.received) & (due < at.steps[0]) & (lines.quantity > 0))
    for k in np.flatnonzero(np.isin(at.series, lines.series[overdue])).tolist():
        own = overdue[lines.series[overdue] == at.series[k]]
        since = np.where(np.isnan(lines.due[own]), supply.periods[due[own].clip(0)], lines.due[own]).min()
        late = lines.quantity[own].sum()
        needed = np.clip(seen.demand[k] - (position[k] - late), 0, late)
        text = f"{late:g} due since {calendar.text(int(since))} is overdue, and counts as coming."
        yield k, Alert("overdue", text, needed * outlook.orderer.backorder[at.series[k]])


def _expires(outlook: StockOutlook, seen: Projection) -> Alerts:
    """Fresh goods are ordered with a margin that often goes to waste. More than that is an exception."""
    at = outlook.queries.at
    position, waste = at.inventory_position[0], outlook.orderer.supply.terms.waste[at.series]
    for k in np.flatnonzero(seen.expiring > np.maximum(seen.margin, 1e-9 * np.abs(position))).tolist():
        text = (
            f"About {amount(seen.expiring[k])} of the {amount(position[k])} on hand and due are likely to "
            "expire unsold."
        )
        yield k, Alert("expires", text, seen.expiring[k] * waste[k])


def unusual_orders(panel: Panel, orders: Orders) -> Alerts:
    """Against the sales in the last year's stretches of as many periods as the order answers for."""
    noun, periods = panel.calendar.noun, panel.observed_periods[-panel.windows.longest :]
    sales = _sales(panel, orders.series, periods, orders.outcome)
    for steps in np.unique(orders.steps[orders.steps + MIN_STRETCHES <= len(periods)]).tolist():
        index = np.flatnonzero(orders.steps == steps)
        totals = np.lib.stride_tricks.sliding_window_view(sales[index], steps, axis=1).sum(axis=2)
        enough = (~np.isnan(totals)).sum(axis=1) >= MIN_STRETCHES
        index, totals = index[enough], np.sort(totals[enough], axis=1)
        # Of the stretches with a sale, all but the largest twentieth. NaN sorts last.
        last = (~np.isnan(totals)).sum(axis=1) - 1 - (totals > 0).sum(axis=1) // 20
        most, least = totals[np.arange(len(index)), last], totals[:, 0]
        quantity, level = orders.quantity[index], (orders.quantity + orders.left)[index]
        above = np.minimum(quantity, level) - orders.explained[index] > UNUSUAL_FACTOR * most
        below = UNUSUAL_FACTOR * (np.maximum(quantity, level) + orders.explained[index]) < least
        span = f"a {noun}" if steps == 1 else f"{steps} {noun}s"
        for j in np.flatnonzero((above & (quantity > 0)) | below).tolist():
            k = int(index[j])
            if above[j]:
                usual = f"rarely more than {amount(most[j])} sell"
                at_stake = (quantity[j] - most[j]) * orders.holding[k] * steps
            else:
                usual = f"at least {amount(least[j])} have always sold"
                at_stake = (least[j] - max(quantity[j], level[j])) * orders.backorder[k]
            text = (
                f"The order is {amount(quantity[j])}, though {usual} in {span}. "
                f"The forecast is {amount(orders.mean[k])}."
            )
            yield k, Alert("unusual-order", text, at_stake)


def checked_rows(panel: Panel, series: Ints) -> Ints:
    """Shape (series, periods): the positions of the recent rows that can check a forecast, or -1."""
    count = int(np.clip(panel.windows.medium, MIN_CHECKED, MAX_CHECKED))
    positions = _positions(panel, series, panel.observed_periods[-count:])
    usable = ~panel.sold_out[positions] & ~panel.outliers[positions]
    # A series' first row has nothing to be forecast from.
    return np.where(usable & (positions > panel.first_rows[panel.series[positions]]), positions, -1)


def poor_forecasts(panel: Panel, orders: Orders, positions: Ints, forecasts: Floats) -> Alerts:
    """`forecasts` are those of the `checked_rows`. At stake is the cost of such an error in each step."""
    checked: Flags = positions >= 0
    sales = panel.outcomes[positions, orders.outcome] * checked
    errors, count = (sales - forecasts) * checked, checked.sum(axis=1).clip(1)
    sold, bias, error = (each.sum(axis=1) / count for each in (sales, errors, np.abs(errors)))
    expected = sold - bias
    # Counts vary at least as a Poisson's do, however steady a few of them look.
    noise = np.maximum(sold, expected).clip(0) * (sales % 1 == 0).all(axis=1)
    lumpy = np.maximum(noise, np.maximum(sold, expected) * _dispersion(panel, orders))
    variance = np.maximum((((errors - bias[:, None]) * checked) ** 2).sum(axis=1) / count, lumpy)
    regular = (sales > 0).sum(axis=1) >= REGULAR_SHARE * count
    biased = (np.maximum(sold, expected) > BIAS_FACTOR * np.minimum(sold, expected)) & (
        bias**2 * count > BIAS_SCORE**2 * variance
    )
    # An item that sold nothing lately is judged only while something is still expected of it.
    biased &= (sold > 0) | (orders.mean > expected * orders.steps / BIAS_FACTOR)
    erratic = regular & (error > ERRATIC_ERROR * sold) & (error**2 > 4 * noise)
    noun = panel.calendar.noun
    for k in np.flatnonzero((biased | erratic) & (count >= MIN_STRETCHES)).tolist():
        verdict = f"was {amount(expected[k])}" if biased[k] else f"was off by {amount(error[k])}"
        text = f"In the last {count[k]} {noun}s {amount(sold[k])} sold a {noun}, and the forecast {verdict}."
        unit = orders.backorder[k] if biased[k] and bias[k] > 0 else orders.holding[k]
        yield k, Alert("poor-forecast", text, error[k] * orders.steps[k] * unit)


def _dispersion(panel: Panel, orders: Orders) -> Floats:
    """The last year's variance over its mean. Successive differences leave out shifts of level."""
    sales = _sales(panel, orders.series, panel.observed_periods[-panel.windows.longest :], orders.outcome)
    total = np.nansum(np.abs(sales), axis=1)
    return np.nansum(np.diff(sales, axis=1) ** 2, axis=1) / 2 / np.where(total > 0, total, np.inf)


def _positions(panel: Panel, series: Ints, periods: Ints) -> Ints:
    """Shape (series, periods): in the panel, or -1. A new item, beyond the panel's series, has none."""
    last = len(panel.positions) - 1
    return np.where(series[:, None] > last, -1, panel.positions[series.clip(max=last)[:, None], periods])


def _sales(panel: Panel, series: Ints, periods: Ints, outcome: int) -> Floats:
    """NaN in a gap, or for an outlier."""
    positions = _positions(panel, series, periods)
    return np.where((positions >= 0) & ~panel.outliers[positions], panel.outcomes[positions, outcome], np.nan)
