"""One cell as a number, under either decimal mark."""

import math
import re
from functools import cache

from drocli.names import fold
from drocli.tables.values.words import flag_value

_CURRENCY = (
    r"(?:us|ca|au|nz|hk|[acrs])?\$|[€£¥￥₹₩₽₺₪₫₴฿₱₦]|zł|kč|kr\.?|s?fr\.|"
    r"usd|eur|gbp|chf|jpy|cny|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|inr|brl|mxn|zar|hkd|sgd|krw"
)
_LOOKALIKES = str.maketrans("−–‐‑－＋（）＄’％０１２３４５６７８９．，", "-----+()$'%0123456789.,")
_LONGEST = 400
_POWERS = {"k": 3, "tsd": 3, "m": 6, "mn": 6, "mio": 6, "b": 9, "bn": 9, "mrd": 9}
_MULTIPLIER = re.compile(r"(?<=[0-9])\s?(tsd|mio|mrd|mn|bn|[kmb])\.?(?![^\W\d]|[0-9])", re.IGNORECASE)


@cache
def _formatted_pattern() -> re.Pattern[str]:
    around = rf"((?:[-+()% ]|{_CURRENCY})*)"
    return re.compile(rf"{around}([.,]?[0-9](?:[0-9.,' ]*[0-9])?[.,]?)(?:e([-+]?[0-9]{{1,4}}))?{around}")


@cache
def _digits_pattern(mark: str) -> re.Pattern[str]:
    group = "[,' ]" if mark == "." else "[.' ]"
    thousands = rf"[1-9][0-9]{{0,2}}(?P<group>{group})[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*"
    lakhs = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    return re.compile(rf"(?P<whole>[0-9]*|{thousands}{lakhs})(?:[{mark}](?P<fraction>[0-9]*))?")


def multiplier_of(text: str) -> str:
    """The K of 1.2K or the M of 3M, in lower case; empty if the text has none."""
    found = _MULTIPLIER.search(text)
    # 5m is metres or minutes, unless it is an amount of money.
    if not found or (found[1] in "mb" and not re.search(_CURRENCY, fold(text))):
        return ""
    return found[1].lower()


def _parts(text: str) -> re.Match[str] | None:
    key = fold(text)
    if len(key) > _LONGEST:
        return None
    key = _MULTIPLIER.sub("", key, count=1) if multiplier_of(text) else key
    if not key.isascii():
        key = key.translate(_LOOKALIKES)
    # Exports write '12 and ="12" to stop a spreadsheet from reformatting the cell.
    key = key[2:-1] if key.startswith('="') and key.endswith('"') else key.removeprefix("'")
    return _formatted_pattern().fullmatch(key)


def read_number(text: str, mark: str) -> float | None:
    """The value with this decimal mark, through thousands separators, %, K, currency and (negatives)."""
    parts = _parts(text)
    digits = parts and _digits_pattern(mark).fullmatch(parts[2])
    if not parts or not digits:
        return None
    before, after = parts[1], parts[4]
    around = before + after
    brackets = (before.count("("), after.count(")"), around.count("(") + around.count(")"))
    signs = around.count("-") + around.count("+") + brackets[0]
    if brackets not in ((0, 0, 0), (1, 1, 2)) or signs > 1 or "+" in after or around.count("%") > 1:
        return None
    whole = "".join(filter(str.isdigit, digits["whole"]))
    # Shifting the exponent rounds once, so 1.1% is exactly the float 0.011.
    exponent = int(parts[3] or 0) - 2 * around.count("%") + _POWERS.get(multiplier_of(text), 0)
    value = float(f"{whole or 0}.{digits['fraction'] or 0}e{exponent}")
    return -value if "-" in around or brackets[0] else value


def currency_of(text: str) -> str:
    parts = _parts(text)
    return (parts[1] + parts[4]).strip("-+()% ") if parts else ""


def bare_number(text: str) -> float:
    """The value of a plain number such as -1.5e3, with no separators or signs of units; else NaN."""
    try:
        return math.nan if "_" in text else float(text)
    except ValueError:
        return math.nan


def is_number(text: str) -> bool:
    return (
        math.isfinite(bare_number(text))
        or read_number(text, ".") is not None
        or ("," in text or "." in text)
        and read_number(text, ",") is not None
    )


def parse_number(text: str) -> float | None:
    """One typed value: a finite number, a percentage, or yes/no. A comma is never guessed at."""
    value = None if "," in text else read_number(text, ".")
    if value is None:
        return flag_value(fold(text))
    return value if math.isfinite(value) else None


def spell(value: float) -> str:
    """The shortest text that reads back as this value; empty for NaN."""
    return "" if math.isnan(value) else repr(value).removesuffix(".0")
