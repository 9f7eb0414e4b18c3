"""A plan: each series' history, its forecast, the order, and the range of demand in the worst case."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from drocli.catalogue import problem_type_named
from drocli.model import Floats, Ints
from drocli.policy import PlanSheet
from drocli.report.plots.marks import DARK, MID, WARM, time_axis
from drocli.report.text import label
from drocli.solvers import solve_one

MOST_PANELS = 6
MOST_WORST_CASES = 14
BAND = (0.05, 0.95)


def draw(figure: Figure, sheet: PlanSheet) -> None:
    rows, width = sheet.open_rows, sheet.panel.width
    if not len(rows):
        figure.suptitle("No series could be planned", weight="bold")
        return
    series = sheet.targets.series[rows]
    sizes = np.column_stack(
        [np.bincount(series, np.abs(each) + 1e-300) for each in sheet.planned.mean[rows].T]
    ).ravel()
    count = int(np.count_nonzero(sizes))
    shown = np.sort(np.argsort(-sizes, kind="stable")[: min(MOST_PANELS, count)])
    across = 1 if len(shown) == 1 else 2 if len(shown) in (2, 4) else 3
    bands: dict[int, Floats] = {}
    for place, line in enumerate(shown.tolist(), 1):
        axes = figure.add_subplot(math.ceil(len(shown) / across), across, place)
        _series(axes, sheet, rows[series == line // width], line % width, bands)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    some = f": the {len(shown)} largest of {count:,}" * (count > len(shown))
    figure.suptitle(f"History, forecast and order{some}", weight="bold")


def _series(axes: Axes, sheet: PlanSheet, rows: Ints, outcome: int, bands: dict[int, Floats]) -> None:
    panel, planned, spec, place = (
        sheet.panel,
        sheet.planned,
        sheet.inputs.spec,
        int(sheet.targets.series[rows[0]]),
    )
    count, own, axis = (
        max(30, min(6 * panel.axis.windows.cycle, 200), 2 * len(rows)),
        panel.rows_of(place),
        panel.axis,
    )
    axes.plot(
        axis.times(panel.periods[own][-count:]),
        panel.outcomes[own, outcome][-count:],
        color=MID,
        label="history",
    )
    lead, horizons = spec.problem.lead_time or 0, sheet.targets.horizons[rows]
    times = axis.times(panel.following(int(horizons.max()) + lead)[horizons + lead - 1])
    left = np.array([float(sheet.stock[row]["left"]) if row in sheet.stock else 0.0 for row in rows.tolist()])
    some = np.unique(np.linspace(0, len(rows) - 1, MOST_WORST_CASES).round().astype(np.intp))
    for row in set(rows[some].tolist()) - set(bands):
        bands[row] = _worst_range(sheet, row)
    low, high = np.array([bands[row][:, outcome] for row in rows[some].tolist()]).T + left[some]
    axes.vlines(
        times[some],
        low.clip(min(0, panel.outcomes.min())),
        high,
        color=WARM,
        alpha=0.35,
        linewidth=6,
        label="worst case, 5% to 95%",
    )
    axes.plot(times, planned.mean[rows, outcome], color=DARK, marker="o", markersize=4, label="forecast")
    if problem_type_named(spec.problem.type).decides_orders:
        name = "order, plus the stock left when it arrives" if sheet.stock else "order"
        axes.plot(
            times,
            planned.x[rows, outcome] + left,
            "_",
            color="black",
            markersize=11,
            markeredgewidth=2,
            label=name,
        )
    name = label((spec.problem.outcomes or [])[outcome], 24)
    axes.set(title=label(", ".join(sheet.inputs.dataset.series[place].key) or name, 36), ylabel=name)
    time_axis(axes, times)


def _worst_range(sheet: PlanSheet, row: int) -> Floats:
    """Shape (2, outcomes), for the decision that was planned."""
    problem, excess = sheet.problems[row]()
    decisions = problem.model.decisions
    named = np.arange(len(decisions.lower)) < len(decisions.names)
    held = decisions.held_at(np.resize(np.nan_to_num(sheet.planned.x[row]), len(named)), named)
    worst = solve_one(replace(problem, model=replace(problem.model, decisions=held)), excess).worst_case
    assert worst is not None
    return np.quantile(worst.outcomes, BAND, axis=0, weights=worst.weights, method="inverted_cdf")
