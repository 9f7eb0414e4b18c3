"""Plain facts about a table's columns, worked out once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from drocli.data.hashing import distinct_count
from drocli.data.survey.roles import Role, role_of
from drocli.model import AnyArray, Floats, Ints
from drocli.tables import Table

ROWS_SAMPLED = 20_000


class Profile:
    """`numeric` are the columns that hold some number, and `texts` those of words or codes."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.roles = {name: role_of(name) for name in table.names}
        self.numeric = [
            name
            for name in table.names
            if table.kind(name) == "number" and np.isfinite(table.numbers(name).values).any()
        ]
        self.texts = [name for name in table.names if table.kind(name) == "text"]
        self._samples: dict[str, Floats] = {}

    def values(self, name: str) -> Floats:
        return self.table.numbers(name).values

    @cached_property
    def sampled_rows(self) -> Ints:
        """Drawn at random, since a fixed stride could meet the same series or weekday every time."""
        count = len(self.table)
        if count <= ROWS_SAMPLED:
            return np.arange(count)
        return np.sort(np.random.default_rng(0).choice(count, ROWS_SAMPLED, replace=False))

    def sample(self, name: str) -> Floats:
        """Some of the column's numbers, and never none."""
        if name not in self._samples:
            values = self.values(name)
            some = values[self.sampled_rows] if np.isfinite(values[self.sampled_rows]).any() else values
            self._samples[name] = some[np.isfinite(some)]
        return self._samples[name]

    def named(self, *roles: Role, among: Sequence[str] | None = None) -> list[str]:
        return [name for name in (self.numeric if among is None else among) if self.roles[name] in roles]

    def is_whole(self, name: str) -> bool:
        return name in self.numeric and not (self.sample(name) % 1).any()

    def is_flag(self, name: str) -> bool:
        return name in self.numeric and bool(np.isin(self.sample(name), (0, 1)).all())

    def is_constant(self, name: str) -> bool:
        if name in self.numeric:
            return bool(np.nanmin(self.values(name)) == np.nanmax(self.values(name)))
        return self.label_count(name) <= 1

    def label_count(self, name: str) -> int:
        """For numbers, as far as the sample shows."""
        return (
            len(np.unique(self.sample(name))) if name in self.numeric else len(self.table.labels(name).labels)
        )

    def missing(self, name: str) -> AnyArray:
        table = self.table
        read = (
            table.dates
            if table.kind(name) == "date"
            else table.numbers
            if name in self.numeric
            else table.labels
        )
        return read(name).missing

    def counts_up(self, name: str) -> bool:
        """A row number, or a ticket number that several lines share."""
        if not self.is_whole(name) or len(self.table) <= 5:
            return False
        steps = np.abs(np.diff(self.values(name)[:ROWS_SAMPLED]))
        if (steps == 1).all() and self.label_count(name) > len(steps) / 2:
            return True
        ranked = np.unique(self.values(name)[:ROWS_SAMPLED])
        is_sorted = np.ptp(self.values(name)[:ROWS_SAMPLED]) == steps.sum()
        is_dense = bool((np.diff(ranked) == 1).all())
        return len(ranked) > max(20, len(steps) / 10) and is_dense and (is_sorted or len(ranked) > len(steps))

    def codes(self, names: Sequence[str]) -> Ints:
        """A number for each row, the same for rows that agree in these columns."""
        codes = np.zeros(len(self.table), dtype=np.int64)
        for name in names:
            cells = self.table.labels(name)
            codes = codes * (len(cells.labels) + 1) + cells.values + 1
        return codes


def is_settled_by(values: AnyArray, *keys: AnyArray) -> bool:
    """Whether rows with the same keys always have the same value, and enough of them share keys to tell."""
    cells = distinct_count(*keys)
    return cells <= 0.7 * len(values) and distinct_count(values, *keys) == cells
