"""A plan's rows, worked out again from the evidence and the data. It fits nothing, and seeks no order."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from drocli.audit.dual import dual_bound, least_bound, worst_case_cost
from drocli.audit.findings import ARITHMETIC, SOLVER
from drocli.audit.forecast import panel_indices
from drocli.audit.saved_plan import SavedFromForecasts, SavedFromRows, SavedFromStock, SavedPeriods, SavedPool
from drocli.catalogue import method_named, problem_type_named
from drocli.data import Inputs, with_error_tuning
from drocli.errors import DrotrimmError, InputError
from drocli.forecast import OF_ERRORS, Forecaster, Panel, PastErrors
from drocli.inventory import Positions, Supply, Surcharge, Terms, lots_of
from drocli.learning import TrainingSet
from drocli.methods import Formulation, Setting, given_budget, needs_tuning, split_budget
from drocli.model import Criterion, Floats, Ints, Problem, Rows
from drocli.parallel import Runner
from drocli.policy.evidence import TERMS
from drocli.policy.forecast import item_in, scenario_table, setting_for_errors
from drocli.policy.plan import rows_policy
from drocli.policy.rows import RowQueries
from drocli.policy.solve import Recalled
from drocli.policy.stock import Orderer, OrderProblems, StockQueries, check_stock_problem
from drocli.problems import Changes
from drocli.solvers import HingeModels
from drocli.spec import BudgetSpec, Spec

# A general loss's worst case is searched for by small programs, as the solver's own was.
GENERAL_TOLERANCE = 1e-5


@dataclass(eq=False)
class Recomputed:
    """What a row should say. `broken` names the rules that its order breaks.

    Costs may be off by `tolerance` of their size, or of `small_cost` if that is more.
    """

    decision: dict[str, float]
    excess: float
    forecast: dict[str, float]
    broken: list[str]
    certificate: float = 0.0
    expected_cost: float = 0.0
    small_cost: float = 0.0
    tolerance: float = SOLVER
    fill_rate: float | None = None
    stock: dict[str, Any] = field(default_factory=dict)


def recalled_errors(saved: SavedPool, panel: Panel) -> PastErrors:
    indices = panel_indices(panel, saved.row - 1)
    series, known = panel.series[indices], Forecaster(panel, range(panel.positions.shape[1]))
    then = known.as_forecasts(series, saved.mean, saved.spread)
    errors = saved.score if saved.outcome is None else then.standardised(saved.outcome)
    near = replace(OF_ERRORS, steadiness=saved.steadiness_weight, age=saved.age_weight, share=saved.share)
    return PastErrors(saved.row - 1, series, panel.periods[indices], then, errors, saved.score, near)


def broken_lots(lots: HingeModels, order: float) -> list[str]:
    """`lots` are those of one item."""
    low, high, pack, least = (each.item() for each in (lots.low, lots.high, lots.pack, lots.min_nonzero))
    slack = ARITHMETIC * abs(order)
    rules = {
        f"min {low:g}": order + slack >= low,
        f"max {high:g}": order - slack <= high,
        f"pack {pack:g}": not pack or abs(order - pack * np.round(order / pack)) <= slack,
        f"min_order {least:g}": order == 0 or not least or order + slack >= least,
    }
    return [label for label, holds in rules.items() if not holds]


def from_rows(saved: SavedFromRows, series: Ints, inputs: Inputs) -> Iterator[Recomputed]:
    spec, given = (
        inputs.spec.changed(context={}),
        [each.name in saved.features for each in inputs.dataset.features],
    )
    policy, method = rows_policy(spec, inputs.dataset, given, Runner()), method_named(spec.method)
    if [each.name for each in policy.features] != saved.features or saved.known.shape[1] != sum(given):
        raise InputError("the saved features are not those of the spec.")
    for feature, codes in zip(policy.features, saved.known.T, strict=True):
        if not (
            np.isfinite(codes) if feature.labels is None else np.isin(codes, range(len(feature.labels)))
        ).all():
            raise InputError(f"a saved value of {feature.name} is not one that it can take.")
    if len(saved.nearness or []) != len(series) * method.uses_forest(policy.spec):
        raise InputError("the saved nearness is not that of the spec's method.")
    queries = RowQueries.at(series, saved.known, policy.features, _changes(saved, spec))
    for k in range(len(series)):
        query, tuned = queries.take(np.array([k])), _as_tuned(policy.spec, saved, k)
        [training] = policy.training_for(query).each_with(query.changes, 1)
        if isinstance(training, DrotrimmError):
            raise training
        if (
            nearness := Recalled(saved.nearness[k] if saved.nearness else None).nearness_in(training)
        ) is None:
            nearness = method.nearness(training, query.contexts)[0]
        formulation = method.formulate(training, query.contexts, nearness, Setting.of(tuned))
        yield _recomputed(training, formulation, tuned, saved.decision[k])


def from_forecasts(saved: SavedFromForecasts, errors: PastErrors, inputs: Inputs) -> Iterator[Recomputed]:
    spec, forecasts = inputs.spec.changed(context={}), saved.forecast.recalled()
    if not forecasts.mean.shape[1] == errors.scores.shape[1] == len(spec.problem.outcomes or []):
        raise InputError("the saved forecast is not for the spec's outcomes.")
    changes = _changes(saved, spec)
    for k, x in enumerate(saved.decision):
        own, today = changes.applied(_as_tuned(spec, saved, k), k), forecasts.take(slice(k, k + 1))
        # One item's search leaves out the helper variables that its packs have in the model.
        if item := item_in(own):
            own = own.changed(problem={"pack": None, "min_order": None})
        training, context = scenario_table(own, errors, today)
        formulation = setting_for_errors(Setting.of(own), errors).formulation(training, context)
        found = _recomputed(training, formulation, own, x)
        if item:
            found.broken += broken_lots(replace(item, low=formulation.problem.model.decisions.lower), x[0])
        yield replace(found, forecast=dict(zip(training.names, today.mean[0].tolist(), strict=True)))


def _changes(saved: SavedPeriods, spec: Spec) -> Changes:
    if (0 if saved.parameters is None else saved.parameters.shape[1]) != len(spec.parameters or []):
        raise InputError("the saved parameters are not those of the spec.")
    return Changes(saved.parameters)


def _as_tuned(spec: Spec, saved: SavedPeriods, row: int) -> Spec:
    """Only what the spec leaves to tuning is taken as saved."""
    if not needs_tuning(spec):
        return spec
    if not saved.excess[row] >= 0:
        raise InputError("a saved excess is negative.")
    chosen: dict[str, Any] = {"budget": BudgetSpec.model_construct(excess=float(saved.excess[row]))}
    if saved.alpha in (spec.tune.alpha or []):
        chosen["alpha"] = saved.alpha
    degrees = [each for each in spec.tune.degree if each == saved.degree] or spec.tune.degree
    return spec.changed(ambiguity=chosen, tune={"degree": degrees})


def _recomputed(training: TrainingSet, formulation: Formulation, spec: Spec, x: Floats) -> Recomputed:
    problem, model, rows = formulation.problem, formulation.problem.model, formulation.problem.rows
    names, x, used = model.decisions.names, x[: len(model.decisions.lower)], rows.nearest > 0
    if len(x) < len(model.decisions.lower) or not np.isfinite(x).all():
        raise InputError("a saved decision is not one of the spec's.")
    allowance, excess = split_budget(training, formulation, method_named(spec.method), given_budget(spec))
    broken = model.decisions.broken(x, SOLVER, float(np.abs(x[: len(names)]).max()))
    found = Recomputed(
        dict(zip(names, x.tolist(), strict=False)),
        excess,
        dict(zip(training.names, (rows.nearest[used] @ rows.outcomes[used]).tolist(), strict=True)),
        [label or "its helper variables" for label in broken],
        expected_cost=float(model.loss.expected(x[None], rows.outcomes[used], rows.nearest[used])[0]),
    )
    if problem_type_named(spec.problem.type).decides_orders:
        demand = rows.outcomes.clip(0)
        short = (demand - x[: len(names)].clip(0)).clip(0)
        found.fill_rate = _fill_rate(rows.nearest @ short.sum(axis=1), rows.nearest @ demand.sum(axis=1))
    if not model.loss.is_general:
        cost = worst_case_cost(problem, x, allowance + excess)
        return replace(found, certificate=cost, small_cost=1e-2 * model.swing(x))
    for limit in model.loss.limits:
        value, dual = _general_worst_case(problem, limit.criterion, allowance + excess, x)
        if dual.slack(value - GENERAL_TOLERANCE * max(abs(value), 1e-2 * dual.unit), limit.at_most) < -1:
            found.broken.append(f"the limit on {limit.name}")
    cost, dual = _general_worst_case(problem, model.loss.objective, allowance + excess, x)
    return replace(found, certificate=cost, small_cost=1e-2 * dual.unit, tolerance=GENERAL_TOLERANCE)


def _general_worst_case(
    problem: Problem, criterion: Criterion, excess: float, x: Floats
) -> tuple[float, Any]:
    # Imported here, since it loads the general solver.
    from drocli.solvers.verification import DualBound

    dual = DualBound(problem, criterion, excess, x)
    return dual.least(), dual


def from_stock(
    saved: SavedFromStock, pools: list[PastErrors], inputs: Inputs, panel: Panel
) -> Iterator[list[Recomputed]]:
    """Period by period. With a count of the stock, each order is due to the periods after it."""
    spec, now, series = (
        with_error_tuning(inputs.spec),
        len(panel.observed_periods),
        np.arange(len(saved.on_hand)),
    )
    check_stock_problem(spec, Runner())
    unsaved: dict[str, Any] = {each.name: np.full(len(series), np.nan) for each in fields(Terms)}
    terms = Terms(**unsaved | {attribute: getattr(saved.terms, name) for name, attribute in TERMS.items()})
    supply = replace(
        Supply.of(terms, panel.calendar, panel.observed_periods, len(saved.orders)), delays=saved.delays
    )
    last = supply.promised(series, supply.next_order(series, series * 0 + now + len(saved.orders) - 1))
    if last.max() > len(supply.periods) or not saved.delays.size:
        raise InputError("the saved terms reach further ahead than the table is long.")
    at = Positions.holding(series, now, saved.on_hand).with_lines(
        now + saved.due, saved.quantity, saved.is_open
    )
    today, backorder = (
        saved.forecast.recalled(),
        np.where(np.isnan(terms.backorder), saved.shortage_cost, terms.backorder),
    )
    for turn, orders in enumerate(saved.orders):
        errors = {
            steps: pools[pool].columns(slice(steps))
            for pool, steps in set(zip(orders.pool, orders.steps, strict=True))
        }
        orderer = Orderer(
            spec, supply, orders.steps, errors, backorder, Surcharge(), False, [], turn * saved.counted
        )
        if saved.counted:
            queries = StockQueries(at, today)
        else:
            queries = StockQueries(replace(at, steps=at.steps + turn), today.columns(slice(turn, None)))
        excesses = orders.excess if needs_tuning(spec) else np.full(len(series), orderer.excess)
        found = _orders(orderer, queries, orders.decision[:, 0], excesses, panel)
        for limit in saved.limits:
            total = limit.use @ orders.decision[:, 0]
            if not (total == 0 or limit.at_least * (1 - SOLVER) <= total <= limit.at_most * (1 + SOLVER)):
                for k in np.flatnonzero(limit.use * orders.decision[:, 0]):
                    found[k].broken.append(limit.label)
        yield found if saved.counted else [replace(each, stock={}) for each in found]
        if saved.counted:
            at = at.with_lines(
                supply.promised(series, at.steps + turn)[:, None], orders.decision[:, :1], True
            )


def _orders(
    orderer: Orderer, queries: StockQueries, x: Floats, excesses: Floats, panel: Panel
) -> list[Recomputed]:
    supply, at, found = orderer.supply, queries.at, {}
    placed, lots = at.steps + orderer.turn, lots_of(supply.terms)
    may_order = supply.may_order(at.series, placed, len(panel.observed_periods))
    starts, ends = (
        supply.promised(at.series, each) for each in (placed, supply.next_order(at.series, placed))
    )
    for part in orderer.parts(queries):
        problems = orderer.problems(queries.take(part))
        terms = problems.terms
        losses = problems.needs.losses(terms.holding, terms.backorder, terms.waste).at(x[part])
        unserved, demands = (
            problems.needs.unserved(x[None, part])[0],
            _window_demand(problems, supply, at.take(part), orderer.turn),
        )
        for k, index in enumerate(part.tolist()):
            start, end, now, due = starts[index], ends[index], at.steps[index], at.due[index]
            paths = Rows(
                losses[k, :, None], problems.distances[k], np.full(losses.shape[1], 1 / problems.mass)
            )
            coming = (at.is_open[index] | (due >= now)) & (due < max(end, start + 1))
            stock = {
                "on_hand": float(at.on_hand[0, index]),
                "due": float(at.quantity[0, index] @ coming),
                "left": float((paths.nearest * problems.needs.on_arrival[0, k]).sum()),
                "arrives": panel.calendar.text(supply.periods[start]),
            }
            if np.isnan(supply.terms.backorder[index]):
                stock["backorder"] = float(orderer.backorder[index])
            demand = float(queries.today.mean[index, start - now : end - now].sum())
            found[index] = row = Recomputed(
                {panel.names[0]: float(x[index])}, 0.0, {panel.names[0]: demand}, [], stock=stock
            )
            if not may_order[index]:
                row.broken = ["its order days"] * bool(x[index])
                continue
            row.broken, row.excess = (
                broken_lots(lots.take(np.array([index])), x[index]),
                float(excesses[index]),
            )
            row.fill_rate = _fill_rate(paths.nearest @ unserved[k], paths.nearest @ demands[k])
            # Moving a path's demand by its scale costs 1, and adds at most the steeper slope times as much.
            slope, scale = max(problems.models.over[k], problems.models.under[k]), problems.models.scale[k]
            row.certificate = _worst_case_on_paths(paths, row.excess, slope * scale)
            # A forecast of 0 has no spread, and so no scale.
            row.expected_cost, row.small_cost = float(paths.nearest @ losses[k]), 1e-2 * slope * (scale or 1)
    return [found[index] for index in range(len(at))]


def _window_demand(problems: OrderProblems, supply: Supply, at: Positions, turn: int) -> Floats:
    """Shape (series, paths): from the order's arrival on that path until the next order's."""
    demand = problems.needs.ledger.demand[:, 0]
    start, end = supply.draw_windows(at.series, at.steps + turn, demand.shape[2])
    steps = at.steps[:, None] + np.arange(len(demand))[:, None, None]
    return (demand * ((start <= steps) & (steps < end))).sum(axis=0)


def _fill_rate(unserved: float, demand: float) -> float:
    return float(max(1 - unserved / demand, 0.0)) if demand > 0 else 1.0


def _worst_case_on_paths(paths: Rows, excess: float, least_price: float) -> float:
    """A path's outcome is its loss. From the least price up, no move of its demand gains."""
    losses = paths.outcomes[:, 0]
    if excess == 0:
        return dual_bound(paths, losses, 0.0, None)
    return least_bound(paths, lambda _: losses, excess, least_price)
