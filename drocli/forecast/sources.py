"""The forecaster that a spec asks for."""

import numpy as np

from drocli.data import forecast_features
from drocli.errors import InputError, listing
from drocli.forecast.forecaster import Forecaster, too_short
from drocli.forecast.panel import Panel
from drocli.forecast.stated import StatedForecaster
from drocli.learning import model_without_rows, short_share
from drocli.parallel import Runner
from drocli.spec import ForecastColumn, Spec


def forecaster_for(spec: Spec, panel: Panel, features: list[int], span: range | None = None) -> Forecaster:
    """`features` are the places of those that are known ahead. By default it learns from every period."""
    span = range(panel.places.shape[1]) if span is None else span
    if not ((panel.seen >= span.start) & (panel.seen < span.stop)).any():
        raise too_short(panel, 0, 1)
    if spec.forecast == "auto":
        from drocli.forecast.auto import AutoForecaster

        return AutoForecaster(panel, span, features, critical_ratio(spec))
    if spec.forecast == "regression":
        from drocli.forecast.regression import RegressionForecaster

        return RegressionForecaster(panel, span, features, spec.tune.seed)
    return StatedForecaster(panel, span, features)


def critical_ratio(spec: Spec) -> float:
    """The quantile of the first outcome that the costs ask for; 0.9 for any problem but a newsvendor."""
    short = short_share(model_without_rows(spec.changed(context={})))
    return float(np.clip(1 - short, 0.01, 0.999))


def features_given(spec: Spec, panel: Panel, given: list[bool], how: str, runner: Runner) -> list[int]:
    """Those of the forecast's features that are `given`. `how` says where the user would give another."""
    wanted = forecast_features(spec, panel.dataset)
    absent = [panel.dataset.features[j].name for j in wanted if not given[j]]
    if absent and isinstance(spec.forecast, ForecastColumn):
        raise InputError(f"the forecast in {listing(absent)} is not given for the period.\nGive it {how}.")
    if absent:
        runner.warn(left_out(absent, how))
    return [j for j in wanted if given[j]]


def left_out(names: list[str], how: str) -> str:
    verb, them = ("is", "it") if len(names) == 1 else ("are", "them")
    return f"{listing(names)} {verb} not given for the period, and left out of the fit. Give {them} {how}."
