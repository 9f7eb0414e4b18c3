"""Periods that the table covers only in part. Their totals would pass for a slump."""

import numpy as np

from drocli.data.shaping.timeline import DAY, HOUR, PERIODS, Timeline, distinct, seconds, spacing, weekdays
from drocli.model import AnyArray, Floats, Ints

# A period with this share of its days, or of a day's trade, is whole: a month may begin with a holiday.
WHOLE = 0.95
_DAYS_COMPARED = 91
# A stretch that usually holds this many transactions is empty by chance once in a thousand times.
_ROWS_MISSED = 7


def parts_of(timeline: Timeline, times: AnyArray) -> Timeline | None:
    """The days, weeks or months that the dates come in, if these are shorter than the period."""
    days = distinct(times, DAY)
    part = spacing(days)
    if PERIODS.index(part) >= PERIODS.index(timeline.period):
        return None
    return Timeline.of(part, days)


def open_parts(timeline: Timeline, parts: Timeline, first: int, last: int) -> tuple[AnyArray, Ints]:
    """The start of each open part within these periods, and its period."""
    low, high = parts.number(timeline.start(np.array([first, last + 1])))
    numbers = np.arange(low, high + 1)
    starts = parts.start(numbers[parts.is_open(numbers)])
    periods = timeline.number(starts)
    inside = (periods >= first) & (periods <= last)
    return starts[inside], periods[inside]


def partial_ends(timeline: Timeline, times: AnyArray) -> list[int]:
    """The table's first and last period, where the rows begin after its start or stop before its end."""
    ends = np.array([times.min(), times.max()])
    numbers = timeline.number(ends).tolist()
    if numbers[0] == numbers[1]:
        return []
    parts, found = parts_of(timeline, times), []
    for number, end, side in zip(numbers, ends, (-1, 1), strict=True):
        covered = _share_of_day(times, end, side, HOUR if timeline.period == "hour" else DAY)
        if parts is not None:
            starts, _ = open_parts(timeline, parts, number, number)
            beyond = np.count_nonzero(side * (parts.number(starts) - parts.number(np.array([end]))) > 0)
            covered = 1 - (beyond + 1 - covered) / max(len(starts), 1)
        if covered < WHOLE:
            found.append(number)
    return found


def _share_of_day(times: AnyArray, end: np.datetime64, side: int, length: int) -> float:
    """The usual share of a day's (or an hour's) rows up to the table's end; 1 if it ends as others do."""
    stamps, edge = seconds(times), int(seconds(np.array([end]))[0])
    reach = _DAYS_COMPARED * DAY
    own = edge // length * length
    stamps = stamps[(stamps < own) & (stamps >= own - reach)] if side > 0 else stamps
    stamps = stamps[(stamps >= own + length) & (stamps < own + length + reach)] if side < 0 else stamps
    # A shop may always close early on Saturdays, so a day is compared with its like.
    if length == DAY:
        alike = stamps[weekdays(stamps.view("datetime64[s]")) == weekdays(np.array([end]))[0]]
    else:
        alike = stamps[stamps // HOUR % 24 == edge // HOUR % 24]
    if len(alike) and np.ptp(alike // length) > 14 * DAY // length:
        stamps = alike
    if not len(stamps) or np.ptp(stamps // length) < 2:
        return 1.0
    clocks, clock = side * (stamps % length), side * (edge % length)
    latest = _latest(stamps // length, clocks)
    usual, early = np.quantile(latest, [0.5, 0.1])
    by_chance = usual > early and np.count_nonzero(clocks > clock) < _ROWS_MISSED * len(latest)
    return 1.0 if by_chance or clock >= usual - 4 * (usual - early) else float(np.mean(clocks <= clock))


def _latest(days: Ints, clocks: Ints) -> Floats:
    latest = np.full(np.ptp(days) + 1, -DAY)
    np.maximum.at(latest, days - days.min(), clocks)
    return latest[latest > -DAY].astype(float)
