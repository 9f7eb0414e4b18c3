"""Tables as people really save them: delimited text, workbooks, Parquet and frames."""

from drocli.data.tables.cells import Cells
from drocli.data.tables.dialect import Dialect
from drocli.data.tables.numerals import parse_number
from drocli.data.tables.reading import read_table, stream_table
from drocli.data.tables.table import Table
from drocli.data.tables.words import label_key
from drocli.names import fold

__all__ = ["Cells", "Dialect", "Table", "fold", "label_key", "parse_number", "read_table", "stream_table"]
