"""The policy with stock: the paper's program, on what each path of demand still needs beyond the stock."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from drocli.catalogue import method_named
from drocli.data import Inputs, with_error_tuning
from drocli.errors import InputError, SolverError
from drocli.forecast import Forecasts, Panel, PastErrors
from drocli.inventory import (
    MAX_PATHS,
    Calibration,
    DeliveryRecord,
    DemandPaths,
    Needs,
    Positions,
    PurchaseOrders,
    SharedLimit,
    Stock,
    Supply,
    Surcharge,
    Terms,
    by_length,
    calibrate,
    demand_spread,
    limits_for,
    lots_of,
    needs_on_paths,
    read_orders,
    read_shared_limits,
    read_stock,
    window_lengths,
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
from drocli.model import Floats, Ints, Mass, Problem, Rows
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
from drocli.solvers import HingeModels, HingeProblems
from drocli.spec import BudgetSpec, ProblemSpec, Spec
from drocli.tables import Table

# A tuned budget adds about the same share to an item's cost at any higher critical ratio than this.
USUAL_CRITICAL_RATIO = 0.9
MIN_TUNING_ORDERS = 400


def check_stock_problem(spec: Spec, runner: Runner) -> None:
    """Refuse a problem that cannot be planned from stock."""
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


@dataclass(eq=False)
class StockQueries:
    """Some series' positions, and the forecasts of their paths from then on."""

    at: Positions
    today: Forecasts

    def __len__(self) -> int:
        return len(self.at)

    def take(self, index: Ints) -> "StockQueries":
        return StockQueries(self.at.take(index), self.today.take(index))


class StockPolicy(Policy[StockQueries]):
    """It is fitted to all the series of `paths`, so that picking some to plan changes no order.

    Unless stock `carries` over, each period stands alone, and nothing is added for what an order leaves.
    """

    orderer: "Orderer"

    def __init__(
        self, spec: Spec, paths: DemandPaths, record: DeliveryRecord, limits: list[SharedLimit], carries: bool
    ) -> None:
        super().__init__(spec)
        self.paths, self._record, self._limits, self._carries = paths, record, limits, carries

    def fit(self, queries: StockQueries | None, runner: Runner) -> None:
        if self.tuned:
            return
        spec, paths, supply = self.spec, self.paths, self._record.learned
        paths.fit(runner)
        found = calibrate(paths, supply, self._record, spec.problem, self._limits, runner)
        errors = {length: each.thinned(MAX_PATHS) for length, each in paths.errors.items()}
        usual_grid = with_error_tuning(spec.changed(tune={"excess": None})).tune.excess
        scales_excess = needs_tuning(spec) and spec.tune.excess == usual_grid
        surcharge = found.surcharge if self._carries else Surcharge()
        orderer = Orderer(
            spec, supply, paths.lengths, errors, found.backorder, surcharge, scales_excess, self._limits
        )
        self.tuned[0] = tuned = _tune(orderer, paths, found, runner) if needs_tuning(spec) else Tuned(spec)
        for message in tuned.warnings:
            runner.warn(message)
        self.orderer = replace(orderer, spec=tuned.spec)

    def decide(
        self, queries: StockQueries, runner: Runner, warn: bool = False, explain: bool = False
    ) -> Decided:
        self.fit(queries, runner)
        return self.orderer.decide(queries, runner)

    def formulate(self, query: StockQueries) -> Formulation:
        return self.orderer.problems(query).formulation(self.orderer.spec)

    def add_new_items(self, supply: Supply, lengths: Ints, limits: list[SharedLimit], runner: Runner) -> None:
        """After the fit, so that they move no other order. The arguments list them after the fitted series.

        An item without a history cannot be replayed. A fill rate of its own is taken as its service level.
        """
        paths, orderer, count = self.paths, self.orderer, len(self.paths.lengths)
        fitted = np.array([*sorted(paths.errors), np.iinfo(np.intp).max])
        alike = fitted[fitted.searchsorted(lengths[count:])]
        paths.lengths = np.append(
            paths.lengths, np.where(alike < 2 * lengths[count:], alike, lengths[count:])
        )
        paths.fit(runner)
        errors = {length: each.thinned(MAX_PATHS) for length, each in paths.errors.items()}
        terms, pooled = supply.terms, np.isnan(supply.terms.backorder) & np.isnan(supply.terms.fill_rate)
        level = np.nan_to_num(terms.fill_rate, nan=self.spec.problem.fill_rate or 0.0)
        held = np.where(terms.waits, 1, terms.order_every)
        backorder = np.where(terms.shelf_life == 1, terms.waste, terms.holding * held) * level / (1 - level)
        if pooled[:count].any():
            backorder[pooled] = orderer.backorder[pooled[:count]][0]
        backorder = np.where(np.isnan(terms.backorder), backorder, terms.backorder)
        backorder[:count] = orderer.backorder
        self.orderer = replace(
            orderer, supply=supply, lengths=paths.lengths, errors=errors, backorder=backorder, limits=limits
        )

    def orderers(self, ahead: int, stand_alone: bool) -> Iterator["Orderer"]:
        """For today's order and each of the next, all from today's forecasts."""
        yield self.orderer
        if ahead > 1:
            longer = {
                each: self.paths.of_length(each + ahead - 1).past_errors().thinned(MAX_PATHS)
                for each in self.paths.errors
            }
        for turn in range(1, ahead):
            errors = {
                length: each.columns(slice(turn * stand_alone, length + turn))
                for length, each in longer.items()
            }
            yield replace(self.orderer, errors=errors, turn=0 if stand_alone else turn)


@dataclass(eq=False)
class Orderer:
    """All that a fitted policy needs, beside forecasts, to place an order `turn` steps after the count.

    `lengths` are the series' keys into `errors`. With `scales_excess`, the budget was tuned for all items at
    once, and each takes the share of it that suits its critical ratio.
    """

    spec: Spec
    supply: Supply
    lengths: Ints
    errors: dict[int, PastErrors]
    backorder: Floats
    surcharge: Surcharge
    scales_excess: bool
    limits: list[SharedLimit]
    turn: int = 0

    @property
    def excess(self) -> float:
        return (given_budget(self.spec).excess or 0.0) * method_named(self.spec.method).has_budget

    def parts(self, queries: StockQueries) -> list[Ints]:
        return by_length(self.lengths[queries.at.series], max(map(len, self.errors.values())))

    def problems(self, queries: StockQueries) -> "OrderProblems":
        """For one of the `parts`."""
        spec, supply, at = self.spec, self.supply, queries.at
        errors, terms = self.errors[self.lengths[at.series[0]]], supply.terms.take(at.series)
        today, backorder = queries.today.columns(slice(errors.scores.shape[1])), self.backorder[at.series]
        steps = window_lengths(supply, at.series, at.steps + self.turn).clip(1)
        # Moving a path's demand moves all of its needs, and so costs by the slopes of the whole window.
        models = replace(
            lots_of(terms),
            over=terms.holding * np.minimum(steps, terms.shelf_life - 1) + terms.waste,
            under=backorder * np.where(terms.waits, steps, 1),
            scale=outcome_scales(spec, demand_spread(supply, at, today, self.turn)[:, None])[:, 0],
        )
        return OrderProblems(
            needs_on_paths(supply, at, today.scenarios(errors.scores), self.turn),
            replace(terms, backorder=backorder),
            models,
            errors.distances(today, spec.ambiguity.norm),
            trimming_mass(Setting.of(spec), errors),
            np.where(np.isnan(terms.backorder), 1.0, self.surcharge.factor(today)),
            _share_of_excess(models) if self.scales_excess else np.ones(len(at)),
        )

    def solve(self, queries: StockQueries, excesses: Floats, runner: Runner, title: str) -> Decided:
        """Each series by itself, at each of these budgets."""
        decided, parts = Decided.empty((len(queries), len(excesses)), 1, 1), self.parts(queries)
        answers = run_tasks(
            runner, title, _solve_part, (self, excesses), [queries.take(part) for part in parts]
        )
        for answer, part in zip(answers, parts, strict=True):
            decided.put(part, answer)
        return decided

    def decide(self, queries: StockQueries, runner: Runner) -> Decided:
        """Within the shared limits."""
        decided = self.solve(queries, np.array([self.excess]), runner, "Deciding").at_budget(0)
        series, wished = queries.at.series, decided.x[:, 0].copy()
        limits, lots = limits_for(self.limits, series), lots_of(self.supply.terms.take(series))

        def costs_of(index: Ints) -> Callable[[Floats], Floats]:
            own = queries.take(index)
            problems = [(part, self.problems(own.take(part))) for part in self.parts(own)]
            order = np.concatenate([part for part, _ in problems]).argsort()
            return lambda x: np.concatenate(
                [each.cost_to_choose_by(x[part], self.excess) for part, each in problems]
            )[order]

        sales = queries.today.mean.sum(axis=1).clip(0) / (self.lengths[series] + self.turn)
        orders = within_limits(wished, lots, limits, costs_of, sales, self.supply.steps_a_quarter)
        changed = np.flatnonzero(np.abs(orders - wished) > 1e-9 * wished)
        for part in self.parts(queries.take(changed)):
            rows = changed[part]
            decided.put(
                rows,
                self.problems(queries.take(rows))
                .priced(orders[rows, None], np.array([self.excess]))
                .at_budget(0),
            )
        for row in changed.tolist():
            decided.warnings[row] = [_change_text(row, wished, orders, limits)]
        return decided


@dataclass(eq=False)
class OrderProblems:
    """The problems of some series whose paths are of one length. A path is a row of the paper's program.

    Orders are chosen with holding and waste raised by `surcharge`. The certificate is at the user's own
    costs.
    """

    needs: Needs
    terms: Terms
    models: HingeModels
    distances: Floats
    mass: float
    surcharge: Floats
    share_of_excess: Floats

    def _at_costs(self, factor: Floats | float) -> HingeProblems:
        losses = self.needs.losses(
            self.terms.holding * factor, self.terms.backorder, self.terms.waste * factor
        )
        return HingeProblems(
            replace(self.models, over=self.models.over * factor), losses, self.distances, self.mass
        )

    @cached_property
    def own(self) -> HingeProblems:
        return self._at_costs(1.0)

    @cached_property
    def _choosing(self) -> HingeProblems:
        return self.own if (self.surcharge == 1).all() else self._at_costs(self.surcharge)

    def cost_to_choose_by(self, orders: Floats, excess: float) -> Floats:
        return _checked(self._choosing.worst_case_cost(orders, excess * self.share_of_excess))

    def solve(self, excesses: Floats) -> Decided:
        found = [self._choosing.minimize(excess * self.share_of_excess) for excess in excesses]
        orders, costs = (np.column_stack(each) for each in zip(*found, strict=True))
        _checked(costs)
        return self.priced(orders, excesses, costs if self._choosing is self.own else None)

    def priced(self, orders: Floats, excesses: Floats, certificates: Floats | None = None) -> Decided:
        """`orders` has a column for each of the budgets."""
        decided = Decided.empty(orders.shape, 1, 1)
        decided.x[:, :, 0], decided.excesses[:] = orders, excesses * self.share_of_excess[:, None]
        if certificates is None:
            certificates = np.column_stack(list(map(self.own.worst_case_cost, orders.T, decided.excesses.T)))
        decided.certificates[:] = _checked(certificates)
        decided.expected_costs[:] = np.column_stack([self.own.nominal_cost(each) for each in orders.T])
        return decided

    def mean(self, values: Floats) -> Floats:
        """Over the nearest paths, of an array of shape (series, paths)."""
        return (values * self.own.nearest).sum(axis=1)

    def formulation(self, spec: Spec) -> Formulation:
        """For a picture of one series' worst case: the newsvendor on the greatest need of each path."""
        costs: dict[str, Any] = {
            "holding": float(self.models.over[0]),
            "backorder": float(self.models.under[0]),
        }
        problem = ProblemSpec(type="newsvendor", outcomes=spec.problem.outcomes, **costs)
        model = model_from_spec(spec.model_copy(update={"problem": problem}))
        model = replace(model, transport=replace(model.transport, scale=self.models.scale))
        values, counts = self.needs.values[0, 0], (self.needs.held + self.needs.owed)[0] > 0
        greatest = values.max(axis=1, where=counts, initial=values.min(), keepdims=True)
        return Formulation(
            Problem(model, Rows(greatest, self.distances[0], np.full(len(values), 1 / self.mass))),
            Mass(self.mass),
        )


def _solve_part(shared: tuple[Orderer, Floats], queries: StockQueries) -> Decided:
    orderer, excesses = shared
    return orderer.problems(queries).solve(excesses)


def _checked(costs: Floats) -> Floats:
    if np.isnan(costs).any():
        raise SolverError(
            "the search for an order did not settle.\nTry another --excess, and please report it."
        )
    return costs


def _share_of_excess(models: HingeModels) -> Floats:
    """A budget adds `excess * under * scale`, and a normal newsvendor costs `(over + under) * pdf(z) *
    scale`.

    At a high critical ratio, the same budget would therefore loosen the certificate many times as much.
    """
    from scipy.special import ndtri

    ratios = np.append(models.under / (models.over + models.under), USUAL_CRITICAL_RATIO).clip(
        USUAL_CRITICAL_RATIO, 1 - 1e-6
    )
    cost_a_slope = np.exp(-(ndtri(ratios) ** 2) / 2) / ratios
    return cost_a_slope[:-1] / cost_a_slope[-1]


def _change_text(row: int, wished: Floats, orders: Floats, limits: list[SharedLimit]) -> str:
    own = sorted((each for each in limits if each.use[row]), key=lambda each: not each.is_broken_by(wished))
    minimums, maximums = [each for each in own if each.at_least], [each for each in own if not each.at_least]
    if orders[row] > wished[row]:
        return f"raised from {wished[row]:.6g} to reach {minimums[0].label}"
    if missed := [each for each in minimums if not each.use @ orders]:
        return f"an order of {wished[row]:.6g} is put off, which costs less than reaching {missed[0].label}"
    if maximums:
        return f"cut from {wished[row]:.6g} to keep {maximums[0].label}"
    return f"cut from {wished[row]:.6g}, as others are raised to reach {minimums[0].label}"


def _tune(orderer: Orderer, paths: DemandPaths, found: Calibration, runner: Runner) -> Tuned:
    """As under a forecast without stock, but on the positions that the replay passed through."""
    spec, replay, terms = orderer.spec, found.replay, orderer.supply.terms
    arrives = (replay.promised - replay.first).clip(max=replay.sales.shape[1] - 1)
    usable = replay.is_settled & (found.spread > 0) & np.take_along_axis(replay.scored, arrives, axis=1)
    steps, rows = np.nonzero(usable.T)
    if not len(rows):
        runner.warn("no series has sold lately, so the budget cannot be tuned. The smallest is used.")
        return Tuned(spec.changed(ambiguity={"budget": BudgetSpec(excess=min(spec.tune.excess or [0.0]))}))
    series = replay.series[rows]
    windows = window_lengths(orderer.supply, series, replay.first + steps).clip(1)
    sizes = outcome_scales(spec, found.spread[rows, steps, None])[:, 0] * found.backorder[series]
    count = max(MIN_TUNING_ORDERS, int(TUNING_ROWS_ONE_ITEM[1] / windows.mean()))
    chosen, weights = importance_sample(sizes * np.where(terms.waits[series], windows, 1), series, count)
    rows, steps, series = rows[chosen], steps[chosen], series[chosen]
    candidate, errors = (
        found.candidate[rows],
        {k: each.thinned(TUNING_ROWS_ONE_ITEM[0]) for k, each in found.errors.items()},
    )
    queries = StockQueries(
        replay.positions(rows, steps, candidate)[0], paths.in_table(series, replay.first + steps)
    )
    realised = replay.realised_needs(rows, steps, candidate, int(paths.lengths.max()))
    losses = realised.losses(terms.holding[series], found.backorder[series], terms.waste[series])
    earlier, resamples = (
        replace(orderer, errors=errors),
        resamples_in_time(weights, spec, next(iter(errors.values()))),
    )

    def score(_: Setting, excesses: Floats) -> tuple[Floats, Floats]:
        decided = earlier.solve(queries, excesses, runner, "Tuning")
        costs = np.hstack([losses.at(orders) for orders in decided.x[:, :, 0].T])
        return resamples @ costs, resamples @ decided.certificates

    return tune_in_time_order(spec, score)


@dataclass(eq=False)
class StockInputs:
    """The stock file and the purchase orders, read against a table's series."""

    inputs: Inputs
    panel: Panel
    stock: Stock
    orders: PurchaseOrders | None
    supply: Supply
    limits: list[SharedLimit]

    @staticmethod
    def read(
        inputs: Inputs, panel: Panel, stock: Table | None, orders: Table | None, ahead: int, runner: Runner
    ) -> "StockInputs":
        """`ahead` is 0 for a backtest, which needs no count of the stock."""
        lines = None if orders is None else read_orders(orders, inputs, runner)
        found = read_stock(stock, inputs, runner, orders=lines, needs_on_hand=ahead > 0)
        supply = Supply.of(found.terms, panel.calendar, panel.observed_periods, ahead)
        return StockInputs(inputs, panel, found, lines, supply, read_shared_limits(inputs, found))

    def record(self, before: int) -> DeliveryRecord:
        return DeliveryRecord(self.supply, self.orders, before)

    def path_lengths(self, record: DeliveryRecord) -> Ints:
        return record.learned.path_lengths(
            len(self.panel.observed_periods), self.panel.calendar.periods_per_week
        )


def implied_cost_notes(orderer: Orderer, fill_rate: float | None, noun: str) -> list[str]:
    """What the fill rates make a shortage cost."""
    terms, notes = orderer.supply.terms, []
    pooled, own = np.isnan(terms.backorder) & np.isnan(terms.fill_rate), ~np.isnan(terms.fill_rate)
    for series, subject in (
        (pooled, f"a fill rate of {100 * (fill_rate or 0):g}%"),
        (own, "each series' fill rate"),
    ):
        if (series := series & (orderer.lengths > 0)).any():
            costs = " to ".join(
                dict.fromkeys(f"{each:.3g}" for each in np.quantile(orderer.backorder[series], [0, 1]))
            )
            unit = f"a unit and {noun}" if terms.waits[series].all() else "a unit"
            notes.append(f"{subject} implies a shortage cost of {costs} {unit}.")
    return notes
