"""A plan as it is filled in: a row for each series and period."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from drocli.data import Inputs
from drocli.errors import DrotrimmError, InputError
from drocli.forecast import Panel, Targets, features_given
from drocli.learning import sell_out_remarks, short_share
from drocli.methods import model_of
from drocli.model import Ints, Problem
from drocli.parallel import Runner
from drocli.policy.deciding.outlook import Planned
from drocli.results import PlanResult, PlanRow

HOW_TO_GIVE = "with --contexts FILE"
NO_HISTORY = InputError(
    "the data has no row for this series, so there is nothing to forecast from. "
    "Check its spelling, or order by hand until it has sold."
)


@dataclass(eq=False)
class PlanSheet:
    """`problems` rebuilds a row's problem and excess, for the plot of its worst case.

    `strangers` are series that the other files name and the data does not.
    """

    inputs: Inputs
    panel: Panel
    targets: Targets
    planned: Planned
    strangers: set[tuple[str, ...]]
    unreliable: bool = False
    remarks: dict[int, list[str]] = field(default_factory=dict)
    why: dict[int, str] = field(default_factory=dict)
    problems: dict[int, Callable[[], tuple[Problem, float]]] = field(default_factory=dict)
    stock: dict[int, dict[str, float | str]] = field(default_factory=dict)
    # With stock: the level that an order brings it to, and the share of periods that may run short.
    provides: dict[int, tuple[float, float]] = field(default_factory=dict)

    @staticmethod
    def blank(inputs: Inputs, panel: Panel, targets: Targets, strangers: set[tuple[str, ...]]) -> "PlanSheet":
        planned = Planned.blank(len(targets), len(model_of(inputs.spec).decisions.lower), panel.width)
        return PlanSheet(inputs, panel, targets, planned, strangers)

    @property
    def open_rows(self) -> Ints:
        """The rows that have not failed."""
        return np.setdiff1d(np.arange(len(self.targets)), list(self.planned.errors))

    def remark(self, row: int, *messages: str) -> None:
        self.remarks.setdefault(row, []).extend(messages)

    def features_for(self, rows: Ints, given: list[bool], runner: Runner) -> list[int] | None:
        """What the forecast of these rows may use. If they lack the user's own forecast, they fail."""
        try:
            return features_given(self.inputs.spec, self.panel, given, HOW_TO_GIVE, runner)
        except InputError as error:
            if len(rows) == len(self.targets):
                raise
            self.planned.errors.update(dict.fromkeys(rows.tolist(), error))
            return None

    def _remark_on_sell_outs(self) -> None:
        share = short_share(model_of(self.inputs.spec))
        for row in self.open_rows.tolist() if self.panel.sold_out.any() else []:
            level, allowed = self.provides.get(row, (self.planned.x[row, 0], share))
            self.remark(
                row, *sell_out_remarks(self.inputs.dataset.series[self.targets.series[row]], level, allowed)
            )

    def result(self, runner: Runner) -> PlanResult:
        self._remark_on_sell_outs()
        spec, dataset, targets = self.inputs.spec, self.inputs.dataset, self.targets
        periods = np.unique(targets.periods).tolist()
        times = {each: self.panel.axis.text(each) for each in periods}
        decisions = model_of(spec).decisions.names
        rows = [
            self._row(place, dataset.series[series].key, times[period], decisions)
            for place, (series, period) in enumerate(
                zip(targets.series.tolist(), targets.periods.tolist(), strict=True)
            )
        ]
        rows += [self._failed(key, times[period], NO_HISTORY) for key in self.strangers for period in periods]
        rows.sort(key=lambda row: [_natural(label) for label in row.group.values()])
        self._summarise(rows, runner)
        return PlanResult(
            rows, list(decisions), list(runner.warnings), spec.to_dict(), self.inputs.table.sha256
        )

    def _row(self, place: int, key: tuple[str, ...], time: str, decisions: tuple[str, ...]) -> PlanRow:
        spec, planned = self.inputs.spec, self.planned
        if place in planned.errors:
            return self._failed(key, time, planned.errors[place])
        certificate, expected, excess = planned.figures[place].tolist()
        return PlanRow(
            dict(zip(spec.data.group_by, key, strict=True)),
            time,
            "optimal",
            dict(zip(decisions, (planned.x[place] + 0.0).tolist(), strict=False)),
            certificate,
            expected,
            dict(zip(spec.problem.outcomes or [], planned.mean[place].tolist(), strict=True)),
            excess,
            "; ".join(self.remarks.get(place, [])),
            self.why.get(place, ""),
            self.stock.get(place),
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
