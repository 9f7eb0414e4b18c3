"""A column as numbers: which decimal mark it uses, and then its values."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from drocli.model import Floats, Ints
from drocli.names import fold
from drocli.tables.columns import ArrayColumn, Column
from drocli.tables.conventions import AmbiguousError, Conventions
from drocli.tables.values.cells import Cells
from drocli.tables.values.numerals import currency_of, is_number, multiplier_of, read_number
from drocli.tables.values.words import GAP_WORDS, flag_value

SAMPLE_ROWS = 100


@dataclass
class MarkVotes:
    """How many cells fit only a point, only a comma, or both with different values."""

    point: int = 0
    comma: int = 0
    doubtful: int = 0
    example: str = ""

    @property
    def winner(self) -> str | None:
        return "." if self.point > self.comma else "," if self.comma > self.point else None

    @property
    def is_clear(self) -> bool:
        return abs(self.point - self.comma) > self.doubtful


def count_votes(texts: Iterable[str]) -> MarkVotes:
    votes = MarkVotes()
    for text in texts:
        if "." in text or "," in text:
            point, comma = read_number(text, "."), read_number(text, ",")
            if point is None or comma is None:
                votes.point += point is not None
                votes.comma += comma is not None
            elif point != comma:
                votes.doubtful += 1
                votes.example = votes.example or text
    return votes


def shown_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark that these cells show, if they are mostly numbers."""
    filled = [text for text in dict.fromkeys(texts) if text.strip()]
    mark = count_votes(filled).winner
    return mark if mark and 2 * sum(map(is_number, filled)) > len(filled) else None


def _mark_elsewhere(position: int, conventions: Conventions) -> str | None:
    """The decimal mark on which the other columns agree: at the top of the file, else anywhere."""
    known = conventions.shown_marks
    for rows in (SAMPLE_ROWS, 0):
        marks = set()
        for other, column in enumerate(conventions.columns):
            if other != position and column.stored_dates is None:
                if (other, rows) not in known:
                    part = _text_cells(column)[0]
                    known[other, rows] = shown_mark(part.first(rows) if rows else part.encoded()[0])
                marks.add(known[other, rows])
        marks.discard(None)
        if marks:
            return marks.pop() if len(marks) == 1 else None
    return None


def _vote_on_mark(column: Column, position: int, conventions: Conventions) -> str | None:
    """The column's decimal mark, or None if no cell depends on one."""
    votes = count_votes(dict.fromkeys(column.first(SAMPLE_ROWS)))
    if not votes.is_clear:
        votes = count_votes(column.encoded()[0])
    if votes.is_clear:
        return votes.winner
    if not (votes.doubtful or votes.point or votes.comma):
        return None
    elsewhere = _mark_elsewhere(position, conventions)
    if not votes.doubtful:
        return elsewhere or "."
    # All evidence must agree: one typing slip must not multiply the column by 1,000.
    assumed = "." if conventions.point_assumed and "." in votes.example else None
    marks = {votes.winner, elsewhere, assumed} - {None}
    if len(marks) == 1:
        return marks.pop()
    readings = sorted(read_number(votes.example, mark) or 0.0 for mark in ".,")
    raise AmbiguousError(
        votes.example,
        f"could be {readings[0]:.12g} or {readings[1]:.12g}",
        "Set data.decimal to ',' or '.', whichever is the decimal mark of this file.",
    )


def _has_fractions(values: Floats) -> bool:
    return bool((values > np.floor(values)).any())


def _bare_values(column: Column, position: int, conventions: Conventions) -> tuple[Floats, str]:
    mark = conventions.dialect.decimal or conventions.marks.get(position)
    if mark:
        return column.bare(mark), mark
    if conventions.point_assumed and not conventions.has_decimal_commas:
        values = column.bare(".")
        if not any("," in text for text in column.part(np.flatnonzero(np.isnan(values))).encoded()[0]):
            if _has_fractions(values[:SAMPLE_ROWS]) or _has_fractions(values):
                conventions.marks[position] = "."
            return values, "."
    mark = _vote_on_mark(column, position, conventions)
    if mark:
        conventions.marks[position] = mark
    return column.bare(mark or "."), mark or "."


def _read_formatted(cells: Column, mark: str, others: Floats) -> Floats:
    """Cells such as $1,200 or 5%: infinite where missing, NaN where bad. `others` are the plain values."""
    distinct, places = cells.encoded()
    keys = [fold(text) for text in distinct]
    values = np.array([read_number(text, mark) for text in distinct], dtype=np.float64)
    # An amount in another currency than the rest is not comparable with them.
    currencies = [
        "" if math.isnan(v) else currency_of(text) for text, v in zip(distinct, values, strict=True)
    ]
    if len(set(currencies) - {""}) > 1:
        counts: Counter[str] = Counter()
        for currency, count in zip(currencies, np.bincount(places).tolist(), strict=True):
            counts[currency] += count if currency else 0
        usual = counts.most_common(1)[0][0]
        values[[currency not in ("", usual) for currency in currencies]] = np.nan
    # 12B is more often a code than 12 billion, unless the column also has cells such as 3M or 1.2B.
    multipliers = [multiplier_of(text) for text in distinct]
    if all(
        each == "b" and text.strip().isalnum()
        for each, text in zip(multipliers, distinct, strict=True)
        if each
    ):
        values[[each == "b" for each in multipliers]] = np.nan
    # "yes" and "no" are 1 and 0 only if every other value is 0 or 1.
    numbers = np.concatenate([others, values[np.isfinite(values)]])
    is_yes_no = bool(((numbers == 0) | (numbers == 1)).all())
    for place in np.flatnonzero(np.isnan(values)):
        key = keys[place]
        if key in GAP_WORDS or key.strip("$€£ ") == "-" or set(key) == {"#"}:
            values[place] = np.inf
        elif is_yes_no and (flag := flag_value(key)) is not None:
            values[place] = flag
    return values[places]


def _text_cells(column: Column) -> tuple[Column, Ints | None]:
    """The cells that the source holds as text, and their rows if they are not the whole column."""
    if column.stored_numbers is None:
        return column, None
    rows = np.flatnonzero(np.isnan(column.stored_numbers))
    return Column(column.at(rows.tolist())), rows


def read_numbers(column: Column, position: int, conventions: Conventions) -> Cells:
    if (stored := column.stored_numbers) is not None:
        missing = ~np.isfinite(stored)
        if isinstance(column, ArrayColumn) or not missing.any():
            values = stored.copy()
            values[missing] = np.nan
            return Cells(values, missing, np.zeros(len(values), bool))
    written, rows = _text_cells(column)
    values, mark = _bare_values(written, position, conventions)
    if column.stored_numbers is not None:
        values, from_text = column.stored_numbers.copy(), values
        values[rows] = from_text
    if np.isfinite(values).all():
        return Cells(values, np.zeros(len(values), bool), np.zeros(len(values), bool))
    values, unread = values.copy(), np.isnan(values)
    if unread.any():
        values[unread] = _read_formatted(
            column.part(np.flatnonzero(unread)), mark, values[np.isfinite(values)]
        )
    missing, bad = np.isinf(values), np.isnan(values)
    values[missing] = np.nan
    return Cells(values, missing, bad)
