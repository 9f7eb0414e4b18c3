"""`plan`: the next orders for every series of a table."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from drocli.catalogue import method_named, problem_type_named
from drocli.data import (
    WITH_STOCK,
    Dataset,
    Inputs,
    Request,
    for_planning,
    prepare_inputs,
    read,
    with_error_tuning,
)
from drocli.errors import InputError, shown
from drocli.forecast import (
    MIN_ERRORS,
    ColumnForecaster,
    Forecaster,
    Panel,
    forecaster_for,
    left_out,
)
from drocli.methods import Decided
from drocli.model import Flags, Floats, Ints
from drocli.parallel import Runner
from drocli.policy.base import Policy, read_side_table, refuse_two_standard_inputs
from drocli.policy.flags import Orders
from drocli.policy.forecast import ForecastPolicy, model_from_spec
from drocli.policy.outlook import PeriodOutlook
from drocli.policy.overrides import (
    TOO_FEW_ROWS,
    not_given,
    overridden,
    override_alerts,
    spec_for_overrides,
    with_new_series,
)
from drocli.policy.plan_sheet import HOW_TO_GIVE, PlanSheet
from drocli.policy.rows import RowQueries, RowsPolicy
from drocli.policy.stock import (
    StockInputs,
    check_stock_problem,
)
from drocli.policy.stock_plan import StockPlanner
from drocli.policy.targets import Upcoming, upcoming, with_derived_features
from drocli.problems import lots, stated
from drocli.results import PlanResult
from drocli.spec import STOCK_KEYS, Spec

MAX_FITS = 3


def plan(
    data: Any, request: Request, ahead: int, contexts: Any, stock: Any, runner: Runner, orders: Any = None
) -> tuple[PlanSheet, PlanResult]:
    _check_arguments(request, ahead, data, contexts, stock, orders)
    table = read(data, request.spec, runner)
    known, counted, purchases = (
        read_side_table(each, request.spec, runner) for each in (contexts, stock, orders)
    )
    inputs = prepare_inputs(
        table,
        replace(for_planning(request, table, runner), contexts=known),
        runner,
        offered=None if known is None else known.names,
        ordered=True,
    )
    spec, panel = inputs.spec, Panel(inputs.dataset, inputs.spec)
    listed = with_new_series(inputs, known)
    if counted is None and not spec.problem.shared_limits:
        coming = upcoming(listed, panel, ahead, known, runner)
        sheet = _blank_sheet(listed, panel, coming, ahead)
        sheet.decided.errors.update(coming.errors)
        _plan_each_period(sheet, coming.overrides, runner)
    else:
        check_stock_problem(with_error_tuning(spec), runner)
        given = StockInputs.read(listed, panel, counted, purchases, ahead, runner)
        past = (
            given
            if listed is inputs
            else StockInputs.read(inputs, panel, counted, purchases, ahead, Runner())
        )
        planner = StockPlanner(given, past, counted is not None, runner)
        coming = upcoming(listed, panel, planner.longest_path + ahead - 1, known, runner)
        planner.fill_in(sheet := _blank_sheet(listed, panel, coming, ahead), coming)
    return sheet, sheet.result(runner)


def _blank_sheet(inputs: Inputs, panel: Panel, coming: Upcoming, ahead: int) -> PlanSheet:
    targets = coming.targets.take(np.arange(len(coming.targets)) % coming.count < ahead)
    decided = Decided.empty(
        (len(targets),), len(model_from_spec(inputs.spec).decisions.lower), panel.n_outcomes
    )
    return PlanSheet(inputs, panel, targets, decided, coming.unknown_series)


def _check_arguments(request: Request, ahead: int, data: Any, contexts: Any, stock: Any, orders: Any) -> None:
    if not isinstance(ahead, int) or isinstance(ahead, bool) or ahead < 1:
        raise InputError(f"--ahead {shown(ahead)} is not allowed.\nUse a number of periods, 1 or more.")
    refuse_two_standard_inputs(data, contexts, stock, orders)
    problem = request.spec.problem
    if request.spec.parameters and (stock is not None or problem.carries_stock):
        raise InputError(WITH_STOCK)
    if stock is None and (problem.carries_stock or orders is not None):
        cause = next(
            (f"problem.{key}" for key in STOCK_KEYS if getattr(problem, key) is not None), "--orders"
        )
        raise InputError(
            f"with {cause}, an order depends on the stock, and none is given.\n"
            "Add --stock FILE, with a row for each series: the group columns, on_hand, due_1, due_2, ..."
        )


def _plan_each_period(sheet: PlanSheet, overrides: Floats, runner: Runner) -> None:
    """Without stock, each order serves its own period. Those with the same features known share a policy."""
    inputs, panel, targets = sheet.inputs, sheet.panel, sheet.targets
    spec, is_new = inputs.spec.changed(context={}), targets.series >= len(panel.positions)
    for row in np.flatnonzero(is_new & np.isnan(overrides)).tolist():
        sheet.decided.errors.setdefault(row, not_given(targets.periods[[row]], panel.calendar))
    rows, forecasts = sheet.decided.solved, method_named(spec.method).uses_forecast(spec)
    if panel.n_outcomes == 1 and problem_type_named(spec.problem.type).decides_orders:
        # A parameter may set the cost or the pack anew in each period.
        terms = (np.nan, 0.0) if spec.parameters else (stated(spec.problem, "cost"), lots(spec.problem)[0][0])
        costs, packs = (np.full(len(inputs.dataset.series), each) for each in terms)
        sheet.list_items(costs, packs, {}, None)

    def by_forecast(own: Ints, spec: Spec, model: Forecaster) -> None:
        policy = ForecastPolicy(spec, overridden(model, targets, overrides))
        _fill_in(sheet, own, policy, targets.take(own), model, overrides, runner)

    if forecasts:
        has_known = ~np.isnan(targets.known[rows])
        # A new item needs no feature, so it joins the first row's fit.
        has_known[is_new[rows]] = has_known[:1]
        for index, given in _by_features_known(has_known):
            if (features := sheet.features_for(rows[index], given, runner)) is not None:
                by_forecast(rows[index], spec, forecaster_for(spec, panel, features))
        return
    # An override has no rows of its own, and takes those of a forecast by each series' mean.
    means, is_overridden = (
        ColumnForecaster(panel, range(panel.positions.shape[1]), []),
        ~np.isnan(overrides[rows]),
    )
    if is_overridden.any() and len(means.sample) < MIN_ERRORS:
        sheet.decided.fail(rows[is_overridden], TOO_FEW_ROWS)
    elif is_overridden.any():
        by_forecast(rows[is_overridden], spec_for_overrides(spec), means)
    rows, known = rows[~is_overridden], with_derived_features(inputs, panel, targets)
    for index, given in _by_features_known(~np.isnan(known[rows])):
        own, policy = rows[index], rows_policy(spec, panel.dataset, given, runner)
        queries = RowQueries.at(
            targets.series[own], known[own][:, given], policy.features, targets.changes[own]
        )
        _fill_in(sheet, own, policy, queries, None if policy.features else means, overrides, runner)
        if policy.unreliable:
            runner.warn("for some series no budget was reliable, so the most reliable is used.")


def _fill_in(
    sheet: PlanSheet,
    rows: Ints,
    policy: Policy[Any],
    queries: Any,
    model: Forecaster | None,
    overrides: Floats,
    runner: Runner,
) -> None:
    """`model` makes the forecasts that the orders rest on, before any override."""
    decided, problem = policy.decide(queries, runner, warn=True, explain=True), policy.spec.problem
    sheet.decided.put(rows, decided)
    sheet.unreliable |= policy.unreliable
    if not len(solved := decided.solved):
        return
    rows, means = rows[solved], decided.mean_outcomes[solved]
    targets = sheet.targets.take(rows)
    outlook = PeriodOutlook(policy, queries.take(solved), targets.periods, means)
    sheet.keep(rows, outlook)
    holding, backorder = outlook.unit_costs()
    if model and len(index := np.flatnonzero(~np.isnan(overrides[rows]))):
        costs = holding[:, 0], backorder[:, 0]
        sheet.flag(rows, override_alerts(model, index, targets.take(index), overrides[rows[index]], *costs))
    if not problem_type_named(problem.type).decides_orders:
        return
    orders, (pack, min_order) = decided.x[solved, : sheet.panel.n_outcomes], lots(problem)
    sheet.fill_rates[rows] = outlook.fill_rates(np.arange(len(rows)), orders)
    explained = np.max([pack, min_order, model_from_spec(policy.spec).decisions.lower[: len(pack)]], axis=0)
    zeros, ones = np.zeros(len(rows)), np.ones(len(rows), np.intp)
    each_outcome = [
        Orders(
            targets.series,
            k,
            orders[:, k],
            zeros,
            means[:, k],
            ones,
            zeros + explained[k],
            holding[:, k],
            backorder[:, k],
        )
        for k in range(len(pack))
    ]
    sheet.check_orders(rows, each_outcome, model, int(targets.horizons.min()))


def rows_policy(spec: Spec, dataset: Dataset, given: list[bool], runner: Runner) -> RowsPolicy:
    """On the features that are `given`."""
    if absent := [each.name for each, flag in zip(dataset.features, given, strict=True) if not flag]:
        runner.warn(left_out(absent, HOW_TO_GIVE))
    spec = spec.changed(region=None, ambiguity={} if any(given) else {"metric": "plain"})
    series = [
        replace(each, columns=tuple(itertools.compress(each.columns, given))) for each in dataset.series
    ]
    return RowsPolicy(spec, tuple(itertools.compress(dataset.features, given)), series, in_time_order=True)


def _by_features_known(known: Flags) -> list[tuple[Ints, list[bool]]]:
    """Rows that can share a fit, with the features that they all have. `known` is rows by features."""
    kinds, labels = np.unique(
        np.column_stack([known, np.ones(len(known), bool)]), axis=0, return_inverse=True
    )
    if len(kinds) > MAX_FITS:
        labels = (known == known.any(axis=0)).all(axis=1).astype(np.intp)
    groups = [np.flatnonzero(labels.ravel() == label) for label in np.unique(labels)]
    return [(index, [bool(each.all()) for each in known[index].T]) for index in groups]
