"""Whether a cell, or most of a column, is a number, a date or text."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Literal

import numpy as np

from drocli.names import fold
from drocli.tables.columns import Column, bare_numbers
from drocli.tables.values.calendars import is_date
from drocli.tables.values.numerals import bare_number, is_number
from drocli.tables.values.words import FALSE_WORDS, GAP_WORDS, TRUE_WORDS

Kind = Literal["number", "date", "text"]
CellKind = Literal["number", "date", "text", "yes", "no", "gap"]

_SAMPLE_ROWS = 100
_CLEAR_MAJORITY = 0.9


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
    for text, count in counted:
        cells[cell_kind(text)] += count
    kinds: Counter[Kind] = Counter({"number": cells["number"], "date": cells["date"], "text": cells["text"]})
    # NO among other words, with no YES, is Norway.
    is_yes_no = (cells["yes"] and cells["no"]) or cells["text"] <= cells["number"]
    kinds["number" if is_yes_no else "text"] += cells["yes"] + cells["no"]
    return kinds


def majority(kinds: Counter[Kind]) -> Kind:
    """Ties and empty columns go to numbers, so that their odd cells are reported."""
    return kinds.most_common(1)[0][0]


def column_kind(column: Column) -> Kind:
    if column.stored_dates is not None:
        return "date"
    if column.is_numeric:
        return "number"
    spread = range(0, len(column), max(1, len(column) // _SAMPLE_ROWS))
    sample = column.at(spread)
    if np.isfinite(bare_numbers(sample, ".")).all():
        return "number"
    kinds = tally(Counter(sample).items())
    if max(kinds.values()) < _CLEAR_MAJORITY * len(spread):
        texts, places = column.encoded()
        kinds = tally(zip(texts, np.bincount(places).tolist(), strict=True))
    return majority(kinds)
