"""Values that do not belong in their column: a barcode as a quantity, pence among pounds, returned goods."""

from collections.abc import Collection, Iterator
from itertools import islice

import numpy as np

from drocli.data.dataset import Series
from drocli.data.health.subject import Subject, more
from drocli.errors import shown
from drocli.model import Floats, Ints, extremes
from drocli.names import Names

MOST_COLUMNS = 3
_LEAST_ROWS = 12
_ROWS_SAMPLED = 64
# How many times farther from the median than any other a value must lie: one of a few, or one of many.
_GAP_OF_FEW, _GAP_OF_MANY = 10, 25
# Among counts that are mostly 0, a bulk order is no error.
_GAP_OF_SPARSE = 300
# Among values that are all alike, one this many times smaller is far too.
_TINY = 50


def far_values(subject: Subject, skipped: Collection[str]) -> Iterator[str]:
    features, derived = subject.dataset.features, subject.spec.data.derive
    numeric = [j for j, each in enumerate(features) if each.labels is None and each.name not in derived]
    names = subject.outcomes + [features[j].name for j in numeric]
    found: dict[str, list[tuple[Series, Floats, Ints]]] = {}
    for series in subject.dataset.series:
        if len(series) < _LEAST_ROWS:
            continue
        columns = [*series.outcomes.T, *(series.columns[j] for j in numeric)]
        for j in _suspects(columns):
            if names[j] not in skipped and len(places := _far(columns[j], len(subject.dataset.series))):
                found.setdefault(names[j], []).append((series, columns[j], places))
    warnings = (_warning(subject, name, cases) for name, cases in found.items())
    yield from islice(filter(None, warnings), MOST_COLUMNS)


def _suspects(columns: list[Floats]) -> Iterator[int]:
    """A quick first look, from each column's ends and a sample's quartiles."""
    step = max(1, len(columns[0]) // _ROWS_SAMPLED)
    sample = np.array([column[::step] for column in columns])
    sample.sort()
    quartiles = sample.take([sample.shape[1] * quarter // 4 for quarter in (1, 2, 3)], axis=1).tolist()
    for j, (low, middle, high) in enumerate(quartiles):
        least, most = extremes(columns[j])
        if max(most - middle, middle - least) > 5 * (high - low) or 0 < least < middle / _TINY:
            yield j


def _far(values: Floats, series_count: int) -> Ints:
    """The places of the values that a wide gap parts from all the others, the farthest first."""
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


def _warning(subject: Subject, name: str, cases: list[tuple[Series, Floats, Ints]]) -> str | None:
    series, values, places = cases[0]
    row, others = subject.row_behind(series, places[0], name, values[places[0]]), np.delete(values, places)
    if row is None:
        return None
    table, count = subject.table, sum(len(each[2]) for each in cases)
    remedy = "Correct it if it is a slip, a code or in another unit."
    if table.numbers(name).values[row] in table.likely_missing_codes([name]):
        remedy = "If it stands for a missing value, list it in data.missing_codes."
    return (
        f"{table.where(name, row)}: {shown(table.text(name, row).strip())} lies far outside the other values"
        f"{subject.within(series)} ({others.min():g} to {others.max():g}){more(count - 1, 'value')}. {remedy}"
    )


def has_returned_goods(demand: Floats) -> bool:
    """A measure that is often negative and not in whole units, such as a net load, is signed by nature."""
    negative = demand[demand < 0]
    return bool(len(negative) and (len(negative) < len(demand) / 4 or not (negative % 1).any()))


def returned_goods(subject: Subject) -> Iterator[str]:
    """Negative demand lifts the floor of 0 on the order, unless the spec sets one."""
    table, floors = subject.table, subject.spec.problem.min
    if isinstance(floors, float):
        return
    least = np.min([series.outcomes.min(axis=0) for series in subject.dataset.series], axis=0)
    names = [subject.outcomes[j] for j in np.flatnonzero(least < 0)]
    for name in [name for name in names if name not in Names(floors or [], "outcome")][:MOST_COLUMNS]:
        rows = np.flatnonzero((table.numbers(name).values < 0) & subject.kept)
        if not has_returned_goods(table.numbers(name).values[subject.kept]):
            continue
        lines = ", ".join(table.line(row) for row in rows[1:5]) + ", ..." * (len(rows) > 5)
        others = f"{more(len(rows) - 1, 'row')} ({lines})" if len(rows) > 1 else ""
        yield (
            f"{table.where(name, int(rows[0]))}: "
            f"the demand {table.text(name, int(rows[0])).strip()} is negative"
            f"{others}, so the order may be negative too. If these are returned goods, set problem.min: 0."
        )
