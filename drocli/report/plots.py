"""Plots that fit a slide and read in grey. Import this only to draw one: matplotlib is slow to load."""

import io
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from drocli.catalogue import BASELINE, problem_type_named
from drocli.model import AnyArray, Floats, Ints
from drocli.policy.plan_sheet import PlanSheet
from drocli.policy.scores import Track
from drocli.policy.solve import PreparedProblem
from drocli.policy.stock_backtest import StockTracks
from drocli.problems import cost_name
from drocli.report.comparison import fitted_on
from drocli.report.text import alpha_text, label, number
from drocli.results import Moves, Result, Tuning
from drocli.solvers import solve

_STYLE: Any = {
    "font.size": 12,
    "axes.titlesize": 13,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 11,
    # Otherwise matplotlib would typeset a column named "$ sales $" as a formula.
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "drotrimm",
}
# Colours, line styles and markers that can still be told apart when printed in grey.
DARK, WARM, MID, PALE = "#12355b", "#d9701a", "#5f9ea8", "#c4c4c4"
_COLOURS = (DARK, WARM, MID, "#7a3b69", "#8a8a8a", "#b5a642")
_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>PX*"

MAX_POINTS = 3000
MAX_ATOMS = 400
MAX_BARS = 20
MAX_PANELS = 6
MAX_WORST_CASES = 14
BAND = (0.05, 0.95)

_TUNING_PANELS = (
    ("certificate", "Certificate", "mean certificate (cost units)"),
    ("cost", "Held-out cost", "mean cost on held-out rows (cost units)"),
    ("reliability", "Reliability", "share of resamples covered"),
)
_STUDY_MEASURES = {
    "decision": "order quantity",
    "disappointment": "disappointment",
    "cost": "out-of-sample cost",
}


def render(kind: str, draw: Callable[..., None], *subject: Any) -> bytes:
    """The figure that `draw(figure, *subject)` fills, as a png, svg or pdf file."""
    out = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        figure = Figure(figsize=(12.8, 6.0), layout="constrained")
        draw(figure, *subject)
        figure.savefig(out, format=kind, dpi=125)
    return out.getvalue()


def _line_style(index: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _LINES[index % len(_LINES)],
        "linewidth": 2,
    }


def _time_axis(axes: Axes, times: AnyArray) -> None:
    if times.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def draw_solution(figure: Figure, prepared: PreparedProblem, result: Result) -> None:
    """The rows, where the worst case moves them, and what that does to the loss."""
    kind = problem_type_named(prepared.spec.problem.type)
    if kind.decides_weights:
        panels = figure.subplots(1, 2, width_ratios=[2, 3])
        _draw_decisions(panels[0], result.decision, "Weights", "share of the portfolio")
    else:
        ratios = [3, 2, 1.4] if len(result.decision) > 1 else [3, 2]
        panels = figure.subplots(1, len(ratios), width_ratios=ratios)
        _draw_moves(panels[0], prepared, result)
    _draw_losses(panels[1], prepared, result)
    if len(panels) > 2:
        _draw_decisions(panels[2], result.decision, "Decision", "units")
    cost = cost_name(result.spec["problem"])
    first, *others = result.decision.items()
    decided = "The decision has" if others else f"{label(first[0])} = {number(first[1])}, with"
    figure.suptitle(f"{decided} a worst-case {cost} of {number(result.certificate)}", weight="bold")


def _subsample(count: int, limit: int) -> Ints:
    return (
        np.arange(count) if count <= limit else np.random.default_rng(0).choice(count, limit, replace=False)
    )


def _visible(moves: Moves) -> Ints:
    """Leave out atoms of negligible weight, which may lie so far out that they stretch the axes."""
    return np.flatnonzero(moves.weights > 1e-5 * moves.weights.max())


def _horizontal_feature(
    prepared: PreparedProblem, result: Result
) -> tuple[Floats, Floats, str, float | None]:
    """The feature on the horizontal axis: each row's value, each atom's, its name, and the context's."""
    moves = result.worst_case.moves
    training, context, shares = prepared.training, prepared.today.context, result.importance or {}
    numeric = [
        j
        for j, each in enumerate(training.features)
        if each.labels is None and len(np.unique(training.series.columns[j][:5000])) > 4
    ]
    if numeric:
        j = max(numeric, key=lambda j: shares.get(training.features[j].name, 0.0))
        at = float(context.low[0, j]) if context.low[0, j] == context.high[0, j] else None
        return training.series.columns[j], moves.landing[:, j], label(training.features[j].name), at
    rows = (training.series.rows + 1).astype(np.float64)
    return rows, rows[moves.index], "row of the table", None


def _draw_moves(axes: Axes, prepared: PreparedProblem, result: Result) -> None:
    training, moves, decision = prepared.training, result.worst_case.moves, result.decision
    atoms = _visible(moves)
    shift = moves.weights[atoms] @ np.abs(moves.outcomes - training.outcomes[moves.index])[atoms]
    item = int(shift.argmax())
    atoms = atoms[_subsample(len(atoms), MAX_ATOMS)]
    before, after, name, at = _horizontal_feature(prepared, result)
    demand, sample, kept = (
        training.outcomes[:, item],
        _subsample(len(training), MAX_POINTS),
        moves.index[atoms],
    )
    starts = np.column_stack([before[kept], demand[kept]])
    ends = np.column_stack([after[atoms], moves.outcomes[atoms, item]])
    axes.scatter(before[sample], demand[sample], s=12, color=PALE, linewidths=0, label="past rows")
    segments = list(np.stack([starts, ends], axis=1))
    axes.add_collection(LineCollection(segments, colors=MID, linewidths=0.6, alpha=0.6))
    hollow: dict[str, Any] = {"s": 22, "facecolors": "white", "edgecolors": DARK, "zorder": 3}
    axes.scatter(starts[:, 0], starts[:, 1], label="kept by the trimming", **hollow)
    triangle: dict[str, Any] = {"s": 26, "marker": "^", "color": WARM, "linewidths": 0, "zorder": 4}
    axes.scatter(ends[:, 0], ends[:, 1], label="moved by the worst case", **triangle)
    if at is not None:
        axes.axvline(at, color="black", linewidth=0.8, linestyle=":", label="context")
    if (order := decision.get(moves.names[item])) is not None:
        axes.axhline(order, color="black", linestyle="--", label=f"order {number(order)}", zorder=5)
    axes.set(
        xlabel=name, ylabel=f"{label(moves.names[item])} (as in the table)", title="The rows and their moves"
    )
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3, columnspacing=1, handletextpad=0.3)


def _draw_losses(axes: Axes, prepared: PreparedProblem, result: Result) -> None:
    problem, moves = prepared.formulation.problem, result.worst_case.moves
    x = np.array([*result.decision.values(), *result.multipliers["helpers"]])
    loss, nearest, atoms = problem.model.loss, problem.rows.nearest, _visible(moves)
    samples = [
        ("nearest rows, unmoved", problem.rows.outcomes[nearest > 0], nearest[nearest > 0], DARK, "-"),
        ("worst case", moves.outcomes[atoms], moves.weights[atoms], WARM, "--"),
    ]
    for name, outcomes, weights, colour, style in samples:
        values = -outcomes @ x[: outcomes.shape[1]] if loss.risk else loss.realised(x, outcomes)
        cost = float(loss.expected(x[None], outcomes, weights)[0]) if colour == DARK else result.certificate
        legend = f"{name}: cost {number(cost, 4)}"
        axes.ecdf(values, weights, color=colour, linestyle=style, linewidth=2, label=legend)
    if loss.risk:
        axes.axhspan(
            1 - loss.risk.tail, 1, color=PALE, alpha=0.3, linewidth=0, label="the tail that CVaR averages"
        )
    unit = "portfolio loss (minus the return)" if loss.risk else "loss (cost units)"
    axes.set(xlabel=unit, ylabel="probability of at most this loss", ylim=(0, 1.02))
    axes.set_title("Nominal and worst-case loss")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12))


def _draw_decisions(axes: Axes, decision: dict[str, float], title: str, unit: str) -> None:
    names = sorted(decision, key=lambda name: -abs(decision[name]))[:MAX_BARS]
    values = [decision[name] for name in names]
    bars = axes.barh(range(len(names)), values, color=DARK, tick_label=[label(name, 20) for name in names])
    axes.bar_label(bars, [number(round(value, 4), 3) for value in values], padding=3, fontsize=10)
    axes.invert_yaxis()
    axes.margins(x=0.2)
    if len(decision) > MAX_BARS:
        title += f": the largest {MAX_BARS} of {len(decision)}"
    axes.set(xlabel=unit, title=title)


def draw_tuning(figure: Figure, tuning: Tuning) -> None:
    """Certificate, held-out cost and reliability against the budget."""
    choice = tuning.choice
    across = "excess" if choice.degree is None else "degree"
    alphas = list(dict.fromkeys(alpha_text(each.alpha) for each in tuning.candidates))
    panels = figure.subplots(1, 3)
    for axes, (key, title, unit) in zip(panels, _TUNING_PANELS, strict=True):
        for index, alpha in enumerate(alphas):
            own = [each for each in tuning.candidates if alpha_text(each.alpha) == alpha]
            points = ([getattr(each, name) for each in own] for name in (across, key))
            legend = f"alpha {alpha}" if len(alphas) > 1 else "candidates"
            marker = _MARKERS[index % len(_MARKERS)]
            axes.plot(*points, **_line_style(index), marker=marker, markersize=4.5, label=legend)
        ring: dict[str, Any] = {
            "s": 220,
            "facecolors": "none",
            "edgecolors": "black",
            "linewidths": 2,
            "zorder": 5,
        }
        axes.scatter(getattr(choice, across), getattr(choice, key), label="chosen", **ring)
        axes.set(title=title, ylabel=unit, xlabel=across)
        if across == "excess":
            _budget_axis(axes, [each.excess for each in tuning.candidates])
    panels[2].axhline(tuning.target, color="black", linestyle=":", label=f"target {tuning.target:g}")
    panels[2].set_ylim(-0.04, 1.06)
    figure.legend(*panels[2].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.suptitle(
        f"Chosen: {across} {number(getattr(choice, across))}, with held-out cost {number(choice.cost, 4)} "
        f"and reliability {choice.reliability:.0%}",
        weight="bold",
    )


def _budget_axis(axes: Axes, excesses: list[float]) -> None:
    """A logarithmic axis that is linear near 0, so that a budget of 0 can be shown."""
    axes.set_xscale(
        "symlog", linthresh=min((each for each in excesses if each > 0), default=1.0), linscale=0.7
    )
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set_xlabel("excess budget (scaled units)")


def draw_plan(figure: Figure, sheet: PlanSheet) -> None:
    """Each series' history, its forecast, the order, and the range of demand in the worst case.

    An order that must last several periods is shown for each of them, to compare with the history.
    """
    rows, width = sheet.decided.solved, sheet.panel.n_outcomes
    if not len(rows := np.setdiff1d(rows, list(sheet.not_ordering)).astype(np.intp)):
        title = "No order is placed in these periods" if sheet.not_ordering else "No series could be planned"
        figure.suptitle(title, weight="bold")
        return
    series = sheet.targets.series[rows]
    sizes = np.column_stack(
        [np.bincount(series, np.abs(each) + 1e-300) for each in sheet.decided.mean_outcomes[rows].T]
    ).ravel()
    count = int(np.count_nonzero(sizes))
    shown = np.sort(np.argsort(-sizes, kind="stable")[: min(MAX_PANELS, count)])
    across = 1 if len(shown) == 1 else 2 if len(shown) in (2, 4) else 3
    bands: dict[int, Floats] = {}
    for index, flat in enumerate(shown.tolist(), 1):
        axes = figure.add_subplot(math.ceil(len(shown) / across), across, index)
        _draw_series(axes, sheet, rows[series == flat // width], flat % width, bands)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    some = f": the {len(shown)} largest of {count:,}" if count > len(shown) else ""
    figure.suptitle(f"History, forecast and order{some}", weight="bold")


def _draw_series(axes: Axes, sheet: PlanSheet, rows: Ints, outcome: int, bands: dict[int, Floats]) -> None:
    panel, decided, spec = sheet.panel, sheet.decided, sheet.inputs.spec
    past, sales = sheet.history(int(rows[0]), max(30, min(6 * panel.windows.cycle, 200), 2 * len(rows)))
    axes.plot(panel.calendar.times(past), sales[:, outcome], color=MID, label="history")
    name = label((spec.problem.outcomes or [])[outcome], 24)
    groups = zip(spec.data.group_by, sheet.key_of(int(rows[0])), strict=True)
    title = ", ".join(f"{label(column, 12)} {label(value, 20)}" for column, value in groups)
    axes.set(title=label(title or name, 40), ylabel=name)
    periods = np.array([sheet.arrivals.get(row, sheet.targets.periods[row]) for row in rows.tolist()])
    times, steps = panel.calendar.times(periods), np.array([sheet.steps.get(row, 1) for row in rows.tolist()])
    left = np.array([float(sheet.stock[row]["left"]) if row in sheet.stock else 0.0 for row in rows.tolist()])
    some = np.unique(np.linspace(0, len(rows) - 1, MAX_WORST_CASES).round().astype(np.intp))
    for row in set(rows[some].tolist()) - set(bands):
        bands[row] = _worst_range(sheet, row)
    low, high = np.array([bands[row][:, outcome] for row in rows[some].tolist()]).T + left[some]
    low = low.clip(min(0, panel.outcomes.min()))
    # Widths are in the axis' own units, so that no two periods overlap however many there are.
    middles = date2num(times) if times.dtype.kind == "M" else times
    gap = np.diff(np.unique(middles)).min(initial=(middles[-1] - axes.get_xlim()[0]) / 25 if len(past) else 1)
    axes.bar(
        times[some],
        (high - low) / steps[some],
        0.7 * gap,
        low / steps[some],
        color=WARM,
        alpha=0.35,
        label="worst case, 5% to 95%",
    )
    axes.use_sticky_edges = False
    means = decided.mean_outcomes[rows, outcome] / steps
    axes.plot(times, means, color=DARK, marker="o", markersize=3, label="forecast")
    if problem_type_named(spec.problem.type).decides_orders:
        name = "order, plus the stock left when it arrives" if sheet.stock else "order"
        level = (decided.x[rows, outcome] + left) / steps
        axes.hlines(level, middles - 0.45 * gap, middles + 0.45 * gap, "black", linewidth=2, label=name)
    if steps.max() > 1:
        axes.set_ylabel(f"{axes.get_ylabel()} a {panel.calendar.noun}")
    _time_axis(axes, times)


def _worst_range(sheet: PlanSheet, row: int) -> Floats:
    """Two quantiles of each outcome, in the worst case of the plan's decision. Shape (2, outcomes)."""
    formulation = sheet.formulate(row)
    problem, excess = formulation.problem, formulation.allowance + sheet.decided.excesses[row]
    decisions = problem.model.decisions
    named = np.arange(len(decisions.lower)) < len(decisions.names)
    held = decisions.held_at(np.resize(np.nan_to_num(sheet.decided.x[row]), len(named)), named)
    worst = solve(replace(problem, model=replace(problem.model, decisions=held)), excess).worst_case
    assert worst is not None
    return np.quantile(worst.outcomes, BAND, axis=0, weights=worst.weights, method="inverted_cdf")


def draw_backtest(figure: Figure, tracks: list[Track] | StockTracks, spec: dict[str, Any]) -> None:
    """Cumulative cost by method."""
    if isinstance(tracks, StockTracks):
        _stock_backtest(figure, tracks)
        return
    methods = dict.fromkeys(track.method for track in tracks)
    totals = {
        method: _cumulative([track for track in tracks if track.method == method]) for method in methods
    }
    steps, pooled = totals[BASELINE]
    cost, saving = figure.subplots(1, 2)
    for index, (method, (_, total)) in enumerate(totals.items()):
        cost.plot(steps, total, **_line_style(index), label=method)
        saving.plot(steps, pooled - total, **_line_style(index))
    unit = "mean-CVaR terms, in units of return" if tracks[0].model.loss.risk else "cost units"
    cost.set(title="Cumulative cost (lower is better)", ylabel=unit)
    saving.set(title="Cumulative saving against pooled (higher is better)", ylabel=unit)
    for axes in (cost, saving):
        axes.set_xlabel("test row" if tracks[0].test.times is None else "time")
        _time_axis(axes, steps)
    figure.legend(loc="outside lower center", ncols=6, handlelength=3)
    figure.suptitle(f"Backtest: each row decided from {fitted_on(spec)}", weight="bold")


def _cumulative(tracks: list[Track]) -> tuple[AnyArray, Floats]:
    times = [track.times for track in tracks]
    steps, indices = np.unique(np.concatenate(times), return_inverse=True)
    return steps, np.bincount(indices, np.concatenate([track.costs for track in tracks])).cumsum()


def _stock_backtest(figure: Figure, tracks: StockTracks) -> None:
    """Cost, stock and lost sales over time, by method."""
    cost, stock, lost = figure.subplots(1, 3)
    for index, (method, replay) in enumerate(tracks.replays.items()):
        cost.plot(tracks.times, tracks.costs(method).sum(axis=0).cumsum(), **_line_style(index), label=method)
        stock.plot(tracks.times, replay.left[0].sum(axis=0), **_line_style(index))
        lost.plot(tracks.times, (replay.short[0] * tracks.scored).sum(axis=0).cumsum(), **_line_style(index))
    cost.set(title="Cumulative cost (lower is better)", ylabel="cost units")
    stock.set(title="Stock at the end of each period", ylabel="units, all series")
    waits = any(each.supply.terms.waits.any() for each in tracks.replays.values())
    lost.set(
        title="Cumulative late or lost sales" if waits else "Cumulative lost sales",
        ylabel="units, all series",
    )
    for axes in (cost, stock, lost):
        axes.set_ylim(bottom=0)
        _time_axis(axes, tracks.times)
    figure.legend(loc="outside lower center", ncols=6, handlelength=3)
    figure.suptitle(
        "Backtest with stock carried over: each order decided from earlier rows only", weight="bold"
    )


def draw_study(figure: Figure, study: dict[str, Any]) -> None:
    """As in the paper: a box for each size or budget, the 15% to 85% band, and the means joined."""
    records = study["records"]
    across = "excess" if study["variant"] == "sensitivity" else "size"
    panels = list(dict.fromkeys((r["method"], r["size"] if across == "excess" else None) for r in records))
    measures = [key for key in _STUDY_MEASURES if key in records[0]]
    truth = {"decision": study.get("optimal_decision"), "disappointment": 0.0, "cost": study["optimum"]}
    figure.set_size_inches(max(12.8, 3.0 * len(panels)), 1 + 2.9 * len(measures))
    grid = figure.subplots(len(measures), len(panels), sharey="row", squeeze=False)
    for column, (method, size) in enumerate(panels):
        own = [r for r in records if r["method"] == method and size in (None, r["size"])]
        steps = sorted({r[across] for r in own})
        for axes, measure in zip(grid[:, column], measures, strict=True):
            _draw_boxes(axes, steps, [[r[measure] for r in own if r[across] == step] for step in steps])
            axes.axhline(truth[measure], color="black", linestyle=":")
            axes.set_ylabel(_STUDY_MEASURES[measure] if column == 0 else "")
        grid[0, column].set_title(method + (f", N = {size}" if size else ""))
        grid[-1, column].set_xlabel("sample size N" if across == "size" else "excess budget")
    key = "band: 15% to 85%; line: mean; dotted: the true optimum"
    figure.suptitle(
        f"{study['study']} ({study['variant']}), {study['runs']} runs. {key.capitalize()}", weight="bold"
    )


def _draw_boxes(axes: Axes, steps: list[float], samples: list[list[float]]) -> None:
    positions, stride = np.arange(len(steps)), 1 + (len(steps) - 1) // 5
    low, high = np.array([np.quantile(each, [0.15, 0.85]) for each in samples]).T
    axes.fill_between(positions, low, high, color=MID, alpha=0.3, linewidth=0)
    thin = {"color": DARK, "linewidth": 0.8}
    fliers = {"marker": ".", "markersize": 2}
    axes.boxplot(samples, positions=positions, widths=0.5, boxprops=thin, medianprops=thin, flierprops=fliers)
    axes.plot(
        positions, [np.mean(each) for each in samples], color=WARM, marker="o", markersize=3.5, linewidth=2
    )
    axes.set_xticks(positions[::stride], [f"{step:g}" for step in steps[::stride]])
