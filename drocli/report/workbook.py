"""A plan as a workbook: every row, then a summary, the exceptions, and an order for each supplier.

Scripts read the first sheet, so it stays first. The workbook opens on the summary.
"""

import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from functools import cache
from typing import Any

from drocli.catalogue import problem_type_named
from drocli.errors import InputError
from drocli.report.text import inert
from drocli.results import FLAGS, Item, PlanResult, PlanRow, Total

# Excel's own bounds.
MAX_SHEET_ROWS = 1_048_576
MAX_SHEET_COLUMNS = 16_384
MAX_CELL_LENGTH = 32_767
MAX_NAME_LENGTH = 31
RESERVED_NAME = "History"

MAX_WIDTH = 100
NO_SUPPLIER = "No supplier"
_COLUMN_NOTES = {
    "order": "What to order in that period.",
    "forecast": "The mean demand in the period that the order serves.",
    "expected cost": "The order's mean cost of stock left over and sales lost, in that period.",
    "certificate": "A bound on that mean, for any distribution of demand within the tuned budget.",
    "at stake": "The cost that a flag warns of, such as that of the units short or of holding a surplus.",
}

_NO_ITEM = Item({}, "", None, None)

Lines = list[Sequence[Any]]


class Heading(tuple[Any, ...]):
    """A line in bold."""


def key_names(result: PlanResult) -> list[str]:
    return [*result.spec["data"]["group_by"], result.spec["data"].get("time", "period")]


def decides_orders(result: PlanResult) -> bool:
    return problem_type_named(result.spec["problem"]["type"]).decides_orders


def workbook(result: PlanResult) -> bytes:
    import xlsxwriter

    header = _sheet_header(result)
    lines = [_sheet_row(row, len(header)) for row in result.rows]
    if len(lines) >= MAX_SHEET_ROWS or len(header) > MAX_SHEET_COLUMNS:
        raise InputError(
            f"{len(lines):,} rows of {len(header):,} columns do not fit a workbook.\nWrite a .csv file."
        )
    out = io.BytesIO()
    with xlsxwriter.Workbook(out, {"in_memory": True}) as book:
        orders = _add_sheet(book, "Orders", [Heading(header), *lines])
        orders.freeze_panes(1, len(key_names(result)))
        orders.autofilter(0, 0, len(lines), len(header) - 1)
        notes = [*_COLUMN_NOTES.items(), *(("warning", each) for each in result.warnings)]
        _add_sheet(
            book,
            "Notes",
            [Heading(("column", "meaning")), *notes, ("made with", f"drotrimm {result.version}")],
        )
        if decides_orders(result):
            _add_buyers_sheets(book, result)
    return out.getvalue()


def _add_buyers_sheets(book: Any, result: PlanResult) -> None:
    totals, exceptions = result.by_supplier, _exceptions(result)
    suppliers = {name: list(own) for name, own in itertools.groupby(totals, lambda each: each.supplier)}
    if not any(row.item for row in result.rows):
        suppliers = {}
    taken = {name.casefold() for name in (*book.sheetnames, "Summary", "Exceptions", RESERVED_NAME)}
    unnamed = NO_SUPPLIER if len(suppliers) > 1 else "To order"
    names = {supplier: _sheet_name(supplier or unnamed, taken) for supplier in suppliers}
    _add_sheet(book, "Summary", _summary(result, totals, names))
    sheet = _add_sheet(book, "Exceptions", exceptions)
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(exceptions) - 1, len(exceptions[0]) - 1)
    for supplier, own in suppliers.items():
        _add_sheet(book, names[supplier], _order(result, own)).freeze_panes(1, 0)


def _sheet_name(text: str, taken: set[str]) -> str:
    """As near to the text as Excel allows, and unlike the `taken` names, which it joins."""
    allowed = "".join(each if each.isprintable() else " " for each in re.sub(r"[][:*?/\\]", " ", text))
    stem = " ".join(allowed.split()).strip("' ") or "Supplier"
    for count in itertools.count(1):
        suffix = f" ({count})" * (count > 1)
        # Excel counts in UTF-16.
        start = stem.encode("utf-16-le")[: 2 * (MAX_NAME_LENGTH - len(suffix))].decode("utf-16-le", "ignore")
        if (name := start.rstrip("' ") + suffix).casefold() not in taken:
            break
    taken.add(name.casefold())
    return name


def _summary(result: PlanResult, totals: list[Total], sheets: dict[str, str]) -> Lines:
    lines: Lines = [
        Heading(("supplier", key_names(result)[-1], "lines", "units", "value", "minimum", "note", "sheet"))
    ]
    for each in totals:
        name = each.supplier or NO_SUPPLIER * (len(sheets) > 1)
        minimum = each.minimums[0].at_least if len(each.minimums) == 1 else None
        figures = each.lines, each.units, each.value, minimum
        lines.append((name, _time(each.time), *figures, total_note(each), sheets.get(each.supplier)))
    whole = result.totals
    lines.append(
        Heading(("Total", None, whole.lines, whole.units, whole.value, None, total_note(whole), None))
    )
    if shared := [each for each in result.minimums if each.supplier is None]:
        lines += [(), Heading(("shared minimum", key_names(result)[-1], "ordered", "at least"))]
        lines += [(each.label, _time(each.time), each.total, each.at_least) for each in shared]
    counts = Counter(flag for row in result.rows for flag in row.flags)
    lines += [(), Heading(("flag", "rows")), *((flag, counts[flag]) for flag in FLAGS)]
    return [*lines, ("not planned", sum(row.decision is None for row in result.rows))]


def total_note(total: Total) -> str:
    """How it stands against its minimums, and what it leaves out."""
    notes = []
    for each in total.minimums:
        if len(total.minimums) > 1 or (each.total and not math.isclose(each.total, total.value or 0)):
            notes.append(f"{each.label}: {each.total:,.6g} ordered")
        elif each.total:
            notes.append("minimum reached")
    if not total.lines and any(row.decision for row in total.rows):
        is_order_day = any(row.may_order for row in total.rows if row.decision)
        notes.append("nothing to order" if is_order_day else "not an order day")
    if total.unpriced:
        notes.append(f"{total.unpriced:,} without a cost")
    if failed := sum(row.decision is None for row in total.rows):
        notes.append(f"{failed:,} not planned")
    return "; ".join(notes)


def _exceptions(result: PlanResult) -> Lines:
    """A row that failed has no order at all, so it is listed too."""
    stocked = any(row.stock for row in result.rows)
    of_stock = ("description", "supplier", "on hand", "due", "runs out") * stocked
    lines: Lines = [Heading((*key_names(result), "flags", "at stake", "order", *of_stock, "why"))]
    for row in [*result.exceptions, *(each for each in result.rows if each.decision is None)]:
        item, stock = row.item or _NO_ITEM, row.stock or {}
        figures = (
            (", ".join(row.flags), row.at_stake, row.units) if row.decision else ("not planned", None, None)
        )
        state = (
            item.description,
            item.supplier,
            stock.get("on_hand"),
            stock.get("due"),
            row.runs_out and _time(row.runs_out),
        )
        why = " ".join(each.text for each in row.alerts) or row.message
        lines.append((*row.group.values(), _time(row.time), *figures, *state * stocked, why))
    return lines


def _order(result: PlanResult, totals: list[Total]) -> Lines:
    """One supplier's lines, with a total for each period. It can be sent, so it holds no forecast or flag."""
    keys, items = key_names(result), [row.item for total in totals for row in total.rows if row.item]
    labels = list(items[0].labels) if items else []
    header = (
        *keys[:-1],
        *labels,
        keys[-1],
        "arrives",
        "pack",
        "packs",
        "order",
        "unit cost",
        "value",
        "note",
    )
    lines: Lines = [Heading(header)]
    for total in totals:
        for row in (each for each in total.rows if each.units > 0 or each.decision is None):
            item = row.item or _NO_ITEM
            names = *row.group.values(), *map(item.labels.get, labels), _time(row.time)
            if row.decision is None:
                lines.append((*names, *[None] * 6, f"not planned: {row.message}"))
                continue
            arrives = _time(str(row.stock["arrives"])) if row.stock else None
            packs = round(row.units / item.pack, 6) if item.pack else None
            lines.append((*names, arrives, item.pack, packs, row.units, item.cost, row.value))
        blank = [None] * (len(header) - 5)
        name = " ".join(["Total", *[total.time] * (len(totals) > 1)])
        note = ": ".join(filter(None, (total.supplier, total_note(total))))
        lines.append(Heading((name, *blank, total.units, None, total.value, note)))
        lines += [("Minimum", *blank, None, None, each.at_least, each.label) for each in total.minimums]
    return lines


def _sheet_header(result: PlanResult) -> list[str]:
    outcomes = result.spec["problem"]["outcomes"]
    orders = ["order"] if len(result.decisions) == 1 else [f"order {name}" for name in result.decisions]
    forecasts = ["forecast"] if len(outcomes) == 1 else [f"forecast {name}" for name in outcomes]
    stock = ["arrives", "on hand", "due", "left on arrival"] if any(row.stock for row in result.rows) else []
    figures = [*orders, *stock, *forecasts, "expected cost", "certificate"]
    return [*key_names(result), *figures, "status", "message", "why"]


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


def _add_sheet(book: Any, name: str, lines: Lines) -> Any:
    """Each cell is written by its type, so text is never run as a formula."""
    sheet, widths = book.add_worksheet(name), [0] * max(map(len, lines))
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)

    @cache
    def style(pattern: str, is_heading: bool) -> Any:
        return book.add_format({"num_format": pattern} | ({"bold": True, "bottom": 1} if is_heading else {}))

    for row, line in enumerate(lines):
        bold = isinstance(line, Heading)
        for column, value in enumerate(line):
            if isinstance(value, datetime):
                pattern = "yyyy-mm-dd hh:mm" if value.hour or value.minute else "yyyy-mm-dd"
                sheet.write_datetime(row, column, value, style(pattern, bold))
                width = len(pattern)
            elif isinstance(value, str | None):
                _write_text(sheet, row, column, value or "", style("@", bold))
                width = len(value or "")
            else:
                pattern = "#,##0" if value % 1 == 0 else "#,##0.00" if abs(value) >= 0.1 else "0.00##"
                sheet.write_number(row, column, value, style(pattern, bold))
                width = len(f"{value:,.2f}")
            widths[column] = max(widths[column], width)
    for column, width in enumerate(widths):
        sheet.set_column(column, column, min(width, MAX_WIDTH) + 3)
    return sheet


def _write_text(sheet: Any, row: int, column: int, value: str, style: Any) -> None:
    text = inert(value)[:MAX_CELL_LENGTH]
    if text.startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter would take such a string for its own XML, but it escapes the parts of a rich one.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], style)
    elif text:
        sheet.write_string(row, column, text, style)
