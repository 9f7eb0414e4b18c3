"""Parquet files, whole or in slabs."""

import io
import os
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from drocli.errors import InputError
from drocli.tables import limits
from drocli.tables.conventions import Conventions
from drocli.tables.formats.frames import frame_columns
from drocli.tables.formats.parquet_footer import SimplifiedParquet, simplify
from drocli.tables.formats.sources import Source, parsing, take
from drocli.tables.structure.assembly import Slab, assemble_slabs
from drocli.tables.structure.layout import no_rows
from drocli.tables.table import Table

_CELL_BYTES = 8
SLAB_CELLS = 1_000_000


def read(source: Source, data: bytes, conventions: Conventions) -> Table:
    return next(assemble_slabs(source.name, _slabs(source.name, data, None), source.digest, conventions))


def stream(source: Source, blocks: Iterator[bytes], conventions: Conventions, rows: int) -> Iterator[Table]:
    slabs = _slabs(source.name, source.path or take(source.name, blocks), rows)
    for table in assemble_slabs(source.name, slabs, source.digest, conventions):
        yield from table.chunks(rows)


def _scan(source: bytes | str) -> pl.LazyFrame:
    if isinstance(source, bytes):
        return pl.scan_parquet(io.BytesIO(source))
    # An absolute path with no globbing can only mean this one local file.
    return pl.scan_parquet(os.path.abspath(source), glob=False, hive_partitioning=False)


def _open(name: str, source: bytes | str) -> tuple[pl.LazyFrame, SimplifiedParquet | None]:
    try:
        scan = _scan(source)
        scan.head(1).collect()
        return scan, None
    except pl.exceptions.DuplicateError:
        raise InputError(f"{name} has two columns with one name.\nRename one of them.") from None
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        simplified = simplify(source if isinstance(source, bytes) else Path(source).read_bytes())
        return _scan(simplified.data), simplified


def _slabs(name: str, source: bytes | str, multiple: int | None) -> Iterator[Slab]:
    """Slabs whose height is a multiple of this; for None, one slab of the whole file."""
    with parsing(name, "Parquet file", is_whole=_is_whole(source)):
        scan, simplified = _open(name, source)
        width = len(scan.collect_schema())
        limits.check_columns(name, width)
        height = scan.select(pl.len()).collect().item()
    if not height or not width:
        raise no_rows(name)
    if multiple is None:
        unpacked = _CELL_BYTES * width * height
        limits.check_ratio(name, unpacked, len(source), limits.MAX_PARQUET_PACKING_RATIO)
        limits.check_unpacked(name, unpacked)
    step = multiple * max(1, SLAB_CELLS // (width * multiple)) if multiple else height
    for start in range(0, height, step):
        with parsing(name, "Parquet file", is_whole=True):
            frame = scan.slice(start, step).collect()
            columns = {each.name: simplified.restore(name, each) if simplified else each for each in frame}
            slab = frame_columns(name, columns)
        yield slab


def _is_whole(source: bytes | str) -> bool:
    """Whether the file ends as a Parquet file does. One that was cut short does not."""
    if isinstance(source, bytes):
        return source.endswith(b"PAR1")
    with open(source, "rb") as file:
        file.seek(-4, os.SEEK_END)
        return file.read() == b"PAR1"
