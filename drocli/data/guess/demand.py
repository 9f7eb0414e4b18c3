"""Which columns hold the demand, and which mark sell-outs."""

import itertools
import re

import numpy as np

from drocli.data.column_names import TOTAL, Terms, words_of
from drocli.data.guess.profile import Profile, TimeColumn, correlation, is_code
from drocli.data.guess.roles import AMOUNTS, BASE_UNIT, LINE_TOTAL, QUANTITY, SERIES, Role, role_of
from drocli.data.guess.series import are_transactions
from drocli.data.guess.spec_guess import SpecGuess, option, term
from drocli.model import Floats

PARTS = "parts of the demand, so known only afterwards"
_MAX_COMPARED, _ROWS_COMPARED = 24, 1000
_QUALIFIED = Terms("net, netto*, ordered, purchased, bought, target, bestell*, total, avg, average")
_AT_THE_START = Terms("opening, start*, begin*, initial, bop, morning, anfang*")
_LOSS = Terms("waste*, spoil*, return*, retour*, refund*, received")
_SUPPLY = Terms("deliver*, received, draws?, allocat*, made, geliefert, lieferung, livres?, entregados?")
_MAYBE_MORE = "there, demand may have been more than was sold"
_BRACKETS = re.compile(r"\(.*\)|\[.*\]")
# Whatever is multiplied by these, they are not what was sold.
_NEVER_SOLD = (Role.PRICE, Role.TERMS, Role.CALENDAR, Role.WEATHER, Role.FORECAST, Role.LAG, Role.STATUS)


def find_demand(profile: Profile, time: TimeColumn | None, free: list[str], guess: SpecGuess) -> list[str]:
    """The columns of demand: the quantity behind a total; else by name; else those like counts."""
    usable = [name for name in free if not _is_marker(profile, name)]
    values = {name: profile.values(name)[profile.sampled_rows[-_ROWS_COMPARED:]] for name in usable}
    is_long = time is not None and time.repeats
    if time is not None and not is_long:
        _recognise_items(profile, usable)
    quantity = _recognise_quantity(profile, values, is_long)
    if is_long and not profile.named(Role.DEMAND, Role.QUANTITY, among=usable):
        # Where nothing else counts units, `Qty shipped` is the best that is known of the demand.
        for name in [n for n in profile.named(Role.AFTERWARDS, among=usable) if QUANTITY.search(n)][:1]:
            if np.mean(profile.sample(name) != 0) > 0.9 and not _LOSS.search(_BRACKETS.sub("", name)):
                profile.roles[name] = Role.QUANTITY
    totals = [n for n in usable if n in profile.totals or _is_sum_of_others(profile, n, values)]
    guess.leave_out(totals, "worked out from the demand, so known only afterwards")
    usable = [name for name in usable if name not in totals]
    counts = _counts(profile, usable, time is not None)
    tiers = [_one_measure(profile, profile.named(role, among=usable), quantity) for role in AMOUNTS]
    # Beside a column for each of several items, `customers` is not what is ordered.
    are_parts = len(counts) > 1 and any(_is_sum(profile, each, counts) for each in tiers)
    tiers.insert(3 if len(counts) > 1 and not are_parts else 4, counts)
    if are_parts:
        guess.leave_out(counts, PARTS)
        guess.doubts.append(f"to order for each part, use {option('--outcome', ','.join(counts), ' ')}")
    tiers += [profile.named(Role.UNKNOWN, among=usable)[-1:], profile.named(Role.MONEY, among=usable)[:1]]
    is_guess = not any(tiers[:5])
    tiers = [each for each in tiers if each] or [usable[-1:]]
    chosen = tiers[0]
    if chosen and profile.roles[chosen[0]] is Role.ACTIVITY and _differ(chosen):
        chosen = chosen[:1]
    others: list[str] = []
    if len(chosen) > 1 and time is not None and is_long and are_transactions(profile, time, chosen):
        # A line names its item, so its other amounts are no other items.
        has_item = bool(profile.named(Role.ITEM, among=profile.texts)) or profile.roles[chosen[0]] in AMOUNTS
        chosen, others = (chosen[:1], chosen[1:]) if has_item else (chosen, [])
    rivals = [*others, *(name for name in profile.named(*AMOUNTS, among=usable) if name not in chosen)]
    if chosen and profile.roles[chosen[0]] is Role.ACTIVITY:
        rivals += [name for name in usable if name not in chosen and LINE_TOTAL.search(name)]
    if chosen and (profile.roles[chosen[0]] is Role.MONEY or LINE_TOTAL.fullmatch(chosen[0])):
        guess.doubts.append(f"no column counts units, so the orders are in the money of {chosen[0]}")
    if rivals:
        guess.doubts.append(f"if the demand is {rivals[0]}, use {option('--outcome', rivals[0], ' ')}")
    elif is_guess and chosen and (len(usable) > 1 or profile.roles[chosen[0]] is not Role.UNKNOWN):
        guess.doubts.append(f"no column looks like a demand; if it is not {chosen[0]}, use --outcome NAME")
    elif len(chosen) > 1:
        guess.doubts.append(f"to order one item alone, use {option('--outcome', chosen[0], ' ')}")
    return chosen


def _recognise_quantity(profile: Profile, values: dict[str, Floats], is_long: bool) -> str | None:
    """Give their roles to the columns for which quantity x price = total, whatever their names.

    Returns the quantity of a long table. A wide one may have a quantity for each item, and totals for a few.
    """
    roles = profile.roles
    names = sorted(values, key=lambda name: roles[name] not in AMOUNTS)[:_MAX_COMPARED]
    products = {
        quantity: [
            total
            for total in names
            if total != quantity
            and roles[total] not in (Role.DEMAND, Role.QUANTITY)
            and _is_multiple(
                values[total], values[quantity], [values[n] for n in names if n not in (total, quantity)]
            )
        ]
        for quantity in names
        if roles[quantity] not in _NEVER_SOLD and np.nanmax(np.abs(profile.sample(quantity))) > 1
    }
    labels = [profile.cells(name) for name in profile.texts[:_MAX_COMPARED]]
    labels += [profile.cells(name) for name in profile.named(Role.ITEM)]

    def doubts(name: str) -> tuple[float, ...]:
        # A price is a factor too, but it goes with the item.
        is_listed = any(profile.dependence(profile.values(name), each) > 0.9 for each in labels)
        is_named = roles[name] in (Role.DEMAND, Role.QUANTITY)
        return (
            not is_named,
            not QUANTITY.search(name),
            roles[name] is Role.MONEY or LINE_TOTAL.fullmatch(name),
            is_listed,
            not profile.is_integer(name),
        )

    factors = [name for name in products if products[name]]
    factors.sort(key=lambda name: (doubts(name), np.median(np.abs(profile.sample(name)))))
    if not factors or roles[factors[0]] is Role.MONEY:
        return None
    quantity = factors[0]
    factors = [name for name in factors if name not in products[quantity]]
    named = profile.named(Role.DEMAND, Role.QUANTITY, Role.SALES, among=list(values))
    if quantity not in named and any(n not in products[quantity] and profile.is_integer(n) for n in named):
        return None
    chosen = [quantity] if is_long else [n for n in factors if doubts(n) == doubts(quantity)]
    profile.totals = list(dict.fromkeys(total for name in chosen for total in products[name]))
    for name in profile.named(Role.UNKNOWN, Role.MONEY, Role.SALES, *SERIES, among=names):
        is_price = any(_agree(values[total], values[quantity] * values[name]) for total in products[quantity])
        if is_price and name not in (*chosen, *profile.totals):
            roles[name] = Role.PRICE
    # With a column for each item and a row for each store, the other columns are items too.
    others = [
        n
        for n in profile.named(Role.UNKNOWN, *AMOUNTS, among=factors[1:])
        if not set(products[n]) & set(profile.totals)
    ]
    if not is_long or any(roles[n] is roles[quantity] and doubts(n) == doubts(quantity) for n in others):
        return None
    roles[quantity] = Role.DEMAND if roles[quantity] is Role.DEMAND else Role.QUANTITY
    return quantity


def _is_multiple(total: Floats, quantity: Floats, others: list[Floats]) -> bool:
    """Whether the total is the quantity times another column, or times one of a few prices."""
    rows = np.flatnonzero((np.abs(total) > 0) & (np.abs(quantity) > 0))
    several = rows[np.abs(quantity[rows]) != 1]
    # The cancelled quantity fits the total too, but only on the few lines that have one.
    if len(rows) < np.count_nonzero(np.abs(total) > 0) / 2:
        return False
    if len(several) < 5 or _agree(np.abs(total), np.abs(quantity)):
        return False
    prices = (each[several] for each in others if (np.abs(each[several]) != 1).any())
    if any(_agree(np.abs(total[several]), np.abs(quantity[several] * each)) for each in prices):
        return True
    total, quantity = np.abs(total[rows]), np.abs(quantity[rows])
    price = np.round(total / quantity, 2)
    are_few = 2 * len(np.unique(price)) < len(np.unique(total))
    return bool(are_few and np.median(price) >= 0.1 and _agree(total, quantity * price))


def _agree(first: Floats, second: Floats) -> bool:
    """On most rows that hold an amount: a discount spoils some."""
    rows = np.abs(first) > 0
    return bool(rows.any() and np.mean(np.isclose(first[rows], second[rows], 1e-3, 0.011)) > 0.6)


def _recognise_items(profile: Profile, usable: list[str]) -> None:
    """With a row for each date, `Part baked`, `Sun cream` and `Eggs (pcs)` are items like the rest."""
    roles, names = profile.roles, profile.table.names
    for name in profile.named(*SERIES, Role.OPEN, Role.CLOSED, Role.STATUS, among=usable):
        roles[name] = Role.UNKNOWN
    plain = [names.index(n) for n in profile.named(Role.UNKNOWN, among=usable) if _is_amount(profile, n)]
    for name in usable if len(plain) > 1 else []:
        words = words_of(name).split()
        has_unit = roles[name] is Role.QUANTITY and role_of(_BRACKETS.sub("", name)) is Role.UNKNOWN
        is_between = plain[0] < names.index(name) < plain[-1] and profile.is_integer(name)
        is_compound = role_of(words[-1] if words else "") is Role.UNKNOWN and roles[name] not in (
            *AMOUNTS,
            Role.LAG,
        )
        if has_unit or (is_between and is_compound and len(words[-1]) > 2 and _is_amount(profile, name)):
            roles[name] = Role.UNKNOWN


def _one_measure(profile: Profile, names: list[str], quantity: str | None) -> list[str]:
    """Beside `units_sold`, `net_units` and `qty_invoiced` are no other items, and nor is their value."""
    # Lines in cases and in pieces add up only in their base unit.
    if best := [*filter(BASE_UNIT.search, names), *(name for name in names if name == quantity)]:
        return best[:1]
    if bare := [name for name in names if QUANTITY.fullmatch(name)]:
        return bare[:1]
    plain = [name for name in names if not _QUALIFIED.search(name)]
    if len(plain) <= 1 and len(names) <= 3:
        return plain or names[:1]
    first = min(names, key=lambda name: not profile.is_integer(name))
    values = {name: profile.values(name)[profile.sampled_rows] for name in names}
    return [
        name
        for name in names
        if name == first
        or profile.is_constant(first)
        or not (
            profile.is_constant(name)
            or _agree(values[first], values[name])
            or correlation(values[first], values[name])
            > (0.98 if profile.is_integer(name) == profile.is_integer(first) else 0.8)
        )
    ]


def _is_sum(profile: Profile, totals: list[str], parts: list[str]) -> bool:
    rows = profile.sampled_rows
    summed = np.sum([profile.values(name)[rows] for name in parts], axis=0)
    return len(totals) == 1 and bool(np.mean(summed == profile.values(totals[0])[rows]) > 0.9)


def _differ(names: list[str]) -> bool:
    """`calls` and `customers` are two measures, where `calls_north` and `calls_south` are two demands."""
    return not set.intersection(*(set(words_of(name).split()) for name in names))


def _is_marker(profile: Profile, name: str) -> bool:
    """A flag or a constant. A till's quantity may well be 1 on every line, and a slow item's 1 or empty."""
    if profile.roles[name] in (Role.DEMAND, Role.QUANTITY, Role.SALES):
        return False
    if profile.roles[name] is Role.UNKNOWN and profile.empty_share(name) and profile.sample(name).all():
        return False
    return profile.is_flag(name) or profile.is_constant(name)


def _is_amount(profile: Profile, name: str) -> bool:
    return bool(np.mean(profile.sample(name) < 0) < 0.05) and not is_code(profile, name)


def _counts(profile: Profile, usable: list[str], is_dated: bool) -> list[str]:
    """The last unbroken run of unexplained columns that could be amounts: features tend to come first.

    In a dated table, goods that are weighed stand beside those that are counted.
    """
    unknown = [
        name
        for name in profile.named(Role.UNKNOWN, Role.ITEM, Role.PLACE, among=usable)
        if profile.roles[name] is Role.UNKNOWN or not is_code(profile, name)
    ]
    amounts = [n for n in unknown if _is_amount(profile, n) and (is_dated or profile.label_count(n) > 2)]
    counts = [name for name in amounts if profile.is_integer(name)]
    if not counts:
        return amounts if len(amounts) == len(profile.numeric) or is_dated and len(amounts) > 2 else []
    run = list(itertools.takewhile(counts.__contains__, reversed(unknown[: unknown.index(counts[-1]) + 1])))
    for is_amount, group in itertools.groupby(profile.table.names, amounts.__contains__):
        if is_dated and is_amount and set(beside := list(group)) & set(run):
            run += [
                n for n in beside if all(correlation(*map(profile.values, (n, c))) < 0.9 for c in run[:1])
            ]
    return [name for name in amounts if name in run]


def _is_sum_of_others(profile: Profile, name: str, values: dict[str, Floats]) -> bool:
    if not TOTAL.search(name):
        return False
    alike = profile.named(Role.UNKNOWN, Role.ITEM, Role.PLACE, profile.roles[name], among=list(values))
    parts = [values[each] for each in alike if each != name]
    return len(parts) > 1 and correlation(values[name], np.nansum(parts, axis=0)) > 0.95


def find_sold_out(profile: Profile, guess: SpecGuess) -> list[str]:
    """Suggest `data.sold_out`, and return the column that it reads, if any."""
    names = [name for name in profile.numeric if name not in guess.outcomes]
    if len(guess.outcomes) > 1:
        names = [name for name in names if profile.is_flag(name)]
    for name in profile.named(Role.SOLD_OUT, Role.IN_STOCK, Role.STOCK, among=names):
        if condition := _sold_out_when(profile, name, guess.outcomes[0]):
            guess.suggest("sold_out", condition, _MAYBE_MORE)
            return [name]
    for name in filter(_SUPPLY.search, names):
        if _caps(profile.values(name), profile.values(guess.outcomes[0])):
            guess.suggest("sold_out", f"{term(guess.outcomes[0])} >= {term(name)}", _MAYBE_MORE)
            return [name]
    return []


def _caps(supply: Floats, sales: Floats) -> bool:
    reached = (sales == supply) & (sales > 0)
    return bool(not (sales > supply).any() and reached.any())


def _sold_out_when(profile: Profile, name: str, outcome: str) -> str | None:
    values, sales = profile.values(name), profile.values(outcome)
    if profile.roles[name] is Role.SOLD_OUT:
        return f"{term(name)} {'= 1' if profile.is_flag(name) else '> 0'}"
    # Stock at the start caps the sales; stock at the end is 0 after a sell-out.
    if not profile.is_flag(name) and _caps(values, sales):
        return f"{term(outcome)} >= {term(name)}"
    if _AT_THE_START.search(name) and (sales[values == 0] > 0).any():
        return None
    return f"{term(name)} = 0" if 0 < np.mean(values == 0) < 0.9 else None
