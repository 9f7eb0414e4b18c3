"""A saved plan, read back. `policy/evidence.py` writes its evidence."""

import base64
import math
import zlib
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import AfterValidator, BaseModel, Field, PlainValidator, model_validator

from drocli.audit.saved import Number, SavedPart
from drocli.forecast import SCORES, Forecasts
from drocli.model import Flags, Floats, Ints
from drocli.policy.evidence import ARRAY_TYPES
from drocli.spec import AlphaSpec

Count = Annotated[int, Field(ge=0, lt=2**31)]


class _Packed(BaseModel):
    type: str
    shape: Annotated[list[Count], Field(max_length=3)]
    data: str


def _unpacked(kind: str, saved: Any) -> Any:
    array, dtype = _Packed.model_validate(saved), np.dtype(ARRAY_TYPES[kind])
    size, stream = math.prod(array.shape) * dtype.itemsize, zlib.decompressobj()
    try:
        raw = stream.decompress(base64.b64decode(array.data, validate=True), size + 1)
    except (zlib.error, OverflowError) as error:
        raise ValueError(error) from None
    if array.type != kind or len(raw) != size or not stream.eof:
        raise ValueError("the array is not whole")
    return np.frombuffer(raw, dtype).reshape(array.shape).astype(dtype.newbyteorder("="))


def _finite(values: Floats) -> Floats:
    if not (np.abs(values) < 1e150).all():
        raise ValueError("a number is missing or too large")
    return values


# These may also be infinite or NaN.
SavedExtended = Annotated[Floats, PlainValidator(partial(_unpacked, "float64"))]
SavedFloats = Annotated[SavedExtended, AfterValidator(_finite)]
SavedInts = Annotated[Ints, PlainValidator(partial(_unpacked, "int64"))]
SavedFlags = Annotated[Flags, PlainValidator(partial(_unpacked, "bool"))]


class _Arrays(SavedPart):
    """`AXES` maps paths of arrays to the names of their axes. Axes of one name must be equally long.

    A path goes through every entry of a list.
    """

    AXES: ClassVar[dict[str, str]] = {}

    @model_validator(mode="after")
    def _shapes_agree(self) -> Any:
        sizes: dict[str, int] = {}
        for paths, axes in self.AXES.items():
            for array in (each for path in paths.split() for each in _arrays_at(self, path.split("."))):
                for axis, size in zip(axes.split(), array.shape, strict=True):
                    if sizes.setdefault(axis, size) != size or (axis == "rows" and not size):
                        raise ValueError(f"the arrays differ in their {axis}")
        return self


def _arrays_at(value: Any, path: list[str]) -> list[Any]:
    if isinstance(value, list):
        return [array for each in value for array in _arrays_at(each, path)]
    if value is None:
        return []
    return _arrays_at(getattr(value, path[0]), path[1:]) if path else [value]


class SavedPool(_Arrays):
    """Past errors. The columns are the outcomes, or with stock the steps of a path."""

    AXES = {"row": "rows", "mean spread score outcome": "rows columns"}
    steps_after: Count
    steadiness_weight: Number
    age_weight: Number
    share: Annotated[float, Field(gt=0, le=1)]
    row: SavedInts
    mean: SavedFloats
    spread: SavedFloats
    score: SavedFloats
    outcome: SavedFloats | None = None


class SavedForecasts(_Arrays):
    AXES = {"mean spread floor whole": "rows columns", "quantiles": "rows columns scores"}
    mean: SavedFloats
    spread: SavedFloats
    floor: SavedExtended
    whole: SavedFlags
    quantiles: SavedFloats

    @model_validator(mode="after")
    def _is_a_distribution(self) -> Any:
        if (
            np.isnan(self.floor).any()
            or (self.spread < 0).any()
            or self.quantiles.shape[2] not in (0, len(SCORES))
        ):
            raise ValueError("it is no distribution")
        return self

    def recalled(self) -> Forecasts:
        return Forecasts(self.mean, self.spread, self.floor, self.whole, self.quantiles)


class SavedDecisions(_Arrays):
    AXES = {"row excess": "rows", "decision": "rows variables"}
    row: SavedInts
    decision: SavedFloats
    excess: SavedFloats


class SavedPeriods(SavedDecisions):
    """Periods that stand alone, each with a problem of its own."""

    AXES = SavedDecisions.AXES | {"parameters": "rows parameters"}
    alpha: Number | str | AlphaSpec
    degree: Count
    parameters: SavedFloats | None = None


class SavedFromRows(SavedPeriods):
    AXES = SavedPeriods.AXES | {"known": "rows features"}
    features: list[str]
    known: SavedFloats
    nearness: list[SavedExtended] | None = None

    @model_validator(mode="after")
    def _could_be_a_forests(self) -> Any:
        if any(each.ndim != 1 or not (each >= 0).all() for each in self.nearness or []):
            raise ValueError("the nearness cannot have come from a forest")
        return self


class SavedFromForecasts(SavedPeriods):
    AXES = SavedPeriods.AXES | {"forecast.mean": "rows outcomes"}
    pool: Count
    forecast: SavedForecasts


class SavedOrders(SavedDecisions):
    """One period's orders. Each rests on the first `steps` columns of its `pool`."""

    AXES = SavedDecisions.AXES | {"pool steps": "rows"}
    pool: SavedInts
    steps: SavedInts


class SavedTerms(_Arrays):
    """`backorder` is NaN where a fill rate sets it."""

    AXES = {
        "holding backorder waste min max pack min_order waits lead_time lead_is_calendar": "rows",
        "shelf_life shelf_is_calendar order_every": "rows",
        "order_days": "rows weekdays",
    }
    holding: SavedFloats
    backorder: SavedExtended
    waste: SavedFloats
    min: SavedExtended
    max: SavedExtended
    pack: SavedFloats
    min_order: SavedFloats
    waits: SavedFlags
    lead_time: SavedInts
    lead_is_calendar: SavedFlags
    shelf_life: SavedExtended
    shelf_is_calendar: SavedFlags
    order_every: SavedInts
    order_days: SavedFlags

    @model_validator(mode="after")
    def _can_be_met(self) -> Any:
        in_range = (self.lead_time >= 0) & (self.order_every >= 1) & (self.shelf_life >= 1)
        in_range &= ~np.isinf(self.backorder)
        if self.order_days.shape[1] != 7 or not (in_range & self.order_days.any(axis=1)).all():
            raise ValueError("the terms are impossible")
        return self


class SavedSharedLimit(SavedPart):
    label: str
    use: SavedFloats
    at_least: Number
    at_most: Number = np.inf


class SavedFromStock(_Arrays):
    """The series stand in the same order throughout. `due` counts the steps from the first period planned."""

    AXES = {
        "orders.row terms.holding limits.use shortage_cost on_hand": "rows",
        "forecast.mean": "rows steps",
        "delays": "rows quantiles",
        "due quantity is_open": "rows lines",
    }
    counted: bool
    orders: Annotated[list[SavedOrders], Field(min_length=1)]
    forecast: SavedForecasts
    terms: SavedTerms
    limits: list[SavedSharedLimit]
    shortage_cost: SavedFloats
    delays: SavedInts
    on_hand: SavedFloats
    due: SavedInts
    quantity: SavedFloats
    is_open: SavedFlags


class SavedEvidence(SavedPart):
    format: Literal[1]
    ahead: Count
    scores: list[Number]
    pools: list[SavedPool]
    from_rows: list[SavedFromRows]
    from_forecasts: list[SavedFromForecasts]
    from_stock: SavedFromStock | None = None

    @property
    def parts(self) -> list[SavedDecisions]:
        return [*self.from_rows, *self.from_forecasts, *(self.from_stock.orders if self.from_stock else [])]

    @model_validator(mode="after")
    def _pools_suit_their_forecasts(self) -> Any:
        uses = [(each.pool, each.forecast.mean.shape[1], each.forecast, 0) for each in self.from_forecasts]
        if stock := self.from_stock:
            for turn, orders in enumerate(stock.orders):
                pairs = set(zip(orders.pool.tolist(), orders.steps.tolist(), strict=True))
                uses += [(*pair, stock.forecast, turn * (not stock.counted)) for pair in pairs]
        for pool, columns, forecast, first in uses:
            if not 0 <= pool < len(self.pools):
                raise ValueError("a pool is missing")
            if not 0 < columns <= min(self.pools[pool].score.shape[1], forecast.mean.shape[1] - first):
                raise ValueError("a pool or a forecast is too short")
        if self.scores != SCORES.tolist():
            raise ValueError("the quantiles are not at this release's scores")
        return self


class SavedRow(SavedPart):
    group: dict[str, str]
    time: str
    status: str
    decision: dict[str, Number] | None
    certificate: Number | None
    expected_cost: Number | None
    forecast: dict[str, Number] | None
    excess: Number | None
    stock: dict[str, Any] | None = None
    fill_rate: Number | None = None

    @property
    def name(self) -> str:
        return ", ".join([*(f"{column}={label}" for column, label in self.group.items()), self.time])


class SavedPlan(SavedPart):
    rows: list[SavedRow]
    spec: dict[str, Any]
    data_sha256: str
    evidence: SavedEvidence | None = None

    def record(self) -> dict[str, Any]:
        """The fields that the file has. The evidence counts as one."""
        record = self.model_dump(exclude_unset=True, exclude={"evidence"})
        return record | ({"evidence": None} if self.evidence else {})
