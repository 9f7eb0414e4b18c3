"""The periods to decide, and what is known of them: from `--context`, a batch's table or a plan's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drocli.catalogue import DEFAULT_METHOD
from drocli.data import (
    HOLIDAY,
    Inputs,
    SideTable,
    check_context_columns,
    check_tuning_values,
    context_time,
    context_values,
    default_extent,
    far_value_warning,
    find_series,
    forecast_features,
    outcome_intervals,
    parameters_given,
    require_values,
    single_value,
)
from drocli.errors import DrotrimmError, InputError, listing, shown
from drocli.forecast import Panel, Targets, features_given
from drocli.methods import needs_tuning
from drocli.model import Floats, Ints
from drocli.parallel import Runner
from drocli.policy.base import series_asked
from drocli.policy.overrides import COLUMN, has_overrides, read_overrides
from drocli.problems import Changes
from drocli.tables import Table

MAX_TARGETS = 5_000_000


def period_asked(inputs: Inputs, panel: Panel, runner: Runner) -> tuple[dict[str, Any], Targets]:
    """The context in normal form, and its target. Without a time, it is the next period."""
    spec, dataset, time = inputs.spec, inputs.dataset, inputs.spec.data.time
    index = find_series(dataset, [spec.context.get(group.name) for group in dataset.groups])
    context: dict[str, Any] = dict(zip(spec.data.group_by, dataset.series[index].key, strict=True))
    when = context_time(spec, dataset)
    if when is None and time in spec.context:
        raise InputError(
            f"a forecast is for one period, and the context's {time} names none.\nGive one value."
        )
    periods = panel.following(1) if when is None else panel.calendar.periods(np.array([when]))
    if time:
        context[time] = panel.calendar.text(periods[0])
    if periods[0] <= panel.observed_periods[-1]:
        runner.warn(
            f"the table has rows on or after {context[str(time)]}, and they are used; "
            "data.where can drop them."
        )
    known = np.full((1, len(dataset.features)), np.nan)
    for j in forecast_features(spec, dataset):
        if (feature := dataset.features[j]).name in spec.context and spec.context[feature.name] != "..":
            with inputs.mistakes.at("context", feature.name):
                known[0, j] = single_value(feature, spec.context[feature.name])
                context[feature.name] = feature.shown(float(known[0, j]))
    context |= outcome_intervals(inputs) | parameters_given(spec)
    inputs.mistakes.check()
    return context, panel.targets_for_periods(np.array([index]), periods, known)


class TargetReader:
    """A batch's contexts. A column overrides the spec's context; a row without a time is the next period."""

    def __init__(self, inputs: Inputs, panel: Panel, first: Table, runner: Runner, is_given: bool) -> None:
        self._inputs, self._runner, self.spec = inputs, runner, inputs.spec
        spec, features = inputs.spec, inputs.dataset.features
        self.panel = panel
        self._warned_of: set[int] = set()
        check_context_columns(inputs, first, inputs.asked)
        if is_given and not any(map(first.has, spec.known_in_advance)):
            raise InputError(
                f"{first.name} shares no feature, group or time with {inputs.table.name}.\n"
                "Give its columns the same names."
            )
        given = [first.has(each.name) or each.name in spec.context for each in features]
        self.features = features_given(spec, self.panel, given, f"in {first.name}", runner)
        self._defaults = np.full(len(features), np.nan)
        for j in self.features:
            if not first.has(name := features[j].name):
                with inputs.mistakes.at("context", name):
                    self._defaults[j] = single_value(features[j], spec.context[name])
                if name not in inputs.asked:
                    runner.warn(
                        f"{first.name} has no column {shown(name)}, so every row takes the spec's value."
                    )
        inputs.mistakes.check()

    def read(self, table: Table) -> tuple[Targets, Ints, dict[int, DrotrimmError]]:
        """The targets of the sound rows, those rows' indices, and the others' errors."""
        keyed = SideTable(table, self._inputs.dataset)
        series, periods, known = self._series(keyed), self._periods(keyed), self._known(keyed)
        changes = Changes(keyed.parameters(self.spec))
        index = np.setdiff1d(np.arange(len(table)), list(keyed.errors))
        for j in set(self.features) - self._warned_of:
            if warning := _far_value(keyed, self.panel, j, series[index], index):
                self._runner.warn(warning)
                self._warned_of.add(j)
        targets = self.panel.targets_for_periods(series[index], periods[index], known[index])
        return replace(targets, changes=changes[index]), index, keyed.errors

    def _series(self, keyed: SideTable) -> Ints:
        dataset = self._inputs.dataset
        values = [self.spec.context.get(group.name) for group in dataset.groups]
        if not keyed.groups:
            return np.full(len(keyed.table), find_series(dataset, values))
        indices, found = (
            {each.key: index for index, each in enumerate(dataset.series)},
            np.zeros(len(keyed.table), np.intp),
        )
        for row, key in enumerate(keyed.keys):
            for group, label in zip(keyed.groups, key, strict=True):
                values[group] = label
            try:
                found[row] = indices[key] if key in indices else find_series(dataset, values)
            except InputError as error:
                keyed.fail(dataset.groups[keyed.groups[0]].name, row, str(error))
        return found

    def _periods(self, keyed: SideTable) -> Ints:
        panel, time = self.panel, self.spec.data.time
        when = context_time(self.spec, self._inputs.dataset)
        usual = panel.following(1) if when is None else panel.calendar.periods(np.array([when]))
        periods = np.repeat(usual, len(keyed.table))
        if time and keyed.table.has(time):
            times = keyed.times(time, panel.dataset)
            periods[~np.isnan(times)] = panel.calendar.periods(times[~np.isnan(times)])
        if (periods <= panel.observed_periods[-1]).any():
            self._runner.warn(
                "the table has rows from a date asked for on, and they are used; data.where can drop them."
            )
        return periods

    def _known(self, keyed: SideTable) -> Floats:
        known, features = np.tile(self._defaults, (len(keyed.table), 1)), self._inputs.dataset.features
        for j in self.features:
            if keyed.table.has(features[j].name):
                known[:, j] = keyed.values(features[j])
                for row in np.flatnonzero(np.isnan(known[:, j])).tolist():
                    keyed.fail(features[j].name, row, "the value is missing.\nFill it in.")
        return known


def _far_value(keyed: SideTable, panel: Panel, j: int, series: Ints, rows: Ints) -> str | None:
    """A warning if feature j is far from its past in one of these rows, which are for these series."""
    feature = panel.dataset.features[j]
    if not keyed.table.has(feature.name):
        return None
    ends = [end.reduceat(panel.known[:, j], panel.first_rows) for end in (np.minimum, np.maximum)]
    return far_value_warning(keyed, feature, np.column_stack(ends), series, rows)


@dataclass(eq=False)
class Upcoming:
    """`targets` go series by series, `count` periods each. `unknown_series` have no history.

    `overrides` has the planner's own mean for each target, or NaN.
    """

    targets: Targets
    count: int
    errors: dict[int, DrotrimmError]
    unknown_series: set[tuple[str, ...]]
    overrides: Floats

    @property
    def series(self) -> Ints:
        return self.targets.series[:: self.count]


def upcoming(inputs: Inputs, panel: Panel, count: int, contexts: Table | None, runner: Runner) -> Upcoming:
    """The spec's own context was some other day's, so only one given with the command counts here."""
    if inputs.spec.data.time and inputs.spec.data.time in inputs.asked:
        raise InputError(
            "a plan starts at the period after the table's last.\nUse --ahead N, or `solve` for one date."
        )
    series = np.array(series_asked(inputs))
    if not len(series):
        raise InputError("the table has no such group.\nCheck the values in --context.")
    if len(series) * count > MAX_TARGETS or count > 10_000:
        raise InputError(f"{count:,} periods of {len(series):,} series are too many.\nUse a smaller --ahead.")
    known = np.full((len(series) * count, len(inputs.dataset.features)), np.nan)
    for j, feature in enumerate(inputs.dataset.features):
        if feature.name in inputs.asked:
            with inputs.mistakes.at("context", feature.name):
                known[:, j] = single_value(feature, inputs.spec.context[feature.name])
    inputs.mistakes.check()
    found = Upcoming(
        panel.targets_for_periods(series.repeat(count), np.tile(panel.following(count), len(series)), known),
        count,
        {},
        set(),
        np.full(len(known), np.nan),
    )
    spec, source = inputs.spec, "a plan without --contexts" if contexts is None else contexts.name
    require_values(spec, [] if contexts is None else contexts.names, source, inputs.asked, runner)
    if spec.parameters:
        found.targets.changes = Changes(np.tile(context_values(spec), (len(known), 1)))
        if needs_tuning(spec):
            check_tuning_values(spec, inputs.table, runner)
    return found if contexts is None else _with_contexts(found, inputs, panel, contexts, runner)


def _with_contexts(found: Upcoming, inputs: Inputs, panel: Panel, table: Table, runner: Runner) -> Upcoming:
    dataset, time, targets = inputs.dataset, inputs.spec.data.time, found.targets
    keyed, unused = SideTable(table, dataset), check_context_columns(inputs, table, planned=found.count)
    given = {
        j: keyed.values(each)
        for j, each in enumerate(dataset.features)
        if table.has(each.name) and each.name != time
    }
    values, means = keyed.parameters(inputs.spec), np.full(len(table), np.nan)
    if has_overrides(inputs, table):
        means, unused = read_overrides(inputs, keyed), [name for name in unused if name != table.find(COLUMN)]
    elif table.has(COLUMN) and table.find(COLUMN) in unused and panel.n_outcomes > 1:
        runner.warn("a forecast of your own takes one outcome, with a series for each item.")
    if unused:
        runner.warn(f"{table.name} gives {listing(unused)}, which the spec does not list under features.")
    rows: dict[tuple[tuple[str, ...], int], list[int]] = {}
    for row, period in enumerate(_periods(keyed, time, panel, found.count)):
        for each in period:
            rows.setdefault((keyed.keys[row], each), []).append(row)
    keys = [tuple(series.key[g] for g in keyed.groups) for series in dataset.series]
    _check_stray_rows(keyed, set(keys), panel, runner)
    known, errors = targets.known.copy(), dict(found.errors)
    listed, overrides = np.full(len(targets), -1), found.overrides.copy()
    for index, (series, period) in enumerate(
        zip(targets.series.tolist(), targets.periods.tolist(), strict=True)
    ):
        for row in (own := rows.get((keys[series], period), []))[:1]:
            listed[index] = row
            lines = [[each[other] for each in given.values()] for other in own]
            stated = lines if values is None else np.column_stack([lines, values[own]])
            if not all(np.array_equal(line, stated[0], equal_nan=True) for line in stated):
                clash = f"{table.name}: {table.line(row)} and {table.line(own[-1])} disagree on this period."
                errors[index] = InputError(f"{clash}\nKeep one.")
            elif faults := [keyed.errors[each] for each in own if each in keyed.errors]:
                errors[index] = faults[0]
            elif len(filled := [each for each in own if not np.isnan(means[each])]) > 1:
                twice = (
                    f"{table.name}: {table.line(filled[0])} and {table.line(filled[-1])} both give a forecast"
                )
                errors[index] = InputError(f"{twice} for this {panel.calendar.noun}.\nGive its total once.")
            elif filled:
                overrides[index] = means[filled[0]]
            known[index, list(given)] = np.where(np.isnan(lines[0]), known[index, list(given)], lines[0])
    matched = listed >= 0
    if values is not None and (parameters := targets.changes.parameters) is not None:
        # A period that the table does not list takes the command's value, but never the spec's.
        names = inputs.spec.parameters or []
        parameters[:, [table.has(name) and name not in inputs.asked for name in names]] = np.nan
        parameters[matched] = values[listed[matched]]
        for index, j in np.argwhere(np.isnan(parameters)).tolist():
            errors.setdefault(
                index, InputError(f"{table.name} has no row that gives {shown(names[j])}.\nAdd one.")
            )
    # A list of promotions may have none for these series or periods. One that ends before them is stale.
    is_current = any(period >= targets.periods[0] for _, period in rows)
    for j in given if is_current else ():
        old = matched & (targets.series < len(panel.positions))
        if warning := _far_value(keyed, panel, j, targets.series[old], listed[old]):
            runner.warn(warning)
        _fill_in_unlisted(known[:, j], targets.periods, panel, j, table.name, runner)
    if not matched.any():
        span = " to ".join(dict.fromkeys(map(panel.calendar.text, targets.periods[[0, -1]])))
        runner.warn(f"no row of {table.name} is for a planned series and period ({span}).")
    full_keys = keyed.keys if len(keyed.groups) == len(dataset.groups) else []
    return Upcoming(replace(targets, known=known), found.count, errors, set(full_keys) - set(keys), overrides)


def _fill_in_unlisted(
    known: Floats, periods: Ints, panel: Panel, j: int, source: str, runner: Runner
) -> None:
    """A list of promotions names only what is promoted. Left unknown, the others would get an average one."""
    feature, unlisted = panel.dataset.features[j], np.isnan(known)
    if feature.none is None or not unlisted.any():
        return
    if HOLIDAY.search(feature.name) and _is_shared(panel, j):
        by_period = dict(zip(periods[~unlisted].tolist(), known[~unlisted].tolist(), strict=True))
        known[unlisted] = [by_period.get(each, np.nan) for each in periods[unlisted].tolist()]
    if count := int(np.isnan(known).sum()):
        known[np.isnan(known)] = feature.none
        runner.note(
            f"{source} does not list {count:,} of the {len(known):,} periods of the series, "
            f"so they have no {feature.name}."
        )


def _is_shared(panel: Panel, j: int) -> bool:
    """Whether feature j has always been the same for all series in a period."""
    by_period = np.zeros(panel.positions.shape[1])
    by_period[panel.periods] = panel.known[:, j]
    return np.array_equal(by_period[panel.periods], panel.known[:, j])


def _check_stray_rows(keyed: SideTable, keys: set[tuple[str, ...]], panel: Panel, runner: Runner) -> None:
    """A row that finds no series must not vanish: the one that it meant would seem to have no promotion."""
    stray = [row for row, key in enumerate(keyed.keys) if key not in keys]
    for row in sorted(keyed.ambiguous):
        raise keyed.errors[row]
    # Where the file has every group column, such a series gets a failed row in the plan.
    if stray and len(keyed.groups) < len(panel.dataset.groups):
        more = f", like {len(stray) - 1:,} more" * (len(stray) > 1)
        runner.warn(
            f"{keyed.table.name}, {keyed.table.line(stray[0])}: the data has no series "
            f"{shown(', '.join(keyed.keys[stray[0]]))}, so the row plays no part{more}."
        )


def _periods(keyed: SideTable, time: str | None, panel: Panel, count: int) -> list[list[int]]:
    """The periods that each row speaks of. Without a time column, a series' rows are its periods in order."""
    table, planned = keyed.table, panel.following(count).tolist()
    if time and table.has(time):
        times = keyed.times(time, panel.dataset)
        for row in np.flatnonzero(np.isnan(times)).tolist()[:1]:
            cause = f"{table.where(time, row)}: {shown(table.text(time, row))} names no period."
            raise InputError(f"{cause}\nWrite it as {panel.calendar.text(planned[0])}.")
        return panel.calendar.periods(times)[:, None].tolist()
    if time:
        if len(set(keyed.keys)) < len(table):
            raise InputError(
                f"{table.name} has several rows for one series, and no column {shown(time)}.\nAdd it."
            )
        return [planned] * len(table)
    turns = {key: iter(planned) for key in keyed.keys}
    return [[next(turns[key], -1)] for key in keyed.keys]


def with_derived_features(inputs: Inputs, panel: Panel, targets: Targets) -> Floats:
    """What is known of each target, with the lags and calendar features that can be worked out."""
    dataset, known = inputs.dataset, targets.known.copy()
    spec = inputs.spec.changed(method=DEFAULT_METHOD, region=None, ambiguity={"metric": "plain"})
    times = panel.calendar.times(targets.periods)
    for j, feature in enumerate(dataset.features):
        if feature.name == spec.data.time:
            known[:, j] = times
        for row in np.flatnonzero(np.isnan(known[:, j])).tolist() if feature.name in spec.data.derive else []:
            when = times[row] if spec.data.time else None
            extent = default_extent(spec, dataset.series[targets.series[row]], feature, when, lambda _: None)
            if extent and extent.low == extent.high and (spec.data.time or targets.horizons[row] == 1):
                known[row, j] = extent.low
    return known
