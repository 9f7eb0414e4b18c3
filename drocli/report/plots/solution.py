"""A solve: the rows, where the worst case moves them, and what that does to the loss."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from drocli.catalogue import problem_type_named
from drocli.model import Floats, Ints
from drocli.policy import PreparedProblem
from drocli.problems import cost_name
from drocli.report.plots.marks import DARK, MID, PALE, WARM
from drocli.report.text import label, number
from drocli.results import Moves, Result

MOST_POINTS = 3000
MOST_ATOMS = 400
MOST_BARS = 20


def draw(figure: Figure, prepared: PreparedProblem, result: Result) -> None:
    kind = problem_type_named(prepared.spec.problem.type)
    several = not kind.decides_weights and len(result.decision) > 1
    panels = figure.subplots(
        1, 2 + several, width_ratios=[3, 2, 1.4][: 2 + several] if not kind.decides_weights else [2, 3]
    )
    if kind.decides_weights:
        _decisions(panels[0], result.decision, "Weights", "share of the portfolio")
    else:
        _rows(panels[0], prepared, result)
    _losses(panels[1], prepared, result)
    if several:
        _decisions(panels[2], result.decision, "Decision", "units")
    cost = cost_name(result.spec["problem"])
    first, *others = result.decision.items()
    decided = "" if others else f"{label(first[0])} = {number(first[1])}, with "
    figure.suptitle(
        f"{decided or 'The decision has '}a worst-case {cost} of {number(result.certificate)}",
        weight="bold",
    )


def _some(count: int, most: int) -> Ints:
    return np.arange(count) if count <= most else np.random.default_rng(0).choice(count, most, replace=False)


def _visible(moves: Moves) -> Ints:
    """Leave out atoms of negligible weight, which may lie so far out that they stretch the axes."""
    return np.flatnonzero(moves.weights > 1e-5 * moves.weights.max())


def _across(prepared: PreparedProblem, result: Result) -> tuple[Floats, Floats, str, float | None]:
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


def _rows(axes: Axes, prepared: PreparedProblem, result: Result) -> None:
    training, moves, decision = prepared.training, result.worst_case.moves, result.decision
    atoms = _visible(moves)
    shift = moves.weights[atoms] @ np.abs(moves.outcomes - training.outcomes[moves.index])[atoms]
    item, atoms = int(shift.argmax()), atoms[_some(len(atoms), MOST_ATOMS)]
    before, after, name, at = _across(prepared, result)
    demand, sample, kept = training.outcomes[:, item], _some(len(training), MOST_POINTS), moves.index[atoms]
    starts, ends = (
        np.column_stack([before[kept], demand[kept]]),
        np.column_stack([after[atoms], moves.outcomes[atoms, item]]),
    )
    axes.scatter(before[sample], demand[sample], s=12, color=PALE, linewidths=0, label="past rows")
    axes.add_collection(
        LineCollection(list(np.stack([starts, ends], axis=1)), colors=MID, linewidths=0.6, alpha=0.6)
    )
    axes.scatter(
        starts[:, 0],
        starts[:, 1],
        s=22,
        facecolors="white",
        edgecolors=DARK,
        label="kept by the trimming",
        zorder=3,
    )
    axes.scatter(
        ends[:, 0],
        ends[:, 1],
        s=26,
        marker="^",
        color=WARM,
        linewidths=0,
        label="moved by the worst case",
        zorder=4,
    )
    if at is not None:
        axes.axvline(at, color="black", linewidth=0.8, linestyle=":", label="context")
    if (order := decision.get(moves.names[item])) is not None:
        axes.axhline(order, color="black", linestyle="--", label=f"order {number(order)}", zorder=5)
    axes.set(
        xlabel=name, ylabel=f"{label(moves.names[item])} (as in the table)", title="The rows and their moves"
    )
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3, columnspacing=1, handletextpad=0.3)


def _losses(axes: Axes, prepared: PreparedProblem, result: Result) -> None:
    problem, x, moves = (
        prepared.formulation.problem,
        np.array([*result.decision.values(), *result.multipliers["helpers"]]),
        result.worst_case.moves,
    )
    loss, nearest, atoms = problem.model.loss, problem.rows.nearest, _visible(moves)
    samples = [
        ("nearest rows, unmoved", problem.rows.outcomes[nearest > 0], nearest[nearest > 0], DARK, "-"),
        ("worst case", moves.outcomes[atoms], moves.weights[atoms], WARM, "--"),
    ]
    for name, outcomes, weights, colour, style in samples:
        values = -outcomes @ x[: outcomes.shape[1]] if loss.risk else loss.realised(x, outcomes)
        cost = float(loss.expected(x[None], outcomes, weights)[0]) if colour == DARK else result.certificate
        axes.ecdf(
            values,
            weights,
            color=colour,
            linestyle=style,
            linewidth=2,
            label=f"{name}: cost {number(cost, 4)}",
        )
    if loss.risk:
        axes.axhspan(
            1 - loss.risk.tail, 1, color=PALE, alpha=0.3, linewidth=0, label="the tail that CVaR averages"
        )
    unit = "portfolio loss (minus the return)" if loss.risk else "loss (cost units)"
    axes.set(
        xlabel=unit,
        ylabel="probability of at most this loss",
        title="Nominal and worst-case loss",
        ylim=(0, 1.02),
    )
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12))


def _decisions(axes: Axes, decision: dict[str, float], title: str, unit: str) -> None:
    names = sorted(decision, key=lambda name: -abs(decision[name]))[:MOST_BARS]
    values = [decision[name] for name in names]
    bars = axes.barh(range(len(names)), values, color=DARK, tick_label=[label(name, 20) for name in names])
    axes.bar_label(bars, [number(round(value, 4), 3) for value in values], padding=3, fontsize=10)
    axes.invert_yaxis()
    axes.margins(x=0.2)
    axes.set(
        xlabel=unit,
        title=title + (f": the largest {MOST_BARS} of {len(decision)}" * (len(decision) > MOST_BARS)),
    )
