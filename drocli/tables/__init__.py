"""Tables as people really save them: delimited text, workbooks, Parquet and frames."""

from drocli.tables.categories import category_code, is_rounded_code, is_same_word, matching_codes, none_code
from drocli.tables.cells import Kind, label_key, month_number, parse_number
from drocli.tables.clocks import in_repeated_hour, skipped_hours
from drocli.tables.columns import Cells
from drocli.tables.dates import NamedPeriod, week_codes
from drocli.tables.dialect import Dialect
from drocli.tables.one_row import as_columns, row_values
from drocli.tables.reading import read_table, stream_table, typed_date
from drocli.tables.table import Table
from drocli.tables.weeks import LAST_WEEK, date_weeks
from drocli.tables.writing import HasRows, Sheet

__all__ = [
    "Cells",
    "Dialect",
    "HasRows",
    "Kind",
    "LAST_WEEK",
    "NamedPeriod",
    "Sheet",
    "Table",
    "as_columns",
    "category_code",
    "date_weeks",
    "fold",
    "in_repeated_hour",
    "is_rounded_code",
    "is_same_word",
    "label_key",
    "matching_codes",
    "month_number",
    "none_code",
    "parse_number",
    "read_table",
    "row_values",
    "skipped_hours",
    "stream_table",
    "typed_date",
    "week_codes",
]
