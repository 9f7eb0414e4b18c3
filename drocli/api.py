"""The Python API. It prints nothing: warnings are in each result, and failures are DrotrimmError.

`data` and `contexts` are a path, a pandas or polars frame, or a dict of arrays. `spec` is a path or a
dict. `context` is a dict or `--context` text. `overrides` maps dotted spec keys to values, as `--set` does.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from drocli.backtesting.schedule import Schedule
from drocli.backtesting.scorecard import BacktestResult
from drocli.errors import InputError, shown
from drocli.inputs.request import Request, request_from, split_key
from drocli.results.batch import BatchResult
from drocli.results.solution import Result
from drocli.runtime.runner import Runner
from drocli.spec.loading import Override, SpecSource
from drocli.workflows import backtest as backtesting
from drocli.workflows import batch as batching
from drocli.workflows import solve as solving

Context = Mapping[str, Any] | str | Sequence[float] | float | None
Overrides = Mapping[str, Any] | None


def _request(
    spec: SpecSource, context: Context, overrides: Overrides, excess: float | None = None
) -> Request:
    settings = [Override(split_key(key), value, "overrides") for key, value in (overrides or {}).items()]
    return request_from(spec, settings, {"excess": excess}, context)


def _runner(jobs: int | None, cluster: str | None) -> Runner:
    if jobs is not None and not (isinstance(jobs, int) and jobs > 0):
        raise InputError(f"jobs={shown(jobs)} is not allowed.\nUse 1 or more, or None for all cores.")
    return Runner(jobs, cluster)


def solve(
    data: Any,
    spec: SpecSource = None,
    *,
    context: Context = None,
    excess: float | None = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> Result:
    """One decision, its certificate and its worst case. With no budget, it is tuned first."""
    return solving.solve(data, _request(spec, context, overrides, excess), _runner(jobs, cluster))[1]


def tune(
    data: Any,
    spec: SpecSource = None,
    *,
    context: Context = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> Result:
    """Choose the budget on held-out rows, then solve. Check `result.tuning.reliable`."""
    return solving.solve(data, _request(spec, context, overrides), _runner(jobs, cluster), tune=True)[1]


def batch(
    data: Any,
    spec: SpecSource = None,
    contexts: Any = None,
    *,
    context: Context = None,
    excess: float | None = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> BatchResult:
    """One decision for each row of `contexts`. A bad row gets its status and message, and raises nothing."""
    if contexts is None:
        raise InputError("batch needs a table of contexts.\nPass it as contexts=.")
    runner = _runner(jobs, cluster)
    parts = batching.batch(data, _request(spec, context, overrides, excess), contexts, runner).parts()
    return BatchResult([row for rows in parts for row in rows], runner.warnings)


def backtest(
    data: Any,
    spec: SpecSource = None,
    *,
    test: float = 0.25,
    refit: int | str | None = None,
    window: int | None = None,
    methods: Sequence[str] | None = None,
    excess: float | None = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> BacktestResult:
    """Decide the last `test` share of the rows from earlier ones. `refit` is a number of rows, or "never"."""
    request, schedule = _request(spec, None, overrides, excess), Schedule(test, refit, window)
    names = methods.split(",") if isinstance(methods, str) else methods
    return backtesting.backtest(data, request, schedule, names, _runner(jobs, cluster))[0]
