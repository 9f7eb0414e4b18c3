"""Numbers that stand for a missing value, such as -99.99 and -999."""

from collections.abc import Sequence

import numpy as np

from drocli.model import Flags, Floats

_NEGATIVE = (-99, -99.9, -99.99, -999, -999.25, -999.9, -999.99, -9999, -9999.9, -32768, -99999, -999999)
_POSITIVE = (999, 999.9, 9999, 9999.9, 99999, 999999, 9999999)


def is_code(values: Floats, codes: Sequence[float]) -> Flags:
    # A Float32 column holds -99.99 as -99.98999786.
    with np.errstate(over="ignore"):
        return np.isin(values, [*codes, *np.array(codes, np.float32).tolist()])


def likely_codes(values: Floats) -> list[float]:
    """The customary codes that lie far outside the column's other values."""
    values = values[np.isfinite(values)]
    if not len(values) or (values.min() > max(_NEGATIVE) and values.max() < min(_POSITIVE)):
        return []
    present = [code for code in _NEGATIVE + _POSITIVE if is_code(values, [code]).any()]
    others = values[~is_code(values, present)]
    if not len(others):
        return [float(code) for code in present if code < 0]
    low, high = others.min(), others.max()
    # A high code needs a wider margin, since 999 is also a common price.
    floor, ceiling = 0 if low >= 0 else low - 3 * others.std(), 10 * max(high, -low)
    return [float(code) for code in present if (code < floor if code < 0 else code > ceiling)]
