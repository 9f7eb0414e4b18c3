"""A backtest of the methods that decide from a forecast. One model serves all series."""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from drocli.data import Dataset, Series, forecast_features
from drocli.forecast import Panel, forecaster_for
from drocli.methods import model_of
from drocli.model import Ints
from drocli.parallel import Runner
from drocli.policy.backtesting.limits import nearest_decision
from drocli.policy.backtesting.schedule import Schedule
from drocli.policy.backtesting.scorecard import Track
from drocli.policy.deciding.outlook import Outlook, Planned
from drocli.spec import Spec

# Series whose tests start later than a fit's cut share that fit, unless their own would have this many
# times its rows.
WORTH_A_FIT = 1.25


@dataclass(eq=False)
class Cut:
    """One fit: the periods that it learns from, and the places of the rows that it decides."""

    span: range
    places: Ints


def cuts(panel: Panel, tested: list[Series], schedule: Schedule) -> list[Cut]:
    """Each series is tested on the same rows as without a forecast, by fits that end before their dates."""
    firsts = dict(zip(panel.dataset.series, panel.firsts.tolist(), strict=False))
    rounds: dict[int, list[Ints]] = {}
    for series in tested:
        for number, (_, start, end) in enumerate(schedule.spans(len(series))):
            rounds.setdefault(number, []).append(firsts[series] + np.arange(start, end))
    rows_before = np.append(0, np.bincount(panel.periods).cumsum())
    shared: dict[int, list[Ints]] = {}
    for stretches in rounds.values():
        cut = -1
        starts = panel.periods[[each[0] for each in stretches]].tolist()
        for start, places in sorted(zip(starts, stretches, strict=True), key=itemgetter(0)):
            if cut < 0 or rows_before[start] > WORTH_A_FIT * rows_before[cut]:
                cut = start
            shared.setdefault(cut, []).append(places)
    return [
        Cut(range(first_period(panel, end, schedule), end), np.hstack(own)) for end, own in shared.items()
    ]


def first_period(panel: Panel, cut: int, schedule: Schedule) -> int:
    return int(panel.seen[max(0, int(panel.seen.searchsorted(cut)) - (schedule.window or len(panel.seen)))])


def forecast_tracks(
    dataset: Dataset, spec: Spec, tested: list[Series], schedule: Schedule, methods: list[str], runner: Runner
) -> list[Track]:
    panel = Panel(dataset, spec)
    model, features = model_of(spec), forecast_features(spec, panel.dataset)
    decided = {
        name: Planned.blank(len(panel.rows), len(model.decisions.lower), panel.width) for name in methods
    }
    for cut in cuts(panel, tested, schedule):
        forecaster = forecaster_for(spec, panel, features, cut.span)
        for method in methods:
            planned = Outlook(forecaster, spec.changed(method=method), runner).decide(panel.past(cut.places))
            for line, error in planned.errors.items():
                *planned.x[line], certificate, excess = nearest_decision(
                    error, method, panel.rows[cut.places[line]]
                )
                planned.figures[line] = certificate, np.nan, excess
            decided[method].put(cut.places, planned)
    firsts, tracks = dict(zip(panel.dataset.series, panel.firsts.tolist(), strict=False)), []
    for series in tested:
        start = schedule.spans(len(series))[0][1]
        test, own = (
            series.take(slice(start, None)),
            slice(firsts[series] + start, firsts[series] + len(series)),
        )
        for method, each in decided.items():
            unmet = sum(own.start <= place < own.stop for place in each.errors)
            tracks.append(
                Track(method, test, model, each.x[own], each.figures[own, 0], each.figures[own, 2], unmet)
            )
    return tracks
