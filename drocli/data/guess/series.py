"""The series of a table of demand: what tells them apart, their period, and what their gaps mean."""

import itertools

import numpy as np

from drocli.data.calendar import DAY, HOUR, Calendar, infer_period, seconds
from drocli.data.guess.profile import Profile, TimeColumn, distinct_count, is_code, is_determined_by
from drocli.data.guess.roles import SERIES, Role
from drocli.data.guess.spec_guess import SpecGuess, option
from drocli.model import AnyArray, Flags, Ints

_MAX_CANDIDATES = 8
_MAX_GROUPS = 4
# A table with a row for each series and period may still have this share of its rows twice.
_COPIES = 0.03


def guess_series(profile: Profile, time: TimeColumn, guess: SpecGuess) -> bool:
    """Suggest `data.group_by`, `time`, `period` and `gaps`. Returns whether the rows are transactions."""
    table = profile.table
    candidates = _candidates(profile, [time.name, *guess.outcomes])
    timestamped = time.dates is not None and _are_timestamps(time.dates[profile.sampled_rows])
    if "group_by" in guess.data:
        groups: list[str] | None = list(map(table.find, guess.data["group_by"]))
        guess.data["group_by"] = groups
        groups = groups if _are_unique(profile, time, groups or []) and not timestamped else None
    else:
        groups = None if timestamped else _key_columns(profile, time, candidates)
    is_transactional = groups is None
    if groups is None and time.dates is None:
        return False
    if chosen := _with_named(profile, groups or [], candidates, is_transactional):
        guess.suggest("group_by", chosen, "each is a series of its own")
        spare = [name for name in profile.named(*SERIES, among=candidates) if name not in chosen]
        if is_transactional and spare:
            guess.doubts.append(
                f"for a series for each {spare[0]}, use --set {option('data.group_by', spare[0])}"
            )
    elif is_transactional and "group_by" not in guess.data and len(table.names) > 2:
        guess.doubts.append("all rows make one series; for one for each item, use --set data.group_by=NAME")
    guess.suggest("time", time.name)
    if time.dates is not None:
        _find_periods(profile, time.dates, guess, is_transactional)
    return is_transactional


def are_transactions(profile: Profile, time: TimeColumn, outcomes: list[str]) -> bool:
    if time.dates is not None and _are_timestamps(time.dates[profile.sampled_rows]):
        return True
    return _key_columns(profile, time, _candidates(profile, [time.name, *outcomes])) is None


def _are_timestamps(dates: AnyArray) -> bool:
    """Times of sale fall anywhere, where readings keep to the clock or to one time of day."""
    times_of_day = seconds(dates[~np.isnat(dates)]) % DAY
    return bool(len(times_of_day) and np.mean(times_of_day % 300 != 0) > 0.2 and np.ptp(times_of_day) > HOUR)


def _candidates(profile: Profile, taken: list[str]) -> list[str]:
    """Columns that could tell series apart, the likeliest first."""
    order = [*SERIES, Role.UNKNOWN, Role.PERSON, Role.CALENDAR]
    names = []
    for name in profile.named(*order, among=[each for each in profile.table.names if each not in taken]):
        is_text, role = name in profile.texts, profile.roles[name]
        if not (is_text or is_code(profile, name) or (role in order[-2:] and profile.is_integer(name))):
            continue
        max_labels = len(profile.table) / (2 if role in SERIES[:-1] else 4)
        if 1 < profile.label_count(name) <= max_labels and profile.missing(name).mean() < 0.2:
            names.append(name)
    return sorted(names, key=lambda name: order.index(profile.roles[name]))


def _are_unique(profile: Profile, time: TimeColumn, names: list[str], copies: float = _COPIES) -> bool:
    allowed = copies * len(time.order) * (time.dates is not None) + np.isnan(time.order).sum()
    return len(time.order) - distinct_count(time.order, profile.codes(names)) <= allowed


def _key_columns(profile: Profile, time: TimeColumn, candidates: list[str]) -> list[str] | None:
    """The fewest columns that leave one row for each time; None where the rows are lines of orders."""
    if profile.named(Role.IDENTIFIER, Role.PERSON, among=profile.table.names) and time.dates is not None:
        candidates = [name for name in candidates if profile.roles[name] is not Role.PERSON]
    candidates = candidates[:_MAX_CANDIDATES]
    if not _are_unique(profile, time, candidates):
        return None
    # Exact copies apart, the columns must do as well as all the candidates together.
    copies = 1.000001 - distinct_count(time.order, profile.codes(candidates)) / len(time.order)
    subsets = (each for size in range(_MAX_GROUPS + 1) for each in itertools.combinations(candidates, size))
    return next((list(each) for each in subsets if _are_unique(profile, time, list(each), copies)), None)


def _with_named(
    profile: Profile, groups: list[str], candidates: list[str], is_transactional: bool
) -> list[str]:
    """Items and places are series even where no two of them share a time."""
    groups = list(groups)
    for roles in ((Role.ITEM, Role.CATEGORY), (Role.PLACE,)):
        for name in profile.named(*roles, among=candidates)[:1]:
            known = groups and is_determined_by(profile.codes([name]), profile.codes(groups))
            if name not in groups and not known:
                groups.append(name)
    if is_transactional and not profile.named(Role.ITEM, Role.CATEGORY, among=groups):
        unknown = [
            name for name in candidates if profile.roles[name] is Role.UNKNOWN and name in profile.texts
        ]
        groups += [max(unknown, key=profile.label_count)] if unknown else []
    return [name for name in profile.table.names if name in groups]


def _find_periods(profile: Profile, dates: AnyArray, guess: SpecGuess, is_transactional: bool) -> None:
    dated = ~np.isnat(dates)
    dates, series = dates[dated], profile.codes(guess.data.get("group_by", []))[dated]
    period = infer_period(dates)
    if is_transactional and period == "hour":
        period = "day"
        guess.doubts.append("for hourly or weekly totals, use --set data.period=hour or week")
    is_summed = is_transactional or (period == "hour" and bool((seconds(dates) % HOUR).any()))
    guess.suggest("period", period, f"sum the rows of each {period}" if is_summed else "")
    absent = _absent_share(Calendar.of_rows(guess.data["period"], dates), dates, series)
    amounts = np.concatenate([profile.sample(name) for name in guess.outcomes[:20]])
    # A table that writes its zeros down, or has only large amounts, leaves a row out for another reason.
    # Were the absent rows zeros, the next smallest amounts would be about as common.
    are_small = np.mean(np.abs(amounts) <= 2) > 0.2 * absent
    is_sparse = absent > 0 and not (amounts == 0).any() and (are_small or absent > 0.25)
    if is_transactional or is_sparse:
        guess.suggest("gaps", "zero", f"{guess.data['period']}s without a row sold nothing")
    else:
        guess.suggest("gaps", "missing", f"{guess.data['period']}s without a row are unknown")
    if absent > 0 and not is_transactional and guess.remarks.get("gaps"):
        other, meaning = ("missing", "are unknown") if is_sparse else ("zero", "sold nothing")
        guess.doubts.append(
            f"if the {guess.data['period']}s without a row {meaning}, use --set data.gaps={other}"
        )


def _absent_share(calendar: Calendar, dates: AnyArray, series: Ints) -> float:
    """Of the open periods between each series' first and last, the share without a row."""
    numbers = calendar.periods(dates)
    numbers -= (first := numbers.min())
    positions = np.cumsum(calendar.is_open(first + np.arange(numbers.max() + 1)))[numbers]
    codes = series if series.max() < len(series) else np.unique(series, return_inverse=True)[1]
    low, high = np.full(codes.max() + 1, positions.max() + 1), np.zeros(codes.max() + 1, dtype=np.int64)
    np.minimum.at(low, codes, positions)
    np.maximum.at(high, codes, positions)
    return float(1 - distinct_count(series, positions) / np.maximum(high - low + 1, 0).sum())


def largest_series(profile: Profile, guess: SpecGuess, kept: Flags) -> tuple[dict[str, float | str], Ints]:
    """The group with the most demand, and those of its rows that are kept."""
    table, groups = profile.table, guess.data.get("group_by", [])
    if not groups:
        return {}, np.flatnonzero(kept)
    usable = kept & ~np.any([table.labels(name).missing for name in groups], axis=0)
    codes, rows = profile.codes(groups), profile.sampled_rows[usable[profile.sampled_rows]]
    if not len(rows) and not len(rows := np.flatnonzero(usable)):
        return {}, np.flatnonzero(kept)
    keys, positions = np.unique(codes[rows], return_inverse=True)
    # Capped, so that one barcode among the quantities does not choose it.
    amounts = np.nan_to_num(profile.values(guess.outcomes[0])[rows])
    own = np.flatnonzero(
        kept
        & (codes == keys[np.bincount(positions, np.minimum(amounts, np.quantile(amounts, 0.99))).argmax()])
    )
    return {name: table.labels(name).labels[table.labels(name).values[own[0]]] for name in groups}, own
