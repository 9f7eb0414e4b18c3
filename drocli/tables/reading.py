"""From a path, standard input or a frame to a table, whole or in chunks."""

import os
import warnings
from collections.abc import Iterator
from functools import cache, partial
from itertools import chain
from typing import Any

import numpy as np

from drocli.errors import InputError, shown
from drocli.tables.dialect import Conventions, Dialect, Warn
from drocli.tables.formats import format_of
from drocli.tables.sources import (
    BLOCK_BYTES,
    GZIP_MAGIC,
    Source,
    blocks_of,
    check_gzip_size,
    digest_of_bytes,
    digest_of_file,
    gunzip,
    name_of,
    opened,
    take,
    unpack,
)
from drocli.tables.table import Table

_DETECT = Dialect()


def _python_warning(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def read_table(source: Any, dialect: Dialect = _DETECT, warn: Warn = _python_warning) -> Table:
    """Read a path, "-" for standard input, a pandas or polars frame, or a dict of columns."""
    dialect.check()
    conventions = Conventions(dialect, warn)
    if not isinstance(source, str | os.PathLike):
        from drocli.tables.formats.frames import read_frames

        return next(read_frames(Source("the table", None), [source], conventions))
    path = os.fsdecode(source)
    name = name_of(path)
    with opened(path) as file:
        raw = file.read()
    data = unpack(name, raw)
    return format_of(data).read(Source(name, digest_of_bytes(raw)), data, conventions)


def stream_table(
    source: Any, dialect: Dialect = _DETECT, warn: Warn = _python_warning, rows: int = 10_000
) -> Iterator[Table]:
    """The table in chunks of `rows` rows. A ragged line makes the cells of its own row bad."""
    if rows < 1:
        raise ValueError("A chunk needs at least one row.")
    if not isinstance(source, str | os.PathLike):
        yield from read_table(source, dialect, warn).chunks(rows)
        return
    dialect.check()
    path = os.fsdecode(source)
    name = name_of(path)
    # A pipe cannot be read twice, so its chunks are hashed by their values.
    is_file = path != "-" and os.path.isfile(path)
    digest = cache(partial(digest_of_file, path)) if is_file else None
    conventions = Conventions(dialect, warn)
    with opened(path) as file:
        blocks = blocks_of(file)
        start = next(blocks, b"")
        if is_packed := start.startswith(GZIP_MAGIC):
            if is_file and len(start) >= 4:
                check_gzip_size(name, path)
            blocks = gunzip(name, chain([start], blocks))
            start = take(name, blocks, BLOCK_BYTES)
        blocks = chain([start], blocks)
        reader = format_of(start)
        if hasattr(reader, "stream"):
            plain_path = path if is_file and not is_packed else None
            yield from reader.stream(Source(name, digest, plain_path), blocks, conventions, rows)
        else:
            data = take(name, blocks)
            table = reader.read(Source(name, digest or digest_of_bytes(data)), data, conventions)
            yield from table.chunks(rows)


def typed_date(text: str, order: str | None, in_weeks: bool = False) -> np.datetime64:
    """A date that a user typed, read as a cell would be. `order` is `data.dates`."""
    try:
        date = read_table({"date": [text]}, Dialect(dates=order)).dates("date", in_weeks).values[0]
    except InputError:
        date = np.datetime64("NaT", "s")
    if np.isnat(date):
        raise InputError(f"{shown(text)} is not a clear date.\nWrite it as 2024-03-31.")
    return date
