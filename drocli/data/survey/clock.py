"""The column that orders the rows."""

from dataclasses import dataclass

import numpy as np

from drocli.data.shaping.timeline import DAY, seconds
from drocli.data.survey.findings import Survey, option
from drocli.data.survey.profile import Profile
from drocli.data.survey.roles import LATER_DATE, Role
from drocli.data.vocabulary import Terms
from drocli.model import AnyArray

YEAR = Terms("year, yr, jahr, annee, ano, anno, jaar, год, 年")
_COUNTER = Terms("t, (?:day|week|month|period|time|tag|woche|periode)(?: (?:no|nr|num|number|id|index))?")


@dataclass(eq=False)
class Clock:
    """`dates` are local times, or None where the column only counts periods. `order` sorts the rows."""

    name: str
    dates: AnyArray | None
    order: AnyArray


def find_clock(profile: Profile, found: Survey, outcomes: list[str]) -> Clock | None:
    table = profile.table
    names = [name for name in table.names if name not in outcomes]
    if "time" in found.data:
        names = [table.find(found.data["time"])]
    # A number such as 201905 is a date only in a column that could be one by its name.
    dated = [
        name
        for name in names
        if table.kind(name) == "date"
        or (profile.roles[name] in (Role.CALENDAR, Role.UNKNOWN) and table.holds_dates(name))
    ]
    dated.sort(
        key=lambda name: (
            LATER_DATE.names(name),
            profile.missing(name).mean() > 0.2,
            -_days(profile, name, dated),
        )
    )
    if dated:
        found.leave_out(dated[1:], "another date")
        if dated[1:] and LATER_DATE.names(dated[1]):
            found.doubts.append(f"to count by {dated[1]}, use --set {option('data.time', dated[1])}")
        return _dated(profile, dated[0])
    calendar = profile.named(Role.CALENDAR)
    for name in (name for name in names if profile.is_whole(name)):
        values = profile.sample(name)
        if YEAR.is_all_of(name) and calendar == [name] and values.min() > 1800 and values.max() < 2200:
            return _dated(profile, name) if np.ptp(values) > 5 else None
        if _COUNTER.is_all_of(name) and set(calendar) <= {name} and profile.label_count(name) > 31:
            return Clock(name, None, profile.values(name))
    return Clock(names[0], None, profile.values(names[0])) if "time" in found.data else None


def _dated(profile: Profile, name: str) -> Clock:
    instants = profile.table.instants(name)
    return Clock(
        name, profile.table.dates(name).values, np.where(np.isnat(instants), np.nan, seconds(instants))
    )


def _days(profile: Profile, name: str, dated: list[str]) -> float:
    """Roughly how many days a column holds, which sets a date apart from its month or a launch date."""
    if len(dated) == 1:
        return 0
    return round(
        np.log(len(np.unique(seconds(profile.table.dates(name).values[profile.sampled_rows]) // DAY)))
    )
