"""Checks on a saved plan: its rows against the table, and each row's figures against its evidence."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from drocli.audit.findings import ARITHMETIC, SOLVER, Check, near
from drocli.audit.forecast import check_past_errors, panel_indices
from drocli.audit.plan_rows import (
    Recomputed,
    broken_lots,
    from_forecasts,
    from_rows,
    from_stock,
    recalled_errors,
)
from drocli.audit.saved_plan import SavedEvidence, SavedPlan, SavedRow
from drocli.catalogue import method_named
from drocli.data import Inputs
from drocli.errors import InputError, listing
from drocli.forecast import Panel, PastErrors
from drocli.model import Ints
from drocli.policy.forecast import item_in, model_from_spec
from drocli.policy.overrides import spec_for_overrides

ALLOWED = "each order is allowed"
NEED_EVIDENCE = dict.fromkeys(
    (f"rows.{name}" for name in "decision certificate expected_cost forecast excess stock fill_rate".split()),  # noqa: SIM905
    "would need the plan's evidence, which the file does not hold",
)


def check_plan(inputs: Inputs, saved: SavedPlan) -> Iterator[Check]:
    panel, evidence = Panel(inputs.dataset, inputs.spec), saved.evidence
    yield (listed := _check_rows(inputs, panel, saved))
    if not listed.passed:
        return
    if evidence is None:
        yield from _without_evidence(inputs, [row for row in saved.rows if row.decision])
        return
    pools = [recalled_errors(each, panel) for each in evidence.pools]
    if pools:
        yield _check_pools(evidence, pools, panel)
    found = _recomputed(inputs, panel, saved.rows, evidence, pools)

    def of_rows(name: str, fault_of: Callable[[SavedRow, Recomputed], str], fields: str) -> Check:
        return _of_rows(name, [(row, fault_of(row, own)) for row, own in found], fields)

    yield of_rows(ALLOWED, lambda _, own: _breaks(own.broken), "")
    yield of_rows("each certificate is its order's worst-case cost", _certificate_fault, "rows.certificate")
    yield of_rows("each expected cost is its order's", _expected_cost_fault, "rows.expected_cost")
    stock = {f"rows.stock.{name}" for _, own in found for name in own.stock}
    fields = " ".join(["rows.decision rows.forecast rows.excess rows.fill_rate", *stock])
    yield of_rows("the rows agree with the evidence", _disagreement, fields)


def _of_rows(name: str, faults: list[tuple[SavedRow, str]], fields: str) -> Check:
    """Each row comes with what is wrong with it, if anything."""
    wrong = [f"; {row.name}: {fault}" for row, fault in faults if fault]
    return Check(
        name, not wrong, f"{len(faults) - len(wrong):,} of {len(faults):,} rows" + "".join(wrong[:1]), fields
    )


def _breaks(rules: list[str]) -> str:
    return f"it breaks {rules[0]}" if rules else ""


def _check_rows(inputs: Inputs, panel: Panel, saved: SavedPlan) -> Check:
    """A series that only the other files named has rows too."""
    name, fields = "the rows are the table's series and next periods", "rows.group rows.time rows.status"
    spec, rows, known = inputs.spec, saved.rows, {each.key for each in inputs.dataset.series}
    ahead = saved.evidence.ahead if saved.evidence else len({row.time for row in rows})
    if not 0 < ahead <= len(rows) or any(row.group.keys() != set(spec.data.group_by) for row in rows):
        return Check(name, False, "rows are missing, or their groups are not the spec's", fields)
    keys, times = [_key(inputs, row) for row in rows], list(map(panel.calendar.text, panel.following(ahead)))
    named = dict.fromkeys(keys)
    if [(key, row.time) for key, row in zip(keys, rows, strict=True)] != list(
        itertools.product(named, times)
    ):
        return Check(name, False, f"each series should have one row for each of {listing(times)}", fields)
    # `--context` may have picked some labels of a group column, and is then in the spec.
    picked = [
        (j, {key[j] for key in named if key in known})
        for j, each in enumerate(spec.data.group_by)
        if each in spec.context
    ]
    if absent := [key for key in sorted(known - set(named)) if all(key[j] in labels for j, labels in picked)]:
        return Check(name, False, f"there is no row for {listing(', '.join(key) for key in absent)}", fields)
    for key, row in zip(keys, rows, strict=True):
        is_solved, figures = (
            row.status == "optimal",
            (row.decision, row.certificate, row.expected_cost, row.forecast, row.excess),
        )
        if any((each is None) == is_solved for each in figures) or (
            is_solved and key not in known and not saved.evidence
        ):
            return Check(name, False, f"{row.name} cannot have the status {row.status}", fields)
    failed = sum(row.decision is None for row in rows)
    detail = f"{len(named):,} series, {' to '.join(dict.fromkeys([times[0], times[-1]]))}"
    return Check(
        name, True, detail + f"; {failed:,} of the rows failed and hold no order" * bool(failed), fields
    )


def _key(inputs: Inputs, row: SavedRow) -> tuple[str, ...]:
    return tuple(row.group[name] for name in inputs.spec.data.group_by)


def _without_evidence(inputs: Inputs, rows: list[SavedRow]) -> Iterator[Check]:
    """What must hold whatever the forecasts and the stock were. These checks vouch for no field."""
    spec = inputs.spec
    # Whether an order may be negative depends on its series, so here it may.
    decisions, item = model_from_spec(spec, -1.0).decisions, item_in(spec, -1.0)

    def fault(row: SavedRow) -> str:
        if (decision := row.decision or {}).keys() != set(decisions.names):
            return "its names are not those of the spec"
        x = np.array([decision[name] for name in decisions.names])
        return _breaks(broken_lots(item, x[0]) if item else decisions.broken(x, SOLVER, np.abs(x).max()))

    # A stock file or a row's parameters may have set other terms than the spec's.
    on_spec_terms = not (spec.parameters or spec.problem.shared_limits or any(row.stock for row in rows))
    if on_spec_terms and (item or len(decisions.lower) == len(decisions.names)):
        yield _of_rows(ALLOWED, [(row, fault(row)) for row in rows], "")
    costs = [(row, row.certificate or 0.0, row.expected_cost or 0.0) for row in rows]
    faults = [
        (row, "it is" * (bound < cost and not near(bound, cost, SOLVER, SOLVER)))
        for row, bound, cost in costs
    ]
    yield _of_rows("no certificate is below its expected cost", faults, "")


def _check_pools(evidence: SavedEvidence, pools: list[PastErrors], panel: Panel) -> Check:
    positions = []
    for saved, pool in zip(evidence.pools, pools, strict=True):
        last = panel_indices(panel, pool.rows)[:, None]
        if evidence.from_stock:
            ends = panel.observed_periods.searchsorted(pool.periods) - saved.steps_after
            steps = ends[:, None] + np.arange(1 - pool.scores.shape[1], 1)
            last = panel.positions[pool.series[:, None], panel.observed_periods[steps.clip(0)]]
            if min(steps.min(), last.min()) < 0:
                raise InputError("a saved path of errors runs through periods that have no row.")
        if last.shape[1] * panel.n_outcomes != pool.scores.shape[1]:
            raise InputError("the saved errors are not for the spec's outcomes.")
        positions.append(last)
    return check_past_errors(panel, list(zip(pools, positions, strict=True)), "")


def _recomputed(
    inputs: Inputs, panel: Panel, rows: list[SavedRow], evidence: SavedEvidence, pools: list[PastErrors]
) -> list[tuple[SavedRow, Recomputed]]:
    """Each row that did not fail, beside what it should say."""
    places = [place for part in evidence.parts for place in part.row.tolist()]
    if sorted(places) != [k for k, row in enumerate(rows) if row.decision is not None]:
        raise InputError("it is for other rows than those that hold an order.")
    spec, stock = inputs.spec, evidence.from_stock
    forecasts = method_named(spec.method).uses_forecast(spec)
    needs_stock = spec.problem.carries_stock or spec.problem.shared_limits
    if (evidence.from_rows and (forecasts or needs_stock)) or (evidence.from_forecasts and needs_stock):
        raise InputError("it is for another kind of plan than the spec's.")
    indices = {each.key: index for index, each in enumerate(inputs.dataset.series)}

    def series_of(places: Ints) -> Ints:
        if absent := [rows[k].name for k in places if _key(inputs, rows[k]) not in indices]:
            raise InputError(f"the data has no rows to decide {absent[0]} from.")
        return np.array([indices[_key(inputs, rows[k])] for k in places])

    with_errors = inputs if forecasts else replace(inputs, spec=spec_for_overrides(spec))
    found = [
        *(from_rows(part, series_of(part.row), inputs) for part in evidence.from_rows),
        *(from_forecasts(part, pools[part.pool], with_errors) for part in evidence.from_forecasts),
        *(from_stock(stock, pools, inputs, panel) if stock else ()),
    ]
    by_place = dict(zip(places, itertools.chain(*found), strict=True))
    return [(rows[k], by_place[k]) for k in sorted(places)]


def _cost_fault(saved: float | None, cost: float, own: Recomputed) -> str:
    is_right = saved is not None and np.isfinite(cost) and near(saved, cost, own.tolerance, own.small_cost)
    return "" if is_right else f"it is {cost:.9g}, but {saved:.9g} was saved"


def _certificate_fault(row: SavedRow, own: Recomputed) -> str:
    return _cost_fault(row.certificate, own.certificate, own)


def _expected_cost_fault(row: SavedRow, own: Recomputed) -> str:
    return _cost_fault(row.expected_cost, own.expected_cost, own)


def _disagreement(row: SavedRow, own: Recomputed) -> str:
    size = max(map(abs, [*own.forecast.values(), *own.decision.values()]))

    def same(saved: Any, expected: Any) -> bool:
        if isinstance(saved, int | float) and isinstance(expected, float):
            return abs(saved) < 1e150 and np.isfinite(expected) and near(saved, expected, ARITHMETIC, size)
        return bool(saved == expected)

    forecast, stock = row.forecast or {}, row.stock or {}
    agrees = {
        "decision": row.decision == own.decision,
        "excess": row.excess is not None and near(row.excess, own.excess, SOLVER),
        "forecast": all(same(forecast.get(name), own.forecast.get(name)) for name in forecast | own.forecast),
        "fill_rate": (row.fill_rate is None) == (own.fill_rate is None)
        and near(row.fill_rate or 0.0, own.fill_rate or 0.0, ARITHMETIC, 1.0),
        "stock": bool(stock) == bool(own.stock),
    } | {f"stock.{name}": same(stock.get(name), value) for name, value in own.stock.items()}
    wrong = [name for name, holds in agrees.items() if not holds]
    return f"saved otherwise: {listing(wrong)}" if wrong else ""
