"""What only the whole table shows: which spellings are different codes, and which empty cells mean "none".

`data.as_written` and `data.empty_is_none` say so. Where they are not set, the values decide.
"""

import ast
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.data.column_names import EVENT, MEASURE
from drocli.data.reshape import CellSource, ReshapedTable
from drocli.data.rows import ColumnRoles
from drocli.errors import InputError, listing, shown
from drocli.model import Flags, Floats, Ints
from drocli.names import fold
from drocli.parallel import Runner
from drocli.spec import Spec, parse
from drocli.tables import Cells, Table, is_rounded_code, is_same_word, none_code

# Names that are empty this often mark events. Fewer empty cells are more likely lost values.
_SHARE_OF_NAMES, _SHARE_OF_MARKS = 0.5, 0.1
# An item that sometimes sells this few units also has days without a sale.
_FEW_UNITS = 2
# Fewer empty cells than this are slips, not a way of writing 0.
_MIN_UNSOLD = 3


class _AmendedTable(ReshapedTable):
    def __init__(self, table: Table, as_written: Sequence[str], empty_is_none: Sequence[str]) -> None:
        rows = np.arange(len(table))
        super().__init__(table, {name: CellSource(table, [name], rows) for name in table.names})
        self._as_written, self._empty_is_none = set(as_written), set(empty_is_none)

    def numbers(self, name: str) -> Cells:
        cells = self._original.numbers(name)
        if self.find(name) not in self._empty_is_none:
            return cells
        return Cells(np.where(cells.missing, 0.0, cells.values), np.zeros(len(self), bool), cells.bad)

    def labels(self, name: str) -> Cells:
        table, name = self._original, self.find(name)
        cells = table.spellings(name) if name in self._as_written else table.labels(name)
        if name not in self._empty_is_none or not cells.missing.any():
            return cells
        code = none_code(cells.labels)
        labels = (*cells.labels, "none") if code is None else cells.labels
        codes = np.where(cells.missing, len(cells.labels) if code is None else code, cells.values)
        return Cells(codes, np.zeros(len(self), bool), cells.bad, labels)

    def dates(self, name: str, in_weeks: bool = False) -> Cells:
        return self._original.dates(name, in_weeks)

    def texts(self, name: str) -> list[str]:
        return self._original.texts(name)


def amended(table: Table, as_written: Sequence[str] = (), empty_is_none: Sequence[str] = ()) -> Table:
    """The table with every spelling a category in some columns, and 0 or `none` for empty cells in others."""
    if not as_written and not empty_is_none:
        return table
    return _AmendedTable(table, list(map(table.find, as_written)), list(map(table.find, empty_is_none)))


def with_amending_keys(spec: Spec, table: Table, runner: Runner) -> Spec:
    """The resolved spec with the two keys as the values show them, where the user has not set them."""
    if spec.data.as_written is None and (names := _columns_of_codes(spec, table, runner)):
        spec = spec.changed(data={"as_written": names})
    if spec.data.empty_is_none is None and (names := _columns_with_none(spec, table)):
        runner.note(f"assuming that an empty cell of {listing(names)} means none (data.empty_is_none).")
        spec = spec.changed(data={"empty_is_none": names})
    return spec


def _columns_of_codes(spec: Spec, table: Table, runner: Runner) -> list[str]:
    data, found = spec.data, []
    for name in dict.fromkeys([*data.group_by, *data.categories, *_compared_columns(data.where, table)]):
        labels = table.labels(name).labels
        if rounded := next(filter(is_rounded_code, labels), None):
            row = int(np.argmax(table.labels(name).values == labels.index(rounded)))
            runner.warn(
                f"{table.where(name, row)}: {shown(rounded)} looks like a long code that has lost its last "
                "digits, so several codes may have become one. Export the column as text."
            )
        others = [each for each in data.group_by if each != name]
        by_day = data.period not in (None, "hour")
        pair = _pair_side_by_side(table, name, data.time, others, by_day, is_group=name in data.group_by)
        if pair:
            found.append(name)
            runner.warn(
                f"the column {shown(name)} has {shown(pair[0])} and {shown(pair[1])} side by side, so each "
                "spelling is a code of its own. If they are one, set data.as_written: []."
            )
    return found


def _compared_columns(condition: str | None, table: Table) -> list[str]:
    """The columns that a condition compares with single values."""
    if not condition:
        return []
    expression = parse(condition)
    leaves = [
        expression.leaf(node.left)
        for node in ast.walk(expression.tree)
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn)
    ]
    names = [table.find(leaf.value) for leaf in leaves if leaf and table.has(leaf.value)]
    return [name for name in names if table.kind(name) != "date"]


def codes_side_by_side(table: Table, names: Sequence[str], time: str | None) -> list[str]:
    """Those of these columns that hold two spellings as different codes, before the series are known."""
    return [
        name
        for name in names
        if name != time and _may_hold_codes(table, name) and _pair_side_by_side(table, name, time, [], True)
    ]


def _may_hold_codes(table: Table, name: str) -> bool:
    """Codes recur. This spares a long table the reading of its amounts as categories."""
    if table.kind(name) != "number":
        return table.kind(name) == "text"
    values = table.numbers(name).values[:100_000]
    return len(table) < 100_000 or 2 * len(np.unique(values)) <= len(values)


def _pair_side_by_side(
    table: Table, name: str, time: str | None, groups: Sequence[str], by_day: bool, is_group: bool = True
) -> tuple[str, str] | None:
    """Two spellings that would match as categories, but that the table uses as different codes."""
    merged, written = table.labels(name), table.spellings(name)
    if len(merged.labels) == len(written.labels):
        return None
    category = np.zeros(len(written.labels) + 1, dtype=np.intp)
    category[written.values] = merged.values
    spellings = defaultdict(list)
    for code in range(len(written.labels)):
        spellings[category[code]].append(code)
    times, series = _time_ranks(table, time, by_day), _series_numbers(table, groups)
    order = np.argsort(written.values, kind="stable")
    rows = np.split(order, np.searchsorted(written.values[order], np.arange(len(written.labels))))[1:]
    for codes in spellings.values():
        for first, second in combinations(codes, 2):
            pair = written.labels[first], written.labels[second]
            is_word = is_same_word(*pair)
            if is_word and not is_group:
                continue
            # Only in the name of a series is a difference of case likely to be meant.
            is_word |= not is_group and fold(pair[0]) == fold(pair[1])
            if _are_apart(rows[first], rows[second], times, series, is_word):
                return pair
    return None


def _are_apart(first: Ints, second: Ints, times: Ints | None, series: Ints, is_word: bool) -> bool:
    """Whether these two sets of rows are of different things. One thing respelled never meets itself."""
    recur = min(len(first), len(second)) > 1
    if times is None:
        return not is_word and (recur or len(first) == len(second))
    places = [series[rows] * (times.max() + 1) + times[rows] for rows in (first, second)]
    if shared := len(np.intersect1d(*places)):
        # Among a day's transactions a word may be typed in two ways, but not on most days.
        return not is_word or 2 * shared >= len(np.union1d(*places))
    if is_word:
        return False
    if not np.isin(series[first], series[second]).any():
        return bool(np.isin(times[first], times[second]).any())
    # Two slow items may never meet. They take turns, and unlike one item leave most periods empty.
    start, end = max(times[first].min(), times[second].min()), min(times[first].max(), times[second].max())
    both = np.union1d(times[first], times[second])
    return bool(recur and start < end and 2 * np.count_nonzero((both >= start) & (both <= end)) < end - start)


def _series_numbers(table: Table, groups: Sequence[str]) -> Ints:
    series = np.zeros(len(table), dtype=np.int64)
    for cells in map(table.spellings, groups):
        series = np.unique(series * (len(cells.labels) + 1) + cells.values, return_inverse=True)[1]
    return series


def _time_ranks(table: Table, time: str | None, by_day: bool) -> Ints | None:
    """Each row's place among the table's distinct times."""
    if time is None:
        return None
    try:
        times = table.dates(time).values if table.kind(time) == "date" else table.numbers(time).values
    except InputError:
        return None
    if by_day and times.dtype.kind == "M":
        times = times.astype("datetime64[D]")
    return np.unique(times, return_inverse=True)[1]


def _columns_with_none(spec: Spec, table: Table) -> list[str]:
    data, roles = spec.data, ColumnRoles.of_spec(spec)
    if data.missing_codes:
        return []
    names = [
        name
        for name in roles.features
        if name != data.time and empty_means_none(table, name, name in data.categories)
    ]
    if problem_type_named(spec.problem.type).decides_orders and not (data.across or data.assets):
        unsold = unsold_columns(table, roles.amounts, data.time)
        names += [] if unsold and _lists_transactions(spec, table) else unsold
    if data.missing == "drop" and names:
        # The user has chosen what to do, but can hardly have meant to lose most of the table.
        empty = np.any([_empty(table, name) for name in names], axis=0)
        return names if empty.mean() > 0.5 else []
    return names


def _lists_transactions(spec: Spec, table: Table) -> bool:
    """Whether a series has several rows a day. Each then records a sale, so an empty amount is unknown."""
    data = spec.data
    times = _time_ranks(table, data.time, by_day=data.period not in (None, "hour"))
    return times is not None and len(
        np.unique(_series_numbers(table, data.group_by) * (times.max() + 1) + times)
    ) < len(table)


def _empty(table: Table, name: str) -> Flags:
    return (table.labels if table.kind(name) == "text" else table.numbers)(name).missing


def empty_means_none(table: Table, name: str, is_category: bool = False) -> bool:
    """Whether a feature marks events, such as holidays or discounts, and is empty where there was none.

    A temperature or a price has a value on every day, so its empty cells are unknown.
    """
    empty = _empty(table, name)
    if not empty.any() or empty.all() or MEASURE.search(name):
        return False
    if is_category or table.kind(name) == "text":
        # A column that was only kept for a while is full from its first entry to its last.
        filled = np.flatnonzero(~empty)
        least = _SHARE_OF_NAMES if len(table.labels(name).labels) > 1 else _SHARE_OF_MARKS
        return EVENT.search(name) or (
            empty[filled[0] : filled[-1] + 1].mean() >= least and not _is_full_once_begun(table, empty)
        )
    values = table.numbers(name).values[~empty]
    if (values == 1).all():
        return EVENT.search(name) or bool(empty.mean() >= _SHARE_OF_MARKS)
    if np.isin(values, (0, 1)).all():
        return EVENT.search(name) or bool(values.mean() < 0.5 and empty.mean() >= _SHARE_OF_MARKS)
    return EVENT.search(name)


def _is_full_once_begun(table: Table, empty: Flags) -> bool:
    """Whether every empty cell is older than every filled one, in a table that need not be sorted."""
    time = next((name for name in table.names if table.kind(name) == "date"), None)
    times = _time_ranks(table, time, by_day=False)
    return times is not None and bool(times[empty].max() < times[~empty].min())


def unsold_columns(table: Table, names: Sequence[str], time: str | None) -> list[str]:
    """Those of these columns of sales whose empty cells stand for 0.

    Such a table never writes a 0, although some item with empty cells sells so little that it must have some.
    """
    columns = {name: table.numbers(name) for name in names}
    gapped = [name for name, cells in columns.items() if cells.missing.any()]
    if not gapped or any((cells.values == 0).any() for cells in columns.values()):
        return []
    if not any(
        columns[name].missing.sum() >= _MIN_UNSOLD and _sells_little(columns[name].values) for name in gapped
    ):
        return []
    # Rows that were entered ahead of their sales end the table in a longer silence than any within it.
    times = _time_ranks(table, time, by_day=False)
    times = np.arange(len(table)) if times is None else times
    sold = np.unique(times[~np.all([cells.missing for cells in columns.values()], axis=0)])
    return gapped if times.max() - sold[-1] < np.diff(sold, prepend=-1).max() else []


def _sells_little(values: Floats) -> bool:
    """Whether the least sale is a unit or two. A unit is a pack, where all sales are multiples of one."""
    sales = values[values > 0]
    if not len(sales):
        return False
    is_whole = not (sales % 1).any() and sales.max() < 2**53 and np.ptp(sales) > 0
    return bool(sales.min() <= _FEW_UNITS * (np.gcd.reduce(sales.astype(np.int64)) if is_whole else 1))
