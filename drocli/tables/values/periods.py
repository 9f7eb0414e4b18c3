"""Names of periods, such as 2024-W02, 2024Q1, Jan 2024 and 202401, as the moment at which each starts."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Literal, NamedTuple

import numpy as np

from drocli.names import fold
from drocli.tables.values.calendars import midnight, month_number

Unit = Literal["hour", "day", "week", "month", "quarter", "year"]

_YEAR = r"(?P<year>(?:1[89]|2[01])[0-9]{2})"
_WEEK = r"(?:w|wk|week|cw|kw|woche|s|semaine|semana)\.? ?(?P<number>[0-9]{1,2})"
_QUARTER = r"(?:q|qtr|quarter|quartal|t)\.? ?(?P<number>[1-4])"
_GAP = r"[-/_., ]{0,2}"
_COMPACT_DAY = rf"{_YEAR}(?P<number>[0-9]{{2}})(?P<day>[0-9]{{2}})(?:\.0)?"
_FORMS: tuple[tuple[Unit, str], ...] = (
    ("day", _COMPACT_DAY),
    ("month", rf"{_YEAR}(?P<number>[0-9]{{2}})(?:\.0)?"),
    ("month", rf"{_YEAR}(?:[-_ ]?m|_|年)(?P<number>[0-9]{{1,2}})月?"),
    ("week", _YEAR + _GAP + _WEEK),
    ("week", rf"{_WEEK}[-/_., ]{{1,2}}{_YEAR}"),
    ("quarter", _YEAR + _GAP + _QUARTER),
    ("quarter", _QUARTER + _GAP + _YEAR),
    ("quarter", rf"(?P<number>[1-4])q{_GAP}{_YEAR}"),
    ("year", rf"{_YEAR}(?:\.0)?"),
)


class NamedPeriod(NamedTuple):
    """`unit` is what the spelling shows: a full date is a "day", even where such dates lie a week apart."""

    start: np.datetime64
    unit: Unit


def _named(seconds: int | None, unit: Unit) -> NamedPeriod | None:
    return None if seconds is None else NamedPeriod(np.datetime64(seconds, "s"), unit)


def coded_period(text: str) -> NamedPeriod | None:
    """The period of a code that could also be a number or a category. Weeks are ISO weeks."""
    key = fold(text)
    for unit, pattern in _FORMS:
        if not (parts := re.fullmatch(pattern, key)):
            continue
        year, number = parts["year"], int(parts.groupdict().get("number", 1))
        if unit == "week":
            try:
                return NamedPeriod(np.datetime64(date.fromisocalendar(int(year), number, 1), "s"), unit)
            except ValueError:
                return None
        month = 3 * number - 2 if unit == "quarter" else number
        return _named(midnight(year, month, parts.groupdict().get("day", 1)), unit)
    return None


def are_period_codes(texts: Sequence[str]) -> bool:
    """Whether all are codes of one unit. Years do not count, since 2024 is as likely to be an amount."""
    first = coded_period(texts[0]) if texts else None
    if first is None or first.unit == "year":
        return False
    return all(each is not None and each.unit == first.unit for each in map(coded_period, texts))


def short_months(texts: Sequence[str]) -> dict[str, NamedPeriod]:
    """Names such as Jan-24, if several follow one another month by month. One alone might be a day."""
    found = {}
    for text in texts:
        parts = re.fullmatch(r"([^\W\d]+)[-/.' ]{0,2}([0-9]{2})", fold(text))
        month = month_number(parts[1]) if parts else None
        if parts and month and (period := _named(midnight(parts[2], month, 1), "month")):
            found[text] = period
    months = np.sort(np.array([each.start for each in found.values()], "datetime64[M]"))
    return found if len(months) > 1 and np.median(np.diff(months).astype(int)) in (1, 3) else {}
