"""Which rows continue the one above, and which are no sales: cancelled orders, totals, closed days."""

import numpy as np

from drocli.data.column_names import Terms
from drocli.data.guess.profile import Profile, TimeColumn
from drocli.data.guess.roles import AMOUNTS, SERIES, Role, role_of
from drocli.data.guess.spec_guess import SpecGuess, option, term
from drocli.errors import InputError, listing, shown
from drocli.model import Floats

_SUBTOTAL = Terms(
    "(?:grand |sub ?)?totals?, all, all (?:items|products|stores), summe, gesamt, insgesamt, totaal, totale"
)
_CALLED_OFF = Terms(
    "cancel*, void, voided, stornier*, storno, annul*, anulad*, geannuleerd, anulowan*, makuler*"
)
_REASON = Terms("cancel*, void*, rejection, storno*, absagegrund")
# These are also words for goods, such as a draft beer, so they count only in a column of states.
_NO_SALE = Terms(
    "draft, quot*, estimate, failed, deleted, trash, rejected, declined, abandoned, purchase*, accpay, "
    "adjust*, adjmt, ^transfer*, goods receipt, waste, entwurf, angebot*, abgebrochen, fehlgeschlagen, "
    "einkauf, ^in$, *eingang, zugang, umlagerung, inventur, brouillon, devis, achat, borrador, presupuesto, "
    "compra, bozza, preventivo, acquisto, offerte, inkoop"
)
_TAKEN_BACK = Terms(
    "^(?:wc |sales )?(?:refund|return|credit)(?:ed|s| note| memo)?$, gutschrift, retour*, *erstatt*, avoir, "
    "rembours*, devolu*, abono, reembols*, reso, rimbors*, creditnota"
)
_MAX_STATES = 12
_BULK = 8
_LEADING_COLUMNS = 3


def find_continued(profile: Profile) -> list[str]:
    """The columns that are filled in only on the first row of a day, an order or an item."""
    table = profile.table
    dates = [name for name in table.names if table.kind(name) == "date"]
    useful = profile.named(Role.STATUS, Role.PLACE, Role.ITEM, among=profile.texts)
    useful += [] if any(profile.empty_share(name) < 0.2 for name in dates) else dates
    gapped = [name for name in useful if profile.empty_share(name) > 0.05 and not profile.missing(name)[0]]
    if not gapped:
        return []
    starts = []
    for name in table.names[:_LEADING_COLUMNS] + tuple(profile.named(Role.IDENTIFIER, among=table.names)):
        if name not in dates and not profile.missing(name).any():
            starts.append(np.diff(table.labels(name).values, prepend=-1) != 0)
        elif name not in gapped and profile.roles[name] is Role.IDENTIFIER:
            starts.append(~profile.missing(name))
    for name in gapped:
        filled = np.flatnonzero(~profile.missing(name))
        differ = len(filled) > 1 and np.diff(table.labels(name).values[filled]).all()
        # Lines under an order lack its customer too, but name their goods.
        alike = sum(np.array_equal(profile.missing(each), profile.missing(name)) for each in table.names)
        names_goods = not all(map(profile.empty_share, profile.texts))
        is_heading = name in dates and alike > 1 and names_goods and profile.empty_share(name) > 0.2
        # Dates with a few holes also differ from row to row, but leave most rows without a hole below.
        if is_heading or differ and np.mean(np.diff(filled) > 1) > (0.5 if name in dates else 0.99):
            starts.append(~profile.missing(name))
    return [
        name
        for name in table.names
        if name in gapped and any(np.array_equal(each, ~profile.missing(name)) for each in starts)
    ]


def find_other_entries(profile: Profile, guess: SpecGuess) -> list[str]:
    """Leave out what was never sold, or is no line of goods. Returns the columns that mark such rows."""
    marks, amounts = [], profile.values(guess.outcomes[0])
    for name in profile.table.names:
        if name in guess.outcomes or profile.roles[name] in SERIES:
            continue
        if profile.is_flag(name) and _CALLED_OFF.search(name) and 0 < profile.sample(name).mean() < 0.5:
            guess.keep_rows(f"{term(name)} = 0", "the others were never sold")
            marks.append(name)
        elif name in profile.texts and _REASON.search(name) and 0.5 < profile.empty_share(name) < 1:
            guess.keep_rows(f"{term(name)} = ''", "the others were never sold")
            marks.append(name)
        elif name in profile.texts and profile.label_count(name) <= _MAX_STATES:
            labels = profile.table.labels(name).labels
            unwanted = [each for code, each in enumerate(labels) if _is_no_sale(profile, name, code, amounts)]
            marks += _leave_out(profile, guess, name, unwanted, "these are no sales")
    for name in profile.totals[:1]:
        if 0 < np.mean((profile.values(name) < 0) & (amounts > 0)) < 0.3 and not profile.empty_share(name):
            guess.keep_rows(f"{term(name)} >= 0", "the others are refunds")
    return marks


def _is_no_sale(profile: Profile, name: str, code: int, amounts: Floats) -> bool:
    cells = profile.table.labels(name)
    label, own = cells.labels[code], cells.values == code
    if profile.roles[name] is not Role.STATUS:
        return _CALLED_OFF.fullmatch(label)
    # A receipt's heading and its payment lack the code that every line of goods has.
    codes = [profile.missing(each) for each in profile.named(Role.ITEM, among=profile.table.names)]
    codes = [each for each in codes if each.mean() < 0.9]
    if own.mean() > 0.05 and codes and all(each[own].all() for each in codes):
        return True
    # A return with a minus sign cancels its sale. Without one, it would count as another.
    is_added = _TAKEN_BACK.search(label) and np.nansum(amounts[own]) > 0
    return bool(is_added or _CALLED_OFF.search(label) or _NO_SALE.search(label))


def doubt_states(profile: Profile, guess: SpecGuess, is_sure: bool) -> None:
    """Name the states that all count as sales, since a code such as `SC` or `101` may be none."""
    amounts = np.nan_to_num(profile.values(guess.outcomes[0]))
    for name in profile.named(Role.STATUS, among=profile.table.names):
        if profile.label_count(name) > _MAX_STATES or "where" in guess.data.keys() - guess.remarks.keys():
            continue
        cells = profile.table.labels(name)
        counts = np.bincount(cells.values[profile.kept & ~cells.missing], minlength=1)
        codes = [code for code in np.argsort(-counts) if counts[code]]
        sizes = [np.median(amounts[profile.kept & (cells.values == code)]) for code in codes]
        if len(labels := [cells.labels[code] for code in codes]) > 1:
            is_bulk = not is_sure and max(sizes) > _BULK * sizes[0] > 0
            label = labels[int(np.argmax(sizes)) if is_bulk else -1]
            where = [*filter(None, [guess.data.get("where")]), f"{term(name)} != {_text(label)}"]
            setting = "--set " + option("data.where", " and ".join(where))
            if is_bulk:
                outcome = option("--outcome", guess.outcomes[0], " ")
                raise InputError(
                    f"the rows with {name} {shown(label)} are far larger than the others, like deliveries.\n"
                    f"Leave them out with {setting}. If they are sales, use {outcome}."
                )
            guess.doubts.append(
                f"rows count as sales whether {name} is {listing(labels)}; to leave one out, use {setting}"
            )


def find_other_series(profile: Profile, time: TimeColumn, guess: SpecGuess) -> None:
    """Leave out a total among the series, and rows of another measure, such as stock beside sales."""
    amounts = np.nan_to_num(profile.values(guess.outcomes[0]))
    times = np.unique(time.order, return_inverse=True)[1]
    for name in (name for name in guess.data.get("group_by", []) if name in profile.texts):
        cells = profile.table.labels(name)
        largest = int(np.bincount(cells.values + 1, amounts, 2)[1:].argmax())
        excess = np.bincount(times, np.where(cells.values == largest, amounts, -amounts))
        totals = list(filter(_SUBTOTAL.fullmatch, cells.labels))
        if (
            not totals
            and len(cells.labels) > 2
            and len(excess) > 5
            and amounts.any()
            and np.allclose(excess, 0, atol=0.02)
        ):
            totals = [cells.labels[largest]]
        _leave_out(profile, guess, name, totals, "a total is no series")
        roles = [role_of(each) for each in cells.labels[:_MAX_STATES]]
        if set(roles) & set(AMOUNTS) and not set(roles) & {Role.UNKNOWN, *SERIES}:
            best = min(set(roles) & set(AMOUNTS), key=AMOUNTS.index)
            others = [each for each in cells.labels if role_of(each) is not best]
            _leave_out(profile, guess, name, others, "these measure something else")


def _leave_out(profile: Profile, guess: SpecGuess, name: str, labels: list[str], remark: str) -> list[str]:
    labels = [each for each in labels if not {"'", '"'} <= set(each)]
    if not 0 < len(labels) < profile.label_count(name) + bool(profile.empty_share(name)):
        return []
    guess.keep_rows(" and ".join(f"{term(name)} != {_text(each)}" for each in labels), remark)
    return [name]


def _text(label: str) -> str:
    """A label as a formula takes it."""
    return f'"{label}"' if "'" in label else f"'{label}'"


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
