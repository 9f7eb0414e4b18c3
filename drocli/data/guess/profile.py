"""Plain facts about a table's columns, worked out once, and the column that orders its rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.data.calendar import DAY, HOUR, seconds
from drocli.data.column_names import Terms, words_of
from drocli.data.guess.roles import LATER_DATE, SERIES, Role, role_of
from drocli.data.guess.spec_guess import SpecGuess, option
from drocli.data.health import hashed, repeated
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.tables import Table

ROWS_SAMPLED = 20_000
_MIN_PAIRS = 10
YEAR_NAMES = Terms("year, yr, jahr, annee, ano, anno, jaar, год, 年")
_DATE = Terms("date, *datum, time, timestamp")
_WEEK = Terms("week, woche")
_COUNTER = Terms("t, (?:day|week|month|period|time|tag|woche|periode)(?: (?:no|nr|num|number|id|index))?")


class Profile:
    """`numeric` are the columns that hold some number, and `texts` those of words or codes."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.roles = {name: role_of(name) for name in table.names}
        self.numeric = [
            name
            for name in table.names
            if table.kind(name) == "number" and np.isfinite(table.numbers(name).values).any()
        ]
        self.texts = [name for name in table.names if table.kind(name) == "text"]
        # The columns that are a quantity times a price, once these are known.
        self.totals: list[str] = []
        self._samples: dict[str, Floats] = {}
        self.keep(np.ones(len(table), dtype=bool))

    def keep(self, kept: Flags) -> None:
        """Judge by these rows from now on. A sample is random, since a stride could meet one series only."""
        self.kept, rows = kept, np.flatnonzero(kept)
        if len(rows) > ROWS_SAMPLED:
            rows = np.sort(np.random.default_rng(0).choice(rows, ROWS_SAMPLED, replace=False))
        self.sampled_rows, self._samples = rows, {}

    def values(self, name: str) -> Floats:
        return self.table.numbers(name).values

    def cells(self, name: str) -> AnyArray:
        """A column's numbers, or else the codes of its labels."""
        return self.values(name) if name in self.numeric else self.table.labels(name).values

    def sample(self, name: str) -> Floats:
        """Some of the column's numbers, and never none."""
        if name not in self._samples:
            values = self.values(name)
            some = values[self.sampled_rows] if np.isfinite(values[self.sampled_rows]).any() else values
            self._samples[name] = some[np.isfinite(some)]
        return self._samples[name]

    def named(self, *roles: Role, among: Sequence[str] | None = None) -> list[str]:
        return [name for name in (self.numeric if among is None else among) if self.roles[name] in roles]

    def is_integer(self, name: str) -> bool:
        return name in self.numeric and not (self.sample(name) % 1).any()

    def is_flag(self, name: str) -> bool:
        return name in self.numeric and bool(np.isin(self.sample(name), (0, 1)).all())

    def is_constant(self, name: str) -> bool:
        if name in self.numeric:
            return bool(np.nanmin(self.values(name)) == np.nanmax(self.values(name)))
        return self.label_count(name) <= 1

    def label_count(self, name: str) -> int:
        """For numbers, as far as the sample shows."""
        return (
            len(np.unique(self.sample(name))) if name in self.numeric else len(self.table.labels(name).labels)
        )

    def missing(self, name: str) -> AnyArray:
        if self.table.kind(name) == "date":
            return self.table.dates(name).missing
        return (self.table.numbers if name in self.numeric else self.table.labels)(name).missing

    def empty_share(self, name: str) -> float:
        return float(self.missing(name)[self.sampled_rows].mean())

    def dependence(self, values: AnyArray, keys: AnyArray) -> float:
        """How nearly the keys determine the values: 1 if they do, and about 0 if they say nothing of them.

        This is Cohen's kappa for random pairs of rows with one key. Floats differ by their distance in rank.
        """
        rows = np.random.default_rng(0).permutation(self.sampled_rows)
        rows = rows[~np.isnan(values[rows]) & ~np.isnan(keys[rows])]
        ranks = np.searchsorted(np.sort(values[rows]), values[rows])
        order = np.argsort(keys[rows], kind="stable")
        within = np.diff(ranks[order])[np.diff(keys[rows][order]) == 0]
        if len(within) < _MIN_PAIRS or not ranks.any():
            return 0.0
        distance = np.abs if values.dtype.kind == "f" else np.count_nonzero
        usual = np.sum(distance(np.diff(ranks))) / (len(rows) - 1)
        return float(1 - np.sum(distance(within)) / len(within) / usual)

    def unit_prices(self, quantity: str) -> list[Floats]:
        """Each column of money as it stands, and for each unit: one of them may be the price."""
        money = [*self.totals[:1], *self.named(Role.PRICE)[:2], *self.named(Role.MONEY)[:2]]
        units = np.where(self.values(quantity) == 0, np.nan, self.values(quantity))
        return [np.round(self.values(name) / each, 2) for name in money for each in (units, 1)]

    def counts_up(self, name: str) -> bool:
        """A row number, or a ticket number that several lines share."""
        if not self.is_integer(name) or len(self.table) <= 5:
            return False
        steps = np.abs(np.diff(self.values(name)[:ROWS_SAMPLED]))
        if (steps == 1).all() and self.label_count(name) > len(steps) / 2:
            return True
        ranked = np.unique(self.values(name)[:ROWS_SAMPLED])
        is_sorted = np.ptp(self.values(name)[:ROWS_SAMPLED]) == steps.sum()
        is_dense = bool((np.diff(ranked) == 1).all())
        return len(ranked) > max(20, len(steps) / 10) and is_dense and (is_sorted or len(ranked) > len(steps))

    def codes(self, names: Sequence[str]) -> Ints:
        """A number for each row, the same for rows that agree in these columns."""
        codes = np.zeros(len(self.table), dtype=np.int64)
        for name in names:
            cells = self.table.labels(name)
            codes = codes * (len(cells.labels) + 1) + cells.values + 1
        return codes


def is_determined_by(values: AnyArray, *keys: AnyArray) -> bool:
    """Whether rows with the same keys always have the same value, and enough of them share keys to tell."""
    cells = distinct_count(*keys)
    return cells <= 0.7 * len(values) and distinct_count(values, *keys) == cells


def distinct_count(*columns: AnyArray) -> int:
    """The number of different rows that these columns make."""
    return len(columns[0]) - len(repeated(hashed(list(columns))))


def correlation(first: Floats, second: Floats) -> float:
    """Pearson's correlation over the rows that have both values, or 0 where it is not defined."""
    both = np.isfinite(first) & np.isfinite(second)
    if both.sum() < 3 or not (np.ptp(first[both]) and np.ptp(second[both])):
        return 0.0
    return float(np.corrcoef(first[both], second[both])[0, 1])


def is_code(profile: Profile, name: str) -> bool:
    """Whole numbers that name things: by their name, or since they recur as counts do not."""
    if not profile.is_integer(name) or profile.roles[name] not in (*SERIES, Role.UNKNOWN):
        return False
    values, counts = np.unique(profile.sample(name), return_counts=True)
    if profile.roles[name] is not Role.UNKNOWN:
        return not _one_of_many(profile, name)
    # Amounts of five digits seldom recur, unless they are round.
    if values[0] >= 10_000 and (values % 10).any() and 1 < len(values) < counts.sum() / 5:
        return True
    is_sampled = len(profile.table) > len(profile.sampled_rows)
    noise = 3 * counts.min() ** 0.5 if is_sampled else 0
    return len(counts) > 1 and counts.min() >= 8 and counts.max() <= 1.2 * counts.min() + noise


def numbers_lines(profile: Profile, name: str) -> bool:
    """`Item` 1, 2, 3 or 10, 20, 30: every order has a first line, and no number twice."""
    if name not in profile.numeric or profile.sample(name).min() not in (1, 10, 10_000):
        return False
    values = profile.values(name)
    first = np.count_nonzero(values == profile.sample(name).min())
    orders = profile.named(Role.IDENTIFIER, Role.CODE, Role.UNKNOWN, among=profile.table.names)
    return any(
        first == distinct_count(cells) and distinct_count(cells, values) > 0.95 * len(values)
        for cells in (profile.cells(each) for each in orders if profile.table.kind(each) != "date")
    )


def _one_of_many(profile: Profile, name: str) -> bool:
    """`store 1`, `store 2` and `product A`, `product B` are amounts with a column each."""
    first = words_of(name).split()[0]
    alike = [each for each in profile.numeric if words_of(each).startswith(f"{first} ")]
    return len(alike) > 1 and all(
        role_of(words_of(each).removeprefix(first)) is Role.UNKNOWN for each in alike
    )


@dataclass(eq=False)
class TimeColumn:
    """`dates` are local times, or None where the column only counts periods. `order` sorts the rows."""

    name: str
    dates: AnyArray | None
    order: AnyArray

    @cached_property
    def days(self) -> AnyArray:
        """A number for each row's day, or else its period."""
        return self.order if self.dates is None else seconds(self.dates) // DAY

    @cached_property
    def repeats(self) -> bool:
        """Whether times have several rows, so that rows and not columns tell the series apart."""
        known = self.order[~np.isnan(self.order)]
        return self.is_timestamp or distinct_count(known) < 0.9 * len(known)

    @cached_property
    def is_timestamp(self) -> bool:
        """Times of sale fall anywhere, where readings keep to the clock or to one time of day."""
        if self.dates is None:
            return False
        times = seconds(self.dates[~np.isnat(self.dates)]) % DAY
        return bool(len(times) and np.mean(times % 300 != 0) > 0.2 and np.ptp(times) > HOUR)


def find_time_column(profile: Profile, guess: SpecGuess, outcomes: list[str]) -> TimeColumn | None:
    """The likeliest column of dates, or else one of years or one that counts periods."""
    table = profile.table
    names = [name for name in table.names if name not in outcomes]
    if "time" in guess.data:
        names = [table.find(guess.data["time"])]
    # A number such as 201905 is a date only in a column that could be one by its name.
    dated = [
        name
        for name in names
        if table.kind(name) == "date"
        or (
            (profile.roles[name] in (Role.CALENDAR, Role.UNKNOWN) or _DATE.search(name))
            and table.holds_dates(name)
        )
    ]
    if len(dated) > 1:
        dated = _by_likelihood(profile, dated)
    if dated:
        guess.leave_out(dated[1:], "another date")
        if dated[1:] and LATER_DATE.search(dated[1]):
            guess.doubts.append(f"to count by {dated[1]}, use --set {option('data.time', dated[1])}")
        return _dated(profile, dated[0])
    calendar = profile.named(Role.CALENDAR)
    for name in (name for name in names if profile.is_integer(name)):
        values = profile.sample(name)
        if YEAR_NAMES.fullmatch(name) and calendar == [name] and values.min() > 1800 and values.max() < 2200:
            return _dated(profile, name) if np.ptp(values) > 5 else None
        # Fewer numbers than these may be the days of a month, or the months of a year.
        is_long = profile.label_count(name) > (12 if _WEEK.search(name) else 31)
        if _COUNTER.fullmatch(name) and set(calendar) <= {name} and is_long:
            return TimeColumn(name, None, profile.values(name))
    return TimeColumn(names[0], None, profile.values(names[0])) if "time" in guess.data else None


def _dated(profile: Profile, name: str) -> TimeColumn:
    instants, cells = profile.table.instants(name), profile.table.dates(name)
    # The two halves of New Year's week share a date, but not their number.
    order = seconds(instants) if cells.weeks is None else cells.weeks
    return TimeColumn(name, cells.values, np.where(np.isnat(instants), np.nan, order))


def _by_likelihood(profile: Profile, dated: list[str]) -> list[str]:
    """An order's date is filled in and comes before its delivery. Unlike a birthday, it is no one's own."""
    days = {name: seconds(profile.table.dates(name).values) // DAY for name in dated}
    known = {
        name: days[name][profile.sampled_rows][~profile.missing(name)[profile.sampled_rows]] for name in dated
    }
    most = max(len(np.unique(each)) for each in known.values())
    owners = profile.named(Role.PERSON, Role.ITEM, among=profile.table.names)

    def doubts(name: str) -> tuple[float, ...]:
        is_owned = any(profile.dependence(days[name], profile.cells(each)) > 0.99 for each in owners)
        return (
            profile.empty_share(name) > 0.2,
            len(np.unique(known[name])) < most / 3,
            is_owned,
            LATER_DATE.search(name),
            round(profile.empty_share(name), 2),
            known[name].mean() if len(known[name]) else np.inf,
        )

    return sorted(dated, key=doubts)
