"""From a spec and a table to series on one calendar, and the contexts to decide for."""

from drocli.data.calendar import DAY, WEEK, YEAR, Calendar
from drocli.data.column_names import HOLIDAY, is_other_spelling
from drocli.data.contexts import (
    SingleContext,
    context_time,
    default_extent,
    extent_of,
    find_series,
    outcome_intervals,
    single_context,
    single_value,
)
from drocli.data.dataset import Dataset, Feature, Series, forecast_features, in_canonical_order, shuffled
from drocli.data.holidays import holiday_calendar
from drocli.data.inputs import Inputs, depends_on_row_order, in_time_order, prepare_inputs, read, read_inputs
from drocli.data.request import (
    Request,
    for_planning,
    load,
    numbered_columns,
    parse_setting,
    refuse_stock_keys,
    region_names,
    request_from,
    split_key,
    with_error_tuning,
)
from drocli.data.side_tables import (
    ContextReader,
    ContextRows,
    SideTable,
    check_context_columns,
    far_value_warning,
    side_table_dialect,
)

__all__ = [
    "Calendar",
    "ContextReader",
    "ContextRows",
    "DAY",
    "Dataset",
    "Feature",
    "HOLIDAY",
    "Inputs",
    "Request",
    "Series",
    "SideTable",
    "SingleContext",
    "WEEK",
    "YEAR",
    "check_context_columns",
    "context_time",
    "default_extent",
    "depends_on_row_order",
    "extent_of",
    "far_value_warning",
    "find_series",
    "for_planning",
    "forecast_features",
    "holiday_calendar",
    "in_canonical_order",
    "in_time_order",
    "is_other_spelling",
    "load",
    "numbered_columns",
    "outcome_intervals",
    "parse_setting",
    "prepare_inputs",
    "read",
    "read_inputs",
    "refuse_stock_keys",
    "region_names",
    "request_from",
    "shuffled",
    "side_table_dialect",
    "single_context",
    "single_value",
    "split_key",
    "with_error_tuning",
]
