"""Any shape of table as the usual one: a column for each outcome, and a column of dates."""

from drocli.data.shaping.across import unpivoted
from drocli.data.shaping.added_columns import with_joined_date, with_row_count
from drocli.data.shaping.assets import one_field, pivoted
from drocli.parallel import Runner
from drocli.spec import Spec
from drocli.tables import Table


def reshaped(table: Table, spec: Spec, runner: Runner) -> tuple[Table, Spec]:
    """The spec comes back with the names of the new columns, so that it reshapes the file alike again."""
    if spec.data.date_parts:
        table, spec = with_joined_date(table, spec)
    if spec.data.count_rows:
        table, spec = with_row_count(table, spec)
    if spec.data.across:
        table, spec = unpivoted(table, spec, runner)
    if spec.data.assets:
        return pivoted(table, spec, runner)
    return one_field(table, spec) if spec.data.values else (table, spec)
