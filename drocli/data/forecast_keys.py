"""What asking for a forecast implies for the spec's other keys."""

from dataclasses import replace

from drocli.catalogue import method_named
from drocli.data.dataset import Dataset
from drocli.data.request import Request
from drocli.errors import InputError, listing, shown
from drocli.names import Names
from drocli.parallel import Runner
from drocli.spec import ForecastColumn, Mistakes, Spec
from drocli.tables import Table

# Errors are in units of their own spread, so the useful budgets are small and alike from table to table.
EXCESSES = [round(step * size, 4) for size in (0.001, 0.01, 0.1) for step in (1, 2, 3, 4.5, 7)] + [1.0, 3.0]
# A fitted forecast errs more on later rows than its own validation shows, by about what this budget adds.
LEAST_AUTO_EXCESS = 0.03


def with_time(spec: Spec, table: Table, runner: Runner) -> Spec:
    """The spec with `data.time` set, if it names none and the table has just one column of dates."""
    dates = [] if spec.data.time else [name for name in table.names if table.kind(name) == "date"]
    if len(dates) != 1:
        return spec
    runner.note(f"assuming data.time: {dates[0]}.")
    return spec.changed(data={"time": dates[0]})


def with_forecast_keys(spec: Spec, table: Table, mistakes: Mistakes, runner: Runner) -> Spec:
    """`spec` has its outcomes and features."""
    if spec.region:
        mistakes.add(("region",), "a forecast needs one value of each feature. Remove region or forecast.")
    if spec.ambiguity.metric == "learned":
        runner.note("the forecast learns from the features itself, so metric: learned plays no part.")
    if isinstance(spec.forecast, ForecastColumn):
        with mistakes.at("forecast", "column"):
            columns = _columns(spec.forecast.column, spec.problem.outcomes or [], table)
            features = list(dict.fromkeys([*(spec.features or []), *columns]))
            spec = spec.changed(forecast={"column": columns}, features=features)
    elif spec.forecast == "regression":
        if spec.problem.lead_time is not None:
            mistakes.add(("forecast",), "a lead time needs rows in time order. Set forecast: auto.")
        if derived := [name for name in spec.features or [] if name in spec.data.derive]:
            runner.warn(f"forecast: regression ignores time, so {listing(derived)} plays no part.")
    elif not spec.data.time:
        runner.warn(
            "data.time is not set, so the rows are taken to be evenly spaced, oldest first. "
            "If they are in no order, the decision and its bound can be far off: set forecast: regression."
        )
    return with_error_tuning(spec)


def with_error_tuning(spec: Spec) -> Spec:
    """The cost hardly changes with the budget, so choosing by it would only loosen the bound at random."""
    select = {} if "select" in spec.tune.model_fields_set else {"select": "tightest"}
    usual = [each for each in EXCESSES if each >= LEAST_AUTO_EXCESS or spec.forecast != "auto"]
    return spec.changed(ambiguity={"metric": "plain"}, tune={"excess": spec.tune.excess or usual} | select)


def for_planning(request: Request, table: Table, runner: Runner) -> Request:
    """A forecast derives its own lags. The spec's would only cost each series its first rows."""
    if request.spec.forecast == "regression":
        return request
    spec = request.spec if request.spec.data.across else with_time(request.spec, table, runner)
    if spec.forecasts and method_named(spec.method).has_alpha and spec.data.derive:
        derived = Names(spec.data.derive, "feature")
        features = spec.features and [name for name in spec.features if name not in derived]
        context = {name: value for name, value in spec.context.items() if name not in derived}
        spec = spec.changed(features=features, context=context, data={"derive": {}})
    return replace(request, spec=spec)


def _columns(given: list[str], outcomes: list[str], table: Table) -> list[str]:
    columns = [Names(table.names, "column").spelled(name) for name in given]
    if outcomes and len(columns) != len(outcomes):
        raise InputError(f"it takes a column for each outcome. List them in the order {listing(outcomes)}.")
    for name in columns:
        if name in outcomes:
            raise InputError(f"{shown(name)} is an outcome. Name the column that forecasts it.")
        if table.kind(name) != "number":
            raise InputError(f"{shown(name)} does not hold numbers. Name the column of forecasts.")
    return columns


def forecast_features(spec: Spec, dataset: Dataset) -> list[int]:
    """The places of the features that the forecast reads. It derives its own lags and calendar."""
    names = [feature.name for feature in dataset.features]
    if isinstance(spec.forecast, ForecastColumn):
        return [names.index(name) for name in spec.forecast.column]
    own = {*spec.data.derive, spec.data.time}
    return [place for place, name in enumerate(names) if name not in own and spec.forecasts]


def refuse_stock_keys(spec: Spec) -> None:
    """For the commands that decide one series and one period at a time, and know no stock."""
    for key in ("lead_time", "shared_limits"):
        if getattr(spec.problem, key) is not None:
            raise InputError(
                f"problem.{key} is for `plan` and `backtest`, which see all series and their stock.\n"
                f"Use `drotrimm plan`, or remove the key with --set problem.{key}=null."
            )
