"""A buyer's terms for each series, from the spec and the stock file, and what it has on hand and due.

A cell comes before the spec, and an empty one leaves it. A fault in a row fails only that series.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np

from drocli.data import DAY, HOUR, WEEK, YEAR, Calendar, Inputs, weekdays
from drocli.errors import DrotrimmError, InputError, listing, shown, suggest
from drocli.inventory.costs import read_costs
from drocli.inventory.orders import PurchaseOrders
from drocli.inventory.stock_columns import LEVELS, MAX_PERIODS_AHEAD, StockColumns, far_above_sales
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.names import fold
from drocli.parallel import Runner
from drocli.problems import lots, stated
from drocli.solvers import HingeModels
from drocli.spec import STOCK_KEYS, WEEKDAYS, SharedLimit, read_duration, read_shortage, read_weekdays
from drocli.tables import Table

T = TypeVar("T")
_SECONDS = {"hours": HOUR, "days": DAY, "weeks": WEEK, "months": YEAR / 12}
_EVERY_DAY: tuple[bool, ...] = (True,) * 7


@dataclass(eq=False)
class Terms:
    """Each array has an entry for each series."""

    # For a unit and an open period.
    holding: Floats
    # NaN where a fill rate sets it: the series' own, or where that is NaN too, the spec's for the whole plan.
    backorder: Floats
    fill_rate: Floats
    waste: Floats
    # NaN if unknown.
    cost: Floats
    # The bounds and lots of an order, as in `HingeModels`.
    low: Floats
    high: Floats
    pack: Floats
    min_order: Floats
    waits: Flags
    # These count open periods; or, where given in calendar time, closed ones too. No shelf life is inf.
    lead_time: Ints
    lead_is_calendar: Flags
    shelf_life: Floats
    shelf_is_calendar: Flags
    # In open periods.
    order_every: Ints
    # With shape (series, 7), from Monday.
    order_days: Flags
    # A code, or -1.
    supplier: Ints
    # The buyer's own rule, or NaN.
    reorder_point: Floats
    order_up_to: Floats

    def __len__(self) -> int:
        return len(self.holding)

    def take(self, index: AnyArray | slice) -> "Terms":
        return Terms(*(getattr(self, each.name)[index] for each in fields(self)))


# The terms of a series that failed and has none in the spec, so that arrays stay finite. It never orders.
_STAND_INS: dict[str, Any] = {
    **dict.fromkeys(("fill_rate", "cost", *LEVELS), np.nan),
    **dict.fromkeys(("waste", "low", "high", "pack", "min_order", "waits"), 0),
    **dict.fromkeys(("lead_time", "lead_is_calendar", "shelf_is_calendar"), 0),
    **dict.fromkeys(("holding", "backorder", "order_every", "order_days"), 1),
    "shelf_life": np.inf,
}


@dataclass(eq=False)
class Stock:
    """Each array and list has an entry for each series. `due[:, k]` arrives in the period k + 1 from now.

    `numbers` holds what shared limits count or are bounded by, under folded names; a bound is NaN for none.
    `labels` holds the supplier, the columns named in `per` and those that are only carried along.
    `carries` says whether stock carries over from one period to the next.
    """

    terms: Terms
    on_hand: Floats
    due: Floats
    numbers: dict[str, Floats] = field(default_factory=dict)
    labels: dict[str, list[str]] = field(default_factory=dict)
    errors: dict[int, DrotrimmError] = field(default_factory=dict)
    unknown_series: set[tuple[str, ...]] = field(default_factory=set)
    carries: bool = False
    supplier_column: str | None = None

    def take(self, series: Ints) -> "Stock":
        chosen = series.tolist()
        return replace(
            self,
            terms=self.terms.take(series),
            on_hand=self.on_hand[series],
            due=self.due[series],
            numbers={name: each[series] for name, each in self.numbers.items()},
            labels={name: [each[index] for index in chosen] for name, each in self.labels.items()},
            errors={index: self.errors[each] for index, each in enumerate(chosen) if each in self.errors},
        )


def read_stock(
    table: Table | None,
    inputs: Inputs,
    runner: Runner,
    *,
    orders: PurchaseOrders | None = None,
    needs_on_hand: bool = True,
) -> Stock:
    """Without a table, every series has the spec's terms and nothing on hand.

    Unless it `needs_on_hand`, that is NaN where the table does not give it.
    """
    columns = StockColumns(table, inputs, runner)
    columns.match(needs_on_hand, orders is not None)
    carries = inputs.spec.problem.carries_stock or orders is not None
    carries = carries or any(any(columns.texts(term)) for term in STOCK_KEYS)
    waits = np.array(_own_or_spec(columns, "shortage", read_shortage, "lost")) == "waits"
    on_hand, due = np.full(columns.count, 0.0 if needs_on_hand else np.nan), np.zeros((columns.count, 0))
    if needs_on_hand and table is not None:
        on_hand, due = _on_hand(columns, waits), _due(columns, orders)
    elif orders is not None:
        on_hand = columns.numbers("on_hand", may_be_negative=waits)
    labels = _labels(columns)
    supplier = _suppliers(columns, labels)
    shelf_life, shelf_is_calendar = _shelf_lives(columns)
    lead_time, lead_is_calendar = _lead_times(columns, supplier, orders)
    order_every, order_days = _order_times(columns)
    costs = read_costs(columns, shelf_life, _open_periods_a_year(inputs.dataset.calendar), carries)
    terms = Terms(
        **vars(costs),
        **_lots(columns),
        **_levels(columns),
        waits=waits,
        lead_time=lead_time,
        lead_is_calendar=lead_is_calendar,
        shelf_life=shelf_life,
        shelf_is_calendar=shelf_is_calendar,
        order_every=order_every,
        order_days=order_days,
        supplier=supplier,
    )
    numbers, unfilled = _limit_columns(columns, labels)
    errors = unfilled | (orders.errors if orders else {}) | columns.errors
    failed = list(errors)
    # A series that failed is still replayed, on the spec's terms, so that its fault moves no other order.
    usual = _spec_terms(inputs) if failed and table is not None else None
    for name, value in _STAND_INS.items():
        getattr(terms, name)[failed] = value if usual is None else getattr(usual, name)[failed]
    on_hand[failed], due[failed] = 0, 0
    return Stock(
        terms,
        on_hand,
        due,
        numbers,
        labels,
        errors,
        columns.unknown_series,
        carries,
        columns.column("supplier"),
    )


def _spec_terms(inputs: Inputs) -> Terms | None:
    try:
        return read_stock(None, inputs, Runner()).terms
    except InputError:
        return None


def _own_or_spec(columns: StockColumns, term: str, read: Callable[[Any], T], default: T) -> list[T]:
    given = getattr(columns.problem, term)
    try:
        usual = default if given is None else read(given)
    except ValueError as error:
        raise InputError(f"problem.{term}: " + str(error).replace(". ", ".\n", 1)) from None
    return [usual if each is None else each for each in columns.parsed(term, read)]


def _quantities(columns: StockColumns, term: str, values: Floats | None = None) -> Floats:
    values = columns.numbers(term) if values is None else values
    if term in columns.spelled:
        far = far_above_sales(columns.dataset, np.arange(columns.count), np.abs(values))
        columns.warn(term, far, "is far more than this series ever sold. Check it, and its unit.")
    return values


def _on_hand(columns: StockColumns, waits: Flags) -> Floats:
    on_hand = _quantities(columns, "on_hand", columns.numbers("on_hand", may_be_negative=waits))
    columns.fail("on_hand", np.isnan(on_hand), "the value is missing.\nFill it in; write 0 for none.")
    return on_hand


def _due(columns: StockColumns, orders: PurchaseOrders | None) -> Floats:
    dues = {term: period for term, period in columns.dues.items() if period <= MAX_PERIODS_AHEAD}
    if late := [columns.spelled[term] for term in columns.dues if term not in dues]:
        columns.runner.warn(
            f"{listing(late)} would arrive after the order, so plays no part. Check problem.lead_time."
        )
    due = np.zeros((columns.count, max(dues.values(), default=0)))
    awaited = np.isin(np.arange(columns.count), orders.series[np.isnan(orders.received)] if orders else [])
    for term, period in dues.items():
        due[:, period - 1] = np.nan_to_num(_quantities(columns, term))
        message = (
            "this series also has open purchase orders, so a delivery may count twice.\nKeep one of the two."
        )
        columns.fail(term, awaited & (due[:, period - 1] > 0), message)
    return due


def _lots(columns: StockColumns) -> dict[str, Floats]:
    problem = columns.problem
    own = {term: _quantities(columns, term) for term in ("pack", "min_order")}
    usual_pack, usual_min_order = (each[0] for each in lots(problem))
    pack = np.where(own["pack"] > 0, own["pack"], usual_pack)
    min_order = np.where(np.isnan(own["min_order"]), usual_min_order, own["min_order"])
    low = np.full(columns.count, np.fmax(stated(problem, "min"), 0.0))
    own_high = columns.numbers("max")
    high = np.where(
        np.isnan(own_high), np.inf if problem.max in (None, {}) else stated(problem, "max"), own_high
    )
    in_parts = (pack % 1 > 0) & (stated(problem, "integer") == 1)
    columns.fail("pack", in_parts, "the pack is not a whole number.\nCorrect it.")
    models = HingeModels(low, low, low, high, pack, min_order, low)
    too_large = models.in_packs(np.maximum(low, min_order), True) > high
    message = "no order between min and max is allowed.\nWiden them."
    columns.fail("max", (low > 0) & too_large & ~np.isnan(own_high), message)
    columns.fail("pack", (low > 0) & too_large, message)
    message = "is less than one pack or the minimum order, so nothing can be ordered."
    columns.warn("max", (own_high > 0) & (too_large | (pack > high)), message)
    return {"low": low, "high": high, "pack": pack, "min_order": min_order}


def _levels(columns: StockColumns) -> dict[str, Floats]:
    point, up_to = columns.numbers("reorder_point", may_be_negative=True), columns.numbers("order_up_to")
    # They serve only a rival method, so a fault in them must not cost the series its order.
    columns.warn("order_up_to", up_to < point, "is below the reorder point, so min-max cannot use it.")
    return {
        term: np.where(up_to < point, np.nan, each) for term, each in zip(LEVELS, (point, up_to), strict=True)
    }


def _open_in_week(calendar: Calendar) -> Ints:
    """The open periods of one week."""
    periods = np.arange(calendar.periods_per_week)
    return periods[calendar.is_open(periods)]


def _open_periods_a_year(calendar: Calendar) -> float:
    return calendar.periods_per_year * len(_open_in_week(calendar)) / calendar.periods_per_week


def _in_periods(calendar: Calendar, value: Any) -> tuple[float, bool]:
    """A length of time in periods, and whether it was given in calendar time."""
    count, unit = read_duration(value)
    if not unit:
        return count, False
    if not calendar.dated:
        raise ValueError(
            f"the periods have no dates, so {shown(value)} cannot be counted. Give it in periods."
        )
    periods = count * _SECONDS[unit] / calendar.seconds
    # Months differ in length: 30 days and 31 are both one.
    slack = 0.03 * periods if (calendar.unit == "M") != (unit == "months") else 1e-9
    return (round(periods) if abs(periods - round(periods)) <= min(slack, 0.2) else periods), True


def _shelf_lives(columns: StockColumns) -> tuple[Floats, Flags]:
    calendar = columns.dataset.calendar

    def read(value: Any) -> tuple[float, bool]:
        periods, is_calendar = _in_periods(calendar, value)
        if periods < 1:
            raise ValueError(
                f"{shown(value)} is less than one {calendar.noun}. "
                "Plan with a shorter data.period, or leave it empty for goods that keep."
            )
        return math.floor(periods), is_calendar

    lives, is_calendar = zip(*_own_or_spec(columns, "shelf_life", read, (math.inf, False)), strict=True)
    return np.array(lives, dtype=float), np.array(is_calendar)


def _lead_times(columns: StockColumns, supplier: Ints, orders: PurchaseOrders | None) -> tuple[Ints, Flags]:
    calendar, runner = columns.dataset.calendar, columns.runner

    def read(value: Any) -> tuple[float, bool]:
        periods, is_calendar = _in_periods(calendar, value)
        if periods > (MAX_PERIODS_AHEAD if is_calendar else 366):
            raise ValueError(
                f"{shown(value)} is too many periods ahead. Correct it, or use a longer data.period."
            )
        return periods, is_calendar

    given = _own_or_spec(columns, "lead_time", read, (math.nan, False))
    lead, is_calendar = (np.array(each) for each in zip(*given, strict=True))
    lead = lead.astype(float)
    if count := int((lead % 1 > 0).sum()):
        runner.note(f"the lead time of {count:,} series is rounded up to whole {calendar.noun}s.")
    history = max(map(len, columns.dataset.series))
    remedy = "If it counts days, name the column lead_time_days."
    columns.warn(
        "lead_time",
        ~is_calendar & (lead > history / 2),
        f"{calendar.noun}s is over half the history. {remedy}",
    )
    if orders is not None:
        promised = _promised_lead_times(orders, supplier)
        far = (lead > 3 * promised + 2) | (promised > 3 * lead + 3)
        columns.warn(
            "lead_time", far, "is far from the lead time of this series' purchase orders. Check its unit."
        )
        if (learned := np.isnan(lead) & ~np.isnan(promised)).any():
            runner.note(
                f"{learned.sum():,} series have no lead time, and take the median of the purchase orders."
            )
        lead, is_calendar = np.where(learned, promised, lead), is_calendar | learned
    if (unknown := np.isnan(lead) & columns.listed).any() and (orders is not None or (lead > 0).any()):
        first = columns.dataset.describe(columns.dataset.series[int(unknown.argmax())])
        runner.warn(
            f"{unknown.sum():,} series{f', such as {first},' * bool(first)} have no lead time, so their "
            "orders are taken to arrive at once. Give them one, or set problem.lead_time."
        )
    return np.ceil(np.nan_to_num(lead)).astype(np.intp), is_calendar


def _promised_lead_times(orders: PurchaseOrders, supplier: Ints) -> Floats:
    """The median of each series' orders, or else of its supplier's. Without a promise, the receipt counts."""
    taken = np.where(np.isnan(orders.due), orders.received, orders.due) - orders.ordered
    series, taken = orders.series[~np.isnan(taken)], taken[~np.isnan(taken)]

    def medians(codes: Ints) -> dict[int, float]:
        order = np.argsort(codes)
        keys, starts = np.unique(codes[order], return_index=True)
        parts = np.split(taken[order], starts)[1:]
        return {
            key: float(np.median(part)) for key, part in zip(keys.tolist(), parts, strict=True) if key >= 0
        }

    own, shared = medians(series), medians(supplier[series])
    found = [own.get(index, shared.get(code, np.nan)) for index, code in enumerate(supplier.tolist())]
    return np.minimum(found, MAX_PERIODS_AHEAD)


def _order_times(columns: StockColumns) -> tuple[Ints, Flags]:
    calendar = columns.dataset.calendar
    open_periods = _open_in_week(calendar)

    def read_interval(value: Any) -> int:
        periods, is_calendar = _in_periods(calendar, value)
        if is_calendar and len(open_periods) < calendar.periods_per_week:
            weeks = periods / calendar.periods_per_week
            periods = math.nan if weeks % 1 else weeks * len(open_periods)
        if periods % 1 != 0 or not 1 <= periods <= 366:
            raise ValueError(
                f"{shown(value)} is no whole number of open {calendar.noun}s from 1 to 366. "
                "Give the periods between orders, or use order_days."
            )
        return int(periods)

    def read_days(value: Any) -> tuple[bool, ...]:
        days = read_weekdays(value)
        if not calendar.dated:
            raise ValueError("the periods have no dates, so no weekdays. Use order_every.")
        if not calendar.has_weekdays:
            if len(days) > 1:
                raise ValueError(
                    f"a plan by the {calendar.noun} cannot order on several weekdays. "
                    "Name one, or set data.period: day."
                )
            return _EVERY_DAY
        open_days = set(weekdays(calendar.times(open_periods)).tolist())
        if closed := [WEEKDAYS[day] for day in days if day not in open_days]:
            if len(closed) == len(days):
                raise ValueError(
                    f"the data never has a row on {listing(closed)}. Name a day on which you are open."
                )
            if len(days) < 7:
                columns.runner.warn(
                    f"the data never has a row on {listing(closed)}, so no order is placed then."
                )
        return tuple(day in days for day in range(7))

    every = np.array(_own_or_spec(columns, "order_every", read_interval, 1), dtype=np.intp)
    days = np.array(_own_or_spec(columns, "order_days", read_days, _EVERY_DAY))
    own_every, own_days = (
        np.array([each is not None for each in columns.parsed(term, str)])
        for term in ("order_every", "order_days")
    )
    message = "order_every and order_days both say when to order.\nEmpty one of the two cells."
    columns.fail("order_days", (every > 1) & ~days.all(axis=1) & own_every & own_days, message)
    for term, key, own in (("order_days", "order_every", own_days), ("order_every", "order_days", own_every)):
        if calendar.has_weekdays and getattr(columns.problem, key) is not None and own.any():
            columns.runner.warn(
                f"for {own.sum():,} series, the column {shown(columns.spelled[term])} of "
                f"{columns.table.name} says when to order, not problem.{key}."
            )
    every[own_days & ~own_every & calendar.has_weekdays], days[own_every & ~own_days] = 1, True
    return every, days


def _labels(columns: StockColumns) -> dict[str, list[str]]:
    groups = [group.name for group in columns.dataset.groups]
    grouping = [name for limit in columns.problem.shared_limits or [] for name in limit.per]
    labels = {}
    for name in ["supplier"] * ("supplier" in columns.spelled) + grouping:
        if fold(name) in map(fold, groups):
            continue
        if not (column := columns.column(name)):
            raise InputError(
                f"unknown group column {shown(name)}.\n"
                f"{columns.hint(name) or suggest(name, groups) + ' '}Or add it to the stock file."
            )
        # `Acme` and `ACME` are one supplier.
        spellings: dict[str, str] = {}
        labels[column] = [spellings.setdefault(fold(text), text) for text in columns.texts(name)]
    return labels | {name: columns.texts(name) for name in columns.carried}


def _values_of(columns: StockColumns, labels: dict[str, list[str]], name: str) -> list[str]:
    """Each series' value in a group column, or in a column of `labels`."""
    for position, group in enumerate(columns.dataset.groups):
        if fold(group.name) == fold(name):
            return [each.key[position] for each in columns.dataset.series]
    return labels.get(columns.column(name) or "", [""] * columns.count)


def _suppliers(columns: StockColumns, labels: dict[str, list[str]]) -> Ints:
    names = _values_of(columns, labels, "supplier")
    codes = {name: code for code, name in enumerate(sorted(set(names) - {""}))}
    return np.array([codes.get(name, -1) for name in names], dtype=np.intp)


def _limit_columns(
    columns: StockColumns, labels: dict[str, list[str]]
) -> tuple[dict[str, Floats], dict[int, DrotrimmError]]:
    """The numbers that shared limits name, and an error for each series that lacks one."""
    numbers: dict[str, Floats] = {}
    errors: dict[int, DrotrimmError] = {}
    for limit in columns.problem.shared_limits or []:
        name = fold(limit.use)
        usual = (
            1.0 if name == "units" else stated(columns.problem, name) if name in ("price", "cost") else np.nan
        )
        if not columns.column(name) and np.isnan(usual):
            raise InputError(
                f"problem.shared_limits counts {shown(limit.use)}, which is no column of the stock file.\n"
                f"{columns.hint(name)}Add it there, with each series' amount for one unit; or use: units."
            )
        use = np.nan_to_num(columns.numbers(name), nan=usual)
        for index in np.flatnonzero(np.isnan(use)).tolist():
            errors.setdefault(
                index, InputError(f"the stock file has no {limit.use} for this series.\nFill it in.")
            )
        numbers[name] = np.nan_to_num(use)
        numbers |= _bounds(columns, labels, limit)
    return numbers, errors


def _bounds(columns: StockColumns, labels: dict[str, list[str]], limit: SharedLimit) -> dict[str, Floats]:
    """The limit's bounds that are columns. The series that share it have one value, which any may give."""
    values = [_values_of(columns, labels, name) for name in limit.per]
    members: dict[tuple[str, ...], list[int]] = {}
    for index in range(columns.count):
        members.setdefault(tuple(each[index] for each in values), []).append(index)
    found, bounds = {}, []
    for bound in (limit.at_least, limit.at_most):
        if isinstance(bound, str):
            if not columns.column(bound):
                raise InputError(
                    f"problem.shared_limits names {shown(bound)}, which is no column of the stock file.\n"
                    f"{columns.hint(bound)}Add it there, or give a number."
                )
            found[fold(bound)] = _agreed(columns, bound, members)
        bounds.append(
            found[fold(bound)] if isinstance(bound, str) else np.full(columns.count, bound, dtype=float)
        )
    for name, own in zip(limit.per, values, strict=True):
        unnamed = (np.array(own) == "") & ((bounds[0] > 0) | (bounds[1] >= 0))
        if columns.column(name) in labels:
            columns.fail(name, unnamed, "the value is missing, and a shared limit goes by it.\nFill it in.")
    for name in found:
        columns.fail(name, bounds[0] > bounds[1], "at_least is above at_most.\nCorrect one of them.")
    return found


def _agreed(columns: StockColumns, name: str, members: dict[tuple[str, ...], list[int]]) -> Floats:
    """The value that most of each group give. Those that give another fail; in a tie, all do."""
    own, agreed = columns.numbers(name), np.full(columns.count, np.nan)
    for key, group in members.items():
        counts = Counter(each for each in own[group].tolist() if not math.isnan(each)).most_common()
        if "" in key:
            agreed[group] = own[group]
        elif counts:
            agreed[group] = counts[0][0]
            is_tie = len(counts) > 1 and counts[0][1] == counts[1][1]
            for value, _ in counts[0 if is_tie else 1 :]:
                other = next(each for each, _ in counts if each != value)
                line = columns.line(next(index for index in group if own[index] == other))
                columns.fail(
                    name,
                    np.isin(np.arange(columns.count), group) & (own == value),
                    f"{value:g} differs from the {other:g} of {line}, and {', '.join(key) or 'the plan'} "
                    "has one limit.\nMake them the same.",
                )
    return agreed
