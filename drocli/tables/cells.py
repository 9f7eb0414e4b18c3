"""The text of one cell: whether it is a number, a date, yes or no, or missing, and its value.

A cell alone may be ambiguous, as 1.234 and 01/02/2024 are. So it is read under each decimal mark or order of
day and month, and its column chooses. General parsers, such as dateutil, would guess silently.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from datetime import date
from functools import cache
from typing import Literal, NamedTuple

from drocli.names import fold

Kind = Literal["number", "date", "text"]
CellKind = Literal["number", "date", "text", "yes", "no", "missing"]
# Up to this many distinct values may be categories, though they look like numbers.
FEW_CATEGORIES = 8


def vocabulary(words: str) -> frozenset[str]:
    return frozenset(word.strip() for word in words.split(","))


TRUE_WORDS = vocabulary("yes, true, y, ja, wahr, waar, oui, vrai, sí, sì, verdadero, vero, sim")
FALSE_WORDS = vocabulary("no, false, n, nein, nee, falsch, onwaar, non, faux, falso, não")
# Missing in any column.
ALWAYS_MISSING_WORDS = vocabulary(
    ", n/a, n.a., nan, -nan, +nan, nat, <na>, null, \\n, #n/a, #n/a n/a, #na, #div/0!, #value!, #ref!,"
    "#name?, #num!, #null!, #spill!, #calc!, #error!, #nv, #wert!, #bezug!, #zahl!, #valeur!, #¡div/0!, #n/d,"
    "#field!, #blocked!, #connect!, #busy!, #unknown!, #python!, #timeout!, #external!, #getting_data"
)
# Missing among numbers or dates, but possibly a category among words.
MISSING_WORDS = ALWAYS_MISSING_WORDS | vocabulary(
    "na, none, nil, missing, -, --, ---, –, —, ., .., ..., ?, k.a., n.d., inf, +inf, -inf, infinity,"
    "+infinity, -infinity, ∞, +∞, -∞, 1.#inf, -1.#inf, 1.#qnan, -1.#ind"
)

_DECIMAL = re.compile(r"([+-]?)([0-9]+)(?:\.([0-9]*)|,([0-9]{1,2}))?")
_FLAG_KEYS = {"yes": "1", "true": "1", "no": "0", "false": "0"}

_CURRENCY = (
    r"(?:us|ca|au|nz|hk|[acrs])?\$|[€£¥￥₹₩₽₺₪₫₴฿₱₦]|zł|kč|kr\.?|s?fr\.|"
    r"usd|eur|gbp|chf|jpy|cny|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|inr|brl|mxn|zar|hkd|sgd|krw"
)
_LOOKALIKES = str.maketrans("−–‐‑－＋（）＄’％０１２３４５６７８９．，", "-----+()$'%0123456789.,")
_MAX_NUMBER_LENGTH = 400
_POWERS = {"k": 3, "tsd": 3, "m": 6, "mn": 6, "mio": 6, "b": 9, "bn": 9, "mrd": 9}
_MULTIPLIER = re.compile(r"(?<=[0-9])\s?(tsd|mio|mrd|mn|bn|[kmb])\.?(?![^\W\d]|[0-9])", re.IGNORECASE)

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
# Years of two digits from this one on are in the 1900s, as in POSIX.
_CENTURY_PIVOT = 69
_MAX_DATE_LENGTH = 60
DAY_SECONDS = 86_400


def cell_kind(text: str) -> CellKind:
    """What the text looks like on its own, under either decimal mark and either order of dates."""
    if math.isfinite(plain_number(text)):
        return "number"
    key = fold(text)
    if key in MISSING_WORDS:
        return "missing"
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
    vary = len(abbreviated) > min(FEW_CATEGORIES, abbreviated.total() / 2) and not cells["text"]
    cells["number" if vary or cells["number"] > cells["text"] else "text"] += abbreviated.total()
    kinds: Counter[Kind] = Counter({"number": cells["number"], "date": cells["date"], "text": cells["text"]})
    # "NO" among other words, with no "YES", is a category (Norway) and not a flag.
    is_yes_no = (cells["yes"] and cells["no"]) or cells["text"] <= cells["number"]
    kinds["number" if is_yes_no else "text"] += cells["yes"] + cells["no"]
    return kinds


def majority(kinds: Counter[Kind]) -> Kind:
    """The most common kind. A tie or an empty column counts as numbers, so that odd cells are reported."""
    return kinds.most_common(1)[0][0]


def quoted(text: str, max_length: int = 40) -> str:
    """A cell as a message shows it: short, on one line, with no control codes."""
    shown = "".join(each if each.isprintable() else " " for each in text.strip()[:max_length])
    return f"'{shown}...'" if len(text.strip()) > max_length else f"'{shown}'"


def key_function(labels: Iterable[str]) -> Callable[[str], str]:
    """How these categories are matched. "NO" may be Norway, so it is 0 only if all are yes or no."""
    return label_key if all(label_key(label) in ("0", "1") for label in labels) else spelling_key


def spelling_key(text: str) -> str:
    """The key under which categories match: case and spaces are ignored, and 2, 2.0 and 02 agree."""
    key = fold(text)
    number = _DECIMAL.fullmatch(key)
    if not number:
        return key
    # Done on the text, so that long codes keep every digit.
    fraction = (number[3] or number[4] or "").rstrip("0")
    digits = (number[2].lstrip("0") or "0") + (f".{fraction}" if fraction else "")
    return f"-{digits}" if number[1] == "-" and digits != "0" else digits


def label_key(text: str) -> str:
    """`spelling_key`, under which yes/true/1 and no/false/0 also agree."""
    key = spelling_key(text)
    return _FLAG_KEYS.get(key, key)


def flag_value(key: str) -> float | None:
    return 1.0 if key in TRUE_WORDS else 0.0 if key in FALSE_WORDS else None


def parse_number(text: str) -> float | None:
    """One typed value: a finite number, a percentage, or yes/no. A comma is never guessed at."""
    value = None if "," in text else read_number(text, ".")
    if value is None:
        return flag_value(fold(text))
    return value if math.isfinite(value) else None


def is_number(text: str) -> bool:
    return (
        math.isfinite(plain_number(text))
        or read_number(text, ".") is not None
        or ("," in text or "." in text)
        and read_number(text, ",") is not None
    )


def plain_number(text: str) -> float:
    """The value of a plain number such as -1.5e3, with no separators or signs of units; else NaN."""
    try:
        return math.nan if "_" in text else float(text)
    except ValueError:
        return math.nan


def read_number(text: str, mark: str) -> float | None:
    """The value with this decimal mark, through thousands separators, %, K, currency and (negatives)."""
    parts = _split_number(text)
    digits = parts and _digits_pattern(mark).fullmatch(parts[2])
    if not parts or not digits:
        return None
    before, after = parts[1], parts[4]
    around = before + after
    brackets = (before.count("("), after.count(")"), around.count("(") + around.count(")"))
    signs = around.count("-") + around.count("+") + brackets[0]
    if brackets not in ((0, 0, 0), (1, 1, 2)) or signs > 1 or "+" in after or around.count("%") > 1:
        return None
    integer = "".join(filter(str.isdigit, digits["integer"]))
    # Shifting the exponent rounds once, so 1.1% is exactly the float 0.011.
    exponent = int(parts[3] or 0) - 2 * around.count("%") + _POWERS.get(multiplier_of(text), 0)
    value = float(f"{integer or 0}.{digits['fraction'] or 0}e{exponent}")
    return -value if "-" in around or brackets[0] else value


def _split_number(text: str) -> re.Match[str] | None:
    """Four groups: the signs and units before the digits, the digits, the exponent, and what follows."""
    key = fold(text)
    if len(key) > _MAX_NUMBER_LENGTH:
        return None
    key = _MULTIPLIER.sub("", key, count=1) if multiplier_of(text) else key
    if not key.isascii():
        key = key.translate(_LOOKALIKES)
    # Exports write '12 and ="12" to stop a spreadsheet from reformatting the cell.
    key = key[2:-1] if key.startswith('="') and key.endswith('"') else key.removeprefix("'")
    return _formatted_pattern().fullmatch(key)


@cache
def _formatted_pattern() -> re.Pattern[str]:
    around = rf"((?:[-+()% ]|{_CURRENCY})*)"
    return re.compile(rf"{around}([.,]?[0-9](?:[0-9.,' ]*[0-9])?[.,]?)(?:e([-+]?[0-9]{{1,4}}))?{around}")


@cache
def _digits_pattern(mark: str) -> re.Pattern[str]:
    group = "[,' ]" if mark == "." else "[.' ]"
    thousands = rf"[1-9][0-9]{{0,2}}(?P<group>{group})[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*"
    lakhs = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    return re.compile(rf"(?P<integer>[0-9]*|{thousands}{lakhs})(?:[{mark}](?P<fraction>[0-9]*))?")


def multiplier_of(text: str) -> str:
    """The K of 1.2K or the M of 3M, in lower case; empty if the text has none."""
    found = _MULTIPLIER.search(text)
    # 5m is metres or minutes, unless it is an amount of money.
    if not found or (found[1] in "mb" and not re.search(_CURRENCY, fold(text))):
        return ""
    return found[1].lower()


def currency_of(text: str) -> str:
    parts = _split_number(text)
    return (parts[1] + parts[4]).strip("-+()% ") if parts else ""


def format_number(value: float) -> str:
    """The shortest text that reads back as this value; empty for NaN."""
    return "" if math.isnan(value) else repr(value).removesuffix(".0")


class DayReadings(NamedTuple):
    """Seconds since 1970 under each order; None where the order does not fit."""

    day_first: int | None = None
    month_first: int | None = None
    # Only for a year of two digits, which might also stand first.
    year_first: int | None = None


def is_date(text: str) -> bool:
    day, clock = split_clock(text)
    day_first, month_first, _ = read_day(day)
    return (day_first is not None or month_first is not None) and read_clock(clock) is not None


def split_clock(text: str) -> tuple[str, str]:
    """The day and the time of day, which starts two characters before the first colon."""
    start = max(0, text.find(":") - 2) if ":" in text else len(text)
    return text[:start], text[start:]


def read_day(text: str) -> DayReadings:
    """The part of a date that comes before its time of day."""
    if not 6 <= len(text) <= _MAX_DATE_LENGTH or not any(map(str.isdigit, text)):
        return DayReadings()
    key = fold(text).removeprefix("'")
    if key[:1].isalpha() and (weekday := re.match(_WEEKDAY, key)):
        key = key[weekday.end() :]
    return _read_plain_day(re.sub(r"(?<=\d)t$|,? at$|,$", "", key))


def _read_plain_day(text: str) -> DayReadings:
    if triple := re.fullmatch(r"([0-9]+)([-/.]) ?([0-9]+)\2 ?([0-9]+)\.?", text):
        first, second, third = triple[1], triple[3], triple[4]
        if len(first) != 4:
            year_first = midnight(first, second, third) if len(third) == 2 else None
            return DayReadings(midnight(third, second, first), midnight(third, first, second), year_first)
        only = midnight(first, second, third)
    elif parts := re.fullmatch(r"([0-9]{4})年([0-9]+)月([0-9]+)日", text):
        only = midnight(*parts.groups())
    elif parts := re.fullmatch(r"((?:1[89]|2[01])[0-9]{2})[-/m]([0-9]{1,2})", text):
        only = midnight(parts[1], parts[2], 1)
    elif parts := re.fullmatch(r"([0-9]{1,2})[-/]((?:1[89]|2[01])[0-9]{2})", text):
        only = midnight(parts[2], parts[1], 1)
    else:
        only = _with_month_name(text)
    return DayReadings(only, only)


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
        hour = hour % 12 + (12 if clock[4] == "p" else 0)
    offset = 3600 * _ZONE_HOURS.get(clock[5], 0)
    if clock[6]:
        offset = int(f"{clock[6]}1") * (3600 * int(clock[7]) + 60 * int(clock[8] or 0))
    return 3600 * hour + 60 * minute + second, offset


def midnight(year: str, month: str | int, day: str | int) -> int | None:
    """The start of the day in seconds since 1970; None if there is no such day."""
    if len(year) not in (2, 4) or len(str(month)) > 2 or len(str(day)) > 2:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= _CENTURY_PIVOT else 2000
    try:
        return (date(century + int(year), int(month), int(day)).toordinal() - _EPOCH) * DAY_SECONDS
    except ValueError:
        return None


def month_number(name: str) -> int | None:
    return _months().get(name)


@cache
def _months() -> dict[str, int]:
    return {
        name[:length]: month
        for month, names in enumerate(_MONTH_NAMES, 1)
        for name in names.split()
        for length in (3, 4, len(name))
        if name[:length] != "jui"
    }
