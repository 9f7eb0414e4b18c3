"""A plan: a table for the terminal, JSON and CSV for a script, and a workbook for a buyer."""

import io
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from drocli.errors import InputError
from drocli.report.text import and_more, as_csv, as_json, columns, inert, label, number, page, wrapped
from drocli.results import PlanResult, PlanRow

MAX_ROWS = 60
MAX_REASONS = 3
MAX_NAMES = 8
# Excel's own bounds.
MAX_SHEET_ROWS = 1_048_576
MAX_SHEET_COLUMNS = 16_384
MAX_CELL_LENGTH = 32_767
_COLUMN_NOTES = {
    "order": "What to order in that period.",
    "forecast": "The mean demand in the period that the order serves.",
    "expected cost": "The order's mean cost of stock left over and sales lost, in that period.",
    "certificate": "A bound on that mean, for any distribution of demand within the tuned budget.",
}


def render(result: PlanResult, form: str) -> str | bytes:
    if form == "xlsx":
        return _workbook(result)
    if form == "json":
        return as_json(result.to_dict())
    return as_csv(result.sheet().lines) if form == "csv" else _table(result)


def headline(result: PlanResult) -> str:
    decided = [row for row in result.rows if row.decision]
    series = len({tuple(row.group.values()) for row in decided})
    return f"{len(decided):,} {'order' if len(decided) == 1 else 'orders'} for {series:,} series"


def _keys(result: PlanResult) -> list[str]:
    return [*result.spec["data"]["group_by"], result.spec["data"].get("time", "period")]


def _table(result: PlanResult) -> str:
    rows, keys = result.rows[:MAX_ROWS], [label(each, 20) for each in _keys(result)]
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
    more = and_more(len(result.rows) - len(rows), "rows", "-o orders.csv")
    if len(result.decisions) > MAX_NAMES:
        more.append(f"  and {len(result.decisions) - MAX_NAMES} more decisions (see --format csv)")
    key = ["The certificate bounds an order's expected cost, for any distribution within the budget."]
    table = [f"Plan: {headline(result)}", *columns(lines, range(len(keys) + stocked)), *more]
    reasons = _notes("Why", result, "why", MAX_REASONS)
    return page(table, reasons, _notes("Messages", result, "message", MAX_ROWS // 4), key)


def _cell(value: Any) -> str:
    return value if isinstance(value, str) else number(round(value, 4), 4)


def _notes(title: str, result: PlanResult, field: str, limit: int) -> list[str]:
    """One for each series, those that failed first."""
    found: dict[str, str] = {}
    for row in sorted(result.rows, key=lambda row: row.decision is not None):
        if text := getattr(row, field):
            found.setdefault(
                ", ".join(row.group.values()), f"{', '.join([*row.group.values(), row.time])}: {text}"
            )
    lines = wrapped(label(text, 600) for text in list(found.values())[:limit])
    more = and_more(len(found) - limit, "series", "--format json")
    return [title, *lines, *more] if lines else []


def _workbook(result: PlanResult) -> bytes:
    import xlsxwriter

    header = _sheet_header(result)
    lines = [_sheet_row(row, len(header)) for row in result.rows]
    if len(lines) >= MAX_SHEET_ROWS or len(header) > MAX_SHEET_COLUMNS:
        raise InputError(
            f"{len(lines):,} rows of {len(header):,} columns do not fit a workbook.\nWrite a .csv file."
        )
    out = io.BytesIO()
    with xlsxwriter.Workbook(out, {"in_memory": True}) as book:
        orders = _add_sheet(book, "Orders", [header, *lines])
        orders.freeze_panes(1, len(_keys(result)))
        orders.autofilter(0, 0, len(lines), len(header) - 1)
        notes = [*_COLUMN_NOTES.items(), *(("warning", each) for each in result.warnings)]
        _add_sheet(
            book, "Notes", [("column", "meaning"), *notes, ("made with", f"drotrimm {result.version}")]
        )
    return out.getvalue()


def _sheet_header(result: PlanResult) -> list[str]:
    outcomes = result.spec["problem"]["outcomes"]
    orders = ["order"] if len(result.decisions) == 1 else [f"order {name}" for name in result.decisions]
    forecasts = ["forecast"] if len(outcomes) == 1 else [f"forecast {name}" for name in outcomes]
    stock = ["arrives", "on hand", "due", "left on arrival"] if any(row.stock for row in result.rows) else []
    figures = [*orders, *stock, *forecasts, "expected cost", "certificate"]
    return [*_keys(result), *figures, "status", "message", "why"]


def _sheet_row(row: PlanRow, width: int) -> list[Any]:
    keys = [*row.group.values(), _time(row.time)]
    words = [row.status, row.message, row.why]
    if not (row.decision and row.forecast):
        return [*keys, *[""] * (width - len(keys) - len(words)), *words]
    figures: list[Any] = list(row.decision.values())
    if row.stock:
        figures += [_time(str(row.stock["arrives"])), *(row.stock[key] for key in ("on_hand", "due", "left"))]
    return [*keys, *figures, *row.forecast.values(), row.expected_cost, row.certificate, *words]


def _time(text: str) -> datetime | float | str:
    """A workbook has no dates before 1900."""
    try:
        return float(text)
    except ValueError:
        return datetime.fromisoformat(text) if text > "1900-03" and text[4] == "-" else text


def _add_sheet(book: Any, name: str, lines: Sequence[Sequence[Any]]) -> Any:
    """Each cell is written by its type, so text is never run as a formula."""
    sheet = book.add_worksheet(name)
    day, hour, integer, decimal, text = (
        book.add_format({"num_format": pattern})
        for pattern in ("yyyy-mm-dd", "yyyy-mm-dd hh:mm", "#,##0", "#,##0.00", "@")
    )
    bold = book.add_format({"bold": True, "bottom": 1})
    widths = [0] * len(lines[0])
    for row, line in enumerate(lines):
        for column, value in enumerate(line):
            if isinstance(value, datetime):
                sheet.write_datetime(row, column, value, hour if value.hour or value.minute else day)
                width = 16
            elif isinstance(value, str):
                if value:
                    sheet.write_string(row, column, inert(value)[:MAX_CELL_LENGTH], text if row else bold)
                width = len(value)
            else:
                sheet.write_number(row, column, value, decimal if value % 1 else integer)
                width = 9
            widths[column] = max(widths[column], width)
    for column, width in enumerate(widths):
        sheet.set_column(column, column, min(width, 100) + 3)
    return sheet
