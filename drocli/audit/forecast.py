"""A saved forecast: its scenarios rebuilt without a model, and its past errors checked against the data."""

from collections.abc import Iterator

import numpy as np

from drocli.audit.findings import ARITHMETIC, Check, near
from drocli.audit.saved import Saved, SavedForecast
from drocli.catalogue import problem_type_named
from drocli.data import Inputs, forecast_features
from drocli.errors import InputError, listing
from drocli.forecast import (
    OF_ERRORS,
    OF_RANKS,
    OF_UNDATED_ROWS,
    SCORES,
    Forecaster,
    Panel,
    PastErrors,
    moments,
)
from drocli.methods import Tuned
from drocli.model import Floats, Ints
from drocli.parallel import Runner
from drocli.policy.period import ForecastPeriod
from drocli.policy.solve import PreparedProblem
from drocli.policy.targets import period_asked
from drocli.spec import ForecastColumn


def recalled_period(inputs: Inputs, saved: Saved, runner: Runner) -> ForecastPeriod:
    panel = Panel(inputs.dataset, inputs.spec)
    names, forecast = inputs.spec.problem.outcomes or [], saved.forecast
    if forecast is None or not forecast.errors:
        raise InputError("it asks for a forecast, and the result holds none.")
    past = [[each.mean, each.spread, each.error, each.score or each.error] for each in forecast.errors]
    widths = {len(part) for each in past for part in each}
    if widths != {len(names)} or not forecast.mean.keys() == forecast.spread.keys() == set(names):
        raise InputError("the saved forecast is not for the spec's outcomes.")
    mean, spread, errors, scores = np.array(past).swapaxes(0, 1)
    today = [np.array([[each[name] for name in names]]) for each in (forecast.mean, forecast.spread)]
    if min(spread.min(), today[1].min()) < 0:
        raise InputError("a saved spread is negative.")
    rows = np.array([each.row for each in forecast.errors]) - 1
    indices = panel_indices(panel, rows)
    context, target = period_asked(inputs, panel, runner)
    known, series = Forecaster(panel, range(panel.positions.shape[1])), panel.series[indices]
    neighbourhood = OF_RANKS if forecast.quantiles else OF_ERRORS
    neighbourhood = OF_UNDATED_ROWS if inputs.spec.forecast == "regression" else neighbourhood
    then = known.as_forecasts(series, mean, spread)
    pool = PastErrors(rows, series, panel.periods[indices], then, errors, scores, neighbourhood)
    tuned = Tuned(inputs.spec.changed(context=context))
    now = known.as_forecasts(target.series, today[0], today[1], _quantiles(forecast, names))
    return ForecastPeriod(context, panel, target, now, pool, tuned, None)


def _quantiles(forecast: SavedForecast, names: list[str]) -> Floats | None:
    """A result without them has the scenarios `mean + spread * error`."""
    if any((each.score is None) != (forecast.quantiles is None) for each in forecast.errors):
        raise InputError("the saved errors must have scores if the forecast has quantiles, and only then.")
    if forecast.quantiles is None:
        return None
    lengths = {len(each) for each in forecast.quantiles.values()}
    if (
        forecast.quantiles.keys() != set(names)
        or lengths != {len(SCORES)}
        or forecast.scores != SCORES.tolist()
    ):
        raise InputError(
            "the saved quantiles are not those of the spec's outcomes, at this release's scores."
        )
    if max(abs(score) for each in forecast.errors for score in each.score or []) > SCORES[-1]:
        raise InputError("a saved error's score lies beyond the quantiles.")
    return np.array([[forecast.quantiles[name] for name in names]])


def panel_indices(panel: Panel, rows: Ints) -> Ints:
    """The index in the panel of each of these rows of the table."""
    order = panel.rows.argsort()
    indices = order[panel.rows.searchsorted(rows, sorter=order).clip(0, len(order) - 1)]
    if (panel.rows[indices] != rows).any() or len(np.unique(rows)) < len(rows):
        raise InputError("the saved errors name rows that are not used, or name one twice.")
    return indices


def check_past_errors(panel: Panel, pools: list[tuple[PastErrors, Ints]], fields: str) -> Check:
    """Each pool comes with its positions in the panel, which have a column for each period of a path."""
    found, estimated = [], 0
    for past, positions in pools:
        mean, spread = past.forecasts.mean, past.forecasts.spread
        outcomes, implied = panel.outcomes[positions].reshape(mean.shape), mean + spread * past.errors
        slack = ARITHMETIC * (np.abs(outcomes) + np.abs(mean))
        sold_out = panel.sold_out[positions].repeat(panel.n_outcomes, 1)
        # A sold-out row's error is an estimate, and an outcome that was not on sale borrows another row's.
        right = np.where(sold_out, implied >= outcomes - slack, np.abs(implied - outcomes) <= slack)
        found += ((right | (spread == 0)).all(axis=1) & spread.any(axis=1)).tolist()
        estimated += int((sold_out | (spread == 0)).any(axis=1).sum())
    detail = f"{sum(found):,} of {len(found):,} rows"
    if estimated:
        detail += f"; {estimated:,} are estimates, for rows sold out or not on sale"
    return Check("the past errors follow from the data", all(found), detail, fields)


def check_forecast(prepared: PreparedProblem, saved: Saved) -> Iterator[Check]:
    if (period := prepared.period) is None or saved.forecast is None:
        return
    panel, past, spec = period.panel, period.errors, prepared.spec
    indices = panel_indices(panel, past.rows)
    yield check_past_errors(panel, [(past, indices[:, None])], "forecast.errors.row forecast.errors.error")
    if isinstance(spec.forecast, ForecastColumn):
        columns = forecast_features(spec, panel.dataset)
        same = np.array_equal(panel.known[indices][:, columns], past.forecasts.mean)
        same &= np.array_equal(period.target.known[:, columns], period.today.mean)
        fields = "forecast.mean forecast.errors.mean"
        yield Check("the forecast is your column's", same, listing(spec.forecast.column), fields)
    yield _summary(prepared, period, saved)


def _summary(prepared: PreparedProblem, period: ForecastPeriod, saved: Saved) -> Check:
    assert saved.forecast is not None
    names, forecast, today = prepared.training.names, saved.forecast, period.today
    orders = problem_type_named(prepared.spec.problem.type).decides_orders
    margins = {name: saved.decision.get(name, np.nan) - forecast.mean[name] for name in names if orders}
    sums = {name: sum(each.values()) for name, each in forecast.drivers.items()}

    def agree(expected: dict[str, float], found: dict[str, float]) -> bool:
        size = float(np.abs(today.mean).max() + today.spread.max())
        return expected.keys() == found.keys() and all(
            near(expected[k], found[k], ARITHMETIC, size) for k in found
        )

    agrees = {
        "horizon": forecast.horizon == period.target.horizons[0],
        "margin": agree(margins, forecast.margin or {}),
        "drivers": agree(forecast.mean, sums),
        "whole": forecast.whole == np.array(names)[today.integer[0]].tolist(),
        "signed": forecast.signed == np.array(names)[today.floor[0] < 0].tolist(),
    }
    if today.has_quantiles:
        mean, spread = (dict(zip(names, each[0].tolist(), strict=True)) for each in moments(today.quantiles))
        rises = bool((np.diff(today.quantiles) >= -ARITHMETIC * np.abs(today.quantiles).max()).all())
        agrees["quantiles"] = rises and agree(mean, forecast.mean) and agree(spread, forecast.spread)
    wrong = [name for name, same in agrees.items() if not same]
    detail = f"saved otherwise: {listing(wrong)}" if wrong else "the horizon, the margin and the drivers' sum"
    fields = "forecast.horizon forecast.margin forecast.whole forecast.signed forecast.scores"
    return Check("the forecast's summary adds up", not wrong, detail, fields)
