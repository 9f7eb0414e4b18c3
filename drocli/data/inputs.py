"""From a table and a request to a dataset: read, reshape, resolve the spec, sort, build and check."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drocli.data.amending import amended, with_amending_keys
from drocli.data.dataset import Dataset, build_dataset, shuffled
from drocli.data.health import health_warnings
from drocli.data.request import Request, resolve
from drocli.data.reshape import reshaped, with_weeks_dated
from drocli.data.rows import rows_matching
from drocli.data.strays import refuse_stray_dates
from drocli.errors import InputError, shown
from drocli.model import AnyArray
from drocli.names import Names
from drocli.parallel import Runner
from drocli.spec import Mistakes, Spec
from drocli.tables import Dialect, Table, in_repeated_hour, read_table, typed_date


@dataclass(eq=False)
class Inputs:
    """A table, the spec as resolved against it, and the dataset that they make."""

    table: Table
    spec: Spec
    dataset: Dataset
    mistakes: Mistakes

    @property
    def asked(self) -> Names:
        """The names in the context that came with the command, not from the spec."""
        return Names(
            (str(path[1]) for path in self.mistakes.options if path[0] == "context" and path[1:]), ""
        )


def read(data: Any, spec: Spec, runner: Runner) -> Table:
    """The table, read as the spec's `data` keys say."""
    keys = spec.data
    sheet = keys.sheet if keys.sheet is None or isinstance(keys.sheet, str) else int(keys.sheet)
    codes = tuple(keys.missing_codes)
    dialect = Dialect(
        keys.separator, keys.decimal, keys.encoding, sheet, keys.header, keys.dates, keys.table, codes
    )
    return read_table(data, dialect, runner.warn)


def read_inputs(data: Any, request: Request, runner: Runner) -> Inputs:
    return prepare_inputs(read(data, request.spec, runner), request, runner)


def prepare_inputs(
    table: Table,
    request: Request,
    runner: Runner,
    offered: Sequence[str] | None = None,
    ordered: bool = False,
) -> Inputs:
    """`offered` columns are the features if nothing names any.

    `ordered` says that the order of the rows matters even without lags, windows or returns.
    """
    table, spec = reshaped(table, request.spec, runner)
    spec = resolve(replace(request, spec=spec), table, runner, offered)
    if not request.is_saved and (ordered and spec.forecast != "regression" or depends_on_row_order(spec)):
        spec = in_time_order(spec, table, runner)
    if not request.is_saved:
        spec = with_amending_keys(spec, table, runner)
    table = amended(table, spec.data.as_written or (), spec.data.empty_is_none or ())
    table, spec = with_weeks_dated(table, spec, runner)
    refuse_stray_dates(table, spec)
    dataset = build_dataset(table, spec, runner)
    for warning in health_warnings(table, spec, dataset):
        runner.warn(warning)
    if spec.data.holidays and spec.forecast != "auto":
        runner.warn("data.holidays plays no part without forecast: auto.")
    if spec.forecast == "regression" and not spec.data.time:
        dataset = shuffled(dataset, spec.tune.seed)
    return Inputs(table, spec, dataset, request.mistakes)


def depends_on_row_order(spec: Spec) -> bool:
    """Whether a row's values depend on which rows come before it."""
    rules = (spec.data.derive[name] for name in spec.features or [] if name in spec.data.derive)
    return spec.data.prices or spec.forecast == "volatility" or any(not rule.calendar for rule in rules)


def in_time_order(spec: Spec, table: Table, runner: Runner) -> Spec:
    """The spec with `data.time` set, if the table has dates and its rows do not follow them."""
    if spec.data.time:
        return spec
    sources = [rule.of for rule in spec.data.derive.values()]
    used = {*(spec.problem.outcomes or []), *spec.data.group_by, *sources}
    unsorted = {}
    for name in table.names:
        if name in used or not table.holds_dates(name):
            continue
        steps, complete = _time_steps(spec, table, name)
        if (steps >= 0).all() and steps.any():
            return spec
        if (steps < 0).any():
            unsorted[name] = (steps <= 0).all(), complete
    if not unsorted:
        return spec
    name = max(unsorted, key=unsorted.__getitem__)
    reversed_order, complete = unsorted[name]
    # A column of numbers such as 2019 may be no time at all, unless the rows follow it.
    if not reversed_order and table.kind(name) != "date":
        return spec
    order = "run from newest to oldest" if reversed_order else "are not in time order"
    if complete and (reversed_order or len(unsorted) == 1):
        runner.note(f"the rows {order}, so they are sorted by {shown(name)}, as data.time would.")
        return spec.changed(data={"time": name})
    runner.warn(
        f"by {shown(name)} the rows {order}, yet each is taken to follow the one above it. "
        "Name the column of dates in data.time, and any that tell series apart in data.group_by."
    )
    return spec


def _time_steps(spec: Spec, table: Table, name: str) -> tuple[AnyArray, bool]:
    """The seconds from each row to the next of its group, and whether the column can order them all."""
    try:
        instants = table.instants(name)
    except InputError:
        if _rises_either_way(table, name):
            return np.ones(1), False
        raise
    rows = np.flatnonzero(rows_matching(table, spec))
    undated = np.isnat(instants[rows])
    complete = not table.dates(name).bad[rows].any() and (spec.data.missing == "drop" or not undated.any())
    rows = rows[~undated]
    rows = rows[~in_repeated_hour(table.dates(name).values[rows])]
    groups = [table.labels(each).values[rows] for each in spec.data.group_by]

    def steps(key: AnyArray) -> AnyArray:
        order = np.lexsort([key, *groups])
        together = np.ones(max(0, len(rows) - 1), dtype=bool)
        for codes in groups:
            together &= np.diff(codes[order]) == 0
        return np.diff(instants[rows[order]].astype(np.int64))[together]

    return steps(rows), complete and bool(steps(instants[rows]).all())


def _rises_either_way(table: Table, name: str) -> bool:
    """For dates such as 01/02/2024: whether the last is the later, be the day or the month first."""
    ends = table.text(name, 0), table.text(name, len(table) - 1)
    try:
        return all(
            typed_date(ends[0], order) <= typed_date(ends[1], order) for order in ("day-first", "month-first")
        )
    except InputError:
        return True
