"""Colours, line styles and markers that can still be told apart when printed in grey."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter

from drocli.model import AnyArray

DARK, WARM, MID, PALE = "#12355b", "#d9701a", "#5f9ea8", "#c4c4c4"
_COLOURS = (DARK, WARM, MID, "#7a3b69", "#8a8a8a", "#b5a642")
_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>PX*"


def line(place: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[place % len(_COLOURS)],
        "linestyle": _LINES[place % len(_LINES)],
        "linewidth": 2,
    }


def marked_line(place: int) -> dict[str, Any]:
    return line(place) | {"marker": _MARKERS[place % len(_MARKERS)], "markersize": 4.5}


def budget_axis(axes: Axes, excesses: list[float]) -> None:
    """A logarithmic axis that is linear near 0, so that a budget of 0 can be shown."""
    axes.set_xscale(
        "symlog", linthresh=min((each for each in excesses if each > 0), default=1.0), linscale=0.7
    )
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set_xlabel("excess budget (scaled units)")


def time_axis(axes: Axes, times: AnyArray) -> None:
    if times.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
