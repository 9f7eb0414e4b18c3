"""A backtest as rows, for CSV and for frames: each method's scores, and each decision."""

from typing import TYPE_CHECKING, Any

import numpy as np

from drocli.tables import Sheet

if TYPE_CHECKING:
    from drocli.policy.scores import BacktestResult, Track
    from drocli.policy.stock_backtest import StockBacktest, StockTracks

GROWTH_SCORES = ("turnover_with_drift", "sharpe_ratio", "max_drawdown")
STOCK_TOTALS = ("total_cost", "stock_value", "waste", "saving_over_rival")


def scores_sheet(result: "BacktestResult | StockBacktest") -> Sheet:
    records = []
    for method, score in result.methods.items():
        record: dict[str, Any] = {"method": method} | score.to_dict()
        record["saving_low"], record["saving_high"] = record.pop("saving_interval")
        realised = record.pop("limits", [None] * len(result.spec["problem"].get("limits") or []))
        record |= {f"limit_{index}": each for index, each in enumerate(realised, 1)}
        growth = {key: record.pop(key, None) for key in GROWTH_SCORES if "turnover" in record}
        later = {key: record.pop(key) for key in STOCK_TOTALS if key in record}
        if later:
            later["saving_over_rival_low"], later["saving_over_rival_high"] = record.pop(
                "saving_over_rival_interval"
            )
        records.append(record | growth | later)
    return Sheet([list(records[0]), *(list(each.values()) for each in records)], echoed=0)


def decisions_sheet(tracks: "list[Track] | StockTracks", spec: dict[str, Any]) -> Sheet:
    """A row for each decision of a backtest, with its cost."""
    if not isinstance(tracks, list):
        return _orders_sheet(tracks, spec)
    names, time = tracks[0].model.decisions.names, spec["data"].get("time")
    header = [*spec["data"]["group_by"], "row", *([time] if time else []), "method"]
    lines = [[*header, *(f"decision.{name}" for name in names), "certificate", "excess", "cost"]]
    for track in tracks:
        test = track.test
        figures = np.column_stack([track.x[:, : len(names)], track.certificates, track.excesses, track.costs])
        for index, numbers in enumerate(figures.tolist()):
            when = [] if test.times is None else [time_text(test.times[index])]
            lines.append([*test.key, int(test.rows[index]) + 1, *when, track.method, *numbers])
    return Sheet(lines, echoed=len(header) - 1)


def _orders_sheet(tracks: "StockTracks", spec: dict[str, Any]) -> Sheet:
    """A row for each period, with the orders that arrive in it."""
    data, [name] = spec["data"], spec["problem"]["outcomes"]
    figures = [f"decision.{name}", "certificate", "sales", "left", "lost", "cost"]
    lines: list[list[Any]] = [[*data["group_by"], data.get("time", "period"), "method", *figures]]
    for method, replay in tracks.replays.items():
        bounds = tracks.certificates.get(method, np.full(tracks.scored.shape, None))
        arrays = (
            replay.arrived[0],
            bounds,
            replay.demand,
            replay.left[0],
            replay.short[0],
            tracks.costs(method),
        )
        cells = zip(
            *np.nonzero(tracks.scored), *(each[tracks.scored].tolist() for each in arrays), strict=True
        )
        lines += [
            [*tracks.keys[series], time_text(tracks.times[period]), method, *own]
            for series, period, *own in cells
        ]
    return Sheet(lines, echoed=len(data["group_by"]) + 1)


def time_text(time: Any) -> Any:
    return str(np.datetime_as_string(time, "auto")) if isinstance(time, np.datetime64) else float(time)
