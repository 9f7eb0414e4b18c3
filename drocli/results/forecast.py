"""The forecast behind a result, with all that `verify` needs to rebuild its scenarios without a model."""

from dataclasses import dataclass, field
from typing import Any

from drocli.results.saving import fields


@dataclass(frozen=True, eq=False)
class ForecastRecord:
    """Why a decision is what it is. The maps go by outcome.

    Attributes:
        horizon: How many periods ahead the forecast is.
        mean: The forecast.
        spread: The unit of its errors, and of the worst case's moves.
        margin: For a newsvendor, the order less the forecast.
        drivers: Named amounts that add up to the forecast.
        why: The same in plain words.
        models: Where models are blended, each one's weight.
        scores: With `forecast: auto`, the normal scores at which `quantiles` are given.
        quantiles: The forecast's distribution. A past row stands for the quantile at its own `score`. Without
            quantiles, it stands for `mean + spread * error`.
        whole: The outcomes that were always whole numbers, and whose scenarios are rounded.
        signed: The outcomes that have been negative, and whose scenarios may be.
        errors: For each past row used, its `row` in the table and its `mean`, `spread`, `error` and `score`.
    """

    horizon: int
    mean: dict[str, float]
    spread: dict[str, float]
    margin: dict[str, float] | None
    drivers: dict[str, dict[str, float]]
    why: dict[str, str]
    whole: list[str]
    signed: list[str]
    errors: list[dict[str, Any]] = field(repr=False)
    models: dict[str, dict[str, float]] | None = None
    scores: list[float] | None = field(default=None, repr=False)
    quantiles: dict[str, list[float]] | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        names = "horizon mean spread margin drivers why models whole signed scores quantiles errors"
        return fields(self, names, optional="margin models scores quantiles")
