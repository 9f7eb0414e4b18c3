"""The policy with stock: the paper's newsvendor, on what each path of demand would still need."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from drocli.catalogue import method_named
from drocli.errors import InputError, SolverError
from drocli.forecast import PastErrors, PathForecaster
from drocli.inventory import (
    Carrying,
    PolicySimulation,
    Positions,
    SharedRule,
    needs,
    simulate_policy,
    within_limits,
)
from drocli.methods import (
    Decided,
    Formulation,
    Setting,
    Tuned,
    given_budget,
    importance_sample,
    needs_tuning,
    tune_in_time_order,
)
from drocli.model import Floats, Mass, Problem, Rows
from drocli.parallel import Runner, run_tasks
from drocli.policy.base import Policy
from drocli.policy.forecast import (
    TUNING_ROWS_ONE_ITEM,
    model_from_spec,
    outcome_scales,
    resamples_in_time,
    searchable_item,
    trimming_mass,
)
from drocli.solvers import HingeModels, HingeProblems, batch_size
from drocli.spec import BudgetSpec, ProblemSpec, Spec

MAX_PATHS = 2000


def stocked_item(spec: Spec, runner: Runner) -> HingeModels:
    """The spec's costs and lots, if its problem is one that can be planned from stock."""
    setting, outcomes = Setting.of(spec), spec.problem.outcomes or []
    if len(outcomes) > 1:
        raise InputError(
            "stock, lead times and shared limits take one outcome, with a series for each item.\n"
            "Give the table a row for each date and item, and name the item's column in data.group_by."
        )
    item = searchable_item(spec, setting, given_budget(spec), runner.pyomo_solver)
    if item is None or not setting.method.has_alpha or spec.tune.alpha:
        raise InputError(
            "stock, lead times and shared limits take a plain newsvendor with costs above 0: p = 1, "
            "the default engine, drotrimm or knn, one alpha that counts rows, and an excess for a budget.\n"
            "Remove any other setting, such as constraints, risk, limits or a support."
        )
    return replace(item, low=item.low.clip(0))


class StockPolicy(Policy[Positions]):
    """`items` are the costs and lots of all series, so that picking some to plan changes no order."""

    def __init__(self, spec: Spec, paths: PathForecaster, items: HingeModels) -> None:
        super().__init__(spec)
        self.paths, self._items = paths, items
        self._orderer: _Orderer | None = None

    def fit(self, queries: Positions | None, runner: Runner) -> None:
        if self._orderer:
            return
        lead = self.spec.problem.lead_time
        paths = replace(self.paths, steps=(lead or 0) + 1)
        self.paths.fit(runner)
        errors = paths.past_errors()
        simulation = simulate_policy(paths, errors, self._items)
        orderer = _Orderer(
            self.spec, errors.thinned(MAX_PATHS), Carrying() if lead is None else simulation.carrying
        )
        self.tuned[0] = tuned = (
            _tune(orderer, simulation, runner) if needs_tuning(self.spec) else Tuned(self.spec)
        )
        for message in tuned.warnings:
            runner.warn(message)
        self._orderer = replace(orderer, spec=tuned.spec)

    def orderer(self, turn: int = 0, first: int = 0) -> "_Orderer":
        """For the order `turn` periods from now, on the periods from `first` until it arrives."""
        assert self._orderer
        steps = slice(first, (self.spec.problem.lead_time or 0) + turn + 1)
        return replace(self._orderer, errors=self._longest.columns(steps)) if turn else self._orderer

    @cached_property
    def _longest(self) -> PastErrors:
        return self.paths.past_errors().thinned(MAX_PATHS)

    def decide(
        self, queries: Positions, runner: Runner, warn: bool = False, explain: bool = False
    ) -> Decided:
        self.fit(queries, runner)
        return self.orderer().decide(queries, [], runner)

    def formulate(self, query: Positions) -> Formulation:
        return self.orderer().formulate(query)


@dataclass(eq=False)
class _Orderer:
    """`spec` has its tuned excess written in. `errors` have a column for each period up to the arrival."""

    spec: Spec
    errors: PastErrors
    carrying: Carrying

    @property
    def excess(self) -> float:
        return (given_budget(self.spec).excess or 0.0) * method_named(self.spec.method).has_budget

    @property
    def mass(self) -> float:
        return trimming_mass(Setting.of(self.spec), self.errors)

    def needs(self, at: Positions) -> Floats:
        """Shape (positions, paths)."""
        return needs(at.on_hand, at.due, at.today.scenarios(self.errors.scores))

    def expected_left(self, at: Positions) -> Floats:
        """The mean stock that the nearest paths have when the order arrives."""
        left = at.today.scenarios(self.errors.scores)[:, :, -1] - self.needs(at)
        return (left * self.searches(at)[1].nearest).sum(axis=1)

    def distances(self, at: Positions) -> Floats:
        return self.errors.distances(at.today, self.spec.ambiguity.norm)

    def scales(self, at: Positions) -> Floats:
        """A need adds up the errors of all its periods, so their spreads add as variances do."""
        spread = np.linalg.norm(at.today.spread, axis=1, keepdims=True)
        return outcome_scales(self.spec, spread)[:, 0]

    def searches(self, at: Positions) -> tuple[HingeProblems, HingeProblems]:
        """One at the costs that choose the order, and one at the user's own, which the certificate is for."""
        items, need, distances = replace(at.items, scale=self.scales(at)), self.needs(at), self.distances(at)
        own = HingeProblems(items, need, distances, self.mass)
        if self.carrying == Carrying():
            return own, own
        return HingeProblems(
            replace(items, over=items.over * self.carrying.factor(at.today)), need, distances, self.mass
        ), own

    def parts(self, at: Positions) -> list[Positions]:
        step = batch_size(len(self.errors))
        return [at.take(slice(start, start + step)) for start in range(0, len(at), step)]

    def orders(
        self, at: Positions, runner: Runner, excesses: Floats | None = None, title: str = "Deciding"
    ) -> Floats:
        """Shape (positions, excesses, 3): each order, its certificate and its expected cost."""
        shared = self, np.array([self.excess]) if excesses is None else excesses
        return checked(np.vstack(list(run_tasks(runner, title, _orders, shared, self.parts(at)))))

    def decide(self, at: Positions, rules: list[SharedRule], runner: Runner) -> Decided:
        decided = Decided.empty((len(at),), 1, 1)
        orders, certificates, expected = self.orders(at, runner)[:, 0].T
        if any(rule.use @ orders > rule.at_most for rule in rules):
            (choosing, own), excess, wished = self.searches(at), np.full(len(at), self.excess), orders
            orders = within_limits(
                wished, at.items, rules, lambda each: checked(choosing.worst_case_cost(each, excess))
            )
            certificates, expected = checked(own.worst_case_cost(orders, excess)), own.nominal_cost(orders)
            for row in np.flatnonzero(orders < wished).tolist():
                label = next(r.label for r in rules if r.use[row] and r.use @ wished > r.at_most)
                decided.warnings[row] = [f"cut from {wished[row]:.6g} to keep {label}"]
        decided.x[:, 0], decided.certificates[:], decided.expected_costs[:] = orders, certificates, expected
        decided.excesses[:], decided.mean_outcomes[:] = self.excess, at.today.mean[:, -1:]
        return decided

    def formulate(self, at: Positions) -> Formulation:
        """The newsvendor on one series' needs, at the user's own costs."""
        costs: dict[str, Any] = {"holding": float(at.items.over[0]), "backorder": float(at.items.under[0])}
        problem = ProblemSpec(type="newsvendor", outcomes=self.spec.problem.outcomes, **costs)
        model = model_from_spec(self.spec.model_copy(update={"problem": problem}))
        model = replace(model, transport=replace(model.transport, scale=self.scales(at)))
        rows = Rows(self.needs(at).T, self.distances(at)[0], np.full(len(self.errors), 1 / self.mass))
        return Formulation(Problem(model, rows), Mass(self.mass))


def checked(costs: Floats) -> Floats:
    if np.isnan(costs).any():
        raise SolverError(
            "the search for an order did not settle.\nTry another --excess, and please report it."
        )
    return costs


def _orders(shared: tuple[_Orderer, Floats], at: Positions) -> Floats:
    policy, excesses = shared
    (choosing, own), found = policy.searches(at), []
    for excess in np.repeat(excesses[:, None], len(at), axis=1):
        orders, certificates = choosing.minimize(excess)
        if own is not choosing:
            checked(certificates)
            certificates = own.worst_case_cost(orders, excess)
        found.append(np.column_stack([orders, certificates, own.nominal_cost(orders)]))
    return np.stack(found, axis=1)


def _tune(policy: _Orderer, simulation: PolicySimulation, runner: Runner) -> Tuned:
    """As for a forecast without stock, but on the positions that the replay passed through."""
    at, spec = simulation.positions, policy.spec
    if not len(at):
        runner.warn("no series has sold lately, so the budget cannot be tuned. The smallest is used.")
        budget = BudgetSpec(excess=min(spec.tune.excess or [0.0]))
        return Tuned(spec.changed(ambiguity={"budget": budget}))
    chosen, weights = importance_sample(
        policy.scales(at) * at.items.under, simulation.series, TUNING_ROWS_ONE_ITEM[1]
    )
    earlier, at = replace(policy, errors=simulation.earlier.thinned(TUNING_ROWS_ONE_ITEM[0])), at.take(chosen)
    resamples = resamples_in_time(weights, spec, policy.errors)

    def trial(_: Setting, excesses: Floats) -> tuple[Floats, Floats]:
        answers = earlier.orders(at, runner, excesses, "Tuning")
        return resamples @ at.items.losses(
            answers[:, :, 0], simulation.need[chosen, None]
        ), resamples @ answers[:, :, 1]

    return tune_in_time_order(spec, trial)
