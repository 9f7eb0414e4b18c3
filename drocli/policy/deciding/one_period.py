"""The one period that `solve`, `tune` and `export` decide for under a forecast."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from drocli.data import Inputs, conditioned, forecast_features, series_named, single_value, time_asked
from drocli.errors import InputError
from drocli.forecast import SCORES, Explanations, Forecasts, Panel, Targets, features_given, forecaster_for
from drocli.parallel import Runner
from drocli.policy.deciding.outlook import HorizonCalibration, Outlook
from drocli.results import ForecastRecord


@dataclass(eq=False)
class ForecastPeriod:
    """`context` is in normal form. `explanations` is None where the forecast comes from a saved result."""

    context: dict[str, Any]
    panel: Panel
    target: Targets
    today: Forecasts
    calibration: HorizonCalibration
    explanations: Explanations | None

    def record(self, names: list[str], orders: list[float] | None) -> ForecastRecord:
        today, past, explained = self.today, self.calibration.errors, self.explanations
        assert explained is not None
        mean, usual = today.mean[0].tolist(), (today.spread[0] * past.usual_size).tolist()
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
            whole=[name for name, flag in zip(names, today.whole[0], strict=True) if flag],
            signed=[name for name, floor in zip(names, today.floor[0], strict=True) if floor < 0],
            errors=[
                dict(zip(columns, line, strict=True))
                for line in zip(*(each.tolist() for each in columns.values()), strict=True)
            ],
        )


def forecast_period(inputs: Inputs, runner: Runner, tune: bool) -> ForecastPeriod:
    spec, panel = inputs.spec, Panel(inputs.dataset, inputs.spec)
    context, target = period_asked(inputs, panel, runner)
    features = features_given(spec, panel, (~np.isnan(target.known[0])).tolist(), "with --context", runner)
    forecaster = forecaster_for(spec, panel, features)
    for error in forecaster.refusals(target).values():
        raise error
    calibration = Outlook(forecaster, spec.changed(context=context), runner, tune).calibration(
        int(target.reaches[0])
    )
    today = forecaster.predict(target)
    for remark in forecaster.remarks(target)[0]:
        runner.warn(f"{remark}.")
    return ForecastPeriod(context, panel, target, today, calibration, Explanations(forecaster, target))


def period_asked(inputs: Inputs, panel: Panel, runner: Runner) -> tuple[dict[str, Any], Targets]:
    """The context in normal form, and its target. Without a time, it is the next period."""
    spec, dataset, time = inputs.spec, inputs.dataset, inputs.spec.data.time
    place = series_named(dataset, [spec.context.get(group.name) for group in dataset.groups])
    context: dict[str, Any] = dict(zip(spec.data.group_by, dataset.series[place].key, strict=True))
    when = time_asked(spec, dataset.series[place])
    if when is None and time in spec.context:
        raise InputError(
            f"a forecast is for one period, and the context's {time} names none.\nGive one value."
        )
    periods = panel.following(1) if when is None else panel.axis.periods(np.array([when]))
    if time:
        context[time] = panel.axis.text(periods[0])
    if periods[0] <= panel.seen[-1]:
        runner.warn(
            f"the table has rows on or after {context[str(time)]}, and they are used; "
            "data.where can drop them."
        )
    known = np.full((1, len(dataset.features)), np.nan)
    for j in forecast_features(spec, dataset):
        if (feature := dataset.features[j]).name in spec.context and spec.context[feature.name] != "..":
            with inputs.mistakes.at("context", feature.name):
                known[0, j] = single_value(feature, spec.context[feature.name])
                context[feature.name] = feature.shown(float(known[0, j]))
    context |= conditioned(inputs)
    inputs.mistakes.check()
    return context, panel.asked(np.array([place]), periods, known)
