"""Columns to a table: their final names, and a last row that only adds up the others."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from drocli.errors import InputError
from drocli.names import fold, trim
from drocli.tables.columns import Column
from drocli.tables.conventions import AmbiguousError, Conventions
from drocli.tables.table import RowOrigins, Table
from drocli.tables.values.kinds import cell_kind, column_kind, holds_period_codes
from drocli.tables.values.numbers import read_numbers
from drocli.tables.values.numerals import bare_number
from drocli.tables.values.words import quoted

# The names and columns of some rows, from a source that has no titles, totals or notes.
Slab = tuple[list[str], list[Column]]

_INDEX_NAMES = ("", "unnamed: 0", "__index_level_0__")
_FEWEST_SUMMED_ROWS = 4


def _counts_rows(column: Column) -> bool:
    """Whether these are row numbers, perhaps with gaps that a filter left."""
    values = column.bare(".") if column.stored_numbers is None else column.stored_numbers
    return bool(
        np.isfinite(values).all() and (values == np.floor(values)).all() and (np.diff(values) > 0).all()
    )


def _holds_years(column: Column) -> bool:
    """Whether rising whole numbers are consecutive years."""
    first, last = (bare_number(text) for text in column.at([0, len(column) - 1]))
    return 1900 <= first < last <= 2100 and last - first == len(column) - 1


def name_columns(name: str, written: Sequence[str], columns: Sequence[Column]) -> dict[int, str]:
    """The name of each column that is kept, by its position."""
    taken: dict[str, int] = {}
    for place, each in enumerate(written):
        key = fold(each)
        if key and taken.setdefault(key, place) != place:
            raise InputError(
                f"{name} has two columns named {quoted(each)}: columns {taken[key] + 1} and {place + 1}.\n"
                "Rename one of them; case and spaces do not tell names apart."
            )
    names: dict[int, str] = {}
    for place, (each, column) in enumerate(zip(written, columns, strict=True)):
        key = fold(each)
        if key not in _INDEX_NAMES:
            names[place] = trim(each)
            continue
        if not trim("".join(column.first(10))) and not trim("".join(column.encoded()[0])):
            continue
        kind = column_kind(column)
        if kind == "number" and (key or not names) and _counts_rows(column):
            if not (holds_period_codes(column) or _holds_years(column)):
                continue
            kind, column.is_dated = "date", True
        made_up = "date" if kind == "date" and "date" not in taken else trim(each) or f"column{place + 1}"
        while taken.setdefault(fold(made_up), place) != place:
            made_up += "_"
        names[place] = made_up
    if not names:
        raise InputError(f"{name} has no named columns.\nPut the column names in its first row.")
    return names


def _ends_in_sums(columns: Sequence[Column], conventions: Conventions) -> bool:
    """Whether the last row, though it has no label, holds the sums of the rows above."""
    last = len(columns[0]) - 1
    if last < _FEWEST_SUMMED_ROWS:
        return False
    if any(cell_kind(column.at([last])[0]) not in ("gap", "number") for column in columns):
        return False
    sums = gaps = 0
    for place, column in enumerate(columns):
        if cell_kind(column.at([last])[0]) == "gap":
            gaps += 1
            continue
        try:
            values = read_numbers(column, place, replace(conventions, marks={}, shown_marks={})).values
        except AmbiguousError:
            continue
        with np.errstate(all="ignore"):
            if not np.isclose(np.nansum(values[:last]), values[last], rtol=1e-4, atol=0):
                return False
        sums += bool(np.count_nonzero(np.nan_to_num(values[:last])) >= _FEWEST_SUMMED_ROWS)
    return sums > 0 and sums + gaps > 1


def assemble(
    written: Sequence[str], columns: Sequence[Column], origin: RowOrigins, conventions: Conventions
) -> Table:
    names = name_columns(origin.name, written, columns)
    conventions.columns = [columns[place] for place in names]
    return Table(list(names.values()), conventions.columns, origin, conventions)


def assemble_slabs(
    name: str, slabs: Iterable[Slab], digest: Callable[[], str] | None, conventions: Conventions
) -> Iterator[Table]:
    """A table for each slab. The first slab settles the names and each column's format."""
    first: Table | None = None
    done = 0
    for written, columns in slabs:
        origin = RowOrigins(name, range(done + 1, done + len(columns[0]) + 1), "row", digest)
        done += len(columns[0])
        if first is None:
            first = assemble(written, columns, origin, conventions)
            kept = [place for place, column in enumerate(columns) if column in conventions.columns]
            yield first
        else:
            yield Table(first.names, [columns[place] for place in kept], origin, conventions, first)


def assemble_saved(
    written: Sequence[str], columns: Sequence[Column], origin: RowOrigins, conventions: Conventions
) -> Table:
    """`assemble` for a file that a person may have added a row of sums to."""
    conventions.columns = columns
    if _ends_in_sums(columns, conventions):
        conventions.warn(
            f"{origin.name}, {origin.unit} {origin.lines[-1]} holds the sums of the rows above "
            "and was left out as a totals row."
        )
        columns = [column.part(slice(-1)) for column in columns]
        origin = replace(origin, lines=origin.lines[:-1])
    return assemble(written, columns, origin, conventions)
