"""What `solve` and `tune` return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from drocli import __version__
from drocli.data import Feature
from drocli.model import Floats, Ints
from drocli.results.forecast import ForecastRecord
from drocli.results.general import LimitResult, RecourseResult
from drocli.results.saving import FORMAT, fields


@dataclass(frozen=True)
class Candidate:
    """One budget that tuning tried, with its mean held-out `cost` and its mean `certificate`."""

    excess: float
    reliability: float
    cost: float
    certificate: float
    chosen: bool
    alpha: float | str | dict[str, Any] | None = None
    degree: int | None = None

    def to_dict(self) -> dict[str, Any]:
        return fields(
            self, "excess reliability cost certificate chosen alpha degree", optional="alpha degree"
        )


@dataclass(frozen=True)
class Tuning:
    """`scheme` is `bootstrap` (at this context), `holdout` (across the table's own contexts) or
    `time-order` (on a forecast's later errors)."""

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
        return fields(self, "reliable reliability expected_cost candidates target scheme")


@dataclass(frozen=True)
class Budget:
    """`total = minimum + allowance + excess`. Only the kernel and safe rules have an allowance."""

    minimum: float
    excess: float
    total: float
    allowance: float

    def to_dict(self) -> dict[str, Any]:
        return fields(self, "minimum excess total allowance")


@dataclass(frozen=True)
class Atom:
    """`row` counts the table's data rows from 1. `moved` is the length of its move, in scaled units."""

    row: int
    weight: float
    outcomes: dict[str, float]
    features: dict[str, float | str]
    moved: float

    def to_dict(self) -> dict[str, Any]:
        return {
            "row": self.row,
            "weight": self.weight,
            "outcomes": self.outcomes,
            "features": self.features,
            "moved": self.moved,
        }


@dataclass(frozen=True, eq=False)
class Moves:
    """The atoms as arrays, heaviest first: there may be 100,000. `index` points into the training set."""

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
    moves: Moves = field(repr=False)

    @cached_property
    def atoms(self) -> list[Atom]:
        return self.moves.atoms()

    def to_dict(self) -> dict[str, Any]:
        return fields(self, "attained atoms")


@dataclass(frozen=True, eq=False)
class Result:
    """A decision, a bound on its expected cost, and the distribution that reaches the bound.

    Attributes:
        method: The method that decided.
        decision: A value for each name, in the data's units.
        certificate: The largest expected cost of the decision over the distributions within the budget.
            From a method with no budget, it is only the cost on that method's own rows.
        gap: The relative distance from the certificate to a lower bound on the best one.
        rows: The number of rows used.
        alpha: The share of those rows that a trimming stands for.
        mass: The same as a number of rows.
        budget: Its `minimum`, `allowance`, `excess` and `total`.
        context: The context, with derived features filled in.
        multipliers: The `price`, `level` and `helpers` from which `verify` recomputes the bound.
        worst_case: Its `atoms`, heaviest first, and whether the bound is `attained`.
        importance: With a forest, each feature's share of its splits' gain; else None.
        tuning: The `candidates` tried and whether the choice is `reliable`; None if nothing was tuned.
        warnings: What the command would warn of.
        spec: The spec with its defaults and tuned values filled in.
        data_sha256: The hash of the table.
        status: Always "optimal", since a failure raises an error.
        version: The release of drotrimm.
        nearness: With a forest, each row's distance to the context, or its weight under the method
            "forest", in the table's order; else None.
        libraries: The versions of the libraries that the numbers may depend on.
        limits: For each of `problem.limits`, its `value`, whether it is `binding`, and its own `worst_case`;
            else None.
        recourse: With `problem.recourse`, the second-stage `decision` at the heaviest atoms; else None.
        forecast: With a forecast, its `mean` and `drivers`, the safety `margin`, and `why` in words.

    Example:
        >>> import drocli
        >>> result = drocli.solve({"bread": [10, 20]}, {"problem": {"max": 5}}, excess=0)
        >>> sorted((atom.row, atom.weight, atom.outcomes) for atom in result.worst_case.atoms)
        [(1, 0.5, {'bread': 10.0}), (2, 0.5, {'bread': 20.0})]
        >>> result.to_dict()["decision"]
        {'bread': 5.0}
    """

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
    nearness: list[float] | None = field(default=None, repr=False)
    libraries: Mapping[str, str] = field(default_factory=dict, repr=False)
    limits: list[LimitResult] | None = None
    recourse: list[RecourseResult] | None = field(default=None, repr=False)
    forecast: ForecastRecord | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The JSON that `drotrimm solve --format json` prints."""
        names = (
            "status method decision certificate gap rows alpha mass budget context multipliers worst_case "
            "limits recourse importance nearness forecast tuning warnings spec data_sha256 version libraries"
        )
        optional = "limits recourse importance nearness forecast tuning"
        return {"format": FORMAT} | fields(self, names, optional)
