"""`data.where` and `data.sold_out`: comparisons of columns, joined by and, or and not."""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from drocli.data.used_columns import UsedColumns
from drocli.errors import InputError, shown
from drocli.model import Flags
from drocli.spec import Expression, parse
from drocli.tables import category_code, label_key, parse_number, typed_date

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
class Clause:
    """One of the parts that `and` joins: the rows that meet it, and the columns that it reads."""

    met: Flags
    columns: set[str]


def clauses_of(text: str | None, columns: UsedColumns) -> list[Clause]:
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


def matching(text: str, columns: UsedColumns) -> Flags:
    return np.all([clause.met for clause in clauses_of(text, columns)], axis=0)


def sold_out_rows(text: str | None, columns: UsedColumns) -> Flags | None:
    """Where empty cells are allowed, a row with one is not sold out."""
    return _Condition(parse(text), columns).met(parse(text).tree, "data.sold_out") if text else None


class _Unreadable(Exception):
    """A fault of the condition, not of the table."""


class _Condition:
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
        if self.table.kind(name) == "text":
            if op not in (ast.Eq, ast.NotEq):
                raise _Unreadable(f"the column {shown(name)} holds categories.\nCompare it with =, != or in.")
            return _TESTS[op](*self._codes(name, self._literal(right)))
        other = self._column(right)
        if other and self.table.kind(other) == self.table.kind(name):
            return _TESTS[op](self._values(name), self._values(other))
        return _TESTS[op](self._values(name), self._value(name, self._literal(right)))

    def _literal(self, node: ast.expr) -> str:
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return "-" + self._literal(node.operand)
        if (leaf := self.expression.leaf(node)) is None:
            raise self._refuse(node)
        return leaf.value

    def _values(self, name: str) -> Any:
        dated = self.table.kind(name) == "date"
        cells = self.table.dates(name) if dated else self.table.numbers(name)
        self.gaps |= self.columns.gaps(name, cells, "a date" if dated else "a number")
        return cells.values

    def _value(self, name: str, text: str) -> Any:
        if self.table.kind(name) == "date":
            return typed_date(text, None)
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
