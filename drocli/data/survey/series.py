"""The series of a table of demand: what tells them apart, their period, and what their gaps mean."""

import itertools

import numpy as np

from drocli.data.hashing import distinct_count
from drocli.data.shaping.timeline import DAY, HOUR, Timeline, seconds, spacing
from drocli.data.survey.clock import Clock
from drocli.data.survey.demand import is_code
from drocli.data.survey.findings import Survey, option
from drocli.data.survey.profile import Profile, is_settled_by
from drocli.data.survey.roles import SERIES, Role
from drocli.model import AnyArray, Flags, Ints

_MOST_CANDIDATES = 8
_MOST_GROUPS = 4
# A table with a row for each series and period may still have this share of its rows twice.
_COPIES = 0.03


def find_series(profile: Profile, clock: Clock, found: Survey) -> bool:
    """Returns whether the rows are transactions."""
    table = profile.table
    candidates = _candidates(profile, [clock.name, *found.outcomes])
    is_stamped = clock.dates is not None and _is_stamped(clock.dates[profile.sampled_rows])
    if "group_by" in found.data:
        groups: list[str] | None = list(map(table.find, found.data["group_by"]))
        found.data["group_by"] = groups
        groups = groups if _are_unique(profile, clock, groups or []) and not is_stamped else None
    else:
        groups = None if is_stamped else _telling_apart(profile, clock, candidates)
    are_lines = groups is None
    if groups is None and clock.dates is None:
        return False
    if chosen := _with_named(profile, groups or [], candidates, are_lines):
        found.suggest("group_by", chosen, "each is a series of its own")
        spare = [name for name in profile.named(*SERIES, among=candidates) if name not in chosen]
        if are_lines and spare:
            found.doubts.append(
                f"for a series for each {spare[0]}, use --set {option('data.group_by', spare[0])}"
            )
    elif are_lines and "group_by" not in found.data and len(table.names) > 2:
        found.doubts.append("all rows make one series; for one for each item, use --set data.group_by=NAME")
    found.suggest("time", clock.name)
    if clock.dates is not None:
        _find_periods(profile, clock.dates, found, are_lines)
    return are_lines


def are_transactions(profile: Profile, clock: Clock, outcomes: list[str]) -> bool:
    if clock.dates is not None and _is_stamped(clock.dates[profile.sampled_rows]):
        return True
    return _telling_apart(profile, clock, _candidates(profile, [clock.name, *outcomes])) is None


def _is_stamped(dates: AnyArray) -> bool:
    """Times of sale fall anywhere, where readings keep to the clock or to one time of day."""
    clocks = seconds(dates[~np.isnat(dates)]) % DAY
    return bool(len(clocks) and np.mean(clocks % 300 != 0) > 0.2 and np.ptp(clocks) > HOUR)


def _candidates(profile: Profile, taken: list[str]) -> list[str]:
    """Columns that could tell series apart, the likeliest first."""
    order = [*SERIES, Role.UNKNOWN, Role.PERSON, Role.CALENDAR]
    names = []
    for name in profile.named(*order, among=[each for each in profile.table.names if each not in taken]):
        is_text, role = name in profile.texts, profile.roles[name]
        if not (is_text or is_code(profile, name) or (role in order[-2:] and profile.is_whole(name))):
            continue
        most = len(profile.table) / (2 if role in SERIES[:-1] else 4)
        if 1 < profile.label_count(name) <= most and profile.missing(name).mean() < 0.2:
            names.append(name)
    return sorted(names, key=lambda name: order.index(profile.roles[name]))


def _are_unique(profile: Profile, clock: Clock, names: list[str], copies: float = _COPIES) -> bool:
    allowed = copies * len(clock.order) * (clock.dates is not None) + np.isnan(clock.order).sum()
    return len(clock.order) - distinct_count(clock.order, profile.codes(names)) <= allowed


def _telling_apart(profile: Profile, clock: Clock, candidates: list[str]) -> list[str] | None:
    """The fewest columns that leave one row for each time; None where the rows are lines of orders."""
    if profile.named(Role.IDENTIFIER, Role.PERSON, among=profile.table.names) and clock.dates is not None:
        candidates = [name for name in candidates if profile.roles[name] is not Role.PERSON]
    candidates = candidates[:_MOST_CANDIDATES]
    if not _are_unique(profile, clock, candidates):
        return None
    # Exact copies apart, the columns must do as well as all the candidates together.
    copies = 1.000001 - distinct_count(clock.order, profile.codes(candidates)) / len(clock.order)
    subsets = (each for size in range(_MOST_GROUPS + 1) for each in itertools.combinations(candidates, size))
    return next((list(each) for each in subsets if _are_unique(profile, clock, list(each), copies)), None)


def _with_named(profile: Profile, groups: list[str], candidates: list[str], are_lines: bool) -> list[str]:
    """Items and places are series even where no two of them share a time."""
    groups = list(groups)
    for roles in ((Role.ITEM, Role.CATEGORY), (Role.PLACE,)):
        for name in profile.named(*roles, among=candidates)[:1]:
            known = groups and is_settled_by(profile.codes([name]), profile.codes(groups))
            groups += [name] * (name not in groups and not known)
    if are_lines and not profile.named(Role.ITEM, Role.CATEGORY, among=groups):
        unknown = [
            name for name in candidates if profile.roles[name] is Role.UNKNOWN and name in profile.texts
        ]
        groups += [max(unknown, key=profile.label_count)] if unknown else []
    return [name for name in profile.table.names if name in groups]


def _find_periods(profile: Profile, dates: AnyArray, found: Survey, are_lines: bool) -> None:
    dated = ~np.isnat(dates)
    dates, series = dates[dated], profile.codes(found.data.get("group_by", []))[dated]
    period = spacing(dates)
    if are_lines and period == "hour":
        period = "day"
        found.doubts.append("for hourly or weekly totals, use --set data.period=hour or week")
    is_summed = are_lines or (period == "hour" and bool((seconds(dates) % HOUR).any()))
    found.suggest("period", period, f"sum the rows of each {period}" * is_summed)
    absent = _absent_share(Timeline.of(found.data["period"], dates), dates, series)
    amounts = np.concatenate([profile.sample(name) for name in found.outcomes[:20]])
    # A table that writes its zeros down, or has only large amounts, leaves a row out for another reason.
    # Were the absent rows zeros, the next smallest amounts would be about as common.
    are_small = np.mean(np.abs(amounts) <= 2) > 0.2 * absent
    is_sparse = absent > 0 and not (amounts == 0).any() and (are_small or absent > 0.25)
    if are_lines or is_sparse:
        found.suggest("gaps", "zero", f"{found.data['period']}s without a row sold nothing")
    else:
        found.suggest("gaps", "missing", f"{found.data['period']}s without a row are unknown")
    if absent > 0 and not are_lines and found.remarks.get("gaps"):
        other, meaning = ("missing", "are unknown") if is_sparse else ("zero", "sold nothing")
        found.doubts.append(
            f"if the {found.data['period']}s without a row {meaning}, use --set data.gaps={other}"
        )


def _absent_share(timeline: Timeline, dates: AnyArray, series: Ints) -> float:
    """Of the open periods between each series' first and last, the share without a row."""
    numbers = timeline.number(dates)
    numbers -= (first := numbers.min())
    places = np.cumsum(timeline.is_open(first + np.arange(numbers.max() + 1)))[numbers]
    codes = series if series.max() < len(series) else np.unique(series, return_inverse=True)[1]
    low, high = np.full(codes.max() + 1, places.max() + 1), np.zeros(codes.max() + 1, dtype=np.int64)
    np.minimum.at(low, codes, places)
    np.maximum.at(high, codes, places)
    return float(1 - distinct_count(series, places) / np.maximum(high - low + 1, 0).sum())


def largest_series(profile: Profile, found: Survey, kept: Flags) -> tuple[dict[str, float | str], Ints]:
    """The group with the most demand, and those of its rows that are kept."""
    table, groups = profile.table, found.data.get("group_by", [])
    if not groups:
        return {}, np.flatnonzero(kept)
    usable = kept & ~np.any([table.labels(name).missing for name in groups], axis=0)
    codes, rows = profile.codes(groups), profile.sampled_rows[usable[profile.sampled_rows]]
    if not len(rows) and not len(rows := np.flatnonzero(usable)):
        return {}, np.flatnonzero(kept)
    keys, places = np.unique(codes[rows], return_inverse=True)
    # Capped, so that one barcode among the quantities does not choose it.
    amounts = np.nan_to_num(profile.values(found.outcomes[0])[rows])
    own = np.flatnonzero(
        kept & (codes == keys[np.bincount(places, np.minimum(amounts, np.quantile(amounts, 0.99))).argmax()])
    )
    return {name: table.labels(name).labels[table.labels(name).values[own[0]]] for name in groups}, own
