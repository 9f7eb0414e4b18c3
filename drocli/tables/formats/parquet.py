"""Parquet files, whole or in batches of rows.

polars refuses some valid columns: times with an offset such as +05:30, and decimals of over 38 digits.
Such a file goes to pyarrow, if that is installed.
"""

import io
import os
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from drocli.errors import InputError
from drocli.tables.columns import ArrayColumn, Column
from drocli.tables.dialect import Conventions
from drocli.tables.formats.frames import polars_column, read_frames, zoned_column
from drocli.tables.layout import no_rows
from drocli.tables.sources import (
    MAX_PARQUET_PACKING_RATIO,
    Source,
    check_columns,
    check_ratio,
    check_unpacked,
    parsing,
    take,
    unreadable,
)
from drocli.tables.table import Table

# A stream decodes about this many cells at a time.
BATCH_CELLS = 1_000_000
_CELL_BYTES = 8
_FORM = "Parquet file"
_INSTALL_PYARROW = "Run `pip install pyarrow`, which reads more kinds of column, or save the table as CSV."

# Given a number of rows, yields the columns by name for that many rows at a time.
BatchReader = Callable[[int], Iterator[dict[str, Column]]]


def read(source: Source, data: bytes, conventions: Conventions) -> Table:
    return next(read_frames(source, _batches(source.name, data, None), conventions))


def stream(source: Source, blocks: Iterator[bytes], conventions: Conventions, rows: int) -> Iterator[Table]:
    batches = _batches(source.name, source.path or take(source.name, blocks), rows)
    for table in read_frames(source, batches, conventions):
        yield from table.chunks(rows)


def _batches(name: str, file: bytes | str, chunk_rows: int | None) -> Iterator[dict[str, Column]]:
    """Batches that hold whole chunks of this many rows; for None, the file as one batch."""
    is_complete = _is_complete(file)
    with parsing(name, _FORM, is_complete):
        try:
            height, width, reader = _open_with_polars(file)
        except pl.exceptions.DuplicateError:
            raise _duplicate_names(name) from None
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            if not is_complete:
                raise
            height, width, reader = _open_with_pyarrow(name, file, error)
    check_columns(name, width)
    if not height or not width:
        raise no_rows(name)
    if chunk_rows is None:
        unpacked = _CELL_BYTES * width * height
        check_ratio(name, unpacked, len(file), MAX_PARQUET_PACKING_RATIO)
        check_unpacked(name, unpacked)
    batches = reader(chunk_rows * max(1, BATCH_CELLS // (width * chunk_rows)) if chunk_rows else height)
    while True:
        # `parsing` silences standard error, so it must end before the batch is handed on.
        with parsing(name, _FORM, is_complete=True):
            batch = next(batches, None)
        if batch is None:
            return
        yield batch


def _is_complete(file: bytes | str) -> bool:
    """Whether the file ends as a Parquet file does. One that was cut short does not."""
    if isinstance(file, bytes):
        return file.endswith(b"PAR1")
    with open(file, "rb") as content:
        content.seek(-4, os.SEEK_END)
        return content.read() == b"PAR1"


def _open_with_polars(file: bytes | str) -> tuple[int, int, BatchReader]:
    """The numbers of rows and columns, and a reader."""
    # An absolute path with no globbing can only mean this one local file.
    local = io.BytesIO(file) if isinstance(file, bytes) else os.path.abspath(file)
    scan = pl.scan_parquet(local, glob=False, hive_partitioning=False)
    width = scan.head(1).collect().width
    height = scan.select(pl.len()).collect().item()

    def reader(rows: int) -> Iterator[dict[str, Column]]:
        for start in range(0, height, rows):
            yield {each.name: polars_column(each) for each in scan.slice(start, rows).collect()}

    return height, width, reader


def _duplicate_names(name: str) -> InputError:
    return InputError(f"{name} has two columns with one name.\nRename one of them.")


def _open_with_pyarrow(name: str, file: bytes | str, refusal: BaseException) -> tuple[int, int, BatchReader]:
    """The same for a file that polars has refused."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise unreadable(name, _FORM, refusal, _INSTALL_PYARROW) from None
    local = pyarrow.BufferReader(file) if isinstance(file, bytes) else pyarrow.OSFile(file)
    try:
        parquet = pyarrow.parquet.ParquetFile(local)
    except (pyarrow.ArrowException, OSError):
        raise refusal from None
    height, headings = parquet.metadata.num_rows, parquet.schema_arrow.names
    if len(set(headings)) < len(headings):
        raise _duplicate_names(name)

    def reader(rows: int) -> Iterator[dict[str, Column]]:
        # `iter_batches` may cut a batch short, which only a stream can allow.
        for batch in parquet.iter_batches(rows) if rows < height else [parquet.read()]:
            yield {heading: _arrow_column(name, heading, batch[heading]) for heading in headings}

    return height, len(headings), reader


def _arrow_column(name: str, heading: str, values: Any) -> Column:
    if hasattr(values.type, "precision"):
        # A decimal, by way of text, which rounds only once.
        return ArrayColumn(values.cast("string").cast("float64").to_numpy(zero_copy_only=False))
    if not (zone := getattr(values.type, "tz", None)):
        return polars_column(pl.Series(values))
    utc = values.to_numpy(zero_copy_only=False)
    if offset := re.fullmatch(r"([-+])([0-9]{2}):?([0-9]{2})", zone):
        minutes = int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3]))
        return zoned_column(utc + np.timedelta64(minutes, "m"), utc)
    try:
        return polars_column(pl.Series(utc).dt.convert_time_zone(zone))
    except pl.exceptions.PolarsError:
        raise InputError(
            f"{name}, column '{heading}' has the unknown time zone {zone!r}.\n"
            "Save it with a zone such as Europe/Paris, or with an offset."
        ) from None
