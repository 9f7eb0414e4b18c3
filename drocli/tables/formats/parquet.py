"""Parquet files, whole or in slabs."""

import io
import os
from collections.abc import Iterator

import polars as pl

from drocli.tables import limits
from drocli.tables.conventions import Conventions
from drocli.tables.formats.frames import frame_columns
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


def _slabs(name: str, source: bytes | str, multiple: int | None) -> Iterator[Slab]:
    """The names and columns of slabs whose height is a multiple of this; for None, of the whole file."""
    with parsing(name, "Parquet file"):
        if isinstance(source, bytes):
            size, scan = len(source), pl.scan_parquet(io.BytesIO(source))
        else:
            # An absolute path with no globbing can only mean this one local file.
            size = os.path.getsize(source)
            scan = pl.scan_parquet(os.path.abspath(source), glob=False, hive_partitioning=False)
        width = len(scan.collect_schema())
        limits.check_columns(name, width)
        height = scan.select(pl.len()).collect().item()
    if not height or not width:
        raise no_rows(name)
    unpacked = _CELL_BYTES * width * height
    if multiple is None:
        limits.check_ratio(name, unpacked, size, limits.MAX_PARQUET_PACKING_RATIO)
        limits.check_unpacked(name, unpacked)
    step = multiple * max(1, SLAB_CELLS // (width * multiple)) if multiple else height
    for start in range(0, height, step):
        with parsing(name, "Parquet file"):
            slab = frame_columns(name, scan.slice(start, step))
        yield slab
