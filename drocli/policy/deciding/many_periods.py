"""`batch` under a forecast: each row of the contexts names a series, a period and what is known of it."""

import hashlib
import itertools
import json
from collections.abc import Iterator

import numpy as np

from drocli import __version__
from drocli.data import Inputs, KeyedTable, conditioned, series_named, single_value, time_asked
from drocli.errors import DrotrimmError, InputError, shown
from drocli.forecast import Panel, Targets, features_given, forecaster_for
from drocli.methods import model_of
from drocli.model import Floats, Ints
from drocli.parallel import Runner
from drocli.policy.deciding.batching import MOST_WARNINGS, batch_rows, refuse_clashes
from drocli.policy.deciding.outlook import Outlook
from drocli.results import BatchRow
from drocli.tables import Table


class ForecastBatch:
    """A column of the contexts overrides the spec's context. A row without a time is for the next period."""

    def __init__(self, inputs: Inputs, first: Table, later: Iterator[Table], runner: Runner) -> None:
        self._inputs, self._runner, self._tables = inputs, runner, itertools.chain([first], later)
        self.spec = spec = inputs.spec.changed(context=inputs.spec.context | conditioned(inputs))
        self.columns, self.decisions = first.names, model_of(spec).decisions.names
        refuse_clashes(first, self.decisions)
        self._panel, features = Panel(inputs.dataset, spec), inputs.dataset.features
        if not any(map(first.has, [*(spec.features or []), *spec.data.group_by, spec.data.time or ""])):
            raise InputError(
                f"{first.name} shares no feature, group or time with {inputs.table.name}.\n"
                "Give its columns the same names."
            )
        given = [first.has(each.name) or each.name in spec.context for each in features]
        self._features = features_given(spec, self._panel, given, f"in {first.name}", runner)
        self._defaults = np.full(len(features), np.nan)
        for j in self._features:
            if not first.has(name := features[j].name):
                with inputs.mistakes.at("context", name):
                    self._defaults[j] = single_value(features[j], spec.context[name])
                if name not in inputs.asked:
                    runner.warn(
                        f"{first.name} has no column {shown(name)}, so every row takes the spec's value."
                    )
        inputs.mistakes.check()
        self._outlook = Outlook(forecaster_for(spec, self._panel, self._features), spec, runner)

    @property
    def unreliable(self) -> bool:
        return self._outlook.unreliable

    @property
    def fingerprint(self) -> str:
        run = [__version__, self._inputs.table.sha256, self.spec.to_dict(), self._runner.pyomo_solver]
        return hashlib.sha256(json.dumps(run).encode()).hexdigest()

    def parts(self, skip: int = 0) -> Iterator[list[BatchRow]]:
        dataset, done, notes = self._inputs.dataset, 0, set()
        for table in self._tables:
            done += len(table)
            cells = zip(*map(table.texts, self.columns), strict=True)
            if done <= skip:
                yield batch_rows(self, cells, None, {})
                continue
            targets, index, errors = self._read(table)
            planned, numbers = self._outlook.decide(targets), np.zeros((len(table), len(self.decisions) + 2))
            numbers[index] = np.hstack([planned.x[:, : len(self.decisions)], planned.figures[:, [0, 2]]])
            errors |= {int(index[place]): error for place, error in planned.errors.items()}
            decided = targets.take(np.setdiff1d(np.arange(len(targets)), list(planned.errors)))
            found = zip(decided.series.tolist(), self._outlook.forecaster.remarks(decided), strict=True)
            notes |= {(place, each) for place, own in found for each in own}
            yield batch_rows(self, cells, numbers, errors)
        for place, remark in sorted(notes)[:MOST_WARNINGS]:
            self._runner.warn(f"{dataset.describe(dataset.series[place])}: {remark}.".removeprefix(": "))

    def _read(self, table: Table) -> tuple[Targets, Ints, dict[int, DrotrimmError]]:
        """The targets of the sound rows, those rows' places, and the others' errors."""
        keyed = KeyedTable(table, self._inputs.dataset)
        series, periods, known = self._series(keyed), self._periods(keyed), self._known(keyed)
        index = np.setdiff1d(np.arange(len(table)), list(keyed.errors))
        return self._panel.asked(series[index], periods[index], known[index]), index, keyed.errors

    def _series(self, keyed: KeyedTable) -> Ints:
        dataset = self._inputs.dataset
        values = [self.spec.context.get(group.name) for group in dataset.groups]
        if not keyed.groups:
            return np.full(len(keyed.table), series_named(dataset, values))
        places, found = (
            {each.key: place for place, each in enumerate(dataset.series)},
            np.zeros(len(keyed.table), np.intp),
        )
        for row, key in enumerate(keyed.keys):
            for group, label in zip(keyed.groups, key, strict=True):
                values[group] = label
            try:
                found[row] = places[key] if key in places else series_named(dataset, values)
            except InputError as error:
                keyed.fail(dataset.groups[keyed.groups[0]].name, row, str(error))
        return found

    def _periods(self, keyed: KeyedTable) -> Ints:
        panel, time = self._panel, self.spec.data.time
        when = time_asked(self.spec, self._inputs.dataset.series[0])
        usual = panel.following(1) if when is None else panel.axis.periods(np.array([when]))
        periods = np.repeat(usual, len(keyed.table))
        if time and keyed.table.has(time):
            times = keyed.times(time, bool(panel.axis.unit))
            periods[~np.isnan(times)] = panel.axis.periods(times[~np.isnan(times)])
        if (periods <= panel.seen[-1]).any():
            self._runner.warn(
                "the table has rows from a date asked for on, and they are used; data.where can drop them."
            )
        return periods

    def _known(self, keyed: KeyedTable) -> Floats:
        known, features = np.tile(self._defaults, (len(keyed.table), 1)), self._inputs.dataset.features
        for j in self._features:
            if keyed.table.has(features[j].name):
                known[:, j] = keyed.values(features[j])
                for row in np.flatnonzero(np.isnan(known[:, j])).tolist():
                    keyed.fail(features[j].name, row, "the value is missing.\nFill it in.")
        return known
