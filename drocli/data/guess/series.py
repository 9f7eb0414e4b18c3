"""The series of a table of demand: what tells them apart, their period, and what their gaps mean."""

import itertools
import re

import numpy as np

from drocli.data.calendar import DAY, HOUR, Calendar, infer_period, seconds
from drocli.data.column_names import Terms
from drocli.data.guess.profile import (
    ROWS_SAMPLED,
    Profile,
    TimeColumn,
    distinct_count,
    is_code,
    is_determined_by,
    numbers_lines,
)
from drocli.data.guess.roles import BASE_UNIT, SERIES, Role
from drocli.data.guess.spec_guess import SpecGuess, option
from drocli.data.health import hashed
from drocli.data.strays import stray_rows
from drocli.errors import InputError, listing, shown
from drocli.model import AnyArray, Floats, Ints

_MAX_CANDIDATES = 8
_MAX_GROUPS = 4
# A table with a row for each series and period may still have this share of its rows twice.
_COPIES = 0.03
_MIN_CLASHES = 8
_FEW_EMPTY = 0.02
_MAX_VARIANTS = 60
_MAX_UNITS = 12
_PRICE_FACTOR = 3
_UNIT_COLUMN = Terms("uom, u m, um, ^unit$, unit of measure, *einheit, ^me$, unite, unidad, unita, eenheid")
_UNIT = Terms("ea, each, pcs?, pieces?, units?, stk?, dozens?, cases?, cs, box, ctn, cartons?, pallets?, kg")
_AREA = Terms("city, region")
_CODE = Terms("sku, id, no, nr, *nummer, number, code, ref*, codigo, codice")
_VARIANT = Terms("size, variant*, variation, price point, colou?r, grosse, taille, talla, taglia, maat")


def guess_series(profile: Profile, time: TimeColumn, guess: SpecGuess) -> bool:
    """Suggest `data.group_by`, `time`, `period` and `gaps`. Returns whether the rows are transactions."""
    table = profile.table
    candidates = _candidates(
        profile, [time.name, *guess.outcomes, *map(table.find, guess.data.get("date_parts", {}).values())]
    )
    if is_stated := "group_by" in guess.data:
        groups: list[str] | None = list(map(table.find, guess.data["group_by"]))
        guess.data["group_by"] = groups
        groups = groups if _are_unique(profile, time, groups or []) and not time.is_timestamp else None
    else:
        groups = None if time.is_timestamp else _key_columns(profile, time, candidates)
    is_transactional = groups is None
    if groups is None and time.dates is None:
        return False
    if is_transactional:
        items = _items(profile, time, candidates, guess.outcomes[0])
    else:
        items = profile.named(Role.ITEM, Role.CATEGORY, among=candidates)[:1]
    chosen = _with_items_and_places(profile, groups or [], items, candidates)
    if is_transactional and not is_stated:
        chosen += _find_units(profile, chosen, guess)
    if chosen:
        guess.suggest("group_by", chosen, "each is a series of its own")
    if is_transactional and not is_stated:
        _doubt_sums(profile, time, chosen, candidates, guess)
    guess.suggest("time", time.name)
    if time.dates is not None:
        _find_periods(profile, time.dates, guess, is_transactional)
    return is_transactional


def are_transactions(profile: Profile, time: TimeColumn, outcomes: list[str]) -> bool:
    if time.is_timestamp:
        return True
    return _key_columns(profile, time, _candidates(profile, [time.name, *outcomes])) is None


def _candidates(profile: Profile, taken: list[str]) -> list[str]:
    """Columns that could tell series apart, the likeliest first."""
    order = [*SERIES, Role.UNKNOWN, Role.STATUS, Role.PERSON, Role.CALENDAR]
    names = []
    for name in profile.named(*order, among=[each for each in profile.table.names if each not in taken]):
        is_text, role = name in profile.texts, profile.roles[name]
        if not (is_text or is_code(profile, name) or (role in order[-2:] and profile.is_integer(name))):
            continue
        max_labels = len(profile.table) / (1.2 if role is Role.ITEM else 2 if role in SERIES[:-1] else 4)
        if 1 < profile.label_count(name) <= max_labels and profile.empty_share(name) < (
            0.5 if role is Role.ITEM else 0.2
        ):
            names.append(name)
    return sorted(names, key=lambda name: order.index(profile.roles[name]))


def _copies(profile: Profile, times: AnyArray, names: list[str]) -> int:
    """How many rows repeat the time of another that agrees with them in these columns."""
    rows = profile.kept & ~np.isnan(times)
    return int(rows.sum()) - distinct_count(times[rows], profile.codes(names)[rows])


def _are_unique(profile: Profile, time: TimeColumn, names: list[str]) -> bool:
    return _copies(profile, time.order, names) <= _COPIES * len(time.order) * (time.dates is not None)


def _key_columns(profile: Profile, time: TimeColumn, candidates: list[str]) -> list[str] | None:
    """The fewest columns that leave one row for each time; None where the rows are lines of orders."""
    if time.dates is not None:
        candidates = [name for name in candidates if profile.roles[name] is not Role.PERSON]
    candidates = sorted(candidates[:_MAX_CANDIDATES], key=lambda name: profile.empty_share(name) > 0)
    if not _are_unique(profile, time, candidates):
        return None
    # Exact copies apart, the columns must do as well as all the candidates together.
    copies = _copies(profile, time.order, candidates)
    subsets = (each for size in range(_MAX_GROUPS + 1) for each in itertools.combinations(candidates, size))
    key = next((list(each) for each in subsets if _copies(profile, time.order, list(each)) <= copies), None)
    if key is None or time.dates is None:
        return key
    # Enough columns tell any lines apart. A true key does so where times drawn at random would often clash.
    by_chance = _copies(profile, np.random.default_rng(0).choice(time.order, len(time.order)), key)
    return key if by_chance > 4 * copies + min(_MIN_CLASHES, len(time.order) // 10) else None


def _with_items_and_places(
    profile: Profile, groups: list[str], items: list[str], candidates: list[str]
) -> list[str]:
    """Items and places are series even where no two of them share a time."""
    # Beside customers, a city is where they live.
    has_customers = bool(profile.named(Role.PERSON, among=profile.table.names))
    places = [
        name
        for name in profile.named(Role.PLACE, among=candidates)
        if profile.empty_share(name) < _FEW_EMPTY and not (has_customers and _AREA.search(name))
    ]
    groups = list(groups)
    for name in [*items, *sorted(places, key=_AREA.search)[:1]]:
        if name not in groups and not (
            groups and is_determined_by(profile.codes([name]), profile.codes(groups))
        ):
            groups.append(name)
    return [name for name in profile.table.names if name in groups]


def _items(profile: Profile, time: TimeColumn, candidates: list[str], outcome: str) -> list[str]:
    """The columns that name what a line sold: those that best determine its price, or else go by name."""
    names = profile.named(Role.ITEM, Role.CATEGORY, Role.CODE, Role.UNKNOWN, among=candidates)
    units = [name for name in profile.texts if _names_units(profile, name)][:1]
    names = [name for name in names if name not in units and not numbers_lines(profile, name)]
    prices = profile.unit_prices(outcome)
    fit = {
        n: max((profile.dependence(each, profile.codes([n, *units])) for each in prices), default=0)
        for n in names
    }
    if (best := max(fit.values(), default=0)) > 0.5:
        # A code that some lines lack would lose them, so a name that all have may fit a little less.
        names = [
            name for name in names if fit[name] > best - (0.1 if profile.roles[name] is Role.ITEM else 0.03)
        ]
    else:
        texts = [name for name in profile.named(Role.UNKNOWN, among=names) if name in profile.texts]
        # The lines of an order share their time and their customer, but not their item.
        texts = [n for n in texts if profile.dependence(profile.cells(n), time.order) < 0.04] or texts
        names = profile.named(Role.ITEM, among=names) or texts + profile.named(Role.CATEGORY, among=names)
    if not names:
        return []
    most = max(map(profile.label_count, names))
    item = min(
        names,
        key=lambda name: (
            profile.empty_share(name) > min(map(profile.empty_share, names)) + _FEW_EMPTY,
            profile.roles[name] is not Role.ITEM,
            profile.label_count(name) < 0.8 * most,
            not _CODE.search(name),
        ),
    )
    variants = [name for name in profile.texts if _VARIANT.search(name) and not profile.empty_share(name)]
    return [item, *(name for name in variants if 1 < profile.label_count(name) <= _MAX_VARIANTS)]


def _names_units(profile: Profile, name: str) -> bool:
    labels = profile.table.labels(name).labels
    return (
        1 < len(labels) <= _MAX_UNITS
        and (_UNIT_COLUMN.search(name) or 2 * sum(map(_UNIT.search, labels)) > len(labels))
        and profile.roles[name] not in (Role.ITEM, Role.CATEGORY)
    )


def _find_units(profile: Profile, groups: list[str], guess: SpecGuess) -> list[str]:
    """Cases and pieces do not add up. Their column is told by the price of a unit, or else by its words."""
    series, outcome = profile.codes(groups), guess.outcomes[0]
    prices = profile.unit_prices(outcome)[:1] if profile.totals else []
    for name in profile.texts:
        if name in groups or profile.label_count(name) > _MAX_UNITS or profile.empty_share(name) > _FEW_EMPTY:
            continue
        finer = profile.codes([*groups, name])
        if distinct_count(finer[profile.kept]) == distinct_count(series[profile.kept]):
            continue
        if prices:
            before, after = (_share_off_price(profile, prices[0], each) for each in (series, finer))
            differ = before > _FEW_EMPTY and after < before / 5
        else:
            differ = _names_units(profile, name) and not BASE_UNIT.search(outcome)
        if differ and groups and profile.roles[name] not in (Role.PERSON, Role.STATUS, Role.EVENT):
            guess.warnings.append(
                f"a unit of {outcome} is not the same thing where {name} is "
                f"{listing(profile.table.labels(name).labels, 4)}, so each is a series of its own. "
                "For one order an item, export the quantities in one unit."
            )
            return [name]
    return []


def _share_off_price(profile: Profile, prices: Floats, series: Ints) -> float:
    """The share of lines whose price is farther from their series' median than a discount would take it."""
    import polars as pl

    rows = profile.sampled_rows[prices[profile.sampled_rows] > 0]
    lines = pl.DataFrame({"series": series[rows], "price": np.log(prices[rows])})
    distances = lines.select(pl.col("price") - pl.col("price").quantile(0.5).over("series")).to_numpy()
    return np.count_nonzero(np.abs(distances) > np.log(_PRICE_FACTOR)) / max(len(rows), 1)


def _doubt_sums(
    profile: Profile, time: TimeColumn, groups: list[str], candidates: list[str], guess: SpecGuess
) -> None:
    """Say which rows are summed. Lines of orders come at random, so a fixed number of them are no such."""
    series = profile.codes(groups)
    counts = np.unique(hashed([time.order, series])[profile.kept], return_counts=True)[1]
    usual = int(np.median(counts))
    if usual > 1 and len(counts) >= 10 and np.mean(counts == usual) > 0.9 and "period" not in guess.data:
        raise InputError(
            f"{profile.table.name} has {usual} rows for each {listing([*groups, time.name])}, and no column "
            "tells them apart.\nRemove the copies, name the columns with --set 'data.group_by=[NAME, NAME]', "
            "or sum the rows with --set data.period=day."
        )
    _refuse_baskets(profile, profile.named(Role.ITEM, Role.UNKNOWN, among=groups or profile.texts))
    if 0.8 < np.mean(counts == 1) < 1 and not (
        time.is_timestamp or profile.named(Role.IDENTIFIER, among=profile.table.names)
    ):
        guess.doubts.append(
            f"{np.count_nonzero(counts > 1):,} times, a series has several rows for one {time.name}. "
            "They are summed, so remove any that replace another"
        )
    spare = [
        name
        for name in dict.fromkeys(
            [
                *profile.named(*SERIES, Role.UNKNOWN, among=candidates),
                *profile.named(Role.PLACE, among=profile.texts),
            ]
        )
        if name not in groups and not is_determined_by(profile.codes([name]), series)
    ]
    if spare:
        choice = option("data.group_by", [*groups, spare[0]])
        guess.doubts.append(
            f"rows are summed whatever their {listing(spare, 4)}; for a series for each, use --set {choice}"
        )


def _refuse_baskets(profile: Profile, names: list[str]) -> None:
    """A cell such as `Tea, Scone` lists the items that other cells hold alone."""
    for name in (name for name in names if name in profile.texts):
        labels = set(profile.table.labels(name).labels[:ROWS_SAMPLED])
        lists = [
            each for each in labels if len(parts := re.split("[,;|] ?", each)) > 1 and set(parts) <= labels
        ]
        if len(lists) > max(5, len(labels) / 4):
            raise InputError(
                f"the column {shown(name)} lists several items in one cell, such as {shown(min(lists))}.\n"
                "Export a row for each item sold. For the total of all items, use --set 'data.group_by=[]'."
            )


def _find_periods(profile: Profile, dates: AnyArray, guess: SpecGuess, is_transactional: bool) -> None:
    series = profile.codes(guess.data.get("group_by", []))
    dated = ~np.isnat(dates) & profile.kept & ~stray_rows(dates, series)
    dates, series = dates[dated], series[dated]
    period = infer_period(dates)
    if is_transactional and Calendar.of_period(period).seconds < DAY:
        period = "day"
        guess.doubts.append("for hourly or weekly totals, use --set data.period=hour or week")
    elif Calendar.of_period(period).seconds < HOUR:
        guess.doubts.append(f"for an order every {period}, use --set {option('data.period', period)}")
        period = "hour"
    is_summed = is_transactional or (period == "hour" and bool((seconds(dates) % HOUR).any()))
    guess.suggest("period", period, f"sum the rows of each {period}" if is_summed else "")
    calendar = Calendar.of_rows(guess.data["period"], dates)
    count = distinct_count(calendar.periods(dates), series) if len(dates) else 0
    if not is_summed and "period" in guess.remarks and count < 0.7 * distinct_count(dates, series):
        guess.warnings.append(
            f"the dates follow no regular step, so the rows are summed and each order is for a whole "
            f"{calendar.noun}. For another period, use --set data.period=NAME."
        )
    counters = profile.named(Role.UNKNOWN, Role.CALENDAR)
    if period == "year" and (parts := [n for n in guess.data.get("group_by", []) if n in counters]):
        guess.warnings.append(
            f"each {parts[0]} is taken as a series, with one order a year. "
            "If it numbers the periods of a year, give each period's first day in a column of dates."
        )
    steps = np.diff(np.unique(seconds(dates) // DAY))
    # Sales on random days would often follow one another.
    if (
        "period" in guess.remarks
        and period == "day"
        and len(steps) > 5
        and (np.quantile(steps, [0.1, 0.5]) > [2, 5]).all()
    ):
        usual = "month" if np.median(steps) > 24 else "2 weeks" if np.median(steps) > 10 else "week"
        guess.warnings.append(
            f"the dates are about {np.median(steps):.0f} days apart, but not evenly, so each order is for "
            f"one day. If a row holds the sales since the last, use --set {option('data.period', usual)}."
        )
    amounts = np.sum([np.nan_to_num(profile.values(name)[dated]) for name in guess.outcomes[:20]], axis=0)
    absent, zeros = _absent_periods(calendar, dates, series, amounts, is_transactional)
    # A table that writes its zeros down leaves a row out for another reason.
    writes_zeros = not is_transactional and np.mean(amounts == 0) * len(amounts) > 0.05 * absent
    is_zero = not writes_zeros and (zeros > absent / 2 if absent else is_transactional)
    meanings = {"zero": "sold nothing", "missing": "are unknown"}
    gaps, other = meanings if is_zero else reversed(meanings)
    guess.suggest("gaps", gaps, f"{calendar.noun}s without a row {meanings[gaps]}")
    if absent and not (is_transactional and is_zero) and guess.remarks.get("gaps"):
        guess.doubts.append(
            f"if the {calendar.noun}s without a row {meanings[other]}, use --set data.gaps={other}"
        )


def _absent_periods(
    calendar: Calendar, dates: AnyArray, series: Ints, amounts: Floats, is_transactional: bool
) -> tuple[int, float]:
    """How many open periods of the series have no row, and how many of these could well be zeros.

    A series that often sells nothing also often sells one or two (units, packs or lines), unless its
    orders come in lumps of any size.
    """
    import polars as pl

    numbers = calendar.periods(dates)
    numbers -= (first := numbers.min())
    positions = np.cumsum(calendar.is_open(first + np.arange(numbers.max() + 1)))[numbers]
    rows = pl.DataFrame({"series": series, "period": positions, "amount": np.abs(amounts)})
    amount, period = pl.col("amount"), pl.col("period")
    totals = rows.group_by("series", "period").agg(amount.sum(), lines=pl.len())
    is_packed = (amount % amount.min() == 0).all() & (pl.len() > 2)
    is_small = (
        (amount <= 2) | is_packed & (amount <= 2 * amount.min()) | (pl.col("lines") <= 2) & is_transactional
    )
    # Lines that stop are an item that no longer sells.
    last = pl.lit(positions.max()) if is_transactional else period.max()
    each = totals.group_by("series").agg(
        absent=last - period.min() + 1 - pl.len(),
        present=pl.len(),
        small=is_small.mean(),
        is_lumpy=(amount.std() > amount.mean() / 2).fill_null(True),
        ended=last - period.max(),
    )
    absent, present, small, is_lumpy, ended = (each[name].to_numpy() for name in each.columns[1:])
    expected = np.where(
        is_lumpy & (absent > present / 3), absent, present * small / np.maximum(1 - small, 1e-9)
    )
    # One item that has ended outweighs the holidays of all the others: its orders would go on for ever.
    zeros = (
        absent.sum()
        if (ended > 3).any() or is_transactional and (expected >= 1).any()
        else np.minimum(expected, absent).sum()
    )
    return int(absent.sum()), float(zeros)


def largest_series(profile: Profile, guess: SpecGuess) -> tuple[dict[str, float | str], Ints]:
    """The group with the most demand, and those of its rows that are kept."""
    table, groups, kept = profile.table, guess.data.get("group_by", []), profile.kept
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
