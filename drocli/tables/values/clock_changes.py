"""The hour that comes twice on the night when the clocks go back."""

from datetime import datetime
from functools import cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from drocli.model.arrays import AnyArray, Flags

# One zone for each widely used rule. Zones that change at midnight are left out, because a date
# that is merely duplicated would pass for a repeated hour.
_ZONES = (
    "Europe/London", "Europe/Berlin", "Europe/Athens", "America/New_York", "America/Mexico_City",
    "Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem",
)  # fmt: skip
_LAST_HOUR = 3


@cache
def _comes_twice(hour: datetime) -> bool:
    try:
        local = [hour.replace(tzinfo=ZoneInfo(zone)) for zone in _ZONES]
    except ZoneInfoNotFoundError:
        return False
    return any(each.timestamp() < each.replace(fold=1).timestamp() for each in local)


def in_repeated_hour(times: AnyArray) -> Flags:
    """Which wall-clock times come twice in Europe, North America, Australia or New Zealand."""
    hours = times.astype("datetime64[h]")
    of_day = hours.astype(np.int64) % 24
    at_night = np.unique(hours[(of_day >= 1) & (of_day <= _LAST_HOUR)])
    twice = [isinstance(hour, datetime) and _comes_twice(hour) for hour in at_night.tolist()]
    return np.isin(hours, at_night[np.array(twice, dtype=bool)])
