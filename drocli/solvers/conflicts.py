"""Why a program has no optimum: the smallest set of the user's own rules that cannot all hold."""

import itertools
import math
from dataclasses import replace

import numpy as np

from drocli.errors import DrotrimmError, InfeasibleError, UnboundedError, listing
from drocli.model.decisions import Decisions
from drocli.solvers.backends.highs import solve_primal
from drocli.solvers.backends.program import NoOptimum, Program
from drocli.solvers.compact.scaled_model import add_decisions

MOST_SUBSETS = 1500


def explain(decisions: Decisions) -> DrotrimmError:
    labels = decisions.row_labels + decisions.lower_labels + decisions.upper_labels + decisions.integer_labels
    rules = [label for label in dict.fromkeys(labels) if label]
    if _feasible(decisions, rules):
        return UnboundedError(
            "the cost falls without limit as a decision grows or shrinks.\n"
            "Give every decision a min and a max, or check the signs in the loss."
        )
    conflict = _smallest(decisions, rules, _irreducible(decisions, rules))
    if len(conflict) == 1:
        return InfeasibleError(f"no decision can meet the constraint {conflict[0]}.\nRelax or remove it.")
    together = listing([f"\n  {rule}" for rule in conflict], most=20).replace(", \n", "\n")
    return InfeasibleError(f"these constraints cannot all hold:{together}\nRelax or remove one of them.")


def _feasible(decisions: Decisions, rules: list[str]) -> bool:
    kept = {"", *rules}

    def among(labels: tuple[str, ...]) -> np.ndarray:
        return np.array([label in kept for label in labels], dtype=bool)

    rows = among(decisions.row_labels)
    relaxed = replace(
        decisions,
        lower=np.where(among(decisions.lower_labels), decisions.lower, -np.inf),
        upper=np.where(among(decisions.upper_labels), decisions.upper, np.inf),
        integer=decisions.integer & among(decisions.integer_labels),
        matrix=decisions.matrix[rows],
        rhs=decisions.rhs[rows],
        equal=decisions.equal[rows],
    )
    program = Program()
    add_decisions(program, relaxed)
    try:
        solve_primal(program)
    except NoOptimum:
        return False
    return True


def _irreducible(decisions: Decisions, rules: list[str]) -> list[str]:
    """Drop each rule that the conflict survives without."""
    conflict = rules
    for rule in reversed(rules):
        rest = [each for each in conflict if each != rule]
        if not _feasible(decisions, rest):
            conflict = rest
    return conflict


def _smallest(decisions: Decisions, rules: list[str], conflict: list[str]) -> list[str]:
    """A smaller conflict may lie elsewhere; look while the subsets are few enough to try."""
    for size in range(1, len(conflict)):
        if math.comb(len(rules), size) > MOST_SUBSETS:
            break
        for subset in itertools.combinations(rules, size):
            if not _feasible(decisions, list(subset)):
                return list(subset)
    return conflict
