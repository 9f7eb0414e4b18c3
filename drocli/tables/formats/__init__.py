"""The table of file formats. Each has a module here, which is imported only when such a file is met.

The module defines `read(source, data, conventions) -> Table`. If it can read a file in parts, it also
defines `stream(source, blocks, conventions, rows) -> Iterator[Table]`.
"""

import re
from importlib import import_module
from types import ModuleType

# Each module, and a pattern for the first bytes of its files. The first match wins.
FORMATS = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    # The control code tells Parquet from a text file whose first column is called PAR1.
    "parquet": rb"PAR1[\x00-\x08\x0b\x0c\x0e-\x1f]",
    "delimited": rb"",
}


def format_of(start: bytes) -> ModuleType:
    module = next(module for module, pattern in FORMATS.items() if re.match(pattern, start))
    return import_module(f"{__name__}.{module}")
