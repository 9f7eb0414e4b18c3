"""Whether a cell, or most of a column, is a number, a date or text."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import Literal

import numpy as np

from drocli.names import fold
from drocli.tables.columns import ArrayColumn, Column, bare_numbers
from drocli.tables.values.calendars import is_date
from drocli.tables.values.numerals import bare_number, is_number, multiplier_of
from drocli.tables.values.periods import are_period_codes
from drocli.tables.values.words import FALSE_WORDS, GAP_WORDS, TRUE_WORDS

Kind = Literal["number", "date", "text"]
CellKind = Literal["number", "date", "text", "yes", "no", "gap"]

_SAMPLE_ROWS = 100
_CLEAR_MAJORITY = 0.9
_FEW_CODES = 8
_LONG_CODE_DIGITS = 4
_MOST_JUDGED = 1_000


def cell_kind(text: str) -> CellKind:
    if math.isfinite(bare_number(text)):
        return "number"
    key = fold(text)
    if key in GAP_WORDS:
        return "gap"
    if key in TRUE_WORDS:
        return "yes"
    if key in FALSE_WORDS:
        return "no"
    if key.isidentifier() or not any(map(str.isdigit, key)):
        return "text"
    return "date" if is_date(text) else "number" if is_number(text) else "text"


def tally(counted: Iterable[tuple[str, int]]) -> Counter[Kind]:
    """The filled cells of each kind, from pairs of a text and how often it occurs."""
    cells: Counter[CellKind] = Counter()
    abbreviated: Counter[str] = Counter()
    for text, count in counted:
        kind = cell_kind(text)
        if kind == "number" and text[-1].isalpha() and text.isalnum() and multiplier_of(text):
            abbreviated[text] += count
        else:
            cells[kind] += count
    # Whole numbers with a letter are amounts if they vary, and categories such as 3M and 6M if a few recur.
    vary = len(abbreviated) > min(_FEW_CODES, abbreviated.total() / 2) and not cells["text"]
    cells["number" if vary or cells["number"] > cells["text"] else "text"] += abbreviated.total()
    kinds: Counter[Kind] = Counter({"number": cells["number"], "date": cells["date"], "text": cells["text"]})
    # "NO" among other words, with no "YES", is a category (Norway) and not a flag.
    is_yes_no = (cells["yes"] and cells["no"]) or cells["text"] <= cells["number"]
    kinds["number" if is_yes_no else "text"] += cells["yes"] + cells["no"]
    return kinds


def majority(kinds: Counter[Kind]) -> Kind:
    """The most common kind. A tie or an empty column counts as numbers, so that odd cells are reported."""
    return kinds.most_common(1)[0][0]


def _sample(column: Column) -> list[str]:
    """The steps are uneven, since a fixed one could meet the same series every time."""
    step = max(1, len(column) // _SAMPLE_ROWS)
    places = np.arange(len(column) // step)
    return column.at((places * step + places % step).tolist())


def _mixes_digits_and_letters(column: Column, sample: list[str]) -> bool:
    """Whether a column that is mostly numbers holds categories, such as 0, a and b, or 85123 and 85123A."""
    digits = {text.strip() for text in sample if math.isfinite(bare_number(text))}
    if not digits or not all(map(str.isdigit, digits)):
        return False
    are_few, are_long = len(digits) <= _FEW_CODES, min(map(len, digits)) >= _LONG_CODE_DIGITS
    if not (are_few or are_long):
        return False
    values = column.bare(".")
    rows = np.flatnonzero(np.isnan(values))
    others = Counter(map(str.strip, column.at(rows[:: max(1, len(rows) // _MOST_JUDGED)].tolist())))
    words = Counter({text: count for text, count in others.items() if cell_kind(text) == "text"})
    if not words:
        return False
    numbers = len(np.unique(values[~np.isnan(values)]))
    if numbers == 1 and len(column) - len(rows) > 2:
        return True
    # One odd cell is a typing slip, to be reported.
    if numbers <= min(_FEW_CODES, len(column) / 3) and words.total() > 1:
        return all(text.isalnum() and len(text) <= 2 for text in words)
    codes = [text for text in others if re.fullmatch(r"[A-Z]{0,3}-?[0-9]{3,}-?[A-Za-z]?", text)]
    return are_long and len(codes) > max(1, len(words) / 2)


def column_kind(column: Column) -> Kind:
    if column.stored_dates is not None or column.is_dated:
        return "date"
    if isinstance(column, ArrayColumn):
        return "number"
    sample = _sample(column)
    kind: Kind = "number"
    if not column.is_numeric and not np.isfinite(bare_numbers(sample, ".")).all():
        kinds = tally(Counter(sample).items())
        if max(kinds.values()) < _CLEAR_MAJORITY * len(sample):
            texts, places = column.encoded()
            kinds = tally(zip(texts, np.bincount(places).tolist(), strict=True))
        kind = majority(kinds)
    return "text" if kind == "number" and _mixes_digits_and_letters(column, sample) else kind


def holds_period_codes(column: Column) -> bool:
    """Whether every filled cell is a code such as 202401 or 2024-W02."""

    def filled(texts: Iterable[str]) -> list[str]:
        return [text for text in texts if fold(text) not in GAP_WORDS]

    return are_period_codes(filled(_sample(column))) and are_period_codes(filled(column.encoded()[0]))
