"""`plan`: the next orders for every series of a table."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from drocli.catalogue import method_named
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
from drocli.errors import DrotrimmError, InputError, listing, shown
from drocli.forecast import (
    Explanations,
    Panel,
    PathForecaster,
    Targets,
    features_given,
    forecaster_for,
    left_out,
)
from drocli.inventory import (
    DeliveryRecord,
    DemandPaths,
    counted_positions,
    from_mid_period,
    order_steps,
)
from drocli.learning import sell_out_remarks, short_share
from drocli.methods import Decided, Formulation
from drocli.model import Flags, Ints
from drocli.parallel import Runner
from drocli.policy.base import Policy, read_side_table, refuse_two_standard_inputs
from drocli.policy.forecast import ForecastPolicy, model_from_spec
from drocli.policy.rows import RowQueries, RowsPolicy
from drocli.policy.stock import (
    Orderer,
    StockInputs,
    StockPolicy,
    StockQueries,
    check_stock_problem,
    implied_cost_notes,
)
from drocli.policy.targets import Upcoming, upcoming, with_derived_features
from drocli.results import PlanResult, PlanRow
from drocli.spec import STOCK_KEYS, Spec

MAX_FITS = 3
HOW_TO_GIVE = "with --contexts FILE"
NO_HISTORY = InputError(
    "the data has no row for this series, so there is nothing to forecast from. "
    "Check its spelling, or order by hand until it has sold."
)


@dataclass(eq=False)
class PlanSheet:
    """A plan as it is filled in: a row for each series and period.

    `formulations` rebuild a row's problem, for the plot of its worst case.
    `unknown_series` are series that the other files name and the data does not.
    """

    inputs: Inputs
    panel: Panel
    targets: Targets
    decided: Decided
    unknown_series: set[tuple[str, ...]]
    unreliable: bool = False
    formulations: dict[int, Callable[[], Formulation]] = field(default_factory=dict)
    stock: dict[int, dict[str, float | str]] = field(default_factory=dict)
    arrivals: dict[int, int] = field(default_factory=dict)
    # With stock: the level that an order brings it to, and the share of periods that may run short.
    provides: dict[int, tuple[float, float]] = field(default_factory=dict)

    def remark(self, row: int, *messages: str) -> None:
        self.decided.warnings[row] = [*self.decided.warnings.get(row, []), *messages]

    def features_for(self, rows: Ints, given: list[bool], runner: Runner) -> list[int] | None:
        """What the forecast of these rows may use. If they lack the user's own forecast, they fail."""
        try:
            return features_given(self.inputs.spec, self.panel, given, HOW_TO_GIVE, runner)
        except InputError as error:
            if len(rows) == len(self.targets):
                raise
            self.decided.fail(rows, error)
            return None

    def _remark_on_sell_outs(self) -> None:
        share = short_share(model_from_spec(self.inputs.spec))
        for row in self.decided.solved.tolist() if self.panel.sold_out.any() else []:
            level, allowed = self.provides.get(row, (self.decided.x[row, 0], share))
            self.remark(
                row, *sell_out_remarks(self.inputs.dataset.series[self.targets.series[row]], level, allowed)
            )

    def result(self, runner: Runner) -> PlanResult:
        self._remark_on_sell_outs()
        spec, dataset, targets = self.inputs.spec, self.inputs.dataset, self.targets
        periods = np.unique(targets.periods).tolist()
        times = {each: self.panel.calendar.text(each) for each in periods}
        decisions = model_from_spec(spec).decisions.names
        rows = [
            self._row(index, dataset.series[series].key, times[period], decisions)
            for index, (series, period) in enumerate(
                zip(targets.series.tolist(), targets.periods.tolist(), strict=True)
            )
        ]
        rows += [
            self._failed(key, times[period], NO_HISTORY) for key in self.unknown_series for period in periods
        ]
        rows.sort(key=lambda row: [_natural(label) for label in row.group.values()])
        self._summarise(rows, runner)
        return PlanResult(
            rows, list(decisions), list(runner.warnings), spec.to_dict(), self.inputs.table.sha256
        )

    def _row(self, index: int, key: tuple[str, ...], time: str, decisions: tuple[str, ...]) -> PlanRow:
        spec, decided = self.inputs.spec, self.decided
        if index in decided.errors:
            return self._failed(key, time, decided.errors[index])
        return PlanRow(
            dict(zip(spec.data.group_by, key, strict=True)),
            time,
            "optimal",
            dict(zip(decisions, (decided.x[index] + 0.0).tolist(), strict=False)),
            float(decided.certificates[index]),
            float(decided.expected_costs[index]),
            dict(zip(spec.problem.outcomes or [], decided.mean_outcomes[index].tolist(), strict=True)),
            float(decided.excesses[index]),
            "; ".join(decided.warnings.get(index, [])),
            decided.reasons.get(index, ""),
            self.stock.get(index),
        )

    def _failed(self, key: tuple[str, ...], time: str, error: DrotrimmError) -> PlanRow:
        group, message = (
            dict(zip(self.inputs.spec.data.group_by, key, strict=True)),
            str(error).replace("\n", " "),
        )
        return PlanRow(group, time, error.status, None, None, None, None, None, message)

    @staticmethod
    def _summarise(rows: list[PlanRow], runner: Runner) -> None:
        remarked = {tuple(row.group.items()): row.message for row in rows if row.message and row.decision}
        # A sell-out can make an order wrong, so it must not hide behind another series' remark.
        for sold_out in (True, False):
            own = [(key, message) for key, message in remarked.items() if ("sold out" in message) == sold_out]
            for key, message in own[:1]:
                name = ", ".join(f"{column}={label}" for column, label in key)
                more = f" {len(own) - 1:,} more series have a message in their rows." * (len(own) > 1)
                runner.warn(f"{name}: {message}.{more}".removeprefix(": "))
        if failed := sum(row.decision is None for row in rows):
            runner.warn(f"{failed:,} of the rows failed; each has its status and message.")


def _natural(label: str) -> tuple[int, float, str]:
    """Store 2 comes before store 10."""
    try:
        return (0, float(label), label) if np.isfinite(float(label)) else (1, 0.0, label)
    except ValueError:
        return 1, 0.0, label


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
    if counted is None and not spec.problem.shared_limits:
        coming = upcoming(inputs, panel, ahead, known, runner)
        sheet = _blank_sheet(inputs, panel, coming, ahead)
        sheet.decided.errors.update(coming.errors)
        _plan_each_period(sheet, runner)
    else:
        check_stock_problem(with_error_tuning(spec), runner)
        given = StockInputs.read(inputs, panel, counted, purchases, ahead, runner)
        record = given.record(before=len(given.supply.periods))
        longest = min(int(given.path_lengths(record).max()), len(panel.observed_periods) + 1)
        coming = upcoming(inputs, panel, longest + ahead - 1, known, runner)
        sheet = _blank_sheet(inputs, panel, coming, ahead)
        _plan_from_stock(sheet, given, record, coming, counted is not None, runner)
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


def _plan_each_period(sheet: PlanSheet, runner: Runner) -> None:
    """Without stock, each order serves its own period. Those with the same features known share a policy."""
    inputs, rows = sheet.inputs, sheet.decided.solved
    spec, forecasts = (
        inputs.spec.changed(context={}),
        method_named(inputs.spec.method).uses_forecast(inputs.spec),
    )
    known = sheet.targets.known if forecasts else with_derived_features(inputs, sheet.panel, sheet.targets)
    for index, given in _by_features_known(~np.isnan(known[rows])):
        own = rows[index]
        if not forecasts:
            policy = _rows_policy(spec, inputs.dataset, given, runner)
            _fill_in(
                sheet,
                own,
                policy,
                RowQueries.at(
                    sheet.targets.series[own],
                    known[own][:, given],
                    policy.features,
                    sheet.targets.changes[own],
                ),
                runner,
            )
            if policy.unreliable:
                runner.warn("for some series no budget was reliable, so the most reliable is used.")
        elif (features := sheet.features_for(own, given, runner)) is not None:
            _fill_in(
                sheet,
                own,
                ForecastPolicy(spec, forecaster_for(spec, sheet.panel, features)),
                sheet.targets.take(own),
                runner,
            )


def _fill_in(sheet: PlanSheet, rows: Ints, policy: Policy[Any], queries: Any, runner: Runner) -> None:
    sheet.decided.put(rows, policy.decide(queries, runner, warn=True, explain=True))
    sheet.unreliable |= policy.unreliable
    for index, row in enumerate(rows.tolist()):
        sheet.formulations[row] = partial(_formulate, policy, queries, index)


def _formulate(policy: Policy[Any], queries: Any, index: int) -> Formulation:
    return policy.formulate(queries.take(np.array([index])))


def _rows_policy(spec: Spec, dataset: Dataset, given: list[bool], runner: Runner) -> RowsPolicy:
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


def _plan_from_stock(
    sheet: PlanSheet,
    given: StockInputs,
    record: DeliveryRecord,
    coming: Upcoming,
    is_counted: bool,
    runner: Runner,
) -> None:
    """`coming` runs past the sheet's periods by the longest path. Without a count, periods stand alone."""
    spec, stock, ahead = (
        with_error_tuning(sheet.inputs.spec),
        given.stock,
        len(sheet.targets) // len(coming.series),
    )
    lengths, now = given.path_lengths(record), len(sheet.panel.observed_periods)
    first_rows = dict(zip(coming.series.tolist(), range(0, len(sheet.targets), ahead), strict=True))
    wanted = coming.targets.horizons < lengths[coming.targets.series] + ahead

    def sound_after(errors: dict[int, DrotrimmError]) -> Ints:
        for series in errors.keys() & first_rows.keys():
            sheet.decided.fail(first_rows[series] + np.arange(ahead), errors[series])
        return sheet.targets.series[sheet.decided.solved[::ahead]]

    sheet.unknown_series |= stock.unknown_series
    errors = {
        int(coming.targets.series[index]): error for index, error in coming.errors.items() if wanted[index]
    }
    if not len(series := sound_after(errors | stock.errors)):
        return
    known = coming.targets.known[wanted & np.isin(coming.targets.series, series)]
    if (
        features := sheet.features_for(
            sheet.decided.solved, [not np.isnan(each).any() for each in known.T], runner
        )
    ) is None:
        return
    if not spec.forecasts:
        runner.note("without a forecast, each series is planned from the mean and spread of all its rows.")
    paths = DemandPaths(forecaster_for(spec, sheet.panel, features), lengths)
    policy = StockPolicy(spec, paths, record, given.limits, stock.carries)
    policy.fit(None, runner)
    sheet.unreliable = policy.unreliable
    if not len(series := sound_after(paths.failures)):
        return
    first_targets = coming.series.searchsorted(series) * coming.count
    for length in paths.errors if ahead > 1 else ():
        paths.of_length(length + ahead - 1).fit(runner)

    def targets_for(of_length: PathForecaster, index: Ints) -> Targets:
        return _with_last_known(
            coming.targets.take((first_targets[index, None] + np.arange(of_length.steps)).ravel()),
            of_length.steps,
        )

    today, at = (
        paths.predict(series, targets_for, ahead - 1),
        counted_positions(record.learned, stock, given.orders, now).take(series),
    )
    if is_counted:
        today = from_mid_period(today, sheet.inputs.dataset.remaining_share[series])
    rows = np.array([first_rows[each] for each in series.tolist()])
    for turn, orderer in enumerate(policy.orderers(ahead, stand_alone=not is_counted)):
        queries = (
            StockQueries(at, today)
            if is_counted
            else StockQueries(replace(at, steps=at.steps + turn), today.columns(slice(turn, None)))
        )
        due = orderer.supply.promised(series, at.steps + turn)
        _order(
            sheet,
            rows + turn,
            orderer,
            queries,
            np.flatnonzero(orderer.supply.may_order(series, at.steps + turn, now)),
            runner,
        )
        arrivals = paths.of_length(1).as_fitted(
            coming.targets.take(first_targets + (due - now).clip(max=coming.count - 1))
        )
        _describe(sheet, rows + turn, orderer, queries, Explanations(paths.forecaster, arrivals), is_counted)
        if is_counted:
            at = at.with_lines(due[:, None], sheet.decided.x[rows + turn, :1], True)
    _remark_on_terms(sheet, rows, given, policy.orderer, series, ahead, runner)


def _with_last_known(targets: Targets, steps: int) -> Targets:
    """A path may run past its series' own need, as far as like series' do. Its features then stay as they
    were.
    """
    known = targets.known.reshape(-1, steps, targets.known.shape[1]) if targets.known.size else None
    if known is None:
        return targets
    latest = np.maximum.accumulate(np.where(np.isnan(known), 0, np.arange(steps)[:, None]), axis=1)
    return replace(targets, known=np.take_along_axis(known, latest, axis=1).reshape(targets.known.shape))


def _order(
    sheet: PlanSheet, rows: Ints, orderer: Orderer, queries: StockQueries, ordering: Ints, runner: Runner
) -> None:
    """A series that may not order today answers for no window, and so has no cost."""
    decided = sheet.decided
    for figures in (decided.x, decided.certificates, decided.expected_costs, decided.excesses):
        figures[rows] = 0.0
    if len(ordering):
        decided.put(rows[ordering], orderer.decide(queries.take(ordering), runner))


def _describe(
    sheet: PlanSheet,
    rows: Ints,
    orderer: Orderer,
    queries: StockQueries,
    explained: Explanations,
    is_counted: bool,
) -> None:
    """`explained` is for the step in which each order arrives."""
    supply, at, decided, calendar = orderer.supply, queries.at, sheet.decided, sheet.panel.calendar
    placed = at.steps + orderer.turn
    following = supply.next_order(at.series, placed)
    may_order = supply.may_order(at.series, placed, len(sheet.panel.observed_periods))
    start, end = supply.promised(at.series, placed), supply.promised(at.series, following)
    steps = at.steps[:, None] + np.arange(queries.today.mean.shape[1])
    decided.mean_outcomes[rows, 0] = (
        queries.today.mean * ((steps >= start[:, None]) & (steps < end[:, None]))
    ).sum(axis=1)
    coming = at.quantity[0] * (
        (at.is_open | (at.due >= at.steps[:, None])) & (at.due < np.maximum(end, start + 1)[:, None])
    )
    for part in orderer.parts(queries):
        problems = orderer.problems(queries.take(part))
        errors, models = orderer.errors[orderer.lengths[at.series[part[0]]]], problems.models
        for k, (index, left) in enumerate(
            zip(part.tolist(), problems.mean(problems.needs.on_arrival[0]).tolist(), strict=True)
        ):
            row, column = int(rows[index]), min(start[index] - at.steps[index], errors.scores.shape[1] - 1)
            order, usual = (
                float(decided.x[row, 0]),
                errors.mean_absolute_error[column] * queries.today.spread[index, column],
            )
            window = (
                (calendar.text(supply.periods[end[index] - 1]), decided.mean_outcomes[row, 0])
                if end[index] > start[index] + 1
                else None
            )
            if may_order[index]:
                decided.reasons[row] = explained.text(index, 0, usual, order, left, window)
                sheet.provides[row] = (
                    (order + left) / max(end[index] - start[index], 1),
                    models.over[k] / (models.over[k] + models.under[k]),
                )
            else:
                when = following[index] if supply.terms.order_every[at.series[index]] == 1 else None
                decided.reasons[row] = "No order is placed in this period." + (
                    f" The next is on {calendar.text(supply.periods[when])}." if when else ""
                )
                sheet.provides[row] = 0.0, 1.0
            sheet.arrivals[row] = int(supply.periods[start[index]])
            sheet.formulations[row] = partial(_formulate_order, orderer, queries, index)
            sheet.remark(row, *explained.remarks[index])
            if is_counted:
                sheet.stock[row] = {
                    "on_hand": float(at.on_hand[0, index]),
                    "due": float(coming[index].sum()),
                    "left": left,
                    "arrives": calendar.text(supply.periods[start[index]]),
                }
                if np.isnan(supply.terms.backorder[at.series[index]]):
                    sheet.stock[row]["backorder"] = float(orderer.backorder[at.series[index]])


def _formulate_order(orderer: Orderer, queries: StockQueries, index: int) -> Formulation:
    return orderer.problems(queries.take(np.array([index]))).formulation(orderer.spec)


def _remark_on_terms(
    sheet: PlanSheet,
    rows: Ints,
    given: StockInputs,
    orderer: Orderer,
    series: Ints,
    ahead: int,
    runner: Runner,
) -> None:
    """What the plan assumed that the buyer did not say."""
    supply, stock, calendar, now = (
        orderer.supply,
        given.stock,
        sheet.panel.calendar,
        len(sheet.panel.observed_periods),
    )
    for message in implied_cost_notes(orderer, sheet.inputs.spec.problem.fill_rate, calendar.noun):
        runner.note(message)
    if late := [
        f"due_{k + 1}"
        for k in range(orderer.lengths.max() + ahead - 1, stock.due.shape[1])
        if stock.due[:, k].any()
    ]:
        runner.warn(
            f"{listing(late)} would arrive after the order, so plays no part. Check problem.lead_time."
        )
    if sheet.stock and (share := sheet.inputs.dataset.remaining_share[series]).min() < 1:
        runner.note(
            f"the stock is taken as counted after the table's last row, with about {share.mean():.0%} of "
            f"that {calendar.noun}'s demand still to come."
        )
    orders, unknown_age = given.orders, supply.can_expire[series] & (stock.on_hand[series] > 0)
    if orders is not None:
        unknown_age &= ~np.isin(series, orders.series[~np.isnan(orders.received)])
        due = order_steps(supply, orders)[1]
        overdue = np.isnan(orders.received) & (due < now)
        for index in np.flatnonzero(np.isin(series, orders.series[overdue])).tolist():
            own = overdue & (orders.series == series[index])
            since = calendar.text(
                int(np.nan_to_num(orders.due[own], nan=supply.periods[due[own].clip(0)].max()).min())
            )
            sheet.remark(
                int(rows[index]),
                f"{orders.quantity[own].sum():g} due since {since} is overdue, and counts as coming",
            )
    if unknown_age.any():
        runner.note(
            "the age of the stock on hand is unknown, so it is taken to have arrived fresh one "
            f"{calendar.noun} ago. Received lines in --orders would tell it."
        )
