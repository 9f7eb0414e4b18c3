"""The table in the shape that the spec will give it. Each step notes its keys, and returns the new table."""

import numpy as np

from drocli.data.shaping.across import naming_columns, unpivoted
from drocli.data.shaping.added_columns import with_joined_date, with_row_count
from drocli.data.shaping.shapes import reshaped
from drocli.data.survey import implied, markets
from drocli.data.survey.findings import Survey
from drocli.data.survey.profile import Profile
from drocli.data.survey.roles import Role, role_of
from drocli.parallel import Runner
from drocli.tables import Table

_LEAST_PERIOD_COLUMNS = 3


def a_row_a_period(table: Table, found: Survey, outcomes: list[str]) -> tuple[Table, list[str]]:
    """Where the table has a column for each period, its cells become the outcome, or the assets' values."""
    periods = table.periods()
    is_across = len(periods) >= max(_LEAST_PERIOD_COLUMNS, len(table.names) / 3)
    if "across" not in found.data and (not is_across or any(map(table.has, outcomes))):
        return table, outcomes
    found.suggest("across", "dates", "a column for each period")
    others = [name for name in table.names if name not in periods]
    names = naming_columns(table, others) if len(table) > 1 and "group_by" not in found.data else []
    rows = list(np.array([table.numbers(name).values for name in periods]).T[:30])
    is_named = any(role_of(name) is Role.ASSET for name in names)
    is_market = found.is_market or is_named or all(map(markets.are_returns, rows))
    if found.may_be_market and len(names) == 1 and is_market:
        found.suggest("assets", names[0], "a row for each asset")
    elif names:
        found.suggest("group_by", names, "each is a series of its own")
    table, spec = unpivoted(table, found.draft(outcomes), Runner())
    found.suggest("time", spec.data.time, "a name for the periods")
    if spec.data.assets:
        found.suggest("values", spec.data.values, "a name for the cells")
        return table, outcomes
    return table, spec.problem.outcomes or []


def one_date_column(table: Table, found: Survey) -> Table:
    implied.find_date_parts(table, found)
    if parts := found.data.get("date_parts"):
        table, spec = with_joined_date(table, found.draft([]))
        found.suggest("time", spec.data.time, "a name for the date")
        found.leave_out(list(map(table.find, parts.values())), "part of the date")
    return table


def a_column_of_ones(table: Table, found: Survey, outcomes: list[str]) -> tuple[Profile, list[str]]:
    table, spec = with_row_count(table, found.draft(outcomes).changed(data={"period": "day"}))
    return Profile(table), spec.problem.outcomes or []


def a_column_an_asset(table: Table, found: Survey, outcomes: list[str]) -> tuple[Profile, list[str]]:
    """Also returns the assets' columns."""
    spec = found.draft(outcomes).changed(data={"across": None, "period": None, "date_parts": {}})
    table, spec = reshaped(table, spec, Runner())
    profile, assets = Profile(table), [table.find(name) for name in spec.problem.outcomes or []]
    found.left_out = {name: why for name, why in found.left_out.items() if name not in table.names}
    others = [name for name in profile.numeric if name not in assets and not markets.is_index(name)]
    found.leave_out([name for name in others if name != found.data.get("time")], "not the chosen value")
    return profile, assets
