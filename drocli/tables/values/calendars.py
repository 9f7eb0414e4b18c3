"""One cell as a date, under each order of day and month."""

import re
from datetime import date
from functools import cache
from typing import NamedTuple

from drocli.names import fold

_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio januari janeiro",
    "february februar février febrero febbraio februari fevereiro",
    "march märz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_WEEKDAY = r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\.?,? |[^\W\d]{2,}\.?, (?=\d+\D)"
_CLOCK = (
    r"t?(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])\.?m\.?)?"
    r" ?(z|utc|gmt|[ecmp][sd]t|ces?t|bst)? ?(?:([-+])(\d\d)(?::?(\d\d))?)?"
)
_ZONE_HOURS = {
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
    "cet": 1, "cest": 2, "bst": 1,
}  # fmt: skip
_EPOCH = date(1970, 1, 1).toordinal()
_CENTURY_PIVOT = 69
_LONGEST = 60
DAY_SECONDS = 86_400


class DayReadings(NamedTuple):
    """Seconds since 1970 under each order; None where the order does not fit."""

    day_first: int | None = None
    month_first: int | None = None
    # Only for a year of two digits, which might also stand first.
    year_first: int | None = None


@cache
def _months() -> dict[str, int]:
    return {
        name[:length]: month
        for month, names in enumerate(_MONTH_NAMES, 1)
        for name in names.split()
        for length in (3, 4, len(name))
        if name[:length] != "jui"
    }


def midnight(year: str, month: str | int, day: str | int) -> int | None:
    if len(year) not in (2, 4) or len(str(month)) > 2 or len(str(day)) > 2:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= _CENTURY_PIVOT else 2000
    try:
        return (date(century + int(year), int(month), int(day)).toordinal() - _EPOCH) * DAY_SECONDS
    except ValueError:
        return None


def month_number(name: str) -> int | None:
    return _months().get(name)


def split_clock(text: str) -> tuple[str, str]:
    """The day and the time of day, which starts two characters before the first colon."""
    start = max(0, text.find(":") - 2) if ":" in text else len(text)
    return text[:start], text[start:]


def read_clock(text: str) -> tuple[int, int] | None:
    """Seconds since midnight and seconds ahead of UTC; None if the text is not a time of day."""
    if not text:
        return 0, 0
    clock = re.fullmatch(_CLOCK, fold(text))
    if not clock:
        return None
    hour, minute, second = int(clock[1]), int(clock[2]), int(clock[3] or 0)
    if hour > (12 if clock[4] else 23) or minute > 59 or second > 59:
        return None
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4] == "p")
    offset = 3600 * _ZONE_HOURS.get(clock[5], 0)
    if clock[6]:
        offset = int(f"{clock[6]}1") * (3600 * int(clock[7]) + 60 * int(clock[8] or 0))
    return 3600 * hour + 60 * minute + second, offset


def _with_month_name(text: str) -> int | None:
    parts = re.findall(
        r"[0-9]+|[^\W\d]+|[^-/., ]", re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b| of | de ", " ", text)
    )
    numbers = [part for part in parts if part.isascii() and part.isdigit()]
    words = [part for part in parts if part not in numbers]
    month = month_number(words[0]) if len(words) == 1 else None
    if month and len(numbers) == 2:
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        return midnight(year, month, day)
    # "Jan-24" may be a month or a day, so a month alone needs its year in full.
    return midnight(numbers[0], month, 1) if month and [len(each) for each in numbers] == [4] else None


def _read_plain_day(text: str) -> DayReadings:
    if triple := re.fullmatch(r"([0-9]+)([-/.]) ?([0-9]+)\2 ?([0-9]+)\.?", text):
        first, second, third = triple[1], triple[3], triple[4]
        if len(first) != 4:
            year_first = midnight(first, second, third) if len(third) == 2 else None
            return DayReadings(midnight(third, second, first), midnight(third, first, second), year_first)
        only = midnight(first, second, third)
    elif parts := re.fullmatch(r"([0-9]{4})年([0-9]+)月([0-9]+)日", text):
        only = midnight(*parts.groups())
    elif parts := re.fullmatch(r"((?:1[89]|2[01])[0-9]{2})[-/m]([0-9]{2})", text):
        only = midnight(parts[1], parts[2], 1)
    elif parts := re.fullmatch(r"([0-9]{1,2})[-/]((?:1[89]|2[01])[0-9]{2})", text):
        only = midnight(parts[2], parts[1], 1)
    else:
        only = _with_month_name(text)
    return DayReadings(only, only)


def read_day(text: str) -> DayReadings:
    """The part of a date that comes before its time of day."""
    if not 6 <= len(text) <= _LONGEST or not any(map(str.isdigit, text)):
        return DayReadings()
    key = fold(text).removeprefix("'")
    if key[:1].isalpha() and (weekday := re.match(_WEEKDAY, key)):
        key = key[weekday.end() :]
    return _read_plain_day(re.sub(r"(?<=\d)t$|,? at$|,$", "", key))


def is_date(text: str) -> bool:
    day, clock = split_clock(text)
    day_first, month_first, _ = read_day(day)
    return (day_first is not None or month_first is not None) and read_clock(clock) is not None
