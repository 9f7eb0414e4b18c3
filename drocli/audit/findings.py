"""What an audit finds: its checks, and the saved fields that none of them covers."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

# Relative tolerances: for a figure found by arithmetic, and for one found by a solver.
ARITHMETIC = 1e-9
SOLVER = 1e-6

_NOT_REFITTED = "taken as saved, since the model is not fitted again"
_WHY_UNCHECKED = {
    "status gap worst_case.attained limits.worst_case.attained": "would need a new solve",
    "nearness importance": "taken as saved, since a forest differs between releases of scikit-learn",
    "forecast.mean forecast.spread forecast.drivers forecast.why forecast.models": _NOT_REFITTED,
    "forecast.quantiles forecast.errors.mean forecast.errors.spread forecast.errors.score": _NOT_REFITTED,
    "tuning": "the scores would need a new tuning",
    "evidence": "its forecasts, stock, terms and tuned budgets are taken as saved",
    "rows.message rows.why": "words for the reader",
    "spec": "taken as given; read it to see that it states your problem",
    "warnings version libraries": "a record of the run",
}
_REASONS = {field: reason for fields, reason in _WHY_UNCHECKED.items() for field in fields.split()}


@dataclass(frozen=True)
class Check:
    """`fields` are the dotted paths of the saved fields that it covers, and all under them."""

    name: str
    passed: bool
    detail: str
    fields: str = ""

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name, "passed": bool(self.passed), "detail": self.detail}


@dataclass(frozen=True)
class Verdict:
    """`unchecked` gives the reason for each saved field that no check covers."""

    checks: list[Check]
    unchecked: dict[str, str]

    @staticmethod
    def of(checks: list[Check], record: dict[str, Any], unverifiable: Mapping[str, str]) -> "Verdict":
        """Checks on `unverifiable` fields would prove nothing, and are left out."""
        checks = [each for each in checks if unverifiable.keys().isdisjoint(each.fields.split())]
        covered = {"format", *(field for each in checks for field in each.fields.split())}
        parents = {"", *(field[:end] for field in covered for end, char in enumerate(field) if char == ".")}
        reasons = dict(unverifiable) | _REASONS
        unchecked = dict.fromkeys(_fields(record, "", parents), "no check applies")
        ordered = {field: reason for field, reason in reasons.items() if field in unchecked}
        ordered |= {field: reason for field, reason in unchecked.items() if field not in reasons}
        return Verdict(checks, {field: reason for field, reason in ordered.items() if field not in covered})

    @property
    def verified(self) -> bool:
        return all(each.passed for each in self.checks)

    def to_dict(self) -> dict[str, Any]:
        return {
            "verified": self.verified,
            "checks": [each.to_dict() for each in self.checks],
            "unchecked": [{"field": field, "reason": reason} for field, reason in self.unchecked.items()],
        }


def _fields(value: Any, path: str, parents: set[str]) -> Iterator[str]:
    if path not in parents or not isinstance(value, dict | list):
        yield path
    elif isinstance(value, list):
        for each in value:
            yield from _fields(each, path, parents)
    else:
        for key, each in value.items():
            yield from _fields(each, f"{path}.{key}" if path else key or '""', parents)


def near(a: float, b: float, tolerance: float, floor: float = 0.0) -> bool:
    return bool(abs(a - b) <= tolerance * max(abs(a), abs(b), floor))
