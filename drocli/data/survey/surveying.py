"""The steps of a survey: the table's shape, its time, and then a portfolio or a demand."""

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.data.filters import matching
from drocli.data.hashing import distinct_count
from drocli.data.health.far_values import has_returned_goods
from drocli.data.resolve import numbered
from drocli.data.survey import implied, markets, reshaping
from drocli.data.survey.clock import Clock, find_clock
from drocli.data.survey.conditions import find_closed, find_other_rows, find_sold_out
from drocli.data.survey.demand import find_demand
from drocli.data.survey.features import FeatureJudge
from drocli.data.survey.findings import Survey
from drocli.data.survey.profile import Profile
from drocli.data.survey.roles import Role
from drocli.data.survey.series import find_series, largest_series
from drocli.data.used_columns import UsedColumns
from drocli.errors import InputError, shown
from drocli.model import Flags
from drocli.parallel import Runner
from drocli.problems import default_type
from drocli.tables import Table

# Without a forecast, these parts of the date serve as features.
_CALENDAR = {"hour": ("weekday", "hour"), "day": ("weekday",)}


def survey(table: Table, found: Survey, outcomes: list[str], runner: Runner) -> Survey:
    """`found` holds what the user has stated, and is filled in."""
    table, outcomes = reshaping.a_row_a_period(table, found, outcomes)
    _Surveyor(reshaping.one_date_column(table, found), found, outcomes, runner).run()
    return found


class _Surveyor:
    """`given` are the outcomes that the user or the table's shape has settled."""

    def __init__(self, table: Table, found: Survey, given: list[str], runner: Runner) -> None:
        self.profile, self.found, self.given, self.runner = Profile(table), found, given, runner
        self.wants_market, self.may_be_market = found.is_market, found.may_be_market
        self.clock = find_clock(self.profile, found, [table.find(each) for each in given if table.has(each)])

    @property
    def table(self) -> Table:
        return self.profile.table

    def run(self) -> None:
        found = self.found
        self._find_assets_shape()
        self._warn_of_bad_cells()
        is_market = self._choose_outcomes()
        found.kind = found.kind or default_type(is_market, False)
        used = self._market() if is_market else self._demand()
        if is_market:
            markets.suggest_tuning(found)
        used += [*found.outcomes, *found.features, *found.data.get("group_by", [])]
        used += [found.data["time"]] if "time" in found.data else []
        if any(self.profile.missing(self.table.find(name)).any() for name in used if self.table.has(name)):
            found.suggest("missing", "drop", "some cells are empty")

    def _find_assets_shape(self) -> None:
        found = self.found
        if self.may_be_market and (self.wants_market or not any(map(self.table.has, self.given))):
            markets.find_shape(self.profile, self.clock, found, self.wants_market)
        if "values" not in found.data and "assets" not in found.data:
            return
        if self.clock is not None:
            found.suggest("time", self.clock.name)
        self.profile, assets = reshaping.a_column_an_asset(self.table, found, self.given)
        self.clock, self.wants_market = find_clock(self.profile, found, assets), self.may_be_market
        self.given = self.given or [name for name in assets if not markets.is_index(name)]

    def _choose_outcomes(self) -> bool:
        """Returns whether they are assets."""
        found = self.found
        likely, is_market = self._likely_outcomes(self.given)
        if not (self.given or is_market or self.wants_market):
            implied.find_row_count(self.profile, self.clock, likely, found)
        if found.data.get("count_rows"):
            found.leave_out(likely, "not a quantity")
            self.profile, self.given = reshaping.a_column_of_ones(self.table, found, self.given)
        if not self.given:
            implied.refuse_undated_periods(self.profile, likely)
        found.outcomes = list(dict.fromkeys(map(self.table.find, self.given))) or likely
        if not found.outcomes or not set(found.outcomes) <= set(self.profile.numeric):
            raise InputError(
                f"{self.table.name} has no numeric column for the outcome.\nName one with --outcome."
            )
        if set(found.outcomes) & set(likely):
            # An outcome's neighbours are outcomes too: nobody knows them in advance.
            found.leave_out([name for name in likely if name not in found.outcomes], "not known in advance")
        for name in found.outcomes:
            found.left_out.pop(name, None)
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
        profile, found = self.profile, self.found
        taken = [self.clock and self.clock.name, *found.data.get("group_by", [])]
        free = [name for name in profile.numeric if name not in taken and not profile.counts_up(name)]
        if papers := numbered(free, "y"):
            return papers, False
        # Where the user names the outcome, the other readings are of no interest.
        notes = Survey(found.name, {}) if given else found
        if self.may_be_market:
            if not given:
                markets.refuse_one_asset(profile, self.clock, free)
            if assets := markets.find_assets(profile, self.clock, free, notes, self.wants_market):
                return assets, True
        return find_demand(profile, free, notes) if free else [], False

    def _are_assets(self, likely_are: bool, likely: list[str]) -> bool:
        outcomes = self.found.outcomes
        if len(outcomes) < 2 or (likely_are and set(outcomes) <= set(likely)):
            return len(outcomes) > 1
        columns = [markets.in_order(self.profile, self.clock, name) for name in outcomes]
        is_signed = all(np.mean(each < 0) > 0.05 for each in columns)
        return is_signed or (outcomes != likely and markets.are_prices(columns))

    def _market(self) -> list[str]:
        """Returns the other columns that the spec reads."""
        profile, clock, found = self.profile, self.clock, self.found
        if clock is not None and distinct_count(clock.order) + np.isnan(clock.order).sum() >= len(self.table):
            found.suggest("time", clock.name)
        elif clock is not None:
            self._warn_of_repeats(clock)
        found.forecast, others = False, self._unused()
        if len(found.outcomes) > 1 and all(profile.sample(name).min() > 0 for name in found.outcomes):
            found.suggest("prices", True, "turn the outcomes into returns")
        if not found.data.get("prices"):
            FeatureJudge(profile, clock, found, np.arange(len(self.table)), False).add(others, is_market=True)
            return []
        index = [name for name in others if name in profile.numeric and markets.is_index(name)][:1]
        if index and len(self.table) > 40:
            rule = {"volatility": 20, "of": index[0], "returns": True}
            found.suggest("derive", {"volatility": rule}, "fills itself in for the next period")
            others.remove(index[0])
        found.leave_out(others, "not the price of an asset")
        return index

    def _demand(self) -> list[str]:
        """Returns the other columns that the spec reads."""
        profile, clock, found = self.profile, self.clock, self.found
        are_lines = clock is not None and find_series(profile, clock, found)
        if clock is not None and "time" not in found.data:
            self._warn_of_repeats(clock)
        orders = problem_type_named(found.kind).decides_orders
        found.forecast = found.forecast and orders and "period" in found.data
        found.has_returned_goods = orders and any(
            has_returned_goods(profile.values(n)) for n in found.outcomes
        )
        found.counts_units = orders and not any((profile.values(n) % 1 > 0).any() for n in found.outcomes)
        marks = find_sold_out(profile, found)
        marks += find_closed(profile, found, marks)
        marks += find_other_rows(profile, found)
        found.context, rows = largest_series(profile, found, self._kept())
        others = [name for name in self._unused() if name not in marks]
        FeatureJudge(profile, clock, found, rows, are_lines).add(others, is_market=False)
        parts = _CALENDAR.get(found.data.get("period", ""), ())
        if parts and not found.forecast and not profile.named(Role.CALENDAR, among=found.features):
            names = {part: f"calendar_{part}" if self.table.has(part) else part for part in parts}
            found.suggest("derive", {name: {"calendar": part} for part, name in names.items()})
        found.features += [name for name in found.data.get("derive", {}) if name not in found.features]
        return marks

    def _kept(self) -> Flags:
        """The rows that meet `data.where`, or all if none does: trying the spec reports that."""
        where, every = self.found.data.get("where"), np.ones(len(self.table), dtype=bool)
        kept = matching(where, UsedColumns(self.table, self.found.draft([]))) if where else every
        return kept if kept.any() else every

    def _unused(self) -> list[str]:
        found = self.found
        used = {
            *found.outcomes,
            *found.left_out,
            *found.data.get("group_by", []),
            self.clock and self.clock.name,
        }
        return [name for name in self.table.names if name not in used]

    def _warn_of_repeats(self, clock: Clock) -> None:
        self.runner.warn(
            f"{shown(clock.name)} repeats and no columns tell the rows apart, so it is not used as data.time."
        )
