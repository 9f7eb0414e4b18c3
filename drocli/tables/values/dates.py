"""A column as dates: whether the day or the month comes first, and then its values."""

import re

import numpy as np

from drocli.model.arrays import AnyArray
from drocli.names import fold
from drocli.tables.columns import Column
from drocli.tables.conventions import AmbiguousError, Conventions
from drocli.tables.values.calendars import DAY_SECONDS, Readings, midnight, read_date
from drocli.tables.values.cells import Cells
from drocli.tables.values.numerals import bare_number
from drocli.tables.values.words import GAP_WORDS

_ISO = r"[1-9][0-9]{3}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2})?)?"
# A spreadsheet's count of days, for the years 1954 to 2064.
_SERIAL_RANGE = (20_000, 60_000)
_SERIAL_OF_1970 = 25_569


def _read_iso(texts: list[str]) -> AnyArray | None:
    if not all(map(re.compile(_ISO).fullmatch, texts)):
        return None
    try:
        return np.array(texts, dtype="datetime64[s]")
    except ValueError:
        return None


def _read_digits(text: str, conventions: Conventions) -> int | None:
    """A date that is written as one number: 20240131, or a spreadsheet's count of days."""
    if compact := re.fullmatch(r"((?:1[89]|2[01])[0-9]{2})([0-9]{2})([0-9]{2})(?:\.0)?", text.strip()):
        return midnight(*compact.groups())
    serial = bare_number(text)
    if not _SERIAL_RANGE[0] <= serial < _SERIAL_RANGE[1]:
        return None
    conventions.warn_once("Numbers in a date column were read as spreadsheet days: 45292 is 2024-01-01.")
    return round((serial - _SERIAL_OF_1970) * DAY_SECONDS)


def _check_year_is_last(texts: list[str], readings: list[Readings], order: str) -> None:
    """Refuse dates such as 24-01-31, which lie closer together with the year first."""
    chosen = [each.day_first if order == "day-first" else each.month_first for each in readings]
    dated = [place for place, seconds in enumerate(chosen) if seconds is not None]
    others = [seconds for place in dated if (seconds := readings[place].year_first) is not None]
    if others and len(others) == len(dated) and np.ptp(others) < np.ptp([chosen[p] or 0 for p in dated]):
        raise AmbiguousError(
            texts[dated[0]],
            "could have its year first or last",
            f"Write years with four digits, or set data.dates to {order} if the year is last.",
        )


def _vote_on_order(texts: list[str], readings: list[Readings]) -> str | None:
    """The column's order, or None if no cell depends on one."""
    day_only = sum(day is not None and month is None for day, month, _ in readings)
    month_only = sum(day is None and month is not None for day, month, _ in readings)
    doubtful = [
        text
        for text, (day, month, _) in zip(texts, readings, strict=True)
        if day is not None and month is not None and day != month
    ]
    # With both orders in one column, the cells that fit both could be either.
    if doubtful and bool(day_only) == bool(month_only):
        raise AmbiguousError(
            doubtful[0],
            "could have its day or its month first",
            "Set data.dates to day-first or month-first.",
        )
    if not (day_only or month_only):
        return None
    order = "day-first" if day_only >= month_only else "month-first"
    _check_year_is_last(texts, readings, order)
    return order


def read_dates(column: Column, position: int, conventions: Conventions) -> Cells:
    if column.stored_dates is not None:
        return Cells(column.stored_dates, np.isnat(column.stored_dates), np.zeros(len(column), bool))
    texts, places = column.encoded()
    gaps = np.zeros(len(texts), bool)
    moments = _read_iso(texts)
    if moments is None:
        readings = [read_date(text) for text in texts]
        order = (
            conventions.dialect.dates or conventions.orders.get(position) or _vote_on_order(texts, readings)
        )
        if order:
            conventions.orders[position] = order
        seconds = [each.month_first if order == "month-first" else each.day_first for each in readings]
        # Among written dates, a lone number is more likely a slip than a date.
        if 2 * sum(each is not None for each in seconds) <= sum(bool(text.strip()) for text in texts):
            seconds = [
                _read_digits(text, conventions) if each is None else each
                for text, each in zip(texts, seconds, strict=True)
            ]
        moments = np.array(seconds, dtype="datetime64[s]")
        gaps = np.array([fold(text) in GAP_WORDS for text in texts], dtype=bool)
    values, missing = moments[places], gaps[places]
    return Cells(values, missing, np.isnat(values) & ~missing)
