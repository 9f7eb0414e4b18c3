"""A spec and a table, to series of features and outcomes and the contexts to decide for."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.data.calendar import Calendar
    from drocli.data.context_table import ContextReader, ContextRows
    from drocli.data.context_values import conditioned, extent_of, filled_in, series_named, time_asked
    from drocli.data.dataset import Dataset, Feature, Series, in_canonical_order, shuffled
    from drocli.data.forecast_keys import (
        for_planning,
        forecast_features,
        refuse_stock_keys,
        with_error_tuning,
    )
    from drocli.data.holidays import holiday_calendar
    from drocli.data.keyed_table import KeyedTable, dialect_beside, single_value
    from drocli.data.one_context import SingleContext, single_context
    from drocli.data.reading import Inputs, prepare_inputs, read, read_inputs
    from drocli.data.request import Request, load, parse_setting, request_from, split_key
    from drocli.data.resolve import numbered, region_names
    from drocli.data.time_axis import DAY, WEEK, YEAR, TimeAxis, Windows, YearGrid
    from drocli.data.time_order import in_time_order, looks_back

_HOMES = {
    "Calendar": "drocli.data.calendar",
    "ContextReader": "drocli.data.context_table",
    "ContextRows": "drocli.data.context_table",
    "DAY": "drocli.data.time_axis",
    "Dataset": "drocli.data.dataset",
    "Feature": "drocli.data.dataset",
    "Inputs": "drocli.data.reading",
    "KeyedTable": "drocli.data.keyed_table",
    "Request": "drocli.data.request",
    "Series": "drocli.data.dataset",
    "SingleContext": "drocli.data.one_context",
    "TimeAxis": "drocli.data.time_axis",
    "WEEK": "drocli.data.time_axis",
    "Windows": "drocli.data.time_axis",
    "YEAR": "drocli.data.time_axis",
    "YearGrid": "drocli.data.time_axis",
    "conditioned": "drocli.data.context_values",
    "dialect_beside": "drocli.data.keyed_table",
    "extent_of": "drocli.data.context_values",
    "filled_in": "drocli.data.context_values",
    "for_planning": "drocli.data.forecast_keys",
    "forecast_features": "drocli.data.forecast_keys",
    "holiday_calendar": "drocli.data.holidays",
    "in_canonical_order": "drocli.data.dataset",
    "in_time_order": "drocli.data.time_order",
    "load": "drocli.data.request",
    "looks_back": "drocli.data.time_order",
    "numbered": "drocli.data.resolve",
    "parse_setting": "drocli.data.request",
    "prepare_inputs": "drocli.data.reading",
    "read": "drocli.data.reading",
    "read_inputs": "drocli.data.reading",
    "refuse_stock_keys": "drocli.data.forecast_keys",
    "region_names": "drocli.data.resolve",
    "request_from": "drocli.data.request",
    "series_named": "drocli.data.context_values",
    "shuffled": "drocli.data.dataset",
    "single_context": "drocli.data.one_context",
    "single_value": "drocli.data.keyed_table",
    "split_key": "drocli.data.request",
    "time_asked": "drocli.data.context_values",
    "with_error_tuning": "drocli.data.forecast_keys",
}
__all__ = [
    "DAY",
    "WEEK",
    "YEAR",
    "Calendar",
    "ContextReader",
    "ContextRows",
    "Dataset",
    "Feature",
    "Inputs",
    "KeyedTable",
    "Request",
    "Series",
    "SingleContext",
    "TimeAxis",
    "Windows",
    "YearGrid",
    "conditioned",
    "dialect_beside",
    "extent_of",
    "filled_in",
    "for_planning",
    "forecast_features",
    "holiday_calendar",
    "in_canonical_order",
    "in_time_order",
    "load",
    "looks_back",
    "numbered",
    "parse_setting",
    "prepare_inputs",
    "read",
    "read_inputs",
    "refuse_stock_keys",
    "region_names",
    "request_from",
    "series_named",
    "shuffled",
    "single_context",
    "single_value",
    "split_key",
    "time_asked",
    "with_error_tuning",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)
