"""Methods side by side: a backtest or a study."""

from typing import Any

import numpy as np

from drocli.catalogue import BASELINE, problem_type_named
from drocli.policy import BacktestResult, StockBacktest, Track
from drocli.report.formats import as_csv, records_csv
from drocli.report.layout import columns, page
from drocli.report.text import label, number

MOST_GROUPS = 12


def backtest_table(result: BacktestResult) -> str:
    portfolio = problem_type_named(result.spec["problem"]["type"]).decides_weights
    extras = {"mean_return": "return", "cvar": "CVaR", "turnover": "turnover"} if portfolio else {}
    limits = [f"limit <= {each['at_most']:g}" for each in result.spec["problem"].get("limits") or []]
    rows = [
        [
            "method",
            "mean-CVaR" if portfolio or "risk" in result.spec["problem"] else "cost",
            "certificate",
            "saving",
            "90% interval",
            *extras.values(),
            *limits,
        ]
    ]
    for method, score in result.methods.items():
        interval = "" if method == BASELINE else "{:.1%} to {:.1%}".format(*score.saving_interval)
        figures = [number(score.cost), number(score.certificate), f"{score.saving:.1%}", interval]
        realised = [number(each, 3) for each in score.limits] if score.limits else [""] * len(limits)
        rows.append([method, *figures, *(number(getattr(score, key), 3) for key in extras), *realised])
    groups = f" in {len(result.groups)} groups" if len(result.groups) > 1 else ""
    source = "other rows, shuffled" if result.spec.get("forecast") == "regression" else "earlier rows only"
    title = f"Backtest of {result.test_rows} rows{groups}, each decided from {source}"
    key = ["The saving is against pooled. A certificate below its cost was too optimistic."]
    return page([title, *columns(rows)], _by_group(result), key)


def _by_group(result: BacktestResult) -> list[str]:
    methods = [method for method in result.methods if method != BASELINE]
    if len(result.groups) == 1 or not methods:
        return []
    rows = [[label(", ".join(result.groups[0].group)), *methods]]
    for each in result.groups[:MOST_GROUPS]:
        rows.append(
            [label(", ".join(each.group.values())), *(f"{each.methods[m].saving:.1%}" for m in methods)]
        )
    more = len(result.groups) - MOST_GROUPS
    return [
        "Saving by group",
        *columns(rows),
        *([f"  and {more} more (see --format json)"] if more > 0 else []),
    ]


def backtest_csv(result: BacktestResult | StockBacktest) -> str:
    records = []
    for method, score in result.methods.items():
        record: dict[str, Any] = {"method": method} | score.to_dict()
        record["saving_low"], record["saving_high"] = record.pop("saving_interval")
        realised = record.pop("limits", [None] * len(result.spec["problem"].get("limits") or []))
        records.append(record | {f"limit_{place}": each for place, each in enumerate(realised, 1)})
    return records_csv(records)


def decisions_csv(tracks: list[Track], spec: dict[str, Any]) -> str:
    names, time = tracks[0].model.decisions.names, spec["data"].get("time")
    header = [*spec["data"]["group_by"], "row", *([time] if time else []), "method"]
    lines = [[*header, *(f"decision.{name}" for name in names), "certificate", "excess", "cost"]]
    for track in tracks:
        test = track.test
        figures = np.column_stack([track.x[:, : len(names)], track.certificates, track.excesses, track.costs])
        for place, numbers in enumerate(figures.tolist()):
            when = [] if test.times is None else [time_text(test.times[place])]
            lines.append([*test.key, int(test.rows[place]) + 1, *when, track.method, *numbers])
    return as_csv(lines)


def time_text(time: Any) -> Any:
    return str(np.datetime_as_string(time, "auto")) if isinstance(time, np.datetime64) else float(time)


def study_table(study: dict[str, Any]) -> str:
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
