"""What `solve` and `tune` return."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from drocli import __version__
from drocli.inputs.dataset import Feature
from drocli.model.arrays import Floats, Ints

FORMAT = 1


def _present(record: Any) -> dict[str, Any]:
    return {key: value for key, value in asdict(record).items() if value is not None}


@dataclass(frozen=True)
class Candidate:
    excess: float
    reliability: float
    cost: float
    certificate: float
    chosen: bool
    alpha: float | str | dict[str, Any] | None = None
    degree: int | None = None


@dataclass(frozen=True)
class Tuning:
    """`scheme` is `bootstrap` (at this context) or `holdout` (across the table's own contexts)."""

    reliable: bool
    reliability: float
    expected_cost: float
    candidates: list[Candidate]
    target: float
    scheme: str

    @property
    def choice(self) -> Candidate:
        return next(each for each in self.candidates if each.chosen)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"candidates": [_present(each) for each in self.candidates]}


@dataclass(frozen=True)
class Budget:
    """`total = minimum + allowance + excess`. Only the kernel and safe rules have an allowance."""

    minimum: float
    excess: float
    total: float
    allowance: float


@dataclass(frozen=True)
class Atom:
    """`row` counts the table's data rows from 1. `moved` is the length of its move, in scaled units."""

    row: int
    weight: float
    outcomes: dict[str, float]
    features: dict[str, float | str]
    moved: float


@dataclass(frozen=True, eq=False)
class Moves:
    """The atoms as arrays, heaviest first: there may be 100,000. `index` gives their rows in the fit."""

    index: Ints
    rows: Ints
    weights: Floats
    outcomes: Floats
    landing: Floats
    moved: Floats
    names: list[str]
    features: tuple[Feature, ...]

    def atoms(self, count: int | None = None) -> list[Atom]:
        arrays = (self.rows, self.weights, self.outcomes, self.landing, self.moved)
        return [
            Atom(
                row,
                weight,
                dict(zip(self.names, outcomes, strict=True)),
                {
                    feature.name: feature.shown(value)
                    for feature, value in zip(self.features, landing, strict=True)
                },
                moved,
            )
            for row, weight, outcomes, landing, moved in zip(
                *(each[:count].tolist() for each in arrays), strict=True
            )
        ]


@dataclass(frozen=True, eq=False)
class Distribution:
    """The worst case. Unless `attained`, it is a distribution close to the supremum."""

    attained: bool
    _moves: Moves = field(repr=False)

    @cached_property
    def atoms(self) -> list[Atom]:
        return self._moves.atoms()

    def to_dict(self) -> dict[str, Any]:
        return {"attained": self.attained, "atoms": [dict(vars(atom)) for atom in self.atoms]}


@dataclass(frozen=True, eq=False)
class Result:
    """A decision, a bound on its expected cost, and the distribution that reaches the bound."""

    method: str
    decision: dict[str, float]
    certificate: float
    gap: float
    rows: int
    alpha: float
    mass: float
    budget: Budget
    context: dict[str, Any]
    multipliers: dict[str, Any] = field(repr=False)
    worst_case: Distribution
    importance: dict[str, float] | None
    tuning: Tuning | None = field(repr=False)
    warnings: list[str]
    spec: dict[str, Any] = field(repr=False)
    data_sha256: str
    status: str = "optimal"
    version: str = __version__

    def to_dict(self) -> dict[str, Any]:
        """The JSON that `drotrimm solve --format json` prints."""
        nested = {"budget": asdict(self.budget), "worst_case": self.worst_case.to_dict()}
        fields = vars(self) | nested | {"tuning": self.tuning and self.tuning.to_dict()}
        return {"format": FORMAT, "status": self.status} | {k: v for k, v in fields.items() if v is not None}
