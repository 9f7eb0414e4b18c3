"""Tables as people really save them: delimited text, workbooks, Parquet and frames."""

from drocli.tables.categories import category_code, is_rounded_code, is_same_word, matching_codes, none_code
from drocli.tables.cells import Kind, label_key, month_number, parse_number
from drocli.tables.columns import Cells
from drocli.tables.dates import NamedPeriod, in_repeated_hour, in_skipped_hour
from drocli.tables.dialect import Dialect
from drocli.tables.reading import read_table, stream_table, typed_date
from drocli.tables.table import Table

__all__ = [
    "Cells",
    "Dialect",
    "Kind",
    "NamedPeriod",
    "Table",
    "category_code",
    "fold",
    "in_repeated_hour",
    "in_skipped_hour",
    "is_rounded_code",
    "is_same_word",
    "label_key",
    "matching_codes",
    "month_number",
    "none_code",
    "parse_number",
    "read_table",
    "stream_table",
    "typed_date",
]
