"""The kinds of value in a spec. YAML hands every scalar over as text, and these decide what it means."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    GetPydanticSchema,
    Tag,
)
from pydantic_core import core_schema

from drocli.errors import near_match, shown

# Union branches are tagged with this prefix, so that error paths can leave them out.
BRANCH = "\0"
# Far above real use, and small enough that the product of two numbers does not overflow.
MAX_MAGNITUDE = 1e100
T = TypeVar("T")


class Parameter(str):
    """A parameter's name, where a number would stand."""


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


def to_number(value: Any) -> float | None:
    if isinstance(value, bool | list | dict) or value is None:
        return None
    try:
        if isinstance(value, str) and value.strip().endswith("%"):
            return float(value.strip()[:-1]) / 100
        return float(value.replace(".inf", "inf").replace(".Inf", "inf") if isinstance(value, str) else value)
    except (ValueError, TypeError, OverflowError):
        return None


def validator(
    read: Callable[[Any], Any], schema: dict[str, Any], write: Callable[[Any], Any] | None = None
) -> Any:
    """An annotation: `read` converts a value or refuses it, and `write` turns it into JSON."""
    # With no `write`, pydantic writes the value out without a call to Python.
    serializer = core_schema.plain_serializer_function_ser_schema(write) if write else None
    return GetPydanticSchema(
        lambda *_: core_schema.no_info_plain_validator_function(read, serialization=serializer),
        lambda *_: dict(schema),
    )


def number(allowed: str, test: Callable[[float], bool] = lambda _: True, **schema: Any) -> Any:
    """A validator for a finite number that passes `test`; `allowed` says so in words."""
    is_integer = schema.get("type") == "integer"

    def read(value: Any) -> float | Parameter:
        if isinstance(value, Parameter):
            return value
        found = to_number(value)
        if found is None or not abs(found) < MAX_MAGNITUDE or not test(found) or (is_integer and found % 1):
            raise ValueError(f"{shown(value)} is not allowed. Use {allowed}.")
        return int(found) if is_integer else found

    return validator(read, {"type": "number", **schema})


def integer_in(minimum: int, maximum: int = 10**15) -> Any:
    words = f"a whole number from {minimum}" + (f" to {maximum:,}" if maximum < 10**15 else " up")
    return number(words, lambda value: minimum <= value <= maximum, type="integer", minimum=minimum)


def one_of(*words: str) -> Any:
    """A validator for one of these words, in any case and with - or _."""

    def read(value: Any) -> str:
        found = str(value).strip().lower()
        for each in words:
            if found.replace("_", "-") == each:
                return each
        hint = near_match(found, words)
        raise ValueError(f"{shown(value)} is not allowed. {hint}Choose from: {', '.join(words)}.")

    return validator(read, {"enum": list(words)})


def _period(value: Any) -> str:
    """A unit, or a multiple of one. Periods shorter than a day divide it, so that days stay alike."""
    units = ("minute", "hour", "day", "week", "month", "quarter", "year")
    parts = re.fullmatch(r"([1-9][0-9]{0,2})? ?([a-z]+?)s?", str(value).strip().lower())
    if not parts or parts[2] not in units:
        hint = near_match(parts[2], units) if parts else ""
        raise ValueError(
            f"{shown(value)} is not allowed. {hint}"
            f"Choose from: {', '.join(units)}; or a multiple, as in 2 "
            "weeks."
        )
    count, unit = int(parts[1] or 1), parts[2]
    if {"minute": 24 * 60, "hour": 24}.get(unit, count) % count:
        raise ValueError(f"{shown(value)} does not divide a day. Use one that does, or whole days.")
    return unit if count == 1 else f"{count} {unit}s"


def _text(value: Any) -> str:
    if value is None or isinstance(value, list | dict) or not str(value).strip():
        raise ValueError(f"{shown(value)} is not allowed. Use a name or a piece of text.")
    return str(value)


def _flag(value: Any) -> bool:
    found = str(value).strip().lower()
    if found not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError(f"{shown(value)} is not allowed. Use true or false.")
    return found in ("true", "yes", "on", "1")


def _bound(open_end: float) -> Any:
    """A validator for a number, or `none` for this infinity."""

    def read(value: Any) -> float | Parameter:
        if isinstance(value, Parameter):
            return value
        found = to_number(value)
        if value is None or str(value).lower() == "none" or found == open_end:
            return open_end
        if found is None or not abs(found) < MAX_MAGNITUDE:
            raise ValueError(f"{shown(value)} is not allowed. Use a number, or none for no limit.")
        return found

    schema = {"anyOf": [{"type": "number"}, {"const": "none"}]}
    return validator(read, schema, lambda value: "none" if value == open_end else value)


def _norm(value: Any) -> float:
    found = to_number(value)
    if found not in (1, 2, math.inf):
        raise ValueError(f"{shown(value)} is not allowed. Use 1, 2 or inf.")
    return float(found)


def _cell(value: Any) -> float | str:
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < MAX_MAGNITUDE:
        return value
    return _text(value)


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _list_or_item_schema(core: Any, handler: Any) -> Any:
    several = handler(core)
    return {"anyOf": [several, several["items"]]}


def by_shape(*shapes: type) -> Discriminator:
    """Picks a union's branch: `dict` or `list` where named, else `scalar`."""

    def shape(value: Any) -> str:
        found = dict if isinstance(value, BaseModel) else type(value)
        return BRANCH + (found.__name__ if found in shapes else "scalar")

    return Discriminator(shape)


SCALAR, MAP, LIST = Tag(BRANCH + "scalar"), Tag(BRANCH + "dict"), Tag(BRANCH + "list")

Text = Annotated[str, validator(_text, {"type": ["string", "number"]})]
Cell = Annotated[float | str, validator(_cell, {"type": ["string", "number", "boolean"]})]
Period = Annotated[str, validator(_period, {"type": "string"})]
Flag = Annotated[bool, validator(_flag, {"type": "boolean"})]
Number = Annotated[float, number("a number")]
NonNegative = Annotated[float, number("a number, 0 or more", lambda value: value >= 0, minimum=0)]
Positive = Annotated[float, number("a number above 0", lambda value: value > 0, exclusiveMinimum=0)]
Share = Annotated[float, number("a number from 0 to 1", lambda value: 0 <= value <= 1, minimum=0, maximum=1)]
Fraction = Annotated[
    float,
    number(
        "a number above 0 and below 1", lambda value: 0 < value < 1, exclusiveMinimum=0, exclusiveMaximum=1
    ),
]
Count = Annotated[int, integer_in(1)]
Lower = Annotated[float, _bound(-math.inf)]
Upper = Annotated[float, _bound(math.inf)]
Norm = Annotated[
    float, validator(_norm, {"enum": [1, 2, "inf"]}, lambda v: int(v) if math.isfinite(v) else "inf")
]
# One value for all, or a map with a value for each name.
PerName = Annotated[Annotated[T, SCALAR] | Annotated[dict[Text, T], MAP], by_shape(dict)]
# A list, which may be written as its only item.
Several = Annotated[
    list[T], BeforeValidator(_as_list), GetPydanticSchema(get_pydantic_json_schema=_list_or_item_schema)
]
