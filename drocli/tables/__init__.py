"""Tables as people really save them: delimited text, workbooks, Parquet and frames."""

from drocli.names import fold
from drocli.tables.dialect import Dialect
from drocli.tables.reading import read_table, stream_table
from drocli.tables.table import Table
from drocli.tables.typed import category_code, typed_date
from drocli.tables.values.calendars import month_number
from drocli.tables.values.cells import Cells
from drocli.tables.values.clock_changes import in_repeated_hour, in_skipped_hour
from drocli.tables.values.kinds import Kind
from drocli.tables.values.numerals import parse_number
from drocli.tables.values.periods import NamedPeriod
from drocli.tables.values.words import label_key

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
    "label_key",
    "month_number",
    "parse_number",
    "read_table",
    "stream_table",
    "typed_date",
]
