"""The stock file's columns: which term each one gives, and its cell for each series.

A column that is no term is carried along, unless its name says that it should have changed the orders.
"""

import re
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from drocli.data import Dataset, Feature, Inputs, SideTable, is_other_spelling, words_of
from drocli.errors import DrotrimmError, InputError, listing, shown
from drocli.model import Flags, Floats, Ints
from drocli.names import fold
from drocli.parallel import Runner
from drocli.tables import Table

T = TypeVar("T")
# No time in a plan lies more periods ahead than this.
MAX_PERIODS_AHEAD = 1000
AMOUNTS = ("holding", "backorder", "price", "cost", "pack", "min_order", "max", "salvage", "waste")
LEVELS = ("reorder_point", "order_up_to")
RATES = ("service_level", "fill_rate", "holding_rate")
DURATIONS = ("lead_time", "shelf_life", "order_every")
TERMS = ("on_hand", *AMOUNTS, *LEVELS, *RATES, *DURATIONS, "order_days", "shortage", "supplier")

# A name, less its spaces and punctuation, to its term and the unit of its cells.
_SPELLINGS = {term.replace("_", ""): (term, "") for term in TERMS} | {"orderday": ("order_days", "")}
_SPELLINGS |= {
    term.replace("_", "") + joint + word: (term, unit)
    for terms, units in (
        (DURATIONS, {unit: unit for unit in ("hours", "days", "weeks", "months")} | {"periods": ""}),
        (RATES, {"pct": "%", "percent": "%"}),
    )
    for term in terms
    for word, unit in units.items()
    for joint in ("", "in")
}
_SPELLINGS |= {term.replace("_", "") + "units": (term, "") for term in ("on_hand", "min_order", *LEVELS)}

_DUE = "Give what arrives in each period as due_1, due_2, ..., or list the open orders in --orders FILE"
# What other systems call a term: a pattern for the name's words, the term whose column makes this one
# harmless, what it seems to hold, and the remedy.
_CHANGES_ORDERS = (
    (
        r"on ?order|transit|incoming|inbound|pipeline|open (po|orders?|qty|quantity)|outstanding|^eta$"
        r"|^(qty |quantity )?(due|ordered|expected|arriving)( (in|qty|quantity|date|week|day|\d+))*$",
        "due",
        "deliveries that are due",
        _DUE,
    ),
    (
        r"allocated|reserved|committed|\bowed\b|back order|backorder(s|ed| qty| quantity)|backlog",
        "",
        "units that customers are owed",
        "Take them off on_hand, which may be negative with shortage: waits",
    ),
    (
        r"\b(mov|min(imum)? (order )?(value|spend|amount))\b",
        "at_least",
        "a supplier's minimum",
        "Add {{use: cost, at_least: {name}, per: supplier}} to problem.shared_limits",
    ),
    (
        r"\bmoq\b|^min(imum)? order( qty| quantity| size)?$",
        "min_order",
        "a minimum order",
        "Rename it min_order",
    ),
    (
        r"^min(imum)?( qty| quantity)?$",
        "",
        "a minimum",
        "Rename it min_order if it is the least order. If it is the stock at which you reorder, rename it "
        "reorder_point, and its maximum order_up_to",
    ),
    (r"^max(imum)? order( qty| quantity| size)?$", "max", "the largest order", "Rename it max"),
    (
        r"^(lead|lt)\b|\blead ?time|\blead days|^delivery (time|weeks)",
        "lead_time",
        "a lead time",
        "Rename it lead_time_days or lead_time_weeks, or lead_time if it counts open periods",
    ),
    (
        r"^(pack|case|carton|box|lot|batch) ?(size|qty|quantity|pack)$|multiple"
        r"|^(units|qty) per (pack|case|carton|box)",
        "pack",
        "the size of a pack",
        "Rename it pack",
    ),
    (
        r"shelf ?life|expir|best before|use by",
        "shelf_life",
        "a shelf life",
        "Give how long a new unit can be sold as shelf_life_days, or in periods as shelf_life",
    ),
    (
        r"^(review|order|reorder|ordering) (period|cycle|interval|frequency)",
        "order_every",
        "the time between orders",
        "Rename it order_every if it counts periods, or order_every_weeks",
    ),
    (r"\bfill\b", "fill_rate", "a fill rate", "Rename it fill_rate"),
    (
        r"\bservice (level|target)|^(target )?service$",
        "service_level",
        "a service level",
        "Rename it service_level",
    ),
    (
        r"^(holding|carrying)\b",
        "holding",
        "a holding cost",
        "Rename it holding, or holding_rate if it is a share",
    ),
    (
        r"^(backorder|shortage|stockout) (cost|penalty)",
        "backorder",
        "the cost of a unit short",
        "Rename it backorder",
    ),
)
# These change an order only if the user wants them to.
_OTHER_NAMES = {
    "on_hand": r"^((current|closing|opening) )?(stock|inventory|soh|qoh|qty|quantity|balance|available"
    r"|in stock)( level| qty| quantity)?$|on ?hand( qty| quantity)?$",
    "cost": r"^(unit|purchase|buy|buying|standard|average|avg|last|landed) cost$"
    r"|^(cost|purchase|buy|buying) price$|^cost (per unit|each|eur|usd|gbp)$",
    "price": r"^(unit|sell|selling|sales?|retail|list) price$|^price (per unit|each|eur|usd|gbp)$",
    "supplier": r"^(vendor|supplier)( name| code| id| no)?$",
    "reorder_point": r"^(rop|re ?order level|min(imum)? (stock|level))$",
    "order_up_to": r"^max(imum)? (stock|level)$",
}


def _term_of(name: str) -> tuple[str, str] | None:
    words = words_of(name.replace("%", " pct"))
    if re.fullmatch(r"due [1-9]\d{0,5}", words):
        return words.replace(" ", "_"), ""
    # Stock systems list the units owed as "Back order", which is no cost.
    return None if words == "back order" else _SPELLINGS.get(words.replace(" ", ""))


def varying_groups(dataset: Dataset) -> list[str]:
    """The group columns that a file needs in order to tell the series apart."""
    return [
        group.name
        for position, group in enumerate(dataset.groups)
        if len({each.key[position] for each in dataset.series}) > 1
    ]


def far_above_sales(dataset: Dataset, series: Ints, quantities: Floats) -> Flags:
    """More than the series ever sold in all, and a hundred times its best period."""
    sales = [each.outcomes[:, 0] for each in dataset.series]
    most = np.array([max(each.sum(), 100 * each.max()) for each in sales])[series]
    return (most > 0) & (quantities > most)


def first_of(table: Table, name: str, rows: Ints) -> str:
    """The first of these cells, for a warning about them all."""
    others = f" (and {len(rows) - 1:,} more)" * (len(rows) > 1)
    return f"{table.where(name, int(rows.min()))}{others}: {table.text(name, int(rows.min())).strip()}"


class StockColumns:
    """Reads cells into arrays with an entry for each series. Without a table, every cell is empty.

    `spelled` has each term's column, and `carried` the columns that play no part.
    """

    def __init__(self, table: Table | None, inputs: Inputs, runner: Runner) -> None:
        self.dataset, self.problem, self.runner = inputs.dataset, inputs.spec.problem, runner
        self.count = len(self.dataset.series)
        self.spelled: dict[str, str] = {}
        self.carried: list[str] = []
        self.unknown_series: set[tuple[str, ...]] = set()
        self._units: dict[str, str] = {}
        self._rows = np.full(self.count, -1, dtype=np.intp)
        self._unmatched: dict[int, DrotrimmError] = {}
        self._side = None if table is None else SideTable(table, self.dataset)
        if table is not None:
            self._name_columns(table)

    @property
    def table(self) -> Table:
        assert self._side
        return self._side.table

    @property
    def errors(self) -> dict[int, DrotrimmError]:
        """Each series' first fault."""
        faults = self._side.errors if self._side else {}
        return self._unmatched | {
            index: faults[row] for index, row in enumerate(self._rows.tolist()) if row in faults
        }

    @property
    def listed(self) -> Flags:
        """The series that have one row, with no fault so far."""
        return ~np.isin(np.arange(self.count), list(self.errors))

    @property
    def dues(self) -> dict[str, int]:
        return {term: int(term[4:]) for term in self.spelled if term.startswith("due_")}

    def column(self, name: str) -> str | None:
        """The file's spelling of a term, or of any other column."""
        if name in self.spelled or not self._side:
            return self.spelled.get(name)
        if self.table.has(name):
            return self.table.find(name)
        return next((each for each in self.table.names if words_of(each) == words_of(name)), None)

    def line(self, series: int) -> str:
        return self.table.line(int(self._rows[series]))

    def fail(self, name: str, wrong: Flags, message: str) -> None:
        """Without a file, the fault is the spec's."""
        if not self._side:
            if wrong.any():
                raise InputError(f"problem.{name}: {message}")
            return
        column = self.column(name) or self.spelled.get("on_hand", self.table.names[0])
        for row in self._rows[wrong & (self._rows >= 0)].tolist():
            self._side.fail(column, row, message)

    def warn(self, name: str, doubtful: Flags, message: str) -> None:
        """`message` goes on from the first such cell's value."""
        if (column := self.column(name)) and (doubtful := doubtful & self.listed).any():
            self.runner.warn(f"{first_of(self.table, column, self._rows[doubtful])} {message}")

    def numbers(self, name: str, may_be_negative: Flags | bool = False, remedy: str = "") -> Floats:
        """NaN where the cell is empty or bad."""
        if not self._side or not (column := self.column(name)):
            return np.full(self.count, np.nan)
        values = self._side.values(Feature(column))
        if self._units.get(name) == "%":
            values = np.where(["%" in text for text in self.table.texts(column)], values, values / 100)
        values = np.append(values, np.nan)[self._rows]
        for index in np.flatnonzero((values < 0) & ~np.asarray(may_be_negative)).tolist():
            message = f"{values[index]:g} is negative.\nCount it again, or write 0.{remedy}"
            self._side.fail(column, int(self._rows[index]), message)
            values[index] = np.nan
        return values

    def texts(self, name: str) -> list[str]:
        if not (column := self.column(name)):
            return [""] * self.count
        texts = [*map(str.strip, self.table.texts(column)), ""]
        return [texts[row] for row in self._rows.tolist()]

    def parsed(self, term: str, read: Callable[[str], T]) -> list[T | None]:
        """Each series' own value of a term that may be in words. `read` raises a ValueError that says why."""
        if not self._side or not (column := self.spelled.get(term)):
            return [None] * self.count
        cells, unit = self.table.numbers(column), self._units[term]
        known: dict[str, T] = {}
        values: list[T | None] = []
        for row, text in zip(self._rows.tolist(), self.texts(term), strict=True):
            if row < 0 or cells.missing[row]:
                values.append(None)
                continue
            if term in DURATIONS and not cells.bad[row] and not re.search(r"[^\W\d]", text):
                text = f"{cells.values[row]:g} {unit}".strip()
            try:
                if text not in known:
                    known[text] = read(text)
            except ValueError as error:
                self._side.fail(column, row, str(error).replace(". ", ".\n", 1))
            values.append(known.get(text))
        return values

    def match(self, needs_on_hand: bool, has_orders: bool) -> None:
        """Check the columns, and find each series' row."""
        if not self._side:
            return
        table, varying = self.table, varying_groups(self.dataset)
        self._side.refuse_misnamed_groups(list(self.spelled.values()))
        absent = [name for name in varying if not table.has(name)]
        for name in absent + ["on_hand"] * (needs_on_hand and "on_hand" not in self.spelled):
            raise InputError(
                f"{table.name} has no column {shown(name)}.\n{self.hint(name)}"
                f"Give it a row for each series, with the columns {listing([*varying, 'on_hand', 'due_1'])}."
            )
        self._check_carried(has_orders, needs_on_hand)
        found: dict[tuple[str, ...], list[int]] = {}
        for row, key in enumerate(self._side.keys):
            found.setdefault(key, []).append(row)
        for index, series in enumerate(self.dataset.series):
            own = found.get(tuple(series.key[g] for g in self._side.groups), [])
            if len(own) == 1:
                self._rows[index] = own[0]
            elif own:
                lines = f"{table.line(own[0])} and {table.line(own[1])}"
                self._unmatched[index] = InputError(
                    f"{table.name} has duplicate rows for this series, at {lines}.\nKeep one."
                )
            else:
                self._unmatched[index] = InputError(
                    f"this series is missing from {table.name}.\nAdd a row, with 0 if it has no stock."
                )
        if len(self._side.groups) == len(self.dataset.groups):
            self.unknown_series = set(found) - {each.key for each in self.dataset.series}

    def hint(self, name: str) -> str:
        """A question that offers a spare column of the same meaning, and a space; or nothing."""
        pattern = _OTHER_NAMES.get(name)
        same = [each for each in self.carried if pattern and re.search(pattern, words_of(each))]
        same += [each for each in self.carried if misspelling_of(each, [name])]
        return f"Did you mean {shown(same[0])}? " if same else ""

    def _name_columns(self, table: Table) -> None:
        groups = {fold(group.name) for group in self.dataset.groups}
        limits = self.problem.shared_limits or []
        named = {words_of(name) for limit in limits for name in (*limit.columns, *limit.per)}
        for name in table.names:
            if fold(name) in groups:
                continue
            if found := _term_of(name):
                term, self._units[found[0]] = found
                if self.spelled.setdefault(term, name) != name:
                    raise InputError(
                        f"the columns {shown(self.spelled[term])} and {shown(name)} of {table.name} "
                        f"both give {term}.\nKeep one."
                    )
            elif words_of(name) not in named:
                self.carried.append(name)

    def _check_carried(self, has_orders: bool, needs_on_hand: bool) -> None:
        table, given = self.table, set(self.spelled)
        given |= {"due"} if has_orders or not needs_on_hand else set()
        given |= {"at_least"} if any(each.at_least for each in self.problem.shared_limits or []) else set()
        quiet = []
        for name in self.carried:
            words, subject = words_of(name), f"the column {shown(name)} of {table.name}"
            # Beside due_1, a total on order adds nothing, but `due week 2` does.
            known = given | ({"due"} if self.dues and not re.search(r"\d", words) else set())
            if self._holds_values(name):
                for pattern, term, meaning, remedy in _CHANGES_ORDERS:
                    if re.search(pattern, words) and term not in known:
                        raise InputError(
                            f"{subject} seems to hold {meaning}, and would play no part.\n"
                            f"{remedy.format(name=name)}. Otherwise remove the column."
                        )
                if meant := misspelling_of(name, [each for each in TERMS if each not in given]):
                    raise InputError(f"{subject} is not understood.\nRename it {meant}, or remove it.")
            other = [term for term, pattern in _OTHER_NAMES.items() if re.search(pattern, words)]
            if other and other[0] not in given:
                self.runner.warn(f"{subject} plays no part. Did you mean '{other[0]}'?")
            else:
                quiet.append(name)
        if quiet:
            self.runner.note(
                f"carried along from {table.name}, with no part in the orders: {listing(quiet)}."
            )

    def _holds_values(self, name: str) -> bool:
        """Whether some cell is a number other than 0, a date, a length of time or a weekday."""
        pattern = r"\W*(0*[.,]?0*[1-9].*|(mon|tue|wed|thu|fri|sat|sun)(\w*day)?\b.*)"
        return any(re.fullmatch(pattern, fold(text)) for text in set(self.table.texts(name)))


def misspelling_of(name: str, known: Iterable[str]) -> str | None:
    """The known name from which this one differs by a slip of the hand, and not by a word."""
    letters = words_of(name).replace(" ", "")
    return next((each for each in known if is_other_spelling(letters, words_of(each).replace(" ", ""))), None)
