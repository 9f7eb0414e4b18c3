"""A tuning: certificate, held-out cost and reliability against the budget."""

from matplotlib.figure import Figure

from drocli.report.plots.marks import budget_axis, marked_line
from drocli.report.text import alpha_text, number
from drocli.results import Tuning

_PANELS = (
    ("certificate", "Certificate", "mean certificate (cost units)"),
    ("cost", "Held-out cost", "mean cost on held-out rows (cost units)"),
    ("reliability", "Reliability", "share of resamples covered"),
)


def draw(figure: Figure, tuning: Tuning) -> None:
    choice = tuning.choice
    across = "excess" if choice.degree is None else "degree"
    alphas = list(dict.fromkeys(alpha_text(each.alpha) for each in tuning.candidates))
    panels = figure.subplots(1, 3)
    for axes, (key, title, unit) in zip(panels, _PANELS, strict=True):
        for place, alpha in enumerate(alphas):
            own = [each for each in tuning.candidates if alpha_text(each.alpha) == alpha]
            points = ([getattr(each, name) for each in own] for name in (across, key))
            axes.plot(
                *points, **marked_line(place), label=f"alpha {alpha}" if len(alphas) > 1 else "candidates"
            )
        ring = {"s": 220, "facecolors": "none", "edgecolors": "black", "linewidths": 2, "zorder": 5}
        axes.scatter(getattr(choice, across), getattr(choice, key), label="chosen", **ring)  # type: ignore[arg-type]
        axes.set(title=title, ylabel=unit, xlabel=across)
        if across == "excess":
            budget_axis(axes, [each.excess for each in tuning.candidates])
    panels[2].axhline(tuning.target, color="black", linestyle=":", label=f"target {tuning.target:g}")
    panels[2].set_ylim(-0.04, 1.06)
    figure.legend(*panels[2].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.suptitle(
        f"Chosen: {across} {number(getattr(choice, across))}, with held-out cost {number(choice.cost, 4)} "
        f"and reliability {choice.reliability:.0%}",
        weight="bold",
    )
