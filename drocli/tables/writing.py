"""Rows of results as polars or pandas frames, with a proper type for each column."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from drocli.errors import InputError
from drocli.model import AnyArray
from drocli.tables.dialect import Dialect
from drocli.tables.reading import read_table

if TYPE_CHECKING:
    import polars as pl

# A code such as 007, or one too long for a float, would not survive as a number.
_CODE = re.compile(r"\s*(0\d|\d{16,}\s*$)")
_WHOLE = re.compile(r"\s*[-+]?\d+\s*")


class HasRows:
    """A result whose rows can be had as a frame."""

    def sheet(self) -> "Sheet":
        raise NotImplementedError

    def to_polars(self) -> "pl.DataFrame":
        """The rows, with the columns of the command's CSV. A figure that a row lacks is null."""
        import polars as pl

        return pl.DataFrame(
            pl.Series(name, each.tolist(), pl.String)
            if each.dtype == object
            else pl.Series(name, each, nan_to_null=True)
            for name, each in self.sheet().columns().items()
        )

    def to_pandas(self) -> Any:
        """As `to_polars`, with NaN for a figure that a row lacks. It needs pandas, but not pyarrow."""
        try:
            import pandas as pd  # type: ignore[import-untyped]
        except ImportError:
            raise InputError("to_pandas needs pandas.\nInstall it, or use to_polars.") from None
        return pd.DataFrame(self.sheet().columns())


@dataclass(eq=False)
class Sheet(HasRows):
    """The header and the rows of a result's CSV.

    The first `echoed` columns repeat a table's cells, as text. The others hold words or figures.
    """

    lines: list[list[Any]]
    echoed: int

    def sheet(self) -> "Sheet":
        return self

    def columns(self) -> dict[str, AnyArray]:
        found: dict[str, AnyArray] = {}
        for position, (name, *values) in enumerate(zip(*self.lines, strict=True)):
            if position < self.echoed:
                column = _as_read(values)
            elif any(isinstance(each, str) for each in values):
                column = np.array(values, dtype=object)
            else:
                column = np.array(values, dtype=int if all(type(each) is int for each in values) else float)
            found[f"{name}.{position}" if name in found else name] = column
        return found


def _as_read(values: list[Any]) -> AnyArray:
    """Numbers or dates if every filled cell is one, and otherwise the text."""
    texts = [str(each) for each in values]
    with suppress(InputError):
        table = read_table({"cells": texts}, Dialect(), lambda _: None)
        kind = table.kind("cells")
        if kind == "date" and not (dates := table.dates("cells")).bad.any():
            days = dates.values.astype("datetime64[D]")
            return (
                days
                if (days == dates.values)[~dates.missing].all()
                else dates.values.astype("datetime64[us]")
            )
        if kind == "number" and not any(map(_CODE.match, texts)) and not table.numbers("cells").bad.any():
            numbers = table.numbers("cells").values
            return numbers.astype(np.int64) if all(map(_WHOLE.fullmatch, texts)) else numbers
    return np.array(texts, dtype=object)
