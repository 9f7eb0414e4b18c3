"""What every problem type answers for itself, and the builder that it fills in."""

from collections.abc import Collection
from typing import Any

import numpy as np

from drocli.catalogue import PROBLEM_TYPES, problem_type_named
from drocli.errors import InputError, listing, shown, suggest
from drocli.model import DecisionsBuilder, Floats, Loss, Variable
from drocli.names import Names
from drocli.spec import ONE, Maximum, Mistakes, ProblemSpec, Sum, linear_constraints


class ProblemBuilder(DecisionsBuilder):
    """A problem while it is compiled: its names, its variables and constraints so far, and its mistakes."""

    def __init__(self, problem: ProblemSpec, mistakes: Mistakes) -> None:
        super().__init__()
        self.problem, self.mistakes = problem, mistakes
        self.outcomes = Names(problem.outcomes or [], "outcome")
        self.decisions = Names(problem.decisions or self.outcomes.names, "decision")

    def values(self, key: str, default: float | None = None) -> Floats:
        """A key's value for each outcome. With no `default`, a map must name them all."""
        given, count = getattr(self.problem, key), len(self.outcomes.names)
        if not isinstance(given, dict):
            return np.full(count, default if given is None else given, dtype=float)
        values = np.full(count, np.nan if default is None else default, dtype=float)
        for name, value in given.items():
            with self.mistakes.at("problem", key, name):
                values[self.outcomes.index(name)] = value
        absent = [self.outcomes.names[j] for j in np.flatnonzero(np.isnan(values))]
        if absent and all(name in self.outcomes for name in given):
            self.mistakes.add(
                ("problem", key), f"there is no value for {listing(absent)}. Give one for each."
            )
        return np.where(np.isnan(values), 0.5, values)

    def label(self, key: str, index: int, value: float) -> str:
        """A per-name bound in the user's words. One number for all names is one rule."""
        by_name = isinstance(getattr(self.problem, key), dict)
        return f"{key} of {self.outcomes.names[index]}: {value:g}" if by_name else f"{key}: {value:g}"

    def add_bounded(self, lower: Floats, upper: Floats, integer: Floats) -> None:
        """A decision for each outcome."""
        for j, (low, high) in enumerate(zip(lower.tolist(), upper.tolist(), strict=True)):
            labels = (
                self.label("min", j, low),
                self.label("max", j, high),
                "integer: true" if integer[j] else "",
            )
            self.add(Variable(low, high, bool(integer[j]), *labels))

    def symbol(self, name: str) -> tuple[int, int]:
        """A name in an expression. `decision.NAME` and `outcome.NAME` tell apart two that are the same."""
        kind, _, rest = name.partition(".")
        if name in self.decisions and name in self.outcomes and not self.problem.decisions:
            raise InputError(
                f"{shown(name)} is both a decision and an outcome. Write decision.{name} or outcome.{name}."
            )
        if name in self.decisions:
            return ONE, self.decisions.index(name)
        if name in self.outcomes:
            return self.outcomes.index(name), ONE
        if rest and kind.lower() == "decision":
            return ONE, self.decisions.index(rest)
        if rest and kind.lower() == "outcome":
            return self.outcomes.index(rest), ONE
        hint = suggest(name, dict.fromkeys(self.decisions.names + self.outcomes.names))
        raise InputError(f"{shown(name)} is neither a decision nor an outcome. {hint}")

    def constrain(self, text: str) -> None:
        for terms, sense, rhs in linear_constraints(text, self.decisions.index, self.epigraph):
            self.require(terms, sense, rhs, text.strip())

    def epigraph(self, maximum: Maximum) -> int:
        """A maximum that no outcome touches is an auxiliary variable above each of its pieces."""
        auxiliary = self.add(Variable())
        for piece in maximum.pieces:
            terms = {j: -value for (_, j), value in piece.terms.items() if j != ONE}
            constant = piece.terms.get((ONE, ONE), 0.0)
            constant += sum(min(option.get((ONE, ONE), 0.0) for option in each) for each in piece.minima)
            self.require({auxiliary: 1.0, **terms}, ">=", constant)
        return auxiliary


class ProblemType:
    keys: tuple[str, ...] = ()  # The keys under `problem` that only some types take.
    decides_orders = False  # Each decision is an order against the outcome of the same name.
    decides_weights = False  # The decisions are shares of wealth, and the outcomes are returns.
    cost_name = "expected cost"
    baselines: tuple[str, ...] = ()  # Methods that a backtest adds to its usual ones.

    def check(self, given: dict[str, Any], mistakes: Mistakes) -> None:
        """Note keys that clash or lack a partner. Their values are not yet checked."""

    def defaults(self, problem: ProblemSpec) -> dict[str, Any]:
        return {}

    def fitted(self, problem: ProblemSpec, outcomes: Floats) -> ProblemSpec:
        """The problem with the defaults that depend on the rows."""
        return problem

    def build(self, builder: ProblemBuilder) -> Loss | None:
        """Add the decisions and their constraints, and return the loss; None after a mistake."""
        raise NotImplementedError

    def default_limit(self, builder: ProblemBuilder) -> tuple[str, Sum]:
        """What a limit without `of` is on, in words and as an expression."""
        raise InputError("this problem has no default. Say what to limit, such as `of: demand - stock`.")

    def starter(self, terms: list[str]) -> list[tuple[str, Any, str]]:
        """For `init`: each key, its value and a remark. `terms` are the outcomes as a formula names them."""
        raise NotImplementedError


def _owners(key: str) -> list[str]:
    return [name for name in PROBLEM_TYPES if key in problem_type_named(name).keys]


def implied_type(keys: Collection[str]) -> str | None:
    """The type that alone takes one of these keys; of several, the last in the table."""
    implied = {owners[0] for owners in map(_owners, keys) if len(owners) == 1}
    return next((name for name in reversed(PROBLEM_TYPES) if name in implied), None)


def default_type(several_outcomes: bool, prices: bool) -> str:
    return "portfolio" if several_outcomes or prices else "newsvendor"


def check_keys(given: dict[str, Any], mistakes: Mistakes) -> None:
    kind = str(given.get("type") or implied_type(given)).strip().lower()
    if kind not in PROBLEM_TYPES:
        return
    for key in given:
        if (owners := _owners(key)) and kind not in owners:
            mistakes.add(("problem", key), f"this key is for a {owners[0]} problem, not a {kind}. Remove it.")
    problem_type_named(kind).check(given, mistakes)
