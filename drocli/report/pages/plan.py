"""A plan as a page: the totals, the exceptions, a table of lines, and the details of each line.

The table goes into the page as JSON. The details are most of its size, so they are compressed in batches, and
the browser unpacks a batch only when one of its lines is opened.
"""

import base64
import gzip
import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.model import AnyArray, Floats, Ints
from drocli.policy.outlook import BAND, Detail
from drocli.policy.plan_sheet import PlanSheet
from drocli.report.pages.rendering import Table, amount, amounts, counted, render_page, rounded
from drocli.report.text import inert, label
from drocli.results import FLAGS, Alert, PlanResult, PlanRow

FAILED = "failed"
MAX_EXCEPTIONS, MAX_NAME, LINES_A_BATCH = 10, 120, 40
# The points that all charts of a page may have ahead of now, and the bounds on one chart's share of them.
POINTS_A_PAGE, MIN_POINTS, MAX_POINTS = 300_000, 14, 200
MIN_HISTORY = 56


@dataclass(eq=False)
class Line:
    """A line of the table: a row of the plan, or one `outcome` of a row that orders several.

    `index` is the row's place in the sheet.
    """

    row: PlanRow
    index: int
    outcome: str | None
    alerts: list[Alert]

    @property
    def name(self) -> str:
        return label(", ".join([*self.row.group.values(), *filter(None, [self.outcome])]), MAX_NAME)

    @property
    def labels(self) -> dict[str, str]:
        """Those besides the description."""
        item = self.row.item
        return (
            {name: text for name, text in item.labels.items() if text not in ("", item.description)}
            if item
            else {}
        )

    @property
    def description(self) -> str:
        return label(self.row.item.description, MAX_NAME) if self.row.item else ""

    @property
    def supplier(self) -> str:
        return inert(self.row.item.supplier) if self.row.item else ""

    @property
    def flags(self) -> list[str]:
        return list(dict.fromkeys(each.flag for each in self.alerts)) if self.row.decision else [FAILED]

    @property
    def at_stake(self) -> float | None:
        return max((each.at_stake for each in self.alerts), default=None)

    def own(self, values: dict[str, float] | None) -> float | None:
        """Its outcome's value, or the only one."""
        if values and self.outcome:
            return values[self.outcome]
        return next(iter(values.values())) if values and len(values) == 1 else None


def plan_page(sheet: PlanSheet, result: PlanResult) -> str:
    outcomes = result.spec["problem"]["outcomes"]
    are_orders = problem_type_named(result.spec["problem"]["type"]).decides_orders
    by_outcome = are_orders and (len(outcomes) > 1 or not result.spec["data"]["group_by"])
    lines = [
        Line(row, index, outcome, _alerts_of(row, outcome, outcomes))
        for row, index in zip(result.rows, sheet.result_rows, strict=True)
        for outcome in (outcomes if by_outcome else [None])
    ]
    details, exceptions = _Details(sheet, lines), _exceptions(result, lines)
    batches = [
        _packed(list(map(details.of, lines[k : k + LINES_A_BATCH])))
        for k in range(0, len(lines), LINES_A_BATCH)
    ]
    times, counts = (
        list(dict.fromkeys(row.time for row in result.rows)),
        Counter(f for each in lines for f in each.flags),
    )
    flags = {each: each.replace("-", " ") for each in (FAILED, *FLAGS) if each in counts}
    span, noun = " to ".join(dict.fromkeys([times[0], times[-1]])), sheet.panel.calendar.noun
    return render_page(
        "plan.html",
        ["plan.css", "item.js", "plan.js"],
        title=f"{'Orders' if are_orders else 'Decisions'} for {span}",
        subtitle=f"{counted(len(lines) // len(times), 'item' if are_orders else 'series')}, "
        f"planned for {counted(len(times), noun)}.",
        totals=_totals(result, lines, exceptions, are_orders),
        exceptions=exceptions[:MAX_EXCEPTIONS],
        more_exceptions=len(exceptions[MAX_EXCEPTIONS:]),
        stakes=amounts(line.at_stake for _, line in exceptions[:MAX_EXCEPTIONS]),
        flags=flags,
        counts=counts,
        are_orders=are_orders,
        several_periods=len(times) > 1,
        suppliers=sorted({each.supplier for each in lines} - {""}, key=str.casefold),
        by_supplier=_supplier_table(result, len(times) > 1),
        data={
            "names": [each.name for each in lines],
            "descriptions": [each.description for each in lines],
            "labels": [label(" ".join(each.labels.values()), MAX_NAME) for each in lines],
            "flags": [each.flags for each in lines],
            "flagNames": flags,
            "columns": _columns(lines, are_orders, len(times) > 1),
            "batches": batches,
            "linesABatch": LINES_A_BATCH,
            "times": {each: sheet.panel.calendar.text(each) for each in sorted(details.periods)},
            "noun": noun,
            "areOrders": are_orders,
            "band": f"{BAND[2] - BAND[0]:.0%}",
        },
        warnings=result.warnings,
        version=result.version,
        data_sha256=result.data_sha256,
    )


def _alerts_of(row: PlanRow, outcome: str | None, outcomes: list[str]) -> list[Alert]:
    """Among several outcomes, an alert that is about one of them starts with its name."""

    def subject(alert: Alert) -> str | None:
        return max(
            (name for name in outcomes if alert.text.startswith(f"{name}: ")), key=len, default=outcome
        )

    return [each for each in row.alerts if outcome is None or subject(each) == outcome]


def _exceptions(result: PlanResult, lines: list[Line]) -> list[tuple[int, Line]]:
    """With their places in the table. A series that failed has no order at all, so it comes first."""
    listed = set(map(id, result.exceptions))
    failed = {line.name: (k, line) for k, line in reversed(list(enumerate(lines))) if not line.row.decision}
    flagged = [(k, line) for k, line in enumerate(lines) if line.alerts and id(line.row) in listed]
    return [*reversed(failed.values()), *sorted(flagged, key=lambda each: -(each[1].at_stake or 0))]


def _totals(
    result: PlanResult, lines: list[Line], exceptions: list[tuple[int, Line]], are_orders: bool
) -> list[tuple[str, str, str]]:
    rows, totals = [row for row in result.rows if row.decision], []
    if are_orders:
        ordered, total = sum(bool(line.own(line.row.decision)) for line in lines), result.totals
        units = amount(total.units).removesuffix(".00")
        totals.append(("Lines to order", f"{ordered:,}", f"of {len(lines):,}, with {units} units"))
        if total.value is not None:
            unpriced = f"without {counted(total.unpriced, 'line')} of unknown cost"
            totals.append(("Order value", amount(total.value), unpriced if total.unpriced else "at cost"))
    at_stake = sum(line.at_stake or 0 for _, line in exceptions)
    failed = sum(not line.row.decision for _, line in exceptions)
    remarks = [f"{failed:,} failed"] * bool(failed) + [f"{amount(at_stake)} at stake"] * bool(at_stake)
    totals.append(("To check", f"{len(exceptions):,}", ", ".join(remarks)))
    if rows:
        cost, bound = amounts(np.array([(row.expected_cost, row.certificate) for row in rows]).sum(axis=0))
        totals.append(("Expected cost", cost, f"{bound} in the worst case"))
    return totals


def _columns(lines: list[Line], are_orders: bool, several_periods: bool) -> list[dict[str, Any]]:
    """Those that any line has a value for. `kind` names one of the formats in templates/plan.js."""

    def stock(key: str) -> Callable[[Line], Any]:
        return lambda line: (line.row.stock or {}).get(key)

    def unshared(key: str) -> Callable[[Line], Any]:
        return lambda line: (
            getattr(line.row, key) if not line.outcome or len(line.row.forecast or ()) == 1 else None
        )

    every: list[tuple[str, str, Callable[[Line], Any]]] = [
        ("Period", "time", lambda line: line.row.time if several_periods else None),
        ("Order" if are_orders else "Decision", "quantity", lambda line: line.own(line.row.decision)),
        ("Flags", "flags", lambda line: len(line.flags) or None),
        ("At stake", "money", lambda line: line.at_stake),
        ("Supplier", "text", lambda line: line.supplier or None),
        ("Value", "money", lambda line: line.row.value if line.row.decision else None),
        ("On hand", "quantity", stock("on_hand")),
        ("Due", "quantity", stock("due")),
        ("Arrives", "time", lambda line: stock("arrives")(line) if line.row.units else None),
        ("Forecast", "estimate", lambda line: line.own(line.row.forecast) if line.row.may_order else None),
        ("Fill rate", "share", unshared("fill_rate")),
    ]
    if not any(line.row.stock for line in lines):
        every += [
            ("Expected cost", "money", unshared("expected_cost")),
            ("Worst case", "money", unshared("certificate")),
        ]
    columns = []
    for title, kind, value_of in every:
        values = list(map(value_of, lines))
        if any(each is not None for each in values):
            columns.append({"title": title, "kind": kind, "values": _short(values, kind)})
    return columns


def _short(values: list[Any], kind: str) -> list[Any]:
    """Without the digits that the page will not show."""
    if kind in ("text", "time"):
        return values
    if kind == "money":
        return [
            small if small is None or abs(small) < 1 else round(each, 2)
            for each, small in zip(values, rounded(values, 3), strict=True)
        ]
    return rounded(values, 12 if kind == "quantity" else 6)


def _supplier_table(result: PlanResult, several_periods: bool) -> Table | None:
    totals = [each for each in result.by_supplier if each.lines]
    if not any(each.supplier for each in totals):
        return None
    columns = {"Supplier": [label(each.supplier, MAX_NAME) or "(none)" for each in totals]}
    if several_periods:
        columns["Period"] = [each.time for each in totals]
    words, columns["Lines"] = len(columns), [f"{each.lines:,}" for each in totals]
    if any(each.value is not None for each in totals):
        values = zip(amounts(each.value for each in totals), totals, strict=True)
        columns["Value"] = [f"{'over ' * bool(each.unpriced)}{value}" for value, each in values]
    if any(each.minimums for each in totals):
        columns["Towards its minimum"] = [
            ", ".join(
                "{} (at least {})".format(*amounts([each.total, each.at_least])) for each in total.minimums
            )
            for total in totals
        ]
    return Table("Orders by supplier", columns, words)


class _Details:
    """What templates/item.js shows of each line. `periods` gathers those that it will need to name."""

    def __init__(self, sheet: PlanSheet, lines: list[Line]) -> None:
        self._sheet, self._details = sheet, sheet.details({line.index for line in lines if line.row.decision})
        self._points = int(np.clip(POINTS_A_PAGE // len(lines), MIN_POINTS, MAX_POINTS))
        self._rows_of_series = defaultdict(list)
        for index in sorted(self._details):
            self._rows_of_series[sheet.targets.series[index]].append(index)
        self.periods: set[int] = set()

    def of(self, line: Line) -> dict[str, Any]:
        row, names = line.row, self._sheet.panel.names
        alerts = [[each.flag, inert(each.text)] for each in line.alerts]
        # The message repeats some alerts.
        remarks = [
            each for each in row.message.split("; ") if not any(each in alert.text for alert in line.alerts)
        ]
        found: dict[str, Any] = {
            "alerts": alerts if row.decision else [[FAILED, inert(row.message)]],
            "message": inert("; ".join(remarks)) if row.decision else "",
            "why": inert(row.why),
            "labels": [[inert(name), inert(text)] for name, text in line.labels.items()],
            "pack": row.item and row.item.pack,
            "mayOrder": row.may_order,
            "outcomes": [],
        }
        if row.decision:
            found["costs"] = rounded([row.expected_cost, row.certificate], 5)
            if len(row.decision) > 1 and not line.outcome:
                found["decisions"] = list(
                    zip(map(inert, row.decision), rounded(row.decision.values(), 7), strict=True)
                )
        if line.index in self._details:
            chosen = [names.index(line.outcome)] if line.outcome else range(len(names))
            found["outcomes"] = [self._outcome(line.index, each) for each in chosen]
            found["sharesCosts"] = len(chosen) < len(names)
        return found

    def _outcome(self, index: int, outcome: int) -> dict[str, Any]:
        """Where there are too many periods to draw, each point stands for `stride` of them."""
        sheet, detail = self._sheet, self._details[index][outcome]
        series = int(sheet.targets.series[index])
        # Without stock a row has one period, so the series' other rows make up its forecast.
        parts = (
            [detail]
            if index in sheet.stock
            else [self._details[k][outcome] for k in self._rows_of_series[series]]
        )
        periods, mean, band = (
            np.hstack([getattr(each, name) for each in parts]) for name in ("periods", "mean", "band")
        )
        stride = math.ceil(len(periods) / self._points)
        count = min(max(MIN_HISTORY, 2 * math.ceil(len(periods) / stride)), 2 * self._points) * stride
        past, sales, sold_out = self._history(index, outcome, count, stride)
        edges, chances = detail.histogram
        found = {
            "name": inert(sheet.panel.names[outcome]),
            "stride": stride,
            "past": self._named(past[::stride]),
            "sales": _figures(_block_means(sales, stride)),
            "soldOut": np.unique(np.flatnonzero(sold_out) // stride).tolist(),
            "ahead": self._named(periods[::stride]),
            "forecast": _figures(_block_means(np.vstack([band[0], mean, band[2]]), stride)),
            "edges": rounded(edges, 7),
            "chances": chances.round(3).tolist(),
            "until": self._named(np.array([detail.periods[0], detail.histogram_until])),
            "options": [[*rounded(each[:1], 12), *rounded(each[1:], 5)] for each in detail.options],
        }
        return found | (
            self._stock(detail, stride, sheet.runs_out.get(index)) if index in sheet.stock else {}
        )

    def _history(self, index: int, outcome: int, count: int, stride: int) -> tuple[Ints, Floats, AnyArray]:
        """The table's last periods, since the series began, in whole strides. NaN marks a gap."""
        panel, series = self._sheet.panel, self._sheet.targets.series[index]
        if not len(self._sheet.history(index, 1)[0]):
            return np.zeros(0, np.intp), np.zeros(0), np.zeros(0)
        periods = panel.observed_periods[-count:]
        periods = periods[periods >= panel.periods[panel.first_rows[series]]]
        periods = periods[len(periods) % stride :]
        positions = panel.positions[series, periods]
        sales = np.where(positions >= 0, panel.outcomes[positions, outcome], np.nan)
        return periods, sales, panel.sold_out[positions] & (positions >= 0)

    def _stock(self, detail: Detail, stride: int, runs_out: int | None) -> dict[str, Any]:
        assert detail.stock is not None and detail.deliveries is not None
        ends = np.minimum(np.arange(0, len(detail.periods), stride) + stride, len(detail.periods)) - 1
        steps = np.flatnonzero(detail.deliveries)
        return {
            "ends": self._named(detail.periods[ends]),
            "stock": _figures(detail.stock[:, ends]),
            "deliveries": list(
                zip(self._named(detail.periods[steps]), rounded(detail.deliveries[steps], 10), strict=True)
            ),
            "arrival": self._named(np.array([detail.arrival]))[0],
            "runOut": runs_out,
        }

    def _named(self, periods: Ints) -> list[int]:
        self.periods.update(periods.tolist())
        return periods.tolist()


def _block_means(values: Floats, size: int) -> Floats:
    """Along the last axis, of the values that are not NaN."""
    if size == 1 or not values.size:
        return values
    sums, counts = (
        np.add.reduceat(each, np.arange(0, values.shape[-1], size), axis=-1, dtype=float)
        for each in (np.nan_to_num(values), ~np.isnan(values))
    )
    return sums / np.where(counts > 0, counts, np.nan)


def _figures(values: Floats) -> Any:
    """Lists for a chart, to three digits of a typical value and at least whole units. NaN becomes None."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    decimals = max(0, 2 - math.floor(np.log10(sizes).mean())) if sizes.size else 0
    return np.where(np.isfinite(values), values.round(min(decimals, 15)), np.array(None)).tolist()


def _packed(batch: list[dict[str, Any]]) -> str:
    text = json.dumps(batch, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()
