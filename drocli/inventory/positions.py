"""Where stock stands when a plan or a replay starts: from the stock file, the purchase orders, or neither."""

import numpy as np

from drocli.forecast import Forecaster, Panel, recent_mean, sales_in
from drocli.inventory.orders import PurchaseOrders
from drocli.inventory.simulation import Positions, Replay
from drocli.inventory.supply import DeliveryRecord, Supply, order_steps
from drocli.inventory.terms import Stock, Terms
from drocli.model import AnyArray, Flags, Ints

MAX_SERIES, MAX_CELLS, MAX_STEPS = 600, 16_000, 400


def counted_positions(supply: Supply, stock: Stock, orders: PurchaseOrders | None, step: int) -> Positions:
    """Today's stock of every series. `due_k` come as listed, and open purchase orders may be late."""
    at = Positions.holding(np.arange(len(stock.on_hand)), step, stock.on_hand)
    at = at.with_lines(
        np.broadcast_to(step + np.arange(stock.due.shape[1]), stock.due.shape), stock.due, False
    )
    if orders is not None:
        is_open = np.isnan(orders.received)
        due, quantity = _lines(at, orders, is_open, order_steps(supply, orders)[1], orders.quantity)
        at = at.with_lines(due, quantity, True)
    return _with_ages(supply, at, orders, None if orders is None else ~np.isnan(orders.received))


def backtest_replay(
    panel: Panel, supply: Supply, series: Ints, first: int, stock: Stock, orders: PurchaseOrders | None
) -> Replay:
    """From step `first` to the table's end. With purchase orders, it starts where the buyer then stood.

    The stock then is today's, less what has been received since, plus what has been sold.
    """
    end, record = len(panel.observed_periods), DeliveryRecord(supply, orders, len(supply.periods))
    if orders is None:
        return usual_replay(panel, supply, record, series, first, end)
    (placed, due, received), sales = order_steps(supply, orders), sales_in(panel, series, first, end)
    since = np.bincount(
        orders.series, orders.quantity * ((received >= first) & ~np.isnan(orders.received)), len(supply.terms)
    )
    on_hand = stock.on_hand[series] - since[series] + np.nansum(sales, axis=1)
    on_hand = np.where(np.isnan(on_hand), recent_mean(panel, series, first), on_hand)
    at = Positions.holding(series, first, np.where(supply.terms.waits[series], on_hand, on_hand.clip(0)))
    *lines, arrivals = _lines(
        at, orders, (placed < first) & (received >= first), due, orders.quantity, received
    )
    at = _with_ages(supply, at.with_lines(lines[0], lines[1], True), orders, received < first)
    arrivals = np.hstack([arrivals, at.due[:, arrivals.shape[1] :]])
    return Replay(supply, at, arrivals, sales, record.delays_near(np.arange(first, end))[series])


def actual_replay(replay: Replay, orders: PurchaseOrders) -> Replay:
    """The same replay with the purchase orders that were really placed, each arriving when it really did."""
    placed, due, received = order_steps(replay.supply, orders)
    *lines, arrivals = _lines(replay.start, orders, placed >= replay.first, due, orders.quantity, received)
    at, arrivals = (
        replay.start.with_lines(lines[0], lines[1], True),
        np.hstack([replay.start_arrivals, arrivals]),
    )
    return Replay(replay.supply, at, arrivals, replay.sales, np.zeros(replay.sales.shape, np.intp)).run(None)


def usual_replay(
    panel: Panel, supply: Supply, record: DeliveryRecord, series: Ints, first: int, end: int
) -> Replay:
    """It starts with a step's mean sales on hand, and as much due in each step until an order can arrive."""
    mean = recent_mean(panel, series, first)
    if (panel.outcomes[panel.periods < panel.observed_periods[first - 1] + 1] % 1 == 0).all():
        mean = mean.round()
    now = np.full(len(series), first)
    arrival = supply.promised(
        series, np.where(supply.may_order(series, now, first), now, supply.next_order(series, now))
    )
    due = np.tile(np.arange(first, min(arrival.max(), end)), (len(series), 1))
    at = Positions.holding(series, first, mean).with_lines(
        due, mean[:, None] * (due < arrival[:, None]), False
    )
    at, delays = _with_ages(supply, at, None, None), record.delays_near(np.arange(first, end))[series]
    return Replay(supply, at, at.due, sales_in(panel, series, first, end), delays)


def training_span(forecaster: Forecaster, terms: Terms, series: Ints, length: int) -> tuple[Ints, int, int]:
    """Which series to replay on the training rows, and the first step and the end, for paths of this
    `length`.

    Many series are thinned evenly by their sales, but one with a fill rate of its own is always replayed.
    """
    panel, span = forecaster.panel, forecaster.span
    first, end = panel.observed_periods.searchsorted([span.start, span.stop]).tolist()
    ranks = np.unique(np.linspace(0, len(series) - 1, MAX_SERIES).round().astype(np.intp))
    chosen = series[recent_mean(panel, series, end).argsort(kind="stable")[ranks]]
    steps = min((end - first) // 2, MAX_STEPS, max(MAX_CELLS // len(chosen), 6 * length))
    return (
        np.union1d(chosen, series[~np.isnan(terms.fill_rate[series])]),
        max(first + 1, end - max(steps, length)),
        end,
    )


def _lines(at: Positions, orders: PurchaseOrders, wanted: Flags, *columns: AnyArray) -> list[AnyArray]:
    """These columns of the `wanted` purchase orders, each as an array of shape (positions, lines)."""
    index = np.flatnonzero(wanted & np.isin(orders.series, at.series))
    index = index[orders.series[index].argsort(kind="stable")]
    rows = at.series.searchsorted(orders.series[index])
    lines = np.arange(len(index)) - rows.searchsorted(rows)
    arrays = [np.zeros((len(at), lines.max(initial=-1) + 1), each.dtype) for each in columns]
    for array, column in zip(arrays, columns, strict=True):
        array[rows, lines] = column[index]
    return arrays


def _with_ages(
    supply: Supply, at: Positions, orders: PurchaseOrders | None, is_received: Flags | None
) -> Positions:
    """The stock on hand is the latest receipts, and any more is in its last step. Else it came yesterday."""
    if not (expires := supply.can_expire[at.series]).any():
        return at
    step, arrived, rest = int(at.steps[0]), at.steps - 1, at.on_hand[0].clip(0) * expires
    if orders is not None and is_received is not None:
        received = np.minimum(order_steps(supply, orders)[2], step - 1)
        unexpired = (
            is_received & supply.can_expire[orders.series] & (supply.expiry(orders.series, received) >= step)
        )
        due, quantity = _lines(at, orders, unexpired, received, orders.quantity)
        at, rest = at.with_lines(due, quantity, False), (rest - quantity.sum(axis=1)).clip(0)
        days = np.arange(max(0, step - int(supply.terms.shelf_life[supply.can_expire].max())), step)
        oldest = days[0] + (supply.expiry(at.series[:, None], days[:-1]) < step).sum(axis=1)
        arrived = np.where(np.isin(at.series, orders.series[is_received]), oldest, arrived)
    return at.with_lines(arrived[:, None], rest[:, None], False)
