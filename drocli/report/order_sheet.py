"""A plan as a workbook for a buyer. Each cell is written by its type, so text is never run as a formula."""

import io
from datetime import datetime
from typing import Any

import xlsxwriter

from drocli.errors import InputError
from drocli.report.text import inert
from drocli.results import PlanResult, PlanRow

MOST_ROWS, MOST_COLUMNS, LONGEST_TEXT = 1_048_576, 16_384, 32_767
_ABOUT = {
    "order": "What to order in that period.",
    "forecast": "The mean demand in the period that the order serves.",
    "expected cost": "The order's mean cost of stock left over and sales lost, in that period.",
    "certificate": "A bound on that mean, for any distribution of demand within the tuned budget.",
}


def workbook(result: PlanResult) -> bytes:
    header, lines = _header(result), [_line(result, row) for row in result.rows]
    if len(lines) >= MOST_ROWS or len(header) > MOST_COLUMNS:
        raise InputError(
            f"{len(lines):,} rows of {len(header):,} columns do not fit a workbook.\nWrite a .csv file."
        )
    out = io.BytesIO()
    with xlsxwriter.Workbook(out, {"in_memory": True}) as book:
        orders = _sheet(book, "Orders", [header, *lines])
        orders.freeze_panes(1, len(result.spec["data"]["group_by"]) + 1)
        orders.autofilter(0, 0, len(lines), len(header) - 1)
        notes = [
            ["column", "meaning"],
            *map(list, _ABOUT.items()),
            *(["warning", each] for each in result.warnings),
        ]
        _sheet(book, "Notes", [*notes, ["made with", f"drotrimm {result.version}"]])
    return out.getvalue()


def _header(result: PlanResult) -> list[Any]:
    data, outcomes = result.spec["data"], result.spec["problem"]["outcomes"]
    orders = ["order"] if len(result.decisions) == 1 else [f"order {name}" for name in result.decisions]
    forecasts = ["forecast"] if len(outcomes) == 1 else [f"forecast {name}" for name in outcomes]
    stock = ["arrives", "on hand", "due", "left on arrival"] * (
        result.rows and any(row.stock for row in result.rows) or 0
    )
    figures = [*orders, *stock, *forecasts, "expected cost", "certificate"]
    return [*data["group_by"], data.get("time", "period"), *figures, "status", "message", "why"]


def _line(result: PlanResult, row: PlanRow) -> list[Any]:
    keys, words = [*row.group.values(), _time(row.time)], [row.status, row.message, row.why]
    if not (row.decision and row.forecast):
        return [*keys, ..., *words]
    stock = (
        [_time(str(row.stock["arrives"])), *(row.stock[key] for key in ("on_hand", "due", "left"))]
        if row.stock
        else []
    )
    return [
        *keys,
        *row.decision.values(),
        *stock,
        *row.forecast.values(),
        row.expected_cost,
        row.certificate,
        *words,
    ]


def _time(text: str) -> datetime | float | str:
    """A workbook has no dates before 1900."""
    try:
        return float(text)
    except ValueError:
        return datetime.fromisoformat(text) if text > "1900-03" and text[4] == "-" else text


def _sheet(book: Any, name: str, lines: list[list[Any]]) -> Any:
    """`...` in a line stands for as many empty cells as it lacks."""
    sheet, width = book.add_worksheet(name), len(lines[0])
    patterns = {
        "day": "yyyy-mm-dd",
        "hour": "yyyy-mm-dd hh:mm",
        "whole": "#,##0",
        "part": "#,##0.00",
        "text": "@",
    }
    styles = {key: book.add_format({"num_format": pattern}) for key, pattern in patterns.items()}
    bold, sizes = book.add_format({"bold": True, "bottom": 1}), [0] * width
    for row, line in enumerate(lines):
        cells = [
            each for value in line for each in ([""] * (width - len(line) + 1) if value is ... else [value])
        ]
        for column, value in enumerate(cells):
            if isinstance(value, datetime):
                sheet.write_datetime(
                    row, column, value, styles["hour" if value.hour or value.minute else "day"]
                )
            elif not isinstance(value, str):
                sheet.write_number(row, column, value, styles["part" if value % 1 else "whole"])
            elif value:
                sheet.write_string(row, column, inert(value)[:LONGEST_TEXT], styles["text"] if row else bold)
            sizes[column] = max(
                sizes[column],
                len(value) if isinstance(value, str) else 16 if isinstance(value, datetime) else 9,
            )
    for column, size in enumerate(sizes):
        sheet.set_column(column, column, min(size, 100) + 3)
    return sheet
