"""Long columns of text that polars holds or parses, encoded with no Python loop over their rows."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from drocli.model import AnyArray, Floats, Ints
from drocli.tables.columns import Column, Encoded, bare_numbers

BLOCK_ROWS = 500_000


def _encode_block(cells: pl.Series) -> tuple[pl.Series, Ints]:
    # Appending copies the texts, which would otherwise keep the whole block in memory.
    distinct = cells.unique(maintain_order=True) + ""
    return distinct, cells.cast(pl.Enum(distinct)).to_physical().to_numpy()


def _merged(blocks: Iterable[tuple[pl.Series, Ints]]) -> Encoded:
    """One encoding from those of consecutive blocks."""
    texts, places = zip(*blocks, strict=True)
    distinct, merged = _encode_block(pl.concat(texts))
    tables = np.split(merged.astype(np.int32), np.cumsum([len(each) for each in texts[:-1]]))
    return distinct.to_list(), np.concatenate([table[own] for table, own in zip(tables, places, strict=True)])


def _split_clocks(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    """`split_clock` for a block. Fractions of a second are cut, or every time of day would be distinct."""
    colons = cells.str.find(":", literal=True)
    if colons.null_count() == len(cells):
        return cells, pl.repeat("", len(cells), eager=True)
    # `find` counts bytes and `slice` counts characters, which differ in dates such as 2024年1月31日.
    if cells.str.len_bytes().sum() != cells.str.len_chars().sum():
        colons = cells.str.extract("^([^:]*):").str.len_chars()
    starts = (colons.cast(pl.Int64) - 2).clip(0).fill_null(np.iinfo(np.int32).max)
    # One position for the whole block is the usual case, and much quicker.
    start = starts[0] if starts.min() == starts.max() else starts
    days, clocks = cells.str.slice(0, start), cells.str.slice(start)
    if clocks.str.contains("[.,]").any():
        clocks = clocks.str.replace(r"^([^:]*:[0-9]{2}:[0-9]{2})[.,][0-9]+", "${1}")
    return days, clocks


class BlockColumn(Column):
    """Text that is fetched a block at a time, so that memory holds little more than the codes."""

    def blocks(self) -> Iterator[pl.Series]:
        """The cells in order, with no nulls."""
        raise NotImplementedError

    def texts(self) -> Sequence[str]:
        distinct, places = self.encoded()
        return np.array(distinct, dtype=object)[places].tolist()

    def encoded(self) -> Encoded:
        return self._encoded

    def iso_times(self) -> AnyArray | None:
        first = self.at([0])[0]
        if not re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-9]{2}", first):
            return None
        seconds, done = np.empty(len(self), np.int64), 0
        for cells in self.blocks():
            times = cells.str.to_datetime(
                f"%Y-%m-%d{first[10]}%H:%M:%S", time_unit="ms", strict=False, cache=False
            )
            # polars also accepts short fields and a 60th second.
            is_strict = (cells.str.len_bytes() == len(first)).all() and not cells.str.ends_with("60").any()
            if times.null_count() or not is_strict:
                return None
            seconds[done : done + len(cells)] = times.to_physical().to_numpy() // 1000
            done += len(cells)
        return seconds.view("datetime64[s]")

    def days_and_clocks(self) -> tuple[Encoded, Encoded]:
        pairs = [[_encode_block(part) for part in _split_clocks(cells)] for cells in self.blocks()]
        days, clocks = zip(*pairs, strict=True)
        return _merged(days), _merged(clocks)

    @cached_property
    def _encoded(self) -> Encoded:
        return _merged(map(_encode_block, self.blocks())) if len(self) else ([], np.zeros(0, np.intp))


class SeriesColumn(BlockColumn):
    """A text column of a frame or a Parquet file."""

    def __init__(self, cells: pl.Series) -> None:
        self._cells = cells.cast(pl.String).fill_null("")

    def __len__(self) -> int:
        return len(self._cells)

    def at(self, rows: Sequence[int]) -> list[str]:
        return self._cells.gather(np.asarray(rows, dtype=np.intp)).to_list()

    def blocks(self) -> Iterator[pl.Series]:
        return (self._cells.slice(start, BLOCK_ROWS) for start in range(0, len(self), BLOCK_ROWS))

    def bare(self, mark: str) -> Floats:
        distinct, places = self.encoded()
        return bare_numbers(distinct, mark)[places]

    def part(self, rows: slice | Ints) -> Column:
        return SeriesColumn(self._cells[rows])
