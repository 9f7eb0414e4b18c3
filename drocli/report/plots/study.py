"""A study, as in the paper: a box for each size or budget, the 15% to 85% band, and the means joined."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from drocli.report.plots.marks import DARK, MID, WARM

_MEASURES = {"decision": "order quantity", "disappointment": "disappointment", "cost": "out-of-sample cost"}


def draw(figure: Figure, study: dict[str, Any]) -> None:
    records = study["records"]
    across = "excess" if study["variant"] == "sensitivity" else "size"
    panels = list(dict.fromkeys((r["method"], r["size"] if across == "excess" else None) for r in records))
    measures = [key for key in _MEASURES if key in records[0]]
    truth = {"decision": study.get("optimal_decision"), "disappointment": 0.0, "cost": study["optimum"]}
    figure.set_size_inches(max(12.8, 3.0 * len(panels)), 1 + 2.9 * len(measures))
    grid = figure.subplots(len(measures), len(panels), sharey="row", squeeze=False)
    for column, (method, size) in enumerate(panels):
        own = [r for r in records if r["method"] == method and size in (None, r["size"])]
        steps = sorted({r[across] for r in own})
        for axes, measure in zip(grid[:, column], measures, strict=True):
            _boxes(axes, steps, [[r[measure] for r in own if r[across] == step] for step in steps])
            axes.axhline(truth[measure], color="black", linestyle=":")
            axes.set_ylabel(_MEASURES[measure] * (column == 0))
        grid[0, column].set_title(method + (f", N = {size}" if size else ""))
        grid[-1, column].set_xlabel("sample size N" if across == "size" else "excess budget")
    key = "band: 15% to 85%; line: mean; dotted: the true optimum"
    figure.suptitle(
        f"{study['study']} ({study['variant']}), {study['runs']} runs. {key.capitalize()}", weight="bold"
    )


def _boxes(axes: Axes, steps: list[float], samples: list[list[float]]) -> None:
    places, stride = np.arange(len(steps)), 1 + (len(steps) - 1) // 5
    low, high = np.array([np.quantile(each, [0.15, 0.85]) for each in samples]).T
    axes.fill_between(places, low, high, color=MID, alpha=0.3, linewidth=0)
    thin = {"color": DARK, "linewidth": 0.8}
    fliers = {"marker": ".", "markersize": 2}
    axes.boxplot(samples, positions=places, widths=0.5, boxprops=thin, medianprops=thin, flierprops=fliers)
    axes.plot(
        places, [np.mean(each) for each in samples], color=WARM, marker="o", markersize=3.5, linewidth=2
    )
    axes.set_xticks(places[::stride], [f"{step:g}" for step in steps[::stride]])
