"""A plan: a table for the terminal, JSON and CSV for a script, and a workbook for a buyer."""

import textwrap
from typing import Any

from drocli.forecast import amount
from drocli.report.text import and_more, as_csv, as_json, columns, label, number, page, wrapped
from drocli.report.workbook import NO_SUPPLIER, decides_orders, key_names, total_note, workbook
from drocli.results import PlanResult, PlanRow, Total

MAX_ROWS = 60
MAX_LARGEST = 20
MAX_EXCEPTIONS = 10
MAX_SUPPLIERS = 15
MAX_MESSAGES = 15
MAX_REASONS = 3
MAX_NAMES = 8
WORKBOOK = "-o orders.xlsx"


def render(result: PlanResult, form: str) -> str | bytes:
    if form == "xlsx":
        return workbook(result)
    if form == "json":
        return as_json(result.to_dict())
    return as_csv(result.sheet().lines) if form == "csv" else _page(result)


def headline(result: PlanResult) -> str:
    decided = [row for row in result.rows if row.decision]
    series = len({tuple(row.group.values()) for row in decided})
    # With stock, many series need no order.
    count = sum(row.units > 0 or not row.stock for row in decided)
    return f"{count:,} {'order' if count == 1 else 'orders'} for {series:,} series"


def _page(result: PlanResult) -> str:
    """What needs attention comes before the table."""
    title, exceptions, shown = [f"Plan: {headline(result)}"], _exceptions(result), _rows_shown(result)
    totals, table = _totals(result), _table(result, shown)
    if totals or exceptions:
        opening = [
            [*title, *totals],
            exceptions,
            ["Largest orders" if Total(shown).lines < result.totals.lines else "Orders", *table],
        ]
    else:
        opening = [[*title, *table]]
    reasons = _notes("Why", shown, "why", MAX_REASONS)
    key = ["The certificate bounds an order's expected cost, for any distribution within the budget."]
    return page(*opening, reasons, _notes("Messages", result.rows, "message", MAX_MESSAGES), key)


def _totals(result: PlanResult) -> list[str]:
    """By supplier for the first period, which is the one to order now. A short table needs no totals."""
    totals, whole = result.by_supplier, result.totals
    is_plain = whole.value is None and not any(each.supplier for each in totals) and not result.minimums
    if not decides_orders(result) or (is_plain and len(result.rows) <= MAX_ROWS):
        return []
    first, periods = result.rows[0].time, len({row.time for row in result.rows})
    now = sorted(
        (each for each in totals if each.time == first), key=lambda each: (-(each.value or 0), -each.lines)
    )
    named = [
        (label(each.supplier or NO_SUPPLIER, 28), each)
        for each in now[:MAX_SUPPLIERS]
        if each.supplier or len(now) > 1
    ]
    if len(named) != 1:
        named.append(("Total", Total([row for row in result.rows if row.time == first])))
    if periods > 1:
        named.append((f"All {periods:,} periods", whole))
    lines = [[f"to order on {first}", "lines", "units", "value", "minimum", ""]]
    for name, each in named:
        minimum = _amount(each.minimums[0].at_least) if len(each.minimums) == 1 else ""
        value = "" if each.value is None else f"{each.value:,.2f}"
        lines.append(
            [name, f"{each.lines:,}", _amount(each.units), value, minimum, label(total_note(each), 60)]
        )
    filled = [k for k in range(6) if k == 5 or any(line[k] for line in lines[1:])]
    table = columns([[line[k] for k in filled] for line in lines], (0, len(filled) - 1))
    shared = [
        f"{label(each.label, 60)}: {_amount(each.total)} ordered"
        for each in result.minimums
        if each.supplier is None and each.time == first
    ]
    return [
        *table,
        *and_more(len(now) - MAX_SUPPLIERS, "suppliers", WORKBOOK),
        *wrapped(shared[:MAX_SUPPLIERS]),
    ]


def _amount(value: float) -> str:
    return f"{value:,.2f}".removesuffix(".00")


def _exceptions(result: PlanResult) -> list[str]:
    rows, lines = result.exceptions, []
    for row in rows[:MAX_EXCEPTIONS]:
        names = [
            label(each, 24)
            for each in (*row.group.values(), row.item.description if row.item else "")
            if each
        ]
        if row.time != result.rows[0].time or not names:
            names.append(row.time)
        lines.append(f"  {', '.join(names)}: {', '.join(row.flags)} ({amount(row.at_stake)} at stake)")
        text = label(" ".join(each.text for each in row.alerts), 400)
        lines += textwrap.wrap(
            text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
        )
    more = and_more(len(rows) - MAX_EXCEPTIONS, "to check", WORKBOOK)
    return [f"To check: {len(rows):,}, by the money at stake", *lines, *more] if rows else []


def _rows_shown(result: PlanResult) -> list[PlanRow]:
    """All of a small plan. Of a large one, the largest orders."""
    rows = result.rows
    if len(rows) > MAX_LARGEST:
        rows = [row for row in rows if row.may_order]
    if len(rows) <= MAX_ROWS or not decides_orders(result):
        return rows[:MAX_ROWS]
    now = [row for row in result.totals.ordered if row.time == result.rows[0].time] or result.totals.ordered
    return sorted(now, key=lambda row: (-(row.value or 0), -row.units))[:MAX_LARGEST]


def _table(result: PlanResult, rows: list[PlanRow]) -> list[str]:
    keys = [label(each, 20) for each in key_names(result)]
    single = result.decisions == result.spec["problem"]["outcomes"] and len(result.decisions) == 1
    stocked = any(row.stock for row in result.rows)
    stock_names = ["arrives", "on hand", "due"] if stocked else []
    names = ["order", "forecast"] if single else [label(each, 14) for each in result.decisions[:MAX_NAMES]]
    lines = [[*keys, *stock_names, *names, "expected cost", "certificate"]]
    for row in rows:
        cells = [*(label(each, 24) for each in row.group.values()), row.time]
        if row.decision and row.forecast:
            amounts = list(row.decision.values())[:MAX_NAMES]
            if single:
                amounts += row.forecast.values()
            stock = [row.stock[key] for key in ("arrives", "on_hand", "due")] if row.stock else []
            cells += [_cell(each) for each in (*stock, *amounts, row.expected_cost, row.certificate)]
        lines.append(cells + ["-"] * (len(lines[0]) - len(cells)))
    others = result.totals.lines - Total(rows).lines if decides_orders(result) else None
    what = (
        "rows" if others is None else f"rows, {others:,} with an order" if others else "rows without an order"
    )
    more = and_more(len(result.rows) - len(rows), what, "-o orders.csv")
    if len(result.decisions) > MAX_NAMES:
        more.append(f"  and {len(result.decisions) - MAX_NAMES} more decisions (see --format csv)")
    return [*(columns(lines, range(len(keys) + stocked)) if rows else []), *more]


def _cell(value: Any) -> str:
    return value if isinstance(value, str) else number(round(value, 4), 4)


def _notes(title: str, rows: list[PlanRow], field: str, limit: int) -> list[str]:
    """One for each series, those that failed first."""
    found: dict[str, str] = {}
    for row in sorted(rows, key=lambda row: (row.decision is not None, not row.may_order)):
        # What an exception has said is not said again.
        if (text := getattr(row, field)) and not any(each.text == f"{text}." for each in row.alerts):
            found.setdefault(
                ", ".join(row.group.values()), f"{', '.join([*row.group.values(), row.time])}: {text}"
            )
    lines = wrapped(label(text, 600) for text in list(found.values())[:limit])
    more = and_more(len(found) - limit, "series", "--format json")
    return [title, *lines, *more] if lines else []
