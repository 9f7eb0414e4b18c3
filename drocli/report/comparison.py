"""Methods side by side: a backtest, with or without stock, or a study."""

from typing import Any

import numpy as np

from drocli.catalogue import BASELINE, problem_type_named
from drocli.policy.scores import COVER, GROWTH_SCORES, BacktestResult, StockBacktest, StockTracks, Track
from drocli.report.text import as_csv, as_json, columns, label, number, page, records_csv

MAX_GROUPS = 12


def render_backtest(result: BacktestResult | StockBacktest, form: str) -> str:
    if form == "json":
        return as_json(result.to_dict())
    if form == "csv":
        return _scores_csv(result)
    return _stock_table(result) if isinstance(result, StockBacktest) else _backtest_table(result)


def _backtest_table(result: BacktestResult) -> str:
    portfolio = problem_type_named(result.spec["problem"]["type"]).decides_weights
    extras = {"mean_return": "return", "cvar": "CVaR", "turnover": "turnover"} if portfolio else {}
    limits = [f"limit <= {each['at_most']:g}" for each in result.spec["problem"].get("limits") or []]
    cost = "mean-CVaR" if portfolio or "risk" in result.spec["problem"] else "cost"
    rows = [["method", cost, "certificate", "saving", "90% interval", *extras.values(), *limits]]
    for method, score in result.methods.items():
        interval = "" if method == BASELINE else "{:.1%} to {:.1%}".format(*score.saving_interval)
        figures = [number(score.cost), number(score.certificate), f"{score.saving:.1%}", interval]
        realised = [number(each, 3) for each in score.limits] if score.limits else [""] * len(limits)
        rows.append([method, *figures, *(number(getattr(score, key), 3) for key in extras), *realised])
    groups = f" in {len(result.groups)} groups" if len(result.groups) > 1 else ""
    title = f"Backtest of {result.test_rows} rows{groups}, each decided from {fitted_on(result.spec)}"
    key = ["The saving is against pooled. A certificate below its cost was too optimistic."]
    return page([title, *columns(rows)], _growth(result) if portfolio else [], _by_group(result), key)


def _growth(result: BacktestResult) -> list[str]:
    rows = [["method", "Sharpe ratio", "largest drawdown", "turnover with drift"]]
    for method, score in result.methods.items():
        figures = (score.sharpe_ratio, ".2f"), (score.max_drawdown, ".1%"), (score.turnover_with_drift, ".4f")
        rows.append([method, *("-" if value is None else format(value, form) for value, form in figures)])
    return ["After trading costs", *columns(rows)]


def fitted_on(spec: dict[str, Any]) -> str:
    """The rows from which a backtest decides each test row, in words."""
    return "other rows, shuffled" if spec.get("forecast") == "regression" else "earlier rows only"


def _by_group(result: BacktestResult) -> list[str]:
    methods = [method for method in result.methods if method != BASELINE]
    if len(result.groups) == 1 or not methods:
        return []
    rows = [[label(", ".join(result.groups[0].group)), *methods]]
    for each in result.groups[:MAX_GROUPS]:
        savings = [f"{each.methods[method].saving:.1%}" for method in methods]
        rows.append([label(", ".join(each.group.values())), *savings])
    lines = ["Saving by group", *columns(rows)]
    if len(result.groups) > MAX_GROUPS:
        lines.append(f"  and {len(result.groups) - MAX_GROUPS} more (see --format json)")
    return lines


def _stock_table(result: StockBacktest) -> str:
    amounts = ["holding cost", "lost sales", "fill rate", "mean stock"]
    rows = [["method", "cost", "certificate", *amounts, "saving", "90% interval"]]
    for method, score in result.methods.items():
        bound = "" if score.certificate is None else number(score.certificate, 4)
        amounts = [number(score.holding_cost, 4), number(score.lost_sales, 4)]
        amounts += [f"{score.fill_rate:.1%}", number(score.mean_stock, 4)]
        interval = "" if method == COVER else "{:.1%} to {:.1%}".format(*score.saving_interval)
        rows.append([method, number(score.cost, 4), bound, *amounts, f"{score.saving:.1%}", interval])
    title = f"Backtest of {result.test_rows:,} orders in {result.series:,} series, with stock carried over"
    key = [
        "Figures are means for one series and period; lost sales and stock are in units.",
        f"The saving is against cover, which orders up to {result.cover:g} periods of recent mean sales.",
    ]
    return page([title, *columns(rows)], key)


def _scores_csv(result: BacktestResult | StockBacktest) -> str:
    records = []
    for method, score in result.methods.items():
        record: dict[str, Any] = {"method": method} | score.to_dict()
        record["saving_low"], record["saving_high"] = record.pop("saving_interval")
        realised = record.pop("limits", [None] * len(result.spec["problem"].get("limits") or []))
        record |= {f"limit_{index}": each for index, each in enumerate(realised, 1)}
        growth = {key: record.pop(key, None) for key in GROWTH_SCORES if "turnover" in record}
        records.append(record | growth)
    return records_csv(records)


def decisions_csv(tracks: list[Track] | StockTracks, spec: dict[str, Any]) -> str:
    """A row for each decision of a backtest, with its cost."""
    if isinstance(tracks, StockTracks):
        return _stock_decisions_csv(tracks, spec)
    names, time = tracks[0].model.decisions.names, spec["data"].get("time")
    header = [*spec["data"]["group_by"], "row", *([time] if time else []), "method"]
    lines = [[*header, *(f"decision.{name}" for name in names), "certificate", "excess", "cost"]]
    for track in tracks:
        test = track.test
        figures = np.column_stack([track.x[:, : len(names)], track.certificates, track.excesses, track.costs])
        for index, numbers in enumerate(figures.tolist()):
            when = [] if test.times is None else [_time_text(test.times[index])]
            lines.append([*test.key, int(test.rows[index]) + 1, *when, track.method, *numbers])
    return as_csv(lines)


def _stock_decisions_csv(tracks: StockTracks, spec: dict[str, Any]) -> str:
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
            [*tracks.keys[series], _time_text(tracks.times[period]), method, *own]
            for series, period, *own in cells
        ]
    return as_csv(lines)


def _time_text(time: Any) -> Any:
    return str(np.datetime_as_string(time, "auto")) if isinstance(time, np.datetime64) else float(time)


def render_study(study: dict[str, Any], form: str) -> str:
    if form == "json":
        return as_json(study)
    if form == "csv":
        return records_csv(study["summary"])
    rows = [["method", "N", "excess", "cost", "15% to 85%", "disappointment", "reliability"]]
    for each in study["summary"]:
        band = f"{number(each['cost_15'], 4)} to {number(each['cost_85'], 4)}"
        figures = [
            number(each["excess"], 3),
            number(each["cost"], 4),
            band,
            number(each["disappointment"], 4),
        ]
        rows.append([each["method"], str(each["size"]), *figures, f"{each['reliability']:.2f}"])
    optimum = number(study["optimum"], 4)
    title = (
        f"Study {study['study']} ({study['variant']}), {study['runs']} runs; the true optimum is {optimum}"
    )
    key = [
        "Cost is out of sample, and excess a median. Disappointment is cost less certificate;",
        "reliability is how often it is not above 0.",
    ]
    return page([title, *columns(rows)], key)
