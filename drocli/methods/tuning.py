"""The tuner: the grid of candidates, their held-out scores, and the choice among them.

A candidate is reliable if its certificate covers the held-out cost in enough resamples. `validation.py` has
the ways to hold rows out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from drocli.catalogue import method_named
from drocli.errors import UnmetLimitError
from drocli.methods.base import Setting
from drocli.model import Flags, Floats
from drocli.results import Candidate, Tuning
from drocli.spec import DEFAULT_EXCESSES, AlphaSpec, BudgetSpec, Spec

ROUNDING = 1e-9
# A certificate this much looser, as a share, is not worth a gain in cost that may be chance.
MUCH_LOOSER = 0.5


@dataclass(eq=False)
class CandidateGrid:
    """Every setting with every excess; candidates are numbered setting by setting."""

    settings: list[Setting]
    excesses: Floats

    @staticmethod
    def of(spec: Spec) -> "CandidateGrid":
        method, tune = method_named(spec.method), spec.tune
        alphas = tune.alpha if tune.alpha and method.has_alpha else [spec.ambiguity.alpha]
        degrees = sorted(set(tune.degree)) if method.has_degree else [0]
        excesses = sorted(set(tune.excess or DEFAULT_EXCESSES)) if method.has_budget else [0.0]
        settings = [Setting(method, alpha, degree) for alpha in dict.fromkeys(alphas) for degree in degrees]
        return CandidateGrid(settings, np.array(excesses))

    def __len__(self) -> int:
        return len(self.settings) * len(self.excesses)

    def __getitem__(self, index: int) -> tuple[Setting, float]:
        return self.settings[index // len(self.excesses)], float(self.excesses[index % len(self.excesses)])


def needs_tuning(spec: Spec) -> bool:
    method = method_named(spec.method)
    if not method.has_degree and isinstance(spec.ambiguity.budget, BudgetSpec):
        return False
    return (method.has_budget and not method.has_degree) or len(CandidateGrid.of(spec)) > 1


def given_budget(spec: Spec) -> BudgetSpec:
    """The spec's budget, or none above the minimum if it is left to tuning."""
    budget = spec.ambiguity.budget
    return budget if isinstance(budget, BudgetSpec) else BudgetSpec.model_construct(excess=0.0)


@dataclass(eq=False)
class Scores:
    """Each candidate's mean held-out cost and certificate, and the share of resamples that it covers.

    A difference in cost of up to the `standard_error`, where that is given, may be chance.
    """

    cost: Floats
    certificate: Floats
    reliability: Floats
    standard_error: Floats | None = None

    @staticmethod
    def of(costs: Floats, certificates: Floats, held: Flags | bool = True) -> "Scores":
        """From resamples by candidates. `held` marks where risk limits hold; a NaN cost, none can."""
        covered, solved = (certificates >= costs - ROUNDING * np.abs(costs)) & held, ~np.isnan(costs)
        count = np.where(solved.any(axis=0), solved.sum(axis=0), np.nan)
        cost, certificate = (
            np.where(solved, each, 0.0).sum(axis=0) / count for each in (costs, certificates)
        )
        return Scores(cost, certificate, covered.mean(axis=0))

    def with_standard_error(self, costs: Floats, kept_to_categories: Flags) -> "Scores":
        """One standard error of the resampled `costs`, for the settings that kept to a category.

        Among all rows, a large budget draws in unlike ones, and its cost rules it out. Among alike rows
        nothing does: the cost is flat, and its least value can fall on any budget by chance.
        """
        errors = np.ma.masked_invalid(costs).std(axis=0).filled(0.0)
        return replace(
            self, standard_error=errors * kept_to_categories.repeat(len(errors) // len(kept_to_categories))
        )


class Tuned(NamedTuple):
    """A spec with the chosen candidate written in, and the record of the choice; None if there was none."""

    spec: Spec
    tuning: Tuning | None = None

    @property
    def unreliable(self) -> bool:
        return not (self.tuning is None or self.tuning.reliable or method_named(self.spec.method).has_degree)

    @property
    def warnings(self) -> list[str]:
        spec, tuning = self
        if tuning is None:
            return []
        messages, budgets = [], {each.excess for each in tuning.candidates}
        # Larger budgets are no remedy where the risk limits rule them out.
        capped = bool(spec.problem.limits) and max(budgets) < CandidateGrid.of(spec).excesses.max()
        if self.unreliable:
            if capped:
                remedy = "The limits allow no larger budget: loosen them"
            elif method_named(spec.method).has_budget:
                remedy = "Add larger budgets to tune.excess"
            else:
                remedy = "Use a method with a budget"
            messages.append(
                f"no candidate is reliable in {tuning.target:.0%} of the resamples; the most reliable "
                f"({tuning.reliability:.0%}) is used. {remedy}, or lower tune.reliability."
            )
        if len(budgets) > 1 and not capped and tuning.choice.excess == max(budgets):
            messages.append(
                f"the chosen excess {max(budgets):g} is the grid's largest; a larger one may do better."
            )
        return messages


def choose(spec: Spec, grid: CandidateGrid, scores: Scores, scheme: str) -> Tuned:
    """Among the reliable candidates, the cheapest or the tightest. Without one, the most reliable."""
    target, method = spec.tune.reliability, method_named(spec.method)
    reliable = scores.reliability >= target - ROUNDING
    if not (scored := ~np.isnan(scores.cost)).any():
        raise UnmetLimitError(
            "problem.limits cannot be met on the parts of the table that tuning decides from.\n"
            "Loosen them, or give a budget, such as --excess 0."
        )
    reliable &= scored
    eligible = (
        reliable if reliable.any() else scored & (scores.reliability == scores.reliability[scored].max())
    )
    # A polynomial claims no bound, so only its cost can decide.
    by_cost = spec.tune.select == "cost" or method.has_degree
    keys = np.where(
        eligible | scored & method.has_degree, scores.cost if by_cost else scores.certificate, np.inf
    )
    tied = np.flatnonzero(keys <= keys.min() + ROUNDING * abs(keys.min())).tolist()
    best = min(tied, key=lambda index: grid[index][1])
    if by_cost and scores.standard_error is not None and scores.standard_error[best]:
        first = best - best % len(grid.excesses)
        own = slice(first, best + 1)
        best = first + _cheapest_tight(keys[own], scores.certificate[own], scores.standard_error[best])
    setting, excess = grid[best]
    tuning = Tuning(
        reliable=bool(reliable[best]),
        reliability=float(scores.reliability[best]),
        expected_cost=float(scores.cost[best]),
        candidates=[
            _candidate(grid, scores, index, index == best) for index in np.flatnonzero(scored).tolist()
        ],
        target=target,
        scheme=scheme,
    )
    ambiguity = {"alpha": setting.alpha, "budget": BudgetSpec.model_construct(excess=excess)}
    degree = {"degree": [setting.degree]} if method.has_degree else {}
    return Tuned(spec.changed(ambiguity=ambiguity, tune=degree), tuning)


def _cheapest_tight(costs: Floats, certificates: Floats, standard_error: float) -> int:
    """Among rising budgets. A gain within the standard error is not worth a much looser certificate."""
    tightest = certificates[(costs <= costs.min() + standard_error).argmax()]
    costs = np.where(certificates <= tightest + MUCH_LOOSER * abs(tightest), costs, np.inf)
    return int((costs <= costs.min() + ROUNDING * abs(costs.min())).argmax())


def _candidate(grid: CandidateGrid, scores: Scores, index: int, chosen: bool) -> Candidate:
    setting, excess = grid[index]
    alpha = (
        setting.alpha.model_dump(exclude_none=True) if isinstance(setting.alpha, AlphaSpec) else setting.alpha
    )
    return Candidate(
        excess=excess,
        reliability=float(scores.reliability[index]),
        cost=float(scores.cost[index]),
        certificate=float(scores.certificate[index]),
        chosen=chosen,
        alpha=alpha if setting.method.has_alpha else None,
        degree=setting.degree if setting.method.has_degree else None,
    )


def what_was_tuned(spec: Spec) -> str:
    """How a note starts when `needs_tuning` held."""
    return (
        "the degree was tuned"
        if method_named(spec.method).has_degree
        else "no budget was given, so it was tuned"
    )
