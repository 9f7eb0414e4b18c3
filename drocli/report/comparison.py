"""Methods side by side: a backtest, with or without stock, or a study."""

from typing import Any

from drocli.catalogue import BASELINE, problem_type_named
from drocli.policy.scores import BacktestResult
from drocli.policy.stock_backtest import StockBacktest
from drocli.report.text import as_csv, as_json, columns, label, number, page, records_csv

MAX_GROUPS = 12
# Columns that follow the released ones in a CSV file.


def render_backtest(result: BacktestResult | StockBacktest, form: str) -> str:
    if form == "json":
        return as_json(result.to_dict())
    if form == "csv":
        return as_csv(result.sheet().lines)
    return _stock_table(result) if isinstance(result, StockBacktest) else _backtest_table(result)


def _backtest_table(result: BacktestResult) -> str:
    portfolio = problem_type_named(result.spec["problem"]["type"]).decides_weights
    extras = {"mean_return": "return", "cvar": "CVaR", "turnover": "turnover"} if portfolio else {}
    ceilings = [each["at_most"] for each in result.spec["problem"].get("limits") or []]
    limits = [f"limit <= mean {each}" if isinstance(each, str) else f"limit <= {each:g}" for each in ceilings]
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
    scores = result.methods.values()
    optional = {"waste": "waste", "stock value": "stock_value"}
    optional = {
        title: name
        for title, name in optional.items()
        if any(getattr(each, name) is not None for each in scores)
    }
    rows = [
        [
            "method",
            "cost",
            "certificate",
            "fill rate",
            "mean stock",
            *optional,
            "total cost",
            "saving",
            "90% interval",
        ]
    ]
    for method, score in result.methods.items():
        bound = "" if score.certificate is None else number(score.certificate, 4)
        amounts = [
            _amount(each)
            for each in (
                score.mean_stock,
                *(getattr(score, name) for name in optional.values()),
                score.total_cost,
            )
        ]
        interval = (
            "" if method == result.rival else "{:.1%} to {:.1%}".format(*score.saving_over_rival_interval)
        )
        rows.append(
            [
                method,
                number(score.cost, 4),
                bound,
                f"{score.fill_rate:.1%}",
                *amounts,
                f"{score.saving_over_rival:.1%}",
                interval,
            ]
        )
    title = f"Backtest of {result.test_rows:,} periods in {result.series:,} series, with stock carried over"
    key = [
        f"The saving is against {result.rival}, the rival that cost least.",
        "Cost, certificate and the units in stock are means for one series and period; the money is for all.",
        f"cover orders up to {result.cover:.3g} periods of recent mean sales.",
    ]
    return page([title, *columns(rows)], key)


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else number(value, 4)


def decisions_csv(result: BacktestResult | StockBacktest) -> str:
    return as_csv(result.decisions.lines)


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
