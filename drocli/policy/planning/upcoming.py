"""The periods that a plan is for, and what the user knows of them."""

from dataclasses import dataclass, replace

import numpy as np

from drocli.data import Inputs, KeyedTable, extent_of, single_value
from drocli.errors import DrotrimmError, InputError, listing, shown
from drocli.forecast import Panel, Targets
from drocli.model import Flags, Ints
from drocli.parallel import Runner
from drocli.tables import Table

MOST_TARGETS = 5_000_000
MOST_FITS = 3


@dataclass(eq=False)
class Upcoming:
    """`targets` go series by series, `count` periods each. `strangers` are series that have no history."""

    targets: Targets
    count: int
    errors: dict[int, DrotrimmError]
    strangers: set[tuple[str, ...]]

    @property
    def series(self) -> Ints:
        return self.targets.series[:: self.count]


def upcoming(inputs: Inputs, panel: Panel, count: int, contexts: Table | None, runner: Runner) -> Upcoming:
    """The spec's own context was some other day's, so only one given with the command counts here."""
    series = _chosen_series(inputs)
    if len(series) * count > MOST_TARGETS or count > 10_000:
        raise InputError(f"{count:,} periods of {len(series):,} series are too many.\nUse a smaller --ahead.")
    known = np.full((len(series) * count, len(inputs.dataset.features)), np.nan)
    for j, feature in enumerate(inputs.dataset.features):
        if feature.name in inputs.asked:
            with inputs.mistakes.at("context", feature.name):
                known[:, j] = single_value(feature, inputs.spec.context[feature.name])
    inputs.mistakes.check()
    found = Upcoming(
        panel.asked(series.repeat(count), np.tile(panel.following(count), len(series)), known),
        count,
        {},
        set(),
    )
    return found if contexts is None else _with_contexts(found, inputs, panel, contexts, runner)


def _chosen_series(inputs: Inputs) -> Ints:
    dataset, context = inputs.dataset, inputs.spec.context
    if inputs.spec.data.time and inputs.spec.data.time in inputs.asked:
        raise InputError(
            "a plan starts at the period after the table's last.\nUse --ahead N, or `solve` for one date."
        )
    picks = [
        (place, {group.shown(code) for code in extent_of(group, context[group.name]).codes or ()})
        for place, group in enumerate(dataset.groups)
        if group.name in inputs.asked
    ]
    places = [p for p, each in enumerate(dataset.series) if all(each.key[g] in labels for g, labels in picks)]
    if not places:
        raise InputError("the table has no such group.\nCheck the values in --context.")
    return np.array(places)


def _with_contexts(found: Upcoming, inputs: Inputs, panel: Panel, table: Table, runner: Runner) -> Upcoming:
    dataset, time, targets = inputs.dataset, inputs.spec.data.time, found.targets
    keyed = KeyedTable(table, dataset)
    given = {
        j: keyed.values(each)
        for j, each in enumerate(dataset.features)
        if table.has(each.name) and each.name != time
    }
    if spare := [
        name for name in table.names if not any(_same(table, name, own) for own in _own_names(inputs))
    ]:
        runner.warn(f"{table.name} gives {listing(spare)}, which the spec does not list under features.")
    rows: dict[tuple[tuple[str, ...], int], list[int]] = {}
    for row, period in enumerate(_periods(keyed, time, panel, found.count)):
        for each in period:
            rows.setdefault((keyed.keys[row], each), []).append(row)
    keys = [tuple(series.key[g] for g in keyed.groups) for series in dataset.series]
    known, errors, matched = targets.known.copy(), dict(found.errors), False
    for place, (series, period) in enumerate(
        zip(targets.series.tolist(), targets.periods.tolist(), strict=True)
    ):
        for row in (own := rows.get((keys[series], period), []))[:1]:
            matched = True
            lines = [[each[other] for each in given.values()] for other in own]
            if not all(np.array_equal(line, lines[0], equal_nan=True) for line in lines):
                clash = f"{table.name}: {table.line(row)} and {table.line(own[-1])} disagree on this period."
                errors[place] = InputError(f"{clash}\nKeep one.")
            elif row in keyed.errors:
                errors[place] = keyed.errors[row]
            known[place, list(given)] = np.where(np.isnan(lines[0]), known[place, list(given)], lines[0])
    if not matched:
        span = " to ".join(dict.fromkeys(map(panel.axis.text, targets.periods[[0, -1]])))
        runner.warn(f"no row of {table.name} is for a planned series and period ({span}).")
    whole_keys = keyed.keys if len(keyed.groups) == len(dataset.groups) else []
    return replace(
        found, targets=replace(targets, known=known), errors=errors, strangers=set(whole_keys) - set(keys)
    )


def _own_names(inputs: Inputs) -> list[str]:
    spec = inputs.spec
    return [*(spec.features or []), *spec.data.group_by, *(spec.problem.outcomes or []), spec.data.time or ""]


def _same(table: Table, name: str, other: str) -> bool:
    return table.has(other) and table.find(other) == name


def _periods(keyed: KeyedTable, time: str | None, panel: Panel, count: int) -> list[list[int]]:
    """The periods that each row speaks of. Without a time column, a series' rows are its periods in order."""
    table, planned = keyed.table, panel.following(count).tolist()
    if time and table.has(time):
        times = keyed.times(time, bool(panel.axis.unit))
        for row in np.flatnonzero(np.isnan(times)).tolist()[:1]:
            cause = f"{table.where(time, row)}: {shown(table.text(time, row))} names no period."
            raise InputError(f"{cause}\nWrite it as {panel.axis.text(planned[0])}.")
        return panel.axis.periods(times)[:, None].tolist()
    if time:
        if len(set(keyed.keys)) < len(table):
            raise InputError(
                f"{table.name} has several rows for one series, and no column {shown(time)}.\nAdd it."
            )
        return [planned] * len(table)
    turns = {key: iter(planned) for key in keyed.keys}
    return [[next(turns[key], -1)] for key in keyed.keys]


def by_features_known(known: Flags) -> list[tuple[Ints, list[bool]]]:
    """Rows that can share a fit, with the features that they all have. `known` is rows by features."""
    kinds, places = np.unique(
        np.column_stack([known, np.ones(len(known), bool)]), axis=0, return_inverse=True
    )
    if len(kinds) > MOST_FITS:
        places = (known == known.any(axis=0)).all(axis=1).astype(np.intp)
    groups = [np.flatnonzero(places.ravel() == place) for place in np.unique(places)]
    return [(index, [bool(each.all()) for each in known[index].T]) for index in groups]
