"""What has been guessed about a table, and the spec that follows from it."""

import json
import shlex
from dataclasses import dataclass, field
from typing import Any

from drocli.catalogue import problem_type_named
from drocli.spec import Spec

MANY_FEATURES = 6


@dataclass
class SpecGuess:
    """The keys of a starter spec, with the reasons for them.

    `data` holds the keys of that section, and `remarks` a reason for some of them. `tune`
    holds each key with its value and a remark. `left_out` says why each unused column is unused. `doubts`
    are other readings of the table, each with its option; `warnings` are those that would change the orders
    and that the table cannot settle.
    """

    name: str
    data: dict[str, Any]
    kind: str = ""
    outcomes: list[str] = field(default_factory=list)
    features: list[str] = field(default_factory=list)
    context: dict[str, float | str] = field(default_factory=dict)
    forecast: bool = False
    # For rows in no order: why the spec has `forecast: regression`, or nothing.
    regression: str = ""
    rescales_returns: bool = False
    has_returned_goods: bool = False
    counts_units: bool = False
    tune: list[tuple[str, Any, str]] = field(default_factory=list)
    remarks: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_market(self) -> bool:
        return bool(self.kind) and problem_type_named(self.kind).decides_weights

    @property
    def may_be_market(self) -> bool:
        return self.is_market or not self.kind

    @property
    def metric(self) -> str:
        forecasts = self.forecast or self.regression
        return "learned" if len(self.features) >= MANY_FEATURES and not forecasts else "plain"

    @property
    def forecast_key(self) -> tuple[str, str] | None:
        """The value of `forecast`, and a remark."""
        if self.regression:
            return "regression", self.regression
        if self.rescales_returns:
            return "volatility", "rescale past returns to today's volatility"
        return ("auto", "follow the level, the weekday and the season") if self.forecast else None

    def draft(self, outcomes: list[str]) -> Spec:
        """A spec with the keys found so far, which passes over empty cells."""
        keys = self.data | {"missing": "drop"}
        return Spec.model_validate({"problem": {"outcomes": outcomes or None}, "data": keys})

    def suggest(self, key: str, value: Any, remark: str = "") -> None:
        """Set a key of `data`, unless the user has."""
        if key not in self.data:
            self.data[key], self.remarks[key] = value, remark

    def is_stated(self, key: str) -> bool:
        """Whether the user has set this key of `data`."""
        return key in self.data and key not in self.remarks

    def keep_rows(self, condition: str, remark: str) -> None:
        """Add to the `data.where` that was guessed so far. The user's own stays as it is."""
        if "where" in self.remarks:
            self.data["where"] += f" and {condition}"
            self.remarks["where"] += f"; {remark}"
        self.suggest("where", condition, remark)

    def leave_out(self, names: list[str], reason: str) -> None:
        for name in names:
            self.left_out.setdefault(name, reason)

    def reasons(self) -> dict[str, list[str]]:
        """The unused columns, by the reason for leaving them out."""
        grouped: dict[str, list[str]] = {}
        for name, reason in self.left_out.items():
            grouped.setdefault(reason, []).append(name)
        return grouped

    def problem_keys(self) -> list[tuple[str, Any, str]]:
        """Each key, its value and a remark. A key that starts with # is only a hint."""
        keys = problem_type_named(self.kind).starter(list(map(term, self.outcomes)))
        # Several whole numbers need a search, which would make a first run slow.
        if self.forecast and self.counts_units and len(self.outcomes) == 1:
            keys = [(key.replace("# integer", "integer"), value, remark) for key, value, remark in keys]
        if self.has_returned_goods:
            return [*keys, ("min", 0, "some rows are returned goods; never order below 0")]
        return keys

    def spec(self) -> dict[str, Any]:
        own = {key: value for key, value, _ in self.problem_keys() if not key.startswith("#")}
        problem = {"type": self.kind, "outcomes": self.outcomes, **own}
        spec = {
            "problem": problem,
            "features": self.features or None,
            "context": self.context,
            "tune": {key: value for key, value, _ in self.tune},
            "data": self.data,
        }
        return spec | ({"forecast": self.forecast_key[0]} if self.forecast_key else {})


def term(name: str) -> str:
    """A column's name as a formula takes it."""
    return name if name.isidentifier() and name.lower() not in ("and", "or", "not", "in") else f"`{name}`"


def option(key: str, value: str | list[str], between: str = "=") -> str:
    """As a shell takes it. `--set` takes several names only as a YAML list."""
    if isinstance(value, list):
        value = (
            value[0] if len(value) == 1 and value[0].isidentifier() else json.dumps(value, ensure_ascii=False)
        )
    return f"{key}{between}{shlex.quote(value)}"
