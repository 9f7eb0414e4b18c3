"""A column as dates: whether the day or the month comes first, and then its values."""

import re
from collections.abc import Sequence

import numpy as np

from drocli.model import AnyArray, Flags
from drocli.names import fold
from drocli.tables.columns import Column
from drocli.tables.conventions import AmbiguousError, Conventions
from drocli.tables.values.calendars import DAY_SECONDS, DayReadings, is_date, read_clock, read_day
from drocli.tables.values.cells import Cells
from drocli.tables.values.numerals import bare_number
from drocli.tables.values.periods import NamedPeriod, Unit, coded_period, short_months
from drocli.tables.values.words import GAP_WORDS

_ISO_DAY = r"[1-9][0-9]{3}-[0-9]{2}-[0-9]{2}[T ]?"
# A spreadsheet's count of days, for the years 1954 to 2064.
_SERIAL_RANGE = (20_000, 60_000)
_SERIAL_OF_1970 = 25_569
_DATE_NAME = r"(?<![a-z])(?:date|datetime|timestamp|fecha|data|дата|日期|日付)(?![a-z])|datum$|_at$|^day$"


def _read_iso(texts: list[str]) -> AnyArray | None:
    if not all(map(re.compile(_ISO_DAY).fullmatch, texts)):
        return None
    try:
        return np.array([text[:10] for text in texts], dtype="datetime64[s]")
    except ValueError:
        return None


def _read_code(text: str, allow_years: bool, conventions: Conventions) -> int | None:
    """A date that is written as a code such as 20240131 or 2024Q1, or as a spreadsheet's count of days."""
    if (period := coded_period(text)) and (allow_years or period.unit != "year"):
        return int(period.start.astype(np.int64))
    serial = bare_number(text)
    if not _SERIAL_RANGE[0] <= serial < _SERIAL_RANGE[1]:
        return None
    conventions.warn_once("Numbers in a date column were read as spreadsheet days: 45292 is 2024-01-01.")
    return round((serial - _SERIAL_OF_1970) * DAY_SECONDS)


def holds_serial_days(name: str, column: Column) -> bool:
    """Whether a column that is named as a date holds a spreadsheet's counts of days, such as 45292."""
    if not re.search(_DATE_NAME, fold(name)):
        return False
    values = column.bare(".") if column.stored_numbers is None else column.stored_numbers
    values = values[np.isfinite(values)]
    return (
        2 * len(values) > len(column) and _SERIAL_RANGE[0] <= values.min() <= values.max() < _SERIAL_RANGE[1]
    )


def _check_year_is_last(texts: list[str], readings: list[DayReadings], order: str) -> None:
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


def _vote_on_order(texts: list[str], readings: list[DayReadings]) -> str | None:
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


def _read_days(texts: list[str], position: int, conventions: Conventions) -> tuple[AnyArray, Flags]:
    """The midnight of each distinct day, and which texts say that the value is missing."""
    if (midnights := _read_iso(texts)) is not None:
        return midnights, np.zeros(len(texts), bool)
    readings = [read_day(text) for text in texts]
    order = conventions.dialect.dates or conventions.orders.get(position) or _vote_on_order(texts, readings)
    if order:
        conventions.orders[position] = order
    seconds = [each.month_first if order == "month-first" else each.day_first for each in readings]
    gaps = np.array([fold(text) in GAP_WORDS for text in texts], dtype=bool)
    # Among written dates, a lone number is more likely a slip than a date.
    if 2 * sum(each is not None for each in seconds) <= sum(bool(text.strip()) for text in texts):
        # One year is refused, so that a typed `date <= 2024` is not taken to mean 1 January.
        periods = [coded_period(text) for text, gap in zip(texts, gaps, strict=True) if not gap]
        are_years = len(periods) > 1 and all(each and each.unit == "year" for each in periods)
        seconds = [
            _read_code(text, are_years, conventions) if each is None else each
            for text, each in zip(texts, seconds, strict=True)
        ]
    return np.array(seconds, dtype="datetime64[s]"), gaps


def read_dates(column: Column, position: int, conventions: Conventions) -> Cells:
    """Days and times of day are read apart, since a long column has few distinct values of either."""
    if (stored := column.iso_times() if column.stored_dates is None else column.stored_dates) is not None:
        return Cells(stored, np.isnat(stored), np.zeros(len(column), bool), offsets=column.stored_offsets)
    (days, day_places), (clocks, clock_places) = column.days_and_clocks()
    try:
        midnights, gaps = _read_days(days, position, conventions)
    except AmbiguousError as error:
        row = int(np.argmax(day_places == days.index(error.cell)))
        raise AmbiguousError(column.at([row])[0], error.doubt, error.remedy, row) from None
    values, missing, offsets = midnights[day_places], gaps[day_places], None
    if any(clocks):
        times = [read_clock(text) or (None, 0) for text in clocks]
        values += np.array([seconds for seconds, _ in times], dtype="timedelta64[s]")[clock_places]
        missing &= np.array([not text for text in clocks])[clock_places]
        if any(offset for _, offset in times):
            offsets = np.array([offset for _, offset in times], dtype=np.int32)[clock_places]
    return Cells(values, missing, np.isnat(values) & ~missing, offsets=offsets)


def _unit_of_date(text: str, start: np.datetime64) -> Unit:
    if start != start.astype("datetime64[D]"):
        return "hour"
    return "month" if len(re.findall(r"[0-9]+|[^\W\d]+", text)) == 2 else "day"


def read_periods(texts: Sequence[str], conventions: Conventions) -> dict[str, NamedPeriod]:
    """The texts that name a period, in their order. Together they settle whether the day comes first."""
    found = short_months(texts) | {text: period for text in texts if (period := coded_period(text))}
    if dated := [text for text in texts if text not in found and is_date(text)]:
        starts = read_dates(Column(dated), 0, Conventions(conventions.dialect, conventions.warn)).values
        for text, start in zip(dated, starts, strict=True):
            if not np.isnat(start):
                found[text] = NamedPeriod(start, _unit_of_date(text, start))
    if any(each.unit == "hour" for each in found.values()):
        found |= {text: NamedPeriod(found[text].start, "hour") for text in dated if text in found}
    return {text: found[text] for text in texts if text in found}
