"""`solve` under a forecast: the one period that it decides, and the record of its forecast."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from drocli.data import Inputs
from drocli.forecast import (
    SCORES,
    Explanations,
    Forecasts,
    Panel,
    PastErrors,
    Targets,
    features_given,
    forecaster_for,
)
from drocli.methods import Tuned
from drocli.parallel import Runner
from drocli.policy.forecast import ForecastPolicy
from drocli.policy.targets import period_asked
from drocli.results import ForecastRecord


@dataclass(eq=False)
class ForecastPeriod:
    """The one period that `solve` decides under a forecast. A saved result's has no `explanations`."""

    context: dict[str, Any]
    panel: Panel
    target: Targets
    today: Forecasts
    errors: PastErrors
    tuned: Tuned
    explanations: Explanations | None

    def record(self, names: list[str], orders: list[float] | None) -> ForecastRecord:
        today, past, explained = self.today, self.errors, self.explanations
        assert explained is not None
        mean, usual = today.mean[0].tolist(), (today.spread[0] * past.mean_absolute_error).tolist()
        columns = {"row": past.rows + 1, "mean": past.forecasts.mean, "spread": past.forecasts.spread}
        columns["error"], quantiles = past.errors, None
        if today.has_quantiles:
            columns["score"] = past.scores
            quantiles = dict(zip(names, today.quantiles[0].tolist(), strict=True))
        weights = {name: explained.weights(0, k) for k, name in enumerate(names)}
        return ForecastRecord(
            horizon=int(self.target.horizons[0]),
            mean=dict(zip(names, mean, strict=True)),
            spread=dict(zip(names, today.spread[0].tolist(), strict=True)),
            margin=orders and dict(zip(names, np.subtract(orders, mean).tolist(), strict=True)) or None,
            drivers={name: explained.drivers(0, k) for k, name in enumerate(names)},
            why={
                name: explained.text(0, k, usual[k], orders[k] if orders else None)
                for k, name in enumerate(names)
            },
            models=weights if any(weights.values()) else None,
            scores=SCORES.tolist() if quantiles else None,
            quantiles=quantiles,
            whole=[name for name, flag in zip(names, today.integer[0], strict=True) if flag],
            signed=[name for name, floor in zip(names, today.floor[0], strict=True) if floor < 0],
            errors=[
                dict(zip(columns, line, strict=True))
                for line in zip(*(each.tolist() for each in columns.values()), strict=True)
            ],
        )


def forecast_period(inputs: Inputs, runner: Runner, always_tune: bool) -> ForecastPeriod:
    spec, panel = inputs.spec, Panel(inputs.dataset, inputs.spec)
    context, target = period_asked(inputs, panel, runner)
    features = features_given(spec, panel, (~np.isnan(target.known[0])).tolist(), "with --context", runner)
    policy = ForecastPolicy(spec.changed(context=context), forecaster_for(spec, panel, features), always_tune)
    for error in policy.forecaster.refusals(target).values():
        raise error
    policy.fit(target, runner)
    tuned, errors = policy.calibration(target)
    explained = Explanations(policy.forecaster, target)
    for remark in explained.remarks[0]:
        runner.warn(f"{remark}.")
    return ForecastPeriod(context, panel, target, explained.forecasts, errors, tuned, explained)
