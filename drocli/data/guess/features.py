"""Which of the remaining columns are known in advance and say something new."""

import numpy as np

from drocli.data.calendar import Calendar, date_part
from drocli.data.guess.profile import (
    Profile,
    TimeColumn,
    correlation,
    is_code,
    is_determined_by,
)
from drocli.data.guess.roles import AMOUNTS, KNOWN_IN_ADVANCE, LINE_TOTAL, SERIES, Role
from drocli.data.guess.spec_guess import SpecGuess, option
from drocli.data.health import hashed
from drocli.errors import listing
from drocli.model import Floats, Ints

MAX_LABELS = 60
AFTERWARDS = "known only afterwards"
A_LINE = "describes a line, not a period"
IDENTIFIER = "an identifier"
_LATER_ROLES = (*AMOUNTS, Role.MONEY, Role.AFTERWARDS, Role.STOCK, Role.SOLD_OUT, Role.IN_STOCK)
_LAGS = (1, 2, 3, 4, 7, 12, 14, 24, 28, 52, 364, 365)
# A column that follows the demand this closely is seldom known in advance, unless its name says so.
_LEAK_CORRELATION = 0.9


class FeatureSelector:
    """Adds each column to the guess as a feature, or says why not. `rows` are those of one series."""

    def __init__(
        self, profile: Profile, time: TimeColumn | None, guess: SpecGuess, rows: Ints, is_transactional: bool
    ) -> None:
        self.profile, self.guess, self.is_transactional = profile, guess, is_transactional
        self.dates = None if time is None else time.dates
        self.rows = rows if time is None else rows[np.argsort(time.order[rows], kind="stable")]
        self.series = profile.codes(guess.data.get("group_by", []))[profile.sampled_rows]

    def add(self, names: list[str], is_market: bool) -> None:
        guess = self.guess
        for name in names:
            reason = self._unusable(name) or (None if is_market else self._known_later(name))
            if reason := reason or (self._redundant(name) if "period" in guess.data else None):
                guess.leave_out([name], reason)
                continue
            guess.features.append(name)
            if self._is_coded(name):
                guess.suggest("categories", [], "codes, not amounts")
                guess.data["categories"] = list(dict.fromkeys([*guess.data["categories"], name]))
            if not guess.forecast:
                guess.context[name] = self._latest(name)
        unnamed = self.profile.named(
            Role.UNKNOWN, among=[n for n in guess.features if n in self.profile.numeric]
        )
        amounts = [n for n in unnamed if self.profile.sample(n).min() >= 0 and not self.profile.is_flag(n)]
        if amounts and self.dates is not None and not is_market:
            both = option("--outcome", ",".join([*guess.outcomes[:20], amounts[0]]), " ")
            guess.doubts.append(
                f"taken as known in advance: {listing(amounts, 3)}. Remove from features what is not; "
                f"for another demand, use {both}"
            )

    def _is_coded(self, name: str) -> bool:
        return self.profile.roles[name] in SERIES and is_code(self.profile, name)

    def _latest(self, name: str) -> float | str:
        rows = self.rows[~self.profile.missing(name)[self.rows]]
        row = rows[-1] if len(rows) else int(self.profile.missing(name).argmin())
        if name in self.profile.numeric and not self._is_coded(name):
            return float(self.profile.values(name)[row])
        labels = self.profile.table.labels(name)
        return labels.labels[labels.values[row]]

    def _unusable(self, name: str) -> str | None:
        profile, role = self.profile, self.profile.roles[name]
        if profile.table.kind(name) == "date":
            return "a date"
        if role in (Role.IDENTIFIER, Role.PERSON) or profile.counts_up(name):
            return A_LINE if role is Role.PERSON else IDENTIFIER
        if name not in (*profile.numeric, *profile.texts) or self._costs_rows(name):
            return "too often empty"
        if name in profile.numeric and profile.table.numbers(name).bad.any():
            return "not all numbers"
        if profile.is_constant(name):
            return "never changes"
        is_category = name in profile.texts or self._is_coded(name)
        if is_category and profile.label_count(name) > min(MAX_LABELS, len(profile.table) // 2):
            return IDENTIFIER if role in SERIES else "too many categories"
        return None

    def _costs_rows(self, name: str) -> bool:
        """Whether its empty cells would cost many rows, or the latest, on which a forecast rests."""
        if not self.guess.forecast:
            return self.profile.empty_share(name) > 0.2
        return self.profile.empty_share(name) > 0.05 or bool(self.profile.missing(name)[self.rows[-1]])

    def _known_later(self, name: str) -> str | None:
        profile, role = self.profile, self.profile.roles[name]
        if name not in profile.numeric:
            return AFTERWARDS if role in (Role.SOLD_OUT, Role.AFTERWARDS) else None
        if role in _LATER_ROLES or (role in (Role.UNKNOWN, Role.PRICE) and LINE_TOTAL.search(name)):
            return AFTERWARDS
        if role is Role.FORECAST or profile.is_flag(name) or self.dates is None and role is not Role.UNKNOWN:
            return None
        values, demands = profile.values(name)[self.rows], self._demands()
        # Without dates, a close relation may be the very thing to learn, so only an exact one counts.
        threshold = _LEAK_CORRELATION if self.dates is not None and role is Role.UNKNOWN else 0.9999
        leaks = len(values) >= 10 and any(correlation(values, each) > threshold for each in demands)
        return AFTERWARDS if leaks or name in profile.totals else None

    def _demands(self) -> list[Floats]:
        demands = [self.profile.values(name)[self.rows] for name in self.guess.outcomes[:20]]
        return [*demands, np.sum(demands, axis=0)] if len(demands) > 1 else demands

    def _redundant(self, name: str) -> str | None:
        """Why a column adds nothing: a forecast has its own lags and calendar, and a series its level."""
        profile, role = self.profile, self.profile.roles[name]
        if self.dates is None:
            return None
        if self.guess.forecast and (role is Role.LAG or (name in profile.numeric and self._is_lag(name))):
            return "a lag of the demand, which the forecast builds itself"
        cells, dates = profile.cells(name)[profile.sampled_rows], self.dates[profile.sampled_rows]
        if is_determined_by(cells, self.series):
            return "the same throughout each series"
        if self.is_transactional and not self._describes_the_day(name):
            return A_LINE
        if role in KNOWN_IN_ADVANCE:
            return None
        parts = (date_part(part, dates) for part in ("weekday", "month", "year", "day"))
        if self.guess.forecast and (role is Role.CALENDAR or any(is_determined_by(cells, p) for p in parts)):
            return "restates the date"
        return None

    def _describes_the_day(self, name: str) -> bool:
        """Whether a series' lines of one day agree on it. The weather may change within a day."""
        profile, role = self.profile, self.profile.roles[name]
        if role is Role.WEATHER or self.dates is None:
            return True
        keys = Calendar.of_period(self.guess.data["period"]).periods(self.dates).astype(np.int64)
        # Lines of one order agree on much else, so other columns must hold for all series alike.
        if role in KNOWN_IN_ADVANCE:
            keys = hashed([keys, profile.codes(self.guess.data.get("group_by", []))])
        return profile.dependence(profile.cells(name), keys) > (0.9 if role in KNOWN_IN_ADVANCE else 0.99)

    def _is_lag(self, name: str) -> bool:
        values = self.profile.values(name)[self.rows]
        return any(
            correlation(values[lag:], demand[:-lag]) > 0.9999
            for demand in self._demands()
            for lag in _LAGS
            if lag < len(values) - 10
        )
