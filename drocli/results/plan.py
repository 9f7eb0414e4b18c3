"""What `plan` returns."""

from dataclasses import dataclass, field
from typing import Any

from drocli import __version__
from drocli.results.saving import FORMAT, fields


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

    def to_dict(self) -> dict[str, Any]:
        names = "group time status decision certificate expected_cost forecast excess message why stock"
        return fields(self, names, optional="stock")


@dataclass(frozen=True)
class PlanResult:
    """The orders of `plan`.

    Attributes:
        rows: A row for each series and period: series in sorted order, then time.
        decisions: The names of the decisions.
        warnings: What the command would print as warnings.
        spec: The spec with its defaults filled in.
        data_sha256: The hash of the data.
        version: The release of drotrimm.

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

    def to_dict(self) -> dict[str, Any]:
        """The JSON that `drotrimm plan --format json` prints."""
        return {"format": FORMAT} | fields(self, "rows warnings spec data_sha256 version")
