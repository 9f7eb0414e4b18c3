"""The steps of a plan from stock: fit, forecast the paths, then order and describe each period in turn."""

import copy
from dataclasses import replace

import numpy as np

from drocli.data import (
    with_error_tuning,
)
from drocli.errors import DrotrimmError, listing
from drocli.forecast import (
    Explanations,
    Forecasts,
    PathForecaster,
    Targets,
    forecaster_for,
)
from drocli.inventory import (
    DemandPaths,
    counted_positions,
    from_mid_period,
)
from drocli.model import Floats, Ints
from drocli.parallel import Runner
from drocli.policy.flags import Orders, stock_alerts
from drocli.policy.outlook import Projection, StockOutlook
from drocli.policy.overrides import not_given, overridden, override_alerts
from drocli.policy.plan_sheet import PlanSheet
from drocli.policy.stock import (
    Orderer,
    StockInputs,
    StockPolicy,
    StockQueries,
    implied_cost_notes,
)
from drocli.policy.targets import Upcoming
from drocli.results import Minimum


class StockPlanner:
    """`given` has the terms of all the items, and `past` those of the first ones, which have a history.

    Unless the stock `is_counted`, only shared limits tie the orders together, and each period stands alone.
    """

    sheet: PlanSheet
    coming: Upcoming

    def __init__(self, given: StockInputs, past: StockInputs, is_counted: bool, runner: Runner) -> None:
        self.given, self.past, self.is_counted, self.runner = given, past, is_counted, runner
        self._now, self._calendar = len(given.panel.observed_periods), given.panel.calendar
        self._record = given.record(before=len(given.supply.periods))
        self._lengths = given.path_lengths(self._record)
        self.longest_path = min(int(self._lengths.max()), self._now + 1)

    def fill_in(self, sheet: PlanSheet, coming: Upcoming) -> None:
        """`coming` runs past the sheet's periods by the longest path."""
        self.sheet, self.coming, self._ahead = sheet, coming, len(sheet.targets) // len(coming.series)
        stock = self.given.stock
        sheet.unknown_series |= stock.unknown_series
        sheet.list_items(stock.terms.cost, stock.terms.pack, stock.labels, stock.supplier_column)
        means = self._completed_overrides()
        if (policy := self._fitted_policy()) is None or not len(
            series := self._sound_after(policy.paths.failures)
        ):
            return
        paths = copy.copy(policy.paths)
        paths.forecaster = overridden(paths.forecaster, coming.targets, means)
        today = self._forecasts(paths, series)
        at = counted_positions(policy.orderer.supply, self.given.stock, self.given.orders, self._now).take(
            series
        )
        for turn, orderer in enumerate(policy.orderers(self._ahead, stand_alone=not self.is_counted)):
            queries = (
                StockQueries(at, today)
                if self.is_counted
                else StockQueries(replace(at, steps=at.steps + turn), today.columns(slice(turn, None)))
            )
            rows, outlook = self._first_rows(series) + turn, StockOutlook(orderer, queries, self._now)
            self._order(rows, outlook)
            seen = outlook.project(sheet.decided.x[rows, 0])
            self._describe(rows, outlook, seen, paths)
            self._flag(rows, outlook, seen, policy.paths)
            self._flag_overrides(rows, outlook, policy.paths, turn)
            if self.is_counted:
                at = at.with_lines(outlook.start[:, None], sheet.decided.x[rows, :1], True)
        self._remark_on_terms(policy.orderer, series)

    def _first_rows(self, series: Ints) -> Ints:
        return self.coming.series.searchsorted(series) * self._ahead

    def _index(self, series: Ints, steps: Ints) -> Ints:
        """Into `coming`. `steps` count from now, and may have a row for each series."""
        first = self.coming.series.searchsorted(series) * self.coming.count
        return first[:, None] + steps.clip(max=self.coming.count - 1)

    def _targets(self, series: Ints, steps: Ints) -> Targets:
        return self.coming.targets.take(self._index(series, steps).ravel())

    def _sound_after(self, errors: dict[int, DrotrimmError]) -> Ints:
        """Fail these series, and return the planned ones that are left."""
        sheet = self.sheet
        for series in errors.keys() & set(self.coming.series.tolist()):
            sheet.decided.fail(self._first_rows(np.array([series])) + np.arange(self._ahead), errors[series])
        return sheet.targets.series[sheet.decided.solved[:: self._ahead]]

    def _completed_overrides(self) -> Floats:
        """A new item needs one for each period until its last order's window ends, or it fails.

        Until it has stock, sales that are lost play no part. After the window, the last one goes on.
        """
        supply, stock, coming = self._record.learned, self.given.stock, self.coming
        means, steps = coming.overrides.reshape(-1, coming.count).copy(), np.arange(coming.count)
        at = counted_positions(supply, stock, self.given.orders, self._now)
        for k in np.flatnonzero(coming.series >= len(self.past.stock.terms)).tolist():
            series, now = coming.series[[k]], np.array([self._now])
            start, end = (
                supply.promised(series, np.append(now, supply.next_order(series, now + self._ahead - 1)))
                - now
            )
            if not (supply.terms.waits[series] or at.inventory_position[0, series] > 0):
                means[k, :start] = np.nan_to_num(means[k, :start])
            missing = np.flatnonzero(np.isnan(means[k]) & (steps < max(end, start + 1)))
            faults = [error for index, error in sorted(coming.errors.items()) if index // coming.count == k]
            if len(missing):
                error = not_given(supply.periods[self._now + missing], self._calendar)
                self._sound_after({int(series[0]): faults[0] if faults else error})
            means[k] = means[k, np.maximum.accumulate(steps * ~np.isnan(means[k]))]
        return means.ravel()

    def _fitted_policy(self) -> StockPolicy | None:
        """None if no series is left to plan."""
        sheet, coming, past, runner = self.sheet, self.coming, self.past, self.runner
        spec, count = with_error_tuning(sheet.inputs.spec), len(past.stock.terms)
        wanted = coming.targets.horizons < self._lengths[coming.targets.series] + self._ahead
        errors = {int(coming.targets.series[k]): error for k, error in coming.errors.items() if wanted[k]}
        if not len(series := self._sound_after(errors | self.given.stock.errors)):
            return None
        known = coming.targets.known[wanted & np.isin(coming.targets.series, series[series < count])]
        features = sheet.features_for(
            sheet.decided.solved, [not np.isnan(each).any() for each in known.T], runner
        )
        if features is None:
            return None
        if not spec.forecasts:
            runner.note(
                "without a forecast, each series is planned from the mean and spread of all its rows."
            )
        record = self._record if past is self.given else past.record(before=len(past.supply.periods))
        paths = DemandPaths(forecaster_for(spec, sheet.panel, features), past.path_lengths(record))
        policy = StockPolicy(spec, paths, record, past.limits, self.given.stock.carries)
        policy.fit(None, runner)
        if past is not self.given:
            policy.add_new_items(self._record.learned, self._lengths, self.given.limits, runner)
        sheet.unreliable = policy.unreliable
        for length in paths.errors if self._ahead > 1 else ():
            paths.of_length(length + self._ahead - 1).fit(runner)
        return policy

    def _forecasts(self, paths: DemandPaths, series: Ints) -> Forecasts:
        def targets_for(of_length: PathForecaster, index: Ints) -> Targets:
            return _with_last_known(self._targets(series[index], np.arange(of_length.steps)), of_length.steps)

        today = paths.predict(series, targets_for, self._ahead - 1)
        remaining = self.given.inputs.dataset.remaining_share[series]
        return from_mid_period(today, remaining) if self.is_counted else today

    def _order(self, rows: Ints, outlook: StockOutlook) -> None:
        """A series that may not order today answers for no window, and so has no cost."""
        decided, ordering = self.sheet.decided, np.flatnonzero(outlook.may_order)
        for figures in (decided.x, decided.certificates, decided.expected_costs, decided.excesses):
            figures[rows] = 0.0
        if len(ordering):
            decided.put(rows[ordering], outlook.orderer.decide(outlook.queries.take(ordering), self.runner))
        self.sheet.keep(rows, outlook)
        self.sheet.not_ordering.update(rows[~outlook.may_order].tolist())

    def _describe(self, rows: Ints, outlook: StockOutlook, seen: Projection, paths: DemandPaths) -> None:
        sheet, orderer, at, today = self.sheet, outlook.orderer, outlook.queries.at, outlook.queries.today
        supply, start, end = orderer.supply, outlook.start, outlook.end
        steps = at.steps[:, None] + np.arange(today.mean.shape[1])
        means = (today.mean * ((steps >= start[:, None]) & (steps < end[:, None]))).sum(axis=1)
        sheet.decided.mean_outcomes[rows, 0] = means
        sheet.fill_rates[rows] = np.where(outlook.may_order, seen.fill_rate, np.nan)
        is_coming = (at.is_open | (at.due >= at.steps[:, None])) & (
            at.due < np.maximum(end, start + 1)[:, None]
        )
        due = (at.quantity[0] * is_coming).sum(axis=1)
        arrivals = paths.of_length(1).as_fitted(self._targets(at.series, (start - self._now)[:, None]))
        explained = Explanations(paths.forecaster, arrivals)
        for k, (row, series) in enumerate(zip(rows.tolist(), at.series.tolist(), strict=True)):
            order, left = float(sheet.decided.x[row, 0]), float(seen.on_arrival[k])
            if outlook.may_order[k]:
                errors = orderer.errors[orderer.lengths[series]]
                column = min(start[k] - at.steps[k], errors.scores.shape[1] - 1)
                usual = errors.mean_absolute_error[column] * today.spread[k, column]
                window = (self._date(end[k] - 1), means[k]) if end[k] > start[k] + 1 else None
                sheet.decided.reasons[row] = explained.text(k, 0, usual, order, left, window)
                sheet.provides[row] = (order + left) / max(end[k] - start[k], 1), seen.short_share[k]
            else:
                sheet.decided.reasons[row] = (
                    f"No order is placed in this period. The next is on {self._date(outlook.next_order[k])}."
                )
                sheet.provides[row] = 0.0, 1.0
            sheet.arrivals[row], sheet.steps[row] = (
                int(supply.periods[start[k]]),
                max(int(end[k] - start[k]), 1),
            )
            sheet.remark(row, *explained.remarks[k])
            if self.is_counted:
                sheet.stock[row] = {
                    "on_hand": float(at.on_hand[0, k]),
                    "due": float(due[k]),
                    "left": left,
                    "arrives": self._date(start[k]),
                }
                if np.isnan(supply.terms.backorder[series]):
                    sheet.stock[row]["backorder"] = float(orderer.backorder[series])

    def _date(self, step: int) -> str:
        return self._calendar.text(self.given.supply.periods[step])

    def _flag(self, rows: Ints, outlook: StockOutlook, seen: Projection, paths: DemandPaths) -> None:
        """The state of the stock is flagged once, on a series' first row."""
        sheet, orderer, series = self.sheet, outlook.orderer, outlook.queries.at.series
        terms = orderer.supply.terms.take(series)
        lots = np.max([terms.pack, terms.min_order, terms.low], axis=0)
        if self.is_counted and orderer.turn == 0:
            sheet.flag(rows, stock_alerts(outlook, seen, lots, self.given.orders, self._calendar))
            for k in np.flatnonzero(seen.runs_out >= 0).tolist():
                sheet.runs_out[int(rows[k])] = int(orderer.supply.periods[seen.runs_out[k]])
            for row in rows.tolist():
                sheet.remark(
                    row, *(each.text[:-1] for each in sheet.alerts.get(row, []) if each.flag == "overdue")
                )
        quantity = sheet.decided.x[rows, 0]
        for limit in (each for each in orderer.limits if each.at_least and each.use[series].any()):
            use = limit.use[series]
            if (
                use @ quantity - use * np.maximum(terms.pack, terms.min_order)
            ).min() <= limit.at_least * 1.001:
                lots = lots + quantity * (use > 0)
            total = float(use @ quantity)
            suppliers = {sheet.items[each].supplier for each in series[use > 0].tolist()}
            time = self._calendar.text(sheet.targets.periods[rows[0]])
            supplier = suppliers.pop() if len(suppliers) == 1 else None
            sheet.minimums.append(Minimum(limit.label, supplier, time, limit.at_least, total))
        # What waiting for the delivery adds to the safety stock.
        margin = (seen.ample_demand - seen.demand).clip(0) * (outlook.start > outlook.queries.at.steps)
        orders = Orders(
            series,
            0,
            quantity,
            np.where(outlook.may_order, seen.on_arrival, np.inf),
            sheet.decided.mean_outcomes[rows, 0],
            (outlook.end - outlook.start).clip(1),
            lots + margin,
            terms.holding + terms.waste,
            orderer.backorder[series],
        )
        first = paths.of_length(1).as_fitted(self._targets(series[:1], np.zeros(1, np.intp)))
        sheet.check_orders(rows, [orders], paths.forecaster, int(first.horizons[0]))

    def _flag_overrides(self, rows: Ints, outlook: StockOutlook, paths: DemandPaths, turn: int) -> None:
        """Today's order answers for all of its path, and a later one from its arrival on."""
        orderer, series, steps = outlook.orderer, outlook.queries.at.series, np.arange(self.coming.count)
        index, first = self._index(series, steps), (outlook.start - self._now) * (turn > 0)
        bears = (steps >= first[:, None]) & (steps < self._lengths[series, None] + turn)
        bears &= ~np.isnan(self.coming.overrides[index])
        targets, means = self.coming.targets.take(index[bears]), self.coming.overrides[index[bears]]
        costs = (orderer.supply.terms.holding + orderer.supply.terms.waste)[series], orderer.backorder[series]
        as_fitted = paths.of_length(1).as_fitted(targets)
        self.sheet.flag(
            rows, override_alerts(paths.forecaster, np.nonzero(bears)[0], as_fitted, means, *costs)
        )

    def _remark_on_terms(self, orderer: Orderer, series: Ints) -> None:
        """What the plan assumed that the buyer did not say."""
        stock, orders, runner, noun = self.given.stock, self.given.orders, self.runner, self._calendar.noun
        for message in implied_cost_notes(orderer, self.sheet.inputs.spec.problem.fill_rate, noun):
            runner.note(message)
        unused = range(orderer.lengths.max() + self._ahead - 1, stock.due.shape[1])
        if late := [f"due_{k + 1}" for k in unused if stock.due[:, k].any()]:
            runner.warn(
                f"{listing(late)} would arrive after the order, so plays no part. Check problem.lead_time."
            )
        if self.is_counted and (share := self.given.inputs.dataset.remaining_share[series]).min() < 1:
            runner.note(
                f"the stock is taken as counted after the table's last row, with about {share.mean():.0%} of "
                f"that {noun}'s demand still to come."
            )
        unknown_age = orderer.supply.can_expire[series] & (stock.on_hand[series] > 0)
        if orders is not None:
            unknown_age &= ~np.isin(series, orders.series[~np.isnan(orders.received)])
        if unknown_age.any():
            runner.note(
                "the age of the stock on hand is unknown, so it is taken to have arrived fresh one "
                f"{noun} ago. Received lines in --orders would tell it."
            )


def _with_last_known(targets: Targets, steps: int) -> Targets:
    """A path may run past its series' own need, as far as like series' do. Its features then stay as they
    were.
    """
    known = targets.known.reshape(-1, steps, targets.known.shape[1]) if targets.known.size else None
    if known is None:
        return targets
    latest = np.maximum.accumulate(np.where(np.isnan(known), 0, np.arange(steps)[:, None]), axis=1)
    return replace(targets, known=np.take_along_axis(known, latest, axis=1).reshape(targets.known.shape))
