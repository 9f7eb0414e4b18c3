"""From any source to a table. Each format's libraries are imported only when it is met."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import chain
from typing import Any

from drocli.tables import limits
from drocli.tables.columns import Column
from drocli.tables.conventions import Conventions
from drocli.tables.dialect import Dialect, Warn
from drocli.tables.formats import sources
from drocli.tables.formats.delimited import read_delimited, stream_delimited
from drocli.tables.structure.assembly import assemble
from drocli.tables.table import Origin, Table

_DETECT = Dialect()


def _python_warning(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _read_bytes(name: str, data: bytes, digest: Callable[[], str], dialect: Dialect, warn: Warn) -> Table:
    form = sources.format_of(name, data)
    if form == "text":
        return read_delimited(name, data, digest, dialect, warn)
    if form == "workbook":
        from drocli.tables.formats.workbook import read_workbook

        return read_workbook(name, data, digest, dialect, warn)
    from drocli.tables.formats.parquet import read_slabs

    return next(_typed_tables(name, read_slabs(name, data, None), digest, Conventions(dialect, warn)))


def _typed_tables(
    name: str,
    slabs: Iterable[tuple[list[str], list[Column]]],
    digest: Callable[[], str] | None,
    conventions: Conventions,
) -> Iterator[Table]:
    """Tables from columns that need no layout. The first slab settles the names and formats."""
    first: Table | None = None
    done = 0
    for written, columns in slabs:
        origin = Origin(name, range(done + 1, done + len(columns[0]) + 1), "row", digest)
        done += len(columns[0])
        if first is None:
            first = assemble(written, columns, origin, conventions)
            kept = [place for place, column in enumerate(columns) if column in conventions.witnesses]
            yield first
        else:
            yield Table(first.names, [columns[place] for place in kept], origin, conventions, first)


def read_table(source: Any, dialect: Dialect = _DETECT, warn: Warn = _python_warning) -> Table:
    """Read a path, "-" for standard input, a pandas or polars frame, or a dict of columns."""
    dialect.check()
    if not isinstance(source, str | os.PathLike):
        from drocli.tables.formats.frames import frame_columns

        slab = frame_columns("the table", source)
        return next(_typed_tables("the table", [slab], None, Conventions(dialect, warn)))
    path = os.fsdecode(source)
    name = sources.name_of(path)
    with sources.opened(path) as file:
        raw = file.read()
    return _read_bytes(name, sources.unpack(name, raw), sources.digest_of_bytes(raw), dialect, warn)


def _take(blocks: Iterator[bytes], name: str, enough: int | None = None) -> bytes:
    taken = bytearray()
    for block in blocks:
        taken += block
        limits.check_unpacked(name, len(taken))
        if enough and len(taken) >= enough:
            break
    return bytes(taken)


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
            blocks = sources.gunzip(name, chain([start], blocks))
            start = _take(blocks, name, sources.BLOCK_BYTES)
        blocks = chain([start], blocks)
        form = sources.format_of(name, start)
        if form == "text":
            yield from stream_delimited(name, blocks, digest, conventions, rows)
        elif form == "workbook":
            data = _take(blocks, name)
            yield from _read_bytes(name, data, digest or sources.digest_of_bytes(data), dialect, warn).chunks(
                rows
            )
        else:
            from drocli.tables.formats.parquet import read_slabs

            slabs = read_slabs(name, path if is_file and not is_packed else _take(blocks, name), rows)
            for slab in _typed_tables(name, slabs, digest, conventions):
                yield from slab.chunks(rows)
