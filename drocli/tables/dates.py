"""A column as dates, and whether the day or the month comes first.

Also names of periods, such as 2024-W02, 2024Q1 and 202401.
"""

import re
from collections.abc import Iterable, Sequence
from datetime import date
from typing import Literal, NamedTuple

import numpy as np

from drocli.model import AnyArray, Flags, Ints
from drocli.names import fold
from drocli.tables.cells import (
    DAY_SECONDS,
    MISSING_WORDS,
    DayReadings,
    is_date,
    midnight,
    month_number,
    plain_number,
    read_clock,
    read_day,
)
from drocli.tables.columns import Cells, Column
from drocli.tables.dialect import AmbiguousError, Conventions
from drocli.tables.weeks import LAST_WEEK, date_weeks

_ISO_DAY = r"[1-9][0-9]{3}-[0-9]{2}-[0-9]{2}[T ]?"
# A spreadsheet's count of days, for the years 1954 to 2064.
_SERIAL_RANGE = (20_000, 60_000)
_SERIAL_OF_1970 = 25_569
# Seconds since 1970, for the years 2001 to 2039. Milliseconds are a thousand times these.
_UNIX_RANGE = (1e9, 2.2e9)
_MIN_UNIX_DAYS = 5
_DATE_NAME = r"(?<![a-z])(?:date|datetime|timestamp|fecha|data|дата|日期|日付)(?![a-z])|datum$|_at$|^day$"
_WEEK_NAME = r"week|woche|semaine|semana|settimana|wk|(?<![a-z])[kcy]w(?![a-z])|yyyyww"
_TIME_NAME = rf"date|datum|day|time|period|tag|zeit|jour|dia|^d[st]$|^t$|{_WEEK_NAME}"
# A column is of one form if this share of its cells are. The others are reported as bad.
_MOST = 0.9
# Jan-01 to Dec-31 are the days of a year, though as months they would follow one another for 31 years.
_MAX_SHORT_MONTHS = 25 * 12

Unit = Literal["hour", "day", "week", "month", "quarter", "year"]

_YEAR = r"(?P<year>(?:1[89]|2[01])[0-9]{2})"
_WEEK = r"(?:w|wk|week|cw|kw|woche|s|semaine|semana)\.? ?(?P<number>[0-9]{1,2})"
_QUARTER = r"(?:q|qtr|quarter|quartal|t)\.? ?(?P<number>[1-4])"
_SHORT_MONTH = r"([^\W\d]+)[-/.' ]{0,2}([0-9]{2})"
_JOINER = r"[-/_., ]{0,2}"
_COMPACT_DAY = rf"{_YEAR}(?P<number>[0-9]{{2}})(?P<day>[0-9]{{2}})(?:\.0)?"
_BARE_WEEK = rf"{_YEAR}(?:[-/_ ](?P<number>[0-9]{{1,2}})|(?P<padded>[0-9]{{2}})(?:\.0)?)"
_FORMS: tuple[tuple[Unit, str], ...] = (
    ("day", _COMPACT_DAY),
    ("month", rf"{_YEAR}(?P<number>[0-9]{{2}})(?:\.0)?"),
    ("month", rf"{_YEAR}(?:[-_ ]?m|_|年)(?P<number>[0-9]{{1,2}})月?"),
    ("week", _YEAR + _JOINER + _WEEK),
    ("week", rf"{_WEEK}[-/_., ]{{1,2}}{_YEAR}"),
    ("quarter", _YEAR + _JOINER + _QUARTER),
    ("quarter", _QUARTER + _JOINER + _YEAR),
    ("quarter", rf"(?P<number>[1-4])q{_JOINER}{_YEAR}"),
    ("year", rf"{_YEAR}(?:\.0)?"),
)


def names_weeks(name: str) -> bool:
    return bool(re.search(_WEEK_NAME, fold(name)))


def read_week_dates(column: Column, position: int, conventions: Conventions) -> Cells:
    """For a column that is known to hold weeks, where 202401 is not January."""
    return read_dates(column, position, conventions, in_weeks=True)


def read_dates(column: Column, position: int, conventions: Conventions, in_weeks: bool = False) -> Cells:
    """The column as times. Days and times of day are parsed apart, as each has few distinct values."""
    if (stored := column.iso_times() if column.stored_dates is None else column.stored_dates) is not None:
        return Cells(stored, np.isnat(stored), np.zeros(len(column), bool), offsets=column.stored_offsets)
    (days, day_codes), (clocks, clock_codes) = column.days_and_clocks()
    if (weeks := week_codes(days, in_weeks)) is not None:
        starts = _week_starts(weeks)[day_codes]
        missing = np.array([fold(text) in MISSING_WORDS for text in days])[day_codes]
        return Cells(starts, missing, np.isnat(starts) & ~missing, weeks=weeks[day_codes])
    try:
        midnights, is_missing = _read_days(days, position, conventions)
    except AmbiguousError as error:
        row = int(np.argmax(day_codes == days.index(error.cell)))
        raise AmbiguousError(column.at([row])[0], error.reason, error.remedy, row) from None
    values = midnights[day_codes]
    missing = is_missing[day_codes]
    offsets = None
    if any(clocks):
        times = [read_clock(text) or (None, 0) for text in clocks]
        values += np.array([seconds for seconds, _ in times], dtype="timedelta64[s]")[clock_codes]
        missing &= np.array([not text for text in clocks])[clock_codes]
        if any(offset for _, offset in times):
            offsets = np.array([offset for _, offset in times], dtype=np.int32)[clock_codes]
    return Cells(values, missing, np.isnat(values) & ~missing, offsets=offsets)


def week_codes(texts: Sequence[str], in_weeks: bool = False) -> Ints | None:
    """If the distinct texts are weeks: each as a code such as 202052, or 0 where it is none.

    Without a letter, 202052 and 2020-52 are weeks only where the numbers go beyond those of months.
    """
    codes, allowed = np.zeros(len(texts), dtype=np.intp), 1 + (1 - _MOST) * len(texts)
    patterns = [re.compile(each) for each in (*(form for unit, form in _FORMS if unit == "week"), _BARE_WEEK)]
    lettered = np.zeros(len(texts), dtype=bool)
    for index, key in enumerate(map(fold, texts)):
        parts = next(filter(None, (pattern.fullmatch(key) for pattern in patterns)), None)
        if parts and (number := int(parts["number"] or parts["padded"])) <= LAST_WEEK:
            codes[index] = 100 * int(parts["year"]) + number
            lettered[index] = parts.re is not patterns[-1]
        elif key not in MISSING_WORDS and (allowed := allowed - 1) < 0:
            return None
    # A year may have 13 periods of four weeks, and one month may be mistyped.
    if not in_weeks and np.count_nonzero(codes[~lettered] % 100 > 13) < 2:
        codes *= lettered
    return codes if codes.any() else None


def _week_starts(codes: Ints) -> AnyArray:
    starts = np.full(len(codes), np.datetime64("NaT", "s"))
    starts[codes > 0] = date_weeks(codes[codes > 0]).starts
    return starts


def _read_days(texts: list[str], position: int, conventions: Conventions) -> tuple[AnyArray, Flags]:
    """The midnight of each distinct day, and which texts say that the value is missing."""
    if (midnights := _read_iso(texts)) is not None:
        return midnights, np.zeros(len(texts), bool)
    readings = [read_day(text) for text in texts]
    order = conventions.dialect.dates or conventions.orders.get(position) or _vote_on_order(texts, readings)
    if order:
        conventions.orders[position] = order
    seconds = [each.month_first if order == "month-first" else each.day_first for each in readings]
    is_missing = np.array([fold(text) in MISSING_WORDS for text in texts], dtype=bool)
    if not any(seconds) and (months := short_months(texts)):
        return np.array(
            [months[t].start if t in months else None for t in texts], "datetime64[s]"
        ), is_missing
    # Among written dates, a lone number is more likely a slip than a date.
    if 2 * sum(each is not None for each in seconds) <= sum(bool(text.strip()) for text in texts):
        # One year is refused, so that a typed `date <= 2024` is not taken to mean 1 January.
        periods = [coded_period(text) for text, skip in zip(texts, is_missing, strict=True) if not skip]
        are_years = len(periods) > 1 and all(each and each.unit == "year" for each in periods)
        seconds = [
            _read_code(text, are_years, conventions) if each is None else each
            for text, each in zip(texts, seconds, strict=True)
        ]
    return np.array(seconds, dtype="datetime64[s]"), is_missing


def _read_iso(texts: list[str]) -> AnyArray | None:
    if not all(map(re.compile(_ISO_DAY).fullmatch, texts)):
        return None
    try:
        return np.array([text[:10] for text in texts], dtype="datetime64[s]")
    except ValueError:
        return None


def _vote_on_order(texts: list[str], readings: list[DayReadings]) -> str | None:
    """The column's order, or None if no cell depends on one."""
    day_only = sum(day is not None and month is None for day, month, _ in readings)
    month_only = sum(day is None and month is not None for day, month, _ in readings)
    ambiguous = [
        text
        for text, (day, month, _) in zip(texts, readings, strict=True)
        if day is not None and month is not None and day != month
    ]
    # With both orders in one column, the cells that fit both could be either.
    if ambiguous and bool(day_only) == bool(month_only):
        raise AmbiguousError(
            ambiguous[0],
            "could have its day or its month first",
            "Set data.dates to day-first or month-first.",
        )
    if not (day_only or month_only):
        return None
    order = "day-first" if day_only >= month_only else "month-first"
    _check_year_is_last(texts, readings, order)
    return order


def _check_year_is_last(texts: list[str], readings: list[DayReadings], order: str) -> None:
    """Refuse dates such as 24-01-31, which lie closer together with the year first."""
    chosen = [each.day_first if order == "day-first" else each.month_first for each in readings]
    dated = [index for index, seconds in enumerate(chosen) if seconds is not None]
    others = [seconds for index in dated if (seconds := readings[index].year_first) is not None]
    if others and len(others) == len(dated) and np.ptp(others) < np.ptp([chosen[p] or 0 for p in dated]):
        raise AmbiguousError(
            texts[dated[0]],
            "could have its year first or last",
            f"Write years with four digits, or set data.dates to {order} if the year is last.",
        )


def _read_code(text: str, allow_years: bool, conventions: Conventions) -> int | None:
    """A date that is written as a code such as 20240131 or 2024Q1, a count of days, or a Unix time."""
    if (period := coded_period(text)) and (allow_years or period.unit != "year"):
        return int(period.start.astype(np.int64))
    serial = plain_number(text)
    for unix in (serial, serial / 1000):
        if _UNIX_RANGE[0] <= unix < _UNIX_RANGE[1]:
            conventions.warn_once(
                "Numbers in a date column were read as Unix times, so days and hours are UTC."
            )
            return int(unix)
    if not _SERIAL_RANGE[0] <= serial < _SERIAL_RANGE[1]:
        return None
    conventions.warn_once("Numbers in a date column were read as spreadsheet days: 45292 is 2024-01-01.")
    # With few decimals, a full hour would fall a few seconds short.
    precision = 60 if len(text.partition(".")[2]) < 6 else 1
    return round((serial - _SERIAL_OF_1970) * DAY_SECONDS / precision) * precision


def holds_serial_days(name: str, column: Column) -> bool:
    """Whether a column holds a spreadsheet's counts of days, such as 45292.

    Amounts and order numbers may be as large, so its name or its even steps must speak for dates.
    """
    first = [plain_number(text) for text in column.first(20)]
    if not any(_SERIAL_RANGE[0] <= each < _SERIAL_RANGE[1] for each in first):
        return False
    values = column.floats()
    values = values[(values >= _SERIAL_RANGE[0]) & (values < _SERIAL_RANGE[1])]
    if len(values) < _MOST * np.isfinite(column.floats()).sum() or 2 * len(values) <= len(column):
        return False
    if re.search(_DATE_NAME, fold(name)):
        return True
    steps = np.diff(np.unique(np.floor(values)))
    even = (7, 14, 28, 29, 30, 31, *([1] if re.search(_TIME_NAME, fold(name)) else []))
    return len(steps) >= 5 and np.isin(steps, even).mean() >= 0.75


def holds_unix_times(name: str, column: Column) -> bool:
    """Whether a column holds seconds or milliseconds since 1970.

    Document numbers and barcodes may be as large, so its name or a daily rhythm must speak for times.
    """
    if not any(plain_number(text) >= _UNIX_RANGE[0] for text in column.first(20)):
        return False
    values = np.unique(column.floats()[np.isfinite(column.floats())])
    values = np.where(values < _UNIX_RANGE[1], values, values / 1000)
    times = values[(values >= _UNIX_RANGE[0]) & (values < _UNIX_RANGE[1])]
    days = len(np.unique(times // DAY_SECONDS))
    if len(times) < _MOST * len(values) or days < _MIN_UNIX_DAYS:
        return False
    # Rayleigh's test that the times of day are not uniform, with one observation counted for each day.
    rhythm = days * abs(np.exp(2j * np.pi * times / DAY_SECONDS).mean()) ** 2
    return bool(rhythm > 8 or re.search(f"{_DATE_NAME}|time|created|epoch|unix|^ts$", fold(name)))


class NamedPeriod(NamedTuple):
    """`unit` is what the spelling shows: a full date is a "day", even where such dates lie a week apart."""

    start: np.datetime64
    unit: Unit


def read_periods(texts: Sequence[str], conventions: Conventions) -> dict[str, NamedPeriod]:
    """The texts that name a period, in their order. Together they settle whether the day comes first."""
    found = short_months(texts) | {text: period for text in texts if (period := coded_period(text))}
    numbered = [text for text in texts if re.search(_YEAR, text)]
    if len(numbered) > 1 and (weeks := week_codes(numbered)) is not None:
        named = zip(numbered, _week_starts(weeks), strict=True)
        found |= {text: NamedPeriod(start, "week") for text, start in named if not np.isnat(start)}
    if dated := [text for text in texts if text not in found and is_date(text)]:
        starts = read_dates(Column(dated), 0, Conventions(conventions.dialect, conventions.warn)).values
        for text, start in zip(dated, starts, strict=True):
            if not np.isnat(start):
                found[text] = NamedPeriod(start, _unit_of_date(text, start))
    if any(each.unit == "hour" for each in found.values()):
        found |= {text: NamedPeriod(found[text].start, "hour") for text in dated if text in found}
    return {text: found[text] for text in texts if text in found}


def short_months(texts: Sequence[str]) -> dict[str, NamedPeriod]:
    """Names such as Jan-24, if several follow one another month by month. One alone might be a day."""
    found = {}
    for text in texts:
        parts = re.fullmatch(_SHORT_MONTH, fold(text))
        month = month_number(parts[1]) if parts else None
        if parts and month and (period := _named(midnight(parts[2], month, 1), "month")):
            found[text] = period
    months = np.sort(np.array([each.start for each in found.values()], "datetime64[M]"))
    if len(months) < 2 or np.ptp(months).astype(int) > _MAX_SHORT_MONTHS:
        return {}
    return found if np.median(np.diff(months).astype(int)) in (1, 3) else {}


def _named(seconds: int | None, unit: Unit) -> NamedPeriod | None:
    return None if seconds is None else NamedPeriod(np.datetime64(seconds, "s"), unit)


def _unit_of_date(text: str, start: np.datetime64) -> Unit:
    if start != start.astype("datetime64[D]"):
        return "hour"
    return "month" if len(re.findall(r"[0-9]+|[^\W\d]+", text)) == 2 else "day"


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


def holds_period_codes(column: Column) -> bool:
    """Whether every filled cell is a code such as 202401 or 2024-W02."""

    def filled(texts: Iterable[str]) -> list[str]:
        return [text for text in texts if fold(text) not in MISSING_WORDS]

    sample = filled(column.sample())
    are_months = all(re.fullmatch(_SHORT_MONTH, fold(text)) for text in sample)
    if not (are_months or are_period_codes(sample)) and week_codes(sample, in_weeks=True) is None:
        return False
    return are_period_codes(filled(column.distinct()))


def are_period_codes(texts: Sequence[str]) -> bool:
    """Whether all are codes of one unit. Years do not count, since 2024 is as likely to be an amount."""
    if week_codes(texts) is not None or 0 < len(short_months(texts)) == len(texts):
        return True
    first = coded_period(texts[0]) if texts else None
    if first is None or first.unit == "year":
        return False
    return all(each is not None and each.unit == first.unit for each in map(coded_period, texts))
