"""The hours that come twice, or never, when the clocks change."""

from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from drocli.model import AnyArray, Flags
from drocli.tables.columns import Cells

# One zone for each widely used rule and offset. Zones that change at midnight are left out, because a date
# that is merely duplicated would pass for a repeated hour.
_ZONES = (
    "Europe/London", "Europe/Berlin", "Europe/Athens", "America/Halifax", "America/New_York",
    "America/Chicago", "America/Denver", "America/Los_Angeles", "America/Mexico_City", "Australia/Adelaide",
    "Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem",
)  # fmt: skip
_NIGHT_HOURS = (1, 2, 3)
_YEARS = range(1900, 2200)
_OFFSETS_COMPARED = 200


def in_repeated_hour(times: AnyArray) -> Flags:
    """Which wall-clock times come twice in Europe, North America, Australia or New Zealand."""
    hours = times.astype("datetime64[h]")
    years = _years(hours[np.isin(hours.astype(np.int64) % 24, _NIGHT_HOURS)])
    return np.isin(hours, _changed_hours(_ZONES, years, 1))


def skipped_hours(cells: Cells) -> AnyArray:
    """The hours that a column's clock skips in spring, up to the end of the year after its last date.

    So far, these are the hours without a row that any zone skips. Later ones need the zone to be known,
    from the column's offsets or else from the hours that it lacks.
    """
    dated = np.flatnonzero(~np.isnat(cells.values))
    hours = np.unique(cells.values[dated].astype("datetime64[h]"))
    years = _years(hours)
    if not years:
        return hours[:0]
    years.append(years[-1] + 1)
    found = [np.setdiff1d(_changed_hours(_ZONES, years, -1), hours)]
    found[0] = found[0][found[0] < hours[-1]]
    rows = dated[:: 1 + len(dated) // _OFFSETS_COMPARED]
    for zone in _ZONES:
        skipped = _changed_hours((zone,), years, -1)
        if not len(skipped) or np.isin(skipped, hours).any():
            continue
        if cells.offsets is None:
            fits = bool((np.isin(skipped - 1, hours) & np.isin(skipped + 1, hours)).any())
        else:
            stamps = zip(cells.values[rows].tolist(), cells.offsets[rows].tolist(), strict=True)
            fits = all(offset in _offsets(time, zone) for time, offset in stamps)
        if fits:
            found.append(skipped)
    return np.unique(np.concatenate(found))


def _years(hours: AnyArray) -> list[int]:
    return [
        year
        for year in np.unique(hours.astype("datetime64[Y]").astype(int) + 1970).tolist()
        if year in _YEARS
    ]


def _changed_hours(zones: tuple[str, ...], years: list[int], change: int) -> AnyArray:
    """The hours that come twice (a `change` of 1) or never (-1) in any of these zones."""
    hours = [
        hour for zone in zones for year in years for hour, sign in _changes(zone, year) if sign == change
    ]
    return np.array(hours, dtype="datetime64[h]")


@cache
def _changes(zone: str, year: int) -> list[tuple[datetime, int]]:
    try:
        weeks = [datetime(year, 1, 1) + timedelta(weeks=week) for week in range(53)]
        offsets = [_offsets(start, zone)[0] for start in weeks]
    except ZoneInfoNotFoundError:
        return []
    found = []
    for week in np.flatnonzero(np.diff(offsets)):
        for hour in (weeks[week] + timedelta(day, hours=each) for day in range(7) for each in _NIGHT_HOURS):
            before, after = _offsets(hour, zone)
            if before != after:
                found.append((hour, 1 if before > after else -1))
    return found


def _offsets(time: datetime, zone: str) -> list[float]:
    """Seconds ahead of UTC, before and after any change of the clocks at this time."""
    local = (time.replace(tzinfo=ZoneInfo(zone), fold=fold) for fold in (0, 1))
    return [(each.utcoffset() or timedelta()).total_seconds() for each in local]
