"""The steps of a guess: the table's shape, its time, and then a portfolio or a demand."""

import re

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.data.amending import amended, codes_side_by_side, empty_means_none, unsold_columns
from drocli.data.column_names import Terms, words_of
from drocli.data.guess.checks import check_items, check_quantity, check_undated
from drocli.data.guess.demand import find_demand, find_sold_out
from drocli.data.guess.features import FeatureSelector
from drocli.data.guess.markets import (
    are_prices,
    are_returns,
    find_assets,
    find_shape,
    in_order,
    is_index,
    refuse_one_asset,
    suggest_tuning,
)
from drocli.data.guess.profile import YEAR_NAMES, Profile, TimeColumn, distinct_count, find_time_column
from drocli.data.guess.roles import AMOUNTS, SERIES, Role, role_of
from drocli.data.guess.sales_rows import (
    doubt_states,
    find_closed,
    find_continued,
    find_other_entries,
    find_other_series,
)
from drocli.data.guess.series import are_transactions, guess_series, largest_series
from drocli.data.guess.spec_guess import SpecGuess, option, term
from drocli.data.health import has_returned_goods
from drocli.data.request import numbered_columns
from drocli.data.reshape import (
    DATE_PARTS,
    filled_down,
    joined_dates,
    key_columns,
    reshaped,
    unpivoted,
    with_joined_date,
    with_row_count,
)
from drocli.data.rows import rows_matching
from drocli.errors import InputError, listing, shown
from drocli.model import Flags
from drocli.names import fold
from drocli.parallel import Runner
from drocli.problems import default_type
from drocli.tables import Table, month_number

# Without a forecast, these parts of the date serve as features.
_CALENDAR = {"hour": ("weekday", "hour"), "day": ("weekday",)}
_MIN_PERIOD_COLUMNS = 3
_NUMBER = "(?: (?:no|nr|num|number|name))?"
_DATE_PART_NAMES = {
    "year": YEAR_NAMES,
    "quarter": Terms(f"(?:quarter|qtr|quartal|trimestre|kwartaal){_NUMBER}"),
    "month": Terms(f"(?:month|mnth|monat|mois|mes|mese|maand){_NUMBER}, месяц, 月"),
    "week": Terms(f"(?:iso )?(?:week|wk|woche|kw|kalenderwoche|semaine|semana|settimana){_NUMBER}"),
    "day": Terms("day, day of month, tag, jour, dia, giorno, dag, день, 日"),
}
_COUNTED_PERIOD = re.compile(r"(?:d|day|w|wk|week|kw|month|period|tag|woche) [0-9]+")
_MIN_COUNTED = 6
_FEW_LOST, _MAX_LOST = 0.02, 1 / 3
_PART_COUNTS = {12: "month", 31: "day", 52: "week", 53: "week"}
_PRICES_AN_ITEM = 4


def guess_spec(table: Table, guess: SpecGuess, outcomes: list[str], runner: Runner) -> SpecGuess:
    """Fill in `guess`, which holds what the user has stated, and return it."""
    if "fill_down" not in guess.data and (names := find_continued(Profile(table))):
        guess.suggest("fill_down", names, "an empty cell repeats the one above it")
    table, outcomes = _unpivot_periods(filled_down(table, guess.data.get("fill_down", [])), guess, outcomes)
    _Guesser(_join_date_parts(table, guess), guess, outcomes, runner).run()
    for warning in guess.warnings:
        runner.warn(warning)
    return guess


class _Guesser:
    """`given` are the outcomes that the user or the table's shape has settled."""

    def __init__(self, table: Table, guess: SpecGuess, given: list[str], runner: Runner) -> None:
        self.profile, self.guess, self.given, self.runner = Profile(table), guess, given, runner
        self.wants_market, self.may_be_market = guess.is_market, guess.may_be_market
        self.time = find_time_column(
            self.profile, guess, [table.find(each) for each in given if table.has(each)]
        )
        codes = guess.data.get(
            "as_written", codes_side_by_side(table, table.names, self.time.name if self.time else None)
        )
        self.profile.table = amended(table, as_written=codes)
        for name in self.profile.named(*SERIES, among=list(map(table.find, codes))):
            if name in self.profile.numeric:
                self.profile.numeric.remove(name)
                self.profile.texts.append(name)

    @property
    def table(self) -> Table:
        return self.profile.table

    def run(self) -> None:
        guess = self.guess
        self._find_assets_shape()
        self._warn_of_bad_cells()
        is_market = self._choose_outcomes()
        guess.kind = guess.kind or default_type(is_market, False)
        used = []
        if is_market:
            self._market()
            suggest_tuning(guess)
        else:
            used = self._demand()
        used += [*guess.outcomes, *guess.features, *guess.data.get("group_by", [])]
        used += [guess.data["time"]] if "time" in guess.data else []
        if "empty_is_none" in guess.remarks:
            guess.data["empty_is_none"] = [name for name in guess.data["empty_is_none"] if name in used]
            if not guess.data["empty_is_none"]:
                del guess.data["empty_is_none"]
        empty = (self.profile.missing(self.table.find(name)) for name in used if self.table.has(name))
        if any(each[self.profile.kept].any() for each in empty):
            guess.suggest("missing", "drop", "some cells are empty")

    def _find_assets_shape(self) -> None:
        guess = self.guess
        if self.may_be_market and (self.wants_market or not any(map(self.table.has, self.given))):
            find_shape(self.profile, self.time, guess, self.wants_market)
        if "values" not in guess.data and "assets" not in guess.data:
            return
        if self.time is not None:
            guess.suggest("time", self.time.name)
        self.profile, assets = _pivot_assets(self.table, guess, self.given)
        self.time, self.wants_market = find_time_column(self.profile, guess, assets), self.may_be_market
        self.given = self.given or [name for name in assets if not is_index(name)]

    def _choose_outcomes(self) -> bool:
        """Returns whether they are assets."""
        guess = self.guess
        likely, is_market = self._likely_outcomes(self.given)
        if not (self.given or is_market or self.wants_market):
            _find_row_count(self.profile, self.time, likely, guess)
        if guess.data.get("count_rows"):
            guess.leave_out(likely, "not a quantity")
            self.profile, self.given = _add_row_count(self.table, guess, self.given)
        if not self.given:
            _refuse_undated_periods(self.profile, likely)
        guess.outcomes = list(dict.fromkeys(map(self.table.find, self.given))) or likely
        if not guess.outcomes or not set(guess.outcomes) <= set(self.profile.numeric):
            raise InputError(
                f"{self.table.name} has no numeric column for the outcome.\nName one with --outcome."
            )
        if set(guess.outcomes) & set(likely):
            # An outcome's neighbours are outcomes too: nobody knows them in advance.
            guess.leave_out([name for name in likely if name not in guess.outcomes], "not known in advance")
        for name in guess.outcomes:
            guess.left_out.pop(name, None)
        return self.wants_market or (self.may_be_market and self._are_assets(is_market, likely))

    def _warn_of_bad_cells(self) -> None:
        for name in self.profile.numeric:
            if (bad := self.table.numbers(name).bad).any():
                self.runner.warn(
                    f"{self.table.where(name, int(bad.argmax()))} is not a number; "
                    "correct it to use the column."
                )

    def _likely_outcomes(self, given: list[str]) -> tuple[list[str], bool]:
        """Those that the table suggests, and whether they are assets."""
        profile, guess = self.profile, self.guess
        taken = [self.time and self.time.name, *guess.data.get("group_by", [])]
        free = [name for name in profile.numeric if name not in taken and not profile.counts_up(name)]
        if numbered := numbered_columns(free, "y"):
            return numbered, False
        # Where the user names the outcome, the other readings are of no interest.
        notes = SpecGuess(guess.name, {}) if given else guess
        if self.may_be_market:
            if not given:
                refuse_one_asset(profile, self.time, free)
            if assets := find_assets(profile, self.time, free, notes, self.wants_market):
                return assets, True
        return find_demand(profile, self.time, free, notes) if free else [], False

    def _are_assets(self, likely_are: bool, likely: list[str]) -> bool:
        outcomes = self.guess.outcomes
        if len(outcomes) < 2 or (likely_are and set(outcomes) <= set(likely)):
            return len(outcomes) > 1
        columns = [in_order(self.profile, self.time, name) for name in outcomes]
        is_signed = all(np.mean(each < 0) > 0.05 for each in columns)
        return is_signed or (outcomes != likely and are_prices(columns))

    def _market(self) -> None:
        profile, time, guess = self.profile, self.time, self.guess
        if time is not None and distinct_count(time.order) + np.isnan(time.order).sum() >= len(self.table):
            guess.suggest("time", time.name)
        elif time is not None:
            self._warn_of_repeats(time)
        may_forecast, guess.forecast, others = guess.forecast, False, self._unused()
        if len(guess.outcomes) > 1 and all(profile.sample(name).min() > 0 for name in guess.outcomes):
            guess.suggest("prices", True, "turn the outcomes into returns")
        if guess.data.get("prices"):
            guess.rescales_returns = may_forecast
            guess.leave_out([name for name in others if is_index(name)], "an index, not an asset")
            guess.leave_out(others, "not the price of an asset")
        else:
            FeatureSelector(profile, time, guess, np.arange(len(self.table)), False).add(
                others, is_market=True
            )

    def _demand(self) -> list[str]:
        """Returns the other columns that the spec reads."""
        profile, time, guess = self.profile, self.time, self.guess
        self._fill_empty_cells()
        marks = find_other_entries(profile, guess)
        profile.keep(self._kept())
        is_transactional = time is not None and guess_series(profile, time, guess)
        if time is not None and "time" not in guess.data:
            self._warn_of_repeats(time)
        orders = problem_type_named(guess.kind).decides_orders
        guess.forecast = guess.forecast and orders and "period" in guess.data
        guess.has_returned_goods = orders and any(
            has_returned_goods(profile.values(n)) for n in guess.outcomes
        )
        guess.counts_units = orders and not any((profile.values(n) % 1 > 0).any() for n in guess.outcomes)
        # A line's stock says nothing of the rest of the day.
        marks += [] if is_transactional else find_sold_out(profile, guess)
        marks += find_closed(profile, guess, marks)
        if time is not None:
            find_other_series(profile, time, guess)
        profile.keep(self._kept())
        states = doubt_states(profile, time, guess, is_transactional, bool(self.given)) if time else []
        if orders and "missing" not in guess.data:
            _refuse_lost_rows(profile, guess)
        if orders and (guess.data.get("count_rows") or not self.given):
            _refuse_unclear_quantity(profile, guess, is_transactional)
        largest, rows = largest_series(profile, guess)
        guess.context = {} if guess.forecast else largest
        others = [name for name in self._unused() if name not in marks]
        if time is None and orders:
            check_undated(profile, guess)
        if time and is_transactional and not guess.is_stated("group_by"):
            check_items(profile, time, guess, others, states)
        if time and orders and (not self.given or "count_rows" in guess.remarks):
            check_quantity(profile, time, guess)
        FeatureSelector(profile, time, guess, rows, is_transactional).add(others, is_market=False)
        parts = _CALENDAR.get(guess.data.get("period", ""), ())
        if parts and not guess.forecast and not profile.named(Role.CALENDAR, among=guess.features):
            names = {part: f"calendar_{part}" if self.table.has(part) else part for part in parts}
            guess.suggest("derive", {name: {"calendar": part} for part, name in names.items()})
        guess.features += [name for name in guess.data.get("derive", {}) if name not in guess.features]
        return marks

    def _fill_empty_cells(self) -> None:
        """Those that mean none: no sale of an item with a column of its own, no holiday, no promotion."""
        profile, guess, time = self.profile, self.guess, self.time
        names = (
            []
            if "across" in guess.data
            else unsold_columns(self.table, guess.outcomes, time.name if time else None)
        )
        events = profile.named(Role.EVENT, Role.UNKNOWN, among=self._unused())
        events += filter(
            profile.is_flag, profile.named(Role.AFTERWARDS, Role.SOLD_OUT, Role.CLOSED, among=self._unused())
        )
        # Events recur, where remarks do not.
        events = [
            n
            for n in events
            if profile.roles[n] is Role.EVENT or profile.label_count(n) < np.sum(~profile.missing(n)) / 2
        ]
        names += [n for n in events if self.table.kind(n) != "date" and empty_means_none(self.table, n)]
        if names:
            guess.suggest("empty_is_none", names, "an empty cell means none")
        profile.table = amended(self.table, empty_is_none=guess.data.get("empty_is_none", []))
        profile.keep(profile.kept)

    def _kept(self) -> Flags:
        """The rows that meet `data.where`, or all if none does: trying the spec reports that."""
        if self.guess.data.get("where") and (kept := rows_matching(self.table, self.guess.draft([]))).any():
            return kept
        return np.ones(len(self.table), dtype=bool)

    def _unused(self) -> list[str]:
        guess = self.guess
        used = {
            *guess.outcomes,
            *guess.left_out,
            *guess.data.get("group_by", []),
            self.time and self.time.name,
        }
        return [name for name in self.table.names if name not in used]

    def _warn_of_repeats(self, time: TimeColumn) -> None:
        self.runner.warn(
            f"{shown(time.name)} repeats and no columns tell the rows apart, so it is not used as data.time."
        )


def _unpivot_periods(table: Table, guess: SpecGuess, outcomes: list[str]) -> tuple[Table, list[str]]:
    """Where the table has a column for each period, its cells become the outcome, or the assets' values."""
    periods = table.periods()
    is_across = len(periods) >= max(_MIN_PERIOD_COLUMNS, len(table.names) / 3)
    if "across" not in guess.data and (not is_across or any(map(table.has, outcomes))):
        return table, outcomes
    guess.suggest("across", "dates", "a column for each period")
    others = [name for name in table.names if name not in periods]
    names = key_columns(table, others) if len(table) > 1 and "group_by" not in guess.data else []
    rows = list(np.array([table.numbers(name).values for name in periods]).T[:30])
    is_named = any(role_of(name) is Role.ASSET for name in names)
    is_market = guess.is_market or is_named or all(map(are_returns, rows))
    if guess.may_be_market and len(names) == 1 and is_market:
        guess.suggest("assets", names[0], "a row for each asset")
    elif names:
        guess.suggest("group_by", names, "each is a series of its own")
    table, spec = unpivoted(table, guess.draft(outcomes), Runner())
    guess.suggest("time", spec.data.time, "a name for the periods")
    if spec.data.assets:
        guess.suggest("values", spec.data.values, "a name for the cells")
        return table, outcomes
    return table, spec.problem.outcomes or []


def _join_date_parts(table: Table, guess: SpecGuess) -> Table:
    _find_date_parts(table, guess)
    if parts := guess.data.get("date_parts"):
        table, spec = with_joined_date(table, guess.draft([]))
        guess.suggest("time", spec.data.time, "a name for the date")
        guess.leave_out(list(map(table.find, parts.values())), "part of the date")
    return table


def _add_row_count(table: Table, guess: SpecGuess, outcomes: list[str]) -> tuple[Profile, list[str]]:
    table, spec = with_row_count(table, guess.draft(outcomes).changed(data={"period": "day"}))
    return Profile(table), spec.problem.outcomes or []


def _pivot_assets(table: Table, guess: SpecGuess, outcomes: list[str]) -> tuple[Profile, list[str]]:
    """Also returns the assets' columns."""
    spec = guess.draft(outcomes).changed(data={"across": None, "period": None, "date_parts": {}})
    table, spec = reshaped(table, spec, Runner())
    profile, assets = Profile(table), [table.find(name) for name in spec.problem.outcomes or []]
    guess.left_out = {name: why for name, why in guess.left_out.items() if name not in table.names}
    others = [name for name in profile.numeric if name not in assets and not is_index(name)]
    guess.leave_out([name for name in others if name != guess.data.get("time")], "not the chosen value")
    return profile, assets


def _find_date_parts(table: Table, guess: SpecGuess) -> None:
    """Set `data.date_parts`, for a table without a column of dates."""
    if "time" in guess.data or any(table.kind(name) == "date" for name in table.names):
        return
    named = {part: name for name in table.names if (part := _date_part_by_values(table, name))}
    named |= {
        part: name
        for name in table.names
        for part, terms in _DATE_PART_NAMES.items()
        if terms.fullmatch(name)
    }
    others = [name for name in table.names if name not in named.values()] if "year" in named else []
    counted = {part: name for name in others if (part := _date_part_by_count(table, name))}
    for parts in (each for each in DATE_PARTS if set(each) <= {*named, *counted}):
        columns = {part: (counted | named)[part] for part in parts}
        try:
            if np.isnat(joined_dates(table, columns)).all():
                continue
        except InputError as error:
            # Coarser parts would sum the rows into other periods than the table's.
            fault = str(error).splitlines()[0].rstrip(".")
            guess.doubts.append(f"{listing(columns.values())} make no date: {fault}")
        else:
            guess.warnings += [
                f"{columns[part]} is taken as the {part}, by its values alone. "
                "If it is not, use --set 'data.date_parts={}'."
                for part in parts
                if part not in named and "date_parts" not in guess.data
            ]
            guess.suggest("date_parts", columns, "together these are the date")
        return


def _date_part_by_values(table: Table, name: str) -> str | None:
    """Under any heading, a few consecutive years that recur are years, and names of months are months."""
    if table.kind(name) == "text":
        labels = table.labels(name).labels
        return (
            "month"
            if len(labels) > _MIN_COUNTED and all(month_number(fold(each)) for each in labels)
            else None
        )
    years = np.unique((values := table.numbers(name).values)[np.isfinite(values)])
    recur = 1 < len(years) <= len(table) / 4 and (np.diff(years) == 1).all()
    return "year" if recur and years[0] >= 1990 and years[-1] < 2100 else None


def _date_part_by_count(table: Table, name: str) -> str | None:
    """Beside a year, the numbers 1 to 12, 31 or 52 may be months, days or weeks, if none is far commoner."""
    if table.kind(name) != "number" or role_of(name) not in (Role.UNKNOWN, Role.CALENDAR, Role.CODE):
        return None
    values, counts = np.unique(table.numbers(name).values, return_counts=True)
    is_run = np.array_equal(values, np.arange(len(values)) + 1) and counts.max() <= 2 * np.median(counts)
    return _PART_COUNTS.get(len(values)) if is_run else None


def _find_row_count(profile: Profile, time: TimeColumn | None, likely: list[str], guess: SpecGuess) -> None:
    if "count_rows" not in guess.data and _is_a_unit_a_row(profile, time, likely):
        guess.suggest("count_rows", True, "no column holds a quantity, so each row is one unit")
        guess.doubts = [f"to sum {name}, use {option('--outcome', name, ' ')}" for name in likely[:1]]


def _is_a_unit_a_row(profile: Profile, time: TimeColumn | None, likely: list[str]) -> bool:
    """Lines with no quantity: either no number at all, or only the item's price."""
    if time is None or time.dates is None or profile.named(*AMOUNTS, among=likely):
        return False
    for name in likely:
        items = [
            profile.label_count(each) for each in profile.texts if profile.roles[each] is not Role.IDENTIFIER
        ]
        is_money = profile.roles[name] in (Role.PRICE, Role.MONEY) or not profile.is_integer(name)
        is_listed = is_money and profile.label_count(name) <= _PRICES_AN_ITEM * max(items, default=0)
        if profile.roles[name] in (Role.UNKNOWN, Role.MONEY) and not is_listed:
            return False
    return are_transactions(profile, time, likely)


def _refuse_lost_rows(profile: Profile, guess: SpecGuess) -> None:
    """`missing: drop` is for a few empty cells. Rows that hold no amount at all lose nothing."""
    filled = profile.kept & ~np.all([profile.missing(name) for name in guess.outcomes], axis=0)
    keys = [*guess.outcomes, *guess.data.get("group_by", []), *filter(None, [guess.data.get("time")])]
    empty = {name: profile.missing(profile.table.find(name))[filled] for name in keys}
    if not filled.any() or (share := np.any(list(empty.values()), axis=0).mean()) <= _FEW_LOST:
        return
    name = max(empty, key=lambda each: empty[each].sum())
    key, meaning = (
        ("empty_is_none", "sold nothing")
        if name in guess.outcomes
        else ("fill_down", "repeats the one above")
    )
    row = int(np.flatnonzero(filled)[empty[name].argmax()])
    setting = option(f"data.{key}", [*guess.data.get(key, []), *(n for n in empty if empty[n].any())])
    place = profile.table.where(name, row)
    cause = f"{place}: the cell is empty, and such cells would cost {share:.0%} of the rows."
    remedy = f"If an empty cell {meaning}, use --set {setting}."
    if share > _MAX_LOST:
        raise InputError(f"{cause}\n{remedy} To leave those rows out, use --set data.missing=drop.")
    # Sales without their date or item are missing from the totals, so the orders would be too small.
    if name not in guess.outcomes:
        guess.warnings.append(f"{cause} {remedy}")


def _refuse_unclear_quantity(profile: Profile, guess: SpecGuess, is_transactional: bool) -> None:
    """A ledger of goods in and out would sum to about nothing, and `3 kg` is no number."""
    name, values = guess.outcomes[0], profile.sample(guess.outcomes[0])
    if is_transactional and -values[values < 0].sum() > values[values > 0].sum() / 2:
        # Where every sale is below 0, the positive rows are the deliveries that were left out.
        other = f" If they are the positive rows, use --set {option('data.where', f'{term(name)} > 0')}."
        raise InputError(
            f"{shown(name)} is below 0 in {np.mean(profile.values(name) < 0):.0%} of the rows of "
            f"{profile.table.name}, as in a ledger of goods in and out.\n"
            f"Export only the sales, as positive numbers.{other if (values > 0).any() else ''}"
        )
    if profile.roles[name] is Role.STOCK:
        raise InputError(
            f"{profile.table.name} holds stock, in {shown(name)}, but no sales.\n"
            f"Export the sales, or use {option('--outcome', name, ' ')} if that is the demand."
        )
    for text in profile.named(Role.DEMAND, Role.QUANTITY, among=profile.texts):
        labels = profile.table.labels(text).labels
        if (
            profile.roles[name] not in (Role.DEMAND, Role.QUANTITY)
            and len(labels) > 1
            and all(each[:1].isdigit() for each in labels)
        ):
            raise InputError(
                f"{shown(text)} looks like the quantity, but holds text such as {shown(labels[-1])}.\n"
                "Leave only the numbers in it, or name another column with --outcome."
            )


def _refuse_undated_periods(profile: Profile, outcomes: list[str]) -> None:
    """`Week 1`, `Week 2`, ... or `Jan`, `Feb`, ... are no items to order side by side."""
    if profile.named(*AMOUNTS, among=outcomes):
        return
    words = {name: words_of(name) for name in profile.numeric if not profile.is_flag(name)}
    periods = [name for name, each in words.items() if _COUNTED_PERIOD.fullmatch(each) or month_number(each)]
    if len(periods) >= _MIN_COUNTED:
        raise InputError(
            f"the columns {listing(periods, 3)} of {profile.table.name} look like periods without a year.\n"
            "Name them like 2024-01-08, Jan 2024 or 2024-W02. If they are items, list them with --outcome."
        )
