"""From a path, standard input or a frame to a table, whole or in chunks."""

import os
import warnings
from collections.abc import Iterator
from functools import cache, partial
from itertools import chain
from typing import Any

from drocli.tables.conventions import Conventions
from drocli.tables.dialect import Dialect, Warn
from drocli.tables.formats import format_of, sources
from drocli.tables.formats.frames import frame_columns
from drocli.tables.formats.sources import Source
from drocli.tables.structure.assembly import assemble_slabs
from drocli.tables.table import Table

_DETECT = Dialect()


def _python_warning(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def read_table(source: Any, dialect: Dialect = _DETECT, warn: Warn = _python_warning) -> Table:
    """Read a path, "-" for standard input, a pandas or polars frame, or a dict of columns."""
    dialect.check()
    conventions = Conventions(dialect, warn)
    if not isinstance(source, str | os.PathLike):
        return next(assemble_slabs("the table", [frame_columns("the table", source)], None, conventions))
    path = os.fsdecode(source)
    name = sources.name_of(path)
    with sources.opened(path) as file:
        raw = file.read()
    data = sources.unpack(name, raw)
    return format_of(data).read(Source(name, sources.digest_of_bytes(raw)), data, conventions)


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
    name = sources.name_of(path)
    # A pipe cannot be read twice, so its chunks are hashed by their values.
    is_file = path != "-" and os.path.isfile(path)
    digest = cache(partial(sources.digest_of_file, path)) if is_file else None
    conventions = Conventions(dialect, warn)
    with sources.opened(path) as file:
        blocks = sources.blocks_of(file)
        start = next(blocks, b"")
        if is_packed := start.startswith(sources.GZIP_MAGIC):
            if is_file and len(start) >= 4:
                sources.check_gzip_size(name, path)
            blocks = sources.gunzip(name, chain([start], blocks))
            start = sources.take(name, blocks, sources.BLOCK_BYTES)
        blocks, reader = chain([start], blocks), format_of(start)
        if hasattr(reader, "stream"):
            plain_path = path if is_file and not is_packed else None
            yield from reader.stream(Source(name, digest, plain_path), blocks, conventions, rows)
        else:
            data = sources.take(name, blocks)
            whole = Source(name, digest or sources.digest_of_bytes(data))
            yield from reader.read(whole, data, conventions).chunks(rows)
