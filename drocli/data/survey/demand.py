"""Which columns hold the demand."""

import itertools

import numpy as np

from drocli.data.survey.findings import Survey, option
from drocli.data.survey.profile import Profile
from drocli.data.survey.roles import AMOUNTS, LINE_TOTAL, SERIES, Role, role_of
from drocli.data.vocabulary import TOTAL, Terms, words_of
from drocli.model import Floats

_MOST_COMPARED = 12
_QUALIFIED = Terms("net, netto*, ordered, purchased, bought, target, bestell*, total, avg, average")


def find_demand(profile: Profile, free: list[str], found: Survey) -> list[str]:
    """By name, from `demand` down to `customers`; else the columns that look like counts."""
    usable = [name for name in free if not _is_marker(profile, name)]
    totals = _totals(profile, usable)
    found.leave_out(totals, "worked out from the demand, so known only afterwards")
    usable = [name for name in usable if name not in totals]
    counts = _counts(profile, usable)
    tiers = [_whole_if_any(profile, _one_measure(profile.named(role, among=usable))) for role in AMOUNTS]
    # Beside a column for each of several items, `customers` is not what is ordered.
    are_parts = len(counts) > 1 and any(_is_sum(profile, each, counts) for each in tiers)
    tiers.insert(3 if len(counts) > 1 and not are_parts else 4, counts)
    if are_parts:
        found.leave_out(counts, "parts of the demand, so known only afterwards")
        found.doubts.append(f"to order for each part, use {option('--outcome', ','.join(counts), ' ')}")
    tiers += [profile.named(Role.UNKNOWN, among=usable)[-1:], profile.named(Role.MONEY, among=usable)[:1]]
    is_guess = not any(tiers[:5])
    tiers = [each for each in tiers if each] or [usable[-1:]]
    chosen = (
        tiers[0][:1]
        if tiers[0] and profile.roles[tiers[0][0]] is Role.ACTIVITY and _differ(tiers[0])
        else tiers[0]
    )
    rivals = [name for name in profile.named(*AMOUNTS, among=usable) if name not in chosen]
    if chosen and profile.roles[chosen[0]] is Role.ACTIVITY:
        rivals += [name for name in usable if name not in chosen and LINE_TOTAL.names(name)]
    if rivals:
        found.doubts.append(f"if the demand is {rivals[0]}, use {option('--outcome', rivals[0], ' ')}")
    elif is_guess and chosen and len(usable) > 1:
        found.doubts.append(f"no column looks like a demand; if it is not {chosen[0]}, use --outcome NAME")
    elif len(chosen) > 1:
        found.doubts.append(f"to order one item alone, use {option('--outcome', chosen[0], ' ')}")
    return chosen


def _one_measure(names: list[str]) -> list[str]:
    """Beside `units_sold`, `net_units` and `qty_ordered` are no other items."""
    plain = [name for name in names if not _QUALIFIED.names(name)]
    return plain or names[:1] if len(plain) <= 1 and len(names) <= 3 else names


def _is_sum(profile: Profile, totals: list[str], parts: list[str]) -> bool:
    rows = profile.sampled_rows
    summed = np.sum([profile.values(name)[rows] for name in parts], axis=0)
    return len(totals) == 1 and bool(np.mean(summed == profile.values(totals[0])[rows]) > 0.9)


def _differ(names: list[str]) -> bool:
    """`calls` and `customers` are two measures, where `calls_north` and `calls_south` are two demands."""
    return not set.intersection(*(set(words_of(name).split()) for name in names))


def _is_marker(profile: Profile, name: str) -> bool:
    """A flag or a constant. A till's quantity may well be 1 on every line."""
    if profile.roles[name] in (Role.DEMAND, Role.QUANTITY, Role.SALES):
        return False
    return profile.is_flag(name) or profile.is_constant(name)


def _whole_if_any(profile: Profile, names: list[str]) -> list[str]:
    """Of `sales_count` and `sales_net`, the one in whole units."""
    whole = [name for name in names if profile.is_whole(name)]
    if len(names) == 2 and len(whole) == 1 and abs(correlation(*map(profile.values, names))) > 0.8:
        return whole
    return names


def _counts(profile: Profile, usable: list[str]) -> list[str]:
    """The last unbroken run of unexplained columns that could be amounts: features tend to come first."""
    unknown = [
        name
        for name in profile.named(Role.UNKNOWN, Role.ITEM, Role.PLACE, among=usable)
        if profile.roles[name] is Role.UNKNOWN or not is_code(profile, name)
    ]
    amounts = [
        name for name in unknown if np.mean(profile.sample(name) < 0) < 0.05 and profile.label_count(name) > 2
    ]
    amounts = [name for name in amounts if not is_code(profile, name)]
    counts = [name for name in amounts if profile.is_whole(name)]
    if not counts:
        return amounts if len(amounts) == len(profile.numeric) else []
    run = itertools.takewhile(counts.__contains__, reversed(unknown[: unknown.index(counts[-1]) + 1]))
    return list(run)[::-1]


def is_code(profile: Profile, name: str) -> bool:
    """Whole numbers that name things: by their name, or since a few recur equally often, as counts do not."""
    if not profile.is_whole(name) or profile.roles[name] not in (*SERIES, Role.UNKNOWN):
        return False
    counts = np.unique(profile.sample(name), return_counts=True)[1]
    if profile.roles[name] is not Role.UNKNOWN:
        return not _one_of_many(profile, name)
    return (
        len(counts) > 1
        and counts.min() >= 8
        and counts.max()
        <= 1.2 * counts.min() + 3 * counts.min() ** 0.5 * (len(profile.table) > len(profile.sampled_rows))
    )


def _one_of_many(profile: Profile, name: str) -> bool:
    """`store 1`, `store 2` and `product A`, `product B` are amounts with a column each."""
    first = words_of(name).split()[0]
    alike = [each for each in profile.numeric if words_of(each).startswith(f"{first} ")]
    return len(alike) > 1 and all(
        role_of(words_of(each).removeprefix(first)) is Role.UNKNOWN for each in alike
    )


def _totals(profile: Profile, usable: list[str]) -> list[str]:
    """Columns that are the sum of the others, or a quantity times a price."""
    rows = profile.sampled_rows[:500]
    values = {name: profile.values(name)[rows] for name in usable}
    found = []
    for name in usable:
        if TOTAL.names(name) and len(usable) > 2:
            parts = [
                each
                for each in profile.named(
                    Role.UNKNOWN, Role.ITEM, Role.PLACE, profile.roles[name], among=usable
                )
                if each != name
            ]
            summed = np.nansum([values[each] for each in parts], axis=0) if len(parts) > 1 else None
            if summed is not None and correlation(values[name], summed) > 0.95:
                found.append(name)
                continue
        if profile.roles[name] in (Role.DEMAND, Role.QUANTITY) or len(usable) > _MOST_COMPARED:
            continue
        pairs = itertools.combinations([each for each in usable if each != name], 2)
        products = (
            values[a] * values[b] for a, b in pairs if (values[a] != 1).any() and (values[b] != 1).any()
        )
        is_product = any(
            np.mean(np.isclose(values[name], each, 1e-3, 0.011)[each != 0]) > 0.9
            for each in products
            if each.any()
        )
        beside_quantity = LINE_TOTAL.is_all_of(name) and profile.named(
            Role.DEMAND, Role.QUANTITY, among=usable
        )
        found += [name] * bool(is_product or beside_quantity)
    return found


def correlation(first: Floats, second: Floats) -> float:
    both = np.isfinite(first) & np.isfinite(second)
    if both.sum() < 3 or not (np.ptp(first[both]) and np.ptp(second[both])):
        return 0.0
    return float(np.corrcoef(first[both], second[both])[0, 1])
