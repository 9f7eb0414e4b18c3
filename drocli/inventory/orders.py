"""Purchase orders: when each line was ordered, promised and received, in the periods of the data."""

import re
from dataclasses import dataclass, field

import numpy as np

from drocli.data import Dataset, Feature, Inputs, SideTable, words_of
from drocli.errors import DrotrimmError, InputError, listing, shown
from drocli.inventory.stock_columns import (
    MAX_PERIODS_AHEAD,
    far_above_sales,
    first_of,
    misspelling_of,
    varying_groups,
)
from drocli.model import Flags, Floats, Ints
from drocli.names import fold
from drocli.parallel import Runner
from drocli.tables import Table

TIMES = ("ordered", "due", "received")
# Each column, by a pattern for the words of its name.
_NAMES = {
    "ordered": r"(date )?(ordered|placed)( on| at| date)?|(order|po) date",
    "due": r"(date )?(due|promised|expected)( on| at| date| delivery( date)?)?|eta",
    "received": r"(date )?(received|delivered|arrived)( on| at| date)?|(goods )?receipt date",
    "quantity": r"(order |ordered )?(quantity|qty|units)|(quantity|qty|units) ordered",
    "quantity_received": r"(quantity|qty|units) (received|delivered)"
    r"|(received|delivered) (quantity|qty|units)",
    "status": r"(order |line |po )?(status|state)",
}
_NOT_COMING = r"cancel|void|reject|delet|draft|closed|complete|^(fully )?(received|delivered)|done"
# A delivery that took this many times as long as the series' others may have a mistyped date.
_FAR_LEAD_TIMES = 5


@dataclass(eq=False)
class PurchaseOrders:
    """An entry for each line. Times are periods of the dataset's calendar, and NaN where there is none.

    A line is open while `received` is NaN. A bad line is left out, and its series is in `errors`.
    """

    series: Ints
    ordered: Floats
    due: Floats
    received: Floats
    quantity: Floats
    errors: dict[int, DrotrimmError] = field(default_factory=dict)


def read_orders(table: Table, inputs: Inputs, runner: Runner) -> PurchaseOrders:
    dataset, side = inputs.dataset, SideTable(table, inputs.dataset)
    spelled = _columns(side, dataset, runner)
    series = _series(side, dataset, runner)
    ordered, due, received = (_periods(side, spelled.get(name), dataset) for name in TIMES)
    quantity = side.values(Feature(spelled["quantity"]))
    last = max(dataset.calendar.period(each[-1]) for each in dataset.times)
    is_open = np.isnan(received)
    not_coming = _not_coming(table, spelled.get("status")) & is_open
    arrived = np.full(len(table), np.nan)
    if "quantity_received" in spelled:
        arrived = side.values(Feature(spelled["quantity_received"]))
    exact = {name: side.times(spelled[name], dataset) for name in TIMES if name in spelled}
    faults = [
        ("quantity", np.isnan(quantity), "is empty.\nFill in the units ordered."),
        ("quantity", quantity < 0, "is negative.\nLeave returns to the supplier out of this file."),
        *(
            (
                name,
                _days(exact[name]) < _days(exact["ordered"]),
                "is before the order.\nCorrect one of the dates.",
            )
            for name in ("due", "received")
            if {name, "ordered"} <= set(exact)
        ),
        (
            "due" if "due" in spelled else "ordered",
            is_open & np.isnan(ordered) & np.isnan(due),
            "is empty, so nothing says when this open line comes.\nFill in when it was ordered or is due.",
        ),
        *(
            (
                name,
                times > last + MAX_PERIODS_AHEAD,
                "is far past the end of the data.\nCorrect it, or empty it.",
            )
            for name, times in zip(TIMES, (ordered, due, received), strict=True)
        ),
        (
            "status",
            not_coming,
            "is the status of a line that counts as coming, since it has no date received.\n"
            "Fill in that date, or remove the line.",
        ),
        (
            "quantity_received",
            is_open & (arrived > 0),
            "units came, yet the line is open.\nSplit it into a received line and an open one for the rest.",
        ),
    ]
    for name, wrong, message in faults:
        for row in np.flatnonzero(wrong).tolist():
            text = table.text(spelled[name], row).strip()
            side.fail(spelled[name], row, f"{text or 'the cell'} {message}")
    errors: dict[int, DrotrimmError] = {}
    for row, error in sorted(side.errors.items()):
        if series[row] >= 0:
            errors.setdefault(int(series[row]), error)
    kept = (series >= 0) & (quantity > 0) & ~np.isin(np.arange(len(table)), list(side.errors))
    year = dataset.calendar.periods_per_year or np.inf
    doubts = [
        ("quantity", far_above_sales(dataset, series, quantity), "is far more than this series ever sold."),
        (
            "quantity",
            _repeats(table) & is_open,
            "is on an open line that repeats an earlier one. Both count.",
        ),
        (
            "quantity_received",
            arrived < quantity * ~is_open,
            "is less than was ordered. The rest is not awaited.",
        ),
        (
            "received",
            received > last + max(2, year / 12),
            "is long after the data ends, yet counts as received.",
        ),
        (
            "received",
            _slow(series, received - ordered, kept, year),
            "is far later than this series' other receipts.",
        ),
        (
            "due",
            is_open & (due < last - year / 2),
            "is long past, yet the line is open and counts as coming.",
        ),
        ("due", is_open & (due > last + year), "is over a year after the data ends."),
        (
            "ordered",
            is_open & np.isnan(due) & (ordered < last - year),
            "is over a year ago, yet the line is open.",
        ),
    ]
    for name, doubtful, message in doubts:
        if len(rows := np.flatnonzero(doubtful & kept)):
            runner.warn(f"{first_of(table, spelled[name], rows)} {message} Check it.")
    return PurchaseOrders(series[kept], ordered[kept], due[kept], received[kept], quantity[kept], errors)


def _columns(side: SideTable, dataset: Dataset, runner: Runner) -> dict[str, str]:
    """The file's spelling of each column that it has. A column under its own name comes first."""
    table = side.table
    groups, varying = {fold(group.name) for group in dataset.groups}, varying_groups(dataset)
    spare = [name for name in table.names if fold(name) not in groups]
    spelled = {}
    for column, pattern in _NAMES.items():
        found = [name for name in spare if re.fullmatch(pattern, words_of(name))]
        found = [name for name in found if fold(name) == column] or found
        if len(found) > 1:
            raise InputError(
                f"the columns {shown(found[0])} and {shown(found[1])} of {table.name} could both be "
                f"{column}.\nRename the right one {column}."
            )
        if found:
            spelled[column] = found[0]
            spare.remove(found[0])
    side.refuse_misnamed_groups(list(spelled.values()))
    layout = f"Give it a row for each line, with the columns {listing([*varying, *TIMES, 'quantity'])}."
    absent = [name for name in varying if not table.has(name)] + ["quantity"] * ("quantity" not in spelled)
    for name in absent:
        hint = "".join(f"Did you mean {shown(each)}? " for each in spare if misspelling_of(each, [name]))
        raise InputError(f"{table.name} has no column {shown(name)}.\n{hint}{layout}")
    lacking = [name for name in TIMES if name not in spelled]
    for name in spare if lacking else []:
        if (meant := misspelling_of(name, lacking)) or table.kind(name) == "date":
            raise InputError(
                f"the column {shown(name)} of {table.name} is not understood.\n"
                f"Rename it {meant or ' or '.join(lacking)}, or remove it."
            )
    if {"ordered", "due"} <= set(lacking):
        raise InputError(f"{table.name} has no column 'ordered' or 'due'.\n{layout}")
    for column in (column for column in TIMES if column in spelled and dataset.calendar.dated):
        name = spelled[column]
        if (
            table.kind(name) == "number"
            and not table.holds_dates(name)
            and not table.numbers(name).missing.all()
        ):
            raise InputError(
                f"the column {shown(name)} of {table.name} holds numbers, not dates.\n"
                f"Put the date in {column}, and the units in quantity."
            )
    for name in spare:
        if re.search(r"outstanding|remaining|balance|\bopen\b|cancel", words_of(name)):
            raise InputError(
                f"the column {shown(name)} of {table.name} seems to say what is still to come, and would "
                "play no part.\nPut that in quantity, on an open line. Then remove the column."
            )
    if "received" in lacking:
        runner.note(f"{table.name} has no column received, so every line is open.")
    if spare:
        runner.note(f"these columns of {table.name} play no part: {listing(spare)}.")
    return spelled


def _series(side: SideTable, dataset: Dataset, runner: Runner) -> Ints:
    """Each line's series, or -1."""
    known = {tuple(each.key[g] for g in side.groups): index for index, each in enumerate(dataset.series)}
    series = np.array([known.get(key, -1) for key in side.keys], dtype=np.intp)
    if side.ambiguous:
        # Left out, such a line's delivery would be ordered a second time.
        raise side.errors[min(side.ambiguous)]
    if len(rows := np.flatnonzero(series < 0)):
        where = first_of(side.table, dataset.groups[side.groups[-1]].name, rows)
        if len(rows) == len(series) > 1:
            raise InputError(
                f"{where} is no series of the data, nor is any other.\nWrite them as the data does."
            )
        runner.warn(f"{where or 'the cell'} is no series of the data, so the line is left out.")
    return series


def _periods(side: SideTable, name: str | None, dataset: Dataset) -> Floats:
    periods = np.full(len(side.table), np.nan)
    if name is not None:
        times = side.times(name, dataset)
        given = ~np.isnan(times)
        periods[given] = dataset.calendar.periods(times[given])
    return periods


def _days(times: Floats) -> Floats:
    """A receipt without a time of day may be on the day of an order that has one."""
    return times.astype("datetime64[D]") if times.dtype.kind == "M" else times


def _not_coming(table: Table, status: str | None) -> Flags:
    texts = table.texts(status) if status else [""] * len(table)
    return np.array([bool(re.search(_NOT_COMING, fold(text))) for text in texts], dtype=bool)


def _repeats(table: Table) -> Flags:
    first: dict[tuple[str, ...], int] = {}
    lines = zip(*map(table.texts, table.names), strict=True)
    return np.array([first.setdefault(line, row) != row for row, line in enumerate(lines)], dtype=bool)


def _slow(series: Ints, taken: Floats, kept: Flags, year: float) -> Flags:
    """Deliveries that took half a year, and several times the median of their series."""
    slow = kept & (taken > year / 2)
    for each in np.unique(series[slow]).tolist():
        own = kept & (series == each)
        slow[own] &= taken[own] > _FAR_LEAD_TIMES * np.nanmedian(taken[own])
    return slow
