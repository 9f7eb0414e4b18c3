"""The column whose empty cells cost the most rows."""

from collections.abc import Iterator

import numpy as np

from drocli.data.health.subject import Subject
from drocli.data.observations import Wanted
from drocli.data.used_columns import UsedColumns
from drocli.errors import shown

_NOTABLE_SHARE = 0.1


def shortened_history(subject: Subject) -> Iterator[str]:
    if subject.spec.data.missing != "drop":
        return
    table, wanted = subject.table, Wanted.by(subject.spec)
    columns = UsedColumns(table, subject.spec)
    cells = {name: table.numbers(name) for name in wanted.numbers}
    cells |= {
        name: (table.labels if columns.is_category(name) else table.numbers)(name) for name in wanted.features
    }
    counts = {name: np.count_nonzero(each.missing & subject.kept) for name, each in cells.items()}
    name, rows = max(counts, key=counts.__getitem__), np.count_nonzero(subject.kept)
    if counts[name] - min(counts.values()) < max(3, _NOTABLE_SHARE * rows):
        return
    empty = np.flatnonzero(cells[name].missing & subject.kept)
    others = np.any([each.missing for other, each in cells.items() if other != name], axis=0)
    yield (
        f"{table.where(name, int(empty[0]))}: {shown(name)} shortens the history: "
        f"it is empty in {len(empty):,} "
        f"of {rows:,} rows, from here to {table.line(int(empty[-1]))}. "
        f"Without it, {np.count_nonzero(subject.kept & ~others):,} rows would be complete."
    )
