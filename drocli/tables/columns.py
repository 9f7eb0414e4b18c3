"""A column before it is parsed (`Column` and its kinds of storage), and after (`Cells`)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.errors import InputError
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.names import trim
from drocli.tables.cells import format_number, key_function, plain_number, split_clock

# How many cells are looked at for a first guess at what a column holds.
SAMPLE_ROWS = 100
_SWAP_POINT_AND_COMMA = str.maketrans(",.", ".,")

# Dictionary encoding: the distinct texts in order of appearance, and each cell's index among them.
Encoded = tuple[list[str], Ints]


class Column:
    """Raw cells, held as a list of texts. Subclasses keep them in an array or in the file's bytes."""

    # Values that the source itself types as numbers (NaN for other cells) or as dates.
    stored_numbers: Floats | None = None
    stored_dates: AnyArray | None = None
    # For stored dates with a time zone, the seconds by which each is ahead of UTC.
    stored_offsets: AnyArray | None = None

    # Set where parsing has already shown that most cells are numbers.
    is_numeric = False
    # Set where the numbers stand for dates, as 202401 does in an unnamed first column.
    is_dated = False
    # The first row that holds a formula with no result.
    uncalculated_row: int | None = None

    def __init__(self, texts: Sequence[str]) -> None:
        self._texts = texts

    def __len__(self) -> int:
        return len(self._texts)

    def texts(self) -> Sequence[str]:
        return self._texts

    def at(self, rows: Sequence[int]) -> list[str]:
        return [self._texts[row] for row in rows]

    def first(self, count: int) -> list[str]:
        return self.at(range(min(count, len(self))))

    def sample(self) -> list[str]:
        """Cells from all over the column. The steps are uneven, as a fixed one could meet just one series."""
        step = max(1, len(self) // SAMPLE_ROWS)
        strata = np.arange(len(self) // step)
        return self.at((strata * step + strata % step).tolist())

    def encoded(self) -> Encoded:
        return encode(self.texts())

    def distinct(self) -> list[str]:
        return self.encoded()[0]

    def iso_times(self) -> AnyArray | None:
        """A shortcut for long columns: the times, if every cell is written as 2024-01-31 07:15:30."""
        return None

    def days_and_clocks(self) -> tuple[Encoded, Encoded]:
        """The two parts that `split_clock` makes of each cell."""
        texts, codes = self.encoded()
        parts = [split_clock(text) for text in texts]
        days, day_codes = encode([day for day, _ in parts])
        clocks, clock_codes = encode([clock for _, clock in parts])
        return (days, day_codes[codes]), (clocks, clock_codes[codes])

    def plain(self, mark: str) -> Floats:
        """`plain_numbers` of the cells. The array may be shared, so copy it before changing it."""
        return plain_numbers(self.texts(), mark)

    def floats(self) -> Floats:
        """The stored numbers, or else the plain ones with a decimal point; NaN for other cells."""
        return self.plain(".") if self.stored_numbers is None else self.stored_numbers

    def part(self, rows: slice | Ints) -> "Column":
        """A column of some of the rows, in rising order."""
        return type(self)(self._texts[rows] if isinstance(rows, slice) else self.at(rows.tolist()))


class StoredNumber(str):
    """The text of a cell that a workbook or frame stores as a number. `data.decimal` does not apply to it."""


class Uncalculated(StoredNumber):
    """A workbook's formula that has no result. It passes for a number until its column is read."""


def never_calculated(where: str) -> InputError:
    return InputError(
        f"{where}: the formulas were never calculated, so the file holds no values for them.\n"
        "Open the workbook in a spreadsheet program, recalculate it and save it."
    )


class MixedColumn(Column):
    """Text among which some cells are `StoredNumber`."""

    def __init__(self, texts: Sequence[str]) -> None:
        super().__init__(texts)
        self.uncalculated_row = next(
            (row for row, text in enumerate(texts) if type(text) is Uncalculated), None
        )
        self.stored_numbers = np.array(
            [plain_number(text) if type(text) is StoredNumber else np.nan for text in texts]
        )


class ArrayColumn(Column):
    """A typed array of numbers, flags or dates."""

    def __init__(self, values: AnyArray, offsets: AnyArray | None = None) -> None:
        self._values = values
        self.stored_offsets = offsets
        if values.dtype.kind == "M":
            self.stored_dates = values.astype("datetime64[s]")
        else:
            self.stored_numbers = values.astype(np.float64, copy=False)
            self.is_numeric = True

    def __len__(self) -> int:
        return len(self._values)

    def texts(self) -> Sequence[str]:
        return self._format(slice(None))

    def at(self, rows: Sequence[int]) -> list[str]:
        return self._format(np.asarray(rows, dtype=np.intp))

    def encoded(self) -> Encoded:
        _, firsts, codes = np.unique(self._values, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        texts, merged = encode(self._format(firsts[order]))
        return texts, merged[np.argsort(order)][codes]

    def part(self, rows: slice | Ints) -> Column:
        offsets = self.stored_offsets
        return ArrayColumn(self._values[rows], None if offsets is None else offsets[rows])

    def _format(self, rows: slice | Ints) -> list[str]:
        if self.stored_dates is not None:
            stamps = np.datetime_as_string(self.stored_dates[rows]).tolist()
            return [each.removesuffix("T00:00:00").replace("NaT", "").replace("T", " ") for each in stamps]
        values = self._values[rows].tolist()
        if self._values.dtype in (np.float16, np.float32):
            # Widened to 64 bits, the category 0.1 would be spelled 0.10000000149011612.
            values = self._values[rows].astype(str).tolist()
        if self._values.dtype.kind == "f":
            return [format_number(float(value)) for value in values]
        return [str(value).lower() for value in values]


def encode(texts: Sequence[str]) -> Encoded:
    codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return list(codes), np.fromiter(map(codes.__getitem__, texts), np.intp, len(texts))


def plain_numbers(texts: Sequence[str], mark: str) -> Floats:
    """The cells that are plain numbers with this decimal mark; NaN for the others."""
    if mark == ",":
        texts = [text.translate(_SWAP_POINT_AND_COMMA) for text in texts]
    # Python reads 2024_01 as a number.
    if "_" not in "".join(texts):
        try:
            return np.fromiter(map(float, texts), np.float64, len(texts))
        except ValueError:
            pass
    return np.fromiter(map(plain_number, texts), np.float64, len(texts))


@dataclass(eq=False)
class Cells:
    """A column parsed as numbers, dates or categories.

    `missing` marks empty, n/a and infinite cells, and `bad` any other cell that is not of this kind.
    For categories, `values` are indices into `labels`.
    Dates are local wall-clock times. Their `offsets`, where the source gives any, are seconds ahead of UTC.
    Dates of numbered weeks keep their codes, such as 202052, in `weeks`; `short` marks those of a part week.
    """

    values: AnyArray
    missing: Flags
    bad: Flags
    labels: tuple[str, ...] = ()
    offsets: AnyArray | None = None
    weeks: AnyArray | None = None
    short: Flags | None = None

    def code(self, text: str) -> int | None:
        """The index in `labels` of the one category that this text names."""
        codes = self.codes(text)
        return codes[0] if len(codes) == 1 else None

    def codes(self, text: str) -> list[int]:
        """The indices in `labels` that this text may name. Its own spelling comes before any other."""
        codes = self._codes.get(self._key(text), [])
        return [code for code in codes if self.labels[code] == trim(text)] or codes

    @cached_property
    def _key(self) -> Callable[[str], str]:
        return key_function(self.labels)

    @cached_property
    def _codes(self) -> dict[str, list[int]]:
        codes: dict[str, list[int]] = {}
        for code, label in enumerate(self.labels):
            codes.setdefault(self._key(label), []).append(code)
        return codes
