"""Plots that fit a slide and read in grey. matplotlib is imported only when one is drawn."""

import importlib
import io
import logging
import warnings
from typing import Any

from drocli.report.files import suffix_of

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


def kind_of(path: str | None) -> str:
    return "" if path is None else suffix_of(path, ("png", "svg", "pdf"), "plot")


def draw(name: str, kind: str, *subject: Any) -> bytes:
    """`name` is a module of this package, whose `draw(figure, *subject)` fills the figure."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    import matplotlib.style
    from matplotlib.figure import Figure

    out = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        figure = Figure(figsize=(12.8, 6.0), layout="constrained")
        importlib.import_module(f"{__name__}.{name}").draw(figure, *subject)
        figure.savefig(out, format=kind, dpi=125)
    return out.getvalue()
