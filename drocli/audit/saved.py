"""A saved result, read back."""

import json
import os
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from drocli.errors import InputError
from drocli.results import FORMAT
from drocli.spec import decode_text

if TYPE_CHECKING:
    from drocli.audit.saved_plan import SavedPlan

Number = Annotated[float, Field(gt=-1e150, lt=1e150)]


class SavedPart(BaseModel):
    """Unknown fields are kept, so that they can be named as unchecked."""

    model_config = ConfigDict(frozen=True, extra="allow")


class SavedAtom(SavedPart):
    row: Annotated[int, Field(gt=-(2**62), lt=2**62)]
    weight: Number
    outcomes: dict[str, Number]
    features: dict[str, Number | str]
    moved: Number | None = None


class SavedWorstCase(SavedPart):
    attained: bool
    atoms: list[SavedAtom]


class SavedMultipliers(SavedPart):
    helpers: list[Number]
    price: Number | None = None
    level: Number | None = None
    thresholds: list[Number] | None = None


class SavedLimitMultipliers(SavedMultipliers):
    helpers: list[Number] = []


class SavedLimit(SavedPart):
    of: str
    tail: Number
    at_most: Number
    value: Number
    binding: bool
    multipliers: SavedLimitMultipliers
    worst_case: SavedWorstCase


class SavedRecourse(SavedPart):
    row: int
    weight: Number
    outcomes: dict[str, Number]
    decision: dict[str, Number]
    loss: Number


class SavedBudget(SavedPart):
    minimum: Number
    excess: Number
    total: Number
    allowance: Number | None = None


class SavedCandidate(SavedPart):
    excess: Number
    reliability: Number
    cost: Number
    chosen: bool


class SavedTuning(SavedPart):
    reliable: bool
    reliability: Number
    expected_cost: Number
    target: Number
    candidates: list[SavedCandidate]


class SavedError(SavedPart):
    row: Annotated[int, Field(gt=-(2**62), lt=2**62)]
    mean: list[Number]
    spread: list[Number]
    error: list[Number]
    score: list[Number] | None = None


class SavedForecast(SavedPart):
    horizon: int
    mean: dict[str, Number]
    spread: dict[str, Number]
    margin: dict[str, Number] | None = None
    drivers: dict[str, dict[str, Number]]
    whole: list[str]
    signed: list[str]
    errors: list[SavedError]
    scores: list[Number] | None = None
    quantiles: dict[str, list[Number]] | None = None


class Saved(SavedPart):
    method: str
    decision: dict[str, Number]
    certificate: Number
    rows: int
    alpha: Number
    budget: SavedBudget
    multipliers: SavedMultipliers
    worst_case: SavedWorstCase
    spec: dict[str, Any]
    data_sha256: str
    mass: Number | None = None
    context: dict[str, Any] | None = None
    importance: dict[str, Number] | None = None
    nearness: list[Number] | None = None
    limits: list[SavedLimit] | None = None
    recourse: list[SavedRecourse] | None = None
    forecast: SavedForecast | None = None
    tuning: SavedTuning | None = None
    libraries: dict[str, str] | None = None

    @property
    def by_first_release(self) -> bool:
        return self.libraries is None

    def record(self) -> dict[str, Any]:
        """The fields that the file has."""
        return self.model_dump(exclude_unset=True)


def read_saved(path: str | os.PathLike[str]) -> "Saved | SavedPlan":
    name, remedy = os.fspath(path), "Save one with `drotrimm solve ... -o result.json`."
    try:
        with open(path, "rb") as file:
            raw = json.loads(decode_text(file.read()))
    except OSError as error:
        raise InputError(f"cannot read the result {name}: {error.strerror}.\nCheck the path.") from None
    except (ValueError, RecursionError):
        raise InputError(f"{name} is not a result in JSON.\n{remedy}") from None
    if isinstance(raw, dict) and raw.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"{name} has format {raw['format']}, and this version reads {FORMAT}.\nUpgrade drotrimm."
        )
    kind: type[Saved | SavedPlan] = Saved
    if isinstance(raw, dict) and isinstance(raw.get("rows"), list) and "worst_case" not in raw:
        kind, remedy = _plan_reader(name, raw), "Save one with `drotrimm plan ... -o plan.json`."
    try:
        return kind.model_validate(raw)
    except ValidationError as error:
        field = ".".join(map(str, error.errors()[0]["loc"])) or "the top level"
        raise InputError(
            f"{name} is not a whole result: {field} is missing or malformed.\n{remedy}"
        ) from None


def _plan_reader(name: str, raw: dict[str, Any]) -> "type[SavedPlan]":
    # Imported here, since a plan loads the packages on stock.
    from drocli.audit.saved_plan import SavedPlan
    from drocli.policy.evidence import EVIDENCE_FORMAT

    found = raw["evidence"].get("format") if isinstance(raw.get("evidence"), dict) else None
    if isinstance(found, int) and found > EVIDENCE_FORMAT:
        raise InputError(
            f"{name} has evidence of format {found}, and this version reads {EVIDENCE_FORMAT}.\n"
            "Upgrade drotrimm."
        )
    return SavedPlan
