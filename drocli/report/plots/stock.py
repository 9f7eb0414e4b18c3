"""A backtest with stock: cost, stock and lost sales over time, by method."""

from matplotlib.figure import Figure

from drocli.policy import StockTracks
from drocli.report.plots.marks import line, time_axis


def draw(figure: Figure, tracks: StockTracks) -> None:
    cost, stock, lost = figure.subplots(1, 3)
    for place, (method, ledger) in enumerate(tracks.ledgers.items()):
        cost.plot(tracks.times, tracks.costs(method).sum(axis=0).cumsum(), **line(place), label=method)
        stock.plot(tracks.times, (ledger.left * tracks.scored).sum(axis=0), **line(place))
        lost.plot(tracks.times, (ledger.short * tracks.scored).sum(axis=0).cumsum(), **line(place))
    cost.set(title="Cumulative cost (lower is better)", ylabel="cost units")
    stock.set(title="Stock at the end of each period", ylabel="units, all series")
    lost.set(title="Cumulative lost sales", ylabel="units, all series")
    for axes in (cost, stock, lost):
        axes.set_ylim(bottom=0)
        time_axis(axes, tracks.times)
    figure.legend(loc="outside lower center", ncols=6, handlelength=3)
    figure.suptitle(
        "Backtest with stock carried over: each order decided from earlier rows only", weight="bold"
    )
