"""Dates that stretch a history with periods that never were."""

from collections.abc import Iterator

import numpy as np

from drocli.data.health.subject import Subject
from drocli.data.shaping.timeline import DAY, distinct, seconds
from drocli.errors import shown

_LEAST_STRETCH = 5


def stray_date(subject: Subject) -> Iterator[str]:
    """A first or last date, such as 1970-01-01 or 2042 for 2024, that lies years from all the others."""
    if not subject.spec.data.time or subject.dates is None:
        return
    name, times = subject.dates
    used = subject.kept & ~np.isnat(times)
    days = distinct(times if used.all() else times[used], DAY)
    steps = np.diff(seconds(days)) // DAY
    if len(steps) < 10:
        return
    for end, step in ((days[-1], steps[-1]), (days[0], steps[0])):
        if step > max(180, 5 * np.sort(steps)[-3]):
            row = int((used & (times >= end) & (times < end + np.timedelta64(1, "D"))).argmax())
            yield (
                f"{subject.table.where(name, row)}: {shown(subject.table.text(name, row).strip())} lies "
                f"{step:,} days from any other date. Correct it, or leave it out with data.where."
            )


def empty_stretch(subject: Subject) -> Iterator[str]:
    """Periods in a row that count as zero for every series of a table that otherwise sells all the time."""
    timeline, series = subject.dataset.timeline, subject.dataset.series
    if timeline is None or subject.spec.data.gaps != "zero" or timeline.period == "hour":
        return
    numbers = np.concatenate([timeline.number(each.times) for each in series if each.times is not None])
    rows, first = np.concatenate([each.rows for each in series]), numbers.min()
    periods = np.flatnonzero(np.bincount(numbers - first))
    sold = np.flatnonzero(np.bincount(numbers - first, rows < len(subject.table))[periods])
    empty = np.diff(sold) - 1
    if len(sold) < 20 or empty.max() < _LEAST_STRETCH or empty.sum() - empty.max() > 0.1 * len(sold):
        return
    before, after = first + periods[sold[empty.argmax() :][:2]]
    row = int(rows[numbers == after].min())
    yield (
        f"{subject.table.where(str(subject.spec.data.time), row)}: no series has a row between "
        f"{timeline.named(before)} and this one, so {empty.max():,} {timeline.period}s count as zero. "
        "If the business was closed or the export has a hole, leave them out with data.where."
    )
