"""What a planner should know about a forecast before acting on it."""

import numpy as np

from drocli.forecast.panel import Panel, Targets
from drocli.model.arrays import Floats


def remarks(panel: Panel, targets: Targets, spread: Floats, names: list[str]) -> list[list[str]]:
    """For each target. `spread` has shape (targets, outcomes), and `names` are the outcomes'."""
    axis, found = panel.axis, []
    for place, (series, origin) in enumerate(
        zip(targets.series.tolist(), targets.origins.tolist(), strict=True)
    ):
        own, notes = panel.rows_of(series), []
        periods = panel.periods[own]
        for k in np.flatnonzero(spread[place] == 0).tolist():
            sales = periods[(panel.outcomes[own, k] > 0) & (periods <= origin)]
            since = f"since {axis.text(sales[-1])}" if len(sales) else "so far"
            notes.append(f"{names[k]} has been 0 {since}, and is taken to stay 0")
        if panel.seen.searchsorted(origin) - panel.seen.searchsorted(periods[-1]) > axis.windows.short:
            notes.append(f"the last row is from {axis.text(periods[-1])}")
        if len(periods) < min(axis.windows.medium, 14) <= len(panel.seen):
            notes.append(f"the history is only {len(periods)} {axis.noun}{'s' * (len(periods) > 1)}")
        found.append(notes)
    return found
