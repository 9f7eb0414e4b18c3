"""Orders from stock: the paper's newsvendor on what each path of demand would still need."""

from dataclasses import dataclass, replace

import numpy as np

from drocli.catalogue import method_named
from drocli.errors import InputError, SolverError
from drocli.forecast import PastErrors, PathForecaster
from drocli.inventory.simulation import Carrying, PolicySimulation, Positions, simulate
from drocli.inventory.stock_flow import needs
from drocli.methods import (
    ONE_ITEM_SIZES,
    Setting,
    by_size,
    caveats,
    climb,
    counted_rows,
    falls_short,
    given_budget,
    needs_tuning,
    outcome_scales,
    searchable_item,
    stretches,
)
from drocli.model import Floats
from drocli.parallel import Runner, run_tasks
from drocli.solvers import CELLS_AT_ONCE, Items, ItemSearch
from drocli.spec import BudgetSpec, Spec

MOST_PATHS = 2000


def stocked_item(spec: Spec, runner: Runner) -> Items:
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


@dataclass(eq=False)
class Policy:
    """`spec` has its tuned excess written in. `errors` have a column for each period up to the arrival."""

    spec: Spec
    errors: PastErrors
    carrying: Carrying
    unreliable: bool = False

    @property
    def excess(self) -> float:
        return (given_budget(self.spec).excess or 0.0) * method_named(self.spec.method).has_budget

    @property
    def mass(self) -> float:
        return counted_rows(Setting.of(self.spec), self.errors)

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

    def searches(self, at: Positions) -> tuple[ItemSearch, ItemSearch]:
        """One at the costs that choose the order, and one at the user's own, which the certificate is for."""
        items, need, distances = replace(at.items, scale=self.scales(at)), self.needs(at), self.distances(at)
        own = ItemSearch(items, need, distances, self.mass)
        if self.carrying == Carrying():
            return own, own
        return ItemSearch(
            replace(items, over=items.over * self.carrying.factor(at.today)), need, distances, self.mass
        ), own

    def parts(self, at: Positions) -> list[Positions]:
        step = max(1, 2 * CELLS_AT_ONCE // len(self.errors))
        return [at.take(slice(start, start + step)) for start in range(0, len(at), step)]

    def orders(
        self, at: Positions, runner: Runner, excesses: Floats | None = None, title: str = "Deciding"
    ) -> Floats:
        """Shape (positions, excesses, 3): each order, its certificate and its expected cost."""
        shared = self, np.array([self.excess]) if excesses is None else excesses
        return checked(np.vstack(list(run_tasks(runner, title, _orders, shared, self.parts(at)))))


def checked(costs: Floats) -> Floats:
    if np.isnan(costs).any():
        raise SolverError(
            "the search for an order did not settle.\nTry another --excess, and please report it."
        )
    return costs


def _orders(shared: tuple[Policy, Floats], at: Positions) -> Floats:
    policy, excesses = shared
    (choosing, own), found = policy.searches(at), []
    for excess in np.repeat(excesses[:, None], len(at), axis=1):
        orders, certificates = choosing.best(excess)
        if own is not choosing:
            checked(certificates)
            certificates = own.cost_of(orders, excess)
        found.append(np.column_stack([orders, certificates, own.nominal_cost(orders)]))
    return np.stack(found, axis=1)


def fitted_policy(paths: PathForecaster, spec: Spec, items: Items, runner: Runner) -> Policy:
    """`items` are the costs and lots of all series, so that picking some to plan changes no order.

    Without a lead time, nothing is carried over.
    """
    paths.fit(runner)
    errors = paths.past_errors()
    simulation = simulate(paths, errors, items)
    carrying = Carrying() if spec.problem.lead_time is None else simulation.carrying
    policy = Policy(spec, errors.thinned(MOST_PATHS), carrying)
    return _tuned(policy, simulation, runner) if needs_tuning(spec) else policy


def _tuned(policy: Policy, simulation: PolicySimulation, runner: Runner) -> Policy:
    """As for a forecast without stock, but on the positions that the replay passed through."""
    at, spec = simulation.positions, policy.spec
    if not len(at):
        runner.warn("no series has sold lately, so the budget cannot be tuned. The smallest is used.")
        budget = BudgetSpec(excess=min(spec.tune.excess or [0.0]))
        return replace(policy, spec=spec.changed(ambiguity={"budget": budget}))
    chosen, weights = by_size(policy.scales(at) * at.items.under, simulation.series, ONE_ITEM_SIZES[1])
    earlier, at = replace(policy, errors=simulation.earlier.thinned(ONE_ITEM_SIZES[0])), at.take(chosen)
    resamples = stretches(weights, spec.tune.resamples, policy.errors)

    def trial(_: Setting, excesses: Floats) -> tuple[Floats, Floats]:
        answers = earlier.orders(at, runner, excesses, "Tuning")
        return resamples @ at.items.losses(
            answers[:, :, 0], simulation.need[chosen, None]
        ), resamples @ answers[:, :, 1]

    spec, tuning = climb(spec, trial)
    for message in caveats(spec, tuning):
        runner.warn(message)
    return replace(policy, spec=spec, unreliable=falls_short(spec, tuning))
