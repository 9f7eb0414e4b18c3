"""The rows that go into periods: which are kept, their series, and the calendar that they span."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from drocli.data.filters import clauses_of, sold_out_rows
from drocli.data.observations import Wanted
from drocli.data.shaping.coverage import partial_ends, parts_of
from drocli.data.shaping.scope import Scope, scope_of
from drocli.data.shaping.timeline import Timeline
from drocli.data.used_columns import UsedColumns
from drocli.errors import InputError
from drocli.model import Flags, Ints
from drocli.parallel import Runner
from drocli.spec import Spec
from drocli.tables import Table

KEYS = ["series", "period"]


class Lines:
    """Frames made from these hold the table's columns as n0, n1, ... (numbers) and f0, f1, ... (features).

    `calendar` are the times of the days that `data.where` leaves, and `parts` the shorter periods, if any,
    that the dates come in. `kinds` and `categories` describe the features once they are summed.
    """

    def __init__(self, table: Table, spec: Spec, wanted: Wanted, runner: Runner) -> None:
        self.table, self.data, self.wanted, self.runner = table, spec.data, wanted, runner
        self.time = str(spec.data.time)
        self.columns = columns = UsedColumns(table, spec)
        clauses = clauses_of(None if self.data.assets else self.data.where, columns)
        self.sold_out = sold_out_rows(self.data.sold_out, columns)
        met = np.all([clause.met for clause in clauses], axis=0) if clauses else np.ones(len(table), bool)
        if not met.any():
            raise InputError(
                f"no row of {table.name} meets data.where ({self.data.where}).\nRelax the condition."
            )
        columns.keep(met)
        columns.check(numbers=wanted.numbers, others=wanted.features)
        columns.require(numbers=[], others=self.data.group_by, time=self.time)
        if columns.dropped:
            runner.warn(f"left out {columns.dropped:,} of {len(table):,} rows for missing values.")
        self.series, self.keys, self.labels = columns.series(self.data.group_by)
        times = table.dates(self.time).values
        self.dated: slice | Flags = ~np.isnat(times) if np.isnat(times).any() else slice(None)
        self.scope: Scope = scope_of(
            [replace(clause, met=clause.met[self.dated]) for clause in clauses],
            self.time,
            times[self.dated],
            self.series[self.dated],
            str(self.data.period),
        )
        self.all_times = times[self.dated]
        self.calendar = self.all_times[self.scope.in_calendar] if clauses else self.all_times
        self.timeline = Timeline.of(str(self.data.period), self.calendar)
        self.parts = None if self.data.prices else parts_of(self.timeline, self.calendar)
        self.kinds: dict[str, str] = {}
        self.categories: dict[str, tuple[str, ...] | None] = {}

    @cached_property
    def cut_periods(self) -> list[int]:
        """The first and the last period, if the table covers them only in part."""
        ends = [] if self.data.prices else partial_ends(self.timeline, self.calendar)
        if ends:
            self.runner.warn(
                f"left out {' and '.join(map(self.timeline.named, ends))}, "
                f"which the column '{self.time}' covers only in part."
            )
        return ends

    def open_periods(self, first: int) -> Ints:
        """From this period to the table's last, less the closed ones and those that `data.where` takes."""
        last = int(self.timeline.number(np.array([self.calendar.max()]))[0])
        numbers = np.arange(first, last + 1)
        is_open = self.timeline.is_open(numbers)
        if not self.scope.in_calendar.all():
            remain = np.isin(numbers, self.timeline.number(self.calendar))
            taken = np.isin(numbers, self.timeline.number(self.all_times[~self.scope.in_calendar])) & ~remain
            # A period with no row at all goes too, if it lies within a stretch that was taken away.
            marked = np.flatnonzero(remain | taken)
            before = marked[np.searchsorted(marked, np.arange(len(numbers)), "right") - 1]
            after = marked[np.searchsorted(marked, np.arange(len(numbers)))]
            is_open &= ~(taken[before] & taken[after])
        return numbers[is_open]
