"""Parquet files, whole or in slabs."""

import io
import os
from collections.abc import Iterator

import polars as pl

from drocli.tables import limits
from drocli.tables.columns import Column
from drocli.tables.formats.frames import frame_columns
from drocli.tables.formats.sources import parsing
from drocli.tables.structure.layout import no_rows

_CELL_BYTES = 8
SLAB_CELLS = 1_000_000


def read_slabs(
    name: str, source: bytes | str, multiple: int | None
) -> Iterator[tuple[list[str], list[Column]]]:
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
