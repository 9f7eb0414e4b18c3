"""What a table implies without a column for it: a date in parts, one unit a row, periods without dates."""

import re

import numpy as np

from drocli.data.shaping.added_columns import DATE_PARTS, joined_dates
from drocli.data.survey.clock import YEAR, Clock
from drocli.data.survey.findings import Survey, option
from drocli.data.survey.profile import Profile
from drocli.data.survey.roles import AMOUNTS, Role
from drocli.data.survey.series import are_transactions
from drocli.data.vocabulary import Terms, words_of
from drocli.errors import InputError, listing
from drocli.tables import Table, month_number

_NUMBER = "(?: (?:no|nr|num|number|name))?"
_PARTS = {
    "year": YEAR,
    "quarter": Terms(f"(?:quarter|qtr|quartal|trimestre|kwartaal){_NUMBER}"),
    "month": Terms(f"(?:month|mnth|monat|mois|mes|mese|maand){_NUMBER}, месяц, 月"),
    "week": Terms(f"(?:iso )?(?:week|wk|woche|kw|kalenderwoche|semaine|semana|settimana){_NUMBER}"),
    "day": Terms("day, day of month, tag, jour, dia, giorno, dag, день, 日"),
}
_COUNTED_PERIOD = re.compile(r"(?:d|day|w|wk|week|kw|month|period|tag|woche) [0-9]+")
_LEAST_COUNTED = 6
_PRICES_AN_ITEM = 4


def find_date_parts(table: Table, found: Survey) -> None:
    """Set `data.date_parts`, for a table without a column of dates."""
    if "time" in found.data or any(table.kind(name) == "date" for name in table.names):
        return
    named = {part: name for name in table.names for part, terms in _PARTS.items() if terms.is_all_of(name)}
    for parts in (each for each in DATE_PARTS if set(each) <= set(named)):
        columns = {part: named[part] for part in parts}
        try:
            if np.isnat(joined_dates(table, columns)).all():
                continue
        except InputError as error:
            # Coarser parts would sum the rows into other periods than the table's.
            fault = str(error).splitlines()[0].rstrip(".")
            found.doubts.append(f"{listing(columns.values())} make no date: {fault}")
        else:
            found.suggest("date_parts", columns, "together these are the date")
        return


def find_row_count(profile: Profile, clock: Clock | None, likely: list[str], found: Survey) -> None:
    if "count_rows" not in found.data and _is_a_unit_a_row(profile, clock, likely):
        found.suggest("count_rows", True, "no column holds a quantity, so each row is one unit")
        found.doubts = [f"to sum {name}, use {option('--outcome', name, ' ')}" for name in likely[:1]]


def _is_a_unit_a_row(profile: Profile, clock: Clock | None, likely: list[str]) -> bool:
    """Lines with no quantity: either no number at all, or only the item's price."""
    if clock is None or clock.dates is None or profile.named(*AMOUNTS, among=likely):
        return False
    for name in likely:
        items = [
            profile.label_count(each) for each in profile.texts if profile.roles[each] is not Role.IDENTIFIER
        ]
        is_money = profile.roles[name] in (Role.PRICE, Role.MONEY) or not profile.is_whole(name)
        is_listed = is_money and profile.label_count(name) <= _PRICES_AN_ITEM * max(items, default=0)
        if profile.roles[name] in (Role.UNKNOWN, Role.MONEY) and not is_listed:
            return False
    return are_transactions(profile, clock, likely)


def refuse_undated_periods(profile: Profile, outcomes: list[str]) -> None:
    """`Week 1`, `Week 2`, ... or `Jan`, `Feb`, ... are no items to order side by side."""
    if profile.named(*AMOUNTS, among=outcomes):
        return
    words = {name: words_of(name) for name in profile.numeric if not profile.is_flag(name)}
    periods = [name for name, each in words.items() if _COUNTED_PERIOD.fullmatch(each) or month_number(each)]
    if len(periods) >= _LEAST_COUNTED:
        raise InputError(
            f"the columns {listing(periods, 3)} of {profile.table.name} look like periods without a year.\n"
            "Name them like 2024-01-08, Jan 2024 or 2024-W02. If they are items, list them with --outcome."
        )
