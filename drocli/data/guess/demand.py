"""Which columns hold the demand, and which mark sell-outs, closed days and rows that are no sales."""

import itertools

import numpy as np

from drocli.data.column_names import TOTAL, Terms, words_of
from drocli.data.guess.profile import Profile, correlation, is_code
from drocli.data.guess.roles import AMOUNTS, LINE_TOTAL, Role
from drocli.data.guess.spec_guess import SpecGuess, option, term
from drocli.model import Floats

_MAX_COMPARED = 12
_QUALIFIED = Terms("net, netto*, ordered, purchased, bought, target, bestell*, total, avg, average")
_AT_THE_START = Terms("opening, start*, begin*, initial, bop, morning, anfang*")
_SUBTOTAL = Terms(
    "(?:grand |sub ?)?totals?, all, all (?:items|products|stores), summe, gesamt, insgesamt, totaal, totale"
)
_CALLED_OFF = Terms("cancell?ed, void, voided, storniert, storno, annulee?, cancelado, anulado, annullato")
_SUPPLY = Terms("deliver*, received, draws?, allocat*, made, geliefert, lieferung, livres?, entregados?")
_MAYBE_MORE = "there, demand may have been more than was sold"
_MAX_STATES = 12


def find_demand(profile: Profile, free: list[str], guess: SpecGuess) -> list[str]:
    """The columns of demand: by name, from `demand` down to `customers`; else those like counts."""
    usable = [name for name in free if not _is_marker(profile, name)]
    values = {name: profile.values(name)[profile.sampled_rows[:500]] for name in usable}
    totals = [
        n for n in usable if _is_sum_of_others(profile, n, values) or _is_line_total(profile, n, values)
    ]
    guess.leave_out(totals, "worked out from the demand, so known only afterwards")
    usable = [name for name in usable if name not in totals]
    counts = _counts(profile, usable)
    tiers = [_prefer_integer(profile, _one_measure(profile.named(role, among=usable))) for role in AMOUNTS]
    # Beside a column for each of several items, `customers` is not what is ordered.
    are_parts = len(counts) > 1 and any(_is_sum(profile, each, counts) for each in tiers)
    tiers.insert(3 if len(counts) > 1 and not are_parts else 4, counts)
    if are_parts:
        guess.leave_out(counts, "parts of the demand, so known only afterwards")
        guess.doubts.append(f"to order for each part, use {option('--outcome', ','.join(counts), ' ')}")
    tiers += [profile.named(Role.UNKNOWN, among=usable)[-1:], profile.named(Role.MONEY, among=usable)[:1]]
    is_guess = not any(tiers[:5])
    tiers = [each for each in tiers if each] or [usable[-1:]]
    chosen = tiers[0]
    if chosen and profile.roles[chosen[0]] is Role.ACTIVITY and _differ(chosen):
        chosen = chosen[:1]
    rivals = [name for name in profile.named(*AMOUNTS, among=usable) if name not in chosen]
    if chosen and profile.roles[chosen[0]] is Role.ACTIVITY:
        rivals += [name for name in usable if name not in chosen and LINE_TOTAL.search(name)]
    if rivals:
        guess.doubts.append(f"if the demand is {rivals[0]}, use {option('--outcome', rivals[0], ' ')}")
    elif is_guess and chosen and len(usable) > 1:
        guess.doubts.append(f"no column looks like a demand; if it is not {chosen[0]}, use --outcome NAME")
    elif len(chosen) > 1:
        guess.doubts.append(f"to order one item alone, use {option('--outcome', chosen[0], ' ')}")
    return chosen


def _one_measure(names: list[str]) -> list[str]:
    """Beside `units_sold`, `net_units` and `qty_ordered` are no other items."""
    plain = [name for name in names if not _QUALIFIED.search(name)]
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


def _prefer_integer(profile: Profile, names: list[str]) -> list[str]:
    """Of `sales_count` and `sales_net`, the one in whole units."""
    integer = [name for name in names if profile.is_integer(name)]
    if len(names) == 2 and len(integer) == 1 and abs(correlation(*map(profile.values, names))) > 0.8:
        return integer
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
    counts = [name for name in amounts if profile.is_integer(name)]
    if not counts:
        return amounts if len(amounts) == len(profile.numeric) else []
    run = itertools.takewhile(counts.__contains__, reversed(unknown[: unknown.index(counts[-1]) + 1]))
    return list(run)[::-1]


def _is_sum_of_others(profile: Profile, name: str, values: dict[str, Floats]) -> bool:
    if not TOTAL.search(name):
        return False
    alike = profile.named(Role.UNKNOWN, Role.ITEM, Role.PLACE, profile.roles[name], among=list(values))
    parts = [values[each] for each in alike if each != name]
    return len(parts) > 1 and correlation(values[name], np.nansum(parts, axis=0)) > 0.95


def _is_line_total(profile: Profile, name: str, values: dict[str, Floats]) -> bool:
    """Whether the column is a quantity times a price."""
    if profile.roles[name] in (Role.DEMAND, Role.QUANTITY) or len(values) > _MAX_COMPARED:
        return False
    if LINE_TOTAL.fullmatch(name) and profile.named(Role.DEMAND, Role.QUANTITY, among=list(values)):
        return True
    factors = [column for each, column in values.items() if each != name and (column != 1).any()]
    products = (a * b for a, b in itertools.combinations(factors, 2))
    return any(
        np.mean(np.isclose(values[name], each, 1e-3, 0.011)[each != 0]) > 0.9
        for each in products
        if each.any()
    )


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


def find_closed(profile: Profile, guess: SpecGuess, taken: list[str]) -> list[str]:
    """Leave out the rows of a flag under which nothing sells, by more than chance. Returns the flag."""
    idle = np.all([~(profile.values(name) > 0) for name in guess.outcomes], axis=0)
    for name in profile.numeric:
        if name in (*taken, *guess.outcomes) or not profile.is_flag(name):
            continue
        is_named = profile.roles[name] in (Role.CLOSED, Role.OPEN)
        shut = int(profile.roles[name] is not Role.OPEN)
        marked = profile.values(name) == shut
        if not 0 < marked.mean() <= 0.5 or not idle[marked].all():
            continue
        if is_named or idle[~marked].mean() ** marked.sum() < 1e-3:
            guess.keep_rows(f"{term(name)} = {1 - shut}", "the other rows have no sales")
            return [name]
    return []


def find_other_rows(profile: Profile, guess: SpecGuess) -> list[str]:
    """Subtotals among the series, and cancelled orders. Returns the columns that mark them."""
    marks = []
    for name in profile.texts:
        labels, is_group = profile.table.labels(name).labels, name in guess.data.get("group_by", [])
        if not is_group and len(labels) > _MAX_STATES:
            continue
        terms, remark = (
            (_SUBTOTAL, "a total is no series") if is_group else (_CALLED_OFF, "these were never sold")
        )
        unwanted = [each for each in labels if terms.fullmatch(each) and "'" not in each]
        if 0 < len(unwanted) < len(labels):
            guess.keep_rows(" and ".join(f"{term(name)} != '{each}'" for each in unwanted), remark)
            marks.append(name)
    return marks
