"""A plan from stock: each order covers what its period will need once the lead time has passed."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from drocli.data import with_error_tuning
from drocli.forecast import Explanations, Forecaster, PathForecaster, Targets, forecaster_for
from drocli.inventory import (
    MOST_PATHS,
    Policy,
    Positions,
    SharedRule,
    Stock,
    checked,
    fitted_policy,
    read_stock,
    shared_rules,
    stocked_item,
    within_limits,
)
from drocli.methods import model_of
from drocli.model import Floats, Ints, Problem, Rows
from drocli.parallel import Runner
from drocli.policy.planning.sheet import PlanSheet
from drocli.policy.planning.upcoming import Upcoming
from drocli.spec import ProblemSpec
from drocli.tables import Table


def plan_by_stock(sheet: PlanSheet, coming: Upcoming, table: Table | None, runner: Runner) -> None:
    """`coming` runs past the sheet's periods by the lead time."""
    inputs, lead = sheet.inputs, sheet.inputs.spec.problem.lead_time or 0
    spec, item, ahead = with_error_tuning(inputs.spec), stocked_item(inputs.spec, runner), coming.count - lead
    every = np.arange(len(inputs.dataset.series))
    if table is None:
        stock = Stock.empty(item, len(every), coming.count)
    else:
        stock = read_stock(table, inputs, every, item, coming.count, runner)
    items, stock = stock.items, stock.take(coming.series)
    rules = shared_rules(inputs, coming.series, stock)
    errors = {place // coming.count: error for place, error in coming.errors.items()} | stock.errors
    sheet.planned.errors.update(
        {place * ahead + k: error for place, error in errors.items() for k in range(ahead)}
    )
    sheet.strangers |= stock.strangers
    if not len(sound := np.setdiff1d(np.arange(len(coming.series)), list(errors))):
        return
    targets = coming.targets.take((sound[:, None] * coming.count + np.arange(coming.count)).ravel())
    if (
        features := sheet.features_for(
            sheet.open_rows, [not np.isnan(each).any() for each in targets.known.T], runner
        )
    ) is None:
        return
    if not spec.forecasts:
        runner.note("without a forecast, each series is planned from the mean and spread of all its rows.")
    paths = PathForecaster(forecaster_for(spec, sheet.panel, features), coming.count)
    paths.fit(runner)
    policy = fitted_policy(replace(paths, steps=lead + 1), spec, items, runner)
    sheet.unreliable = policy.unreliable
    at = Positions(stock.items.take(sound), stock.on_hand[sound], stock.due[sound], paths.predict(targets))
    rules = [replace(rule, use=rule.use[sound]) for rule in rules]
    longest = paths.past_errors().thinned(MOST_PATHS) if ahead > 1 else policy.errors
    for turn in range(ahead):
        # A later order allows for the earlier ones. Without stock, each period stands alone.
        steps = slice(0 if table else turn, lead + turn + 1)
        now = replace(at, due=at.due[:, steps].copy(), today=at.today.columns(steps))
        own = replace(policy, errors=longest.columns(steps)) if turn else policy
        rows, arrivals = sound * ahead + turn, slice(lead + turn, None, coming.count)
        at.due[:, lead + turn] += _order(sheet, rows, own, now, rules, runner) * (table is not None)
        _describe(sheet, rows, own, now, targets.take(arrivals), paths.forecaster, table)


def _order(
    sheet: PlanSheet, rows: Ints, policy: Policy, at: Positions, rules: list[SharedRule], runner: Runner
) -> Floats:
    orders, certificates, expected = policy.orders(at, runner)[:, 0].T
    if any(rule.use @ orders > rule.at_most for rule in rules):
        (choosing, own), excess, wished = policy.searches(at), np.full(len(at), policy.excess), orders
        orders = within_limits(wished, at.items, rules, lambda each: checked(choosing.cost_of(each, excess)))
        certificates, expected = checked(own.cost_of(orders, excess)), own.nominal_cost(orders)
        for place in np.flatnonzero(orders < wished).tolist():
            label = next(r.label for r in rules if r.use[place] and r.use @ wished > r.at_most)
            sheet.remark(int(rows[place]), f"cut from {wished[place]:.6g} to keep {label}")
    planned = sheet.planned
    planned.x[rows, 0], planned.mean[rows], planned.spread[rows] = (
        orders,
        at.today.mean[:, -1:],
        at.today.spread[:, -1:],
    )
    planned.figures[rows] = np.column_stack([certificates, expected, np.full(len(at), policy.excess)])
    return orders


def _describe(
    sheet: PlanSheet,
    rows: Ints,
    policy: Policy,
    at: Positions,
    arrivals: Targets,
    forecaster: Forecaster,
    table: Table | None,
) -> None:
    usual = policy.errors.usual_size[-1] * at.today.spread[:, -1]
    explained, found = Explanations(forecaster, arrivals), forecaster.remarks(arrivals)
    left = np.concatenate([policy.expected_left(part) for part in policy.parts(at)])
    for place, row in enumerate(rows.tolist()):
        order = sheet.planned.x[row, 0]
        sheet.why[row] = explained.text(place, 0, usual[place], order, left[place])
        sheet.problems[row] = partial(_problem, policy, at, place)
        sheet.remark(row, *found[place])
        sheet.provides[row] = (
            order + left[place],
            at.items.over[place] / (at.items.over[place] + at.items.under[place]),
        )
        if table is not None:
            when = sheet.panel.axis.text(arrivals.periods[place])
            sheet.stock[row] = {
                "on_hand": float(at.on_hand[place]),
                "due": float(at.due[place].sum()),
                "left": float(left[place]),
                "arrives": when,
            }


def _problem(policy: Policy, positions: Positions, place: int) -> tuple[Problem, float]:
    """The newsvendor on one series' needs, at the user's own costs."""
    at, spec = positions.take(slice(place, place + 1)), policy.spec
    costs: dict[str, Any] = {"holding": float(at.items.over[0]), "backorder": float(at.items.under[0])}
    model = model_of(
        spec.model_copy(
            update={"problem": ProblemSpec(type="newsvendor", outcomes=spec.problem.outcomes, **costs)}
        )
    )
    model = replace(model, transport=replace(model.transport, scale=policy.scales(at)))
    rows = Rows(policy.needs(at).T, policy.distances(at)[0], np.full(len(policy.errors), 1 / policy.mass))
    return Problem(model, rows), policy.excess
