"""What every problem type answers for itself."""

from collections.abc import Collection
from typing import Any

from drocli.catalogue import PROBLEM_TYPES, problem_type_named
from drocli.errors import InputError
from drocli.model import Floats, Loss
from drocli.problems.draft import Draft
from drocli.spec import Mistakes, ProblemSpec, Sum


class ProblemType:
    keys: tuple[str, ...] = ()  # The keys under `problem` that only some types take.
    decides_orders = False  # Each decision is an order against the outcome of the same name.
    decides_weights = False  # The decisions sum to 1, and the outcomes are returns.
    cost_name = "expected cost"
    baselines: tuple[str, ...] = ()  # Methods that a backtest adds to its usual ones.

    def check(self, given: dict[str, Any], mistakes: Mistakes) -> None:
        """Note keys that clash or lack a partner. Their values are not yet checked."""

    def defaults(self, problem: ProblemSpec) -> dict[str, Any]:
        return {}

    def fitted(self, problem: ProblemSpec, outcomes: Floats) -> ProblemSpec:
        """The problem with the defaults that depend on the rows."""
        return problem

    def build(self, draft: Draft) -> Loss | None:
        """Add the decisions and their limits to the draft, and return the loss; None after a mistake."""
        raise NotImplementedError

    def limited(self, draft: Draft) -> tuple[str, Sum]:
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
