"""The column `forecast` of a plan's contexts: a planner's own means, also for items without a history."""

import copy
from dataclasses import replace

import numpy as np

from drocli.data import Calendar, Feature, Inputs, SideTable, with_error_tuning
from drocli.errors import InputError
from drocli.forecast import Forecaster, OverriddenForecaster, Targets, amount
from drocli.model import Floats, Ints
from drocli.names import Names
from drocli.policy.flags import Alerts
from drocli.results import Alert
from drocli.spec import Spec
from drocli.tables import Table

COLUMN = "forecast"
TOO_FEW_ROWS = InputError(
    "the data has too few rows to learn the spread around your forecast.\nUse more rows, or empty the cell."
)


def has_overrides(inputs: Inputs, contexts: Table | None) -> bool:
    """Not where the spec gives that name another meaning, or has several outcomes."""
    spec, outcomes = inputs.spec, inputs.spec.problem.outcomes or []
    taken = [*spec.known_in_advance, *outcomes, *(each.name for each in inputs.dataset.features)]
    return (
        contexts is not None
        and contexts.has(COLUMN)
        and COLUMN not in Names(taken, "column")
        and len(outcomes) == 1
    )


def read_overrides(inputs: Inputs, keyed: SideTable) -> Floats:
    """For each row of the contexts. NaN where the cell is empty, or bad, which fails its row."""
    means = keyed.values(Feature(COLUMN))
    signed = {
        tuple(each.key[g] for g in keyed.groups) for each in inputs.dataset.series if each.outcomes.min() < 0
    }
    for row in np.flatnonzero(means < 0).tolist():
        if keyed.keys[row] not in signed:
            keyed.fail(COLUMN, row, f"{means[row]:g} is below 0.\nGive the whole mean, not a change to it.")
    return means


def with_new_series(inputs: Inputs, contexts: Table | None) -> Inputs:
    """With a series after the data's own for each item that has a forecast and no history.

    Such a series only lets the other files name the item. Its rows are another's, and nothing learns from
    them.
    """
    if contexts is None or not has_overrides(inputs, contexts):
        return inputs
    dataset, keyed = copy.copy(inputs.dataset), SideTable(contexts, inputs.dataset)
    if len(keyed.groups) < len(dataset.groups):
        return inputs
    filled = zip(keyed.keys, contexts.texts(COLUMN), strict=True)
    keys = {
        key for row, (key, text) in enumerate(filled) if text.strip() and all(key) and row not in keyed.errors
    }
    if not (new := sorted(keys - {each.key for each in dataset.series})):
        return inputs
    largest = max(dataset.series, key=lambda each: each.outcomes.sum())
    dataset.series += tuple(
        replace(largest, key=key, outcomes=largest.outcomes.clip(0), sold_out=None) for key in new
    )
    dataset.groups = tuple(
        replace(group, labels=tuple(dict.fromkeys([*(group.labels or ()), *(key[j] for key in new)])))
        for j, group in enumerate(dataset.groups)
    )
    if shares := dataset.remaining_share_by_key:
        dataset.remaining_share_by_key = shares | dict.fromkeys(new, float(np.mean(list(shares.values()))))
    return replace(inputs, dataset=dataset)


def not_given(periods: Ints, calendar: Calendar) -> InputError:
    """For a new item whose order depends on these periods."""
    first, last = calendar.text(periods[0]), calendar.text(periods[-1])
    span = first if first == last else f"{len(periods)} {calendar.noun}s from {first} to {last}"
    return InputError(
        f"this item has no history, and its order depends on {span}, for which it has no forecast.\n"
        "Add them to --contexts, with 0 where it is not on sale; or check its spelling."
    )


def spec_for_overrides(spec: Spec) -> Spec:
    """Of a spec without a forecast. Its overridden rows are decided from past errors all the same."""
    return with_error_tuning(spec.changed(region=None, ambiguity={"metric": "plain"}))


def overridden(model: Forecaster, targets: Targets, means: Floats) -> Forecaster:
    """`means` has one for each of the targets, or NaN."""
    if not (given := ~np.isnan(means)).any():
        return model
    keys = zip(targets.series[given].tolist(), targets.periods[given].tolist(), strict=True)
    return OverriddenForecaster(model, dict(zip(keys, means[given].tolist(), strict=True)))


def override_alerts(
    model: Forecaster, rows: Ints, targets: Targets, means: Floats, holding: Floats, backorder: Floats
) -> Alerts:
    """The targets are the overridden periods that bear on an order, and the sorted `rows` say on which.

    At stake is the cost of the difference, should the model be right.
    """
    old, usual = targets.series < len(model.panel.positions), np.zeros(len(targets))
    if old.any():
        usual[old] = model.predict(targets.take(old)).mean[:, 0]
    for own in np.split(np.arange(len(rows)), np.unique(rows, return_index=True)[1])[1:]:
        k, total, replaced = int(rows[own[0]]), means[own].sum(), usual[own].sum()
        span = " to ".join(dict.fromkeys(map(model.panel.calendar.text, targets.periods[own[[0, -1]]])))
        text = f"Your forecast of {amount(total)} for {span} " + (
            f"replaces {amount(replaced)}."
            if old[own[0]]
            else "stands in for a history. The spread is that of like items."
        )
        unit = holding[k] if total > replaced else backorder[k]
        yield k, Alert("overridden", text, abs(total - replaced) * unit)
