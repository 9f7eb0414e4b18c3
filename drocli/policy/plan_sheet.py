"""A plan as it is filled in, and the result that it becomes."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from drocli.data import (
    Inputs,
)
from drocli.errors import DrotrimmError, InputError
from drocli.forecast import (
    Forecaster,
    Panel,
    Targets,
    features_given,
)
from drocli.learning import sell_out_remarks, short_share
from drocli.methods import Decided, Formulation
from drocli.model import Floats, Ints
from drocli.names import fold
from drocli.parallel import Runner
from drocli.policy.evidence import Evidence
from drocli.policy.flags import Alerts, Orders, checked_rows, poor_forecasts, unusual_orders
from drocli.policy.forecast import model_from_spec
from drocli.policy.outlook import Detail, PeriodOutlook, StockOutlook
from drocli.results import FLAGS, Alert, Item, Minimum, PlanResult, PlanRow

HOW_TO_GIVE = "with --contexts FILE"
NO_HISTORY = InputError(
    "the data has no row for this series, so there is nothing to forecast from. "
    "Check its spelling, or give it a forecast in --contexts."
)


@dataclass(eq=False)
class PlanSheet:
    """A plan as it is filled in: a row for each series and period.

    `outlooks` has what each row was decided from, and the row's place in it.
    `items` go by series.
    `unknown_series` are series that the other files name and the data does not.
    """

    inputs: Inputs
    panel: Panel
    targets: Targets
    decided: Decided
    unknown_series: set[tuple[str, ...]]
    unreliable: bool = False
    outlooks: dict[int, tuple[PeriodOutlook | StockOutlook, int]] = field(default_factory=dict)
    stock: dict[int, dict[str, float | str]] = field(default_factory=dict)
    arrivals: dict[int, int] = field(default_factory=dict)
    # With stock: the level that an order brings it to, and the share of periods that may run short.
    provides: dict[int, tuple[float, float]] = field(default_factory=dict)
    # With stock: the periods that an order answers for.
    steps: dict[int, int] = field(default_factory=dict)
    runs_out: dict[int, int] = field(default_factory=dict)
    not_ordering: set[int] = field(default_factory=set)
    alerts: dict[int, list[Alert]] = field(default_factory=dict)
    items: dict[int, Item] = field(default_factory=dict)
    minimums: list[Minimum] = field(default_factory=list)
    # For each row of the result, its row here, or -1 for a series that the data lacks.
    result_rows: list[int] = field(default_factory=list)

    @cached_property
    def fill_rates(self) -> Floats:
        return np.full(len(self.targets), np.nan)

    def list_items(
        self, costs: Floats, packs: Floats, labels: dict[str, list[str]], supplier: str | None
    ) -> None:
        """Each has a value for each series. Unless a label names the `supplier`, a group column may."""
        dataset = self.inputs.dataset
        columns = labels | {
            group.name: [each.key[j] for each in dataset.series] for j, group in enumerate(dataset.groups)
        }
        supplier = supplier or next((name for name in columns if fold(name) == "supplier"), None)
        for series in np.unique(self.targets.series).tolist():
            self.items[series] = Item(
                {name: each[series] for name, each in labels.items() if name != supplier},
                columns[supplier][series] if supplier else "",
                None if np.isnan(costs[series]) else float(costs[series]),
                float(packs[series]) or None,
            )

    def keep(self, rows: Ints, outlook: PeriodOutlook | StockOutlook) -> None:
        self.outlooks.update({row: (outlook, index) for index, row in enumerate(rows.tolist())})

    def formulate(self, row: int) -> Formulation:
        outlook, index = self.outlooks[row]
        return outlook.formulate(index)

    def details(self, rows: Iterable[int]) -> dict[int, list[Detail]]:
        """For those of these rows that have an order: a detail for each outcome. Many at once is quickest."""
        shared: dict[PeriodOutlook | StockOutlook, list[int]] = {}
        for row in sorted(self.outlooks.keys() & rows):
            shared.setdefault(self.outlooks[row][0], []).append(row)
        found: dict[int, list[Detail]] = {}
        for outlook, own in shared.items():
            index = np.array([self.outlooks[row][1] for row in own])
            details = outlook.details(index, self.decided.x[own], self.decided.excesses[own])
            found.update(zip(own, details, strict=True))
        return found

    def key_of(self, row: int) -> tuple[str, ...]:
        return self.inputs.dataset.series[self.targets.series[row]].key

    def history(self, row: int, count: int) -> tuple[Ints, Floats]:
        """The last periods of this row's series, and their outcomes, of shape (periods, outcomes)."""
        series = int(self.targets.series[row])
        own = self.panel.rows_of(series) if series < len(self.panel.positions) else slice(0)
        return self.panel.periods[own][-count:], self.panel.outcomes[own][-count:]

    def flag(self, rows: Ints, alerts: Alerts, subject: str = "") -> None:
        """`alerts` count through `rows`."""
        for index, alert in alerts:
            own = Alert(alert.flag, subject + alert.text, float(np.nan_to_num(alert.at_stake)))
            self.alerts.setdefault(int(rows[index]), []).append(own)

    def check_orders(
        self, rows: Ints, each_outcome: list[Orders], forecaster: Forecaster | None, horizon: int
    ) -> None:
        """Flag unusual orders, and those whose forecast did badly of late at this horizon."""
        panel = self.panel
        series, index = np.unique(each_outcome[0].series, return_inverse=True)
        positions = checked_rows(panel, series) if forecaster else np.full((len(series), 1), -1)
        forecasts = np.zeros((*positions.shape, panel.n_outcomes))
        if forecaster and (checked := positions >= 0).any():
            forecasts[checked] = forecaster.predict(panel.targets_for_rows(positions[checked], horizon)).mean
        for orders in each_outcome:
            subject = f"{panel.names[orders.outcome]}: " * (panel.n_outcomes > 1)
            self.flag(rows, unusual_orders(panel, orders), subject)
            own = forecasts[index, :, orders.outcome]
            self.flag(rows, poor_forecasts(panel, orders, positions[index], own), subject)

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
        order = sorted(range(len(rows)), key=lambda k: [_natural(label) for label in rows[k].group.values()])
        rows, self.result_rows = [rows[k] for k in order], [k if k < len(targets) else -1 for k in order]
        self._summarise(rows, runner)
        return PlanResult(
            rows,
            list(decisions),
            list(runner.warnings),
            spec.to_dict(),
            self.inputs.table.sha256,
            minimums=self.minimums,
            evidence=Evidence(self),
        )

    def _row(self, index: int, key: tuple[str, ...], time: str, decisions: tuple[str, ...]) -> PlanRow:
        spec, decided = self.inputs.spec, self.decided
        item, fill_rate = self.items.get(int(self.targets.series[index])), float(self.fill_rates[index])
        if index in decided.errors:
            return replace(self._failed(key, time, decided.errors[index]), item=item)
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
            None if np.isnan(fill_rate) else fill_rate,
            self.panel.calendar.text(self.runs_out[index]) if index in self.runs_out else None,
            sorted(self.alerts.get(index, []), key=lambda each: FLAGS.index(each.flag)),
            item,
            index not in self.not_ordering,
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
