"""A shift or a trend in demand, which a method that takes old rows at face value ignores."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from drocli.data.dataset import Series
from drocli.data.health.subject import Subject, more
from drocli.data.shaping.timeline import spacing
from drocli.model import AnyArray, Floats
from drocli.names import fold

# Means over a day or a week hide the cycle within it.
_BLOCK = {"hour": 24, "day": 7, "week": 4, "month": 3}
_LEAST_BLOCKS = 8
_MOST_COLUMNS = 20
# A shift is this many standard deviations of the blocks' means, and this factor.
_CLEAR_SHIFT, _LARGE_FACTOR = 4.0, 1.4
# A trend is a line that explains this share of the blocks' variance.
_CLEAR_TREND = 0.8


@dataclass(eq=False)
class _Drift:
    place: int
    before: float
    after: float
    is_trend: bool


def ignored_drift(subject: Subject) -> Iterator[str]:
    if subject.dates is None:
        return
    found = []
    for series in _in_time_order(subject, subject.dates[1]):
        assert series.times is not None
        block = _BLOCK.get(subject.spec.data.period or spacing(series.times), 1)
        for name, values in zip(subject.outcomes[:_MOST_COLUMNS], series.outcomes.T, strict=False):
            drift = _drift(values, block)
            if drift and not any(_follows(column, drift.place, block) for column in series.columns):
                found.append((series, name, drift))
    if not found:
        return
    series, name, drift = found[0]
    assert series.times is not None
    row = subject.row_behind(series, 0 if drift.is_trend else drift.place, name)
    place = f"{subject.table.name}, column '{name}'" if row is None else subject.table.where(name, row)
    date = np.datetime_as_string(series.times[0 if drift.is_trend else drift.place], "D")
    levels = f"from about {drift.before:.3g} to about {drift.after:.3g}"
    change = f"trends {levels} since {date}" if drift.is_trend else f"shifts {levels} on {date}"
    yield (
        f"{place}: the level{subject.within(series)} {change}{more(len(found) - 1, 'series')}, "
        "and the old rows count as much as the new. Set forecast: auto, "
        "or keep the recent rows with data.where."
    )


def _in_time_order(subject: Subject, dates: AnyArray) -> Iterator[Series]:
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
    means = _blocks(values, block)
    # A series that sells now and then has no level to speak of.
    if len(means) < _LEAST_BLOCKS or not means.std() or np.mean(values > 0) < 0.5 or means.min() < 0:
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
    place = start + int(np.append(0, np.cumsum(fits_after)).argmin())
    return _Drift(place, values[:place].mean(), values[place:].mean(), False)


def _best_cut(means: Floats, least: int) -> int:
    """The number of blocks before the step that explains the most."""
    counts = np.arange(least, len(means) - least + 1)
    sums = np.cumsum(means - means.mean())[counts - 1]
    return int(counts[(sums**2 / (counts * (len(means) - counts))).argmax()])


def _is_large(before: float, after: float) -> bool:
    return max(before, after) > _LARGE_FACTOR * min(before, after)


def _follows(feature: Floats, place: int, block: int) -> bool:
    """Whether a feature, such as a lag or the year, tells the new rows from the old."""
    before, after = _blocks(feature[:place], block), _blocks(feature[place:], block)
    return bool(len(before) and len(after) and abs(after.mean() - before.mean()) > before.std() + after.std())
