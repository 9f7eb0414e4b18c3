"""`plan`: the next orders for every series of a table."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from drocli.catalogue import method_named
from drocli.data import (
    Dataset,
    Inputs,
    Request,
    for_planning,
    prepare_inputs,
    read,
    side_table_dialect,
    with_error_tuning,
)
from drocli.errors import DrotrimmError, InputError, shown
from drocli.forecast import (
    Explanations,
    Panel,
    PathForecaster,
    Targets,
    features_given,
    forecaster_for,
    left_out,
)
from drocli.inventory import Positions, Stock, read_stock, shared_rules
from drocli.learning import sell_out_remarks, short_share
from drocli.methods import Decided, Formulation
from drocli.model import Flags, Ints
from drocli.parallel import Runner
from drocli.policy.base import Policy
from drocli.policy.forecast import ForecastPolicy, model_from_spec
from drocli.policy.rows import RowQueries, RowsPolicy
from drocli.policy.stock import StockPolicy, stocked_item
from drocli.policy.targets import Upcoming, upcoming, with_derived_features
from drocli.results import PlanResult, PlanRow
from drocli.spec import Spec
from drocli.tables import Table, read_table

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
    data: Any, request: Request, ahead: int, contexts: Any, stock: Any, runner: Runner
) -> tuple[PlanSheet, PlanResult]:
    _check_arguments(request, ahead, [data, contexts, stock])
    table = read(data, request.spec, runner)
    known, counted = (
        None if each is None else read_table(each, side_table_dialect(request.spec), runner.warn)
        for each in (contexts, stock)
    )
    inputs = prepare_inputs(
        table,
        for_planning(request, table, runner),
        runner,
        offered=None if known is None else known.names,
        ordered=True,
    )
    spec, panel = inputs.spec, Panel(inputs.dataset, inputs.spec)
    coming = upcoming(inputs, panel, ahead + (spec.problem.lead_time or 0), known, runner)
    ordered = np.arange(len(coming.targets)) % coming.count < ahead
    decided = Decided.empty(
        (int(ordered.sum()),), len(model_from_spec(spec).decisions.lower), panel.n_outcomes
    )
    sheet = PlanSheet(inputs, panel, coming.targets.take(ordered), decided, coming.unknown_series)
    if counted is not None or spec.problem.shared_limits:
        _plan_from_stock(sheet, coming, counted, runner)
    else:
        decided.errors.update(coming.errors)
        _plan_each_period(sheet, runner)
    return sheet, sheet.result(runner)


def _check_arguments(request: Request, ahead: int, sources: list[Any]) -> None:
    if not isinstance(ahead, int) or isinstance(ahead, bool) or ahead < 1:
        raise InputError(f"--ahead {shown(ahead)} is not allowed.\nUse a number of periods, 1 or more.")
    if sum(isinstance(each, str) and each == "-" for each in sources) > 1:
        raise InputError("only one table can come from standard input.\nSave the others to files.")
    if request.spec.problem.lead_time is not None and sources[-1] is None:
        raise InputError(
            "with problem.lead_time, an order depends on the stock, and none is given.\n"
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
                RowQueries.at(sheet.targets.series[own], known[own][:, given], policy.features),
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


def _plan_from_stock(sheet: PlanSheet, coming: Upcoming, table: Table | None, runner: Runner) -> None:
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
    errors = {index // coming.count: error for index, error in coming.errors.items()} | stock.errors
    sheet.decided.errors.update(
        {index * ahead + k: error for index, error in errors.items() for k in range(ahead)}
    )
    sheet.unknown_series |= stock.unknown_series
    if not len(sound := np.setdiff1d(np.arange(len(coming.series)), list(errors))):
        return
    targets = coming.targets.take((sound[:, None] * coming.count + np.arange(coming.count)).ravel())
    if (
        features := sheet.features_for(
            sheet.decided.solved, [not np.isnan(each).any() for each in targets.known.T], runner
        )
    ) is None:
        return
    if not spec.forecasts:
        runner.note("without a forecast, each series is planned from the mean and spread of all its rows.")
    paths = PathForecaster(forecaster_for(spec, sheet.panel, features), coming.count)
    policy = StockPolicy(spec, paths, items)
    policy.fit(None, runner)
    sheet.unreliable = policy.unreliable
    at = Positions(stock.items.take(sound), stock.on_hand[sound], stock.due[sound], paths.predict(targets))
    rules = [replace(rule, use=rule.use[sound]) for rule in rules]
    for turn in range(ahead):
        # A later order allows for the earlier ones. Without stock, each period stands alone.
        steps = slice(0 if table else turn, lead + turn + 1)
        now = replace(at, due=at.due[:, steps].copy(), today=at.today.columns(steps))
        orderer, rows = policy.orderer(turn, steps.start), sound * ahead + turn
        decided, arrivals = (
            orderer.decide(now, rules, runner),
            targets.take(slice(lead + turn, None, coming.count)),
        )
        sheet.decided.put(rows, decided)
        at.due[:, lead + turn] += decided.x[:, 0] * (table is not None)
        explained = Explanations(paths.forecaster, arrivals)
        usual = orderer.errors.mean_absolute_error[-1] * now.today.spread[:, -1]
        left = np.concatenate([orderer.expected_left(part) for part in orderer.parts(now)])
        for index, (row, order) in enumerate(zip(rows.tolist(), decided.x[:, 0], strict=True)):
            sheet.decided.reasons[row] = explained.text(index, 0, usual[index], order, left[index])
            sheet.formulations[row] = partial(orderer.formulate, now.take(slice(index, index + 1)))
            sheet.remark(row, *explained.remarks[index])
            over, under = now.items.over[index], now.items.under[index]
            sheet.provides[row] = order + left[index], over / (over + under)
            if table is not None:
                sheet.stock[row] = {
                    "on_hand": float(now.on_hand[index]),
                    "due": float(now.due[index].sum()),
                    "left": float(left[index]),
                    "arrives": sheet.panel.calendar.text(arrivals.periods[index]),
                }
