"""For `init`: whether a regression orders more cheaply than the nearest rows, on rows in no order."""

from dataclasses import replace

import numpy as np

from drocli.data import Inputs
from drocli.parallel import Runner
from drocli.policy.backtesting.replay import replay
from drocli.policy.backtesting.schedule import Schedule

MOST_ROWS, FEWEST_ROWS, MOST_OUTCOMES = 3000, 60, 8
SCHEDULE = Schedule(test=0.35, refit="never")


def regression_saving(inputs: Inputs, metric: str) -> float | None:
    """The share of the cost that it saves on held-out rows, if that is more than a standard error.

    `inputs` are prepared for `forecast: regression`, and so shuffled. Both sides decide without a budget.
    """
    series = sorted(inputs.dataset.series, key=len, reverse=True)[: MOST_ROWS // FEWEST_ROWS]
    tested = [each.take(slice(MOST_ROWS // len(series))) for each in series if len(each) >= FEWEST_ROWS]
    if not tested or len(inputs.spec.problem.outcomes or []) > MOST_OUTCOMES:
        return None
    inputs = replace(inputs, dataset=replace(inputs.dataset, series=tuple(tested)))
    with_regression = inputs.spec.changed(context={}, tune={"excess": None})
    without = with_regression.changed(forecast=None, ambiguity={"metric": metric})
    ours, theirs = (
        np.concatenate(
            [each.costs for each in replay(inputs, spec, tested, SCHEDULE, ["knn"], Runner(jobs=1))]
        )
        for spec in (with_regression, without)
    )
    gains = theirs - ours
    return float(gains.sum() / theirs.sum()) if gains.sum() > gains.std() * np.sqrt(len(gains)) else None
