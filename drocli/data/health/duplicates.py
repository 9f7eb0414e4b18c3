"""Rows that were exported twice. Equal rows are also natural, as when two customers each buy one bun."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from drocli.data.hashing import hashed, repeated
from drocli.data.health.subject import Subject, more
from drocli.data.shaping.timeline import HOUR, seconds
from drocli.model import AnyArray, Ints
from drocli.tables import in_repeated_hour

_COLUMNS_HASHED = 8
_LEAST_RUN = 8
_PAIRS_COMPARED = 12
_MOST_COPIES = 2_000_000


def duplicated_rows(subject: Subject) -> Iterator[str]:
    table, data = subject.table, subject.spec.data
    # Without periods, a repeated time is already an error.
    if (data.time and not data.period) or data.assets or len(table) < 10:
        return
    keys = [table.labels(name).values for name in data.group_by]
    names = [*subject.outcomes, *subject.plain_features][:_COLUMNS_HASHED]
    columns = (
        (table.numbers if table.kind(name) == "number" else table.labels)(name).values for name in names
    )
    # Two columns of measurements usually tell all the rows apart.
    values: list[AnyArray] = []
    for count in (2, _COLUMNS_HASHED):
        added = list(islice(columns, count))
        values += added
        if added and not data.time and not len(repeated(hashed([*keys, *values]))):
            return
    if subject.dates is not None:
        keys.append(seconds(table.instants(subject.dates[0])))
    later, earlier = _copies(hashed([*keys, *values]), subject.kept)
    if subject.dates is not None:
        twice = in_repeated_hour(subject.dates[1][later])
        later, earlier = later[~twice], earlier[~twice]
    if not len(later):
        return
    if not _rows_are_unique(subject, keys, values, later) or _are_commonplace(later, earlier, len(table)):
        later, earlier = _in_runs(later, earlier)
    step = max(1, len(later) // _PAIRS_COMPARED)
    pairs = list(zip(later[::step].tolist(), earlier[::step].tolist(), strict=True))
    equal = [
        (a, b)
        for a, b in pairs
        if all(table.text(name, a) == table.text(name, b) for name in table.names[:50])
    ]
    if equal and len(equal) >= len(pairs) / 2:
        row, first = equal[0]
        yield (
            f"{table.where(subject.outcomes[0], row)}: the row duplicates {table.line(first)}"
            f"{more(len(later) - 1, 'row')}. Each copy counts, so remove those that were exported twice."
        )


def _copies(hashes: AnyArray, kept: AnyArray) -> tuple[Ints, Ints]:
    """The rows that equal an earlier one, in order, and for each the nearest such row."""
    again = repeated(hashes)
    if not 0 < len(again) <= _MOST_COPIES:
        return np.zeros(0, np.intp), np.zeros(0, np.intp)
    # A table of the hashes' leading bits rules out most rows more quickly than a search would.
    shift = np.uint64(64 - min(24, len(hashes).bit_length()))
    marked = np.zeros(1 << (64 - int(shift)), dtype=bool)
    marked[again >> shift] = True
    rows = np.flatnonzero(marked[(hashes >> shift).view(np.int64)] & kept)
    rows = rows[np.argsort(hashes[rows], kind="stable")]
    same = np.flatnonzero(hashes[rows[1:]] == hashes[rows[:-1]])
    order = np.argsort(rows[same + 1])
    return rows[same + 1][order], rows[same][order]


def _rows_are_unique(subject: Subject, keys: list[AnyArray], values: list[AnyArray], copies: Ints) -> bool:
    """Whether, but for the copies, no two rows would be equal by chance."""
    if subject.dates is not None:
        if (seconds(subject.dates[1][copies]) % HOUR).any():
            return 2 * len(copies) >= len(subject.table)
        return not len(repeated(np.delete(hashed(keys), copies)[np.delete(subject.kept, copies)]))
    # Markets that are shut leave rows of zeros.
    if not any(column[copies].any() for column in values):
        return False
    rest = [np.delete(column, copies) for column in values]
    varied = [each for each in rest if len(each) >= 10 and len(repeated(each)) <= len(each) / 20]
    # Two columns in proportion, such as units and revenue, are no more evidence than one.
    return len(varied) > 1 and len(repeated(np.round(varied[0] / np.where(varied[1], varied[1], 1), 9))) < 5


def _are_commonplace(later: Ints, earlier: Ints, rows: int) -> bool:
    """Lines of one unit each come three and more times alike, where an export made twice gives pairs."""
    return len(later) > rows / 20 and bool(np.isin(earlier, later).any())


def _in_runs(later: Ints, earlier: Ints) -> tuple[Ints, Ints]:
    """The copies within a stretch of rows that repeats another, as where two exports overlap."""
    runs = np.cumsum(np.append(False, (np.diff(later) != 1) | (np.diff(earlier) != 1)))
    long = np.minimum(np.bincount(runs)[runs], later - earlier) >= _LEAST_RUN
    return later[long], earlier[long]
