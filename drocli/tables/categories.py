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
from drocli.tables.columns import SAMPLE_ROWS, ArrayColumn, Cells, Column, plain_numbers

_CLEAR_MAJORITY = 0.9
_LONG_CODE_DIGITS = 4
_EXACT_DIGITS = 15
_WORD_LETTERS = 4
_MAX_JUDGED_CELLS = 1_000

_INTEGER = re.compile(r"(-?[0-9]+)(?:\.0*|,00?)")
_ROUNDED_CODE = re.compile(r"[1-9][.,][0-9]+[eE]\+(?:1[1-9]|[2-9][0-9])")
_NONE_WORDS = vocabulary("none, no, false, 0, -, nein, kein, keine, aucun, ninguno, geen, normal, regular")
_REGIONS = vocabulary("emea, apac, latam, asia, europe, eur, row")


def column_kind(column: Column) -> Kind:
    """What most cells are, judged on a sample unless that leaves it open."""
    if column.stored_dates is not None or column.is_dated:
        return "date"
    if isinstance(column, ArrayColumn):
        is_long = np.abs(column.floats()[:: max(1, len(column) // SAMPLE_ROWS)]) > 10**_EXACT_DIGITS
        return "text" if is_long.any() and _loses_digits(column.sample()) else "number"
    sample = column.sample()
    if _loses_digits(sample):
        return "text"
    kind: Kind = "number"
    if not column.is_numeric and not np.isfinite(plain_numbers(sample, ".")).all():
        kinds = tally(Counter(sample).items())
        if max(kinds.values()) < _CLEAR_MAJORITY * len(sample):
            texts, codes = column.encoded()
            kinds = tally(zip(texts, np.bincount(codes).tolist(), strict=True))
        kind = majority(kinds)
    return "text" if kind == "number" and _mixes_digits_and_letters(column, sample) else kind


def _loses_digits(sample: list[str]) -> bool:
    """Whether it has long codes, such as barcodes, that would be equal as numbers."""
    codes = {text for text in sample if len(text) > _EXACT_DIGITS and text.isascii() and text.isdigit()}
    return len(set(map(float, codes))) < len(codes)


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


def read_labels(
    column: Column, seen_earlier: Sequence[str], missing_codes: Sequence[float], as_written: bool
) -> Cells:
    """The column as categories. `seen_earlier` has those of a stream's first rows, so that chunks agree."""
    texts, text_codes = column.encoded()
    keys = [fold(text) for text in (*texts, *seen_earlier)]
    missing_words = _missing_words(set(keys))
    if missing_codes:
        coded = {spelling_key(format_number(float(code))) for code in missing_codes}
        missing_words |= {key for key in keys if spelling_key(key) in coded}
    key_of = trim if as_written else key_function(key for key in keys if key not in missing_words)
    code_of: dict[str, int] = {}
    labels: list[str] = []
    codes = np.full(len(texts), -1, dtype=np.intp)
    for index, text in enumerate(texts):
        if keys[index] not in missing_words:
            codes[index] = code = code_of.setdefault(key_of(text), len(labels))
            if code == len(labels):
                labels.append(trim(text) if as_written else _without_point(trim(text)))
    values = codes[text_codes]
    return Cells(values, values < 0, np.zeros(len(values), bool), tuple(labels))


def _without_point(label: str) -> str:
    """2 for 2.0, which is how a column of floats writes it."""
    integer = _INTEGER.fullmatch(label)
    return integer[1] if integer else label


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


def is_same_word(first: str, second: str) -> bool:
    """Whether two spellings differ only as typists and programs do: a word's case, or 2 and 2.0.

    In a code, such as `ab`, `X1f`, `007` or `1.10`, every character may count.
    """
    is_flag = any(fold(each) in ("yes", "no", "true", "false") for each in (first, second))
    if is_flag or _without_point(first).split() == _without_point(second).split():
        return True
    letters = sum(map(str.isalpha, first)) + (first.istitle() or second.istitle())
    return letters >= _WORD_LETTERS and (" " in first or not re.search("[0-9]", first))


def is_rounded_code(label: str) -> bool:
    """Whether it is a barcode as a spreadsheet rounds it, such as 4.00638E+12."""
    return bool(_ROUNDED_CODE.fullmatch(label))


def none_code(labels: Sequence[str]) -> int | None:
    """The index of the category that says "none", if there is one."""
    return next((code for code, label in enumerate(labels) if fold(label) in _NONE_WORDS), None)


def category_code(column: str, labels: tuple[str, ...], text: str) -> int:
    """The index of the category that a user typed, matched as a cell would be."""
    codes = matching_codes(labels, text)
    if not codes:
        raise InputError(
            f"the column {shown(column)} has no category {shown(text)}.\n{suggest(text, labels)}"
        )
    if len(codes) > 1:
        raise InputError(
            f"in the column {shown(column)}, {shown(text)} could be "
            f"{' or '.join(shown(labels[code]) for code in codes)}.\nWrite it as the data does, as text."
        )
    return codes[0]


def matching_codes(labels: tuple[str, ...], text: str) -> list[int]:
    """The category that is spelled like this, or else all those that match it."""
    return _categories(labels).codes(text)


@lru_cache(maxsize=64)
def _categories(labels: tuple[str, ...]) -> Cells:
    nothing = np.zeros(0, dtype=bool)
    return Cells(nothing, nothing, nothing, labels)
