"""The forecaster that a spec asks for."""

from drocli.errors import InputError, listing
from drocli.forecast.forecaster import Forecaster, too_short
from drocli.forecast.panel import Panel
from drocli.forecast.stated import StatedForecaster
from drocli.inputs.forecast_keys import forecast_features
from drocli.runtime.runner import Runner
from drocli.spec.schema import ForecastColumn, Spec


def forecaster_for(spec: Spec, panel: Panel, features: list[int], span: range | None = None) -> Forecaster:
    """`features` are the places of those that are known ahead. By default it learns from every period."""
    span = range(panel.places.shape[1]) if span is None else span
    if not ((panel.seen >= span.start) & (panel.seen < span.stop)).any():
        raise too_short(panel, 0, 1)
    if not spec.forecasts or isinstance(spec.forecast, ForecastColumn):
        return StatedForecaster(panel, span, spec.tune.seed, features)
    from drocli.forecast.learned import LearnedForecaster

    return LearnedForecaster(panel, span, spec.tune.seed, features)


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
