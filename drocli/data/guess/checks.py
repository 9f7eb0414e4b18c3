"""Checks of a finished guess: where the values do not bear out its items, time or quantity, say what to set.

They change no guess, and they doubt a column whose heading is not understood, so they hold in any language.
"""

import numpy as np

from drocli.data.guess.demand import PARTS
from drocli.data.guess.profile import Profile, TimeColumn, is_code, numbers_lines
from drocli.data.guess.roles import AMOUNTS, BASE_UNIT, LINE_TOTAL, SERIES, Role
from drocli.data.guess.spec_guess import SpecGuess, option
from drocli.data.health import hashed
from drocli.errors import listing
from drocli.model import Ints

# Values of `Profile.dependence`.
_DETERMINED, _RELATED = 0.9, 0.5
# Quantities that differ by less, as net and gross units do, give much the same orders.
_SIMILAR = 0.15
_MAX_MEASURES = 3
_MAX_PLACES = 12
_MAX_SEASONS = 31
_MIN_PERIODS = 8
_MAX_COMPARED = 24


def check_items(
    profile: Profile, time: TimeColumn, guess: SpecGuess, unused: list[str], states: list[str]
) -> None:
    """For transactions: warn of an unused column that may name the items, or split those that were chosen.

    `states` are the columns that have drawn a warning as kinds of line.
    """
    groups = guess.data.get("group_by", [])
    series, prices = profile.codes(groups), profile.unit_prices(guess.outcomes[0])

    def price_fit(codes: Ints) -> float:
        return max((profile.dependence(each, codes) for each in prices), default=0)

    fit = price_fit(series)
    items = [name for name in groups if profile.roles[name] is not Role.PLACE]
    is_named = bool(profile.named(Role.ITEM, among=groups))
    is_sure = bool(items) and (is_named or fit > _RELATED)
    # Where no heading is understood, nothing tells a shop from a cashier.
    is_foreign = all(profile.roles[name] is Role.UNKNOWN for name in (time.name, *items))
    roles = (*SERIES, Role.UNKNOWN) if is_sure else (*SERIES, Role.UNKNOWN, Role.PERSON)
    fits = {
        name: price_fit(profile.codes([*groups, name]))
        for name in profile.named(*roles, among=unused)[:_MAX_COMPARED]
        if _splits_series(profile, name, time, series)
    }
    names = sorted(fits, key=lambda name: (profile.roles[name] is Role.PERSON, -fits[name]))
    summed = f"the series are those of {listing(groups)}" if groups else "all rows make one series"
    for name in names:
        coarser = [each for each in items if _is_finer(profile, name, each)]
        if coarser or fits[name] - fit > max(0.05, (1 - fit) / 2):
            why = f"each {coarser[0]} holds several of" if coarser else "the price goes with"
            finer = [*(each for each in groups if each not in coarser), name]
            guess.warnings.append(
                f"{summed}, but {why} {name}. "
                f"For an order for each {name}, use --set {option('data.group_by', finer)}."
            )
            return
    names = [name for name in names if name not in states]
    names = [n for n in names if not is_sure or (is_foreign and profile.label_count(n) <= _MAX_PLACES)]
    if names:
        remedy = f"--set {option('data.group_by', [*groups, names[0]])}"
        if items and not is_sure:
            others = [*(each for each in groups if each not in items), names[0]]
            remedy += f", or else --set {option('data.group_by', others)}"
        guess.warnings.append(
            f"{summed}, whatever their {listing(names, 4)}. If that names the items or the shops, use "
            f"{remedy}."
        )
    elif not items and len(profile.table.names) > len(groups) + 2:
        guess.warnings.append(
            f"{summed}, since no column names their items. "
            "For an order of each item, name its column with --set data.group_by=NAME."
        )


def _is_finer(profile: Profile, name: str, other: str) -> bool:
    """As a product is to its type. A few products with two spellings do not make it so."""
    return (
        profile.label_count(name) > 1.5 * profile.label_count(other)
        and profile.dependence(profile.codes([other]), profile.codes([name])) > _DETERMINED
    )


def _splits_series(profile: Profile, name: str, time: TimeColumn, series: Ints) -> bool:
    """Words or codes that recur, and that vary among the lines of one series and day."""
    if not (name in profile.texts or profile.is_integer(name)) or name in profile.totals:
        return False
    if not 1 < profile.label_count(name) <= len(profile.sampled_rows) / 3 or profile.empty_share(name) > 0.5:
        return False
    codes = profile.codes([name])
    explained = (profile.dependence(codes, keys) for keys in (series, time.days, hashed([series, time.days])))
    is_receipt = profile.dependence(time.days, codes) > _RELATED
    return max(explained) < _DETERMINED and not (is_receipt or numbers_lines(profile, name))


def check_undated(profile: Profile, guess: SpecGuess) -> None:
    """Warn if a table that was read as draws in no order is a record of sales over time."""
    others = [name for name in profile.table.names if name not in guess.outcomes]
    # The first of several outcomes may number the weeks. A lone one was merely sorted.
    first = guess.outcomes[:1] if len(guess.outcomes) > 1 else []
    names = [
        name
        for name in (*others[:_MAX_COMPARED], *first)
        if _follows_time(profile, name, name in guess.outcomes)
    ]
    # Quantities with their value or their item have their dates somewhere.
    if names or profile.totals or profile.named(Role.ITEM, among=others):
        guess.warnings.append(
            f"no date can be read from {listing(names, 3) or 'any column'}, so this spec pools all rows, "
            "in no order. For the next orders of each series, give the periods as dates, such as "
            "2024-01-08 or 2024-W02, in a column or as headings."
        )


def _follows_time(profile: Profile, name: str, is_outcome: bool) -> bool:
    """Whether a column is sorted, stands in blocks, goes round in a cycle, or labels each row."""
    rows, count, role = profile.sampled_rows, profile.label_count(name), profile.roles[name]
    if count < 2 or len(rows) < _MIN_PERIODS or (name in profile.texts and count == len(rows)):
        return name in profile.texts and 1 < count == len(rows)
    cells = profile.cells(name)[rows]
    if name in profile.numeric and count > 2:
        steps = np.diff(cells[np.isfinite(cells)])
        if min(np.sum(steps > 0), np.sum(steps < 0)) < 0.05 * np.count_nonzero(steps):
            # Draws are often numbered.
            return not (role in (Role.IDENTIFIER, Role.CODE) and count == len(rows))
    # Weekdays are a feature, even in their order.
    if (
        is_outcome
        or (name in profile.numeric and not profile.is_integer(name))
        or (role is Role.CALENDAR and count <= 7)
    ):
        return False
    in_blocks = count >= _MIN_PERIODS and np.count_nonzero(np.diff(cells)) < 2 * count < len(rows)
    is_cycle = count < len(rows) and np.mean(cells[count:] == cells[:-count]) > 0.98
    return bool(in_blocks or is_cycle or (role is Role.CALENDAR and count > _MAX_SEASONS))


def check_quantity(profile: Profile, time: TimeColumn, guess: SpecGuess) -> None:
    """Warn if another column could as well be the quantity, or if several were taken for one item."""
    chosen, groups = guess.outcomes[0], guess.data.get("group_by", [])
    series = profile.codes(groups)
    if len(guess.outcomes) > 1:
        # Columns beside a shop are its items, but columns beside an item are measures of it.
        is_measure = profile.roles[chosen] in AMOUNTS or len(guess.outcomes) <= _MAX_MEASURES
        if profile.named(Role.ITEM, among=groups) or (
            is_measure and profile.named(Role.UNKNOWN, among=groups)
        ):
            guess.warnings.append(
                f"{listing(guess.outcomes, 4)} are each taken as a demand of every {listing(groups)}. "
                f"If only one is the quantity sold, name it, as in {option('--outcome', chosen, ' ')}."
            )
        return
    role, zeros = profile.roles[chosen], _zero_share(profile, chosen)
    # A column that is named as the quantity has no rival but another such.
    peers: tuple[Role, ...] = (role,) if role in (Role.DEMAND, Role.QUANTITY) else (*AMOUNTS, Role.UNKNOWN)
    if role is Role.SALES and profile.is_integer(chosen):
        peers = (role, Role.UNKNOWN)
    is_fixed = profile.is_constant(chosen) or profile.dependence(profile.values(chosen), series) > 0.99
    amounts = np.nan_to_num(profile.values(chosen)[profile.sampled_rows])
    taken = (chosen, time.name, *groups, *profile.totals, *guess.data.get("date_parts", {}).values())
    # A total's parts, such as members and visitors, are no rivals to it.
    taken += tuple(name for name, why in guess.left_out.items() if why == PARTS)
    for name in profile.named(*AMOUNTS, Role.UNKNOWN, Role.AFTERWARDS)[:_MAX_COMPARED]:
        # Weighed goods are one piece a line.
        is_count = profile.is_integer(name) or (profile.is_constant(chosen) and not LINE_TOTAL.search(name))
        if name in taken or not is_count or not _could_be_quantity(profile, name, time, series):
            continue
        differences = np.abs(np.nan_to_num(profile.values(name)[profile.sampled_rows]) - amounts)
        is_same = differences.sum() < _SIMILAR * np.abs(amounts).sum()
        if zeros > 0.5 and _zero_share(profile, name) < zeros / 2:
            why = f"is 0 or empty in {zeros:.0%} of the rows"
        elif is_fixed and not profile.totals:
            why = "never changes within a series"
        elif profile.roles[name] in peers and not (is_same or profile.totals or BASE_UNIT.search(chosen)):
            why = f"the values do not tell it from {name}"
        else:
            continue
        guess.warnings.append(
            f"{chosen} is taken as the quantity, but {why}. "
            f"If {name} is what was sold, use {option('--outcome', name, ' ')}."
        )
        return


def _zero_share(profile: Profile, name: str) -> float:
    return float(np.mean(np.nan_to_num(profile.values(name)[profile.sampled_rows]) == 0))


def _could_be_quantity(profile: Profile, name: str, time: TimeColumn, series: Ints) -> bool:
    """Amounts that are mostly above 0, and are no code, line number or property of the series or the day."""
    if profile.is_flag(name) or profile.is_constant(name):
        return False
    if np.mean(profile.sample(name) < 0) > 0.2 or _zero_share(profile, name) > 0.5:
        return False
    if is_code(profile, name) or profile.counts_up(name) or numbers_lines(profile, name):
        return False
    codes = profile.codes([name])
    return max(profile.dependence(codes, keys) for keys in (series, time.days)) < _DETERMINED
