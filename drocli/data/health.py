"""Warnings on the health of the data. They change no result."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.data.calendar import DAY, HOUR, infer_period, seconds
from drocli.data.dataset import Dataset, Series
from drocli.data.rows import ColumnRoles, UsedColumns, rows_matching
from drocli.errors import InputError, shown
from drocli.model import AnyArray, Flags, Floats, Ints, extremes
from drocli.names import Names, fold
from drocli.spec import Spec
from drocli.tables import Table, in_repeated_hour

_NOTABLE_SHARE = 0.1
_COLUMNS_HASHED = 8
_MIN_RUN = 8
_PAIRS_COMPARED = 12
_MAX_COPIES = 2_000_000
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_MIN_STRETCH = 5
# The last period is compared with this many, and is suspect below this share of the usual total.
_PERIODS_BEFORE, _PART_SHARE = 12, 0.75
# The most warnings of one kind.
_MAX_WARNINGS = 3
_MIN_ROWS = 12
_ROWS_SAMPLED = 64
# How many times farther from the median than any other a value must lie: one of a few, or one of many.
_GAP_OF_FEW, _GAP_OF_MANY = 10, 25
# Among counts that are mostly 0, a bulk order is no error.
_GAP_OF_SPARSE = 300
# Among values that are all alike, one this many times smaller is far too.
_TINY = 50
_SPLITS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50])
_RETURNS_SAMPLED = 200
# Returns whose median size is above this are in percent, or are not returns.
_LARGEST_FRACTION = 0.15
# Means over a day or a week hide the cycle within it.
_BLOCK = {"hour": 24, "day": 7, "week": 4, "month": 3}
_MIN_BLOCKS = 8
_MAX_DRIFT_COLUMNS = 20
# A shift is this many standard deviations of the blocks' means, and this factor.
_CLEAR_SHIFT, _LARGE_FACTOR = 4.0, 1.4
# A trend is a line that explains this share of the blocks' variance.
_CLEAR_TREND = 0.8


@dataclass(eq=False)
class _Subject:
    """What the checks look at, and the way back from a series' value to its cell in the file."""

    table: Table
    spec: Spec
    dataset: Dataset

    @property
    def outcomes(self) -> list[str]:
        return self.spec.problem.outcomes or []

    @cached_property
    def kept(self) -> Flags:
        """The table's rows that meet `data.where`."""
        if self.spec.data.assets:
            return np.ones(len(self.table), dtype=bool)
        return rows_matching(self.table, self.spec)

    @cached_property
    def dates(self) -> tuple[str, AnyArray] | None:
        """The name and the values of the time column, or else of the first column of dates."""
        table, data = self.table, self.spec.data
        for name in [data.time] if data.time else table.names:
            if data.period or table.kind(name) == "date":
                try:
                    return name, table.dates(name).values
                except InputError:
                    return None
        return None

    def table_row(self, series: Series, position: int, name: str, target: float | None = None) -> int | None:
        """The table's row for a series' value. Of a period's rows, that with the value nearest `target`."""
        table, row = self.table, int(series.rows[position])
        if row >= len(table):
            return None
        if not self.dataset.period or self.dates is None or target is None:
            return row
        times, calendar = self.dates[1], self.dataset.calendar
        start, end = calendar.times(calendar.period(times[row]) + np.arange(2))
        rows = np.flatnonzero((times >= start) & (times < end) & self.kept)
        for group in self.spec.data.group_by:
            codes = table.labels(group).values
            rows = rows[codes[rows] == codes[row]]
        return int(rows[np.nanargmin(np.abs(table.numbers(name).values[rows] - target))])

    def for_series(self, series: Series) -> str:
        """Words that name the series, if the table has several."""
        return f" for {self.dataset.describe(series)}" if self.dataset.groups else ""


def health_warnings(table: Table, spec: Spec, dataset: Dataset) -> Iterator[str]:
    """The warnings, most urgent first. Each check gives only a few, however many cells are at fault."""
    subject, problem = _Subject(table, spec, dataset), problem_type_named(spec.problem.type)
    yield from _shortened_history(subject)
    yield from _duplicated_rows(subject)
    if problem.decides_orders:
        yield from _cut_short(subject)
    yield from _empty_stretch(subject)
    jumps = _price_jumps(subject) if problem.decides_weights or subject.spec.data.prices else {}
    yield from list(jumps.values())[:_MAX_WARNINGS]
    yield from _outliers(subject, skipped=jumps)
    if problem.decides_weights:
        yield from _single_asset(subject)
        yield from _other_scales(subject)
    if problem.decides_orders:
        yield from _returned_goods(subject)
    if not (problem.decides_weights or subject.spec.data.prices or subject.spec.forecasts):
        yield from _ignored_drift(subject)


def _more(count: int, noun: str) -> str:
    return f", like {count:,} more {noun}{'s' * (count > 1 and not noun.endswith('s'))}" if count else ""


def _shortened_history(subject: _Subject) -> Iterator[str]:
    """The column whose empty cells cost the most rows."""
    if subject.spec.data.missing != "drop":
        return
    table, roles = subject.table, ColumnRoles.of_spec(subject.spec)
    columns = UsedColumns(table, subject.spec)
    cells = {name: table.numbers(name) for name in roles.numbers}
    cells |= {
        name: (table.labels if columns.is_category(name) else table.numbers)(name) for name in roles.features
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


def _duplicated_rows(subject: _Subject) -> Iterator[str]:
    """Rows that were exported twice. Equal rows are also natural, as when two customers buy one bun."""
    table, data = subject.table, subject.spec.data
    # Without periods, a repeated time is already an error.
    if (data.time and not data.period) or data.assets or len(table) < 10:
        return
    keys = [table.labels(name).values for name in data.group_by]
    names = [*subject.outcomes, *ColumnRoles.of_spec(subject.spec).features][:_COLUMNS_HASHED]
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
            f"{_more(len(later) - 1, 'row')}. Each copy counts, so remove those that were exported twice."
        )


def _copies(hashes: AnyArray, kept: AnyArray) -> tuple[Ints, Ints]:
    """The rows that equal an earlier one, in order, and for each the nearest such row."""
    again = repeated(hashes)
    if not 0 < len(again) <= _MAX_COPIES:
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


def _rows_are_unique(subject: _Subject, keys: list[AnyArray], values: list[AnyArray], copies: Ints) -> bool:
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
    long = np.minimum(np.bincount(runs)[runs], later - earlier) >= _MIN_RUN
    return later[long], earlier[long]


def hashed(columns: list[AnyArray]) -> AnyArray:
    """One number for each row, equal for rows that are equal in these columns."""
    hashes = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        hashes += column.view(np.uint64) if column.itemsize == 8 else column.astype(np.uint64)
        hashes ^= hashes >> np.uint64(32)
        hashes *= _MIXER
    return hashes


def repeated(values: AnyArray) -> AnyArray:
    """Each value once for every time that it comes again."""
    ranked = np.sort(values)
    return ranked[1:][ranked[1:] == ranked[:-1]]


def _cut_short(subject: _Subject) -> Iterator[str]:
    """A last period that sold far less than those before it, as when the export was made in its middle."""
    dataset, series = subject.dataset, subject.dataset.series
    if not (dataset.time and (dataset.period or subject.spec.forecast == "auto")):
        return
    calendar = dataset.calendar
    periods = calendar.periods(np.concatenate(dataset.times))
    last, rows = periods.max(), np.concatenate([each.rows for each in series])
    last_rows = rows[(periods == last) & (rows < len(subject.table))]
    if calendar.seconds < DAY or dataset.remaining_share.min() < 1 or not len(last_rows):
        return
    # Series without a last row are left out, so that one that has ended does not lower the total.
    lengths = [len(each) for each in series]
    current = np.repeat(periods[np.cumsum(lengths) - 1] == last, lengths)
    amounts, ages = np.concatenate([each.outcomes.sum(axis=1) for each in series]), last - periods[current]
    totals = np.where(np.bincount(ages) > 0, np.bincount(ages, amounts[current]), np.nan)
    # A day is compared with the same weekday.
    cycle, noun = calendar.periods_per_week, calendar.noun
    if usual := _level_before_drop(totals[::cycle], calendar.periods_per_year // cycle):
        yield (
            f"{subject.table.where(dataset.time, int(last_rows.max()))}: the last {noun} is likely a part "
            f"{noun}: it sold {totals[0]:,.0f} in all, and those before it about {usual:,.0f}. "
            "If it is, leave it out with data.where, or it will pass for a slump."
        )


def _level_before_drop(totals: Floats, year: int) -> float | None:
    """The usual total, if the latest is clearly below it. `totals` run backwards, with NaN where unknown."""
    before = totals[1:][~np.isnan(totals[1:])][:_PERIODS_BEFORE]
    if len(before) < _MIN_STRETCH:
        return None
    # The latest three follow a decline, but may be high by chance.
    usual, noise = min(np.median(before[:3]), np.median(before)), np.median(np.abs(np.diff(before)))
    if not 0 <= totals[0] < min(_PART_SHARE * usual, usual - _CLEAR_SHIFT * noise, before.min()):
        return None
    # A season that ends at this time ended a year ago too.
    then = totals[year - 1 : year + 4]
    is_seasonal = year > 1 and len(then) == 5 and then[:3].min() < _PART_SHARE * np.median(then[2:])
    return None if is_seasonal else float(usual)


def _empty_stretch(subject: _Subject) -> Iterator[str]:
    """Periods in a row that count as zero for every series of a table that otherwise sells all the time."""
    dataset = subject.dataset
    if subject.spec.data.gaps != "zero" or not dataset.period or dataset.calendar.seconds < DAY:
        return
    calendar = dataset.calendar
    numbers = calendar.periods(np.concatenate(dataset.times))
    rows = np.concatenate([each.rows for each in dataset.series])
    periods = np.flatnonzero(np.bincount(numbers))
    sold = np.flatnonzero(np.bincount(numbers, rows < len(subject.table))[periods])
    empty = np.diff(sold) - 1
    if len(sold) < 20 or empty.max() < _MIN_STRETCH or empty.sum() - empty.max() > 0.1 * len(sold):
        return
    before, after = periods[sold[empty.argmax() :][:2]]
    row = int(rows[numbers == after].min())
    yield (
        f"{subject.table.where(str(subject.spec.data.time), row)}: no series has a row between "
        f"{calendar.describe(before)} and this one, so {empty.max():,} {calendar.noun}s count as zero. "
        "If the business was closed or the export has a hole, leave them out with data.where."
    )


def _outliers(subject: _Subject, skipped: Collection[str]) -> Iterator[str]:
    """Values that do not belong in their column: a barcode as a quantity, or pence among pounds."""
    features, derived = subject.dataset.features, subject.spec.data.derive
    numeric = [j for j, each in enumerate(features) if each.labels is None and each.name not in derived]
    names = subject.outcomes + [features[j].name for j in numeric]
    found: dict[str, list[tuple[Series, Floats, Ints]]] = {}
    for series in subject.dataset.series:
        if len(series) < _MIN_ROWS:
            continue
        columns = [*series.outcomes.T, *(series.columns[j] for j in numeric)]
        for j in _suspects(columns):
            if names[j] not in skipped and len(
                positions := _outlier_positions(columns[j], len(subject.dataset.series))
            ):
                found.setdefault(names[j], []).append((series, columns[j], positions))
    warnings = (_outlier_warning(subject, name, cases) for name, cases in found.items())
    yield from islice(filter(None, warnings), _MAX_WARNINGS)


def _suspects(columns: list[Floats]) -> Iterator[int]:
    """The columns that may hold an outlier, judged quickly from their extremes and a sample's quartiles."""
    step = max(1, len(columns[0]) // _ROWS_SAMPLED)
    sample = np.array([column[::step] for column in columns])
    sample.sort()
    quartiles = sample.take([sample.shape[1] * quarter // 4 for quarter in (1, 2, 3)], axis=1).tolist()
    for j, (low, middle, high) in enumerate(quartiles):
        least, most = extremes(columns[j])
        if max(most - middle, middle - least) > 5 * (high - low) or 0 < least < middle / _TINY:
            yield j


def _outlier_positions(values: Floats, series_count: int) -> Ints:
    """The values that a wide gap parts from all the others, the farthest first."""
    count, ordered = len(values), np.sort(values)
    middle = float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    # A day without sales is ordinary, however steady the others are.
    distances = np.abs(values - middle) * (values != 0)
    ranked = np.sort(distances)[::-1][: count // 5 + 1]
    if np.count_nonzero(ranked[:-1] > _GAP_OF_FEW * ranked[1:]):
        floor = max(abs(middle) / 4, 0 if (values != np.floor(values)).any() else 1)
        gaps = np.where(np.arange(1, len(ranked)) <= max(1, count // 50), _GAP_OF_FEW, _GAP_OF_MANY)
        if np.count_nonzero(values) < count / 2:
            gaps[:] = _GAP_OF_SPARSE
        # Among many series, some will have a spike by chance.
        gaps = np.maximum(gaps, _GAP_OF_MANY * (series_count > 20))
        others = np.maximum(ranked[1:], floor)
        if (parted := np.flatnonzero((ranked[:-1] > gaps * others) & (others > 0))).size:
            return np.argsort(-distances, kind="stable")[: parted[-1] + 1]
    tiny = int(ordered.searchsorted(middle / _TINY))
    if ordered[0] > 0 and 0 < tiny <= count // 5 and ordered[tiny] > middle / 2:
        return np.flatnonzero(values < ordered[tiny])
    return np.arange(0)


def _outlier_warning(subject: _Subject, name: str, cases: list[tuple[Series, Floats, Ints]]) -> str | None:
    series, values, positions = cases[0]
    row, others = (
        subject.table_row(series, positions[0], name, values[positions[0]]),
        np.delete(values, positions),
    )
    if row is None:
        return None
    table, count = subject.table, sum(len(each[2]) for each in cases)
    remedy = "Correct it if it is a slip, a code or in another unit."
    if table.numbers(name).values[row] in table.likely_missing_codes([name]):
        remedy = "If it stands for a missing value, list it in data.missing_codes."
    return (
        f"{table.where(name, row)}: {shown(table.text(name, row).strip())} lies far outside the other values"
        f"{subject.for_series(series)} ({others.min():g} to {others.max():g})"
        f"{_more(count - 1, 'value')}. {remedy}"
    )


def has_returned_goods(demand: Floats) -> bool:
    """A measure that is often negative and not in whole units, such as a net load, is signed by nature."""
    negative = demand[demand < 0]
    return bool(len(negative) and (len(negative) < len(demand) / 4 or not (negative % 1).any()))


def _returned_goods(subject: _Subject) -> Iterator[str]:
    """Negative demand lifts the floor of 0 on the order, unless the spec sets one."""
    table, floors = subject.table, subject.spec.problem.min
    if isinstance(floors, float):
        return
    least = np.min([series.outcomes.min(axis=0) for series in subject.dataset.series], axis=0)
    names = [subject.outcomes[j] for j in np.flatnonzero(least < 0)]
    for name in [name for name in names if name not in Names(floors or [], "outcome")][:_MAX_WARNINGS]:
        rows = np.flatnonzero((table.numbers(name).values < 0) & subject.kept)
        if not has_returned_goods(table.numbers(name).values[subject.kept]):
            continue
        lines = ", ".join(table.line(row) for row in rows[1:5]) + (", ..." if len(rows) > 5 else "")
        others = f"{_more(len(rows) - 1, 'row')} ({lines})" if len(rows) > 1 else ""
        yield (
            f"{table.where(name, int(rows[0]))}: "
            f"the demand {table.text(name, int(rows[0])).strip()} is negative"
            f"{others}, so the order may be negative too. If these are returned goods, set problem.min: 0."
        )


def _sizes(returns: Floats) -> Floats:
    """Each column's median size, from a sample."""
    sample = np.sort(np.abs(returns[:: max(1, len(returns) // _RETURNS_SAMPLED)]), axis=0)
    return sample[len(sample) // 2]


def _price_jumps(subject: _Subject) -> dict[str, str]:
    """A warning for each outcome whose price jumps by a factor that no market explains."""
    found: dict[str, str] = {}
    for series in (each for each in subject.dataset.series if len(each) >= 10):
        for name, returns in zip(subject.outcomes, series.outcomes.T, strict=True):
            least, most = extremes(returns)
            if name in found or least <= -1 or (least >= -0.3 and most <= 0.8):
                continue
            if (size := float(_sizes(returns))) >= _LARGEST_FRACTION:
                continue
            moves = np.log1p(returns)
            positions = np.flatnonzero(np.abs(moves) > max(0.35, 12 * size))
            causes = [
                (int(position), cause)
                for position in positions[:20]
                if (cause := _jump_cause(moves, position, size))
            ]
            if causes and (row := subject.table_row(series, causes[0][0], name)) is not None:
                change = returns[causes[0][0]]
                found[name] = (
                    f"{subject.table.where(name, row)}: the price {'rises' if change > 0 else 'falls'} by "
                    f"{abs(change):.0%} in one period{_more(len(causes) - 1, 'jump')}. {causes[0][1]}"
                )
    return found


def _jump_cause(moves: Floats, position: int, size: float) -> str | None:
    """The likely cause of a jump. `moves` are log returns, and `size` is that of an ordinary one."""
    move, slack = moves[position], 0.02 + 3 * size
    if position and abs(moves[position - 1] + move) < 2 * slack:
        return None
    if position + 1 < len(moves) and abs(moves[position + 1] + move) < 2 * slack:
        return "It comes straight back, so the cell is likely a slip or in another unit: correct it."
    if abs(abs(move) - np.log(100)) < 2 * slack:
        return "That is likely a change of unit, as between pence and pounds: use one throughout."
    # Crashes of a third are commoner than 3-for-2 splits, so that ratio must fit closely.
    if abs(move + np.log(1.5)) < slack / 3:
        return "That is likely a 3-for-2 split: use prices adjusted for splits."
    misses = np.abs(np.log(_SPLITS) - abs(move))
    if misses.min() < slack:
        shares = _SPLITS[misses.argmin()]
        split = f"{shares}-for-1" if move < 0 else f"1-for-{shares} reverse"
        return f"That is likely a {split} split: use prices adjusted for splits."
    return "Check it for a split or a slip." if abs(move) > np.log(3) else None


def _single_asset(subject: _Subject) -> Iterator[str]:
    if len(subject.outcomes) == 1 and subject.spec.data.prices:
        yield (
            f"one price column is no portfolio: {shown(subject.outcomes[0])} must take all the weight. "
            "List several assets in problem.outcomes."
        )


def _other_scales(subject: _Subject) -> Iterator[str]:
    """An annual rate or a percentage among daily returns, or a fraction among percentages."""
    series = max(subject.dataset.series, key=len)
    if len(series) < 10 or len(subject.outcomes) < 2 or subject.spec.data.prices:
        return
    sample = series.outcomes[:: max(1, len(series) // _RETURNS_SAMPLED)]
    columns = list(zip(_sizes(sample).tolist(), (sample.min(axis=0) < 0).tolist(), strict=True))
    if not (moving := sorted(size for size, risky in columns if risky and size > 0)):
        return
    usual = moving[(len(moving) - 1) // 2]
    for j in [j for j, each in enumerate(columns) if _is_on_another_scale(*each, usual)][:_MAX_WARNINGS]:
        name, row = subject.outcomes[j], subject.table_row(series, 0, subject.outcomes[j])
        yield (
            f"{subject.table.where(name, row or 0)}: "
            f"{shown(name)} is on another scale than the other returns: "
            f"its usual size is {columns[j][0]:.2g}, and theirs {usual:.2g}. "
            "Give every return for one period and in one unit, or take it out of problem.outcomes."
        )


def _is_on_another_scale(size: float, risky: bool, usual: float) -> bool:
    """Cash may be far calmer than the rest, but nothing earns several times their moves and never loses."""
    if not risky:
        return size > 3 * usual
    return size > max(20 * usual, _LARGEST_FRACTION) or (0 < size < usual / 40 and usual > _LARGEST_FRACTION)


@dataclass(eq=False)
class _Drift:
    position: int
    before: float
    after: float
    is_trend: bool


def _ignored_drift(subject: _Subject) -> Iterator[str]:
    """A shift or a trend in demand, which a method that takes old rows at face value ignores."""
    if subject.dates is None:
        return
    found = []
    for series in _in_time_order(subject, subject.dates[1]):
        assert series.times is not None
        block = _BLOCK.get(subject.spec.data.period or infer_period(series.times), 1)
        for name, values in zip(subject.outcomes[:_MAX_DRIFT_COLUMNS], series.outcomes.T, strict=False):
            drift = _drift(values, block)
            if drift and not any(_follows(column, drift.position, block) for column in series.columns):
                found.append((series, name, drift))
    if not found:
        return
    series, name, drift = found[0]
    assert series.times is not None
    row = subject.table_row(series, 0 if drift.is_trend else drift.position, name)
    location = f"{subject.table.name}, column '{name}'" if row is None else subject.table.where(name, row)
    date = np.datetime_as_string(series.times[0 if drift.is_trend else drift.position], "D")
    levels = f"from about {drift.before:.3g} to about {drift.after:.3g}"
    change = f"trends {levels} since {date}" if drift.is_trend else f"shifts {levels} on {date}"
    yield (
        f"{location}: the level{subject.for_series(series)} {change}{_more(len(found) - 1, 'series')}, "
        "and the old rows count as much as the new. Set forecast: auto, "
        "or keep the recent rows with data.where."
    )


def _in_time_order(subject: _Subject, dates: AnyArray) -> Iterator[Series]:
    """The series that the context names, or all."""
    context, dataset = subject.spec.context, subject.dataset
    named = [fold(str(context.get(group.name, ""))).removesuffix(".0") for group in dataset.groups]
    chosen = [each for each in dataset.series if list(map(fold, each.key)) == named]
    for series in chosen or dataset.series:
        if series.times is not None:
            yield series
        elif not np.isnat(times := dates[series.rows]).any() and len(np.unique(times)) == len(times):
            yield replace(series, times=times).take(np.argsort(times))


def _blocks(values: Floats, block: int) -> Floats:
    return values[len(values) % block :].reshape(-1, block).mean(axis=1)


def _drift(values: Floats, block: int) -> _Drift | None:
    """The step or the line that fits the means of blocks better, if it is clear and large."""
    means = _blocks(values, block)
    # A series that sells now and then has no level to speak of.
    if len(means) < _MIN_BLOCKS or not means.std() or np.mean(values > 0) < 0.5 or means.min() < 0:
        return None
    steps = np.arange(len(means)) - (len(means) - 1) / 2
    slope, cut = steps @ means / (steps @ steps), _best_cut(means, 2)
    before, after = means[:cut], means[cut:]
    off_step = before.var() * len(before) + after.var() * len(after)
    off_line = np.var(means - slope * steps) * len(means)
    if off_line < off_step:
        first, last = np.maximum(means.mean() + slope * steps[[0, -1]], 0)
        is_clear = off_line < (1 - _CLEAR_TREND) * means.var() * len(means)
        return _Drift(len(values) // 2, first, last, True) if is_clear and _is_large(first, last) else None
    # A few old rows do little harm.
    if len(before) < len(means) / 5:
        return None
    spread = max(before.std(), after.std())
    if abs(after.mean() - before.mean()) < _CLEAR_SHIFT * spread or not _is_large(
        before.mean(), after.mean()
    ):
        return None
    # A season comes back: its level has been seen before.
    if np.count_nonzero(np.abs(before - after.mean()) < np.abs(before - before.mean())) > len(after) / 4:
        return None
    start = len(values) % block + (cut - 1) * block
    near = values[start : start + 2 * block]
    fits_after = np.abs(near - before.mean()) - np.abs(near - after.mean())
    position = start + int(np.append(0, np.cumsum(fits_after)).argmin())
    return _Drift(position, values[:position].mean(), values[position:].mean(), False)


def _best_cut(means: Floats, min_blocks: int) -> int:
    """The number of blocks before the step that explains the most."""
    counts = np.arange(min_blocks, len(means) - min_blocks + 1)
    sums = np.cumsum(means - means.mean())[counts - 1]
    return int(counts[(sums**2 / (counts * (len(means) - counts))).argmax()])


def _is_large(before: float, after: float) -> bool:
    return max(before, after) > _LARGE_FACTOR * min(before, after)


def _follows(feature: Floats, position: int, block: int) -> bool:
    """Whether a feature, such as a lag or the year, tells the new rows from the old."""
    before, after = _blocks(feature[:position], block), _blocks(feature[position:], block)
    return bool(len(before) and len(after) and abs(after.mean() - before.mean()) > before.std() + after.std())
