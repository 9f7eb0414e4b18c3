"""What the commands return, and the JSON that each result is saved as.

Each result lists its fields by name, so that renaming one in the code cannot change a saved format.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

from drocli import __version__
from drocli.data import Feature
from drocli.model import Floats, Ints
from drocli.tables import HasRows, Sheet

FORMAT = 1


def fields(record: object, names: str, optional: str = "") -> dict[str, Any]:
    """The attributes `names`, in that order. Those also in `optional` are left out where they are None."""
    values = {name: _plain(getattr(record, name)) for name in names.split()}
    return {
        name: value for name, value in values.items() if value is not None or name not in optional.split()
    }


class Versions(Mapping[str, str]):
    """Libraries' versions by name. They are looked up only when read, which spares a run 20 ms."""

    def __init__(self, *libraries: str) -> None:
        self._libraries = libraries

    def __iter__(self) -> Iterator[str]:
        return iter(self._libraries)

    def __len__(self) -> int:
        return len(self._libraries)

    def __getitem__(self, library: str) -> str:
        if library not in self._libraries:
            raise KeyError(library)
        return _version_of(library)

    def __repr__(self) -> str:
        return repr(dict(self))


@cache
def _version_of(library: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "unknown"


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(each) for each in value]
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    return value.to_dict() if hasattr(value, "to_dict") else value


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
class LimitResult:
    """`value` is the CVaR of `of` in the limit's own worst case. A `binding` limit has no room left."""

    of: str
    tail: float
    at_most: float
    value: float
    binding: bool
    multipliers: dict[str, Any] = field(repr=False)
    worst_case: Distribution = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return fields(self, "of tail at_most value binding multipliers worst_case")


@dataclass(frozen=True)
class RecourseResult:
    """The second-stage `decision` at one atom of the worst case, and the whole `loss` there."""

    row: int
    weight: float
    outcomes: dict[str, float]
    decision: dict[str, float]
    loss: float

    def to_dict(self) -> dict[str, Any]:
        return fields(self, "row weight outcomes decision loss")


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


@dataclass(frozen=True)
class BatchRow:
    """`context` holds the row's own cells as text. A row that failed has only a `status` and a `message`."""

    context: dict[str, str]
    status: str
    decision: dict[str, float] | None
    certificate: float | None
    excess: float | None
    message: str

    def to_dict(self) -> dict[str, Any]:
        return fields(self, "context status decision certificate excess message")

    def cells(self, decisions: Sequence[str]) -> list[Any]:
        """Under `batch_header`."""
        decision = self.decision.values() if self.decision else [None] * len(decisions)
        return [*self.context.values(), self.status, *decision, self.certificate, self.excess, self.message]


def batch_header(context: Iterable[str], decisions: Iterable[str]) -> list[str]:
    named = [f"decision.{name}" for name in decisions]
    return [*context, "status", *named, "certificate", "excess", "message"]


@dataclass(frozen=True)
class BatchResult(HasRows):
    """The decisions of `batch`.

    Attributes:
        rows: One for each context, in order, with `context`, `status`, `decision`, `certificate`, `excess`
            and `message`. The status is "optimal", "error", "infeasible", "unbounded" or "failed".
        warnings: What the command would warn of.
        version: The release of drotrimm.
        decisions: The names of the decisions.

    Example:
        >>> import drocli
        >>> sales = {"day": ["MON", "SAT", "MON", "SAT"], "bread": [10, 30, 12, 34]}
        >>> spec = {"features": ["day"], "ambiguity": {"alpha": "empirical"}}
        >>> [row] = drocli.batch(sales, spec, {"day": ["SAT"], "note": ["fair"]}, excess=0).rows
        >>> row.context, row.decision
        ({'day': 'SAT', 'note': 'fair'}, {'bread': 34.0})
    """

    rows: list[BatchRow] = field(repr=False)
    warnings: list[str]
    version: str = __version__
    decisions: list[str] = field(default_factory=list, repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT} | fields(self, "rows warnings version")

    def sheet(self) -> Sheet:
        context = self.rows[0].context
        lines = [row.cells(self.decisions) for row in self.rows]
        return Sheet([batch_header(context, self.decisions), *lines], len(context))


_DESCRIPTIONS = (
    "descr|^desc$|bezeichnung|d.signation|libell",
    r"^((item|product|article|sku)[\W_]?)?(name|title)$",
)
FLAGS = ("runs-out", "overstock", "overdue", "expires", "unusual-order", "poor-forecast", "overridden")


@dataclass(frozen=True)
class Alert:
    """Why a row has one of the FLAGS, and the cost that is at stake."""

    flag: str
    text: str
    at_stake: float


@dataclass(frozen=True)
class Item:
    """What the stock file says of a series. `labels` are the columns that it only carries along."""

    labels: dict[str, str]
    supplier: str
    cost: float | None
    pack: float | None

    @property
    def description(self) -> str:
        """From the first label whose name says that it describes the item."""
        names = (
            name for pattern in _DESCRIPTIONS for name in self.labels if re.search(pattern, name.casefold())
        )
        return self.labels.get(next(names, ""), "")


@dataclass(frozen=True)
class Minimum:
    """A shared limit's `at_least`, and the `total` that one period's orders count towards it.

    It has a `supplier` if all the series under it have the same.
    """

    label: str
    supplier: str | None
    time: str
    at_least: float
    total: float


@dataclass(frozen=True)
class PlanRow:
    """One order. A row that failed has only its `group`, `time`, `status` and `message`.

    Attributes:
        group: The series, by the columns of `data.group_by`.
        time: The start of the period in which the order is placed.
        status: `optimal`, or the kind of failure.
        decision: The order, by name.
        certificate: The bound on its expected cost.
        expected_cost: Its mean cost on the nearest rows, unmoved.
        forecast: The mean of each outcome, in the period that the order serves.
        excess: The budget above its minimum.
        message: Why the row failed, or what to know before acting on it.
        why: The forecast, what drove it, and the safety margin, in plain words.
        stock: With a stock file: `on_hand`, `due`, what is `left` when the order `arrives`, and that time.
        fill_rate: The share of demand that is expected to be served at once, in the periods that the order
            serves.
        runs_out: When the stock is likely to run out, if that is before an order can arrive.
        alerts: What to look at: each has a `flag`, a `text` and the money `at_stake`.
        item: For orders of one outcome: the `supplier`, unit `cost`, `pack`, and other columns as `labels`.
        may_order: False in a period in which the series' terms allow no order.
    """

    group: dict[str, str]
    time: str
    status: str
    decision: dict[str, float] | None
    certificate: float | None
    expected_cost: float | None
    forecast: dict[str, float] | None
    excess: float | None
    message: str
    why: str = ""
    stock: dict[str, float | str] | None = None
    fill_rate: float | None = None
    runs_out: str | None = None
    alerts: list[Alert] = field(default_factory=list)
    item: Item | None = None
    may_order: bool = True

    @property
    def flags(self) -> list[str]:
        """The kinds of its alerts."""
        return list(dict.fromkeys(each.flag for each in self.alerts))

    @property
    def at_stake(self) -> float:
        """The most that one of its alerts puts at stake. They often describe the same loss."""
        return max((each.at_stake for each in self.alerts), default=0.0)

    @property
    def units(self) -> float:
        """The sum of its orders."""
        return sum((self.decision or {}).values())

    @property
    def value(self) -> float | None:
        """What the order costs to buy, if that is known."""
        return self.units * self.item.cost if self.item and self.item.cost is not None else None

    def to_dict(self) -> dict[str, Any]:
        names = "group time status decision certificate expected_cost forecast excess message why stock"
        return fields(self, f"{names} fill_rate runs_out flags at_stake", optional="stock")


@dataclass(frozen=True)
class Total:
    """The sums of some rows, such as a supplier's in one period, and the `minimums` that they must reach."""

    rows: list[PlanRow]
    supplier: str = ""
    time: str = ""
    minimums: list[Minimum] = field(default_factory=list)

    @cached_property
    def ordered(self) -> list[PlanRow]:
        return [row for row in self.rows if row.units > 0]

    @property
    def lines(self) -> int:
        return len(self.ordered)

    @property
    def units(self) -> float:
        return sum(row.units for row in self.ordered)

    @property
    def value(self) -> float | None:
        """Of the lines that have a cost. None if no row has one."""
        priced = any(row.value is not None for row in self.rows)
        return sum(row.value or 0.0 for row in self.ordered) if priced else None

    @property
    def unpriced(self) -> int:
        """The lines that a `value` leaves out."""
        return 0 if self.value is None else sum(row.value is None for row in self.ordered)


@dataclass(frozen=True)
class PlanResult(HasRows):
    """The orders of `plan`.

    Attributes:
        rows: A row for each series and period: series in sorted order, then time.
        decisions: The names of the decisions.
        warnings: What the command would print as warnings.
        spec: The spec with its defaults filled in.
        data_sha256: The hash of the data.
        version: The release of drotrimm.
        minimums: For each shared minimum and period, the `total` ordered and what it must be `at_least`.
        evidence: What `drotrimm verify` needs beside the data. It is worked out when it is first read.

    Example:
        >>> import drocli
        >>> sales = {"shop": ["a", "a", "b", "b"], "day": [1, 2, 1, 2], "tea": [4, 6, 30, 20]}
        >>> spec = {"problem": {"outcomes": ["tea"]}, "data": {"time": "day", "group_by": ["shop"]}}
        >>> [(row.group, row.decision) for row in drocli.plan(sales, spec, excess=0).rows]
        [({'shop': 'a'}, {'tea': 6.0}), ({'shop': 'b'}, {'tea': 30.0})]
    """

    rows: list[PlanRow] = field(repr=False)
    decisions: list[str]
    warnings: list[str]
    spec: dict[str, Any] = field(repr=False)
    data_sha256: str
    version: str = __version__
    minimums: list[Minimum] = field(default_factory=list, repr=False)
    evidence: Mapping[str, Any] | None = field(default=None, repr=False, compare=False)

    @property
    def totals(self) -> Total:
        """The `lines`, `units` and `value` of all the orders."""
        return Total(self.rows)

    @property
    def by_supplier(self) -> list[Total]:
        """A total for each supplier and period. Series without a supplier come last."""
        totals: dict[tuple[str, str], Total] = {}
        for row in self.rows:
            key = row.item.supplier if row.item else "", row.time
            totals.setdefault(key, Total([], *key)).rows.append(row)
        for each in self.minimums:
            if each.supplier is not None:
                totals[each.supplier, each.time].minimums.append(each)
        return sorted(totals.values(), key=lambda each: (not each.supplier, each.supplier.casefold()))

    @property
    def exceptions(self) -> list[PlanRow]:
        """The rows with a flag, by the money at stake. A series' later rows count only for a new flag."""
        seen: set[tuple[str, ...]] = set()
        found = []
        for row in sorted((each for each in self.rows if each.alerts), key=lambda each: -each.at_stake):
            if new := {(*row.group.values(), flag) for flag in row.flags} - seen:
                found.append(row)
                seen |= new
        return found

    def to_dict(self) -> dict[str, Any]:
        """The JSON that `drotrimm plan --format json` prints."""
        return {"format": FORMAT} | fields(
            self, "rows warnings spec data_sha256 version evidence", "evidence"
        )

    def sheet(self) -> Sheet:
        keys = [*self.spec["data"]["group_by"], self.spec["data"].get("time", "period")]
        decisions = [f"decision.{name}" for name in self.decisions]
        forecasts = [f"forecast.{name}" for name in self.spec["problem"]["outcomes"]]
        figures: list[Any] = [*decisions, "certificate", "expected_cost", *forecasts, "excess"]
        lines = [[*keys, "status", *figures, "message", "fill_rate", "runs_out", "flags", "at_stake"]]
        for row in self.rows:
            decision = row.decision.values() if row.decision else [None] * len(decisions)
            forecast = row.forecast.values() if row.forecast else [None] * len(forecasts)
            figures = [*decision, row.certificate, row.expected_cost, *forecast, row.excess]
            outlook = [row.fill_rate, row.runs_out, " ".join(row.flags), row.at_stake]
            lines.append([*row.group.values(), row.time, row.status, *figures, row.message, *outlook])
        return Sheet(lines, echoed=len(keys))
