"""A backtest: cumulative cost by method."""

import numpy as np
from matplotlib.figure import Figure

from drocli.catalogue import BASELINE
from drocli.model import AnyArray, Floats
from drocli.policy import Track
from drocli.report.plots.marks import line, time_axis


def _cumulative(tracks: list[Track]) -> tuple[AnyArray, Floats]:
    times = [np.arange(1, len(t.test) + 1) if t.test.times is None else t.test.times for t in tracks]
    steps, places = np.unique(np.concatenate(times), return_inverse=True)
    return steps, np.bincount(places, np.concatenate([track.costs for track in tracks])).cumsum()


def draw(figure: Figure, tracks: list[Track]) -> None:
    methods = dict.fromkeys(track.method for track in tracks)
    totals = {
        method: _cumulative([track for track in tracks if track.method == method]) for method in methods
    }
    steps, pooled = totals[BASELINE]
    cost, saving = figure.subplots(1, 2)
    for place, (method, (_, total)) in enumerate(totals.items()):
        cost.plot(steps, total, **line(place), label=method)
        saving.plot(steps, pooled - total, **line(place))
    unit = "mean-CVaR terms, in units of return" if tracks[0].model.loss.risk else "cost units"
    cost.set(title="Cumulative cost (lower is better)", ylabel=unit)
    saving.set(title="Cumulative saving against pooled (higher is better)", ylabel=unit)
    for axes in (cost, saving):
        axes.set_xlabel("test row" if tracks[0].test.times is None else "time")
        time_axis(axes, steps)
    figure.legend(loc="outside lower center", ncols=6, handlelength=3)
    figure.suptitle("Backtest: each row decided from earlier rows only", weight="bold")
