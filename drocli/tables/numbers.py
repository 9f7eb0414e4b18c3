"""A column as numbers: its decimal mark, its values, and the codes such as -999 that mean "missing"."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from drocli.model import Flags, Floats, Ints
from drocli.names import fold
from drocli.tables.cells import MISSING_WORDS, currency_of, flag_value, is_number, multiplier_of, read_number
from drocli.tables.columns import SAMPLE_ROWS, ArrayColumn, Cells, Column
from drocli.tables.dialect import AmbiguousError, Conventions

_LOW_CODES = (-99, -99.9, -99.99, -999, -999.25, -999.9, -999.99, -9999, -9999.9, -32768, -99999, -999999)
_HIGH_CODES = (999, 999.9, 9999, 9999.9, 99999, 999999, 9999999)


def read_numbers(column: Column, position: int, conventions: Conventions) -> Cells:
    """The column as floats. Plain numbers are read at once; only the others are parsed one by one."""
    if (stored := column.stored_numbers) is not None:
        missing = ~np.isfinite(stored)
        if isinstance(column, ArrayColumn) or not missing.any():
            values = stored.copy()
            values[missing] = np.nan
            return Cells(values, missing, np.zeros(len(values), bool))
    written, rows = _text_cells(column)
    values, mark = _plain_values(written, position, conventions)
    if stored is not None:
        from_text = values
        values = stored.copy()
        values[rows] = from_text
    if np.isfinite(values).all():
        return Cells(values, np.zeros(len(values), bool), np.zeros(len(values), bool))
    values = values.copy()
    unread = np.isnan(values)
    if unread.any():
        values[unread] = _read_formatted(
            column.part(np.flatnonzero(unread)), mark, values[np.isfinite(values)]
        )
    missing, bad = np.isinf(values), np.isnan(values)
    values[missing] = np.nan
    return Cells(values, missing, bad)


def _text_cells(column: Column) -> tuple[Column, Ints | None]:
    """The cells that the source holds as text, and their rows if they are not the whole column."""
    if column.stored_numbers is None:
        return column, None
    rows = np.flatnonzero(np.isnan(column.stored_numbers))
    return Column(column.at(rows.tolist())), rows


def _plain_values(column: Column, position: int, conventions: Conventions) -> tuple[Floats, str]:
    """The cells that are plain numbers (NaN for the others), and the decimal mark that was used."""
    mark = conventions.dialect.decimal or conventions.marks.get(position)
    if mark:
        return column.plain(mark), mark
    if conventions.point_assumed and not conventions.has_decimal_commas:
        values = column.plain(".")
        if not any("," in text for text in column.part(np.flatnonzero(np.isnan(values))).distinct()):
            if _has_fractions(values[:SAMPLE_ROWS]) or _has_fractions(values):
                conventions.marks[position] = "."
            return values, "."
    mark = _vote_on_mark(column, position, conventions)
    if mark:
        conventions.marks[position] = mark
    return column.plain(mark or "."), mark or "."


def _has_fractions(values: Floats) -> bool:
    return bool((values > np.floor(values)).any())


def _read_formatted(cells: Column, mark: str, others: Floats) -> Floats:
    """Cells such as $1,200 or 5%: infinite where missing, NaN where bad. `others` are the plain values."""
    distinct, codes = cells.encoded()
    keys = [fold(text) for text in distinct]
    values = np.array([read_number(text, mark) for text in distinct], dtype=np.float64)
    # An amount in another currency than the rest is not comparable with them.
    currencies = [
        "" if math.isnan(v) else currency_of(text) for text, v in zip(distinct, values, strict=True)
    ]
    if len(set(currencies) - {""}) > 1:
        counts: Counter[str] = Counter()
        for currency, count in zip(currencies, np.bincount(codes).tolist(), strict=True):
            if currency:
                counts[currency] += count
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
    for index in np.flatnonzero(np.isnan(values)):
        key = keys[index]
        if key in MISSING_WORDS or key.strip("$€£ ") == "-" or set(key) == {"#"}:
            values[index] = np.inf
        elif is_yes_no and (flag := flag_value(key)) is not None:
            values[index] = flag
    return values[codes]


def _vote_on_mark(column: Column, position: int, conventions: Conventions) -> str | None:
    """The column's decimal mark, or None if no cell depends on one."""
    votes = count_votes(dict.fromkeys(column.first(SAMPLE_ROWS)))
    if not votes.is_clear:
        votes = count_votes(column.distinct())
    if votes.is_clear:
        return votes.winner
    if not (votes.ambiguous or votes.point or votes.comma):
        return None
    elsewhere = _mark_elsewhere(position, conventions)
    if not votes.ambiguous:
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


def _mark_elsewhere(position: int, conventions: Conventions) -> str | None:
    """The decimal mark on which the other columns agree: at the top of the file, else anywhere."""
    known = conventions.detected_marks
    for rows in (SAMPLE_ROWS, 0):
        marks = set()
        for other, column in enumerate(conventions.columns):
            if other != position and column.stored_dates is None:
                if (other, rows) not in known:
                    part = _text_cells(column)[0]
                    known[other, rows] = detect_mark(part.first(rows) if rows else part.distinct())
                marks.add(known[other, rows])
        marks.discard(None)
        if marks:
            return marks.pop() if len(marks) == 1 else None
    return None


@dataclass
class MarkVotes:
    """How many cells fit only a point, only a comma, or both with different values."""

    point: int = 0
    comma: int = 0
    ambiguous: int = 0
    example: str = ""

    @property
    def winner(self) -> str | None:
        return "." if self.point > self.comma else "," if self.comma > self.point else None

    @property
    def is_clear(self) -> bool:
        return abs(self.point - self.comma) > self.ambiguous


def count_votes(texts: Iterable[str]) -> MarkVotes:
    votes = MarkVotes()
    for text in texts:
        if "." in text or "," in text:
            point, comma = read_number(text, "."), read_number(text, ",")
            if point is None or comma is None:
                votes.point += point is not None
                votes.comma += comma is not None
            elif point != comma:
                votes.ambiguous += 1
                votes.example = votes.example or text
    return votes


def detect_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark that these cells show, if they are mostly numbers."""
    filled = [text for text in dict.fromkeys(texts) if text.strip()]
    mark = count_votes(filled).winner
    return mark if mark and 2 * sum(map(is_number, filled)) > len(filled) else None


def read_numbers_without_codes(column: Column, position: int, conventions: Conventions) -> Cells:
    """`read_numbers`, with those in `data.missing_codes` as missing."""
    cells = read_numbers(column, position, conventions)
    if not conventions.dialect.missing_codes:
        return cells
    coded = is_code(cells.values, conventions.dialect.missing_codes)
    return Cells(np.where(coded, np.nan, cells.values), cells.missing | coded, cells.bad)


def likely_missing_codes(values: Floats) -> list[float]:
    """The customary codes for a missing value, such as -999, that lie far outside the other values."""
    values = values[np.isfinite(values)]
    if not len(values) or (values.min() > max(_LOW_CODES) and values.max() < min(_HIGH_CODES)):
        return []
    present = [code for code in _LOW_CODES + _HIGH_CODES if is_code(values, [code]).any()]
    others = values[~is_code(values, present)]
    if not len(others):
        return [float(code) for code in present if code < 0]
    low, high = others.min(), others.max()
    # A high code needs a wider margin, since 999 is also a common price.
    ceiling = 10 * max(high, -low)
    floor = 0 if low >= 0 else low - 3 * others.std()
    return [float(code) for code in present if (code < floor if code < 0 else code > ceiling)]


def is_code(values: Floats, codes: Sequence[float]) -> Flags:
    # A Float32 column holds -99.99 as -99.98999786.
    with np.errstate(over="ignore"):
        return np.isin(values, [*codes, *np.array(codes, np.float32).tolist()])
