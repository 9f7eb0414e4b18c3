"""What all solvers share in checking an answer: tolerances, and errors that name their cause."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from drocli.errors import InfeasibleError, SolverError, UnboundedError, listing
from drocli.model import Decisions, Floats, Model, Problem, Solution
from drocli.solvers.backends import NoOptimum, Program, add_decisions, solve_primal

LINEAR_TOLERANCE = 1e-6
CONIC_TOLERANCE = 1e-5
# A certificate near 0 is judged against this share of the loss's typical swing.
SMALL_COST = 1e-2
# The search for the smallest conflict tries at most this many subsets of each size.
MAX_SUBSETS = 1500
# What every solver does: a solution of a problem for each excess.
SolveAlong = Callable[[Problem, Sequence[float]], list[Solution]]


def cost_size(model: Model, x: Floats, certificate: float) -> float:
    """What an error in this certificate is measured against, in the data's units."""
    return max(abs(certificate), SMALL_COST * model.swing(x), 1e-300)


def tidy(x: Floats, units: Floats | float) -> Floats:
    """`x` without rounding noise: 35.99999999999999 is 36, and -1e-17 is 0."""
    # Rounding multiplies by a million first, which would change an integer in the billions.
    rounded = np.where(np.abs(x) < 1e9, x.round(6), x.round())
    return np.where(np.abs(x - rounded) <= 1e-13 * np.maximum(np.abs(x), units), rounded, x) + 0.0


def failed_check(reason: str) -> SolverError:
    return SolverError(
        f"the solver's answer failed its check: {reason}.\n"
        "Columns of very different sizes or a tiny budget are the usual cause: "
        "try ambiguity.scale: standard, or --excess 0."
    )


def unbounded_cost() -> UnboundedError:
    return UnboundedError(
        "the cost falls without limit as a decision grows or shrinks.\n"
        "Give every decision a min and a max, or check the signs in the loss."
    )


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
    """The error for infeasible `decisions`. It names the fewest of the user's rules that conflict."""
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
    """An irreducible infeasible subset, by the deletion filter: dropping any one rule ends the conflict."""
    conflict = rules
    for rule in reversed(rules):
        rest = [each for each in conflict if each != rule]
        if not _can_hold(decisions, rest):
            conflict = rest
    return conflict


def _smallest(decisions: Decisions, rules: list[str], conflict: list[str]) -> list[str]:
    """A conflict of fewer rules than `conflict`, if trying small subsets of `rules` finds one."""
    for size in range(1, len(conflict)):
        if math.comb(len(rules), size) > MAX_SUBSETS:
            break
        for subset in itertools.combinations(rules, size):
            if not _can_hold(decisions, list(subset)):
                return list(subset)
    return conflict
