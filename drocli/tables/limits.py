"""The largest tables that are read. Each limit is well above real use."""

from drocli.errors import InputError

MAX_COLUMNS = 20_000
MAX_LINE_CHARACTERS = 16_000_000
MAX_LINES_IN_CELL = 200
# A sheet is loaded as a rectangle of its filled rows and columns. It is refused if it passes both limits.
MAX_SPARSE_SHEET_CELLS = 5_000_000
MAX_CELLS_PER_FILLED_CELL = 20
MAX_UNPACKED_BYTES = 4_000_000_000
# Real tables pack 3 to 50 times; a file built to exhaust memory packs about 1,000 times.
MAX_PACKING_RATIO = 250
# Parquet stores a constant or counting column in almost no space.
MAX_PARQUET_PACKING_RATIO = 1_000
RATIO_APPLIES_FROM_BYTES = 100_000_000


def check_columns(name: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{name} has {count:,} columns, over the limit of {MAX_COLUMNS:,}.\n"
            "Keep only the columns that you use, with one row for each observation."
        )


def check_ratio(name: str, unpacked: int, packed: int, most: int = MAX_PACKING_RATIO) -> None:
    if unpacked > RATIO_APPLIES_FROM_BYTES and unpacked > most * packed:
        raise InputError(
            f"{name} unpacks to over {most:,} times its size, which is the limit.\n"
            "If you trust the file, save it as plain CSV."
        )


def check_unpacked(name: str, unpacked: int) -> None:
    if unpacked > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e9:g} GB.\n"
            "Keep only the rows and columns that you use."
        )
