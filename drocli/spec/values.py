"""The kinds of value in a spec. YAML hands every scalar over as text, and these decide what it means."""

import math
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    GetPydanticSchema,
    PlainSerializer,
    PlainValidator,
    Tag,
    WithJsonSchema,
)
from pydantic_core import core_schema

from drocli.errors import near_match, shown

# Union branches are tagged with this prefix, so that error paths can leave them out.
BRANCH = "\0"
LARGEST = 1e100
T = TypeVar("T")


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


def _checked(read: Callable[[Any], Any], schema: dict[str, Any]) -> tuple[Any, ...]:
    # Unlike a `PlainValidator`, this writes the value out again without a call to Python.
    validator = GetPydanticSchema(lambda *_: core_schema.no_info_plain_validator_function(read))
    return validator, WithJsonSchema(schema)


def number(allowed: str, test: Callable[[float], bool] = lambda _: True, **schema: Any) -> Any:
    """A validator for a finite number that passes `test`; `allowed` says so in words."""
    whole = schema.get("type") == "integer"

    def read(value: Any) -> float:
        found = to_number(value)
        if found is None or not abs(found) < LARGEST or not test(found) or (whole and found % 1):
            raise ValueError(f"{shown(value)} is not allowed. Use {allowed}.")
        return int(found) if whole else found

    return _Marks(_checked(read, {"type": "number", **schema}))


def whole_number(least: int, most: int = 10**15) -> Any:
    words = f"a whole number from {least}" + (f" to {most:,}" if most < 10**15 else " up")
    return number(words, lambda value: least <= value <= most, type="integer", minimum=least)


def word(*words: str) -> Any:
    def read(value: Any) -> str:
        found = str(value).strip().lower()
        for each in words:
            if found.replace("_", "-") == each:
                return each
        hint = near_match(found, words)
        raise ValueError(f"{shown(value)} is not allowed. {hint}Choose from: {', '.join(words)}.")

    return _Marks(_checked(read, {"enum": list(words)}))


class _Marks:
    """Several pydantic annotations, which `Annotated` unpacks as if they were listed one by one."""

    __is_annotated_types_grouped_metadata__ = True

    def __init__(self, marks: tuple[Any, ...]) -> None:
        self._marks = marks

    def __iter__(self) -> Any:
        return iter(self._marks)


def _text(value: Any) -> str:
    if value is None or isinstance(value, list | dict) or not str(value).strip():
        raise ValueError(f"{shown(value)} is not allowed. Use a name or a piece of text.")
    return str(value)


def _flag(value: Any) -> bool:
    found = str(value).strip().lower()
    if found not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError(f"{shown(value)} is not allowed. Use true or false.")
    return found in ("true", "yes", "on", "1")


def _limit(open_end: float) -> Any:
    def read(value: Any) -> float:
        found = to_number(value)
        if value is None or str(value).lower() == "none" or found == open_end:
            return open_end
        if found is None or not abs(found) < LARGEST:
            raise ValueError(f"{shown(value)} is not allowed. Use a number, or none for no limit.")
        return found

    schema = WithJsonSchema({"anyOf": [{"type": "number"}, {"const": "none"}]})
    return _Marks(
        (PlainValidator(read), schema, PlainSerializer(lambda v: v if math.isfinite(v) else "none"))
    )


def _norm(value: Any) -> float:
    found = to_number(value)
    if found not in (1, 2, math.inf):
        raise ValueError(f"{shown(value)} is not allowed. Use 1, 2 or inf.")
    return float(found)


def _cell(value: Any) -> float | str:
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < LARGEST:
        return value
    return _text(value)


def one_or_many(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _or_one(core: Any, handler: Any) -> Any:
    several = handler(core)
    return {"anyOf": [several, several["items"]]}


def by_shape(*shapes: type) -> Discriminator:
    """Picks a union's branch: `dict` or `list` where named, else `scalar`."""

    def shape(value: Any) -> str:
        found = dict if isinstance(value, BaseModel) else type(value)
        return BRANCH + (found.__name__ if found in shapes else "scalar")

    return Discriminator(shape)


SCALAR, MAP, LIST = Tag(BRANCH + "scalar"), Tag(BRANCH + "dict"), Tag(BRANCH + "list")

Text = Annotated[str, _Marks(_checked(_text, {"type": ["string", "number"]}))]
Cell = Annotated[float | str, _Marks(_checked(_cell, {"type": ["string", "number", "boolean"]}))]
Flag = Annotated[bool, _Marks(_checked(_flag, {"type": "boolean"}))]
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
Count = Annotated[int, whole_number(1)]
Lower = Annotated[float, _limit(-math.inf)]
Upper = Annotated[float, _limit(math.inf)]
Norm = Annotated[
    float,
    PlainValidator(_norm),
    WithJsonSchema({"enum": [1, 2, "inf"]}),
    PlainSerializer(lambda value: int(value) if math.isfinite(value) else "inf"),
]
PerName = Annotated[Annotated[T, SCALAR] | Annotated[dict[Text, T], MAP], by_shape(dict)]
Several = Annotated[
    list[T], BeforeValidator(one_or_many), GetPydanticSchema(get_pydantic_json_schema=_or_one)
]
