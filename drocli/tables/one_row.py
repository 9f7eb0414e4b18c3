"""One row of values as Python hands it over: a dict, a pandas row, or a frame of one row."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from drocli.errors import InputError


def _is_pandas_row(source: Any) -> bool:
    return hasattr(source, "iloc") and source.ndim == 1


def row_values(source: Any) -> dict[str, Any] | None:
    """The cells of a pandas row or of a pandas or polars frame of one row; None for anything else."""
    if _is_pandas_row(source):
        return {str(name): value for name, value in source.items()}
    if not (hasattr(source, "columns") and hasattr(source, "shape")):
        return None
    if len(source) != 1:
        raise InputError(f"the context has {len(source):,} rows.\nPass one row, or use batch for many.")
    # Column by column, so that each cell keeps its type.
    return {str(name): source[name].to_list()[0] for name in source.columns}


def as_columns(source: Any) -> Any:
    """A table, from a pandas row or a dict in which a single value stands for all rows. Others pass."""
    source = row_values(source) if _is_pandas_row(source) else source
    if not isinstance(source, Mapping):
        return source
    single = {name for name, each in source.items() if np.isscalar(each) or not hasattr(each, "__iter__")}
    columns = {name: each for name, each in source.items() if name not in single}
    count = max((len(each) for each in columns.values() if hasattr(each, "__len__")), default=1)
    return {name: columns.get(name, [each] * count) for name, each in source.items()}
