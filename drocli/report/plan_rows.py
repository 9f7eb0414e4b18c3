"""A plan for a script and for the terminal."""

from typing import Any

from drocli.errors import InputError
from drocli.report.formats import as_csv, as_json
from drocli.report.layout import columns, page, wrapped
from drocli.report.text import label, number
from drocli.results import PlanResult, PlanRow

MOST_ROWS = 60
MOST_REASONS = 3
MOST_NAMES = 8


def form_of(path: str | None, asked: str | None, otherwise: str) -> str:
    if not (path or "").lower().endswith(".xlsx"):
        return otherwise
    if asked:
        raise InputError(
            f"{path} names a workbook, but --format asks for {asked}.\nDrop --format, or rename it."
        )
    return "xlsx"


def rendered(result: PlanResult, form: str) -> str | bytes:
    if form == "xlsx":
        from drocli.report.order_sheet import workbook

        return workbook(result)
    if form == "json":
        return as_json(result.to_dict()) + "\n"
    return (
        as_csv([_header(result), *(_line(result, row) for row in result.rows)])
        if form == "csv"
        else _table(result)
    )


def headline(result: PlanResult) -> str:
    sound = [row for row in result.rows if row.decision]
    series = len({tuple(row.group.values()) for row in sound})
    return f"{len(sound):,} order{'s' * (len(sound) != 1)} for {series:,} series"


def _keys(result: PlanResult) -> list[str]:
    return [*result.spec["data"]["group_by"], result.spec["data"].get("time", "period")]


def _header(result: PlanResult) -> list[str]:
    decisions = (f"decision.{name}" for name in result.decisions)
    forecasts = (f"forecast.{name}" for name in result.spec["problem"]["outcomes"])
    return [
        *_keys(result),
        "status",
        *decisions,
        "certificate",
        "expected_cost",
        *forecasts,
        "excess",
        "message",
    ]


def _line(result: PlanResult, row: PlanRow) -> list[Any]:
    decision = row.decision.values() if row.decision else [None] * len(result.decisions)
    forecast = row.forecast.values() if row.forecast else [None] * len(result.spec["problem"]["outcomes"])
    figures = [*decision, row.certificate, row.expected_cost, *forecast, row.excess]
    return [*row.group.values(), row.time, row.status, *figures, row.message]


def _table(result: PlanResult) -> str:
    rows, keys = result.rows[:MOST_ROWS], [label(each, 20) for each in _keys(result)]
    single = result.decisions == result.spec["problem"]["outcomes"] and len(result.decisions) == 1
    stocked = any(row.stock for row in result.rows)
    names = ["order", "forecast"] if single else [label(each, 14) for each in result.decisions[:MOST_NAMES]]
    lines = [[*keys, *["arrives", "on hand", "due"] * stocked, *names, "expected cost", "certificate"]]
    for row in rows:
        cells = [*(label(each, 24) for each in row.group.values()), row.time]
        if row.decision and row.forecast:
            amounts = [*list(row.decision.values())[:MOST_NAMES], *list(row.forecast.values())[:single]]
            stock = [row.stock[key] for key in ("arrives", "on_hand", "due")] if row.stock else []
            cells += [_cell(each) for each in (*stock, *amounts, row.expected_cost, row.certificate)]
        lines.append(cells + ["-"] * (len(lines[0]) - len(cells)))
    more = [f"  and {len(result.rows) - len(rows):,} more rows (see -o orders.csv)"] * (
        len(result.rows) > len(rows)
    )
    more += [f"  and {len(result.decisions) - MOST_NAMES} more decisions (see --format csv)"] * (
        len(result.decisions) > MOST_NAMES
    )
    key = ["The certificate bounds an order's expected cost, for any distribution within the budget."]
    table = [f"Plan: {headline(result)}", *columns(lines, range(len(keys) + stocked)), *more]
    return page(
        table,
        _notes("Why", result, "why", MOST_REASONS),
        _notes("Messages", result, "message", MOST_ROWS // 4),
        key,
    )


def _cell(value: Any) -> str:
    return value if isinstance(value, str) else number(round(value, 4), 4)


def _notes(title: str, result: PlanResult, field: str, most: int) -> list[str]:
    """One for each series, those that failed first."""
    found: dict[str, str] = {}
    for row in sorted(result.rows, key=lambda row: row.decision is not None):
        if text := getattr(row, field):
            found.setdefault(
                ", ".join(row.group.values()), f"{', '.join([*row.group.values(), row.time])}: {text}"
            )
    lines = wrapped(label(text, 600) for text in list(found.values())[:most])
    more = [f"  and {len(found) - most:,} more series (see --format json)"] * (len(found) > most)
    return [title, *lines, *more] if lines else []
