"""The rows and columns of a table that a spec uses: filtered, checked cell by cell, and split into series."""

import ast
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from drocli.data.calendar import Calendar
from drocli.data.column_names import MEASURE
from drocli.errors import InputError, shown
from drocli.model import AnyArray, Flags, Floats, Ints, extremes
from drocli.parallel import Runner
from drocli.spec import MAX_MAGNITUDE, Expression, Spec, parse
from drocli.tables import Cells, Table, category_code, in_repeated_hour, label_key, parse_number, typed_date

_TESTS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.Gt: ast.Lt, ast.LtE: ast.GtE, ast.GtE: ast.LtE}


@dataclass(eq=False)
class ColumnRoles:
    """The columns that a spec reads.

    `numbers` are the outcomes and the sources of lags and windows. Of these, a period has the sum of the
    `amounts`, the last of the `prices`, and the mean of the rest.
    """

    numbers: list[str]
    amounts: list[str]
    prices: list[str]
    features: list[str]

    @classmethod
    def of_spec(cls, spec: Spec) -> "ColumnRoles":
        data, outcomes = spec.data, spec.problem.outcomes or []
        rules = [data.derive[name] for name in spec.features or [] if name in data.derive]
        numbers = list(dict.fromkeys([*outcomes, *(str(rule.of) for rule in rules if not rule.calendar)]))
        prices = [str(rule.of) for rule in rules if rule.returns] + (outcomes if data.prices else [])
        features = [name for name in spec.features or [] if name not in data.derive]
        return cls(numbers, [name for name in outcomes if name not in prices], prices, features)


@dataclass(eq=False)
class Observations:
    """The used columns as arrays.

    `series` picks each series' entries from them, in time order. `groups` are each group column's labels.
    """

    rows: Ints
    numbers: dict[str, Floats]
    features: dict[str, tuple[Floats, tuple[str, ...] | None]]
    groups: list[tuple[str, ...]]
    series: dict[tuple[str, ...], AnyArray | slice]
    times: AnyArray | None
    sold_out: Flags | None
    # With `data.period`: the periods that the rows were summed into.
    calendar: Calendar | None = None
    # For each feature that has any: the periods without a row that took its value from those beside them.
    imputed: dict[str, Flags] = field(default_factory=dict)
    # With `data.period`: the table's last date, and where that lies inside a period, each series' usual
    # share of a period's demand that comes later.
    last_time: np.datetime64 | None = None
    remaining_share: dict[tuple[str, ...], float] = field(default_factory=dict)


def by_row(table: Table, spec: Spec, roles: ColumnRoles, runner: Runner) -> Observations:
    """An observation for each row of the table."""
    data, columns = spec.data, UsedColumns(table, spec)
    sold_out = sold_out_rows(data.sold_out, columns)
    columns.keep_matching(where_clauses(columns))
    columns.require(roles.numbers, [*roles.features, *data.group_by], data.time, runner)
    features = {name: columns.feature(name) for name in roles.features}
    groups = [columns.categories(name) for name in data.group_by]
    numbers = {name: columns.numbers(name) for name in roles.numbers}
    instants = columns.instants(data.time) if data.time else None
    series = {}
    for index in _grouped([codes for codes, _ in groups], instants, len(columns.rows)):
        _refuse_repeats(table, spec, columns.rows[index], None if instants is None else instants[index])
        series[tuple(labels[int(codes[index][0])] for codes, labels in groups)] = index
    return Observations(
        columns.rows,
        numbers,
        features,
        [labels for _, labels in groups],
        series,
        columns.times(data.time) if data.time else None,
        None if sold_out is None else columns.kept(sold_out),
    )


def _grouped(codes: list[Floats], times: AnyArray | None, count: int) -> list[AnyArray | slice]:
    if not codes and times is None:
        return [slice(None)]
    order = np.lexsort([np.arange(count) if times is None else times, *reversed(codes)])
    changes = np.any([np.diff(each[order]) != 0 for each in codes], axis=0) if codes else []
    return list(np.split(order, np.flatnonzero(changes) + 1))


def _refuse_repeats(table: Table, spec: Spec, rows: Ints, times: AnyArray | None) -> None:
    if times is None or not (repeats := np.flatnonzero(times[1:] == times[:-1])).size:
        return
    if times.dtype.kind == "M" and table.dates(str(spec.data.time)).offsets is None:
        # One hour comes twice when the clocks go back, but never three times.
        repeats = repeats[~in_repeated_hour(times[repeats]) | np.isin(repeats - 1, repeats)]
        if not repeats.size:
            return
    name, first, second = str(spec.data.time), int(rows[repeats[0]]), int(rows[repeats[0] + 1])
    raise InputError(
        f"{table.where(name, second)}: duplicate time '{table.text(name, second)}', "
        f"also at {table.line(first)}.\n"
        "Remove one of the rows, name the columns that tell them apart in data.group_by, "
        "or sum them with data.period."
    )


class UsedColumns:
    """Checked values of a table's columns in the `rows` kept so far.

    `dropped` counts the rows that were left out for missing values.
    """

    def __init__(self, table: Table, spec: Spec) -> None:
        self.table, self.data, self._forecasts = table, spec.data, spec.forecasts
        self.rows: Ints = np.arange(len(table))
        self.dropped = 0

    def is_category(self, name: str) -> bool:
        return name in self.data.categories or self.table.kind(name) == "text"

    def keep_matching(self, clauses: list["Clause"]) -> None:
        """Keep the rows that meet all these clauses of `data.where`."""
        if clauses:
            self.rows = self.rows[np.all([clause.met for clause in clauses], axis=0)]
            if not len(self.rows):
                raise InputError(
                    f"no row of {self.table.name} meets data.where ({self.data.where}).\nRelax the condition."
                )

    def kept(self, values: AnyArray) -> AnyArray:
        return values if len(self.rows) == len(values) else values[self.rows]

    def require(
        self, numbers: Sequence[str], others: Sequence[str], time: str | None, runner: Runner
    ) -> None:
        """Refuse bad cells, and refuse or drop missing ones."""
        gaps = self.check(numbers, others, time)
        if gaps.any():
            self.dropped += int(gaps.sum())
            self.rows = self.rows[~gaps]
        if self.dropped:
            runner.warn(f"left out {self.dropped:,} of {len(self.table):,} rows for missing values.")

    def check(self, numbers: Sequence[str], others: Sequence[str], time: str | None = None) -> Flags:
        """Refuse bad cells, and return the rows with a missing one if the spec allows those."""
        table = self.table
        cells = {name: (table.numbers(name), "a number") for name in numbers}
        for name in others:
            as_labels = self.is_category(name) or name in (*self.data.group_by, self.data.assets)
            cells.setdefault(name, (table.labels(name) if as_labels else table.numbers(name), "a number"))
        if time:
            cells[time] = (
                (table.numbers(time), "a number") if self._is_counter(time) else (table.dates(time), "a date")
            )
        faulty = {name: each for name, each in cells.items() if each[0].missing.any() or each[0].bad.any()}
        gaps = np.zeros(len(self.rows), dtype=bool)
        for each, _ in faulty.values():
            gaps |= self.kept(each.missing)
        for name, (each, kind) in faulty.items():
            self.gaps(name, each, kind, gaps)
        if gaps.all():
            raise InputError(
                f"every row of {table.name} has a missing value.\nUse fewer columns, or fill them in."
            )
        return gaps

    def gaps(self, name: str, cells: Cells, kind: str, lost: Flags | None = None) -> Flags:
        """The kept rows whose cell is missing, where the spec lets them be dropped with all the `lost`."""
        missing = self.kept(cells.missing)
        self._refuse(name, self.kept(cells.bad), f"is not {kind}", "Correct the cell")
        if self.data.missing == "error" and missing.any():
            self._refuse(name, missing, "is missing", self._remedy(name, missing if lost is None else lost))
        return missing

    def _remedy(self, name: str, lost: Flags) -> str:
        if lost.mean() <= 0.5:
            remedy = "Fill it in, or set data.missing: drop to leave such rows out"
        else:
            remedy = f"Most rows have an empty cell, so fill them in, or do without {shown(name)}"
        if name in (self.data.time, *self.data.group_by) or self.data.prices or MEASURE.search(name):
            return remedy
        return f"{remedy}. If an empty cell means none or 0, list the column in data.empty_is_none"

    def _refuse(self, name: str, wrong: Flags, fault: str, remedy: str) -> None:
        if not wrong.any():
            return
        row, others = int(self.rows[wrong.argmax()]), int(wrong.sum()) - 1
        text = self.table.text(name, row).strip()
        subject = f"the value ({shown(text)})" if fault == "is missing" else shown(text)
        more = f", like {others:,} more in this column" if others else ""
        raise InputError(
            f"{self.table.where(name, row)}: {subject if text else 'the value'} {fault}{more}.\n{remedy}."
        )

    def _is_counter(self, time: str) -> bool:
        """Whether the time column holds plain numbers, and not dates."""
        if self.data.period:
            return False
        needs_dates = self._forecasts or any(rule.calendar for rule in self.data.derive.values())
        return self.table.kind(time) == "number" and not (needs_dates and self.table.holds_dates(time))

    def numbers(self, name: str) -> Floats:
        values = self.kept(self.table.numbers(name).values)
        least, most = extremes(values)
        if not -MAX_MAGNITUDE <= least <= most <= MAX_MAGNITUDE:
            self._refuse(
                name, np.abs(values) > MAX_MAGNITUDE, "is too large to compute with", "Correct the cell"
            )
        return values

    def times(self, name: str) -> AnyArray:
        return self.numbers(name) if self._is_counter(name) else self.kept(self.table.dates(name).values)

    def instants(self, name: str) -> AnyArray:
        """The times in an order that holds across clock changes."""
        return self.numbers(name) if self._is_counter(name) else self.kept(self.table.instants(name))

    def order(self, name: str) -> AnyArray:
        """The instants as plain numbers."""
        instants = self.instants(name)
        return instants.view(np.int64) if instants.dtype.kind == "M" else instants

    def categories(self, name: str) -> tuple[Floats, tuple[str, ...]]:
        """Codes into sorted labels, so that the order of the rows does not matter."""
        positions, labels = self._sorted_labels(name)
        return np.where(positions < 0, np.nan, positions)[self.kept(self.table.labels(name).values)], labels

    def _sorted_labels(self, name: str) -> tuple[Ints, tuple[str, ...]]:
        """Each label's place among those of the kept rows, or -1. The last entry is for a missing cell."""
        cells = self.table.labels(name)
        seen = np.zeros(len(cells.labels) + 1, dtype=bool)
        seen[self.kept(cells.values)] = True
        present = sorted(
            np.flatnonzero(seen[:-1]).tolist(), key=lambda code: _natural_order(cells.labels[code])
        )
        positions = np.full(len(seen), -1)
        positions[present] = np.arange(len(present))
        return positions, tuple(cells.labels[code] for code in present)

    def series(self, groups: Sequence[str]) -> tuple[AnyArray, Ints, list[tuple[str, ...]]]:
        """A series' number for every row of the table, each series' codes, and the labels that these index.

        Rows that are left out have a number too. Their codes may be -1.
        """
        numbers, keys, labels = np.zeros(len(self.table), dtype=np.int32), np.zeros((1, 0), dtype=np.intp), []
        for name in groups:
            positions, names = self._sorted_labels(name)
            width = len(names) + 1
            pairs = numbers * np.int64(width)
            pairs += (positions + 1).astype(np.int32)[self.table.labels(name).values]
            if len(keys) * width <= len(pairs):
                seen = np.bincount(pairs) > 0
                present, numbers = np.flatnonzero(seen), (np.cumsum(seen, dtype=np.int32) - 1)[pairs]
            else:
                present, ranks = np.unique(pairs, return_inverse=True)
                numbers = ranks.astype(np.int32)
            keys = np.column_stack([keys[present // width], present % width - 1])
            labels.append(names)
        return numbers, keys, labels

    def feature(self, name: str) -> tuple[Floats, tuple[str, ...] | None]:
        return self.categories(name) if self.is_category(name) else (self.numbers(name), None)


def _natural_order(label: str) -> tuple[int, str, str]:
    """Store 9 before store 10."""
    key = label_key(label)
    return len(key) if key.isdigit() else 0, key, label


@dataclass(eq=False)
class Clause:
    """One of the parts of a condition that `and` joins: the rows that meet it, and its columns."""

    met: Flags
    columns: set[str]


def parse_clauses(text: str | None, columns: UsedColumns) -> list[Clause]:
    if not text:
        return []
    expression = parse(text)
    tree = expression.tree
    parts = tree.values if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And) else [tree]
    conditions = [_Condition(expression, columns) for _ in parts]
    clauses = [
        Clause(each.met(part, "data.where"), each.used) for each, part in zip(conditions, parts, strict=True)
    ]
    columns.dropped += int(np.any([each.gaps for each in conditions], axis=0).sum())
    return clauses


def where_clauses(columns: UsedColumns) -> list[Clause]:
    """With `data.assets` there are none, since the condition was applied before the table was pivoted."""
    data = columns.data
    clauses = parse_clauses(None if data.assets else data.where, columns)
    # A short week 53 is left out in the same way, so that it counts neither as a slump nor as zero.
    if data.time and data.period and (short := columns.table.dates(data.time).short) is not None:
        clauses.append(Clause(~short, {data.time}))
    return clauses


def rows_matching(table: Table, spec: Spec) -> Flags:
    """Which rows of the table meet `data.where`."""
    clauses = parse_clauses(spec.data.where, UsedColumns(table, spec))
    return np.all([np.ones(len(table), dtype=bool), *(clause.met for clause in clauses)], axis=0)


def sold_out_rows(text: str | None, columns: UsedColumns) -> Flags | None:
    """The rows that meet `data.sold_out`. Where empty cells are allowed, a row with one does not."""
    return _Condition(parse(text), columns).met(parse(text).tree, "data.sold_out") if text else None


class _Unreadable(Exception):
    """A fault of the condition, not of the table."""


class _Condition:
    """Evaluates `data.where` or `data.sold_out`: comparisons of columns, joined by and, or and not."""

    def __init__(self, expression: Expression, columns: UsedColumns) -> None:
        self.expression, self.columns, self.table = expression, columns, columns.table
        self.gaps = np.zeros(len(columns.rows), dtype=bool)
        self.used: set[str] = set()

    def met(self, node: ast.expr, key: str) -> Flags:
        try:
            return self.test(node) & ~self.gaps
        except _Unreadable as error:
            raise InputError(f"{key}: {error}") from None

    def test(self, node: ast.expr) -> Flags:
        if isinstance(node, ast.BoolOp):
            parts = [self.test(each) for each in node.values]
            return np.all(parts, axis=0) if isinstance(node.op, ast.And) else np.any(parts, axis=0)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return ~self.test(node.operand)
        if isinstance(node, ast.Compare):
            steps = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
            return np.all([self._compare(left, type(op), right) for left, op, right in steps], axis=0)
        if (name := self._column(node)) and self.table.kind(name) == "number":
            return self._values(name) != 0
        raise self._refuse(node)

    def _refuse(self, node: ast.expr) -> _Unreadable:
        return _Unreadable(
            f"the term {self.expression.quote(node)} is not understood.\n"
            "Compare a column with a value, as in: is_closed = 0 and weekday in [FRI, SAT]."
        )

    def _column(self, node: ast.expr) -> str | None:
        leaf = self.expression.leaf(node)
        if not (leaf and leaf.kind == "name" and self.table.has(leaf.value)):
            return None
        self.used.add(name := self.table.find(leaf.value))
        return name

    def _compare(self, left: ast.expr, op: type, right: ast.expr) -> Flags:
        name = self._column(left)
        if name is None and self._column(right) and op in _TESTS:
            return self._compare(right, _MIRRORED.get(op, op), left)
        if name is None:
            try:
                self.table.find(self._literal(left))
            except InputError as error:
                raise _Unreadable(str(error)) from None
            raise self._refuse(left)
        if op in (ast.In, ast.NotIn):
            items = right.elts if isinstance(right, ast.List | ast.Tuple) else [right]
            found = np.zeros(len(self.gaps), dtype=bool)
            for each in items:
                found |= self._compare(left, ast.Eq, each)
            return found if op is ast.In else ~found
        if op not in _TESTS:
            raise self._refuse(left)
        if self.table.kind(name) == "text" and (op in (ast.Eq, ast.NotEq) or not self._is_dated(name)):
            if op not in (ast.Eq, ast.NotEq):
                raise _Unreadable(f"the column {shown(name)} holds categories.\nCompare it with =, != or in.")
            return _TESTS[op](*self._codes(name, self._literal(right)))
        other = self._column(right)
        if op in (ast.Eq, ast.NotEq) and self._is_dated(name) and self._is_empty_text(right):
            return _TESTS[op](self.table.dates(name).missing, True)
        if op in (ast.Eq, ast.NotEq) and not other and self._is_code(name, text := self._literal(right)):
            cells = self.table.labels(name)
            self.gaps |= self.columns.gaps(name, cells, "a code")
            return np.isin(cells.values, cells.codes(text), invert=op is ast.NotEq)
        if other and self.table.kind(other) == self.table.kind(name):
            return _TESTS[op](self._values(name), self._values(other))
        return _TESTS[op](self._values(name), self._value(name, self._literal(right)))

    def _is_empty_text(self, node: ast.expr) -> bool:
        leaf = self.expression.leaf(node)
        return leaf is not None and not leaf.value.strip()

    def _is_code(self, name: str, text: str) -> bool:
        """As numbers, 007 would equal 7, and a barcode its neighbours."""
        return name in (self.columns.data.as_written or ()) or (text.isdigit() and int(text) > 2**53)

    def _literal(self, node: ast.expr) -> str:
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return "-" + self._literal(node.operand)
        if (leaf := self.expression.leaf(node)) is None:
            raise self._refuse(node)
        return leaf.value

    def _is_dated(self, name: str) -> bool:
        """Dates, or names of periods such as 2024-W02. Codes such as 202402 compare as numbers."""
        kind = self.table.kind(name)
        return kind == "date" or (kind == "text" and self.table.holds_dates(name))

    def _values(self, name: str) -> Any:
        dated = self._is_dated(name)
        cells = self.table.dates(name) if dated else self.table.numbers(name)
        self.gaps |= self.columns.gaps(name, cells, "a date" if dated else "a number")
        return cells.values

    def _value(self, name: str, text: str) -> Any:
        if self._is_dated(name):
            return typed_date(text, None, self.table.dates(name).weeks is not None)
        if (number := parse_number(text)) is None:
            raise _Unreadable(
                f"the column {shown(name)} holds numbers, and {shown(text)} is not one.\nCorrect it."
            )
        return number

    def _codes(self, name: str, text: str) -> tuple[Any, int]:
        """An empty cell here is simply not that category: a `note` column is mostly empty."""
        cells = self.table.labels(name)
        if not label_key(text):
            return cells.values, -1
        try:
            return cells.values, category_code(name, cells.labels, text)
        except InputError as error:
            raise _Unreadable(str(error)) from None
