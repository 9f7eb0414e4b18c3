"""Whether any decision is feasible, and if none is, the fewest of the user's rules that conflict."""

import itertools
import math
from dataclasses import replace

import numpy as np

from drocli.errors import InfeasibleError, listing
from drocli.model import Decisions
from drocli.solvers.backends.highs import solve_primal
from drocli.solvers.backends.program import NoOptimum, Program
from drocli.solvers.compact.scaled_model import add_decisions

MOST_SUBSETS = 1500


class NoFeasibleDecision(InfeasibleError):
    """Raised before the conflict is named, since `explain` is slow and a search has no use for it."""

    def __init__(self, decisions: Decisions) -> None:
        super().__init__("no decision meets the constraints.\nRelax or remove one of them.")
        self.decisions = decisions


def is_feasible(decisions: Decisions) -> bool:
    program = Program()
    add_decisions(program, decisions)
    try:
        solve_primal(program)
    except NoOptimum:
        return False
    return True


def explain(decisions: Decisions) -> InfeasibleError:
    """The error for `decisions`, which are infeasible."""
    labels = decisions.row_labels + decisions.lower_labels + decisions.upper_labels + decisions.integer_labels
    rules = [label for label in dict.fromkeys(labels) if label]
    conflict = _smallest(decisions, rules, _irreducible(decisions, rules))
    if len(conflict) == 1:
        return InfeasibleError(f"no decision can meet the constraint {conflict[0]}.\nRelax or remove it.")
    together = listing([f"\n  {rule}" for rule in conflict], most=20).replace(", \n", "\n")
    return InfeasibleError(f"these constraints cannot all hold:{together}\nRelax or remove one of them.")


def _can_hold(decisions: Decisions, rules: list[str]) -> bool:
    kept = {"", *rules}

    def among(labels: tuple[str, ...]) -> np.ndarray:
        return np.array([label in kept for label in labels], dtype=bool)

    relaxed = replace(
        decisions.keeping(among(decisions.row_labels)),
        lower=np.where(among(decisions.lower_labels), decisions.lower, -np.inf),
        upper=np.where(among(decisions.upper_labels), decisions.upper, np.inf),
        integer=decisions.integer & among(decisions.integer_labels),
    )
    return is_feasible(relaxed)


def _irreducible(decisions: Decisions, rules: list[str]) -> list[str]:
    """Rules that conflict, and no longer do if any one of them is dropped."""
    conflict = rules
    for rule in reversed(rules):
        rest = [each for each in conflict if each != rule]
        if not _can_hold(decisions, rest):
            conflict = rest
    return conflict


def _smallest(decisions: Decisions, rules: list[str], conflict: list[str]) -> list[str]:
    """A conflict of fewer rules than `conflict`, if trying small subsets of `rules` finds one."""
    for size in range(1, len(conflict)):
        if math.comb(len(rules), size) > MOST_SUBSETS:
            break
        for subset in itertools.combinations(rules, size):
            if not _can_hold(decisions, list(subset)):
                return list(subset)
    return conflict
