"""Which columns hold categories rather than numbers or dates, and the categories that they hold."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from drocli.errors import InputError, shown, suggest
from drocli.names import fold, trim
from drocli.tables.cells import (
    ALWAYS_MISSING_WORDS,
    FEW_CATEGORIES,
    MISSING_WORDS,
    Kind,
    cell_kind,
    format_number,
    key_function,
    majority,
    plain_number,
    spelling_key,
    tally,
    vocabulary,
)
from drocli.tables.columns import ArrayColumn, Cells, Column, plain_numbers

_CLEAR_MAJORITY = 0.9
_LONG_CODE_DIGITS = 4
_MAX_JUDGED_CELLS = 1_000

_INTEGER = re.compile(r"(-?[0-9]+)(?:\.0*|,00?)")
_REGIONS = vocabulary("emea, apac, latam, asia, europe, eur, row")


def column_kind(column: Column) -> Kind:
    """What most cells are, judged on a sample unless that leaves it open."""
    if column.stored_dates is not None or column.is_dated:
        return "date"
    if isinstance(column, ArrayColumn):
        return "number"
    sample = column.sample()
    kind: Kind = "number"
    if not column.is_numeric and not np.isfinite(plain_numbers(sample, ".")).all():
        kinds = tally(Counter(sample).items())
        if max(kinds.values()) < _CLEAR_MAJORITY * len(sample):
            texts, codes = column.encoded()
            kinds = tally(zip(texts, np.bincount(codes).tolist(), strict=True))
        kind = majority(kinds)
    return "text" if kind == "number" and _mixes_digits_and_letters(column, sample) else kind


def _mixes_digits_and_letters(column: Column, sample: list[str]) -> bool:
    """Whether a column that is mostly numbers holds categories, such as 0, a and b, or 85123 and 85123A."""
    digits = {text.strip() for text in sample if math.isfinite(plain_number(text))}
    if not digits or not all(map(str.isdigit, digits)):
        return False
    are_few, are_long = len(digits) <= FEW_CATEGORIES, min(map(len, digits)) >= _LONG_CODE_DIGITS
    if not (are_few or are_long):
        return False
    values = column.plain(".")
    rows = np.flatnonzero(np.isnan(values))
    others = Counter(map(str.strip, column.at(rows[:: max(1, len(rows) // _MAX_JUDGED_CELLS)].tolist())))
    words = Counter({text: count for text, count in others.items() if cell_kind(text) == "text"})
    if not words:
        return False
    numbers = len(np.unique(values[~np.isnan(values)]))
    if numbers == 1 and len(column) - len(rows) > 2:
        return True
    # One odd cell is a typing slip, to be reported.
    if numbers <= min(FEW_CATEGORIES, len(column) / 3) and words.total() > 1:
        return all(text.isalnum() and len(text) <= 2 for text in words)
    part_numbers = [text for text in others if re.fullmatch(r"[A-Z]{0,3}-?[0-9]{3,}-?[A-Za-z]?", text)]
    return are_long and len(part_numbers) > max(1, len(words) / 2)


def read_labels(column: Column, seen_earlier: Sequence[str], missing_codes: Sequence[float]) -> Cells:
    """The column as categories. `seen_earlier` has those of a stream's first rows, so that chunks agree."""
    texts, text_codes = column.encoded()
    keys = [fold(text) for text in (*texts, *seen_earlier)]
    missing_words = _missing_words(set(keys))
    if missing_codes:
        coded = {spelling_key(format_number(float(code))) for code in missing_codes}
        missing_words |= {key for key in keys if spelling_key(key) in coded}
    key_of = key_function(key for key in keys if key not in missing_words)
    code_of: dict[str, int] = {}
    labels: list[str] = []
    codes = np.full(len(texts), -1, dtype=np.intp)
    for index, text in enumerate(texts):
        if keys[index] not in missing_words:
            codes[index] = code = code_of.setdefault(key_of(text), len(labels))
            if code == len(labels):
                integer = _INTEGER.fullmatch(label := trim(text))
                labels.append(integer[1] if integer else label)
    values = codes[text_codes]
    return Cells(values, values < 0, np.zeros(len(values), bool), tuple(labels))


def _missing_words(keys: set[str]) -> frozenset[str]:
    """The words that mean "missing" in this column.

    In a column of words, "None" and "-" are categories. So is "NA" among country or region codes.
    """
    if keys & MISSING_WORDS <= ALWAYS_MISSING_WORDS:
        return ALWAYS_MISSING_WORDS
    others = keys - MISSING_WORDS
    if others and majority(tally((key, 1) for key in others)) != "text":
        return MISSING_WORDS
    if not others or others & _REGIONS or all(len(key) <= 2 for key in others):
        return ALWAYS_MISSING_WORDS
    return ALWAYS_MISSING_WORDS | {"na"}


def category_code(column: str, labels: tuple[str, ...], text: str) -> int:
    """The index of the category that a user typed, matched as a cell would be."""
    code = _categories(labels).code(text)
    if code is None:
        raise InputError(
            f"the column {shown(column)} has no category {shown(text)}.\n{suggest(text, labels)}"
        )
    return code


@lru_cache(maxsize=64)
def _categories(labels: tuple[str, ...]) -> Cells:
    nothing = np.zeros(0, dtype=bool)
    return Cells(nothing, nothing, nothing, labels)
