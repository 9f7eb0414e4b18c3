"""The steps of a survey: the table's shape, its time, and then a portfolio or a demand."""

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.errors import InputError, shown
from drocli.inputs.filters import matching
from drocli.inputs.hashing import distinct_count
from drocli.inputs.health.far_values import has_returned_goods
from drocli.inputs.resolve import numbered
from drocli.inputs.shaping.across import naming_columns, unpivoted
from drocli.inputs.shaping.added_columns import with_joined_date, with_row_count
from drocli.inputs.shaping.shapes import reshaped
from drocli.inputs.survey import implied, markets
from drocli.inputs.survey.clock import Clock, find_clock
from drocli.inputs.survey.conditions import find_closed, find_other_rows, find_sold_out
from drocli.inputs.survey.demand import find_demand
from drocli.inputs.survey.features import FeatureJudge
from drocli.inputs.survey.findings import Survey, option
from drocli.inputs.survey.profile import Profile
from drocli.inputs.survey.roles import Role, role_of
from drocli.inputs.survey.series import find_series, largest_series
from drocli.inputs.used_columns import UsedColumns
from drocli.model.arrays import Flags
from drocli.problems.base import default_type
from drocli.runtime.runner import Runner
from drocli.spec.schema import Spec
from drocli.tables import Table

_LEAST_PERIOD_COLUMNS = 3
# Without a forecast, these parts of the date serve as features.
_CALENDAR = {"hour": ("weekday", "hour"), "day": ("weekday",)}


def survey(table: Table, found: Survey, outcomes: list[str], runner: Runner) -> Survey:
    """`found` holds what the user has stated, and is filled in."""
    _Surveyor(table, found, runner).run(outcomes)
    return found


class _Surveyor:
    def __init__(self, table: Table, found: Survey, runner: Runner) -> None:
        self.table, self.found, self.runner = table, found, runner
        self.wants_market = bool(found.kind) and problem_type_named(found.kind).decides_weights
        self.may_be_market = self.wants_market or not found.kind

    def run(self, outcomes: list[str]) -> None:
        found = self.found
        periods = self.table.periods()
        is_across = len(periods) >= max(_LEAST_PERIOD_COLUMNS, len(self.table.names) / 3)
        if "across" in found.data or (is_across and not any(map(self.table.has, outcomes))):
            outcomes = self._unpivot(list(periods), outcomes)
        self._join_date(outcomes)
        profile = Profile(self.table)
        clock = find_clock(
            profile, found, [self.table.find(each) for each in outcomes if self.table.has(each)]
        )
        if self.may_be_market and (self.wants_market or not any(map(self.table.has, outcomes))):
            markets.find_shape(profile, clock, found, self.wants_market)
        if "values" in found.data or "assets" in found.data:
            profile, clock, outcomes = self._by_asset(profile, clock, outcomes)
        self.profile, self.clock = profile, clock
        self._warn_of_bad_cells()
        likely, is_market = self._likely_outcomes(outcomes)
        if "count_rows" in found.data or not (outcomes or is_market or self.wants_market):
            outcomes = self._count_rows(outcomes, likely)
            profile, likely = self.profile, [] if outcomes and found.data.get("count_rows") else likely
        if not outcomes:
            implied.refuse_undated_periods(profile, likely)
        found.outcomes = list(dict.fromkeys(map(self.table.find, outcomes))) or likely
        if not found.outcomes or not set(found.outcomes) <= set(profile.numeric):
            raise InputError(
                f"{self.table.name} has no numeric column for the outcome.\nName one with --outcome."
            )
        if set(found.outcomes) & set(likely):
            # An outcome's neighbours are outcomes too: nobody knows them in advance.
            found.leave_out([name for name in likely if name not in found.outcomes], "not known in advance")
        for name in found.outcomes:
            found.left_out.pop(name, None)
        is_market = self.wants_market or (self.may_be_market and self._are_assets(is_market, likely))
        found.kind = found.kind or default_type(is_market, False)
        used = self._market() if is_market else self._demand()
        used += [*found.outcomes, *found.features, *found.data.get("group_by", [])]
        used += [found.data["time"]] if "time" in found.data else []
        if any(profile.missing(self.table.find(name)).any() for name in used if self.table.has(name)):
            found.suggest("missing", "drop", "some cells are empty")

    def _spec(self, outcomes: list[str]) -> Spec:
        keys = self.found.data | {"missing": "drop"}
        return Spec.model_validate({"problem": {"outcomes": outcomes or None}, "data": keys})

    def _unpivot(self, periods: list[str], outcomes: list[str]) -> list[str]:
        """Go on with a row for each period. Returns the name of the cells, unless they are assets' values."""
        table, found = self.table, self.found
        found.suggest("across", "dates", "a column for each period")
        others = [name for name in table.names if name not in periods]
        names = naming_columns(table, others) if len(table) > 1 and "group_by" not in found.data else []
        rows = list(np.array([table.numbers(name).values for name in periods]).T[:30])
        is_named = any(role_of(name) is Role.ASSET for name in names)
        is_market = self.wants_market or is_named or all(map(markets.are_returns, rows))
        if self.may_be_market and len(names) == 1 and is_market:
            found.suggest("assets", names[0], "a row for each asset")
        elif names:
            found.suggest("group_by", names, "each is a series of its own")
        self.table, spec = unpivoted(table, self._spec(outcomes), Runner())
        found.suggest("time", spec.data.time, "a name for the periods")
        if spec.data.assets:
            found.suggest("values", spec.data.values, "a name for the cells")
            return outcomes
        return spec.problem.outcomes or []

    def _join_date(self, outcomes: list[str]) -> None:
        """Go on with a column of dates, if several columns make one."""
        implied.find_date_parts(self.table, self.found)
        if parts := self.found.data.get("date_parts"):
            self.table, spec = with_joined_date(self.table, self._spec(outcomes))
            self.found.suggest("time", spec.data.time, "a name for the date")
            self.found.leave_out(list(map(self.table.find, parts.values())), "part of the date")

    def _count_rows(self, outcomes: list[str], likely: list[str]) -> list[str]:
        """Go on with a column of ones, if each row is one unit. Returns the outcomes."""
        found = self.found
        if "count_rows" not in found.data and implied.is_a_unit_a_row(self.profile, self.clock, likely):
            found.suggest("count_rows", True, "no column holds a quantity, so each row is one unit")
            found.doubts = [f"to sum {name}, use {option('--outcome', name, ' ')}" for name in likely[:1]]
        if not found.data.get("count_rows"):
            return outcomes
        found.leave_out(likely, "not a quantity")
        self.table, spec = with_row_count(self.table, self._spec(outcomes).changed(data={"period": "day"}))
        self.profile = Profile(self.table)
        return spec.problem.outcomes or []

    def _by_asset(
        self, profile: Profile, clock: Clock | None, outcomes: list[str]
    ) -> tuple[Profile, Clock | None, list[str]]:
        """Go on with a column for each asset."""
        found = self.found
        if clock is not None:
            found.suggest("time", clock.name)
        spec = self._spec(outcomes)
        self.table, spec = reshaped(
            self.table, spec.changed(data={"across": None, "period": None, "date_parts": {}}), Runner()
        )
        assets = [self.table.find(name) for name in spec.problem.outcomes or []]
        self.wants_market = self.may_be_market
        profile = Profile(self.table)
        found.left_out = {name: why for name, why in found.left_out.items() if name not in self.table.names}
        others = [name for name in profile.numeric if name not in assets and not markets.is_index(name)]
        found.leave_out([name for name in others if name != found.data.get("time")], "not the chosen value")
        return (
            profile,
            find_clock(profile, found, assets),
            outcomes or [n for n in assets if not markets.is_index(n)],
        )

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
        kept = matching(where, UsedColumns(self.table, self._spec([]))) if where else every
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
