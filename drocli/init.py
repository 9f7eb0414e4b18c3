"""`init`: read a table, work out the question that it poses, and try the answer on it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from drocli.catalogue import PROBLEM_TYPES, problem_type_named
from drocli.data import Inputs, load, prepare_inputs, read
from drocli.data.guess import SpecGuess, guess_spec
from drocli.errors import DrotrimmError, InputError, listing, shown
from drocli.parallel import Runner
from drocli.spec import Override, Spec
from drocli.tables import Table

MAX_ROWS, MIN_ROWS, MAX_OUTCOMES = 3000, 60, 8
MIN_SALES, DOZENS = 3, 24


def init(
    data: Any, settings: Sequence[Override], kind: str | None, outcomes: list[str], runner: Runner
) -> SpecGuess:
    stated = load(None, settings).spec
    if kind not in (None, *PROBLEM_TYPES):
        raise InputError(f"--type '{kind}' is not allowed.\nChoose from: {', '.join(PROBLEM_TYPES)}.")
    _warn_of_unused(settings, runner)
    table = read(data, stated, runner)
    keys = stated.data.model_dump(exclude_unset=True, exclude_none=True)
    found = SpecGuess(table.name, keys, kind or "", forecast=_may_forecast(stated))
    if "missing_codes" not in keys and (codes := _missing_codes(table)):
        found.suggest("missing_codes", codes, "these stand for an empty cell")
        table = table.with_missing_codes(codes)
    guess_spec(table, found, outcomes, runner)
    if stated.forecast == "regression":
        found.regression = "from the features, whatever the order of the rows"
    if inputs := _try_out(table, found, runner):
        _check_series(inputs, found, runner)
        if stated.forecast is None:
            _try_regression(table, found)
    return found


def _may_forecast(stated: Spec) -> bool:
    return stated.forecast not in ("none", "regression")


def _warn_of_unused(settings: Sequence[Override], runner: Runner) -> None:
    for each in settings:
        is_choice = each.path == ("forecast",) and each.value in ("auto", "regression", "none")
        if each.path[0] != "data" and not is_choice:
            runner.warn(f"init does not use --set {'.'.join(each.path)}. Write it into the spec yourself.")


def _missing_codes(table: Table) -> list[float]:
    return table.likely_missing_codes(name for name in table.names if table.kind(name) == "number")


def _try_out(table: Table, found: SpecGuess, runner: Runner) -> Inputs | None:
    """Preparing the data gives the warnings on its health, and finds the cells that would stop the spec."""
    try:
        return prepare_inputs(table, load(found.spec()), runner)
    except InputError as error:
        runner.warn(f"the spec will not run yet. {' '.join(str(error).splitlines())}")
        return None


def _check_series(inputs: Inputs, found: SpecGuess, runner: Runner) -> None:
    """Say what to set where the guess has made series that no one could forecast."""
    dataset = inputs.dataset
    if not found.forecast:
        return
    sales = [np.count_nonzero(each.outcomes.any(axis=1)) for each in dataset.series]
    if "group_by" in found.remarks and len(sales) > MIN_SALES and np.quantile(sales, 0.75) < MIN_SALES:
        runner.warn(
            f"most of the {len(sales):,} series of {listing(found.data['group_by'])} sold in fewer than "
            f"{MIN_SALES} periods. If those are not the items, use --set data.group_by=NAME."
        )
    steps = [np.diff(each.outcomes[:, 0]) for each in dataset.series if len(each) > MIN_ROWS / 3]
    if steps and all(each.min() >= 0 and np.mean(each > 0) > 0.5 for each in steps):
        runner.warn(
            f"{shown(found.outcomes[0])} never falls, like a running total. "
            "If it is one, give each period's own sales in its place."
        )
    if found.data.get("gaps") != "zero" or "gaps" not in found.remarks:
        return
    for series in dataset.series:
        has_row = series.rows < len(inputs.table)
        amounts = series.outcomes[has_row].sum(axis=1)
        if not 0.5 < has_row.mean() < 1 or len(amounts) < 2 * MIN_SALES:
            continue
        if amounts.min() >= max(DOZENS, np.median(amounts) / 3):
            runner.warn(
                f"{dataset.describe(series) or 'the table'} never sold less than {amounts.min():g}, "
                f"yet its {np.count_nonzero(~has_row):,} periods without a row count as 0. "
                "If their sales are unknown, use --set data.gaps=missing."
            )
            return


def _try_regression(table: Table, found: SpecGuess) -> None:
    if "time" in found.data or not found.features or not problem_type_named(found.kind).decides_orders:
        return
    # Whatever stops the trial, the spec without a regression still stands.
    with suppress(DrotrimmError):
        inputs = prepare_inputs(table, load(found.spec() | {"forecast": "regression"}), Runner())
        if saving := _regression_saving(inputs, found.metric):
            found.regression = f"on held-out rows it cost {saving:.0%} less than the nearest rows"


def _regression_saving(inputs: Inputs, metric: str) -> float | None:
    """The share of the cost that a regression saves on held-out rows, if that is more than a standard error.

    `inputs` are prepared for `forecast: regression`, and so shuffled. Both sides decide without a budget.
    """
    from drocli.policy.backtest import walk_forward
    from drocli.policy.schedule import Schedule

    schedule = Schedule(test=0.35, refit="never")
    series = sorted(inputs.dataset.series, key=len, reverse=True)[: MAX_ROWS // MIN_ROWS]
    tested = [each.take(slice(MAX_ROWS // len(series))) for each in series if len(each) >= MIN_ROWS]
    if not tested or len(inputs.spec.problem.outcomes or []) > MAX_OUTCOMES:
        return None
    inputs = replace(inputs, dataset=replace(inputs.dataset, series=tuple(tested)))
    with_regression = inputs.spec.changed(context={}, tune={"excess": None})
    without = with_regression.changed(forecast=None, ambiguity={"metric": metric})
    ours, theirs = (
        np.concatenate(
            [
                each.costs
                for each in walk_forward(
                    inputs.dataset, spec, list(range(len(tested))), schedule, ["knn"], Runner(jobs=1)
                )
            ]
        )
        for spec in (with_regression, without)
    )
    gains = theirs - ours
    return float(gains.sum() / theirs.sum()) if gains.sum() > gains.std() * np.sqrt(len(gains)) else None
