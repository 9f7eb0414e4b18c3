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
        spread: The unit of its errors. A past error `e` stands for the outcome `mean + spread * e`.
        margin: For a newsvendor, the order less the forecast.
        drivers: Named amounts that add up to the forecast.
        why: The same in plain words.
        whole: The outcomes that were always whole numbers, and whose scenarios are rounded.
        signed: The outcomes that have been negative, and whose scenarios may be.
        errors: For each past row used, its `row` in the table and its `mean`, `spread` and `error`.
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

    def to_dict(self) -> dict[str, Any]:
        return fields(self, "horizon mean spread margin drivers why whole signed errors", optional="margin")
