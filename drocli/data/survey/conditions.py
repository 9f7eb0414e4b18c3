"""Columns that mark closed days, sell-outs, and rows that are no sales."""

import numpy as np

from drocli.data.survey.findings import Survey, term
from drocli.data.survey.profile import Profile
from drocli.data.survey.roles import Role
from drocli.data.vocabulary import Terms
from drocli.model import Floats

_AT_THE_START = Terms("opening, start*, begin*, initial, bop, morning, anfang*")
_SUBTOTAL = Terms(
    "(?:grand |sub ?)?totals?, all, all (?:items|products|stores), summe, gesamt, insgesamt, totaal, totale"
)
_CALLED_OFF = Terms("cancell?ed, void, voided, storniert, storno, annulee?, cancelado, anulado, annullato")
_SUPPLY = Terms("deliver*, received, draws?, allocat*, made, geliefert, lieferung, livres?, entregados?")
_MAYBE_MORE = "there, demand may have been more than was sold"
_MOST_STATES = 12


def find_sold_out(profile: Profile, found: Survey) -> list[str]:
    """Returns the column that the condition reads, if there is one."""
    names = [name for name in profile.numeric if name not in found.outcomes]
    if len(found.outcomes) > 1:
        names = [name for name in names if profile.is_flag(name)]
    for name in profile.named(Role.SOLD_OUT, Role.IN_STOCK, Role.STOCK, among=names):
        if condition := _sold_out_when(profile, name, found.outcomes[0]):
            found.suggest("sold_out", condition, _MAYBE_MORE)
            return [name]
    for name in filter(_SUPPLY.names, names):
        if _caps(profile.values(name), profile.values(found.outcomes[0])):
            found.suggest("sold_out", f"{term(found.outcomes[0])} >= {term(name)}", _MAYBE_MORE)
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
    if _AT_THE_START.names(name) and (sales[values == 0] > 0).any():
        return None
    return f"{term(name)} = 0" if 0 < np.mean(values == 0) < 0.9 else None


def find_closed(profile: Profile, found: Survey, taken: list[str]) -> list[str]:
    """A flag under which nothing is ever sold, by more than chance."""
    idle = np.all([~(profile.values(name) > 0) for name in found.outcomes], axis=0)
    for name in profile.numeric:
        if name in (*taken, *found.outcomes) or not profile.is_flag(name):
            continue
        is_named = profile.roles[name] in (Role.CLOSED, Role.OPEN)
        shut = int(profile.roles[name] is not Role.OPEN)
        marked = profile.values(name) == shut
        if not 0 < marked.mean() <= 0.5 or not idle[marked].all():
            continue
        if is_named or idle[~marked].mean() ** marked.sum() < 1e-3:
            found.keep_rows(f"{term(name)} = {1 - shut}", "the other rows have no sales")
            return [name]
    return []


def find_other_rows(profile: Profile, found: Survey) -> list[str]:
    """Subtotals among the series, and cancelled orders. Returns the columns that mark them."""
    marks = []
    for name in profile.texts:
        labels, is_group = profile.table.labels(name).labels, name in found.data.get("group_by", [])
        if not is_group and len(labels) > _MOST_STATES:
            continue
        terms, remark = (
            (_SUBTOTAL, "a total is no series") if is_group else (_CALLED_OFF, "these were never sold")
        )
        unwanted = [each for each in labels if terms.is_all_of(each) and "'" not in each]
        if 0 < len(unwanted) < len(labels):
            found.keep_rows(" and ".join(f"{term(name)} != '{each}'" for each in unwanted), remark)
            marks.append(name)
    return marks
