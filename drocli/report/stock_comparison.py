"""A backtest with stock, for a planner and for a script."""

from typing import Any

import numpy as np

from drocli.policy import COVER, StockBacktest, StockTracks
from drocli.report.comparison import time_text
from drocli.report.formats import as_csv
from drocli.report.layout import columns, page
from drocli.report.text import number


def backtest_table(result: StockBacktest) -> str:
    rows = [
        [
            "method",
            "cost",
            "certificate",
            "holding cost",
            "lost sales",
            "fill rate",
            "mean stock",
            "saving",
            "90% interval",
        ]
    ]
    for method, score in result.methods.items():
        bound = "" if score.certificate is None else number(score.certificate, 4)
        amounts = [
            number(score.holding_cost, 4),
            number(score.lost_sales, 4),
            f"{score.fill_rate:.1%}",
            number(score.mean_stock, 4),
        ]
        interval = "" if method == COVER else "{:.1%} to {:.1%}".format(*score.saving_interval)
        rows.append([method, number(score.cost, 4), bound, *amounts, f"{score.saving:.1%}", interval])
    title = f"Backtest of {result.test_rows:,} orders in {result.series:,} series, with stock carried over"
    key = [
        "Figures are means for one series and period; lost sales and stock are in units.",
        f"The saving is against cover, which orders up to {result.cover:g} periods of recent mean sales.",
    ]
    return page([title, *columns(rows)], key)


def decisions_csv(tracks: StockTracks, spec: dict[str, Any]) -> str:
    """A row for each order, under the period in which it arrives."""
    data, [name] = spec["data"], spec["problem"]["outcomes"]
    figures = [f"decision.{name}", "certificate", "sales", "left", "lost", "cost"]
    lines: list[list[Any]] = [[*data["group_by"], data.get("time", "period"), "method", *figures]]
    for method, ledger in tracks.ledgers.items():
        bounds = tracks.certificates.get(method, np.full(tracks.sales.shape, None))
        arrays = ledger.orders, bounds, tracks.sales, ledger.left, ledger.short, tracks.costs(method)
        cells = zip(
            *np.nonzero(tracks.scored), *(each[tracks.scored].tolist() for each in arrays), strict=True
        )
        lines += [
            [*tracks.keys[series], time_text(tracks.times[period]), method, *own]
            for series, period, *own in cells
        ]
    return as_csv(lines)
