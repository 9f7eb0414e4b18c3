"""What lies beyond a value that is only a lower bound, by the estimator of Kaplan and Meier (1958)."""

import numpy as np

from drocli.model import Flags, Floats

GOLDEN = 0.6180339887498949
_TAIL = np.linspace(0.0, 6.0, 25)[1:]


def evenly(count: int) -> Floats:
    """Shares between 0 and 1, of which every run is spread evenly. They stand in for random draws."""
    return (0.5 + GOLDEN * np.arange(count)) % 1.0


class Survival:
    """The share of values above each value. Where `bounded` holds, the true value is at least the one given.

    Past the largest value the data say nothing, and the share that is left falls off exponentially.
    """

    def __init__(self, values: Floats, bounded: Flags) -> None:
        order = np.lexsort([bounded, values])
        values, exact = values[order], ~bounded[order]
        above = np.cumprod(1 - exact / np.arange(len(values), 0, -1))
        self._step = max(float(values.std()) / 2, 1e-9)
        self._values = np.concatenate([values[exact], values[-1] + self._step * _TAIL])
        self._above = np.concatenate([[1.0], above[exact], above[-1] * np.exp(-_TAIL)])

    def beyond(self, bounds: Floats, shares: Floats) -> Floats:
        """For each bound, that quantile of the values which reach it."""
        reaching = self._above[self._values.searchsorted(bounds)]
        places = (-self._above[1:]).searchsorted(-reaching * (1 - shares)).clip(0, len(self._values) - 1)
        return np.where(reaching > 0, np.maximum(self._values[places], bounds), bounds + self._step * shares)

    def mean_beyond(self, bounds: Floats) -> Floats:
        return np.mean([self.beyond(bounds, np.array(share)) for share in (np.arange(12) + 0.5) / 12], axis=0)


def completed(values: Floats, bounded: Flags) -> Floats:
    """The values with each lower bound replaced, so that together they follow the estimated distribution."""
    if not bounded.any():
        return values
    places = np.flatnonzero(bounded)
    places = places[np.argsort(values[places], kind="stable")]
    filled = values.copy()
    filled[places] = Survival(values, bounded).beyond(values[places], evenly(len(places)))
    return filled
