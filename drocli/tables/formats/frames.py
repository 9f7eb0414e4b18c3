"""Tables that are already in memory: pandas and polars frames, and dicts of columns."""

import datetime
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from drocli.errors import InputError
from drocli.model import AnyArray
from drocli.tables.cells import format_number
from drocli.tables.columns import ArrayColumn, Column, MixedColumn, StoredNumber
from drocli.tables.dialect import Conventions
from drocli.tables.layout import no_rows
from drocli.tables.sources import Source, check_columns
from drocli.tables.table import RowOrigins, Table, assemble

_MAX_EXACT_INTEGER = 2**53
# From this many texts on, polars saves more time than importing it takes.
_LONG_COLUMN = 500_000


def read_frames(source: Source, frames: Iterable[Any], conventions: Conventions) -> Iterator[Table]:
    """A table for each of consecutive frames. The first settles the names and each column's format."""
    first: Table | None = None
    done = 0
    for frame in frames:
        written, columns = _frame_columns(source.name, frame)
        origin = RowOrigins(source.name, range(done + 1, done + len(columns[0]) + 1), "row", source.digest)
        done += len(columns[0])
        if first is None:
            first, kept = assemble(written, columns, origin, conventions)
            yield first
        else:
            yield Table(first.names, [columns[index] for index in kept], origin, conventions, first)


def _frame_columns(name: str, source: Any) -> tuple[list[str], list[Column]]:
    """The names as written, and the columns."""
    library = _library(source)
    if isinstance(source, Mapping):
        pairs = [(str(heading), values) for heading, values in source.items()]
    elif library == "pandas":
        pairs = _pandas_columns(source)
    elif hasattr(source, "collect_schema"):
        pairs = [(series.name, series) for series in source.lazy().collect()]
    else:
        raise InputError(
            f"A value of type {type(source).__name__} is not a table.\n"
            "Give a path, a pandas or polars frame, or a dict of columns."
        )
    if not pairs:
        raise InputError(f"{name} has no columns.\nGive a table with named columns and rows of data.")
    check_columns(name, len(pairs))
    columns = [_column(name, heading, values) for heading, values in pairs]
    for (heading, _), column in zip(pairs, columns, strict=True):
        if len(column) != len(columns[0]):
            raise InputError(
                f"Column '{heading}' of {name} has {len(column)} values, but '{pairs[0][0]}' has "
                f"{len(columns[0])}.\nGive every column the same length."
            )
    if not len(columns[0]):
        raise no_rows(name)
    return [heading for heading, _ in pairs], columns


def _library(value: object) -> str:
    return "pandas" if hasattr(value, "iloc") else type(value).__module__.partition(".")[0]


def _pandas_columns(frame: Any) -> list[tuple[str, Any]]:
    if frame.ndim == 1:
        frame = frame.to_frame()
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    dated = ("datetime64", "datetime", "date", "period")
    pairs = [
        ("" if level.name is None else str(level.name), level.to_series())
        for level in levels
        if level.name is not None or level.inferred_type in dated
    ]
    # Several header rows, as in a price download; a first row with one field adds nothing.
    headings = [each if isinstance(each, tuple) else (each,) for each in frame.columns]
    skip = int(frame.columns.nlevels > 1 and len({each[0] for each in headings}) == 1)
    for index, heading in enumerate(headings):
        pairs.append((" ".join(map(str, heading[skip:])), frame.iloc[:, index]))
    return pairs


def _column(name: str, heading: str, values: Any) -> Column:
    if isinstance(values, Column):
        return values
    if _holds_typed_values(values):
        return ArrayColumn(values)
    library = _library(values)
    if library == "polars" and hasattr(values, "dtype"):
        return polars_column(values)
    if library == "pandas" and values.ndim == 1:
        if getattr(values.dtype, "tz", None):
            return zoned_column(values.dt.tz_localize(None).to_numpy(), values.dt.tz_convert(None).to_numpy())
        held = getattr(values.dtype, "categories", values).dtype
        if getattr(held, "numpy_dtype", held) == np.float32:
            return ArrayColumn(values.astype("Float32").to_numpy(np.float32, na_value=np.nan))
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.tolist()
    is_sequence = hasattr(values, "__len__") and not isinstance(values, str | bytes | Mapping | set)
    if not is_sequence or getattr(values, "ndim", 1) != 1:
        raise InputError(
            f"Column '{heading}' of {name} is not a list of values.\n"
            "Give each column as a list or a one-dimensional array."
        )
    return ArrayColumn(values) if _holds_typed_values(values) else _from_objects(list(values))


def _holds_typed_values(values: Any) -> bool:
    return type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "biufM"


def polars_column(series: Any) -> Column:
    import polars as pl

    from drocli.tables.formats.bulk import SeriesColumn

    kind = series.dtype
    if getattr(kind, "time_zone", None):
        return zoned_column(series.dt.replace_time_zone(None).to_numpy(), series.to_numpy())
    is_integer = kind.is_integer() and not series.null_count() and "128" not in str(kind)
    if kind.is_float() or kind in (pl.Date, pl.Datetime) or is_integer:
        return ArrayColumn(series.to_numpy())
    if series.null_count() == len(series):
        return ArrayColumn(np.full(len(series), np.nan))
    if kind in (pl.String, pl.Categorical, pl.Enum):
        return SeriesColumn(series)
    if kind.is_decimal() and (kind.scale or _is_float(series.abs().max())):
        # By way of text, which rounds only once.
        return ArrayColumn(series.cast(pl.String).cast(pl.Float64).to_numpy())
    if kind == pl.Boolean or (kind.is_integer() and _is_float(series.min()) and _is_float(series.max())):
        return ArrayColumn(series.cast(pl.Float64).to_numpy())
    return _from_objects(series.to_list())


def _is_float(value: object) -> bool:
    """Whether it is a number that a float can stand for. A long integer code would lose digits."""
    if isinstance(value, np.timedelta64):
        return False
    if isinstance(value, Integral) or (isinstance(value, Decimal) and value.as_tuple().exponent == 0):
        return abs(int(value)) <= _MAX_EXACT_INTEGER
    return isinstance(value, Real | Decimal | np.bool_)


def zoned_column(local: AnyArray, utc: AnyArray) -> Column:
    """Wall-clock times, with their offsets from the same times in UTC."""
    offsets = np.where(np.isnat(local), 0, (local - utc).astype("timedelta64[s]").astype(np.int64))
    return ArrayColumn(local, offsets.astype(np.int32))


def _from_objects(objects: list[Any]) -> Column:
    if set(map(type, objects)) == {str}:
        if len(objects) < _LONG_COLUMN:
            return Column(objects)
        import polars as pl

        # polars refuses text that is not valid Unicode.
        with suppress(UnicodeError):
            return polars_column(pl.Series(objects, dtype=pl.String))
    values = [None if _is_absent(each) else each for each in objects]
    present = [each for each in values if each is not None]
    if all(map(_is_float, present)):
        width = np.float32 if set(map(type, present)) == {np.float32} else np.float64
        return ArrayColumn(np.array([np.nan if each is None else float(each) for each in values], width))
    if all(isinstance(each, datetime.date | np.datetime64) for each in present):
        offsets = np.array([_offset(each) for each in values], dtype=np.int32)
        local = np.array([_wall_clock(each) for each in values], dtype="datetime64[s]")
        return ArrayColumn(local, offsets if offsets.any() else None)
    return MixedColumn([_as_text(each) for each in values])


def _is_absent(value: object) -> bool:
    if isinstance(value, float | np.floating | np.datetime64):
        return bool(value != value)
    return value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant")


def _offset(value: Any) -> float:
    offset = value.utcoffset() if isinstance(value, datetime.datetime) else None
    return offset.total_seconds() if offset else 0


def _wall_clock(value: Any) -> Any:
    return value.replace(tzinfo=None) if isinstance(value, datetime.datetime) else value


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return StoredNumber(format_number(float(value))) if _is_float(value) else str(value)
