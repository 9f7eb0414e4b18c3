"""A buyer's terms that are written in words, alike in a spec and in a cell of the stock file."""

import re
from typing import Annotated, Any

from drocli.errors import shown
from drocli.spec.values import MAX_MAGNITUDE, number, to_number, validator

# Any of these keys of `problem` makes stock carry over.
STOCK_KEYS = (
    "lead_time",
    "order_every",
    "order_days",
    "shortage",
    "shelf_life",
    "waste",
    "fill_rate",
    "holding_rate",
)
# A larger rate is a percentage without its sign.
MAX_HOLDING_RATE = 2
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_DAY_NAMES = ("mondays", "tuesdays", "wednesdays", "thursdays", "fridays", "saturdays", "sundays")
_UNITS = {
    "hours": "h|hrs?|hours?",
    "days": "d|days?",
    "weeks": "w|wks?|weeks?",
    "months": "mo|months?",
    "": "periods?|",
}
_SHORTAGES = {"lost": "lost|lost.sales?", "waits": "waits?|back.?order(s|ed)?|backlog(ged)?"}


def read_duration(value: Any) -> tuple[float, str]:
    """A count and its unit: hours, days, weeks, months, or none for whole periods."""
    if match := re.fullmatch(r"(\d+(?:\.\d*|,\d\d?)?(?:e\+?\d+)?)\s*([a-z]*)", str(value).strip().lower()):
        count = float(match[1].replace(",", "."))
        for unit, pattern in _UNITS.items():
            if re.fullmatch(pattern, match[2]) and count < MAX_MAGNITUDE and (unit or count % 1 == 0):
                return count, unit
    raise ValueError(
        f"{shown(value)} is not allowed. Use a whole number of periods, or a time such as 14 days or 2 weeks."
    )


def read_weekdays(value: Any) -> list[int]:
    """From 0 for Monday, out of `Mon Thu`, `Monday, Thursday`, `Mon-Fri`, `daily` or a list."""
    text = " ".join(map(str, value)) if isinstance(value, list) else str(value)
    text = re.sub(r"\s*(-|\u2013|\bto\b)\s*", "-", text.strip().lower())
    text = {"daily": "mon-sun", "every day": "mon-sun", "weekdays": "mon-fri"}.get(text, text)
    days: set[int] = set()
    for part in re.split(r"(?:[\s,;/|+&.]|\band\b)+", text.rstrip(".")):
        words = part.split("-")
        ends = [
            day for word in words for day, name in enumerate(_DAY_NAMES) if word[1:] and name.startswith(word)
        ]
        if len(ends) != len(words):
            raise ValueError(f"{shown(value)} is not allowed. Use weekdays, such as Mon Thu or Mon-Fri.")
        if len(ends) == 2:
            ends = [(ends[0] + later) % 7 for later in range((ends[1] - ends[0]) % 7 + 1)]
        days.update(ends)
    return sorted(days)


def read_shortage(value: Any) -> str:
    for word, pattern in _SHORTAGES.items():
        if re.fullmatch(pattern, str(value).strip().lower()):
            return word
    raise ValueError(f"{shown(value)} is not allowed. Choose from: lost, waits.")


def _duration(least: int, most: int) -> Any:
    def read(value: Any) -> int | str:
        count, unit = read_duration(value)
        if unit and (count > 0 or not least):
            return f"{count:g} {unit}"
        if not least <= count <= most:
            raise ValueError(f"{shown(value)} is not allowed. Use a whole number from {least} to {most:,}.")
        return int(count)

    return validator(read, {"anyOf": [{"type": "integer", "minimum": least}, {"type": "string"}]})


def _number_or_column(value: Any) -> float | str:
    found = to_number(value)
    if found is None and isinstance(value, str) and re.search(r"[^\W\d]", value):
        return value
    if found is None or not 0 <= found < MAX_MAGNITUDE:
        raise ValueError(
            f"{shown(value)} is not allowed. Use a number, 0 or more, or a column of the stock file."
        )
    return found


LeadTime = Annotated[int | str, _duration(0, 366)]
OrderInterval = Annotated[int | str, _duration(1, 366)]
ShelfLife = Annotated[int | str, _duration(1, 100_000)]
OrderDays = Annotated[
    str,
    validator(
        lambda value: " ".join(WEEKDAYS[day] for day in read_weekdays(value)),
        {"anyOf": [{"type": "string"}, {"type": "array", "items": {"type": "string"}}]},
    ),
]
Shortage = Annotated[str, validator(read_shortage, {"enum": list(_SHORTAGES)})]
HoldingRate = Annotated[
    float,
    number(
        "a yearly share of the cost, such as 0.25 or 25%",
        lambda value: 0 < value <= MAX_HOLDING_RATE,
        exclusiveMinimum=0,
        maximum=MAX_HOLDING_RATE,
    ),
]
NumberOrColumn = Annotated[
    float | str,
    validator(_number_or_column, {"anyOf": [{"type": "number", "minimum": 0}, {"type": "string"}]}),
]
