"""Which rows continue the one above, and which are no sales: cancelled orders, totals, closed days."""

import re

import numpy as np

from drocli.data.column_names import Terms
from drocli.data.guess.profile import Profile, TimeColumn, is_determined_by, numbers_lines
from drocli.data.guess.roles import AMOUNTS, KNOWN_IN_ADVANCE, LINE_TOTAL, SERIES, Role, role_of
from drocli.data.guess.spec_guess import SpecGuess, option, term
from drocli.errors import InputError, listing, shown
from drocli.model import Flags, Floats, Ints
from drocli.names import fold

_SUBTOTAL = Terms(
    "(?:grand |sub ?)?totals?, all, all (?:items|products|stores), summe, gesamt, insgesamt, totaal, totale"
)
_CALLED_OFF = Terms(
    "cancel*, void, voided, stornier*, storno, annul*, anulad*, geannuleerd, anulowan*, makuler*, 取消*"
)
_REASON = Terms("cancel*, void*, deleted, rejection, storn*, absagegrund, annul*, anula*")
# These are also words for goods, such as a draft beer, so they count only in a column of states.
_NO_SALE = Terms(
    "draft, quot*, estimate, failed, deleted, trash, rejected, declined, abandoned, purchase*, accpay, "
    "adjust*, adjmt, ^transfer*, goods receipt, waste, entwurf, angebot*, abgebrochen, fehlgeschlagen, "
    "einkauf, ^in$, *eingang, zugang, umlagerung, inventur, brouillon, devis, achat, borrador, presupuesto, "
    "compra, bozza, preventivo, acquisto, offerte, inkoop"
)
_TAKEN_BACK = Terms(
    "^(?:wc |sales )?(?:refund|return|credit)(?:ed|s| note| memo)?$, gutschrift, retour*, *erstatt*, avoir, "
    "rembours*, devolu*, abono, reembols*, reso, rimbors*, creditnota, nota d[ei] credito, "
    "возврат*, zwrot, retur, iade, 返品, 退货"
)
_GIVEN_BACK = Terms("refund*, return*, retour*, *erstatt*")
_SOLD = Terms(
    "sales?, sold, invoice*, paid, payment, complete*, closed, done, fulfilled, processing, confirmed, "
    "shipped, delivered, verkauf, rechnung, bezahlt, vente, facture, venta, factura, vendita, venda, verkoop"
)
_MAX_STATES = 12
_USUAL = 2 / 3
_MAX_KINDS = 4
_FROM_DIGIT = re.compile(r"\d.*")
_RANGE_JUMP = 10_000
_BULK = 8
_LEADING_COLUMNS = 3


def find_continued(profile: Profile) -> list[str]:
    """The columns that are filled in only on the first row of a day, an order or an item."""
    table = profile.table
    dates = [name for name in table.names if table.kind(name) == "date"]
    useful = profile.named(Role.STATUS, Role.PLACE, Role.ITEM, among=profile.texts)
    headings = _find_headings(profile, dates)
    undated = profile.missing(min(dates, key=profile.empty_share)) if dates else None
    if not headings and undated is not None and _are_later_lines(profile, undated):
        return [n for n in table.names if n in useful + dates and np.array_equal(profile.missing(n), undated)]
    useful += [] if any(profile.empty_share(name) < 0.2 for name in dates) else dates
    gapped = [name for name in useful if profile.empty_share(name) > 0.05 and not profile.missing(name)[0]]
    if headings or not gapped:
        return headings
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


def _are_later_lines(profile: Profile, undated: Flags) -> bool:
    """Whether these rows, however few, lack just an order's number, and sell goods as a subtotal does not."""
    if undated[0] or not undated.any():
        return False
    orders = profile.named(Role.IDENTIFIER, among=profile.table.names)
    goods = [n for n in profile.named(Role.ITEM, among=profile.table.names) if not profile.missing(n).any()]
    amounts = [profile.values(name) for name in profile.numeric if not profile.missing(name).any()]
    return (
        any(np.array_equal(profile.missing(name), undated) for name in orders)
        and bool(goods and amounts)
        and all(np.median(each[undated]) <= each[~undated].max() for each in amounts)
    )


def _find_headings(profile: Profile, dates: list[str]) -> list[str]:
    """A report may name each item on a row of its own, above the dated lines that belong to it."""
    for name in profile.texts[:1] if dates else []:
        filled = ~profile.missing(name)
        is_dated = ~profile.missing(dates[0])
        has_number = np.any([~profile.missing(each) for each in profile.numeric], axis=0)
        if filled[0] and is_dated.mean() > 0.5 and not (filled & is_dated).any():
            return [name] if np.count_nonzero(filled & ~has_number) > 1 else []
    return []


def find_other_entries(profile: Profile, guess: SpecGuess) -> list[str]:
    """Leave out what was never sold, or is no line of goods. Returns the columns that mark such rows."""
    marks, amounts = [], profile.values(guess.outcomes[0])
    for name in profile.table.names:
        if name in guess.outcomes or profile.roles[name] in SERIES:
            continue
        if name in profile.numeric and _marks_unsold(profile, name, amounts):
            guess.keep_rows(f"{term(name)} = 0", "the others were never sold")
            marks.append(name)
        elif name not in profile.numeric and _REASON.search(name) and 0.5 < profile.empty_share(name) < 1:
            guess.keep_rows(f"{term(name)} = ''", "the others were never sold")
            marks.append(name)
        elif name in profile.texts and profile.label_count(name) <= _MAX_STATES:
            labels = profile.table.labels(name).labels
            unwanted = [each for code, each in enumerate(labels) if _is_no_sale(profile, name, code, amounts)]
            marks += _leave_out(profile, guess, name, unwanted, "these are no sales")
    for name in (
        profile.totals or profile.named(Role.PRICE) or list(filter(LINE_TOTAL.fullmatch, profile.numeric))
    )[:1]:
        if 0 < np.mean((profile.values(name) < 0) & (amounts > 0)) < 0.3 and not profile.empty_share(name):
            guess.keep_rows(f"{term(name)} >= 0", "the others are refunds")
    return marks


def _marks_unsold(profile: Profile, name: str, amounts: Floats) -> bool:
    """A flag of cancelled rows, or a quantity that calls off or takes back all that its row sold."""
    values = profile.values(name)
    if not 0 < (marked := values > 0).mean() < 0.5:
        return False
    is_whole = np.mean(values[marked] == amounts[marked]) > 0.9
    if _CALLED_OFF.search(name):
        return bool(is_whole or profile.is_flag(name))
    return bool(is_whole and _GIVEN_BACK.search(name))


def _doubt_later_lines(profile: Profile, name: str, guess: SpecGuess) -> None:
    """Some shops write what holds for a whole order on its first line only, and leave other cells empty."""
    empty = profile.missing(name)
    for order in profile.table.names[:_LEADING_COLUMNS]:
        if profile.table.kind(order) == "date" or profile.label_count(order) < len(profile.table) / 10:
            continue
        codes = profile.codes([order])
        is_first = np.diff(codes, prepend=-1) != 0
        is_sorted = is_first.sum() == len(np.unique(codes))
        later = np.flatnonzero(empty & np.isin(codes, codes[~empty]) & profile.kept)
        if is_sorted and is_first[~empty].all() and len(later):
            guess.warnings.append(
                f"{profile.table.where(name, int(later[0]))}: only the first line of this {order} is marked, "
                f"so {len(later):,} such lines count as sales. Mark or delete every line of those orders."
            )
            return


def _is_no_sale(profile: Profile, name: str, code: int, amounts: Floats) -> bool:
    cells = profile.table.labels(name)
    label, own = cells.labels[code], cells.values == code
    # A return with a minus sign cancels its sale. Without one, it would count as another.
    is_added = np.nansum(amounts[own]) > 0
    if profile.roles[name] is not Role.STATUS:
        # Under the heading `Cancelled`, the rarer of two labels is yes, in any language.
        is_yes = _CALLED_OFF.search(name) and len(cells.labels) == 2 and own.mean() < 0.5
        is_return = is_added and own.mean() < 1 - _USUAL and _TAKEN_BACK.fullmatch(label)
        return bool(is_yes or is_return or _CALLED_OFF.fullmatch(label))
    # A receipt's heading and its payment lack the code that every line of goods has.
    codes = [profile.missing(each) for each in profile.named(Role.ITEM, among=profile.table.names)]
    codes = [each for each in codes if each.mean() < 0.9]
    if own.mean() > 0.05 and codes and all(each[own].all() for each in codes):
        return True
    return bool(
        (is_added and _TAKEN_BACK.search(label)) or _CALLED_OFF.search(label) or _NO_SALE.search(label)
    )


def doubt_states(
    profile: Profile, time: TimeColumn, guess: SpecGuess, is_transactional: bool, is_sure: bool
) -> list[str]:
    """Warn of the kinds of line that all count as sales, since a code such as `SC` or `101` may be none.

    Returns the columns that tell these kinds apart.
    """
    groups = guess.data.get("group_by", [])
    # With a row for each series and period, a rare kind of row has become a series of its own.
    names = [n for n in groups if len(groups) > 1 and profile.label_count(n) <= _MAX_KINDS]
    names = profile.named(Role.STATUS, Role.UNKNOWN, Role.CODE, among=names)
    if is_transactional:
        # An amount that only a few lines have is no total of their sale.
        totals = [name for name in profile.totals if np.median(np.abs(profile.sample(name)))]
        names = [n for n in profile.table.names if n not in (time.name, *groups, *guess.outcomes, *totals)]
    if guess.is_stated("where"):
        names = [name for name in names if fold(name) not in fold(guess.data["where"])]
    for name in filter(_REASON.search, names):
        _doubt_later_lines(profile, name, guess)
    amounts = np.nan_to_num(profile.values(guess.outcomes[0]))
    names = [name for name in names if _may_mark_rows(profile, name)]
    states = [name for name in names if _holds_states(profile, name, time, groups)]
    for name in (name for name in names if name not in states and profile.label_count(name) > _MAX_STATES):
        _doubt_references(profile, name, guess, amounts)
    for name in states:
        cells = profile.table.labels(name)
        rows = {label: profile.kept & (cells.values == code) for code, label in enumerate(cells.labels)}
        rows[""] = profile.kept & cells.missing
        # Rows with a minus sign already cancel their sales.
        labels = [each for each in rows if amounts[rows[each]].sum() > 0]
        labels.sort(key=lambda each: -rows[each].sum())
        empty = ("", "none") if name in guess.data.get("empty_is_none", []) else ("",)
        unknown = [each for each in labels[1:] if each not in empty and not _SOLD.search(each)]
        if not unknown:
            continue
        sizes = {each: np.median(amounts[rows[each]]) for each in labels}
        bulk = [each for each in unknown if sizes[each] > _BULK * sizes[labels[0]] > 0]
        is_bulk = bool(bulk) and not is_sure and profile.roles[name] is Role.STATUS
        setting = _setting_without(guess, name, bulk if is_bulk else unknown)
        if is_bulk:
            outcome = option("--outcome", guess.outcomes[0], " ")
            raise InputError(
                f"the rows with {name} {shown(bulk[0])} are far larger than the others, like deliveries.\n"
                f"Leave them out with {setting}. If they are sales, use {outcome}."
            )
        share = sum(amounts[rows[each]].sum() for each in unknown) / amounts[profile.kept].clip(0).sum()
        counted = f"rows count as sales whether {name} is {listing([each or 'empty' for each in labels])}"
        # Most lines are sales, so where no label is that common, `State` is likelier a part of an address.
        if (
            not _is_uneven(np.array([rows[each].sum() for each in labels]))
            and 2 * rows[labels[0]].sum() < profile.kept.sum()
        ):
            guess.doubts.append(
                f"{counted}; to leave one out, use {_setting_without(guess, name, unknown[-1:])}"
            )
        else:
            guess.warnings.append(
                f"{counted}. If {listing(unknown)} ({share:.0%} of the units) stands for a return, "
                f"a cancellation or anything else that was not sold, use {setting}."
                + (" Take from it any value that is a sale." if len(unknown) > 1 else "")
            )
    return states


def _doubt_references(profile: Profile, name: str, guess: SpecGuess, amounts: Floats) -> None:
    """A return may have a date, a reference or a refund that others lack, or a number of its own kind."""
    sold, filled = profile.kept & (amounts > 0), ~profile.missing(name)
    has_zeros = name in profile.numeric and filled.all()
    marked = sold & (profile.values(name) != 0 if has_zeros else filled)
    remedy = "delete them or give their quantities a minus sign"
    if not marked.any():
        return
    if marked.sum() < (1 - _USUAL) * sold.sum():
        rows, kind = marked, f"with an entry under {name}"
        if has_zeros or name not in profile.numeric:
            conditions = [guess.data.get("where"), f"{term(name)} = " + ("0" if has_zeros else '""')]
            remedy = f"use --set {option('data.where', ' and '.join(filter(None, conditions)))}"
    elif profile.table.kind(name) != "date" and profile.roles[name] not in (Role.ITEM, Role.CATEGORY):
        cells, kinds = profile.table.labels(name), _kinds_of_number(profile, name)
        counts = np.bincount(kinds[marked])
        rare = np.flatnonzero((counts > 0) & (counts < counts.max() / 2))
        if len(counts) > _MAX_KINDS or not len(rare):
            return
        rows = marked & (kinds == rare[0])
        kind = f"whose {name} is like {shown(cells.labels[cells.values[rows.argmax()]])}"
    else:
        return
    guess.warnings.append(
        f"the rows {kind} ({amounts[rows].sum() / amounts[sold].sum():.0%} of the units) count as sales. "
        f"If they are returns, credits or cancellations, {remedy}."
    )


def _setting_without(guess: SpecGuess, name: str, labels: list[str]) -> str:
    conditions = [guess.data.get("where"), *(f"{term(name)} != {_text(each)}" for each in labels)]
    where = " and ".join(filter(None, conditions))
    # A shell's single quotes hold double ones as they are.
    return "--set " + option("data.where", where if '"' in where else where.replace("'", '"'))


def _kinds_of_number(profile: Profile, name: str) -> Ints:
    """Documents of one kind share a prefix, as INV-6 and CN-7 do not, or else a range of numbers."""
    if name in profile.numeric:
        numbers = np.unique(profile.sample(name))
        jumps = np.diff(numbers) > _RANGE_JUMP * np.median(np.diff(numbers))
        return np.searchsorted(numbers[1:][jumps], profile.values(name), side="right")
    cells = profile.table.labels(name)
    prefixes = [_FROM_DIGIT.sub("", each) for each in cells.labels]
    return np.unique(prefixes, return_inverse=True)[1][cells.values]


def _may_mark_rows(profile: Profile, name: str) -> bool:
    """Whether its heading leaves that open, as that of a price, a shop or a customer does not."""
    role = profile.roles[name]
    if profile.table.kind(name) == "date":
        return role not in KNOWN_IN_ADVANCE
    if name in profile.numeric and role is not Role.STATUS:
        is_open = role in (Role.UNKNOWN, Role.CODE, Role.IDENTIFIER, Role.OPEN, Role.CLOSED)
        is_code = is_open and profile.is_integer(name) and not numbers_lines(profile, name)
        return is_code or _GIVEN_BACK.search(name)
    if role is Role.EVENT and any(map(_SOLD.fullmatch, profile.table.labels(name).labels[:_MAX_STATES])):
        return True
    return role not in (*KNOWN_IN_ADVANCE, Role.CALENDAR, Role.PLACE, Role.PERSON, Role.SOLD_OUT)


def _holds_states(profile: Profile, name: str, time: TimeColumn, groups: list[str]) -> bool:
    """A few values, of which one is usual and another is rare, whatever the series and the day."""
    if profile.label_count(name) > _MAX_STATES:
        return False
    if profile.roles[name] is Role.STATUS:
        return True
    codes, series = profile.codes([name]), profile.codes([each for each in groups if each != name])
    counts = np.unique(codes[profile.kept], return_counts=True)[1]
    # A report's headings and subtotals have no date.
    lines = profile.kept & ~np.isnan(time.order)
    return (
        _is_uneven(counts)
        and not is_determined_by(codes[lines], series[lines])
        and profile.dependence(codes, time.days) < 0.9
    )


def _is_uneven(counts: Ints) -> bool:
    """Whether one value is usual and another rare. Among a very few, two may share the usual rows."""
    if 2 * counts.max() > counts.sum():
        return bool(counts.max() > 2 * counts.min())
    return bool(len(counts) <= _MAX_KINDS and counts.max() > 3 * counts.min())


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
