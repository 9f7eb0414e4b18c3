"""The hour that comes twice when the clocks go back, and the one that they skip in spring."""

from datetime import datetime
from functools import cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from drocli.model import AnyArray, Flags

# One zone for each widely used rule. Zones that change at midnight are left out, because a date
# that is merely duplicated would pass for a repeated hour.
_ZONES = (
    "Europe/London", "Europe/Berlin", "Europe/Athens", "America/New_York", "America/Mexico_City",
    "Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem",
)  # fmt: skip
_LAST_HOUR = 3


@cache
def _change(hour: datetime) -> int:
    """1 if the hour comes twice in one of the zones, -1 if one of them skips it, else 0."""
    try:
        local = [hour.replace(tzinfo=ZoneInfo(zone)) for zone in _ZONES]
    except ZoneInfoNotFoundError:
        return 0
    shifts = [each.replace(fold=1).timestamp() - each.timestamp() for each in local]
    return 1 if max(shifts) > 0 else -1 if min(shifts) < 0 else 0


def _in_changed_hour(times: AnyArray, change: int) -> Flags:
    hours = times.astype("datetime64[h]")
    of_day = hours.astype(np.int64) % 24
    at_night = np.unique(hours[(of_day >= 1) & (of_day <= _LAST_HOUR)])
    changed = [isinstance(hour, datetime) and _change(hour) == change for hour in at_night.tolist()]
    return np.isin(hours, at_night[np.array(changed, dtype=bool)])


def in_repeated_hour(times: AnyArray) -> Flags:
    """Which wall-clock times come twice in Europe, North America, Australia or New Zealand."""
    return _in_changed_hour(times, 1)


def in_skipped_hour(times: AnyArray) -> Flags:
    """Which wall-clock times never come in one of those places."""
    return _in_changed_hour(times, -1)
