"""The used columns of the rows that are kept, with every cell checked."""

from collections.abc import Sequence

import numpy as np

from drocli.errors import InputError, shown
from drocli.model import AnyArray, Flags, Floats, Ints, extremes
from drocli.spec import Spec
from drocli.tables import Cells, Table, label_key

LARGEST = 1e100


class UsedColumns:
    def __init__(self, table: Table, spec: Spec) -> None:
        self.table, self._data = table, spec.data
        self.rows: Ints = np.arange(len(table))
        self.dropped = 0

    def is_category(self, name: str) -> bool:
        return name in self._data.categories or self.table.kind(name) == "text"

    def keep(self, wanted: Flags) -> None:
        if not wanted.all():
            self.rows = self.rows[wanted]

    def kept(self, values: AnyArray) -> AnyArray:
        return values if len(self.rows) == len(values) else values[self.rows]

    def require(self, numbers: Sequence[str], others: Sequence[str], time: str | None) -> None:
        """Refuse bad cells, and refuse or drop missing ones."""
        gaps = self.check(numbers, others, time)
        if gaps.any():
            self.dropped += int(gaps.sum())
            self.keep(~gaps)

    def check(self, numbers: Sequence[str], others: Sequence[str], time: str | None = None) -> Flags:
        """Refuse bad cells, and return the rows with a missing one if the spec allows those."""
        table = self.table
        cells = {name: (table.numbers(name), "a number") for name in numbers}
        for name in others:
            as_labels = self.is_category(name) or name in (*self._data.group_by, self._data.assets)
            cells.setdefault(name, (table.labels(name) if as_labels else table.numbers(name), "a number"))
        if time:
            cells[time] = (
                (table.numbers(time), "a number") if self._counts(time) else (table.dates(time), "a date")
            )
        gaps = np.zeros(len(self.rows), dtype=bool)
        for name, (each, kind) in cells.items():
            if np.count_nonzero(each.missing) or np.count_nonzero(each.bad):
                gaps |= self.gaps(name, each, kind)
        if gaps.all():
            raise InputError(
                f"every row of {table.name} has a missing value.\nUse fewer columns, or fill them in."
            )
        return gaps

    def gaps(self, name: str, cells: Cells, kind: str) -> Flags:
        """The kept rows whose cell is missing, where the spec lets them be dropped."""
        missing = self.kept(cells.missing)
        self._refuse(name, self.kept(cells.bad), f"is not {kind}", "Correct the cell")
        if self._data.missing == "error":
            self._refuse(
                name, missing, "is missing", "Fill it in, or set data.missing: drop to leave such rows out"
            )
        return missing

    def _refuse(self, name: str, wrong: Flags, fault: str, remedy: str) -> None:
        if not wrong.any():
            return
        row, others = int(self.rows[wrong.argmax()]), int(wrong.sum()) - 1
        text = self.table.text(name, row).strip()
        subject = f"the value ({shown(text)})" if fault == "is missing" else shown(text)
        more = f", like {others:,} more in this column" if others else ""
        raise InputError(
            f"{self.table.where(name, row)}: {subject if text else 'the value'} {fault}{more}.\n{remedy}."
        )

    def _counts(self, time: str) -> bool:
        if self._data.period:
            return False
        needs_dates = any(rule.calendar for rule in self._data.derive.values())
        return self.table.kind(time) == "number" and not (needs_dates and self.table.holds_dates(time))

    def numbers(self, name: str) -> Floats:
        values = self.kept(self.table.numbers(name).values)
        least, most = extremes(values)
        if not -LARGEST <= least <= most <= LARGEST:
            self._refuse(name, np.abs(values) > LARGEST, "is too large to compute with", "Correct the cell")
        return values

    def times(self, name: str) -> AnyArray:
        return self.numbers(name) if self._counts(name) else self.kept(self.table.dates(name).values)

    def instants(self, name: str) -> AnyArray:
        """The times in an order that holds across clock changes."""
        return self.numbers(name) if self._counts(name) else self.kept(self.table.instants(name))

    def order(self, name: str) -> AnyArray:
        """The instants as plain numbers."""
        instants = self.instants(name)
        return instants.view(np.int64) if instants.dtype.kind == "M" else instants

    def categories(self, name: str) -> tuple[Floats, tuple[str, ...]]:
        """Codes into sorted labels, so that the order of the rows does not matter."""
        places, labels = self._sorted_labels(name)
        return np.where(places < 0, np.nan, places)[self.kept(self.table.labels(name).values)], labels

    def _sorted_labels(self, name: str) -> tuple[Ints, tuple[str, ...]]:
        """Each label's place among those of the kept rows, or -1. The last entry is for a missing cell."""
        cells = self.table.labels(name)
        seen = np.zeros(len(cells.labels) + 1, dtype=bool)
        seen[self.kept(cells.values)] = True
        present = sorted(np.flatnonzero(seen[:-1]).tolist(), key=lambda code: _natural(cells.labels[code]))
        places = np.full(len(seen), -1)
        places[present] = np.arange(len(present))
        return places, tuple(cells.labels[code] for code in present)

    def series(self, groups: Sequence[str]) -> tuple[AnyArray, Ints, list[tuple[str, ...]]]:
        """A series' number for every row of the table, each series' codes, and the labels that these index.

        Rows that are left out have a number too. Their codes may be -1.
        """
        numbers, keys, labels = np.zeros(len(self.table), dtype=np.int32), np.zeros((1, 0), dtype=np.intp), []
        for name in groups:
            places, names = self._sorted_labels(name)
            width = len(names) + 1
            pairs = numbers * np.int64(width)
            pairs += (places + 1).astype(np.int32)[self.table.labels(name).values]
            if len(keys) * width <= len(pairs):
                seen = np.bincount(pairs) > 0
                present, numbers = np.flatnonzero(seen), (np.cumsum(seen, dtype=np.int32) - 1)[pairs]
            else:
                present, ranks = np.unique(pairs, return_inverse=True)
                numbers = ranks.astype(np.int32)
            keys = np.column_stack([keys[present // width], present % width - 1])
            labels.append(names)
        return numbers, keys, labels

    def feature(self, name: str) -> tuple[Floats, tuple[str, ...] | None]:
        return self.categories(name) if self.is_category(name) else (self.numbers(name), None)


def _natural(label: str) -> tuple[int, str]:
    """Store 9 before store 10."""
    key = label_key(label)
    return len(key) if key.isdigit() else 0, key
