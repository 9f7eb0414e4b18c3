"""Single values that a user types, read by the same rules as a table's cells."""

from functools import lru_cache

import numpy as np

from drocli.errors import InputError, shown, suggest
from drocli.tables.dialect import Dialect
from drocli.tables.reading import read_table
from drocli.tables.values.cells import Cells


@lru_cache(maxsize=64)
def _categories(labels: tuple[str, ...]) -> Cells:
    nothing = np.zeros(0, dtype=bool)
    return Cells(nothing, nothing, nothing, labels)


def category_code(column: str, labels: tuple[str, ...], text: str) -> int:
    code = _categories(labels).code(text)
    if code is None:
        raise InputError(
            f"the column {shown(column)} has no category {shown(text)}.\n{suggest(text, labels)}"
        )
    return code


def typed_date(text: str, order: str | None) -> np.datetime64:
    try:
        date = read_table({"date": [text]}, Dialect(dates=order)).dates("date").values[0]
    except InputError:
        date = np.datetime64("NaT", "s")
    if np.isnat(date):
        raise InputError(f"{shown(text)} is not a clear date.\nWrite it as 2024-03-31.")
    return date
