"""A plan's evidence: all that `verify` needs beside the data, so that it has nothing to fit.

Each saved name is spelled out here, so that renaming something in the code cannot change the format.
`audit/saved_plan.py` reads it back, and gives each array's axes.
"""

import base64
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from drocli.catalogue import method_named
from drocli.forecast import SCORES, Forecasts, PastErrors, Targets
from drocli.model import AnyArray, Ints
from drocli.policy.forecast import ForecastPolicy
from drocli.policy.outlook import PeriodOutlook, StockOutlook
from drocli.policy.rows import RowQueries, RowsPolicy
from drocli.policy.stock import Orderer, StockQueries
from drocli.problems import Changes
from drocli.spec import Spec

if TYPE_CHECKING:
    from drocli.policy.plan_sheet import PlanSheet

EVIDENCE_FORMAT = 1
ARRAY_TYPES = {"float64": "<f8", "int64": "<i8", "bool": "?"}
# Saved names, and the attributes of `Terms` that they stand for.
TERMS = {
    "holding": "holding",
    "backorder": "backorder",
    "waste": "waste",
    "min": "low",
    "max": "high",
    "pack": "pack",
    "min_order": "min_order",
    "waits": "waits",
    "lead_time": "lead_time",
    "lead_is_calendar": "lead_is_calendar",
    "shelf_life": "shelf_life",
    "shelf_is_calendar": "shelf_is_calendar",
    "order_every": "order_every",
    "order_days": "order_days",
}


def packed(values: AnyArray) -> dict[str, Any]:
    """Exactly, as little-endian numbers in row-major order, through zlib and base64."""
    kind = {"f": "float64", "i": "int64", "b": "bool"}[values.dtype.kind]
    data = base64.b64encode(zlib.compress(values.astype(ARRAY_TYPES[kind]).tobytes()))
    return {"type": kind, "shape": list(values.shape), "data": data.decode()}


def _arrays(**arrays: AnyArray | None) -> dict[str, Any]:
    return {name: packed(each) for name, each in arrays.items() if each is not None}


class Evidence(Mapping[str, Any]):
    """It is worked out only when it is read, since only the JSON holds it."""

    def __init__(self, sheet: "PlanSheet") -> None:
        self._content: _Writer | dict[str, Any] = _Writer(sheet)

    def _written(self) -> dict[str, Any]:
        if isinstance(self._content, _Writer):
            self._content = self._content.written()
        return self._content

    def __iter__(self) -> Iterator[str]:
        return iter(self._written())

    def __len__(self) -> int:
        return len(self._written())

    def __getitem__(self, name: str) -> Any:
        return self._written()[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._written(),)


@dataclass(eq=False)
class _Writer:
    sheet: "PlanSheet"

    def written(self) -> dict[str, Any]:
        sheet, turns = self.sheet, []
        evidence: dict[str, Any] = {
            "format": EVIDENCE_FORMAT,
            "ahead": len(np.unique(sheet.targets.periods)),
            "scores": SCORES.tolist(),
            "pools": [],
            "from_rows": [],
            "from_forecasts": [],
        }
        shared: dict[PeriodOutlook | StockOutlook, list[int]] = {}
        for row, (outlook, _) in sheet.outlooks.items():
            shared.setdefault(outlook, []).append(row)
        for outlook, own in shared.items():
            rows = np.array(own)
            if isinstance(outlook, StockOutlook):
                turns.append((rows, outlook.orderer, outlook.queries))
            elif isinstance(policy := outlook.policy, ForecastPolicy):
                evidence["from_forecasts"] += self._from_forecasts(
                    rows, policy, outlook.queries, evidence["pools"]
                )
            elif isinstance(policy, RowsPolicy):
                evidence["from_rows"] += self._from_rows(rows, policy, outlook.queries)
        return evidence | ({"from_stock": self._from_stock(turns, evidence["pools"])} if turns else {})

    def _decisions(self, rows: Ints) -> dict[str, Any]:
        """`row` counts the plan's rows from 0. A decision ends with any helper variables."""
        decided, places = self.sheet.decided, {row: k for k, row in enumerate(self.sheet.result_rows)}
        found = np.array([places[row] for row in rows.tolist()])
        return _arrays(row=found, decision=decided.x[rows], excess=decided.excesses[rows])

    def _from_rows(self, rows: Ints, policy: RowsPolicy, queries: RowQueries) -> Iterator[dict[str, Any]]:
        """A part for each setting that tuning chose."""
        settings = {k: _setting(policy.tuned_for(k).spec) for k in set(queries.series.tolist())}
        method, labels = method_named(policy.spec.method), [str(settings[k]) for k in queries.series.tolist()]
        for label in dict.fromkeys(labels):
            index = np.flatnonzero(np.array(labels) == label)
            own = queries.take(index)
            part = self._decisions(rows[index]) | _changes(own.changes) | settings[own.series[0]]
            part |= {"features": [each.name for each in policy.features], "known": packed(own.contexts.low)}
            if method.uses_forest(policy.spec):
                part["nearness"] = []
                for k, series in enumerate(own.series.tolist()):
                    training = policy.training(series)
                    nearness = method.nearness(training, own.contexts.take(slice(k, k + 1)))[0]
                    part["nearness"].append(packed(nearness[training.series.rows.argsort()]))
            yield part

    def _from_forecasts(
        self, rows: Ints, policy: ForecastPolicy, targets: Targets, pools: list[dict[str, Any]]
    ) -> Iterator[dict[str, Any]]:
        """A part for each horizon group."""
        for group in np.unique(targets.horizon_groups).tolist():
            index = np.flatnonzero(targets.horizon_groups == group)
            own = targets.take(index)
            tuned, errors = policy.calibration(own)
            pools.append(_pool(errors))
            part = self._decisions(rows[index]) | _changes(own.changes) | _setting(tuned.spec)
            yield part | {"pool": len(pools) - 1, "forecast": _forecasts(policy.forecaster.predict(own))}

    def _from_stock(
        self, turns: list[tuple[Ints, Orderer, StockQueries]], pools: list[dict[str, Any]]
    ) -> dict[str, Any]:
        """The count and the forecasts are the first period's. Those of later periods follow from them."""
        (_, first, queries), is_counted = turns[0], bool(self.sheet.stock)
        at, terms = queries.at, first.supply.terms.take(queries.at.series)
        orders: list[dict[str, Any]] = []
        saved: dict[tuple[int, int], int] = {}
        # From the last, since with stock an earlier order's paths are the first steps of a later one's.
        for turn, (rows, orderer, _) in reversed(list(enumerate(turns))):
            found = []
            for length in (lengths := orderer.lengths[at.series].tolist()):
                errors = orderer.errors[length]
                if (key := (id(errors.rows), 0 if is_counted else turn)) not in saved:
                    saved[key] = len(pools)
                    pools.append(_pool(errors, len(turns) - 1 - turn if turn else 0))
                found.append(saved[key])
            steps = np.array([orderer.errors[each].scores.shape[1] for each in lengths])
            orders.insert(0, self._decisions(rows) | _arrays(pool=np.array(found), steps=steps))
        limits = [
            {"label": each.label, "use": packed(each.use[at.series]), "at_least": float(each.at_least)}
            | ({"at_most": float(each.at_most)} if each.at_most < np.inf else {})
            for each in first.limits
        ]
        return {
            "counted": is_counted,
            "orders": orders,
            "forecast": _forecasts(queries.today),
            "terms": _arrays(**{name: getattr(terms, attribute) for name, attribute in TERMS.items()}),
            "limits": limits,
        } | _arrays(
            shortage_cost=first.backorder[at.series],
            delays=first.supply.delays[at.series],
            on_hand=at.on_hand[0],
            due=at.due - at.steps[:, None],
            quantity=at.quantity[0],
            is_open=at.is_open,
        )


def _setting(tuned: Spec) -> dict[str, Any]:
    """What tuning may choose beside the excess."""
    return {"alpha": tuned.to_dict()["ambiguity"]["alpha"], "degree": tuned.tune.degree[0]}


def _changes(changes: Changes) -> dict[str, Any]:
    return _arrays(parameters=changes.parameters)


def _forecasts(today: Forecasts) -> dict[str, Any]:
    return _arrays(
        mean=today.mean,
        spread=today.spread,
        floor=today.floor,
        whole=today.integer,
        quantiles=today.quantiles,
    )


def _pool(errors: PastErrors, steps_after: int = 0) -> dict[str, Any]:
    """A path is named by its last row, which lies `steps_after` its last column.

    Scores that are ranks do not give the outcomes back, so those are saved too.
    """
    then, near = errors.forecasts, errors.neighbourhood
    return {
        "steps_after": steps_after,
        "steadiness_weight": near.steadiness,
        "age_weight": near.age,
        "share": near.share,
    } | _arrays(
        row=errors.rows + 1,
        mean=then.mean,
        spread=then.spread,
        score=errors.scores,
        outcome=errors.outcomes if then.has_quantiles else None,
    )
